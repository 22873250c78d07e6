"""Products with vectors that lie side by side in memory, as arrays [unknown, vector].

The kernels need whole lanes of vectors, and are compiled with those of the factorization. Other
blocks go to SciPy and BLAS, which take up to three times as long.
"""

import numpy as np
from scipy.linalg import blas

from tfmpi._types import Array, Sparse
from tfmpi.linalg.kernels.compiling import compiled_loop
from tfmpi.linalg.kernels.lanes import (
    LANES,
    aligned,
    broadcast,
    load,
    minus_conjugate_product,
    plus_product,
    prefetch,
    store,
    zeros,
)

_AHEAD = 48  # entries. The processor does not foresee which rows of the vectors they will need


def sparse_product(rows: Sparse, vectors: Array) -> Array:
    if vectors.shape[1] % LANES or len(vectors) != rows.shape[1]:
        return np.asarray(rows @ vectors)
    rows = rows.tocsr()
    starts, columns = (np.require(a, np.int32, ["C", "W"]) for a in (rows.indptr, rows.indices))
    result = aligned(rows.shape[0], vectors.shape[1])
    _multiply(starts, columns, _plain(rows.data), _plain(vectors), result)
    return result


def inner_products(left: Array, right: Array) -> Array:
    """⟨left|right⟩, vector by vector."""
    if left.shape[1] % LANES or left.shape != right.shape:  # all pairs, but in one pass
        return np.asarray(blas.zgemm(1, right.T, left.T, trans_b=2).diagonal())
    sums = np.zeros(left.shape[1], complex)
    _subtract_inner_products(_plain(left), _plain(right), sums)
    return -sums


def _plain(array: Array) -> Array:
    """Any other kind of array would be compiled for anew."""
    return np.require(array, complex, ["C", "W"])


@compiled_loop
def _multiply(starts: Array, columns: Array, values: Array, vectors: Array, result: Array) -> None:
    width, last = vectors.shape[1], starts[-1] - 1
    for row in range(len(result)):
        for vector in range(0, width, LANES):
            total = zeros()
            for entry in range(starts[row], starts[row + 1]):
                ahead = columns[np.uint32(min(entry + _AHEAD, last))]
                prefetch(vectors, ahead * width + vector)
                factors = load(vectors, columns[np.uint32(entry)] * width + vector)
                total = plus_product(total, broadcast(values, entry), factors)
            store(result, row * width + vector, total)


@compiled_loop
def _subtract_inner_products(left: Array, right: Array, sums: Array) -> None:
    width = len(sums)
    for row in range(len(left)):
        for vector in range(0, width, LANES):
            at = row * width + vector
            term = minus_conjugate_product(load(sums, vector), load(left, at), load(right, at))
            store(sums, vector, term)

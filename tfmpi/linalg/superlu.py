"""SciPy's SuperLU, which has the least overhead for small matrices, and needs no PETSc."""

from typing import Any

import numpy as np
from scipy.sparse import linalg

from tfmpi._types import Array, Sparse
from tfmpi.errors import SingularMatrixError
from tfmpi.linalg.operators import Inverse


def with_pivoting(matrix: Sparse) -> Inverse:
    factors = _splu(matrix.astype(complex).tocsc())
    return Inverse(
        "superlu-pivoting",
        lambda block: np.asarray(factors.solve(block.T).T),
        lambda block: np.asarray(factors.solve(block.T, "H").T),
    )


def in_order(reordered: Sparse, order: Array, is_hermitian: bool) -> Inverse:
    """Without pivoting, for a CSC matrix whose rows and columns were put in the given order."""
    factors = _splu(
        reordered,
        permc_spec="NATURAL",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )
    place = np.argsort(order)

    def solve(block: Array) -> Array:
        return np.asarray(factors.solve(block.take(order, axis=1).T).T.take(place, axis=1))

    # An exact zero on the diagonal makes SuperLU swap rows after all.
    is_symmetric = is_hermitian and np.array_equal(factors.perm_r, factors.perm_c)
    negative = int((factors.U.diagonal().real < 0).sum()) if is_symmetric else None
    return Inverse("superlu", solve, negative_pivots=negative)


def _splu(matrix: Sparse, **options: Any) -> Any:
    try:
        return linalg.splu(matrix, **options)
    except RuntimeError as error:
        raise SingularMatrixError(f"the factorization failed: {error}.") from None

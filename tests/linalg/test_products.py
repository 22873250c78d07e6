"""Products of blocks, and conjugate gradients on one rank and on several, against dense algebra."""

import numpy as np
import pytest
from dense import assert_close
from launch import on_ranks
from scipy import sparse

from tfmpi.linalg.blocks import inner_products, norms, random_block
from tfmpi.linalg.operators import workspace
from tfmpi.linalg.products import conjugate_gradients, multiplier
from tfmpi.parallel.comm import world

FACTOR = np.random.default_rng(0).normal(size=(30, 40)).view(complex)
MATRIX = FACTOR @ FACTOR.conj().T  # of rank 20
SOURCE = FACTOR.sum(axis=1)
OPTIONS = ["-ksp_type", "preonly", "-ksp_rtol", "0.1", "-st_ksp_max_it", "1", "-pc_type", "lu"]


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("count", [1, 3, 4, 12])
@pytest.mark.parametrize("kept", [0, 0.1, 1])
def test_products_do_not_depend_on_how_a_block_lies_in_memory(order, count, kept):
    rng, comm = np.random.default_rng(count), world()
    matrix = FACTOR * (rng.random(FACTOR.shape) < kept)
    left, right = (np.asarray(random_block(rng, count, 20), order=order) for _ in range(2))
    with workspace(comm) as space:
        for rows in (matrix, matrix.real):
            assert_close(multiplier(space, sparse.csr_array(rows), 20)(left), left @ rows.T, 1e-14)
    assert_close(inner_products(comm, left, right), (left.conj() * right).sum(axis=1), 1e-14)
    assert_close(norms(comm, left), np.linalg.norm(left, axis=1), 1e-14)


def solutions(rows_of_first_rank):
    comm = world()
    own = np.array_split(np.arange(30), [rows_of_first_rank][: comm.size - 1])[comm.rank]

    def product(block):
        return (MATRIX[own] @ comm.concatenate(block[0]))[None]

    return [
        comm.concatenate(conjugate_gradients(comm, product, scale * SOURCE[own], scale * 1e-12))
        for scale in (1, 1e-30, 0)
    ]


@pytest.mark.parametrize(("ranks", "rows"), [(1, 30), (2, 13), (2, 30)])
def test_a_singular_system_is_solved_whatever_the_users_options(ranks, rows):
    found, tiny, zero = on_ranks(ranks, solutions, rows, options=OPTIONS)
    expected = np.linalg.lstsq(MATRIX, SOURCE, rcond=1e-10)[0]
    assert_close([found, 1e30 * tiny], [expected, expected], 1e-12)
    assert not zero.any()

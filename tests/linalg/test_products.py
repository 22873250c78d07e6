"""Conjugate gradients, by SciPy on one rank and by PETSc on several, against a dense solve."""

import numpy as np
import pytest
from dense import assert_close
from launch import on_ranks

from tfmpi.linalg.products import conjugate_gradients
from tfmpi.parallel.comm import world

FACTOR = np.random.default_rng(0).normal(size=(30, 40)).view(complex)
MATRIX = FACTOR @ FACTOR.conj().T  # of rank 20
SOURCE = FACTOR.sum(axis=1)
OPTIONS = ["-ksp_type", "preonly", "-ksp_rtol", "0.1", "-st_ksp_max_it", "1", "-pc_type", "lu"]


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

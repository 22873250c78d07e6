"""The multifrontal factorization, on one rank and on several, against dense linear algebra."""

import numpy as np
import pytest
from dense import assert_close
from launch import on_ranks
from scipy import sparse

import tfmpi as tf
from tfmpi._types import Grid
from tfmpi.errors import SingularMatrixError
from tfmpi.linalg.factorization import Factorization, negative_eigenvalues
from tfmpi.linalg.kernels import compiling
from tfmpi.linalg.multifrontal import dissection, factors, shared_front
from tfmpi.linalg.operators import workspace
from tfmpi.model.pencil import assemble
from tfmpi.parallel.comm import Comm, world
from tfmpi.parallel.slab import Slab

ROUGH = {"potential": tf.Disorder(1), "mass": tf.Disorder(1)}


def models():
    yield tf.Model(tf.Lattice(12, 10), **ROUGH)  # on the pole
    yield tf.Model(tf.Lattice(12, 10))
    yield tf.Model(tf.Lattice(13, 9), flux=tf.Disorder(0.3, zero_mean=True), **ROUGH)
    yield tf.Model(tf.Lattice(11, 8, 0.4), "wilson", **ROUGH)
    yield tf.Model(tf.Lattice(12, 9, tf.Wall(0)), flux=0.1)
    yield tf.Model(tf.Lattice(14, 12, "wall", "2 < hypot(x - 7, y - 6) < 6"), **ROUGH)
    yield tf.Model(tf.Lattice(14, 7, shape="x != 6 and x != 7"), pairing=0.3, **ROUGH)
    yield tf.Model(tf.Lattice(30, 1), cones=(1, -1), terms=[("x0", 0.2)], **ROUGH)
    yield tf.Model(tf.Lattice(2, 17), **ROUGH)  # a third rank owns no line
    yield tf.Model(tf.Lattice(7, 5), "slac", **ROUGH)  # one dense front


def errors(shifts=(0.37, 1e-4, 0.1 + 4j), block_rows=8):
    """Of the bare factors, which nothing refines. Small blocks make the ranks take many turns."""
    dissection.MIN_TILE_UNKNOWNS, shared_front._BLOCK_ROWS = 1, block_rows
    comm, found = world(), []
    for number, model in enumerate(model.system for model in models()):
        own = assemble(model, Slab(comm, *model.lattice.size).lines)
        whole = assemble(model, range(model.lattice.nx))
        first = sum(comm.allgather(own.h.shape[0])[: comm.rank])
        rows = slice(first, first + own.h.shape[0])
        for shift in shifts:
            dense, matrix = (whole.h - shift * whole.p).toarray(), own.h - shift * own.p
            is_hermitian = not shift.imag
            exact = np.random.default_rng(0).normal(size=((1, 3, 21)[number % 3], len(dense)))
            with workspace(comm) as space:
                bare = factors.Multifrontal(space, matrix, own.grid, is_hermitian)
                for adjoint, transposed in ((False, dense.T), (True, dense.conj())):
                    solution = bare.solve((exact @ transposed)[:, rows], adjoint)
                    found.append(comm.max(abs(solution - exact[:, rows]).max(initial=0)))
                logarithm = Factorization(space, matrix, own.grid, is_hermitian).log_determinant()
            sign, size = np.linalg.slogdet(dense)
            found.append(abs(np.exp(logarithm - size) - sign))
            if is_hermitian:
                negative = (np.linalg.eigvalsh(dense) < 0).sum()
                found.append(negative_eigenvalues(comm, matrix, own.grid) - negative)
    # Any other kind of argument would make every rank compile.
    assert all(len(kernel.signatures) <= 1 for kernel in compiling._cached)
    return found


@pytest.mark.parametrize(
    ("ranks", "block_rows"),
    [
        (1, 8),
        (2, 8),
        pytest.param(2, 64, marks=pytest.mark.long),
        *(pytest.param(n, 16, marks=pytest.mark.long) for n in (3, 4, 7)),
    ],
)
def test_solves_counts_and_determinants(ranks, block_rows):
    found = on_ranks(ranks, errors, (0.37, 1e-4, 0.1 + 4j), block_rows)
    assert_close(found, np.zeros(110), 1e-8)


def random_matrix(rng, is_hermitian):
    """On a grid of 1 to 3 unknowns a site, and often with nothing on its diagonal."""
    size, is_ring = rng.integers(1, 12, 2), tuple(map(bool, rng.integers(0, 2, 2)))
    positions = np.argwhere(rng.random(size) < rng.choice([0.6, 1.1])).repeat(rng.integers(1, 4), 0)
    steps = abs(positions[:, None] - positions)
    is_near = (np.where(is_ring, np.minimum(steps, size - steps), steps) <= 1).all(axis=-1)
    matrix = rng.normal(size=(len(positions), 2 * len(positions))).view(complex) * is_near
    np.fill_diagonal(matrix, matrix.diagonal() * rng.choice([0, 1e-9, 1]))
    matrix = matrix + matrix.conj().T if is_hermitian else matrix
    return matrix, Grid(positions, 1, is_ring)


@pytest.mark.parametrize("is_hermitian", [True, False])
def test_random_matrices_that_need_pivoting(is_hermitian):
    regular = 0
    for seed in range(150):
        matrix, grid = random_matrix(np.random.default_rng(seed), is_hermitian)
        rows, values = sparse.csr_array(matrix), np.linalg.svd(matrix, compute_uv=False)
        count = negative_eigenvalues(Comm(), rows, grid) if is_hermitian and len(matrix) else None
        if values.min(initial=0 if len(matrix) == 0 else np.inf) < 1e-13:
            assert count is None, seed
            continue
        assert not is_hermitian or count == (np.linalg.eigvalsh(matrix) < 0).sum(), seed
        with workspace(Comm()) as space:
            solver = Factorization(space, rows, grid, is_hermitian)
            solution = solver.solve(np.ones((1, len(matrix))))[0]
        assert abs(matrix @ solution - 1).max() < 1e-13 * np.linalg.norm(solution) + 1e-13, seed
        regular += solver.name == "multifrontal"
    assert regular > 110


@pytest.mark.parametrize("is_hermitian", [True, False])
def test_the_selected_inverse_with_delayed_pivots(is_hermitian):
    regular = 0
    for seed in range(60):
        matrix, grid = random_matrix(np.random.default_rng(seed), is_hermitian)
        if not matrix.any() or np.linalg.cond(matrix) > 1e4:
            continue
        rows, inverse = sparse.csr_array(matrix), np.linalg.inv(matrix)
        with workspace(Comm()) as space:
            found = factors.Multifrontal(space, rows, grid, is_hermitian).selected_inverse()
        assert_close(found, inverse.T[rows.nonzero()], 1e-9 * abs(inverse).max())
        regular += 1
    assert regular > 30


def test_the_selected_inverse_and_the_phase_of_the_determinant_at_a_complex_energy():
    for model in (model.system for model in models()):
        pencil = assemble(model, range(model.lattice.nx))
        rows = (0.2 + 0.3j) * pencil.p - pencil.h
        with workspace(Comm()) as space:
            bare = factors.Multifrontal(space, rows, pencil.grid, False)
        entries, dense = rows.tocoo(), rows.toarray()
        assert_close(bare.selected_inverse(), np.linalg.inv(dense)[entries.col, entries.row], 1e-9)
        logarithms = np.log(-1j * np.linalg.eigvals(dense)) + 0.5j * np.pi
        assert_close(bare.log_determinant(), logarithms.sum(), 1e-8)


def test_fronts_wide_enough_for_blas():
    rows = assemble(tf.Model(tf.Lattice(90, 91), **ROUGH).system, range(90))
    exact = np.random.default_rng(0).normal(size=(5, rows.h.shape[0]))
    for shift in (0.01, 4j):
        matrix = rows.h - shift * rows.p
        with workspace(Comm()) as space:
            bare = factors.Multifrontal(space, matrix, rows.grid, not shift.imag)
        assert_close(bare.solve((matrix @ exact.T).T), exact, 1e-9)


@pytest.mark.parametrize(("error", "name"), [(1e-5, "multifrontal"), (30, "mumps")])
def test_poor_factors_are_refined_and_useless_ones_replaced(error, name):
    rows = assemble(tf.Model(tf.Lattice(9, 8), **ROUGH).system, range(9))
    matrix, source = rows.h - 0.2 * rows.p, np.ones((2, 144), complex)
    with workspace(world()) as space:
        solver = Factorization(space, matrix, rows.grid, True)
        solver._solve.__self__.own.inverses[0, :20] *= 1 + error
        solution = solver.solve(source, 1e-12)
    assert solver.name == name
    assert_close(solution[0], np.linalg.solve(matrix.toarray(), source[0]), 1e-10)


def test_a_singular_matrix_is_refused():
    matrix, grid = sparse.csr_array(np.ones((2, 2))), Grid(np.zeros((2, 2), int), 1, (True, True))
    assert negative_eigenvalues(world(), matrix, grid) is None
    with pytest.raises(SingularMatrixError), workspace(world()) as space:
        Factorization(space, matrix.astype(complex), grid, True)


def test_the_symbolic_phase_serves_other_shifts_and_samples(monkeypatch):
    calls, dissect = [], factors.dissect
    monkeypatch.setattr(factors, "dissect", lambda *given: calls.append(1) or dissect(*given))
    for sample in range(3):
        tf.spectrum(tf.Model(tf.Lattice(19, 22), sample=sample, **ROUGH), 4)
    assert len(calls) == 1

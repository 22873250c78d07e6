"""The multifrontal factorization that several ranks share, against dense solves and counts."""

import numpy as np
import pytest
from dense import assert_close
from launch import on_ranks

import tfmpi as tf
from tfmpi.linalg import substructure
from tfmpi.linalg.operators import workspace
from tfmpi.linalg.systems import ShiftedMatrices
from tfmpi.model.model import system_of
from tfmpi.model.pencil import assemble
from tfmpi.parallel.comm import world
from tfmpi.parallel.slab import Slab


def models():
    rough = {"potential": tf.Disorder(1), "mass": tf.Disorder(1)}
    yield tf.Model(tf.Lattice(12, 10), **rough)  # on the pole
    yield tf.Model(tf.Lattice(12, 10))
    yield tf.Model(tf.Lattice(13, 9), flux=tf.Disorder(0.3, zero_mean=True), **rough)
    yield tf.Model(tf.Lattice(11, 8, 0.4), "wilson", **rough)
    yield tf.Model(tf.Lattice(12, 9, tf.Wall(0)), flux=0.1)
    yield tf.Model(tf.Lattice(14, 12, "wall", "2 < hypot(x - 7, y - 6) < 6"), **rough)
    yield tf.Model(tf.Lattice(14, 7, shape="x != 6 and x != 7"), pairing=0.3, **rough)
    yield tf.Model(tf.Lattice(30, 1), cones=(1, -1), terms=[("x0", 0.2)], **rough)


def errors():
    substructure._MAX_SHARED_ENTRIES = 100
    comm, found = world(), []
    for model in map(system_of, models()):
        own = assemble(model, Slab(comm, *model.lattice.size).lines)
        whole = assemble(model, range(model.lattice.nx))
        matrices = ShiftedMatrices(own.h, own.p, own.grid, comm)
        first = sum(comm.allgather(own.h.shape[0])[: comm.rank])
        rows = slice(first, first + own.h.shape[0])
        for shift, count in ((0.37, 1), (-0.21, 3), (0.1 + 4j, 2)):
            dense = (whole.h - shift * whole.p).toarray()
            exact = np.random.default_rng(0).normal(size=(count, len(dense)))
            with workspace(comm) as space:
                inverse = matrices.factorize(space, shift, "multifrontal")
            assert inverse.name == "multifrontal"
            found.append(
                comm.max(abs(inverse.solve((exact @ dense.T)[:, rows]) - exact[:, rows]).max())
            )
            if not shift.imag:
                negative = (np.linalg.eigvalsh(dense) < 0).sum()
                found.append(matrices.negative_eigenvalues(shift, inverse) - negative)
    return found


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.long)])
def test_solves_and_counts(ranks):
    assert_close(on_ranks(ranks, errors, env={"OMP_NUM_THREADS": "1"}), np.zeros(40), 1e-8)

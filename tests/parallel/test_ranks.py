"""Every solver gives on any number of ranks what it gives on one."""

import warnings

import numpy as np
import pytest
from launch import on_ranks, share_small_lattices

import tfmpi as tf
from tfmpi.parallel import resources
from tfmpi.parallel.comm import world
from tfmpi.parallel.groups import Layout, grouped, layout
from tfmpi.solvers import memory
from tfmpi.solvers.density.counts import layout_for
from tfmpi.solvers.spectrum import plan

ROUGH = {"potential": tf.Disorder(1), "mass": tf.Disorder(1)}
MODELS = {
    "even torus": tf.Model(tf.Lattice(12, 10), **ROUGH),
    "walls and a field": tf.Model(tf.Lattice(11, 13, "wall"), flux=0.1, regulator=0.1, **ROUGH),
    "ring": tf.Model(tf.Lattice(15, 15, "wall", "2 < hypot(x - 7, y - 7) < 7.5"), **ROUGH),
    "pairing": tf.Model(tf.Lattice(8, 7, ("wall", 0.3)), pairing=0.3, **ROUGH),
    "vortex": tf.Model(
        tf.Lattice(8, 7, "wall"),
        pairing="x < 6",
        flux=0.1,
        regulator=0.1,
        vortices=[(3, 3)],
        **ROUGH,
    ),
    "ranks without a line": tf.Model(tf.Lattice(1, 120, ("wall", "periodic")), **ROUGH),
}


def every_solver(shares_lattice=True):
    """Without sharing, the ranks deal out the work or stay idle, since the lattices are small."""
    warnings.simplefilter("ignore")
    if shares_lattice:
        share_small_lattices()
    found = {}
    for number, (name, model) in enumerate(MODELS.items()):
        levels = tf.spectrum(model, 3, near=0.1, eigensolver=plan.EIGENSOLVERS[number % 2])
        found[name, "levels"] = levels.energies, levels.local_density()
        found[name, "counts"] = [tf.level_counts(model, [-0.4, 0, 1e8])]
        found[name, "density"] = [tf.density_of_states(model, [0, 0.2], 0.8, vectors=2).values]
        *_, (_, state) = tf.evolve(model, start_of(levels), dt=0.5, steps=2, every=2)
        found[name, "evolution"] = [state.gather()]
        scattered = tf.scattering(model, 0.2, states=True)
        found[name, "scattering"] = (
            scattered.matrix(1, 0),
            scattered.local_density(0),
            scattered.current(1),
        )
    torus = MODELS["even torus"]
    for method in ("split-ksp", "split-fft", "leapfrog"):
        *_, (_, state) = tf.evolve(torus, np.ones((12, 10, 2)), dt=0.5, steps=2, method=method)
        found[method] = [state.gather()]
    found["majorana"] = [tf.scattering(torus.replace(potential=0)).matrix(1, 0)]
    found["bands"] = [tf.bands(tf.Model(tf.Lattice(2, 3), **ROUGH), [[0.1, 0], [0.2, 0.3]])]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "MIN_CHIRAL_SITES", 0)
        patch.setitem(plan.LEVELS_PER_SLICE, "slepc", 3)
        chiral = tf.Model(tf.Lattice(11, 11, 0.4), flux=tf.Disorder(0.3, zero_mean=True))
        for name, model in (("chiral block", chiral), ("slices", torus)):
            levels = tf.spectrum(model, 8)
            found[name] = levels.energies, levels.local_density()
    return found


def start_of(levels):
    density = levels.local_density()
    spinor = 4 if density.shape == (8, 7) else 2
    return (
        np.cos(np.arange(density.size * spinor)).reshape(*density.shape, -1)
        * (density > 0)[..., None]
    )


def assert_equal_results(shared, alone):
    assert shared.keys() == alone.keys()
    for name in alone:
        for found, expected in zip(shared[name], alone[name], strict=True):
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9, err_msg=str(name))


@pytest.mark.parametrize("shares_lattice", [True, False])
@pytest.mark.parametrize(
    "ranks", [1, 2, *(pytest.param(n, marks=pytest.mark.long) for n in (3, 4, 7))]
)
def test_every_solver(ranks, shares_lattice):
    assert_equal_results(on_ranks(ranks, every_solver, shares_lattice), every_solver())


@pytest.mark.parametrize(
    ("ranks", "pieces", "sites", "expected"),
    [
        (64, 100, 10**4, (64, 1)),  # independent work comes first
        (64, 8, 10**5, (8, 8)),
        (64, 1, 10**4, (1, 2)),  # the others would only wait
        (64, 100, 10**6, (12, 5)),  # no rank holds a large lattice
        (7, 100, 10**6, (1, 7)),
        (1, 0, 1, (1, 1)),
    ],
)
def test_the_layout_of_groups(ranks, pieces, sites, expected):
    assert layout(ranks, pieces, sites) == expected


def with_little_memory():
    resources._of_all_ranks.add(resources.Limit(int(memory.PER_PROCESS + 120e6), "the job"))
    model = tf.Model(tf.Lattice(200, 200), mass=0.1).system
    shape = layout_for(model, 4, 2)
    return tuple(shape), tf.level_counts(
        tf.Model(tf.Lattice(200, 200), mass=0.1), [-0.101, 0, 0.101]
    )


@pytest.mark.long
def test_groups_grow_until_the_lattice_fits_their_memory():
    shape, counts = on_ranks(2, with_little_memory)
    assert shape == (1, 2) and list(counts) == [1, 1]


def fault_of_one_group():
    with pytest.raises(tf.ConvergenceError, match="linear solve"):
        tf.density_of_states(MODELS["even torus"], [0], 0.1, vectors=1)
    return world().sum(1)


def test_an_idle_rank_hears_that_a_density_has_failed():
    options = "-ksp_type", "gmres", "-pc_type", "none", "-ksp_max_it", "2"
    assert on_ranks(2, fault_of_one_group, options=options) == 2


def dealt_out():
    def worker(piece):
        if piece < 0:
            raise tf.ConvergenceError(piece)
        return piece, world().rank

    with grouped(world(), Layout(2, 1)) as groups:
        with pytest.raises(tf.ConvergenceError):
            groups.map(worker, [0, -1])
        return world().allgather(groups.map(worker, range(3)))


def test_all_ranks_get_all_results_or_the_fault_although_one_is_idle():
    assert on_ranks(3, dealt_out) == 3 * [[(0, 0), (1, 1), (2, 0)]]

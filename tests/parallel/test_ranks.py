"""Every solver gives on any number of ranks what it gives on one."""

import pytest
from every_solver import MODELS, assert_equal_results, every_solver
from launch import on_ranks

import tfmpi as tf
from tfmpi.parallel import resources
from tfmpi.parallel.comm import Layout, grouped, layout, world
from tfmpi.solvers import memory
from tfmpi.solvers.density.counts import layout_for


@pytest.mark.parametrize("shares_lattice", [True, False])
@pytest.mark.parametrize(
    "ranks", [2, *(pytest.param(n, marks=pytest.mark.long) for n in (1, 3, 4, 7))]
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

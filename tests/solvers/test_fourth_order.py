"""order=4 in every solver, against dense Hamiltonians, and the network against the pencil."""

import numpy as np
import pytest
from currents import check_levels_counts_steps_and_currents, divergence
from dense import assert_close
from devices import by_pencil, whole_matrix
from gauss import dense_blocks, random_blocks
from launch import on_ranks, share_small_lattices

import tfmpi as tf
from tfmpi.solvers.progress import recording_algorithms

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(does not fit a periodic|depends on the cutoff|below the level spacing)"
)


def plain(seed, **more):
    """What the dense Hamiltonian takes."""
    return random_blocks(seed, may_pair=False, cones=[(1,), (0.8, 1.3)][seed % 3 // 2], **more)


def check_against_dense(seed, size=None):
    model = plain(seed, size=size)
    check_levels_counts_steps_and_currents(model, dense_blocks(model), seed)


@pytest.mark.parametrize("seed", range(14))
def test_levels_counts_steps_and_currents(seed):
    check_against_dense(seed)


@pytest.mark.parametrize("seed", range(12))
def test_the_current_of_a_level_is_its_derivative_by_the_links(seed):
    """With the regulator, which is held fixed, and with holes."""
    model = random_blocks(seed, scheme="tangent", regulator=0.3)
    found = tf.spectrum(model, 1, near=0.4, states=True)
    if model.pairing is not None:
        assert_close(divergence(found.states[0].current()), 0, 1e-9)
        return
    step = 1e-5 * np.random.default_rng(seed).normal(size=(2, *model.lattice.size))
    above, below = (
        model.replace(vector_potential=tuple(model.vector_potential + each))
        for each in (step, -step)
    )
    change = [above.fields()[a].values - below.fields()[a].values for a in ("a_x", "a_y")]
    shift = np.diff([tf.spectrum(each, 1, near=0.4).energies[0] for each in (below, above)])
    assert_close(np.sum(found.states[0].current() * np.stack(change, axis=-1)), shift, 1e-11)


@pytest.mark.parametrize("seed", range(6))
def test_the_green_function_and_equilibrium_currents(seed):
    model = plain(seed)
    inside, h = model.fields().inside.values, dense_blocks(model)
    diagonal = np.linalg.inv((0.3 + 0.1j) * np.eye(len(h)) - h).diagonal()
    found = tf.green_function(model, [0.3], 0.1).density_of_states()[0]
    assert_close(found[inside], -diagonal.reshape(inside.sum(), -1).imag.sum(axis=1) / np.pi, 1e-9)

    model = random_blocks(seed)
    step = 1e-4 * np.random.default_rng(seed).normal(size=(2, *model.lattice.size))
    above, below = (
        model.replace(vector_potential=tuple(model.vector_potential + each))
        for each in (step, -step)
    )
    change = [above.fields()[a].values - below.fields()[a].values for a in ("a_x", "a_y")]
    shift = tf.equilibrium(above, 0.1).free_energy - tf.equilibrium(below, 0.1).free_energy
    current = tf.equilibrium(model, 0.1).current()
    assert_close(np.sum(current * np.stack(change, axis=-1)), shift, 2e-8)


@pytest.mark.parametrize("seed", [0, 4, 12, 20])
def test_the_kubo_formula(seed):
    model, z = plain(seed), 0.3 + 0.4j
    fields, h = model.fields(), dense_blocks(model)
    links, step = np.array([fields.a_x, fields.a_y]), np.zeros((2, *model.lattice.size))
    step[0] = 1e-6 * np.diff(fields.x, append=fields.x[0] + model.lattice.nx)[:, None]
    x = (dense_blocks(model, links + step) - dense_blocks(model, links - step)) / 2e-6
    green = np.linalg.inv(z * np.eye(len(h)) - h)
    spectral = (green - green.conj().T) / 2j
    found = tf.conductivity(model, [z.real], z.imag, vectors=None)
    assert_close(found.xx, 2 * np.trace(x @ spectral @ x @ spectral).real / links[0].size, 1e-6)


def check_the_network(seed, size=(8, 6)):
    model = random_blocks(seed, size, scheme=("link", "tangent")[seed % 2])
    contacts = ["left", "right"] if seed % 3 else ["left", tf.Contact("top", 2, 6), "bottom"]
    with recording_algorithms() as used:
        matrix = whole_matrix(tf.scattering(model, 0.4, contacts), contacts)
    assert used == {"scattering: network"}
    pencil = by_pencil(model, 0.4, contacts)
    assert_close(whole_matrix(pencil, contacts), matrix, 1e-9)
    assert_close(matrix.conj().T @ matrix, np.eye(len(matrix)), 1e-10)
    if model.pairing is None and seed % 3:
        assert_close(pencil.current(0)[:-1, :, 0].sum(axis=1), pencil.conductance, 1e-9)
        assert_close(divergence(pencil.current(0))[1:-1], 0, 1e-9)
    return matrix


@pytest.mark.parametrize("seed", range(21))
def test_the_network_is_the_pencil(seed):
    check_the_network(seed)


def shared_checks():
    share_small_lattices()
    for seed, size in zip((3, 4, 5, 10), [(14, 10), (10, 14)] * 2, strict=True):
        check_against_dense(seed, size)
    check_against_dense(3)
    return [check_the_network(seed, (10, 8)) for seed in (1, 4, 5, 6)]


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.long)])
def test_several_ranks(ranks):
    for seed, shared in zip((1, 4, 5, 6), on_ranks(ranks, shared_checks), strict=True):
        assert_close(shared, check_the_network(seed, (10, 8)), 1e-10)


@pytest.mark.parametrize("ends", ["periodic", ("periodic", 0.4), tf.Wall(0)])
def test_a_lattice_with_the_pole_is_the_limit_of_those_beside_it(ends):
    near = tf.Wall(1e-6) if isinstance(ends, tf.Wall) else (1e-5, 7e-6 + 0.4 * (ends[1] == 0.4))
    model = tf.Model(tf.Lattice(12, 10, ends), "link", potential=tf.Disorder(0.5), order=4)
    found = tf.spectrum(model, 4, near=0.6, states=True)
    beside = tf.spectrum(model.replace(lattice=tf.Lattice(12, 10, near)), 4, near=0.6)
    assert_close(found.energies, beside.energies, 1e-4)
    assert_close(divergence(found.states[0].current()), 0, 1e-9)

"""Velocities, tilts and terms with momentum in every solver, against dense Hamiltonians."""

import numpy as np
import pytest
from currents import check_levels_counts_steps_and_currents, divergence
from dense import assert_close, nearest
from devices import check_both_ways, whole_matrix
from launch import on_ranks, share_small_lattices
from materials import dense_material, random_material

import tfmpi as tf
from tfmpi.parallel.comm import Comm
from tfmpi.solvers.kubo.velocity import Velocities

pytestmark = pytest.mark.filterwarnings("ignore:.*(does not fit a periodic|depends on the cutoff)")


def check_against_dense(seed, size=None):
    model = random_material(seed, size=size, has_terms=seed % 11 > 2)
    check_levels_counts_steps_and_currents(model, dense_material(model), seed)


@pytest.mark.parametrize("seed", range(24))
def test_levels_counts_steps_and_currents(seed):
    check_against_dense(seed)


def shared_checks():
    share_small_lattices()
    for seed, size in zip(range(3, 9), [(13, 9), (9, 14), (12, 11)] * 2, strict=True):
        check_against_dense(seed, size)
    check_against_dense(4)
    check_against_dense(6)
    return True


@pytest.mark.long
def test_two_ranks():
    assert on_ranks(2, shared_checks)


@pytest.mark.long
def test_three_ranks_and_a_lattice_that_is_cut_many_times():
    assert on_ranks(3, shared_checks)
    check_against_dense(3 + 12 * 11, (23, 21))


@pytest.mark.parametrize("seed", range(8))
def test_the_green_function_and_equilibrium_currents(seed):
    model = random_material(seed)
    fields, h = model.fields(), dense_material(model)
    inside, links = fields.inside.values, np.array([fields.a_x, fields.a_y])
    diagonal = np.linalg.inv((0.3 + 0.1j) * np.eye(len(h)) - h).diagonal()
    found = tf.green_function(model, [0.3], 0.1).density_of_states()[0]
    assert_close(found[inside], -diagonal.reshape(inside.sum(), -1).imag.sum(axis=1) / np.pi, 1e-9)

    def free_energy(change):
        shifted = tuple(np.array(model.vector_potential) + change)
        return tf.equilibrium(model.replace(vector_potential=shifted), 0.1).free_energy

    change = 1e-4 * np.random.default_rng(seed).normal(size=links.shape)
    current = np.moveaxis(tf.equilibrium(model, 0.1).current(), -1, 0)
    assert_close(np.sum(current * change), (free_energy(change) - free_energy(-change)) / 2, 1e-8)
    if model.pairing is None:  # a condensate takes up charge
        assert_close(divergence(np.moveaxis(current, 0, -1)), 0, 1e-7)


@pytest.mark.parametrize("seed", [0, 4, 8, 12, 20])
@pytest.mark.filterwarnings("ignore:.*below the level spacing")
def test_kubo_formulas(seed):
    model, z = random_material(seed, may_pair=False), 0.3 + 0.4j
    fields = model.fields()
    links, h = np.array([fields.a_x, fields.a_y]), dense_material(model)
    x, y = (
        (dense_material(model, links + step) - dense_material(model, links - step)) / 2e-5
        for step in 1e-5 * np.eye(2)[..., None, None]
    )
    green = np.linalg.inv(z * np.eye(len(h)) - h)
    spectral = (green - green.conj().T) / 2j
    found = tf.conductivity(model, [z.real], z.imag, vectors=None)
    assert_close(found.xx, 2 * np.trace(x @ spectral @ x @ spectral).real / links[0].size, 1e-6)

    vectors = np.eye(len(h), dtype=complex)
    with Velocities(model.system, Comm()).at(z, 0) as solver:
        right = solver.side(vectors)
        solved = [solver.solve(source) for source in right.sources]
        products = solver.hall_product(solver.side(vectors, adjoint=True), right, solved)
        mirrored = solver.hall_product(solver.mirrored(right), right, solved)
    crossed = x @ green @ y - y @ green @ x
    assert_close(products, (green @ crossed @ green).diagonal(), 1e-6)
    assert_close(mirrored, (green.conj().T @ crossed @ green).diagonal(), 1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_bands(seed):
    model = random_material(seed, pairing=None)
    model = model.replace(lattice=model.lattice.at_momentum((0, 0)))
    shifted = model.replace(lattice=model.lattice.at_momentum((0.1, 0.2)))
    assert_close(
        tf.bands(model, [(0.1, 0.2)])[0], np.linalg.eigvalsh(dense_material(shifted)), 1e-8
    )


@pytest.mark.parametrize("seed", range(14))
def test_the_network_is_the_pencil(seed):
    scheme, size = ("link", "tangent")[seed % 2], (6, 5)
    model = random_material(seed, has_terms=False, size=size, scheme=scheme)
    check_both_ways(model, 0.4, ["left", "right"] if seed % 3 else ["left", "top", "bottom"])


@pytest.mark.parametrize("seed", range(8))
def test_scattering_conserves_the_current_of_terms_with_momentum(seed):
    model = random_material(seed, size=(6, 5), may_pair=False, scheme="tangent")
    found = tf.scattering(model, 0.4, states=True)
    matrix, current = whole_matrix(found, [0, 1]), found.current(0)
    assert_close(matrix.conj().T @ matrix, np.eye(len(matrix)), 1e-10)
    assert_close(current[:-1, :, 0].sum(axis=1), found.conductance, 1e-9)
    assert_close(divergence(current)[1:-1], 0, 1e-9)


@pytest.mark.parametrize("ends", [("periodic", "periodic"), ("periodic", 0.4)])
@pytest.mark.parametrize("tilt", [(0, 0), ("0.2 * sin(pi * x / 3)", 0.3)])
def test_an_even_torus_is_the_limit_of_small_twists(ends, tilt):
    velocity = ("1 + 0.3 * cos(pi * x / 3)", 0.8)
    options = {"velocity": velocity, "tilt": tilt, "potential": tf.Disorder(0.5)}
    model = tf.Model(tf.Lattice(6, 4, ends), terms=[("0", 0.1, "kx**2 + ky**2 - 0.5")], **options)
    near = model.replace(lattice=tf.Lattice(6, 4, (1e-5, 0.7e-5 + model.lattice.twist(1))))
    found = tf.spectrum(model, 8, near=0.1, states=True)
    assert_close(found.energies, nearest(np.linalg.eigvalsh(dense_material(near)), 8, 0.1), 1e-4)
    assert_close(divergence(found.states[0].current()), 0, 1e-9)


def test_fields_that_change_in_time():
    options = {"velocity": "1 + 0.2 * sin(x + t)", "tilt": ("0.1 * t", 0)}
    terms = [("z", "0.1 * cos(y - t)", "kx**3 - 3 * kx * ky**2")]
    model = tf.Model(tf.Lattice(5, 3), terms=terms, **options)
    chi = start = np.random.default_rng(0).normal(size=30)
    for time in (0.25, 0.75, 1.25):
        h = 0.25j * dense_material(model, time=time)
        chi = np.linalg.solve(np.eye(30) + h, chi - h @ chi)
    for method in ("ksp", "split-ksp"):
        *_, (_, state) = tf.evolve(model, start.reshape(5, 3, 2), dt=0.5, steps=3, method=method)
        assert_close(state.gather().ravel(), chi, 1e-10)

"""The link form against dense Hamiltonians that are written down without it."""

import numpy as np
import pytest
from dense import as_array, assert_close, clean_levels, covariant_tangent, hamiltonian, links
from launch import on_ranks

import tfmpi as tf
from tfmpi.parallel.comm import world

POTENTIAL, MASS = np.random.default_rng(0).uniform(-1, 1, (2, 7, 5))
HOLE = np.add.outer((np.arange(7) - 3) ** 2, (np.arange(5) - 1) ** 2) > 1


def dense_pencil(model):
    return [world().concatenate(as_array(matrix)) for matrix in tf.pencil(model)]


def resolvent(model):
    h, p, phi = dense_pencil(model)
    assert_close(h, h.conj().T, 1e-15)
    assert_close(p, phi.conj().T @ phi, 1e-15)
    assert np.linalg.cond(h - 1j * p) < 1e8
    return phi @ np.linalg.solve(h - 1j * p, phi.conj().T)


def test_without_flux_it_has_the_resolvent_of_the_papers_pencil():
    model = tf.Model(tf.Lattice(7, 5, (0.3, -1)), potential=POTENTIAL, mass=MASS)
    h = hamiltonian(*links((7, 5), (0.3, -1)), POTENTIAL, MASS)
    assert_close(resolvent(model), np.linalg.inv(h - 1j * np.eye(70)), 1e-13)
    entries = [np.count_nonzero(as_array(make(model)[0])) / 35 for make in (tf.pencil, tf.matrices)]
    assert entries == [14, 34]


def in_a_field(boundary, shape):
    flux = [4 * np.pi / 35, tf.Disorder(0.5, zero_mean=True)]
    lattice = tf.Lattice(7, 5, boundary, shape)
    return tf.Model(lattice, "link", potential=POTENTIAL, mass=MASS, flux=flux)


@pytest.mark.parametrize("shape", [None, HOLE], ids=["box", "hole"])
@pytest.mark.parametrize(
    "walls", [(None, None), ((1, 2), None), (None, (-1, 0.3)), ((2, 2), (1, 3))]
)
def test_in_a_field_it_is_the_covariant_tangent(walls, shape):
    model = in_a_field([0.4 if angles is None else tf.Wall(*angles) for angles in walls], shape)
    h = covariant_tangent(*model.system.gauge.links(range(7)), POTENTIAL, MASS, walls, shape)
    inside = np.ones(70, bool) if shape is None else np.repeat(shape.ravel(), 2)
    assert_close(resolvent(model)[inside][:, inside], np.linalg.inv(h - 1j * np.eye(len(h))), 1e-12)
    assert_close(tf.spectrum(model, len(h)).energies, np.linalg.eigvalsh(h), 1e-9)


def pencils():
    lattices = tf.Lattice(2, 3), tf.Lattice(7, 5, "wall", HOLE), tf.Lattice(7, 5, tf.Wall(0))
    models = [tf.Model(lattice, mass=tf.Disorder(1)) for lattice in lattices]
    models += [in_a_field(0.4, None), tf.Model(tf.Lattice(4, 4), "wilson")]
    return [matrix for model in models for matrix in dense_pencil(model)]


def test_the_pencil_is_the_same_on_any_number_of_ranks():
    for shared, serial in zip(on_ranks(3, pencils), pencils(), strict=True):
        assert_close(shared, serial, 1e-15)


@pytest.mark.parametrize(
    "lattice",
    [
        tf.Lattice(4, 6),
        tf.Lattice(5, 4, tf.Wall(0)),
        tf.Lattice(5, 4, tf.Wall(np.pi)),
        tf.Lattice(4, 3, ("periodic", tf.Wall(1, -1))),
        tf.Lattice(7, 5, tf.Wall(0), "x != 3"),
    ],
)
def test_a_null_vector_of_both_matrices_is_removed_and_changes_nothing(lattice):
    model = tf.Model(lattice, potential=tf.Disorder(1), mass=0.3)
    h, p = (as_array(matrix) for matrix in tf.matrices(model))
    values = np.linalg.eigvals(np.linalg.pinv(h - 1j * p, 1e-10) @ p)
    found = np.linalg.eigvals(resolvent(model))
    assert_close(*(np.sort(abs(v))[-12:] for v in (found, values)), 1e-9)


@pytest.mark.filterwarnings("ignore:dt = .* is too long")
def test_no_part_of_the_lattice_makes_a_pivot_vanish():
    rng = np.random.default_rng(0)
    ends = [0, np.pi, tf.Wall(), tf.Wall(0), tf.Wall(np.pi), tf.Wall(0, np.pi), tf.Wall(1, -1)]
    for _ in range(60):
        size, boundary = rng.integers(2, 14, 2), rng.choice(ends, 2)
        boundary = boundary[[0, 0]] if rng.random() < 0.4 else boundary
        shape = rng.random(size) < 0.9 if isinstance(boundary[0], tf.Wall) else None
        model = tf.Model(tf.Lattice(*size, list(boundary), shape), mass=tf.Disorder(1))
        h, p, phi = dense_pencil(model)
        values = np.linalg.eigvalsh(phi @ np.linalg.solve(h - 0.31 * p, phi.conj().T))
        expected = (values < -1 / 0.88).sum()
        assert tf.level_counts(model, [-0.57, 0.31]) == expected
        start = phi @ rng.normal(size=len(h))
        *_, (_, state) = tf.evolve(model, start.reshape(*size, 2), dt=0.4, steps=1)
        exact = 2 * phi @ np.linalg.solve(p + 0.2j * h, phi.conj().T @ start) - start
        assert_close(state.gather().ravel(), exact, 1e-11)


@pytest.mark.parametrize("size", [(4, 6), (6, 5), (30, 28)])
def test_modes_on_the_pole_drop_out(size):
    exact = clean_levels(size, mass=0.2)
    exact = exact[abs(exact) < 1e9]
    count = min(len(exact), 42)
    found = tf.spectrum(tf.Model(tf.Lattice(*size), mass=0.2), count).energies
    assert_close(np.sort(abs(found)), np.sort(abs(exact))[:count], 1e-10)


@pytest.mark.parametrize("distance", [0, 1e-5, 1e-8])
@pytest.mark.parametrize(("size", "point"), [(3, np.pi / 3), (4, 0)])
def test_bands_at_and_beside_symmetry_points(size, point, distance):
    k = point - distance
    found = tf.bands(tf.Model(tf.Lattice(size, size), mass=0.2), [[k, k]])[0]
    exact = clean_levels((size, size), (k * size, k * size), 0.2)
    assert_close(found[abs(found) < 100], exact[abs(exact) < 100], 1e-10)
    assert np.isnan(found).sum() == (0 if distance else 2 * (2 * size - 1))


def test_steps_on_an_even_lattice_and_in_a_field():

    def step(model, start, method):
        return list(tf.evolve(model, start, dt=0.8, steps=1, method=method))[1][1].gather()

    start = np.random.default_rng(1).normal(size=(8, 6, 4)).view(complex)
    even = tf.Model(tf.Lattice(8, 6), potential=tf.Disorder(1))
    assert_close(step(even, start, "split-ksp"), step(even, start, "split-fft"), 1e-12)
    model, start = in_a_field(0.4, None), start[:7, :5]
    half = 0.4j * covariant_tangent(*model.system.gauge.links(range(7)), POTENTIAL, MASS)
    expected = np.linalg.solve(np.eye(70) + half, start.ravel() - half @ start.ravel())
    assert_close(step(model, start, "ksp").ravel(), expected, 1e-12)

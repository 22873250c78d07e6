"""Levels, counts and a time step of seeded random models, at the values where pivots vanish."""

import traceback

import numpy as np
import pytest
from dense import SIGMA_X, SIGMA_Z, assert_close, dirac_model, finite_tangent, hamiltonian
from launch import on_ranks, share_small_lattices

import tfmpi as tf

HALF = np.pi / 2
WALLS = [(HALF, HALF), (HALF, HALF), (0, 0), (np.pi, np.pi), (0, np.pi), (-HALF, HALF), (1, 2)]


def random_lattice(rng):
    """With the angles of its walls, and the cells inside."""
    size = tuple(int(n) for n in rng.choice([1, 2, 4, 3, 7, 10, 11, 12], 2))
    size = tuple(int(n) for n in rng.integers(10, 13, 2)) if rng.random() < 0.25 else size
    angles, inside = WALLS[rng.integers(len(WALLS))], np.ones(size, bool)
    walls = [angles if rng.random() < 0.35 else None for _ in size]
    if rng.random() < 0.25:  # holes, separate pieces and lone cells
        walls, inside = [angles, angles], rng.random(size) < rng.choice([0.5, 0.9])
        inside[size[0] // 2], inside[0, 0] = rng.random() < 0.5, True
    twists = rng.choice([0, 0, 0, np.pi, 0.7], 2)
    ends = [tf.Wall(*wall) if wall else twist for wall, twist in zip(walls, twists, strict=True)]
    return tf.Lattice(*size, ends, None if inside.all() else inside), walls, inside


def random_model(rng):
    """With the levels, their states on the cells inside, those cells, and V ± m."""
    lattice, walls, inside = random_lattice(rng)
    stagger = (-1.0) ** np.indices(inside.shape).sum(axis=0)

    def field():
        uniform, staggered, rough = rng.choice([0, 0, 0.25], 3) * (rng.random() < 0.7)
        return uniform + staggered * stagger + 4 * rough * rng.uniform(-1, 1, inside.shape)

    potential, mass, tilt = field(), field(), field() * (rng.random() < 0.15)
    pairing = (0.2 + field() * (rng.random() < 0.3)) if rng.random() < 0.25 else None
    has_walls = any(walls)
    scheme = "link" if has_walls else str(rng.choice(["link"] * 4 + ["wilson", "sine"]))
    flux = rng.choice([0, 0, 2 * np.pi / inside.size]) * (pairing is None)
    options = {"terms": [("x", tilt)]} if tilt.any() else {}
    options |= {} if pairing is None else {"pairing": pairing}
    model = tf.Model(lattice, scheme, potential=potential, mass=mass, flux=flux, **options)

    phases = model.system.gauge.links(range(len(inside)))
    if scheme == "link":
        kinetic, infinite = finite_tangent(*phases, walls, inside)
    else:
        kinetic = hamiltonian(*phases, scheme=scheme)
        infinite = 0 * kinetic
    terms = [(np.eye(2), potential[inside]), (SIGMA_Z, mass[inside]), (SIGMA_X, tilt[inside])]
    gap = None if pairing is None else pairing[inside]
    h = dirac_model(lambda _: kinetic, onsite=terms, pairing=gap)
    weights, axes = np.linalg.eigh(
        dirac_model(lambda _: infinite, pairing=gap if gap is None else 0 * gap)
    )
    finite = axes[:, abs(weights) < 1e-9]
    levels, states = np.linalg.eigh(finite.conj().T @ h @ finite)
    return model, levels, finite @ states, inside, potential[0, 0] + mass[0, 0] * np.array([1, -1])


def special_energies(rng, levels, band_edges, count):
    on_levels = rng.choice(levels, 2) if len(levels) else []
    values = [0, 0, 0, 1e-13, -1e-9, 1e-7, *band_edges, *on_levels, 1e8, -1e8, 2, rng.normal()]
    return np.unique(rng.choice(values, count))


def check_counts(rng, model, levels, band_edges):
    edges = np.union1d(special_energies(rng, levels, band_edges, 4), [-1.01, 1.01])
    cuts = edges + 1e-10 * np.maximum(abs(edges), 1) * np.where(edges == edges[-1], 1, -1)
    assert list(tf.level_counts(model, edges)) == list(np.diff(levels.searchsorted(cuts))), edges


def check_levels(rng, model, levels, band_edges):
    energies = special_energies(rng, levels, band_edges, 2)
    eigensolver = [None, None, "block-lanczos"][rng.integers(3)]
    if len(energies) == 2 and rng.random() < 0.5:
        low, high = energies + 1e-10 * np.maximum(abs(energies), 1) * [-1, 1]
        found = tf.spectrum(model, window=energies, eigensolver=eigensolver).energies
        exact = levels[(low <= levels) & (levels <= high)]
    elif len(levels):
        near, count = np.clip(energies[0], -50, 50), min(rng.choice([1, 2, 6, 20]), len(levels))
        found = tf.spectrum(model, int(count), near=near, eigensolver=eigensolver).energies
        found, exact = np.sort(abs(found - near)), np.sort(abs(levels - near))[:count]
    else:
        found, exact = tf.spectrum(model, window=(-1e8, 1e8)).energies, levels
    np.testing.assert_allclose(found, exact, rtol=1e-9, atol=1e-9)


def check_step(rng, model, levels, states, inside):
    start = np.zeros((*inside.shape, len(states) // inside.sum()), complex)
    start[inside] = rng.normal(size=(inside.sum(), 2 * start.shape[-1])).view(complex)
    dt, chi = rng.choice([0.02, 0.5, 2, 40]), start[inside].ravel()
    exact = states @ (2 / (1 + 0.5j * dt * levels) * (states.conj().T @ chi)) - chi
    *_, (_, state) = tf.evolve(model, start, dt=dt, steps=1)
    assert_close(state.gather()[inside].ravel(), exact, 1e-10)


def faults(seeds, is_shared=False):
    if is_shared:
        share_small_lattices()
    found = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        model, levels, states, inside, band_edges = random_model(rng)
        for check, *known in (
            (check_counts, band_edges),
            (check_levels, band_edges),
            (check_step, states, inside),
        ):
            try:
                check(rng, model, levels, *known)
            except tf.InputError as error:
                assert "no levels of finite energy" in str(error) and not len(levels)
            except (AssertionError, tf.ConvergenceError) as error:
                found.append(
                    f"seed {seed}, {check.__name__}: {traceback.format_exception(error)[-1]}"
                )
    return found


pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("seeds", [range(30), pytest.param(range(30, 400), marks=pytest.mark.long)])
def test_random_models_equal_dense_solves(seeds):
    assert faults(seeds) == []


@pytest.mark.long
def test_random_models_on_two_ranks():
    assert on_ranks(2, faults, range(400, 480), True) == []


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (tf.Model(tf.Lattice(41, 41), pairing=0.2), None),
        (tf.Model(tf.Lattice(9, 9, "wall"), flux=2 * np.pi * 3 / 81), [7, 4]),
        (tf.Model(tf.Lattice(15, 13), mass="0.25 * (-1)**(x + y)"), [12, 12]),
    ],
)
def test_counts_with_an_edge_at_zero(model, expected):
    k = 2 * np.tan(np.pi * np.arange(41) / 41)
    paired = 2 * int((np.sqrt(k[:, None] ** 2 + k**2 + 0.2**2) < 1.01).sum())
    assert list(tf.level_counts(model, [-1.01, 0, 1.01])) == (expected or [paired, paired])

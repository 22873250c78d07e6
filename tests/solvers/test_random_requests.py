"""Seeded random models and requests against dense solves, by every path of the solver."""

import traceback

import numpy as np
import pytest
from dense import clean_levels, covariant_tangent, finite_tangent, hamiltonian, links
from launch import on_ranks, share_small_lattices
from scipy import linalg

import tfmpi as tf
from tfmpi.solvers.progress import recording_algorithms
from tfmpi.solvers.spectrum import levels as levels_module
from tfmpi.solvers.spectrum import plan


def random_model(rng):
    """With its dense Hamiltonian."""
    size = tuple(int(n) for n in rng.integers(13, 20, 2))
    scheme = rng.choice(["paper", "paper", "link", "link", "wilson", "sine"])
    # Clean, weakly and strongly disordered; gapless and gapped.
    potential = rng.choice([0, 0, 1e-3, 1]) * rng.uniform(-1, 1, size) + rng.choice([0, 0, 0.3])
    mass = rng.choice([0, 0, 0.5]) * rng.uniform(-1, 1, size) + rng.choice([0, 0, 0.4, 3])
    # The most symmetric twists that miss the pole, or any.
    twists = rng.uniform(0, 6, 2) if rng.random() < 0.4 else np.pi * (1 - np.array(size) % 2)
    flux = tf.Disorder(rng.choice([0, 0.3]), zero_mean=True)
    lattice, walls, inside = tf.Lattice(*size, twists), (None, None), None
    if scheme == "link" and rng.random() < 0.5:
        (x, y), angles = np.indices(size), tuple(rng.uniform(1, 2, 2))
        inside = (np.hypot(x - 5, y - 6) > 2) | (rng.random() < 0.5)
        lattice, walls = tf.Lattice(*size, tf.Wall(*angles), inside), (angles, angles)
        flux = [flux, rng.choice([0, 0.3])]
    elif rng.random() < 0.2:
        flux = [flux, 2 * np.pi * 12 / np.prod(size)]
    model = tf.Model(lattice, scheme, potential=potential, mass=mass, flux=flux)
    phases = model.system.gauge.links(range(size[0]))
    if scheme == "link":
        inside = np.ones(size, bool) if inside is None else inside
        on_sites = np.stack([potential + mass, potential - mass], axis=-1)[inside].ravel()
        return model, finite_tangent(*phases, walls, inside)[0] + np.diag(on_sites)
    return model, hamiltonian(*phases, potential, mass, scheme)


def random_request(rng, levels):
    energy = rng.choice([0, 0, rng.normal(), rng.choice(levels), rng.normal() * 30])
    count = int(rng.choice([1, 2, 5, 10, 21, 40]))
    if rng.random() < 0.6:
        return {"count": count, "near": energy}
    radius = np.sort(abs(levels - energy))[count] * rng.uniform(0.9, 1.01) + 1e-6
    return {"window": (energy - radius * rng.choice([0, 1, 1]), energy + radius)}


def take(path):
    """Lattices that a dense solve can check are small, so this sends them down the paths of large
    ones. It changes the package's settings for good, so a test runs it in a process of its own."""
    if path != "small":
        plan.MIN_CHIRAL_SITES, plan.LEVELS_PER_SLICE = 0, dict.fromkeys(plan.EIGENSOLVERS, 9)
    if path == "shared":
        share_small_lattices()


def faults(path, seeds):
    take(path)
    found = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        model, h = random_model(rng)
        levels = np.linalg.eigvalsh(h)
        request = random_request(rng, levels) | {"eigensolver": plan.EIGENSOLVERS[seed % 3 // 2]}
        try:
            check(model, h, levels, request)
        except (AssertionError, tf.ConvergenceError) as error:
            found.append(f"seed {seed}, {request}: {traceback.format_exception(error)[-2:]}")
    return found


def check(model, h, levels, request):
    found = tf.spectrum(model, **request, states=True)
    tolerance = 1e-9 * max(1, abs(found.energies).max(initial=0))
    if "window" in request:
        low, high = request["window"]
        wanted, got = levels[(low - 1e-10 <= levels) & (levels <= high + 1e-10)], found.energies
    else:
        wanted = np.sort(abs(levels - request["near"]))[: request["count"]]
        got = np.sort(abs(found.energies - request["near"]))
    np.testing.assert_allclose(got, wanted, rtol=0, atol=tolerance)
    inside = np.ones(found.local_density().shape, bool)
    inside = inside if model.lattice.shape is None else model.lattice.shape
    states = np.reshape([state.gather()[inside] for state in found.states], (len(got), len(h)))
    assert abs(states.conj() @ states.T - np.eye(len(got))).max(initial=0) < 1e-7
    misfits = states @ h.T - found.energies[:, None] * states
    assert abs(misfits).max(initial=0) < 10 * tolerance


@pytest.mark.parametrize(
    ("path", "ranks", "seeds"),
    [
        ("small", 1, range(8)),
        pytest.param("small", 1, range(8, 25), marks=pytest.mark.long),
        pytest.param("large", 1, range(25, 50), marks=pytest.mark.long),
        pytest.param("large", 2, range(50, 62), marks=pytest.mark.long),
        pytest.param("shared", 2, range(62, 74), marks=pytest.mark.long),
        pytest.param("large", 3, range(74, 100), marks=pytest.mark.long),
        pytest.param("large", 1, range(100, 200), marks=pytest.mark.long),
        pytest.param("large", 2, range(200, 230), marks=pytest.mark.long),
        pytest.param("shared", 2, range(250, 280), marks=pytest.mark.long),
    ],
)
def test_random_requests_equal_dense_solves(path, ranks, seeds):
    assert on_ranks(ranks, faults, path, seeds, env={"OMP_NUM_THREADS": "1"}) == []


def symmetries_used(path):
    """For models with a symmetry between E and −E, and for ones that only just lack it."""
    take(path)
    plan.MAX_CHIRAL_LEVELS = 0
    size, half, used = (13, 16), np.pi / 2, {}
    x, y = np.indices(size)
    rough, holed = np.random.default_rng(0).uniform(-1, 1, size), np.hypot(x - 5, y - 6) > 2
    torus, flux = tf.Lattice(*size, (0, np.pi)), tf.Disorder(0.3, zero_mean=True)
    for name, lattice, walls, fields in (
        ("mass", torus, None, {"mass": rough}),
        ("gap", torus, None, {"mass": 8 + 0.01 * rough}),
        ("billiard", tf.Lattice(*size, "wall", holed), (half, half), {"mass": rough}),
        ("negative wall", tf.Lattice(*size, tf.Wall(-half)), (-half, -half), {"mass": rough}),
        ("flux", torus, None, {"flux": flux}),
        ("twist", tf.Lattice(*size, (1e-5, np.pi)), None, {"mass": rough}),
        ("tilted wall", tf.Lattice(*size, tf.Wall(half, 1.5)), (half, 1.5), {"mass": rough}),
        ("potential", torus, None, {"mass": rough, "potential": 1e-5 * rough}),
        ("flux and mass", torus, None, {"mass": rough, "flux": flux}),
    ):
        model = tf.Model(lattice, "link", **fields)
        phases, on_sites = model.system.gauge.links(range(13)), {**fields}
        on_sites.pop("flux", None)
        h = covariant_tangent(*phases, **on_sites, walls=(walls, walls), inside=lattice.shape)
        levels = np.linalg.eigvalsh(h)
        requests = {"count": 3 if name == "gap" else 41, "near": 0}, {"window": (-1.4, 1.4)}
        with recording_algorithms() as algorithms:
            for request in requests:
                check(model, h, levels, request)
        for used_here in algorithms & {"symmetry: chiral", "symmetry: charge conjugation"}:
            used[name] = used_here
    return used


@pytest.mark.long
@pytest.mark.parametrize(
    ("path", "ranks"),
    [
        ("large", 1),
        ("large", 2),
        ("shared", 2),
    ],
)
def test_negative_levels_are_mirrored_only_where_that_is_exact(path, ranks):
    conjugated = "mass", "gap", "billiard", "negative wall"
    expected = dict.fromkeys(conjugated, "symmetry: charge conjugation")
    found = on_ranks(ranks, symmetries_used, path, env={"OMP_NUM_THREADS": "1"})
    assert found == expected | {"flux": "symmetry: chiral"}


@pytest.mark.parametrize("angles", [None, (-np.pi / 2, np.pi / 2)])
def test_mirrored_states_equal_dense_ones_beside_a_mode_on_the_pole(angles):
    """The dense Hamiltonian is infinite on such modes, so it is solved in the space of the rest."""
    size = 18, 16
    mass = np.random.default_rng(0).uniform(-0.5, 0.5, size)
    kinetic, poles = finite_tangent(*links(size), (angles, angles), np.ones(size, bool))
    finite = linalg.null_space(poles, 1e-9)
    h = kinetic + np.diag(np.outer(mass, [1, -1]).ravel())
    levels, vectors = np.linalg.eigh(finite.conj().T @ h @ finite)
    assert len(levels) < len(h)
    wanted = abs(levels) < 1.3
    model = tf.Model(tf.Lattice(*size, tf.Wall(*angles) if angles else "periodic"), mass=mass)
    with recording_algorithms() as algorithms:
        found = tf.spectrum(model, window=(-1.3, 1.3), states=True)
    assert "symmetry: charge conjugation" in algorithms
    np.testing.assert_allclose(found.energies, levels[wanted], rtol=0, atol=1e-10)
    for state, expected in zip(found.states, (finite @ vectors[:, wanted]).T, strict=True):
        assert abs(np.vdot(state.gather(), expected)) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("offset", [0, 1e-15])
def test_a_level_where_the_mirrored_slices_would_begin_is_not_lost(monkeypatch, offset):
    slices, solve, lattice = [], levels_module.solve_slice, tf.Lattice(31, 31)
    monkeypatch.setattr(levels_module, "solve_slice", lambda *a: slices.append(a[0]) or solve(*a))
    tf.spectrum(tf.Model(lattice, mass=0.1), window=(-1, 1))
    mass = slices[0].low + offset
    found, exact = tf.spectrum(tf.Model(lattice, mass=mass), window=(-1, 1)), clean_levels((31, 31))
    assert 0 < mass < 0.1
    np.testing.assert_allclose(abs(found.energies), np.hypot(exact[abs(exact) < 1], mass), 1e-9)

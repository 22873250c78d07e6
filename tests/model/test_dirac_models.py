"""Terms, cones, pairing, vector potentials and the regulator, against dense Hamiltonians."""

import pickle

import numpy as np
import pytest
from dense import (
    SIGMA_X,
    SIGMA_Y,
    SIGMA_Z,
    assert_close,
    covariant_tangent,
    curl,
    dirac_model,
    flux_on_sites,
    hamiltonian,
    nearest,
)
from launch import on_ranks, share_small_lattices, write
from scipy import linalg

import tfmpi as tf
from tfmpi.solvers.evolution import implicit

PAULI = {"0": np.eye(2), "x": SIGMA_X, "y": SIGMA_Y, "z": SIGMA_Z}


def random_model(seed, size=None, scheme=None, is_free=False):
    """With every kind of argument. `is_free` keeps to what split-fft takes."""
    rng = np.random.default_rng(seed)
    scheme = scheme or rng.choice(["tangent", "link"])
    is_tangent = scheme in ("tangent", "link", "paper")
    size = size or tuple(int(n) for n in rng.choice([5, 7], 2))
    has_walls = (rng.random(2) < 0.5) & is_tangent & (not is_free)
    boundary = [tf.Wall(*rng.uniform(0.5, 2.5, 2)) if w else rng.uniform(-1, 1) for w in has_walls]
    shape = rng.random(size) < 0.85 if has_walls.any() and seed % 2 else None
    cones = [(1,), (-0.7,), (1, -1), (1.3, 0.6), (1, -2, 0.5)][seed % 5]
    matrix = rng.normal(size=(2 * len(cones), 4 * len(cones))).view(complex)
    terms = [(matrix + matrix.conj().T, tf.Disorder(0.2)), ("y", "0.3 * cos(x)")]
    terms += [("xz", 0.2)] * (len(cones) == 2)
    more = {"vector_potential": tuple(rng.uniform(-1, 1, 2))} if scheme != "slac" else {}
    if not is_free and scheme != "slac":
        more["vector_potential"] = tf.Disorder(0.4), [0.1, tf.Disorder(0.4)]
        more["flux"] = [2 * np.pi / np.prod(size), tf.Disorder(0.2, zero_mean=True)]
    if seed % 3 == 0:
        more |= {"pairing": [0.3, tf.Disorder(0.2)], "pairing_phase": tf.Disorder(3)}
        if "flux" in more and not has_walls.any():
            more["vortices"] = [(0.5, 1.5), (3.5, 2.5)]
    takes_regulator = scheme in ("tangent", "link") and not is_free
    # On a random shape, the default would also correct the walls' angles.
    if (seed % 3 == 1 or seed % 12 in (0, 3) or shape is not None) and takes_regulator:
        more["regulator"] = tf.Disorder(0.3)
    lattice, noise = tf.Lattice(*size, boundary, shape), tf.Disorder(0.5)
    return tf.Model(
        lattice, scheme, potential=noise, mass=noise, cones=cones, terms=terms, seed=seed, **more
    )


def susskind(a_x, a_y):
    """Spin up, at the centre of a square, couples to spin down on its four corners. A quarter of
    the square's flux passes each of the triangles between these hops."""
    nx, ny = a_x.shape
    flux, h = np.angle(np.exp(1j * curl(a_x, a_y))), np.zeros((nx, ny, 2, nx, ny, 2), complex)
    for x, y in np.ndindex(nx, ny):
        right, top, quarter = (x + 1) % nx, (y + 1) % ny, flux[x, y] / 4
        h[x, y, 0, x, y, 1] += 1
        h[x, y, 0, right, y, 1] -= 1j * np.exp(1j * (a_x[x, y] - quarter))
        h[x, y, 0, right, top, 1] -= np.exp(1j * (a_x[x, y] + a_y[right, y] - 2 * quarter))
        h[x, y, 0, x, top, 1] += 1j * np.exp(1j * (a_y[x, y] + quarter))
    h = h.reshape(2 * nx * ny, -1) / np.sqrt(2)
    return h + h.conj().T


def slac(size, twists):
    """σ·k, as a sum over the plane waves of the first Brillouin zone."""
    momenta = []
    for n, twist in zip(size, twists, strict=True):
        k = np.angle(np.exp(1j * (2 * np.pi * np.arange(n) + twist) / n))
        waves = np.exp(1j * np.outer(np.arange(n), k)) / np.sqrt(n)
        momenta.append(waves * k @ waves.conj().T)
    k_x, k_y = np.kron(momenta[0], np.eye(size[1])), np.kron(np.eye(size[0]), momenta[1])
    return np.kron(k_x, SIGMA_X) + np.kron(k_y, SIGMA_Y)


def dense_model(model, time=0, with_terms=True, links=None, factor=1):
    """Its Hamiltonian on the sites inside, and which those are. `links` replace a_x and a_y, but do
    not change the regulator. `factor` multiplies that."""
    fields = {name: values.values for name, values in model.fields(time).items()}
    a_x, a_y, inside, mu = (fields[name] for name in ("a_x", "a_y", "inside", "regulator"))
    ends = np.broadcast_to(np.array(model.lattice.boundary, object), 2)
    walls = [(end.angle, end.opposite) if isinstance(end, tf.Wall) else None for end in ends]
    flux = flux_on_sites(a_x, a_y, walls, inside) if mu.any() else 0
    a_x, a_y = (a_x, a_y) if links is None else links
    has_walls = not inside.all() or any(walls)
    is_uneven = isinstance(model.vector_potential and model.vector_potential[0], tf.Disorder)

    def kinetic(velocity):
        if model.scheme == "susskind":
            return velocity * susskind(a_x, a_y)
        if model.scheme == "slac":
            return velocity * slac(inside.shape, ends.astype(float))
        if model.scheme == "paper" and is_uneven and not has_walls:
            return velocity * hamiltonian(a_x, a_y)
        if model.scheme in ("sine", "wilson"):
            return velocity * hamiltonian(a_x, a_y, scheme=model.scheme)
        return covariant_tangent(a_x, a_y, 0, 0, walls, inside, factor * mu, velocity, flux)

    onsite = [(PAULI["0"], fields["potential"][inside]), (PAULI["z"], fields["mass"][inside])]
    for n, (matrix, _) in enumerate(model.terms):
        if isinstance(matrix, str):
            matrix = np.kron(PAULI[matrix[0]], PAULI[matrix[1]]) if matrix[1:] else PAULI[matrix]
        onsite.append((matrix, fields[f"term_{n}"][inside]))
    gap = None
    if model.pairing is not None:
        gap = with_terms * (fields["pairing"] * np.exp(1j * fields["pairing_phase"]))[inside]
    h = dirac_model(kinetic, model.cones, onsite if with_terms else (), gap)
    return h, inside


def random_field(inside, h):
    chi = np.zeros((*inside.shape, len(h) // inside.sum()), complex)
    chi[inside] = (
        np.random.default_rng(0).normal(size=(inside.sum(), 2 * chi.shape[-1])).view(complex)
    )
    return chi / np.linalg.norm(chi)


def last_state(model, initial, **options):
    *_, (_, state) = tf.evolve(model, initial, **options)
    return state


def cayley(h, dt):
    return np.linalg.solve(np.eye(len(h)) + 0.5j * dt * h, np.eye(len(h)) - 0.5j * dt * h)


def check_against_dense(seed, size=None, scheme=None, is_free=False):
    model = random_model(seed, size, scheme, is_free)
    h, inside = dense_model(model)
    # Near the pole h has huge entries, whose rounding would spoil a Hermitian solve.
    levels = np.sort(np.linalg.eigvals(h).real)
    found = tf.spectrum(model, 9, near=0.13, states=True)
    assert_close(found.energies, nearest(levels, 9, 0.13), 1e-9)
    for energy, state in zip(found.energies, found.states, strict=True):
        chi = state.gather()[inside].ravel()
        assert_close(h @ chi, energy * chi, 1e-8)
    assert_close(
        tf.spectrum(model, window=(-0.5, 0.4)).energies, levels[abs(levels + 0.05) < 0.45], 1e-9
    )

    chi, free = random_field(inside, h), dense_model(model, with_terms=False)[0]
    half = linalg.expm(-0.2j * (h - free))
    steps = {"ksp": cayley(h, 0.4), "split-ksp": half @ cayley(free, 0.4) @ half}
    steps |= {"split-fft": steps["split-ksp"]} if is_free else {}
    for method, step in steps.items():
        state = last_state(model, chi, dt=0.4, steps=2, every=2, method=method)
        assert_close(state.gather()[inside].ravel(), step @ step @ chi[inside].ravel(), 1e-10)

    if model.scheme in ("tangent", "link", "sine", "wilson"):
        source = chi[inside]  # of a field that has little weight at those huge energies
        chi[inside] = np.linalg.solve(h - 1j * np.eye(len(h)), source.ravel()).reshape(source.shape)
        state = last_state(model, chi, dt=1, steps=0)
        gain = 2 * (chi[inside].conj() * (source + 1j * chi[inside])).imag
        j_x, j_y = np.moveaxis(state.current(), -1, 0)
        outflow = j_x - np.roll(j_x, 1, 0) + j_y - np.roll(j_y, 1, 1)
        assert_close(outflow[inside], -gain.sum(axis=-1), 1e-9)


@pytest.mark.parametrize("seed", range(30))
def test_random_models(seed):
    check_against_dense(seed, size=(11, 9) if seed % 4 == 0 and seed % 5 < 4 else None)


@pytest.mark.parametrize("seed", [0, 1, 3, 7])
def test_random_models_without_flux_or_walls(seed):
    check_against_dense(seed, is_free=True)


@pytest.mark.parametrize("scheme", ["paper", "sine", "wilson", "susskind", "slac"])
@pytest.mark.parametrize("seed", [2, 3])
def test_the_other_schemes(scheme, seed):
    check_against_dense(seed, scheme=scheme)


def several_random_models():
    share_small_lattices()
    for seed in (1, 3, 7, 12):
        check_against_dense(seed, size=(11, 5 if seed % 3 == 0 else 11))
    check_against_dense(3, is_free=True)
    check_against_dense(3, scheme="wilson")
    return True


@pytest.mark.long
def test_random_models_on_two_ranks():
    assert on_ranks(2, several_random_models)


@pytest.mark.parametrize("iterates", [False, True])
@pytest.mark.parametrize("changing", ["terms", "pairing_phase", "vector_potential"])
def test_fields_that_change_in_time(changing, iterates, monkeypatch):
    monkeypatch.setattr(implicit, "MAX_DIRECT_SITES", 0 if iterates else 10**6)
    fields = {"terms": [("xy", "sin(t + x)")], "pairing_phase": "t * y"}
    fields["vector_potential"] = "0.3 * t", lambda x, y, t: np.cos(t)
    model = random_model(12, is_free=True).replace(vector_potential=None)
    model = model.replace(**{changing: fields[changing]})
    h, inside = dense_model(model)
    chi = random_field(inside, h)
    expected = dict.fromkeys(("ksp", "split-ksp", "split-fft"), chi.ravel())
    for time in (0.15, 0.45):
        h, free = (dense_model(model, time, with_terms)[0] for with_terms in (True, False))
        half = linalg.expm(-0.15j * (h - free))
        for method, field in expected.items():
            step = cayley(h, 0.3) if method == "ksp" else half @ cayley(free, 0.3) @ half
            expected[method] = step @ field
    for method, field in expected.items():
        state = last_state(model, chi, dt=0.3, steps=2, every=2, method=method)
        assert_close(state.gather().ravel(), field, 1e-10)


@pytest.mark.parametrize("regulator", [0.2, "0.2 * (x - 2)"])
@pytest.mark.parametrize(
    "lattice",
    [tf.Lattice(6, 4), tf.Lattice(5, 4, tf.Wall(0)), tf.Lattice(7, 4, tf.Wall(0), "x != 3")],
)
def test_a_regulator_on_the_pole_and_at_zigzag_walls(lattice, regulator):
    """There H has infinite parts. So the levels are compared with those a little way off."""
    model = tf.Model(lattice, potential=tf.Disorder(1), terms=[("x", 0.2)], regulator=regulator)
    near = (1e-6, 0) if lattice.boundary == "periodic" else tf.Wall(1e-6)
    beside = model.replace(lattice=tf.Lattice(lattice.nx, lattice.ny, near, lattice.shape))
    found = tf.spectrum(model, window=(-3, 3), states=True)
    assert_close(found.energies, tf.spectrum(beside, window=(-3, 3)).energies, 1e-4)
    first, second = (state.gather() for state in found.states[3:5])
    state = last_state(model, first + 1j * second, dt=1, steps=0)
    j_x, j_y = np.moveaxis(state.current(), -1, 0)
    h_chi = found.energies[3] * first + 1j * found.energies[4] * second
    gain = 2 * (state.gather().conj() * h_chi).imag.sum(axis=-1)
    assert_close(j_x - np.roll(j_x, 1, 0) + j_y - np.roll(j_y, 1, 1), -gain, 1e-9)


@pytest.mark.parametrize("seed", [0, 1, 3, 4])
def test_gauge_invariance(seed):
    model = random_model(seed, (7, 5))
    angle = np.random.default_rng(1).uniform(0, 6, (7, 5))
    gradient = [np.roll(angle, -1, axis) - angle for axis in (0, 1)]
    potentials = [
        [*np.atleast_1d(a), g] for a, g in zip(model.vector_potential, gradient, strict=True)
    ]
    changed = model.replace(vector_potential=potentials)
    before, after = (tf.spectrum(each, 8, near=0.1) for each in (model, changed))
    assert_close(after.energies, before.energies, 1e-10)
    assert_close(after.local_density(), before.local_density(), 1e-8)


def test_a_packet_is_the_same_for_a_flux_and_for_its_vector_potential():
    lattice, packet = tf.Lattice(21, 21, "wall"), tf.WavePacket((10, 9), (0.4, 0), 3, [1, 1, 1j, 0])
    models = [{"flux": 0.03}, {"vector_potential": (0, "0.03 * x")}]
    first, second = (
        last_state(tf.Model(lattice, pairing=0, **given), packet, dt=0.5, steps=6)
        for given in models
    )
    assert_close(first.density(), second.density(), 1e-12)
    assert first.charge().sum() == pytest.approx(1 / 3) and first.spin().shape == (21, 21, 3)


@pytest.mark.parametrize("seed", [0, 3, 6, 9])
def test_particle_hole_symmetry(seed):
    found = tf.spectrum(random_model(seed), 12, states=True)
    assert_close(found.energies, -found.energies[::-1], 1e-10)
    assert_close(found.states[0].charge(), -found.states[-1].charge(), 1e-8)


def test_electrons_and_holes_share_a_bloch_momentum():
    momenta = np.array([[0.3, 0], [0.5, -1]])
    found = tf.bands(tf.Model(tf.Lattice(1, 1), potential=-0.4, pairing=0.1), momenta)
    speeds = 2 * np.linalg.norm(np.tan(momenta / 2), axis=1, keepdims=True)
    assert_close(found[:, 2:], np.hypot(speeds + np.array([-0.4, 0.4]), 0.1), 1e-12)


def test_the_fields_in_use():
    plain = tf.Model(tf.Lattice(5, 4, shape="x + y > 0"), flux=np.pi / 10, mass=tf.Disorder(1))
    more = {"terms": [("x", tf.Disorder(1))], "vortices": [(1.5, 1.5), (3.5, 2.5)]}
    fields = plain.replace(pairing=tf.Disorder(1), **more).fields()
    assert_close(
        np.exp(1j * curl(fields.a_x.values, fields.a_y.values)), np.exp(0.1j * np.pi), 1e-12
    )
    assert fields.mass.equals(plain.fields().mass) and fields.inside.sum() == 19
    assert len({float(fields[name][1, 1]) for name in ("mass", "term_0", "pairing")}) == 3
    copy = pickle.loads(pickle.dumps(random_model(3)))
    assert copy.fields().equals(random_model(3).fields())


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"terms": [([[0, 1], [0, 0]], 1)]}, "terms.0.matrix.*not Hermitian"),
        ({"terms": [("x", 1), ("zx", 1)]}, "terms.1.matrix.*is 4 x 4.*must be 2 x 2"),
        ({"terms": [(np.eye(4), 1)], "pairing": 1}, "holes get their part"),
        ({"terms": [("w", 1)]}, "letters"),
        ({"terms": [([1, 2], 1)]}, "square matrix"),
        ({"terms": ("x", 1)}, "list of pairs"),
        ({"terms": [("x", 1j)]}, "terms.0.field"),
        ({"cones": 2}, "one velocity a cone"),
        ({"cones": (1, 0)}, "other than 0"),
        ({"pairing_phase": 1}, "Give pairing too"),
        ({"vector_potential": "x"}, "two fields"),
        ({"scheme": "wilson", "regulator": 0.1}, "no regulator"),
        ({"scheme": "paper", "regulator": 0.1}, "no regulator"),
        ({"scheme": "slac", "vector_potential": (0.1, 0)}, "vector_potential"),
    ],
)
def test_bad_arguments(given, words):
    with pytest.raises(tf.InputError, match=words):
        tf.Model(tf.Lattice(5, 5), **given)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("terms", [("x", 0.1)]),
        ("cones", (1, 1)),
        ("pairing", 0),
        ("vector_potential", ("0.1 * y", 0)),
        ("regulator", 0.1),
    ],
)
def test_a_solver_refuses_by_name_what_it_cannot_take(name, value):
    model, packet = tf.Model(tf.Lattice(5, 5), **{name: value}), tf.WavePacket((2, 2), (1, 0), 1)
    with pytest.raises(tf.InputError, match=name):
        tf.transport(model)
    for method in ["leapfrog"] + ["split-fft"] * (name in ("vector_potential", "regulator")):
        with pytest.raises(tf.InputError, match=name):
            tf.evolve(model, packet, dt=0.1, steps=1, method=method)


def test_an_input_file_gives_what_python_gives(cli):
    text = """
        [lattice]
        nx = 7
        ny = 5
        [model]
        cones = [1, "-1 / 2"]
        pairing = [0.2, { disorder = 0.1 }]
        pairing_phase = "x"
        vector_potential = ["0.1 * t", [0.2, { disorder = 0.1 }]]
        terms = [
            { matrix = "x0", field = 0.3 },
            { matrix = [[0, "-1j"], ["i", "pi"]], field = { disorder = 1 } },
        ]
        [evolution]
        dt = 0.5
        steps = 2
        field = true
        initial = { centre = [3, 2], momentum = [0, 0], width = 2, spinor = [1, "1 + 2i"] }
    """
    assert cli("run", write("in.toml", text), "--plot")[0] == 0
    model = tf.Model(
        tf.Lattice(7, 5),
        cones=(1, -0.5),
        pairing=[0.2, tf.Disorder(0.1)],
        pairing_phase="x",
        vector_potential=("0.1 * t", [0.2, tf.Disorder(0.1)]),
        terms=[("x0", 0.3), ([[0, -1j], [1j, np.pi]], tf.Disorder(1))],
    )
    state = last_state(model, tf.WavePacket((3, 2), (0, 0), 2, (1, 1 + 2j)), dt=0.5, steps=2)
    last = tf.load("in.h5").isel(sample=0, time=-1)
    assert_close(last.field, state.gather(), 1e-13)
    assert_close(last.charge, state.charge().sum(), 1e-13)
    code, output = cli("check", "in.toml", "--set", 'model.terms=[{matrix = "x"}]')
    assert code == 2 and "model.terms.0.field: this key is missing" in output

"""Terms, cones, pairing, vector potentials and the regulator, against dense Hamiltonians."""

import pickle

import numpy as np
import pytest
from dense import assert_close, curl
from launch import on_ranks, write
from random_models import (
    cayley,
    check_against_dense,
    dense_model,
    last_state,
    random_field,
    random_model,
    several_random_models,
)
from scipy import linalg

import tfmpi as tf
from tfmpi.solvers.evolution import implicit


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.filterwarnings("ignore:this shape touches opposite sides")
def test_random_models(seed):
    check_against_dense(seed, size=(11, 9) if seed % 4 == 0 and seed % 5 < 4 else None)


@pytest.mark.parametrize("seed", [0, 1, 3, 7])
def test_random_models_without_flux_or_walls(seed):
    check_against_dense(seed, is_free=True)


@pytest.mark.parametrize("scheme", ["paper", "sine", "wilson", "susskind", "slac"])
@pytest.mark.parametrize("seed", [2, 3])
def test_the_other_schemes(scheme, seed):
    check_against_dense(seed, scheme=scheme)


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

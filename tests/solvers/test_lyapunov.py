"""tf.lyapunov against plain transfer matrices and closed forms."""

import tracemalloc
import warnings

import numpy as np
import pytest
from dense import SIGMA_X, assert_close, covariant_tangent, dirac_model
from figures import assert_readable
from launch import on_ranks, write

import tfmpi as tf

pytestmark = pytest.mark.filterwarnings("ignore:the lattice's second cone")


def by_transfer_matrix(model, energy, walls=None):
    """On each line, 2 tan(k_x/2) χ = (vσ_x)⁻¹(E − H_y)χ, where H_y is the rest of H."""
    fields, (nx, ny) = model.fields(), (model.lattice.nx, model.lattice.ny)
    a_x, a_y, v, m = (fields[name].values for name in ("a_x", "a_y", "potential", "mass"))
    signs = np.array(
        model.cones if model.pairing is None else [*model.cones, *-np.array(model.cones)]
    )
    inverse = np.kron(np.eye(ny), np.kron(np.diag(1 / signs), SIGMA_X))
    charges = np.repeat([1] if model.pairing is None else [1, -1], 2 * len(model.cones))
    one, growth = np.eye(len(inverse)), 0
    waves = np.linalg.qr(np.random.default_rng(0).normal(size=(len(one), len(one) // 2)))[0]
    for x in [*range(nx // 4), None, *range(nx)]:
        if x is None:
            growth = 0
            continue

        def kinetic(velocity, x=x):
            return covariant_tangent(
                np.zeros((1, ny)), a_y[[x]], 0, 0, (None, walls), velocity=velocity
            )

        onsite = [(np.eye(2), v[x]), (np.diag([1, -1]), m[x])]
        gap = None if model.pairing is None else fields.pairing.values[x]
        turn = 0.5j * inverse @ (energy * one - dirac_model(kinetic, model.cones, onsite, gap))
        waves = np.linalg.solve(one - turn, (one + turn) @ waves)
        waves, triangle = np.linalg.qr(
            np.exp(-1j * np.outer(a_x[x], charges)).reshape(-1, 1) * waves
        )
        growth += np.log(abs(triangle.diagonal()))
    return np.sort(growth) / nx


ROUGH = {"potential": tf.Disorder(2), "mass": [0.2, tf.Disorder(2)]}


@pytest.mark.parametrize(
    ("boundary", "energy", "fields"),
    [
        (0.3, 0.2, ROUGH),
        # A real network. At zero mean its exponent is a random walk, which rounding redirects.
        (0, 0, {"mass": [0.3, tf.Disorder(2.5)]}),
        ("wall", -0.4, ROUGH | {"flux": [0.2, tf.Disorder(0.3)]}),
        (0, 0.1, ROUGH | {"cones": (1, -0.6), "pairing": tf.Disorder(1)}),
    ],
)
def test_exponents_equal_those_of_a_transfer_matrix_on_the_same_sample(boundary, energy, fields):
    model = tf.Model(tf.Lattice(1000, 3, ("wall", boundary)), "link", **fields)
    expected = by_transfer_matrix(model, energy, (np.pi / 2,) * 2 if boundary == "wall" else None)
    found = tf.lyapunov(model, energy, len(expected))
    # The two differ only by what happens at the ends, which does not grow with the length.
    assert_close(found.exponents, expected, 3 / 1000)
    assert_close(tf.lyapunov(model, energy).exponents, expected[:1], 3 / 1000)


@pytest.mark.parametrize(("width", "mass"), [(1, 1.9), (1, 0.01), (9, 0.1), (5, -0.4)])
def test_the_clean_closed_form(width, mass):
    rates = np.hypot(mass, 2 * np.tan(np.pi * np.arange(width) / width))
    expected = np.sort(np.log(abs((2 + rates) / (2 - rates))))
    found = tf.lyapunov(tf.Model(tf.Lattice(4000, width), "link", mass=mass), count=width)
    assert_close(found.exponents, expected, 2e-4)
    assert (abs(found.exponents - expected) <= 3 * found.errors + 1e-12).all()


def test_kramers_pairs_and_the_perfectly_conducting_channel():
    def exponents(width, boundary):
        model = tf.Model(tf.Lattice(3000, width, (0, boundary)), "link", potential=tf.Disorder(3))
        return tf.lyapunov(model, 0.3, count=5).exponents

    odd, even = exponents(7, "periodic"), exponents(8, "antiperiodic")
    assert_close([odd[0], odd[2] - odd[1], odd[4] - odd[3], *(even[1:4:2] - even[:4:2])], 0, 5e-4)
    assert odd[1] > 0.05 and even[0] > 0.02


@pytest.mark.parametrize("length", [400, pytest.param(4000, marks=pytest.mark.long)])
@pytest.mark.filterwarnings("ignore:this wire is so short")
def test_the_errors_match_the_scatter_over_seeds(length):
    found = [tf.lyapunov(tf.Model(tf.Lattice(length, 5), seed=n, **ROUGH)) for n in range(60)]
    scatter = np.std([result.exponents for result in found], ddof=1)
    assert 0.75 < np.sqrt(np.mean([result.errors**2 for result in found])) / scatter < 1.3


def test_the_doublers_exponents_are_suspect_in_the_bare_form():
    with pytest.warns(UserWarning, match="second cone"):
        found = tf.lyapunov(tf.Model(tf.Lattice(2000, 13), "link", **ROUGH), count=3)
    assert found.suspect.tolist() == [False, True, True]
    assert_close(13 * found.exponents[1:], np.pi, 0.25)
    assert tf.lyapunov(tf.Model(tf.Lattice(1500, 15, "wall"), "link", mass=0.5)).suspect.all()
    for lattice, count, message in (
        (tf.Lattice(900, 8), 8, "only 7 exponents"),
        (tf.Lattice(9, 901), 1, "nx = 9: the wire runs along x"),
        (tf.Lattice(900, 3), 4, "only 3 exponents"),
    ):
        with pytest.raises(tf.InputError, match=message):
            tf.lyapunov(tf.Model(lattice), count=count)


@pytest.mark.filterwarnings("ignore:this wire is so short")
def test_a_shape_narrows_the_wire_or_cuts_it():
    narrow = tf.Model(tf.Lattice(600, 4, "wall"), mass=0.1)
    shaped = tf.Model(tf.Lattice(600, 7, "wall", "1 <= y < 5"), mass=0.1)
    assert_close(
        tf.lyapunov(shaped, count=2).exponents, tf.lyapunov(narrow, count=2).exponents, 1e-6
    )
    with pytest.raises(tf.ConvergenceError, match="no wave gets through"):
        tf.lyapunov(tf.Model(tf.Lattice(200, 3, "wall", "x != 100")))


@pytest.mark.long
def test_the_memory_does_not_grow_with_the_length():
    def peak(length):
        model = tf.Model(tf.Lattice(length, 17), **ROUGH)
        tracemalloc.start()
        try:
            tf.lyapunov(model)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(4000) > peak(16000) - 3e6


def shared():
    return tf.lyapunov(tf.Model(tf.Lattice(9000, 9), **ROUGH), 0.1)


@pytest.mark.long
def test_two_ranks_give_what_one_gives():
    both, alone = on_ranks(2, shared), shared()
    assert_close([both.exponents, both.errors], [alone.exponents, alone.errors], 1e-13)


def test_the_input_section(cli):
    text = """
        sweep.m = [0, 0.1]
        lattice = { nx = 1500, ny = 15 }
        model.mass = ["m", { disorder = 1 }]
        lyapunov = { energy = 0.1, count = 2 }
        """
    assert cli("run", write("in.toml", text))[0] == 0
    data, found = (
        tf.load("in.h5").isel(m=1, sample=0),
        tf.lyapunov(tf.load_model("in.h5", m=0.1), 0.1, 2),
    )
    assert_close([data.exponents, data.exponents_noise], [found.exponents, found.errors], 1e-13)
    assert data.scaled_exponent == 15 * found.exponents[0] and data.suspect == found.suspect.any()
    for figure in (tf.plot("in.h5"), tf.plot("in.h5", y="exponents"), tf.plot(found)):
        assert_readable(figure)


@pytest.mark.parametrize(
    ("lattice", "model"),
    [
        ((600, 6), {"mass": 0.5, "vector_potential": (0.1, 0)}),
        ((600, 6), {"mass": 0.5, "flux": tf.Disorder(1e-3, zero_mean=True)}),
        ((3500, 35, tf.Wall(-np.pi / 2)), {"mass": -0.5}),
    ],
)
def test_slow_modes_of_the_pole_are_gapped(lattice, model):
    model = tf.Model(tf.Lattice(*lattice), **model)
    with warnings.catch_warnings(action="error"):
        assert tf.lyapunov(model).exponents[0] == pytest.approx(0.5, rel=0.04)
    with pytest.warns(match="second cone"):
        bare = tf.lyapunov(model.replace(regulator=0))
    assert bare.exponents[0] < 0.2 and bare.suspect.all()


def test_a_short_wire_is_warned_of():
    with pytest.warns(match="their errors are too small"):
        tf.lyapunov(tf.Model(tf.Lattice(90, 9), **ROUGH))


@pytest.mark.parametrize("fields", [{"mass": 0.05}, {"potential": 0.01}])
def test_a_cylinder_of_even_width_has_the_exponents_of_its_physical_waves(fields):
    exponents = tf.lyapunov(tf.Model(tf.Lattice(1600, 16), **fields), count=2).exponents
    mass = fields.get("mass", 0)
    assert exponents == pytest.approx([mass, np.hypot(mass, 2 * np.pi / 16)], abs=0.012)


@pytest.mark.parametrize("count", [3, 5])
def test_the_pole_of_an_even_width_adds_no_exponent_under_a_regulator(count):
    found = tf.lyapunov(tf.Model(tf.Lattice(2000, 16), mass=[0.05, tf.Disorder(0.1)]), 0, count)
    assert found.exponents[:3] == pytest.approx([0.05, 0.4, 0.4], abs=0.012)
    assert not found.suspect.any()

"""The ways to give velocities, tilts and terms with momentum, and their refusals."""

import pickle
import re

import numpy as np
import pytest
from dense import assert_close
from figures import assert_readable
from launch import write
from matplotlib.text import Text

import tfmpi as tf

SQUARE = "kx**2 + ky**2"
BI2SE3 = """
[units]
lattice_constant = %g
velocity = 5e5
[lattice]
nx = 1
ny = 1
[model]
velocity = ["400 * nm / ps", 1]
tilt = ["100 * nm / ps", 0]
terms = [{ matrix = "0", field = "0.237 * 1e3 * meV * nm**2", momentum = "kx**2 + ky**2" }]
[bands]
momenta = [["0.02 / nm", 0]]
"""


def model(size=5, **fields):
    return tf.Model(tf.Lattice(size, size), **fields)


def test_one_velocity_or_a_pair():
    fields = model(velocity=[1, tf.Disorder(0.2)]).fields()
    assert (fields.velocity_x == fields.velocity_y).all() and 0 < fields.velocity_x.std() < 0.2
    fields = model(velocity=([1, tf.Disorder(0.2)],) * 2).fields()
    assert (fields.velocity_x != fields.velocity_y).all()
    for pair in ([2, 0.5], (2, "0.5"), np.array([2, 0.5]), np.ones((2, 5, 5)) * [[[2]], [[0.5]]]):
        fields = model(velocity=pair, tilt=(0, 0.1)).fields()
        assert_close(
            [fields[n].mean() for n in ("velocity_x", "velocity_y", "tilt_y")], [2, 0.5, 0.1], 1e-15
        )


def test_a_velocity_is_needed_only_inside_the_sample():
    disc = tf.Lattice(9, 9, "wall", "hypot(x - 4, y - 4) < 3.5")
    found, plain = (
        tf.Model(disc, velocity=v) for v in ("where(hypot(x - 4, y - 4) < 3.5, 1, 0)", 1)
    )
    assert_close(tf.spectrum(found, 4).energies, tf.spectrum(plain, 4).energies, 1e-12)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"tilt": (0.8, 0.7)}, "tilt = .0.8, 0.7.: the cone tips over"),
        ({"tilt": (0.5, 0), "velocity": "1 - x / 8"}, "tips over at x = 4"),
        ({"tilt": (tf.Disorder(3), 0)}, "tips over"),
        ({"tilt": 0.3}, "give two fields"),
        ({"velocity": 0}, "velocity = 0: this is 0"),
        ({"velocity": -1}, "cones = .-1."),
        ({"velocity": [1, "0.3 * exp(-x**2 - y**2)"]}, "Two entries are the pair"),
        ({"velocity": "z"}, 'velocity = "z"'),
        ({"velocity": 2, "scheme": "wilson"}, "takes no velocity"),
        ({"terms": [("z", 0.1, "kx")], "scheme": "paper"}, "takes no terms with momentum"),
        ({"terms": [("z", 0.1, "kx**4")]}, "terms.0.momentum.*third degree"),
        ({"terms": [("z", 0.1, "sin(kx)")]}, "no polynomial"),
        ({"terms": [("z", 0.1, "kx / ky")]}, "no polynomial"),
        ({"terms": [("z", 0.1, "sqrt(kx)")]}, "no polynomial"),
        ({"terms": [("z", 0.1, "x * kx")]}, '"x" is not defined'),
        ({"terms": [("z", 0.1, lambda kx, ky: kx)]}, "give a formula"),
        ({"terms": [("0", 1.2, "kx")]}, "tip the cone over"),
        ({"terms": [("x", -1.5, "kx")]}, "exceed the velocity"),
        ({"terms": [("x", 0.1, "k**2")]}, "For k², write"),
        ({"velocity": 4e5}, "has no unit"),
        ({"terms": [("x", -2, "kx**2")]}, "bend a band back"),
        ({"terms": [("0", "x", SQUARE)]}, "= .4, 0. these bend a band back"),
        ({"mass": "kx**2"}, "third entry of one of the terms"),
        ({"terms": [("z", "0.1 * k_y")]}, "third entry of one of the terms"),
        ({"mass": lambda kx, ky: kx**2}, "function of the momentum"),
        ({"mass": lambda x, y, kx: kx**2}, "function of the momentum"),
    ],
)
def test_refusals(fields, words):
    with pytest.raises(tf.InputError, match=words):
        model(**fields)


@pytest.mark.parametrize(
    "fields", [{"velocity": 2}, {"tilt": (0.1, 0)}, {"terms": [("z", 1, "kx")]}]
)
def test_solvers_refuse_by_name(fields):
    packet, given = tf.WavePacket((2, 2), (0.3, 0), 1), model(**fields)
    for call in (
        lambda: tf.transport(given),
        lambda: tf.monte_carlo(given, -1, 0.5),
        lambda: tf.evolve(given, packet, dt=1, steps=1, method="split-fft"),
        lambda: tf.density_of_states(given, [0], 0.1, method="split-fft"),
    ):
        with pytest.raises(tf.InputError, match=min(fields)):
            call()


def test_leads_and_wires_refuse_terms_with_momentum():
    wire = tf.Model(tf.Lattice(1000, 3), terms=[("z", 1, SQUARE)])
    for call in (lambda: tf.lyapunov(wire), lambda: tf.scattering(wire, 0.3, [tf.Lead("left")])):
        with pytest.raises(tf.InputError, match="terms with momentum"):
            call()


def test_a_spurious_level_on_the_pole_is_refused():
    strained = {"velocity": ("1 + 0.1 * sin(x) * cos(y)", 1)}
    for call in (
        lambda: tf.spectrum(model(6, **strained), 2),
        lambda: tf.scattering(model(6, **strained), 0.3, [tf.Lead("right")]),
        lambda: tf.spectrum(tf.Model(tf.Lattice(5, 5, tf.Wall(0)), tilt=(0.1, 0)), 2),
    ):
        with pytest.raises(tf.InputError, match="spurious level"):
            call()


def test_the_named_lattice_constant_is_enough(cli):
    code, output = cli("check", write("in.toml", BI2SE3 % 0.5e-9))
    least = float(re.search(r"That is (\S+) nm", output)[1])
    assert code and "model.terms" in output
    assert cli("check", write("in.toml", BI2SE3 % (0.9e-9 * least)))[0]
    assert cli("run", write("in.toml", BI2SE3 % (1e-9 * least)))[0] == 0
    in_mev = tf.load("in.h5").energies.values.ravel() / tf.Units(1e-9 * least, 5e5).meV
    hbar = 0.6582119569  # in meV ps
    np.testing.assert_allclose(in_mev, hbar * 0.02 * np.array([-300, 500]) + 237 * 0.02**2, 3e-4)


def test_the_figure_has_physical_units():
    figure = tf.plot(write("in.toml", BI2SE3.replace("= 1\n", "= 5\n") % 2e-9))
    assert_readable(figure)
    labels = " ".join(text.get_text() for text in figure.findobj(Text))
    assert "km/s" in labels and "meV nm²" in labels


def test_a_model_from_a_result_can_be_pickled(cli):
    text = 'lattice = {nx = 3, ny = 3}\nmodel.velocity = "1 + x / nx"\n[spectrum]'
    assert cli("run", write("in.toml", text))[0] == 0
    assert pickle.loads(pickle.dumps(tf.load_model("in.h5"))).fields().velocity_y[2, 0] == 1 + 2 / 3

"""Unusual files, names and counts, which must give the right result or a quick message."""

import math
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import h5netcdf
import h5py
import numpy as np
import pytest
import xarray as xr
from dense import assert_close
from launch import write

import tfmpi as tf

SMALL = "lattice = { nx = 3, ny = 2 }\n"
FROM_A_FILE = SMALL + 'model.potential.file = "field.h5"\n[spectrum]'


@pytest.mark.parametrize(
    "text",
    [
        "[level_counts]\nedges = { start = 0, stop = 1, count = 1e8 }",
        "[conductivity]\nbroadening = 0.1\nfermi_energies = [0]\nvectors = 1e9",
        "[density_of_states]\nbroadening = 0.1\nenergies = [0]\nvectors = 1e9",
        f"model.cones = {[1] * 2000}\n[spectrum]",
    ],
    ids=["edges", "conductivity", "density", "cones"],
)
def test_absurd_counts_in_an_input_are_refused(cli, text):
    code, output = cli("check", write("in.toml", SMALL + text))
    assert code == 2 and "above the limit" in output, output


def test_absurd_counts_in_a_script_are_refused():
    ring = tf.Model(tf.Lattice(5, 1))
    for call in (
        lambda: tf.green_function(ring, range(10**9), 0.1),
        lambda: tf.density_of_states(ring, [0], 0.1, sites=[(0, 0)] * 10**7),
        lambda: tf.monte_carlo(ring, -1, 1, warmup=1e9),
        lambda: tf.scaling_fit(*np.ones((4, 9)), resamples=1e9),
    ):
        with pytest.raises(tf.InputError, match="above the limit"):
            call()


def test_a_packed_coordinate_keeps_its_direction(cli):
    values = np.arange(6.0).reshape(3, 2) / 10
    with h5netcdf.File("field.h5", "w") as file:
        file.dimensions = {"x": 3, "y": 2}
        x = file.create_variable("x", ("x",), data=np.array([2, 1, 0], "i2"))
        x.attrs.update(scale_factor=-1.0, add_offset=2.0)
        file.create_variable("y", ("y",), data=[0, 1])
        file.create_variable("v", ("x", "y"), data=values)
    assert cli("run", write("in.toml", FROM_A_FILE))[0] == 0
    assert_close(tf.load_model("in.h5").fields().potential, values, 0)


@pytest.mark.parametrize("chunks", [None, (1, 2)])
def test_a_dataset_that_was_never_written_is_refused(cli, chunks):
    with h5py.File("field.h5", "w") as file:
        file.create_dataset("v", (3, 2), float, chunks=chunks)
    code, output = cli("check", write("in.toml", FROM_A_FILE))
    assert code == 2 and "never written" in output


def test_a_shape_with_a_margin_is_drawn_whole():
    disc = tf.Lattice(14, 14, "wall", shape="hypot(x - 6.5, y - 6.5) < 5")
    axes = tf.plot(tf.spectrum(tf.Model(disc), 2, states=True).states[1]).axes[0]
    assert min(axes.get_xlim()[1], axes.get_ylim()[1]) >= 11.5


@pytest.mark.parametrize(("value", "name"), [(r"$\foo$", "g"), ("a\rb", "g"), ("b", r"$\bm{j}$")])
def test_text_with_unknown_tex_is_drawn_as_text(value, name):
    result = {"g": xr.DataArray(1.0, attrs={"long_name": name})}
    tf.sweep(lambda sample, kind: result, {"kind": ["a", value]}, output="a.h5")
    axes = tf.plot("a.h5", "a.png").axes[0]
    drawn = axes.get_ylabel(), axes.get_xticklabels()[1].get_text()
    assert [text.replace(r"\$", "$") for text in drawn] == [name, value.replace("\r", " ")]


def test_a_pickled_density_of_states_keeps_its_sites():
    found = tf.density_of_states(tf.Model(tf.Lattice(5, 5)), [0, 1], 0.3, sites=[(1, 2), (3, 4)])
    legends = [
        tf.plot(each).axes[0].get_legend_handles_labels()[1]
        for each in (found, pickle.loads(pickle.dumps(found)))
    ]
    assert legends[0] == legends[1] and "(3, 4)" in legends[1][1]


def test_zero_temperature_fills_the_levels_below_the_fermi_energy():
    model = tf.Model(tf.Lattice(5, 5), mass=0.2, potential=tf.Disorder(0.1))
    assert tf.equilibrium(model, 0, 0.5).density().sum() == pytest.approx(1, abs=1e-5)


def test_a_lattice_without_finite_levels_is_named():
    model = tf.Model(tf.Lattice(5, 1, "antiperiodic"))
    for call in (tf.spectrum, lambda model: tf.green_function(model, [0], 0.1)):
        with pytest.raises(tf.InputError, match=r"ny = 1.*no levels of finite energy"):
            call(model)


def test_lengths_in_units_are_rounded_to_sites(cli):
    text = """
        units = { lattice_constant = 2e-9, velocity = 5e5 }
        lattice = { nx = "25 * nm", ny = "10.5 * nm" }
        scattering.contacts = ["left", { side = "top", start = "5 * nm", stop = "15 * nm" }]
        """
    Path("in.toml").write_text(text)
    assert cli("run", "in.toml")[0] == 0
    lattice = tf.load_model("in.h5").lattice
    assert (lattice.nx, lattice.ny) == (13, 5)


def test_ctrl_c_while_the_command_starts_prints_no_traceback():
    command = [sys.executable, "-X", "importtime", "-m", "tfmpi", "doctor"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.split()[-1] == "numpy")
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == -signal.SIGINT  # which a shell reports as 130


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: math.cos(0 * x) * ~(math.hypot(x, y) > 2),
        lambda x, y: np.ones((4, 4))[x, y] * ~(x**2 + y**2 > 4),
    ],
)
def test_a_negation_by_tilde_is_right_or_refused(function):
    x, y = np.indices((4, 4))
    try:
        mass = tf.Model(tf.Lattice(4, 4), mass=function).fields().mass
    except tf.InputError as error:
        assert "~" in str(error)
    else:
        assert (mass == (np.hypot(x, y) <= 2)).all()

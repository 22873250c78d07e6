"""[green_function] and [equilibrium] give what the functions do, and their figures show it."""

import numpy as np
import pytest
from dense import assert_close
from figures import assert_readable, panels
from launch import TFMPI, run, write

import tfmpi as tf

MODEL = """
    samples = 3
    lattice = { nx = 7, ny = 6, boundary = "wall" }
    model = { potential.disorder = 1, pairing = 0.2, pairing_phase = "0.3 * x + 0.1 * y" }
    """
GREEN = f"""{MODEL}
    [green_function]
    energies = [0.1, 0.4]
    broadening = 0.05
    sources = [[1, 2]]
    matrices = {{ up = [[1, 0], [0, 0]] }}
    """
EQUILIBRIUM = f"""{MODEL}
    [equilibrium]
    temperature = 0.05
    fermi_energy = 0.2
    density = true
    spin = true
    pair_amplitude = true
    cuts = {{ across = {{ x = 2 }}, part = {{ y = 1, start = 2, stop = 5 }} }}
    """


@pytest.mark.parametrize("local", ["true", "false"])
def test_the_green_functions_section(cli, local):
    assert cli("run", write("in.toml", GREEN), "--set", f"green_function.local={local}")[0] == 0
    data = tf.load("in.h5").isel(sample=2)
    found = tf.green_function(tf.load_model("in.h5", 2), [0.1, 0.4], 0.05, sources=[(1, 2)])
    assert_close(data.density_of_states, found.density_of_states(), 1e-12)
    assert_close(data.up, found.density_of_states([[1, 0], [0, 0]]), 1e-12)
    assert_close(data.from_sources, found.from_sources, 1e-12)
    assert ("local" in data) == (local == "true")
    assert_close(data.get("local", found.local), found.local, 1e-12)
    assert_readable(tf.plot("in.h5"))
    assert_readable(tf.plot("in.h5", y="from_sources", select={"energy": 0.1, "row": 0}))


def test_an_average_is_exported_and_swept_energies_are_named(cli):
    changes = "--set=average=true", "--set=sweep.E=[0.25]", "--set=green_function.energies=['E']"
    assert cli("run", write("in.toml", GREEN), *changes)[0] == 0
    assert "density_of_states_error" in cli("export", "in.h5")[1].splitlines()[0]
    assert "$E$ = 0.25" in panels(tf.plot("in.h5"))[0].get_title()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the (current|free energy) depends")
def test_the_equilibriums_section_on_two_ranks_and_its_average(cli):
    code, output = run([*TFMPI, "run", write("in.toml", EQUILIBRIUM), "--ranks-per-task", 2], 2)
    assert code == 0, output
    data, found = tf.load("in.h5"), tf.equilibrium(tf.load_model("in.h5", 1), 0.05, 0.2)
    for name in ("density", "spin", "pair_amplitude"):
        assert_close(data[name][1], getattr(found, name)(), 1e-10)
    expected = found.free_energy, found.current()[2, :, 0].sum(), found.current()[2:5, 1, 1].sum()
    assert_close([data.free_energy[1], data.across[1], data.part[1]], expected, 1e-10)

    for samples in (2, 3):  # the second run goes on from the first one's complex mean
        changes = "--set", "average=true", "--set", f"samples={samples}"
        assert cli("run", "in.toml", "-o", "mean.h5", *changes)[0] == 0
    mean, amplitudes = tf.load("mean.h5"), data.pair_amplitude.values
    assert_close(mean.pair_amplitude, amplitudes.mean(axis=0), 1e-10)
    assert_close(mean.pair_amplitude_error, amplitudes.std(axis=0, ddof=1) / np.sqrt(3), 1e-8)
    for result in ("in.h5", "mean.h5", found):
        assert_readable(tf.plot(result))


def test_the_fourier_transform_peaks_at_the_wave_vector_of_the_ripples():
    model = tf.Model(tf.Lattice(20, 15), potential="0.01 * cos(2 * pi * (3 * x / 20 + 2 * y / 15))")
    transform = panels(tf.plot(tf.green_function(model, 0.3, 0.3)))[1].images[0]
    sizes, (left, right, bottom, top) = transform.get_array(), transform.get_extent()
    row, column = np.unravel_index(sizes.argmax(), sizes.shape)
    peak = left + (column + 0.5) * (right - left) / 20, bottom + (row + 0.5) * (top - bottom) / 15
    assert_close(np.abs(peak), 2 * np.pi * np.array([3 / 20, 2 / 15]), 1e-12)


def test_the_spectrum_of_one_site_is_a_curve():
    found = tf.green_function(tf.Model(tf.Lattice(5, 5), mass="0.1 * x"), [0, 0.2, 0.4], 0.1)
    for x in ("energy", None):
        (panel,) = panels(tf.plot(found, x=x, select={"x": 1, "y": 2}))
        assert_close(panel.lines[0].get_ydata(), found.density_of_states()[:, 1, 2], 1e-12)


@pytest.mark.parametrize(
    ("text", "change", "message"),
    [
        (GREEN, "green_function.broadening=0", "green_function.broadening = 0"),
        (GREEN, "green_function.matrices={local='z'}", "matrices.local: a recorded quantity"),
        (GREEN, "green_function.matrices={a='w'}", 'green_function.matrices.a = "w"'),
        (EQUILIBRIUM, "equilibrium.cuts={I={x=6}}", "equilibrium.cuts.I.x = 6: the last links"),
        (EQUILIBRIUM, "equilibrium.cuts={I={x=1,y=1}}", "either x or y"),
        (EQUILIBRIUM, "equilibrium.cuts={I={x=1,stop=7}}", "equilibrium.cuts.I.stop = 7"),
        (EQUILIBRIUM, "lattice.nx=4e6", "GB"),
        (EQUILIBRIUM, "equilibrium.energy=1", '"free_energy" or "fermi_energy"'),
        (GREEN, "green_function.temperature=1", "[thermoelectric]"),
    ],
    ids=range(9),
)
def test_bad_sections(cli, text, change, message):
    code, output = cli("check", write("in.toml", text), "--set", change)
    assert code == 2 and message in output, output

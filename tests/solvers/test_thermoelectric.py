"""tf.thermoelectric against Sommerfeld's expansion and the closed forms of a step."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense import assert_close
from figures import assert_readable
from launch import TFMPI, run, write
from scipy import special

import tfmpi as tf


def test_motts_formula_and_the_wiedemann_franz_law_on_an_uneven_grid():
    energies = np.random.default_rng(0).permutation(np.sinh(np.linspace(-1, 1, 3001)) ** 3)
    centres, temperature = np.array([-0.4, 0, 0.3]), 0.003
    found = tf.thermoelectric(energies, 2 + np.sin(energies), temperature, centres)
    assert_close(found.conductance, 2 + np.sin(centres), 1e-5)
    mott = -(np.pi**2) / 3 * temperature * np.cos(centres) / (2 + np.sin(centres))
    np.testing.assert_allclose(found.thermopower, mott, rtol=1e-4)
    lorenz = found.thermal_conductance / (temperature * found.conductance)
    np.testing.assert_allclose(lorenz, np.pi**2 / 3, rtol=1e-4)


def test_a_step_far_into_its_activated_tail():
    energies, x = np.linspace(-1, 1, 2000), np.array([-25, -3, 0, 2])
    found = tf.thermoelectric(energies, 1.0 * (energies > 0), 0.02, 0.02 * x)
    filled = special.expit(x)
    np.testing.assert_allclose(found.conductance, filled, rtol=1e-3)
    np.testing.assert_allclose(found.thermopower, x - np.log1p(np.exp(x)) / filled, rtol=1e-3)


def test_other_dimensions_are_kept():
    energy = xr.DataArray(np.linspace(-1, 1, 41), dims="E")
    curves = (2 + energy * xr.DataArray([0, 1], {"B": [3, 4]})).assign_coords(E=energy)
    found = tf.thermoelectric(curves.E, curves, 0.05, [0, 0.1])
    assert found.thermopower.dims == ("B", "fermi_energy")
    assert_close(found.conductance.sel(B=4), [2, 2.1], 1e-7)
    plain = tf.thermoelectric(energy.values, curves.values.T, 0.05, [0, 0.1])
    assert_close(plain.thermopower, found.thermopower, 1e-14)
    assert_readable(tf.plot(found))


@pytest.mark.parametrize(
    ("conductance", "temperature", "message"),
    [
        (np.ones(101), 0.01, "too coarse .* step of 0.02"),
        (np.ones(101), 0.2, "too narrow .* from -2 to 2"),
        (1.0 * (np.arange(101) > 99), 0.05, "too narrow: the conductance is so small"),
        (np.ones(100), 0.05, "each of the 101 energies"),
        (np.full(101, np.nan), 0.05, "missing"),
        (np.ones(101), -1, "temperature = -1"),
        (1.0 * (np.arange(101) > 50), 0.02, "jumps between 0 and 0.02"),
    ],
)
def test_refusals(conductance, temperature, message):
    with pytest.raises(tf.InputError, match=message):
        tf.thermoelectric(np.linspace(-1, 1, 101), conductance, temperature, [0])


@pytest.mark.long
def test_the_input_section_on_two_ranks():
    text = """
        lattice = { nx = 6, ny = 7, boundary = "wall" }
        model.potential.disorder = 1
        [thermoelectric]
        contacts = [{ side = "left", lead = true }, "right"]
        energies = { start = 0, stop = 1.1, count = 23 }
        temperature = 0.05
        fermi_energies = [0.5, 0.6]
        """
    code, output = run([*TFMPI, "run", write("in.toml", text), "--ranks-per-task", 2], 2)
    assert code == 0, output
    data, model = tf.load("in.h5").isel(sample=0), tf.load_model("in.h5")
    fine = np.linspace(0, 1.1, 881)
    cold = [tf.scattering(model, e, [tf.Lead("left"), "right"]).conductance for e in fine]
    assert_close(data.cold_conductance, cold[::40], 1e-10)
    for name, expected in tf.thermoelectric(fine, cold, 0.05, [0.5, 0.6]).items():
        assert_close(data[name], expected, 3e-3)


def test_a_grid_must_be_fine_where_the_current_flows():
    energies = np.append(np.linspace(-0.1, 0.1, 41), [-0.4, -0.2, 0.15, 0.2, 0.3, 0.5])
    with pytest.raises(tf.InputError, match="steps of at most the temperature"):
        tf.thermoelectric(energies, 1.0 * (energies > 0.1525), 0.01, [0])


def test_a_conductance_in_another_order_or_of_ragged_rows_is_refused():
    energies = np.linspace(-1, 1, 101)
    descending = xr.DataArray(2 + energies, {"E": energies}, "E")[::-1]
    with pytest.raises(tf.InputError, match="order of the conductance's coordinate E"):
        tf.thermoelectric(energies, descending, 0.03, [0])
    with pytest.raises(tf.InputError, match="a real number for each"):
        tf.thermoelectric(energies, [energies, energies[1:]], 0.03, [0])


def test_an_energy_on_a_band_edge_does_not_lose_the_task(cli):
    text = """
        lattice = { nx = 4, ny = 5 }
        model = { mass = 0.1 }
        [thermoelectric]
        energies = { start = 0, stop = 0.3, count = 31 }
        temperature = 0.01
        fermi_energies = [0.2]
        contacts = [{ side = "left", lead = true }, { side = "right", lead = true }]
        """
    cli("run", write("edge.toml", text))
    assert_close(tf.load("edge.h5").conductance, 1, 1e-3)


def test_one_channel_carries_the_quantum_of_heat_in_physical_units(cli):
    text = """
        units = { lattice_constant = 2e-9, velocity = 5e5 }
        lattice = { nx = 3, ny = 1 }
        [thermoelectric]
        energies = { start = "-44 * kelvin", stop = "44 * kelvin", count = 25 }
        temperature = "4 * kelvin"
        fermi_energies = 0
        """
    assert cli("run", write("in.toml", text))[0] == 0
    table = pd.read_csv(io.StringIO(cli("export", "in.h5")[1]))
    assert table["thermal_conductance [pW/K]"][0] == pytest.approx(4 * 0.94643, rel=1e-4)


@pytest.mark.parametrize("mass", [0.2003, 0.2097])
def test_the_section_finds_a_threshold_between_its_energies(cli, mass):
    text = f"""
        lattice = {{ nx = 4, ny = 5 }}
        model.mass = {mass}
        [thermoelectric]
        energies = {{ start = 0, stop = 0.45, count = 46 }}
        temperature = 0.01
        fermi_energies = [0.17, 0.2]
        contacts = [{{ side = "left", lead = true }}, {{ side = "right", lead = true }}]
        """
    assert cli("run", write("in.toml", text))[0] == 0
    found, x = tf.load("in.h5").squeeze(), (mass - np.array([0.17, 0.2])) / 0.01
    filled = special.expit(-x)
    np.testing.assert_allclose(found.conductance, filled, rtol=2e-3)
    np.testing.assert_allclose(found.thermopower, -x - np.log1p(np.exp(-x)) / filled, rtol=2e-3)
    cold = "--set", "thermoelectric.temperature=0", "--set", "thermoelectric.fermi_energies=0.2005"
    assert cli("run", "in.toml", "-o", "cold.h5", *cold)[0] == 0
    assert_close(tf.load("cold.h5").conductance, mass < 0.2005, 1e-8)


def test_the_memory_does_not_grow_with_the_product_of_both_grids():
    energies, centres = np.linspace(-1, 1, 1000), np.linspace(-0.5, 0.5, 1000)
    tf.thermoelectric(energies, 2 + energies, 0.02, [0])  # which imports what it needs
    tracemalloc.start()
    tf.thermoelectric(energies, 2 + energies, 0.02, centres)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6


def test_zero_temperature():
    found = tf.thermoelectric([0, 1], [2, 3], 0, [0.2])
    assert_close([array.item() for array in found.values()], [2.2, 0, 0], 1e-14)

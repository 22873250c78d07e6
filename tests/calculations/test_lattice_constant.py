"""In input files: the fourth order, sweeps over the lattice constant, and the lattice's error."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from dense import assert_close
from launch import write

import tfmpi as tf

SAMPLE = """
units = { lattice_constant = "a * 1e-9", velocity = 5e5 }
sweep.a = [4, 2, 1]
lattice = { nx = "64 * nm", ny = "48 * nm" }
model.potential = { disorder = "10 * meV", correlation_length = "10 * nm" }
"""
FIELD = """
units = { lattice_constant = %g, velocity = 5e5 }
lattice = { nx = "125 * nm", ny = "125 * nm", boundary = "wall" }
model = { flux = "8 * tesla", order = %d }
spectrum = { window = ["90 * meV", "100 * meV"], local_density = true }
"""
UNITS = tf.Units(4e-9, 5e5)


def test_a_sweep_holds_the_sample_fixed(cli):
    text = SAMPLE + '[spectrum]\nnear = "40 * meV"\ncount = 2'
    assert cli("run", write("in.toml", text), "--plot")[0] == 0
    table = pd.read_csv(io.StringIO(cli("export", "in.h5")[1])).groupby("a [nm]").first()
    changes = np.diff(table["energies [meV]"])
    assert_close(changes[1] / changes[0], 4, 0.2)
    finest = tf.load_model("in.h5", a=1)
    assert finest.lattice.size == (64, 48)
    found = 4 * tf.spectrum(finest, 2, near=10 * UNITS.meV).energies[0] / UNITS.meV
    assert_close(table["energies [meV]"][1], found, 1e-6)
    assert cli("run", "in.toml", "--set", "sweep.a=[4, 2, 1, 0.8]")[0] == 0
    assert cli("run", "in.toml", "--set", "sweep.a=[8, 4, 2, 1]")[0] == 2


@pytest.mark.parametrize(
    ("section", "name"),
    [
        (
            '[density_of_states]\nenergies = ["50 * meV"]\nbroadening = "20 * meV"\nvectors = 64',
            "density_of_states",
        ),
        (
            '[scattering]\nenergy = "30 * meV"\ncontacts = [{side = "left", lead = true}, "right"]',
            "conductance",
        ),
        (
            '[equilibrium]\ntemperature = "10 * meV"\ncutoff = "50 * meV"\ndensity = false',
            "free_energy",
        ),
        ('[bands]\nmomenta = [["0.02 / nm", 0]]\ncount = 2', "energies"),
    ],
)
def test_all_lattices_give_their_results_in_the_same_units(cli, section, name):
    assert (
        cli("run", write("in.toml", SAMPLE + section), "--plot", "--set", "sweep.a=[4, 2]")[0] == 0
    )
    coarse, fine = tf.load("in.h5")[name].values
    assert_close(coarse / fine, 1, 0.15)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("spectrum.local_density=true", "map local_density belongs to one lattice"),
        ("model.potential.correlation_length=0", "white disorder"),
        ("sweep.a=[4, 3]", "whole numbers"),
        ("units.velocity=a", "Only the lattice constant"),
    ],
)
def test_what_cannot_be_held_fixed(cli, change, message):
    code, output = cli("check", write("in.toml", SAMPLE + "[spectrum]"), "--set", change)
    assert code == 2 and message in output


def test_the_stated_error_is_the_true_one(cli):
    output = cli("check", write("in.toml", FIELD % (2e-9, 2)))[1]
    percent, finer = re.search(r"about (\S+)%.* use (\S+) nm or order = 4", output).groups()
    energy = 100 * tf.Units(2e-9, 5e5).meV
    assert_close(float(percent) / 100, 1 - 2 * np.arctan(energy / 2) / energy, 1e-3)
    for better in ((1e-9 * float(finer), 2), (2e-9, 4)):
        output = cli("check", write("in.toml", FIELD % better))[1]
        assert float(re.search(r"about (\S+)%", output)[1]) < 1 and "For under" not in output


def test_results_carry_the_true_positions(cli):
    code, output = cli("run", write("in.toml", FIELD % (4e-9, 4)), "--plot")
    assert code == 0 and "lattice's error" in output
    model = tf.load_model("in.h5")
    assert model.lattice.size == (32, 32)
    in_memory = tf.spectrum(model, 2, states=True).to_dataset("local_density")
    for data in (tf.load("in.h5"), in_memory):
        assert_close(data.x[:3], [0.5 - 3**-0.5, 0.5 + 3**-0.5, 2.5 - 3**-0.5], 1e-12)


def test_all_orders_of_a_sweep_have_one_sample(cli):
    changes = "--set", "sweep.order=[2, 4]", "--set", "model.order=order"
    assert cli("run", write("in.toml", FIELD % (5e-9, 2)), *changes)[0] == 0
    assert [tf.load_model("in.h5", order=order).lattice.nx for order in (2, 4)] == [26, 26]


def test_the_stated_error_is_that_of_the_slowest_wave(cli):
    def stated(tilt):
        text = FIELD.replace("order = %d", f"tilt = [{tilt}, 0]") % 1e-9
        return float(re.search(r"([\d.]+)%", cli("check", write("in.toml", text))[1])[1])

    assert_close(stated(0.5) / stated(0), 4, 0.3)


@pytest.mark.parametrize(("unit", "warns"), [("", True), (" * meV", False)])
def test_a_potential_in_millielectronvolts_needs_its_unit(cli, unit, warns):
    text = FIELD.replace("order = %d", f'potential = "30 * (x > 9){unit}"') % 4e-9
    assert ("potential has no unit" in cli("check", write("in.toml", text))[1]) == warns

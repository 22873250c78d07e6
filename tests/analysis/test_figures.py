"""Figures, by the data in their artists."""

import csv
import io
import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from dense import assert_close
from figures import assert_readable, curves, panels
from launch import TFMPI, run, write
from matplotlib.patches import StepPatch

import tfmpi as tf

STRIPS = """
    samples = 6
    [sweep]
    L = [5, 9, 15]
    dV = [5, 6]
    [lattice]
    nx = "L"
    ny = "3 * L"
    [model]
    potential = { disorder = "dV" }
    [transport]
"""
LEVELS = """
    samples = 3
    [lattice]
    nx = 15
    ny = 15
    [model]
    potential = { disorder = 1 }
    mass = { disorder = 1 }
    [spectrum]
"""


@pytest.fixture
def result(cli):
    def made(text, *changes):
        code, output = cli("run", write("in.toml", text), *(f"--set={c}" for c in changes))
        assert code == 0, output
        return tf.load("in.h5")

    return made


def drawn(source="in.h5", **options):
    figure = tf.plot(source, **options)
    assert_readable(figure)
    return panels(figure)


def histogram(panel):
    return next(patch for patch in panel.patches if isinstance(patch, StepPatch)).get_data()


def test_quantity_axis_grouping_selection_and_logarithms(result):
    data = result(STRIPS)
    (panel,) = drawn(y="conductance", x="dV", by="L", select={"L": [5, 15]}, logy=True)
    assert list(curves(panel)) == ["L = 5", "L = 15"] and panel.get_yscale() == "log"
    x, y, errors = curves(panel)["L = 15"]
    expected = data.conductance.sel(L=15)
    assert_close([x, y], [[5, 6], expected.mean("sample")], 1e-12)
    assert_close(errors, expected.std("sample", ddof=1) / 6**0.5, 1e-12)
    (panel,) = drawn(y="fano", x="conductance", select={"L": slice(6, 99), "dV": 5, "sample": 2})
    expected = data.sel(L=[9, 15], dV=5, sample=2)
    expected = expected.sortby(expected.conductance)
    assert_close(curves(panel)["dV = 5"][:2], [expected.conductance, expected.fano], 1e-12)
    first, _ = drawn(y="eigenvalues", by="L")
    assert first.get_title() == "dV = 5"
    assert_close(curves(first)["L = 15"][1], data.eigenvalues[2, 0].mean("sample"), 1e-12)
    (panel,) = drawn(y="conductance", bins=[0, 2, 9], select={"L": 9, "dV": 6})
    expected = np.histogram(data.conductance.sel(L=9, dV=6), [0, 2, 9], density=True)
    assert_close(histogram(panel).values, expected[0], 1e-12)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--y", "conductanse"], '"conductance"'),
        (["--x", "W"], "no such"),
        (["--by", "sample"], "no curves"),
        (["--select", "L=8"], "5, 9, 15"),
        (["--select", "L=20:30"], "selects nothing"),
        (["--bins", "0"], "too small"),
        (["--set", "seed=1"], "--select"),
    ],
)
def test_bad_options(cli, result, options, words):
    result(STRIPS, "samples=1")
    code, output = cli("plot", "in.h5", *options)
    assert code == 2 and words in output and not Path("in.png").exists()


@pytest.mark.long
def test_a_fit_only_on_request_and_any_terminal(cli, result):
    result(STRIPS)
    assert "ln L" not in cli("status", "in.h5")[1]
    assert [list(curves(panel)) for panel in drawn()] == [["dV = 5", "dV = 6"]] * 2
    assert "conductivity" in drawn()[0].get_ylabel()
    assert any("slope" in name for name in curves(drawn(fit=True)[1]))
    command = [*TFMPI, "run", "in.toml", "--set", "plot.fit=true", "--plot"]
    code, output = run(command, env={"PYTHONIOENCODING": "ascii"})
    assert code == 0 and re.search(r"dsigma/d ln L = [\d.]+ \+- ", output), output
    assert any("slope" in name for name in curves(drawn()[1]))
    result(STRIPS)
    assert "ln L" not in cli("status", "in.h5")[1]


def test_a_wire_shows_its_conductance_and_many_curves_differ(result):
    many = "dV={ start = 0, stop = 1, count = 14 }"
    data = result(STRIPS, "lattice.ny=3", "samples=1", many)
    panel = drawn(by="dV")[0]
    assert "conductance" in panel.get_ylabel() and len(curves(panel)) == 14
    assert_close(curves(panel)["dV = 1"][1], data.conductance[:, -1, 0], 1e-12)


def test_averaged_levels_get_no_statistics(result):
    data = result(LEVELS, "average=true", "spectrum.count=320", "spectrum.near=9")
    (panel,) = drawn()
    ((_, y, errors),) = curves(panel).values()
    assert_close([y, errors], [data.energies, data.energies_error], 1e-12)
    with pytest.raises(tf.InputError, match="only their mean"):
        tf.plot("in.h5", bins=10)


def test_bins_follow_the_window_and_the_spacing(result):
    data = result(LEVELS, "spectrum.window=[-0.3, 1]")
    values, edges, _ = histogram(drawn()[0])
    assert_close(edges[[0, -1]], [-0.3, 1], 1e-15)
    assert_close(225 * values @ np.diff(edges), data.levels.mean(), 1e-10)
    assert 3 < data.levels.mean() / len(values) < 12
    assert len(histogram(drawn(bins=40)[0]).values) == 40


def test_a_histogram_of_a_count_lies_about_near(result):
    data = result(LEVELS, "spectrum.count=120", "spectrum.near=0.8")
    edges = histogram(drawn()[0]).edges
    expected = data.energies.min("level").max(), data.energies.max("level").min()
    assert_close(edges[[0, -1]], expected, 1e-5)


def test_a_lattice_one_site_wide_draws_as_curves(cli, result):
    initial = "{ centre = [20, 0], momentum = [0.5, 0], width = 4 }"
    data = result(
        f"lattice = {{ nx = 61, ny = 1 }}\n[evolution]\ndt = 1\nsteps = 4\ninitial = {initial}"
    )
    for panel in (drawn()[0], drawn(y="density")[0]):
        assert not panel.images
        assert_close(panel.lines[-1].get_ydata(), data.density[0, -1, :, 0], 1e-15)
    assert_close(curves(drawn(y="position")[0])["x"][1], data.position[0, :, 0], 1e-12)
    assert list(curves(drawn(select={"xyz": "z"})[-1])) == ["z"]
    assert "density" in drawn(x="x")[0].get_ylabel()
    assert cli("plot", "in.h5", "-o", "film.gif")[0] == 0


UNITS = """
    units = { lattice_constant = 2e-9, velocity = 5e5 }
    [sweep]
    E = { start = "5 * meV", stop = "20 * meV", count = 4 }
    B = [0, 3]
    [lattice]
    nx = "20 * nm"
    ny = 8
    boundary = "wall"
    shape = "x + y > 1"
    [model]
    flux = "B * tesla"
    mass = "7 * meV * (x > 8 * nm)"
"""
CONTACTS = '[scattering]\nenergy = "E"\ncontacts = ["left", { side = "top", start = 2, stop = 6 }]'


def test_figures_and_tables_follow_the_units(cli, result):
    data = result(UNITS + CONTACTS)
    panel = drawn(select={"E": slice("10 * meV", None)})[0]
    assert panel.get_xlabel() == "E  [meV]"
    assert_close(curves(panel)["B = 3 T"][:2], [[10, 15, 20], data.conductance[1:, 1, 0]], 1e-12)
    rows = list(csv.DictReader(io.StringIO(cli("export", "in.h5")[1])))
    assert float(rows[-1]["E [meV]"]) == pytest.approx(20) and rows[-1]["B [T]"] == "3"
    assert cli("run", "in.toml", "--set", "units.velocity=1e6")[0] == 2
    assert cli("run", "in.toml", "--set", "parameters.meV=1")[0] == 2
    assert tf.load_model("in.h5", E=data.E[0].item(), B=3).flux == 3 * tf.Units(2e-9, 5e5).tesla


def test_levels_in_units(cli, result):
    u = tf.Units(2e-9, 5e5)
    data = result(
        "units = { lattice_constant = 2e-9, velocity = 5e5 }" + LEVELS,
        "spectrum.window=[0, '150 * meV']",
    )
    values, edges, _ = histogram(drawn()[0])
    assert_close([edges[-1], 225 * values @ np.diff(edges)], [150, data.levels.mean()], 1e-10)
    row = next(csv.DictReader(io.StringIO(cli("export", "in.h5", "--results", "energies")[1])))
    assert_close(float(row["energies [meV]"]), data.energies[:, 0].mean() / u.meV, 1e-10)


def test_an_inverse_unit_is_not_taken_for_the_unit(cli, result):
    result(UNITS + CONTACTS, "sweep.q=['1 / nm']", "model.potential=0.1 * cos(q * x)")
    assert cli("export", "in.h5")[1].startswith("E [meV],B [T],q [1/nm],")


def test_each_point_has_its_own_momenta(result):
    bands = "[bands]\nmomenta = { start = [0, 0], stop = ['K', 0], count = 3 }"
    result("sweep.K = [0.5, 2]\nlattice = { nx = 1, ny = 1 }\n" + bands)
    k, energies, _ = curves(drawn(y="energies")[0])["K = 2"]
    assert_close(abs(energies), 2 * np.tan(k / 2), 1e-12)


def test_the_levels_of_a_window_are_never_averaged(result):
    data = result(LEVELS, "spectrum.window=[0, 'top']", "sweep.top=[0.5, 0.6]")
    (panel,) = drawn(x="top")
    shown = panel.lines[0].get_ydata()
    assert_close(np.sort(shown), np.sort(data.energies[:, 0].values.ravel()), 0)


def test_energy_unit_in_transport(result):
    result(
        STRIPS, "samples=1", "transport.energy=dV", "model={}", "dV=[0.1, 0.2]", "energy_unit=0.1"
    )
    assert_close(curves(drawn(x="dV")[0])["L = 5"][0], [1, 2], 1e-14)


def test_a_model_shows_its_fields_shape_and_contacts(cli):
    write("in.toml", UNITS + CONTACTS)
    mass, flux = drawn("in.toml", select={"B": 3})
    x, y = np.mgrid[:10, :8]
    for panel, expected in ((mass, 7.0 * (x > 4)), (flux, 3)):
        values = panel.images[0].get_array().filled(np.nan).T
        assert_close(values, np.where(x + y > 1, expected, np.nan), 1e-12)
    assert_close(flux.images[0].get_extent(), [-1, 19, -1, 15], 1e-12)
    assert_close(curves(flux)["contact 1 (top)"][:2], [[3, 11, np.nan], [15] * 3], 1e-12)
    assert cli("plot", "in.toml", "--set", "B=[1]")[0] == 0 and Path("in-model.png").exists()
    model = tf.Model(tf.Lattice(9, 7), potential=tf.Disorder(1), terms=[("x", "y")], sample=3)
    for panel, name in zip(drawn(model), ("potential", "term_0"), strict=True):
        assert_close(panel.images[0].get_array().T, model.fields()[name], 0)
    assert tf.plot(model)._repr_png_().startswith(b"\x89PNG")


def bytes_read():
    return int(Path("/proc/self/io").read_text().split()[1])


def test_only_what_is_drawn_is_read(result):
    initial = "{ centre = [20, 20], momentum = [0.5, 0], width = 4 }"
    text = "lattice = { nx = 100, ny = 100 }\n[evolution]\nmethod = 'split-fft'\nfield = true\n"
    data = result(text + f"dt = 1\nsteps = 150\ninitial = {initial}")
    tf.plot("in.h5")  # so that the imports and the fonts are not counted
    for options, frames in (
        ({}, (0, 75, 150)),
        ({"y": "field", "select": {"time": [3, 9]}}, (3, 9)),
    ):
        before = bytes_read()
        figure = tf.plot("in.h5", **options)
        assert bytes_read() - before < Path("in.h5").stat().st_size / 20
        for panel, frame in itertools.zip_longest(panels(figure)[: len(frames)], frames):
            shown, expected = panel.images[0].get_array().T, data.density[0, frame]
            assert_close(shown / shown.max(), expected / expected.max(), 1e-12)


def test_a_map_of_a_sweep_marks_where_the_lattice_misleads(result):
    data = result("""
        sweep.m = { start = 0, stop = 3.2, count = 9 }
        sweep.E = { start = 0.6, stop = 1, count = 10 }
        lattice = { nx = 12, ny = 9 }
        model = { scheme = "link", mass = ["m / 2", { disorder = 0.3 }] }
        scattering.energy = "E"
    """)
    suspects = data.suspect.isel(sample=0).to_series()
    (crosses,) = drawn()[0].lines
    assert 0 < suspects.sum() < 90
    assert set(zip(*crosses.get_data(), strict=True)) == set(suspects[suspects > 0].index)


def test_a_state_is_drawn_without_a_file():
    levels = tf.spectrum(tf.Model(tf.Lattice(9, 6, "wall", "x + y > 1")), 2, states=True)
    density, spin = drawn(levels.states[1], units=tf.Units(2e-9, 5e5))
    assert_close(density.images[0].get_array().filled(0).T, levels.states[1].density(), 1e-15)
    assert_close(spin.images[0].get_array().filled(0).T, levels.states[1].spin()[..., 2], 1e-15)
    assert density.images[0].get_array().mask.sum() == 3  # outside the shape
    assert_close(density.images[0].get_extent(), [-1, 17, -1, 11], 1e-12)
    with pytest.raises(tf.InputError, match=r"cannot draw a list.*one state"):
        tf.plot(levels.states)
    with pytest.raises(tf.InputError, match="not for a state"):
        tf.plot(levels.states[0], y="energies")


def test_the_height_of_a_profile_keeps_its_unit(cli, result):
    result(UNITS + CONTACTS, "sweep.V=[5]", "model.potential=V * meV * (1 + tanh(x / nm)) / 2")
    assert cli("export", "in.h5")[1].startswith("E [meV],B [T],V [meV],")


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        ("scattering.energy=-25", "-25 * meV"),
        ("sweep.E={ start = 0, stop = 2.5, count = 4 }", "E * meV"),
        ("model.flux=B", "B * tesla"),
        ("model.potential={ disorder = 5 }", "5 * meV"),
        ("sweep.E={ start = 0, stop = 0.5, count = 4 }", None),
    ],
)
def test_a_forgotten_unit_gets_a_warning(cli, change, advice):
    code, output = cli("check", write("in.toml", UNITS + CONTACTS), "--set", change)
    assert code == 0
    assert re.findall('has no unit.*Did you mean "(.*)"', output) == [advice] * bool(advice)


def test_x_or_by_alone_keep_the_quantity_and_all_its_values(result):
    initial = "{ centre = [20, 0], momentum = [0.5, 0], width = 4 }"
    text = "lattice = { nx = 61, ny = 1 }\n[evolution]\ndt = 1\nsteps = 4\n"
    result(f"{text}initial = {initial}")
    assert "position" in drawn(x="time")[0].get_ylabel()
    assert len(drawn(y="density", by="time")[0].lines) == 5
    Path("in.h5").unlink()
    result(LEVELS, "spectrum.window=[0, 'top']", "sweep.top=[0.5, 0.6]")
    assert "number of levels" not in drawn(by="top")[0].get_ylabel()


def test_a_models_velocity_has_its_own_unit():
    model = tf.Model(tf.Lattice(5, 4), velocity="1 + x")
    (panel,) = drawn(model, units=tf.Units(2e-9, 5e5))
    assert panel.images[0].colorbar.ax.get_ylabel() == "velocity  [km/s]"
    assert_close(panel.images[0].get_array()[0], 500 * np.arange(1, 6), 1e-9)


def test_the_slope_in_ln_l_is_that_of_a_weighted_fit_with_an_offset_for_each_curve():
    def task(sample, L, offset):
        noise = np.random.default_rng([sample, L, abs(offset)]).normal(0, 0.05)
        return {"conductivity": offset + 0.3 * np.log(L) + noise}

    tf.sweep(task, {"L": [4, 8, 16, 32], "offset": [-9, 1, 2]}, samples=5, output="in.h5")
    values = tf.load("in.h5").conductivity.values[:, 1:].reshape(8, 5)  # the diffusive ones
    weights = 5**0.5 / values.std(axis=1, ddof=1)
    design = np.column_stack([np.log([4, 8, 16, 32]).repeat(2), np.tile(np.eye(2), (4, 1))])
    slope = np.linalg.lstsq(design * weights[:, None], values.mean(axis=1) * weights, None)[0][0]
    x, y, _ = next(line for name, line in curves(drawn(fit=True)[1]).items() if "slope" in name)
    assert_close(np.diff(y) / np.diff(np.log(x)), [slope], 1e-12)

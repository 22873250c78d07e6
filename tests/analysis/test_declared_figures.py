"""Figures that follow declarations: of scripts, of datasets, and of what the solvers return."""

import base64
import warnings
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
import xarray as xr
from dense import assert_close
from figures import assert_readable, curves, panels
from launch import on_ranks, write

import tfmpi as tf

BIAS = np.linspace(-1, 1, 7)
X, Y = np.mgrid[:6, :4]


def drawn(source, **options):
    figure = tf.plot(source, **options)
    assert_readable(figure)
    return panels(figure)


def pixels(source, **options):
    figure = tf.plot(source, **options)
    figure.canvas.draw()
    return np.array(figure.canvas.buffer_rgba())


def device(sample, gate, names=("total", "curve", "map")):
    bias = xr.DataArray(BIAS, dims="bias", attrs={"long_name": "bias voltage", "units": "mV"})
    values = (
        xr.DataArray(gate + sample, attrs={"long_name": "charge", "units": "e"}),
        xr.DataArray(gate * BIAS + sample, [bias], attrs={"long_name": "current", "units": "nA"}),
        xr.DataArray(gate * (X - 2.0), dims=("x", "y"), attrs={"units": "hbar v/a"}),
    )
    return dict(zip(names, values, strict=True))


def swept(gates, average=False):
    tf.sweep(device, {"gate": gates}, samples=3, output="a.h5", average=average)


@pytest.mark.long
@pytest.mark.parametrize(("ranks", "average"), [(1, False), (1, True), (2, False)])
def test_a_scripts_number_curve_and_map_are_drawn_as_declared(ranks, average):
    on_ranks(ranks, swept, [1], average)
    swept([1, 2], average)
    assert tf.load("a.h5").curve.attrs == {"long_name": "current", "units": "nA"}
    total, curve, _, field = drawn("a.h5")
    assert (total.get_xlabel(), total.get_ylabel()) == ("gate", "charge  [e]")
    assert_close(next(iter(curves(total).values())), [[1, 2], [2, 3], [3**-0.5] * 2], 1e-7)
    assert (curve.get_xlabel(), curve.get_ylabel()) == ("bias voltage  [mV]", "current  [nA]")
    assert_close(curves(curve)["gate = 2"][:2], [BIAS, 2 * BIAS + 1], 1e-14)
    assert_close(field.images[0].get_array().T, 2 * (X - 2.0), 0)
    assert field.images[0].get_clim() == (-6, 6)
    u = tf.Units(2e-9, 5e5)
    image = drawn("a.h5", y="map", units=u)[0].images[0]
    assert_close(image.get_array().T, (X - 2.0) / u.meV, 1e-12)
    assert image.colorbar.ax.get_ylabel() == "map  [meV]"


def test_the_name_of_a_declared_result_changes_nothing():
    for file, names in (("a.h5", ("a", "b")), ("b.h5", ("conductance", "eigenvalues"))):

        def task(sample, gate, names=names):
            return device(sample, gate, (*names, "map"))

        tf.sweep(task, {"gate": [1, 30, 3000]}, output=file)
    assert np.array_equal(pixels("a.h5"), pixels("b.h5"))


def test_many_curves_become_a_colour_map_and_any_result_a_histogram():
    gates = np.arange(12.0)[::-1]
    swept(gates)
    (panel,) = drawn("a.h5", y="curve")
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("gate", "bias voltage  [mV]")
    assert_close(panel.collections[0].get_array(), np.outer(np.sort(gates), BIAS) + 1, 1e-14)
    assert len(curves(drawn("a.h5", y="curve", by="gate")[0])) == 12
    (panel,) = drawn("a.h5", y="total", bins=[0, 1.5, 3], select={"gate": 0})
    assert_close(panel.patches[0].get_data().values, [4 / 9, 2 / 9], 1e-14)


def test_a_unit_that_changes_or_is_lost_is_not_shown_in_silence():
    def task(sample, unit):
        energy = xr.DataArray([0.5, 1.5 + sample], dims="energy", attrs={"units": "meV"})
        return {"a": xr.DataArray([1, 2], [energy], attrs={"units": unit})}

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tf.sweep(task, {"unit": ["nA"]}, samples=2, output="a.h5")
        tf.sweep(task, {"unit": ["nA", "pA"]}, samples=2, output="a.h5")
    assert sum('"a" has the unit "nA"' in str(warning.message) for warning in caught) == 1
    assert drawn("a.h5")[0].get_xlabel() == "energy"  # which now only numbers the entries


def test_x_and_y_with_coordinates_of_their_own_are_not_the_lattice():
    x, y = 0.5 * 2.0 ** np.arange(10), np.linspace(0, 1, 9)
    (panel,) = drawn(xr.DataArray(np.add.outer(x, y), {"x": x, "y": y}))
    edges = panel.collections[0].get_coordinates()[1:-1, 0, 0]
    assert_close(edges, (x[1:] + x[:-1]) / 2, 1e-14)


SWEEP = "samples = 3\nsweep.V = [1, 2]\nlattice = { nx = 7, ny = 5 }\n"
SWEEP += "model.potential = { disorder = 'V' }\n"
SECTIONS = [
    "[spectrum]\nstates = true",
    "[spectrum]\nwindow = [-1, 1]",
    "[scattering]\nstates = true",
    "[evolution]\ndt = 1\nsteps = 3\ninitial = { eigenstate = 0 }",
    "[density_of_states]\nenergies = [0, 0.5, 1]\nbroadening = 0.3\nsites = [[1, 1], [2, 3]]",
]


@pytest.mark.long
@pytest.mark.parametrize("section", SECTIONS)
@pytest.mark.filterwarnings("ignore:the figure shows")
def test_a_dataset_gives_the_figure_of_its_file(cli, section):
    assert cli("run", write("in.toml", SWEEP + section))[0] == 0
    data = tf.load("in.h5")
    assert np.array_equal(pixels(data), pixels("in.h5"))
    selected = pixels("in.h5", select={"V": 2, "sample": 1})
    assert np.array_equal(pixels(data.sel(V=2, sample=1)), selected)
    assert data.identical(tf.load("in.h5"))


@pytest.mark.parametrize("average", ["false", "true"])
def test_what_a_user_has_made_of_a_dataset(cli, average):
    assert cli("run", write("in.toml", f"average = {average}\n{SWEEP}[scattering]"))[0] == 0
    data = tf.load("in.h5")
    expected = next(iter(curves(drawn("in.h5", y="fano")[0]).values()))
    part = data[["fano", "fano_error"]] if average == "true" else data.fano
    assert_close(next(iter(curves(drawn(part)[0]).values())), expected, 1e-7)
    mean = data.fano if average == "true" else data.fano.mean("sample")
    assert_close(drawn(2 * mean)[0].lines[0].get_ydata(), 2 * expected[1], 1e-14)
    with pytest.raises(tf.InputError, match="no numbers"):
        tf.plot(xr.Dataset({"words": ("n", ["a", "b"])}))


def test_what_the_solvers_return():
    model = tf.Model(tf.Lattice(9, 7), potential=tf.Disorder(1))
    levels = tf.spectrum(model, 6)
    assert_close(drawn(levels)[0].lines[0].get_ydata(), levels.energies, 0)
    image = drawn(levels, y="local_density")[0].images[0]
    assert_close(image.get_array().T, levels.local_density(), 0)

    total = tf.density_of_states(model, BIAS, 0.2)
    (panel,) = drawn(total)
    assert_close(panel.lines[0].get_data(), [BIAS, total.values], 0)
    top = panel.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((total.values + total.errors).max())
    local = tf.density_of_states(model, BIAS, 0.2, sites=[(x, 3) for x in range(9)])
    (panel,) = drawn(local)
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("$x$  [$a$]", r"$E$  [$\hbar v/a$]")
    assert_close(panel.collections[0].get_array(), local.values, 0)

    found = tf.scattering(model, 0.4)
    assert_close(drawn(found)[0].lines[0].get_ydata()[:5], found.eigenvalues(1, 0), 0)
    with_states = tf.scattering(model, 0.4, states=True)
    assert "current" in drawn(with_states)[0].images[0].colorbar.ax.get_ylabel()
    image = drawn(with_states, y="injected_density")[1].images[0]
    assert_close(image.get_array().T, with_states.local_density(1), 0)
    paper = tf.transport(model, 0.4, filter_length=90)
    assert_close(drawn(paper)[0].lines[0].get_ydata(), paper.eigenvalues, 0)


def drawn_by_the_first_rank():
    model = tf.Model(tf.Lattice(9, 7), potential=tf.Disorder(1))
    results = tf.spectrum(model, states=True), tf.scattering(model, 0.4)
    for number, result in enumerate(results if tf.rank() == 0 else ()):
        tf.plot(result, f"{number}.png")


@pytest.mark.long
def test_one_rank_can_draw_a_shared_result():
    on_ranks(2, drawn_by_the_first_rank)
    assert Path("0.png").exists() and Path("1.png").exists()


@pytest.mark.long
def test_a_real_notebook_shows_each_figure_once():
    sweep = "tf.sweep(lambda sample, a: {'b': a**%d}, {'a': [2, 3]}, output='a.h5', overwrite=True)"
    sources = [
        "import tfmpi as tf\nmodel = tf.Model(tf.Lattice(15, 15), potential=tf.Disorder(1))",
        sweep % 2,
        sweep % 3,
        "tf.plot(model)",
        "tf.plot(tf.spectrum(model))",
        "tf.plot(tf.load('a.h5'))",
        "import matplotlib.pyplot as plt\nplt.plot([1, 2]);",
        "tf.plot(tf.scattering(model))",
    ]
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, sources)])
    nbclient.execute(notebook, kernel_name="python3", timeout=300)
    for cell in notebook.cells[3:]:
        (image,) = (out.data["image/png"] for out in cell.outputs if "data" in out)
        assert base64.b64decode(image).startswith(b"\x89PNG")
    assert tf.load("a.h5").b.values.tolist() == [[8], [27]]


def test_error_bars_are_converted_with_their_means():
    def task(sample, mass):
        return {"gap": xr.DataArray(mass + sample, attrs={"units": "hbar v/a", "long_name": "$E$"})}

    tf.sweep(task, {"mass": [1, 2]}, samples=3, output="a.h5", average=True)
    data, u = tf.load("a.h5"), tf.Units(2e-9, 1e6)
    for source in ("a.h5", data, data[["gap", "gap_error"]]):
        (panel,) = drawn(source, units=u)
        _, mean, errors = next(iter(curves(panel).values()))
        assert_close(u.meV * np.array([mean, errors]), [[2, 3], [3**-0.5] * 2], 1e-7)
        assert panel.get_ylabel() == "$E$  [meV]"
        with pytest.raises(tf.InputError, match="only their mean"):
            tf.plot(source, bins=3)
    with pytest.raises(tf.InputError, match="negative values"):
        tf.plot(-data)


def test_results_in_memory_keep_their_energies_and_their_window():
    model = tf.Model(tf.Lattice(15, 15), mass=0.9)
    found = tf.density_of_states(model, BIAS, 0.2, momenta=[(0, 0)])
    (panel,) = drawn(found, select={"energy": slice(0, 0.7)})
    assert_close(panel.lines[0].get_data(), [BIAS[3:6], found.values[0, 3:6]], 0)
    edges = drawn(tf.spectrum(model, window=(-0.5, 1.5)), bins=8)[0].patches[0].get_data().edges
    assert_close(edges[[0, -1]], [-0.5, 1.5], 1e-9)


def test_fields_that_were_thinned_squared_or_selected(cli):
    assert cli("run", write("in.toml", SWEEP + SECTIONS[0]))[0] == 0
    state = tf.load("in.h5").states.isel(V=0, level=0, sample=0)
    maps = [panel.images[0].get_array() for panel in drawn(abs(state) ** 2)]
    assert len(maps) == 2 and np.sum(maps) == pytest.approx(1)
    (panel,) = drawn(state.isel(x=slice(1, None, 2)))
    assert_close(panel.images[0].get_extent(), [0, 6, -0.5, 4.5], 0)
    assert cli("run", write("b.toml", SWEEP + SECTIONS[2]))[0] == 0
    assert drawn(tf.load("b.h5").sel(source=0), y="current")[0].images


def test_arrays_as_people_make_them():
    values = np.array([1.0, 2, 4])
    for array, expected in (
        (xr.DataArray(values, {"x": [10, 20, 30]}, attrs={"units": 1}), [10, 20, 30]),
        (xr.DataArray(values, {"B": ("i", [0.5, 1, 3])}, "i"), [0.5, 1, 3]),
        (xr.DataArray(values, {"a": values}).a, values),
    ):
        source = array.to_dataset(name="b").assign_attrs(lattice_constant=0.246, kind="mine")
        for given in (array, source):
            line = drawn(given, units=tf.Units(2e-9, 1e6))[0].lines[0]
            assert_close(line.get_data(), [expected, values], 0)
    binned = xr.DataArray(values, {"a": values}).groupby_bins("a", [0, 3, 5]).mean()
    assert drawn(binned)[0].lines[0].get_ydata().tolist() == [1.5, 4]
    with pytest.raises(tf.InputError, match="no values"):
        tf.plot(xr.DataArray([np.nan, np.inf]), bins=3)


def test_a_mean_that_the_user_took_keeps_its_sweep(cli):
    bands = "[bands]\nmomenta = [[0, 0], [0.5, 0]]\ncount = 2"
    assert cli("run", write("in.toml", SWEEP.replace("[1, 2]", "[1, 2, 3]") + bands))[0] == 0
    with xr.open_dataset("in.h5", engine="h5netcdf") as plain:
        for data in (plain, tf.load("in.h5").mean("sample", keep_attrs=True)):
            (panel,) = drawn(data)
            assert "k_x" in panel.get_xlabel() and len(curves(panel)) == 3


def test_the_density_of_an_evolution_can_be_drawn_alone(cli):
    assert cli("run", write("in.toml", SWEEP + SECTIONS[3]))[0] == 0
    part = tf.load("in.h5")[["density"]].isel(V=0, sample=0)
    maps = [panel.images[0].get_array().T for panel in drawn(part)]
    assert_close(maps, part.density[[0, 1, 3]], 0)

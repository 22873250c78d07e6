"""The geometry of bands, against closed forms and against the Hall conductivity."""

import numpy as np
import pytest
from dense import assert_close
from figures import assert_readable, panels
from launch import on_ranks, write

import tfmpi as tf


def test_a_massive_cone_has_the_curvature_and_the_metric_of_its_spin():
    mass = 0.5
    found = tf.berry_curvature(tf.Model(tf.Lattice(1, 1), mass=mass), (-np.inf, 0), grid=11)
    p = 2 * np.tan(np.array(np.meshgrid(found.kx, found.ky, indexing="ij")) / 2)
    slopes, energy = 1 + p**2 / 4, np.sqrt(mass**2 + (p**2).sum(axis=0))
    np.testing.assert_allclose(found.values, -mass * slopes.prod(axis=0) / (2 * energy**3), 1e-3)
    metric = np.eye(2)[..., None, None] - p * p[:, None] / energy**2
    metric *= slopes * slopes[:, None] / (4 * energy**2)
    assert_close(found.quantum_metric, metric.transpose(2, 3, 0, 1), 1e-3)
    assert found.values[5, 5] == pytest.approx(-1 / (2 * mass**2), 1e-6)
    assert found.chern_number == -0.5


@pytest.mark.parametrize(
    ("size", "options", "window", "expected"),
    [
        ((1, 3), {"mass": 0.02}, (0, 1e3), 0.5),  # whose peak is far narrower than the grid
        ((3, 3), {"mass": -0.5, "potential": tf.Disorder(0.3)}, (-np.inf, 0), 0.5),
        ((1, 1), {"mass": -1, "scheme": "wilson"}, (-9, 0), 1),
        ((1, 1), {"mass": -0.3, "scheme": "slac"}, (-9, 0), 0.5),
        ((1, 1), {"mass": 1, "pairing": 0.5}, (-np.inf, 0), -1),
        ((1, 1), {"mass": 1}, (-np.inf, np.inf), 0),
    ],
)
def test_chern_numbers_of_whole_bands(size, options, window, expected):
    model = tf.Model(tf.Lattice(*size), **options)
    assert tf.berry_curvature(model, window, grid=5).chern_number == expected


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"mass": 0.002}, -0.5),
        ({"mass": 0.03, "cones": (1, -1)}, -1),
        ({"cones": (1, -1), "terms": [("x0", 0.01), ("0z", 0.03)]}, -1),
        ({"mass": -0.03, "pairing": 0.01}, 1),
    ],
)
def test_a_narrow_peak_inside_a_square_still_counts(options, expected):
    found = tf.berry_curvature(tf.Model(tf.Lattice(1, 1), **options), np.array([-np.inf, 0]), 4)
    assert found.chern_number == expected


def test_the_curvature_of_a_landau_band_is_flat_at_the_fourth_order():
    model = tf.Model(tf.Lattice(8, 6), flux=2 * np.pi / 48, order=4)
    np.testing.assert_allclose(
        tf.berry_curvature(model, (-0.2, 0.2), 3).values, -1 / model.flux, 1e-3
    )


def landau_band(quanta=4, level=0, grid=3):
    model = tf.Model(tf.Lattice(13, 13), flux=2 * np.pi * quanta / 169, potential=tf.Disorder(0.02))
    window = abs(2 * model.flux) ** 0.5 * np.array([(-0.5, 0.5), (0.5, 1.24)][level])
    return model, window, tf.berry_curvature(model, window, grid)


@pytest.mark.parametrize(("quanta", "level"), [(4, 0), (-4, 0), (4, 1)])
def test_a_landau_band_has_the_step_of_the_hall_conductivity(quanta, level):
    model, window, found = landau_band(quanta, level)
    below, above = tf.conductivity(model, window, 0.002, vectors=None).xy
    assert found.chern_number == -np.sign(quanta)
    assert found.chern_number == tf.spectrum(model, window=window, states=True).chern_number()
    assert_close(above - below, found.chern_number, 0.02)
    # Each of the bands has the curvature 1/B, and in the zeroth level half that metric.
    np.testing.assert_allclose(found.values, -4 / model.flux, 0.01)
    if not level:
        assert_close(found.quantum_metric * abs(model.flux) / 4 - np.eye(2) / 2, 0, 0.01)


@pytest.mark.parametrize(("mass", "expected"), [(-1, 1), (0.1, 0), (1, -1)])
def test_the_filled_bands_of_a_film_give_its_hall_conductivity(mass, expected):
    film = tf.Model(tf.Lattice(1, 1), cones=(1, -1), mass=mass, terms=[("x0", 0.5)])
    assert tf.berry_curvature(film, (-np.inf, 0), grid=9).chern_number == expected
    large = film.replace(lattice=tf.Lattice(11, 11))
    assert_close(tf.conductivity(large, [0], 0.01, vectors=None).xy, expected, 0.05)


def test_a_supercell_folds_the_curvature_of_its_cone():
    small, large = (
        tf.berry_curvature(tf.Model(tf.Lattice(size, size), mass=0.7), (-np.inf, 0), 9 // size)
        for size in (1, 3)
    )
    assert_close(large.values, small.values.reshape(3, 3, 3, 3).sum(axis=(0, 2)), 1e-3)


def curvature_of_a_landau_band():
    found = landau_band(grid=5)[2]
    return found.values, found.chern_number


@pytest.mark.long
def test_two_ranks_give_the_same():
    values, chern_number = on_ranks(2, curvature_of_a_landau_band)
    np.testing.assert_allclose(values, curvature_of_a_landau_band()[0], 1e-5)
    assert chern_number == -1


@pytest.mark.parametrize(
    ("lattice", "options", "window", "grid", "message"),
    [
        ((1, 1), {"mass": 0.5}, (0, 3), 5, "no isolated bands: it has 0 level"),
        ((1, 1), {"mass": 0.5}, (1, 1e6), 5, "no isolated bands.*and 1 in the corner"),
        ((1, 1), {}, (-np.inf, 0), 6, "touch others"),
        ((1, 1), {"cones": (1, -1)}, (-np.inf, 0), 4, "touch others"),
        ((1, 1), {"mass": 0.15}, (-np.inf, 0.2), 6, "no isolated bands"),
        ((1, 1), {}, (-np.inf, 0), 5, "in gaps"),
        ((3, 3), {"flux": 2 * np.pi / 9}, (-np.inf, -0.5), 4, "whole sea"),
        ((2, 1), {"mass": 1}, (-np.inf, 0), 4, "whole sea"),
        ((3, 3, "wall"), {}, (0, 1), 4, "needs a torus"),
        ((1, 1), {}, (1, 0), 4, "window.*empty"),
        ((1, 1), {}, "all", 4, "window"),
        ((1, 1), {}, (0, 1), 2, "grid"),
        ((1, 1), {"mass": "t"}, (0, 1), 4, "static fields"),
    ],
)
def test_refusals(lattice, options, window, grid, message):
    with pytest.raises((tf.InputError, tf.ConvergenceError), match=message):
        tf.berry_curvature(tf.Model(tf.Lattice(*lattice), **options), window, grid)


def test_bands_near_an_energy():
    model = tf.Model(tf.Lattice(5, 3), potential=tf.Disorder(1))
    momenta = [[0.1, 0.2], [0.4, -0.3]]
    everything, near = tf.bands(model, momenta), tf.bands(model, momenta, 3, near=2.5)
    for whole, some in zip(everything, near, strict=True):
        assert_close(some, np.sort(whole[np.argsort(abs(whole - 2.5))[:3]]), 1e-9)


def test_a_path_has_its_corners_among_the_momenta_and_in_the_figure(cli):
    text = """
        lattice = { nx = 1, ny = 1 }
        bands.momenta = { corners = [[0, 0], [1, 0], [1, "1 / 2"]], count = 7 }
        """
    assert cli("run", write("in.toml", text))[0] == 0
    expected = [[0, 0], [0.25, 0], [0.5, 0], [0.75, 0], [1, 0], [1, 0.25], [1, 0.5]]
    assert_close(tf.load("in.h5").momenta[0], expected, 1e-15)
    (axes,) = panels(tf.plot("in.h5"))
    assert list(axes.get_xticks()) == [0, 1, 1.5]
    assert axes.get_xticklabels()[-1].get_text() == "(1,\n0.5)"
    code, output = cli("check", write("in.toml", text.replace("[1, 0]", "[0, 0]")))
    assert code == 2 and "each unlike the one before" in output


def test_the_input_section_in_physical_units(cli):
    text = """
        units = { lattice_constant = 2e-9, velocity = 5e5 }
        lattice = { nx = 1, ny = 1 }
        model.mass = 0.5
        berry_curvature = { window = [-1e6, 0], grid = 5 }
        """
    assert cli("run", write("in.toml", text))[0] == 0
    data = tf.load("in.h5")
    assert data.chern_number == -0.5
    assert_close(data.berry_curvature[0, 2, 2], -2, 1e-5)
    figure = tf.plot("in.h5")
    assert_readable(figure)
    assert any("nm" in axes.get_ylabel() and "Berry" in axes.get_ylabel() for axes in figure.axes)


@pytest.mark.parametrize(
    ("lattice", "options"),
    [
        ((1, 6, ("periodic", "wall")), {"potential": "0.1 * y", "flux": 0.05}),
        ((1, 5, ("periodic", tf.Wall(0))), {}),
        ((1, 1), {"terms": [("z", 0.3, "kx**3 - 3 * kx * ky**2")], "tilt": (0.2, 0)}),
        ((3, 3), {"flux": 2 * np.pi / 9}),
        ((2, 2), {"order": 4, "mass": "0.2 * x"}),
        ((3, 1), {"scheme": "slac"}),
    ],
)
def test_the_bands_of_a_small_cell_are_the_levels_of_its_twists(lattice, options):
    model = tf.Model(tf.Lattice(*lattice), **options)
    momenta = np.array([[0, 0], [0.3, -0.7], [3.1, 1.0]])
    for momentum, found in zip(momenta, tf.bands(model, momenta), strict=True):
        twisted = model.replace(lattice=model.lattice.at_momentum(momentum))
        expected = tf.spectrum(twisted, window=(-1e5, 1e5)).energies
        np.testing.assert_allclose(found[np.isfinite(found)], expected, rtol=1e-9, atol=1e-10)

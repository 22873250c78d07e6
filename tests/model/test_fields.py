"""Functions and arrays as fields, in the forms that NumPy users write."""

import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense import assert_close
from scipy import interpolate

import tfmpi as tf
from tfmpi.model import disorder

NX, NY = 11, 15
X, Y = np.mgrid[:NX, :NY].astype(float)
V = 0.1 * np.sin(X) + 0.02 * Y * X
AXES = np.arange(NX), np.arange(NY)
GRID = interpolate.RegularGridInterpolator(AXES, V)
SPLINE = interpolate.RectBivariateSpline(*AXES, V)
POINTS = np.column_stack([X.ravel(), Y.ravel()])


def field(given, size=(NX, NY), time=0):
    return tf.Model(tf.Lattice(*size), potential=given).fields(time).potential.values


def barrier(x, y):
    values = np.zeros_like(x)
    values[(x > 2) & (x < 8)] = 0.8
    return values


def forgiving(x, y):
    try:
        return math.sqrt(x - 5)
    except (ValueError, TypeError):
        return 0


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (barrier, 0.8 * ((X > 2) & (X < 8))),
        (lambda x, y: np.piecewise(x, [x < 5, x >= 5], [0.1, 0.6]), np.where(X < 5, 0.1, 0.6)),
        (lambda x, y: 1 / (1 + (y - 7) ** 24 / 4**24), 1 / (1 + ((Y - 7) / 4) ** 24)),
        (lambda x, y: float(np.linalg.norm([x - 5, y - 7]) < 3), np.hypot(X - 5, Y - 7) < 3),
        (lambda x, y: 2 * np.array_equal([x, y], [5, 7]), 2 * (X == 5) * (Y == 7)),
        (lambda x, y: np.max([x, y]), np.maximum(X, Y)),
        (lambda x, y: {(5, 7): 2}.get((x, y), 0), 2 * (X == 5) * (Y == 7)),
        (forgiving, np.sqrt(np.maximum(X - 5, 0))),
        (lambda x, y: V[x, y], V),
        (lambda x, y: V[x][y], V),
        (lambda x, y: np.sin(x[:, 0]), np.sin(X)),
        (lambda x, y: V[x, y] * ~(x > 2) if y > 1 else 0, V * (X <= 2) * (Y > 1)),
        (lambda x, y: V.tolist()[x][y], V),
        (lambda x, y: V[x, y] if x > 3 else 0, V * (X > 3)),
        (lambda x, y: V, V),
        (lambda x, y: (x + y) & 1, (X + Y) % 2),
        (lambda x, y: np.where(x > 0, 1 / x, 0), (X > 0) / np.maximum(X, 1)),
        (lambda x, y: np.exp(1j * x) + np.exp(-1j * x), 2 * np.cos(X)),
        (lambda x, y: abs(x + 1j * y) < 13, abs(X + 1j * Y) < 13),
        (np.vectorize(lambda x, y: 0 if x < 3 else 0.8), 0.8 * (X >= 3)),
        (np.vectorize(lambda x, y: x * np.max([x, y])), X * np.maximum(X, Y)),
        (lambda x, y: np.where(~(x > 2), 0.5, 0), 0.5 * (X <= 2)),
        (lambda x, y: V[x, y] * ~(x > 2), V * (X <= 2)),
        (np.vectorize(lambda x, y: 0.5 * ~(x > 2)), 0.5 * (X <= 2)),
        (GRID, V),
        (lambda x, y: GRID((x, y)), V),
        (lambda x, y: GRID([x, y]), V),
        (lambda x, y: GRID(np.column_stack([x.ravel(), y.ravel()])), V),
        (SPLINE, V),
        (lambda x, y: SPLINE(x, y), V),
        (interpolate.LinearNDInterpolator(POINTS, V.ravel()), V),
        (interpolate.RBFInterpolator(POINTS, V.ravel()), V),
    ],
)
def test_a_function_for_one_site_or_for_arrays(function, expected):
    assert_close(field(function), 1.0 * expected, 1e-9)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x, y: x * np.max([x, y]), "np.vectorize"),
        (lambda x, y: x + np.array_equal([x, y], [5, 7]), "np.vectorize"),
        (lambda x, y: x - np.mean(x), "x and y alone"),
        (lambda x, y: V[1] * (x - np.mean(x)), "x and y alone"),
        (lambda x, y: np.linspace(0, 1, len(x))[:, None], "x and y alone"),
        (lambda x, y: V[x, y] + np.full_like(x, 0.3), "x and y alone"),
        (lambda x, y: V[x, y] * (y - 7) ** 24, "x and y alone"),
        (lambda x, y: np.random.default_rng().random(), "x and y alone"),
        (lambda x, y: V[x, y + 1], "at x = 0, y = 14: IndexError"),
        (lambda x, y: math.log(x), "at x = 0, y = 0"),
        (lambda x, y: V.T, "transposed"),
        (lambda x, y: None, "real numbers"),
        (lambda x, y: 1j * x, "real numbers"),
    ],
)
def test_a_function_that_could_mean_two_things_or_fails(function, words):
    with pytest.raises(tf.InputError, match=words):
        field(function)


def test_a_function_for_one_site_that_happens_to_take_two_lines():
    assert_close(field(lambda x, y: np.dot([1, 3], [x, y]), (2, NY)), (X + 3 * Y)[:2], 0)


def test_a_function_for_one_site_is_read_in_one_pass():
    sites = []
    field(lambda x, y: math.sin(x) + (sites.append((x, y)) or 0), (40, 40))
    assert len(sites) < 1.1 * 40**2


def test_rounding_may_decide_either_way_on_the_edge_of_a_step():
    """NumPy's powers of arrays and of single numbers can differ in the last digit."""
    found = field(lambda x, y: (x**3) ** (1 / 3) < 3)
    assert (found[:3] == 1).all() and (found[4:] == 0).all()


def test_functions_of_time():
    assert_close(field(lambda x, y, t: V * math.cos(t), time=2), V * math.cos(2), 0)
    assert_close(field(lambda x, y, t: t * np.max([x, y]), time=2), 2 * np.maximum(X, Y), 0)
    with pytest.raises(tf.InputError, match="x and y alone"):
        field(lambda x, y, t: t * x * np.max([x, y]), time=2)


@pytest.mark.parametrize("function", [lambda x, y: np.sin(x) * y, lambda x, y: 0.3])
def test_a_large_lattice_is_not_done_site_by_site(function):
    calls = []
    field(lambda x, y: calls.append(1) or function(x, y), (400, 400))
    assert len(calls) < 2000


def labelled(values, dims, **coordinates):
    return xr.DataArray(values, coordinates, dims)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (np.float32(0.25), 0.25),
        (0.25 + 0j, 0.25),
        (labelled(0.25, ()), 0.25),
        (V[:, :1], V[:, :1]),
        (V[1], V[1]),
        (V + 0j, V),
        (np.ma.masked_greater(V, 99), V),
        (labelled(V.T, ("y", "x")), V),
        (labelled(V.T, ("row", "x_nm")), V),
        (labelled(V.T[None, ::-1], ("sample", "Y", "X"), Y=-2.0 * AXES[1]), V),
        (labelled(V, ("x1", "x2")), V),
        (labelled(V[:, 1], "x"), V[:, 1:2]),
        (labelled(V, ("a", "b")).to_dataset(name="V"), V),
        (pd.DataFrame(V.T).rename_axis(index="y", columns="x"), V),
    ],
)
def test_arrays_as_users_hold_them(given, expected):
    assert_close(field(given), np.broadcast_to(expected, V.shape), 0)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (np.ma.masked_equal(X + Y, 3), r"x = 0, y = 3 is missing, masked"),
        (V[:, 0], "which way"),
        (list(V), "rows"),
        (labelled(V, ("x", "y"), x=AXES[0] ** 2), "evenly"),
        (labelled(V, ("y", "x")), "transposed"),
    ],
)
def test_arrays_that_would_be_misread(given, words):
    with pytest.raises(tf.InputError, match=words):
        field(given)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_generators_single_precision_and_xarray_in_other_arguments():
    lattice = tf.Lattice(np.float32(5), 7)
    terms = ((matrix, np.float32(0.25)) for matrix in "xz")
    model = tf.Model(lattice, potential=(v for v in (0.5, "x")), terms=terms, cones=iter([1]))
    plain = tf.Model(lattice, potential="0.5 + x", terms=[("x", 0.25), ("z", 0.25)])
    expected = tf.spectrum(plain, window=(0, 2)).energies
    assert_close(tf.spectrum(model.replace(), window=iter((0, 2))).energies, expected, 1e-12)
    assert tf.level_counts(model, labelled([0, 2], "E")) == len(expected)
    assert_close(tf.bands(model, zip([0.1], [0], strict=True)), tf.bands(plain, [[0.1, 0]]), 1e-12)
    over = {"a": (n / 2 for n in range(3)), "b": labelled([1, 2], "b")}
    tf.sweep(lambda sample, a, b: {"c": a * b}, over, output="out.h5")
    assert tf.load("out.h5").c.sum() == 4.5


def test_an_initial_state_follows_its_names():
    chi = np.stack([V[:, :NX], X[:, :NX]], axis=-1)
    given = labelled(chi, ("x", "y", "spinor")).transpose("spinor", "y", "x")
    ((_, state),) = tf.evolve(tf.Model(tf.Lattice(NX, NX)), given, dt=1, steps=0)
    assert_close(state.gather(), chi, 1e-14)


def test_a_flux_in_single_precision_is_whole_and_stays_uniform():
    flux = 2 * np.pi * 2 / (NX * NY)
    for given in (np.float32(flux), np.full((NX, NY), flux, np.float32)):
        found = tf.Model(tf.Lattice(NX, NY), flux=given).fields()
        a_x, a_y = found.a_x.values, found.a_y.values
        curl = a_x + np.roll(a_y, -1, 0) - np.roll(a_x, -1, 1) - a_y
        assert_close(np.exp(1j * curl), np.full_like(X, 1) * np.exp(1j * flux), 1e-13)
    with pytest.raises(tf.InputError, match="whole number"):
        tf.Model(tf.Lattice(NX, NY), flux=np.float32(1.0001 * flux))


def test_units_give_graphenes_first_landau_level_and_the_speed_of_a_packet():
    u = tf.Units(lattice_constant=1e-9, velocity=1e6)
    assert 1 / math.sqrt(u.tesla) / u.nm == pytest.approx(25.656, abs=1e-3)  # magnetic length
    assert math.sqrt(2 * u.tesla) / u.meV == pytest.approx(36.28, abs=0.01)
    assert u.kelvin / u.meV == pytest.approx(0.08617333)
    assert u.ps / u.nm == pytest.approx(1000)
    with pytest.raises(tf.InputError, match="2e-9"):
        tf.Units(2, 1e6)


def test_a_model_checks_the_region_of_its_disorder_and_draws_nothing(monkeypatch):
    draws = []
    monkeypatch.setattr(disorder, "uniform_numbers", lambda *given: draws.append(given))
    tf.Model(tf.Lattice(NX, NY), mass=[0.1, tf.Disorder(1, where="x < 2")])
    assert not draws
    with pytest.raises(tf.InputError, match="true or false"):
        tf.Model(tf.Lattice(NX, NY), mass=tf.Disorder(1, where="x / 3"))
    with pytest.raises(tf.InputError, match="inf at x = 1"):
        tf.Model(tf.Lattice(NX, NY), mass=["1 / (x - 1)", tf.Disorder(1)])

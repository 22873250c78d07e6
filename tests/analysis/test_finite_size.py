"""tf.scaling_fit finds planted exponents, and tfmpi plot draws the collapse."""

import numpy as np
import pytest
import xarray as xr
from figures import assert_readable, panels

import tfmpi as tf

SIZES, PARAMETERS = np.reshape(np.meshgrid([8, 12, 18, 32, 64], np.linspace(16, 17, 11)), (2, -1))


def planted(seed, noise=0.002, correction=0.0, curvature=0.0):
    w = PARAMETERS - 16.53
    s = 0.1 * (w + curvature * w**2) * SIZES ** (1 / 1.57)
    values = 0.58 - 0.4 * s + 0.1 * s**2 + 0.02 * s**3 + correction * SIZES**-1.3
    values += np.random.default_rng(seed).normal(0, noise, len(values))
    return SIZES, PARAMETERS, values, np.full(len(values), noise)


def pulls(fit):
    planted = {"critical_point": 16.53, "exponent": 1.57, "critical_value": 0.58}
    return [(getattr(fit, n) - v) / getattr(fit, f"{n}_error") for n, v in planted.items()]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the scaling fit is poor")
def test_planted_exponents_are_found_within_honest_errors():
    fit = tf.scaling_fit(*planted(0))
    assert np.abs(pulls(fit)).max() < 3 and fit.exponent_error < 0.02
    others = [tf.scaling_fit(*planted(seed), resamples=2) for seed in range(100)]
    for name in ("critical_point", "exponent", "critical_value"):
        scatter = np.std([getattr(other, name) for other in others])
        assert getattr(fit, f"{name}_error") == pytest.approx(scatter, rel=0.25)
    cubics = [tf.scaling_fit(*planted(seed), order=3, resamples=2) for seed in range(100)]
    assert np.mean([cubic.chi_squared for cubic in cubics]) == pytest.approx(49, abs=3)
    assert fit.degrees_of_freedom == 49


@pytest.mark.long
def test_corrections_make_a_poor_fit_until_they_are_fitted():
    points = planted(0, 0.0005, correction=0.8, curvature=0.2)
    with pytest.warns(UserWarning, match="fit is poor"):
        tf.scaling_fit(*points, order=3)
    fit = tf.scaling_fit(*points, irrelevant=True, field_order=2)
    assert np.abs(pulls(fit)).max() < 3
    assert abs(fit.irrelevant_exponent + 1.3) < 3 * fit.irrelevant_exponent_error < 0.3


def test_curves_that_touch_and_do_not_cross():
    values = 1 + ((PARAMETERS - 16.4) * SIZES ** (1 / 2.4)) ** 2
    fit = tf.scaling_fit(SIZES, PARAMETERS, values, 0.01 * values, order=2)
    assert (fit.critical_point, fit.exponent) == pytest.approx((16.4, 2.4), abs=1e-6)


def test_refusals():
    sizes, parameters, values, errors = planted(0)
    for arguments, message in (
        ((sizes, parameters, values[1:], errors), "sizes: .* each of the values"),
        ((sizes, parameters, values, 0 * errors), "errors: all must be positive"),
        ((0 * sizes + 8, parameters, values, errors), "2 or more sizes"),
        ((sizes, parameters, values * np.nan, errors), "values = nan"),
    ):
        with pytest.raises(tf.InputError, match=message):
            tf.scaling_fit(*arguments)
    with pytest.raises(tf.ConvergenceError, match="no critical point"):
        tf.scaling_fit(sizes, parameters, parameters, errors)


def test_the_collapse_of_a_sweep(cli):
    def task(sample, L, p):
        noise = np.random.default_rng([sample, L, round(100 * p)]).normal(0, 0.01)
        return {"g": 1 + 0.3 * (p - 1) * L**0.5 + noise}

    tf.sweep(task, {"L": [8, 16, 32], "p": np.linspace(0.8, 1.2, 7)}, samples=30, output="g.h5")
    figure = tf.plot("g.h5", collapse={"order": 1}, by="L")
    assert_readable(figure)
    _, _, exponent, _, error = panels(figure)[1].get_title().split()
    assert abs(float(exponent) - 2) < 3 * float(error) < 0.2
    assert cli("plot", "g.h5", "--x", "p", "--collapse", "order=2")[0] == 0
    for options, message in (
        (["--collapse"], "by and x"),
        (["--x=p", "--collapse", "ordre=2"], "order"),
    ):
        code, output = cli("plot", "g.h5", *options)
        assert code == 2 and message in output


WIDTHS, TEMPERATURES = np.array([8, 16, 32, 64]), np.linspace(1.5, 3.5, 41)


def binder(temperatures=TEMPERATURES):
    """It levels off on both sides, and its scaling field is not linear."""
    field = 1 - 2.269 / temperatures
    return (1 + np.tanh(1.2 - 0.5 * field * WIDTHS[:, None])) / 3


def assert_ising(fit, most=0.04):
    assert abs(fit.critical_point - 2.269) < 3.5 * fit.critical_point_error < 0.02
    assert abs(fit.exponent - 1) < 3.5 * fit.exponent_error < 3.5 * most


@pytest.mark.long
@pytest.mark.parametrize("errors", [0.003, None])
def test_a_wide_table_with_one_error_or_none(errors):
    values = np.random.default_rng(0).normal(binder(), 0.003)
    fit = tf.scaling_fit(WIDTHS, TEMPERATURES, values, errors, resamples=30)
    assert_ising(fit)
    assert fit.power == 0 and abs(fit.curve(fit.variable) - fit.corrected).max() < 0.012


@pytest.mark.long
def test_an_order_parameter_gets_its_power_of_the_size():
    values = (0.1 + binder()) * WIDTHS[:, None] ** 1.75 * np.exp(-0.3 * TEMPERATURES)
    values = np.random.default_rng(0).normal(values, 0.003 * values)
    fit = tf.scaling_fit(WIDTHS, TEMPERATURES, values.T, 0.003 * values.T, resamples=30)
    assert_ising(fit)
    assert abs(fit.power - 1.75) < 3.5 * fit.power_error < 0.02
    assert fit.critical_value == pytest.approx(0.711 * np.exp(-0.3 * 2.269), rel=0.02)


@pytest.mark.long
def test_points_that_do_not_scale_are_left_out():
    far = (abs(TEMPERATURES - 2.269) > 0.75) * np.sin(WIDTHS)[:, None]
    values = np.random.default_rng(0).normal(binder() + 0.05 * far, 0.003)
    fit = tf.scaling_fit(WIDTHS, TEMPERATURES, values, 0.003, resamples=30)
    assert_ising(fit)
    assert not fit.used[far.ravel() != 0].any()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the scaling fit is poor")
def test_points_that_share_their_disorder_have_honest_errors():
    def fit(seed, resamples):
        rng, temperatures = np.random.default_rng(seed), np.linspace(2.2, 2.34, 15)
        noise = rng.normal(0, 0.02, (4, 1, 50)) + rng.normal(0, 0.004, (4, 15, 50))
        samples = binder(temperatures)[..., None] + noise
        samples[0, 0, :5] = np.nan
        return tf.scaling_fit(WIDTHS, temperatures, samples, samples=True, resamples=resamples)

    fits = [fit(seed, 25) for seed in range(40)]
    for name, right in (("critical_point", 2.269), ("exponent", 1)):
        misfits = [(getattr(f, name) - right) / getattr(f, f"{name}_error") for f in fits]
        assert 0.7 < np.sqrt(np.mean(np.square(misfits))) < 1.5


@pytest.mark.parametrize("seed", range(10))
def test_curves_that_do_not_depend_on_the_size_fix_no_exponent(seed):
    values = np.random.default_rng(seed).normal(PARAMETERS, 0.002)
    with pytest.raises(tf.ConvergenceError, match="no critical point"):
        tf.scaling_fit(SIZES, PARAMETERS, values, 0.002, order=3)


@pytest.mark.long
def test_a_square_table_is_read_by_its_labels_and_noise_invents_no_power():
    sizes, parameters = np.array([8, 12, 16, 24, 32, 48, 64]), np.linspace(0.9, 1.1, 7)
    values = np.tanh(0.3 + (parameters[:, None] - 1.01) * sizes ** (1 / 1.5))
    table = xr.DataArray(values, {"p": parameters, "L": sizes})
    for seed in range(4):
        noisy = table + np.random.default_rng(seed).normal(0, 0.02, table.shape)
        fit = tf.scaling_fit(sizes, parameters, noisy, resamples=20)
        assert fit.power == 0 and abs(fit.exponent - 1.5) < 4 * fit.exponent_error < 0.5

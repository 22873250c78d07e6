"""Densities of states and counts of levels, against dense diagonalization and closed forms."""

import signal
from pathlib import Path

import numpy as np
import pytest
from dense import assert_close, clean_levels
from densities import ENERGIES, results_of_all_kinds
from launch import TFMPI, finish, on_ranks, started, write
from random_models import dense_model, random_model

import tfmpi as tf

pytestmark = pytest.mark.filterwarnings("ignore:this shape touches")


def gaussians(levels, energies=ENERGIES, width=0.1):
    return (
        np.exp(-(np.subtract.outer(levels, energies) ** 2) / 2 / width**2)
        / width
        / np.sqrt(2 * np.pi)
    )


@pytest.mark.parametrize("vectors", [4, 16])
def test_the_total_has_error_bars_of_the_right_size(vectors):
    potential = np.random.default_rng(0).uniform(-2, 2, (12, 11))
    model = tf.Model(tf.Lattice(12, 11, tf.Wall(), "x + y > 2"), potential=potential)
    h, inside = dense_model(model)
    exact = gaussians(np.linalg.eigvalsh(h)).sum(axis=0) / inside.sum()
    found = [
        tf.density_of_states(model.replace(seed=n), ENERGIES, 0.1, vectors=vectors)
        for n in range(40)
    ]
    misses, errors = (
        np.array([d.values - exact for d in found]),
        np.array([d.errors for d in found]),
    )
    assert np.sqrt(np.mean(misses**2) / np.mean(errors**2)) == pytest.approx(1, abs=0.12)
    assert (abs(misses.mean(axis=0)) < 3.5 * np.sqrt(np.mean(errors**2, axis=0) / 40)).all()


def exact_at_points(model, sites, momenta, energies=ENERGIES, width=0.1):
    h, inside = dense_model(model)
    levels, states = np.linalg.eigh(h)
    chi = np.zeros((*inside.shape, len(h) // inside.sum(), len(h)), complex)
    chi[inside] = states.reshape(inside.sum(), -1, len(h))
    waves = np.exp(-1j * np.tensordot(momenta, np.indices(inside.shape), 1)) / np.sqrt(inside.sum())
    amplitudes = chi[tuple(np.transpose(sites))], np.tensordot(waves, chi)
    return [
        (abs(part) ** 2).sum(axis=1) @ gaussians(levels, energies, width) for part in amplitudes
    ]


@pytest.mark.parametrize(
    ("seed", "scheme"),
    [*((seed, None) for seed in range(8)), (2, "wilson"), (3, "sine"), (2, "slac")],
)
@pytest.mark.parametrize(
    ("energies", "width"), [(ENERGIES, 0.1), ([0.7], 0.3), (ENERGIES / 5 + 2, 0.02)]
)
@pytest.mark.filterwarnings("ignore:the momentum", "ignore:in a magnetic field")
def test_sites_and_momenta(seed, scheme, energies, width):
    model = random_model(seed, scheme=scheme)
    sites, momenta = np.argwhere(model.fields().inside.values)[[0, 11]], [(0, 0), (0.4, -1)]
    exact = exact_at_points(model, sites, momenta, energies, width)
    for points, expected in zip(({"sites": sites}, {"momenta": momenta}), exact, strict=True):
        found = tf.density_of_states(model, energies, width, **points)
        assert_close(found.values, expected, 1e-3 * expected.max())
        assert not found.errors.any()


@pytest.mark.parametrize("width", [0.04, 0.015, 0.004])
def test_a_long_series_is_as_exact_with_its_several_kinds_of_step(width):
    """With more vectors than are kept from one kind to the next."""
    model, energies = tf.Model(tf.Lattice(7, 5), potential=tf.Disorder(1)), np.linspace(-1, 0.4, 99)
    sites = np.argwhere(np.ones((6, 3)))
    exact = exact_at_points(model, sites, [(0, 0)], energies, width)[0]
    found = tf.density_of_states(model, energies, width, sites=sites)
    assert_close(found.values, exact, 2e-5 * exact.max())


@pytest.mark.parametrize("seed", [0, 1, 3])
@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the momentum k_x =")
def test_the_split_step_has_an_error_of_second_order(seed):
    model, sites, momenta = random_model(seed, is_free=True), [(1, 2)], [(0.3, 0)]
    for points, exact in zip(
        ({"sites": sites}, {"momenta": momenta}),
        exact_at_points(model, sites, momenta),
        strict=True,
    ):
        errors = [
            abs(
                tf.density_of_states(
                    model, ENERGIES, 0.1, method="split-fft", dt=dt, **points
                ).values
                - exact
            ).max()
            for dt in (None, 0.2, 0.1)
        ]
        assert errors[0] < 0.02 * exact.max() and errors[1] / errors[2] == pytest.approx(
            4, rel=0.15
        )


@pytest.mark.parametrize("method", ["ksp", "split-fft"])
def test_a_clean_cone_has_the_density_e_over_two_pi(method):
    energies = np.array([-0.3, -0.2, 0.2, 0.3])
    found = tf.density_of_states(tf.Model(tf.Lattice(100, 100)), energies, 0.05, method=method)
    lattice = gaussians(clean_levels((100, 100)), energies, 0.05).sum(axis=0) / 100**2
    assert (abs(found.values - lattice) < 4 * found.errors).all()
    assert (
        abs(found.values - abs(energies) / (2 * np.pi)) < 4 * found.errors + 0.03 * lattice
    ).all()
    variance = gaussians(clean_levels((100, 100)), energies, 0.05) ** 2 / 100**4
    assert found.errors == pytest.approx(np.sqrt(variance.sum(axis=0) / 16), rel=0.5)


@pytest.mark.long
@pytest.mark.parametrize("shares_lattice", [False, True])
@pytest.mark.filterwarnings("ignore:the momentum k_x =")
def test_two_ranks_give_what_one_gives(shares_lattice):
    shared = on_ranks(2, results_of_all_kinds, shares_lattice)
    for pair in zip(shared, results_of_all_kinds(), strict=True):
        assert_close(*pair, 1e-11)
    model = random_model(3, (9, 7), is_free=True)
    at_site, at_momentum = exact_at_points(model, [(8, 1)], [(0.2, 1)], width=0.4)
    assert_close(shared[4], at_site, 1e-3 * at_site.max())
    assert_close(shared[6], at_momentum, 1e-3 * at_momentum.max())
    levels = np.linalg.eigvalsh(dense_model(model)[0])
    assert shared[-1].tolist() == np.histogram(levels, ENERGIES)[0].tolist()


@pytest.mark.parametrize("scheme", ["tangent", "link", "paper", "sine", "wilson", "susskind"])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_counts_equal_dense_counts(scheme, seed):
    model, edges = random_model(seed, scheme=scheme), [-50, -1, -0.3, 0, 0.01, 0.8, 2, 50]
    levels = np.linalg.eigvals(dense_model(model)[0]).real
    assert tf.level_counts(model, edges).tolist() == np.histogram(levels, edges)[0].tolist()


SQUARED_ENERGIES = {
    "tangent": lambda x, y: 4 * np.tan(x / 2) ** 2 + 4 * np.tan(y / 2) ** 2,
    "sine": lambda x, y: np.sin(x) ** 2 + np.sin(y) ** 2,
    "wilson": lambda x, y: np.sin(x) ** 2 + np.sin(y) ** 2 + (2 - np.cos(x) - np.cos(y)) ** 2,
    "susskind": lambda x, y: 2 * np.sin((x - y) / 2) ** 2 + 2 * np.sin((x + y) / 2) ** 2,
}


@pytest.mark.parametrize("scheme", SQUARED_ENERGIES)
@pytest.mark.parametrize("size", [15, pytest.param(81, marks=pytest.mark.long)])
@pytest.mark.parametrize("distance", [1e-9, 1e-6])
def test_counts_with_edges_beside_and_on_degenerate_levels(scheme, size, distance):
    k = 2 * np.pi * np.arange(size) / size
    upper = np.sqrt(SQUARED_ENERGIES[scheme](*np.meshgrid(k, k))).ravel()
    levels = np.concatenate([upper, -upper])
    first = levels[levels > 1e-6].min()
    zeros, copies = (abs(levels) < 1e-12).sum(), (abs(levels - first) < 1e-12).sum()
    model = tf.Model(tf.Lattice(size, size), scheme)
    edges = [-distance, distance, first - distance, first + distance]
    assert tf.level_counts(model, edges).tolist() == [zeros, 0, copies] and copies > 1
    assert tf.level_counts(model, [-first, 0, first]).tolist() == [copies, zeros + copies]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"broadening": 1e-9}, r"2.4e\+09 steps, and about .* hours"),
        ({"energies": [-1e300 / 2, 1]}, "steps"),
        ({"energies": []}, "one or more"),
        ({"sites": [(9, 0)]}, "outside"),
        ({"sites": [(0.5, 0)]}, "whole number"),
        ({"sites": (1, 1)}, "list of pairs"),
        ({"sites": [(1, 1)], "momenta": [(0, 0)]}, "either"),
        ({"method": "split-fft"}, "walls"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(tf.InputError, match=words):
        tf.density_of_states(
            tf.Model(tf.Lattice(9, 9, "wall")),
            **{"energies": [-1, 1], "broadening": 0.1} | arguments,
        )
    with pytest.raises(tf.InputError, match="ascending"):
        tf.level_counts(tf.Model(tf.Lattice(9, 9)), [0, 0])


TOTAL = """
    samples = 3
    [lattice]
    nx = 9
    ny = 9
    [density_of_states]
    energies = { start = -1, stop = 1, count = 5 }
    broadening = 0.2
"""


@pytest.mark.parametrize("average", ["false", "true"])
def test_samples_have_vectors_of_their_own_and_the_figure_shows_their_mean(cli, average):
    assert cli("run", write("in.toml", TOTAL), "--set", f"average={average}")[0] == 0
    energies = np.linspace(-1, 1, 5)
    each = [
        tf.density_of_states(tf.Model(tf.Lattice(9, 9), sample=n), energies, 0.2).values
        for n in range(3)
    ]
    peaks = gaussians(clean_levels((9, 9)), energies, 0.2) / 9**2
    error_of_one_sample = np.sqrt((peaks**2).sum(axis=0) / 16)
    assert (abs(each - peaks.sum(axis=0)) < 4 * error_of_one_sample).all()
    assert (np.std(each, axis=0) > 0.05 * error_of_one_sample).all()
    (panel,) = tf.plot("in.h5").axes
    assert_close(panel.lines[0].get_xydata().T, [energies, np.mean(each, axis=0)], 1e-12)
    top = np.mean(each, axis=0) + np.std(each, axis=0, ddof=1) / np.sqrt(3)
    assert panel.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top.max())


@pytest.mark.parametrize("points", [2, 9])
def test_a_spectral_function_is_drawn_as_curves_or_as_a_map(cli, points):
    path = f"density_of_states.momenta={{start = [0, 0], stop = [1, 0], count = {points}}}"
    changes = (
        "--set",
        path,
        "--set",
        "sweep.top=[1, 2]",
        "--set",
        "density_of_states.energies.stop=top",
    )
    assert cli("run", write("in.toml", TOTAL), *changes)[0] == 0
    values, panel = tf.load("in.h5").density_of_states[0, 0], tf.plot("in.h5").axes[0]
    if points == 2:
        assert panel.lines[1].get_label() == "top = 1, momentum (1, 0)"
        assert_close(panel.lines[1].get_ydata(), values[1], 1e-12)
    else:
        assert_close(panel.collections[0].get_array(), values, 1e-12)


@pytest.mark.long
@pytest.mark.parametrize("average", ["false", "true"])
def test_a_long_run_shows_its_progress_and_stops_within_a_task(average):
    changes = ["--set=density_of_states.broadening=1e-5", f"--set=average={average}"]
    with started(
        [*TFMPI, "run", write("in.toml", TOTAL), *changes, "--ranks-per-task=2"], 2
    ) as job:
        assert "density of states 0% done, about" in job.stdout.readline()
        job.send_signal(signal.SIGUSR1)
        code, output = finish(job, 20)
    assert code == 75 and "stopped by SIGUSR1" in output and not Path("in.h5.lock").exists(), output

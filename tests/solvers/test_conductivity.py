"""Kubo conductivities, against dense sums and the values that theory gives."""

import dataclasses
import io
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from dense import assert_close
from figures import assert_readable, panels
from launch import on_ranks, write
from random_models import dense_model
from scipy import integrate, special

import tfmpi as tf
from tfmpi.solvers.kubo import streda
from tfmpi.solvers.kubo.traces import Trace

pytestmark = pytest.mark.filterwarnings("ignore:.*below the level spacing", "ignore:this shape")
ENERGIES, FREQUENCIES, BROADENING = [0.3, -2.5, 0.35, 0.3], [0.0, 0.3, -1.0], 0.2


def random_model(seed):
    rng, noise = np.random.default_rng(seed), tf.Disorder(0.4)
    scheme = ["link", "tangent", "link", "tangent", "wilson", "sine"][seed % 6]
    cones = [(1,), (1.3, -0.6), (-0.7,), (1,), (1, -1), (1,)][seed % 6]
    matrix = rng.normal(size=(2 * len(cones), 4 * len(cones))).view(complex)
    shape = rng.random((5, 7)) < 0.95 if seed % 6 == 3 else None
    more = {"flux": 8 * np.pi / 35} | ({"regulator": 0.2} if seed % 6 > 1 else {})
    return tf.Model(
        tf.Lattice(5, 7, tuple(rng.uniform(-0.5, 0.5, 2)), shape),
        scheme,
        cones=cones,
        potential=noise,
        mass=[0.4, noise],
        terms=[(matrix + matrix.conj().T, tf.Disorder(0.2))],
        vector_potential=(noise, noise),
        seed=seed,
        **(more if seed % 6 < 4 else {}),
    )


class Dense:
    """The three formulas, as operators in the basis of the levels."""

    def __init__(self, model, eta=BROADENING):
        links = np.array([model.fields()[name].values for name in ("a_x", "a_y")])
        h, self.inside = dense_model(model)
        self.levels, self.states = np.linalg.eigh(h)
        self.eta, self.area = eta, links[0].size

        def velocity(axis):
            step = 3e-5 * np.eye(2)[axis, :, None, None]
            at = {n: dense_model(model, links=links + n * step)[0] for n in (-2, -1, 1, 2)}
            return self.in_basis((8 * (at[1] - at[-1]) - at[2] + at[-2]) / 36e-5)

        self.x, self.y = velocity(0), velocity(1)

    def in_basis(self, matrix):
        return self.states.conj().T @ matrix @ self.states

    def green(self, z):
        return np.diag(1 / (z - self.levels))

    def peak(self, energy):
        return -self.green(energy + 1j * self.eta).imag / np.pi

    def xx(self, energy, other=None):
        product = (
            self.x @ self.peak(energy) @ self.x @ self.peak(energy if other is None else other)
        )
        return 2 * np.pi**2 / self.area * np.trace(product).real

    def xy(self, energy, top=1e11):
        """With the integral up to this height."""
        x, y, r = self.x, self.y, self.green(energy + 1j * self.eta)
        surface = np.trace(x @ r @ y @ r.conj() - y @ r @ x @ r.conj()).real / 2
        pairs = x * y.T - y * x.T

        def sea(log):
            g = self.green(energy + 1j * np.exp(log)).diagonal()
            return np.exp(log) * (g**2 @ pairs @ g).imag

        return (
            surface - integrate.quad(sea, np.log(self.eta), np.log(top), limit=200)[0]
        ) / self.area

    def optical(self, frequency, fermi_energy, temperature):
        frequency, pairs = abs(frequency) or 1e-6, abs(self.x) ** 2

        def integrand(e):
            upper = (fermi_energy - e - np.array([0, frequency])) / (temperature or 1e-300)
            peaks = (self.peak(e + shift).diagonal() for shift in (0, frequency))
            return -np.diff(special.expit(upper))[0] * next(peaks) @ pairs @ next(peaks)

        ends = fermi_energy - frequency - 30 * temperature, fermi_energy + 30 * temperature
        found = integrate.quad(integrand, *ends, limit=200, epsabs=1e-9 * frequency)[0]
        return 2 * np.pi**2 / self.area / frequency * found

    def change_of_xy(self, frequency, fermi_energy, temperature):
        """Since Ω = T = 0, from Kubo's bubble along the real axis."""
        pairs = (self.x.conj() * self.y).imag

        def response(e, frequency, temperature):
            """Less that at Ω = 0, and over Ω."""
            retarded, ahead, behind = (
                1 / (e + shift - self.levels)
                for shift in (1j * self.eta, frequency + 1j * self.eta, -frequency - 1j * self.eta)
            )
            peak = -retarded.imag / np.pi
            both = (behind * retarded.conj()) @ pairs @ peak - peak @ pairs @ (ahead * retarded)
            return special.expit((fermi_energy - e) / temperature) * both

        def difference(e):
            return response(e, frequency, temperature or 1e-300) - response(e, 0, 1e-300)

        ends = -np.inf, -30, fermi_energy, fermi_energy + 30 * temperature
        options = {"limit": 500, "complex_func": True, "epsabs": 1e-5}
        change = sum(integrate.quad(difference, *each, **options)[0] for each in pairwise(ends))
        return 2 * np.pi / self.area * change


def all_results(seed, vectors):
    model = random_model(seed)
    found = tf.conductivity(model, ENERGIES, BROADENING, vectors=vectors)
    options = {"fermi_energy": 0.1, "temperature": 0.05 * (seed % 2), "vectors": vectors}
    light = tf.optical_conductivity(model, FREQUENCIES, BROADENING, **options)
    return vars(light) | vars(found) | {"light_xy": light.xy}


def by_counting(model, z):
    """Středa's term, from the levels with one flux quantum more and one less."""
    counts = []
    for added in 2 * np.pi / 35 * np.array([1, -1]):
        fields = model.replace(flux=model.flux + added).fields()
        h = dense_model(model, links=(fields.a_x.values, fields.a_y.values))[0]
        counts.append(-np.angle(z - np.linalg.eigvalsh(h)).sum() / np.pi)
    return -(counts[0] - counts[1]) / 2


@pytest.mark.long
@pytest.mark.parametrize(
    ("scheme", "fields"),
    [
        ("wilson", {"mass": -0.5}),
        ("tangent", {"mass": 0.3}),
        ("tangent", {"flux": 8 * np.pi / 169}),
    ],
)
def test_the_hall_conductivity_is_near_bastins_sum(scheme, fields):
    model = tf.Model(tf.Lattice(13, 13), scheme, potential=tf.Disorder(0.5), **fields)
    dense, of_doubler = Dense(model, 0.1), 0.5 * ("flux" in fields)
    expected = [dense.xy(energy) - of_doubler for energy in (-0.7, 0, 0.3)]
    assert_close(hall(model, (-0.7, 0, 0.3), 0.1), expected, 0.005)


def check_against_dense(seed, found):
    model = random_model(seed)
    dense, top = Dense(model), streda.least_distance(model.system)
    assert_close(found["xx"], [dense.xx(energy) for energy in ENERGIES], 1e-7)
    of_doubler = np.sign(model.fields().regulator.values.sum()) * len(model.cones) / 2
    # Above the highest energy, two counts of levels stand for the rest of the integral.
    last = max(ENERGIES)
    rest = by_counting(model, last + 1j * top) - of_doubler + dense.xy(last, top) - dense.xy(last)
    assert_close(found["xy"], [dense.xy(energy) + rest for energy in ENERGIES], 1e-7)
    optical = [dense.optical(frequency, 0.1, 0.05 * (seed % 2)) for frequency in FREQUENCIES]
    assert_close(found["values"], optical, 2e-6)


@pytest.mark.parametrize("seed", range(6))
def test_exact_traces_equal_dense_sums(seed):
    found = all_results(seed, None)
    check_against_dense(seed, found)
    assert not any(found[name].any() for name in ("xx_errors", "xy_errors", "errors"))


@pytest.mark.parametrize("seed", [0, 3, 4])
def test_the_optical_hall_conductivity_equals_the_dense_bubble(seed):
    found, dense = all_results(seed, None), Dense(random_model(seed))
    static = hall(random_model(seed), [0.1], BROADENING)
    changes = [dense.change_of_xy(each, 0.1, 0.05 * (seed % 2)) for each in FREQUENCIES]
    assert_close(found["light_xy"], static + changes, 1e-4)


@pytest.mark.long
def test_a_gapped_cone_turns_light_as_in_the_continuum():
    mass, frequencies = 0.4, np.array([1e-3, 0.2, 0.4, 0.5])
    expected = (
        -mass / (2 * frequencies) * np.log((2 * mass + frequencies) / (2 * mass - frequencies))
    )
    model = tf.Model(tf.Lattice(21, 21), mass=mass)
    found = tf.optical_conductivity(model, frequencies, 0.004, vectors=None)
    assert_close(found.xy, expected, 0.01)
    noisy = tf.optical_conductivity(model, frequencies[:3], 0.02, vectors=4)
    assert (abs(noisy.xy.real - expected[:3]) < 4 * noisy.xy_errors.real + 0.003).all()
    assert noisy.xy_errors.real.max() < 0.02


def test_time_reversal_leaves_no_hall_effect_and_walls_none_to_measure():
    def light(boundary):
        model = tf.Model(tf.Lattice(5, 5, boundary), potential=tf.Disorder(1))
        return tf.optical_conductivity(model, [1.0], 0.5, fermi_energy=0.5, vectors=2)

    assert light("periodic").xy == 0 and np.isnan(light("wall").xy)


@pytest.mark.parametrize("seed", range(4))
def test_random_models_have_the_hall_conductivity_of_the_dense_sum(seed):
    """At broadenings from just above the level spacing, where determinants alone are far off."""
    rng, size, noise = np.random.default_rng(seed), 11 + seed % 2, tf.Disorder(0.3)
    twists = np.pi * (size % 2) + rng.choice([0.01, -0.02, 1], 2)
    shape = "hypot(x - 5, y - 5) > 1.2" if seed > 1 else None
    fields = {"flux": [2 * np.pi * (4 + seed) / size**2], "mass": [0.2, noise], "potential": noise}
    model = tf.Model(tf.Lattice(size, size, tuple(twists), shape), seed=seed, **fields)
    energies = -0.8, 0.7, 0.9
    for broadening in (0.08, 0.3):
        dense = Dense(model, broadening)
        expected = [dense.xy(energy) - 0.5 for energy in energies]
        assert_close(hall(model, energies, broadening), expected, 0.02)


class Hadamard(Trace):
    """Vectors whose mean has no noise at all."""

    def block(self, columns):
        size = self.system.spinor.size
        waves = np.kron(np.fft.fft(np.eye(self.count)), np.eye(size))
        return np.ascontiguousarray(waves[:, columns])


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
def test_a_complete_set_of_vectors_gives_the_exact_trace(seed):
    from tfmpi.parallel.comm import Comm
    from tfmpi.solvers.kubo import optical, static

    def solved(module, request):
        complete = Hadamard(request.trace.system, 35)
        return module.solve(dataclasses.replace(request, trace=complete), Comm())

    system, exact = random_model(seed).system, all_results(seed, None)
    found = solved(static, static.conductivity_request(Trace(system, 1), ENERGIES, BROADENING))
    assert_close(found.xx, exact["xx"], 1e-7)
    assert_close(found.xy, exact["xy"], 1e-3)
    options = {"fermi_energy": 0.1, "temperature": 0.05 * (seed % 2), "vectors": 1}
    checked = tf.optical_conductivity.__wrapped__(
        random_model(seed), FREQUENCIES, BROADENING, **options
    )
    found = solved(optical, *checked.solve.args)
    assert_close(found.values, exact["values"], 2e-4)
    assert_close(found.xy, exact["light_xy"], 2e-4)


def exact_and_random():
    return all_results(1, None), all_results(1, 3)


@pytest.mark.long
def test_two_ranks_give_the_same():
    exact, random = on_ranks(2, exact_and_random)
    check_against_dense(1, exact)
    for name, values in all_results(1, 3).items():
        if name in ("xx", "xy", "xx_errors", "xy_errors", "values", "errors", "light_xy"):
            assert_close(random[name], values, 1e-10)


def test_a_ribbon_absorbs_as_its_dense_sum_says():
    model = tf.Model(tf.Lattice(5, 6, (0.3, tf.Wall())), potential=tf.Disorder(0.5))
    found = tf.optical_conductivity(model, [0.8], BROADENING, vectors=None)
    assert_close(found.values, Dense(model).optical(0.8, 0, 0), 1e-7)


@pytest.mark.long
def test_error_bars_match_the_scatter_over_seeds():
    potential = np.random.default_rng(0).uniform(-0.5, 0.5, (7, 7))

    def results(seed, vectors):
        model = tf.Model(tf.Lattice(7, 7), mass=0.5, potential=potential, seed=seed)
        dc = tf.conductivity(model, [0.7], 0.3, vectors=vectors)
        ac = tf.optical_conductivity(model, [1.2], 0.3, vectors=vectors)
        return np.array([[dc.xx, dc.xy, ac.values], [dc.xx_errors, dc.xy_errors, ac.errors]])

    values, errors = np.stack([results(seed, 6) for seed in range(60)], axis=-1)
    misses = values - results(0, None)[0, ..., None]
    assert_close(np.sqrt((misses**2).mean(axis=-1) / (errors**2).mean(axis=-1)), 1, 0.25)
    assert np.isnan(results(0, 1)[1]).all()


def hall(model, energies=(0.0,), broadening=0.01):
    return tf.conductivity(model, energies, broadening, vectors=None).xy


@pytest.mark.long
def test_a_massive_cone_has_half_a_quantum():
    def cone(size):
        return tf.Model(tf.Lattice(size, size), mass=0.3, potential=tf.Disorder(0.5))

    assert_close(hall(cone(31)), -0.5, 0.002)
    found = tf.conductivity(cone(101), [0], 0.01, vectors=8)
    assert found.xy_errors < 0.012
    assert_close(found.xy, -0.5, 3 * found.xy_errors[0])


@pytest.mark.parametrize("mass", [1, -1])
def test_wilson_fermions_have_whole_quanta_and_a_regulator_adds_nothing(mass):
    lattice = tf.Lattice(11, 11)
    assert_close(hall(tf.Model(lattice, "wilson", mass=mass)), (1 - mass) / 2, 0.01)
    for regulator in (0.3, 1, "0.3 * (x > 5)"):
        assert_close(hall(tf.Model(lattice, mass=mass, regulator=regulator)), -mass / 2, 0.005)


@pytest.mark.parametrize(
    ("size", "boundary", "shape", "a_y"),
    [
        (13, 0, "hypot(x - 6, y - 6) > 1.5", 0),
        (12, 0, "x != 6 or y != 6", 0),
        (13, 0, None, "0.5 * sin(2 * pi * x / nx)"),
        (12, 0, None, "1e-3 * sin(2 * pi * x / nx)"),
        (12, 0.02, None, 0),
    ],
)
def test_holes_fields_and_twists_leave_the_half(size, boundary, shape, a_y):
    model = tf.Model(tf.Lattice(size, size, boundary, shape), mass=1, vector_potential=(0, a_y))
    assert_close(hall(model), -0.5, 0.003)


@pytest.mark.parametrize(
    ("size", "boundary", "shape", "fields"),
    [
        (31, 0, None, {"potential": tf.Disorder(0.5)}),
        (31, 0, "hypot(x - 6, y - 6) > 1.5", {}),
        (31, np.pi - 1e-3, None, {}),
        (30, 0, None, {"mass": -0.7}),
        (30, 0, None, {"flux": 2 * np.pi * 6 / 30**2, "mass": -0.7}),
        (30, 0.02, None, {"vector_potential": (0, "0.3 * sin(2 * pi * x / nx)")}),
        (30, 0, None, {"flux": 2 * np.pi * 6 / 30**2}),
    ],
)
def test_deep_in_a_gap_determinants_give_the_half_without_noise(size, boundary, shape, fields):
    model = tf.Model(tf.Lattice(size, size, boundary, shape), **{"mass": 0.7} | fields)
    found = tf.conductivity(model, [-0.1, 0.1], 0.005, vectors=2)
    assert_close(found.xy, -np.sign(model.mass) / 2, 0.003)
    assert found.xy_errors.max() < 0.001


def test_beside_a_landau_level_random_vectors_still_give_the_plateau():
    """One more flux quantum moves the first level across this energy."""
    model, first_level = in_a_field(21, 3)
    found = tf.conductivity(model, [1.1 * first_level], 0.002, vectors=32)
    assert found.xy_errors < 0.1
    assert_close(found.xy, -1.5, 3 * found.xy_errors[0])


@pytest.mark.parametrize("broadening", [0.1, 1e-3, 1e-5])
@pytest.mark.filterwarnings("ignore:at the Fermi energy")
def test_the_path_through_a_band_keeps_its_accuracy(broadening):
    from tfmpi.parallel.comm import Comm
    from tfmpi.solvers.kubo import static

    energies, massive = np.linspace(-1, 1, 9), tf.Model(tf.Lattice(9, 9), mass=0.3)
    for model in (massive, in_a_field(9, 2)[0]):
        model = model.replace(potential=tf.Disorder(1))
        coarse = static.conductivity_request(Trace(model.system, 2), energies, broadening)
        exact_trace = dataclasses.replace(coarse.trace, count=None)
        found = static.solve(dataclasses.replace(coarse, trace=exact_trace), Comm())
        assert_close(found.xy, hall(model, energies, broadening), 1e-3)


def test_an_even_periodic_lattice_leaves_out_the_corner_in_any_gauge():
    phases = np.random.default_rng(0).uniform(-1, 1, (12, 12))
    gradient = tuple(np.roll(phases, -1, axis) - phases for axis in (0, 1))
    plain, turned = (
        hall(tf.Model(tf.Lattice(12, 12), mass=0.6, potential=tf.Disorder(0.5), vector_potential=a))
        for a in (None, gradient)
    )
    assert_close(plain, -0.5, 0.02)
    assert_close(turned, plain, 1e-9)


@pytest.mark.parametrize(("mass", "expected"), [(-1, 1), (0, 0), (1, -1)])
def test_a_magnetic_film_has_whole_quanta(mass, expected):
    film = tf.Model(tf.Lattice(11, 11), cones=(1, -1), mass=mass, terms=[("x0", 0.5)])
    assert_close(hall(film), expected, 0.03)


def in_a_field(size, quanta, **more):
    flux = 2 * np.pi * quanta / size**2
    return tf.Model(tf.Lattice(size, size), flux=flux, **more), abs(2 * flux) ** 0.5


@pytest.mark.long
def test_the_plateaus_lie_at_half_integers():
    model, first_level = in_a_field(31, 11)
    found = hall(model, first_level * np.array([-1.2, -0.5, 0.5, 1.2]), 0.002)
    assert_close(found, [1.5, 0.5, -0.5, -1.5], 0.015)


@pytest.mark.parametrize("quanta", [4, -4])
def test_a_hall_step_is_the_chern_number_of_its_level(quanta):
    model, first_level = in_a_field(15, quanta, potential=tf.Disorder(0.1))
    below, above = hall(model, [-first_level / 2, first_level / 2], 0.002)
    chern = tf.spectrum(model, window=(-first_level / 2, first_level / 2), states=True)
    assert abs(chern.chern_number()) == 1
    assert_close(above - below, chern.chern_number(), 0.01)
    assert_close(above, -np.sign(quanta) / 2, 0.05)


def test_the_dirac_point_has_the_minimal_conductivity():
    found = tf.conductivity(tf.Model(tf.Lattice(21, 21)), [0], 0.3, vectors=None)
    assert_close(found.xx, 0.333, 1e-3)
    assert_close(found.xx, 1 / np.pi, 0.02)


@pytest.mark.long
def test_a_clean_cone_has_the_universal_optical_conductivity():
    """Twisted copies of a small lattice make up a large one. The broadening adds O(η) to it."""
    frequencies, twists = np.array([0.5, 1, 2]), np.pi * (np.arange(14) + 0.5) / 14

    def of_large_lattice(eta):
        lattices = (tf.Lattice(9, 9, (a, b)) for a in twists for b in twists)
        found = (
            tf.optical_conductivity(tf.Model(lattice), frequencies, eta, vectors=None).values
            for lattice in lattices
        )
        return sum(found) / len(twists) ** 2 / (np.pi / 8)

    b = frequencies**2 / 16
    expected = 2 * (2 + b) / b * (1 - (1 + b) ** -0.5) - 1
    assert_close(expected, [0.992, 0.971, 0.900], 1e-3)
    assert_close(2 * of_large_lattice(0.025) - of_large_lattice(0.05), expected, 0.01)


def test_gauge_invariance_and_time_reversal():
    rng = np.random.default_rng(1)
    a_x, a_y, phases, mass, potential = rng.uniform(-0.5, 0.5, (5, 7, 5))

    def results(a_x, a_y, mass):
        model = tf.Model(
            tf.Lattice(7, 5), mass=mass, potential=potential, vector_potential=(a_x, a_y)
        )
        found = tf.conductivity(model, [0.4], 0.1, vectors=None)
        optical = tf.optical_conductivity(model, [0.9], 0.1, vectors=None)
        return np.concatenate([found.xx, found.xy, optical.values])

    plain, steps = results(a_x, a_y, mass + 0.3), [np.roll(phases, -1, n) - phases for n in (0, 1)]
    assert abs(plain).min() > 0.05
    assert_close(results(a_x + 9 * steps[0], a_y + 9 * steps[1], mass + 0.3), plain, 1e-9)
    assert_close(results(-a_x, -a_y, -mass - 0.3), plain * [1, -1, 1], 1e-9)


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        ({"pairing": 0.1}, {}, "pairing.*superconductor"),
        ({"scheme": "slac"}, {}, "scheme.*no Kubo formula"),
        ({"scheme": "susskind"}, {}, "scheme.*no Kubo formula"),
        ({"scheme": "paper", "flux": 2 * np.pi / 25}, {}, "scheme.*no Kubo formula"),
        ({"potential": "t"}, {}, "static fields"),
        ({}, {"broadening": 0}, "broadening"),
        ({}, {"vectors": 0}, "vectors"),
        ({}, {"vectors": 10**12}, "above the limit"),
        ({"lattice": tf.Lattice(1001, 1001)}, {"vectors": 10**6}, "would take about .* days"),
        ({"lattice": tf.Lattice(201, 201)}, {"vectors": None}, "about .* hours and .* GB"),
    ],
)
@pytest.mark.parametrize("solver", [tf.conductivity, tf.optical_conductivity])
def test_refusals(solver, model, arguments, message):
    with pytest.raises(tf.InputError, match=message):
        solver(
            tf.Model(**{"lattice": tf.Lattice(5, 5)} | model),
            [0.1],
            **{"broadening": 0.1} | arguments,
        )


def test_refusals_of_one_formula():
    with pytest.raises(tf.InputError, match=r"broadening.*limit is 1000 broadenings"):
        tf.optical_conductivity(tf.Model(tf.Lattice(5, 5)), [1], 1e-5)


@pytest.mark.parametrize(
    ("lattice", "model", "energy", "message"),
    [
        ((9, 9), {"potential": tf.Disorder(1)}, 0.7, "below the level spacing"),
        ((15, 15), {"mass": 0.2}, 0.3, "below the level spacing"),
        ((15, 15), {"mass": 0.2, "potential": tf.Disorder(0.05)}, -0.3, "below the level spacing"),
        ((9, 9), {"mass": 1, "potential": tf.Disorder(1)}, 0, None),
        ((13, 13), {"flux": 4 * np.pi / 169}, 0.2, None),
    ],
)
@pytest.mark.parametrize("vectors", [None, 4])
def test_warnings(lattice, model, energy, message, vectors):
    model = tf.Model(tf.Lattice(*lattice), **model)
    with pytest.warns(match=message) if message else warnings.catch_warnings(action="error"):
        found = tf.conductivity(model, [energy], 0.01, vectors=vectors)
    assert found.suspect == bool(message)


def test_the_optical_conductivity_warns_of_single_levels():
    with pytest.warns(match="up to the frequency 0.2, the broadening 0.3 lies below"):
        assert tf.optical_conductivity(tf.Model(tf.Lattice(9, 9)), [0.2, 2], 0.3, vectors=2).suspect


def test_landau_levels_absorb_as_in_the_continuum():
    lattice, flux, eta = tf.Lattice(15, 15), 2 * np.pi * 3 / 15**2, 0.2
    frequency, n = np.sqrt(2 * flux), np.arange(-300, 301)
    levels = np.sign(n) * np.sqrt(2 * flux * abs(n))
    is_allowed = abs(np.subtract.outer(abs(n), abs(n))) == 1
    squares = is_allowed * np.where(np.outer(n, n) == 0, 1 / 2, 1 / 4)

    def transitions(energy):
        lower, upper = (
            eta / np.pi / ((e - levels) ** 2 + eta**2) for e in energy + frequency * np.arange(2)
        )
        return lower @ squares @ upper

    expected = np.pi * flux / frequency * integrate.quad(transitions, -frequency, 0)[0]
    found = tf.optical_conductivity(tf.Model(lattice, flux=flux), [frequency], eta, vectors=None)
    assert found.values[0] == pytest.approx(expected, rel=0.05) and not found.suspect


def test_swept_fermi_energies_in_tables_and_figures(cli):
    text = """
        sweep.E = [0.3, 0.7]
        lattice = { nx = 5, ny = 5 }
        conductivity = { fermi_energies = "E", broadening = 0.01, vectors = "Exact" }
        """
    code, output = cli("run", write("in.toml", text))
    xx = tf.conductivity(tf.Model(tf.Lattice(5, 5)), [0.7], 0.01, vectors=None).xx[0]
    assert code == 0 and f"{xx:.4g}"[:-1] in output, output
    assert output.count("0.7 ") == 2
    for options in ([], ["--results", "xx"]):
        table = pd.read_csv(io.StringIO(cli("export", "in.h5", *options)[1]))
        assert table.fermi_energy.tolist() == [0.3, 0.7] and table.suspect.tolist() == [1, 1]
        assert table.xx_error.tolist() == [0, 0] and "xx_noise" not in table
    assert "fermi" not in str(panels(tf.plot("in.h5"))[0].get_legend_handles_labels()[1])
    code, output = cli("check", write("in.toml", text.replace("E", "fermi_energy")))
    assert code == 2 and "valid" not in output


@pytest.mark.parametrize("vectors", ["exact", 1, 3])
@pytest.mark.parametrize(
    ("solver", "key", "names"),
    [
        (tf.conductivity, "fermi_energies", {"xy": "xy", "xx": "xx", "xy_noise": "xy_errors"}),
        (
            tf.optical_conductivity,
            "frequencies",
            {"optical_conductivity": "values", "xy_imag": "xy_imag"},
        ),
    ],
)
def test_the_input_sections(cli, solver, key, names, vectors):
    text = f"""
        lattice = {{ nx = 5, ny = 5 }}
        model = {{ mass = 0.5, potential.disorder = 1 }}
        {solver.__name__} = {{ {key} = [0.5, 0, 1], broadening = 0.3, vectors = {vectors!r} }}
        """
    code, output = cli("run", write("in.toml", text))
    assert code == 0, output
    data = tf.load("in.h5").isel(sample=0)
    found = solver(tf.load_model("in.h5"), [0.5, 0, 1], 0.3, vectors=vectors)
    for name, member in names.items():
        assert_close(data[name], getattr(found, member), 1e-12)
    assert_readable(tf.plot(found))


@pytest.mark.long
@pytest.mark.parametrize("boundary", ["wall", ("periodic", "wall")])
def test_between_walls_there_is_a_longitudinal_conductivity(boundary):
    found, bulk = (
        tf.conductivity(tf.Model(tf.Lattice(19, 19, each)), [0.6], 0.4, vectors=None)
        for each in (boundary, "periodic")
    )
    assert found.xx == pytest.approx(bulk.xx, rel=0.15)
    assert np.isnan(found.xy).all()


def test_light_in_a_gap_does_not_show_single_levels():
    def absorbed(mass):
        model = tf.Model(tf.Lattice(14, 14, "antiperiodic"), mass=mass)
        return tf.optical_conductivity(model, [0.1, 0.4], 0.05, vectors=2)

    assert not absorbed(0.5).suspect and not absorbed(0.26).suspect
    with pytest.warns(match="single levels"):
        assert absorbed(0).suspect

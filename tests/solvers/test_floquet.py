"""Driven models, against closed forms and against the evolution in time."""

import pickle

import numpy as np
import pytest
from dense import assert_close
from launch import on_ranks, write
from scipy import special

import tfmpi as tf


def in_light(size, along_x, along_y, frequency=1.0, **more):
    potential = f"{along_x} * cos({frequency} * t)", f"{along_y} * sin({frequency} * t)"
    return tf.floquet(tf.Model(tf.Lattice(*size), vector_potential=potential, **more), frequency)


def strongest(model, count):
    """The quasi-energies that have the most weight in the central harmonic."""
    found = tf.spectrum(model, model.system.components)
    return np.sort(found.energies[np.argsort(-found.weights)[:count]])


@pytest.mark.parametrize(("amplitude", "frequency"), [(0.1, 1), (0.2, 0.7), (0.02, 0.1)])
def test_circular_light_opens_a_gap_and_linear_light_none(amplitude, frequency):
    gap = np.hypot(frequency, 2 * amplitude) - frequency
    assert_close(
        np.diff(strongest(in_light((1, 1), amplitude, amplitude, frequency), 2)), gap, 1e-9
    )
    assert_close(strongest(in_light((1, 1), amplitude, 0, frequency), 2), 0, 1e-5)


@pytest.mark.long
def test_the_gap_of_circular_light_is_a_mass_whose_sign_follows_the_light():
    def gap(turn):
        return np.diff(strongest(in_light((1, 1), 0.1, turn * 0.1, mass=0.03), 2))

    def by_evolution(turn):
        potential = "0.1 * cos(t)", f"{turn} * 0.1 * sin(t)"
        return np.diff(phases(tf.Model(tf.Lattice(1, 1), mass=0.03, vector_potential=potential), 1))

    assert abs(gap(1) - gap(-1)) > 0.03
    assert_close([gap(1), gap(-1)], [by_evolution(1), by_evolution(-1)], 2e-4)


def phases(model, frequency, steps=400):
    """The quasi-energies, from the evolution of every basis vector over a period."""
    shape, period = (*model.lattice.size, model.system.spinor.size), 2 * np.pi / frequency
    starts = np.eye(np.prod(shape)).reshape(-1, *shape)
    ends = [list(tf.evolve(model, e, dt=period / steps, steps=steps, every=steps)) for e in starts]
    operator = np.array([frames[-1][1].gather().ravel() for frames in ends]).T
    return np.sort(-np.angle(np.linalg.eigvals(operator)) / period)


DRIVES = {
    "gates": {"potential": [tf.Disorder(0.5), "0.8 * (x == 0) * cos(5 * t) + sin(10 * t + y)"]},
    "a mass with a mean": {"mass": [tf.Disorder(0.5), "sin(2.5 * t)**2 * (y + 1) / 3"]},
    "a square wave": {"terms": [("x", "0.3 * (sin(5 * t) > 0)")], "potential": tf.Disorder(1)},
    "a gap": {"pairing": "0.5 + 0.3 * cos(5 * t)", "pairing_phase": "x * sin(5 * t)"},
    "two cones": {"cones": (1, -0.5), "terms": [("xz", "cos(5 * t + x)")], "mass": tf.Disorder(1)},
}


@pytest.mark.parametrize("name", DRIVES)
def test_quasi_energies_are_the_phases_of_the_evolution_over_a_period(name):
    size = (2, 1) if name in ("a gap", "two cones") else (2, 2)
    model = tf.Model(tf.Lattice(*size, (2.2, 0.5 if size[1] == 1 else 2.5)), **DRIVES[name])
    found = tf.spectrum(tf.floquet(model, 5, harmonics=8), window=(-2.5, 2.5))
    assert_close(found.energies, phases(model, 5), 2e-4)
    by_default = tf.spectrum(tf.floquet(model, 5), window=(-2.5, 2.5))
    errors = abs(by_default.energies - found.energies)
    assert errors[by_default.weights > 0.5].max() < 2e-3 and (errors < by_default.residuals).all()


def test_a_changing_flux_acts_as_its_vector_potential():
    lattice, k = tf.Lattice(15, 1), 2 * np.pi / 15
    as_phases = tf.Model(lattice, vector_potential=(0, f"0.1 * sin({k} * x) * (1 + cos(t))"))
    as_flux = tf.Model(lattice, flux=f"0.1 * (sin({k} * (x + 1)) - sin({k} * x)) * (1 + cos(t))")
    first, second = (strongest(tf.floquet(m, 1), 30) for m in (as_phases, as_flux))
    assert_close(first, second, 1e-9)


def test_a_uniform_gate_spreads_each_level_over_bessel_sidebands():
    still = tf.Model(tf.Lattice(5, 5), potential=tf.Disorder(1))
    driven = tf.floquet(still.replace(potential=[tf.Disorder(1), "0.4 * cos(t / 2)"]), 0.5)
    energies, n = np.array([-0.3, 0.1, 0.6]), np.arange(-6, 7)
    weights, shifted = special.jv(n, 0.8) ** 2, np.add.outer(n / 2, energies).ravel()

    def local(model, energies):
        found = tf.green_function(model, energies, 0.1, sources=[(1, 2)])
        return found.from_sources[:, 0], found.density_of_states("x")

    def at_points(model, energies):
        options = {"momenta": [(0, 0)]}, {"sites": [(1, 2)]}
        return [tf.density_of_states(model, energies, 0.1, **each).values[0] for each in options]

    for measure in (local, at_points):
        for found, each in zip(measure(driven, energies), measure(still, shifted), strict=True):
            assert_close(
                found, np.tensordot(weights, each.reshape(13, 3, *each.shape[1:]), 1), 2e-3
            )
    total = tf.density_of_states(driven, energies, 0.1, vectors=200)
    levels = tf.spectrum(driven, window=(-1.5, 1.5))
    assert (abs(total.values - levels.density_of_states(energies, 0.1)) < 4 * total.errors).all()
    assert_close(levels.local_density().sum(), levels.weights.sum(), 1e-10)


def test_bands_have_their_weights():
    found = tf.bands(in_light((1, 1), 0.2, 0.2), [[0, 0], [0.3, 0]]).to_dataset()
    assert_close(found.weights.sum("band"), 2, 1e-10)
    assert found.weights[0].max() == pytest.approx((1 + 1 / np.hypot(1, 0.4)) / 2)


@pytest.mark.parametrize("frequency", [0.3, 0.03])
def test_a_gated_sample_conducts_as_tien_and_gordon_say(frequency):
    still = tf.Model(tf.Lattice(12, 5), potential=tf.Disorder(1), mass=0.1)
    gate = f"{1.5 * frequency} * cos({frequency} * t)"
    driven = tf.floquet(still.replace(potential=[tf.Disorder(1), gate]), frequency)
    terms = (
        special.jv(n, 1.5) ** 2 * tf.scattering(still, 0.2 + n * frequency).conductance
        for n in range(-8, 9)
    )
    found = tf.scattering(driven, 0.2)
    assert_close(found.conductance, sum(terms), 2e-4)
    assert_close(
        found.transmission(0, 0) + found.transmission(1, 0), found.matrix(0, 0).shape[1], 1e-9
    )
    assert_close(found.eigenvalues(1, 0).sum(), found.conductance, 1e-10)


GATES = "(2 <= x < 5) * 0.3 * cos({0})", "(7 <= x < 10) * 0.3 * sin({0})"


def pump(phase):
    potential, mass = (gate.format(phase) for gate in GATES)
    return tf.Model(
        tf.Lattice(12, 1, ("wall", 0.2)), potential=potential, mass=[mass, "0.4 * (x == 6)"]
    )


@pytest.mark.parametrize("contacts", [("left", "right"), (tf.Lead("left"), tf.Lead("right"))])
def test_a_slow_pump_has_brouwers_charge(contacts):
    def rows(phase):
        found = tf.scattering(pump(phase), 0.7, contacts)
        return np.hstack([found.matrix(0, 0), found.matrix(0, 1)])

    angles, frequency = 2 * np.pi * np.arange(16) / 16, 1e-4
    s = np.array([rows(angle) for angle in angles])
    slopes = np.fft.ifft(
        1j * np.fft.fftfreq(16, 1 / 16)[:, None, None] * np.fft.fft(s, axis=0), axis=0
    )
    into_the_left = (slopes * s.conj()).imag.sum() / 16
    found = tf.scattering(tf.floquet(pump(f"{frequency} * t"), frequency), 0.7, contacts)
    charges = found.pumped_current() * 2 * np.pi / frequency
    assert abs(into_the_left) > 0.01
    np.testing.assert_allclose(charges, [into_the_left, -into_the_left], 2e-3)


@pytest.mark.long
def test_a_fast_pump_has_the_current_of_all_its_filled_states():
    """What enters at each energy far below the Fermi energy adds as much as it carries across."""
    model = tf.floquet(pump("0.5 * t"), 0.5, harmonics=7)
    nodes, weights = np.polynomial.legendre.leggauss(16)

    def lost(energy):
        """Electrons that enter at this energy, and leave above the Fermi energy 0.7."""
        found = tf.scattering(model, energy)
        is_above = energy + 0.5 * found.harmonics(0) > 0.7
        each = [abs(found.matrix(0, source)) ** 2 for source in (0, 1)]
        return sum(part[is_above != (energy > 0.7)].sum() for part in each)

    steps = [n for n in range(-5, 6) if n]
    leaving = sum(
        -np.sign(n) * weights @ [lost(0.7 + (n - np.sign(n) / 2) / 2 + e / 4) for e in nodes] / 4
        for n in steps
    )
    found = tf.scattering(tf.floquet(pump("0.5 * t"), 0.5), 0.7).pumped_current()
    assert found[0] == pytest.approx(-leaving / (2 * np.pi), rel=0.01)
    assert found.sum() == pytest.approx(0, abs=1e-12)


def test_without_a_drive_leads_and_pairing_scatter_as_before():
    model = tf.Model(
        tf.Lattice(8, 4, "wall"), pairing="0.3 * (x > 3)", potential=[-0.8, tf.Disorder(1)]
    )
    leads = tf.Lead("left"), tf.Lead("right")
    still, copied = (
        tf.scattering(m, 0.1, leads, states=True) for m in (model, tf.floquet(model, 0.35, 1))
    )
    assert still.channels == copied.channels and still.andreev(0, 0) > 0.1
    assert_close(copied.conductance_matrix, still.conductance_matrix, 1e-9)
    assert_close(copied.local_density(0, "x"), still.local_density(0, "x"), 1e-9)


def driven_results():
    light = in_light((9, 8), 0.1, 0.1, potential=tf.Disorder(0.5))
    found = tf.scattering(tf.floquet(pump("0.1 * t"), 0.1), 0.7)
    levels = tf.spectrum(light, 6)
    return levels.energies, levels.weights, found.conductance, found.pumped_current()


@pytest.mark.long
def test_two_ranks_give_the_same():
    for shared, alone in zip(on_ranks(2, driven_results), driven_results(), strict=True):
        assert_close(shared, alone, 1e-9)


def test_a_driven_model_has_its_samples_its_pickle_and_its_finer_lattices():
    noise = tf.Disorder(0.2, correlation_length=2)
    model = in_light((6, 6), 0.1, 0.1, 0.5, potential=noise, order=4)

    def gap(each, factor=1):
        found = tf.spectrum(each, window=(-0.15 / factor, 0.15 / factor))
        return factor * found.energies[found.weights > 0.5]

    assert_close(gap(pickle.loads(pickle.dumps(model))), gap(model), 1e-12)
    assert abs(gap(model.replace(sample=1)) - gap(model)).max() > 1e-3
    assert_close(gap(model.refined(2), 2), gap(model), 1e-3)
    assert model.fields(np.pi).a_y[0, 0] != model.fields(0).a_y[0, 0]


@pytest.mark.long
def test_a_wave_that_keeps_in_step_with_the_drive_gets_the_harmonics_it_needs():
    wave, barrier = "0.02 * (x < 200) * cos(0.1 * (t - x))", "0.25 * (220 < x < 250)"
    wire = tf.Model(tf.Lattice(260, 1), potential=wave, mass=barrier)
    by_default, many = (tf.scattering(tf.floquet(wire, 0.1, n)).conductance for n in (None, 14))
    assert many > 0.2 and by_default == pytest.approx(many, abs=1e-3)
    ring = tf.Model(tf.Lattice(63, 1), potential="0.02 * cos(2 * pi * x / 63 - 0.1 * t)")
    by_default, many = (
        tf.density_of_states(tf.floquet(ring, 0.1, n), [0.01], 0.004, momenta=[(0, 0)]).values
        for n in (None, 20)
    )
    assert by_default == pytest.approx(many, rel=1e-3)


def test_weak_overtones_and_narrow_pulses_are_kept():
    site = tf.Lattice(1, 1)
    light = tf.Model(site, vector_potential=("0.004 * cos(t)", "0.004 * sin(t)"))
    assert np.diff(strongest(tf.floquet(light, 0.5), 2)) == pytest.approx(3.2e-5, rel=1e-3)
    pulses = tf.Model(site, "link", mass="20 * exp(-(sin(t / 2) / 0.004)**2)")
    found = tf.spectrum(tf.floquet(pulses, 1, harmonics=20), 2)
    # The harmonics of a kick fall off only as 1/n.
    np.testing.assert_allclose(abs(found.energies), 20 * 0.004 / np.sqrt(np.pi), 0.01)


def test_a_weak_pump_grows_as_the_square_of_its_gates():
    def current(size):
        gates = f"{size} * ((6 < x < 14) * cos(0.4 * t) + (14 < x < 23) * sin(0.4 * t))"
        lattice, barriers = tf.Lattice(30, 1, ("wall", 0.2)), "0.4 * ((x == 5) + (x == 24))"
        model = tf.floquet(tf.Model(lattice, mass=barriers, potential=gates), 0.4)
        return tf.scattering(model, 0.6).pumped_current()[0]

    assert current(2e-3) == pytest.approx(100 * current(2e-4), rel=0.01)


def test_the_figure_of_bands_shows_their_weights():
    found = tf.bands(in_light((1, 1), 0.2, 0.2), [[0, 0], [0.3, 0]])
    sizes = tf.plot(found).axes[0].collections[0].get_sizes()
    assert_close(np.sort(sizes), 9 * np.sort(found.to_dataset().weights, axis=None), 1e-12)


def test_too_few_harmonics_fail_the_check():
    model = tf.floquet(tf.Model(tf.Lattice(9, 3), potential="0.5 * cos(t / 5)"), 0.2, harmonics=2)
    for solve in (
        lambda: tf.spectrum(model),
        lambda: tf.bands(model, [[0, 0]]),
        lambda: tf.level_counts(model, [0, 1]),
        lambda: tf.density_of_states(model, [0], 0.1),
        lambda: tf.green_function(model, [0], 0.1),
        lambda: tf.scattering(model, 0.3),
    ):
        with pytest.raises(tf.ConvergenceError, match="harmonics = 2 is too few"):
            solve()


@pytest.mark.parametrize(
    ("fields", "arguments", "message"),
    [
        ({"potential": "cos(1.01 * t)"}, (1,), "potential.*does not repeat after the period"),
        ({"mass": "exp(-t)"}, (1,), "mass.*does not repeat"),
        ({"vector_potential": ("0.1 * t", 0)}, (1,), "vector_potential.x.*does not repeat"),
        ({"velocity": "1 + cos(t) / 2"}, (1,), "velocity.*drives only"),
        ({"terms": [("0", "cos(t) / 9", "kx**2")]}, (1,), "drives only"),
        ({"scheme": "wilson", "vector_potential": ("cos(t)", 0)}, (1,), "drives only"),
        ({"mass": "cos(t) > 1 - 1e-8"}, (1,), "too quickly"),
        ({}, (0,), "frequency"),
        ({}, (1, 0.5), "harmonics"),
    ],
)
def test_unfit_drives_are_refused(fields, arguments, message):
    with pytest.raises(tf.InputError, match=message):
        tf.floquet(tf.Model(tf.Lattice(3, 3), **fields), *arguments)


@pytest.mark.parametrize(
    ("solve", "message"),
    [
        (lambda m: tf.equilibrium(m, 0.1), "no filled sea"),
        (lambda m: tf.conductivity(m, [0], 0.1), "no filled sea"),
        (lambda m: tf.optical_conductivity(m, [1], 0.1), "no filled sea"),
        (lambda m: tf.monte_carlo(m, -1, 1), "no filled sea"),
        (lambda m: tf.lyapunov(m), "outermost harmonics"),
        (lambda m: tf.evolve(m, np.ones((3, 3, 2)), dt=1, steps=1), "by itself"),
        (lambda m: tf.transport(m), "floquet"),
        (lambda m: tf.scattering(m, 0.5, [tf.Lead("left"), "right"]), "next to this lead"),
        (lambda m: tf.scattering(m).fano, "noise"),
        (lambda m: tf.scattering(m).resistance(0, 1, 0, 1), "voltage probes"),
        (
            lambda m: tf.spectrum(
                tf.floquet(m.replace(potential="cos(t / 999)", drive=None), 1 / 999)
            ),
            "over 100",
        ),
    ],
)
def test_what_a_driven_model_cannot_give(solve, message):
    with pytest.raises(tf.InputError, match=message):
        solve(tf.floquet(tf.Model(tf.Lattice(3, 3), potential="0.1 * cos(t)"), 1))


@pytest.mark.long
def test_an_input_file_sweeps_the_frequency_of_a_pump(cli):
    text = f"""
        sweep.w = [0.01, 0.1]
        lattice = {{ nx = 12, ny = 1, boundary = ["wall", 0.2] }}
        model.potential = "{GATES[0].format("w * t")}"
        model.mass = ["{GATES[1].format("w * t")}", "0.4 * (x == 6)"]
        floquet.frequency = "w"
        scattering.energy = 0.7
        """
    code, output = cli("run", write("in.toml", text), "--plot")
    assert code == 0, output
    expected = tf.scattering(tf.floquet(pump("0.1 * t"), 0.1), 0.7).pumped_current()
    assert_close(tf.load("in.h5").pumped_current[1, 0], expected, 1e-12)
    assert_close(
        tf.scattering(tf.load_model("in.h5", w=0.1), 0.7).pumped_current(), expected, 1e-12
    )
    code, output = cli("check", write("in.toml", text.replace('= "w"', "= 0.3")))
    assert code == 2 and "does not repeat" in output


def test_an_input_file_keeps_the_spin_of_driven_states(cli):
    text = """
        lattice = { nx = 6, ny = 1 }
        model.potential = "0.2 * (x == 3) * cos(t / 2)"
        floquet.frequency = 0.5
        scattering = { energy = 0.3, matrices = { spin_x = "x" }, pumped_current = false }
        """
    code, output = cli("run", write("in.toml", text))
    assert code == 0, output
    found = tf.scattering(tf.load_model("in.h5"), 0.3, states=True)
    assert_close(tf.load("in.h5").spin_x[0, 0], found.local_density(0, "x"), 1e-12)

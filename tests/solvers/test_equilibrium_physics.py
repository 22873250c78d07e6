"""Persistent currents, supercurrents and screening, against the continuum."""

import numpy as np
import pytest
from currents import divergence
from dense import assert_close
from scipy import optimize, special

import tfmpi as tf


@pytest.mark.long
@pytest.mark.parametrize(("size", "expected"), [(21, -0.02772), (41, -0.01426), (81, -0.00722)])
def test_the_persistent_current_of_a_torus(size, expected):
    # In the continuum: a sum over the windings (m, n) of a path round the torus.
    m, n = np.mgrid[1:60, -60:61]
    r = np.hypot(m, n)
    continuum = -np.sum(m * np.sin(m) * (1 + r / 2) * np.exp(-r / 2) / r**3) / (np.pi * size)
    model = tf.Model(tf.Lattice(size, size, (1.0, 0.0)), mass=0.5 / size)
    through_cuts = tf.equilibrium(model, 0.02 / size).current()[..., 0].sum(axis=1)
    assert_close(through_cuts, expected, 6e-6)
    assert through_cuts[0] == pytest.approx(continuum, rel=0.006)


@pytest.mark.parametrize(
    ("temperature", "expected", "continuum"),
    [(0.002, 0.019918, 0.019922), (0.05, 0.000225, 0.000228)],
)
def test_two_junctions_in_a_ring(temperature, expected, continuum):
    def at(phase):
        pairing = "0.25 * (20 <= x < 70 or x >= 90)"
        model = tf.Model(tf.Lattice(141, 1), pairing=pairing, pairing_phase=f"{phase} * (x >= 90)")
        return tf.equilibrium(model, temperature)

    slope = (at(1.5001).free_energy - at(1.4999).free_energy) / 2e-4
    assert 2 * slope == pytest.approx(expected, abs=1e-6)
    assert 2 * slope == pytest.approx(continuum, abs=5e-6)
    current = at(1.5).current()[:, 0, 0]
    assert current[80] - current[10] == pytest.approx(2 * slope, abs=1e-8)


@pytest.mark.filterwarnings("ignore:the (current|free energy) depends")
def test_the_current_is_gauge_invariant_and_has_sources_only_in_the_superconductor():
    rng = np.random.default_rng(0)
    a, turn, phase = rng.normal(size=(2, 9, 8)), *rng.uniform(0, 6, (2, 9, 8))
    gap = 0.3 * (np.arange(9)[:, None] < 4) * np.ones(8)

    def at(turn):
        links = [a[axis] + turn - np.roll(turn, -1, axis) for axis in (0, 1)]
        model = tf.Model(
            tf.Lattice(9, 8, ("wall", 0.4)),
            potential=tf.Disorder(1),
            regulator=0.1,
            vector_potential=links,
            pairing=gap,
            pairing_phase=phase + 2 * turn,
        )
        return tf.equilibrium(model, 0.05, 0.3)

    first, second = at(0 * turn), at(turn)
    assert_close(second.current(), first.current(), 1e-10)
    assert second.free_energy == pytest.approx(first.free_energy, abs=1e-10)
    assert_close(second.pair_amplitude(), first.pair_amplitude() * np.exp(2j * turn), 1e-9)
    sources = divergence(first.current())
    assert abs(sources[gap == 0]).max() < 1e-11 and abs(sources).max() > 1e-3


@pytest.mark.filterwarnings("ignore:the (current|free energy) depends")
def test_the_current_is_that_of_the_states_and_a_pairing_of_zero_changes_nothing():
    model = tf.Model(tf.Lattice(6, 5, "wall"), potential=tf.Disorder(1), flux=0.2, regulator=0)
    levels = tf.spectrum(model, window=(-1e3, 1e3), states=True)
    energies = levels.energies - 0.3
    weights = -0.5 * np.tanh(energies / 0.1) / (1 + (energies / 1.5) ** 8)
    expected = sum(w * state.current() for w, state in zip(weights, levels.states, strict=True))
    normal, paired = (tf.equilibrium(m, 0.05, 0.3) for m in (model, model.replace(pairing=0)))
    assert_close(normal.current(), expected, 1e-7)
    for name in ("current", "density", "spin"):
        assert_close(getattr(paired, name)(), getattr(normal, name)(), 1e-9)


def junction(length, width, gap, lead, phase, doping, ends="periodic", **more):
    def in_leads(x, y):
        return (x < lead) | (x >= lead + length)

    return tf.Model(
        tf.Lattice(2 * lead + length, width, ("wall", ends)),
        potential=doping,
        pairing=lambda x, y: gap * in_leads(x, y),
        pairing_phase=lambda x, y: phase * (x >= lead + length),
        **more,
    )


def test_the_supercurrent_of_one_mode_against_phase_and_temperature():
    gap, length = 0.05, 10
    for phase, temperature in ((1.0, 0.002), (2.5, 0.002), (2.5, 0.02)):
        found = tf.equilibrium(junction(length, 1, gap, 300, phase, 0), temperature).current()
        frequencies = np.pi * temperature * np.arange(1, 200, 2)
        damping = np.cosh(2 * frequencies * length + 2 * np.arcsinh(frequencies / gap))
        expected = 2 * temperature * np.sum(np.sin(phase) / (np.cos(phase) + damping))
        assert found[305, 0, 0] == pytest.approx(expected, rel=0.003)


@pytest.mark.long
def test_the_critical_current_of_a_short_junction_at_the_dirac_point():
    """Titov and Beenakker's 2.08 Δ/eR_N, which is reached at a phase of 0.63π."""
    gap, lead = 0.005, 1600
    model = junction(6, 25, gap, lead, 0.63 * np.pi, f"-2 * (x < {lead} or x >= {lead + 6})")
    current = tf.equilibrium(model, gap / 15).current()[lead + 3, :, 0].sum()
    normal = tf.Model(tf.Lattice(46, 25), potential="-2 * (x < 20 or x >= 26)")
    conductance = tf.scattering(normal).conductance / (2 * np.pi)
    assert current / (conductance * gap) == pytest.approx(2.08, rel=0.03)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the (current|free energy) depends")
def test_the_first_zero_of_the_fraunhofer_pattern():
    def current(quanta):  # of h/2e
        links = f"-pi * {quanta} * (y - 79.5) / (160 * 4) * (8 <= x < 12)"
        model = junction(4, 160, 0.4, 8, np.pi / 2, -0.8, "wall", vector_potential=(links, 0))
        return tf.equilibrium(model, 0.1).current()[9, :, 0].sum()

    # The walls are magnets, and shift the pattern. So take half the distance between two zeros.
    zeros = [optimize.brentq(current, 0.8 * side, 1.2 * side, xtol=0.005) for side in (1, -1)]
    assert (zeros[0] - zeros[1]) / 2 == pytest.approx(1, abs=0.04)


@pytest.mark.long
def test_the_density_response_of_a_clean_cone_is_q_over_16():
    q = 2 * np.pi * 2 / 61
    model = tf.Model(tf.Lattice(61, 150, (0, np.pi)), potential=f"1e-3 * cos({q} * x)")
    density = tf.equilibrium(model, 0.003).density()[:, 0]
    response = -2 * np.mean(density * np.cos(q * np.arange(61))) / 1e-3
    assert response == pytest.approx(q / 16, rel=0.03)


def test_each_landau_level_adds_one_electron_for_each_flux_quantum():
    field = 2 * np.pi * 5 / 21**2
    model = tf.Model(tf.Lattice(21, 21), flux=field)
    for fermi_energy, filling in ((-0.5, -0.5), (0.5, 0.5), (1.2, 1.5)):
        density = tf.equilibrium(model, 0.005, fermi_energy * np.sqrt(2 * field)).density()
        assert density.sum() == pytest.approx(5 * filling, abs=1e-4)


def test_the_propagator_of_a_clean_cone_is_a_hankel_function():
    z, r = 0.15 + 0.08j, np.arange(8, 30)
    found = tf.green_function(tf.Model(tf.Lattice(151, 151)), z.real, z.imag, sources=[(0, 0)])
    # Averaging over neighbours removes the staggered part, which comes from the pole.
    along = found.from_sources[0, 0, :, :, 0, 0]
    for axis in (0, 1):
        along = (np.roll(along, 1, axis) + 2 * along + np.roll(along, -1, axis)) / 4
    np.testing.assert_allclose(along[r, 0], -0.25j * z * special.hankel1(0, z * r), rtol=0.03)


@pytest.mark.filterwarnings("ignore:the current depends on the cutoff")
@pytest.mark.parametrize(
    ("length", "temperature", "is_right"),
    [(11, 0.1, False), (41, 0.1, False), (41, 0.02, True), (31, 0.05, True)],
)
def test_a_current_is_suspect_just_where_the_cutoff_spoils_it(length, temperature, is_right):
    n = np.arange(1, 30)
    right = -2 * temperature * np.sum(np.sin(n) / np.sinh(np.pi * n * length * temperature))
    state = tf.equilibrium(tf.Model(tf.Lattice(length, 1, (1.0, "periodic"))), temperature)
    assert (abs(state.current()[0, 0, 0] / right - 1) < 0.03) == is_right
    assert state.suspect != is_right

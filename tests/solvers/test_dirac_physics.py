"""Known results for superconductors, Landau levels, electric fields and symmetry classes."""

import numpy as np
import pytest
from dense import assert_close

import tfmpi as tf


def test_a_vortex_binds_a_majorana_mode_of_known_density():
    disc = tf.Lattice(60, 60, "wall", "hypot(x - 29.5, y - 29.5) < 30")
    pairing, phase = "0.3 * tanh(hypot(x - 29.5, y - 29.5) / 4)", "arctan2(y - 29.5, x - 29.5)"
    found = tf.spectrum(tf.Model(disc, pairing=pairing, pairing_phase=phase), 4)
    assert abs(found.energies[1:3]).max() < 1e-3 < 0.02 < found.energies[3]
    radius = np.hypot(*np.indices((60, 60)) - 29.5)
    core = radius < 14
    density = tf.spectrum(tf.Model(disc, pairing=pairing, pairing_phase=phase), 2).local_density()
    exact = np.cosh(radius[core] / 4) ** -2.4
    assert density[core].sum() == pytest.approx(1, abs=0.01)
    assert abs(density[core] / density[core].sum() - exact / exact.sum()).sum() < 0.01


@pytest.mark.parametrize("phase", [0.8, 2, 3, 4.5])
@pytest.mark.long
def test_a_short_junction_has_the_level_delta_cos_half_the_phase(phase):
    """A ring of two superconductors has two junctions, and so each level twice."""
    model = tf.Model(tf.Lattice(4001, 1), pairing=0.02, pairing_phase=f"{phase} * (x >= 2000)")
    level = 0.02 * abs(np.cos(phase / 2))
    assert_close(tf.spectrum(model, 4).energies, [-level, -level, level, level], 2e-6)


def landau_torus(quanta, **given):
    field = 2 * np.pi * quanta / 40**2
    return tf.Model(tf.Lattice(40, 40), flux=field, **given), field


@pytest.mark.long
@pytest.mark.parametrize("quanta", [10, -10])
def test_the_regulator_leaves_one_zeroth_level_with_chern_number_minus_one(quanta):
    model, field = landau_torus(quanta)
    first, sign = np.sqrt(2 * abs(field)), np.sign(field)
    zeroth = tf.spectrum(model, window=(-first / 2, first / 2))
    assert_close(zeroth.energies, np.zeros(10), 1e-4 * first)
    assert_close(zeroth.chirality, np.full(10, -sign), 1e-3)
    assert zeroth.chern_number() == -sign
    for regulator, chern in ((field, -sign), (0, -2 * sign)):
        dirty = model.replace(potential=tf.Disorder(0.1), regulator=regulator)
        assert (
            tf.spectrum(dirty, window=(-first / 2, first / 2), states=True).chern_number() == chern
        )
    assert tf.spectrum(model, window=(-1.2 * first, 1.2 * first)).chern_number() == -3 * sign


def test_a_chern_number_needs_a_torus_and_a_whole_band():
    with pytest.raises(tf.InputError, match="torus"):
        tf.spectrum(tf.Model(tf.Lattice(5, 5, "wall")), 2).chern_number()
    with pytest.raises(tf.ConvergenceError, match="between two gaps"):
        tf.spectrum(tf.Model(tf.Lattice(9, 9), mass=0.1), 2).chern_number()


@pytest.mark.parametrize("method", ["ksp", "split-fft"])
@pytest.mark.long
def test_an_electric_field_accelerates_a_packet(method):
    """It moves by the energy that it gains, divided by the force."""
    force, mass = 0.01, 0.4
    model = tf.Model(tf.Lattice(200, 1), mass=mass, vector_potential=(f"{force} * t", 0))
    packet = tf.WavePacket((60, 0), (0.01, 0), 15)
    *_, (time, state) = tf.evolve(model, packet, dt=0.1, steps=500, every=500, method=method)
    k = 0.01 + np.linspace(-0.3, 0.3, 601)
    start, end = (np.hypot(mass, 2 * np.tan((k + shift) / 2)) for shift in (0, force * time))
    expected = np.average(end - start, weights=np.exp(-((15 * (k - 0.01)) ** 2))) / force
    assert state.density()[:, 0] @ np.arange(200) - 60 == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("given", "mean"),
    [
        ({"potential": tf.Disorder(3), "mass": tf.Disorder(2)}, 0.5996),
        ({"potential": tf.Disorder(4)}, 0.6744),
        ({"terms": [("x", tf.Disorder(2)), ("y", tf.Disorder(2))]}, 0.5996),
    ],
    ids=["unitary", "symplectic", "chiral"],
)
@pytest.mark.long
def test_level_statistics(given, mean):
    lattice, ratios = tf.Lattice(13, 15), []
    for sample in range(16):
        levels = tf.spectrum(tf.Model(lattice, sample=sample, **given), window=(-3, 3)).energies
        if "terms" in given:
            assert_close(levels, -levels[::-1], 1e-9)
            levels = levels[levels > 0]
        ratios.extend(tf.spacing_ratios(levels))
    error = np.std(ratios) / np.sqrt(len(ratios))
    assert error < 0.008 and np.mean(ratios) == pytest.approx(mean, abs=3 * error)


@pytest.mark.long
def test_the_chiral_class_repels_its_lowest_level_from_zero_only_linearly():
    """In the chiral unitary ensemble that level follows Rayleigh's law, with ⟨E²⟩/⟨E⟩² = 4/π."""
    terms = [("x", tf.Disorder(1)), ("y", tf.Disorder(1))]
    lowest = [
        tf.spectrum(tf.Model(tf.Lattice(5, 5), terms=terms, sample=sample), 2).energies[1]
        for sample in range(400)
    ]
    assert np.mean(np.square(lowest)) / np.mean(lowest) ** 2 == pytest.approx(4 / np.pi, abs=0.08)

import numpy as np
import pytest
from dense import assert_close
from launch import on_ranks

import tfmpi as tf


def disc(radius, **fields):
    size = 2 * radius + 1
    return tf.Model(
        tf.Lattice(size, size, "wall", f"hypot(x - {radius}, y - {radius}) < {radius}"), **fields
    )


@pytest.mark.parametrize("axis", [0, 1])
def test_ribbon_levels_equal_the_closed_form(axis):
    width, order = 12, slice(None, None, 1 - 2 * axis)
    model = tf.Model(tf.Lattice(*(width, 1)[order], ("wall", "periodic")[order]))
    across = 2 * np.tan((np.arange(width) + 0.5) * np.pi / (2 * width))
    for k, levels in zip((0, 0.7), tf.bands(model, [(0, 0)[order], (0, 0.7)[order]]), strict=True):
        assert_close(levels[width:], np.hypot(across, 2 * np.tan(k / 2)), 1e-9)


def test_opposite_walls_can_differ():
    # At k = 0 the round trip quantizes the momentum across: qW = nπ + (t + t')/2.
    model = tf.Model(tf.Lattice(1, 10, ("periodic", tf.Wall(0.4, 1.8))))
    assert_close(
        tf.bands(model, [[0, 0]])[0], np.sort(2 * np.tan((np.pi * np.arange(20) + 1.1) / 20)), 1e-9
    )


def test_a_disc_has_the_bessel_roots_and_no_other_levels():
    model = disc(50)
    radius = np.sqrt(model.system.lattice.sites / np.pi)
    found = tf.spectrum(model, window=(-4.6 / radius, 4.6 / radius)).energies * radius
    roots = np.array([1.4347, 2.6299, 3.1129, 3.7690, 4.4779])
    np.testing.assert_allclose(found, [*-roots[::-1], *roots], rtol=0.02)


def test_the_square_converges_in_second_order():
    lowest = [
        tf.spectrum(tf.Model(tf.Lattice(n, n, "wall")), 2).energies[1] * n for n in (10, 20, 40)
    ]
    assert_close(lowest, [2.6237, 2.6169, 2.6153], 1e-4)
    assert (lowest[0] - lowest[1]) / (lowest[1] - lowest[2]) == pytest.approx(4, rel=0.1)


def ring_levels(potential):
    ring = tf.Lattice(31, 29, shape="4 < hypot(x - 15, y - 14) < 13")
    found = tf.spectrum(
        tf.Model(ring, potential=potential, mass="0.01 * x", flux=0.013),
        20,
        near=potential,
        states=True,
    )
    return found.energies, found.states[0].density()


def test_a_constant_potential_shifts_all_levels_on_any_number_of_ranks():
    (levels, density), (shifted, same_density) = ring_levels(0), on_ranks(2, ring_levels, 0.7)
    assert_close(shifted, levels + 0.7, 1e-11)
    assert_close(same_density, density, 1e-10)
    assert density[15, 14] == density[0, 0] == 0


def test_the_norm_is_kept_in_a_billiard():
    model = disc(12, potential=tf.Disorder(0.5), flux=0.05)
    *_, (_, state) = tf.evolve(
        model, tf.WavePacket((12, 12), (0.6, 0.2), 3), dt=0.8, steps=1000, every=1000
    )
    assert state.norm() == pytest.approx(1, abs=1e-10)
    assert state.density()[0].max() == 0


@pytest.mark.parametrize("flux", [0, tf.Disorder(0.3)])
@pytest.mark.parametrize("wall", [tf.Wall(0), tf.Wall(np.pi), tf.Wall(0, np.pi)])
@pytest.mark.parametrize("size", [(9, 8), pytest.param((45, 40), marks=pytest.mark.long)])
def test_zigzag_walls_keep_chiral_symmetry(wall, flux, size):
    found = tf.spectrum(
        tf.Model(tf.Lattice(*size, wall), "link", flux=flux),
        window=(-8 / size[0], 8 / size[0]),
        states=True,
    )
    assert_close(found.energies, -found.energies[::-1], 1e-10)
    away = abs(found.energies) > 1e-4
    assert away.any()
    assert_close(found.chirality[away], 0, 1e-7)


def test_an_infinite_mass_wall_breaks_it():
    energies = tf.spectrum(tf.Model(tf.Lattice(9, 8, "wall"), flux=0.1), 10).energies
    assert abs(energies + energies[::-1]).max() > 0.01


def test_the_extra_zero_modes_in_a_field_are_staggered_and_of_opposite_chirality():
    field = 2 * np.pi * 20 / 40**2
    model = tf.Model(tf.Lattice(40, 40, "wall"), "link", flux=field)
    found = tf.spectrum(model, window=np.array([-0.6, 0.6]) * np.sqrt(2 * field), states=True)
    hops = np.exp(1j * model.system.gauge.links(range(40))[1][:, :-1, None])
    fields = [state.gather() for state in found.states]
    smoothness = np.array([np.vdot(chi[:, :-1], hops * chi[:, 1:]).real for chi in fields])
    extra = found.chirality > 0
    assert extra.sum() > 3 and (~extra).sum() == pytest.approx(20, abs=1)
    assert (smoothness[extra] < -0.8).all() and (smoothness[~extra] > 0.8).all()


def test_a_ribbon_has_landau_levels():
    field = 0.01
    levels = tf.bands(tf.Model(tf.Lattice(1, 160, ("periodic", "wall")), flux=field), [[0, 0]], 7)[
        0
    ]
    n = np.arange(-3, 4)
    assert_close(levels, np.sign(n) * np.sqrt(2 * abs(n) * field), 2e-3)


@pytest.mark.parametrize(("mass", "expected"), [(0, 0.6744), (tf.Disorder(1), 0.5996)])
@pytest.mark.long
def test_a_disordered_torus_is_symplectic_or_unitary(mass, expected):
    models = (
        tf.Model(tf.Lattice(15, 15), potential=tf.Disorder(2.5), mass=mass, sample=n)
        for n in range(16)
    )
    ratios = np.concatenate(
        [tf.spacing_ratios(tf.spectrum(model, window=(-3, 3)).energies) for model in models]
    )
    assert len(ratios) > 1000
    assert ratios.mean() == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("unit", [1e-22, 1, 1e12])
def test_spacing_ratios_in_any_unit(unit):
    pairs = np.repeat([1.0, 2, 4, 8], 2) + np.tile([0, 1e-12], 4)
    assert_close(tf.spacing_ratios(unit * pairs), [0.5, 0.5], 1e-10)


def test_spacing_ratios_of_random_levels_with_and_without_partners():
    levels = np.random.default_rng(0).uniform(0, 100, 20000)
    assert tf.spacing_ratios(levels).mean() == pytest.approx(2 * np.log(2) - 1, abs=0.01)
    paired = np.repeat(np.sort(levels), 2)
    for cut in (paired, paired[1:], paired[1:-1]):
        assert_close(tf.spacing_ratios(cut), tf.spacing_ratios(levels), 0)


def test_the_counting_function_follows_weyls_law():
    model = disc(18).replace(scheme="link")  # a layer of regulator would shift the highest levels
    counted, weyl = tf.counting_function(
        tf.spectrum(model, window=(0, 1.5)).energies, model.system.lattice.sites
    )
    assert counted[-1] > 130 and abs(counted - weyl).max() < 3


def test_a_shape_that_leaks_round_a_periodic_box_gets_a_warning():
    with pytest.warns(UserWarning, match="leaks"):
        tf.Lattice(21, 21, shape="hypot(x - 10, y - 10) < 10.4")


def test_the_infinite_band_of_a_zigzag_ribbon_is_nan():
    levels = tf.bands(tf.Model(tf.Lattice(1, 10, ("periodic", tf.Wall(0)))), [[0, 0]])[0]
    assert_close(levels, [*2 * np.tan(np.pi * np.arange(-9, 10) / 20), np.nan], 1e-9)

"""Velocities, tilts and terms with momentum, against the continuum."""

import numpy as np
import pytest
from dense import assert_close

import tfmpi as tf

WARPING, SQUARE = "kx**3 - 3 * kx * ky**2", "kx**2 + ky**2"


def landau_levels(count, **fields):
    """Of two flux quanta, with the field."""
    field = 4 * np.pi / 60**2
    return tf.spectrum(tf.Model(tf.Lattice(60, 60), flux=field, **fields), count).energies, field


@pytest.mark.parametrize(("tilt", "velocity"), [((0.6, 0), (1, 1)), ((0.2, -0.6), (0.5, 2))])
def test_landau_levels_of_a_tilted_cone(tilt, velocity):
    levels, field = landau_levels(14, tilt=tilt, velocity=velocity)
    n, size = np.arange(-3, 4).repeat(2), np.hypot(*np.divide(tilt, velocity))
    exact = np.sign(n) * np.sqrt(2 * field * abs(n) * np.prod(velocity)) * (1 - size**2) ** 0.75
    np.testing.assert_allclose(levels, exact, rtol=0.005, atol=1e-5)


def test_landau_levels_with_a_quadratic_term():
    d = 0.5
    levels, field = landau_levels(10, terms=[("0", d, SQUARE)])
    n = np.array([-2, -1, 0, 1, 2]).repeat(2)
    exact = 2 * d * field * abs(n) + np.sign(n) * np.sqrt(2 * field * abs(n) + (d * field) ** 2)
    np.testing.assert_allclose(levels, np.where(n, exact, d * field), rtol=0.003)


@pytest.mark.parametrize(
    ("tilt", "exact"), [((0, 0.6), np.arcsin(0.6) / (0.6 * np.pi)), ((0.6, 0), 0.8 / np.pi)]
)
def test_conductivity_at_a_tilted_node(tilt, exact):
    found = tf.scattering(tf.Model(tf.Lattice(40, 481), tilt=tilt)).conductance
    assert found * 40 / 481 == pytest.approx(exact, rel=0.003)


@pytest.mark.parametrize("angle", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("slower", [0.4, 1.1])
def test_a_velocity_step(angle, slower):
    energy = 0.01
    ring = tf.Lattice(6, 1, ("wall", energy * np.sin(angle)))
    model = tf.Model(ring, velocity=f"1 if x < 3 else {slower}")
    found = tf.scattering(model, energy, [tf.Lead("left"), tf.Lead("right")]).conductance
    refracted = np.arcsin(slower * np.sin(angle))
    exact = np.cos(angle) * np.cos(refracted) / np.cos((angle + refracted) / 2) ** 2
    assert found == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("sides", [("left", "right"), ("bottom", "top")])
@pytest.mark.parametrize("more", [{}, {"flux": 0.02}, {"cones": (1, -0.8)}])
def test_leads_continue_a_tilted_ribbon(sides, more):
    """Each band that rises through the energy is a channel, and none is reflected."""
    fields = {"velocity": (1.2, 0.8), "tilt": (0.3, -0.3), **more}
    axis, k = int(sides[0] == "bottom"), np.linspace(-1.5, 1.5, 41)
    found = tf.scattering(tf.Model(tf.Lattice(15, 15, "wall"), **fields), 0.4, map(tf.Lead, sides))
    cell = tf.Lattice(*[1, 15][:: 1 - 2 * axis], ["periodic", "wall"][:: 1 - 2 * axis])
    below = (tf.bands(tf.Model(cell, **fields), np.outer(k, np.eye(2)[axis])) < 0.4).sum(axis=1)
    assert found.conductance == pytest.approx(np.diff(below).clip(0).sum(), abs=1e-8)


def test_leads_beyond_a_stretch_with_momentum_terms():
    """A uniform σ_z k_y² is a mass for each transverse wave, up to the lattice's k_y²."""
    ring, leads, inner = tf.Lattice(20, 1, ("wall", 0.3)), ["left", "right"], "2 < x < 17"
    terms = [("z", f"2 * ({inner})", "ky**2")]
    found = tf.scattering(tf.Model(ring, terms=terms), 0.4, map(tf.Lead, leads))
    massive = tf.Model(ring, mass=f"2 * (2 - 2 * cos(0.3)) * ({inner})")
    assert_close(
        found.conductance, tf.scattering(massive, 0.4, map(tf.Lead, leads)).conductance, 1e-9
    )


def test_lyapunov_exponent_of_a_tilted_gapped_cone():
    wire = tf.Model(tf.Lattice(4000, 3), mass=0.05, velocity=(0.5, 1), tilt=(0.3, 0))
    assert tf.lyapunov(wire).exponents[0] == pytest.approx(0.05 / 0.4, rel=0.003)


def test_warped_bands():
    angles, k, strength = np.linspace(0, np.pi, 13), 0.05, 300
    crystal = tf.Model(tf.Lattice(1, 1), terms=[("z", strength, WARPING)])
    found = tf.bands(crystal, k * np.column_stack([np.cos(angles), np.sin(angles)]))
    exact = np.hypot(k, strength * k**3 * np.cos(3 * angles))
    np.testing.assert_allclose(found, np.outer(exact, [-1, 1]), rtol=1e-3)


def test_gauge_invariance():
    gauge = np.random.default_rng(0).uniform(-3, 3, (9, 8))
    terms = [("z", [0.3, tf.Disorder(0.1)], WARPING), ("0", "0.03 * x", SQUARE)]
    fields = {"velocity": [1, tf.Disorder(0.3)], "tilt": (0.2, "0.03 * y"), "terms": terms}
    model = tf.Model(tf.Lattice(9, 8, ("periodic", "wall")), flux=0.1, **fields)
    other = model.replace(vector_potential=[np.roll(gauge, -1, axis) - gauge for axis in (0, 1)])
    first, second = (tf.spectrum(each, 8, states=True) for each in (model, other))
    assert_close(first.energies, second.energies, 1e-10)
    assert_close(first.states[0].current(), second.states[0].current(), 1e-9)
    assert_close(*(tf.scattering(each, 0.3).conductance for each in (model, other)), 1e-9)


@pytest.mark.parametrize("size", [21, 20])
def test_kramers_pairs_and_a_single_cone(size):
    fields = {"potential": tf.Disorder(0.3), "velocity": [1, tf.Disorder(0.2)]}
    model = tf.Model(
        tf.Lattice(size, size), terms=[("z", [1, tf.Disorder(0.5)], WARPING)], **fields
    )
    levels = tf.spectrum(model, window=(-0.6, 0.6)).energies
    assert_close(levels[::2], levels[1::2], 1e-10)
    assert np.count_nonzero(abs(levels) < np.pi / size) == 2  # the pair at k = 0


def test_a_term_adds_no_potential_at_a_wall():
    """The edge state has a slope of order 1/L, so that k² shifts it by 1/L², and not by 1/L."""
    shifts = []
    for size in (40, 160):
        ribbon = tf.Model(tf.Lattice(1, size, ("periodic", "wall")))
        levels = [
            tf.spectrum(ribbon.replace(terms=[("0", d, SQUARE)]), 2).energies for d in (0, 1e-3)
        ]
        shifts.append((levels[1] - levels[0])[1] / 1e-3 * size**2)
    np.testing.assert_allclose(shifts, (np.pi / 2) ** 2, rtol=0.03)


def test_a_uniform_velocity_is_that_of_the_cone():
    """In a field, on a shape, and with a gap that is limited."""
    lattice = tf.Lattice(13, 12, "wall", "hypot(x - 6, y - 6) < 7")
    fields = {"flux": 0.1, "potential": tf.Disorder(0.2), "mass": "5 * (x == 3) * (y < 4)"}
    results = []
    for given in ({"velocity": 0.6}, {"cones": [0.6]}):
        model = tf.Model(lattice, **fields, **given)
        sea = tf.equilibrium(model, 0.05, 0.1)
        results.append(
            [tf.spectrum(model, 6).energies, sea.density(), tf.scattering(model).conductance]
        )
    for pair in zip(*results, strict=True):
        assert_close(*pair, 1e-7)


@pytest.mark.parametrize("fields", [{"tilt": (0.5, 0.2)}, {"velocity": ("1 + 0.2 * sin(x)", 0.7)}])
def test_a_mass_alone_keeps_its_mirror_symmetry(fields):
    model = tf.Model(tf.Lattice(15, 13), mass=[0.1, tf.Disorder(0.5)], **fields)
    other = model.replace(potential=1e-13)  # which takes no short cut
    found, plain = (tf.spectrum(each, 8, states=True) for each in (model, other))
    assert_close(found.energies, plain.energies, 1e-10)
    assert_close(found.states[0].density(), plain.states[0].density(), 1e-8)
    assert_close(tf.scattering(model).conductance, tf.scattering(other).conductance, 1e-9)


@pytest.mark.parametrize(
    "fields", [{"tilt": (0.4, 0), "velocity": (1, 0.7)}, {"terms": [("z", 0.5, WARPING)]}]
)
def test_half_a_hall_quantum(fields):
    model = tf.Model(tf.Lattice(15, 15), mass=0.8, **fields)
    assert tf.conductivity(model, [0], 0.02, vectors=None).xy == pytest.approx(-0.5, abs=0.02)


def test_a_packet_has_the_group_velocity():
    model = tf.Model(tf.Lattice(161, 1, (0, 0.1)), velocity=(0.5, 1.5), tilt=(0.2, 0))
    packet = tf.WavePacket((70, 0), (0.3, 0.1), 20)
    (_, start), (_, end) = tf.evolve(model, packet, dt=0.5, steps=20, every=20)
    energy = np.hypot(0.5 * 0.3, 1.5 * 0.1)
    assert_close(start.spin().sum(axis=(0, 1)), [0.15 / energy, 0.15 / energy, 0], 0.01)
    moved = np.arange(161) @ (end.density() - start.density()).sum(axis=1)
    assert moved / 10 == pytest.approx(0.2 + 0.5 * 0.15 / energy, rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize(("curvature", "quanta"), [(-1.2, 4), (1.2, 4), (3, 0)])
def test_a_large_square_term_does_not_outdo_the_regulator(curvature, quanta):
    terms, flux = [("z", curvature, SQUARE)], 2 * np.pi * quanta / 31**2
    model = tf.Model(tf.Lattice(31, 31), mass=0.3, flux=flux, terms=terms)
    assert_close(tf.conductivity(model, [0], 0.03).xy, -0.5, 0.02)
    assert_close(tf.equilibrium(model, 0.02).density().sum(), quanta / 2, 1e-3)


def test_a_square_term_adds_no_potential_on_a_curved_wall():
    def asymmetry(radius):
        shape = f"hypot(x - {radius + 0.5}, y - {radius + 0.5}) < {radius}"
        disc = tf.Lattice(2 * radius + 2, 2 * radius + 2, "wall", shape)
        levels = tf.spectrum(tf.Model(disc, terms=[("0", 0.3, SQUARE)]), 2).energies
        return levels.sum() / np.ptp(levels)

    assert 0 < asymmetry(48) < min(0.008, asymmetry(12) / 2)


def test_warping_does_not_tunnel_through_an_insulator():
    def conductance(nanometres, warping):
        u, sites = tf.Units(1e-9 * nanometres, 3.87e5), round(24 / nanometres)
        terms = [("z", warping * u.meV * u.nm**3, WARPING)]
        model = tf.Model(tf.Lattice(sites, sites + 1), mass=50 * u.meV, terms=terms)
        return tf.scattering(model).conductance

    assert 1 < conductance(1, 250) / conductance(1, 0) < 1.1
    with pytest.raises(tf.ConvergenceError, match="larger lattice constant"):
        conductance(0.4, 250)


@pytest.mark.parametrize("tilt", [(0, 0), (0.8, 0), (0.4, -0.4)])
def test_a_filled_landau_level_has_a_uniform_spin_against_its_tilt(tilt):
    """No current flows, and the current is the spin plus the tilt times the density."""
    field = 8 * np.pi / 25**2
    model = tf.Model(tf.Lattice(25, 25), flux=field, mass=0.1, tilt=tilt)
    spin = tf.equilibrium(model, 0.002, 0.03).spin()[..., :2] * 2 * np.pi / field
    for axis in (0, 1):  # the tangent's pole alone would give up to 3.7 on such a line
        assert_close(spin[..., axis].mean(axis), -0.5 * tilt[axis], 0.07)


@pytest.mark.parametrize(("tilt", "cone"), [((0, 0), 1), ((0.6, 0), 1), ((0.3, -0.5), -2)])
def test_a_field_leaves_the_fourth_order_no_stripes(tilt, cone):
    field, lattice = 4 * np.pi / 16**2, tf.Lattice(16, 16, "antiperiodic")
    model = tf.Model(lattice, flux=field, mass=0.3, tilt=tilt, cones=[cone], order=4)
    found = tf.equilibrium(model, 0.02)
    maps = np.dstack([found.density(), found.spin()[..., :2]]) * 2 * np.pi / field
    for axis in (0, 1):
        rows = maps.mean(axis)
        assert_close(rows[::2].mean(0) - rows[1::2].mean(0), 0, 0.02)  # or else up to 0.3


@pytest.mark.parametrize(
    ("lattice", "options"),
    [
        ((14, 15, (1e-3, 0)), {}),
        ((14, 15, (5e-3, 0)), {}),
        ((30, 2, (1.0, 0)), {}),
        ((21, 21, (2.0, 0)), {"velocity": "1 + 0.5 * cos(2 * pi * x / 21)"}),
        ((16, 3, (0.01, 0)), {"cones": [2], "mass": 1.8}),
        ((16, 2, (0.005, 0)), {"order": 4}),
        *(((16, 4, (1.0, twist)), {}) for twist in (1e-6, 0.03, 0.1)),
        *(((16, width, (1.0, tf.Wall(0))), {}) for width in (1, 4)),
    ],
)
def test_no_twist_gives_an_insulator_a_spin_along_it(lattice, options):
    model = tf.Model(tf.Lattice(*lattice), **{"mass": 0.8} | options)
    assert_close(tf.equilibrium(model, 0.05).spin()[..., 0].mean(axis=1), 0, 1e-3)


@pytest.mark.parametrize("lattice", [(11, 11), (8, 5), (6, 6, "antiperiodic")])
def test_without_a_twist_no_spin_is_subtracted(lattice):
    model = tf.Model(tf.Lattice(*lattice), mass=1)
    assert_close(tf.equilibrium(model, 0.1).spin()[..., :2], 0, 1e-9)


def test_a_small_cell_is_refused_where_its_second_cone_would_open_a_gap():
    model = tf.Model(tf.Lattice(4, 4), velocity=("1 + 0.4 * cos(pi * x / 2) * cos(pi * y / 2)", 1))
    with pytest.raises(tf.InputError, match="spurious level"):
        tf.bands(model, [(0, 0)], 4)

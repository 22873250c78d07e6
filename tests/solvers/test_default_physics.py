"""With default settings and no warning, the lattice gives the Dirac equation's answer."""

import numpy as np
import pytest
from dense import SIGMA_X, assert_close, covariant_tangent, flux_on_sites, nearest
from devices import check_both_ways
from launch import on_ranks, share_small_lattices
from scipy import linalg, optimize, special

import tfmpi as tf

pytestmark = pytest.mark.filterwarnings("error")
TUBE = "wall", "periodic"


def in_a_field(size, quanta, **more):
    """And the first Landau level."""
    flux = 2 * np.pi * quanta / size**2
    return tf.Model(tf.Lattice(size, size), flux=flux, **more), np.sqrt(2 * abs(flux))


@pytest.mark.parametrize("quanta", [4, -4])
def test_flux_disorder_leaves_one_zero_mode_for_each_quantum(quanta):
    model, first = in_a_field(31, quanta)
    model = model.replace(flux=[model.flux, tf.Disorder(abs(model.flux), zero_mean=True)])
    assert_close(tf.spectrum(model, window=(-first / 2, first / 2)).energies, [0] * 4, 2e-4 * first)
    bare = tf.spectrum(model.replace(scheme="link"), window=(-first / 2, first / 2)).energies
    assert len(bare) == 8 and bare.max() > 0.02 * first
    assert_close(bare, -bare[::-1], 1e-12)


@pytest.mark.parametrize(("size", "quanta"), [(15, 4), (14, -4), (11, 1), (12, -2)])
def test_plateaus_fillings_and_spins_lie_at_half_integers(size, quanta):
    model, first = in_a_field(size, quanta)
    energies, halves = first * np.array([-1.22, -0.5, 0.5, 1.22]), np.array([-1.5, -0.5, 0.5, 1.5])
    hall = tf.conductivity(model, energies, 0.001, vectors=None).xy
    assert_close(hall, -np.sign(quanta) * halves, 0.005)
    states = [tf.equilibrium(model, 0.005, energy) for energy in energies[1:]]
    assert_close([state.density().sum() / abs(quanta) for state in states], halves[1:], 0.01)
    assert_close([state.spin()[..., 2].sum() / quanta for state in states[:2]], [0.5, -0.5], 0.01)


@pytest.mark.parametrize(
    ("flux", "angle"), [(0.02, np.pi / 2), (-0.02, np.pi / 2), (0.02, -np.pi / 2)]
)
def test_an_infinite_mass_wall_binds_half_an_electron_for_each_flux_quantum(flux, angle):
    dot = tf.Model(tf.Lattice(11, 11, tf.Wall(angle)), flux=flux)
    density = tf.equilibrium(dot, 0.005).density()
    assert density.sum() == pytest.approx(np.sign(angle) * 121 * flux / (4 * np.pi), abs=1e-4)


@pytest.mark.parametrize("angle", [1.56, -1, 2.5])
def test_a_wall_of_another_angle_leaves_the_middle_of_an_insulator_neutral(angle):
    """Under one electron is left in the sample. The bare link form has seven at an angle of 1."""
    dot = tf.Model(tf.Lattice(21, 21, tf.Wall(angle)), mass=0.3 * np.sign(angle))
    assert tf.equilibrium(dot, 0.01).density()[10, 10] == pytest.approx(0, abs=1 / 21**2)
    in_field = tf.equilibrium(dot.replace(flux=0.1), 0.01).density()[10, 10]
    assert in_field == pytest.approx(np.sign(angle) * 0.1 / (4 * np.pi), abs=1 / 21**2)


@pytest.mark.parametrize("mass", [0.5, -0.5])
@pytest.mark.long
def test_a_field_in_a_corner_leaves_half_a_hall_quantum(mass):
    model = tf.Model(tf.Lattice(20, 20), mass=mass, flux="2 * pi * 3 / 49 * (x < 7) * (y < 7)")
    assert_close(tf.conductivity(model, [0], 0.002, vectors=None).xy, [-mass], 0.005)


def test_wilsons_term_has_a_hall_conductivity_without_a_mass():
    model = tf.Model(tf.Lattice(11, 11), "wilson")
    found = [tf.conductivity(model.replace(mass=m), [0], 0.3, vectors=None).xy for m in (0, 1e-12)]
    assert_close(*found, 1e-9)


@pytest.mark.parametrize(
    ("mass", "temperature", "expected"),
    [(0, 0.2, 1 / 4.8), (0.3, 0.03, 1 / 3.6), (-0.3, 0.03, 1 / 3.6)],
)
def test_the_orbital_susceptibility_is_mcclures(mass, temperature, expected):
    """That is −1/24πT without a mass, and −1/12π|m| in a gap."""
    model, _ = in_a_field(27, 1, mass=mass)
    cutoff = 2.5 if mass == 0 else 1.5
    energies = [
        tf.equilibrium(m, temperature, cutoff=cutoff).free_energy
        for m in (model, model.replace(flux=0))
    ]
    found = 2 * np.diff(energies)[0] / 27**2 / model.flux**2
    assert found == pytest.approx(-expected / np.pi, rel=0.12)


@pytest.mark.parametrize(("size", "boundary"), [(8, "periodic"), (7, "antiperiodic")])
def test_time_reversal_leaves_no_current_on_a_lattice_with_the_pole(size, boundary):
    model = tf.Model(tf.Lattice(size, size, boundary), potential=tf.Disorder(2))
    assert_close(tf.equilibrium(model, 0.02, 0.3).current(), 0, 1e-9)


@pytest.mark.long
def test_a_field_lowers_the_conductivity_of_a_disordered_cone():
    def conductivity(flux, sample):
        model = tf.Model(tf.Lattice(40, 121, TUBE), flux=flux, potential=tf.Disorder(2.5))
        return tf.scattering(model.replace(sample=sample)).conductance * 40 / 121

    changes = [conductivity(0.03, n) - conductivity(0, n) for n in range(30)]
    assert np.mean(changes) == pytest.approx(-0.29, abs=0.1)


def test_a_random_flux_does_not_raise_the_conductivity_at_the_dirac_point():
    lattice, flux = tf.Lattice(20, 61, TUBE), tf.Disorder(0.2, correlation_length=2, zero_mean=True)
    clean = tf.scattering(tf.Model(lattice)).conductance
    found = [tf.scattering(tf.Model(lattice, flux=flux, sample=n)).conductance for n in range(8)]
    assert 0.9 * clean < max(found) < 1.01 * clean


def test_a_weak_flux_leaves_the_density_of_states_of_an_even_torus():
    model = tf.Model(tf.Lattice(16, 16), potential=tf.Disorder(0.3))
    weak = model.replace(flux="1e-3 * cos(2 * pi * x / nx) * cos(2 * pi * y / ny)")
    totals = [tf.green_function(m, [0.1], 0.05).density_of_states().sum() for m in (model, weak)]
    assert totals[1] == pytest.approx(totals[0], rel=1e-5)


@pytest.mark.parametrize("field", [1e-9, 1e-6, 1e-5])
def test_zigzag_walls_take_a_weak_field(field):
    model = tf.Model(tf.Lattice(11, 11, tf.Wall(0)), potential=tf.Disorder(0.3))
    without, weak = (
        tf.spectrum(m, 4, near=0.6).energies for m in (model, model.replace(flux=field))
    )
    assert_close(weak, without, 1e-4)
    assert np.isfinite(tf.equilibrium(model.replace(flux=field), 0.02, 0.1).density()).all()


def test_a_lead_in_a_field_has_the_physical_channels():
    bar, leads = tf.Model(tf.Lattice(8, 40, "wall"), flux=0.06), [tf.Lead("left"), tf.Lead("right")]
    found = [tf.scattering(bar, energy, leads).conductance for energy in (-0.42, -0.2, 0.2, 0.42)]
    assert_close(found, [2, 1, 0, 1], 1e-9)


def test_two_vortices_have_only_their_majorana_modes_in_the_gap():
    vortices = [(5.5, 5.5), (15.5, 15.5)]
    model, _ = in_a_field(21, 1, potential=-0.1, pairing=0.4, vortices=vortices)
    # As the regulator of release 0.1.0, which acted on one spin, gave them.
    assert_close(tf.spectrum(model, window=(-0.15, 0.15)).energies, [-0.002386, 0.002386], 1e-4)


def test_an_island_on_a_torus_with_a_net_flux_has_the_superflow_of_one_between_walls():
    model, _ = in_a_field(21, 1, pairing="0.3 * (hypot(x - 8, y - 11) < 5)")
    walled = model.replace(lattice=tf.Lattice(21, 21, "wall"))
    assert_close(model.fields().superflow_x, walled.fields().superflow_x, 1e-5)


GAPS = {
    "mass": (0.5, 1, {"mass": [0.5, tf.Disorder(0.3)]}),
    "negative mass": (0.5, 1, {"mass": [-0.5, tf.Disorder(0.3)]}),
    "film": (0.3, 2, {"cones": (1, -1), "terms": [("x0", 0.3)], "potential": tf.Disorder(0.3)}),
    "superconductor": (0.3, 1, {"pairing": 0.3, "potential": tf.Disorder(0.3)}),
}


@pytest.mark.parametrize("length", [20, 40, 80])
@pytest.mark.parametrize("kind", GAPS)
def test_tunnelling_is_within_a_decade_of_the_continuum(kind, length):
    gap, cones, fields = GAPS[kind]
    found = tf.scattering(tf.Model(tf.Lattice(length, 41), **fields))
    rates = np.hypot(gap, 2 * np.pi * np.arange(-20, 21) / 41)
    expected = cones * np.sum(np.cosh(length * rates) ** -2.0)
    assert abs(np.log10((found.transmission(1, 0) + found.andreev(1, 0)) / expected)) < 1
    assert not found.suspect


def test_a_barrier_in_a_long_metal_and_a_gap_that_a_twist_opens():
    barrier = tf.Model(
        tf.Lattice(240, 21), mass="0.5 * (100 <= x < 140)", potential=tf.Disorder(0.3)
    )
    expected = 4 * np.exp(-80 * np.sqrt(0.5**2 - 0.2**2))
    assert abs(np.log10(tf.scattering(barrier, 0.2).conductance / expected)) < 1
    tube = tf.Model(tf.Lattice(200, 15, ("wall", 2.5)), potential=tf.Disorder(0.3))
    assert abs(np.log10(tf.scattering(tube).conductance * np.cosh(200 * 2.5 / 15) ** 2)) < 1


def test_a_barrier_between_two_pairs_of_contacts():
    bar = tf.Model(tf.Lattice(80, 41, "wall"), mass="0.5 * (20 <= x < 60)")
    probes = [tf.Contact("top", 2, 10), tf.Contact("top", 68, 76)]
    found = tf.scattering(bar, 0.1, ["left", "right", *probes]).transmission(1, 0)
    assert abs(np.log10(found / (4 * np.exp(-80 * np.sqrt(0.5**2 - 0.1**2))))) < 1


def test_one_heavy_site_is_no_wall():
    tube = tf.Model(tf.Lattice(200, 15, ("wall", 2.5)), mass="(x == 3) * (y == 3)")
    assert abs(np.log10(tf.scattering(tube).conductance * np.cosh(200 * 2.5 / 15) ** 2)) < 1


def test_a_wire_that_keeps_time_reversal_needs_no_regulator():
    wire = tf.Model(tf.Lattice(200, 13, ("wall", "antiperiodic")), potential=tf.Disorder(3))
    found, bare = (
        tf.scattering(wire.replace(sample=5, scheme=s), 0.2) for s in ("tangent", "link")
    )
    assert found.conductance == bare.conductance < 1e-3


def test_the_papers_transport_stops_the_doubler_by_itself():
    short = tf.Model(tf.Lattice(2, 201))
    assert tf.transport(short).conductance == pytest.approx(
        tf.transport(short, filter_length=4000).conductance, rel=0.01
    )
    deep = tf.Model(tf.Lattice(40, 41), mass=[0.5, tf.Disorder(0.3)])
    for method in ("network", "transfer"):
        assert abs(np.log10(tf.transport(deep, method=method).conductance / 2e-17)) < 1


@pytest.mark.long
@pytest.mark.parametrize("boundary", ["periodic", "wall"])
@pytest.mark.parametrize("gap", [{"mass": 0.3}, {"pairing": 0.3}])
def test_a_wide_wire_has_the_lyapunov_exponent_of_its_gap(boundary, gap):
    if boundary == "wall" and "pairing" in gap:
        gap = gap | {"mass": 0.6}  # which leaves no Majorana mode on the walls
    found = tf.lyapunov(tf.Model(tf.Lattice(2100, 21, boundary), **gap))
    assert found.exponents[0] == pytest.approx(0.3, rel=0.12 if boundary == "wall" else 0.01)


def test_higher_lyapunov_exponents_are_physical_or_refused():
    wire = tf.Model(tf.Lattice(2100, 21), mass=0.1)
    rates = np.hypot(0.1, 2 * np.pi * np.array([0, 1, 1]) / 21)
    assert_close(tf.lyapunov(wire, count=3).exponents, rates, 0.01)
    with pytest.raises(tf.ConvergenceError, match=r"second cone.*time reversal"):
        tf.lyapunov(wire.replace(mass=0), count=3)
    with pytest.raises(tf.ConvergenceError, match=r"second cone.*finer"):
        tf.lyapunov(wire.replace(mass=1.8))


@pytest.mark.parametrize(("radius", "expected"), [(20, 2.585), (40, 2.600)])
def test_a_square_turned_by_45_degrees_tends_to_the_upright_ones_level(radius, expected):
    """That is 2.615, and the bare link form has 3.07 at every size."""
    x, y = np.indices((2 * radius + 4, 2 * radius + 4)) - radius - 1.5
    inside = abs(x) + abs(y) < radius + 0.1
    level = tf.spectrum(tf.Model(tf.Lattice(*x.shape, "wall", inside)), 2).energies[1]
    assert level * np.sqrt(inside.sum()) == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("angle", [np.pi / 2, 1, 0.5, 0.2, -1, 2.5])
def test_a_disc_has_the_level_of_its_walls_angle(angle):
    ratio = np.tan(min(abs(angle), np.pi - abs(angle)) / 2)
    expected = optimize.brentq(lambda k: special.j1(k) - ratio * special.j0(k), 0, 2) / 12
    disc = tf.Lattice(26, 26, tf.Wall(angle), "hypot(x - 12.5, y - 12.5) < 12")
    assert abs(tf.spectrum(tf.Model(disc), 1).energies[0]) == pytest.approx(expected, rel=0.02)


def test_a_slanted_wall_near_zigzag_is_refused_and_rectangles_stay_as_they_are():
    with pytest.raises(tf.InputError, match="cannot hold this wall"):
        tf.Model(tf.Lattice(20, 20, tf.Wall(0.05), "x + y > 9"))
    cross = tf.Lattice(20, 20, tf.Wall(0.05), "5 <= x < 15 or 5 <= y < 15")
    assert not tf.Model(cross).fields().regulator.any()


@pytest.mark.parametrize("mass", [3, -3, 100, 1e6, -1e6])
def test_a_heavy_mass_is_a_wall(mass):
    dot = tf.Model(tf.Lattice(35, 35), mass=f"{mass} * (hypot(x - 17, y - 17) > 12)")
    assert tf.spectrum(dot, 2).energies[1] == pytest.approx(1.4347 / 12, rel=0.035)


def test_only_the_smooth_gap_is_limited_and_in_units_of_the_velocity():
    def levels(scheme, **fields):
        return tf.spectrum(tf.Model(tf.Lattice(5, 5), scheme, **fields), window=(-5, 5)).energies

    noise = tf.Disorder(4)
    for given, limited in (
        ({"mass": [9, noise], "potential": 0.3}, {"mass": [2, noise], "potential": 0.3}),
        (
            {"mass": 9, "cones": (0.5, -3)},
            {"terms": [(np.diag([1, -1, 6, -6]), 1)], "cones": (0.5, -3)},
        ),
        (
            {"pairing": "50 * x", "pairing_phase": "y"},
            {"pairing": "2 * (x > 0)", "pairing_phase": "y"},
        ),
        ({"mass": 100, "potential": 3}, {"mass": 2, "potential": 3}),
        (
            {"mass": "100 * (x > 2)", "potential": "3 + 50 * (x > 2)"},
            {"mass": "2 * (x > 2)", "potential": "3 + (x > 2)"},
        ),
        ({"potential": 3, "terms": [("x", 3)]}, {"potential": 3, "terms": [("x", 3)]}),
    ):
        assert_close(levels("tangent", **given), levels("link", **limited), 1e-9)


def rough(shape, count, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (count, *shape))


@pytest.mark.parametrize(("mean", "mass"), [(0.1, 0), (0, 0), (0, 0.3)])
def test_onsagers_relation_on_a_cylinder(mean, mass):
    flux, potential, magnet = rough((12, 15), 3)
    flux[:-1] -= flux[:-1].mean()

    def conductance(sign):
        fields = {"flux": sign * (mean + 0.2 * flux), "mass": sign * mass * (1 + magnet)}
        model = tf.Model(tf.Lattice(12, 15, TUBE), potential=2 * potential, **fields)
        return tf.scattering(model, 0.2).conductance

    assert conductance(-1) == pytest.approx(conductance(1), abs=1e-8)


@pytest.mark.parametrize("shape", [None, "hypot(x - 6, y - 6) < 6.5"])
def test_a_rotation_by_90_degrees_changes_no_level(shape):
    potential, mass, flux = rough((13, 13), 3)
    flux = 0.05 + 0.2 * flux[:-1, :-1]

    def levels(turns):
        fields = {"potential": np.rot90(potential, turns), "mass": np.rot90(mass, turns)}
        fields["flux"] = np.pad(np.rot90(flux, turns), (0, 1))
        return tf.spectrum(tf.Model(tf.Lattice(13, 13, "wall", shape), **fields), 10).energies

    assert_close(levels(1), levels(0), 1e-8)


def test_kramers_pairs_and_charge_conjugation_are_exact():
    pairs = tf.spectrum(tf.Model(tf.Lattice(12, 12), potential=tf.Disorder(2)), 10).energies
    assert_close(pairs[::2], pairs[1::2], 1e-12)
    potential, mass, flux = rough((13, 13), 3)
    disc = tf.Lattice(13, 13, "wall", "hypot(x - 6, y - 6) < 6.5")
    first, second = (
        tf.spectrum(
            tf.Model(disc, potential=n * potential, mass=mass, flux=n * (0.2 + flux)),
            10,
            near=n * 1e-3,
        )
        for n in (1, -1)
    )
    assert_close(first.energies, -second.energies[::-1], 1e-12)


def against_dense_and_pencil():
    share_small_lattices()
    for walls, mean in (((None, None), 4 * np.pi / 156), (((np.pi / 2,) * 2, None), -0.1)):
        potential, mass, flux = rough((13, 12), 3)
        lattice = tf.Lattice(13, 12, ("wall" if walls[0] else 0.3, "periodic"))
        model = tf.Model(
            lattice, potential=potential, mass=mass, flux=mean + 0.3 * (flux - flux.mean())
        )
        links = model.fields().a_x.values, model.fields().a_y.values
        regulator, field = abs(flux_on_sites(*links, walls, reach=2)), flux_on_sites(*links, walls)
        h = covariant_tangent(*links, potential, mass, walls, regulator=regulator, flux=field)
        levels = np.sort(np.linalg.eigvals(h).real)
        assert_close(tf.spectrum(model, 12, near=0.1).energies, nearest(levels, 12, 0.1), 1e-9)
    shape = tf.Lattice(13, 12, "wall", "hypot(x - 6, y - 5) > 2.5")
    device = model.replace(lattice=shape, terms=[(SIGMA_X, 0.1)], pairing="0.3 * (x > 8)")
    check_both_ways(device, 0.2, ["left", "right", tf.Contact("top", 2, 9)])
    return True


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_pencil_equals_a_dense_hamiltonian_and_the_network_the_pencil(ranks):
    assert on_ranks(ranks, against_dense_and_pencil)


def test_the_matrices_have_the_levels_of_the_model_without_a_regulator():
    pytest.importorskip("petsc4py")
    model, _ = in_a_field(7, 1, potential=tf.Disorder(0.5), regulator=0)
    h, p = (matrix.convert("dense").getDenseArray().copy() for matrix in tf.matrices(model))
    assert_close(tf.spectrum(model, 4).energies, nearest(linalg.eigvalsh(h, p), 4, 0), 1e-9)


def test_the_regulator_follows_a_field_in_time():
    model = tf.Model(tf.Lattice(6, 6, "wall"), flux="0.1 * t")
    assert not model.fields(0).regulator.any()
    assert_close(model.fields(2).regulator, 0.2, 1e-12)
    *_, (_, state) = tf.evolve(model, tf.WavePacket((2.5, 2.5), (0.3, 0), 1), dt=0.2, steps=5)
    assert state.norm() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("method", ["split-fft", "leapfrog"])
@pytest.mark.parametrize("scheme", ["tangent", "link", "paper"])
def test_the_fast_steps_take_every_tangent_scheme(method, scheme):
    model, packet = (
        tf.Model(tf.Lattice(16, 16), scheme, mass=0.3),
        tf.WavePacket((8, 8), (0.3, 0), 3),
    )
    *_, (_, state) = tf.evolve(model, packet, dt=0.5, steps=2, method=method)
    assert state.norm() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("quanta", "top", "expected"), [(1, 0.5, -1), (-1, 1.2, 3), (3, 1.2, -3), (2, 1.58, -5)]
)
def test_chern_numbers_with_few_flux_quanta(quanta, top, expected):
    model, first = in_a_field(15, quanta, potential=tf.Disorder(0.05))
    assert tf.spectrum(model, window=(-top * first, top * first)).chern_number() == expected

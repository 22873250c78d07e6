"""tf.scattering against closed forms, symmetries, and a second way of solving."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from dense import assert_close
from devices import (
    DEVICE,
    both_ways_for_several,
    by_pencil,
    check_both_ways,
    random_device,
    whole_matrix,
)
from launch import on_ranks, write

import tfmpi as tf
from tfmpi.solvers.progress import recording_algorithms

pytestmark = pytest.mark.filterwarnings("ignore:this shape touches")
PROBES = [tf.Contact(side, *span) for side in ("top", "bottom") for span in ((20, 34), (62, 76))]


@pytest.mark.parametrize(
    ("boundary", "modes", "conductance", "fano"),
    [
        ("periodic", 2 * np.arange(-50, 51), 1.609, 0.2826),
        ("wall", np.arange(99) + 0.5, 1.590, 0.3331),
    ],
)
def test_a_clean_strip_at_the_dirac_point(boundary, modes, conductance, fano):
    found = tf.scattering(tf.Model(tf.Lattice(21, 105, boundary)))
    assert (round(found.conductance, 3), round(found.fano, 4)) == (conductance, fano)
    continuum = np.sort(np.cosh(np.pi * modes / 5) ** -2)[::-1]
    assert_close(found.eigenvalues(1, 0)[:9], continuum[:9], 2e-3)


def lattice_formula(nx, ny, twist, energy):
    q = (2 * np.pi * np.arange(ny) + twist + np.pi) / ny - np.pi / ny
    q = q[abs(np.angle(np.exp(1j * q))) < np.pi / 2]
    along = np.sqrt(energy**2 - 4 * np.tan(q / 2) ** 2 + 0j)
    turn = 2 * nx * np.arctan(along / 2)
    return np.sum(abs(np.cos(turn) + 1j * energy / along * np.sin(turn)) ** -2.0)


@pytest.mark.parametrize(
    ("size", "twist", "energy", "known"),
    [
        ((21, 105), 0, 0.5714, 16.8791582),
        ((100, 31), 0.998 * np.pi, 0.02, 1.746272e-8),
        ((30, 32), 0, 0.3, None),  # with a mode on the pole
    ],
)
def test_a_clean_ring_has_the_lattice_formula_for_both_signs_of_the_energy(
    size, twist, energy, known
):
    exact = lattice_formula(*size, twist, energy)
    assert exact == pytest.approx(known or exact, rel=1e-6)
    for sign, states in ((1, False), (-1, True)):
        found = tf.scattering(tf.Model(tf.Lattice(*size, twist)), sign * energy, states=states)
        assert found.conductance == pytest.approx(exact, rel=1e-9) and not found.suspect


@pytest.mark.parametrize(
    ("given", "shift"),
    [({"vector_potential": (0, "0.003 * x")}, 0.003 * 60 * 59 / 2), ({"flux": 0.003}, 0)],
)
def test_a_field_at_the_dirac_point_only_shifts_the_momenta(given, shift):
    exact = np.sum(np.cosh(2 * np.pi * np.arange(-30, 31) * 60 / 301 + shift) ** -2)
    found = tf.scattering(tf.Model(tf.Lattice(60, 301, ("wall", 0)), **given))
    assert found.conductance == pytest.approx(exact, abs=3e-3)


@pytest.mark.parametrize(("length", "conductivity"), [(17, 0.85), (41, 1.13)])
def test_antilocalization(length, conductivity):
    lattice, noise = tf.Lattice(length, 3 * length), tf.Disorder(3)
    found = [
        tf.scattering(tf.Model(lattice, potential=noise, sample=n)).conductance / 3
        for n in range(40)
    ]
    assert np.mean(found) == pytest.approx(
        conductivity, abs=3 * np.hypot(np.std(found) / 40**0.5, 0.02)
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_two_terminal_hall_plateaus_follow_the_sign_of_the_wall(sign):
    model = tf.Model(
        tf.Lattice(70, 60, tf.Wall(sign * np.pi / 2)), flux=0.04, potential=tf.Disorder(0.3)
    )
    energies = sign * np.sqrt(0.08) * np.array([-1.57, -1.2, -0.5, 0.5, 1.2, 1.57])
    assert_close([tf.scattering(model, e).conductance for e in energies], [3, 2, 1, 0, 1, 2], 0.025)


@pytest.mark.parametrize(
    ("energy", "filling"), [(-1.57, -3), (-1.2, -2), (-0.5, -1), (1.2, 1), (1.57, 2)]
)
def test_a_hall_bar(energy, filling):
    model = tf.Model(
        tf.Lattice(96, 40, "wall"), flux=0.06, regulator=0.06, potential=tf.Disorder(0.3)
    )
    found = tf.scattering(model, energy * np.sqrt(0.12), ["left", "right", *PROBES])
    assert found.resistance(0, 1, 2, 4) == pytest.approx(1 / filling, rel=0.007)
    assert abs(found.resistance(0, 1, 2, 3)) < 0.004


@pytest.mark.parametrize("seed", range(24))
def test_the_network_equals_the_pencil_and_the_current_is_conserved(seed):
    _, current = check_both_ways(*random_device(seed))
    model, energy, contacts = random_device(seed)
    j_x, j_y = np.moveaxis(current, -1, 0)
    assert_close((j_x - np.roll(j_x, 1, 0) + j_y - np.roll(j_y, 1, 1))[1:, 1:], 0, 1e-10)
    if len(contacts) == 2:
        found = tf.scattering(model, energy, contacts)
        cuts = j_x.sum(axis=1) if contacts[0] == "left" else -j_y.sum(axis=0)[:-1]
        assert_close(cuts, found.transmission(1, 0) + found.andreev(1, 0), 1e-10)


@pytest.mark.parametrize(
    ("lattice", "more", "energy", "is_real"),
    [
        (tf.Lattice(9, 7), {}, 0, True),
        (tf.Lattice(8, 10, "antiperiodic"), {}, 0, True),
        (tf.Lattice(9, 8, "wall"), {}, 0, True),
        (tf.Lattice(8, 9, (tf.Wall(-np.pi / 2), tf.Wall(np.pi / 2, -np.pi / 2))), {}, 0, True),
        (tf.Lattice(70, 67, ("antiperiodic", "wall")), {}, 0, True),
        (tf.Lattice(9, 7), {}, 1e-6, False),
        (tf.Lattice(9, 7), {"potential": 1e-6}, 0, False),
        (tf.Lattice(9, 7), {"vector_potential": (0, 1e-6)}, 0, False),
        (tf.Lattice(9, 7, (1e-6, tf.Wall(1.57))), {}, 0, False),
        (tf.Lattice(9, 7, (tf.Wall(1.57), 1e-6)), {}, 0, False),
        (tf.Lattice(9, 7, "wall", "hypot(x - 4, y - 3) > 1"), {}, 0, False),
    ],
)
@pytest.mark.parametrize("layout", [0, 2, 4])
@pytest.mark.filterwarnings("ignore:walls near zigzag")
def test_only_majorana_fermions_at_zero_energy_have_a_real_network(
    lattice, more, energy, is_real, layout
):
    model, contacts = tf.Model(lattice, mass=tf.Disorder(3), **more), random_device(layout)[2]
    with recording_algorithms() as algorithms:
        network = whole_matrix(tf.scattering(model, energy, contacts), contacts)
    assert ("symmetry: charge conjugation" in algorithms) == is_real
    pencil = whole_matrix(by_pencil(model, energy, contacts), contacts)
    assert_close(network, pencil, 1e-9)


@pytest.mark.long
def test_both_ways_on_two_ranks():
    for shared, alone in zip(
        on_ranks(2, both_ways_for_several), both_ways_for_several(), strict=True
    ):
        for fields in zip(shared, alone, strict=True):
            assert_close(*fields, 1e-9)


@pytest.mark.parametrize("size", [(150, 5), (5, 150), (140, 131), (1, 1), (2, 1)])
@pytest.mark.parametrize("contacts", [["left", "right"], ["top", "left"]])
@pytest.mark.long
def test_both_ways_for_lattices_of_many_tiles_and_of_few_cells(size, contacts):
    model = tf.Model(tf.Lattice(*size, 0.3), mass=tf.Disorder(0.3))
    check_both_ways(model, 0.4, contacts)


@pytest.mark.parametrize("seed", range(24))
def test_the_states_hold_as_much_as_the_networks_time_delay_says(seed):
    model, energy, contacts = random_device(seed)
    found = tf.scattering(model, energy, contacts, states=True)
    below, above = (tf.scattering(model, energy + step, contacts) for step in (-1e-7, 1e-7))
    waves, delays = np.array([state.gather() for state in found.wave_functions(0)]), 0
    for to in range(len(contacts)):
        slope = (above.matrix(to, 0) - below.matrix(to, 0)) / 2e-7
        delays += (found.matrix(to, 0).conj() * slope).imag.sum(axis=0)
    np.testing.assert_allclose((abs(waves) ** 2).sum(axis=(1, 2, 3)), delays[: len(waves)], 1e-5)
    assert_close((abs(waves) ** 2).sum(axis=(0, 3)), found.local_density(0), 1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_the_single_states_add_up_and_each_conserves_its_current(seed):
    model, energy, contacts = random_device(seed)
    found = tf.scattering(model, energy, contacts, states=True)
    states = found.wave_functions(0)
    assert len(states) == found.matrix(0, 0).shape[1] // (1 + (model.pairing is not None))
    assert_close(sum(state.density() for state in states), found.local_density(0), 1e-10)
    assert_close(sum(state.current() for state in states), found.current(0), 1e-10)
    if model.pairing is None:
        spin = np.stack([found.local_density(0, name) for name in "xyz"], axis=-1)
        assert_close(sum(state.spin() for state in states), spin, 1e-10)


def test_the_spin_of_a_scattering_state_is_its_current_over_the_velocity():
    noise = tf.Disorder(0.04, correlation_length=6)
    model = tf.Model(tf.Lattice(60, 80, "wall"), velocity=0.5, potential=noise)
    found = tf.scattering(model, 0.05, [tf.Lead("left"), tf.Lead("right")], states=True)
    states = found.wave_functions(0)
    assert len(states) == found.channels[0] > 1
    for number, state in enumerate(states):
        current = pickle.loads(pickle.dumps(state)).current()
        passed = (abs(found.matrix(1, 0)[:, number]) ** 2).sum()
        assert_close(current[:-1, :, 0].sum(axis=1), passed, 1e-9)
        on_sites = (current[1:, 1:] + np.stack([current[:-1, 1:, 0], current[1:, :-1, 1]], -1)) / 2
        misfit = state.spin()[1:, 1:, :2] - on_sites / 0.5
        assert np.linalg.norm(misfit) < 0.02 * np.linalg.norm(on_sites / 0.5)
    with pytest.raises(tf.InputError, match="pickle"):
        pickle.loads(pickle.dumps(found)).wave_functions(0)
    with pytest.raises(tf.InputError, match="states=True"):
        tf.scattering(model).wave_functions(0)


def test_an_input_file_keeps_the_density_of_any_matrix(cli):
    text = """
        lattice = { nx = 6, ny = 5 }
        model.potential.disorder = 1
        scattering = { energy = 0.3, matrices = { spin_y = "y" } }
        """
    assert cli("run", write("in.toml", text))[0] == 0
    found = tf.scattering(tf.load_model("in.h5"), 0.3, states=True)
    assert_close(tf.load("in.h5").spin_y[0, 1], found.local_density(1, "y"), 1e-12)


@pytest.mark.filterwarnings("ignore:walls near zigzag")
@pytest.mark.parametrize("shape", [None, "(x != 5) * (x != 8)"])
def test_the_states_leave_out_a_flat_band_at_their_energy(shape):
    model = tf.Model(tf.Lattice(12, 8, tf.Wall(0), shape))
    on_it, beside = (tf.scattering(model, e, states=True).local_density(0) for e in (0, 1e-9))
    assert on_it.sum() == pytest.approx(beside.sum(), rel=0.01)


def test_the_density_of_a_plane_wave_is_one_over_its_velocity():
    found = tf.scattering(tf.Model(tf.Lattice(9, 1), cones=[-2]), 1.0, states=True)
    assert_close(found.local_density(1), 1 / (2 * (1 + 1 / 16)), 1e-13)
    assert_close(pickle.loads(pickle.dumps(found)).current(1), np.tile([-1, 0], (9, 1, 1)), 1e-13)


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5])
def test_gauge_invariance(seed):
    model, energy, contacts = random_device(seed)
    angle = np.random.default_rng(1).uniform(0, 6, (8, 7))
    added = [np.roll(angle, -1, axis) - angle for axis in (0, 1)]
    changed = model.replace(
        vector_potential=[
            [*np.atleast_1d(a), b] for a, b in zip(model.vector_potential, added, strict=True)
        ]
    )
    if model.pairing is not None and not model.flux:  # so that there is no London phase
        changed = changed.replace(pairing_phase=[model.pairing_phase, -2 * angle])
    before, after = (tf.scattering(each, energy, contacts) for each in (model, changed))
    assert_close(after.conductance_matrix, before.conductance_matrix, 1e-10)


def test_the_onsager_relation():
    """Time reversal turns round the field, the mass and with it the walls."""

    def bar(sign):
        mass = sign * np.random.default_rng(0).uniform(-1, 1, (20, 12))
        lattice, field = tf.Lattice(20, 12, tf.Wall(sign * np.pi / 2)), sign * 0.1
        model = tf.Model(lattice, flux=field, mass=mass, potential=tf.Disorder(1))
        return tf.scattering(model, 0.5, ["left", "right", tf.Contact("top", 3, 9), "bottom"])

    assert_close(bar(1).conductance_matrix, bar(-1).conductance_matrix.T, 1e-10)
    assert bar(1).resistance(0, 1, 2, 3) == pytest.approx(bar(-1).resistance(2, 3, 0, 1))
    assert_close(bar(1).conductance_matrix.sum(axis=1), 0, 1e-10)


@pytest.mark.parametrize("boundary", ["periodic", "antiperiodic"])
def test_kramers_pairs(boundary):
    model = tf.Model(tf.Lattice(17, 50, boundary), potential=tf.Disorder(3))
    eigenvalues = tf.scattering(model).eigenvalues(1, 0)
    if boundary == "periodic":
        assert eigenvalues[0] == pytest.approx(1, abs=1e-10)
        eigenvalues = eigenvalues[1:]
    assert_close(eigenvalues[::2], eigenvalues[1::2], 1e-10)


@pytest.mark.parametrize("bias", [0, 0.05, -0.08])
def test_andreev_reflection_is_perfect_at_normal_incidence(bias):
    model = tf.Model(tf.Lattice(300, 1), potential=tf.Disorder(2), pairing="0.1 * (x >= 30)")
    found = tf.scattering(model, bias)
    assert_close([found.andreev(0, 0), found.conductance, found.fano], [1, 2, 0], 1e-6)


def test_a_disordered_junction_has_beenakkers_conductance_and_its_noise():
    """A superconductor that is doped as an ideal lead is, reflects each of its modes alike."""
    noise = np.random.default_rng(2).uniform(-2, 2, (12, 41))

    def junction(length, pairing):
        potential = np.pad(noise - 0.4, ((0, length), (0, 0)), constant_values=-2.0)
        return tf.scattering(
            tf.Model(tf.Lattice(12 + length, 41), potential=potential, pairing=pairing)
        )

    t, found = junction(600, None).eigenvalues(1, 0), junction(600, "0.02 * (x >= 12)")
    assert (t > 0.3).sum() >= 5
    andreev = t**2 / (2 - t) ** 2
    assert found.conductance == pytest.approx(2 * andreev.sum(), rel=0.02)
    assert found.fano == pytest.approx(2 * (andreev @ (1 - andreev)) / andreev.sum(), rel=0.05)


@pytest.mark.parametrize(
    ("solve", "tolerance"),
    [
        (lambda: tf.scattering(tf.Model(tf.Lattice(3000, 9), potential=tf.Disorder(1))), 1e-9),
        (lambda: tf.transport(tf.Model(tf.Lattice(3000, 9), potential=tf.Disorder(1))), 1e-9),
        (
            lambda: tf.transport(tf.Graphene(3000, 10), 0.1),
            1e-3,
        ),  # its doped leads reflect a little
    ],
    ids=["scattering", "transport", "graphene"],
)
def test_a_long_wire_keeps_its_perfect_channel_in_little_memory(solve, tolerance):
    tracemalloc.start()
    found, peak = solve(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6 and abs(found.conductance - 1) < tolerance and not found.suspect


@pytest.mark.parametrize("solve", [tf.scattering, tf.transport])
@pytest.mark.parametrize(
    ("lattice", "fields", "is_leaky"),
    [
        (tf.Lattice(80, 41), {"mass": [0.5, tf.Disorder(0.3)]}, True),
        (tf.Lattice(40, 21, "wall"), {"mass": 1}, True),
        (tf.Lattice(60, 21), {"mass": 1}, True),
        (tf.Lattice(12, 41), {"mass": [0.5, tf.Disorder(0.3)]}, False),
        (tf.Lattice(20, 21), {"mass": 1}, False),
        (tf.Lattice(20, 21), {"mass": tf.Disorder(4)}, False),
        (tf.Lattice(300, 9), {"potential": tf.Disorder(3), "mass": tf.Disorder(1)}, False),
    ],
)
def test_the_default_differs_from_the_bare_form_only_where_that_warns(
    solve, lattice, fields, is_leaky
):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        default, bare = (solve(tf.Model(lattice, s, **fields)) for s in ("tangent", "link"))
    assert ["second cone" in str(warning.message) for warning in caught] == [True] * is_leaky
    assert bare.suspect == is_leaky and not default.suspect
    assert (
        default.conductance < bare.conductance / 10
        if is_leaky
        else (default.conductance == bare.conductance)
    )


@pytest.mark.parametrize(
    ("boundary", "contacts", "is_suspect"),
    [
        (tf.Wall(0), ["left", "right"], True),
        (tf.Wall(np.pi / 2, -np.pi / 2), ["left", "right"], True),
        ((tf.Wall(0), "wall"), ["left", tf.Contact("right", 3)], True),
        ((tf.Wall(0), "wall"), ["left", "right"], False),
        (tf.Wall(-1, -2), ["left", tf.Contact("top", 3, 9)], False),
    ],
)
def test_walls_with_a_spurious_mode_are_suspect(boundary, contacts, is_suspect):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = tf.scattering(tf.Model(tf.Lattice(20, 12, boundary)), 0.3, contacts)
    assert found.suspect == is_suspect
    assert ["zigzag" in str(warning.message) for warning in caught] == [True] * is_suspect


@pytest.mark.parametrize("solve", [tf.scattering, tf.transport])
@pytest.mark.parametrize("mass", [0.5, 0.8, 1, 1.3, 1.9])
def test_a_clean_insulator_falls_as_in_the_continuum_up_to_a_mass_of_one(solve, mass):
    found = solve(tf.Model(tf.Lattice(20, 20, "antiperiodic"), mass=mass))
    rates = np.hypot(min(mass, 1), 2 * np.pi * np.arange(0.5, 10) / 20)
    decades = np.log10(found.conductance / (2 * np.sum(np.cosh(20 * rates) ** -2)))
    assert not found.suspect and (-2 if mass <= 1 else -np.inf) < decades < 1


@pytest.mark.parametrize(
    ("contacts", "words"),
    [
        (["left", tf.Contact("left", 4)], "contacts 0 and 1 overlap on the left side, from cell 4"),
        (["left", tf.Contact("top", 2, 10)], "contacts.1.stop.*only 9 cells"),
        ([tf.Contact("top", 4, 5)], "empty: the shape"),
        (["left", "rigth"], 'Did you mean "right"'),
        ("left", "give a list"),
        ([], "give a list"),
    ],
)
def test_bad_contacts(contacts, words):
    with pytest.raises(tf.InputError, match=words):
        tf.scattering(tf.Model(tf.Lattice(9, 7, "wall", "x != 4")), 0.5, contacts)


@pytest.mark.parametrize("states", [False, True])
def test_contacts_that_are_not_connected_have_no_resistance(states):
    model = tf.Model(tf.Lattice(9, 7, "wall", "x != 4"))
    found = tf.scattering(model, 0.5, ["left", "right", tf.Contact("top", 0, 4)], states=states)
    assert found.transmission(1, 0) == 0
    assert found.resistance(0, 2, 0, 2) == pytest.approx(1 / found.conductance)
    for probes in ((0, 1, 0, 1), (0, 2, 0, 1)):
        with pytest.raises(tf.InputError, match="0 and 1 are not connected"):
            found.resistance(*probes)
    with pytest.raises(tf.InputError, match="only the contacts 0 to 2"):
        found.transmission(3, 0)
    with pytest.raises(tf.InputError, match="empty"):
        tf.Contact("top", 3, 3)


def test_an_input_file_gives_what_python_gives_and_records_the_warning(cli):
    code, output = cli("run", write("in.toml", DEVICE), "--plot")
    assert code == 0 and output.count("walls near zigzag") == 1 and "marks 2 sample(s)" in output
    model = tf.Model(tf.Lattice(9, 7, "wall"), mass=[0, tf.Disorder(1)], pairing=0.1, sample=1)
    found = tf.scattering(model, 0.3, ["left", "right", tf.Contact("top", 2, 7)], states=True)
    assert tf.load("in.h5").suspect.values.tolist() == [[0, 0], [1, 1]]
    point = tf.load("in.h5").sel(m=0, sample=1)
    assert_close(point.conductance_matrix, found.conductance_matrix, 1e-12)
    assert_close(
        [point.R_3, point.andreev[2, 0]], [found.resistance(0, 1, 2, 1), found.andreev(2, 0)], 1e-12
    )
    assert_close(point.current[2], found.current(2), 1e-12)
    code, output = cli("check", "in.toml", "--set", "scattering.resistances.R_3=[0, 1, 2, 3]")
    assert code == 2 and "scattering.resistances.R_3 = 3" in output


def test_a_clean_bar_in_a_field_at_zero_energy_has_one_conductance_with_and_without_states():
    model = tf.Model(tf.Lattice(40, 31, "wall"), flux=0.1, regulator=0.1)
    found = tf.scattering(model, states=True)
    assert tf.scattering(model).conductance == pytest.approx(found.conductance, abs=1e-8)
    assert found.current(0)[20, :, 0].sum() == pytest.approx(found.conductance, abs=1e-7)


@pytest.mark.filterwarnings("ignore:walls near zigzag", "ignore:the lattice's second cone")
@pytest.mark.parametrize(
    ("wall", "flux", "level"),
    [("wall", 0.1, "zeroth Landau level"), (tf.Wall(0), 0, "flat band of the zigzag walls")],
)
def test_a_level_that_lies_at_the_energy_is_named_with_a_way_out_that_works(wall, flux, level):
    model = tf.Model(tf.Lattice(60, 60, wall), "link", flux=flux)
    with pytest.raises(tf.ConvergenceError, match=f"{level}.* by 0.001 .* disorder"):
        tf.scattering(model)
    assert 0 <= tf.scattering(model, 0.001).conductance < 2
    assert 0 <= tf.scattering(model.replace(potential=tf.Disorder(0.1))).conductance < 2


@pytest.mark.parametrize("pairing", [1e-16, 1e-14, 1e-12, 1e-10, 1e-7])
def test_a_resistance_with_hardly_any_andreev_reflection_is_the_normal_one(pairing):
    strip = tf.Model(tf.Lattice(20, 15, "wall"), potential=tf.Disorder(1))
    contacts = ["left", "right", tf.Contact("top", 3, 8), tf.Contact("bottom", 9, 14)]
    normal, found = (
        tf.scattering(strip.replace(pairing=p), 0.2, contacts) for p in (None, pairing)
    )
    for probes in ((0, 1, 0, 1), (0, 1, 2, 3), (2, 0, 3, 1)):
        assert found.resistance(*probes) == pytest.approx(normal.resistance(*probes), abs=1e-9)


def test_the_resistance_of_an_insulator_is_the_same_both_ways():
    model = tf.Model(tf.Lattice(60, 6, "wall"), mass="0.4 * (x > 8)")
    found = tf.scattering(model, 0.2, ["left", "right", tf.Contact("top", 1, 6)])
    for probes in ((0, 1, 0, 1), (1, 0, 1, 0)):
        assert found.resistance(*probes) * found.conductance_matrix[1, 1] == pytest.approx(1, 1e-6)


def test_the_default_wall_gives_a_hall_resistance_without_a_field():
    contacts = ["left", "right", tf.Contact("top", 24, 36), tf.Contact("bottom", 24, 36)]
    for sign in (1, -1):
        cross = tf.scattering(
            tf.Model(tf.Lattice(60, 30, tf.Wall(sign * np.pi / 2))), -0.2, contacts
        )
        assert cross.resistance(0, 1, 2, 3) == pytest.approx(-0.38 * sign, abs=0.005)


def test_a_result_shows_its_conductances_when_printed():
    found = tf.scattering(tf.Model(tf.Lattice(4, 1, ("wall", "periodic"))), 0.3)
    assert "suspect=False" in repr(found)
    assert "[[ 1. -1.]" in repr(found)
    insulator = tf.scattering(tf.Model(tf.Lattice(30, 3, ("wall", "periodic")), mass=0.5))
    assert "e-13" in repr(insulator)

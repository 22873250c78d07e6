"""tf.Lead against bands, Kwant's own leads, and gauge transformations."""

import json
import runpy
import warnings

import numpy as np
import pytest
from dense import assert_close
from devices import by_pencil, whole_matrix
from launch import ROOT, on_ranks, share_small_lattices, write
from random_models import random_model

import tfmpi as tf
from tfmpi.solvers.transport import leads

pytestmark = pytest.mark.filterwarnings("ignore:this shape touches")
BOTH = [tf.Lead("left"), tf.Lead("right")]
KWANT = runpy.run_path(ROOT / "tests" / "data" / "kwant_leads.py")


RIBBONS = {
    "plain": {},
    "in a field": {"flux": 0.09, "regulator": 0.09},
    "without a regulator": {"flux": -0.15},
    "with terms": {
        "mass": "0.03 * {}",
        "potential": "0.2 * cos({})",
        "terms": [("x", 0.2), ("y", 0.1)],
    },
    "a film": {"cones": (1, -0.8), "terms": [("x0", 0.2)], "flux": -0.05, "regulator": -0.05},
    "a superconductor": {"pairing": 0.2, "potential": -0.3, "vector_potential": (0.05, 0.04)},
}


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("name", RIBBONS)
def test_a_clean_ribbon_passes_all_the_channels_of_its_bands(name, axis):
    def ribbon(length):
        fields = {
            key: value.format("yx"[axis]) if isinstance(value, str) else value
            for key, value in RIBBONS[name].items()
        }
        order = slice(None, None, -1 if axis else 1)
        return tf.Model(tf.Lattice(*(length, 12)[order], ("periodic", "wall")[order]), **fields)

    leads = [tf.Lead(side) for side in (("left", "right"), ("bottom", "top"))[axis]]
    bands = tf.bands(ribbon(1), np.outer(np.linspace(-3.1, 3.1, 81), np.eye(2)[axis]))
    for energy in (-0.83, 0.31, 1.2):
        found = tf.scattering(ribbon(7), energy, leads)
        expected = np.maximum(-np.diff((bands < energy).sum(axis=1)), 0).sum()  # upward crossings
        assert found.channels == [expected] * 2
        assert np.linalg.norm(found.matrix(1, 0)) ** 2 == pytest.approx(expected, abs=1e-9)
        if "pairing" not in RIBBONS[name]:
            assert found.conductance == pytest.approx(expected, abs=1e-9)
        if name == "plain":  # each channel is one mode, which only gains a phase
            assert_close(abs(found.matrix(1, 0)), np.eye(expected), 1e-9)


@pytest.mark.parametrize(
    ("width", "twist", "energy", "expected"),
    [(11, 0, 0, 1), (11, 0, 0.7, 3), (12, np.pi, 0, 0), (12, np.pi, -0.6, 2), (1, 0, 5, 1)],
)
def test_degenerate_modes_of_a_tube(width, twist, energy, expected):
    model = tf.Model(tf.Lattice(4, width, (0, twist)))
    found = tf.scattering(model, energy, BOTH, states=True)
    assert found.channels == [expected] * 2 and not found.suspect
    assert found.conductance == pytest.approx(expected, abs=1e-9)
    assert_close(found.current(0)[..., 0].sum(axis=1), expected, 1e-9)


def test_a_crossing_of_opposite_movers_is_the_limit_of_nearby_energies():
    potential = np.pad(np.random.default_rng(0).uniform(-1, 1, (4, 5)), ((1, 1), (0, 0)))
    model = tf.Model(
        tf.Lattice(6, 5), cones=(1, -0.3), potential=potential, terms=[("x0", potential)]
    )
    below, on, above = (tf.scattering(model, e, BOTH).conductance for e in (-1e-5, 0, 1e-5))
    assert on == pytest.approx((below + above) / 2, abs=1e-7) and 0.1 < on < 1.9


@pytest.mark.parametrize("name", KWANT["DEVICES"])
def test_disordered_devices_equal_kwants(name):
    device, clean = KWANT["DEVICES"][name], KWANT["CLEAN"]
    model = tf.Model(
        tf.Lattice(*device["size"], "wall"),
        flux=device["field"],
        potential=KWANT["noise"](device["size"]),
        terms=list(clean.items()),
    )
    leads = [*BOTH, tf.Lead("top", *KWANT["PROBE"])][: len(device["leads"])]
    found = tf.scattering(model, device["energy"], leads)
    expected = json.loads((ROOT / "tests" / "data" / "kwant_leads.json").read_text())[name]
    numbers = range(len(leads))
    assert_close([[found.transmission(to, n) for n in numbers] for to in numbers], expected, 1e-9)


def test_andreev_reflection_from_a_superconducting_lead():
    """At normal incidence it is perfect in the gap, whatever the barrier, and falls off above."""
    gap = 0.1
    model = tf.Model(tf.Lattice(9, 1), potential="-0.3 + (2 < x < 5)", pairing=f"{gap} * (x > 5)")
    inside = tf.scattering(model, 0.6 * gap, BOTH)
    assert inside.channels == [2, 0] and not inside.suspect
    assert_close([inside.andreev(0, 0), inside.conductance], [1, 2], 1e-10)
    above = tf.scattering(model, 1.5 * gap, BOTH)
    assert above.channels == [2, 2]
    assert above.conductance == pytest.approx(1 + (1.5 - np.sqrt(1.25)) ** 2, abs=2e-3)


def test_a_superconducting_lead_equals_a_long_superconductor():
    def junction(length):
        rough = np.pad(np.random.default_rng(0).uniform(-1, 1, (4, 5)), ((1, length - 5), (0, 0)))
        return tf.Model(tf.Lattice(length, 5), potential=[-1.6, rough], pairing="0.4 * (x > 4)")

    short, long = (tf.scattering(junction(n), 0.1, BOTH) for n in (6, 200))
    assert short.channels == [6, 0] and 0.1 < short.andreev(0, 0) < 2.9
    assert_close(short.matrix(0, 0), long.matrix(0, 0), 1e-9)


def in_another_gauge(model, seed):
    """Of a model with a flux, whose pairing follows by its London phase."""
    fields = model.fields()
    turn = np.random.default_rng(seed).uniform(0, 6, fields.a_x.shape)
    links = [turn - np.roll(turn, -1, axis) for axis in (0, 1)]
    changes = {
        "vector_potential": [
            [*np.ravel([b]), a] for a, b in zip(links, model.vector_potential, strict=True)
        ]
    }
    return model.replace(**changes)


def random_device(seed):
    model = random_model(seed, (8, 7), "link")
    if not any(isinstance(end, tf.Wall) for end in model.lattice.boundary) or seed % 4 == 0:
        model = model.replace(flux=tf.Disorder(0.2, zero_mean=True))
    layouts = (
        [tf.Lead("left", 0, 6), tf.Lead("right", 1)],
        ["top", tf.Lead("bottom", 1)],
        [
            tf.Lead("right", 0, 5),
            tf.Contact("left", 0, 3),
            tf.Lead("left", 3),
            tf.Lead("top", 2, 6),
        ],
    )
    return model, 0.9 - seed % 3, layouts[seed // 2 % 3]


@pytest.mark.parametrize("seed", range(12))
def test_random_devices_in_any_gauge_and_by_the_pencil(seed):
    model, energy, contacts = random_device(seed)
    found = tf.scattering(model, energy, contacts, states=True)
    matrix = whole_matrix(found, contacts)
    assert_close(matrix.conj().T @ matrix, np.eye(sum(found.channels)), 1e-9)
    turned = tf.scattering(in_another_gauge(model, seed), energy, contacts, states=True)
    assert_close(abs(whole_matrix(turned, contacts)), abs(matrix), 1e-8)
    for other in (turned, by_pencil(model, energy, contacts)):
        assert_close(other.conductance_matrix, found.conductance_matrix, 1e-8)
        assert_close(other.local_density(1), found.local_density(1), 1e-7)
        assert_close(other.current(1), found.current(1), 1e-8)


def test_a_field_as_a_flux_or_in_either_landau_gauge():
    leads = [*BOTH, tf.Lead("top", 2, 9), tf.Lead("bottom", 4, 12)]
    gauges = [
        {"flux": 0.1},
        {"vector_potential": ("-0.1 * y", 0)},
        {"vector_potential": (0, "0.1 * x")},
    ]
    first, *others = (
        tf.scattering(
            tf.Model(tf.Lattice(14, 10, "wall"), potential=tf.Disorder(1), regulator=0.1, **gauge),
            -0.7,
            leads,
        ).conductance_matrix
        for gauge in gauges
    )
    assert first[0, 0] > 0.5
    assert_close(others, [first, first], 1e-10)


def test_a_lead_across_the_seam_and_one_of_two_wires():
    def device(shift):
        inside = np.roll((np.arange(12) < 9) & (np.arange(12) != 4), shift) & np.ones((5, 1), bool)
        rough = np.roll(np.random.default_rng(0).uniform(-1, 1, (5, 12)), shift, axis=1)
        model = tf.Model(tf.Lattice(5, 12, ("wall", 0), inside), potential=rough, flux=0.1)
        return tf.scattering(model, 1.4, BOTH).eigenvalues(1, 0)

    assert len(device(0)) > 1
    assert_close(device(6), device(0), 1e-10)


@pytest.mark.parametrize(
    ("lattice", "fields", "energy", "channels"),
    [
        (tf.Lattice(4, 5), {"mass": 0.3}, 0.3, 0),
        (tf.Lattice(4, 5), {"mass": 0.3}, -0.3, 0),
        (tf.Lattice(4, 5), {}, 2 * np.tan(np.pi / 5), 1),
        (tf.Lattice(4, 61, "wall"), {"flux": 0.1}, 0.0, 0),
    ],
)
def test_a_channel_on_its_band_edge_is_closed(lattice, fields, energy, channels):
    s = tf.scattering(tf.Model(lattice, **fields), energy, BOTH)
    assert list(s.channels) == [channels] * 2
    assert s.conductance == pytest.approx(channels, abs=1e-6)


@pytest.mark.parametrize("fields", [{}, {"cones": (1, -1)}, {"vector_potential": (0.1, 0)}])
def test_a_tube_of_even_width_conducts_as_those_of_odd_width(fields):
    def conductance(width):
        model = tf.Model(tf.Lattice(20, width), potential="0.2 * (5 < x < 15)", **fields)
        return tf.scattering(model, 0.3, BOTH).conductance

    assert conductance(32) == pytest.approx((conductance(31) + conductance(33)) / 2, rel=0.01)


def test_a_lead_without_a_channel_reflects_everything():
    model = tf.Model(tf.Lattice(8, 9, "wall"), mass="1.0 * (x > 5)", potential=tf.Disorder(1))
    found = tf.scattering(model, 0.6, BOTH, states=True)
    assert found.channels == [2, 0] and found.conductance == 0 and not found.suspect
    assert found.transmission(0, 0) == pytest.approx(2) and found.matrix(1, 0).shape == (0, 2)
    assert not found.local_density(1).any() and not len(found.eigenvalues(1, 0))
    with pytest.raises(tf.InputError, match="not connected"):
        found.resistance(0, 1, 0, 1)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (tf.Model(tf.Lattice(4, 9, (0, np.pi + 1e-9))), "pole"),
        (tf.Model(tf.Lattice(4, 9, tf.Wall(0))), "contacts.0: .* pole"),
        (tf.Model(tf.Lattice(4, 9, tf.Wall(np.pi / 2, -np.pi / 2))), "pole"),
        (tf.Model(tf.Lattice(4, 9, ("wall", 0)), flux=0.1), "net flux"),
    ],
)
def test_leads_that_cannot_be(model, message):
    with pytest.raises(tf.InputError, match=message):
        tf.scattering(model, 0.4, BOTH)


def test_a_deep_insulator_between_leads_is_right_or_else_suspect():
    model = tf.Model(tf.Lattice(80, 21), mass=["0.5 * (0 < x < 79)", tf.Disorder(0.3)])
    found = tf.scattering(model, 0.05, BOTH)
    assert not found.suspect and -35 < np.log10(found.conductance) < -32
    with pytest.warns(UserWarning, match="second cone"):
        assert tf.scattering(model.replace(regulator=0), 0.05, BOTH).suspect


def test_samples_and_both_sides_share_the_modes():
    before = leads.solved_line.cache_info().misses
    noise = {"potential": tf.Disorder(1), "flux": [0.05, tf.Disorder(0.1)], "regulator": 0.05}
    models = [tf.Model(tf.Lattice(9, 8, "wall"), sample=n, **noise) for n in range(3)]
    found = {
        tf.scattering(m, 0.777, [tf.Lead("top"), tf.Lead("bottom")]).conductance for m in models
    }
    assert len(found) == 3 and leads.solved_line.cache_info().misses == before + 1


def shared_results():
    warnings.simplefilter("ignore")
    share_small_lattices()
    found = tf.scattering(*random_device(4), states=True)
    return found.conductance_matrix, found.local_density(0), found.current(2)


def test_on_two_ranks():
    for shared, alone in zip(on_ranks(2, shared_results), shared_results(), strict=True):
        assert_close(shared, alone, 1e-9)


def test_leads_in_an_input_file(cli):
    text = """
        sweep.E = [0.05, 0.3, 0.6]
        lattice = { nx = 6, ny = 14, boundary = "wall" }
        [scattering]
        energy = "E"
        contacts = [{ side = "left", lead = true }, { side = "right", lead = true }]
        """
    assert cli("run", write("in.toml", text), "--plot")[0] == cli("plot", "in.toml")[0] == 0
    data = tf.load("in.h5").isel(sample=0)
    assert_close(data.conductance, [0, 1, 3], 1e-9)
    assert_close(data.channels[:, 1], [0, 1, 3], 0)


@pytest.mark.parametrize("regulator", [0.1, -0.1])
def test_a_regulator_takes_the_sign_of_a_negative_wall(regulator):
    model = tf.Model(tf.Lattice(30, 21, tf.Wall(-np.pi / 2)), mass=-0.5, regulator=regulator)
    found = tf.scattering(model, 0.05, [tf.Lead("left"), tf.Lead("right")])
    assert found.channels == [0, 0] and not found.suspect


@pytest.mark.parametrize(("ratio", "expected"), [(0.5, 2), (1.5, 1 + (1.5 - 1.25**0.5) ** 2)])
def test_a_superconducting_lead_is_one_node_with_the_condensate(ratio, expected):
    junction = tf.Model(tf.Lattice(10, 1), potential=-0.3, pairing="0.05 * (x >= 6)")
    found, swapped = (tf.scattering(junction, 0.05 * ratio, c) for c in (BOTH, BOTH[::-1]))
    for each in (found, swapped):
        assert_close(each.conductance_matrix, expected * (2 * np.eye(2) - 1), 1e-3)
        assert each.resistance(0, 1, 0, 1) == pytest.approx(1 / expected, abs=1e-3)
    assert swapped.fano == pytest.approx(found.fano, abs=1e-9)


def test_two_superconducting_leads_have_one_voltage():
    model = tf.Model(tf.Lattice(12, 6, "wall"), potential=-0.5, pairing="0.2 * (x < 3 or x > 8)")
    found = tf.scattering(model, 0.3, [*BOTH, tf.Contact("top", 4, 8)])
    assert found.resistance(2, 0, 0, 1) == 0
    assert found.resistance(2, 1, 2, 0) == pytest.approx(1 / found.conductance_matrix[2, 2])
    with pytest.raises(tf.InputError, match="count as one"):
        found.resistance(0, 1, 0, 1)


@pytest.mark.parametrize(
    ("lattice", "fields", "energy"),
    [
        (tf.Lattice(6, 20, "wall"), {}, 0.46),
        (tf.Lattice(6, 15), {}, 0.51),
        (tf.Lattice(6, 15), {"cones": (1, -1)}, 0.51),
        (tf.Lattice(6, 30, "wall"), {"flux": 0.05}, 0.39),
        (tf.Lattice(6, 15), {"pairing": 0.1, "potential": -0.6}, 0.25),
    ],
)
def test_the_scattering_matrix_is_smooth_in_the_energy(lattice, fields, energy):
    model = tf.Model(lattice, mass=tf.Disorder(0.3), **fields)
    matrices = [whole_matrix(tf.scattering(model, energy + 1e-4 * n, BOTH), BOTH) for n in range(8)]
    assert abs(np.diff(matrices, axis=0)).max() < 100 * 1e-4


@pytest.mark.parametrize("energy", [0.0, 0.05])
def test_the_tail_of_a_smooth_pairing_leaves_a_lead_normal(energy):
    model = tf.Model(tf.Lattice(40, 9), pairing="0.1 * (1 + tanh((x - 20) / 4))")
    assert tf.scattering(model, energy, BOTH).conductance == pytest.approx(2, abs=0.01)

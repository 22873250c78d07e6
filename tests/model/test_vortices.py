"""Superconductors in a field: the London phase, vortices, and the regulator with pairing."""

import itertools
import pickle
import warnings

import numpy as np
import pytest
from dense import assert_close, covariant_tangent, curl, dirac_model, nearest
from figures import assert_readable, panels
from launch import write
from scipy import sparse
from scipy.sparse import linalg

import tfmpi as tf

pytestmark = pytest.mark.filterwarnings("error")


def superflow(model):
    fields = model.fields()
    return np.array([fields.superflow_x, fields.superflow_y])


def least_squares(weights, conditions, values):
    """The θ on the links with the least Σ w θ² that meets linear conditions, and that sum."""
    exists = weights.ravel() > 0
    scales = weights.ravel()[exists] ** -0.5
    rows = np.reshape(conditions, (len(values), -1))[:, exists] * scales
    scaled, flow = np.linalg.lstsq(rows, values, rcond=1e-12)[0], np.zeros(weights.size)
    flow[exists] = scaled * scales
    return flow.reshape(weights.shape), scaled @ scaled


def round_the_square(size, x, y):
    loop = np.zeros((2, *size))
    loop[0, x, y] = loop[1, (x + 1) % size[0], y] = 1
    loop[0, x, (y + 1) % size[1]] = loop[1, x, y] = -1
    return loop


@pytest.mark.parametrize("boundary", ["wall", ("wall", 0.9), (2.2, "wall"), (0.4, -1.1)])
@pytest.mark.parametrize("pairing", [0.3, "0.3 * (x + 2 * y > 5) * (x + 2 * y < 9)"])
def test_the_superflow_is_the_least_that_has_the_right_circulations(boundary, pairing):
    size, vortices = (7, 6), [(2.3, 2.5), (4, 1.9, -2), (0.5, 3.5, 1)]
    flux = [2 * np.pi / 42, tf.Disorder(0.1, zero_mean=True)]
    lattice = tf.Lattice(*size, boundary)
    model = tf.Model(lattice, flux=flux, pairing=pairing, vortices=vortices)
    fields = model.fields()
    links = np.array([fields.a_x, fields.a_y])
    rings = [end != "wall" for end in np.broadcast_to(np.array(boundary, object), 2)]
    is_paired = fields.pairing.values != 0
    weights = np.where([is_paired & np.roll(is_paired, -1, axis) for axis in (0, 1)], 1, 1e-6)
    weights[0, -1] *= rings[0]
    weights[1, :, -1] *= rings[1]

    windings = {(2, 2): -1, (4, 1): -2, (0, 3): 1}
    squares = list(np.ndindex(size[0] - 1 + rings[0], size[1] - 1 + rings[1]))
    loops = [round_the_square(size, *square) for square in squares]
    values = [2 * fields.flux.values[at] + 2 * np.pi * windings.get(at, 0) for at in squares]
    for axis in np.flatnonzero(rings):
        loops.append(np.zeros((2, *size)))
        loops[-1][axis].swapaxes(0, axis)[:, 0] = 1
    holonomies = np.array([2 * np.sum(loop * links) for loop in loops[len(squares) :]])
    turns = itertools.product(range(-4, 5), repeat=len(holonomies))
    flows = [
        least_squares(weights, loops, [*values, *holonomies + 2 * np.pi * np.array(n)])
        for n in turns
    ]
    best = min(flows, key=lambda found: found[1])[0]
    phase = fields.pairing_phase.values
    found = [np.roll(phase, -1, axis) - phase + 2 * links[axis] for axis in (0, 1)]
    assert_close((np.exp(1j * np.array(found)) - np.exp(1j * best))[weights > 0], 0, 1e-7)
    assert_close(np.exp(1j * superflow(model)), np.exp(1j * best * (weights == 1)), 1e-7)


def test_a_long_strip_screens_as_london_says():
    model = tf.Model(tf.Lattice(200, 9, "wall"), flux=0.02, pairing=0.1, vortices=[])
    along, across = superflow(model)[:, 100]
    assert_close(along, -0.04 * (np.arange(9) - 4), 1e-12)
    assert_close(across, 0, 1e-12)


@pytest.mark.parametrize("field", [0.03, -0.03])
def test_a_turned_strip_conducts_alike(field):
    given = {"flux": field, "potential": -0.4, "vortices": []}
    along_x = tf.Model(tf.Lattice(30, 14, "wall"), pairing="0.2 * (8 <= x < 22)", **given)
    along_y = tf.Model(tf.Lattice(14, 30, "wall"), pairing="0.2 * (8 <= y < 22)", **given)
    first, turned = tf.scattering(along_x, 0.05), tf.scattering(along_y, 0.05, ["bottom", "top"])
    assert first.andreev(0, 0) > 0.1
    assert_close(turned.conductance_matrix, first.conductance_matrix, 1e-7)


@pytest.mark.parametrize("vortices", [[], [(10, 6)]])
def test_an_axis_that_contacts_open_is_like_one_with_walls(vortices):
    def conductance(along_x, **field):
        lattice = tf.Lattice(20, 14, (along_x, "wall"))
        model = tf.Model(lattice, pairing=0.1, potential=-0.4, vortices=vortices, **field)
        return tf.scattering(model, 0.05).conductance

    found = [
        conductance("periodic", flux=0.02),
        conductance("periodic", vector_potential=(0, "0.02 * x")),
        conductance(1.5, vector_potential=("-0.02 * y", 0)),
    ]
    assert_close(found, conductance("wall", flux=0.02), 1e-9)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("length", [1, 6])
def test_the_gauge_of_a_flux_drives_no_supercurrent_round_a_tube(axis, length):
    def tube(twist, **given):
        size, ends = (length, 40), (twist, "wall")
        lattice = tf.Lattice(*size[:: 1 - 2 * axis], ends[:: 1 - 2 * axis])
        return tf.Model(lattice, pairing=f"0.2 * ({'yx'[axis]} < 10)", potential=-0.3, **given)

    a = f"{(2 * axis - 1) * 0.02} * ({'yx'[axis]} - 4.5)"
    own, chosen = tube(0, vector_potential=(0, a) if axis else (a, 0)), tube(0, flux=0.02)
    assert_close(superflow(chosen).sum() / length, 0, 1e-4)
    momenta = [[0.1, 0.1], [-0.3, -0.3]]
    assert_close(tf.bands(chosen, momenta, 6), tf.bands(own, momenta, 6), 1e-4)
    assert_close(superflow(tube(0.1, flux=0.02)).sum(), 2 * 0.1 * 10, 1e-3)


def two_vortices(**changes):
    field = 2 * np.pi / 21**2
    given = {"flux": field, "regulator": field, "potential": -0.1, "pairing": 0.4}
    given["vortices"] = [(5.25, 5.25), (15.75, 15.75)]
    return tf.Model(tf.Lattice(21, 21), "link", **given | changes)


def test_two_vortices_on_a_torus_have_two_levels_in_the_gap():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        levels = tf.spectrum(two_vortices(), window=(-0.15, 0.15)).energies
    assert len(levels) == 2 and abs(levels).max() < 0.005
    bare = two_vortices(regulator=0)
    assert_close(tf.spectrum(bare, window=(-0.15, 0.15)).energies, [-0.1, *levels, 0.1], 1e-3)


RING = "2.5 < hypot(x - 6, y - 5) < 6.2"


@pytest.mark.parametrize(
    ("lattice", "pairing", "vortices"),
    [
        (tf.Lattice(13, 11), 0.3, [(3, 3), (9.5, 8.5)]),
        (tf.Lattice(12, 12, np.pi / 2), 0.3, [(2.5, 2.5), (8.5, 8.5)]),  # where windings tie
        (tf.Lattice(13, 11, ("wall", 0.3)), "0.3 * (x != 6)", [(3, 3)]),
        (tf.Lattice(13, 11, "wall", RING), "0.3 * (x != 6)", []),
        (tf.Lattice(13, 11, "wall"), f"0.3 * ({RING})", []),
    ],
)
def test_results_do_not_change_with_the_gauge(lattice, pairing, vortices):
    size, rng = (lattice.nx, lattice.ny), np.random.default_rng(0)
    field = 2 * np.pi / np.prod(size) * (1 if len(vortices) == 2 else 5)
    given = {"pairing": pairing, "vortices": vortices, "potential": 0.2, "regulator": field}
    model = tf.Model(lattice, "link", flux=field, pairing_phase="0.1 * (x > 6)", **given)
    angles = rng.uniform(-10, 10, size)
    change = [np.roll(angles, -1, axis) - angles for axis in (0, 1)]
    change += 2 * np.pi * rng.integers(-2, 3, (2, *size))
    fields = model.fields()
    twists = tf.Model(lattice).fields()
    own = [fields[name].values - twists[name].values for name in ("a_x", "a_y")]
    expected, conductances = tf.spectrum(model, 8), tf.scattering(model, 0.1).conductance_matrix
    for other in (
        model.replace(vector_potential=change),
        model.replace(flux=0, vector_potential=own + change),
    ):
        assert_close(superflow(other), superflow(model), 1e-7)
        assert_close(tf.spectrum(other, 8).energies, expected.energies, 1e-8)
        # Contacts open a torus into a tube, and tfmpi threads that only for a `flux`.
        if other.flux or len(vortices) < 2:
            assert_close(tf.scattering(other, 0.1).conductance_matrix, conductances, 1e-7)


@pytest.mark.parametrize("is_cut_out", [True, False])
def test_a_ring_takes_the_nearest_winding_unless_it_is_given_one(is_cut_out):
    lattice = tf.Lattice(13, 11, "wall", RING if is_cut_out else None)

    def circulation(quanta, vortices):
        flux = f"{quanta} * pi / 2 * (x == 6) * (4 <= y < 6)"
        model = tf.Model(lattice, flux=flux, pairing=f"0.3 * ({RING})", vortices=vortices)
        return curl(*superflow(model))[2:10, 1:9].sum() / (2 * np.pi)

    found = [circulation(quanta, []) for quanta in (0.3, 0.7, 3.2, -1.4)]
    assert_close(found, [0.3, -0.3, 0.2, -0.4], 1e-9)
    assert_close([circulation(1.2, [(6, 5, n)]) for n in (0, -2)], [1.2, -0.8], 1e-9)


def test_a_junction_has_a_fraunhofer_pattern():
    """The first harmonic of the free energy, from one Matsubara frequency."""

    def critical_current(**field):
        free = []
        for phase in np.arange(4) * np.pi / 2:
            model = tf.Model(
                tf.Lattice(18, 40, "wall"),
                potential=-0.8,
                pairing="0.3 * (x < 8 or x >= 10)",
                pairing_phase=f"{phase} * (x >= 10)",
                **field,
            )
            h, p = (sparse.csr_array(m.getValuesCSR()[::-1]) for m in tf.pencil(model)[:2])
            free.append(np.log(abs(linalg.splu((h - 0.4j * p).tocsc()).U.diagonal())).sum())
        return abs(np.fft.rfft(free)[1])

    found = []
    for quanta in (0, 0.5, 1.1, 1.6):
        flux = f"{quanta} * pi / (3 * 40) * (7 <= x < 10)"
        found.append(critical_current(flux=flux, vortices=[]))
        by_hand = critical_current(vector_potential=(f"-{flux} * (y - 19.5)", 0))
        assert found[-1] == pytest.approx(by_hand, abs=1e-4 * found[0])
    # Little current flows next to the walls, so the first zero lies a little above one quantum.
    assert found[2] < 0.02 * found[0] and found[3] > 0.2 * found[0]


@pytest.mark.parametrize("regulator", [None, 0.2, tf.Disorder(0.3)])
@pytest.mark.parametrize("walls", [None, (np.pi / 2, np.pi / 2)])
def test_the_regulator_with_pairing_against_a_dense_hamiltonian(regulator, walls):
    model = tf.Model(
        tf.Lattice(7, 5, ("wall" if walls else 0.3, "periodic")),
        flux=2 * np.pi / 35,
        regulator=regulator,
        potential=tf.Disorder(1),
        pairing=0.4,
        vortices=[(1, 1), (4, 3)],
    )
    f = {name: values.values for name, values in model.fields().items()}
    electrons = covariant_tangent(
        *(f[name] for name in ("a_x", "a_y", "potential")),
        walls=(walls, None),
        regulator=f["regulator"],
        flux=2 * np.pi / 35,
    )
    gap = (f["pairing"] * np.exp(1j * f["pairing_phase"])).ravel()
    levels = np.sort(np.linalg.eigvals(dirac_model(lambda v: electrons, pairing=gap)).real)
    assert_close(tf.spectrum(model, 12, near=0.1).energies, nearest(levels, 12, 0.1), 1e-9)
    edges = [-1, -0.3, 0.2, 2]
    assert list(tf.level_counts(model, edges)) == list(np.histogram(levels, edges)[0])


def test_the_bands_of_a_vortex_lattice_are_the_levels_of_its_supercell():
    def model(cells):
        vortices = [(1.5 + 7 * n + shift, 1.5 + shift) for n in range(cells) for shift in (0, 3)]
        field = 2 * np.pi / 49
        given = {"flux": field, "regulator": field, "pairing": 0.4, "potential": 0.2}
        return tf.Model(tf.Lattice(7 * cells, 7), vortices=vortices, **given)

    cell, fields = model(1), model(1).fields()
    tiled = {name: np.tile(values, (3, 1)) for name, values in fields.items()}
    supercell = model(3).replace(
        flux=0,
        vortices=None,
        vector_potential=(tiled["a_x"], tiled["a_y"]),
        pairing_phase=tiled["pairing_phase"],
    )
    bands = tf.bands(cell, [[2 * np.pi * n / 21, 0] for n in range(3)], 8).ravel()
    assert_close(tf.spectrum(supercell, 6).energies, nearest(bands, 6), 1e-9)


def test_flux_with_pairing_gets_the_london_phase():
    model = tf.Model(tf.Lattice(6, 6, "wall"), flux=0.2, pairing=0.1)
    assert abs(model.fields().pairing_phase).max() > 0.1
    assert model.fields().equals(model.replace(vortices=[]).fields())
    assert not model.replace(flux=0, vector_potential=("-0.1 * y", 0)).fields().pairing_phase.any()
    with pytest.raises(tf.InputError, match="Give 2 vortices"):
        tf.Model(tf.Lattice(5, 5), flux=2 * np.pi / 25, pairing=0.1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"vortices": []}, "add up to 0.*needs -2. Give 2 vortices"),
        ({"vortices": [(1, 1), (2, 2, 1)]}, "add up to 0.*needs -2"),
        ({"vortices": [(1, 1)], "flux": 0}, "add up to 1.*needs 0"),
        ({"vortices": [(1, 1), (21, 2)]}, r"vortices.1 = .* outside"),
        ({"vortices": (1, 1)}, "a list of positions"),
        ({"vortices": [(1, 1, 0.5)]}, "whole number"),
        ({"vortices": [(1, np.nan)]}, "finite"),
        ({"pairing": None}, "Give pairing too"),
    ],
)
def test_bad_vortices(given, message):
    with pytest.raises(tf.InputError, match=message):
        two_vortices(**given)


def test_vortices_in_an_input_file_a_pickle_and_a_figure(cli):
    write(
        "two.toml",
        """
        parameters = { B = "2 * pi / 21**2" }
        lattice = { nx = 21, ny = 21 }
        spectrum.count = 2
        [model]
        flux = "B"
        regulator = "B"
        potential = -0.1
        pairing = 0.4
        vortices = [["nx / 4", "ny / 4"], [15.75, 15.75, -1]]
        """,
    )
    assert cli("run", "two.toml")[0] == 0
    model = pickle.loads(pickle.dumps(two_vortices()))
    assert_close(tf.load("two.h5").energies[0], tf.spectrum(model, 2).energies, 1e-10)
    assert_close(superflow(tf.load_model("two.h5")), superflow(model), 1e-12)
    assert cli("run", "two.toml", "--set", "model.vortices=[[1, 1], [9, 9]]")[0] != 0
    figure = tf.plot(model, y=["pairing_phase", "superflow"])
    assert_readable(figure)
    assert_close(panels(figure)[0].images[0].get_array().T, model.fields().pairing_phase, 1e-12)

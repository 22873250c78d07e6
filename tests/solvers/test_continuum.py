"""How fast the lattice reaches the continuum: order=4, model.refined and tf.converge."""

import math
import pickle

import numpy as np
import pytest
from dense import SIGMA_X, SIGMA_Y, SIGMA_Z, assert_close
from scipy import optimize, special

import tfmpi as tf

WAVE = "0.2 * sin(2 * pi * x / nx) * cos(2 * pi * y / ny + 1)"
TORUS, BOX, QUANTUM = tf.Lattice(16, 16), tf.Lattice(16, 16, "wall"), 2 * np.pi / 16**2
LEADS = tf.Lead("left"), tf.Lead("right")


def levels(model, factor):
    return factor * tf.spectrum(model, window=(0.25 / factor, 0.6 / factor)).energies[:3]


def plane_waves(size, potential, mass=0, count=21):
    """The levels of the Dirac equation on a torus, for fields on a grid of that many points."""
    k = 2 * np.pi * np.fft.fftfreq(count, size / count)
    one, waves = np.eye(count), np.fft.fft(np.eye(count), norm="ortho")
    momentum = waves.conj().T * k @ waves
    h = np.kron(SIGMA_X, np.kron(momentum, one)) + np.kron(SIGMA_Y, np.kron(one, momentum))
    for matrix, field in ((np.eye(2), potential), (SIGMA_Z, mass + 0 * potential)):
        h += np.kron(matrix, np.diag(field.ravel()))
    return np.linalg.eigvalsh(h)


def smooth(x, y, size):
    return 8 / size * (np.sin(2 * np.pi * x / size) + np.cos(2 * np.pi * (x + 2 * y) / size + 1))


def test_the_rule():
    model = tf.Model(tf.Lattice(2, 2), order=4)
    assert_close(model.fields().x, 0.5 + np.array([-1, 1]) / np.sqrt(3), 1e-15)
    energy = tf.bands(model, [(0.4, 0)], 2)[0, 1]
    assert_close(np.tan(0.4), energy / (1 - energy**2 / 3), 1e-12)


@pytest.mark.parametrize(
    ("order", "percents", "digit", "conductance"),
    [(2, [0.6, 1.3, 2.0, 2.7], 0.1, 7.458), (4, [0.02, 0.02, 0.1, 0.2], 0.005, 7.761)],
)
def test_landau_levels_and_a_clean_tube(order, percents, digit, conductance):
    field = 10 * np.pi / 24**2
    found = tf.spectrum(tf.Model(tf.Lattice(24, 24), flux=field, order=order), 45).energies
    assert_close(
        100 * abs(found[25::5] / np.sqrt(2 * field * np.arange(1, 5)) - 1), percents, digit
    )
    assert_close(found[20:25], 0, 1e-4)
    tube = tf.Model(tf.Lattice(40, 62), order=order)
    assert_close(tf.scattering(tube, 0.5).conductance, conductance, 5e-4)


@pytest.mark.parametrize(("order", "size"), [(4, 72), pytest.param(2, 291, marks=pytest.mark.long)])
def test_the_side_that_gives_a_tenth_of_a_percent(order, size):
    exact = plane_waves(1, smooth(*np.indices((27, 27)) / 27, 1), count=27)
    model = tf.Model(tf.Lattice(size, size), potential=lambda x, y: smooth(x, y, size), order=order)
    found = size * tf.spectrum(model, 8, near=30 / size).energies
    assert_close(abs(found[:, None] / exact - 1).min(axis=1).max(), 1e-3, 1e-4)


@pytest.mark.parametrize(
    ("lattice", "fields"),
    [
        (TORUS, {"potential": WAVE, "mass": f"{WAVE} / 2"}),
        (TORUS, {"potential": WAVE, "flux": QUANTUM}),
        (BOX, {"potential": WAVE, "mass": "0.01 * x"}),
        (TORUS, {"potential": tf.Disorder(0.2, correlation_length=3)}),
        (tf.Lattice(16, 16, (0.3, 0.5)), {"velocity": (f"1 + {WAVE}", 1), "tilt": (0.1, WAVE)}),
        (TORUS, {"potential": f"{WAVE} - 0.3", "pairing": "0.3 + 0.1 * cos(2 * pi * x / nx)"}),
    ],
)
@pytest.mark.parametrize("order", [2, 4])
def test_halving_the_lattice_constant(lattice, fields, order):
    model = tf.Model(lattice, order=order, **fields)
    changes = np.diff([levels(model.refined(n), n) for n in (1, 2, 4)], axis=0)
    assert_close(abs(changes[0]).max() / abs(changes[1]).max() / 2**order, 1, 0.1)


@pytest.mark.parametrize("contacts", [("left", "right"), LEADS])
@pytest.mark.parametrize("sides", ["periodic", "wall"])
def test_a_smooth_junction(contacts, sides):
    model = tf.Model(tf.Lattice(32, 20, sides), potential="0.5 * tanh((x - 15.5) / 2)", order=4)
    found = [tf.scattering(model.refined(n), 0.02 / n, contacts).conductance for n in (2, 4, 8)]
    assert_close(np.divide(*np.diff(found)), 16, 1.6)


@pytest.mark.parametrize("sample", range(3))
def test_no_level_is_spurious(sample):
    noise = tf.Disorder(0.3, correlation_length=3)
    model = tf.Model(tf.Lattice(20, 20), potential=noise, mass=noise, sample=sample)
    fields = model.refined(21 / 20).fields()
    exact = plane_waves(20, 21 / 20 * fields.potential.values, 21 / 20 * fields.mass.values)
    found = tf.spectrum(model.replace(order=4), window=(-0.7, 0.7)).energies
    first = abs(exact - found[0]).argmin()
    assert len(found) > 20 and abs(len(found) - np.sum(abs(exact) < 0.7)) <= 2
    assert_close(found, exact[first : first + len(found)], 0.01)


def test_kramers_pairs_and_gauge_invariance():
    model = tf.Model(tf.Lattice(12, 10), potential=tf.Disorder(2), order=4)
    found = tf.spectrum(model, window=(-1, 1)).energies
    assert len(found) > 10
    assert_close(found[::2], found[1::2], 1e-10)
    phases = np.random.default_rng(0).normal(size=(12, 10))
    gauge = [np.roll(phases, -1, axis) - phases for axis in (0, 1)]
    for each in (model, model.replace(flux=2 * np.pi / 120), model.replace(order=2, potential=0.1)):
        factor = 3 - each.order // 2
        before, after = (
            tf.spectrum(m.refined(factor), 6, near=0.1).energies
            for m in (each, each.replace(vector_potential=gauge))
        )
        assert_close(after, before, 1e-9)


def test_the_filled_sea_in_a_field():
    model = tf.Model(TORUS, flux=4 * QUANTUM, potential=f"{WAVE} / 4", order=4)
    assert_close(tf.equilibrium(model, 0.01, 0.2).density().sum(), 2, 1e-3)
    assert_close(tf.conductivity(model, [-0.2, 0.2], 0.005, vectors=None).xy, [0.5, -0.5], 0.01)


@pytest.mark.parametrize("order", [2, 4])
def test_every_form_of_a_field_is_taken_at_the_true_positions(order):
    grid = smooth(*np.indices((32, 32)), 32)
    forms = [
        lambda x, y: smooth(x, y, 32),
        lambda x, y: float(smooth(x, y, 32)),
        "(sin(pi * x / 16) + cos(pi * (x + 2 * y) / 16 + 1)) / 4",
        grid,
        lambda x, y: grid[x, y],
    ]
    for form, tolerance in zip(forms, [1e-14] * 3 + [2e-3] * 2, strict=True):
        model = tf.Model(tf.Lattice(32, 32), mass=form, order=order)
        for factor, finer in ((1, model), (3, model.refined(1.5).refined(2))):
            mass = finer.fields().mass
            x, y = ((mass[axis].values + 0.5) / factor - 0.5 for axis in "xy")
            assert_close(factor * mass, smooth(x[:, None], y, 32), tolerance)


def test_a_feature_of_one_site_is_not_lost():
    model = tf.Model(TORUS, potential="x == 7 and y == 8", flux="2 * pi * (x == 3 and y == 3)")
    for factor, other in ((1, model.replace(order=4)), (2, model.refined(2))):
        assert_close(other.fields().potential.sum() / factor, 1, 0.02)
        assert_close(other.fields().flux.sum(), 2 * np.pi, 1e-12)


def test_a_refined_model_is_the_same_sample():
    noise = tf.Disorder(0.3, correlation_length=2, where="x < 9.5")
    model = tf.Model(
        tf.Lattice(16, 12, (0.3, "wall"), "y < 9.5"),
        potential=["0.1 * t", noise],
        pairing=0.3,
        vortices=[(4.5, 4.5, 1)],
        terms=[("z", 0.1, "kx**2 - 0.5")],
        seed=3,
    )
    finer = pickle.loads(pickle.dumps(model.refined(3)))
    for sample in (0, 1):
        coarse, fine = (
            model.replace(sample=sample).fields(2),
            finer.replace(sample=sample).fields(6),
        )
        assert_close(3 * fine.potential[1::3, 1::3].values, coarse.potential.values, 1e-13)
    assert finer.lattice.ends[0] == 0.3 and finer.lattice.sites == 9 * model.lattice.sites
    assert finer.vortices == ((14.5, 14.5, 1),) and finer.pairing == pytest.approx(0.1)
    cell = tf.Model(tf.Lattice(1, 1), terms=model.terms).refined(9)
    assert_close(9 * tf.bands(cell, [(0.2 / 9, 0)], 2)[0, 1], np.hypot(0.2, 0.046), 1e-4)


@pytest.mark.parametrize(
    "field",
    [
        "0.5 * (4 <= x <= 5)",
        "sin(t) * (y == 3)",
        "x < 10 and y >= 3",
        50.0 * (abs(np.indices((16, 16)) - 7.5).max(axis=0) > 4),
        lambda x, y: np.eye(16)[int(x), int(y)],
    ],
)
def test_jumps_stay_on_the_edges_of_the_cells(field):
    model = tf.Model(BOX, potential=field)
    given = model.fields(1).potential.values
    for order, factor in ((4, 1), (2, 3), (4, 2)):
        found = factor * model.replace(order=order).refined(factor).fields(factor).potential.values
        assert_close(found, given.repeat(factor, 0).repeat(factor, 1), 1e-12)


def test_what_lies_beside_an_edge_does_not_leak():
    model = tf.Model(BOX, flux="0.03 * (1 < x < 5)", potential=lambda x, y: 0.01 * math.sqrt(x))
    found = [
        tf.scattering(model.replace(order=order).refined(n), 0.44 / n, LEADS).conductance
        for order, n in ((2, 4), (4, 1), (4, 2))
    ]
    assert_close(found, found[0], 0.01)
    ribbon = tf.Lattice(16, 16, "wall", "3.5 < x < 11.5")
    masked = np.where(tf.Model(ribbon).fields().inside, 1, np.nan)
    given, plain = (
        lowest(tf.Model(ribbon, velocity=v, order=4).refined(2), 2) for v in (masked, 1)
    )
    assert_close(given, plain, 1e-12)


def test_the_region_of_disorder_is_refined_once():
    model = tf.Model(BOX, potential=tf.Disorder(0.2, correlation_length=2, where="x < 3.5"))
    for finer in (model.refined(2).refined(2), model.replace(order=4).refined(3)):
        assert (finer.fields().potential != 0).mean() == 0.25


def test_a_sweep_keeps_the_limit():
    model = tf.Model(TORUS, flux=2 * QUANTUM)
    tf.sweep(lambda sample: tf.converge(levels, model), {}, output="limit.h5")
    assert_close(tf.load("limit.h5").value[0], np.sqrt(QUANTUM * np.array([4, 4, 8])), 1e-3)


def disc_level():
    return optimize.brentq(lambda x: special.j0(x) - special.j1(x), 1, 2)


def lowest(model, factor):
    return factor * tf.spectrum(model, 2).energies[1]


def disc(radius, centre):
    return tf.Lattice(18, 18, "wall", f"hypot(x - {centre}, y - {centre}) < {radius}")


def problems():
    """Each with its model, its measure, its exact value, and a tolerance."""
    exact = plane_waves(16, smooth(*np.indices((21, 21)) * 16 / 21, 16) / 4)
    k = 2 * np.pi * np.arange(-200, 201) / 12
    yield tf.Model(tf.Lattice(6, 6, "antiperiodic")), lowest, np.sqrt(2) * np.pi / 6, 1e-4
    yield (
        tf.Model(TORUS, potential=lambda x, y: smooth(x, y, 16) / 4),
        levels,
        exact[exact > 0.25][:3],
        1e-5,
    )
    yield tf.Model(TORUS, flux=2 * QUANTUM), levels, np.sqrt(QUANTUM * np.array([4, 4, 8])), 1e-4
    yield (
        tf.Model(TORUS, flux=2 * QUANTUM, tilt=(0.3, 0)),
        levels,
        np.sqrt(QUANTUM * np.array([4, 4, 8])) * 0.91**0.75,
        1e-4,
    )
    yield tf.Model(tf.Lattice(2, 8, ("periodic", "wall"))), lowest, np.pi / 16, 1e-6
    yield (
        tf.Model(tf.Lattice(8, 12)),
        lambda model, factor: tf.scattering(model).conductance,
        np.sum(1 / np.cosh(np.minimum(8 * abs(k), 300)) ** 2),
        1e-5,
    )
    yield (
        tf.Model(tf.Lattice(40, 2, ("wall", 0.4)), potential="0.4 * tanh((x - 19.5) / 2)"),
        lambda model, factor: tf.scattering(model, 0, LEADS).conductance,
        (np.sinh(2 * np.pi * np.sqrt(0.12)) / np.sinh(0.8 * np.pi)) ** 2,
        1e-4,
    )
    yield (
        tf.Model(tf.Lattice(80, 2), pairing=0.4, pairing_phase="2 * (x > 39.5)"),
        lowest,
        0.4 * np.cos(1),
        1e-4,
    )
    yield tf.Model(disc(8, 8.5)), lowest, disc_level() / 8, 1e-3
    yield tf.Model(disc(7.3, 8.2)), lowest, disc_level() / 7.3, 1e-3


@pytest.mark.long
@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("number", range(10))
@pytest.mark.filterwarnings("ignore:with order = 4 this shape")
def test_the_limit_lies_within_three_of_its_errors(number, order):
    model, measure, exact, tolerance = list(problems())[number]
    limit = tf.converge(measure, model.replace(order=order), tolerance)
    assert limit.error < tolerance and not limit.suspect
    assert np.max(abs(limit.value - exact)) <= 3 * limit.error + 1e-9


def test_it_stops_at_the_last_lattice_that_fits():
    def measure(model, factor):
        huge = model if factor < 6 else model.replace(lattice=tf.Lattice(30001, 30001))
        return lowest(huge, factor)

    with pytest.warns(UserWarning, match="misses the tolerance.*next lattice is refused"):
        limit = tf.converge(measure, tf.Model(tf.Lattice(6, 6, "antiperiodic")), 1e-12)
    assert limit.suspect and limit.factor == 4 and limit.order == 2
    assert "error=" in repr(limit)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tf.Model(TORUS, order=3), "order = 3: give 2 or 4"),
        (lambda: tf.Model(tf.Lattice(4, 5), order=4), "ny = 5.*blocks"),
        (lambda: tf.Model(TORUS, "wilson", order=4), "takes no order"),
        (lambda: tf.Model(TORUS, terms=[("z", 0.1, "kx**2")], order=4), "second order"),
        (lambda: tf.scattering(tf.Model(BOX, order=4), 0, [tf.Contact("left", 1)]), "even start"),
        (lambda: tf.lyapunov(tf.Model(tf.Lattice(400, 2), order=4)), "order"),
        (lambda: tf.monte_carlo(tf.Model(TORUS, order=4), -1, 1), "order"),
        (lambda: tf.transport(tf.Model(TORUS, order=4)), "order"),
        (lambda: tf.Model(TORUS, mass=tf.Disorder(1)).refined(2), "mass: white disorder"),
        (lambda: tf.Model(BOX, mass="x").refined(2).replace(lattice=BOX), "fits one lattice"),
        (lambda: tf.Model(BOX, vector_potential=("2 * pi * (y > 3)", 0), order=4), "jumps of 2π"),
        (lambda: tf.Model(TORUS).refined(1.1), "17.6 x 17.6 sites"),
        (lambda: tf.converge(lambda m, f: np.ones(f), tf.Model(TORUS)), "as many on every"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(tf.InputError, match=message):
        call()


def test_warnings():
    with pytest.warns(UserWarning, match="follows blocks"):
        inside = tf.Model(disc(8, 8.5), order=4).fields().inside.values
    assert (inside == inside[::2, ::2].repeat(2, 0).repeat(2, 1)).all()
    with pytest.warns(UserWarning, match="mean flux of 8 a square"):
        tf.Model(BOX, flux=8)


def test_a_limit_is_drawn_against_the_factors():
    def lowest(finer, factor):
        return factor * tf.spectrum(finer, 2).energies[1]

    limit = tf.converge(lowest, tf.Model(tf.Lattice(4, 4, "wall")), 0.01)
    drawn = tf.plot(limit, y="measured").axes[0].lines[0]
    assert_close(drawn.get_xydata().T, [limit.factors, limit.values], 1e-15)

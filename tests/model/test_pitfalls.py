"""Ordinary projects give the right number, or one warning or a refusal that names the way out."""

import functools
import math
import pickle
import re
import types

import numpy as np
import pytest
import xarray as xr
from dense import assert_close
from launch import write

import tfmpi as tf

pytestmark = pytest.mark.filterwarnings("error")
TORUS, FIELD = tf.Lattice(15, 15), 2 * np.pi * 4 / 225


@pytest.mark.parametrize(
    "given",
    [{"mass": 0.5}, {"mass": 9}, {"mass": 1, "cones": (1, -1)}, {"mass": 0.5, "scheme": "slac"}],
)
def test_the_filled_sea_has_no_chern_number(given):
    sea = tf.spectrum(tf.Model(tf.Lattice(9, 9), **given), window=(-1e4, 0))
    with pytest.raises(tf.InputError, match=r"pole.*tf\.conductivity"):
        sea.chern_number()


def test_a_sea_without_its_deepest_levels_has_none_either():
    model = tf.Model(TORUS, "link", flux=FIELD, regulator=FIELD)
    with pytest.raises(tf.InputError, match="pole"):
        tf.spectrum(model, window=(-6, 0.2)).chern_number()


def test_wilson_fermions_give_the_phases_of_a_magnetic_film():
    film = tf.Model(tf.Lattice(9, 9), "wilson", cones=(1, -1), terms=[("x0", 0.5)])
    seas = [tf.spectrum(film.replace(mass=mass), window=(-1e4, 0)) for mass in (-1, 0.2, 1)]
    assert [sea.chern_number() for sea in seas] == [1, 0, -1]


@pytest.mark.parametrize(("near", "count"), [(0, 3), (0, 5), (0.48, 3), (-0.68, 2)])
def test_a_part_of_a_landau_level_has_no_chern_number(near, count):
    model = tf.Model(TORUS, "link", flux=FIELD, regulator=FIELD)
    assert tf.spectrum(model, 4, near=near).chern_number() == -1
    with pytest.raises(tf.ConvergenceError, match="degenerate"):
        tf.spectrum(model, count, near=near).chern_number()


SOLVERS = {
    "spectrum": lambda model: tf.spectrum(model, 2),
    "bands": lambda model: tf.bands(model, [[0.01, 0]], 2),
    "counts": lambda model: tf.level_counts(model, [0.01, 0.1]),
    "density": lambda model: tf.density_of_states(model, [0], 1, vectors=1),
    "evolve": lambda model: tf.evolve(model, np.ones((15, 15, 2)), dt=1, steps=1),
    "scattering": lambda model: tf.scattering(model, 0.3, ["bottom", "top"]),
    "pencil": tf.pencil,
}


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_names_a_sheet_of_flux_on_the_seam(solver):
    with pytest.warns(UserWarning, match=r"vector_potential does not fit.*as flux") as caught:
        SOLVERS[solver](tf.Model(TORUS, vector_potential=(0, f"{FIELD} * x")))
    assert len(caught) == 1


@pytest.mark.parametrize(
    "potential",
    [
        ("-0.01 * y", "0.01 * x"),
        (0, "0.3 * tanh((x - 7) / 2)"),
        (0, "0.3 * (x >= 7)"),
        (lambda x, y: -1e-4 * y, 0),
        (0, ["0.02 * x", tf.Disorder(0.5)]),
        (0, "0.01 * x * exp(-(t - 60)**2 / 100)"),
    ],
)
def test_gauges_that_do_not_fit(potential):
    model = tf.Model(TORUS, vector_potential=potential)
    with pytest.warns(UserWarning, match="does not fit"):
        tf.evolve(model, np.ones((15, 15, 2)), dt=1, steps=100)


def test_gauges_that_fit_and_seams_that_are_open_give_no_warning():
    own = tf.Model(TORUS, flux=FIELD).fields()
    angles, noise = np.random.default_rng(0).uniform(-9, 9, (2, 15, 15))
    for potential in (
        (own.a_x, own.a_y),
        [np.roll(angles, -1, axis) - angles for axis in (0, 1)],
        (0.03 * noise, tf.Disorder(1)),
        (0.1, 0.2),
        ("0.1 * x", "0.1 * y**2"),
        (0, "0.3 * sin(2 * pi * (x + 0.5) / 15)"),
        (0, "0.3 * (x % 5 < 2)"),
        (0, "exp(-(x - 6)**2 / 5)"),
    ):
        tf.spectrum(tf.Model(TORUS, vector_potential=potential), 2)
    landau = {"vector_potential": (0, "0.02 * x")}
    tf.scattering(tf.Model(TORUS, **landau), 0.3)
    tf.spectrum(tf.Model(tf.Lattice(15, 15, ("wall", 0)), **landau), 2)
    tf.spectrum(tf.Model(tf.Lattice(15, 15, shape="2 < x < 12"), **landau), 2)


def test_a_ribbon_in_the_wrong_landau_gauge():
    ribbon = tf.Lattice(1, 30, ("periodic", "wall"))
    with pytest.warns(UserWarning, match="does not fit.*gauge without x"):
        tf.bands(tf.Model(ribbon, vector_potential=(0, "0.1 * x")), [[0, 0]], 2)
    tf.bands(tf.Model(ribbon, vector_potential=("-0.1 * y", "sin(2 * pi * x)")), [[0, 0]], 2)


def test_the_bands_of_a_superconductor_take_a_twist_as_a_vector_potential():
    twisted = tf.Model(tf.Lattice(3, 1, (0.6, 0)), pairing=0.3, potential=0.2)
    with pytest.warns(UserWarning, match="vector_potential") as caught:
        tf.bands(twisted, [[0, 0]])
    advice = str(caught[0].message).split('"')[1]
    model = twisted.replace(lattice=tf.Lattice(3, 1), vector_potential=(advice, 0))
    assert_close(tf.bands(model, [[0, 0]], 4)[0], tf.spectrum(twisted, 4).energies, 1e-9)


def test_bands_name_a_twist_that_they_leave_out_and_the_way_to_have_it():
    wire = tf.Model(tf.Lattice(1, 24, ("periodic", "antiperiodic")))
    plain = tf.Model(tf.Lattice(1, 24))
    with pytest.warns(UserWarning, match=r"add twist/ny = -?0.1308996939 to each k_y"):
        assert_close(tf.bands(wire, [[0, 0]], 4), tf.bands(plain, [[0, 0]], 4), 1e-12)
    assert_close(tf.bands(plain, [[0, 0.1308996939]], 4)[0], tf.spectrum(wire, 4).energies, 1e-9)


@pytest.mark.parametrize(("size", "twist"), [((21, 21), 0), ((21, 1), 0), ((9, 8), 0.7)])
def test_a_momentum_that_does_not_fit_is_named_with_one_that_peaks_on_the_cone(size, twist):
    model, energies = tf.Model(tf.Lattice(*size, twist)), np.linspace(0, 1, 21)
    k_x = (2 * np.pi + twist) / size[0]
    with pytest.warns(UserWarning, match="k_y = 0.4 does not fit") as caught:
        tf.density_of_states(model, energies, 0.1, momenta=[(k_x, 0.4)])
    k_y = float(re.search(r"such as (\S+),", str(caught[0].message))[1])
    found = tf.density_of_states(model, energies, 0.1, momenta=[(round(k_x, 6), k_y)])
    level = 2 * np.hypot(np.tan(k_x / 2), np.tan(k_y / 2))
    peaks = sum(np.exp(-((energies - sign * level) ** 2) / 0.02) for sign in (1, -1))
    assert_close(found.values[0], peaks / np.sqrt(0.02 * np.pi), 0.01)


def test_any_momentum_will_do_between_walls_or_on_a_long_lattice():
    for lattice in (tf.Lattice(1001, 1), tf.Lattice(41, 1, ("wall", 0))):
        energies = np.linspace(0, 1, 21)
        found = tf.density_of_states(tf.Model(lattice), energies, 0.2, momenta=[(0.49, 0)])
        assert energies[found.values[0].argmax()] == 0.5


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (tf.Model(tf.Lattice(5, 5, 0.3), pairing=0.1), "Holes have the opposite twist"),
        (tf.Model(TORUS, flux=FIELD), "depends on the gauge"),
        (tf.Model(tf.Lattice(1, 9, ("periodic", "wall"))), "k_x = 0.06 does not fit"),
    ],
)
def test_momenta_that_have_no_plain_meaning(model, message):
    with pytest.warns(UserWarning, match=message):
        tf.density_of_states(model, [0], 0.1, momenta=[(0.06, 0.06)])


HEIGHT = 0.1


def of_a_global(x, y):
    return HEIGHT + 0 * x


def test_models_built_in_a_loop_keep_their_own_values():
    sizes, models, array = [1, 2, 3], [], np.zeros((5, 5))
    for n in sizes:
        array[:] = n
        models.append(
            tf.Model(
                tf.Lattice(5, 5, "wall", lambda x, y: x <= n),  # noqa: B023
                mass=[lambda x, y: 0.1 * array[x, y]],
                potential=tf.Disorder(1, where=lambda x, y: y < n),  # noqa: B023
                terms=[("x", lambda x, y: n / 10)],  # noqa: B023
                vector_potential=(lambda x, y: n / 20, 0),  # noqa: B023
            )
        )
    for size, model in zip(sizes, models, strict=True):
        right = tf.Model(
            tf.Lattice(5, 5, "wall", f"x <= {size}"),
            mass=0.1 * size,
            potential=tf.Disorder(1, where=f"y < {size}"),
            terms=[("x", size / 10)],
            vector_potential=(size / 20, 0),
        )
        xr.testing.assert_allclose(model.fields(), right.fields())
        assert_close(tf.spectrum(model, 4).energies, tf.spectrum(right, 4).energies, 1e-12)
        assert_close(tf.bands(model, [[0, 0]], 4), tf.bands(right, [[0, 0]], 4), 1e-12)
        found, expected = (tf.scattering(m, 0.3, ["bottom", "top"]) for m in (model, right))
        assert found.conductance == pytest.approx(expected.conductance)


def test_copies_keep_what_was_read_unless_they_are_given_the_function_again(monkeypatch):
    model = tf.Model(tf.Lattice(3, 3), mass=of_a_global)
    strip = tf.Graphene(6, 6, potential=of_a_global)
    conductance = tf.transport(strip).conductance
    monkeypatch.setitem(globals(), "HEIGHT", 0.3)
    assert model.mass is of_a_global
    with pytest.warns(UserWarning, match="variable HEIGHT.*keeps the old value"):
        replaced, strip = model.replace(seed=1), strip.replace(sample=1)
        unpickled = pickle.loads(pickle.dumps(model)).replace(seed=1)
    for copy in (model, replaced, unpickled):
        assert (copy.fields().mass == 0.1).all()
    assert (model.replace(mass=of_a_global).fields().mass == 0.3).all()
    assert tf.transport(strip).conductance == conductance
    with pytest.warns(UserWarning, match="variable HEIGHT.*has the new value"):
        model.replace(lattice=tf.Lattice(5, 5))


def test_a_function_may_see_arrays_that_cannot_be_converted():
    class Tensor:
        height = 0.1

        def __array__(self):
            raise RuntimeError

    tensor = Tensor()
    assert (tf.Model(tf.Lattice(3, 3), mass=lambda x, y: tensor.height).fields().mass == 0.1).all()


class Pulse:
    def __init__(self):
        self.height = 0.1

    def __call__(self, x, y, t):
        return self.height * np.sin(t)


def test_a_function_of_time_names_a_variable_that_has_changed():
    height, settings, pulse = 0.1, types.SimpleNamespace(height=0.1), Pulse()
    functions = [
        lambda x, y, t: height * np.sin(t),
        lambda x, y, t: settings.height * np.sin(t),
        functools.partial(lambda scale, x, y, t: scale * height * t, 2),
        pulse,
    ]
    models = [tf.Model(tf.Lattice(3, 3), potential=function) for function in functions]
    bound = tf.Model(tf.Lattice(3, 3), potential=lambda x, y, t, height=height: height * t)
    for model in models:
        model.fields(1)
    height = settings.height = pulse.height = 0.2
    assert (bound.fields(1).potential == 0.1).all()
    for model in models:
        with pytest.warns(UserWarning, match="has changed since its model was built"):
            tf.evolve(model, np.ones((3, 3, 2)), dt=1, steps=1)


@pytest.fixture(params=["pint", "astropy.units"])
def quantity(request):
    return pytest.importorskip(request.param).Quantity


def test_a_quantity_with_a_unit_is_refused_wherever_it_is_given(quantity):
    lattice, model = tf.Lattice(5, 5), tf.Model(tf.Lattice(5, 5))
    energy, pair = quantity(10.0, "meV"), quantity(np.array([1.0, 2.0]), "meV")
    for attempt in (
        lambda: tf.Model(lattice, mass=energy),
        lambda: tf.Model(lattice, mass=[0.1, energy * np.ones((5, 5))]),
        lambda: tf.Model(lattice, mass=lambda x, y: energy * x),
        lambda: tf.Model(lattice, terms=[(energy * np.eye(2), 1)]),
        lambda: tf.Model(lattice, cones=pair),
        lambda: tf.Model(lattice, pairing=1, vortices=[quantity([1.0, 2.0], "nm")]),
        lambda: tf.Lattice(quantity(5, "nm"), 5),
        lambda: tf.Lattice(5, 5, quantity(30.0, "deg")),
        lambda: tf.Disorder(energy),
        lambda: tf.WavePacket((1, 1), (1, 0), quantity(3.0, "nm")),
        lambda: tf.scattering(model, energy),
        lambda: tf.spectrum(model, window=pair),
        lambda: tf.spectrum(model, window=(0, energy)),
        lambda: tf.spectrum(model).density_of_states(pair, 1),
        lambda: tf.level_counts(model, pair),
        lambda: tf.bands(model, [pair]),
    ):
        with pytest.raises(tf.InputError, match=r"has the unit.*tf.Units"):
            attempt()


def test_units_convert_quantities_and_pure_numbers_pass(quantity):
    units = tf.Units(quantity(2.0, "nm"), quantity(500.0, "km/s"))
    assert (units.lattice_constant, units.velocity) == pytest.approx((2e-9, 5e5))
    with pytest.raises(tf.InputError, match="cannot be converted"):
        tf.Units(quantity(2.0, "s"), 5e5)
    labelled = xr.DataArray(np.full((3, 3), 0.2), dims=("x", "y"), attrs={"units": "hbar v/a"})
    ratio = quantity(1.0, "meV") / quantity(5.0, "meV")
    fields = tf.Model(tf.Lattice(3, 3), mass=ratio, potential=labelled).fields()
    assert (fields.mass == 0.2).all() and (fields.potential == 0.2).all()
    with pytest.warns(UserWarning, match='"gap" loses its unit'):
        tf.sweep(lambda sample: {"gap": quantity(1.0, "meV")}, {}, output="gap.h5")


RING = tf.Lattice(11, 11, "wall", "2 < hypot(x - 5, y - 5) < 5.2")
RADIUS = np.hypot(*np.indices((11, 11)) - 5)
INSIDE = (RADIUS > 2) & (RADIUS < 5.2)


@pytest.mark.parametrize(
    "field",
    [
        "0.3 / hypot(x - 5, y - 5)",
        lambda x, y: 0.3 / np.hypot(x - 5, y - 5),
        np.where(INSIDE, 0.3 / np.maximum(RADIUS, 1), np.nan),
        np.ma.array(0.3 / np.maximum(RADIUS, 1), mask=~INSIDE),
    ],
)
def test_a_field_needs_no_value_outside_the_shape(field):
    def results(given):
        fields = dict.fromkeys(("potential", "mass", "pairing", "regulator"), given)
        model = tf.Model(RING, vector_potential=(given, 0), terms=[("x", given)], **fields)
        return [*tf.spectrum(model, 4).energies, tf.scattering(model, 0.3).conductance]

    assert_close(results(field), results(0.3 / np.maximum(RADIUS, 1)), 1e-10)
    with pytest.raises(tf.InputError, match="finite on every site of the sample"):
        tf.Model(tf.Lattice(11, 11), potential=field)


def test_the_flux_is_needed_in_a_hole_but_not_round_the_sample():
    measured = tf.Model(RING, flux=np.where(RADIUS < 5.2, 0.1, np.nan))
    uniform = tf.Model(RING, flux=0.1)
    assert_close(tf.spectrum(measured, 4).energies, tf.spectrum(uniform, 4).energies, 1e-10)
    with pytest.raises(tf.InputError, match=r"flux = .* x = 3, y = 5 is missing"):
        tf.Model(RING, flux=np.where(INSIDE, 0.1, np.nan))


def test_a_file_needs_no_value_outside_the_shape(cli):
    np.savetxt("gate.txt", np.where(INSIDE, RADIUS, np.nan))
    write(
        "ring.toml",
        f"""
        lattice = {{ nx = 11, ny = 11, boundary = "wall", shape = "{RING.shape}" }}
        model.potential = {{ file = "gate.txt" }}
        spectrum.count = 2
        """,
    )
    assert cli("run", "ring.toml")[0] == 0
    assert_close(tf.load_model("ring.h5").fields().potential, RADIUS * INSIDE, 1e-12)


def test_formulas_have_the_error_function():
    fields = tf.Model(tf.Lattice(3, 3), mass="erf(x / 2)", potential="erfc(y)").fields()
    assert_close([fields.mass[1, 0], fields.potential[0, 2]], [math.erf(0.5), math.erfc(2)], 1e-15)


@pytest.mark.parametrize(
    "pairing", [0.1j, np.full((3, 3), 1j), lambda x, y: np.exp(1j * x), "exp(2j * x)", "exp(i * x)"]
)
def test_the_refusal_of_a_complex_pairing_names_its_phase(cli, pairing):
    with pytest.raises(tf.InputError, match="pairing_phase"):
        tf.Model(tf.Lattice(3, 3), pairing=pairing)
    if isinstance(pairing, str):
        write("a.toml", f'lattice = {{ nx = 3, ny = 3 }}\nmodel.pairing = "{pairing}"\n[spectrum]')
        assert "pairing_phase" in cli("check", "a.toml")[1]


def test_the_refusal_of_a_list_of_energies_names_the_key_and_the_sweep(cli):
    model = tf.Model(tf.Lattice(3, 3))
    for solver in (tf.scattering, tf.transport):
        for energies in ([0.1, 0.2], np.linspace(0, 1, 5)):
            with pytest.raises(tf.InputError, match=r"^energy = .*tf.sweep"):
                solver(model, energies)
    for energies in ("[0.1, 0.2]", "{ start = 0, stop = 1, count = 3 }"):
        write("a.toml", f"lattice = {{ nx = 3, ny = 3 }}\nscattering.energy = {energies}")
        output = cli("check", "a.toml")[1]
        assert "scattering.energy = " in output and "[sweep]" in output

"""Green's functions and equilibrium, against sums over the levels of dense Hamiltonians."""

import pickle
import warnings

import numpy as np
import pytest
from currents import divergence
from dense import SIGMA_X, SIGMA_Y, SIGMA_Z, assert_close, finite_tangent, links
from launch import on_ranks
from random_models import dense_model, random_model
from scipy import integrate, linalg

import tfmpi as tf
from tfmpi.linalg.multifrontal.factors import Multifrontal
from tfmpi.solvers.green.poles import fitted_poles
from tfmpi.solvers.green.sea import spurious_spin

CASES = [(seed, None) for seed in range(8)]
CASES += [
    (3, "wilson"),
    (2, "sine"),
    (6, "susskind"),
    (12, "tangent"),
    (18, "tangent"),
    (18, "paper"),
    (0, "slac"),
]


def weight(energies, temperature, cutoff):
    return -0.5 * np.tanh(energies / (2 * temperature)) / (1 + (energies / cutoff) ** 8)


def free_energy(levels, temperature, cutoff=1.5):
    def from_above(energy):
        tail = integrate.quad(weight, energy + 1, np.inf, (temperature, cutoff), epsabs=1e-12)
        return -integrate.quad(weight, energy, energy + 1, (temperature, cutoff))[0] - tail[0]

    return sum(map(from_above, abs(levels)))


def on_lattice(inside, values):
    whole = np.zeros((*inside.shape, *values.shape[1:]), values.dtype)
    whole[inside] = values
    return whole


def with_fermi_energy(model, fermi_energy, factor=1):
    """H − E_F τ_z, the sites inside, and τ_z on one site. `factor` multiplies the regulator."""
    h, inside = dense_model(model, factor=factor)
    size = len(h) // inside.sum()
    charges = np.ones(size) if model.pairing is None else np.repeat([1, -1], size // 2)
    return h - fermi_energy * np.diag(np.tile(charges, inside.sum())), inside, charges


def compare_green_functions(seed, scheme):
    model, energies = random_model(seed, scheme=scheme), [-0.4, 0.05, 1.3]
    h, inside = dense_model(model)
    sites, size = inside.sum(), len(h) // inside.sum()
    found = tf.green_function(model, energies, 0.02, sources=np.argwhere(inside)[[0, 11]])
    for number, energy in enumerate(energies):
        green = np.linalg.inv((energy + 0.02j) * np.eye(len(h)) - h).reshape(sites, size, sites, -1)
        local = on_lattice(inside, np.einsum("nanb->nab", green))
        assert_close(found.local[number], local, 1e-8)
        assert_close(found.from_sources[number, 1], on_lattice(inside, green[:, :, 11]), 1e-8)
        total = -np.einsum("xyaa->xy", local).imag / np.pi
        assert_close(found.density_of_states()[number], total, 1e-8)
        spin = -np.einsum("ab,xyba->xy", np.kron(np.eye(size // 2), SIGMA_Y), local).imag / np.pi
        assert_close(found.density_of_states("y")[number], spin, 1e-8)


def dense_density(model, temperature, fermi_energy):
    h, inside, charges = with_fermi_energy(model, fermi_energy)
    levels, states = np.linalg.eigh(h)
    occupied = (abs(states) ** 2 @ weight(levels, temperature, 1e4)).reshape(inside.sum(), -1)
    return on_lattice(inside, occupied @ charges) * (1 if model.pairing is None else 0.5)


def compare_equilibria(seed, scheme):
    model, temperature = random_model(seed, scheme=scheme), 0.03
    share, (_, inside, charges) = 1 if model.pairing is None else 0.5, with_fermi_energy(model, 0)
    spectra = {n: np.linalg.eigh(with_fermi_energy(model, 0.2, n)[0]) for n in (1, -1, 2, 3)}
    blocks, parabola = 0, {1: 3, 2: -3, 3: 1}  # which takes the regulator to zero
    for levels, states in (spectra[1], spectra[-1]):
        states = states.reshape(inside.sum(), len(charges), -1)
        occupied = share / 2 * weight(levels, temperature, 1e4) * states
        blocks += on_lattice(inside, np.einsum("nal,nbl->nab", occupied, states.conj()))

    found = tf.equilibrium(model, temperature, 0.2)
    expected = sum(w * free_energy(spectra[n][0], temperature) for n, w in parabola.items())
    assert found.free_energy == pytest.approx(share * expected, abs=1e-7)
    if model.system.bare_walls and (model.scheme == "tangent" or model.regulator):
        # The walls fix the regulator's sign. The doubler's charge is the same at any Fermi energy.
        other = tf.equilibrium(model, temperature, -0.1).density()
        ours, theirs = (dense_density(model, temperature, energy) for energy in (0.2, -0.1))
        assert_close(found.density() - other, ours - theirs, 1e-7)
    else:
        assert_close(found.density(), np.einsum("xyaa,a->xy", blocks, charges), 1e-7)
    sigmas = [np.kron(np.eye(len(charges) // 2), s) for s in (SIGMA_X, SIGMA_Y, SIGMA_Z)]
    spin = found.spin() + spurious_spin(model.system)  # which the dense levels have too
    assert_close(spin, np.einsum("iab,xyba->xyi", sigmas, blocks), 1e-7)
    if model.pairing is not None:
        half = len(charges) // 2
        assert_close(found.pair_amplitude(), np.einsum("xyaa->xy", blocks[..., :half, half:]), 1e-7)
    if scheme == "slac":
        with pytest.raises(tf.InputError, match="no current on the links"):
            found.current()
        return

    # A random change of all link phases tests every link at once.
    change = np.random.default_rng(seed).normal(size=(2, *inside.shape))
    fields = model.fields()
    base = [fields.a_x.values, fields.a_y.values]
    expected = 0
    for n, factor in parabola.items():
        ahead, behind = (
            dense_model(model, links=np.array(base) + step * change, factor=n)[0]
            for step in (1e-6, -1e-6)
        )
        levels, states = spectra[n]
        slopes = np.einsum("al,al->l", states.conj(), (ahead - behind) / 2e-6 @ states).real
        expected += share * factor * weight(levels, temperature, 1.5) @ slopes
    assert np.einsum("xyi,ixy", found.current(), change) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize(("seed", "scheme"), CASES)
def test_green_functions_of_random_models(seed, scheme):
    compare_green_functions(seed, scheme)


@pytest.mark.parametrize(("seed", "scheme"), CASES)
@pytest.mark.filterwarnings("ignore:the (current|free energy) depends")
def test_equilibria_of_random_models(seed, scheme):
    compare_equilibria(seed, scheme)


def on_several_ranks():
    warnings.simplefilter("ignore")
    for seed in (1, 3, 6):
        compare_green_functions(seed, None)
        compare_equilibria(seed, None)
    model = random_model(1)
    alone = tf.green_function(model, [0.1], 0.1).local  # which leaves a rank idle
    found = tf.equilibrium(model, 0.1)
    found.current()
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        if tf.rank() == 0:
            patch.setattr(Multifrontal, "selected_inverse", lambda factors: 1 / 0)
        found.density()
    if tf.rank() == 0:  # which may read alone what is computed
        found.current()
        return alone, found.free_energy, found
    return None


@pytest.mark.long
@pytest.mark.parametrize("ranks", [2, 4])
def test_on_several_ranks(ranks):
    local, energy, unpickled = on_ranks(ranks, on_several_ranks)
    alone = tf.equilibrium(random_model(1), 0.1)
    assert_close(local, tf.green_function(random_model(1), [0.1], 0.1).local, 1e-12)
    assert energy == pytest.approx(alone.free_energy, abs=1e-10)
    assert_close(unpickled.density(), alone.density(), 1e-10)


@pytest.mark.parametrize(
    ("size", "walls"), [((6, 4), (None, None)), ((4, 5), (None, None)), ((5, 4), ((0, 0), (0, 0)))]
)
@pytest.mark.filterwarnings("ignore:the (current|free energy) depends")
def test_lattices_with_modes_of_infinite_energy(size, walls):
    boundary = [tf.Wall(*angles) if angles else 0 for angles in walls]
    model = tf.Model(tf.Lattice(*size, boundary), potential=tf.Disorder(1), mass=tf.Disorder(1))
    fields = model.fields()
    kinetic, infinite = finite_tangent(*links(size), walls, np.ones(size, bool))
    on_sites = np.stack([fields.potential + fields.mass, fields.potential - fields.mass], -1)
    finite = linalg.null_space(infinite, 1e-9)
    levels, states = np.linalg.eigh(
        finite.conj().T @ (kinetic + np.diag(on_sites.ravel())) @ finite
    )
    densities = (abs(finite @ states) ** 2).reshape(*size, 2, -1).sum(axis=2)

    found = tf.equilibrium(model, 0.05)
    assert found.free_energy == pytest.approx(free_energy(levels, 0.05), abs=1e-7)
    assert_close(found.density(), densities @ weight(levels, 0.05, 1e4), 1e-7)
    lorentzians = 0.1 / np.pi / ((levels - 0.3) ** 2 + 0.01)
    assert_close(
        tf.green_function(model, 0.3, 0.1).density_of_states()[0], densities @ lorentzians, 1e-9
    )
    assert_close(divergence(found.current()), 0, 1e-9)


@pytest.mark.filterwarnings("ignore:a gap of")
@pytest.mark.filterwarnings("ignore:the (current|free energy) depends")
def test_the_current_of_an_even_torus_moves_with_the_sample_and_follows_from_a_twist():
    rough = np.random.default_rng(0).uniform(-1, 1, (2, 6, 8))

    def at(shift=(0, 0), twists=(0, 0)):
        potential, mass = np.roll(rough, shift, (1, 2))
        model = tf.Model(
            tf.Lattice(6, 8, twists), potential=potential, mass=mass, terms=[("x", 0.1)]
        )
        return tf.equilibrium(model, 0.05)

    current = at().current()
    assert_close(at((1, 3)).current(), np.roll(current, (1, 3), (0, 1)), 1e-9)
    for axis, step in enumerate(1e-3 * np.eye(2)):
        slope = (at(twists=step).free_energy - at(twists=-step).free_energy) / 2e-3
        assert current[..., axis].sum(1 - axis) == pytest.approx(slope, abs=1e-6)


@pytest.mark.parametrize("size", [(1, 1), (2, 1), (1, 7), (2, 3), (3, 2)])
@pytest.mark.parametrize("scheme", ["link", "sine"])
@pytest.mark.filterwarnings("ignore:the (current|free energy) depends")
def test_the_current_of_tiny_rings(size, scheme):
    def at(twists):
        lattice = tf.Lattice(*size, twists)
        return tf.equilibrium(
            tf.Model(lattice, scheme, mass=0.1, terms=[("y", 0.2), ("x", 0.1)]), 0.1
        )

    twists = np.array([0.0, 0.7])
    for axis, step in enumerate(1e-4 * np.eye(2)):
        slope = (at(twists + step).free_energy - at(twists - step).free_energy) / 2e-4
        assert at(twists).current()[..., axis].sum(1 - axis) == pytest.approx(slope, abs=1e-7)


@pytest.mark.parametrize("temperature", [1e-8, 1e-5, 3e-3, 0.1, 0.9, 50])
@pytest.mark.parametrize("cutoff", [1e-4, 1.5, 1e4, 1e12])
def test_the_poles_give_the_weight(temperature, cutoff):
    energies = np.geomspace(1e-10, 1e7, 3000) * np.resize([1, -1], 3000)
    expected = weight(energies, temperature, cutoff)
    assert_close(fitted_poles(temperature, cutoff)(energies), expected, 1e-7)


def test_only_what_is_asked_for_is_computed(monkeypatch):
    calls, inverse = [], Multifrontal.selected_inverse
    monkeypatch.setattr(Multifrontal, "selected_inverse", lambda f: calls.append(1) or inverse(f))
    found = tf.equilibrium(tf.Model(tf.Lattice(5, 5), mass=0.1), 0.1)
    assert found.free_energy > 0 and not calls
    found.density()[:] = found.current()[..., 0] = np.nan
    count = len(calls)
    assert np.isfinite(found.spin()).all() and np.isfinite(found.current()).all()
    assert np.isfinite(pickle.loads(pickle.dumps(found)).density()).all() and len(calls) == count


def test_spoiled_entries_are_refused(monkeypatch):
    def spoiled(factors, inverse=Multifrontal.selected_inverse):
        values = inverse(factors)
        values[500:520] *= 1.01
        return values

    monkeypatch.setattr(Multifrontal, "selected_inverse", spoiled)
    model = tf.Model(tf.Lattice(15, 15), potential=tf.Disorder(1))
    found = tf.equilibrium(model, 0.1)
    for call in (found.density, found.current, lambda: tf.green_function(model, 0.2, 0.1)):
        with pytest.raises(tf.ConvergenceError, match="rounding has spoiled"):
            call()


def test_a_broadening_of_zero_is_refused_with_the_smallest_that_works():
    model = tf.Model(tf.Lattice(21, 21))
    with pytest.raises(tf.InputError, match=r"broadening = 0: .* 1e-8"):
        tf.green_function(model, [0], 0)
    with pytest.raises(tf.InputError, match="temperature = -1"):
        tf.equilibrium(model, -1)
    on_a_level = tf.green_function(model, [0], 1e-8).density_of_states()
    assert_close(on_a_level * 441 * np.pi * 1e-8, 2, 1e-6)
    assert_close(tf.equilibrium(model, 0, 1e-4).density() * 441, 1, 1e-4)


@pytest.mark.parametrize(
    ("fields", "temperature", "culprit"),
    [
        ({"pairing": 1.0}, 0.01, "a gap of 1 "),
        ({"mass": -0.8}, 0.01, "a gap of 0.8"),
        ({"cones": (1, -1), "terms": [("x0", 0.9)]}, 0.01, "a gap of 0.9"),
        ({"mass": "x == 1 and y == 1"}, 0.01, ""),
        ({"mass": 0.55, "terms": [([[1, 0], [0, 0]], 1)]}, 0.01, "a gap of 1.05"),
        ({}, 0.5, "the temperature 0.5"),
        ({"potential": -2, "mass": tf.Disorder(2), "pairing": 0.3}, 0.1, ""),
    ],
)
def test_the_warning_near_the_cutoff(fields, temperature, culprit):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert tf.equilibrium(tf.Model(tf.Lattice(7, 7), **fields), temperature).free_energy
    assert [culprit in str(warning.message) for warning in caught] == [True] * bool(culprit)


def test_a_matrix_may_single_out_the_electrons():
    found = tf.green_function(tf.Model(tf.Lattice(5, 5), potential=0.3, pairing=0.2), 0.25, 0.05)
    both = found.density_of_states() + found.density_of_states("0")
    assert_close(found.density_of_states(np.diag([1, 1, 0, 0])), both / 2, 1e-14)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda m: tf.green_function(m, 0, 0.1, sources=[(5, 0)]),
            r"sources = \(5, 0\): .* outside",
        ),
        (lambda m: tf.green_function(m, 0, 0.1, sources=(1, 2)), "a list of pairs"),
        (lambda m: tf.green_function(m, 0, 0.1).density_of_states("q"), "matrix = "),
        (lambda m: tf.green_function(m.replace(mass="t"), 0, 0.1), "static fields"),
        (lambda m: tf.equilibrium(m, 0.1).pair_amplitude(), "needs a model with pairing"),
        (lambda m: tf.equilibrium(m, 0.1, cutoff=1e9), "cutoff = "),
        (lambda m: tf.equilibrium(m, [0.1, 0.2]), "temperature = .* one number"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(tf.InputError, match=message):
        call(tf.Model(tf.Lattice(5, 5)))


def test_an_equilibrium_shows_its_request_when_printed():
    found = tf.equilibrium(tf.Model(tf.Lattice(5, 5)), 0.05, fermi_energy=0.1)
    assert repr(found).startswith("Equilibrium(temperature=0.05, fermi_energy=0.1, cutoff=")

"""Mean fields, against the gap equation, linear screening and a dense iteration."""

import signal
import time
from pathlib import Path

import numpy as np
import pytest
from dense import assert_close
from figures import assert_readable
from launch import on_ranks, started, write
from random_models import dense_model
from scipy import optimize, special

import tfmpi as tf

SIGMAS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def cone(size):
    """The sizes of the energies of a clean periodic lattice."""
    p = 2 * np.tan(np.pi * np.fft.fftfreq(size))
    return np.hypot.outer(p, p).ravel()


def bcs(size, interaction, fermi_energy, temperature):
    """The gap, and the Fermi energy less the Hartree potential."""

    def misfits(unknowns):
        gap, shifted = unknowns
        xi = np.array([cone(size), -cone(size)]) - shifted
        ratios = np.tanh(np.hypot(xi, gap) / (2 * temperature)) / (2 * np.hypot(xi, gap) * size**2)
        density = -(xi * ratios).sum()
        return (
            1 + interaction * ratios.sum() / 2,
            fermi_energy - interaction * density / 2 - shifted,
        )

    return optimize.fsolve(misfits, [0.2, fermi_energy], xtol=1e-12)


@pytest.mark.parametrize(("interaction", "fermi_energy"), [(-6, 0), (-4, 0.8), (-4, -0.8)])
def test_a_uniform_gap_solves_the_equation_of_bcs(interaction, fermi_energy):
    found = tf.self_consistent(
        tf.Model(tf.Lattice(9, 9)), 0.03, fermi_energy, interaction=interaction
    )
    gap, shifted = bcs(9, interaction, fermi_energy, 0.03)
    fields = found.model.fields()
    assert abs(gap) > 0.1
    assert_close(fields.pairing, abs(gap), 1e-5)
    assert_close(fields.potential, fermi_energy - shifted, 1e-5)
    # Other solvers count from the Fermi energy, and tf.equilibrium does not subtract it again.
    lowest = np.hypot(abs(cone(9) - abs(shifted)).min(), gap)
    assert_close(abs(tf.spectrum(found.model, 2).energies), lowest, 1e-5)
    for again in tf.equilibrium(found.model, 0.03), tf.equilibrium(found.model, 0.03, fermi_energy):
        assert_close(interaction * again.pair_amplitude(), abs(gap), 1e-5)


@pytest.mark.long
def test_the_gap_of_a_doped_cone_is_near_the_usual_multiple_of_its_critical_temperature():
    def gap(temperature):
        found = tf.self_consistent(tf.Model(tf.Lattice(25, 25)), temperature, 0.8, interaction=-3.5)
        return float(found.model.fields().pairing.mean())

    cold, warm = gap(0.005), np.array([0.044, 0.046])
    critical = np.roots(np.polyfit(warm, [gap(t) ** 2 for t in warm], 1))[0]
    assert cold / critical == pytest.approx(1.76, rel=0.04)
    assert gap(1.05 * critical) < 1e-4


def screening(size, fermi_energy, temperature, **options):
    """The dielectric function for the longest wave, and the doping."""
    model = tf.Model(tf.Lattice(size, 41), potential="1e-3 * cos(2 * pi * x / nx)")
    found = tf.self_consistent(model, temperature, fermi_energy, coulomb=1.5, **options)
    assert found.iterations < 10
    potential = found.model.fields().potential.values
    return 2e-3 / np.ptp(potential[[0, size // 2], 0]), fermi_energy - potential.mean()


def test_a_neutral_cone_screens_by_its_sea():
    assert screening(20, 0, 0.002)[0] == pytest.approx(1 + np.pi * 1.5 / 8, rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize("distance", [None, 2])
def test_a_doped_cone_screens_as_thomas_and_fermi_say(distance):
    q, (found, doping) = 2 * np.pi / 40, screening(40, 0.4, 0.05, gate_distance=distance)
    gated = 1 if distance is None else 1 - np.exp(-2 * q * distance)
    states = doping / (2 * np.pi) * (1 - doping**2 / 4)  # with the lattice's first correction
    assert found == pytest.approx(1 + 2 * np.pi * 1.5 * gated / q * states, rel=0.03)


@pytest.mark.parametrize("boundary", ["wall", ("periodic", "wall")])
def test_between_walls_a_charge_has_only_its_own_images(boundary):
    model = tf.Model(
        tf.Lattice(21, 24, boundary), potential="-0.5 * exp(-((x - 6)**2 + (y - 6)**2) / 8)"
    )
    found = tf.self_consistent(model, 0.05, coulomb=0.3, gate_distance=15)
    density = found.equilibrium.density()
    x, y = np.indices(density.shape)
    copies = [0] if boundary == "wall" else 21 * np.arange(-300, 301)
    squares = np.add.outer((y - 23) ** 2, 0 * np.array(copies)) + np.add.outer(x - 20, copies) ** 2
    kernel = (1 / np.sqrt(np.maximum(squares, 0.08)) - 1 / np.sqrt(squares + 30**2)).sum(axis=-1)
    hartree = (found.model.fields().potential - model.fields().potential)[20, 23]
    assert hartree == pytest.approx(0.3 * (kernel * density).sum(), rel=0.02)


def test_a_repulsion_orders_the_spin_above_its_critical_strength():
    def susceptibility(mass):
        energies = np.hypot(cone(9), mass)
        return np.mean(np.tanh(energies / 0.2) / energies)

    model, critical = tf.Model(tf.Lattice(9, 9)), 2 / susceptibility(1e-9)
    below, above = (tf.self_consistent(model, 0.1, interaction=f * critical) for f in (0.95, 1.05))
    mass = optimize.brentq(lambda m: 1.05 * critical * susceptibility(m) - 2, 1e-6, 2)
    assert abs(below.model.fields().mass).max() < 1e-4
    assert_close(abs(above.model.fields().mass), mass, 1e-5)
    assert_close(abs(above.equilibrium.spin()[..., 2]), 2 * mass / (1.05 * critical), 1e-5)
    assert above.free_energy < below.free_energy - 1e-3  # which is that of no order, at any U


@pytest.mark.long
def test_in_a_field_the_magnetization_follows_the_mass_and_both_signs_have_one_free_energy():
    up, down = (
        tf.self_consistent(
            tf.Model(tf.Lattice(7, 7), flux=2 * np.pi / 49, mass=m), 0.02, interaction=6
        )
        for m in (0.02, -0.02)
    )
    assert up.model.fields().mass.min() > 0.3
    assert_close(down.model.fields().mass, -up.model.fields().mass, 1e-4)
    assert_close(down.free_energy, up.free_energy, 1e-5)


@pytest.mark.long
@pytest.mark.parametrize("boundary", ["periodic", "wall"])
def test_the_free_energy_in_a_field_counts_the_electrons(boundary):
    model = tf.Model(tf.Lattice(7, 7, boundary), flux=2 * np.pi / 49, mass=0.1)
    lower, found, higher = (
        tf.self_consistent(model, 0.05, 0.3 + step, interaction=1) for step in (-1e-3, 0, 1e-3)
    )
    electrons = (lower.free_energy - higher.free_energy) / 2e-3
    assert_close(electrons, found.equilibrium.density().sum(), 1e-3)


def dense_iteration(model, temperature, fermi_energy, interaction, alpha, gap):
    """Plain mixing, with the holes of [[H, Δ], [Δ*, −σ_y H* σ_y]]. Also the free energy."""
    bare, sites = dense_model(model)[0], interaction.size
    u, flip = interaction.ravel(), np.kron(np.eye(sites), SIGMAS[1])
    q = np.hypot.outer(*(2 * np.pi * np.fft.fftfreq(n) for n in interaction.shape))
    potential, exchange, gap = np.zeros(sites), np.zeros((sites, 3)), np.full(sites, gap + 0j)
    for _ in range(2000):
        local = np.multiply.outer(potential - fermi_energy, np.eye(2)) + np.tensordot(
            exchange, SIGMAS, 1
        )
        h = bare + np.einsum("ij,iab->iajb", np.eye(sites), local).reshape(bare.shape)
        delta = np.diag(gap.repeat(2))
        levels, states = np.linalg.eigh(
            np.block([[h, delta], [delta.conj(), -flip @ h.conj() @ flip]])
        )
        electrons, holes = states.reshape(2, sites, 2, -1)
        filled = special.expit(-levels / temperature) - 0.5
        rho = np.einsum("ian,ibn,n->iab", electrons, electrons.conj(), filled)
        n, spin = np.trace(rho, 0, 1, 2).real, np.einsum("sab,iba->is", SIGMAS, rho).real
        pairs = np.einsum("ian,ian,n->i", electrons, holes.conj(), filled) / 2
        waves = np.fft.fft2(n.reshape(q.shape)) * 2 * np.pi * alpha / np.where(q, q, np.inf)
        new = (
            u * n / 2 + np.fft.ifft2(waves).real.ravel(),
            -u[:, None] * spin / 2,
            np.minimum(u, 0) * pairs,
        )
        old = potential, exchange, gap
        if max(abs(a - b).max() for a, b in zip(new, old, strict=True)) < 1e-9:
            own = (potential @ n + np.vdot(exchange, spin)) / 2 + np.vdot(gap, pairs).real
            of_levels = -temperature * np.logaddexp(
                levels / temperature / 2, -levels / temperature / 2
            )
            return potential, exchange, gap, of_levels.sum() / 2 - own
        potential, exchange, gap = ((a + b) / 2 for a, b in zip(new, old, strict=True))
    raise AssertionError("the dense iteration has not converged")


def random_problem(seed):
    rng, noise = np.random.default_rng(seed), tf.Disorder(0.4)
    # A twist leaves the bare scheme a spin from the tangent's pole, as it does the dense sum.
    lattice = tf.Lattice(3, 5, tuple(rng.uniform(-0.3, 0.3, 2) * bool(seed)))
    model = tf.Model(
        lattice,
        "link" if seed else "tangent",
        potential=noise,
        mass=noise,
        terms=[("y", noise)],
        seed=seed,
    )
    return model, 0.1, 0.4, rng.uniform(*[(-7, -5), (-8, 1), (0, 3)][seed], (3, 5)), 0.4


def solved(seed):
    model, temperature, fermi_energy, interaction, alpha = random_problem(seed)
    found = tf.self_consistent(
        model, temperature, fermi_energy, interaction=interaction, coulomb=alpha
    )
    return found.model.fields(), found.free_energy


@pytest.mark.parametrize("seed", range(3))
def test_a_random_model_equals_a_dense_iteration(seed):
    potential, exchange, gap, free_energy = dense_iteration(*random_problem(seed), 1.0)
    (fields, found), own = solved(seed), random_problem(seed)[0].fields()
    added = fields.potential - own.potential, fields.term_1, fields.term_2, fields.mass - own.mass
    assert_close(np.reshape(added, (4, -1)), [potential, *exchange.T], 1e-5)
    assert_close(np.ravel(fields.get("pairing", 0 * own.mass)), abs(gap), 1e-5)
    assert_close(found, free_energy, 1e-3)
    assert seed or abs(gap).min() > 0.1


@pytest.mark.long
def test_two_ranks_give_the_same():
    (shared, energy), (alone, expected) = on_ranks(2, solved, 0), solved(0)
    assert_close(shared.pairing, alone.pairing, 1e-6)
    assert_close(energy, expected, 1e-6)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the current depends on the cutoff")
def test_a_self_consistent_superconductor_conserves_its_current():
    lattice = tf.Lattice(41, 1, (0.8, "periodic"))
    model = tf.Model(lattice, potential=tf.Disorder(0.3), mass="0.3 * (x == 10)", pairing=0)
    found = tf.self_consistent(model, 0.02, 0.6, interaction="-3 * (abs(x - 10) > 1)")

    def sources(model, **options):
        current = tf.equilibrium(model, 0.02, **options).current()
        outflow = sum(current[..., a] - np.roll(current[..., a], 1, a) for a in (0, 1))
        return abs(outflow).max() / abs(current[..., 0]).mean()

    assert sources(found.model.replace(pairing_phase=0)) > 1
    assert sources(found.model) < 0.03  # the rest flows in the levels beyond the cutoff
    assert sources(found.model, cutoff=1e4) < 1e-7


@pytest.mark.parametrize(
    ("boundary", "options"),
    [((0.8, -1), {}), ((0.8, -1), {"order": 4, "cones": [-1]}), (0, {"flux": 4 * np.pi / 196})],
)
def test_an_insulator_has_no_exchange_field_in_its_plane_whatever_threads_it(boundary, options):
    model = tf.Model(tf.Lattice(14, 14, boundary), mass=0.8, **options)
    fields = tf.self_consistent(model, 0.05, interaction=1.5).model.fields()
    assert abs(tf.equilibrium(model, 0.05).spin()[..., :2]).max() < 0.005
    assert abs(np.array([fields.term_0, fields.term_1])).max() < 0.005


@pytest.mark.long
def test_vortices_set_the_starting_phase():
    model = tf.Model(tf.Lattice(14, 14, "wall"), pairing=0, vortices=[(6.5, 6.5)])
    fields = tf.self_consistent(model, 0.03, 0.8, interaction=-5).model.fields()
    phases = fields.pairing_phase.values[[3, 10, 10, 3, 3], [3, 3, 10, 10, 3]]
    assert_close(np.diff(np.unwrap(phases)), np.pi / 2, 0.01)
    assert fields.pairing[6, 6] < 0.6 * fields.pairing[3, 6]


@pytest.mark.long
def test_the_fourth_order_takes_its_fields_at_the_true_sites():
    def amplitude(size, order):
        model = tf.Model(
            tf.Lattice(size, size), order=order, potential=f"cos(2 * pi * (x + 0.5) / nx) / {size}"
        )
        found = tf.self_consistent(model, 0.5 / size, 2 / size, coulomb=1)
        potential = found.model.fields().potential
        return 2 * size * float((potential * np.cos(2 * np.pi * (potential.x + 0.5) / size)).mean())

    assert amplitude(12, 4) == pytest.approx(amplitude(36, 2), rel=0.02)


FILE = """
    units = { lattice_constant = 2e-9, velocity = 5e5 }
    lattice = { nx = 7, ny = 5 }
    model.potential.disorder = 0.5
    [self_consistent]
    temperature = 0.05
    fermi_energy = 0.6
    interaction = -5
    dielectric_constant = 20
    """


@pytest.mark.long
@pytest.mark.parametrize(
    "other",
    [
        "",
        "[spectrum]\ncount = 4",
        "[evolution]\ninitial.eigenstate = 0.3\ndt = 0.1\nsteps = 2",
        "[equilibrium]\ntemperature = 0.05\nfermi_energy = 0.6\npair_amplitude = true",
    ],
)
def test_the_section_alone_and_beside_another(cli, other):
    code, output = cli("run", write("in.toml", FILE + other))
    assert code == 0, output
    alpha = tf.Units(2e-9, 5e5).coulomb(20)
    assert alpha == pytest.approx(299792458 / 5e5 / 137.036 / 20, rel=1e-5)
    found = tf.self_consistent(tf.load_model("in.h5"), 0.05, 0.6, interaction=-5, coulomb=alpha)
    data = tf.load("in.h5").isel(sample=0)
    if "evolution" in other:
        state = tf.spectrum(found.model, 1, near=0.3, states=True).states[0]
        assert_close(data.density[-1], state.density(), 1e-6)
        return
    assert_close(data.gap, found.model.fields().pairing, 1e-9)
    if "spectrum" in other:
        assert_close(data.energies, tf.spectrum(found.model, 4).energies, 1e-9)
    assert_readable(tf.plot("in.h5"))
    assert_readable(tf.plot(found))


@pytest.mark.long
@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_resumes(cli, how):
    text = "checkpoint_seconds = 0\n" + FILE.replace("nx = 7, ny = 5", "nx = 25, ny = 25")

    def saved():
        return [int(np.load(path)["iterations"]) for path in Path().glob("*/*-" + "?" * 16)]

    with started(["tfmpi", "run", write("in.toml", text)]) as job:
        while max(saved(), default=0) < 4:
            assert job.poll() is None
            time.sleep(0.05)
        job.send_signal(how)
        job.wait()
    (done,) = saved()
    assert cli("run", "in.toml")[0] == 0 and cli("run", "in.toml", "-o", "whole.h5")[0] == 0
    resumed, whole = tf.load("in.h5"), tf.load("whole.h5")
    assert_close(resumed.gap, whole.gap, 1e-5)
    assert done < resumed.iterations != whole.iterations + done


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({}, {"coulomb": -1}, "coulomb"),
        ({}, {"dielectric_constant": 10}, "In Python, give coulomb"),
        ({"pairing": 0.1, "fermi_energy": 0.5}, {"fermi_energy": 0.2}, "has its own"),
        ({}, {"gate_distance": 3}, "Give coulomb too"),
        ({}, {"coulomb": 1, "gate_distance": 0}, "gate_distance"),
        ({}, {"interaction": "t"}, "interaction.*static"),
        ({}, {"interaction": "1 / x"}, "interaction.*finite"),
        ({"cones": (1, -1)}, {"interaction": 1}, "one cone"),
        ({"mass": "t"}, {}, "static fields"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(tf.InputError, match=message):
        tf.self_consistent(tf.Model(tf.Lattice(3, 3), **model), 0.1, **options)


def test_failures_name_their_cause(cli):
    with pytest.raises(tf.ConvergenceError, match="belongs to the lattice"):
        tf.self_consistent(tf.Model(tf.Lattice(3, 3)), 0.1, interaction=12)
    code, output = cli("check", write("in.toml", FILE.replace("units =", "# units =")))
    assert code == 2 and "self_consistent.dielectric_constant" in output and "[units]" in output
    code, output = cli("check", write("in.toml", FILE + "[equilibrium]\ntemperature = 0.05"))
    assert code == 2 and "equilibrium.fermi_energy" in output and "belong to 0.6" in output


@pytest.mark.long
def test_a_level_that_is_pinned_to_the_fermi_energy_at_zero_temperature_does_not_converge():
    with pytest.raises(tf.ConvergenceError, match=r"still change by .* after 300 iterations"):
        tf.self_consistent(tf.Model(tf.Lattice(1, 1)), 0, 0.1, coulomb=1, gate_distance=1)


SWEEP = """
sweep.U = [-8, 0]
lattice = { nx = 5, ny = 5 }
%s
self_consistent = { temperature = 0.05, fermi_energy = 0.8, interaction = "U" }
%s
"""


def test_a_sweep_to_no_interaction_ends_with_no_gap(cli):
    assert cli("run", write("in.toml", SWEEP % ("", "")))[0] == 0
    gaps = tf.load("in.h5").mean_gap.values.ravel()
    assert gaps[0] > 0.01 and gaps[1] == 0


def test_energies_count_from_one_zero_in_a_whole_sweep(cli):
    code, message = cli("run", write("in.toml", SWEEP % ("", "spectrum.count = 4")))
    assert code == 2 and "pairing = 0" in message
    assert cli("run", write("in.toml", SWEEP % ("model.pairing = 0", "spectrum.count = 4")))[0] == 0


def test_an_evolution_in_the_mean_fields_is_drawn_although_it_does_not_store_them(cli):
    evolution = "evolution = { initial = { eigenstate = 0.3 }, dt = 0.1, steps = 2 }"
    text = (SWEEP % ("", evolution)).replace("[-8, 0]", "[-8]")
    code, printed = cli("run", write("in.toml", text), "--plot")
    assert code == 0 and "figure: in.png" in printed

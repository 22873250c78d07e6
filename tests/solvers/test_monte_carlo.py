"""Determinant Monte Carlo, against sums over all many-body states and against bosonization."""

import functools
import itertools
import signal
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from figures import assert_readable
from launch import TFMPI, finish, kill, on_ranks, run, script, started, wait_until, write
from scipy import linalg, sparse

import tfmpi as tf
from tfmpi.solvers.monte_carlo import chain
from tfmpi.solvers.monte_carlo.run import Run

pytestmark = pytest.mark.filterwarnings("ignore:this chain")

PAULI = {"x": [[0, 1], [1, 0]], "y": [[0, -1j], [1j, 0]], "z": [[1, 0], [0, -1]]}
NAMES = "propagator", "pair", "density", "spin-x", "spin-y", "spin-z"
DISPERSIONS = {"tangent": lambda k: 2 * np.tan(k / 2), "slac": lambda k: k, "sine": np.sin}


def of_momenta(size, function):
    """As a matrix on the sites. Odd axes are periodic, and even ones antiperiodic."""
    k = np.array(
        list(itertools.product(*(2 * np.pi * (np.arange(n) - (n - 1) / 2) / n for n in size)))
    )
    waves = np.exp(1j * np.array(list(np.ndindex(size))) @ k.T)
    return waves * function(*k.T) @ waves.conj().T / len(k)


def free_hamiltonian(size, scheme, potential):
    kinetic = [
        of_momenta(size, lambda *k, axis=axis: DISPERSIONS[scheme](k[axis])) for axis in (0, 1)
    ]
    on_site = np.diag(np.broadcast_to(potential, size).ravel())
    return (
        np.kron(PAULI["x"], kinetic[0])
        + np.kron(PAULI["y"], kinetic[1])
        + np.kron(np.eye(2), on_site)
    )


def smoothing(size):
    return of_momenta(size, lambda x, y: np.cos(x / 2) ** 2 * np.cos(y / 2) ** 2)


def model_of(size, scheme="tangent", potential=0, **others):
    boundary = tuple("periodic" if n % 2 else "antiperiodic" for n in size)
    return tf.Model(tf.Lattice(*size, boundary), scheme=scheme, potential=potential, **others)


def by_displacement(size, value, is_fermion=False):
    """The mean of value(site + r, site)."""
    table = np.zeros(size, complex)
    for shift, site in itertools.product(np.ndindex(size), repeat=2):
        turns, moved = np.divmod(np.add(shift, site), size)
        sign = (-1) ** (turns @ (np.array(size) - 1)) if is_fermion else 1
        table[shift] += sign * value(*(np.ravel_multi_index(at, size) for at in (moved, site)))
    return table / np.prod(size)


class Exact:
    """All states of Fock space. With dt, the density matrix has the same steps as the chain's."""

    def __init__(self, size, interaction, temperature, scheme="tangent", potential=0, dt=None):
        self.size, modes = size, 2 * np.prod(size)
        sign, lower, one = map(sparse.csr_array, (PAULI["z"], np.eye(2, k=1), np.eye(2)))
        strings = [[sign] * n + [lower] + [one] * (modes - n - 1) for n in range(modes)]
        self.c = [sparse.csr_array(functools.reduce(sparse.kron, string)) for string in strings]
        for c in self.c:
            c.eliminate_zeros()
        free = free_hamiltonian(size, scheme, potential)
        kinetic = sum(free[m, n] * self.c[m].T @ self.c[n] for m, n in np.ndindex(free.shape))
        up, down = np.split(np.array([(c.T @ c).diagonal() for c in self.c]), 2)
        hubbard = interaction * ((up - 0.5) * (down - 0.5)).sum(axis=0)
        rho = np.zeros(kinetic.shape, complex)
        for particles in range(modes + 1):
            states = np.flatnonzero((up + down).sum(axis=0) == particles)
            block = kinetic[states][:, states].toarray()
            if dt is None:
                block = linalg.expm(-(block + np.diag(hubbard[states])) / temperature)
            else:
                half = linalg.expm(-dt / 2 * block)
                step = half * np.exp(-dt * hubbard[states]) @ half
                block = np.linalg.matrix_power(step, round(1 / temperature / dt))
            rho[np.ix_(states, states)] = block
        self.rho = rho / rho.trace()
        weights = self.rho.diagonal().real
        self.density, self.double_occupancy = (
            (n @ weights).reshape(size) for n in (up + down, up * down)
        )

    def mean(self, operator):
        return (operator * self.rho.T).sum()

    def correlation(self, name, smooth):
        mixing = np.kron(np.eye(2), smoothing(self.size)) if smooth else np.eye(len(self.c))
        fields = [sum(weight * c for weight, c in zip(row, self.c, strict=True)) for row in mixing]
        spinors = list(zip(fields[: len(fields) // 2], fields[len(fields) // 2 :], strict=True))
        if name == "propagator":
            operators = [
                (up + (-1j if self.size[0] == 1 else 1) * down) / 2**0.5 for up, down in spinors
            ]
        elif name == "pair":
            operators = [up @ down for up, down in spinors]
        else:
            matrix = np.eye(2) if name == "density" else np.array(PAULI[name[-1]])
            operators = [
                sum(matrix[a, b] * c[a].conj().T @ c[b] for a, b in np.ndindex(2, 2))
                for c in spinors
            ]
        means = [self.mean(operator) * (name == "density") for operator in operators]

        def value(m, n):
            return self.mean(operators[m].conj().T @ operators[n]) - means[m] * means[n]

        table = by_displacement(self.size, value, name == "propagator")
        return table if name == "propagator" else table.real


def deviations(found, exact):
    """In units of the errors, of all that is measured."""
    pairs = [(found.density, exact.density), (found.double_occupancy, exact.double_occupancy)]
    pairs += [
        (found.correlation(*k), exact.correlation(*k))
        for k in itertools.product(NAMES, (True, False))
    ]
    return np.array([abs(mine.values - theirs) / (mine.errors + 1e-10) for mine, theirs in pairs])


@pytest.mark.parametrize("scheme", DISPERSIONS)
@pytest.mark.parametrize(("size", "is_clean"), [((9, 1), 0), ((1, 8), 0), ((3, 4), 0), ((4, 5), 1)])
def test_without_interaction_the_correlations_are_the_free_ones(size, is_clean, scheme):
    potential = 0 if is_clean else np.random.default_rng(0).uniform(-1, 1, size)
    found = tf.monte_carlo(model_of(size, scheme, potential), 0, 0.05, dt=0.3, sweeps=2, warmup=0)
    energies, states = linalg.eigh(free_hamiltonian(size, scheme, potential))
    filled = states / (1 + np.exp(energies / 0.05)) @ states.conj().T  # ⟨c†_n c_m⟩ at [m, n]
    assert abs(found.density.values - filled.diagonal().reshape(2, *size).sum(axis=0)).max() < 1e-9
    for smooth in (True, False):
        mixing = np.kron(np.eye(2), smoothing(size)) if smooth else np.eye(len(filled))
        g = (mixing @ filled @ mixing).reshape(2, -1, 2, np.prod(size))
        forward = (np.eye(2) + np.array(PAULI["y" if size[0] == 1 else "x"])) / 2
        tables = {
            "propagator": by_displacement(
                size, lambda m, n, g=g, p=forward: np.trace(p @ g[:, n, :, m]), True
            ),
            "pair": by_displacement(size, lambda m, n, g=g: np.linalg.det(g[:, n, :, m])).real,
        }
        for name, table in tables.items():
            assert abs(found.correlation(name, smooth).values - table).max() < 1e-9
    assert not found.suspect
    assert found.autocorrelation_time == 0


POTENTIAL = np.array([[0.5, -0.3], [0.1, 0.9]])


@pytest.mark.parametrize(
    ("size", "interaction", "scheme", "potential"),
    [
        ((4, 1), 2, "tangent", 0),
        ((2, 2), -3, "tangent", POTENTIAL),
        pytest.param((4, 1), -2, "tangent", 0, marks=pytest.mark.long),
        pytest.param((1, 3), 1.5, "slac", 0, marks=pytest.mark.long),
        pytest.param((1, 4), -2, "sine", POTENTIAL.reshape(1, 4), marks=pytest.mark.long),
        pytest.param((2, 2), -2, "slac", 0, marks=pytest.mark.long),
        # Unlike the smaller ones, this lattice lets G flip the spin on one site.
        pytest.param(
            (3, 2), -3, "tangent", np.vstack([POTENTIAL, [-0.6, 0]]), marks=pytest.mark.long
        ),
    ],
)
def test_all_that_is_measured_equals_exact_diagonalization(size, interaction, scheme, potential):
    found = tf.monte_carlo(
        model_of(size, scheme, potential), interaction, 0.5, dt=0.05, sweeps=1200
    )
    misfits = deviations(found, Exact(size, interaction, 0.5, scheme, potential))
    assert misfits.max() < 4.5
    assert np.sqrt(np.mean(misfits**2)) < 1.6
    assert found.double_occupancy.errors.max() < 0.03
    assert found.drift < chain.MAX_DRIFT


@pytest.mark.long
@pytest.mark.parametrize(
    ("size", "interaction", "potential"), [((4, 1), -3, 0), ((4, 1), 3, 0), ((2, 2), -3, POTENTIAL)]
)
def test_the_difference_falls_with_the_time_step(size, interaction, potential):
    exact, differences = Exact(size, interaction, 0.5, potential=potential), []
    for dt in (0.5, 0.125):
        found = tf.monte_carlo(
            model_of(size, potential=potential), interaction, 0.5, dt=dt, sweeps=1500
        )
        assert (
            deviations(found, Exact(size, interaction, 0.5, potential=potential, dt=dt)).max() < 4.5
        )
        differences.append(abs(found.double_occupancy.sum().values - exact.double_occupancy.sum()))
    assert differences[1] < differences[0] / 4


@pytest.mark.parametrize(("size", "interaction"), [((3, 1), -4), ((1, 3), 4)])
def test_a_cold_chain_has_both_fillings_of_the_zero_mode(size, interaction):
    found = tf.monte_carlo(model_of(size), interaction, 0.1, dt=0.25, sweeps=400)
    assert deviations(found, Exact(size, interaction, 0.1, dt=0.25)).max() < 4.5
    assert not found.suspect


@pytest.mark.long
@pytest.mark.parametrize(
    ("size", "potential", "temperature"),
    [((4, 1), 0.55, 0.1), pytest.param((3, 1), 0.02, 0.04, marks=pytest.mark.long)],
)
def test_a_cold_doped_chain_visits_both_numbers_of_particles(size, potential, temperature):
    found = tf.monte_carlo(
        model_of(size, potential=potential), -4, temperature, dt=0.25, sweeps=600
    )
    assert deviations(found, Exact(size, -4, temperature, potential=potential, dt=0.25)).max() < 4.5
    assert 0.02 < found.density.sum().errors < 0.15


@pytest.mark.long
def test_twenty_cold_chains_scatter_about_the_exact_density_as_their_errors_say():
    exact = Exact((5, 1), -5, 1 / 8, potential=-0.1, dt=0.25).density.sum()
    rings = [model_of((5, 1), potential=-0.1, sample=sample) for sample in range(20)]
    totals = [tf.monte_carlo(ring, -5, 1 / 8, dt=0.25).density.sum() for ring in rings]
    misfits = np.array([(total.values - exact) / total.errors for total in totals])
    assert abs(misfits.mean()) < 3 / np.sqrt(20)
    assert 0.6 < misfits.std(ddof=1) < 1.5


@pytest.mark.long
def test_a_chain_that_is_still_stuck_fails():
    with pytest.raises(tf.ConvergenceError, match="stuck at one number of particles"):
        for sample in range(3):
            model = model_of((3, 1), potential=1e-4, sample=sample)
            tf.monte_carlo(model, -4, 0.002, dt=0.4, sweeps=20, warmup=5)


@pytest.mark.long
@pytest.mark.parametrize(("size", "interaction", "temperature"), [(4, 8, 0.25), (5, -24, 2)])
def test_the_default_step_follows_the_interaction(size, interaction, temperature):
    found = tf.monte_carlo(model_of((size, 1)), interaction, temperature).double_occupancy.sum()
    exact = Exact((size, 1), interaction, temperature).double_occupancy.sum()
    assert abs(found.values - exact) < 3.5 * found.errors < 0.03


@pytest.mark.long
def test_the_error_bars_match_the_scatter_between_chains():
    chains = [
        tf.monte_carlo(model_of((5, 1), potential=0.3, sample=sample), -2, 0.5, dt=0.25, sweeps=300)
        for sample in range(24)
    ]
    for measured in (
        lambda found: found.density,
        lambda found: found.double_occupancy.sum(),
        lambda found: found.correlation("propagator"),
        lambda found: found.correlation("pair").sum(),
        lambda found: found.correlation("density", smooth=False),
    ):
        values, errors = (
            np.array([getattr(measured(c), part) for c in chains]) for part in ("values", "errors")
        )
        assert 0.7 < np.sqrt(values.var(axis=0, ddof=1).mean() / np.mean(errors**2)) < 1.4


def test_a_short_chain_is_suspect():
    with pytest.warns(match="chain of 20 sweeps is too short.*Give at least"):
        assert tf.monte_carlo(model_of((5, 1)), -4, 0.5, sweeps=20).suspect
    assert not tf.monte_carlo(model_of((5, 1)), -1, 1, dt=0.25, sweeps=500).suspect


def test_the_interval_shortens_until_rounding_does_no_harm(monkeypatch):
    def pairs():
        return tf.monte_carlo(model_of((32, 1)), -2, 0.2, dt=0.1, sweeps=3, warmup=0)

    careful = pairs()
    monkeypatch.setattr(chain, "_LOG_GROWTH", 200.0)
    reckless = pairs()
    assert max(reckless.drift, careful.drift) <= chain.MAX_DRIFT
    assert reckless.density.sum().values == pytest.approx(careful.density.sum().values, abs=1e-3)
    monkeypatch.setattr(chain, "MAX_DRIFT", 1e-20)
    with pytest.raises(tf.ConvergenceError, match="rounding changes"):
        pairs()


def test_a_long_cold_ring_does_not_overflow():
    found = tf.monte_carlo(model_of((64, 1)), 0, 0.02, sweeps=2, warmup=0)
    k = 2 * np.pi * (np.arange(64) - 31.5) / 64
    filled = (1 - np.tanh(np.tan(k / 2) / 0.02)) / 2
    expected = np.exp(-1j * np.outer(np.arange(64), k)) @ filled / 64
    assert abs(found.correlation("propagator", smooth=False).values[:, 0] - expected).max() < 1e-9


def densities(sample):
    model = model_of((3, 3), potential=tf.Disorder(1), sample=sample)
    return tf.monte_carlo(model, -2, 1, sweeps=10, warmup=0).density.values


@pytest.mark.long
def test_the_chain_depends_on_the_sample_and_not_on_the_ranks():
    assert abs(on_ranks(2, densities, 1) - densities(1)).max() < 1e-10
    assert abs(densities(2) - densities(1)).max() > 1e-2


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        ({"mass": 0.1}, {}, "mass.*sign problem"),
        ({"flux": 2 * np.pi / 9}, {}, "flux.*sign problem"),
        ({"vector_potential": (0.1, 0)}, {}, "vector_potential.*sign problem"),
        ({"pairing": 0.1}, {}, "pairing.*conserved charge"),
        ({"cones": [1, -1]}, {}, "cones.*one cone"),
        ({"scheme": "wilson"}, {}, "scheme.*sign problem"),
        ({"potential": "t"}, {}, "static fields"),
        ({"lattice": tf.Lattice(3, 3, "wall")}, {}, "boundary.*sign problem"),
        ({"lattice": tf.Lattice(3, 3, 0.3)}, {}, "boundary.*sign problem"),
        ({"lattice": tf.Lattice(3, 4)}, {}, "ny.*k = π"),
        ({}, {"interaction": 1}, "interaction.*repulsion has a sign problem"),
        ({"lattice": tf.Lattice(5, 1), "potential": 1}, {"interaction": 1}, "repulsion"),
        ({}, {"temperature": 0}, "temperature"),
        ({}, {"temperature": 1e-300}, "temperature.*time slices"),
        ({}, {"interaction": -50, "dt": 0.1}, "dt.*too long"),
        ({}, {"sweeps": 1}, "sweeps"),
        ({"lattice": tf.Lattice(201, 201)}, {}, "would take about .* days"),
    ],
)
def test_refusals(model, arguments, message):
    with pytest.raises(tf.InputError, match=message):
        tf.monte_carlo(
            tf.Model(**{"lattice": tf.Lattice(3, 3)} | model),
            **{"interaction": -1, "temperature": 1} | arguments,
        )


@pytest.mark.parametrize("size", [(7, 1), (3, 3)])
def test_the_input_section(cli, size):
    text = f"""
        sweep.scheme = ["sine", "tangent"]
        lattice = {{ nx = {size[0]}, ny = {size[1]} }}
        model.scheme = "scheme"
        monte_carlo = {{ interaction = -1, temperature = 1, sweeps = 20, smooth = false }}
        """
    code, output = cli("run", write("in.toml", text), "--plot")
    assert code == 0, output
    data = tf.load("in.h5").sel(scheme="tangent", sample=0)
    found = tf.monte_carlo(model_of(size), -1, 1, sweeps=20)
    for name, estimate in {
        "density": found.density,
        "propagator": found.correlation("propagator", smooth=False),
        "pair_structure_factor": found.correlation("pair", smooth=False).sum(),
    }.items():
        assert abs(data[name].values - estimate.values).max() < 1e-12
        assert abs(data[f"{name}_noise"].values - estimate.errors).max() < 1e-12
    if size[1] == 1:
        assert data["luttinger_parameter"] == pytest.approx(
            ((2 * np.pi + 1) / (2 * np.pi - 1)) ** 0.5
        )
    assert_readable(tf.plot(found))


CHAINS = """
    samples = 2
    checkpoint_seconds = 0.2
    average = {average}
    lattice = {{ nx = 3, ny = 3 }}
    model.potential.disorder = 1
    monte_carlo = {{ interaction = -2, temperature = 0.3, dt = 0.1, sweeps = 500 }}
    """


@pytest.mark.long
@pytest.mark.parametrize(
    ("how", "average", "ranks"),
    [
        ("kill", "false", None),
        ("stop", "true", None),
        ("stop", "false", 2),
    ],
)
def test_a_resumed_chain_equals_an_unbroken_one(cli, monkeypatch, how, average, ranks):
    name, folder = write("in.toml", CHAINS.format(average=average)), Path("in.h5.checkpoints")
    assert cli("run", name, "-o", "whole.h5")[0] == 0
    with started([*TFMPI, "run", name, "--ranks-per-task", ranks or 1], ranks) as process:
        wait_until(lambda: [path for path in folder.glob("*") if path.name[-16:].isalnum()])
        if how == "kill":
            kill(process)
        else:
            process.send_signal(signal.SIGTERM)
            finish(process)
    sweeps, sweep = [], Run.sweep
    monkeypatch.setattr(Run, "sweep", lambda *given: sweeps.append(1) or sweep(*given))
    code, output = cli("run", name)
    assert code == 0, output
    assert 550 < len(sweeps) < 1100
    xr.testing.assert_equal(tf.load("in.h5"), tf.load("whole.h5"))
    assert not list(folder.glob("*"))


@pytest.mark.long
def test_a_script_with_two_chains_in_a_task_finishes_in_short_jobs():
    command = script("""
        def task(sample):
            model = tf.Model(tf.Lattice(3, 3), sample=sample)
            found = [tf.monte_carlo(model, U, 0.3, dt=0.1, sweeps=500) for U in (-1, -2)]
            return {"pairs": [each.correlation("pair").values for each in found]}
        tf.sweep(task, {}, output=sys.argv[1], time_limit=float(sys.argv[2]))
        """)
    assert run([*command, "whole.h5", 1000])[0] == 0
    codes = [run([*command, "parts.h5", 2])[0]]
    while codes[-1] == 75 and len(codes) < 40:
        codes.append(run([*command, "parts.h5", 2])[0])
    assert codes[-2:] == [75, 0]
    xr.testing.assert_equal(tf.load("parts.h5"), tf.load("whole.h5"))


@pytest.mark.long
@pytest.mark.parametrize("strength", [0.15, 0.3])
def test_the_luttinger_exponent(strength):
    """The ring must be cold. At T = 1/36 and κ = 0.3, the fit gives only 1.36."""
    ring, distances = model_of((32, 1)), np.arange(5, 17)
    free, found = (
        tf.monte_carlo(ring, interaction, 1 / 72, dt=0.1, sweeps=sweeps)
        .correlation("pair")
        .values[distances, 0]
        for interaction, sweeps in ((0, 2), (-2 * np.pi * strength, 600))
    )
    slope = np.polyfit(np.log(np.sin(np.pi * distances / 32)), np.log(found / free), 1)[0]
    assert 2 - slope == pytest.approx(2 * np.sqrt((1 - strength) / (1 + strength)), rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 1])
def test_a_chain_that_seldom_changes_its_number_is_not_taken_for_right(seed):
    try:
        found = tf.monte_carlo(model_of((3, 1), potential=-0.01, seed=seed), -8, 0.02, sweeps=200)
    except tf.ConvergenceError as error:
        assert "stuck" in str(error)
    else:
        assert found.suspect

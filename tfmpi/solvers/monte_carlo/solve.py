"""tf.monte_carlo."""

import hashlib
import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.disorder import uniform_numbers
from tfmpi.model.model import Model, system_of
from tfmpi.model.system import MARKOV_CHAIN, System
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm, resolve
from tfmpi.solvers import memory
from tfmpi.solvers.monte_carlo import observables, statistics
from tfmpi.solvers.monte_carlo.chain import Chain, edges_for
from tfmpi.solvers.monte_carlo.hubbard import Hubbard, checked_hubbard
from tfmpi.solvers.monte_carlo.observables import CORRELATIONS, Observables
from tfmpi.solvers.monte_carlo.statistics import Estimate, estimate
from tfmpi.solvers.progress import Reporter, Stopped, checkpoints_of_task
from tfmpi.solvers.record import note_algorithm

_MAX_DAYS, _MAX_SLICES = 365, 1e7
_MAX_STEP = 2.0  # of |U| dt
_SECONDS_PER_SLICE, _SECONDS_PER_CUBE = 1e-4, 1e-9  # on one core, roughly


@dataclass(frozen=True, eq=False)
class MonteCarlo:
    """density, double_occupancy: each has .values and .errors, as [x, y].
    autocorrelation_time: the longest among the sums over the lattice, in sweeps.
    drift: the largest relative error that rounding caused in the Green's function.
    suspect: whether the chain is too short for its autocorrelation time.
    """

    density: Estimate
    double_occupancy: Estimate
    autocorrelation_time: float
    drift: float
    suspect: bool
    _correlations: Array = field(repr=False)  # [bin, smooth, name, x, y]
    _lengths: Array = field(repr=False)

    def correlation(self, name: str, smooth: bool = True) -> Estimate:
        """At equal times, and averaged over the first site, as [x, y] of the displacement.

        name: "propagator", "pair", "density", "spin-x", "spin-y" or "spin-z".
        smooth: whether to filter the fields, which removes the staggered term of the pole.
        """
        row = CORRELATIONS.index(check.choice("name", name, CORRELATIONS))
        bins = self._correlations[:, int(check.flag("smooth", smooth)), row]
        return estimate(bins if name == "propagator" else bins.real, self._lengths)


@dataclass(frozen=True)
class ChainRequest:
    hubbard: Hubbard
    dt: float
    slices: int
    sweeps: int
    warmup: int

    def memory(self) -> float:
        """Refuses also what would take absurdly long. One rank does all the work."""
        size, lattice = self.hubbard.size, self.hubbard.lattice
        steps = self.slices * (self.sweeps + self.warmup)
        days = steps * (_SECONDS_PER_SLICE + _SECONDS_PER_CUBE * size**3) / 86400
        if days > _MAX_DAYS:
            raise InputError(
                f"with {self.slices} time slices and {lattice.sites} sites, this chain would take "
                f"about {days:.2g} days. Use a smaller lattice, a higher temperature or fewer "
                "sweeps. More samples make up for those, and run side by side.",
                "sweeps",
                self.sweeps,
            )
        needed = 16.0 * size**2 * (1.1 * self.slices + 20) + 500.0 * lattice.sites**2
        needed += 10.0 * self.slices * lattice.sites + 100.0 * self.sweeps
        memory.refuse_excess(lattice, needed, 1, is_shared=False)
        return needed


def monte_carlo(
    model: Model,
    interaction: float,
    temperature: float,
    *,
    dt: float = 0.1,
    sweeps: int = 1000,
    warmup: int | None = None,
    comm: Any = None,
) -> MonteCarlo:
    """One cone with the interaction U Σ (n↑ − ½)(n↓ − ½), at chemical potential 0.

    It runs one Markov chain, whose random numbers depend on the model's seed and sample. The cost
    grows as the cube of the number of sites, over the temperature.

    interaction: U, in units of ħv/a. Repulsion needs a ring (ny = 1) without a potential.
    dt: the largest step in imaginary time. Its error grows as the square.
    sweeps: how many are measured. Each offers a change to every site at every time.
    warmup: the sweeps before those. By default a tenth as many, and at least 20.
    comm: the ranks that get the result. Only the first works, so give more ranks more samples.

    >>> found = tf.monte_carlo(tf.Model(tf.Lattice(5, 1)), -2, 0.5, sweeps=400)
    >>> print(found.double_occupancy.values.mean().round(1))  # without attraction, 0.25
    0.3
    """
    system = system_of(model, "tf.monte_carlo")
    request = chain_request(system, interaction, temperature, dt, sweeps, warmup)
    return solve(request, resolve(comm))


def chain_request(
    model: System, interaction: Any, temperature: Any, dt: Any, sweeps: Any, warmup: Any
) -> ChainRequest:
    hubbard = checked_hubbard(model, check.real("interaction", interaction))
    duration, dt = 1 / check.positive("temperature", temperature), check.positive("dt", dt)
    if duration / dt > _MAX_SLICES:
        problem = f"with dt = {dt:g}, this needs over {_MAX_SLICES:.0e} time slices. Raise either."
        raise InputError(problem, "temperature", temperature)
    slices = math.ceil(duration / dt * (1 - 1e-12))
    if (strength := abs(hubbard.interaction)) * duration / slices > _MAX_STEP:
        problem = f"this step is too long for the interaction. Use about {0.3 / strength:.2g}."
        raise InputError(problem, "dt", dt)
    sweeps = check.whole("sweeps", sweeps)
    warmup = max(sweeps // 10, 20) if warmup is None else check.whole("warmup", warmup, least=0)
    return ChainRequest(hubbard, duration / slices, slices, sweeps, warmup)


def solve(request: ChainRequest, group: Comm) -> MonteCarlo:
    group.on_root(request.memory)
    note_algorithm("monte carlo", "determinant")
    run, total = _Run(request), request.warmup + request.sweeps
    with stack.one_thread():
        done = group.on_root(run.begin)
        reporter = Reporter("Monte Carlo", total, group, done)
        try:
            for _ in range(done, total):
                group.on_root(run.sweep)
                reporter.advance()
        except Stopped:
            group.on_root(run.save)
            raise
        return group.on_root(run.result)


class _Run:
    """A chain with its measurements. Every rank makes one, and the first rank uses it."""

    def __init__(self, request: ChainRequest) -> None:
        self._request, hubbard = request, request.hubbard
        self._checkpoints = checkpoints_of_task()
        self._identity = hubbard.model.seed, hubbard.model.sample, MARKOV_CHAIN
        given = hubbard.interaction, request.dt, request.slices, request.sweeps, request.warmup
        model = hubbard.model.scheme, hubbard.model.cones, hubbard.lattice, self._identity
        potential = hubbard.model.fields["potential"].whole().round(12).tobytes()
        # A task may have several chains, and only equal ones may share a checkpoint.
        self._name = hashlib.sha256(repr((given, model)).encode() + potential).hexdigest()[:16]

    def begin(self) -> int:
        """Returns the number of sweeps that an earlier run has done."""
        request, sites = self._request, self._request.hubbard.lattice.sites
        self._chain = Chain(request.hubbard, request.dt, request.slices)
        self._observables = Observables(request.hubbard)
        self._bin_of = np.arange(request.sweeps) * statistics.BINS // request.sweeps
        state = (self._checkpoints and self._checkpoints.load(self._name)) or {
            "done": np.array(0),
            "drift": np.array(0.0),
            "field": np.where(self._chances(0) < 0.5, 1, -1).astype(np.int8),
            "edges": edges_for(request.slices, self._chain.first_interval),
            "sums": np.zeros((statistics.BINS, 2, observables.ROWS, sites), complex),
            "series": np.zeros((observables.ROWS, request.sweeps)),
        }
        self._done, self._drift = int(state["done"]), float(state["drift"])
        self._sums, self._series = state["sums"], state["series"]
        self._chain.begin(state["field"], state["edges"])
        return self._done

    def sweep(self) -> None:
        drift, greens = self._chain.sweep(self._chances(self._done + 1))
        if (number := self._done - self._request.warmup) >= 0:
            mean = np.mean([self._observables.measure(green) for green in greens], axis=0)
            self._sums[self._bin_of[number]] += mean
            self._series[:, number] = mean[0].real.sum(axis=-1)
        self._done, self._drift = self._done + 1, max(self._drift, drift)
        if self._checkpoints and self._checkpoints.is_due(number + 1 == self._request.sweeps):
            self.save()

    def save(self) -> None:
        assert self._checkpoints
        chain = {"field": self._chain.field, "edges": self._chain.edges, "drift": self._drift}
        measured = {"done": self._done, "sums": self._sums, "series": self._series}
        self._checkpoints.save(self._name, chain | measured)

    def result(self) -> MonteCarlo:
        request = self._request
        used, lengths = np.unique(self._bin_of, return_counts=True)
        bins = self._sums[used] / lengths[:, None, None, None]
        # ⟨n⟩⟨n⟩ is subtracted to first order in each bin's own density, which keeps its error.
        densities, correlated = bins[:, :, observables.DENSITY].real, self._observables.correlated
        mean = np.average(densities, axis=0, weights=lengths)
        for row, own in zip(bins[:, :, CORRELATIONS.index("density")], densities, strict=True):
            row -= correlated(own, mean) + correlated(mean, own - mean)
        bins = bins.reshape(*bins.shape[:3], *request.hubbard.lattice.size)

        time = statistics.autocorrelation_time(self._series)
        needed = math.ceil(statistics.BINS * statistics.TIMES_PER_BIN * time)
        if suspect := request.sweeps < needed:
            warnings.warn(
                f"this chain of {request.sweeps} sweeps is too short for its autocorrelation time "
                f"of {time:.2g} or more, so its errors may be too small. Give at least {needed}.",
                stacklevel=1,
            )
        return MonteCarlo(
            density=estimate(bins[:, 0, observables.DENSITY].real, lengths),
            double_occupancy=estimate(bins[:, 0, observables.DOUBLE_OCCUPANCY].real, lengths),
            autocorrelation_time=time,
            drift=self._drift,
            suspect=suspect,
            _correlations=bins[:, :, : len(CORRELATIONS)],
            _lengths=lengths,
        )

    def _chances(self, sweep: int) -> Array:
        count = self._request.slices * self._request.hubbard.lattice.sites
        numbers = uniform_numbers(self._identity, sweep * count, count)
        return numbers.reshape(self._request.slices, -1)

"""A chain with its measurements, from the first sweep or from a checkpoint.

In the cold, local flips may never change the number of particles, and then no autocorrelation shows
that the chain is stuck. So two short trials come first, from an empty and from a full lattice. The
chain itself begins from a random field, and has to visit the numbers at which both trials ended.
"""

import hashlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfmpi._types import Array
from tfmpi.model.disorder import uniform_numbers
from tfmpi.model.system import MARKOV_CHAIN
from tfmpi.solvers.monte_carlo import observables, statistics
from tfmpi.solvers.monte_carlo.chain import Chain, edges_for
from tfmpi.solvers.monte_carlo.hubbard import Hubbard
from tfmpi.solvers.monte_carlo.observables import CORRELATIONS, Observables
from tfmpi.solvers.progress import checkpoints_of_task


@dataclass(frozen=True)
class Schedule:
    dt: float
    slices: int
    sweeps: int
    warmup: int

    @property
    def trial(self) -> int:
        """The sweeps of each."""
        return math.ceil(self.warmup / 2)

    @property
    def total(self) -> int:
        return 2 * self.trial + self.warmup + self.sweeps


class Run:
    """done: the number of sweeps so far, of all kinds. drift: the largest in any of them."""

    def __init__(self, hubbard: Hubbard, schedule: Schedule) -> None:
        self._hubbard, self._schedule, model = hubbard, schedule, hubbard.model
        self._chain = Chain(hubbard, schedule.dt, schedule.slices)
        self._observables, self._checkpoints = Observables(hubbard), checkpoints_of_task()
        self._identity = model.seed, model.sample, MARKOV_CHAIN
        self._shape = schedule.slices, hubbard.lattice.sites
        self._bin_of = np.arange(schedule.sweeps) * statistics.BINS // schedule.sweeps
        # A task may have several chains, and only equal ones may share a checkpoint.
        given = schedule, hubbard.interaction, model.scheme, model.cones, hubbard.lattice
        potential = model.fields["potential"].whole().round(12).tobytes()
        digest = hashlib.sha256(repr((given, self._identity)).encode() + potential)
        self._name = digest.hexdigest()[:16]

        self.done, self.drift = 0, 0.0
        self._sums = np.zeros((statistics.BINS, 2, observables.ROWS, self._shape[1]), complex)
        self._series = np.zeros((observables.ROWS, schedule.sweeps))
        self._particles = np.zeros(schedule.total)
        if self._checkpoints and (state := self._checkpoints.load(self._name)):
            self.done, self.drift = int(state["done"]), float(state["drift"])
            self._sums, self._series = state["sums"], state["series"]
            self._particles = state["particles"]
            self._chain.begin(state["field"], state["edges"])

    def sweep(self) -> None:
        schedule = self._schedule
        if self.done in (0, schedule.trial, 2 * schedule.trial):
            self._start_afresh()
        drift, greens = self._chain.sweep(self._chances(self.done + 1))
        self._particles[self.done] = np.mean([self._hubbard.excess(green) for green in greens])
        if (number := self.done - (schedule.total - schedule.sweeps)) >= 0:
            mean = np.mean([self._observables.measure(green) for green in greens], axis=0)
            self._sums[self._bin_of[number]] += mean
            self._series[:, number] = mean[0].real.sum(axis=-1)
        self.done, self.drift = self.done + 1, max(self.drift, drift)
        if self._checkpoints and self._checkpoints.is_due(is_last=self.done == schedule.total):
            self.save()

    def save(self) -> None:
        assert self._checkpoints
        state: dict[str, Any] = {"field": self._chain.field, "edges": self._chain.edges}
        state |= {"done": self.done, "drift": self.drift, "particles": self._particles}
        self._checkpoints.save(self._name, state | {"sums": self._sums, "series": self._series})

    def bins(self) -> tuple[Array, Array]:
        """The means as [bin, smooth, row, x, y], and the sweeps in each bin."""
        used, lengths = np.unique(self._bin_of, return_counts=True)
        bins = self._sums[used] / lengths[:, None, None, None]
        # ⟨n⟩⟨n⟩ is subtracted to first order in each bin's own density, which keeps its error.
        densities, correlated = bins[:, :, observables.DENSITY].real, self._observables.correlated
        mean = np.average(densities, axis=0, weights=lengths)
        for row, own in zip(bins[:, :, CORRELATIONS.index("density")], densities, strict=True):
            row -= correlated(own, mean) + correlated(mean, own - mean)
        return bins.reshape(*bins.shape[:3], *self._hubbard.lattice.size), lengths

    def autocorrelation_time(self) -> float:
        return statistics.autocorrelation_time(self._series)

    def is_stuck(self) -> bool:
        trial, particles = self._schedule.trial, self._particles
        if self._hubbard.is_symmetric:  # so that the measurements hold both signs
            particles = abs(particles)
        visited = particles[-self._schedule.sweeps :]
        trials = particles[: 2 * trial].reshape(2, trial)
        ends = np.median(trials[:, trial * 3 // 4 :], axis=1) if trial else visited
        return bool(ends.min() < visited.min() - 1 or ends.max() > visited.max() + 1)

    def _start_afresh(self) -> None:
        if self.done == 2 * self._schedule.trial:
            field = np.where(self._chances(0) < 0.5, 1, -1)
        else:
            field = np.full(self._shape, 1 if self.done else -1)
        edges = edges_for(self._schedule.slices, self._chain.first_interval)
        self._chain.begin(field.astype(np.int8), edges)

    def _chances(self, sweep: int) -> Array:
        count = math.prod(self._shape)
        return uniform_numbers(self._identity, sweep * count, count).reshape(self._shape)

"""A chain with its measurements, from the first sweep or from a checkpoint.

In the cold, local flips may never change the number of particles, and then no autocorrelation shows
that the chain is stuck. So two short trials follow it. Each pushes the field until the lattice has
fewer, or more, particles than the chain has seen. From there it has to come back by itself.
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
    def own(self) -> int:
        """The sweeps before the trials."""
        return self.warmup + self.sweeps

    @property
    def total(self) -> int:
        return self.own + 2 * self.trial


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
        else:
            field = np.where(self._chances(0) < 0.5, np.int8(1), np.int8(-1))
            self._chain.begin(field, edges_for(schedule.slices, self._chain.first_interval))

    def sweep(self) -> None:
        schedule = self._schedule
        if self.done in (schedule.own, schedule.own + schedule.trial):
            self._push(-1 if self.done == schedule.own else 1)
        drift, greens = self._chain.sweep(self._chances(self.done + 1))
        self._particles[self.done] = np.mean([self._hubbard.excess(green) for green in greens])
        if 0 <= (number := self.done - schedule.warmup) < schedule.sweeps:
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
        (low, high), trial = self._visited(), self._schedule.trial
        trials = self._particles[self._schedule.own :].reshape(2, trial)
        return any(not np.any((low <= each) & (each <= high)) for each in trials if trial)

    def _visited(self) -> tuple[float, float]:
        """The bounds of the excess of particles, with a margin of half a pair."""
        excess = self._particles[self._schedule.warmup : self._schedule.own]
        if self._hubbard.is_symmetric:  # so that the measurements hold both signs
            excess = np.append(excess, -excess)
        return excess.min() - 1, excess.max() + 1

    def _push(self, sign: int) -> None:
        """Gives more and more of the Ising spins this sign."""
        chain, (low, high) = self._chain, self._visited()
        chances = self._chances(self._schedule.total + 1 + (sign > 0))
        share = math.tanh(chain.coupling) / self._shape[1]  # which stands for one particle
        goal = high if sign > 0 else -low
        while 0 < share < 1 and sign * self._hubbard.excess(chain.green) < goal:
            chain.begin(np.where(chances < share, np.int8(sign), chain.field), chain.edges)
            share *= 1.4

    def _chances(self, sweep: int) -> Array:
        count = math.prod(self._shape)
        return uniform_numbers(self._identity, sweep * count, count).reshape(self._shape)

"""A chain with its measurements, from the first sweep or from a checkpoint.

Measured sweeps have their fields on the density. Every few of them, a *detour* of two more sweeps
takes all fields to the spin and back, which lets the number of particles change.

Very cold chains may keep that number all the same, and then no autocorrelation shows that they are
stuck. So a few short trials follow a chain. Each pushes the field until the lattice has fewer, or
more, particles than the chain usually has. The time that it takes to come back bounds the
autocorrelation time from below.
"""

import hashlib
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfmpi._types import Array
from tfmpi.model.declared_fields import MARKOV_CHAIN
from tfmpi.model.disorder import uniform_numbers
from tfmpi.solvers.monte_carlo import observables
from tfmpi.solvers.monte_carlo.chain import Chain, edges_for
from tfmpi.solvers.monte_carlo.hubbard import Hubbard
from tfmpi.solvers.monte_carlo.observables import CORRELATIONS, Observables
from tfmpi.solvers.progress import checkpoints_of_task

DETOUR_EVERY = 2  # sweeps
_TRIALS, _SHORTEST_TRIAL, _TRIAL_SHARE = 5, 15, 0.015  # in detours, and of the chain's sweeps


@dataclass(frozen=True)
class Schedule:
    dt: float
    slices: int
    sweeps: int
    warmup: int

    @property
    def total(self) -> int:
        return self.warmup + self.sweeps


class Run:
    """done: the number of sweeps so far, with the warm-up. drift: the largest in any of them."""

    def __init__(self, hubbard: Hubbard, schedule: Schedule) -> None:
        self.hubbard, self.schedule, system = hubbard, schedule, hubbard.system
        self._chain = Chain(hubbard, schedule.dt, schedule.slices)
        self._observables, self._checkpoints = Observables(hubbard), checkpoints_of_task()
        self._identity = system.seed, system.sample, MARKOV_CHAIN
        self._shape = schedule.slices, hubbard.lattice.sites
        self._bin_of = np.arange(schedule.sweeps) * observables.BINS // schedule.sweeps
        # A task may have several chains, and only equal ones may share a checkpoint.
        given = schedule, hubbard.interaction, system.scheme, system.cones, hubbard.lattice
        potential = system.fields["potential"].whole().round(12).tobytes()
        digest = hashlib.sha256(repr((given, self._identity)).encode() + potential)
        self._name = digest.hexdigest()[:16]

        self.done, self.drift = 0, 0.0
        self._sums = np.zeros((observables.BINS, 2, observables.ROWS, self._shape[1]), complex)
        self._series = np.zeros((observables.ROWS, schedule.sweeps))
        self._particles = np.zeros(schedule.total)
        if self._checkpoints and (state := self._checkpoints.load(self._name)):
            self.done, self.drift = int(state["done"]), float(state["drift"])
            self._sums, self._series = state["sums"], state["series"]
            self._particles = state["particles"]
            self._chain.begin(state["field"], state["edges"])
        else:
            field = np.zeros(self._shape, complex)  # the free model, for the first detour
            self._chain.begin(field, edges_for(schedule.slices, self._chain.first_interval))

    def sweep(self) -> None:
        schedule, greens = self.schedule, self._advance(self.done)
        self._particles[self.done] = self._excess(greens)
        if 0 <= (number := self.done - schedule.warmup) < schedule.sweeps:
            mean = np.mean([self._observables.measure(green) for green in greens], axis=0)
            self._sums[self._bin_of[number]] += mean
            self._series[:, number] = mean[0].real.sum(axis=-1)
        self.done += 1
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
        return bins.reshape(*bins.shape[:3], *self.hubbard.lattice.size), lengths

    def autocorrelation_time(self) -> float:
        """Or what the trials show, if that is more. They spoil the chain."""
        measured = observables.autocorrelation_time(self._series)
        return max(measured, self._return_time()) if self.schedule.warmup else measured

    def _return_time(self) -> float:
        """The mean sweeps that the trials of the slower direction take to come back. It is infinite
        if most of them never do."""
        schedule, (low, high), means = self.schedule, self._usual_excess(), []
        length = DETOUR_EVERY * max(round(_TRIAL_SHARE * schedule.sweeps), _SHORTEST_TRIAL)
        firsts = itertools.count(DETOUR_EVERY * schedule.total, length + DETOUR_EVERY)
        for sign, goal in ((-1, -low), (1, high)):
            times = []
            for first in itertools.islice(firsts, _TRIALS):
                self._push(sign, goal, self._chances(first + length)[0])
                seen = (self._excess(self._advance(first + number)) for number in range(length))
                times.append(next((n for n, x in enumerate(seen) if low <= x <= high), length))
            means.append(math.inf if np.median(times) == length else np.mean(times))
        return float(max(means))

    def _advance(self, number: int) -> list[Array]:
        chain = self._chain
        detour = [chain.on_spin, chain.on_density] if number % DETOUR_EVERY == 0 else []
        couplings = [*detour, chain.on_density]
        for chances, coupling in zip(self._chances(number), couplings, strict=False):
            drift, greens = chain.sweep(chances, coupling)
            self.drift = max(self.drift, drift)
        return greens

    def _excess(self, greens: list[Array]) -> float:
        return float(np.mean([self.hubbard.excess(green) for green in greens]))

    def _usual_excess(self) -> tuple[float, float]:
        """The bounds of the excess of particles, with a margin of half a pair."""
        excess = self._particles[self.schedule.warmup :]
        if self.hubbard.is_symmetric:  # so that the measurements hold both signs
            excess = np.append(excess, -excess)
        low, high = np.quantile(excess, [0.1, 0.9])
        return low - 1, high + 1

    def _push(self, sign: int, goal: float, chances: Array) -> None:
        """Gives more and more of the field this sign."""
        chain = self._chain
        share = math.tanh(chain.on_density.real) / self._shape[1]  # which stands for one particle
        while 0 < share < 1 and sign * self.hubbard.excess(chain.green) < goal:
            field = np.where(chances < share, sign * chain.on_density, chain.field)
            chain.begin(field, chain.edges)
            share *= 1.4

    def _chances(self, number: int) -> Array:
        """For a sweep and its detour."""
        count = 3 * math.prod(self._shape)
        return uniform_numbers(self._identity, number * count, count).reshape(3, *self._shape)

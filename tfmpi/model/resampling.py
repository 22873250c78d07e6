"""Fields between the sites on which they were given: on a finer lattice, or at Gauss's points.

Formulas and functions are evaluated there, and arrays and correlated disorder are interpolated. Of
a flux or a vector potential, the running sum over the links is interpolated. So the net flux stays
the same, and a pure gauge stays one.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.disorder import Disorder
from tfmpi.model.rule import RULES, lagrange

SPANNED_AXES = {"flux": (0, 1), "a_x": (0,), "a_y": (1,)}
_BESIDE = 1e-9

# From the positions along x and y and the time, to values [x, y]. None if it needs whole numbers.
Evaluator = Callable[[Array, Array, float], Any]


@dataclass(frozen=True)
class Sampling:
    """How a lattice that is `factor` times finer than one of this size takes the named field."""

    name: str
    size: tuple[int, int]
    factor: float = 1.0
    order: int = 2

    def positions(self, axis: int) -> Array:
        """Of its sites, as the coarser lattice counts them. Both have their edges at −1/2."""
        own = RULES[self.order].positions(round(self.size[axis] * self.factor))
        return (own + 0.5) / self.factor - 0.5

    def interpolated(self, values: Array, is_periodic: bool = False) -> Array:
        if self.name == "pairing_phase" and values.dtype.kind != "c" and not is_periodic:
            return np.angle(self.interpolated(np.exp(1j * values)))
        return self._along(self._along(values, 0, is_periodic).T, 1, is_periodic).T

    def _along(self, values: Array, axis: int, is_periodic: bool) -> Array:
        is_summed, mean = axis in SPANNED_AXES.get(self.name, ()), values.mean(axis=0)
        if is_summed:
            values = np.cumsum(values - mean, axis=0) - (values - mean)
        points = 6 if is_periodic or self.name in SPANNED_AXES else 4
        places, count = self.positions(axis), 1 if self.name == "region" else points
        first = np.floor(places + (2 - count) / 2).astype(int)
        if not is_periodic:
            count = min(count, len(values))
            first = first.clip(0, len(values) - count)
        weights = lagrange(places - first, count)
        if self.name == "flux":  # which is the field at the centre of a square, and not its mean
            weights += (
                (1 - (self.order == 2) / self.factor**2) / 24 * lagrange(places - first, count, 2)
            )
        found = sum(w[:, None] * values[(first + n) % len(values)] for n, w in enumerate(weights.T))
        if not is_summed:
            return np.asarray(found)
        widths = np.diff(places, append=places[0] + len(values))[:, None]
        return np.asarray(self.factor * (np.roll(found, -1, axis=0) - found + widths * mean))


@dataclass(frozen=True, eq=False)
class Resampled:
    """A term of a field, times `scale`."""

    given: Any
    sampling: Sampling
    scale: float

    def term(
        self, on_sites: Callable[[range, float], Array], evaluate: Evaluator | None
    ) -> Callable[[range, float], Array]:
        sampling, lines = self.sampling, range(self.sampling.size[0])
        x, y = sampling.positions(0), sampling.positions(1)
        if (
            evaluate
            and sampling.name not in SPANNED_AXES
            and _extends(on_sites(lines, 0), evaluate)
        ):
            return lambda own, t: self.scale * evaluate(x[own], y, t / sampling.factor)

        @functools.lru_cache(maxsize=2)
        def whole(time: float) -> Array:
            return self.scale * sampling.interpolated(on_sites(lines, time / sampling.factor))

        return lambda own, time: whole(time)[own.start : own.stop]


@dataclass(frozen=True, eq=False, kw_only=True)
class ResampledDisorder(Disorder):
    """Its correlation length is that on the lattice on which it was given."""

    sampling: Sampling

    def noise(self, identity: tuple[int, ...], size: tuple[int, int]) -> Callable[[range], Array]:
        size = self.sampling.size
        whole = self.sampling.interpolated(super().noise(identity, size)(range(size[0])), True)
        return lambda lines: whole[lines.start : lines.stop]


def resampled(given: Any, sampling: Sampling, scale: float = 1.0) -> Any:
    """A field in any form. One that is resampled already is taken from its source again."""
    if isinstance(given, list | tuple):
        return [resampled(part, sampling, scale) for part in given]
    if isinstance(given, Resampled | ResampledDisorder):
        factor = given.sampling.factor * sampling.factor
        sampling = replace(sampling, size=given.sampling.size, factor=factor)
    if isinstance(given, Resampled):
        return Resampled(given.given, sampling, given.scale * scale)
    if isinstance(given, Disorder):
        return _disorder(given, sampling, scale)
    is_number = isinstance(given, int | float)
    if given is None or (is_number and (sampling.order == 2 or sampling.name not in SPANNED_AXES)):
        return given and given * scale
    return Resampled(given, sampling, scale)


def _disorder(given: Disorder, sampling: Sampling, scale: float) -> Disorder:
    if given.strength and not given.correlation_length and sampling.factor != 1:
        problem = (
            "white disorder has no continuum limit. Give it a correlation_length of 1 or more."
        )
        raise InputError(problem, sampling.name)
    if not (given.strength and given.correlation_length):
        return given
    where = resampled(given.where, replace(sampling, name="region"))
    changes = {"strength": scale * given.strength, "where": where, "sampling": sampling}
    return ResampledDisorder(**vars(given) | changes)


def _extends(on_sites: Array, evaluate: Evaluator) -> bool:
    """Whether each site's value holds beside it too, as it does not for x == 3 or V[x, y]."""
    x, y = map(np.arange, on_sites.shape)
    is_met, tolerance = np.zeros(on_sites.shape, bool), 1e-4 * abs(on_sites).max()
    for dx, dy in itertools.product((-_BESIDE, _BESIDE), repeat=2):
        if (beside := evaluate(x + dx, y + dy, 0.0)) is None:
            return False
        is_met |= ~(abs(beside - on_sites) > tolerance)
        if is_met.all():
            return True
    return False

"""Fields between the sites on which they were given: on a finer lattice, or at Gauss's points.

Formulas and functions are evaluated there, and arrays and correlated disorder are interpolated. A
jump stays on the edge between two of the given sites. Of a flux or a vector potential, the running
sum over the links is interpolated. So the net flux stays the same, and a pure gauge stays one.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.cell import RULES, lagrange
from tfmpi.model.disorder import Disorder

SPANNED_AXES = {"flux": (0, 1), "a_x": (0,), "a_y": (1,)}
_BESIDE = 1e-9

OnLines = Callable[[range, float], Any]  # from lines and t to what broadcasts to [line, y]
Evaluator = Callable[[Array, Array, float], Array]  # from x, y and t to what broadcasts to [x, y]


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

    def refuse_other_size(self, size: tuple[int, int]) -> None:
        if size != tuple(round(n * self.factor) for n in self.size):
            raise InputError("a refined field fits one lattice. Refine again.", self.name)

    def interpolated(self, values: Array, is_noise: bool = False) -> Array:
        """is_noise: whether the values are periodic, and smooth however they look."""
        if self.name == "pairing_phase" and values.dtype.kind != "c" and not is_noise:
            return np.angle(self.interpolated(np.exp(1j * values)))
        return self._along(self._along(values, 0, is_noise).T, 1, is_noise).T

    def _along(self, values: Array, axis: int, is_noise: bool) -> Array:
        is_summed, mean = axis in SPANNED_AXES.get(self.name, ()), values.mean(axis=0)
        places, nodes = self.positions(axis), values
        if is_summed:
            nodes = np.cumsum(values - mean, axis=0) - (values - mean)

        def stencil(count: int, bend: float = 0.0) -> tuple[Array, Array]:
            """The nodes [place, node, ...] round each place, and the polynomial's value there."""
            first = np.floor(places + (2 - count) / 2).astype(int)
            if not is_noise:
                count = min(count, len(nodes))
                first = first.clip(0, len(nodes) - count)
            near = nodes[np.add.outer(first, range(count)) % len(nodes)]
            weights = lagrange(places - first, count) + bend * lagrange(places - first, count, 2)
            return near, np.einsum("pn,pny->py", weights, near)

        # A flux is the field at the centre of its square, and not the mean.
        bend = (self.name == "flux") * (1 - (self.order == 2) / self.factor**2) / 24
        near, found = stencil(6 if is_noise or self.name == "flux" else 4, bend)
        if not is_noise and self.name not in ("a_x", "a_y"):  # a gauge needs a linear rule
            near = np.diff(near, axis=1) if is_summed and len(nodes) > 1 else near
            highest = abs(np.diff(near, near.shape[1] - 1, axis=1)[:, 0])
            has_jump = highest > abs(near - near[:, :1]).max(axis=1) / 2
            found = np.where(has_jump | (self.name == "region"), stencil(1 + is_summed)[1], found)
        if not is_summed:
            return found
        widths = np.diff(places, append=places[0] + len(values))[:, None]
        return np.asarray(self.factor * (np.roll(found, -1, axis=0) - found + widths * mean))


@dataclass(frozen=True, eq=False)
class Resampled:
    """A term of a field, times `scale`."""

    given: Any
    sampling: Sampling
    scale: float

    def term(self, source: OnLines, evaluate: Evaluator | None, has_time: bool) -> OnLines:
        """source: the term on the lattice on which it was given."""
        sampling, lines = self.sampling, range(self.sampling.size[0])

        @functools.lru_cache(maxsize=2)
        def whole(time: float) -> Array:
            return self.scale * sampling.interpolated(source(lines, time / sampling.factor))

        middle = np.array(sampling.size)[:, None] / 2 - 0.25
        is_spanned = sampling.name in SPANNED_AXES
        if not evaluate or is_spanned or np.isnan(evaluate(middle[0], middle[1], 0)):
            return lambda own, time: whole(time)[own.start : own.stop]
        x, y = (_beside_jumps(sampling, axis, evaluate, has_time) for axis in (0, 1))

        def evaluated(own: range, time: float) -> Array:
            values = self.scale * evaluate(x[own], y, time / sampling.factor)
            is_undefined = np.isnan(values)  # as the root of x is, just below 0
            if is_undefined.any():
                values = np.where(is_undefined, whole(time)[own], values)
            return np.asarray(values)

        return evaluated


@dataclass(frozen=True, eq=False, kw_only=True)
class ResampledDisorder(Disorder):
    """Its correlation length is that on the lattice on which it was given."""

    sampling: Sampling

    def noise(self, identity: tuple[int, ...], size: tuple[int, int]) -> Callable[[range], Array]:
        self.sampling.refuse_other_size(size)
        size = self.sampling.size
        whole = self.sampling.interpolated(super().noise(identity, size)(range(size[0])), True)
        return lambda lines: whole[lines.start : lines.stop]


@dataclass(frozen=True, eq=False)
class Sampled:
    """Values at the true positions of the sites of the fourth order."""

    values: Array

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.values


def resampled(given: Any, sampling: Sampling, scale: float = 1.0) -> Any:
    """A field in any form. One that is resampled already is taken from its source again."""
    if isinstance(given, list | tuple):
        return [resampled(part, sampling, scale) for part in given]
    if isinstance(given, Disorder) and given.strength and given.correlation_length:
        where = resampled(given.where, replace(sampling, name="region"))
        changes: Any = {"strength": scale * given.strength, "where": where}
        return ResampledDisorder(**vars(given) | changes | {"sampling": _after(given, sampling)})
    if isinstance(given, Disorder):
        if given.strength and sampling.factor != 1:
            problem = "white disorder has no continuum limit. Give it a correlation_length."
            raise InputError(problem, sampling.name)
        return given
    if isinstance(given, Sampled):
        if sampling.factor != 1:
            raise InputError("this field belongs to one lattice. Refine first.", sampling.name)
        return given
    if isinstance(given, Resampled):
        return Resampled(given.given, _after(given, sampling), given.scale * scale)
    is_number = isinstance(given, int | float)
    if given is None or (is_number and (sampling.order == 2 or sampling.name not in SPANNED_AXES)):
        return given and given * scale
    return Resampled(given, sampling, scale)


def _after(given: Any, sampling: Sampling) -> Sampling:
    earlier = getattr(given, "sampling", replace(sampling, factor=1))
    return replace(sampling, size=earlier.size, factor=earlier.factor * sampling.factor)


def _beside_jumps(sampling: Sampling, axis: int, evaluate: Evaluator, has_time: bool) -> Array:
    """The positions along an axis. A jump on a line of sites, as in x <= 3 or x == 3, says what
    those sites are. So all that lies in their cells is moved on to them."""
    own, across = np.arange(sampling.size[axis]), np.arange(sampling.size[1 - axis])
    has_jump = np.zeros(len(own), bool)
    # Between the sites, a line has to jump on one side. On a single site, it has to on both.
    for time, (shift, sides) in itertools.product((0, 1)[: 1 + has_time], ((0.25, 1), (0, 2))):
        grids = ([own + step, across + shift][:: 1 - 2 * axis] for step in (0, -_BESIDE, _BESIDE))
        on, *beside = (
            np.nan_to_num(evaluate(x, y, time) + np.zeros((len(x), len(y)))) for x, y in grids
        )
        differing = sum(abs(values - on) > 1e-4 * abs(on).max() for values in beside)
        has_jump |= np.any(differing >= sides, axis=1 - axis)
    places = sampling.positions(axis)
    nearest = np.rint(places).astype(int).clip(0, len(own) - 1)
    return np.where(has_jump[nearest] & (abs(places - nearest) < 0.5 - _BESIDE), nearest, places)

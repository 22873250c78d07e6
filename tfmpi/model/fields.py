"""Fields on the lattice, in every form that users give them, evaluated a few lines at a time."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model import site_arrays
from tfmpi.model.disorder import Disorder, wrapped
from tfmpi.model.expression import VARIABLES_OF_A_FIELD, Expression
from tfmpi.model.functions import SiteFunction
from tfmpi.model.resampling import Evaluator, OnLines, Resampled

_SITES_AT_ONCE = 2**20

Size = tuple[int, int]
Mask = Callable[[range], Array]  # true or false on some lines


def chunks(size: Size, sites: int = _SITES_AT_ONCE) -> Iterator[range]:
    """All lines, in stretches small enough for a pass over a huge lattice to need little memory."""
    nx, ny = size
    step = max(1, sites // ny)
    return (range(start, min(start + step, nx)) for start in range(0, nx, step))


def plus(given: Any, term: Any) -> list[Any]:
    """Disorder depends on its place in a sum, so the new term comes last."""
    return [*given, term] if isinstance(given, list | tuple) else [given, term]


def nowhere(lines: range) -> Array:
    return np.zeros((len(lines), 1), bool)


class Field:
    """A sum of terms.

    identity: selects the random numbers. Without one, disorder is refused.
    needed: the sites that need a value, if not all. On the others NaN and infinity become 0.
    """

    def __init__(
        self,
        key: str,
        given: Any,
        size: Size,
        identity: tuple[int, ...] = (),
        needed: Mask | None = None,
    ) -> None:
        self.key, self.given, self.size, self._needed = key, given, size, needed
        self.depends_on_time = False
        self.rounding_error = 0.0  # of its sum over the sites, from terms that have few digits
        self.functions: list[SiteFunction] = []
        self._formulas: list[Expression] = []
        self._draws: list[OnLines] = []
        self._regions: list[Region] = []
        self.parts = self._parts(given)
        terms = (self._term(part, identity and (*identity, n)) for n, part in enumerate(self.parts))
        self._terms = [term for term in terms if term is not None]

    def on(self, lines: range, time: float = 0.0) -> Array:
        """The values as [line, y]. Lines beyond the lattice wrap round."""
        time = time if self.depends_on_time else 0.0
        pieces = [self._inside(stretch, time) for stretch in wrapped(lines, self.size[0])]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def whole(self) -> Array:
        return self.on(range(self.size[0]))

    def held(self) -> "Field":
        """The field as it is at t = 0, for all times."""
        held = self._with(self._terms)
        held.depends_on_time = False
        return held

    def plus(self, static_term: Callable[[range], Array]) -> "Field":
        return self._with([*self._terms, lambda lines, time: static_term(lines)])

    def _with(self, terms: list[Any]) -> "Field":
        other = copy.copy(self)
        other._terms = terms
        for name in ("vanishes", "is_uniform", "without_disorder"):
            vars(other).pop(name, None)
        return other

    def scan(self) -> Iterator[Array]:
        """The whole field, stretch by stretch."""
        return (self.on(lines) for lines in chunks(self.size))

    @property
    def is_random(self) -> bool:
        return any(term in self._draws for term in self._terms)

    @cached_property
    def vanishes(self) -> bool:
        if not self._terms or self.depends_on_time or isinstance(self.given, int | float):
            return not self._terms
        return not any(values.any() for values in self.scan())

    @cached_property
    def is_uniform(self) -> bool:
        """Whether all sites have one value. A field that changes in time is judged at two times."""
        if self.is_random or not self._terms:
            return not self._terms
        for time in (0.0, 1.0) if self.depends_on_time else (0.0,):
            first = self.on(range(1), time)[0, 0]
            if any((self.on(lines, time) != first).any() for lines in chunks(self.size, 2**16)):
                return False
        return True

    @cached_property
    def without_disorder(self) -> "Field":
        certain = [term for term in self._terms if term not in self._draws]
        return self._with(certain) if self.is_random else self

    def formulas_are_periodic(self, axis: int) -> bool:
        """Whether their sum, as a phase, repeats its first line just beyond the lattice."""
        nx, ny = self.size
        sites = {"x": np.arange(nx), "y": np.arange(ny), "t": 1, "nx": nx, "ny": ny}
        first, beyond = (
            sum(formula(**sites | {"xy"[axis]: line}) for formula in self._formulas)
            for line in (0, self.size[axis])
        )
        return not (abs(np.sin((beyond - first) / 2)) > 1e-6).any()

    def check(self) -> None:
        """Evaluate every site, so that all ranks meet the same fault."""
        if not self._terms or isinstance(self.given, int | float):
            return
        with self._named_faults():
            for function in self.functions:
                function.check(chunks(self.size))
        # Random numbers are always finite, and slow to draw. Their regions may have faults.
        for field in (self.without_disorder, *self._regions):
            for lines in chunks(self.size) if field._terms else ():
                field.on(lines)

    def _inside(self, lines: range, time: float) -> Array:
        total = np.zeros((len(lines), self.size[1]))
        with self._named_faults(), np.errstate(invalid="ignore"):
            for term in self._terms if lines else ():
                total += term(lines, time)
        if np.isfinite(total).all():
            return total
        if self._needed:
            total[~np.isfinite(total) & ~self._needed(lines)] = 0
        if len(faults := np.argwhere(~np.isfinite(total))):
            line, y = faults[0]
            when = f", t = {time:g}" if self.depends_on_time else ""
            site, value = f"x = {lines[line]}, y = {y}{when}", total[line, y]
            fault = f"this is {value} at {site}"
            if np.isnan(value):
                fault = f"the value at {site} is missing, masked or nan"
            where = "on every site of the sample" if self._needed else "on every site"
            if self.key == "flux":
                where += ", in its holes, and on a lattice with a periodic axis everywhere"
            raise self._error(f"{fault}. Make it finite {where}.")
        return total

    def _parts(self, given: Any) -> list[Any]:
        if not isinstance(given, list | tuple):
            return [given]
        nx, ny = self.size
        are_rows = all(hasattr(part, "real") and np.ndim(part) < 2 for part in given)
        if any(isinstance(part, list | tuple) for part in given) or (
            are_rows and len(given) > 4 and len(given) in (nx, ny, nx * ny)
        ):
            raise self._error(
                "a list is a sum of terms, and cannot hold the values of sites or rows. "
                "For a value on each site, give a NumPy array or a file."
            )
        return list(given)

    def _term(self, part: Any, identity: tuple[int, ...]) -> OnLines | None:
        if isinstance(part, Disorder):
            return self._random_term(part, identity)
        if isinstance(part, Resampled):
            return self._resampled_term(part)
        if isinstance(part, str):
            part = Expression(self.key, part, VARIABLES_OF_A_FIELD)
        if isinstance(part, Expression):
            self.depends_on_time |= "t" in part.variables
            self._formulas.append(part)
            nx, ny = self.size
            return lambda lines, time: part.at(np.array(lines), np.arange(ny), time, nx=nx, ny=ny)
        if callable(part):
            function = part if isinstance(part, SiteFunction) else SiteFunction(part, self.size)
            self.functions.append(function)
            with self._named_faults():
                self.depends_on_time |= function.depends_on_time
            return function
        if hasattr(part, "__array__") and not np.isscalar(part):
            with self._named_faults():
                given = site_arrays.real_values(check.frozen(site_arrays.as_numpy(part)))
                values = site_arrays.broadcast(given, self.size)
            is_rounded = isinstance(part, site_arrays.Rounded)
            self.rounding_error += site_arrays.rounding_error(part if is_rounded else values)
            return lambda lines, time: values[lines.start : lines.stop]
        number = float(part) if isinstance(part, bool | np.bool_) else check.real(self.key, part)
        self.rounding_error += site_arrays.rounding_error(part) * math.prod(self.size)
        return (lambda lines, time: number) if number else None

    def _resampled_term(self, part: Resampled) -> OnLines | None:
        nx, ny = size = part.sampling.size
        part.sampling.refuse_other_size(self.size)
        # A coarser lattice has been checked by its own model.
        source = Field(
            self.key, part.given, size, needed=self._needed if size == self.size else nowhere
        )
        source.check()
        self.depends_on_time |= source.depends_on_time
        self.rounding_error += source.rounding_error
        evaluate: Evaluator | None = source.functions[0].at if source.functions else None
        for formula in source._formulas:
            evaluate = partial(formula.at, nx=nx, ny=ny)
        return None if source.vanishes else part.term(source.on, evaluate, self.depends_on_time)

    def _random_term(self, disorder: Disorder, identity: tuple[int, ...]) -> OnLines | None:
        if not identity:
            raise self._error("a region cannot be random. Give a formula, a function or an array.")
        given = True if disorder.where is None else disorder.where
        region = Region(f"{self.key}.where", given, self.size, self._needed)
        self.functions += region.functions
        if not disorder.strength:
            return None
        if disorder.where is not None:
            self._regions.append(region)
        noise, mean = disorder.noise(identity, self.size), 0.0

        def draw(lines: range, time: float) -> Array:
            return (noise(lines) - mean) * region.on(lines)

        if disorder.zero_mean:
            total = math.fsum(draw(lines, 0).sum() for lines in chunks(self.size))
            mean = total / max(region.count, 1)
        self._draws.append(draw)
        return draw

    @contextmanager
    def _named_faults(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except ValueError as error:
            raise self._error(str(error)) from error.__cause__

    def _error(self, problem: str) -> InputError:
        return InputError(problem, self.key, self.given)


class Region(Field):
    """A set of sites: a field that is true or false."""

    def __init__(self, key: str, given: Any, size: Size, needed: Mask | None = None) -> None:
        super().__init__(key, given, size, needed=needed)
        if self.depends_on_time:
            raise self._error("a region cannot move. Leave t out of it.")
        if self.functions:
            self.check()

    def on(self, lines: range, time: float = 0.0) -> Array:
        values = super().on(lines)
        if (values != np.round(values)).any() or (values < 0).any():
            raise self._error('a region is true or false on each site. Give a test, like "x < 10".')
        return np.asarray(values != 0)

    @cached_property
    def count(self) -> int:
        return sum(int(inside.sum()) for inside in self.scan())

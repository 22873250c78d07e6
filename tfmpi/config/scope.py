"""The values of an input file at one point of its sweep, with formulas worked out."""

import graphlib
import keyword
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.config import schema
from tfmpi.config.field_files import FieldFiles
from tfmpi.errors import (
    InputError,
    LatticeTooFine,
    complex_pairing_explained,
    keys_within,
    with_context,
)
from tfmpi.model.declared_fields import FIELDS
from tfmpi.model.disorder import Disorder
from tfmpi.model.expression import MOMENTA, VARIABLES_OF_A_FIELD, Expression, names_in
from tfmpi.model.lattice import BOUNDARY_NAMES, Lattice, Wall
from tfmpi.model.model import Model
from tfmpi.model.site_arrays import Rounded
from tfmpi.paper.graphene import Graphene, Impurities

AnyModel = Model | Graphene
_TAKEN_NAMES = ("x", "y", "t", "pi", "sample")


def refuse_unfit_variable(section: str, name: str) -> None:
    if not name.isidentifier() or keyword.iskeyword(name) or name in _TAKEN_NAMES:
        problem = (
            f"a formula cannot use this name. Choose a word other than {', '.join(_TAKEN_NAMES)}."
        )
        raise InputError(problem, f"{section}.{name}")


def names_used(given: Any) -> set[str]:
    """The names in all formulas of a value or a table."""
    if isinstance(given, dict | list):
        items = given.values() if isinstance(given, dict) else given
        return set().union(*map(names_used, items))
    return set(names_in(given)) if isinstance(given, str) else set()


def in_order(parameters: Mapping[str, Any]) -> list[str]:
    """Each parameter after those that it is made of."""
    needs = {
        name: sorted(names_used(given) & parameters.keys()) for name, given in parameters.items()
    }
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1]
        problem = f"this is defined in a circle, {' -> '.join(circle)}. Give a number."
        raise InputError(problem, f"parameters.{circle[0]}", parameters[circle[0]]) from None


def varying_names(parameters: Mapping[str, Any], axes: Iterable[str]) -> set[str]:
    """The sweep's names, and the parameters that depend on them. `parameters` are in order."""
    varying = set(axes)
    for name, given in parameters.items():
        varying |= {name} if names_used(given) & varying else set()
    return varying


class Scope:
    def __init__(
        self,
        parameters: Mapping[str, Any],
        point: Mapping[str, Any],
        files: FieldFiles,
        sample: int = 0,
    ) -> None:
        """`parameters` are in order."""
        self._values, self._files, self._sample = dict(point), files, sample
        self.block = 1  # of sites, to which lengths are rounded
        self._varying, self._size = varying_names(parameters, point), (0, 0)
        for name, given in parameters.items():
            key, value = f"parameters.{name}", self.word(given)
            is_word = isinstance(value, str) and value.replace("-", "_").isidentifier()
            if not is_word or names_used(value) & {*self._values, "pi", "e"}:
                value = self.number(key, value)
                value = value if isinstance(value, bool) else check.real(key, value)
            self._values[name] = value

    def varies(self, given: Any) -> bool:
        """Whether a value may differ between the points of the sweep."""
        return bool(names_used(given) & self._varying)

    def word(self, given: Any) -> Any:
        """A name or a switch, which may stand in a parameter or a sweep."""
        return self._values.get(given.strip(), given) if isinstance(given, str) else given

    def number(self, key: str, given: Any) -> Any:
        """A number, or lists of them. What is neither is left for its user to refuse."""
        if isinstance(given, list):
            return [self.number(key, item) for item in given]
        if not isinstance(given, str):
            return given
        value = float(Expression(key, given, (), self._values)())
        if not math.isfinite(value):
            raise InputError(f"this comes to {value}. Give a finite number.", key, given)
        return int(value) if value.is_integer() and abs(value) < 2**53 else value

    def complex_numbers(self, key: str, given: Any) -> Any:
        """As `number`, but also text such as "1j" or "0.5 - 0.5i", since TOML has no others."""
        if isinstance(given, list):
            return [self.complex_numbers(key, item) for item in given]
        if isinstance(given, str) and not names_used(given) & self._values.keys():
            with suppress(ValueError):
                return complex(given.replace(" ", "").replace("i", "j"))
        return self.number(key, given)

    def matrix(self, key: str, given: Any) -> Any:
        return self.word(given) if isinstance(given, str) else self.complex_numbers(key, given)

    @property
    def has_units(self) -> bool:
        return "nm" in self._values

    def numbers(self, table: schema.Table, *names: str) -> list[Any]:
        return [self.number(name, getattr(table, name)) for name in names]

    def in_sites(self, table: schema.Table, *names: str) -> list[Any]:
        """With units, formulas are rounded: a length rarely is a whole number of sites."""
        numbers = self.numbers(table, *names)
        for place, name in enumerate(names if self.has_units else ()):
            if isinstance(getattr(table, name), str):
                numbers[place] = self.block * math.floor(numbers[place] / self.block + 0.5)
        return numbers

    def range(self, key: str, given: Any) -> Array:
        """Evenly spaced numbers, or pairs."""
        table = schema.parse(key, given, schema.Range)
        with keys_within(key):
            start, stop, count = self.numbers(table, "start", "stop", "count")
            read: Any = check.pair if isinstance(start, list) else check.real
            start, stop = read("start", start), read("stop", stop)
            count = check.whole("count", count, most=check.MAX_COUNT)
            if not table.log:
                return np.asarray(np.linspace(start, stop, count))
            return np.geomspace(check.positive("start", start), check.positive("stop", stop), count)

    def list_or_range(self, key: str, given: Any) -> Any:
        if not isinstance(given, dict):
            return self.number(key, given)
        return self.path(key, given) if "corners" in given else self.range(key, given)

    def path(self, key: str, given: Any) -> Array:
        """Pairs along straight lines. Each corner is one, and the others are spread by length."""
        table = schema.parse(key, given, schema.Path)
        with keys_within(key):
            corners, count = self.numbers(table, "corners", "count")
            corners = np.array(check.pairs("corners", corners, "[[0, 0], [1, 0], [1, 1]]"))
            count = check.whole("count", count, least=len(corners), most=check.MAX_COUNT)
            lengths = np.hypot(*np.diff(corners, axis=0).T)
            if not (len(lengths) and lengths.all()):
                raise InputError("give two or more, each unlike the one before.", "corners")
        shares = np.append(0, lengths.cumsum()) / lengths.sum()
        places = np.rint(shares * (count - len(corners))) + np.arange(len(corners))
        return np.column_stack([np.interp(range(count), places, along) for along in corners.T])

    def field(self, key: str, given: Any) -> Any:
        if isinstance(given, list):
            if any(isinstance(term, list) for term in given):
                return given  # to be refused, with advice
            return [self.field(key, term) for term in given]
        if isinstance(given, str):
            variables = [name for name in VARIABLES_OF_A_FIELD if name not in self._values]
            word = self.word(given)  # a sweep may hold whole formulas
            formula = Expression(
                key, word if isinstance(word, str) else given, variables, self._values
            )
            return formula if formula.variables else self.number(key, formula.text)
        if not isinstance(given, dict):
            return given
        table = schema.parse(key, given, schema.Disorder, schema.File, schema.Impurities)
        if isinstance(table, schema.File):
            return self.file(key, table, self._size)
        with keys_within(key):
            if isinstance(table, schema.Impurities):
                strength, fraction, width = self.numbers(table, "impurities", "fraction", "width")
                return Impurities(
                    check.real("impurities", strength, 0), fraction=fraction, width=width
                )
            assert isinstance(table, schema.Disorder)
            strength, length = self.numbers(table, "disorder", "correlation_length")
            return Disorder(
                check.real("disorder", strength, least=0),
                distribution=self.word(table.distribution),
                correlation_length=length,
                where=self.field("where", table.where),
                zero_mean=self.word(table.zero_mean),
            )

    def file(self, key: str, table: schema.File, shape: tuple[int, ...]) -> Rounded:
        select = {n: self.label(f"{key}.select.{n}", v) for n, v in (table.select or {}).items()}
        names = {"file": self.word(table.file), "dataset": self.word(table.dataset)}
        source = table.model_copy(update=names | {"select": select})
        found = self._files.read(f"{key}.file", source, shape, self._sample)
        scale = check.real(f"{key}.scale", self.number(f"{key}.scale", table.scale))
        if scale == 1:
            return found
        return Rounded(np.float64(scale) * found.values, abs(scale) * found.error)

    def label(self, key: str, given: Any) -> Any:
        """A value along a dimension of a result, which is a name or a number."""
        value = self.word(given)
        if not isinstance(value, str):
            return value if isinstance(value, bool) else check.real(key, value)
        is_formula = names_used(value) & {*self._values, "pi"} or value[:1] in "+-.(0123456789"
        return self.number(key, value) if is_formula else value

    def lattice(self, table: schema.Lattice) -> Lattice:
        with keys_within("lattice"):
            size, given = self.size(table), table.boundary
            boundary = list(map(self._end, given)) if isinstance(given, list) else self._end(given)
            return Lattice(*size, boundary, self.field("shape", table.shape))

    def model(self, table: schema.Model, lattice: Lattice, seed: int) -> Model:
        with keys_within("model", schema.Model.model_fields), self._lattice_constant_named():
            fields: dict[str, Any] = {"order": self.number("order", table.order)}
            for name, kind in FIELDS.items():
                with complex_pairing_explained():
                    if isinstance(given := getattr(table, name), list) and kind.parts:
                        fields[name] = [self.field(name, part) for part in given]
                    else:
                        fields[name] = self.field(name, given)
            model = Model(
                lattice,
                self.word(table.scheme),
                **fields,
                cones=self.number("cones", table.cones),
                terms=[self._term(f"terms.{n}", term) for n, term in enumerate(table.terms)],
                vortices=self.number("vortices", table.vortices),
                wilson_mass=self.number("wilson_mass", table.wilson_mass),
                seed=seed,
                sample=self._sample,
            )
        self.shape_of_a_state = (*lattice.size, model.system.spinor.size)
        return model

    def _term(self, key: str, given: Any) -> tuple[Any, ...]:
        table = schema.parse(key, given, schema.Term)
        with keys_within(key):
            term = self.matrix("matrix", table.matrix), self.field("field", table.field)
            if table.momentum is None:
                return term
            formula = str(self.word(table.momentum))
            return *term, Expression("momentum", formula, MOMENTA, self._values)

    @contextmanager
    def _lattice_constant_named(self) -> Iterator[None]:
        try:
            yield
        except LatticeTooFine as error:
            nm, factor = self._values.get("nm"), error.coarsening or 0
            with with_context(f"That is {1.005 * factor / nm:.3g} nm." if nm and factor else ""):
                raise

    def graphene(self, table: schema.Graphene, seed: int) -> Graphene:
        with keys_within("graphene"):
            size = self.size(table)
            potential = self.field("potential", table.potential)
            lead = self.number("lead_potential", table.lead_potential)
            return Graphene(
                *size, potential=potential, lead_potential=lead, seed=seed, sample=self._sample
            )

    def size(self, table: schema.Lattice | schema.Graphene) -> tuple[int, int]:
        """From here on, formulas know nx and ny."""
        lattice = Lattice(*self.in_sites(table, "nx", "ny"))
        self._size = nx, ny = lattice.size
        self._varying |= {"nx", "ny"} if self.varies([table.nx, table.ny]) else set()
        self._values = {"nx": nx, "ny": ny} | self._values
        return nx, ny

    def _end(self, given: Any) -> Any:
        if (name := str(given).strip()) in self._values and name.lower() in BOUNDARY_NAMES:
            problem = "this is ambiguous: a parameter or sweep has that name. Rename it."
            raise InputError(problem, "boundary", given)
        given = self.word(given)
        if isinstance(given, dict):
            table = schema.parse("boundary", given, schema.Wall)
            with keys_within("boundary"):
                angle, opposite = self.numbers(table, "wall", "opposite")
                return Wall(check.real("wall", angle), opposite)
        is_word = isinstance(given, str) and not names_used(given) & {*self._values, "pi"}
        if is_word and given.strip()[:1].isalpha() and "(" not in given:
            return check.choice("boundary", given, BOUNDARY_NAMES)
        return self.number("boundary", given)

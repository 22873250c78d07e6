"""An input file, parsed: its parameters, its sweep, and the model at each point."""

import itertools
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.calculations import keys
from tfmpi.config import schema
from tfmpi.config.field_files import FieldFiles
from tfmpi.config.scope import (
    AnyModel,
    Scope,
    in_order,
    names_used,
    refuse_unfit_variable,
    varying_names,
)
from tfmpi.errors import InputError, keys_within, with_context
from tfmpi.model.model import floquet
from tfmpi.model.units import CONSTANTS, Units
from tfmpi.results.format import label
from tfmpi.scheduler.plan import axis_values
from tfmpi.scheduler.task import Point
from tfmpi.solvers.section import FIRST_SECTION, SECTIONS

# The keys on which no result depends. Units reach the results through their constants.
_RUN_KEYS = {"samples", "sweep", "ranks_per_task", "checkpoint_seconds"}
_RUN_KEYS |= {"energy_unit", "units", "plot"}
_WORD_KEYS = ("scheme", "method", "distribution", "boundary", "contacts", "side")


class InputFile:
    """`folder` is where the paths of field files begin."""

    def __init__(self, tables: Mapping[str, Any], folder: Path) -> None:
        self.document = document = schema.parse("", tables, keys.document())
        self.files = FieldFiles(folder)
        self.kind = _kind(document)
        self.has_two_sections = self.kind != FIRST_SECTION and bool(
            getattr(document, FIRST_SECTION)
        )
        for section in ("parameters", "sweep"):
            for name in getattr(document, section):
                refuse_unfit_variable(section, name)
                if document.units and name in CONSTANTS:
                    problem = "[units] defines this name. Leave it out, or choose another."
                    raise InputError(problem, f"{section}.{name}")
        if both := document.parameters.keys() & document.sweep.keys():
            problem = "this is also a parameter. Leave out one of the two."
            raise InputError(problem, f"sweep.{min(both)}")
        given = document.parameters
        self._parameters = {name: given[name] for name in in_order(given)}
        self.units = self._units(document.units) if document.units else None
        if self.units:
            constants = {name: getattr(self.units, name) for name in CONSTANTS}
            self._parameters = constants | self._parameters
        self._varying = varying_names(self._parameters, document.sweep)
        self.fixed = self._scope_without(self._varying)  # of all that the sweep leaves alone
        self.axes = {name: self._axis(name, given) for name, given in document.sweep.items()}

    @classmethod
    def recorded(
        cls, settings: Mapping[str, Any], axes: Mapping[str, Array], folder: Path = Path()
    ) -> "InputFile":
        """From the settings and the axes of a result."""
        left_out = ("files", "model") if "graphene" in settings else ("files",)
        tables = {name: table for name, table in settings.items() if name not in left_out}
        # Only the sweep's names matter. Its values come with each point.
        return cls(tables | {"sweep": {name: [0] for name in axes if name != "sample"}}, folder)

    def scope(self, point: Point, sample: int = 0) -> Scope:
        return Scope(self._parameters, point, self.files, sample)

    def model(self, scope: Scope, changes: Mapping[str, Any] | None = None) -> AnyModel:
        """changes: to the keys of [model]."""
        document = self.document
        seed = check.whole("seed", scope.number("seed", document.seed), least=0)
        if document.graphene:
            return scope.graphene(document.graphene, seed)
        assert document.lattice is not None
        table = document.model.model_copy(update=changes) if changes else document.model
        # All orders of a sweep get the same sample.
        scope.block = 1 + (scope.varies(table.order) or scope.number("order", table.order) == 4)
        model = scope.model(table, scope.lattice(document.lattice), seed)
        if not document.floquet:
            return model
        with keys_within("floquet", only=("frequency", "harmonics")):
            return floquet(model, *scope.numbers(document.floquet, "frequency", "harmonics"))

    def factor(self, scope: Scope) -> float | None:
        """By which the model is refined. None if no point is."""
        given = self.document.model.refined
        if given == 1:
            return None
        return round(check.real("model.refined", scope.number("model.refined", given)), 12)

    def value(self, key: str, point: Point) -> Any:
        """Of a key in the calculation's section, with its formulas worked out."""
        scope, table = self.scope(point), self.document.graphene or self.document.lattice
        assert table is not None
        scope.size(table)
        return scope.number(key, getattr(getattr(self.document, self.kind), key))

    def settings(self) -> dict[str, Any]:
        """All that the results depend on, as JSON."""
        left_out: dict[str, Any] = dict.fromkeys(_RUN_KEYS, True) | {"spectrum": {"eigensolver"}}
        dump = self.document.model_dump(exclude=left_out, exclude_none=True)
        # Parameters that only set the size of the run, such as the samples, may change.
        used = self.names_behind([value for key, value in dump.items() if key != "parameters"])
        dump["parameters"] = {name: v for name, v in self._parameters.items() if name in used}
        return dict(self._normalized("", dump)) | {"files": self.files.digests()}

    def names_behind(self, given: Any) -> set[str]:
        """The names that these values use, also through parameters and formulas in the sweep."""
        used = names_used(given)
        used |= names_used([v.tolist() for v in self.axes.values() if v.dtype.kind == "U"])
        for name, formula in reversed(self._parameters.items()):
            used |= names_used(formula) if name in used else set()
        return used

    def _scope_without(self, names: set[str], point: Point | None = None) -> Scope:
        parameters = {n: v for n, v in self._parameters.items() if n not in names}
        return Scope(parameters, point or {}, self.files)

    def _units(self, table: schema.Units) -> Units:
        """A sweep over the lattice constant refines the sample of its coarsest lattice."""
        swept = sorted(names_used(table.lattice_constant) & self.document.sweep.keys())
        unknown = varying_names(self._parameters, [*self.document.sweep, *CONSTANTS])
        used = (names_used(table.lattice_constant) - {*swept}) | names_used(table.velocity)
        if found := used & unknown:
            problem = f'these cannot use "{min(found)}". Only the lattice constant may be swept.'
            raise InputError(problem, "units")
        self.fixed, self._varying = self._scope_without(unknown), unknown
        values = itertools.product(*(self._axis(n, self.document.sweep[n]).tolist() for n in swept))
        scopes = (self._scope_without(unknown, dict(zip(swept, v, strict=True))) for v in values)
        with keys_within("units"):
            each = [Units(*s.numbers(table, "lattice_constant", "velocity")) for s in scopes]
        units, model = max(each, key=lambda units: units.lattice_constant), self.document.model
        if swept:
            factor = f"({model.refined}) * {units.lattice_constant} / ({table.lattice_constant})"
            model = model.model_copy(update={"refined": factor})
            self.document = self.document.model_copy(update={"model": model})
        return units

    def _axis(self, name: str, given: Any) -> Array:
        key = f"sweep.{name}"
        if isinstance(given, dict):
            return axis_values(name, self.fixed.range(key, given))
        items = given if isinstance(given, list) else [given]
        constants = {*self._parameters, "pi", "e"} - self._varying
        are_words = all(isinstance(item, str) for item in items) and any(
            names_used(item) - constants or not (names_used(item) or item[:1] in "+-.(0123456789")
            for item in items
        )
        return axis_values(name, items if are_words else self.fixed.number(key, items))

    def _normalized(self, key: str, value: Any) -> Any:
        """Names in one letter case, so that retyping them is no change of physics."""
        if isinstance(value, dict):
            return {name: self._normalized(name, item) for name, item in value.items()}
        if isinstance(value, list):
            return [self._normalized(key, item) for item in value]
        is_name = key in _WORD_KEYS and not names_used(value) & {*self._parameters, *self.axes}
        return value.lower() if is_name and isinstance(value, str) else value


def naming(point: Point) -> AbstractContextManager[None]:
    """Adds the point to the message of bad input."""
    values = ", ".join(f"{name} = {label(value)}" for name, value in point.items())
    return with_context(f"That is at {values}." if point else "")


def _kind(document: schema.Document) -> str:
    known = sorted(SECTIONS)
    kinds = [name for name in known if getattr(document, name) is not None]
    if len(kinds) == 2 and FIRST_SECTION in kinds and not document.graphene:
        kinds.remove(FIRST_SECTION)
    if len(kinds) != 1:
        raise InputError(f"give exactly one of {_sections(known)}; this has {_sections(kinds)}.")
    has_model = document.model_fields_set & {"lattice", "model", "floquet"}
    if document.graphene and (has_model or kinds != ["transport"]):
        raise InputError(
            "this goes with [transport], in place of [lattice] and [model].", "graphene"
        )
    if document.graphene and document.units:
        raise InputError("graphene's units are its hopping and its sites. Leave this out.", "units")
    if not (document.graphene or document.lattice):
        raise InputError("this section is missing. Add it, with nx and ny.", "lattice")
    return kinds[0]


def _sections(names: Iterable[str]) -> str:
    return ", ".join(f"[{name}]" for name in names) or "none"

"""The keys of an input file, and their types. Each calculation adds a section of its own.

A formula may stand for any number, so ranges are checked later, by whatever the values build.
Defaults are those of the Python functions.
"""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, WrapValidator, create_model
from pydantic_core import PydanticCustomError

from tfmpi._arguments import SEVERAL_VALUES
from tfmpi.errors import InputError, suggestion
from tfmpi.model import lattice, model
from tfmpi.model.declared_fields import FIELDS
from tfmpi.model.disorder import Disorder as DisorderTerm
from tfmpi.paper import graphene
from tfmpi.scheduler.plan import CHECKPOINT_SECONDS


def or_else(problem: str, for_a_list: str = "") -> WrapValidator:
    """One message for a value of the wrong type, in place of one for each type that would do."""

    def validate(value: object, handler: Callable[[object], object]) -> object:
        try:
            return handler(value)
        except ValidationError:
            cause = for_a_list if for_a_list and isinstance(value, list | dict) else problem
            raise PydanticCustomError("wrong_type", cause) from None

    return WrapValidator(validate)


Number = Annotated[
    int | float | str,
    or_else("this is not a finite real number. Give one, such as 0.5.", SEVERAL_VALUES),
]
Pair = Annotated[list[Number], or_else("this is not a pair. Give two numbers, such as [0, 0.5].")]
NumberOrPair = Annotated[Number | Pair, or_else("give a number, or a pair such as [0, 0.5].")]
Switch = Annotated[bool, or_else("this is a switch. Give true or false.")]
Name = Annotated[str, or_else("this is not a name. Give one, in quotes.")]
# A table within a value may be of several kinds. `parse` tells which, when the value is used.
InlineTable = dict[str, object]
PairsOrRange = Annotated[
    list[Pair] | InlineTable, or_else("give a list of pairs, such as [[0, 0], [0.1, 0]].")
]
NumbersOrRange = Annotated[
    Number | list[Number] | InlineTable,
    or_else("give a list, or { start = 0, stop = 1, count = 11 }."),
]
Matrix = Annotated[str | list[list[Number]], or_else('give a name such as "x", or a list of rows.')]
_Separator = Annotated[
    Literal[",", ";", " ", "\t", "|", ":"], or_else('give one character, such as ";" or "\\t".')
]
_Term = bool | int | float | str | InlineTable
Field = _Term | list[_Term | list[object]]
Boundary = Annotated[
    Number | InlineTable | list[Number | InlineTable],
    or_else('give a name such as "wall", a twist angle, or a pair of these.'),
]


def default_of(function: Callable[..., object], argument: str) -> Any:
    return as_typed(inspect.signature(function).parameters[argument].default)


def as_typed(default: Any) -> Any:
    if isinstance(default, tuple):
        return list(default)
    return 0 if default == 0.0 and isinstance(default, float) else default


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, defer_build=True)


class Range(Table):
    start: NumberOrPair
    stop: NumberOrPair
    count: Number
    log: Switch = False


class Path(Table):
    corners: list[Pair]
    count: Number


class Wall(Table):
    wall: Number
    opposite: Number | None = None


class Disorder(Table):
    disorder: Number
    distribution: Name = default_of(DisorderTerm, "distribution")
    correlation_length: Number = default_of(DisorderTerm, "correlation_length")
    where: Field | None = None
    zero_mean: Switch | Name = default_of(DisorderTerm, "zero_mean")


class Impurities(Table):
    impurities: Number
    fraction: Number = default_of(graphene.Impurities, "fraction")
    width: Number = default_of(graphene.Impurities, "width")


class File(Table):
    file: Name
    dataset: Name | None = None
    transpose: Switch = False
    scale: Number = 1
    select: InlineTable | None = None
    separator: _Separator | None = None
    flip: Annotated[Literal["x", "y", "xy"], or_else('give "x", "y" or "xy".')] | None = None


class Term(Table):
    matrix: Matrix
    field: Field
    momentum: Annotated[str, or_else('give a formula, such as "kx**2 + ky**2".')] | None = None


class Lattice(Table):
    nx: Number
    ny: Number
    boundary: Boundary = default_of(lattice.Lattice, "boundary")
    shape: Field | None = None


_FieldPair = Annotated[list[Field], or_else("give two fields, for x and y.")]
_fields: dict[str, Any] = {
    name: ((_FieldPair if k.parts and name != "velocity" else Field) | None, as_typed(k.default))
    for name, k in FIELDS.items()
}
_Fields: Any = create_model("Fields", __base__=Table, **_fields)


class Model(_Fields):  # type: ignore[misc]
    scheme: Name = default_of(model.Model, "scheme")
    order: Number = default_of(model.Model, "order")
    refined: Number = 1
    wilson_mass: Number = default_of(model.Model, "wilson_mass")
    cones: Annotated[
        list[Number], or_else("give a list with one velocity a cone, such as [1, -1].")
    ] = default_of(model.Model, "cones")
    terms: Annotated[
        list[InlineTable], or_else('give a list such as [{ matrix = "x", field = 0.1 }].')
    ] = default_of(model.Model, "terms")
    vortices: (
        Annotated[list[list[Number]], or_else("give a list such as [[4.5, 4.5]], or [].")] | None
    ) = None


class Graphene(Table):
    nx: Number
    ny: Number
    potential: Field = default_of(graphene.Graphene, "potential")
    lead_potential: Number = default_of(graphene.Graphene, "lead_potential")


class Floquet(Table):
    frequency: Number
    harmonics: Number | None = None


class Units(Table):
    lattice_constant: Number
    velocity: Number


class Plot(Table):
    y: Annotated[Name | list[Name], or_else("give a result's name, or a list.")] | None = None
    x: Name | None = None
    by: Annotated[Name | list[Name], or_else("give a sweep's name, or a list.")] | None = None
    select: InlineTable | None = None
    logx: Switch | None = None
    logy: Switch | None = None
    bins: Annotated[int | list[float], or_else("give a count, or a list of edges.")] | None = None
    fit: Switch | None = None
    collapse: Annotated[bool | InlineTable, or_else("give true, or { order = 4 }.")] | None = None


class Document(Table):
    samples: Number = 1
    seed: Number = default_of(model.Model, "seed")
    average: Switch = False
    ranks_per_task: Number = 1
    checkpoint_seconds: Number = CHECKPOINT_SECONDS
    energy_unit: Number | None = None
    parameters: InlineTable = {}
    sweep: InlineTable = {}
    lattice: Lattice | None = None
    model: Model = Model()
    graphene: Graphene | None = None
    floquet: Floquet | None = None
    units: Units | None = None
    plot: Plot | None = None


T = TypeVar("T", bound=Table)


def parse(key: str, given: object, *kinds: type[T]) -> T:
    """The table of the kind that has most keys in common with what is given."""
    keys = given.keys() if isinstance(given, dict) else set()
    kind = max(kinds, key=lambda kind: len(kind.model_fields.keys() & keys))
    try:
        return kind.model_validate(given)
    except ValidationError as error:
        # A mistyped key is also a missing one, and the first says more.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    path = [str(part) for part in fault["loc"]]
    section = _section(kind, path[0]) if len(path) > 1 else None
    path = path[: 2 if section else 1]  # the rest names a member of a union
    where = ".".join([key, *path] if key else path)
    if fault["type"] == "missing":
        raise InputError("this key is missing. Add it.", where)
    if fault["type"] == "wrong_type":
        raise InputError(fault["msg"], where, fault["input"])
    if fault["type"] != "extra_forbidden":
        raise InputError("this must be a table of keys and values.", where, fault["input"])
    candidates = [kind] if keys & kind.model_fields.keys() else kinds
    tables = [section] if section else candidates
    advice = suggestion(path[-1], [name for table in tables for name in table.model_fields])
    if not key:
        advice = _where_it_belongs(kind, path[-1], advice)
    raise InputError(f"unknown key. {advice}", where, fault["input"])


def _where_it_belongs(document: type[Table], name: str, guess: str) -> str:
    if name in document.model_fields:
        return "It belongs at the top of the file, before any [section]."
    sections = {home: _section(document, home) for home in document.model_fields}
    homes = [
        f"[{home}]" for home, table in sections.items() if table and name in table.model_fields
    ]
    if homes and not guess.startswith("Did"):
        return f"It belongs under {' or '.join(homes)}."
    return guess


def with_defaults(kind: type[Table], given: dict[str, Any]) -> dict[str, Any]:
    """Recorded settings, with today's default for each key that they lack.

    A file from before a key was added then equals an input that leaves the key out.
    """
    filled = kind.model_construct().model_dump(exclude_none=True) | given
    for name, value in filled.items():
        if section := _section(kind, name):
            filled[name] = with_defaults(section, value)
        elif not issubclass(kind, Document):  # whose other tables hold the user's own names
            filled[name] = _terms_filled(value)
    return filled


def _terms_filled(given: Any) -> Any:
    if isinstance(given, list):
        return [_terms_filled(term) for term in given]
    if isinstance(given, dict) and "field" in given:
        return given | {"field": _terms_filled(given["field"])}
    for kind in (Disorder, Impurities, File, Wall):
        if isinstance(given, dict) and next(iter(kind.model_fields)) in given:
            return with_defaults(kind, given)
    return given


def _section(table: type[Table], name: str) -> type[Table] | None:
    annotation = table.model_fields[name].annotation if name in table.model_fields else None
    for kind in (annotation, *get_args(annotation)):
        if isinstance(kind, type) and issubclass(kind, Table):
            return kind
    return None

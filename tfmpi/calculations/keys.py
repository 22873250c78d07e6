"""The keys of each section, which follow from the annotations of its function."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import create_model

from tfmpi import _arguments as check
from tfmpi.config import schema
from tfmpi.config.schema import InlineTable, Name, Number, Table, or_else, parse
from tfmpi.config.scope import AnyModel, Scope
from tfmpi.errors import InputError, keys_within
from tfmpi.model.contacts import Contact, Lead
from tfmpi.model.packet import WavePacket
from tfmpi.model.units import COULOMB_IN_MEV_NM, Dielectric
from tfmpi.solvers.kubo.traces import EXACT
from tfmpi.solvers.section import SECTIONS, kind_of

_Reader = Callable[[Scope, str, Any], Any]


class _Contact(Table):
    side: Name
    start: Number = schema.default_of(Contact, "start")
    stop: Number | None = None
    lead: schema.Switch | Name = False


class _Cut(Table):
    x: Number | None = None
    y: Number | None = None
    start: Number = 0
    stop: Number | None = None


class _Packet(Table):
    centre: schema.Pair
    momentum: schema.Pair
    width: schema.NumberOrPair
    spinor: Annotated[list[Number], or_else('give a list, such as [1, "1j"].')] | None = None


class _Eigenstate(Table):
    eigenstate: Number


def contacts_of(scope: Scope, key: str, given: list[Any]) -> list[Contact]:
    contacts = []
    for number, each in enumerate(given):
        table = parse(
            f"{key}.{number}", {"side": each} if isinstance(each, str) else each, _Contact
        )
        with keys_within(f"{key}.{number}"):
            kind = Lead if check.flag("lead", scope.word(table.lead)) else Contact
            contacts.append(kind(scope.word(table.side), *scope.in_sites(table, "start", "stop")))
    return contacts


def _cut(scope: Scope, key: str, given: Any) -> dict[str, Any]:
    table, names = parse(key, given, _Cut), list(_Cut.model_fields)
    with keys_within(key):
        return dict(zip(names, scope.in_sites(table, *names), strict=True))


def _initial(scope: Scope, key: str, given: Any) -> Any:
    table = parse(key, given, _Packet, schema.File, _Eigenstate)
    if isinstance(table, schema.File):
        return scope.file(key, table, scope.shape_of_a_state).values
    with keys_within(key):
        if isinstance(table, _Eigenstate):
            return scope.number("eigenstate", table.eigenstate)
        centre, momentum, width = scope.numbers(table, "centre", "momentum", "width")
        return WavePacket(
            centre, momentum, width, scope.complex_numbers("spinor", given.get("spinor"))
        )


def _vectors(scope: Scope, key: str, given: Any) -> Any:
    return None if str(scope.word(given)).strip().lower() == EXACT else scope.number(key, given)


def _coulomb(scope: Scope, key: str, given: Any) -> Dielectric | None:
    if given is None:
        return None
    if not scope.has_units:
        raise InputError("this needs [units]. Add them, or give coulomb.", key, given)
    in_vacuum = float(scope.number(key, f"{COULOMB_IN_MEV_NM} * meV * nm"))
    return Dielectric(in_vacuum / check.positive(key, scope.number(key, given)))


def _word(scope: Scope, key: str, given: Any) -> Any:
    return scope.word(given)


def _named(each: Any, read: _Reader, example: str) -> tuple[Any, _Reader]:
    """A table whose keys are the user's own names."""
    kind = Annotated[dict[str, each], or_else(f"give a table such as {{ {example} }}.")]
    return kind, lambda scope, key, given: {n: read(scope, f"{key}.{n}", given[n]) for n in given}


_CONTACTS = or_else('give a list such as ["left", { side = "top", stop = 9 }].')
# For each annotation, the type of its key, and how the value becomes an argument.
_KINDS: dict[str, tuple[Any, _Reader]] = {
    **dict.fromkeys(("float", "int"), (Number, Scope.number)),
    **dict.fromkeys(("bool", "off in a file", "on in a file"), (schema.Switch, _word)),
    "str": (Name, _word),
    "field": (schema.Field, Scope.field),
    "pair": (schema.Pair, Scope.number),
    "numbers": (schema.NumbersOrRange, Scope.list_or_range),
    "pairs": (schema.PairsOrRange, Scope.list_or_range),
    "dielectric constant in a file": (Number | None, _coulomb),
    "vectors": (Number, _vectors),
    "contacts": (Annotated[list[Name | InlineTable], _CONTACTS], contacts_of),
    "initial state in a file": (InlineTable, _initial),
    "matrices in a file": _named(schema.Matrix, Scope.matrix, 'spin_z = "z"'),
    "probes in a file": _named(list[Number], Scope.number, "R_xy = [0, 1, 2, 3]"),
    "cuts in a file": _named(InlineTable, _cut, "I = { x = 20 }"),
    "regions in a file": _named(schema.Field, Scope.field, 'left = "x < 20"'),
}
_IN_A_FILE = {"off in a file": False, "on in a file": True, "dielectric constant in a file": None}


def keys_of(kind: str) -> dict[str, inspect.Parameter]:
    return {n: key for n, key in SECTIONS[kind].parameters.items() if n not in ("model", "comm")}


def arguments(kind: str, table: Table, scope: Scope, model: AnyModel) -> dict[str, Any]:
    """For the function of this section."""
    found = {"model": model}
    for name, key in keys_of(kind).items():
        found[name] = _KINDS[kind_of(key)][1](scope, name, getattr(table, name))
    return found


def document() -> type[schema.Document]:
    """The schema of a whole file, in which any section may stand."""
    return _document(tuple(SECTIONS))


def with_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    return schema.with_defaults(document(), settings)


@functools.cache
def _document(kinds: tuple[str, ...]) -> type[schema.Document]:
    sections: dict[str, Any] = {}
    for kind in sorted(kinds):
        keys: dict[str, Any] = {name: _key(key) for name, key in keys_of(kind).items()}
        sections[kind] = create_model(kind, __base__=Table, **keys) | None, None
    return create_model("InputFile", __base__=schema.Document, **sections)


def _key(parameter: inspect.Parameter) -> tuple[Any, Any]:
    """Its type and its default, as a user would type that."""
    kind, default = kind_of(parameter), parameter.default
    if default is parameter.empty:
        return _KINDS[kind][0], ...
    if kind.endswith("in a file"):
        return _KINDS[kind][0], _IN_A_FILE.get(kind, {})
    if default is None:
        return _KINDS[kind][0] | None, None
    return _KINDS[kind][0], schema.as_typed(default)

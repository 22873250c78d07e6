"""The keys of an input file, and their defaults. Values are checked by whatever they build."""

from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from tfmpi.errors import InputError, suggestion

TASKS = ("spectrum", "bands", "evolution", "transport")


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class Range(Table):
    start: Any
    stop: Any
    count: Any
    log: Any = False


class Wall(Table):
    wall: Any
    opposite: Any = None


class Disorder(Table):
    disorder: Any
    distribution: Any = "box"
    correlation_length: Any = 0
    where: Any = None
    zero_mean: Any = False


class Impurities(Table):
    impurities: Any
    fraction: Any = 0.022
    width: Any = "sqrt(3)"


class File(Table):
    file: Any
    dataset: Any = None


class Packet(Table):
    centre: Any
    momentum: Any
    width: Any


class Eigenstate(Table):
    eigenstate: Any


class Lattice(Table):
    nx: Any
    ny: Any
    boundary: Any = "periodic"
    shape: Any = None


class Model(Table):
    scheme: Any = "tangent"
    potential: Any = 0
    mass: Any = 0
    flux: Any = 0
    wilson_mass: Any = 1


class Graphene(Table):
    nx: Any
    ny: Any
    potential: Any = 0
    lead_potential: Any = -0.5


class Spectrum(Table):
    count: Any = None
    near: Any = 0
    window: Any = None
    states: Any = False
    local_density: Any = False
    current: Any = False


class Bands(Table):
    momenta: Any
    count: Any = None


class Evolution(Table):
    initial: Any
    dt: Any
    steps: Any
    every: Any = 1
    method: Any = "ksp"
    regions: dict[str, Any] = {}
    density: Any = True
    field: Any = False
    current: Any = False


class Transport(Table):
    energy: Any = 0
    filter_length: Any = None
    method: Any = "network"


class Document(Table):
    samples: Any = 1
    seed: Any = 0
    average: Any = False
    ranks_per_task: Any = 1
    checkpoint_seconds: Any = 300
    energy_unit: Any = None
    parameters: dict[str, Any] = {}
    sweep: dict[str, Any] = {}
    lattice: Lattice | None = None
    model: Model = Model()
    graphene: Graphene | None = None
    spectrum: Spectrum | None = None
    bands: Bands | None = None
    evolution: Evolution | None = None
    transport: Transport | None = None


T = TypeVar("T", bound=Table)


def parse(key: str, given: Any, *kinds: type[T]) -> T:
    """The table of the kind that has most keys in common with what is given."""
    keys = given.keys() if isinstance(given, dict) else set()
    kind = max(kinds, key=lambda kind: len(kind.model_fields.keys() & keys))
    try:
        return kind.model_validate(given)
    except ValidationError as error:
        # A mistyped key is also a missing one, and the first says more.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    path = [str(part) for part in fault["loc"]]
    where = ".".join([key, *path] if key else path)
    if fault["type"] == "missing":
        raise InputError("this key is missing. Add it.", where)
    if fault["type"] != "extra_forbidden":
        raise InputError("this must be a table of keys and values.", where, fault["input"])
    if len(path) > 1:
        kind = _section(path[0]) or kind
    has_match = keys & kind.model_fields.keys() or len(path) > 1
    known = [name for table in ([kind] if has_match else kinds) for name in table.model_fields]
    advice = suggestion(path[-1], known)
    homes = [
        name
        for name in Document.model_fields
        if path[-1] in getattr(_section(name), "model_fields", ())
    ]
    if not key and path[-1] in Document.model_fields:
        advice = "It belongs at the top of the file, before any [section]."
    elif not key and homes and not advice.startswith("Did"):
        advice = f"It belongs under [{homes[0]}]."
    raise InputError(f"unknown key. {advice}", where, fault["input"])


def with_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """Recorded settings, with today's default for each key that they lack.

    A file from before a key was added then equals an input that leaves the key out.
    """
    filled = _filled(Document, settings)
    for name, given in filled.items():
        section = _section(name) if name in Document.model_fields else None
        if section and isinstance(given, dict):
            filled[name] = {key: _terms_filled(v) for key, v in _filled(section, given).items()}
    return filled


def _filled(kind: type[Table], given: dict[str, Any]) -> dict[str, Any]:
    defaults = {
        name: field.default.model_dump() if isinstance(field.default, Table) else field.default
        for name, field in kind.model_fields.items()
        if not field.is_required() and field.default is not None
    }
    return defaults | given


def _terms_filled(given: Any) -> Any:
    if isinstance(given, list):
        return [_terms_filled(term) for term in given]
    for kind in (Disorder, Impurities, File, Wall):
        if isinstance(given, dict) and next(iter(kind.model_fields)) in given:
            return _filled(kind, given)
    return given


def _section(name: str) -> Any:
    annotation = Document.model_fields[name].annotation
    options = (annotation, *get_args(annotation))
    return next(
        (kind for kind in options if isinstance(kind, type) and issubclass(kind, Table)), None
    )

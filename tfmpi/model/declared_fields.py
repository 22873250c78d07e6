"""The fields of a model. Each line gives an argument of tf.Model, and a key of [model]."""

# ruff: noqa: RUF009  (_field makes a field of a dataclass)

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

from tfmpi.model.units import ENERGY, FLUX, VELOCITY

# Each field draws its disorder from a stream of its own, whose number must never change. These are
# the streams that belong to no field.
IMPURITIES, RANDOM_VECTORS, MARKOV_CHAIN, ABSORBER, INTERACTION, FIRST_TERM = 3, 9, 10, 15, 16, 100
VELOCITIES, TILTS = ("velocity_x", "velocity_y"), ("tilt_x", "tilt_y")


class Kind(NamedTuple):
    """parts: for a vector, the names of its components, which take consecutive streams.
    may_be_one: whether one field may stand for both parts.
    is_kinetic: whether it enters the links, and not only the sites.
    """

    default: Any
    stream: int
    unit: str
    parts: tuple[str, ...] = ()
    may_be_one: bool = False
    is_kinetic: bool = False


def _field(**kind: Any) -> Any:
    return dataclasses.field(default=kind["default"], metadata={"kind": Kind(**kind)})


@dataclass(frozen=True, eq=False, kw_only=True)
class DeclaredFields:
    potential: Any = _field(default=0, stream=0, unit=ENERGY)
    mass: Any = _field(default=0, stream=1, unit=ENERGY)
    flux: Any = _field(default=0, stream=2, unit=FLUX, is_kinetic=True)
    pairing: Any = _field(default=None, stream=4, unit=ENERGY)
    pairing_phase: Any = _field(default=0, stream=5, unit="rad")
    vector_potential: Any = _field(
        default=None, stream=6, unit="rad", parts=("a_x", "a_y"), is_kinetic=True
    )
    regulator: Any = _field(default=None, stream=8, unit=FLUX, is_kinetic=True)
    velocity: Any = _field(
        default=1, stream=11, unit=VELOCITY, parts=VELOCITIES, may_be_one=True, is_kinetic=True
    )
    tilt: Any = _field(default=(0, 0), stream=13, unit=VELOCITY, parts=TILTS, is_kinetic=True)


FIELDS: dict[str, Kind] = {f.name: f.metadata["kind"] for f in dataclasses.fields(DeclaredFields)}
# With a vector as its components: each name, its key in messages, and its kind.
SCALAR_FIELDS = [
    (part, f"{name}.{'xy'[n]}" if kind.parts else name, kind._replace(stream=kind.stream + n))
    for name, kind in FIELDS.items()
    for n, part in enumerate(kind.parts or (name,))
]

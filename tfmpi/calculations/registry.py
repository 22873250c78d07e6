"""All calculations, by the name of their section."""

import functools
import importlib
import pkgutil
from pathlib import Path
from typing import Any, TypeVar

from tfmpi.calculations.base import Calculation
from tfmpi.config import schema

_CALCULATIONS: dict[str, type[Calculation[Any]]] = {}
T = TypeVar("T", bound=type[Calculation[Any]])


def register(calculation: T) -> T:
    _CALCULATIONS[calculation.name] = calculation
    return calculation


def calculations() -> dict[str, type[Calculation[Any]]]:
    _import_all()
    return _CALCULATIONS


def document() -> type[schema.Document]:
    """The schema of an input file."""
    return schema.document_with({name: kind.keys for name, kind in calculations().items()})


def with_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    return schema.with_defaults(document(), settings)


@functools.cache
def _import_all() -> None:
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"{__package__}.{module.name}")

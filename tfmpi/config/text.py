"""Input as people save it."""

import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from bs4 import UnicodeDammit

from tfmpi.errors import InputError

MAX_INPUT_BYTES = 10**6
_MAX_DEPTH = 20
# In this order. A guess from statistics takes UTF-8 with a few signs like − for cp1252.
_ENCODINGS = ["utf-8", "cp1252", "latin-1"]


def decoded(data: bytes) -> str:
    """By its byte order mark, or else the first encoding that fits. With plain line endings."""
    text = UnicodeDammit(data, user_encodings=_ENCODINGS).unicode_markup or ""
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")


def read_toml(path: Path, changes: Iterable[str] = ()) -> dict[str, Any]:
    """The file's tables, after each KEY=VALUE of `changes`."""
    try:
        with path.open("rb") as stream:
            data = stream.read(MAX_INPUT_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read this input file: {error.strerror}.") from None
    if data.startswith(b"\x89HDF"):
        raise InputError("this is a result file. Give the .toml input file.")
    if len(data) > MAX_INPUT_BYTES:
        raise InputError("an input file has at most 1 MB. Put arrays in files of their own.")
    text = decoded(data)
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not valid TOML: {_explained(error, text)}") from None
    for change in changes:
        _apply(tables, change)
    _refuse_odd_values("", tables, 0)
    return tables


def _explained(error: Exception, text: str) -> str:
    if isinstance(error, RecursionError):
        return "it is nested too deeply."
    _, found, place = str(error).partition("(at line ")
    line = text.split("\n")[int(place.split(",")[0]) - 1].strip()[:100] if found else ""
    advice = "Put names and formulas in straight quotes. Write true in lower case, and 0.5 in full."
    return f"{error}.\n    {line}\n{advice}" if line else f"{error}."


def _apply(tables: dict[str, Any], change: str) -> None:
    key, equals, text = (part.strip() for part in change.partition("="))
    if not (key and equals and text):
        raise InputError("write KEY=VALUE, such as lattice.nx=51.", "--set", change)
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if text[0] in "[{":
            problem = (
                "this is not a TOML list or table. Quote it for the shell, and the names in it."
            )
            raise InputError(problem, key, text) from None
        value = text  # the shell has taken the quotes off
    *sections, name = key.split(".")
    if not sections:
        sections = [s for s in ("parameters", "sweep") if name in tables.get(s, ())][:1]
    for section in sections:
        tables = tables.setdefault(section, {})
        if not isinstance(tables, dict):
            raise InputError(f"{section} is not a table. Set it as a whole.", "--set", change)
    tables[name] = value


def _refuse_odd_values(key: str, value: Any, depth: int) -> None:
    if depth > _MAX_DEPTH:
        raise InputError(f"this is nested over {_MAX_DEPTH} levels deep.", key)
    if isinstance(value, dict):
        for name, item in value.items():
            _refuse_odd_values(f"{key}.{name}" if key else name, item, depth + 1)
    elif isinstance(value, list):
        for item in value:
            _refuse_odd_values(key, item, depth + 1)
    elif not isinstance(value, str | int | float):
        raise InputError(
            "this reads as a date or a time. Put a formula in quotes.", key, str(value)
        )

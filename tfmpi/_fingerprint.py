"""A record of a user's function, by which one can tell later that its physics may have changed."""

import argparse
import dataclasses
import dis
import functools
import hashlib
import inspect
import re
import types
from collections.abc import Iterator
from contextlib import suppress
from pathlib import PurePath
from typing import Any

import numpy as np

_MAX_DEPTH = 8
_MAX_TEXT = 60
_SAMPLED_ENTRIES = 10_000


def fingerprint(task: Any) -> dict[str, str]:
    """A digest of the code, and its variables."""
    function = task
    while isinstance(function, functools.partial):
        function = function.func
    found = {"its code": _digest(source)} if (source := _source(function)) else {}
    return found | variables_of(task, is_quick=False)


def variables_of(function: Any, is_quick: bool = True) -> dict[str, str]:
    """Each value that a function or its helpers take from outside, or a digest of it.

    is_quick: for a field's function, which may see huge tables, and is read for every model.
    """
    found = {}
    for name, value in _reached(function)[1].items():
        if isinstance(value, int | float | str):
            found[name] = str(value)
        elif text := _described(value, 0, is_quick):
            found[name] = text if len(text) <= _MAX_TEXT else f"{text[:40]}... #{_digest(text)}"
    return found


def inverts_bits(function: Any) -> bool:
    """Whether it or a helper has the operator ~."""
    function, values = _reached(function)
    codes = [getattr(each, "__code__", None) for each in (function, *values.values())]
    steps = (step for code in codes if isinstance(code, types.CodeType) for step in _steps(code))
    return any(step.opname == "UNARY_INVERT" for step in steps)


def _reached(task: Any) -> tuple[Any, dict[str, Any]]:
    """The bare function, and the values that it or its helpers take from outside."""
    values: dict[str, Any] = {}
    while isinstance(task, functools.partial):
        values |= task.keywords | {f"argument {n}": value for n, value in enumerate(task.args)}
        task = task.func
    if not inspect.isroutine(task) and callable(task):
        task = task.__call__
    values = _outside_values(task) | values
    # Functions of the same module are followed, and their own values added.
    waiting = list(values.values())
    while waiting:
        helper = waiting.pop()
        if inspect.isfunction(helper) and helper.__module__ == getattr(task, "__module__", None):
            more = {name: v for name, v in _outside_values(helper).items() if name not in values}
            values |= more
            waiting += more.values()
    return task, values


def _outside_values(function: Any) -> dict[str, Any]:
    """Its globals, closure and defaults, but not containers in which it keeps a log or cache."""
    try:
        outside, code = inspect.getclosurevars(function), function.__code__
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError, AttributeError):
        return {}
    names = [step.argval for step in _steps(code) if step.opname == "LOAD_GLOBAL"]
    values = {name: function.__globals__[name] for name in names if name in function.__globals__}
    values |= outside.nonlocals
    values |= {p.name: p.default for p in parameters if p.default is not p.empty}
    values |= {"self": function.__self__} if inspect.ismethod(function) else {}
    source = _source(function)
    for name, value in values.items():
        # Of a script's arguments, those such as the number of samples are free to change.
        if _holds_settings(value, function.__module__):
            values[name] = {key: v for key, v in vars(value).items() if f"{name}.{key}" in source}
    changed = re.findall(
        r"(\w+)(?:\.(?:append|extend|add|update|setdefault|pop)\(|\[.*\] *[-+]?=[^=])", source
    )
    return {name: value for name, value in values.items() if name not in changed}


def _holds_settings(value: Any, module: str) -> bool:
    """Whether it is a namespace, or a plain object of one of the script's own classes."""
    is_own = type(value).__module__ == module and hasattr(value, "__dict__")
    is_bare_object = not (dataclasses.is_dataclass(value) or hasattr(value, "__array__"))
    return isinstance(value, argparse.Namespace | types.SimpleNamespace) or (
        is_own and is_bare_object
    )


def _steps(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):  # a lambda or a generator inside it
            yield from _steps(constant)


def _described(value: Any, depth: int, is_quick: bool) -> str:
    """Text that is the same from run to run. Empty for what is not data, such as a module."""
    described = functools.partial(_described, depth=depth + 1, is_quick=is_quick)
    if isinstance(value, int | float | complex | str | range | np.generic | PurePath | None):
        return str(value)
    if depth > _MAX_DEPTH or isinstance(value, type):
        return ""
    if inspect.isfunction(value):
        return f"function #{_digest(_source(value))}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(described(item) for item in value)}]"
    if isinstance(value, set | frozenset):
        return f"{{{', '.join(sorted(described(item) for item in value))}}}"
    items = value if isinstance(value, dict) else None
    if dataclasses.is_dataclass(value):
        items = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if items is not None:
        parts = (f"{described(k)}={described(v)}" for k, v in items.items())
        return f"{type(value).__name__}({', '.join(parts)})"
    # An array that is not NumPy's own may have to be read or converted.
    if type(value) is np.ndarray or (hasattr(value, "__array__") and not is_quick):
        with suppress(TypeError, ValueError):
            entries = value.flat[:: value.size // _SAMPLED_ENTRIES + 1] if is_quick else value
            array = np.ascontiguousarray(entries)
            if not array.dtype.hasobject:
                return f"array {array.shape} #{hashlib.sha256(array.data).hexdigest()[:16]}"
    return ""


def _source(function: Any) -> str:
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):
        return ""


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]

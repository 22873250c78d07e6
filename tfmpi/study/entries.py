"""What a task returns, in the form in which it is written, and the room that it needs."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from tfmpi._format import Layout, Variable
from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.parallel.slab import Slab
from tfmpi.solvers.state import State

RESERVED_NAMES = ("tasks", "sample", "failure", "finished", "included")


class Need(NamedTuple):
    variable: Variable
    shape: tuple[int, ...]


class Entry(NamedTuple):
    need: Need
    parts: list[tuple[tuple[int, ...], Array]]  # where each begins, and its values
    is_shared: bool = False  # whether every rank of the group has parts of its own


def refuse_unfit_name(key: str, name: Any) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[^/\x00-\x1f.][^/\x00-\x1f]*", name):
        raise InputError("this cannot name a dataset. Give text without a slash.", key, name)
    if name in RESERVED_NAMES:
        raise InputError("the result file uses this name itself. Choose another.", key, name)


def plain(dims: tuple[str, ...], values: Array) -> Entry:
    return Entry(
        Need(Variable(dims, values.dtype.name), values.shape), [((0,) * values.ndim, values)]
    )


def on_lattice(
    slab: Slab, parts: list[Array], before: tuple[str, ...], after: Mapping[str, int], dtype: str
) -> Entry:
    """Arrays [own line, y, ...]: one, or a stack along the dimension `before`."""
    shape = (len(parts),) * len(before) + (slab.nx, slab.ny, *after.values())
    corner = (slab.lines.start, 0) + (0,) * len(after)
    placed = [((index,) * len(before) + corner, part) for index, part in enumerate(parts)]
    return Entry(Need(Variable((*before, "x", "y", *after), dtype), shape), placed, True)


def entries_of(results: Any) -> dict[str, Entry]:
    if not isinstance(results, Mapping):
        raise InputError('a task returns a dict, such as {"conductance": 1.2}.', "result", results)
    return {name: _entry(name, value) for name, value in results.items()}


def _entry(name: str, value: Any) -> Entry:
    if isinstance(value, Entry):
        return value
    states = value if isinstance(value, list) else [value]
    if states and isinstance(states[0], State):
        before = ("level",) if states is value else ()
        parts = [state._part for state in states]
        return on_lattice(states[0]._slab, parts, before, {"spinor": 2}, "complex128")
    dims = None
    if isinstance(value, tuple) and len(value) == 2 and _names(value[0]) is not None:
        dims, value = _names(value[0]), value[1]
    try:
        values = np.asarray(value)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "biufc":
        raise InputError("a result is a number, an array of numbers, or states.", name, value)
    if values.dtype.kind in "iu" and values.size and abs(values.astype(float)).max() > 2**53:
        raise InputError("results are kept as floats, which would round this integer.", name, value)
    values = values.astype(complex if values.dtype.kind == "c" else float, copy=False)
    if not np.isfinite(values).all() and (np.isinf(values).any() or np.isnan(values).all()):
        raise ConvergenceError(f'"{name}" is not finite. A task can leave out what does not apply.')
    if dims is None:
        dims = tuple(f"{name}_{axis}" for axis in range(values.ndim))
    if len(set(dims)) != values.ndim or len(dims) != values.ndim:
        raise InputError(f"give one name for each of its {values.ndim} dimensions.", name, dims)
    return plain(dims, values)


def _names(given: Any) -> tuple[str, ...] | None:
    names = (given,) if isinstance(given, str) else given
    are_names = isinstance(names, tuple | list) and all(isinstance(name, str) for name in names)
    return tuple(names) if are_names else None


def needs_of(layout: Layout) -> dict[str, Need]:
    return {
        name: Need(variable, layout.shape(name)[len(layout.axes) :])
        for name, variable in layout.variables.items()
    }


def fits(layout: Layout, needs: Mapping[str, Need]) -> bool:
    for name, (variable, shape) in needs.items():
        if layout.variables.get(name) != variable:
            return False
        if any(
            n > len(layout.coordinates[dim]) for dim, n in zip(variable.dims, shape, strict=True)
        ):
            return False
    return True


def grown(layout: Layout, all_needs: Iterable[Mapping[str, Need]], spare: float) -> Layout:
    """A layout in which all fit. A dimension that has to grow gets the fraction `spare` more."""
    variables, lengths = dict(layout.variables), {d: len(v) for d, v in layout.coordinates.items()}
    for name, (variable, shape) in (item for needs in all_needs for item in needs.items()):
        known = variables.setdefault(name, variable)
        if known != variable:
            raise InputError(
                f'the result "{name}" was {_described(known)}, and is now {_described(variable)}. '
                "Return the same kind from every task."
            )
        for dim, length in zip(variable.dims, shape, strict=True):
            lengths[dim] = max(lengths.get(dim, 1), length)
    for name in (
        (variables.keys() | lengths.keys()) - layout.variables.keys() - layout.coordinates.keys()
    ):
        if layout.attributes.get("averaged") and name in ("included", "sample"):
            continue
        refuse_unfit_name("result", name)
    for name in layout.axes.keys() & {*variables, *lengths} | variables.keys() & lengths.keys():
        raise InputError(
            f'"{name}" names more than one of a sweep, a result and a dimension. Rename one.'
        )
    coordinates, padded = dict(layout.coordinates), set(layout.padded)
    for dim, length in lengths.items():
        if dim in coordinates and length > len(coordinates[dim]) and spare:
            length += int(spare * length) + 1
            padded.add(dim)
        if length > len(coordinates.get(dim, ())):
            coordinates[dim] = np.arange(length)
    return dataclasses.replace(layout, variables=variables, coordinates=coordinates, padded=padded)


def _described(variable: Variable) -> str:
    return f"{variable.dtype} with dimensions ({', '.join(variable.dims)})"

"""What a task returns, in the form in which it is written, and the room that it needs."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi._warnings import warn_once
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.parallel.slab import Slab
from tfmpi.results.format import STATE_DIMS, STEP_DIM, Layout, Variable
from tfmpi.results.labels import (
    Descriptions,
    Labels,
    are_same,
    descriptions_of,
    dimensions_of,
    has_labels,
    is_index,
    undeclared,
    warn_of_lost_labels,
)
from tfmpi.solvers.result import PlainArray, Result
from tfmpi.solvers.state import State

RESERVED_NAMES = ("tasks", "sample", "failure", "finished", "included")


class ArraySpec(NamedTuple):
    """The kind and the shape of one task's result."""

    variable: Variable
    shape: tuple[int, ...]
    labels: Labels = ()
    descriptions: Descriptions = ()  # of the result, and of its dimensions


class ResultArray(NamedTuple):
    spec: ArraySpec
    parts: list[tuple[tuple[int, ...], Array]]  # where each begins, and its values
    is_distributed: bool = False  # whether every rank of the group has parts of its own

    def copy(self) -> "ResultArray":
        return self._replace(parts=[(start, values.copy()) for start, values in self.parts])


def refuse_unfit_name(key: str, name: Any) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[^/\x00-\x1f.][^/\x00-\x1f]*", name):
        raise InputError("this cannot name a dataset. Give text without a slash.", key, name)
    if name in RESERVED_NAMES:
        raise InputError("the result file uses this name itself. Choose another.", key, name)


def whole_array(
    dims: tuple[str, ...], values: Array, labels: Labels = (), descriptions: Descriptions = ()
) -> ResultArray:
    spec = ArraySpec(Variable(dims, values.dtype.name), values.shape, labels, descriptions)
    return ResultArray(spec, [((0,) * values.ndim, values)])


def warn_of_lost_unit(name: str, value: Any) -> None:
    if unit := check.unit_of(value):
        problem = f'a sweep keeps only plain numbers, so "{name}" loses its unit "{unit}".'
        warn_once(f"unit of {name}", f"{problem} Give its magnitude in a unit of your choice.")


def on_lattice(
    slab: Slab, parts: list[Array], before: tuple[str, ...], after: Mapping[str, int], dtype: str
) -> ResultArray:
    """Arrays [own line, y, ...]: one, or a stack along the dimension `before`."""
    shape = (len(parts),) * len(before) + (slab.nx, slab.ny, *after.values())
    corner = (slab.lines.start, 0) + (0,) * len(after)
    placed = [((index,) * len(before) + corner, part) for index, part in enumerate(parts)]
    spec = ArraySpec(Variable((*before, "x", "y", *after), dtype), shape)
    return ResultArray(spec, placed, is_distributed=True)


def arrays_of(results: Any, layout: Layout) -> dict[str, ResultArray]:
    if isinstance(results, Result | PlainArray):
        results = results.to_dataset()
    if not isinstance(results, Mapping):
        raise InputError('a task returns a dict, such as {"conductance": 1.2}.', "result", results)
    arrays: dict[str, ResultArray] = {}
    for name, value in results.items():
        stored = layout.variables.get(name, Variable(())).dims
        arrays[name] = array = _array(name, value, stored)
        if has_labels(value):
            taken = {*results, *layout.axes, *layout.variables, *RESERVED_NAMES}
            taken |= {f"{result}_error" for result in results}
            others = tuple(pair for other in arrays.values() for pair in other.spec.labels)
            dims, labels = dimensions_of(name, value, stored, taken, others)
            descriptions = descriptions_of(name, value, dims, layout.descriptions)
            arrays[name] = whole_array(dims, array.parts[0][1], labels, descriptions)
    return arrays


def _array(name: str, value: Any, stored: tuple[str, ...]) -> ResultArray:
    """`stored` are its dimensions in the file, which serve if it names none itself."""
    if isinstance(value, ResultArray):
        return value
    states = value if isinstance(value, list) else [value]
    if states and isinstance(states[0], State):
        before = ("level",) if isinstance(value, list) else ()
        parts = [state.chi for state in states]
        if len({part.shape for part in parts}) > 1:
            raise InputError("these states differ in size. Give each kind a name of its own.", name)
        after = {"spinor": parts[0].shape[-1]}
        return on_lattice(states[0].slab, parts, before, after, "complex128")
    dims = None
    if isinstance(value, tuple) and len(value) == 2 and _names(value[0]) is not None:
        dims, value = _names(value[0]), value[1]
    warn_of_lost_unit(name, value)
    try:
        values = np.asarray(value)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "biufc":
        raise InputError("a result is a number, an array of numbers, or states.", name, value)
    if values.dtype.kind in "iu" and values.size and abs(values.astype(float)).max() > 2**53:
        raise InputError("results are kept as floats, which would round this integer.", name, value)
    values = values.astype(complex if values.dtype.kind == "c" else float, copy=False)
    _refuse_infinite(name, values)
    if dims is None:
        default = tuple(f"{name}_{axis}" for axis in range(values.ndim))
        dims = stored if len(stored) == values.ndim else default
    if len(set(dims)) != values.ndim or len(dims) != values.ndim:
        raise InputError(f"give one name for each of its {values.ndim} dimensions.", name, dims)
    return whole_array(dims, values)


def refuse_infinite(arrays: dict[str, ResultArray]) -> dict[str, ResultArray]:
    for name, array in arrays.items():
        if not array.is_distributed:
            _refuse_infinite(name, array.parts[0][1])
    return arrays


def _refuse_infinite(name: str, values: Array) -> None:
    """Some NaN may stand for entries that do not exist."""
    if not np.isfinite(values).all() and (np.isinf(values).any() or np.isnan(values).all()):
        raise ConvergenceError(f'"{name}" is not finite. A task can leave out what does not apply.')


def _names(given: Any) -> tuple[str, ...] | None:
    names = (given,) if isinstance(given, str) else given
    are_names = isinstance(names, tuple | list) and all(isinstance(name, str) for name in names)
    return tuple(names) if are_names else None


def specs_of(layout: Layout) -> dict[str, ArraySpec]:
    specs = {}
    for name, variable in layout.variables.items():
        own = tuple(
            item for item in layout.descriptions.items() if item[0] in (name, *variable.dims)
        )
        specs[name] = ArraySpec(variable, layout.shape(name)[len(layout.axes) :], descriptions=own)
    return specs


def fits(layout: Layout, specs: Mapping[str, ArraySpec]) -> bool:
    for name, (variable, shape, labels, descriptions) in specs.items():
        if layout.variables.get(name) != variable:
            return False
        if any(described not in layout.descriptions for described, _ in descriptions):
            return False
        for dim, values in labels:
            if not (is_index(layout.coordinates[dim]) or are_same(layout.coordinates[dim], values)):
                return False
        if any(
            n > len(layout.coordinates[dim]) for dim, n in zip(variable.dims, shape, strict=True)
        ):
            return False
    return True


def grown(layout: Layout, all_specs: Iterable[Mapping[str, ArraySpec]], spare: float) -> Layout:
    """A layout in which all fit. A dimension that has to grow gets the fraction `spare` more."""
    variables, coordinates = dict(layout.variables), dict(layout.coordinates)
    descriptions, padded = dict(layout.descriptions), set(layout.padded)
    lengths = {dim: len(values) for dim, values in coordinates.items()}
    every_spec = (item for specs in all_specs for item in specs.items())
    for name, (variable, shape, labels, own_descriptions) in every_spec:
        descriptions = dict(own_descriptions) | descriptions
        for dim, values in labels:
            if not are_same(coordinates.setdefault(dim, np.array(values)), values):
                warn_of_lost_labels(dim)
                coordinates[dim] = np.arange(len(coordinates[dim]))
                descriptions[dim] = undeclared(dim)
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
    clashes = (layout.axes.keys() & {*variables, *lengths}) | (variables.keys() & lengths.keys())
    if clashes:
        raise InputError(
            f'"{min(clashes)}" names more than one of a sweep, a result and a dimension. '
            "Rename one."
        )
    for dim, length in lengths.items():
        if dim in coordinates and length > len(coordinates[dim]) and spare:
            if not is_index(coordinates[dim]):
                warn_of_lost_labels(dim)
                descriptions[dim] = undeclared(dim)
            length += int(spare * length) + 1
            padded.add(dim)
        if length > len(coordinates.get(dim, ())):
            coordinates[dim] = np.arange(length)
    return dataclasses.replace(
        layout,
        variables=variables,
        coordinates=coordinates,
        padded=padded,
        descriptions=descriptions,
    )


def with_last_states_of(others: Iterable[Layout], layout: Layout) -> Layout:
    """With room for the last states, if any of the others keeps them."""
    for other in others:
        if other.has_last_states:
            coordinates = dict(layout.coordinates)
            for dim in (*STATE_DIMS, STEP_DIM):
                if len(other.coordinates[dim]) > len(coordinates.get(dim, ())):
                    coordinates[dim] = other.coordinates[dim]
            layout = dataclasses.replace(layout, coordinates=coordinates, has_last_states=True)
    return layout


def _described(variable: Variable) -> str:
    return f"{variable.dtype} with dimensions ({', '.join(variable.dims)})"

"""What a task returns, with its labels, and the room that this needs in a file."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi._warnings import warn_once
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.parallel.slab import Slab
from tfmpi.results.format import STEP_DIM, Description, Layout, Variable
from tfmpi.solvers.result import PlainArray, Result
from tfmpi.solvers.state import State

RESERVED_NAMES = ("tasks", "sample", "failure", "finished", "included", STEP_DIM)

Labels = tuple[tuple[str, tuple[Any, ...]], ...]  # for some dimensions, the name and the values
Descriptions = tuple[tuple[str, Description], ...]


class ArraySpec(NamedTuple):
    """The kind and the shape of one task's result. It is made of tuples, to serve as a key."""

    variable: Variable
    shape: tuple[int, ...]
    labels: Labels = ()
    descriptions: Descriptions = ()  # of the result, and of its dimensions


class ResultArray(NamedTuple):
    spec: ArraySpec
    parts: list[tuple[tuple[int, ...], Array]]  # where each begins, and its values
    is_distributed: bool = False  # whether every rank of the group has parts of its own

    @property
    def values(self) -> Array:
        """Of an array that is not distributed."""
        return self.parts[0][1]

    def copy(self) -> "ResultArray":
        return self._replace(parts=[(start, values.copy()) for start, values in self.parts])


def whole_array(
    dims: tuple[str, ...], values: Array, labels: Labels = (), descriptions: Descriptions = ()
) -> ResultArray:
    spec = ArraySpec(Variable(dims, values.dtype.name), values.shape, labels, descriptions)
    return ResultArray(spec, [((0,) * values.ndim, values)])


def on_lattice(
    slab: Slab, parts: list[Array], before: tuple[str, ...], after: Mapping[str, int], dtype: str
) -> ResultArray:
    """Arrays [own line, y, ...]: one, or a stack along the dimension `before`."""
    shape = (len(parts),) * len(before) + (slab.nx, slab.ny, *after.values())
    corner = (slab.lines.start, 0) + (0,) * len(after)
    placed = [((index,) * len(before) + corner, part) for index, part in enumerate(parts)]
    spec = ArraySpec(Variable((*before, "x", "y", *after), dtype), shape)
    return ResultArray(spec, placed, is_distributed=True)


def refuse_unfit_name(key: str, name: Any) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[^/\x00-\x1f.][^/\x00-\x1f]*", name):
        raise InputError("this cannot name a dataset. Give text without a slash.", key, name)
    if name in RESERVED_NAMES:
        raise InputError("the result file uses this name itself. Choose another.", key, name)


def refuse_infinite(arrays: dict[str, ResultArray]) -> dict[str, ResultArray]:
    """Some NaN may stand for entries that do not exist."""
    for name, array in arrays.items():
        if array.is_distributed or np.isfinite(array.values).all():
            continue
        if np.isinf(array.values).any() or np.isnan(array.values).all():
            problem = f'"{name}" is not finite. A task can leave out what does not apply.'
            raise ConvergenceError(problem)
    return arrays


def warn_of_lost_unit(name: str, value: Any) -> None:
    if unit := check.unit_of(value):
        problem = f'a sweep keeps only plain numbers, so "{name}" loses its unit "{unit}".'
        warn_once(f"unit of {name}", f"{problem} Give its magnitude in a unit of your choice.")


def undeclared(dim: str) -> Description:
    """Of a dimension that has lost its coordinates, and only numbers the entries."""
    return Description(dim, "1")


def arrays_of(results: Any, layout: Layout) -> dict[str, ResultArray]:
    if isinstance(results, Result | PlainArray):
        results = results.to_dataset()
    if not isinstance(results, Mapping):
        raise InputError('a task returns a dict, such as {"conductance": 1.2}.', "result", results)
    arrays: dict[str, ResultArray] = {}
    labels: dict[str, tuple[Any, ...]] = {}
    for name, value in results.items():
        stored = layout.variables[name].dims if name in layout.variables else ()
        if isinstance(value, ResultArray):
            arrays[name] = value
        elif isinstance(value[0] if isinstance(value, list) and value else value, State):
            arrays[name] = _states(name, value)
        elif hasattr(value, "coords") or hasattr(value, "to_xarray"):
            taken = {*results, *layout.axes, *layout.variables, *RESERVED_NAMES}
            taken |= {f"{result}_error" for result in results}
            arrays[name] = _labelled(name, value, stored, taken, labels)
            _warn_of_changed_units(dict(arrays[name].spec.descriptions), layout.descriptions)
            labels.update(arrays[name].spec.labels)
        else:
            arrays[name] = _plain(name, value, stored)
    return refuse_infinite(arrays)


def _states(name: str, value: State | list[State]) -> ResultArray:
    states, before = (value, ("level",)) if isinstance(value, list) else ([value], ())
    parts = [state.chi for state in states]
    if len({part.shape for part in parts}) > 1:
        raise InputError("these states differ in size. Give each kind a name of its own.", name)
    return on_lattice(states[0].slab, parts, before, {"spinor": parts[0].shape[-1]}, "complex128")


def _numbers(name: str, value: Any) -> Array:
    warn_of_lost_unit(name, value)
    try:
        values = np.asarray(value)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "biufc":
        raise InputError("a result is a number, an array of numbers, or states.", name, value)
    if values.dtype.kind in "iu" and values.size and abs(values.astype(float)).max() > 2**53:
        raise InputError("results are kept as floats, which would round this integer.", name, value)
    return values.astype(complex if values.dtype.kind == "c" else float, copy=False)


def _plain(name: str, value: Any, stored: tuple[str, ...]) -> ResultArray:
    """`stored` are its dimensions in the file, which serve if it names none itself."""
    if isinstance(value, tuple) and len(value) == 2:
        dims = (value[0],) if isinstance(value[0], str) else value[0]
        if isinstance(dims, tuple | list) and all(isinstance(dim, str) for dim in dims):
            values = _numbers(name, value[1])
            if not len(set(dims)) == len(dims) == values.ndim:
                problem = f"give one name for each of its {values.ndim} dimensions."
                raise InputError(problem, name, dims)
            return whole_array(tuple(dims), values)
    values = _numbers(name, value)
    default = tuple(f"{name}_{axis}" for axis in range(values.ndim))
    return whole_array(stored if len(stored) == values.ndim else default, values)


def _labelled(
    name: str, value: Any, stored: Collection[str], taken: Collection[str], others: dict[str, Any]
) -> ResultArray:
    """Of an xarray or pandas object. A dimension is named after the result if it has no name,
    if its name is `taken`, or if the task's other results have other labels along it."""
    import xarray as xr  # which the task has imported already

    values, array = _numbers(name, value), xr.DataArray(value)
    dims, labels, attributes = [], [], {name: value.attrs}
    for axis, dim in enumerate(array.dims):
        own, default = _labels(array[dim].values), f"{name}_{axis}"
        is_free = dim not in taken and others.get(str(dim), own) == own
        is_name = isinstance(dim, str) and re.fullmatch(r"(?!dim_\d+$)\w[^/]*", dim)
        is_kept = dim in stored or (is_name and is_free and default not in stored)
        dims.append(str(dim) if is_kept else default)
        attributes[dims[-1]] = array[dim].attrs
        if own and dim in array.coords:
            labels.append((dims[-1], own))
    for key, coordinate in array.coords.items():
        if coordinate.ndim and key not in array.xindexes:
            problem = f'a sweep keeps one coordinate for each dimension, so "{name}" loses "{key}".'
            warn_once(f"{key} of {name}", f"{problem} Return that as a result of its own.")
    descriptions = tuple(
        (key, Description(str(given.get("long_name", key)), str(given.get("units") or "1")))
        for key, given in attributes.items()
        if "long_name" in given or "units" in given
    )
    return whole_array(tuple(dims), values, tuple(labels), descriptions)


def _labels(coordinate: Array) -> tuple[Any, ...]:
    """Whole numbers stay so only if they count the entries."""
    if coordinate.dtype.kind not in "biuf":
        return tuple(map(str, coordinate))
    is_count = np.array_equal(coordinate, np.arange(len(coordinate)))
    return tuple(coordinate.astype(int if is_count else float).tolist())


def _warn_of_changed_units(given: dict[str, Description], stored: dict[str, Description]) -> None:
    for key in given.keys() & stored.keys():
        if given[key].units != stored[key].units and stored[key] != undeclared(key):
            warn_once(
                f"declared unit of {key}",
                f'"{key}" has the unit "{stored[key].units}" in the file, but a task gives it in '
                f'"{given[key].units}". Nothing is converted. Use one unit in all tasks.',
            )


def grown(layout: Layout, specs: Iterable[tuple[str, ArraySpec]], spare: float = 0) -> Layout:
    """A layout in which all fit. A dimension that has to grow gets the fraction `spare` more."""
    variables, coordinates = dict(layout.variables), dict(layout.coordinates)
    descriptions, padded = dict(layout.descriptions), set(layout.padded)
    lengths = {dim: len(values) for dim, values in coordinates.items()}

    def lose_labels(dim: str) -> None:
        warn_once(
            f"labels of {dim}",
            f'the coordinates along "{dim}" are not the same in all tasks, or the file was begun '
            "without them. So it only numbers the entries. To keep coordinates that differ, return "
            "them as a result of their own.",
        )
        coordinates[dim], descriptions[dim] = np.arange(len(coordinates[dim])), undeclared(dim)

    for name, spec in specs:
        descriptions = dict(spec.descriptions) | descriptions
        for dim, labels in spec.labels:
            if not are_same(coordinates.setdefault(dim, np.array(labels)), labels):
                lose_labels(dim)
        if (known := variables.setdefault(name, spec.variable)) != spec.variable:
            raise InputError(
                f'the result "{name}" was {known}, and is now {spec.variable}. '
                "Return the same kind from every task."
            )
        for dim, length in zip(spec.variable.dims, spec.shape, strict=True):
            lengths[dim] = max(lengths.get(dim, 1), length)
    for name in {*variables, *lengths} - {*layout.variables, *layout.coordinates}:
        refuse_unfit_name("result", name)
    clashes = (layout.axes.keys() & {*variables, *lengths}) | (variables.keys() & lengths.keys())
    if clashes:
        problem = f'"{min(clashes)}" names more than one of a sweep, a result and a dimension.'
        raise InputError(f"{problem} Rename one.")
    for dim, length in lengths.items():
        if dim in coordinates and length > len(coordinates[dim]) and spare:
            if not _is_index(coordinates[dim]):
                lose_labels(dim)
            length += int(spare * length) + 1
            padded.add(dim)
        if length > len(coordinates.get(dim, ())):
            coordinates[dim] = np.arange(length)
    return replace(
        layout,
        variables=variables,
        coordinates=coordinates,
        padded=padded,
        descriptions=descriptions,
    )


def joined(layout: Layout, others: Sequence[Layout]) -> Layout:
    """With room for the results and the last states of the others, and with their descriptions."""
    for other in others:
        specs = {name: ArraySpec(v, other.own_shape(name)) for name, v in other.variables.items()}
        layout = grown(layout, specs.items())
        for dim, values in other.coordinates.items():
            if len(values) > len(layout.coordinates.get(dim, ())):
                layout.coordinates[dim] = values
        layout.descriptions |= other.descriptions
        layout.padded |= other.padded
    return layout


def are_same(coordinate: Array, labels: tuple[Any, ...]) -> bool:
    given = np.array(labels)
    if _is_index(coordinate) and _is_index(given):
        return True
    if given.shape != coordinate.shape or "U" in (given.dtype.kind, coordinate.dtype.kind):
        return bool(coordinate.tolist() == list(labels))
    scale = abs(given[np.isfinite(given)]).max(initial=0)
    return np.allclose(given, coordinate, rtol=0, atol=1e-12 * scale, equal_nan=True)


def _is_index(coordinate: Array) -> bool:
    """In a result file, whole numbers only count the entries."""
    return coordinate.dtype.kind == "i"

"""The room that results need in a file: their datasets, and the lengths and labels of those."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tfmpi._types import Array
from tfmpi._warnings import warn_once
from tfmpi.errors import InputError
from tfmpi.results.arrays import ArraySpec, refuse_unfit_name, undeclared
from tfmpi.results.format import Layout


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

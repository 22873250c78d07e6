"""The values of a sweep: matching them between runs, and which tasks any run has asked for."""

from typing import Any

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.results.format import Layout, label

Request = dict[str, Any]  # as JSON: the values of each sweep name, and the number of samples


def positions(values: Array, among: Array) -> Array:
    """Where each value stands in `among`, or -1. Numbers that differ by rounding are the same."""
    is_text = values.dtype.kind == "U"
    if is_text != (among.dtype.kind == "U") or not len(among):
        return np.full(len(values), -1)
    order, found = np.argsort(among), np.full(len(values), -1)
    above = np.searchsorted(among[order], values)
    is_exact = "f" not in (values.dtype.kind, among.dtype.kind)
    tolerance = 0 if is_exact else _rounding(values.astype(float), among.astype(float))
    for candidates in (order[np.maximum(above - 1, 0)], order[np.minimum(above, len(among) - 1)]):
        near = among[candidates]
        same = near == values if is_exact else abs(near - values) <= tolerance
        found[same] = candidates[same]
    return found


def index_of(name: str, value: Any, among: Array) -> int:
    """Where a value stands that a user has typed, perhaps with the six digits that status shows."""
    if among.dtype.kind in "UO":
        matches = np.flatnonzero(among == value)
    elif isinstance(value, int | float | np.number | np.bool_):
        distances = abs(among.astype(float) - value)
        matches = distances.argsort()[:1]
        matches = matches[distances[matches] <= 1e-5 * abs(float(value)) + 1e-12 * abs(among).max()]
    else:
        matches = np.empty(0, int)
    if not len(matches):
        values = [label(each) for each in among.tolist()]
        values = values if len(values) <= 12 else [*values[:6], "...", *values[-2:]]
        raise InputError(f"the file has no such value. It has {', '.join(values)}.", name, value)
    return int(matches[0])


def _rounding(values: Array, among: Array) -> Array:
    """np.arange adds up the error of its step, to thousands of times that of one number."""
    spacing = min(np.diff(np.sort(grid)).min(initial=np.inf) for grid in (values, among))
    tolerance = np.minimum(1e-11 * abs(values), 1e-3 * spacing)
    # Near its zero, a linear grid keeps the error of its ends. A logarithmic one has no zero.
    for grid in (values, among):
        if len(grid) > 1 and grid.min() <= 0 <= grid.max():
            tolerance = np.maximum(tolerance, min(1e-7 * spacing, 1e-11 * abs(grid).max()))
    return np.asarray(tolerance)


def without_rounded_copies(values: Array) -> Array:
    """Of 0.3 and 0.1 * 3, only the first stays."""
    if values.dtype.kind != "f":
        return values
    order = np.argsort(values)
    is_new = np.append(True, np.diff(values[order]) > 1e-14 * abs(values[order][1:]))
    return np.asarray(values[np.sort(np.minimum.reduceat(order, np.flatnonzero(is_new)))])


def union(name: str, old: Array, new: Array) -> Array:
    """The values of both runs. Those in the file stay as they are."""
    if (old.dtype.kind == "U") != (new.dtype.kind == "U"):
        raise InputError(
            "the output has names where this has numbers, or the reverse.", f"sweep.{name}"
        )
    known = positions(new, old)
    values = np.concatenate([old, new[known < 0]])
    if (known >= 0).all():
        return old
    if (known >= 0).sum() == len(old):
        return np.asarray(values[positions(new, values)])
    is_sorted = old.dtype.kind != "U" and (np.diff(old) > 0).all() and (np.diff(new) > 0).all()
    return np.sort(values) if is_sorted else values


def request_of(layout: Layout) -> Request:
    """All tasks of the layout."""
    request: Request = {name: v.tolist() for name, v in layout.axes.items() if name != "sample"}
    return request | {"sample": len(_sample_axes(layout)["sample"])}


def joined_requests(old: Layout, new: Layout, joined: Layout) -> list[Request]:
    """What the runs have asked for, if that is less than all tasks of the joined layout."""
    requests = [*old.attributes.get("requests", [request_of(old)])]
    if (_mask(joined, [request_of(new)]) & ~_mask(joined, requests)).any():
        requests.append(request_of(new))
    return [] if _mask(joined, requests).all() else requests


def requested(layout: Layout) -> Array:
    """Whether some run has asked for each [point..., sample]."""
    if "requests" not in layout.attributes:
        return np.ones([len(values) for values in _sample_axes(layout).values()], bool)
    return _mask(layout, layout.attributes["requests"])


def _mask(layout: Layout, requests: list[Request]) -> Array:
    axes = _sample_axes(layout)
    mask = np.zeros([len(values) for values in axes.values()], bool)
    for request in requests:
        wanted = request | {"sample": range(request["sample"])}
        indices = [positions(np.asarray(wanted[name]), values) for name, values in axes.items()]
        mask[np.ix_(*indices)] = True
    return mask


def _sample_axes(layout: Layout) -> dict[str, Array]:
    """In an averaged result, the samples are no dimension of the tasks."""
    if layout.attributes["averaged"]:
        return layout.axes | {"sample": layout.coordinates["sample"]}
    return layout.axes

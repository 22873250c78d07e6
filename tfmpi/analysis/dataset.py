"""A result file as an xarray dataset, which is read only where it is indexed."""

import json
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from tfmpi._types import Array
from tfmpi.errors import InputError, suggestion
from tfmpi.model.cell import RULES
from tfmpi.results import format as file_format
from tfmpi.results.axes import requested
from tfmpi.results.format import blank

_BYTES_TO_VERIFY = 4e6
_BYTES_READ_AT_ONCE = 2**18


def load(path: str | Path, names: Iterable[str] | None = None) -> xr.Dataset:
    """All results in memory, or those named. What is not computed, or is damaged, reads as NaN.

    The coordinate `finished` marks the tasks that are done, and `failure`, if there are any, says
    why others failed. The file may be in use by a run. A task's checksum covers all its results, so
    it is not verified when the named ones are a small part of a large file.

    path: a result file.
    names: one name of a result, or several.

    >>> tf.sweep(lambda sample, a: {"square": a**2}, {"a": [2, 3]}, output="squares.h5")
    >>> tf.load("squares.h5", "square").square.values
    array([[4.],
           [9.]])
    """
    with file_format.read(path) as result:
        known = result.layout.variables
        names = known if names is None else names
        wanted = [names] if isinstance(names, str) or not isinstance(names, Iterable) else [*names]
        for name in wanted:
            if not isinstance(name, str):
                raise InputError('give the names of results, such as ["energies"].', "names", names)
            if name not in known:
                problem = f"{path} has no such result. {suggestion(name, known)}"
                raise InputError(problem, "names", name)
        return _dataset(result, wanted, _BYTES_TO_VERIFY, wanted).load()


@contextmanager
def opened(
    path: str | Path, needed: Collection[str] = (), bytes_to_verify: float = _BYTES_TO_VERIFY
) -> Iterator[xr.Dataset]:
    """All results, each read only when and where it is used. Checksums are verified if that reads
    no more than so many bytes, or twice those of the single numbers and the `needed` results."""
    with file_format.read(path) as result:
        known = result.layout.variables
        needed = [name for name in known if name in needed or not known[name].dims]
        yield _dataset(result, list(known), bytes_to_verify, needed)


def _dataset(
    result: file_format.ResultFile, names: list[str], bytes_to_verify: float, needed: list[str]
) -> xr.Dataset:

    layout = result.layout
    names = list(dict.fromkeys(names + ["included"] * layout.attributes["averaged"]))
    total, chosen = sum(map(layout.size, layout.variables)), sum(map(layout.size, needed))
    is_verified = total <= max(bytes_to_verify, 2 * chosen)
    finished = result.finished() if is_verified else np.asarray(result.stored != 0)
    shown, failures = finished, result.failures()
    if layout.frame_marker:  # an unfinished task shows its whole frames
        is_whole = np.isfinite(result.file[layout.frame_marker][()])
        shown = is_whole & (finished | (result.stored == 0))[..., None]
        for task in failures:
            shown[task] = False
    variables = {
        name: ((*layout.axes, *layout.variables[name].dims), _lazily(result.file[name], shown))
        for name in names
    }
    used = {dim for dims, _ in variables.values() for dim in dims}
    coordinates: dict[str, Any] = layout.axes | {
        dim: labels for dim, labels in layout.coordinates.items() if dim in used
    }
    coordinates["finished"] = tuple(layout.axes), finished
    if "requests" in layout.attributes and "requested" not in {*layout.axes, *layout.variables}:
        coordinates["requested"] = tuple(dict.fromkeys([*layout.axes, "sample"])), requested(layout)
    if failures:
        reasons = np.full(finished.shape, "", object)
        for task, reason in failures.items():
            reasons[task] = reason
        coordinates["failure"] = tuple(layout.axes), reasons
    attributes = {
        name: json.dumps(value) if name in file_format.JSON_ATTRIBUTES else value
        for name, value in layout.attributes.items()
    }
    attributes["task_dimensions"] = json.dumps(list(layout.axes))
    if layout.frame_marker:
        attributes["frame_marker"] = layout.frame_marker
    data = xr.Dataset(variables, coordinates, attributes)
    if "order" in attributes:
        data = data.assign_coords(RULES[layout.attributes["order"]].coordinates(data.sizes))
    for name in layout.descriptions.keys() & data.variables.keys():
        data[name].attrs |= layout.descriptions[name]._asdict()
    # By this tf.plot tells whether it is given the whole result, or what a user has made of it.
    data.encoding["dims"] = {name: (*layout.axes, *v.dims) for name, v in layout.variables.items()}
    data.encoding["sizes"] = dict(data.sizes)
    return data


def sweep_names(data: xr.Dataset) -> list[str]:
    return [str(dim) for dim in data["finished"].dims if dim != "sample"]


def has_sweep(data: xr.Dataset) -> bool:
    return any(data.sizes[name] > 1 for name in sweep_names(data))


def own_dims(data: xr.Dataset, name: str) -> list[str]:
    return [str(dim) for dim in data[name].dims if dim not in (*sweep_names(data), "sample")]


def spread(data: xr.Dataset, dims: Sequence[str], most: int) -> list[dict[str, int]]:
    """Each combination of indices along these dimensions, or `most` that are evenly spread."""
    shape = [data.sizes[dim] for dim in dims]
    total = math.prod(shape)
    chosen = np.linspace(0, total - 1, min(total, most)).round().astype(int)
    return [dict(zip(dims, map(int, np.unravel_index(n, shape)), strict=True)) for n in chosen]


def settings(data: xr.Dataset) -> dict[str, Any]:
    """The input file of the result. A script has none."""
    return {} if data.attrs["kind"] == "script" else json.loads(data.attrs.get("input", "{}"))


def _lazily(dataset: Any, is_shown: Array) -> Any:
    """`is_shown` spans its first axes. Where that is false, it reads as NaN."""
    array = _Masked(dataset, is_shown)
    if dataset.nbytes <= _BYTES_READ_AT_ONCE:
        return array.read(())
    return indexing.LazilyIndexedArray(array)


class _Masked(BackendArray):
    def __init__(self, dataset: Any, is_shown: Array) -> None:
        self._dataset, self._is_shown = dataset, xr.DataArray(is_shown)
        self.shape, self.dtype = dataset.shape, dataset.dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self.read)

    def read(self, key: tuple[Any, ...]) -> Array:
        is_shown = self._is_shown[key[: self._is_shown.ndim]].values
        values = np.asarray(self._dataset[key])
        values[~is_shown] = blank(values.dtype)
        return values

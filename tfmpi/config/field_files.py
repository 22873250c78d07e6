"""The files that an input names: fields, and states that an earlier run has stored."""

import functools
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tfmpi._types import Array
from tfmpi.config.schema import File
from tfmpi.errors import InputError, suggestion
from tfmpi.model.site_arrays import Rounded, as_numpy, axis_of, wrong_shape
from tfmpi.results import format as file_format
from tfmpi.results.axes import index_of

if TYPE_CHECKING:
    import xarray as xr


class FieldFiles:
    """Paths are relative to the input's own folder. Each array is read once."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._arrays: dict[tuple[str, tuple[int, ...]], Rounded] = {}
        self._is_result = functools.cache(file_format.is_result)  # or every task would open it

    def read(self, key: str, source: File, shape: tuple[int, ...], sample: int) -> Rounded:
        """From a result with several samples, the task's own `sample` is taken by default."""
        if not isinstance(source.file, str) or not isinstance(source.dataset, str | None):
            problem = "give the names of the file and its dataset in quotes."
            raise InputError(problem, key, source.file)
        try:
            path, place = self.folder / Path(source.file).expanduser(), (_label(source), shape)
            if sample and self._is_result(path):
                return self._read(path, source, shape, sample)
            if place not in self._arrays:
                self._arrays[place] = self._read(path, source, shape, 0)
            return self._arrays[place]
        except OSError as fault:
            problem = f"cannot read {path}: {fault.strerror or fault}."
            raise InputError(problem, key, source.file) from None
        except (ValueError, RuntimeError) as fault:
            raise InputError(str(fault), key, source.file) from None

    def digests(self) -> dict[str, str]:
        """Of the numbers, so that saving them in another way is no change of physics."""
        found = {}
        for (label, _), array in self._arrays.items():
            digest = hashlib.sha256()
            for line in array.values:
                digest.update((line + 0j).astype(complex).tobytes())
            found[label] = digest.hexdigest()[:16]
        return found

    def _read(self, path: Path, source: File, shape: tuple[int, ...], sample: int) -> Rounded:
        from tfmpi.config.file_formats import read_array  # its libraries are slow to import

        name, select = source.dataset, source.select or {}
        if self._is_result(path):
            array, error = _stored(path, name, select, len(shape), sample), 0.0
        else:
            array, error = read_array(path, name, shape, source.separator, not source.transpose)
            labels = {str(dim): array[dim].values for dim in array.dims}
            array = array.isel(_indices(labels, select), drop=True)
        values = _on_lattice(array, source.transpose, shape)
        values = np.flip(values, tuple(map("xy".index, source.flip or "")))
        values.flags.writeable = False
        return Rounded(values, error)


def _label(source: File) -> str:
    """Under which a result records the digest."""
    name = f"{source.file}:{source.dataset}" if source.dataset else source.file
    if source.transpose:
        name += " transposed"
    if source.flip:
        name += f" flipped in {source.flip}"
    return name + (f" at {json.dumps(source.select)}" if source.select else "")


def _indices(labels: Mapping[str, Array], select: Mapping[str, Any]) -> dict[str, int]:
    if unknown := select.keys() - labels.keys():
        raise ValueError(
            f'it has no dimension "{min(unknown)}". {suggestion(min(unknown), labels)}'
        )
    return {name: index_of(name, value, labels[name]) for name, value in select.items()}


def _stored(
    path: Path, name: str | None, select: dict[str, Any], dimensions: int, sample: int
) -> "xr.DataArray":
    """One task's array in a result of tfmpi. Of frames, the last is taken by default."""
    import xarray as xr

    with file_format.read(path) as result:
        layout = result.layout
        names = [n for n, v in layout.variables.items() if len(v.dims) >= dimensions]
        names = [n for n in names if layout.variables[n].dims[-dimensions] == "x"]
        names = [n for n in names if layout.variables[n].dims[-1] != "xy"]
        if not names:
            raise ValueError(
                "this result holds no such array over the lattice. For a state, run it with "
                "states = true or field = true."
            )
        if name not in names and (name or len(names) > 1):
            raise ValueError(f'name an array with dataset = "...". {suggestion(name or "", names)}')
        name = name or names[0]
        own = layout.variables[name].dims
        labels = layout.axes | {dim: layout.coordinates[dim] for dim in own[:-dimensions]}
        defaults = {"sample": sample} if len(labels.get("sample", ())) > 1 else {}
        chosen = _indices(labels, defaults | select)
        frames = own[0] if layout.frame_marker else None
        for dim in labels.keys() - chosen.keys() - {frames}:
            if len(labels[dim]) > 1:
                example = f"{dim} = {json.dumps(labels[dim][0].item())}"
                raise ValueError(f"it holds several values of {dim}. Add select = {{ {example} }}.")
        task = tuple(chosen.get(dim, 0) for dim in layout.axes)
        if not result.is_finished(task):
            where = file_format.describe_task(layout.axes, task)
            raise ValueError(f"its task {where} is unfinished or damaged. Run it to its end first.")
        if frames:
            chosen.setdefault(frames, np.isfinite(result.file[layout.frame_marker][task]).sum() - 1)
        values = result.file[name][tuple(chosen.get(dim, 0) for dim in labels)]
    array = xr.DataArray(values, dims=own[-dimensions:])
    if not array.count():
        raise ValueError("that task has no such level or frame. Select another.")
    for dim in own[-dimensions:]:  # a larger lattice in the sweep pads the others
        array = array.dropna(dim, how="all")
    return array


def _on_lattice(array: "xr.DataArray", transpose: bool, shape: tuple[int, ...]) -> Array:
    axes, values = [axis_of(dim) for dim in array.dims], as_numpy(array, len(shape))
    if transpose and any(axes) and axes[0] != "y" and axes[-1] != "x":
        raise ValueError("its axes are named x and y, and are followed. Leave transpose out.")
    if transpose and not any(axes) and values.ndim > 1:
        values = values.swapaxes(0, 1)
    swapped = values.shape[:2][::-1] + values.shape[2:]
    if values.shape != shape and swapped == shape:
        raise ValueError(
            f"this is transposed: it has shape {values.shape}, and the lattice {shape}. "
            "Change the key transpose, or save it with one row for each x."
        )
    if values.shape != shape and not (1 in shape and values.shape == (max(shape),)):
        raise ValueError(wrong_shape(values.shape, shape))
    if values.dtype.kind not in "biufc":
        raise ValueError(f"this holds {values.dtype.name} values. Save numbers.")
    return values.reshape(shape)

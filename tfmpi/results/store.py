"""Makes result files, in one process. A file changes its layout only by copy and rename."""

import dataclasses
import errno
import json
import mmap
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.results import format as file_format
from tfmpi.results.axes import positions
from tfmpi.results.format import CHECKSUMS, REASONS, Layout, ResultFile, blank, boxes

_SURELY_TOO_LARGE = 1e9  # bytes; below that, it is the disk that is at fault

_SOLVER_ROOM = 2000  # characters

Source = tuple[ResultFile, Array | None]  # a file, and which of its tasks to take if not all


def real_path(path: Path) -> Path:
    """The file behind a symbolic link, which is the one to replace and to lock."""
    return path.resolve() if path.is_symlink() else path


def temporary(path: Path) -> Path:
    return path.with_name(path.name + ".new")


def refuse_full_disk(path: Path, size: int) -> None:
    total, _, free = shutil.disk_usage(path.parent)
    if size > max(total, _SURELY_TOO_LARGE):
        raise InputError(
            f"{path} would take {size / 1e9:.3g} GB, and its whole disk has {total / 1e9:.3g} GB. "
            "Keep fewer samples, frames or states, or choose another output."
        )
    if size + 2**16 > free:
        raise OSError(
            errno.ENOSPC,
            f"the disk is full: {path} needs {size / 1e6:.3g} MB more, and {free / 1e6:.3g} MB are "
            "free. What was finished is kept. Make room, and run the same command again",
        )


@contextmanager
def new_file(path: Path, size: int) -> Iterator[Any]:
    """An HDF5 file under the temporary name, which is removed if anything goes wrong."""
    temporary(path).unlink(missing_ok=True)
    refuse_full_disk(path, size)
    try:
        # Python's own file object, because HDF5 does not survive a write of its own that fails.
        with temporary(path).open("w+b") as stream, h5py.File(stream, "w") as file:
            yield file
    except BaseException:
        temporary(path).unlink(missing_ok=True)
        raise


def put_in_place(path: Path) -> None:
    with temporary(path).open("r+b") as stream:
        os.fsync(stream.fileno())
    temporary(path).replace(path)


def allocate(file: Any, name: str, shape: tuple[int, ...], dtype: Any) -> Any:
    """A contiguous dataset that has its place in the file at once."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return file.create_dataset(name, shape, dtype, dcpl=properties)


def write(path: Path, layout: Layout, sources: Sequence[Source] = ()) -> None:
    """Replace `path` by a file of this layout, with the tasks of the sources."""
    with new_file(path, layout.bytes) as file:
        attributes = layout.attributes | {"task_dimensions": list(layout.axes)}
        for name, value in (attributes | {"format_version": file_format.VERSION}).items():
            value = json.dumps(value) if name in file_format.JSON_ATTRIBUTES else value
            file.attrs[name] = f"{value}{' ' * _SOLVER_ROOM}" if name == "solver" else value
        for name, values in (layout.axes | layout.coordinates).items():
            is_text = values.dtype.kind == "U"
            file[name] = values.astype(h5py.string_dtype()) if is_text else values
            file[name].make_scale(name)
            if name in layout.padded:
                file[name].attrs["padded"] = 1
        datasets = layout.variables | {CHECKSUMS: file_format.Variable((), "uint64")}
        if layout.has_reasons:
            datasets[REASONS] = file_format.Variable((), file_format.REASON_TYPE.str)
        for name, (own_dims, dtype) in datasets.items():
            dims = (*layout.axes, *own_dims)
            dataset = allocate(file, name, tuple(len(file[dim]) for dim in dims), dtype)
            for axis, dim in enumerate(dims):
                dataset.dims[axis].attach_scale(file[dim])
            _fill(dataset, name, layout, sources)
        for name, description in layout.descriptions.items():
            if name in file:
                file[name].attrs.update(description._asdict())
        file["tasks"].attrs["variables"] = json.dumps(list(layout.variables))
    put_in_place(path)


def _fill(dataset: Any, name: str, layout: Layout, sources: Sequence[Source]) -> None:
    origins = []
    for source, taken in sources:
        if name in source.file:
            old = source.file[name]
            maps = [
                positions(values, source.layout.axes[axis]) for axis, values in layout.axes.items()
            ]
            for new, known in list(zip(dataset.shape, old.shape, strict=True))[len(maps) :]:
                maps.append(np.where(np.arange(new) < known, np.arange(new), -1))
            origins.append((old, maps, taken))
    for box in boxes(dataset.shape, 2**24 // dataset.dtype.itemsize):
        values = np.full(
            [part.stop - part.start for part in box], blank(dataset.dtype), dataset.dtype
        )
        for old, maps, taken in origins:
            here = [
                np.flatnonzero(indices[part] >= 0) for indices, part in zip(maps, box, strict=True)
            ]
            if all(map(len, here)):
                there = [
                    indices[part][own] for indices, part, own in zip(maps, box, here, strict=True)
                ]
                bounds = tuple(slice(indices.min(), indices.max() + 1) for indices in there)
                copied = np.asarray(old[bounds])[
                    np.ix_(*(indices - indices.min() for indices in there))
                ]
                if taken is not None:
                    wanted = taken[np.ix_(*there[: taken.ndim])]
                    wanted = wanted.reshape(wanted.shape + (1,) * (copied.ndim - taken.ndim))
                    copied = np.where(wanted, copied, values[np.ix_(*here)])
                values[np.ix_(*here)] = copied
        dataset[box] = values


def update_solver(path: Path, solver: dict[str, Any]) -> None:
    """Overwrite the text of that attribute, which was given room for it.

    Only those bytes change. So a kill cannot spoil the file, as it could while HDF5 sets one.
    """
    with file_format.read(path) as result:
        old = result.file.attrs["solver"].encode()
    new = json.dumps(solver).encode().ljust(len(old))
    with path.open("r+b") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if new != old and len(new) == len(old) and (start := data.find(old)) >= 0:
            os.pwrite(stream.fileno(), new, start)


def rewrite(path: Path, layout: Layout) -> None:
    with file_format.read(path) as old:
        write(path, layout, [(old, None)])


def trim(path: Path) -> None:
    """Take away the room that was left for arrays to grow."""
    with file_format.read(path) as result:
        if result.layout.padded:
            write(path, _trimmed(result), [(result, None)])


def _trimmed(result: ResultFile) -> Layout:
    layout = result.layout
    used = dict.fromkeys(layout.padded, 1)
    for name, variable in layout.variables.items():
        if layout.padded.isdisjoint(variable.dims):
            continue
        for box in boxes(layout.shape(name)):
            is_filled = ~np.isnan(result.file[name][box])
            for axis, dim in enumerate(variable.dims, len(layout.axes)):
                others = tuple(other for other in range(is_filled.ndim) if other != axis)
                with suppress(IndexError, KeyError):
                    last = np.flatnonzero(is_filled.any(axis=others))[-1]
                    used[dim] = max(used[dim], box[axis].start + last + 1)
    coordinates = {dim: values[: used.get(dim)] for dim, values in layout.coordinates.items()}
    return dataclasses.replace(layout, coordinates=coordinates, padded=set())

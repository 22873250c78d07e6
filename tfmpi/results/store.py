"""Makes result files. Each is written under a temporary name, and renamed once it is whole."""

import errno
import json
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.parallel.comm import Comm
from tfmpi.results import format as file_format
from tfmpi.results.axes import positions
from tfmpi.results.format import Box, Layout, ResultFile
from tfmpi.results.shared_file import SharedFile, sync

_SURELY_TOO_LARGE = 1e9  # bytes; below that, it is the disk that is at fault

_SOLVER_ROOM = 2000  # characters


class Source(NamedTuple):
    result: ResultFile
    tasks: Array | None = None  # those to take, if not all
    frames: int | None = None  # if given, only so many are taken, and no task counts as finished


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
        with (
            temporary(path).open("w+b", file_format.BUFFER) as stream,
            h5py.File(stream, "w") as file,
        ):
            yield file
    except BaseException:
        temporary(path).unlink(missing_ok=True)
        raise


def put_in_place(path: Path) -> None:
    sync(temporary(path))
    temporary(path).replace(path)
    with suppress(OSError):  # not every file system can sync a folder
        sync(path.parent)


def fill_and_put_in_place(path: Path, comm: Comm, fill: Callable[[SharedFile], None]) -> None:
    """Collective. Each rank writes and syncs its part of the file under the temporary name."""
    file = SharedFile(temporary(path), comm)
    try:
        comm.raising_together(fill, file)
        comm.raising_together(file.sync)
    except OSError:
        file.close()
        comm.on_root(temporary(path).unlink)
        raise
    file.close()
    comm.on_root(put_in_place, path)


def allocate(file: Any, name: str, shape: tuple[int, ...], dtype: Any) -> Any:
    """A contiguous dataset that has its place in the file at once."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return file.create_dataset(name, shape, dtype, dcpl=properties)


def write(path: Path, layout: Layout, sources: Sequence[Source] = ()) -> None:
    """In one process, replace `path` by a file of this layout, with the tasks of the sources."""
    with new_file(path, layout.bytes) as file:
        lay_out(file, layout)
        for name, box, values in contents(layout, sources):
            file[name][box] = values
    put_in_place(path)


def lay_out(file: Any, layout: Layout) -> None:
    """Everything but the values of the datasets."""
    attributes = layout.attributes | {"task_dimensions": list(layout.axes)}
    for name, value in ({"format_version": file_format.VERSION} | attributes).items():
        value = json.dumps(value) if name in file_format.JSON_ATTRIBUTES else value
        file.attrs[name] = np.bytes_(f"{value}{' ' * _SOLVER_ROOM}") if name == "solver" else value
    for name, values in (layout.axes | layout.coordinates).items():
        is_text = values.dtype.kind == "U"
        file[name] = values.astype(h5py.string_dtype()) if is_text else values
        file[name].make_scale(name)
        if name in layout.padded:
            file[name].attrs["padded"] = 1
    for name, (own_dims, dtype) in layout.datasets.items():
        dataset = allocate(file, name, layout.shape(name), dtype)
        for axis, dim in enumerate((*layout.axes, *own_dims)):
            dataset.dims[axis].attach_scale(file[dim])
    for name, description in layout.descriptions.items():
        if name in file:
            file[name].attrs.update(description._asdict())
    file["tasks"].attrs["variables"] = json.dumps(list(layout.variables))


def contents(
    layout: Layout, sources: Sequence[Source], rank: int = 0, ranks: int = 1
) -> Iterator[tuple[str, Box, Array]]:
    """One rank's share of the values of a new file. What no source has is blank."""
    task_maps = [
        [positions(values, source.result.layout.axes[axis]) for axis, values in layout.axes.items()]
        for source in sources
    ]
    for name, box in file_format.share_of_boxes(layout, layout.datasets, rank, ranks):
        values = file_format.blanks(box, layout.datasets[name].dtype)
        for (result, taken, frames), maps in zip(sources, task_maps, strict=True):
            if name not in result.file or (frames is not None and name == file_format.CHECKSUMS):
                continue
            _copy(result.file[name], maps, taken, box, values)
            if frames is not None and name in layout.variables:
                later = slice(max(frames - box[len(maps)].start, 0), None)
                values[(slice(None),) * len(maps) + (later,)] = file_format.blank(values.dtype)
        yield name, box, values


def _copy(old: Any, task_maps: list[Array], taken: Array | None, box: Box, values: Array) -> None:
    """Fill in what an old dataset holds of the box. The maps give each task's old index, or -1."""
    maps = [indices[part] for indices, part in zip(task_maps, box, strict=False)]
    for part, known in list(zip(box, old.shape, strict=True))[len(maps) :]:
        indices = np.arange(part.start, part.stop)
        maps.append(np.where(indices < known, indices, -1))
    here = [np.flatnonzero(indices >= 0) for indices in maps]
    if not all(map(len, here)):
        return
    there = [indices[own] for indices, own in zip(maps, here, strict=True)]
    bounds = tuple(slice(indices.min(), indices.max() + 1) for indices in there)
    copied = np.asarray(old[bounds])[np.ix_(*(indices - indices.min() for indices in there))]
    if taken is not None:
        wanted = taken[np.ix_(*there[: taken.ndim])]
        wanted = wanted.reshape(wanted.shape + (1,) * (copied.ndim - taken.ndim))
        copied = np.where(wanted, copied, values[np.ix_(*here)])
    values[np.ix_(*here)] = copied


def update_solver(path: Path, solver: dict[str, Any]) -> None:
    """That attribute has a fixed length, so HDF5 allocates nothing, and a kill spoils nothing."""
    with h5py.File(path, "r+", locking=False) as file:
        old, new = file.attrs["solver"], json.dumps(solver).encode()
        if isinstance(old, bytes) and len(new) <= len(old):
            file.attrs.modify("solver", np.bytes_(new.ljust(len(old))))

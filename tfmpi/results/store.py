"""Writes files, so that each is whole at whatever moment a job dies.

A file is made under a temporary name with all its datasets, and then renamed. After that each rank
writes nothing but raw data into it, on its own.
What takes a `comm` is collective, and the ranks share the work if the file is large.
"""

import errno
import json
import math
import operator
import os
import shutil
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm
from tfmpi.results import format as file_format
from tfmpi.results.axes import positions
from tfmpi.results.format import Box, Layout, ResultFile, boxes, corner

MAX_TRANSFER = 2**30  # bytes; MPI-IO fails above 2 GB
BYTES_PER_RANK = 2**25  # for less, a further rank does not pay
_SURELY_TOO_LARGE = 1e9  # bytes; below that, it is the disk that is at fault
_SOLVER_ROOM = 2000  # characters
_ALONE = Comm()


def refuse_serial_h5py(comm: Comm) -> None:
    if comm.size > 1 and not h5py.get_config().mpi:
        raise InputError(
            f"this h5py is serial, so {comm.size} ranks cannot share a result file.\n"
            "Use ./with-env, or build h5py with HDF5_MPI=ON. On Debian, set H5PY_ALWAYS_USE_MPI=1."
        )


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class SharedFile:
    """Opening and closing are collective."""

    def __init__(self, path: Path, comm: Comm) -> None:
        access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
        if comm.size > 1:
            info = stack.mpi().Info.Create()
            info["romio_ds_write"] = "disable"  # sieving needs locks, and rewrites others' bytes
            access.set_fapl_mpio(comm.raw, info)
            info.Free()
        else:
            access.set_sieve_buf_size(0)  # or small writes would wait in a buffer
            access.set_file_locking(False, True)
        self._path = path
        self._file = h5py.File(h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDWR, access))
        self._datasets: dict[str, tuple[Any, Any]] = {}

    def write(self, name: str, start: tuple[int, ...], values: Array) -> None:
        """Put values at `start`. They span the dataset's last axes, and one index of the others."""
        if name not in self._datasets:
            dataset = self._file[name].id
            self._datasets[name] = dataset, dataset.get_space()
        dataset, space = self._datasets[name]
        values = values.reshape((1,) * (len(start) - values.ndim) + values.shape)
        for box in boxes(values.shape, MAX_TRANSFER // values.itemsize):
            part = np.ascontiguousarray(values[box], values.dtype)
            if start:
                space.select_hyperslab(tuple(map(operator.add, start, corner(box))), part.shape)
            try:
                dataset.write(h5py.h5s.create_simple((part.size,)), space, part)
            except (OSError, RuntimeError) as error:
                raise OSError(f"cannot write to {self._path}; is the disk full? {error}") from None

    def read(self, name: str, index: tuple[int | slice, ...]) -> Array:
        return np.asarray(self._file[name][index])

    def sync(self) -> None:
        """Put this node's writes on the disk, which closing the file does not.

        MPI's own sync is collective, and would make a group wait for all the others.
        """
        sync(self._path)

    def close(self) -> None:
        self._datasets.clear()
        if self._file:
            self._file.close()


class Source(NamedTuple):
    """A result whose tasks go into a new file."""

    path: Path
    tasks: Array | None = None  # those to take, if not all
    frames: int | None = None  # if given, only so many are taken, and no task counts as finished


def real_path(path: Path) -> Path:
    """The file behind a symbolic link, which is the one to replace and to lock."""
    return path.resolve() if path.is_symlink() else path


def temporary(path: Path) -> Path:
    return path.with_name(path.name + ".new")


def save_arrays(path: Path, arrays: dict[str, Any]) -> None:
    path.parent.mkdir(exist_ok=True)
    with temporary(path).open("wb") as stream:
        np.savez(stream, **arrays)
    _put_in_place(path)


def make_file(
    path: Path,
    comm: Comm,
    size: int,
    lay_out: Callable[[Any], None],
    fill: Callable[[SharedFile], None],
) -> None:
    """The first rank lays out an HDF5 file of about that size. Then each rank fills its part."""

    def create() -> None:
        temporary(path).unlink(missing_ok=True)
        _refuse_full_disk(path, size)
        # Python's own file object, since HDF5 does not survive a failed write of its metadata.
        stream = temporary(path).open("w+b", file_format.BUFFER)
        with stream, h5py.File(stream, "w") as file:
            lay_out(file)

    try:
        comm.on_root(create)
        file = SharedFile(temporary(path), comm)
        try:
            comm.raising_together(fill, file)
            comm.raising_together(file.sync)
        except Exception:  # a rank with any other may be alone, and closing is collective
            file.close()
            raise
        file.close()
    except BaseException:
        if comm.rank == 0:
            temporary(path).unlink(missing_ok=True)
        raise
    comm.on_root(_put_in_place, path)


def allocate(file: Any, name: str, shape: tuple[int, ...], dtype: Any) -> Any:
    """A contiguous dataset that has its place in the file at once."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return file.create_dataset(name, shape, dtype, dcpl=properties)


def write(path: Path, layout: Layout, sources: Sequence[Source] = (), comm: Comm = _ALONE) -> None:
    """Replace `path` by a result of this layout. What no source has is blank."""
    ranks = _ranks_for(layout, comm)
    if ranks == 1 and comm.size > 1:
        return comm.on_root(write, path, layout, sources)

    def fill(file: SharedFile) -> None:
        if comm.rank >= ranks:
            return
        with ExitStack() as cleanup:
            olds = [cleanup.enter_context(file_format.read(source.path)) for source in sources]
            places = [
                [positions(values, old.layout.axes[axis]) for axis, values in layout.axes.items()]
                for old in olds
            ]
            for name, box in file_format.share_of_boxes(layout, layout.datasets, comm.rank, ranks):
                values = file_format.blanks(box, layout.datasets[name].dtype)
                for source, old, old_places in zip(sources, olds, places, strict=True):
                    _copy(source, old, old_places, name, box, values)
                file.write(name, file_format.corner(box), values)

    make_file(path, comm, layout.bytes, lambda file: _lay_out(file, layout), fill)


def checksums(path: Path, layout: Layout, comm: Comm) -> Array:
    """Of each task's data as they stand. Only the first rank is sure to have them."""
    # Every rank takes part in the sum, with a number for each task.
    is_shared = layout.bytes > 1000 * math.prod(layout.task_shape)
    ranks = _ranks_for(layout, comm) if is_shared else 1
    own = np.zeros(layout.task_shape, np.uint64)

    def read() -> None:
        if comm.rank < ranks:
            with file_format.read(path) as result:
                own[...] = result.checksums(comm.rank, ranks)

    comm.raising_together(read)
    return np.asarray(comm.sum(own)) if ranks > 1 else own


def trim(path: Path, layout: Layout, comm: Comm = _ALONE) -> None:
    """Take away the room that was left for arrays to grow."""
    if not layout.padded:
        return
    ranks, used = _ranks_for(layout, comm), dict.fromkeys(sorted(layout.padded), 1)
    names = [name for name, v in layout.variables.items() if layout.padded.intersection(v.dims)]

    def measure() -> None:
        if comm.rank >= ranks:
            return
        with file_format.read(path) as result:
            for name, box in file_format.share_of_boxes(layout, names, comm.rank, ranks):
                dims = *layout.axes, *layout.variables[name].dims
                lengths = file_format.filled_shape(result.file[name][box])
                for dim, part, length in zip(dims, box, lengths, strict=True):
                    if length and dim in used:
                        used[dim] = max(used[dim], part.start + length)

    comm.raising_together(measure)
    cut = {dim: layout.coordinates[dim][: comm.max(length)] for dim, length in used.items()}
    trimmed = replace(layout, coordinates=layout.coordinates | cut, padded=set())
    write(path, trimmed, [Source(path)], comm)


def update_solver(path: Path, solver: dict[str, Any]) -> None:
    """That attribute has a fixed length, so HDF5 allocates nothing, and a kill spoils nothing."""
    with h5py.File(path, "r+", locking=False) as file:
        old, new = file.attrs["solver"], json.dumps(solver).encode()
        if isinstance(old, bytes) and len(new) <= len(old):
            file.attrs.modify("solver", np.bytes_(new.ljust(len(old))))


def _ranks_for(layout: Layout, comm: Comm) -> int:
    return min(max(layout.bytes // BYTES_PER_RANK, 1), comm.size)


def _refuse_full_disk(path: Path, size: int) -> None:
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


def _put_in_place(path: Path) -> None:
    sync(temporary(path))
    temporary(path).replace(path)
    with suppress(OSError):  # not every file system can sync a folder
        sync(path.parent)


def _lay_out(file: Any, layout: Layout) -> None:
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


def _copy(
    source: Source, old: ResultFile, places: list[Array], name: str, box: Box, values: Array
) -> None:
    """Fill in what a source holds of the box. `places` are each axis's old indices, or -1."""
    if name not in old.file or (source.frames is not None and name == file_format.CHECKSUMS):
        return
    lengths = list(old.layout.own_shape(name))
    if source.frames is not None and name in old.layout.variables:
        lengths[0] = min(lengths[0], source.frames)
    maps = [indices[part] for indices, part in zip(places, box, strict=False)]
    for part, length in zip(box[len(places) :], lengths, strict=True):
        maps.append(np.arange(part.start, min(part.stop, length)))
    here = [np.flatnonzero(indices >= 0) for indices in maps]
    if not all(map(len, here)):
        return
    there = [indices[own] for indices, own in zip(maps, here, strict=True)]
    bounds = tuple(slice(indices.min(), indices.max() + 1) for indices in there)
    copied = np.asarray(old.file[name][bounds])[np.ix_(*(each - each.min() for each in there))]
    if source.tasks is not None:
        wanted = source.tasks[np.ix_(*there[: len(places)])]
        wanted = wanted.reshape(wanted.shape + (1,) * len(lengths))
        copied = np.where(wanted, copied, values[np.ix_(*here)])
    values[np.ix_(*here)] = copied

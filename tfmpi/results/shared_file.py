"""An HDF5 file whose datasets exist in full, and into which each rank writes on its own.

Nothing but raw data is ever written here, so the file is whole at whatever moment a job dies.
"""

import operator
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm
from tfmpi.results.format import boxes, corner

MAX_TRANSFER = 2**30  # bytes; MPI-IO fails above 2 GB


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

"""The state of an evolution on disk. A new one replaces the old only once it is whole."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from tfmpi import _format
from tfmpi._types import Array
from tfmpi.parallel.hdf5 import SharedFile
from tfmpi.parallel.slab import Slab
from tfmpi.study import store


class Saved(NamedTuple):
    step: int
    frames: int  # that are in the result file
    checksum: int  # of those frames
    variables: Array  # this rank's lines


class Checkpoint:
    """Saving and loading are collective, and need not be by the same number of ranks."""

    def __init__(self, path: Path, slab: Slab) -> None:
        self._path, self._slab, self._comm = path, slab, slab.comm

    def save(self, saved: Saved) -> None:
        shape = (self._slab.nx, *saved.variables.shape[1:])
        own = self._total(saved.variables)

        def create() -> None:
            self._path.parent.mkdir(exist_ok=True)
            with store.new_file(self._path, 16 * int(np.prod(shape))) as file:
                file.attrs["progress"] = json.dumps([*saved[:3], own])
                store.allocate(file, "variables", shape, complex)

        self._comm.agree(create)
        file = SharedFile(store.temporary(self._path), self._comm)
        try:
            self._comm.each(
                lambda: file.write("variables", (self._slab.lines.start, 0, 0), saved.variables)
            )
        except OSError:
            file.close()
            self._comm.agree(store.temporary(self._path).unlink)
            raise
        file.close()
        self._comm.agree(lambda: store.put_in_place(self._path))

    def load(self, checksum_of_frames: Callable[[int], int]) -> Saved | None:
        """None if there is no checkpoint, or if it or the frames before it are damaged."""

        def read() -> tuple[list[int], Array]:
            with h5py.File(self._path, "r", locking=False) as file:
                return json.loads(file.attrs["progress"]), self._slab.own(file["variables"])

        try:
            (step, frames, checksum, expected), variables = self._comm.each(read)
        except (OSError, KeyError, ValueError, RuntimeError):
            return None
        found = self._total(variables), self._comm.agree(lambda: checksum_of_frames(frames))
        return Saved(step, frames, checksum, variables) if found == (expected, checksum) else None

    def remove(self) -> None:
        if self._comm.rank == 0:
            self._path.unlink(missing_ok=True)
            store.temporary(self._path).unlink(missing_ok=True)

    def _total(self, variables: Array) -> int:
        own = int(_format.checksums(variables)) if variables.size else 0
        return sum(self._comm.allgather(own)) % 2**64

"""The state of an evolution on disk. A new one replaces the old only once it is whole."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from tfmpi._types import Array
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.slab import Slab
from tfmpi.results import format as file_format
from tfmpi.results import store


class Checkpoint(NamedTuple):
    """All that a long task needs to go on from a step."""

    step: int
    frames: int  # that it has given so far
    slab: Slab
    variables: Array  # this rank's lines
    progress: str = ""  # for the user


class CheckpointFile:
    """Saving and loading are collective, and need not be by the same number of ranks."""

    def __init__(self, path: Path, comm: Comm) -> None:
        self._path, self._comm = path, comm

    def save(self, saved: Checkpoint, frames_checksum: int) -> None:
        shape = (saved.slab.nx, *saved.variables.shape[1:])
        own = self._total(saved.variables)

        def create() -> None:
            self._path.parent.mkdir(exist_ok=True)
            with store.new_file(self._path, 16 * int(np.prod(shape))) as file:
                file.attrs["progress"] = json.dumps(
                    [saved.step, saved.frames, frames_checksum, own]
                )
                store.allocate(file, "variables", shape, complex)

        self._comm.agree(create)
        start = (saved.slab.lines.start, 0, 0)
        store.fill_and_put_in_place(
            self._path, self._comm, lambda file: file.write("variables", start, saved.variables)
        )

    def exists(self) -> bool:
        return self._comm.agree(self._path.exists)

    def load(self, checksum_of_frames: Callable[[int], int]) -> tuple[Checkpoint, int] | None:
        """With the checksum of its frames. None if there is none, or it or they are damaged."""

        def read() -> tuple[list[int], Slab, Array]:
            with h5py.File(self._path, "r", locking=False) as file:
                slab = Slab(self._comm, *file["variables"].shape[:2])
                return json.loads(file.attrs["progress"]), slab, slab.own(file["variables"])

        try:
            (step, frames, checksum, expected), slab, variables = self._comm.each(read)
        except (OSError, KeyError, ValueError, RuntimeError):
            return None
        if (self._total(variables), checksum_of_frames(frames)) != (expected, checksum):
            return None
        return Checkpoint(step, frames, slab, variables), checksum

    def remove(self) -> None:
        if self._comm.rank == 0:
            self._path.unlink(missing_ok=True)
            store.temporary(self._path).unlink(missing_ok=True)

    def _total(self, variables: Array) -> int:
        own = int(file_format.checksums(variables)) if variables.size else 0
        return sum(self._comm.allgather(own)) % 2**64

"""The state of an evolution on disk. A new one replaces the old only once it is whole."""

import json
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np

from tfmpi._types import Array
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.slab import Slab
from tfmpi.results import format as file_format
from tfmpi.results import store
from tfmpi.results.writer import Index, ResultWriter
from tfmpi.solvers.progress import Checkpoint


class CheckpointFile:
    """Saving and loading are collective, and need not be by the same number of ranks."""

    def __init__(self, path: Path, comm: Comm) -> None:
        self._path, self._comm = path, comm

    def save(self, saved: Checkpoint, frames_checksum: int) -> None:
        shape = (saved.slab.nx, *saved.variables.shape[1:])
        own = _checksum_of_state(self._comm, saved.variables)

        def create() -> None:
            self._path.parent.mkdir(exist_ok=True)
            with store.new_file(self._path, 16 * int(np.prod(shape))) as file:
                file.attrs["progress"] = json.dumps(
                    [saved.step, saved.frames, frames_checksum, own]
                )
                store.allocate(file, "variables", shape, complex)

        self._comm.on_root(create)
        start = (saved.slab.lines.start, 0, 0)
        store.fill_and_put_in_place(
            self._path, self._comm, lambda file: file.write("variables", start, saved.variables)
        )

    def exists(self) -> bool:
        return self._comm.on_root(self._path.exists)

    def load(self, checksum_of_frames: Callable[[int], int]) -> tuple[Checkpoint, int] | None:
        """With the checksum of its frames. None if there is none, or it or they are damaged."""

        def read() -> tuple[list[int], Slab, Array]:
            with h5py.File(self._path, "r", locking=False) as file:
                slab = Slab(self._comm, *file["variables"].shape[:2])
                return json.loads(file.attrs["progress"]), slab, slab.own(file["variables"])

        try:
            (step, frames, checksum, expected), slab, variables = self._comm.raising_together(read)
        except Exception:  # a damaged file fails in many ways
            return None
        found = _checksum_of_state(self._comm, variables), checksum_of_frames(frames)
        if found != (expected, checksum):
            return None
        return Checkpoint(step, frames, slab, variables), checksum

    def remove(self) -> None:
        if self._comm.rank == 0:
            self._path.unlink(missing_ok=True)
            store.temporary(self._path).unlink(missing_ok=True)


class LastState:
    """The checkpoint at which a task ended, in the result file. Both calls are collective."""

    def __init__(self, writer: ResultWriter, task: Index, comm: Comm) -> None:
        self._writer, self._task, self._comm = writer, task, comm

    def save(self, saved: Checkpoint, frames_checksum: int) -> None:
        if not self._writer.layout.has_last_states:
            return
        own = _checksum_of_state(self._comm, saved.variables)
        start = (*self._task, saved.slab.lines.start, 0, 0)
        self._comm.raising_together(
            self._writer.write_raw, file_format.LAST_STATE, start, saved.variables
        )
        if self._comm.rank == 0:
            progress = np.array([saved.step, saved.frames, frames_checksum, own], np.uint64)
            self._writer.write_raw(file_format.LAST_STEP, (*self._task, 0), progress)

    def load(self) -> tuple[Checkpoint, int] | None:
        """As CheckpointFile.load."""
        writer, task, comm = self._writer, self._task, self._comm
        if not writer.layout.has_last_states:
            return None
        progress = comm.on_root(writer.read, file_format.LAST_STEP, task)
        step, frames, checksum, expected = progress.tolist()
        if not frames:
            return None

        def filled(*index: int | slice) -> int:  # a larger lattice in the sweep pads the others
            return int(np.isfinite(writer.read(file_format.LAST_STATE, task + index)).sum())

        every = slice(None)
        nx, ny, size = comm.on_root(
            lambda: (filled(every, 0, 0), filled(0, every, 0), filled(0, 0))
        )
        if 0 in (nx, ny, size):
            return None
        slab = Slab(comm, nx, ny)
        own = slice(slab.lines.start, slab.lines.stop), slice(ny), slice(size)
        variables = comm.raising_together(writer.read, file_format.LAST_STATE, task + own)
        found = _checksum_of_state(comm, variables), writer.checksum_of_frames(task, frames)
        if found != (expected, checksum):
            return None
        return Checkpoint(step, frames, slab, variables), checksum


def _checksum_of_state(comm: Comm, variables: Array) -> int:
    own = int(file_format.checksums(variables)) if variables.size else 0
    return sum(comm.allgather(own)) % 2**64

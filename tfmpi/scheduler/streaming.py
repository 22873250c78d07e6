"""Long tasks that yield frames as they go, and checkpoints from which they can go on."""

import json
import time
from collections.abc import Callable, Generator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tfmpi._types import Array
from tfmpi._warnings import warn
from tfmpi.parallel.slab import Slab
from tfmpi.results import format as file_format
from tfmpi.results import store
from tfmpi.results.format import LAST_STATE, LAST_STEP
from tfmpi.results.store import SharedFile
from tfmpi.scheduler.task import Arrays, Point, Task, TaskResult
from tfmpi.scheduler.worker import Runner, Worker
from tfmpi.solvers.progress import Checkpoint, Stopped

# From a sample, a point and where to go on, to frames and checkpoints that may be saved.
Stream = Callable[[int, Point, Checkpoint | None], Generator[Arrays | Checkpoint, None, None]]


def streaming(stream: Stream, folder: Path, seconds_between_saves: float, marker: str) -> Runner:
    """`marker` names the result that is written last, so that a reader can tell a whole frame."""

    def run(task: Task, worker: Worker) -> TaskResult:
        group, writer = worker.group, worker.writer
        checkpoints = _Checkpoints(task, worker, task.side_file(folder, is_averaged=False))
        restart, total = checkpoints.load(marker)
        first_step, frames = (restart.step, restart.frames) if restart else (0, 0)
        checksum = total if group.rank == 0 else 0
        with closing(stream(task.sample, task.point, restart)) as items:
            del restart  # so that its memory goes once the stream has moved on
            last_save = last_pause = 0.0
            for item in items:
                if not isinstance(item, Checkpoint):
                    place, last = (*task.place, frames), {marker: item.pop(marker)}
                    checksum += group.raising_together(writer.write, place, item)
                    checksum += writer.write(place, last)
                    frames += 1
                    continue
                if item.is_last:
                    checkpoints.save_last(item, checksum)
                    continue
                now = time.monotonic()
                # The first piece includes the set-up, which says nothing about the next.
                piece = now - last_pause if last_pause else 0.0
                last_save = last_save or now
                stops = worker.must_stop(2 * piece, item.progress)
                if stops or group.max(int(now - last_save >= seconds_between_saves)):
                    checkpoints.save(item, checksum)
                    worker.progress.has_advanced |= item.step > first_step
                    last_save = time.monotonic()
                if stops:
                    raise Stopped
                last_pause = time.monotonic()
                del item
        if side_files := group.on_root(checkpoints.files):
            group.raising_together(writer.file.sync)
        return TaskResult({}, side_files=side_files, checksum=writer.total(checksum))

    return run


class _Checkpoints:
    """Of one task: the latest in a side file, and the one at which it ended in the result.

    Each has its variables, and as its progress the step, the number of frames, and the checksums of
    those frames and of the variables. Saving and loading are collective, on any number of ranks.
    """

    def __init__(self, task: Task, worker: Worker, path: Path) -> None:
        self._place, self._path = task.place, path
        self._group, self._writer = worker.group, worker.writer

    def files(self) -> list[Path]:
        return [path for path in (self._path, store.temporary(self._path)) if path.exists()]

    def save(self, saved: Checkpoint, checksum: int) -> None:
        """`checksum` is this rank's part of that of the frames."""
        self._group.raising_together(self._writer.file.sync)  # it is no use without its frames
        shape = (saved.slab.nx, *saved.variables.shape[1:])
        progress = self._progress(saved, checksum)

        def lay_out(file: Any) -> None:
            file.attrs["progress"] = json.dumps(progress)
            store.allocate(file, "variables", shape, complex)

        def fill(file: SharedFile) -> None:
            file.write("variables", (saved.slab.lines.start, 0, 0), saved.variables)

        self._group.on_root(lambda: self._path.parent.mkdir(exist_ok=True))
        store.make_file(self._path, self._group, 16 * int(np.prod(shape)), lay_out, fill)

    def save_last(self, saved: Checkpoint, checksum: int) -> None:
        if not self._writer.layout.has_last_states:
            return
        file, progress = self._writer.file, self._progress(saved, checksum)
        start = (*self._place, saved.slab.lines.start, 0, 0)
        self._group.raising_together(file.write, LAST_STATE, start, saved.variables)
        if self._group.rank == 0:
            file.write(LAST_STEP, (*self._place, 0), np.array(progress, np.uint64))

    def load(self, marker: str) -> tuple[Checkpoint | None, int]:
        """The latest that is whole and whose frames are, with the checksum of those."""
        for read in (self._read_side_file, self._read_last):
            try:
                progress, slab, variables = self._group.raising_together(read)
                saved = Checkpoint(progress[0], progress[1], slab, variables)
            except Exception:  # it may be absent, and a damaged one fails in many ways
                continue
            checksum = self._group.raising_together(self._checksum_of_frames, saved.frames)
            if self._progress(saved, checksum) == progress:
                return saved, progress[2]
        if self._group.rank == 0:
            self._warn_of_lost_work(marker)
        return None, 0

    def _progress(self, saved: Checkpoint, checksum: int) -> list[int]:
        parts = checksum, file_format.checksum(saved.variables)
        return [saved.step, saved.frames, *map(self._writer.total, parts)]

    def _checksum_of_frames(self, frames: int) -> int:
        """This rank's part, as they now stand in the file."""
        file, boxes = self._writer.file, self._writer.layout.boxes_of_task(frames)
        own = islice(boxes, self._group.rank, None, self._group.size)
        return sum(file_format.checksum(file.read(name, self._place + box)) for name, box in own)

    def _read_side_file(self) -> tuple[list[int], Slab, Array]:
        with h5py.File(self._path, "r", locking=False) as file:
            slab = Slab(self._group, *file["variables"].shape[:2])
            return json.loads(file.attrs["progress"]), slab, slab.own(file["variables"])

    def _read_last(self) -> tuple[list[int], Slab, Array]:
        file, place, every = self._writer.file, self._place, slice(None)

        def outline() -> tuple[list[int], list[int]]:
            progress = file.read(LAST_STEP, place).tolist()
            if not progress[1]:
                raise LookupError("the task has not ended before")
            # A larger lattice in the sweep pads the others.
            edges = (every, 0, 0), (0, every, 0), (0, 0, every)
            return progress, [np.isfinite(file.read(LAST_STATE, place + e)).sum() for e in edges]

        progress, (nx, ny, size) = self._group.on_root(outline)
        slab = Slab(self._group, int(nx), int(ny))
        own = slice(slab.lines.start, slab.lines.stop), slice(ny), slice(size)
        return progress, slab, file.read(LAST_STATE, place + own)

    def _warn_of_lost_work(self, marker: str) -> None:
        if self._path.exists():
            cause = "its checkpoint, or a frame before it, is damaged"
        elif not np.isnan(self._writer.file.read(marker, (*self._place, 0))):
            cause = "an earlier run began it, but left no checkpoint"
        else:
            return
        where = file_format.describe_task(self._writer.layout.axes, self._place)
        warn(f"the task {where} starts again from step 0: {cause}.")

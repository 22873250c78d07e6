"""Writes tasks into the result file, and grows it when they do not fit.

Small results wait in memory and go in batches, which spares the disks. A task's checksum goes last.
Until it matches the data, the task counts as not done.
"""

import math
import time
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.parallel.comm import Comm
from tfmpi.results import format as file_format
from tfmpi.results import store
from tfmpi.results.arrays import ArraySpec, grown
from tfmpi.results.format import Layout
from tfmpi.results.store import SharedFile
from tfmpi.scheduler.task import Arrays, Task, TaskResult

SECONDS_PER_BATCH = 3.0  # the work that a kill may cost each group
_BYTES_PER_BATCH, _MAX_STACKED_BYTES = 2**22, 2**24
_SPARE_ROOM = 0.25
# A file that has had to grow before is given twice what it needs, while that is cheap.
_SPARE_ROOM_AGAIN, _MAX_BYTES_TO_DOUBLE = 1.0, 2**28


class Need(NamedTuple):
    """What a result needs before it can be written."""

    specs: tuple[tuple[str, ArraySpec], ...]
    has_failure: bool
    is_distributed: bool  # so that all ranks of its group write it


class Writer:
    """All ranks of a group hold one, and call it alike. The first writes what they all know.
    Opening, growing and closing the file are collective over `comm`."""

    def __init__(self, path: Path, layout: Layout, comm: Comm, group: Comm) -> None:
        self._path, self._comm, self._group = path, comm, group
        self.layout, self.file = layout, SharedFile(path, comm)
        self.unsaved: dict[Need, list[tuple[Task, TaskResult]]] = {}
        self._bytes = 0
        self._last_save = -math.inf  # the first result shows at once whether it can be stored

    def add(self, task: Task, result: TaskResult, seconds_of_next_task: float) -> bool:
        """Returns whether it is time to save."""
        arrays = result.arrays or {}

        def assess() -> tuple[Need, bool]:
            specs = tuple((name, array.spec) for name, array in arrays.items())
            is_distributed = any(array.is_distributed for array in arrays.values())
            self._bytes += sum(values.nbytes for a in arrays.values() for _, values in a.parts)
            seconds = time.monotonic() - self._last_save + seconds_of_next_task
            is_due = seconds > SECONDS_PER_BATCH or self._bytes > _BYTES_PER_BATCH
            is_urgent = is_distributed or result.has_more or bool(result.side_files)
            return Need(specs, bool(result.failure), is_distributed), is_due or is_urgent

        need, is_due = self._group.on_root(assess)
        if arrays and not is_due:  # the next task may use the same memory
            result.arrays = {name: array.copy() for name, array in arrays.items()}
        self.unsaved.setdefault(need, []).append((task, result))
        return is_due

    def save(self, alone: bool = False) -> None:
        """Write those that fit. After a fault, `alone` leaves out what needs the other ranks."""
        ready, self._bytes = [], 0
        for need in list(self.unsaved):
            if (alone and need.is_distributed) or not self._has_room(need):
                continue
            for task, result in self.unsaved.pop(need):
                if need.is_distributed:
                    result.checksum = self.total(self.write(task.place, result.arrays or {}))
                    result.arrays = {}
                ready.append((task, result))
        if ready and self._group.rank == 0:
            self._finish(ready)
            self._last_save = time.monotonic()

    def grow(self, needs: Collection[Need]) -> None:
        layout = self._with_room(needs, _SPARE_ROOM_AGAIN)
        if not self.layout.padded or layout.bytes > _MAX_BYTES_TO_DOUBLE:
            layout = self._with_room(needs, _SPARE_ROOM)
        self.file.close()
        try:
            store.write(self._path, layout, [store.Source(self._path)], self._comm)
            self.layout = layout
        finally:
            self.file = SharedFile(self._path, self._comm)

    def write(self, place: tuple[int, ...], arrays: Arrays) -> int:
        """At once, as a task or as its frame. Returns this rank's part of the checksum."""
        checksum = 0
        for name, array in arrays.items():
            if array.is_distributed or self._group.rank == 0:
                for start, values in array.parts:
                    self.file.write(name, place + start, values)
                    checksum += file_format.checksum(values)
        return checksum

    def total(self, checksum: int) -> int:
        """The sum of the ranks' parts of a checksum."""
        return sum(self._group.allgather(checksum)) % 2**64

    def _with_room(self, needs: Collection[Need], spare: float) -> Layout:
        layout = grown(self.layout, (spec for need in needs for spec in need.specs), spare)
        layout.has_reasons |= any(need.has_failure for need in needs)
        return layout

    def _has_room(self, need: Need) -> bool:
        try:
            return self._with_room([need], 0).is_like(self.layout)
        except (InputError, Warning):  # which all ranks will raise together, in `grow`
            return False

    def _finish(self, ready: list[tuple[Task, TaskResult]]) -> None:
        for task, result in ready:
            if result.failure or task.has_failed:  # an empty reason clears an earlier one
                reason = np.array(result.failure.encode(), file_format.REASON_TYPE)
                self.file.write(file_format.REASONS, task.place, reason)
        done = {task.number: (task, result) for task, result in ready if result.arrays is not None}
        numbers = np.array(sorted(done), int)
        for run in np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1) if done else []:
            self._write_consecutive([done[number] for number in run])
        if side_files := [path for _, result in ready for path in result.side_files]:
            self.file.sync()  # before the copies go from which the tasks could be restored
            for path in side_files:
                path.unlink(missing_ok=True)

    def _write_consecutive(self, run: list[tuple[Task, TaskResult]]) -> None:
        """Neighbours in the file take few calls, unless their padding would fill the memory."""
        first, results = run[0][0].number, [result.arrays or {} for _, result in run]
        sums = np.array([result.checksum for _, result in run], np.uint64)
        for name in dict.fromkeys(name for arrays in results for name in arrays):
            shape, dtype = self.layout.own_shape(name), np.dtype(self.layout.variables[name].dtype)
            own = {row: arrays[name] for row, arrays in enumerate(results) if name in arrays}
            if len(run) == 1 or len(run) * math.prod(shape) * dtype.itemsize > _MAX_STACKED_BYTES:
                written = [self.write(run[row][0].place, {name: own[row]}) for row in own]
                sums[list(own)] += np.array(written, np.uint64)
                continue
            rows = np.full((len(run), *shape), file_format.blank(dtype), dtype)
            for row, array in own.items():
                filled: Any = (row, *map(slice, array.spec.shape))
                rows[filled] = array.values
            self._write_rows(name, first, rows)
            sums += file_format.checksums(rows, 1)
        self._write_rows(file_format.CHECKSUMS, first, file_format.stored_checksum(sums))

    def _write_rows(self, name: str, first: int, rows: Array) -> None:
        for box in file_format.boxes_between(self.layout.task_shape, first, first + len(rows)):
            lengths = [part.stop - part.start for part in box]
            some, rows = np.split(rows, [math.prod(lengths)])
            start = file_format.corner(box) + (0,) * (rows.ndim - 1)
            self.file.write(name, start, some.reshape((*lengths, *rows.shape[1:])))

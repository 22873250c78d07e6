"""Results wait here until they are written. Small ones go in batches, which spares the disks."""

import math
import time
from dataclasses import dataclass, field
from typing import NamedTuple

from tfmpi.parallel.comm import Comm
from tfmpi.results.arrays import ArraySpec
from tfmpi.results.labels import are_same, warn_of_lost_labels
from tfmpi.results.writer import ResultWriter
from tfmpi.scheduler.task import Arrays, Task, TaskResult

SECONDS_PER_BATCH = 3.0  # the work that a kill may cost each group
_BYTES_PER_BATCH = 2**22


@dataclass
class Resize:
    """The space in the file that results need before they can be written."""

    specs: list[dict[str, ArraySpec]] = field(default_factory=list)
    for_failure: bool = False


class _Unsaved(NamedTuple):
    task: Task
    result: TaskResult
    specs: dict[str, ArraySpec]
    is_distributed: bool


class Batch:
    """All ranks of a group hold one, and call it alike. The first writes what they all know."""

    def __init__(self, writer: ResultWriter, group: Comm) -> None:
        self._writer, self._group = writer, group
        self._unsaved: list[_Unsaved] = []
        self._bytes = 0
        self._last_save = -math.inf  # the first result shows at once whether it can be stored

    def add(self, task: Task, result: TaskResult, seconds_of_next_task: float) -> bool:
        """Returns whether it is time to save."""

        def assess() -> tuple[dict[str, ArraySpec], bool, bool]:
            arrays = result.arrays or {}
            is_distributed = any(array.is_distributed for array in arrays.values())
            self._bytes += sum(values.nbytes for a in arrays.values() for _, values in a.parts)
            seconds = time.monotonic() - self._last_save + seconds_of_next_task
            is_due = seconds > SECONDS_PER_BATCH or self._bytes > _BYTES_PER_BATCH
            is_urgent = is_distributed or result.has_more or bool(result.once_saved)
            return {name: a.spec for name, a in arrays.items()}, is_distributed, is_due or is_urgent

        specs, is_distributed, is_due = self._group.on_root(assess)
        if result.arrays and not is_due:  # the next task may use the same memory
            result.arrays = {name: array.copy() for name, array in result.arrays.items()}
        self._unsaved.append(_Unsaved(task, result, specs, is_distributed))
        return is_due

    def save(self, alone: bool = False) -> None:
        """Write those that fit. After a fault, `alone` leaves out what needs the other ranks."""
        ready, waiting = list[_Unsaved](), list[_Unsaved]()
        for entry in self._unsaved:
            fits = self._writer.has_room(entry.specs, bool(entry.result.failure))
            if fits and not (alone and entry.is_distributed):
                ready.append(entry)
            else:
                waiting.append(entry)
        self._unsaved, self._bytes = waiting, 0
        if ready:
            self._write(ready)
            self._last_save = time.monotonic()

    def needed_resize(self) -> Resize | None:
        """What those need that `save` has left."""
        if not self._unsaved:
            return None
        distinct = {tuple(entry.specs.items()): entry.specs for entry in self._unsaved}
        return Resize(list(distinct.values()), any(entry.result.failure for entry in self._unsaved))

    def _write(self, entries: list[_Unsaved]) -> None:
        writer = self._writer
        finished: dict[int, tuple[Arrays, int]] = {}
        for task, result, _, is_distributed in entries:
            if result.arrays is not None and is_distributed:
                finished[task.number] = {}, writer.total(writer.write(task.index, result.arrays))
            elif result.arrays is not None:
                finished[task.number] = result.arrays, result.checksum
        if self._group.rank > 0:
            return
        for dim, labels in {pair for e in entries for s in e.specs.values() for pair in s.labels}:
            if not are_same(writer.layout.coordinates[dim], labels):
                warn_of_lost_labels(dim)
        for task, result, _, _ in entries:
            if result.failure or task.has_failed:
                writer.record_failure(task.index, result.failure)
        writer.finish(finished)
        for _, result, _, _ in entries:
            if result.once_saved:
                writer.sync()  # before the copy goes from which the task could be restored
            for tidy in result.once_saved:
                tidy()

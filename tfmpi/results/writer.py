"""Writing tasks into the result file while a run goes on, and growing it when they do not fit."""

import itertools
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tfmpi._types import Array
from tfmpi.parallel.comm import Comm
from tfmpi.results import format as file_format
from tfmpi.results import rewriting
from tfmpi.results.arrays import ArraySpec, ResultArray, fits, grown
from tfmpi.results.shared_file import SharedFile

_SPARE_ROOM = 0.25
# A file that has had to grow before is given twice what it needs, while that is cheap.
_SPARE_ROOM_AGAIN, _MAX_BYTES_TO_DOUBLE = 1.0, 2**28
_MAX_STACKED_BYTES = 2**24

Index = tuple[int, ...]
Arrays = Mapping[str, ResultArray]


class ResultWriter:
    """Opening, growing and closing are collective over `comm`. A task is written by its `group`.

    A task's checksum goes last. Until it matches the data, the task counts as not done.
    """

    def __init__(self, path: Path, layout: file_format.Layout, comm: Comm, group: Comm) -> None:
        self._path, self._comm, self._group = path, comm, group
        self.layout = layout
        self._file = SharedFile(path, comm)

    def has_room(self, specs: Mapping[str, ArraySpec], for_failure: bool) -> bool:
        return fits(self.layout, specs) and (self.layout.has_reasons or not for_failure)

    def grow(self, specs: Iterable[Mapping[str, ArraySpec]], for_failures: bool) -> None:
        specs = list(specs)
        layout = grown(self.layout, specs, _SPARE_ROOM_AGAIN)
        if not self.layout.padded or layout.bytes > _MAX_BYTES_TO_DOUBLE:
            layout = grown(self.layout, specs, _SPARE_ROOM)
        layout.has_reasons |= for_failures
        self._file.close()
        try:
            rewriting.rewrite(self._path, layout, self._comm)
            self.layout = layout
        finally:
            self._file = SharedFile(self._path, self._comm)

    def write(self, index: Index, arrays: Arrays) -> int:
        """At the index of a task or of its frame. Returns this rank's part of the checksum."""
        checksum = 0
        for name, array in arrays.items():
            if array.is_distributed or self._group.rank == 0:
                for start, values in array.parts:
                    self._file.write(name, index + start, values)
                    checksum += int(file_format.checksums(values)) if values.size else 0
        return checksum

    def total(self, checksum: int) -> int:
        """The sum of the ranks' parts of a checksum."""
        return sum(self._group.allgather(checksum)) % 2**64

    def finish(self, tasks: Mapping[int, tuple[Arrays, int]]) -> None:
        """On one rank, write the arrays of tasks and then their checksums, in few calls.

        tasks: by flat index, the arrays, and the checksum of what was written before.
        """
        for run in file_format.consecutive(np.array(sorted(tasks), int)):
            totals = np.array([tasks[number][1] for number in run], np.uint64)
            for name in dict.fromkeys(name for number in run for name in tasks[number][0]):
                arrays = [tasks[number][0].get(name) for number in run]
                totals += self._write_consecutive(name, int(run[0]), arrays)
            self._write_rows(file_format.CHECKSUMS, run[0], file_format.stored_checksum(totals))

    def record_failure(self, index: Index, reason: str) -> None:
        """An empty reason clears an earlier one."""
        self._file.write(
            file_format.REASONS, index, np.array(reason.encode(), file_format.REASON_TYPE)
        )

    def write_raw(self, name: str, start: Index, values: Array) -> None:
        """Into a dataset that is no part of a task's checksum."""
        self._file.write(name, start, values)

    def read(self, name: str, index: tuple[int | slice, ...]) -> Array:
        return self._file.read(name, index)

    def checksum_of_frames(self, index: Index, frames: int) -> int:
        """Of a task's first frames, as they now stand in the file. The group shares the reading."""
        pieces = (
            (name, box)
            for name in self.layout.variables
            for box in file_format.boxes((frames, *self.layout.shape(name)[len(index) + 1 :]))
        )
        own = itertools.islice(pieces, self._group.rank, None, self._group.size)
        sums = (int(file_format.checksums(self._file.read(name, index + box))) for name, box in own)
        return self.total(self._group.raising_together(sum, sums))

    def sync(self) -> None:
        self._file.sync()

    def close(self) -> None:
        self._file.close()

    def _write_consecutive(self, name: str, first: int, arrays: list[ResultArray | None]) -> Array:
        """One result of consecutive tasks. Returns the checksum of each."""
        shape, dtype = self.layout.shape(name), self.layout.variables[name].dtype
        own_shape = shape[len(self.layout.axes) :]
        size = len(arrays) * math.prod(own_shape) * self.layout.itemsize(name)
        if len(arrays) == 1 or size > _MAX_STACKED_BYTES:
            sums = []
            for number, array in enumerate(arrays, first):
                index = tuple(map(int, np.unravel_index(number, self.layout.task_shape)))
                sums.append(self.write(index, {name: array}) if array else 0)
            return np.array(sums, np.uint64)
        rows = np.full((len(arrays), *own_shape), file_format.blank(dtype), dtype)
        for row, array in enumerate(arrays):
            if array:
                filled: Any = (row, *map(slice, array.spec.shape))
                rows[filled] = array.parts[0][1]
        self._write_rows(name, first, rows)
        return file_format.checksums(rows, 1)

    def _write_rows(self, name: str, first: int, rows: Array) -> None:
        for box in file_format.boxes_between(self.layout.task_shape, first, first + len(rows)):
            lengths = [part.stop - part.start for part in box]
            some, rows = np.split(rows, [math.prod(lengths)])
            start = file_format.corner(box) + (0,) * (rows.ndim - 1)
            self._file.write(name, start, some.reshape((*lengths, *rows.shape[1:])))

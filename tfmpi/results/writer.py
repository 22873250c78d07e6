"""Writing tasks into the result file while a run goes on, and growing it when they do not fit."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from tfmpi._types import Array
from tfmpi.parallel.comm import Comm
from tfmpi.results import format as file_format
from tfmpi.results import store
from tfmpi.results.arrays import ArraySpec, ResultArray, fits, grown
from tfmpi.results.shared_file import SharedFile

_SPARE_ROOM = 0.25

Index = tuple[int, ...]


class ResultWriter:
    """Opening, growing and closing are collective over `comm`. A task is written by its `group`."""

    def __init__(self, path: Path, layout: file_format.Layout, comm: Comm, group: Comm) -> None:
        self._path, self._comm, self._group = path, comm, group
        self.layout = layout
        self._file = SharedFile(path, comm)

    def has_room(self, specs: Mapping[str, ArraySpec], for_failure: bool) -> bool:
        return fits(self.layout, specs) and (self.layout.has_reasons or not for_failure)

    def grow(self, specs: Iterable[Mapping[str, ArraySpec]], for_failures: bool) -> None:
        layout = grown(self.layout, specs, _SPARE_ROOM)
        layout.has_reasons |= for_failures
        self._file.close()
        self._comm.agree(store.rewrite, self._path, layout)
        self.layout, self._file = layout, SharedFile(self._path, self._comm)

    def write(self, index: Index, arrays: Mapping[str, ResultArray]) -> int:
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

    def finish(self, index: Index, checksum: int | None, failure: str) -> None:
        """The checksum goes last. Until it matches the data, the task counts as not done."""
        total = None if checksum is None else self.total(checksum)
        if self._group.rank > 0:
            return
        if self.layout.has_reasons:
            reason = np.array(failure.encode(), file_format.REASON_TYPE)
            self._file.write(file_format.REASONS, index, reason)
        if total is not None:
            stored = np.array(file_format.stored_checksum(total), np.uint64)
            self._file.write(file_format.CHECKSUMS, index, stored)

    def read(self, name: str, index: Index) -> Array:
        return self._file.read(name, index)

    def checksum_of_frames(self, index: Index, frames: int) -> int:
        """Of a task's first frames, as they now stand in the file."""
        total = 0
        for name in self.layout.variables:
            for box in file_format.boxes((frames, *self.layout.shape(name)[len(index) + 1 :])):
                total += int(file_format.checksums(self._file.read(name, index + box)))
        return total % 2**64

    def close(self) -> None:
        self._file.close()

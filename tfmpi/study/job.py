"""One task as its group of ranks sees it: its place in the sweep and in the file."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tfmpi import _format
from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.hdf5 import SharedFile
from tfmpi.study.entries import Entry

# Faults of one sample. Any other is a fault of the program, and ends the run.
NUMERICAL_FAILURES = (ConvergenceError, np.linalg.LinAlgError, ArithmeticError)


@dataclass
class Outcome:
    entries: dict[str, Entry] | None = None  # None if the task failed outright
    failure: str = ""
    has_more: bool = False  # the task is to be called again
    once_saved: Callable[[], None] | None = None


@dataclass
class Job:
    index: tuple[int, ...]
    point: dict[str, Any]  # with "sample", unless samples are averaged
    group: Comm
    layout: _format.Layout
    file: SharedFile
    has_data: bool
    # Collective. Given the length of the next piece of work, and a word on progress.
    must_stop: Callable[[float, str], bool]
    # Collective. Given this rank's failure or nothing, it gives the group's.
    group_failure: Callable[[str], str]
    checksum: int = 0  # of what this rank has written

    def write(self, entries: Mapping[str, Entry], within: tuple[int, ...] = ()) -> None:
        """`within` indexes the first of the variables' own dimensions, such as the frame."""
        for name, (_, parts, is_shared) in entries.items():
            for start, values in parts if is_shared or self.group.rank == 0 else ():
                self.file.write(name, self.index + within + start, values)
                self.checksum += int(_format.checksums(values)) if values.size else 0

    def checksum_in_file(self, frames: int) -> int:
        """Of the task's first frames, as they now stand in the file."""
        total = 0
        for name in self.layout.variables:
            for box in _format.boxes((frames, *self.layout.shape(name)[len(self.index) + 1 :])):
                total += int(_format.checksums(self.file.read(name, self.index + box)))
        return total % 2**64

    def side_file(self, folder: Path) -> Path:
        """A name for this task alone, which does not change when the sweep is extended."""
        point = {name: v if isinstance(v, str) else float(v) for name, v in self.point.items()}
        return folder / hashlib.sha256(json.dumps(point, sort_keys=True).encode()).hexdigest()[:16]

    def read(self, name: str) -> Array:
        return self.file.read(name, self.index)


Task = Callable[[Job], Outcome]


def reason_for(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())

"""What the scheduler runs, and what it gets back."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from tfmpi.results.arrays import ResultArray

Point = dict[str, Any]  # a value for each name of the sweep
Arrays = dict[str, ResultArray]
# The user's work, from a sample and a point to results. It sees neither the file nor the scheduler.
Function = Callable[[int, Point], Any]


class Task(NamedTuple):
    """One sample of one point; or one point, if samples are averaged."""

    number: int
    place: tuple[int, ...]  # in the file's datasets
    point: Point
    sample: int
    has_data: bool
    has_failed: bool  # in an earlier run, whose reason stands in the file

    def side_file(self, folder: Path, is_averaged: bool) -> Path:
        """A name for this task alone, which does not change when the sweep is extended."""
        values = self.point if is_averaged else self.point | {"sample": self.sample}
        key = {name: v if isinstance(v, str) else float(v) for name, v in values.items()}
        return folder / hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:16]


@dataclass
class TaskResult:
    arrays: Arrays | None = None  # None if the task failed outright
    failure: str = ""
    has_more: bool = False  # the task is to be run again
    side_files: list[Path] = field(default_factory=list)  # the first rank's, to go once it is saved
    checksum: int = 0  # of what is written already

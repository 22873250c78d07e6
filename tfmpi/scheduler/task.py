"""What the scheduler runs, and what it gets back."""

import hashlib
import json
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tfmpi.errors import ConvergenceError
from tfmpi.parallel.comm import Comm
from tfmpi.results.arrays import ResultArray
from tfmpi.results.writer import Index, ResultWriter
from tfmpi.scheduler.faults import FaultHandler
from tfmpi.scheduler.progress import Progress
from tfmpi.scheduler.stopping import StopControl
from tfmpi.solvers.progress import Checkpoint

# Faults of one sample. Any other is a fault of the program, and ends the run.
NUMERICAL_FAILURES = (ConvergenceError, np.linalg.LinAlgError, ArithmeticError)

Point = dict[str, Any]  # a value for each name of the sweep
Arrays = dict[str, ResultArray]

# The two forms of the user's work. Neither sees the file or the scheduler.
# From a sample and a point to a dict of results:
Function = Callable[[int, Point], Any]
# From those and where to go on, to frames, with checkpoints that the scheduler may save:
Stream = Callable[[int, Point, Checkpoint | None], Generator[Arrays | Checkpoint, None, None]]


@dataclass(frozen=True)
class Task:
    """One sample of one point; or one point, if samples are averaged."""

    number: int
    index: Index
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
    once_saved: list[Callable[[], None]] = field(default_factory=list)  # on the first rank
    checksum: int = 0  # of the frames that are written already


@dataclass(frozen=True)
class Services:
    """What a runner may use of the scheduler."""

    group: Comm
    writer: ResultWriter
    stopping: StopControl
    faults: FaultHandler
    progress: Progress


# Runs the user's work for a task: once, for a mean, or as a stream. None means that it stopped.
Runner = Callable[[Task, Services], TaskResult | None]

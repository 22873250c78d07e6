"""The tasks. Each group of ranks works out its own, so that dealing needs no messages."""

import hashlib
import json
import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tfmpi._types import Array
from tfmpi.results.arrays import ResultArray
from tfmpi.results.axes import positions
from tfmpi.scheduler.plan import Output

Point = dict[str, Any]  # a value for each name of the sweep
Arrays = dict[str, ResultArray]
# The user's work, from a sample and a point to results. It sees neither the file nor the scheduler.
Function = Callable[[int, Point], Any]
_RUN_LENGTH = 32  # tasks, where there are enough
_MIN_BLOCKS = 64  # so that costly and cheap points spread evenly over the groups
_GOLDEN_RATIO = 0.6180339887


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


class TaskList:
    """A group gets a run of consecutive tasks from each block of points, since those are
    neighbours in the file and can be written together. It takes its runs in turns, so that all
    points gain samples at one pace.

    A group computes a clean point once for all its samples, so those go to as few groups as can
    take them without a change of their shares.
    """

    def __init__(
        self, output: Output, group: int, groups: int, clean_points: Sequence[Point] = ()
    ) -> None:
        layout = output.layout
        self._shape = layout.task_shape
        self._values = {name: values.tolist() for name, values in layout.axes.items()}
        samples = len(self._values.get("sample", [0]))
        points = math.prod(self._shape) // samples
        points_per_block = max(min(_RUN_LENGTH * groups // samples, points // _MIN_BLOCKS), 1)
        blocks = output.pending // (samples * points_per_block)
        owners, point_numbers = _owners(blocks, groups), output.pending // samples
        clean = np.flatnonzero(np.isin(point_numbers, _numbers_of(clean_points, layout.axes)))
        # In a scattered order, or the last group would get all the costly points.
        clean = clean[np.argsort(point_numbers[clean] * _GOLDEN_RATIO % 1, kind="stable")]
        owners[clean] = np.sort(owners[clean])
        is_own = owners == group
        self._numbers = output.pending[is_own]
        starts = np.flatnonzero(np.diff(blocks[is_own], prepend=-1)).tolist()
        self._runs = deque(range(*ends) for ends in pairwise([*starts, len(self._numbers)]))
        self._with_data, self._failed = set(output.with_data.tolist()), set(output.failed.tolist())
        self.left = len(self._numbers)

    def current(self) -> Task:
        number = int(self._numbers[self._runs[0].start])
        index = tuple(map(int, np.unravel_index(number, self._shape))) if self._shape else ()
        point = {name: v[i] for (name, v), i in zip(self._values.items(), index, strict=True)}
        sample = point.pop("sample", 0)
        has_data, has_failed = number in self._with_data, number in self._failed
        return Task(number, index, point, sample, has_data, has_failed)

    def finish(self, task: Task, has_more: bool, ends_turn: bool) -> None:
        if has_more:
            self._with_data.add(task.number)
            return
        self.left -= 1
        if rest := self._runs.popleft()[1:]:
            if ends_turn:
                self._runs.append(rest)
            else:
                self._runs.appendleft(rest)


def _numbers_of(points: Sequence[Point], axes: dict[str, Array]) -> Array:
    """Among the points of the file, which may hold other values and in another order."""
    numbers, is_known = np.zeros(len(points), int), np.ones(len(points), bool)
    for name, values in axes.items():
        if points and name != "sample":
            distinct, which = np.unique([point[name] for point in points], return_inverse=True)
            places = positions(distinct, values)[which]
            numbers = numbers * len(values) + places
            is_known &= places >= 0
    return np.asarray(numbers[is_known])


def _owners(blocks: Array, groups: int) -> Array:
    """Each group gets as many tasks of a block as dealing in turn would give it, side by side."""
    dealt = np.arange(len(blocks)) % groups
    # The groups' order changes from block to block, or the first would get all the cheap points.
    place = (dealt + (blocks * _GOLDEN_RATIO % 1 * groups).astype(int)) % groups
    return np.asarray(dealt[np.lexsort((place, blocks))])

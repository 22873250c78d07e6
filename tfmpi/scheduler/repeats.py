"""Notices a task that has disorder, but gives its models the same sample every time."""

from typing import Any

from tfmpi._warnings import warn
from tfmpi.model.disorder import recording_draws
from tfmpi.parallel.comm import Comm, current_task_group
from tfmpi.results.arrays import arrays_of
from tfmpi.results.format import Layout, checksums
from tfmpi.scheduler.task import Function, Point

_MAX_WATCHED_TASKS = 1000  # on each rank


class RepeatWatch:
    """Calls the task. Equal results alone prove nothing, since a Chern number is often so."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self._seen: list[tuple[tuple[Any, ...], tuple[Any, ...]]] = []  # points and outcomes

    def __call__(self, sample: int, point: Point) -> Any:
        group = current_task_group()
        if len(self._seen) >= _MAX_WATCHED_TASKS or (group and group.rank):
            return self._function(sample, point)
        with recording_draws() as draws:
            results = self._function(sample, point)
        outcome = (frozenset(draws), _checksum(results)) if draws else ()
        self._seen.append((tuple(point.values()), outcome))
        return results

    def warn(self, comm: Comm) -> None:
        """Collective."""
        seen = [task for of_rank in comm.allgather(self._seen) for task in of_rank if task[1]]
        points = len({point for point, _ in seen})
        if len(set(seen)) == points < len(seen) and comm.rank == 0:
            warn(
                "all samples of this sweep are equal, although its task has disorder or random "
                "vectors. Leave `sample` out of its models, or give sample=sample, and "
                "run it again with overwrite=True."
            )


def _checksum(results: Any) -> int:
    parts = [part for array in arrays_of(results, Layout({})).values() for _, part in array.parts]
    return sum(int(checksums(part)) for part in parts if part.size)

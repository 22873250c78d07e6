"""Whether a script still gives the numbers of an older result. Only its task knows its models, so a
few of the finished tasks are computed again."""

from pathlib import Path

import numpy as np

from tfmpi.parallel.comm import Comm, task_group
from tfmpi.results.arrays import arrays_of
from tfmpi.results.format import describe_task, read
from tfmpi.scheduler.task import Function

_POINTS = 8
_TOLERANCE = 1e-7  # against the largest number of each result


def changed_numbers(function: Function, ranks_per_task: int, path: Path, comm: Comm) -> str:
    """Collective. The first group computes them."""
    with comm.split(ranks_per_task) as group, task_group(group):
        is_first = comm.rank < ranks_per_task
        own = comm.raising_together(lambda: _compared(function, path) if is_first else "")
    return max(comm.allgather(own))


def _compared(function: Function, path: Path) -> str:
    with read(path) as result:
        layout, causes = result.layout, []
        if layout.attributes["averaged"]:
            return "a script's means cannot be checked against today's samples"
        is_finished = result.finished()
        points = np.argwhere(is_finished.any(axis=-1))
        spread = np.linspace(0, len(points) - 1, min(_POINTS, len(points)))
        for point in points[spread.round().astype(int)].tolist():
            task = (*point, int(np.flatnonzero(is_finished[*point])[-1]))
            values = {
                name: v[n].item() for (name, v), n in zip(layout.axes.items(), task, strict=True)
            }
            arrays = arrays_of(function(values.pop("sample"), values) or {}, layout)
            for name in arrays.keys() & layout.variables.keys():
                stored = np.asarray(result.file[name][task])
                for start, now in arrays[name].parts:
                    then = stored[tuple(map(slice, start, np.add(start, now.shape)))]
                    if now.dtype.kind == "c":  # the phase of a state is free
                        now, then = abs(now), abs(then)
                    scale = _TOLERANCE * np.nanmax(abs(then), initial=1e-300)
                    if now.shape != then.shape or not np.allclose(now, then, 0, scale, True):
                        causes.append(f"{name} differs at {describe_task(layout.axes, task)}")
    return causes[0] if causes else ""

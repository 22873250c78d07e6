"""tf.sweep, for scripts.

Only a script's task knows its models. So before a result in format 1 is extended, a few of its
finished tasks are computed again.
"""

import inspect
import json
import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._fingerprint import fingerprint
from tfmpi._running_task import running
from tfmpi.errors import InputError
from tfmpi.parallel.comm import Comm, resolve, task_group, world
from tfmpi.results.arrays import arrays_of
from tfmpi.results.format import describe_task, read
from tfmpi.scheduler.plan import Plan, axis_values
from tfmpi.scheduler.run import conclude, run, runner_of
from tfmpi.scheduler.stopping import watching_for_stop
from tfmpi.scheduler.task import Function, Point

_POINTS = 8
_TOLERANCE = 1e-7  # against the largest number of each result


def sweep(
    task: Callable[..., Mapping[str, Any]],
    over: Mapping[str, Any],
    *,
    samples: int = 1,
    output: str | Path,
    ranks_per_task: int = 1,
    settings: Mapping[str, Any] | None = None,
    average: bool = False,
    time_limit: float | None = None,
    overwrite: bool = False,
) -> None:
    """Call task(sample, **point) for every point and sample, and keep the results in `output`.

    The same call resumes, and more samples or values extend the file. A task returns a dict of
    numbers, arrays, DataArrays, (dimension names, array) pairs, or states. A DataArray's attributes
    long_name and units are kept, and label its figures.

    over: a list of values for each name. Every combination is a point.
    samples: the number of samples at each point.
    output: the HDF5 result file.
    ranks_per_task: the number of ranks that share each call.
    settings: what else the results depend on. It is recorded, and a resume with others is refused.
    average: keep only each point's mean and standard error, not every sample.
    time_limit: in seconds. Like SIGTERM, SIGUSR1 and Ctrl-C, it ends the script with exit code 75.
    overwrite: discard what the file holds, and start afresh.
    Raises ConvergenceError at the end, if any sample failed.

    >>> def task(sample, mass):
    ...     model = tf.Model(tf.Lattice(5, 5), mass=[mass, tf.Disorder(1)])
    ...     return {"gap": np.ptp(tf.spectrum(model, 2).energies)}
    >>> tf.sweep(task, {"mass": [0.5, 1]}, samples=3, output="gap.h5")
    """
    if not isinstance(over, Mapping):
        raise InputError('give a dict of lists, such as {"length": [17, 41]}.', "over", over)
    try:
        recorded = json.loads(
            json.dumps(dict(settings or {}), default=lambda value: value.tolist())
        )
    except (TypeError, ValueError, AttributeError):
        raise InputError("give a dict of numbers, text and lists.", "settings", settings) from None

    def function(sample: int, point: Point) -> Any:
        with running(sample, resolve(None).rank):
            return task(sample, **point)

    ranks = check.whole("ranks_per_task", ranks_per_task)
    plan = Plan(
        axes={name: axis_values(name, values) for name, values in over.items()},
        samples=check.whole("samples", samples),
        output=Path(output),
        settings=recorded,
        attributes={"kind": "script", "task": fingerprint(task)},
        averaged=check.flag("average", average),
        ranks_per_task=ranks,
        overwrite=check.flag("overwrite", overwrite),
        changed_numbers=partial(changed_numbers, function, ranks),
    )
    _refuse_wrong_signature(task, over)
    seconds = math.inf if time_limit is None else check.positive("time_limit", time_limit)
    with watching_for_stop(seconds) as signals:
        conclude(plan, run(plan, runner_of(function, plan), signals))


def rank() -> int:
    """This process's number among all, from 0. It lets one of them print or plot.

    >>> if tf.rank() == 0:
    ...     print("done")
    done
    """
    return world().rank


def _refuse_wrong_signature(task: Any, over: Mapping[str, Any]) -> None:
    try:
        inspect.signature(task).bind(0, **dict.fromkeys(over))
    except TypeError as error:
        arguments = ", ".join(["sample", *over])
        raise InputError(f"{error}. Give a function of ({arguments}).", "task", task) from None
    except ValueError:
        pass  # it has no signature to check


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

"""The sweep, as scripts and input files both call it."""

import functools
import hashlib
import inspect
import json
import math
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from tfmpi import _arguments as check
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.parallel.comm import world
from tfmpi.study import engine
from tfmpi.study.averaging import averaging
from tfmpi.study.entries import entries_of
from tfmpi.study.job import Job, Outcome, Task
from tfmpi.study.plan import Plan, axis_values
from tfmpi.study.stopping import EXIT_CODE, watching_for_stop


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
) -> None:
    """Call task(sample, **point) for every point and sample, and keep the results in `output`.

    The same call resumes, and more samples or values extend the file. A task returns a dict of
    numbers, arrays, (dimension names, array) pairs, or states.

    settings: what else the results depend on. It is recorded, and a resume with others is refused.
    average: keep only each point's mean and standard error, not every sample.
    time_limit: in seconds. Like SIGTERM, SIGUSR1 and Ctrl-C, it ends the script with exit code 75.
    Raises ConvergenceError at the end, if any sample failed.
    """
    if not isinstance(over, Mapping):
        raise InputError('give a dict of lists, such as {"length": [17, 41]}.', "over", over)
    try:
        recorded = json.loads(
            json.dumps(dict(settings or {}), default=lambda value: value.tolist())
        )
    except (TypeError, ValueError, AttributeError):
        raise InputError("give a dict of numbers, text and lists.", "settings", settings) from None
    plan = Plan(
        {name: axis_values(name, values) for name, values in over.items()},
        check.whole("samples", samples),
        Path(output),
        recorded,
        {"kind": "script", "task": _fingerprint(task)},
        averaged=check.flag("average", average),
        ranks_per_task=check.whole("ranks_per_task", ranks_per_task),
    )
    _refuse_wrong_signature(task, over)
    seconds = math.inf if time_limit is None else check.positive("time_limit", time_limit)
    with watching_for_stop(seconds) as stop:
        work = task_of(lambda sample, **point: task(sample, **point), plan)
        conclude(plan, engine.run(plan, work, stop))


def task_of(function: Callable[..., Any], plan: Plan) -> Task:
    if plan.averaged:
        return averaging(function, plan.samples, plan.checkpoints)

    def task(job: Job) -> Outcome:
        results = function(**job.point)
        # In a group, only the first rank has to return what all of them know.
        return Outcome(entries_of({} if results is None and job.group.rank else results))

    return task


def conclude(plan: Plan, report: engine.Report) -> None:
    """Raise whatever a run that did not finish cleanly ends with."""
    if report.left:
        if world().rank == 0:
            print(
                f"tfmpi: stopped by {report.stop} with {report.left} task(s) left. "
                f"The same command{', without --overwrite,' * plan.overwrite} goes on from here.",
                file=sys.stderr,
            )
        sys.exit(EXIT_CODE)
    if report.failed:
        raise ConvergenceError(
            f"{report.failed} task(s) failed, and are left out of {plan.output}. The same command "
            f"retries them.\nThe first was {report.first_failure}"
        )


def rank() -> int:
    """This process's rank among all. `if tf.rank() == 0:` makes one of them print or plot."""
    return world().rank


def _refuse_wrong_signature(task: Any, over: Mapping[str, Any]) -> None:
    try:
        inspect.signature(task).bind(0, **dict.fromkeys(over))
    except TypeError as error:
        arguments = ", ".join(["sample", *over])
        raise InputError(f"{error}. Give a function of ({arguments}).", "task", task) from None
    except ValueError:
        pass  # it has no signature to check


def _fingerprint(task: Any) -> dict[str, Any]:
    """A digest of the task's code, and the plain constants that it takes from outside."""
    found: dict[str, Any] = {}
    while isinstance(task, functools.partial):
        found |= task.keywords | {f"argument {n}": value for n, value in enumerate(task.args)}
        task = task.func
    with suppress(TypeError, ValueError):
        outside = inspect.getclosurevars(task)
        defaults = {name: p.default for name, p in inspect.signature(task).parameters.items()}
        found = {**outside.globals, **outside.nonlocals, **defaults, **found}
    with suppress(OSError, TypeError):
        found["its code"] = hashlib.sha256(inspect.getsource(task).encode()).hexdigest()[:16]
    return {
        name: str(value) for name, value in found.items() if isinstance(value, int | float | str)
    }

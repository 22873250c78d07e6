"""A run from start to end: lock and open the output, work, tidy up, and report."""

import sys
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

from tfmpi.errors import ConvergenceError, InputError
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm, current_task_group, world
from tfmpi.parallel.resources import busy_ranks
from tfmpi.results import format as file_format
from tfmpi.results import store
from tfmpi.results.arrays import arrays_of
from tfmpi.results.lock import Lock
from tfmpi.results.store import refuse_serial_h5py
from tfmpi.scheduler.averaging import averaging
from tfmpi.scheduler.plan import Output, Plan, open_output
from tfmpi.scheduler.stopping import EXIT_CODE, StopSignals, leave_stop_file
from tfmpi.scheduler.task import Function, Task, TaskResult
from tfmpi.scheduler.worker import Runner, Status, Worker
from tfmpi.solvers.progress import recording_algorithms, solver_record


def runner_of(function: Function, plan: Plan) -> Runner:
    if plan.averaged:
        return averaging(function, plan.samples, plan.checkpoints)

    def run_once(task: Task, worker: Worker) -> TaskResult:
        results = function(task.sample, task.point)
        # In a group, only the first rank has to return what all of them know.
        results = {} if results is None and worker.group.rank else results
        return TaskResult(arrays_of(results, worker.writer.layout))

    return run_once


def run(plan: Plan, runner: Runner, signals: StopSignals) -> Status:
    if current_task_group() is not None:
        raise InputError(
            "a task cannot start a sweep of its own. Add a dimension to the outer one."
        )
    with stack.one_thread(), ExitStack() as cleanup:
        comm = _checked_world(plan)
        backend = "scipy" if stack.missing_packages() else "petsc"
        solver = {"backend": backend, "options": stack.petsc_options(), "algorithms": []}
        setup = {"solver": solver, "versions": stack.versions()}
        plan = replace(plan, attributes=plan.attributes | setup)

        def lock() -> None:
            cleanup.callback(Lock(plan.output).release)

        comm.on_root(lock)
        output = open_output(plan, comm)
        tasks, groups = len(output.pending), comm.size // plan.ranks_per_task
        if comm.rank == 0 and 0 < tasks < groups:
            idle = f"{tasks} task(s) for {groups} groups leaves ranks idle"
            print(f"tfmpi: {idle}. A larger ranks_per_task shares each task.", file=sys.stderr)
        group = cleanup.enter_context(comm.split(plan.ranks_per_task))
        with recording_algorithms() as used, busy_ranks(tasks * group.size):
            worker = Worker(plan, output, comm, group, signals)
            status = worker.work(runner)
        layout = worker.writer.layout
        solver = solver_record(layout.attributes["solver"], set().union(*comm.allgather(used)))
        if not (status.left or status.fault):
            with suppress(OSError):  # it only saves room
                store.trim(plan.output, layout, comm)
        comm.on_root(_tidy, plan, output, status, solver)
    if status.fault is not None:
        raise status.fault
    return status


def conclude(plan: Plan, status: Status) -> None:
    """Raise whatever a run that did not finish cleanly ends with."""
    if status.left:
        option = f", without {plan.overwrite_option}," if plan.overwrite else ""
        if world().rank == 0:
            print(
                f"tfmpi: stopped by {status.stop_reason} with {status.left} task(s) left. "
                f"The same command{option} goes on from here.",
                file=sys.stderr,
            )
        sys.exit(EXIT_CODE)
    if status.failed:
        raise ConvergenceError(
            f"{status.failed} task(s) failed, and are left out of {plan.output}. The same command "
            f"retries them.\nThe first was {status.first_failure}"
        )


def _checked_world(plan: Plan) -> Comm:
    comm = world()
    comm.check_in()
    refuse_serial_h5py(comm)
    if comm.size % plan.ranks_per_task:
        problem = f"this does not divide the {comm.size} rank(s) that were launched. Change either."
        raise InputError(problem, "ranks_per_task", plan.ranks_per_task)
    return comm


def _tidy(plan: Plan, output: Output, status: Status, solver: dict[str, Any]) -> None:
    with suppress(OSError):
        plan.checkpoints.rmdir()
    with suppress(OSError):  # on a full disk, the results matter more
        store.update_solver(plan.output, solver)
    if isinstance(status.fault, InputError) and output.is_new and not plan.checkpoints.exists():
        with file_format.read(plan.output) as result:
            is_empty = not result.stored.any()
        if is_empty:
            plan.output.unlink()
    elif status.left and not status.fault:
        leave_stop_file(status.has_advanced)

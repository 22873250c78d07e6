"""A group of ranks works through its tasks. All synchronize only to grow the file, or to end."""

import math
import pickle
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from tfmpi.errors import ConvergenceError, InputError
from tfmpi.parallel import guard
from tfmpi.parallel.comm import Comm, task_group
from tfmpi.parallel.mailbox import Mailbox
from tfmpi.results.format import describe_task
from tfmpi.scheduler.plan import Output, Plan
from tfmpi.scheduler.progress import Progress
from tfmpi.scheduler.saving import Writer
from tfmpi.scheduler.solve_checkpoints import SolveCheckpoints
from tfmpi.scheduler.stopping import StopSignals
from tfmpi.scheduler.task import Task, TaskList, TaskResult
from tfmpi.solvers.progress import Stopped, listening

# Runs the user's work for a task: once, for a mean, or as a stream. It may raise Stopped.
Runner = Callable[[Task, "Worker"], TaskResult]

T = TypeVar("T")
# Faults of one sample. Any other is a fault of the program, and ends the run.
_NUMERICAL_FAILURES = (ConvergenceError, np.linalg.LinAlgError, ArithmeticError)
_PATIENCE = 4.0  # seconds for which a rank with a fault waits for the others


@dataclass
class Status:
    """Of one group; or summed over the groups, of the whole run."""

    left: int = 0
    failed: int = 0
    first_failure: str = ""
    stop_reason: str = ""
    has_advanced: bool = False
    fault: BaseException | None = None


class Worker:
    """A runner may use the public attributes, `must_stop` and `attempt`."""

    def __init__(
        self, plan: Plan, output: Output, comm: Comm, group: Comm, signals: StopSignals
    ) -> None:
        self.group, self._plan, self._comm, self._signals = group, plan, comm, signals
        number, groups = comm.rank // group.size, comm.size // group.size
        self._tasks = TaskList(output, number, groups, () if plan.averaged else plan.clean_points)
        self._mailbox = Mailbox(comm, leaders=range(0, comm.size, group.size))
        self._group_mailbox = Mailbox(group)
        self.progress = Progress(len(output.pending), comm, group, self._mailbox)
        self.writer = Writer(plan.output, output.layout, comm, group)
        self._status, self._activity = Status(), "between tasks"
        # So that the first task always starts, and even a short run gets somewhere.
        self._longest_task = -math.inf

    def work(self, runner: Runner) -> Status:
        while True:
            try:
                has_room = self._save()
                while has_room and self._tasks.left and not self._must_pause():
                    if self._run(runner, self._tasks.current()):
                        has_room = self._save()
                self._save()
            except BaseException as error:
                self._save_after_fault()
                self._declare(error)
            total, has_grown = self._synchronize()
            if total.fault or (not has_grown and (total.stop_reason or not total.left)):
                break
        self._save_after_fault()
        for part in (self.writer.file, self.progress, self._mailbox, self._group_mailbox):
            part.close()
        return total

    def must_stop(self, next_piece: float, detail: str = "") -> bool:
        """Collective. Given the seconds that the next piece of work takes, and its progress."""
        self._mailbox.poll()
        reason = self._status.stop_reason or self._signals.reason(next_piece)
        self._status.stop_reason = reason
        self._report(detail)
        return bool(self.group.max(int(bool(reason) or self._mailbox.stop_is_requested)))

    def attempt(self, work: Callable[..., T], *arguments: Any) -> tuple[T | None, str]:
        """Collective. What the work returns, or else why it failed on some rank of the group."""
        found, failure = None, ""
        try:
            found = work(*arguments)
        except _NUMERICAL_FAILURES as error:
            failure = _reason_for(error)
        if self.group.size > 1:
            failures = self._group_mailbox.synchronize(failure, _PATIENCE if failure else math.inf)
            if failures is None:  # the others may be waiting inside a solver
                problem = "failed alone in its group, which ends the job"
                guard.abort(f"{self._where}, {problem}:\n{failure}")
            failure = max(failures)
        return None if failure else found, failure

    def _must_pause(self) -> bool:
        return self.must_stop(self._longest_task) or self.group.on_root(self._mailbox.poll)

    def _report(self, detail: str = "") -> None:
        self.progress.update(detail)
        if self._signals.received:  # which may have reached this rank alone
            self._mailbox.request_stop()

    def _run(self, runner: Runner, task: Task) -> bool:
        """Returns whether it is time to save."""
        values = task.point if self._plan.averaged else task.point | {"sample": task.sample}
        self._activity, began = f"in the task {values}", time.monotonic()
        checkpoints = SolveCheckpoints(task, self._plan, self.progress)
        try:
            with task_group(self.group), listening(partial(self.must_stop, 0.0), checkpoints):
                result, failure = self.attempt(runner, task, self)
        except Stopped:
            return False
        result = result or TaskResult(failure=failure)
        # A mean looks after its own time, sample by sample.
        seconds = 0 if self._plan.averaged else time.monotonic() - began
        self._longest_task = max(self._longest_task, seconds)
        if not result.has_more:
            result.side_files += checkpoints.files() if checkpoints.are_on_disk else []
            self._count(task, result.failure)
        is_due = self.writer.add(task, result, seconds)
        self._tasks.finish(task, result.has_more, ends_turn=is_due)
        return is_due

    def _count(self, task: Task, failure: str) -> None:
        self.progress.unreported += 1
        self.progress.has_advanced |= not failure
        self._activity = "between tasks"
        if failure:
            where = describe_task(self.writer.layout.axes, task.place)
            self._status.failed += 1
            self._status.first_failure = self._status.first_failure or f"{where}: {failure}"

    def _save(self) -> bool:
        """Returns whether there was room for all."""
        self.writer.save()
        if self.writer.unsaved and self.group.rank == 0:
            self._mailbox.request_sync()
        return not self.writer.unsaved

    def _save_after_fault(self) -> None:
        with suppress(OSError):  # the first fault says more
            self.writer.save(alone=True)

    def _declare(self, error: BaseException) -> None:
        """Ask all ranks to stop, so that they can raise the error together."""
        if self._comm.size > 1:
            if not isinstance(error, Exception):
                cause, code = guard.describe(error)
                guard.abort(f"{self._where}, ends the job: {cause}", code)
            self._mailbox.request_stop()
        if not isinstance(error, InputError | SystemExit):
            error.add_note(f"That was on {self._where}.")
        self._status.fault = error

    def _synchronize(self) -> tuple[Status, bool]:
        """Wait for all ranks, and grow the file if any needs that. Returns also whether it grew."""
        self.progress.update(at_once=True)
        own = replace(self._status, left=self._tasks.left, has_advanced=self.progress.has_advanced)
        fault = own.fault
        if fault and self._comm.size > 1:
            own.fault = _portable(fault)
        message, timeout = (own, list(self.writer.unsaved)), _PATIENCE if fault else math.inf
        messages = self._mailbox.synchronize(message, timeout, self._report)
        if messages is None:
            assert fault
            cause, code = (fault, 2) if isinstance(fault, InputError) else guard.describe(fault)
            guard.abort(f"{self._where}, ends the job:\n{cause}", code)
        self.progress.update(at_once=True)
        total = self._summed([status for status, _ in messages])
        if needs := [need for _, unsaved in messages[:: self.group.size] for need in unsaved]:
            try:
                self.writer.grow(needs)
            except (InputError, OSError) as error:
                total.fault = total.fault or error
        return total, bool(needs)

    def _summed(self, of_ranks: list[Status]) -> Status:
        of_groups = of_ranks[:: self.group.size]
        other_reason = "a signal" if self._mailbox.stop_is_requested else ""
        return Status(
            left=sum(status.left for status in of_groups),
            failed=sum(status.failed for status in of_groups),
            first_failure=next((s.first_failure for s in of_groups if s.first_failure), ""),
            stop_reason=next((s.stop_reason for s in of_ranks if s.stop_reason), other_reason),
            has_advanced=any(status.has_advanced for status in of_groups),
            fault=next((status.fault for status in of_ranks if status.fault), None),
        )

    @property
    def _where(self) -> str:
        return f"rank {self._comm.rank} of {self._comm.size}, {self._activity}"


def _reason_for(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())


def _portable(error: BaseException) -> BaseException:
    """The exception as other ranks can raise it, with its traceback as a note."""
    if isinstance(error, InputError):
        return error
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(_reason_for(error))
    copy.__notes__ = [f"It was first raised here:\n{guard.describe(error)[0]}"]
    return copy

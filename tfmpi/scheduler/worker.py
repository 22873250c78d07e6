"""A group of ranks works through its tasks. All synchronize only to grow the file, or to end."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from tfmpi.errors import InputError
from tfmpi.parallel.comm import Comm, task_group
from tfmpi.parallel.mailbox import Mailbox
from tfmpi.results.format import Layout, describe_task
from tfmpi.results.writer import ResultWriter
from tfmpi.scheduler.faults import PATIENCE, FaultHandler, reason_for
from tfmpi.scheduler.plan import Output, Plan
from tfmpi.scheduler.progress import Progress
from tfmpi.scheduler.saving import Batch
from tfmpi.scheduler.solve_checkpoints import SolveCheckpoints
from tfmpi.scheduler.stopping import StopControl, StopSignals
from tfmpi.scheduler.task import NUMERICAL_FAILURES, Runner, Services, Task, TaskResult
from tfmpi.scheduler.task_list import TaskList
from tfmpi.solvers.progress import Stopped, listening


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
    def __init__(
        self, plan: Plan, output: Output, comm: Comm, group: Comm, signals: StopSignals
    ) -> None:
        self._plan, self._is_averaged, self._group = plan, plan.averaged, group
        number, groups = comm.rank // group.size, comm.size // group.size
        self._tasks = TaskList(output, number, groups, () if plan.averaged else plan.clean_points)
        self._mailbox = Mailbox(comm, leaders=range(0, comm.size, group.size))
        self._progress = Progress(len(output.pending), comm, group, self._mailbox)
        self._stopping = StopControl(signals, group, self._mailbox, self._progress)
        self._faults = FaultHandler(comm, group, self._mailbox)
        self._writer = ResultWriter(plan.output, output.layout, comm, group)
        self._services = Services(group, self._writer, self._stopping, self._faults, self._progress)
        self._batch = Batch(self._writer, group)
        self._status = Status()
        # So that the first task always starts, and even a short run gets somewhere.
        self._longest_task = -math.inf
        self._needs_room = False

    @property
    def layout(self) -> Layout:
        return self._writer.layout

    def work(self, runner: Runner) -> Status:
        while True:
            try:
                self._save()
                while self._tasks.left and not self._needs_room and not self._must_pause():
                    self._run(runner, self._tasks.current())
                self._save()
            except BaseException as error:
                self._save_after_fault()
                self._faults.declare(error)
            total, has_grown = self._synchronize()
            if total.fault or (not has_grown and (total.stop_reason or not total.left)):
                break
        self._save_after_fault()
        for part in (self._writer, self._progress, self._mailbox, self._faults):
            part.close()
        return total

    def _must_pause(self) -> bool:
        return self._stopping.must_stop(self._longest_task) or self._group.on_root(
            self._mailbox.poll
        )

    def _run(self, runner: Runner, task: Task) -> None:
        values = task.point if self._is_averaged else task.point | {"sample": task.sample}
        self._faults.activity, began = f"in the task {values}", time.monotonic()
        checkpoints = SolveCheckpoints(task, self._plan, self._progress)
        must_stop = partial(self._stopping.must_stop, 0.0)
        try:
            with task_group(self._group), listening(must_stop, checkpoints):
                result = runner(task, self._services)
        except Stopped:
            return
        except NUMERICAL_FAILURES as error:
            result = TaskResult(failure=reason_for(error))
        if result is None:
            return
        # A mean looks after its own time, sample by sample.
        seconds = 0 if self._is_averaged else time.monotonic() - began
        self._longest_task = max(self._longest_task, seconds)
        outright_failure = result.failure if result.arrays is None else ""
        if failure := self._faults.failure_of_group(outright_failure):
            result = TaskResult(failure=failure)
        if checkpoints.are_on_disk and not result.has_more:
            result.once_saved.append(checkpoints.remove)
        is_due = self._batch.add(task, result, seconds)
        self._tasks.finish(task, result.has_more, ends_turn=is_due)
        self._count(task, result)
        if is_due:
            self._save()

    def _save(self) -> None:
        self._batch.save()
        self._needs_room = self._batch.needed_resize() is not None
        if self._needs_room and self._group.rank == 0:
            self._mailbox.request_sync()

    def _save_after_fault(self) -> None:
        with suppress(OSError):  # the first fault says more
            self._batch.save(alone=True)

    def _count(self, task: Task, result: TaskResult) -> None:
        if result.has_more:
            return
        self._progress.count_task()
        self._progress.has_advanced |= not result.failure
        self._faults.activity = "between tasks"
        if result.failure:
            where = describe_task(self._writer.layout.axes, task.index)
            self._status.failed += 1
            self._status.first_failure = self._status.first_failure or f"{where}: {result.failure}"

    def _synchronize(self) -> tuple[Status, bool]:
        """Wait for all ranks, and grow the file if any needs that. Returns also whether it grew."""
        self._progress.update(at_once=True)
        fault = self._faults.portable_fault()
        own = replace(
            self._status,
            left=self._tasks.left,
            stop_reason=self._stopping.reason,
            has_advanced=self._progress.has_advanced,
            fault=fault,
        )
        timeout = PATIENCE if fault else math.inf
        messages = self._mailbox.synchronize(
            (own, self._batch.needed_resize()), timeout, self._while_waiting
        )
        if messages is None:
            self._faults.abort()
        self._progress.update(at_once=True)
        total = self._summed([status for status, _ in messages])
        resizes = [resize for _, resize in messages[:: self._group.size] if resize]
        if resizes:
            specs = [specs for resize in resizes for specs in resize.specs]
            try:
                self._writer.grow(specs, any(r.for_failure for r in resizes))
            except (InputError, OSError) as error:
                total.fault = total.fault or error
        return total, bool(resizes)

    def _while_waiting(self) -> None:
        self._progress.update()
        self._stopping.pass_on_signal()

    def _summed(self, of_ranks: list[Status]) -> Status:
        of_groups = of_ranks[:: self._group.size]
        other_reason = "a signal" if self._mailbox.stop_is_requested else ""
        return Status(
            left=sum(status.left for status in of_groups),
            failed=sum(status.failed for status in of_groups),
            first_failure=next((s.first_failure for s in of_groups if s.first_failure), ""),
            stop_reason=next((s.stop_reason for s in of_ranks if s.stop_reason), other_reason),
            has_advanced=any(status.has_advanced for status in of_groups),
            fault=next((status.fault for status in of_ranks if status.fault), None),
        )

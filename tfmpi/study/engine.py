"""Runs a plan: groups of ranks work through their own tasks, and write to one file."""

import math
import os
import pickle
import sys
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tfmpi import _format
from tfmpi.errors import InputError
from tfmpi.parallel import guard, stack
from tfmpi.parallel.comm import Comm, current_task_group, task_group, world
from tfmpi.parallel.hdf5 import SharedFile, refuse_serial_h5py
from tfmpi.parallel.meetings import Meetings
from tfmpi.study import store
from tfmpi.study.entries import Need, fits, grown
from tfmpi.study.job import NUMERICAL_FAILURES, Job, Outcome, Task, reason_for
from tfmpi.study.lock import Lock
from tfmpi.study.plan import Plan, Start, prepare
from tfmpi.study.progress import Progress
from tfmpi.study.stopping import Stop, Stopped

_PATIENCE = 4.0  # seconds for which a rank with a fault waits for the others
_SPARE_ROOM = 0.25


@dataclass
class Report:
    """A rank's word at a meeting; and, summed, the result of a run."""

    computed: int = 0
    failed: int = 0
    left: int = 0
    first_failure: str = ""
    stop: str = ""
    needs: dict[str, Need] = field(default_factory=dict)
    needs_reasons: bool = False
    fault: BaseException | None = None


def run(plan: Plan, task: Task, stop: Stop) -> Report:
    if current_task_group() is not None:
        raise InputError(
            "a task cannot start a sweep of its own. Add a dimension to the outer one."
        )
    with stack.one_thread():
        comm = world()
        comm.check_in()
        refuse_serial_h5py(comm)
        if comm.size % plan.ranks_per_task:
            problem = (
                f"this does not divide the {comm.size} rank(s) that were launched. Change either."
            )
            raise InputError(problem, "ranks_per_task", plan.ranks_per_task)
        solver = {
            "backend": "scipy" if stack.missing_packages() else "petsc",
            "options": stack.petsc_options(),
        }
        plan = replace(
            plan, attributes=plan.attributes | {"solver": solver, "versions": stack.versions()}
        )
        with ExitStack() as cleanup:

            def begin() -> Start:
                cleanup.callback(Lock(plan.output).release)
                return prepare(plan)

            start = comm.agree(begin)
            group = cleanup.enter_context(comm.split(plan.ranks_per_task))
            report = _Worker(plan, task, comm, group, start, stop).work()
            comm.agree(lambda: _tidy(plan, start, report))
    if report.fault is not None:
        raise report.fault
    return report


def _tidy(plan: Plan, start: Start, report: Report) -> None:
    with suppress(OSError):
        plan.checkpoints.rmdir()
    if isinstance(report.fault, InputError) and start.is_new and not plan.checkpoints.exists():
        with _format.read(plan.output) as result:
            is_empty = not result.marks.any()
        if is_empty:
            plan.output.unlink()
    elif not (report.left or report.fault):
        with suppress(OSError):  # it only saves room
            store.trim(plan.output)


class _Worker:
    def __init__(
        self, plan: Plan, task: Task, comm: Comm, group: Comm, start: Start, stop: Stop
    ) -> None:
        self._plan, self._task, self._comm, self._group, self._stop = plan, task, comm, group, stop
        self._layout, self._finished = start.layout, start.finished
        self._values = {name: values.tolist() for name, values in start.layout.axes.items()}
        groups = comm.size // group.size
        # Each group gets a like share of every point, and all points gain samples at one pace.
        mine = start.pending[comm.rank // group.size :: groups]
        samples = 1 if plan.averaged else start.layout.task_shape[-1]
        self._tasks = mine[np.argsort(mine % samples, kind="stable")]
        self._report = Report(left=len(mine))
        self._meetings = Meetings(comm, range(0, comm.size, group.size))
        self._group_meetings = Meetings(group, range(0))
        self._file: SharedFile | None = SharedFile(plan.output, comm)
        self._progress = Progress(len(start.pending)) if comm.rank == 0 else None
        self._unreported, self._next_report, self._longest = 0, 0.0, -math.inf
        self._held: tuple[Job, Outcome] | None = None
        self._point: dict[str, Any] | None = None
        if comm.rank == 0 and 0 < len(start.pending) < groups:
            print(
                f"tfmpi: {len(start.pending)} task(s) for {groups} groups leaves ranks idle. "
                "A larger ranks_per_task shares each task.",
                file=sys.stderr,
            )

    def work(self) -> Report:
        while True:
            try:
                if self._held:
                    self._save(*self._held)
                    self._held = None
                while self._report.left and not self._held and not self._must_pause():
                    self._do(int(self._tasks[-self._report.left]))
            except BaseException as error:
                self._declare(error)
            total = self._meet()
            is_holding = total.needs or total.needs_reasons
            if total.fault or not total.left or (total.stop and not is_holding):
                break
        if self._file is not None:
            self._file.close()
        for finished in (self._progress, self._meetings, self._group_meetings):
            if finished is not None:
                finished.close()
        return total

    def _do(self, flat: int) -> None:
        shape = self._layout.task_shape
        index = tuple(map(int, np.unravel_index(flat, shape))) if shape else ()
        point = {
            name: values[i] for (name, values), i in zip(self._values.items(), index, strict=True)
        }
        has_data = bool(self._finished[flat // 8] & 128 >> flat % 8)
        assert self._file is not None
        job = Job(
            index,
            point,
            self._group,
            self._layout,
            self._file,
            has_data,
            self._must_stop,
            self._group_failure,
        )
        self._point, began = point, time.monotonic()
        try:
            with task_group(self._group):
                outcome = self._task(job)
        except NUMERICAL_FAILURES as error:
            outcome = Outcome(failure=reason_for(error))
        except Stopped:
            return
        self._longest = max(self._longest, 0 if self._plan.averaged else time.monotonic() - began)
        if failure := self._group_failure(outcome.failure if outcome.entries is None else ""):
            outcome = Outcome(failure=failure)
        needs = self._group.agree(
            lambda: {name: e.need for name, e in (outcome.entries or {}).items()}
        )
        if fits(self._layout, needs) and (self._layout.has_reasons or not outcome.failure):
            self._save(job, outcome)
        else:
            self._held = job, outcome
            self._report.needs, self._report.needs_reasons = needs, bool(outcome.failure)
            if self._group.rank == 0:
                self._meetings.call()

    def _group_failure(self, failure: str) -> str:
        """A rank that fails alone may have left the others waiting inside a solver."""
        if self._group.size == 1:
            return failure
        failures = self._group_meetings.attend(failure, _PATIENCE if failure else math.inf)
        if failures is None:
            guard.abort(
                f"{self._where()} failed alone in its group, which ends the job:\n{failure}"
            )
        return max(failures)

    def _save(self, job: Job, outcome: Outcome) -> None:
        """The mark goes last. Until it matches the data, the task counts as not done."""
        assert self._file is not None
        job.file = self._file
        if outcome.entries is not None:
            job.write(outcome.entries)
            mark = _format.mark_of(sum(self._group.allgather(job.checksum)) % 2**64)
        if self._group.rank == 0:
            if self._layout.has_reasons:
                reason = np.array(outcome.failure.encode(), _format.REASON_TYPE)
                job.file.write(_format.REASONS, job.index, reason)
            if outcome.entries is not None:
                job.file.write(_format.MARKS, job.index, np.array(mark, np.uint64))
        if outcome.once_saved:
            outcome.once_saved()
        report = self._report
        report.needs, report.needs_reasons = {}, False
        if outcome.has_more:
            flat = int(self._tasks[-report.left])
            self._finished[flat // 8] |= 128 >> flat % 8
            return
        report.left, report.computed, self._unreported = (
            report.left - 1,
            report.computed + 1,
            self._unreported + 1,
        )
        if outcome.failure:
            report.failed += 1
            where = _format.describe_task(self._layout.axes, job.index)
            report.first_failure = report.first_failure or f"{where}: {outcome.failure}"
        self._point = None

    def _must_pause(self) -> bool:
        """Collective. The first task always starts, so that even a short run gets somewhere."""
        return self._must_stop(self._longest, "") or self._group.agree(self._meetings.is_called)

    def _must_stop(self, next_piece: float, detail: str) -> bool:
        self._show_progress(detail)
        self._meetings.is_called()
        self._report.stop = self._report.stop or self._stop.reason(next_piece)
        if self._report.stop.startswith("SIG"):  # which may have reached this rank alone
            self._meetings.call(to_stop=True)
        return bool(self._group.max(int(bool(self._report.stop) or self._meetings.stop_is_called)))

    def _show_progress(self, detail: str = "", now: bool = False) -> None:
        if now or time.monotonic() > self._next_report:
            self._next_report = time.monotonic() + 0.2 + 0.01 * self._comm.size
            if self._unreported and self._group.rank == 0:
                self._meetings.report(self._unreported)
            self._unreported = 0
            if self._progress:
                self._progress.show(self._meetings.progress, detail)

    def _while_waiting(self) -> None:
        self._show_progress()
        if self._stop.reason().startswith("SIG"):
            self._meetings.call(to_stop=True)

    def _where(self) -> str:
        doing = "between tasks" if self._point is None else f"in the task {self._point}"
        return f"rank {self._comm.rank} of {self._comm.size}, {doing},"

    def _declare(self, error: BaseException) -> None:
        if self._comm.size > 1:
            if not isinstance(error, Exception):
                cause, code = guard.describe(error)
                guard.abort(f"{self._where()} ends the job: {cause}", code)
            self._meetings.call(to_stop=True)
        if not isinstance(error, InputError | SystemExit):
            error.add_note(f"That was on {self._where()[:-1]}.")
        self._report.fault = error

    def _meet(self) -> Report:
        """Wait for all ranks, and give the file the room that any of them needs."""
        self._show_progress(now=True)
        mine, fault = self._report, self._report.fault
        word = replace(mine, fault=_portable(fault) if self._comm.size > 1 else fault)
        reports = self._meetings.attend(word, _PATIENCE if fault else math.inf, self._while_waiting)
        if reports is None:
            assert fault is not None
            cause, code = (
                (str(fault), 2) if isinstance(fault, InputError) else guard.describe(fault)
            )
            guard.abort(f"{self._where()} ends the job:\n{cause}", code)
        self._show_progress(now=True)
        leaders = reports[:: self._group.size]
        total = Report(
            sum(r.computed for r in leaders),
            sum(r.failed for r in leaders),
            sum(r.left for r in leaders),
            next((r.first_failure for r in leaders if r.first_failure), ""),
            next((r.stop for r in reports if r.stop), "a signal" * self._meetings.stop_is_called),
            {name: need for r in leaders for name, need in r.needs.items()},
            any(r.needs_reasons for r in leaders),
            next((r.fault for r in reports if r.fault), None),
        )
        if total.needs or total.needs_reasons:
            try:
                self._grow([r.needs for r in leaders], total.needs_reasons)
            except (InputError, OSError) as error:
                total.fault = total.fault or error
        return total

    def _grow(self, needs: list[dict[str, Need]], reasons: bool) -> None:
        layout = grown(self._layout, needs, _SPARE_ROOM)
        layout.has_reasons |= reasons
        assert self._file is not None
        self._file.close()
        self._file = None
        self._comm.agree(lambda: store.rewrite(self._plan.output, layout))
        self._layout, self._file = layout, SharedFile(self._plan.output, self._comm)


def _portable(error: BaseException | None) -> BaseException | None:
    """The exception as other ranks can raise it, with its traceback as a note."""
    if error is None or isinstance(error, InputError):
        return error
    text = guard.describe(error)[0]
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(reason_for(error))
    copy.__notes__ = [f"It was first raised here:{os.linesep}{text}"]
    return copy

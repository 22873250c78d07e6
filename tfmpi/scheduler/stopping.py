"""Turns signals and the time limit into a wish to stop at the next safe point."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tfmpi._signals import STOP_SIGNALS, take_early_signal
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.mailbox import Mailbox
from tfmpi.parallel.watchdog import watchdog
from tfmpi.scheduler.progress import Progress

EXIT_CODE = 75


class StopSignals:
    """What this process has been told."""

    def __init__(self, time_limit: float) -> None:
        self._deadline = time.monotonic() + time_limit
        self._signal: int | None = None

    def reason(self, next_piece: float = 0.0) -> str:
        """Why to stop rather than begin work of so many seconds; or else nothing."""
        if self._signal is not None:
            return signal.Signals(self._signal).name
        return "the time limit" if time.monotonic() + next_piece > self._deadline else ""

    @property
    def is_signalled(self) -> bool:
        return self._signal is not None

    def handle(self, number: int, frame: Any) -> None:
        if number == signal.SIGINT == self._signal:
            raise KeyboardInterrupt
        if number == signal.SIGINT and sys.stderr.isatty():
            print("\ntfmpi: stopping after this task. Ctrl-C again stops at once.", file=sys.stderr)
        self._signal = number


class StopControl:
    """Decides for a group of ranks whether to stop, and tells the others of a signal."""

    def __init__(
        self, signals: StopSignals, group: Comm, mailbox: Mailbox, progress: Progress
    ) -> None:
        self._signals, self._group, self._mailbox = signals, group, mailbox
        self._progress = progress
        self.reason = ""

    def must_stop(self, next_piece: float, detail: str = "") -> bool:
        """Collective. Given the seconds that the next piece of work takes, and its progress."""
        self._progress.update(detail)
        self._mailbox.poll()
        self.reason = self.reason or self._signals.reason(next_piece)
        self.pass_on_signal()
        return bool(self._group.max(int(bool(self.reason) or self._mailbox.stop_is_requested)))

    def pass_on_signal(self) -> None:
        if self._signals.is_signalled:  # which may have reached this rank alone
            self._mailbox.request_stop()


def leave_stop_file(has_advanced: bool) -> None:
    """Tell the job script of a clean stop. The exit code cannot: once the first rank has left with
    it, Slurm may kill the others, and report their signal instead."""
    if name := os.environ.get("TFMPI_STOP_FILE"):
        Path(name).write_text("progress\n" if has_advanced else "no progress\n")


@contextmanager
def watching_for_stop(time_limit: float) -> Iterator[StopSignals]:
    stop = StopSignals(time_limit)
    is_main = threading.current_thread() is threading.main_thread()
    numbers = STOP_SIGNALS if is_main else ()
    before = {number: signal.signal(number, stop.handle) for number in numbers}
    try:
        if early := take_early_signal():
            stop.handle(early, None)
        with watchdog():
            yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)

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

from tfmpi._launcher import STOP_SIGNALS, take_early_signal
from tfmpi.parallel.watchdog import watchdog

EXIT_CODE = 75


class StopSignals:
    """What this process has been told."""

    def __init__(self, time_limit: float) -> None:
        self._deadline = time.monotonic() + time_limit
        self.received: int | None = None  # the last signal

    def reason(self, next_piece: float = 0.0) -> str:
        """Why to stop rather than begin work of so many seconds; or else nothing."""
        if self.received is not None:
            return signal.Signals(self.received).name
        return "the time limit" if time.monotonic() + next_piece > self._deadline else ""

    def handle(self, number: int, frame: Any) -> None:
        if number == signal.SIGINT == self.received:
            raise KeyboardInterrupt
        if number == signal.SIGINT and sys.stderr.isatty():
            print("\ntfmpi: stopping after this task. Ctrl-C again stops at once.", file=sys.stderr)
        self.received = number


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

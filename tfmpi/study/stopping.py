"""Turns signals and the time limit into a wish to stop at the next safe point."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

EXIT_CODE = 75


class Stopped(Exception):
    """Raised by a long task that has saved its work."""


class Stop:
    def __init__(self, time_limit: float) -> None:
        self._deadline = time.monotonic() + time_limit
        self._signal: int | None = None

    def reason(self, next_piece: float = 0.0) -> str:
        """Why to stop rather than begin work of so many seconds; or else nothing."""
        if self._signal is not None:
            return signal.Signals(self._signal).name
        return "the time limit" if time.monotonic() + next_piece > self._deadline else ""

    def handle(self, number: int, frame: Any) -> None:
        if number == signal.SIGINT == self._signal:
            raise KeyboardInterrupt
        if number == signal.SIGINT and sys.stderr.isatty():
            print("\ntfmpi: stopping after this task. Ctrl-C again stops at once.", file=sys.stderr)
        self._signal = number


@contextmanager
def watching_for_stop(time_limit: float) -> Iterator[Stop]:
    stop = Stop(time_limit)
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT) if is_main else ()
    before = {number: signal.signal(number, stop.handle) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)

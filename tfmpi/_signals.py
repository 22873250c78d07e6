"""Remembers a stop signal that comes while Python still imports, until a run can act on it.

Slurm sends its warning only once, and a short job gets it at the very start.
"""

import os
import signal
import sys
import threading
from typing import Any

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)

_received: list[int] = []


def take_early_signal() -> int | None:
    return _received.pop() if _received else None


def _remember(number: int, frame: Any) -> None:
    _received[:] = [number]


def end_of_start() -> None:
    """From here on, the command takes Ctrl-C as an exception."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _leave(number: int, frame: Any) -> None:
    os._exit(128 + number)  # nothing has been done yet


def _catch_early_signals() -> None:
    """A script keeps its own signals, but for the warning, which would only kill it."""
    program = sys.argv[0] if getattr(sys, "argv", None) else ""
    if program == "-m":  # Python has not yet filled in the module
        program = sys.orig_argv[-len(sys.argv)]
    is_command = program.rpartition("/")[2] == "tfmpi"
    if is_command and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _leave)
    numbers = []
    if is_command and sys.argv[1:2] == ["run"]:
        numbers = [signal.SIGUSR1, signal.SIGTERM]
    elif "SLURM_JOB_ID" in os.environ:
        numbers = [signal.SIGUSR1]
    for number in numbers:
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, _remember)


if threading.current_thread() is threading.main_thread():
    _catch_early_signals()

"""What must be in place before the slow imports. Standard library only.

A stop signal is remembered until a job can act on it. Slurm sends its warning only once, and a
short job gets it at the very start.
"""

import importlib
import os
import signal
import threading
from typing import Any

from tfmpi._launcher import launched

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)

_received: list[int] = []


def protect_a_script() -> None:
    """It keeps its own signals, but for Slurm's warning, which would only kill it. As one of
    several ranks, it gets the hooks by which its failure ends the others."""
    if "SLURM_JOB_ID" in os.environ:
        remember(signal.SIGUSR1)
    if launched()[1] > 1:
        importlib.import_module("tfmpi.parallel.guard").install()


def remember(*numbers: int) -> None:
    for number in numbers if threading.current_thread() is threading.main_thread() else ():
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, _note)


def take_early_signal() -> int | None:
    return _received.pop() if _received else None


def _note(number: int, frame: Any) -> None:
    _received[:] = [number]

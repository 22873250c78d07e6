"""A small process that ends a rank which is stuck where Python cannot run.

While PETSc computes or waits, it holds the interpreter, so that neither a signal handler nor a
thread can act. But Python still writes the number of each signal to a pipe, which this process
reads. It runs this file as a script, and needs only the standard library.
"""

import math
import os
import select
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

GRACE_PERIOD = 30.0  # seconds after SIGTERM, which is also Slurm's default KillWait
_ECHO = 0.5  # seconds, within which a launcher may pass on a signal that came directly too
_LAST_CHANCE = 2.0  # seconds after a second signal, in which Python may still leave by itself
_KEPT = "What was saved is kept, and the same command goes on from there."


@contextmanager
def watchdog(time_limit: float = math.inf, message: str = "") -> Iterator[None]:
    """Kill this process after a second stop signal, the grace period or the time limit."""
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    # In a notebook, a second interrupt must not cost the user the kernel.
    is_interactive = hasattr(sys, "ps1") or "ipykernel" in sys.modules
    stop_signals = [signal.SIGTERM] if is_interactive else [signal.SIGTERM, signal.SIGINT]
    arguments = [os.getpid(), time_limit, message, *map(int, stop_signals)]
    # It inherits the mask, so that signals to the whole job leave it alive.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
    try:
        command = [sys.executable, "-I", "-S", __file__, *map(str, arguments)]
        process = subprocess.Popen(command, stdin=reading, stdout=subprocess.DEVNULL)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        os.close(reading)
    is_main = threading.current_thread() is threading.main_thread()
    before = signal.set_wakeup_fd(writing, warn_on_full_buffer=False) if is_main else None
    try:
        yield
    finally:
        if before is not None:
            signal.set_wakeup_fd(before)
        process.kill()
        process.wait()
        os.close(writing)


def _watch(rank_process: int, time_limit: float, message: str, stop_signals: list[int]) -> None:
    """Standard input is the pipe, with one byte for each signal. Only `stop_signals` count."""
    deadline, first_signal = time.monotonic() + time_limit, math.inf
    while os.getppid() == rank_process:
        if time.monotonic() >= deadline:
            print(message, file=sys.stderr, flush=True)
            time.sleep(0.2)  # the launcher drops output that it has not yet passed on
            os.kill(rank_process, signal.SIGKILL)
            return
        if not select.select([0], [], [], 0.2)[0]:
            continue
        received, now = os.read(0, 1), time.monotonic()
        if not received:
            return
        if received[0] not in stop_signals:
            continue
        first_signal = min(first_signal, now)
        if now > first_signal + _ECHO and now + _LAST_CHANCE < deadline:
            deadline, message = now + _LAST_CHANCE, f"tfmpi: ended by a second signal. {_KEPT}"
        elif received[0] == signal.SIGTERM and now + GRACE_PERIOD < deadline:
            deadline = now + GRACE_PERIOD
            message = f"tfmpi: no safe point came within {GRACE_PERIOD:g} s of SIGTERM. {_KEPT}"


if __name__ == "__main__":
    _watch(int(sys.argv[1]), float(sys.argv[2]), sys.argv[3], list(map(int, sys.argv[4:])))

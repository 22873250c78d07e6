"""Ends the whole job when one rank leaves it, since MPI would let the others wait for ever.

All ranks check in before work that they share, and once more as they leave. A rank that leaves
with a fault waits a moment for the others. If they all come, the job ends in order, with one
message; if not, it aborts.
"""

import atexit
import os
import sys
import time
import traceback
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from types import TracebackType
from typing import Any, NamedTuple, NoReturn

import numpy as np

from tfmpi._launcher import launched
from tfmpi.errors import InputError
from tfmpi.parallel import stack

_PATIENCE = 3.0  # seconds
_GOODBYE_TAG = 32_749


@dataclass
class _Job:
    watch: Any = None  # a communicator for check-ins alone
    exit_code: int = 0  # as given to sys.exit
    has_left: bool = False


_job = _Job()


def install() -> None:
    """Watch for exceptions and exits of one of several ranks. Starts nothing."""
    # A rank's child processes inherit the launcher's variables, but are no ranks.
    own = str(os.getpid())
    if launched()[1] > 1 and os.environ.setdefault("TFMPI_RANK_PROCESS", own) == own:
        _install_hooks()


def wait(is_done: Callable[[], Any], seconds: float = np.inf) -> bool:
    """Poll, and soon begin to sleep: a busy wait would take a core from a rank that works."""
    start = time.monotonic()
    while not is_done():
        waited = time.monotonic() - start
        if waited > seconds:
            return False
        if waited > 1e-3:
            time.sleep(min(waited / 20, 0.02))
    return True


def check_in() -> None:
    """Wait for all ranks, and abort if one has left."""
    mpi = stack.mpi()
    world = mpi.COMM_WORLD
    if _job.watch is None:
        _install_hooks()
        # Python tells no exit handler the code, and other ranks may wait in calls of their own.
        sys.exit = _on_sys_exit
        watch, request = world.Idup()
        status = mpi.Status()
        wait(lambda: request.Test() or world.Iprobe(tag=_GOODBYE_TAG, status=status))
        if request != mpi.REQUEST_NULL:
            abort(_left_message(status.source))
        _job.watch = watch
    roll = _roll_call(leaving=False)
    if roll.leaver >= 0:
        if roll.fault:
            time.sleep(3 * _PATIENCE)  # that rank is about to give the cause, and to abort
        abort(_left_message(roll.leaver))


def fail(message: str, code: int) -> None:
    """Leave with a fault. Returns only if all ranks do, and the message is then printed once."""
    _job.has_left = True
    world = _running_world()
    if world is not None and world.size > 1:
        who = f"rank {world.rank} of {world.size} failed"
        fault = zlib.crc32(message.encode()) + code
        roll = _leave_together(fault, f"{who}, which ends the job:\n{message}", code)
        if roll.fault == -roll.minus_fault:  # all have the same
            message = message if world.rank == 0 else ""
        elif message:
            message = f"tfmpi: {who}:\n{message}"
    elif launched()[0] > 0 and code == 2:
        message = ""  # copies that MPI has not joined all refuse for the same reason
    if message:
        print(message, file=sys.stderr, flush=True)


def abort(message: str, code: int = 1) -> NoReturn:
    sys.stdout.flush()
    print(f"tfmpi: {message}", file=sys.stderr, flush=True)
    time.sleep(0.2)  # the launcher drops output that it has not yet passed on
    if (world := _running_world()) is not None:
        world.Abort(code)
    os._exit(code)


def describe(error: BaseException) -> tuple[str, int]:
    """What Python would print for an exception, and the exit code."""
    if not isinstance(error, SystemExit):
        return "".join(traceback.format_exception(error)).rstrip(), 1
    code = error.code if isinstance(error.code, int) and error.code else 1
    return f"it called sys.exit({'' if error.code is None else repr(error.code)})", code


class _Roll(NamedTuple):
    """What a rank says of itself at a check-in, or the maxima of that over all ranks."""

    leaver: int  # its number if it is leaving, or else -1
    stays: int
    fault: int  # 0 without one
    minus_fault: int


def _roll_call(leaving: bool, fault: int = 0, seconds: float = np.inf) -> _Roll:
    """Tells all ranks who is leaving, and why. One that does not come in time counts as staying."""
    mine = _Roll(_job.watch.rank if leaving else -1, not leaving, fault, -fault)
    maxima = np.array(mine, np.int64)
    request = _job.watch.Iallreduce(stack.mpi().IN_PLACE, maxima, stack.mpi().MAX)
    return _Roll(*maxima.tolist()) if wait(request.Test, seconds) else mine._replace(stays=True)


def _leave_together(fault: int, message: str, code: int) -> _Roll:
    """Aborts with the message, unless all other ranks soon leave too."""
    if _job.watch is None or (roll := _roll_call(True, fault, _PATIENCE)).stays:
        abort(message, code)
    return roll


def _left_message(rank: int) -> str:
    return (
        f"rank {rank} has left, by sys.exit or at the end of its script, while other ranks wait "
        "for it. Every rank must make the same tfmpi calls, or else pass comm=MPI.COMM_SELF."
    )


def _running_world() -> Any:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else None


def _install_hooks() -> None:
    sys.excepthook = _on_exception
    # Last in, first out: this must run before PETSc's own collective clean-up.
    atexit.unregister(_on_exit)
    atexit.register(_on_exit)


def _on_exception(kind: type[BaseException], error: BaseException, _: TracebackType | None) -> None:
    _join_late()
    fail(*describe(error))


def _on_sys_exit(code: Any = None, /) -> NoReturn:
    _job.exit_code = code if isinstance(code, int) else int(code is not None)
    raise SystemExit(code)


def _join_late() -> None:
    """Start MPI only to leave it: other ranks may be waiting for this one in MPI_Init."""
    with suppress(InputError):
        stack.mpi()


def _on_exit() -> None:
    if _job.has_left:
        return
    _join_late()
    if (world := _running_world()) is None or world.size == 1:
        return
    if code := _job.exit_code:
        _leave_together(code, f"rank {world.rank} called sys.exit({code}).", code)
    elif _job.watch:
        _roll_call(leaving=True)
    else:
        world.Isend(b"", (world.rank + 1) % world.size, _GOODBYE_TAG).Free()

"""What the launcher tells this process, by its variables and its signals. Standard library only.

A stop signal is remembered until a job can act on it. Slurm sends its warning only once, and a
short job gets it at the very start.
"""

import importlib
import os
import signal
import threading
from pathlib import Path
from typing import Any

# SLURM_NTASKS is left out: it is also set in a batch script that launches nothing.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID")
STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)

_received: list[int] = []


def launched() -> tuple[int, int]:
    """This process's number and the number of processes."""
    if is_in_slurm_shell():
        return 0, 1
    for size, rank in zip(_SIZE_VARIABLES, _RANK_VARIABLES, strict=True):
        if os.environ.get(size, "").isdigit():
            return int(os.environ.get(rank, 0)), int(os.environ[size])
    return 0, 1


def is_in_slurm_shell() -> bool:
    """A shell under srun --pty passes on the variables of its step, though it launches nothing."""
    by_mpirun = "MPI_LOCALNRANKS" in os.environ or "OMPI_COMM_WORLD_SIZE" in os.environ
    if by_mpirun or "SLURM_STEP_NUM_TASKS" not in os.environ:
        return False
    try:
        Path("/dev/tty").open().close()  # the tasks of a step have no terminal
    except OSError:
        # Nor has what that shell starts in the background, such as a notebook.
        if "SLURM_PTY_PORT" not in os.environ or "PMI_SIZE" in os.environ:
            return False
        return not Path(f"/proc/{os.getppid()}/comm").read_text().startswith("slurmstepd")
    return True


def prefer_libfabric_across_hosts() -> None:
    """For an MPICH that has both UCX and libfabric, unless the user has chosen.

    Over UCX, MPICH 4.3 never completes a receive from any source if a short message from another
    host has arrived before it. PETSc and MUMPS both post such receives, on any kind of network.
    Among libfabric's providers MPICH takes the one with the most features. That is `sockets`, a
    slow one for TCP, even beside InfiniBand.
    """
    if "MPI_LOCALNRANKS" in os.environ:
        spans_hosts = int(os.environ["MPI_LOCALNRANKS"]) < launched()[1]
    else:
        spans_hosts = launched()[1] > 1 and os.environ.get("SLURM_STEP_NUM_NODES", "1") != "1"
    if spans_hosts:
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
        os.environ.setdefault("FI_PROVIDER", "^sockets")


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

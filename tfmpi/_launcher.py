"""What the launcher's variables say of this process, before MPI starts. Standard library only."""

import os
from pathlib import Path

# SLURM_NTASKS is left out: it is also set in a batch script that launches nothing.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID")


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

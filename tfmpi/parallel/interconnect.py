"""Which network carries the messages between hosts, and whether a host has a faster one."""

import os
import re
import subprocess
import sys
from pathlib import Path

_OVER_IP = ("tcp", "sockets", "udp", "net")
# The kernel lists InfiniBand, RoCE, Omni-Path and EFA as the first, and Slingshot as the second.
_FAST_DEVICES = ("infiniband/*/ports/*/state", "cxi/*")
_SYSTEM = Path("/sys/class")


def provider() -> str | None:
    """libfabric's, if MPICH uses that library. MPICH tells only as it starts, so a lone process
    starts it again with the same settings."""
    variables = {
        n: v for n, v in os.environ.items() if not n.startswith(("PMI", "MPI_LOCAL", "HYDI"))
    }
    command = [sys.executable, "-c", "from mpi4py import MPI"]
    variables["MPIR_CVAR_DEBUG_SUMMARY"] = "1"
    summary = subprocess.run(command, env=variables, capture_output=True, text=True, check=False)
    found = re.search(r"libfabric provider: (\S+)", summary.stdout)
    return found[1] if found else None


def is_over_ip(provider: str) -> bool:
    return provider.split(";")[0] in _OVER_IP


def fast_devices() -> list[str]:
    """The names of this host's adapters, unless their ports are down."""
    paths = [path for pattern in _FAST_DEVICES for path in _SYSTEM.glob(pattern)]
    active = [path for path in paths if path.is_dir() or "ACTIVE" in path.read_text()]
    return sorted({path.relative_to(_SYSTEM).parts[1] for path in active})

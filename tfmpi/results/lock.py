"""Keeps a second writer away from a result. The lock of a job that has died does not count."""

import fcntl
import json
import os
import shutil
import socket
import subprocess
import time
from pathlib import Path
from typing import Any

from tfmpi.errors import InputError

_PATIENCE = 2.0  # seconds, for the ranks of a job that was just killed


class Lock:
    def __init__(self, output: Path) -> None:
        self._path = output.with_name(output.name + ".lock")
        deadline = time.monotonic() + _PATIENCE
        try:
            while (holder := self._try()) is not None:
                if time.monotonic() > deadline:
                    raise InputError(
                        f"{output} is being written by process {holder.get('pid')} on "
                        f"{holder.get('host')}.\nWait for it, or choose another output. "
                        f"If that job is dead, delete {self._path}."
                    )
                time.sleep(0.2)
        except OSError as error:
            raise InputError(
                f"cannot write in the output folder {output.parent.absolute()}: {error.strerror}.\n"
                "Choose an output in a folder that exists, is writable and has room."
            ) from None

    def release(self) -> None:
        self._path.unlink(missing_ok=True)
        os.close(self._descriptor)

    def _try(self) -> dict[str, Any] | None:
        """Take the lock, or else say who holds it."""
        descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            holder = json.loads(os.read(descriptor, 1000))
        except ValueError:
            holder = {}
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have removed the file since we opened it.
            is_stale = os.fstat(descriptor).st_nlink == 0
            is_taken = is_stale or _is_alive(holder, locks_work=True)
        except BlockingIOError:
            is_taken = True
        except OSError:
            is_taken = _is_alive(holder, locks_work=False)
        if is_taken:
            os.close(descriptor)
            return dict(holder)
        me = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "job": os.environ.get("SLURM_JOB_ID"),
        }
        os.pwrite(descriptor, json.dumps(me).encode().ljust(400), 0)
        self._descriptor = descriptor
        return None


def _is_alive(holder: dict[str, Any], locks_work: bool) -> bool:
    """Some file systems have no locks, and some keep them within one node."""
    if not holder:
        return False
    if holder.get("host") == socket.gethostname():
        return not locks_work and Path(f"/proc/{holder.get('pid')}").exists()
    job = holder.get("job")
    if job and shutil.which("squeue"):
        if job == os.environ.get("SLURM_JOB_ID"):
            return False  # this very job, before it was requeued
        command = ["squeue", "--noheader", "--states=RUNNING", "--jobs", str(job)]
        return bool(subprocess.run(command, capture_output=True, check=False).stdout.strip())
    return not locks_work

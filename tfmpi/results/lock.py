"""Keeps a second writer away from a result. The lock of a job that has died does not count."""

import fcntl
import json
import os
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from tfmpi.errors import InputError

_PATIENCE = 2.0  # seconds, for the ranks of a job that was just killed
_SQUEUE_TIMEOUT = 20.0
# In any other state, some process of a job may still be writing.
_STATES_WITHOUT_PROCESSES = {
    *("PENDING", "REQUEUED", "REQUEUE_HOLD", "COMPLETED", "CANCELLED", "FAILED", "TIMEOUT"),
    *("NODE_FAIL", "BOOT_FAIL", "PREEMPTED", "DEADLINE", "OUT_OF_MEMORY"),
}


class Lock:
    def __init__(self, output: Path) -> None:
        self._path = output.with_name(output.name + ".lock")
        deadline = time.monotonic() + _PATIENCE
        try:
            while (holder := self._try()) is not None:
                if time.monotonic() > deadline:
                    job = f", in Slurm job {holder['job']}" if holder.get("job") else ""
                    raise InputError(
                        f"{output} is being written by process {holder.get('pid')} on "
                        f"{holder.get('host')}{job}, as far as can be told from here.\n"
                        "Wait for it, or choose another output. "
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
            "step": os.environ.get("SLURM_STEP_ID"),
            "restarts": _restarts(),
        }
        os.pwrite(descriptor, json.dumps(me).encode().ljust(400), 0)
        with suppress(OSError):
            os.fsync(descriptor)  # so that other hosts can read it
        self._descriptor = descriptor
        return None


def _is_alive(holder: dict[str, Any], locks_work: bool) -> bool:
    """Some file systems have no locks, and some keep them within one node. In doubt, it lives."""
    if not holder:
        return False
    if holder.get("host") == socket.gethostname():
        return not locks_work and Path(f"/proc/{holder.get('pid')}").exists()
    job, step = holder.get("job"), holder.get("step")
    if not job:
        return True
    if job == os.environ.get("SLURM_JOB_ID") and holder.get("restarts", -1) < _restarts():
        return False  # this very job, before it was requeued
    lines = _squeue(job, "--states=all", "--format=%A %i %T")
    if lines is None:
        return True
    # An array's last element has the number of the array, so its siblings are listed too.
    own = [(name, state) for number, name, state in map(str.split, lines) if number == job]
    names = [name for name, state in own if state not in _STATES_WITHOUT_PROCESSES]
    if not names:
        return False
    # Within one allocation, a run may follow another that was killed.
    steps = _squeue(job, "--steps", "--format=%i") if step else None
    return steps is None or any(f"{name}.{step}" in steps for name in (job, *names))


def _restarts() -> int:
    return int(os.environ.get("SLURM_RESTART_COUNT") or 0)


def _squeue(job: str, *options: str) -> set[str] | None:
    """The lines that Slurm lists for a job, or None if it cannot be asked."""
    # A user's SQUEUE_ variables would hide jobs.
    variables = {name: v for name, v in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        answer = subprocess.run(
            ["squeue", "--noheader", f"--jobs={job}", *options],
            env=variables,
            capture_output=True,
            text=True,
            timeout=_SQUEUE_TIMEOUT,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    if "Invalid job id" in answer.stderr:  # it ended so long ago that Slurm has forgotten it
        return set()
    if answer.returncode:
        return None
    return {line.strip() for line in answer.stdout.splitlines()} - {""}

"""The states from which the chains and iterations of a task go on, after a stop or a kill."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from tfmpi._types import Array
from tfmpi._warnings import warn
from tfmpi.results import store
from tfmpi.scheduler.plan import Plan
from tfmpi.scheduler.progress import Progress
from tfmpi.scheduler.task import Task


class SolveCheckpoints:
    """Only the rank that runs a solve calls these. A task that has none touches no file."""

    def __init__(self, task: Task, plan: Plan, progress: Progress) -> None:
        self._task, self._plan, self._progress = task, plan, progress
        self._last_save = time.monotonic()
        self.are_on_disk = False

    def load(self, name: str) -> dict[str, Array] | None:
        self.are_on_disk = any(self.files())
        try:
            with np.load(self._path(name)) as saved:
                return dict(saved)
        except FileNotFoundError:
            return None
        except Exception:  # a damaged file fails in many ways
            warn(f"{self._path(name)} is damaged. Its solve starts anew.")
            return None

    def is_due(self, is_last: bool) -> bool:
        """A finished solve is kept too, since its task may have others before it ends."""
        is_time = time.monotonic() - self._last_save >= self._plan.checkpoint_seconds
        return is_time or (is_last and self.are_on_disk)

    def save(self, name: str, state: dict[str, Any]) -> None:
        store.save_arrays(self._path(name), state)
        self._last_save = time.monotonic()
        self.are_on_disk = self._progress.has_advanced = True

    def files(self) -> list[Path]:
        return list(self._plan.checkpoints.glob(self._path("*").name))

    def _path(self, name: str) -> Path:
        stem = self._task.side_file(self._plan.checkpoints, self._plan.averaged)
        return stem.with_name(f"{stem.name}-{name}")

"""Warnings that name the user's own line, and that thousands of samples or ranks do not repeat."""

import inspect
import warnings
from types import FrameType
from typing import Any

from tfmpi import _running_task
from tfmpi._launcher import launched

_GLUE = ("functools", "contextlib", "dataclasses")
# The filters under which each warning was given. Python's own record of that is wiped whenever any
# library touches them, and a new list means that the caller wants to see warnings afresh.
_given: dict[str, Any] = {}


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and _is_ours(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def warn_once(kind: str, message: str) -> None:
    """Once in a process, however many samples and points meet it."""
    if _given.get(kind) is not warnings.filters:
        warn(message)
        _given[kind] = warnings.filters


def warn_on_first_rank(kind: str, message: str) -> None:
    """Of something that all ranks meet, or in a script's sweep all those of one task."""
    task = _running_task.current()
    if (task.rank if task else launched()[0]) == 0:
        warn_once(kind, message)


def _is_ours(frame: FrameType) -> bool:
    module = frame.f_globals.get("__name__", "")
    return bool(module.partition(".")[0] in ("tfmpi", *_GLUE))

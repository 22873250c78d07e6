"""Warnings that thousands of samples, or of ranks, would otherwise repeat."""

import warnings
from typing import Any

from tfmpi._launcher import launched

# The filters under which each warning was given. Python's own record of that is wiped whenever any
# library touches them, and a new list means that the caller wants to see warnings afresh.
_given: dict[str, Any] = {}


def warn_once(kind: str, message: str) -> None:
    """Once in a process, however many samples and points meet it."""
    if _given.get(kind) is not warnings.filters:
        warnings.warn(message, stacklevel=1)
        _given[kind] = warnings.filters


def warn_on_first_rank(kind: str, message: str) -> None:
    """Once in a job, of something that all ranks meet."""
    if launched()[0] == 0:
        warn_once(kind, message)

"""The task of tf.sweep that this process is working on, if any."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from tfmpi import _arguments as check


class RunningTask(NamedTuple):
    """rank: that of this process, among those that share the task."""

    sample: int
    rank: int


class UngivenSample(int):
    """The sample of a model whose user gave none. It follows the task in which that is used."""


_tasks: list[RunningTask] = []


def current() -> RunningTask | None:
    return _tasks[-1] if _tasks else None


@contextmanager
def running(sample: int, rank: int) -> Iterator[None]:
    _tasks.append(RunningTask(sample, rank))
    try:
        yield
    finally:
        _tasks.pop()


def checked_sample(given: Any) -> int:
    if not isinstance(given, UngivenSample):
        return check.whole("sample", given, least=0)
    return UngivenSample(_tasks[-1].sample) if _tasks else given

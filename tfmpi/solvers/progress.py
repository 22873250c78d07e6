"""How a long solve shows its progress, and learns that it is to stop."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from tfmpi.parallel.comm import Comm, current_task_group

_SECONDS_BETWEEN_LOOKS = 0.2
_SECONDS_BEFORE_FIRST_LINE = 10.0

_listeners: list[Callable[[str], bool]] = []


class Stopped(BaseException):
    """All ranks of a task raise this together. The scheduler will begin the task again."""


@contextmanager
def listening(must_stop: Callable[[str], bool]) -> Iterator[None]:
    """Within this, a task's solves tell `must_stop` how far they are. It is collective."""
    _listeners.append(must_stop)
    try:
        yield
    finally:
        _listeners.pop()


class Reporter:
    """All ranks of `comm` call `advance` equally often."""

    def __init__(self, name: str, total: int, comm: Comm) -> None:
        self._name, self._total, self._comm = name, total, comm
        self._listener = _listeners[-1] if _listeners and comm is current_task_group() else None
        self._start, self._next_line = time.monotonic(), _SECONDS_BEFORE_FIRST_LINE
        self._done, self._next_look = 0, 1

    @contextmanager
    def to_the_end(self) -> Iterator[None]:
        """For ranks that may have nothing to do, or give up: they go on listening to the others."""
        try:
            yield
        except Exception:
            self._advance_to_the_end()
            raise
        self._advance_to_the_end()

    def _advance_to_the_end(self) -> None:
        while self._done < self._total:
            self.advance()

    def advance(self) -> None:
        self._done += 1
        if self._done < self._next_look or self._done == self._total:
            return
        elapsed = self._comm.on_root(lambda: time.monotonic() - self._start)
        self._next_look = self._done + min(
            int(_SECONDS_BETWEEN_LOOKS * self._done / elapsed), self._done
        )
        left = tqdm.format_interval(elapsed * (self._total / self._done - 1))
        text = f"{self._name} {self._done / self._total:.0%} done, about {left} left"
        if self._listener:
            if self._listener(text):
                raise Stopped
        elif elapsed > self._next_line and self._comm.rank == 0:
            self._next_line = elapsed + min(elapsed, 300)
            print(f"tfmpi: {text}", file=sys.stderr, flush=True)

"""What a solve and its task tell each other: progress, stops, checkpoints and algorithms."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

from tqdm import tqdm

from tfmpi._types import Array
from tfmpi.parallel.comm import Comm, current_task_group
from tfmpi.parallel.slab import Slab

_SECONDS_BETWEEN_LOOKS = 0.2
_SECONDS_BEFORE_FIRST_LINE = 10.0
_PETSC_PARTS = {"slepc", "ksp", "mumps"}
_records: list[set[str]] = []


class Checkpoint(NamedTuple):
    """All that a long task needs to go on from a step."""

    step: int
    frames: int  # that it has given so far
    slab: Slab
    variables: Array  # this rank's lines
    progress: str = ""  # for the user
    is_last: bool = False  # it then stays in the result, for a later run with more steps


class Checkpoints(Protocol):
    """Where one rank keeps the states of a task's solves, until the task's result is saved."""

    def load(self, name: str) -> dict[str, Array] | None: ...

    def is_due(self, is_last: bool) -> bool: ...

    def save(self, name: str, state: dict[str, Any]) -> None: ...


_tasks: list[tuple[Callable[[str], bool], Checkpoints]] = []


class Stopped(BaseException):
    """All ranks of a task raise this together. The scheduler will begin the task again."""


@contextmanager
def listening(must_stop: Callable[[str], bool], checkpoints: Checkpoints) -> Iterator[None]:
    """Within this, a task's solves tell `must_stop` how far they are. It is collective."""
    _tasks.append((must_stop, checkpoints))
    try:
        yield
    finally:
        _tasks.pop()


def checkpoints_of_task() -> Checkpoints | None:
    return _tasks[-1][1] if _tasks else None


def tell(text: str, comm: Comm, may_print: bool = True) -> None:
    """To the task that these ranks run, which may then stop. Or else to the user."""
    if _tasks and comm is current_task_group():
        if _tasks[-1][0](text):
            raise Stopped
    elif may_print and comm.rank == 0:
        print(f"tfmpi: {text}", file=sys.stderr, flush=True)


class Reporter:
    """All ranks of `comm` call `advance` equally often. `done` counts the steps of earlier runs."""

    def __init__(self, name: str, total: int, comm: Comm, done: int = 0) -> None:
        self._name, self._total, self._comm = name, total - done, comm
        self._earlier = done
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
        share = (self._earlier + self._done) / (self._earlier + self._total)
        text = f"{self._name} {share:.0%} done, about {left} left"
        if is_due := elapsed > self._next_line:
            self._next_line = elapsed + min(elapsed, 300)
        tell(text, self._comm, is_due)


def note_algorithm(solver: str, *parts: str) -> None:
    for record in _records:
        record.add(f"{solver}: {' + '.join(parts)}")


@contextmanager
def recording_algorithms() -> Iterator[set[str]]:
    _records.append(set())
    try:
        yield _records[-1]
    finally:
        _records.pop()


def solver_record(recorded: dict[str, Any], algorithms: set[str]) -> dict[str, Any]:
    """The `solver` attribute of a result, with more algorithms."""
    algorithms = algorithms | set(recorded.get("algorithms", ()))
    if not algorithms:
        return recorded
    uses_petsc = any(_PETSC_PARTS & set(algorithm.split()) for algorithm in algorithms)
    return recorded | {
        "backend": "petsc" if uses_petsc else "scipy",
        "algorithms": sorted(algorithms),
    }

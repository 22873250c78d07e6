"""Ranks that work through their own lists, and come together only when one of them asks."""

from typing import Any, TypeVar

from tfmpi.parallel import guard, stack
from tfmpi.parallel.comm import Comm

T = TypeVar("T")
_CALL, _STOP, _PROGRESS = range(3)


class Meetings:
    """Nobody serves anybody: a message waits until its receiver is between two tasks."""

    def __init__(self, comm: Comm, leaders: range) -> None:
        # A communicator of its own, so that nothing here can match a collective of a task.
        self._comm = comm if comm.size == 1 else Comm(comm.raw.Dup())
        self._leaders = leaders
        self._sent = [0] * comm.size
        self._received = 0
        self._requests: list[Any] = []
        self._is_called = False
        self.stop_is_called = False
        self.progress = 0  # on the first rank: the tasks that all have reported

    def call(self, to_stop: bool = False) -> None:
        if not (self.stop_is_called if to_stop else self.is_called()):
            for leader in self._leaders:
                self._send(leader, _STOP if to_stop else _CALL)

    def is_called(self) -> bool:
        while self._comm.size > 1 and self._comm.raw.Iprobe():
            self._receive()
        return self._is_called

    def report(self, tasks: int) -> None:
        self._send(0, _PROGRESS, tasks)

    def attend(
        self, item: T, seconds: float = float("inf"), meanwhile: Any = None
    ) -> list[T] | None:
        """Every rank's item, once all have come; None if they do not come in time."""
        if self._comm.size > 1:
            barrier = self._comm.raw.Ibarrier()

            def have_all_come() -> bool:
                self.is_called()
                if meanwhile:
                    meanwhile()
                return bool(barrier.Test())

            if not guard.wait(have_all_come, seconds):
                return None
            due = self._comm.sum(self._sent)[self._comm.rank]
            while self._received < due:
                self._receive()
            stack.mpi().Request.waitall(self._requests)
            self._requests.clear()
        self._is_called = False
        return self._comm.allgather(item)

    def close(self) -> None:
        if self._comm.size > 1:
            self._comm.raw.Free()

    def _send(self, rank: int, kind: int, tasks: int = 0) -> None:
        if rank == self._comm.rank:
            self._take(kind, tasks)
        else:
            self._sent[rank] += 1
            self._requests = [request for request in self._requests if not request.Test()]
            self._requests.append(self._comm.raw.isend((kind, tasks), rank))

    def _receive(self) -> None:
        self._received += 1
        self._take(*self._comm.raw.recv())

    def _take(self, kind: int, tasks: int) -> None:
        self.progress += tasks
        self._is_called |= kind != _PROGRESS
        self.stop_is_called |= kind == _STOP

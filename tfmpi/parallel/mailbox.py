"""Non-blocking stop, resize and progress messages, polled between tasks. No rank is a master."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from tfmpi.parallel import guard, stack
from tfmpi.parallel.comm import Comm

T = TypeVar("T")
_SYNCHRONIZE, _STOP, _PROGRESS = range(3)


class Mailbox:
    """Requests go to the `leaders`, the first rank of each group. Progress goes to rank 0."""

    def __init__(self, comm: Comm, leaders: range = range(0)) -> None:
        # A communicator of its own, so that nothing here can match a collective of a task.
        self._comm = comm if comm.size == 1 else Comm(comm.raw.Dup())
        self._leaders = leaders
        self._sent = [0] * comm.size
        self._received = 0
        self._requests: list[Any] = []
        self._sync_is_requested = False
        self.stop_is_requested = False
        self.tasks_done = 0  # on rank 0, as far as reported

    def request_sync(self) -> None:
        if not self.poll():
            for leader in self._leaders:
                self._send(leader, _SYNCHRONIZE)

    def request_stop(self) -> None:
        if not self.stop_is_requested:
            for leader in self._leaders:
                self._send(leader, _STOP)

    def poll(self) -> bool:
        """Receive what has arrived. Returns whether some rank waits for all to synchronize."""
        while self._comm.size > 1 and self._comm.raw.Iprobe():
            self._receive()
        return self._sync_is_requested

    def report_progress(self, tasks: int) -> None:
        self._send(0, _PROGRESS, tasks)

    def synchronize(
        self, item: T, timeout: float = math.inf, while_waiting: Callable[[], None] | None = None
    ) -> list[T] | None:
        """An allgather that also drains the messages. None if a rank does not come in time."""
        if self._comm.size > 1:
            barrier = self._comm.raw.Ibarrier()

            def have_all_come() -> bool:
                self.poll()
                if while_waiting:
                    while_waiting()
                return bool(barrier.Test())

            if not guard.wait(have_all_come, timeout):
                return None
            due = self._comm.sum(self._sent)[self._comm.rank]
            while self._received < due:
                self._receive()
            stack.mpi().Request.waitall(self._requests)
            self._requests.clear()
        self._sync_is_requested = False
        return self._comm.allgather(item)

    def close(self) -> None:
        if self._comm.size > 1:
            self._comm.raw.Free()

    def _send(self, rank: int, kind: int, tasks: int = 0) -> None:
        if rank == self._comm.rank:
            self._handle(kind, tasks)
        else:
            self._sent[rank] += 1
            self._requests = [request for request in self._requests if not request.Test()]
            self._requests.append(self._comm.raw.isend((kind, tasks), rank))

    def _receive(self) -> None:
        self._received += 1
        self._handle(*self._comm.raw.recv())

    def _handle(self, kind: int, tasks: int) -> None:
        self.tasks_done += tasks
        self._sync_is_requested |= kind != _PROGRESS
        self.stop_is_requested |= kind == _STOP

"""Groups of ranks, or a lone process without MPI, and the dealing of work among them."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.parallel import guard, resources, stack

T = TypeVar("T")
Result = TypeVar("Result")

MAX_SITES_PER_RANK = 200_000
MIN_SITES_PER_RANK = 5000  # with fewer, a rank would mostly wait for messages


class Comm:
    def __init__(self, raw: Any = None) -> None:
        self.raw = raw
        self.rank: int = 0 if raw is None else raw.rank
        self.size: int = 1 if raw is None else raw.size

    def check_in(self) -> None:
        """Begin shared work. Ends the job if a rank has left it."""
        if self.size > 1 and self.size == stack.mpi().COMM_WORLD.size:
            guard.check_in()

    def sum(self, values: Any) -> Any:
        return self._reduce(values, "SUM")

    def max(self, values: Any) -> Any:
        return self._reduce(values, "MAX")

    def allgather(self, item: T) -> list[T]:
        return [item] if self.size == 1 else list(self.raw.allgather(item))

    def alltoall(self, items: list[T]) -> list[T]:
        """Sends one item to each rank, and returns what each has sent to this one."""
        return items if self.size == 1 else list(self._with_large_pickles().alltoall(items))

    def broadcast(self, item: T | None, root: int) -> T:
        return cast(T, item if self.size == 1 else self._with_large_pickles().bcast(item, root))

    def exchange(self, rows: Array, sent: Array, received: Array) -> Array:
        """As `alltoall`, for consecutive rows of an array: so many to and from each rank."""
        if self.size == 1:
            return rows
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        width = math.prod(rows.shape[1:])
        self.raw.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
        return result

    def concatenate(self, part: Array) -> Array:
        """The ranks' parts joined along the first axis, on every rank."""
        if self.size == 1:
            return part.copy()
        lengths = self.allgather(len(part))
        whole = np.empty((sum(lengths), *part.shape[1:]), part.dtype)
        for rank, piece in enumerate(np.split(whole, np.cumsum(lengths)[:-1])):
            if rank == self.rank:
                piece[...] = part
            self.raw.Bcast(piece, rank)
        return whole

    def on_root(self, function: Callable[..., T], *arguments: Any) -> T:
        """What the first rank gets or raises, on all ranks, so that they take the same branches."""
        if self.size == 1:
            return function(*arguments)
        outcome: Any = None
        if self.rank == 0:
            try:
                outcome = function(*arguments), None
            except Exception as error:
                outcome = None, error
        result, fault = self.raw.bcast(outcome)
        if fault is not None:
            raise fault
        return cast(T, result)

    def raising_together(self, function: Callable[..., T], *arguments: Any) -> T:
        """What this rank gets. If any rank raises an exception, all raise the first."""
        if self.size == 1:
            return function(*arguments)
        result: Any = None
        fault = None
        try:
            result = function(*arguments)
        except Exception as error:
            fault = error
        guard.wait(self.raw.Ibarrier().Test)
        if self.max(int(fault is not None)):
            raise next(error for error in self.allgather(fault) if error is not None)
        return cast(T, result)

    def receives_from_any_source(self, seconds: float) -> bool:
        """Whether such a receive finds a message that came first, as PETSc and MUMPS need."""
        if self.size == 1:
            return True
        mpi, ring = stack.mpi(), self.raw.Dup()
        sending = ring.Isend(b"?", (self.rank + 1) % self.size)
        ring.Probe()
        is_received = guard.wait(ring.Irecv(bytearray(1), mpi.ANY_SOURCE).Test, seconds)
        sending.Wait()
        if self.max(int(not is_received)):
            return False
        ring.Free()
        return True

    @contextmanager
    def split(self, size: int) -> Iterator["Comm"]:
        """This rank's group, when consecutive ranks form groups of the given size."""
        if size == self.size:
            yield self
            return
        with self.subgroup(self.rank // size) as group:
            yield group

    @contextmanager
    def subgroup(self, colour: int) -> Iterator["Comm"]:
        """The ranks that give the same number."""
        group = self.raw.Split(colour, self.rank)
        try:
            yield Comm(group)
        finally:
            group.Free()

    def alone(self) -> "Comm":
        return self if self.size == 1 else Comm(stack.mpi().COMM_SELF)

    def _with_large_pickles(self) -> Any:
        """With pickles that may exceed 2 GB, also on an MPI before version 4."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.raw)

    def _reduce(self, values: Any, operation: str) -> Any:
        if self.size == 1:
            return values
        total = np.array(values, order="C")
        self.raw.Allreduce(stack.mpi().IN_PLACE, total, getattr(stack.mpi(), operation))
        return total[()]


def world() -> Comm:
    """All ranks. The first call is collective: it starts MPI and PETSc, and checks both."""
    with stack.ONE_AT_A_TIME:
        return _started_world()


@functools.cache
def _started_world() -> Comm:
    mpi = stack.mpi()
    if mpi is None:
        return Comm()
    comm = Comm(mpi.COMM_WORLD)
    comm.check_in()
    stack.petsc(mpi.COMM_WORLD)
    comm.check_in()
    resources.learn_limits(comm.allgather)
    guard.install()
    return comm


_task_groups: list[Comm] = []


@contextmanager
def task_group(group: Comm) -> Iterator[None]:
    """Within this, comm=None means the given group."""
    _task_groups.append(group)
    try:
        yield
    finally:
        _task_groups.pop()


def current_task_group() -> Comm | None:
    return _task_groups[-1] if _task_groups else None


def resolve(comm: Any) -> Comm:
    """The group that a user's `comm` argument stands for, checked in."""
    if comm is None:
        comm = current_task_group() or world()
    elif not isinstance(comm, Comm):
        raw = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
        if not hasattr(raw, "Allreduce"):
            raise InputError("give an mpi4py communicator, or None.", "comm", comm)
        comm = Comm(raw)
    comm.check_in()
    return cast(Comm, comm)


class Layout(NamedTuple):
    """Ranks beyond these groups stay idle."""

    groups: int
    ranks_per_group: int

    @property
    def ranks(self) -> int:
        return self.groups * self.ranks_per_group


def layout(ranks: int, pieces: int, sites: int, fewest: int = 1) -> Layout:
    """As many groups as can each hold the lattice, since groups exchange no messages.

    fewest: the ranks that a group needs for its memory.
    """
    fewest = max(fewest, -(-sites // MAX_SITES_PER_RANK))
    groups = max(min(pieces, ranks // fewest), 1)
    return Layout(groups, min(ranks // groups, max(sites // MIN_SITES_PER_RANK, fewest)))


@dataclass(frozen=True)
class Groups:
    comm: Comm  # all ranks
    own: Comm  # this rank's group
    layout: Layout

    @property
    def count(self) -> int:
        return self.layout.groups

    @property
    def index(self) -> int:
        """Of this rank's group. It is `count` or more on an idle rank."""
        return self.comm.rank // self.layout.ranks_per_group

    def share(self, pieces: Sequence[T]) -> Sequence[T]:
        return pieces[self.index :: self.count] if self.index < self.count else []

    def map(self, function: Callable[[T], Result], pieces: Sequence[T]) -> list[Result]:
        """All results, or the first exception, on all ranks. A group's ranks get equal results."""
        own = self.comm.raising_together(lambda: [function(piece) for piece in self.share(pieces)])
        of_ranks = self.comm.allgather(own if self.own.rank == 0 else [])
        shares = of_ranks[:: self.layout.ranks_per_group]
        return [shares[number % self.count][number // self.count] for number in range(len(pieces))]


@contextmanager
def grouped(comm: Comm, layout: Layout) -> Iterator[Groups]:
    with comm.split(layout.ranks_per_group) as own:
        yield Groups(comm, own, layout)

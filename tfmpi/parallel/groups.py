"""Deals independent pieces of work, such as slices, energies or vectors, to groups of ranks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from tfmpi.parallel.comm import Comm

T = TypeVar("T")
Result = TypeVar("Result")

MAX_SITES_PER_RANK = 200_000
MIN_SITES_PER_RANK = 5000  # with fewer, a rank would mostly wait for messages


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

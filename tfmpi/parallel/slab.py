"""The one data layout, in which each rank owns consecutive lines, and the moving of rows."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from tfmpi._types import Array
from tfmpi.parallel.comm import Comm


def shares(count: int, parts: int) -> list[range]:
    """Consecutive ranges of nearly equal length. With too many parts, the last are empty."""
    edges = [part * (count // parts) + min(part, count % parts) for part in range(parts + 1)]
    return [range(start, stop) for start, stop in pairwise(edges)]


@dataclass(frozen=True)
class Slab:
    comm: Comm
    nx: int
    ny: int
    block: int = 1  # of lines that stay together

    @cached_property
    def all_lines(self) -> list[range]:
        blocks = shares(self.nx // self.block, self.comm.size)
        return [range(own.start * self.block, own.stop * self.block) for own in blocks]

    @property
    def lines(self) -> range:
        return self.all_lines[self.comm.rank]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lines), self.ny

    def is_like(self, other: "Slab") -> bool:
        return (self.all_lines, self.lines, self.ny) == (other.all_lines, other.lines, other.ny)

    def own(self, whole: Array) -> Array:
        return whole[self.lines.start : self.lines.stop]

    def whole(self) -> "Slab":
        """The same lattice in one process."""
        return Slab(Comm(), self.nx, self.ny)

    def gather(self, part: Array) -> Array:
        self.comm.check_in()
        return self.comm.concatenate(part)

    def to_rows(self, part: Array) -> Array:
        """From [own line, y, ...] to [own y, x, ...], so that a rank has whole rows along x."""
        pieces = [part[:, rows.start : rows.stop] for rows in shares(self.ny, self.comm.size)]
        return np.concatenate(self.comm.alltoall(pieces)).swapaxes(0, 1)

    def from_rows(self, rows: Array) -> Array:
        pieces = [rows[:, lines.start : lines.stop] for lines in self.all_lines]
        return np.concatenate(self.comm.alltoall(pieces)).swapaxes(0, 1)

    def neighbour(self, part: Array, step: int) -> Array:
        """The line after (step 1) or before (step -1) this rank's own, round the lattice."""
        edge = np.ascontiguousarray(part[:1] if step > 0 else part[-1:])
        owners = min(self.comm.size, self.nx)
        if owners == 1 or not self.lines:
            return edge.copy()
        received, rank = np.empty_like(edge), self.comm.rank
        self.comm.raw.Sendrecv(
            edge, (rank - step) % owners, recvbuf=received, source=(rank + step) % owners
        )
        return received


class Route:
    """Takes row i of an array to the rank destinations[i]. Rows arrive in the order of their ranks.

    It keeps no communicator, so that it can outlive one.
    """

    def __init__(self, comm: Comm, destinations: Array) -> None:
        is_sorted = (np.diff(destinations) >= 0).all()
        self._order = None if is_sorted else np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def send(self, comm: Comm, rows: Array) -> Array:
        rows = rows if self._order is None else rows.take(self._order, axis=0)
        return comm.exchange(rows, self._sent, self._received)

    def send_back(self, comm: Comm, rows: Array) -> Array:
        """The reverse of `send`."""
        returned = comm.exchange(rows, self._received, self._sent)
        if self._order is None:
            return returned
        result = np.empty_like(returned)
        result[self._order] = returned
        return result

"""Moving the rows of arrays between ranks, again and again along the same ways."""

import numpy as np

from tfmpi._types import Array
from tfmpi.parallel.comm import Comm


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

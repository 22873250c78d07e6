"""The memory that a rank may use: its share of the machine and of each cgroup, and its ulimit."""

import functools
import os
import resource
import socket
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

_CGROUPS = Path("/sys/fs/cgroup")
_RESERVED_LATER = 400e6  # bytes of address space that numba and BLAS take once they work
_USED_SHARE = 0.85  # of the address space that an array takes


class Limit(NamedTuple):
    bytes: int
    owner: str  # "the machine", "the job" for a cgroup, or "ulimit -v"
    ranks: int = 1  # that share it


_of_all_ranks: set[Limit] = set()
_busy_ranks = [1]


def tightest_limit(ranks: int) -> Limit:
    """The one that leaves a rank least, if at least so many ranks work at once."""
    busy = max(ranks, _busy_ranks[-1])
    limits = _of_all_ranks or _own_limits().values()
    shared = [limit._replace(ranks=min(limit.ranks, busy)) for limit in limits]
    return min(shared, key=lambda limit: limit.bytes / limit.ranks)


def learn_limits(allgather: Callable[[Any], list[Any]]) -> None:
    """Collective. Afterwards all ranks know all limits, so that they refuse the same things."""
    of_ranks = allgather(_own_limits())
    sharers = Counter(place for limits in of_ranks for place in limits)
    for limits in of_ranks:
        _of_all_ranks.update(one._replace(ranks=sharers[place]) for place, one in limits.items())


@contextmanager
def busy_ranks(count: int) -> Iterator[None]:
    """Within this, so many ranks work at once, on whichever tasks."""
    _busy_ranks.append(count)
    try:
        yield
    finally:
        _busy_ranks.pop()


@functools.cache
def _own_limits() -> dict[tuple[str, str], Limit]:
    host, physical = socket.gethostname(), os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limits = {(host, ""): Limit(physical, "the machine")}
    with suppress(OSError):
        if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            # That limit also counts what libraries have reserved, and never use.
            mapped, used = map(int, Path("/proc/self/statm").read_text().split()[:2])
            left = addresses - (mapped - used) * os.sysconf("SC_PAGE_SIZE") - _RESERVED_LATER
            limits[host, str(os.getpid())] = Limit(max(int(left * _USED_SHARE), 0), "ulimit -v")
        for path in _limit_files():
            text = path.read_text().strip() if os.access(path, os.R_OK) else ""
            if text.isdigit() and int(text) < physical:
                limits[host, str(path)] = Limit(int(text), "the job")
    return limits


def _limit_files() -> Iterator[Path]:
    """Of this process's cgroup and all its parents, since a batch system may limit any of them.
    A container may see its own as the root."""
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # versions 1 and 2
        if not controllers or "memory" in controllers.split(","):
            own = Path(group.lstrip("/"))
            yield from (_CGROUPS / controllers / folder / name for folder in (own, *own.parents))

"""Passes over a whole result file, which ranks share if it is large. All are collective."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tfmpi._types import Array
from tfmpi.parallel.comm import Comm
from tfmpi.results import format as file_format
from tfmpi.results import store
from tfmpi.results.format import Layout, ResultFile
from tfmpi.results.shared_file import SharedFile

BYTES_PER_RANK = 2**25  # for less, a further rank does not pay


def rewrite(
    path: Path, layout: Layout, comm: Comm, keep: bool = True, frames: int | None = None
) -> None:
    """Give the file this layout, by copy and rename. Unless it is to be kept, it starts blank.

    With `frames`, only so many frames are kept, and every task is to go on.
    """
    ranks = _ranks_for(layout, comm)

    def create() -> None:
        with store.new_file(path, layout.bytes) as file:
            store.lay_out(file, layout)

    def with_sources(use: Callable[[list[store.Source]], None]) -> None:
        if not keep:
            use([])
            return
        with file_format.read(path) as old:
            use([store.Source(old, frames=frames)])

    def write_share(file: SharedFile, sources: list[store.Source]) -> None:
        for name, box, values in store.contents(layout, sources, comm.rank, ranks):
            file.write(name, file_format.corner(box), values)

    def fill(file: SharedFile) -> None:
        if comm.rank < ranks:
            with_sources(lambda sources: write_share(file, sources))

    if ranks == 1:
        comm.on_root(with_sources, lambda sources: store.write(path, layout, sources))
    else:
        comm.on_root(create)
        store.fill_and_put_in_place(path, comm, fill)


def checksums(path: Path, layout: Layout, comm: Comm) -> Array | None:
    """Of each task's data as they stand, on the first rank at least."""
    # Every rank takes part in the sum, with a number for each task.
    is_shared = layout.bytes > 1000 * math.prod(layout.task_shape)
    ranks = _ranks_for(layout, comm) if is_shared else 1
    own = comm.raising_together(
        _on_readers, path, comm, ranks, lambda file: file.checksums(comm.rank, ranks)
    )
    if ranks > 1:
        own = comm.sum(np.zeros(layout.task_shape, np.uint64) if own is None else own)
    return None if own is None else np.asarray(own)


def trim(path: Path, layout: Layout, comm: Comm) -> None:
    """Take away the room that was left for arrays to grow."""
    if not layout.padded:
        return
    ranks = _ranks_for(layout, comm)
    own = comm.raising_together(
        _on_readers, path, comm, ranks, lambda file: _used(file, comm.rank, ranks)
    )
    shares = comm.allgather(own)[:ranks]
    coordinates = dict(layout.coordinates)
    for dim in layout.padded:
        coordinates[dim] = coordinates[dim][: max(used[dim] for used in shares)]
    rewrite(path, dataclasses.replace(layout, coordinates=coordinates, padded=set()), comm)


def _ranks_for(layout: Layout, comm: Comm) -> int:
    return min(max(layout.bytes // BYTES_PER_RANK, 1), comm.size)


def _on_readers(path: Path, comm: Comm, ranks: int, read: Callable[[ResultFile], Any]) -> Any:
    if comm.rank >= ranks:
        return None
    with file_format.read(path) as result:
        return read(result)


def _used(result: ResultFile, rank: int, ranks: int) -> dict[str, int]:
    """How far each padded dimension is filled, in one rank's share of the file."""
    layout = result.layout
    used = dict.fromkeys(layout.padded, 1)
    names = [name for name, v in layout.variables.items() if layout.padded.intersection(v.dims)]
    for name, box in file_format.share_of_boxes(layout, names, rank, ranks):
        is_filled = ~np.isnan(result.file[name][box])
        for axis, dim in enumerate(layout.variables[name].dims, len(layout.axes)):
            others = tuple(other for other in range(is_filled.ndim) if other != axis)
            filled = np.flatnonzero(is_filled.any(axis=others))
            if dim in used and len(filled):
                used[dim] = max(used[dim], int(box[axis].start + filled[-1] + 1))
    return used

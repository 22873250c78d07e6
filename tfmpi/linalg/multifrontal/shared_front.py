"""A front that a team of ranks shares. Its rows are dealt out in blocks, like cards.

The owner of each block in turn eliminates it as one panel, with which all update their later rows.
Rows that fail as pivots are carried on to the next block. Each rank keeps a share of the columns of
every panel.
"""

from typing import NamedTuple

import numpy as np

from tfmpi._types import Array
from tfmpi.linalg.kernels.lanes import LANES
from tfmpi.linalg.multifrontal.elimination import BOUND, RELAXATION, Factors
from tfmpi.linalg.multifrontal.front import Panel, eliminate_panel
from tfmpi.parallel.comm import Comm

_BLOCK_ROWS = 16 * LANES


class Complement(NamedTuple):
    """This rank's part of a Schur complement."""

    keys: Array  # of all its rows: the delayed ones, and then the others in order
    delayed: int
    # By their first row, blocks [side, row, column] that begin on the diagonal. They may be padded.
    blocks: dict[int, Array]


class _Step(NamedTuple):
    """What the owner of a block tells the others. Columns count from the first pivot."""

    order: Array  # of the rows that it tried
    multipliers: Array
    rows: Array
    inverses: Array
    carried: Array  # the rest of the block, from the start of a lane


def eliminate_shared(
    team: Comm, child: Complement, last_key: int, sides: int
) -> tuple[list[Factors], Complement]:
    """The panels, whose unknowns are keys, and the rest. Each rank brings one of two children."""
    keys, delayed, places = _members(team, child)
    stop = delayed + int(keys[delayed:].searchsorted(last_key, "right"))
    blocks = _assembled(team, child, places, len(keys), sides)
    panels, done, end, bound = [], 0, 0, BOUND
    carried = np.empty((sides, 0, len(keys) + -len(keys) % LANES), complex)
    while done < stop and (end < stop or stop == len(keys)) and bound < RELAXATION**5:
        owner, origin, step = end // _BLOCK_ROWS % team.size, done - done % LANES, None
        if team.rank == owner:
            front = _stacked(carried, blocks.pop(end)) if end < stop else carried
            step = eliminate_block(front, done - origin, stop - origin, bound)
        step = team.broadcast(step, owner)
        count, carried = step.multipliers.shape[1], step.carried
        keys[done : done + len(step.order)] = keys[done + step.order]
        for first, block in blocks.items():
            columns = slice(first - done, first - done + block.shape[1])
            weights = step.multipliers[::-1, :, columns].conj().transpose(0, 2, 1)
            block -= weights @ step.rows[:, :, columns.start :]
        if count:
            panels.append(_own_columns(team, step, keys[done:]))
        elif end >= stop:  # no later front could take the rest
            bound *= RELAXATION
        done, end = done + count, end + _BLOCK_ROWS
    left = {first - done: block for first, block in blocks.items()}
    if team.rank == 0 and carried.shape[1] > done % LANES:
        left[0] = carried[:, done % LANES :, done % LANES :]
    return panels, Complement(keys[done:], stop - done, left)


def _members(team: Comm, child: Complement) -> tuple[Array, int, Array]:
    """The front's keys, how many of them were delayed, and the places of this child's."""
    is_speaker, is_second = team.rank in (0, team.size // 2), team.rank >= team.size // 2
    parts = np.split(child.keys, [child.delayed]) if is_speaker else None
    first, second = (part for part in team.allgather(parts) if part is not None)
    border, delayed = np.union1d(first[1], second[1]), len(first[0]) + len(second[0])
    places = np.append(
        is_second * len(first[0]) + np.arange(child.delayed),
        delayed + border.searchsorted(child.keys[child.delayed :]),
    )
    return np.concatenate([first[0], second[0], border]), delayed, places


def _assembled(
    team: Comm, child: Complement, places: Array, width: int, sides: int
) -> dict[int, Array]:
    """The sum of both children. Each keeps its order, so that its upper triangle stays one."""
    outgoing: list[list[tuple[Array, Array]]] = [[] for _ in range(team.size)]
    for first, block in child.blocks.items():
        columns = places[first:]
        numbers = columns[: block.shape[1]] // _BLOCK_ROWS
        for number, row, rows in zip(*np.unique(numbers, True, return_counts=True), strict=True):
            piece = np.triu(block[:, row : row + rows, row : len(columns)])
            outgoing[number % team.size].append((columns[row:], piece))
    child.blocks.clear()
    padded = width + -width % LANES
    blocks = {
        first: np.zeros((sides, min(_BLOCK_ROWS, padded - first), padded - first), complex)
        for first in range(team.rank * _BLOCK_ROWS, width, team.size * _BLOCK_ROWS)
    }
    for pieces in team.alltoall(outgoing):
        for columns, piece in pieces:
            first = columns[0] - columns[0] % _BLOCK_ROWS
            blocks[first][:, columns[: piece.shape[1], None] - first, columns - first] += piece
    return blocks


def _stacked(upper: Array, lower: Array) -> Array:
    sides, rows, width = upper.shape
    front = np.zeros((sides, rows + lower.shape[1], width), complex)
    front[:, :rows], front[:, rows:, rows:] = upper, lower
    return front


def eliminate_block(front: Array, first: int, stop: int, bound: float) -> _Step:
    front = np.ascontiguousarray(front)
    sides, height, width = front.shape
    stop, order = min(stop, height), np.arange(height, dtype=np.int32)
    rows, multipliers = np.zeros((2, sides, height + 2, width), complex)
    panel = Panel(
        rows, multipliers, np.zeros((sides, height + 2, 3), complex), np.empty(4, np.int32)
    )
    count, _ = eliminate_panel(front, order, panel, first, stop, stop, bound)
    origin = first + count - (first + count) % LANES
    return _Step(
        order[first:stop] - first,
        multipliers[:, :count, first:],
        rows[:, :count, first:],
        panel.inverses[:, :count],
        front[:, origin:, origin:],
    )


def _own_columns(team: Comm, step: _Step, keys: Array) -> Factors:
    """The panel with its triangle, and this rank's share of the later columns."""
    sides, count, _ = step.multipliers.shape
    own = np.array_split(np.arange(count, len(keys)), team.size)[team.rank]
    later = np.zeros((sides, count, len(own) + -len(own) % LANES), complex)
    later[:, :, : len(own)] = step.multipliers[:, :, own]
    tiles = later.reshape(sides, count, -1, LANES).transpose(0, 2, 1, 3).reshape(sides, -1)
    triangle = step.multipliers[:, *np.triu_indices(count, 1)]
    unknowns = np.concatenate([keys[:count], keys[own], keys[:1].repeat(-len(own) % LANES)])
    sizes = np.array([[count, later.shape[2]]])
    multipliers = np.ascontiguousarray(np.concatenate([triangle, tiles], axis=1))
    inverses = np.ascontiguousarray(step.inverses)
    return Factors(sizes, unknowns, multipliers, inverses, first_panels=np.arange(2))

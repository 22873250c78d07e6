"""Nested dissection of a grid: the symbolic part of the multifrontal factorization.

A line of unknowns cuts the grid in two, and each half is cut again. The unknowns on one cut are the
*pivots* of a *front*. Its *border* is the unknowns on earlier cuts that surround its part of the
grid. Fronts of one depth are independent, so those of like size are stacked in a *batch*.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tfmpi._types import Array, Grid, GridAxis, Sparse

_ON_THE_CUT = 2  # the two sides are 0 and 1
_LEAF_SIZE = 10
_MAX_BATCHES = 12  # at one depth; sizes are rounded up until there are no more
_ENTRIES_AT_ONCE = 2**18  # in one batch, so that its temporaries stay in the cache


@dataclass(frozen=True)
class Batch:
    """Fronts with `pivots` pivots and `border` further unknowns each, padding included."""

    number: int
    fronts: int
    pivots: int
    border: int
    first_pivot: int  # their pivots are consecutive among those of the depth
    first_entry: int  # of their dense matrices, among those of the depth
    first_update: int  # of their borders, among those of the depth
    border_slots: Array  # [front, border], among the slots after the depth's own
    parent_rows: Array  # [front, border]: where each row starts among the parents' entries
    parent_columns: Array

    def pivot_part(self, pivots: Array) -> Array:
        """A view [front, pivot, vector] of values on all pivots of the depth."""
        own = slice(self.first_pivot, self.first_pivot + self.fronts * self.pivots)
        return pivots[own].reshape(self.fronts, self.pivots, pivots.shape[1])

    def border_part(self, updates: Array) -> Array:
        """A view [front, border, vector] of what all fronts of the depth add to their borders."""
        own = slice(self.first_update, self.first_update + self.fronts * self.border)
        return updates[own].reshape(self.fronts, self.border, updates.shape[1])

    def matrices(self, entries: Array) -> Array:
        width = self.pivots + self.border
        own = slice(self.first_entry, self.first_entry + self.fronts * width**2)
        return entries[own].reshape(self.fronts, width, width)


@dataclass(frozen=True)
class Stage:
    """All fronts of one depth."""

    batches: list[Batch]
    entries: int  # of all their dense matrices
    sources: Array  # the nonzeros of the sparse matrix that they take in
    targets: Array  # and where those go
    padding: Array  # the diagonal entries of pivots that stand for no unknown
    first_slot: int  # in the work vector
    pivots: int
    later_slots: int
    border_slots: Array  # of all fronts, one after the other

    @functools.cached_property
    def fronts(self) -> int:
        return sum(batch.fronts for batch in self.batches)

    def split(self, work: Array) -> tuple[Array, Array]:
        """Views of its own pivots, and of all the slots after them."""
        end = self.first_slot + self.pivots
        return work[self.first_slot : end], work[end:]

    @functools.cached_property
    def to_border(self) -> Sparse:
        """Sums the borders of all fronts into the later slots."""
        count = len(self.border_slots)
        entries = np.ones(count), self.border_slots, np.arange(count + 1)
        return sparse.csc_matrix(entries, (self.later_slots, count))

    @functools.cached_property
    def border_pattern(self) -> tuple[Array, Array]:
        """The CSR indices of the blocks that join each front's pivots to its border."""
        return self._pattern([batch.border_slots for batch in self.batches])

    @functools.cached_property
    def pivot_pattern(self) -> tuple[Array, Array]:
        numbers = np.arange(self.pivots)[:, None]
        return self._pattern([batch.pivot_part(numbers)[:, :, 0] for batch in self.batches])

    def _pattern(self, columns: list[Array]) -> tuple[Array, Array]:
        pairs = zip(self.batches, columns, strict=True)
        rows = [own.astype(np.int32).repeat(batch.pivots, axis=0) for batch, own in pairs]
        lengths = np.repeat([own.shape[1] for own in rows], [len(own) for own in rows])
        # With 64 bits here, SciPy would make a 64-bit copy of the columns for every matrix.
        starts = np.append(0, np.cumsum(lengths))
        starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
        return np.concatenate([own.ravel() for own in rows]), starts


@functools.lru_cache(maxsize=4)
def elimination_order(grid: Grid) -> Array:
    """The unknowns, with each cut after the two parts that it separates."""
    depth, node = _cuts(grid, leaf_size=1)
    last_leaf = (node + 1) << (depth.max() - depth).astype(np.int64)
    return np.lexsort((grid.is_held, -depth, last_leaf))


class Dissection:
    """The fronts of all matrices with the given pattern.

    The first `shared` unknowns are not on the grid. They make one more front, which comes last.
    """

    def __init__(self, pattern: Sparse, grid: Grid, shared: int = 0) -> None:
        self.size, self.nonzeros = pattern.shape[0], pattern.nnz
        depth, node = _cuts(grid, _LEAF_SIZE)
        if shared:
            depth, node = (np.pad(values, (shared, 0)) for values in (depth + 1, node))
        rows = np.repeat(np.arange(self.size), np.diff(pattern.indptr))
        columns = pattern.indices
        # An entry belongs to the front of whichever of its two unknowns is eliminated first.
        owner = np.where(depth[rows] >= depth[columns], rows, columns)
        other, owner_depth = rows + columns - owner, depth[owner]
        self.slot = np.empty(self.size, np.intp)  # of each unknown, in the work vector

        layers: list[_Layer] = []
        inherited, first_slot = np.empty(0, np.int64), 0
        for level in range(int(depth.max()), -1, -1):
            sources = np.flatnonzero(owner_depth == level)
            fronts, others = node[owner[sources]], other[sources]
            keys = np.concatenate([inherited, fronts * self.size + others])
            keys = _distinct(keys[depth[keys % self.size] < level])
            pivots = np.flatnonzero(depth == level)
            pivot_keys = np.sort(node[pivots] * self.size + pivots)
            layer = _Layer(2**level, self.size, pivot_keys, keys, first_slot)
            layer.take_in(sources, fronts, rows[sources], columns[sources])
            self.slot[pivot_keys % self.size] = layer.pivot_slots
            layers.append(layer)
            inherited = keys // self.size // 2 * self.size + keys % self.size
            first_slot = layer.end_slot
        self.slots = first_slot + 1  # padded borders point to the last, which stays zero
        self.unknown = np.full(self.slots, -1)  # in each slot
        self.unknown[self.slot] = np.arange(self.size)
        self.spare_slots = np.flatnonzero(self.unknown < 0)
        self.stages = [
            layer.stage(parent, self.slot, self.slots)
            for layer, parent in zip(layers, [*layers[1:], layers[-1]], strict=True)
        ]


class _Layer:
    """The fronts of one depth. A key is front * size + unknown, and lists of keys ascend."""

    def __init__(
        self, fronts: int, size: int, pivot_keys: Array, border_keys: Array, first_slot: int
    ) -> None:
        self._size, self._border_keys, self._first_slot = size, border_keys, first_slot
        pivot_front, pivot_place, self._pivots = _places(pivot_keys // size, fronts)
        self._border_front, self._border_place, borders = _places(border_keys // size, fronts)
        self._padded_pivots, self._padded_borders = _padded(self._pivots, borders)
        self._width = self._padded_pivots + self._padded_borders
        self._order = np.lexsort((self._padded_borders, self._padded_pivots))
        self._order = self._order[self._width[self._order] > 0]
        self._front_slot = first_slot + _starts(self._padded_pivots, self._order)
        self._front_entry = _starts(self._width**2, self._order)
        self.end_slot = first_slot + int(self._padded_pivots.sum())
        self.pivot_slots = self._front_slot[pivot_front] + pivot_place
        keys = np.concatenate([pivot_keys, border_keys])
        after_pivots = self._padded_pivots[self._border_front] + self._border_place
        by_key = np.argsort(keys, kind="stable")
        self._keys, self._places = keys[by_key], np.concatenate([pivot_place, after_pivots])[by_key]

    def take_in(self, sources: Array, fronts: Array, rows: Array, columns: Array) -> None:
        self._sources = sources
        self._targets = self.row_starts(fronts, rows) + self.places(fronts, columns)

    def places(self, fronts: Array, unknowns: Array) -> Array:
        """The positions of unknowns in the dense matrices of the given fronts."""
        return np.asarray(self._places[np.searchsorted(self._keys, fronts * self._size + unknowns)])

    def row_starts(self, fronts: Array, unknowns: Array) -> Array:
        starts = self._front_entry[fronts] + self._width[fronts] * self.places(fronts, unknowns)
        return np.asarray(starts)

    def stage(self, parent: "_Layer", slot: Array, slots: int) -> Stage:
        unknowns, parents = self._border_keys % self._size, self._border_front // 2
        border_start = _starts(self._padded_borders, self._order)
        filled = border_start[self._border_front] + self._border_place
        total = int(self._padded_borders.sum())
        border_slots = np.full(total, slots - 1 - self.end_slot)
        border_slots[filled] = slot[unknowns] - self.end_slot
        parent_rows, parent_columns = np.zeros((2, total), np.intp)  # padding adds zeros there
        parent_rows[filled] = parent.row_starts(parents, unknowns)
        parent_columns[filled] = parent.places(parents, unknowns)

        batches = []
        for members in self._batch_members():
            first, count = members[0], len(members)
            pivots, border = int(self._padded_pivots[first]), int(self._padded_borders[first])
            part = slice(border_start[first], border_start[first] + count * border)
            batches.append(
                Batch(
                    len(self._pivots) + int(first),  # as in a binary heap
                    count,
                    pivots,
                    border,
                    int(self._front_slot[first]) - self._first_slot,
                    int(self._front_entry[first]),
                    part.start,
                    border_slots[part].reshape(count, border),
                    parent_rows[part].reshape(count, border),
                    parent_columns[part].reshape(count, border),
                )
            )
        spare = self._padded_pivots - self._pivots
        front, place, _ = _places(np.repeat(np.arange(len(spare)), spare), len(spare))
        padding = self._front_entry[front] + (self._pivots[front] + place) * (
            self._width[front] + 1
        )
        entries = int(np.sum(self._width**2))
        return Stage(
            batches,
            entries,
            self._sources,
            self._targets,
            padding,
            self._first_slot,
            self.end_slot - self._first_slot,
            slots - self.end_slot,
            border_slots,
        )

    def _batch_members(self) -> Iterator[Array]:
        shapes = np.column_stack([self._padded_pivots, self._padded_borders])[self._order]
        for alike in np.split(self._order, np.flatnonzero(np.diff(shapes, axis=0).any(axis=1)) + 1):
            if len(alike):
                most = max(_ENTRIES_AT_ONCE // self._width[alike[0]] ** 2, 1)
                yield from np.array_split(alike, -(-len(alike) // most))


def _cuts(grid: Grid, leaf_size: int) -> tuple[Array, Array]:
    """The depth of the cut on which each unknown lies, and that cut's number within its depth.

    The longer side is always cut first. Parts of about `leaf_size` unknowns are left whole.
    """
    size = len(grid.positions)
    rounds = [_bisection(axis) for axis in grid.axes]
    extents = [float(axis.length) for axis in grid.axes]
    depth, node = np.zeros(size, np.int8), np.zeros(size, np.int64)
    uncut, level = np.arange(size), 0
    while (rounds[0] or rounds[1]) and size > leaf_size * 2**level:
        longer = int(not rounds[0] or (bool(rounds[1]) and extents[1] > extents[0]))
        extents[longer] /= 2
        sides, positions = rounds[longer].pop(0), grid.positions[uncut, longer]
        is_beside = (np.roll(sides, 1) == _ON_THE_CUT) | (np.roll(sides, -1) == _ON_THE_CUT)
        side = np.where(grid.is_held[uncut] & is_beside[positions], _ON_THE_CUT, sides[positions])
        uncut, side = uncut[side != _ON_THE_CUT], side[side != _ON_THE_CUT]
        level += 1
        depth[uncut] = level
        node[uncut] = 2 * node[uncut] + side
    return depth, node


def _bisection(axis: GridAxis) -> list[Array]:
    """For each round of cuts along an axis, the side of its cut on which every position falls."""
    position = np.arange(axis.length)
    # The lines that bound each position's stretch, in units of the step.
    below = np.full(axis.length, 0 if axis.is_ring else -1)
    above = np.full(axis.length, -(-axis.length // axis.step))
    is_seam = (position == 0) & axis.is_ring  # the first cut of a ring takes two lines
    rounds: list[Array] = []
    while (is_wide := above - below > 1).any():
        cut = (below + above) // 2
        is_under = is_wide & (position < cut * axis.step)
        is_over = is_wide & (position > cut * axis.step)
        is_on = (is_wide & ~is_under & ~is_over) | (is_seam & (not rounds))
        rounds.append(np.where(is_on, _ON_THE_CUT, is_over))
        below = np.where(is_over | is_on, cut, below)
        above = np.where(is_under | is_on, cut, above)
    return rounds


def _distinct(keys: Array) -> Array:
    keys = np.sort(keys)
    return np.asarray(keys[np.diff(keys, prepend=-1) > 0])


def _places(fronts: Array, count: int) -> tuple[Array, Array, Array]:
    """For members sorted by their front: that, their place in it, and the fronts' sizes."""
    sizes = np.bincount(fronts, minlength=count)
    return fronts, np.arange(len(fronts)) - (np.cumsum(sizes) - sizes)[fronts], sizes


def _starts(sizes: Array, order: Array) -> Array:
    """Where each piece begins, when they are laid end to end in the given order."""
    starts = np.zeros(len(sizes), np.intp)
    starts[order] = np.cumsum(sizes[order]) - sizes[order]
    return starts


def _padded(pivots: Array, borders: Array) -> tuple[Array, Array]:
    """The sizes, rounded up as finely as leaves few different pairs."""
    for fraction in (0, 1 / 16, 1 / 8, 1 / 4, 1 / 2):
        steps = [max(round(fraction * sizes.max()), 1) for sizes in (pivots, borders)]
        # Down from the largest, which is the commonest.
        rounded = [
            sizes.max() - (sizes.max() - sizes) // step * step
            for sizes, step in zip((pivots, borders), steps, strict=True)
        ]
        is_used = pivots + borders > 0
        pairs = (rounded[0] * (borders.max() + 1) + rounded[1])[is_used]
        if len(_distinct(pairs)) <= _MAX_BATCHES:
            break
    return rounded[0] * is_used, rounded[1] * is_used

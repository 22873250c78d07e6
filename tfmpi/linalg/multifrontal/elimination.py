"""The numeric phase: the fronts of a tree, depth first, with their Schur complements on a stack."""

from typing import NamedTuple

import numpy as np

from tfmpi._types import Array
from tfmpi.linalg.kernels.compiling import compiled, inner_loop, internal, signals_deferred
from tfmpi.linalg.kernels.lanes import LANES, load, store, zeros
from tfmpi.linalg.multifrontal.dissection import Tree
from tfmpi.linalg.multifrontal.front import Panel, eliminate_panel

BOUND = 100.0  # on the length of a row of multipliers
RELAXATION = 1e4  # of that bound, where no later front could take a delayed pivot
PANEL_ROWS = 49


class Factors(NamedTuple):
    """One panel after the other."""

    sizes: Array  # [panel, 2]: the numbers of its pivots, and of the later unknowns that it reaches
    unknowns: Array  # first the former, then the latter, padded to whole lanes with a pivot
    multipliers: Array  # [side, number]: the triangle by rows, then the rest as [tile, pivot, lane]
    inverses: Array  # [side, pivot, 3]: the three diagonals of D⁻¹
    first_panels: Array  # of each front


@signals_deferred()
def eliminate(tree: Tree, values: Array, sides: int) -> tuple[Factors, Array, Array]:
    """The factors, the unknowns that are left, and their Schur complement as a front."""
    pivots, borders = np.diff(tree.pivot_starts), np.diff(tree.border_starts)
    numbers = int(pivots @ (pivots / 2 + borders + LANES))
    # NumPy asks for huge pages, and numba does not. The spare room is for delayed pivots.
    room = np.empty((sides, numbers + numbers // 3), complex)
    *factors, members, front = _eliminate(tree, values, room)
    return Factors(*factors), members, front


@compiled
def _eliminate(tree: Tree, values: Array, multipliers: Array) -> tuple[Array, ...]:
    sides, size, last = len(multipliers), len(tree.pivots), len(tree.children) - 1
    sizes, inverses = np.empty((size, 2), np.int64), np.empty((sides, size, 3), np.complex128)
    unknowns = np.empty(2 * len(tree.borders), np.int32)
    first_panels = np.empty(last + 1, np.int64)
    panels = unknowns_used = numbers_used = pivots_done = 0
    stack, stack_members = np.empty(0, np.complex128), np.empty(0, np.int32)
    stack_sizes = np.empty((last + 1, 2), np.int64)  # all rows, and the delayed ones
    depth = top = top_member = 0
    members, place = np.empty(size, np.int32), np.empty(size, np.int32)
    memory = scratch = stack

    for number in range(last + 1):
        children = stack_sizes[depth - tree.children[number] : depth]
        depth -= len(children)
        first_panels[number] = panels
        for child in range(len(children)):
            top -= sides * children[child, 0] * (children[child, 0] + 1) // 2
            top_member -= children[child, 0]
        stop, width = _list_members(tree, number, children, stack_members[top_member:], members)
        padded = width + -width % LANES
        memory = with_room(memory, 0, sides * padded**2 + LANES)
        scratch = with_room(scratch, 0, sides * PANEL_ROWS * (2 * padded + 3))
        front, panel = _room(memory, scratch, sides, padded)
        _assemble(front, tree, number, values, members[:width], place)
        _add_children(front, children, stack[top:], stack_members[top_member:], place)
        if number == last:
            break

        done, untried, done_before, bound = 0, stop, 0, BOUND
        while done < stop:
            count, untried = eliminate_panel(front, members, panel, done, untried, stop, bound)
            if count:
                later = width - done - count
                later += -later % LANES
                numbers = count * (count - 1) // 2 + count * later
                if numbers_used + numbers > multipliers.shape[1]:
                    multipliers = _widened(multipliers, numbers_used, numbers)
                _pack(panel, done, count, width, multipliers, numbers_used, inverses, pivots_done)
                unknowns = with_room(unknowns, unknowns_used, count + later)
                unknowns[unknowns_used : unknowns_used + count + later] = members[done]
                _append(unknowns, unknowns_used, members[done:width])
                sizes[panels, 0], sizes[panels, 1] = count, later
                panels, numbers_used = panels + 1, numbers_used + numbers
                unknowns_used, pivots_done = unknowns_used + count + later, pivots_done + count
                done += count
            if done >= untried:  # those that were put off may do by now
                if done == done_before:
                    if width > stop or bound > RELAXATION**4:
                        break
                    bound *= RELAXATION
                untried, done_before = stop, done

        rows = width - done
        stack = with_room(stack, top, sides * rows * (rows + 1) // 2 + LANES)
        stack_members = with_room(stack_members, top_member, rows)
        top = _push(front, done, width, stack, top)
        top_member = _append(stack_members, top_member, members[done:width])
        stack_sizes[depth, 0], stack_sizes[depth, 1] = rows, stop - done
        depth += 1

    sizes, unknowns = sizes[:panels].copy(), unknowns[:unknowns_used]
    return sizes, unknowns, multipliers, inverses, first_panels, members[:width], front


@internal
def _room(memory: Array, scratch: Array, sides: int, width: int) -> tuple[Array, Panel]:
    size, shape = sides * PANEL_ROWS * width, (sides, PANEL_ROWS, width)
    inverses = scratch[2 * size : 2 * size + 3 * sides * PANEL_ROWS].reshape(sides, -1, 3)
    rows, multipliers = scratch[:size].reshape(shape), scratch[size : 2 * size].reshape(shape)
    panel = Panel(rows, multipliers, inverses, np.empty(4, np.int32))
    return memory[: sides * width**2].reshape(sides, width, width), panel


@internal
def with_room(array: Array, used: int, more: int) -> Array:
    if used + more <= len(array):
        return array
    larger = np.empty(3 * (used + more) // 2, array.dtype)
    _append(larger, 0, array[:used])
    return larger


@internal
def _widened(rows: Array, used: int, more: int) -> Array:
    larger = np.empty((len(rows), 3 * (used + more) // 2), rows.dtype)
    for side in range(len(rows)):
        _append(larger[side], 0, rows[side, :used])
    return larger


@inner_loop
def _append(target: Array, used: int, items: Array) -> int:
    free = target[used:]
    for index in range(len(items)):
        free[index] = items[index]
    return used + len(items)


@inner_loop
def _list_members(
    tree: Tree, number: int, children: Array, of_children: Array, members: Array
) -> tuple[int, int]:
    """The delayed pivots, the front's own, and its border. Returns where the last two end."""
    delayed = first = 0
    for child in range(len(children)):
        delayed = _append(members, delayed, of_children[first : first + children[child, 1]])
        first += children[child, 0]
    own = tree.pivots[tree.pivot_starts[number] : tree.pivot_starts[number + 1]]
    border = tree.borders[tree.border_starts[number] : tree.border_starts[number + 1]]
    stop = _append(members, delayed, own)
    return stop, _append(members, stop, border)


@inner_loop
def _assemble(
    front: Array, tree: Tree, number: int, values: Array, members: Array, place: Array
) -> None:
    sides, width = len(front), front.shape[1]
    for index in range(len(members)):
        place[members[index]] = index
    for side in range(sides):
        for row in range(width):
            for column in range(row - row % LANES, width, LANES):
                store(front, (side * width + row) * width + column, zeros())
    entries = tree.entries[tree.entry_starts[number] : tree.entry_starts[number + 1]]
    for entry in range(len(entries)):
        row, column = place[entries[entry, 0]], place[entries[entry, 1]]
        value = values[entries[entry, 2]]
        if row <= column:
            front[0, row, column] += value
        if row >= column and sides == 2:
            front[1, column, row] += value.conjugate()


@inner_loop
def _add_children(
    front: Array, children: Array, packed: Array, members: Array, place: Array
) -> None:
    """A child's members keep their order, so that its upper triangle stays one."""
    used = first = 0
    for child in range(len(children)):
        places = members[first : first + children[child, 0]]  # which are not needed again
        first += len(places)
        for index in range(len(places)):
            places[index] = place[places[index]]
        for side in range(len(front)):
            for index in range(len(places)):
                row, columns, values = front[side, places[index]], places[index:], packed[used:]
                for column in range(len(columns)):
                    row[np.uint32(columns[column])] += values[column]
                used += len(columns)


@inner_loop
def _push(front: Array, first: int, width: int, stack: Array, top: int) -> int:
    """The triangle from row `first` on. Whole lanes overshoot, into what is written next."""
    padded = front.shape[1]
    for side in range(len(front)):
        for row in range(first, width):
            diagonal = (side * padded + row) * padded + row
            for offset in range(0, width - row, LANES):
                store(stack, top + offset, load(front, diagonal + offset))
            top += width - row
    return top


@inner_loop
def _pack(
    panel: Panel,
    first: int,
    count: int,
    width: int,
    multipliers: Array,
    start: int,
    inverses: Array,
    pivots_done: int,
) -> None:
    for side in range(len(multipliers)):
        source, target, used = panel.multipliers[side], multipliers[side], start
        for k in range(count):
            used = _append(target, used, source[k, first + k + 1 : first + count])
            for diagonal in range(3):
                inverses[side, pivots_done + k, diagonal] = panel.inverses[side, k, diagonal]
        for column in range(first + count, width, LANES):
            for k in range(count):
                store(target, used, load(source, k * source.shape[1] + column))
                for lane in range(width - column, LANES):
                    target[used + lane] = 0
                used += LANES

"""Solves with the factors of A = M₁† D M₀, or of A†, in place on an array [unknown, vector].

It has one vector, whose unknowns then share the lanes, or else whole lanes of vectors. `room`
starts as zeros, and has a lane for each pivot of the largest panel, and three more.
"""

import numpy as np

from tfmpi._types import Array
from tfmpi.linalg.kernels.compiling import compiled_loop, inner_loop
from tfmpi.linalg.kernels.lanes import (
    LANES,
    broadcast,
    lane_sum,
    load,
    minus_conjugate_product,
    minus_product,
    plus_product,
    prefetch,
    store,
    zeros,
)
from tfmpi.linalg.multifrontal.elimination import Factors

# The loops are too short for the processor to foresee which multipliers and rows they will need.
_AHEAD, _ROWS_AHEAD = 256, 48


@inner_loop
def _prefetch_rows(work: Array, unknowns: Array) -> None:
    for index in range(len(unknowns)):
        for vector in range(0, work.shape[1], LANES):
            prefetch(work, unknowns[index] * work.shape[1] + vector)


@compiled_loop
def forward(factors: Factors, adjoint: bool, work: Array, room: Array) -> None:
    """work = D⁻¹ (M₁†)⁻¹ work."""
    sizes, unknowns, vectors = factors.sizes, factors.unknowns, work.shape[1]
    multipliers = factors.multipliers[0 if adjoint else -1]
    inverses = factors.inverses[-1 if adjoint else 0]
    # The values at a panel's pivots have a margin for the three diagonals of D⁻¹.
    sums, margined, solved = room[:LANES], room[LANES:], room[2 * LANES :]
    first = start = pivot = 0
    for panel in range(len(sizes)):
        count, later = sizes[panel, 0], sizes[panel, 1]
        pivots, others = unknowns[first : first + count], unknowns[first + count :]
        if vectors > 1:
            _prefetch_rows(
                work, unknowns[first + _ROWS_AHEAD : first + _ROWS_AHEAD + count + later]
            )
        for vector in range(0, vectors, LANES):
            for k in range(count):
                at = pivots[k] * vectors + vector
                store(solved, k * LANES, load(work, at) if vectors > 1 else broadcast(work, at))
            used = start
            for k in range(count):
                value = load(solved, k * LANES)
                for at in range((k + 1) * LANES, count * LANES, LANES):
                    prefetch(multipliers, used + _AHEAD)
                    weight = broadcast(multipliers, used)
                    store(solved, at, minus_conjugate_product(load(solved, at), weight, value))
                    used += 1
            for k in range(count):
                value = zeros()
                for diagonal in range(3):
                    weight = broadcast(inverses, 3 * (pivot + k) + diagonal)
                    value = plus_product(value, weight, load(margined, (k + diagonal) * LANES))
                if vectors > 1:
                    store(work, pivots[k] * vectors + vector, value)
                else:
                    store(sums, 0, value)
                    work[np.uint32(pivots[k]), 0] = sums[0]
            for tile in range(0, later, LANES):
                if vectors == 1:
                    value = zeros()
                    for at in range(0, count * LANES, LANES):
                        prefetch(multipliers, used + at + _AHEAD)
                        weights = load(multipliers, used + at)
                        value = minus_conjugate_product(value, weights, load(solved, at))
                    store(sums, 0, value)
                    for lane in range(LANES):
                        work[np.uint32(others[tile + lane]), 0] += sums[lane]
                else:
                    i, j = others[tile] * vectors + vector, others[tile + 1] * vectors + vector
                    m, n = others[tile + 2] * vectors + vector, others[tile + 3] * vectors + vector
                    a, b, c, d = load(work, i), load(work, j), load(work, m), load(work, n)
                    for k in range(count):
                        prefetch(multipliers, used + k * LANES + _AHEAD)
                        value, at = load(solved, k * LANES), used + k * LANES
                        a = minus_conjugate_product(a, broadcast(multipliers, at), value)
                        b = minus_conjugate_product(b, broadcast(multipliers, at + 1), value)
                        c = minus_conjugate_product(c, broadcast(multipliers, at + 2), value)
                        d = minus_conjugate_product(d, broadcast(multipliers, at + 3), value)
                    store(work, i, a)
                    store(work, j, b)
                    store(work, m, c)
                    store(work, n, d)
                used += count * LANES
        first, pivot = first + count + later, pivot + count
        start += count * (count - 1) // 2 + count * later


@compiled_loop
def backward(factors: Factors, adjoint: bool, work: Array, room: Array) -> None:
    """work = M₀⁻¹ work. For one vector, each lane holds a part of the sum until the end."""
    sizes, unknowns, vectors = factors.sizes, factors.unknowns, work.shape[1]
    multipliers = factors.multipliers[-1 if adjoint else 0]
    known, solved, first, end = room[:LANES], room[LANES:], 0, 0
    for panel in range(len(sizes)):
        count, later = sizes[panel, 0], sizes[panel, 1]
        first, end = first + count + later, end + count * (count - 1) // 2 + count * later
    for panel in range(len(sizes) - 1, -1, -1):
        count, later = sizes[panel, 0], sizes[panel, 1]
        first -= count + later
        pivots, others = unknowns[first : first + count], unknowns[first + count :]
        if vectors > 1:
            ahead = max(first - _ROWS_AHEAD, 0)
            _prefetch_rows(work, unknowns[ahead : ahead + count + later])
        for vector in range(0, vectors, LANES):
            for k in range(count):
                at = pivots[k] * vectors + vector
                store(solved, k * LANES, load(work, at) if vectors > 1 else zeros())
                if vectors == 1:
                    solved[k * LANES] = work[np.uint32(at), 0]
            used = end
            for tile in range(later - LANES, -1, -LANES):
                used -= count * LANES
                if vectors == 1:
                    for lane in range(LANES):
                        known[lane] = work[np.uint32(others[tile + lane]), 0]
                    values = load(known, 0)
                    for at in range((count - 1) * LANES, -1, -LANES):
                        prefetch(multipliers, used + at - _AHEAD)
                        weights = load(multipliers, used + at)
                        store(solved, at, minus_product(load(solved, at), weights, values))
                    continue
                a = load(work, others[tile] * vectors + vector)
                b = load(work, others[tile + 1] * vectors + vector)
                c = load(work, others[tile + 2] * vectors + vector)
                d = load(work, others[tile + 3] * vectors + vector)
                for at in range((count - 1) * LANES, -1, -LANES):
                    prefetch(multipliers, used + at - _AHEAD)
                    value = minus_product(load(solved, at), broadcast(multipliers, used + at), a)
                    value = minus_product(value, broadcast(multipliers, used + at + 1), b)
                    value = minus_product(value, broadcast(multipliers, used + at + 2), c)
                    value = minus_product(value, broadcast(multipliers, used + at + 3), d)
                    store(solved, at, value)
            for k in range(count - 1, -1, -1):
                value = load(solved, k * LANES)
                for at in range((count - 1) * LANES, k * LANES, -LANES):
                    used -= 1
                    prefetch(multipliers, used - _AHEAD)
                    value = minus_product(value, broadcast(multipliers, used), load(solved, at))
                store(solved, k * LANES, value)
                if vectors > 1:
                    store(work, pivots[k] * vectors + vector, value)
                else:
                    work[np.uint32(pivots[k]), 0] = lane_sum(value)
        end -= count * (count - 1) // 2 + count * later

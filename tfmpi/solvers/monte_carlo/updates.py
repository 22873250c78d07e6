"""The local updates of one time slice, compiled."""

import functools

import numpy as np

from tfmpi._types import Array
from tfmpi.linalg.kernels.compiling import compile_once, compiled, inner_loop, internal

_DELAY = 32  # the changes of rank one that are collected into one matrix product


@compiled
def update_slice(green: Array, field: Array, chances: Array, coupling: complex) -> None:
    """Draws each site's field anew from ±coupling by the heat-bath rule, and keeps G up to date.

    `green` holds the first columns of G = 1/(1 + ⋯ exp(field)), one for each site, where spin down
    has the conjugate field. That factor is moved to the front. While changes wait, the true G is
    green + columnsᵀ rows.
    """
    (size, sites), waiting = green.shape, 0
    has_spin, inverses = size > sites, np.exp(-field)
    for m in range(size):
        weight = 1 / inverses[m] if m < sites else 1 / np.conj(inverses[m - sites])
        for n in range(sites):
            green[m, n] *= weight * inverses[n]
    raised, lowered = np.exp(coupling), np.exp(-coupling)
    columns = np.empty((_DELAY, size), np.complex128)
    rows = np.empty((_DELAY, sites), np.complex128)
    weights = np.empty(_DELAY, np.complex128)
    column, reverse = np.zeros(size, np.complex128), np.zeros(size, np.complex128)
    for site in range(sites):
        diagonal, flip = green[site, site], green[sites + site, site] if has_spin else 0j
        for k in range(waiting):
            weights[k] = rows[k, site]
            diagonal += columns[k, site] * weights[k]
            flip += columns[k, sites + site] * weights[k] if has_spin else 0j
        plus = _ratio(raised * inverses[site] - 1, diagonal, flip) / abs(raised)
        minus = _ratio(lowered * inverses[site] - 1, diagonal, flip) / abs(lowered)
        drawn = coupling if chances[site] * (plus + minus) < plus else -coupling
        if drawn != field[site]:
            field[site], change = drawn, np.exp(drawn) * inverses[site] - 1
            _add_product(green[:, site], weights[:waiting], columns[:waiting], column)
            for spin in range(1 + has_spin):
                own = site + spin * sites
                weights[:waiting] = columns[:waiting, own]
                _add_product(green[own], weights[:waiting], rows[:waiting], rows[waiting + spin])
            rows[waiting, site] -= 1
            if has_spin:
                _reverse_time(column, reverse)
            scale = change / _ratio(change, diagonal, flip)
            same = scale * np.conj(1 + change * (1 - diagonal))
            other = scale * np.conj(change) * flip
            for n in range(size):
                columns[waiting, n] = same * column[n] + other * reverse[n]
            if has_spin:
                _reverse_time(columns[waiting], columns[waiting + 1])
            waiting += 1 + has_spin
        if waiting == _DELAY or (waiting and site == sites - 1):
            total = np.dot(columns[:waiting].T, rows[:waiting])
            for m in range(size):
                for n in range(sites):
                    green[m, n] += total[m, n]
            waiting = 0


@inner_loop
def _ratio(change: complex, diagonal: complex, flip: complex) -> float:
    """Of the determinants, if a site's factor is multiplied by 1 + change."""
    same, other = 1 + change * (1 - diagonal), change * flip
    return same.real**2 + same.imag**2 + other.real**2 + other.imag**2


@internal
def _add_product(start: Array, weights: Array, vectors: Array, result: Array) -> None:
    if len(weights):
        np.dot(weights, vectors, result)
    for n in range(len(result)):
        result[n] = start[n] + (result[n] if len(weights) else 0)


@inner_loop
def _reverse_time(spinors: Array, result: Array) -> None:
    sites = len(spinors) // 2
    for n in range(sites):
        result[n], result[sites + n] = -np.conj(spinors[sites + n]), np.conj(spinors[n])


@functools.cache
def compile_updates() -> None:
    def use_once() -> None:
        update_slice(np.eye(1, dtype=complex), np.zeros(1, complex), np.ones(1), 0j)

    compile_once(__name__, "Monte Carlo updates", use_once)

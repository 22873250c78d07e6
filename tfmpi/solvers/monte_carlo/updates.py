"""The local updates of one time slice, compiled."""

import functools

import numpy as np

from tfmpi._types import Array
from tfmpi.linalg.kernels.compiling import compile_once, compiled

_DELAY = 32  # the changes of rank one that are collected into one matrix product


@compiled
def update_slice(green: Array, field: Array, chances: Array, coupling: float) -> None:
    """Offers each Ising spin a flip by the heat-bath rule, and keeps G up to date.

    G = 1/(1 + exp(coupling · field) ⋯) has one or two rows for each site. Until the changes are
    added to it, the true one is G + columnsᵀ rows.
    """
    sites, size, waiting = len(field), len(green), 0
    has_spin = size > sites
    columns = np.empty((_DELAY, size), np.complex128)
    rows = np.empty((_DELAY, size), np.complex128)
    in_columns, in_rows = np.empty(_DELAY, np.complex128), np.empty(_DELAY, np.complex128)
    column, reverse = np.zeros(size, np.complex128), np.zeros(size, np.complex128)
    for site in range(sites):
        diagonal, flip = green[site, site], green[sites + site, site] if has_spin else 0j
        for k in range(waiting):
            in_columns[k], in_rows[k] = columns[k, site], rows[k, site]
            diagonal += in_columns[k] * in_rows[k]
            flip += columns[k, sites + site] * in_rows[k] if has_spin else 0j
        change = np.expm1(-2 * coupling * field[site])
        # The determinant changes by that of [[same, other*], [−other, same*]].
        same, other = 1 + change * (1 - diagonal), change * flip
        factor = same.real**2 + same.imag**2 + other.real**2 + other.imag**2
        ratio = factor / (1 + change)
        if chances[site] * (1 + ratio) < ratio:
            field[site] = -field[site]
            row = rows[waiting]
            if waiting:
                np.dot(in_rows[:waiting], columns[:waiting], column)
                np.dot(in_columns[:waiting], rows[:waiting], row)
            for n in range(size):
                column[n] = green[n, site] + (column[n] if waiting else 0)
                row[n] = green[site, n] + (row[n] if waiting else 0)
            row[site] -= 1
            if has_spin:
                _reverse_time(column, reverse)
            same, other = change / factor * np.conj(same), change / factor * other
            for n in range(size):
                columns[waiting, n] = same * column[n] + other * reverse[n]
            waiting += 1
            if has_spin:
                _reverse_time(columns[waiting - 1], columns[waiting])
                _reverse_time(row, rows[waiting])
                waiting += 1
        if waiting == _DELAY or (waiting and site == sites - 1):
            total = np.dot(columns[:waiting].T, rows[:waiting])
            for m in range(size):
                for n in range(size):
                    green[m, n] += total[m, n]
            waiting = 0


@compiled
def _reverse_time(spinors: Array, result: Array) -> None:
    sites = len(spinors) // 2
    for n in range(sites):
        result[n], result[sites + n] = -np.conj(spinors[sites + n]), np.conj(spinors[n])


@functools.cache
def compile_updates() -> None:
    def use_once() -> None:
        update_slice(np.eye(1, dtype=complex), np.ones(1, np.int8), np.ones(1), 0.0)

    compile_once(__name__, "Monte Carlo updates", use_once)

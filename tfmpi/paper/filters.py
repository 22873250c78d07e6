"""Leads that are given by what they reflect, and the transmission between two of them."""

import numpy as np
from scipy import linalg, sparse

from tfmpi._types import Array
from tfmpi.solvers.transport.leads import Coupling, refuse_loss_of_current


def lead_from_reflection(back: Array) -> Coupling:
    """Whatever a lead does not reflect, it carries off."""
    left, reflected, right = linalg.svd(back)
    is_open = reflected < 1 - 1e-9
    reflected[~is_open] = 1
    passed = np.sqrt(1 - reflected[is_open] ** 2)
    inject, collect = left[:, is_open] * passed, passed[:, None] * right[is_open]
    return Coupling(left * reflected @ right, inject, collect, np.diag(-reflected[is_open]))


def diagonal_lead(back: Array, passed: Array) -> Coupling:
    """A lead that keeps each port apart. `passed` is the size of its transmission amplitude."""
    # Rounding errors grow with a filter's length, and would add up to a loss of current.
    reflected, passed = np.array([abs(back), passed]) / np.hypot(abs(back), passed)
    is_open = passed > 1e-12
    phases = np.exp(1j * np.angle(back))
    collect = sparse.diags_array(passed, format="csr")[is_open]
    return Coupling(
        sparse.diags_array(phases * reflected),
        sparse.diags_array(phases) @ collect.T,
        collect,
        np.diag(-reflected[is_open]),
    )


def transmission_eigenvalues(sample: Array, source: Coupling, drain: Coupling) -> Array:
    """In descending order, one for each port of a side. Raises unless current is conserved."""
    ports = len(sample) // 2
    eigenvalues = np.zeros(ports)
    if not len(source.direct):
        return eigenvalues
    left, right = slice(0, ports), slice(ports, None)
    loop = np.empty_like(sample)
    loop[:, left], loop[:, right] = sample[:, left] @ -source.back, sample[:, right] @ -drain.back
    loop[np.diag_indices_from(loop)] += 1
    factors = linalg.lu_factor(loop.T, overwrite_a=True, check_finite=False)
    leaving = linalg.lu_solve(factors, sample[:, left] @ source.inject, trans=1, check_finite=False)
    r, t = source.collect @ leaving[left] + source.direct, drain.collect @ leaving[right]
    passing = t.conj().T @ t
    refuse_loss_of_current(abs(r.conj().T @ r + passing - np.eye(len(r))).max())
    eigenvalues[: len(r)] = np.clip(np.linalg.eigvalsh(passing)[::-1], 0, 1)
    return eigenvalues

"""Leads that are given by what they reflect, and the transmission between two of them."""

import numpy as np
from scipy import linalg

from tfmpi._types import Array
from tfmpi.solvers.transport.artefacts import refuse_loss_of_current
from tfmpi.solvers.transport.star import Scatterer, with_leads


def lead_from_reflection(back: Array) -> Array:
    """Its unitary matrix: whatever a lead does not reflect, it carries off."""
    left, reflected, right = linalg.svd(back)
    is_open = reflected < 1 - 1e-9
    reflected[~is_open] = 1
    passed = np.sqrt(1 - reflected[is_open] ** 2)
    inject, collect = left[:, is_open] * passed, passed[:, None] * right[is_open]
    return np.block([[left * reflected @ right, inject], [collect, np.diag(-reflected[is_open])]])


def between_leads(sample: Array, source: Array, drain: Array) -> Scatterer:
    left, right = np.split(np.arange(len(sample)), 2)
    return with_leads(sample, [(left, source), (right, drain)])


def transmission_eigenvalues(whole: Scatterer, ports: int) -> Array:
    """In descending order, one for each port of a side. Raises unless current is conserved."""
    count = int(np.count_nonzero(whole.labels < ports))
    r, t = whole.matrix[:count, :count], whole.matrix[count:, :count]
    passing = t.conj().T @ t
    refuse_loss_of_current(abs(r.conj().T @ r + passing - np.eye(count)).max(initial=0))
    return np.pad(np.clip(np.linalg.eigvalsh(passing)[::-1], 0, 1), (0, ports - count))

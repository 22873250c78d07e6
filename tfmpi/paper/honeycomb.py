"""Graphene as a network. The bond from site i to j carries the amplitude (ψ_j + iψ_i)/2, and each
site is then a unitary scatterer."""

import functools

import numpy as np
from scipy import linalg

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.paper.filters import between_leads, lead_from_reflection
from tfmpi.paper.graphene import Graphene, site_potential
from tfmpi.parallel.comm import Comm
from tfmpi.solvers.transport.network import Network, Side
from tfmpi.solvers.transport.star import Scatterer

# An imaginary energy that makes outgoing waves decay, and so tells them from incoming ones.
_ABSORPTION = 1e-12


def with_its_leads(model: Graphene, energy: float) -> Scatterer:
    kinetic = energy - site_potential(model)

    def cells(x: Array, y: Array) -> Array:
        is_even, always = (x + y) % 2 == 0, np.ones(len(x), bool)
        bonds = np.stack([always, always, ~is_even & (y > 0), is_even & (y < model.ny - 1)], axis=1)
        amplitude = -2 / (kinetic[x, y] + 1j * bonds.sum(axis=1))
        matrices = amplitude[:, None, None] * (bonds[:, :, None] & bonds[:, None, :])
        # Ports without a bond reflect, with a round trip of −1 that cannot resonate.
        return np.asarray(matrices - 1j * np.eye(4))

    ports = np.arange(2 * model.ny).reshape(2, -1, 1)
    edge = Side(np.full((model.nx, 1), -1), np.full((model.nx, 1), -1j))
    left, right = (Side(side, np.zeros(side.shape)) for side in ports)
    sample = Network(cells, (model.nx, model.ny), 1, [left, right, edge, edge]).matrix(Comm())
    in_leads = energy - model.lead_potential  # which begin at x = −1 and at x = nx
    source, drain = _lead(model.ny, in_leads, 1), _lead(model.ny, in_leads, model.nx % 2)
    return between_leads(sample, source, drain)


@functools.lru_cache(maxsize=4)
def _lead(ny: int, energy: float, parity: int) -> Array:
    """The semi-infinite strip whose first line has an even (0) or odd (1) x."""
    one = np.eye(ny)

    def across(x: int) -> Array:
        """(ψ on a line, ψ before it) to (ψ after it, ψ on it)."""
        bonds = np.diag(1.0 * ((x + np.arange(ny - 1)) % 2 == 0), 1)
        return np.block(
            [[-(energy + 1j * _ABSORPTION) * one - bonds - bonds.T, -one], [one, 0 * one]]
        )

    _, modes, outgoing = linalg.schur(across(parity + 1) @ across(parity), "complex", sort="iuc")
    if outgoing != ny:
        raise ConvergenceError("a mode of the leads is just opening. Change the energy a little.")
    first, before = modes[:ny, :ny], modes[ny:, :ny]
    return lead_from_reflection(linalg.solve((first + 1j * before).T, (before + 1j * first).T).T)

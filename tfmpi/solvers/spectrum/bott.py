"""The Bott index: the Chern number of a set of states, without translational symmetry."""

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.linalg.blocks import overlaps
from tfmpi.model.geometry import Geometry
from tfmpi.solvers.state import LocalField

_TOLERANCE = 1e-7


def refuse_open_lattice(lattice: Geometry) -> None:
    if not (lattice.wraps(0) and lattice.wraps(1)):
        raise InputError("a Chern number needs a torus. Use no walls.", "boundary", lattice.ends)


def bott_index(states: list[LocalField]) -> int:
    """The winding of U V U† V†, for the projections of exp(2πi x/nx) and of exp(2πi y/ny)."""
    if not states:
        return 0
    slab = states[0].slab
    refuse_open_lattice(states[0].model.lattice)
    fields = np.array([state.chi for state in states])
    rows = fields.reshape(len(states), -1)

    def projected(turns: Array) -> Array:
        shifted = fields * np.exp(2j * np.pi * turns)[..., None]
        return overlaps(slab.comm, shifted.reshape(rows.shape), rows).T

    u = projected(np.array(slab.lines)[:, None] / slab.nx)
    v = projected(np.arange(slab.ny) / slab.ny)
    loop = slab.comm.agree(np.linalg.eigvals, u @ v @ u.conj().T @ v.conj().T)
    if abs(loop).min() < _TOLERANCE**2 or abs(np.angle(loop)).max() > np.pi - _TOLERANCE:
        raise ConvergenceError(
            "these levels have no Chern number. Ask for all levels between two gaps, on a larger "
            "lattice if there are only a few."
        )
    return round(float(np.angle(loop).sum()) / (2 * np.pi))

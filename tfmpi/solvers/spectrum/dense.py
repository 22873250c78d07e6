"""Levels of a small lattice, by diagonalizing the whole resolvent in one process."""

import numpy as np
from scipy import linalg

from tfmpi._types import Array
from tfmpi.linalg.blocks import norms
from tfmpi.linalg.operators import workspace
from tfmpi.model.pencil import Pencil, assemble
from tfmpi.model.system import System
from tfmpi.parallel.comm import Comm
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.spectrum.problems import Shifted
from tfmpi.solvers.spectrum.request import INFINITE, Request
from tfmpi.solvers.spectrum.states import Levels, checked

_FIRST_SHIFT = 0.2137  # any will do that is not a level


def dense_levels(system: System, request: Request, alone: Comm) -> Levels:
    note_algorithm("spectrum", "dense")
    lines = range(system.lattice.nx)
    pencil = assemble(system, lines)
    inside = np.repeat(system.lattice.inside(lines).ravel(), system.spinor.size)
    if not pencil.h.shape[0]:
        return Levels(np.empty(0), np.empty(0), np.empty((0, len(inside)), complex))
    levels = _diagonalize(pencil, inside, _FIRST_SHIFT, alone)
    wanted = request.choose(levels.energies)
    scales = np.maximum(abs(levels.energies[wanted]), 1)
    if (levels.residuals[wanted] > 1e-11 * scales).any():
        # Rounding grows with 1/(E − shift), and is least with the shift in the widest gap.
        angles = np.arctan([-10, *levels.energies[abs(levels.energies) < 10], 10])
        widest = np.argmax(np.diff(angles))
        shift = float(np.tan(angles[widest : widest + 2].mean()))
        levels = _diagonalize(pencil, inside, shift, alone)
    return checked(alone, levels, request)


def _diagonalize(pencil: Pencil, inside: Array, shift: float, alone: Comm) -> Levels:
    with workspace(alone) as space:
        resolvent = Shifted(space, pencil, radius=np.inf, shift=shift).resolvent
        unit_vectors = np.zeros((inside.sum(), len(inside)), complex)
        unit_vectors[:, inside] = np.eye(len(unit_vectors))
        inverse = resolvent(unit_vectors)[:, inside].T
        values, weights = linalg.eigh((inverse + inverse.conj().T) / 2, driver="evd")
        finite = np.flatnonzero(abs(values) * INFINITE > 1)
        finite = finite[np.argsort(1 / values[finite])]
        offsets, vectors = 1 / values[finite], unit_vectors[: len(finite)]
        vectors[:, inside] = weights.T[finite]
        images, errors = resolvent.with_errors(vectors, 0.0)
    misfits = norms(alone, offsets[:, None] * images - vectors)
    return Levels(shift + offsets, abs(offsets) * (misfits + errors), vectors)

"""Symmetries that turn a state at E into one at −E, and so spare half of a search."""

import numpy as np

from tfmpi.model.pencil import is_chiral
from tfmpi.model.system import System
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.spectrum.request import Levels


def mirrored(system: System, levels: Levels) -> Levels:
    """σ_z χ for a chiral model, and σ_x χ* for one with a mass alone."""
    count, length = levels.vectors.shape
    spinors = levels.vectors[::-1].reshape(count, length // 2, 2)
    if is_chiral(system):
        note_algorithm("symmetry", "chiral")
        spinors = spinors * [1, -1]
    else:
        note_algorithm("symmetry", "charge conjugation")
        spinors = np.conjugate(spinors[:, :, ::-1], order="C")
    return Levels(-levels.energies[::-1], levels.residuals[::-1], spinors.reshape(count, length))

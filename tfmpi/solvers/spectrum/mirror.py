"""Symmetries that turn a state at E into one at −E, and so spare half of a search."""

from collections.abc import Callable

import numpy as np

from tfmpi._types import Array
from tfmpi.model.pencil import is_chiral, is_majorana
from tfmpi.model.system import System
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.spectrum.request import Levels

Mirror = Callable[[Levels], Levels]


def mirror_of(model: System) -> Mirror | None:
    if is_chiral(model):
        return _by_chirality
    return _by_charge_conjugation if is_majorana(model) else None


def _by_chirality(levels: Levels) -> Levels:
    """σ_z χ."""
    note_algorithm("symmetry", "chiral")
    return _mirrored(levels, _spinors(levels) * [1, -1])


def _by_charge_conjugation(levels: Levels) -> Levels:
    """σ_x χ*."""
    note_algorithm("symmetry", "charge conjugation")
    return _mirrored(levels, np.conjugate(_spinors(levels)[:, :, ::-1], order="C"))


def _spinors(levels: Levels) -> Array:
    """As [level, site, spin], with the highest level first."""
    count, length = levels.vectors.shape
    return levels.vectors[::-1].reshape(count, length // 2, 2)


def _mirrored(levels: Levels, spinors: Array) -> Levels:
    vectors = spinors.reshape(levels.vectors.shape)
    return Levels(-levels.energies[::-1], levels.residuals[::-1], vectors)

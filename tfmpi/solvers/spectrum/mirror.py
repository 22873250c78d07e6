"""Symmetries that turn a state at E into one at −E, and so spare half of a search."""

import math
from collections.abc import Callable

import numpy as np

from tfmpi._types import Array
from tfmpi.model.geometry import End, Wall
from tfmpi.model.pencil import is_chiral
from tfmpi.model.system import System
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.spectrum.request import Levels

Mirror = Callable[[Levels], Levels]
_ROUNDING = 1e-14  # of an angle


def mirror_of(model: System) -> Mirror | None:
    if is_chiral(model):
        return _by_chirality
    has_mass_alone = model.is_tangent and not (model.features() or model.has("potential"))
    if has_mass_alone and all(map(_is_its_own_conjugate, model.lattice.ends)):
        return _by_charge_conjugation
    return None


def _is_its_own_conjugate(end: End) -> bool:
    """Periodic, antiperiodic, or with an infinite mass of either sign outside."""
    if isinstance(end, Wall):
        return all(abs(math.cos(angle or 0.0)) < _ROUNDING for angle in (end.angle, end.opposite))
    return abs(math.sin(end)) < _ROUNDING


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

"""The steps of a shape's staircase, at which a wall mixes the doubler with the physical cone.

A layer of the regulator prevents that. To the physical cone the layer is a small mass on each step.
An infinite-mass wall does not feel that, but any other wall would be turned towards it.
"""

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.fields import chunks
from tfmpi.model.lattice import Lattice
from tfmpi.model.walls import wall_angles

# Fitted to the levels of squares that are turned by 10° to 45°, between walls of several angles.
_MASS_OF_A_STEP, _ONSET = 0.095, 2.75
_SMALLEST_SINE = 0.15  # of a wall's angle, at which the lowest level is still right to 10%
_ROUNDING = 1e-11


def layer(lattice: Lattice, lines: range) -> Array:
    """The regulator's size as [line, y]: 1 within two cells of a step. Zigzag walls need none."""
    if lattice.region is None or abs(_sines(lattice)).max() < _ROUNDING:
        return np.zeros((len(lines), lattice.ny))
    return 1.0 * (lattice.summed_round(lambda n: _steps(lattice, n), lines, np.ones(4)) > 0)


def excess_mass(lattice: Lattice, lines: range) -> Array:
    """That of the layer, shared among the three cells round each step."""
    sines = abs(_sines(lattice))
    if lattice.region is None or sines.max() < _ROUNDING or sines.min() > 1 - _ROUNDING:
        return np.zeros((len(lines), lattice.ny))
    steps = lattice.summed_round(lambda n: _steps(lattice, n), lines, np.ones(2))
    of_a_step = _MASS_OF_A_STEP * np.tanh(_ONSET * sines.mean())
    return np.asarray(of_a_step / 3 * steps * lattice.inside(lines))


def refuse_unfit_walls(lattice: Lattice, order: int) -> None:
    sine = abs(_sines(lattice)).max() if lattice.region else 0
    if not _ROUNDING < sine < (_SMALLEST_SINE if order == 2 else 1 - _ROUNDING):
        return
    if any(_steps(lattice, lines).any() for lines in chunks(lattice.size)):
        raise InputError(
            "on a slanted or curved edge, the lattice cannot hold this wall: its levels would "
            f"be over 10% off. Use order = 2 and an angle {_SMALLEST_SINE} or more from zigzag, or "
            "exactly 0 or π. With regulator = 0 you get the bare staircase.",
            "boundary",
            lattice.ends,
        )


def _sines(lattice: Lattice) -> Array:
    return np.asarray(np.sin([wall_angles(lattice, axis) for axis in (0, 1)]))


def _steps(lattice: Lattice, lines: range) -> Array:
    """The squares that hold an inner corner, with an outer one beside it."""
    is_inner = _corners_inside(lattice, lines) == 3
    outer = lattice.summed_round(lambda n: _corners_inside(lattice, n) == 1, lines, np.ones(5))
    return np.asarray(is_inner & (outer > 0))


def _corners_inside(lattice: Lattice, lines: range) -> Array:
    """Of each square in the box."""
    inside = 1 * lattice.inside(range(lines.start, lines.stop + 1))
    pairs = inside[:-1] + inside[1:]
    return np.asarray((pairs + np.roll(pairs, -1, axis=1)) * lattice.squares_in_box(lines))

"""Velocities and tilts that vary: H = Σ (v_a σ_a + b_a) k_a, symmetrized.

Along the axis a, one wave moves forwards with the speed v_a + b_a, and one backwards with
v_a − b_a. These four speeds are all that a cell needs to know.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.cell import AXES, SIDES, UNIT_SPEEDS
from tfmpi.model.declared_fields import TILTS, VELOCITIES
from tfmpi.model.fields import Field, chunks
from tfmpi.model.lattice import Lattice

NAMES = VELOCITIES + TILTS
_SLOWEST, _FASTEST = 1e-6, 1e3
_SITES_AT_ONCE = 2**16


@dataclass(frozen=True, eq=False)
class Velocity:
    """fields: those of NAMES."""

    fields: list[Field]
    lattice: Lattice

    @property
    def is_one(self) -> bool:
        return all(np.isscalar(v.given) and v.given == 1 for v in self.fields[:2])

    @cached_property
    def is_plain(self) -> bool:
        return self.is_one and not self.is_tilted

    @property
    def is_tilted(self) -> bool:
        return not all(field.vanishes for field in self.fields[2:])

    def speeds(self, lines: range, time: float = 0.0, is_turned: bool = False) -> Array:
        """Of the wave that enters by each edge, as [line, y, edge] or else as [edge] for all sites.

        is_turned: with the opposite tilt.
        """
        if self.is_plain:
            return UNIT_SPEEDS
        velocity, tilt = self._checked(lines, time)
        tilt = -tilt if is_turned else tilt
        return np.moveaxis(velocity[AXES] - SIDES[:, None, None] * tilt[AXES], 0, -1)

    def larger(self, lines: range, time: float = 0.0) -> Array | float:
        """Of the two velocities without their disorder, as [line, y]."""
        if self.is_plain:
            return 1.0
        larger = np.maximum(*(v.without_disorder.on(lines, time) for v in self.fields[:2]))
        return np.where(larger > 0, larger, 1)

    @cached_property
    def typical(self) -> float:
        """The velocity of an upright cone with as many levels. Finding it checks every site."""
        if self.is_plain:
            return 1.0
        total = 0.0
        for lines in chunks(self.lattice.size, _SITES_AT_ONCE):
            velocity, tilt = self._checked(lines, 0.0)
            upright = 1 - ((tilt / velocity) ** 2).sum(axis=0)
            total += np.sum(self.lattice.inside(lines) / velocity.prod(axis=0) / upright**1.5)
        return float(np.sqrt(self.lattice.sites / total))

    def changes_shape(self, axis: int, time: float = 0.0) -> bool:
        """Whether the cone changes along this axis in any other way than by its size."""
        for lines in () if self.is_plain else chunks(self.lattice.size, _SITES_AT_ONCE):
            both = range(lines.start, lines.stop + 1)
            speeds = self.speeds(both, time)
            shape = np.where(self.lattice.inside(both)[..., None], speeds / speeds[..., :1], np.nan)
            if (abs(np.diff(shape, axis=axis)) > 1e-12).any():
                return True
        return False

    def _checked(self, lines: range, time: float) -> tuple[Array, Array]:
        """Each as [axis, line, y]. Outside the sample the cone is plain."""
        distinct = {field: field.on(lines, time) for field in self.fields}
        values = np.array([distinct[field] for field in self.fields])
        values[:, ~self.lattice.inside(lines)] = [[1], [1], [0], [0]]
        velocity, tilt = values[:2], values[2:]

        def site(line: int, y: int) -> str:
            return f"x = {lines[line] % self.lattice.nx}, y = {y}" + f", t = {time:g}" * bool(time)

        for axis, line, y in np.argwhere((velocity < _SLOWEST) | (velocity > _FASTEST))[:1]:
            value, field = velocity[axis, line, y], self.fields[axis]
            advice = "It multiplies the cone's own velocity, and has no unit."
            if value > _FASTEST:
                advice += " Metres per second belong in tf.Units, or in [units]."
            elif value < 0:
                advice = "For the opposite chirality, give cones = [-1]."
            elif self.fields[0] is not self.fields[1]:
                advice = "Two entries are the pair (v_x, v_y). Write a sum as one formula."
            problem = f"this is {value:.3g} at {site(line, y)}, but must lie between 1e-6 and 1000."
            raise InputError(f"{problem} {advice}", field.key, field.given)
        sizes = np.hypot(*(tilt / velocity))
        for line, y in np.argwhere(sizes >= 1)[:1]:
            raise InputError(
                f"the cone tips over at {site(line, y)}, where the tilt is {sizes[line, y]:.3g} "
                "times the velocity.\ntfmpi takes only upright cones. Use a tilt whose size is "
                "below the velocity.",
                "tilt",
                [field.given for field in self.fields[2:]],
            )
        return velocity, tilt

"""A lattice as the rest of tfmpi sees it. Users build one through tf.Lattice."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._pickling import PickledByArguments
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.fields import Region, Size


@dataclass(frozen=True)
class Wall:
    """A wall through which no current leaves.

    With outward normal (cos a, sin a), the spinor on it is (cos(t/2), i exp(ia) sin(t/2)) for
    t = angle. π/2 is the infinite-mass wall; 0 and π are zigzag walls, which keep chiral symmetry.
    `opposite` is the angle on the side of larger x or y, if that differs. Both are in radians.

    >>> ribbon = tf.Lattice(1, 40, ("periodic", tf.Wall(0)))
    """

    angle: float = math.pi / 2
    opposite: float | None = None

    def __post_init__(self) -> None:
        opposite = self.angle if self.opposite is None else self.opposite
        vars(self).update(
            angle=check.real("angle", self.angle), opposite=check.real("opposite", opposite)
        )


End = float | Wall  # how an axis ends: with a twist angle, or at walls


@dataclass(frozen=True, eq=False)
class Geometry(PickledByArguments):
    """Its arguments have been checked."""

    nx: int
    ny: int
    ends: tuple[End, End] = (0.0, 0.0)
    shape: Any = None

    @property
    def size(self) -> Size:
        return self.nx, self.ny

    @cached_property
    def region(self) -> Region | None:
        return None if self.shape is None else Region("shape", self.shape, self.size)

    @property
    def has_walls(self) -> bool:
        return self.shape is not None or any(isinstance(end, Wall) for end in self.ends)

    @property
    def sites(self) -> int:
        return self.region.count if self.region else self.nx * self.ny

    def inside(self, lines: range) -> Array:
        return self.region.on(lines) if self.region else np.ones((len(lines), self.ny), bool)

    def twist(self, axis: int) -> float:
        end = self.ends[axis]
        return 0.0 if isinstance(end, Wall) else end

    def wraps(self, axis: int) -> bool:
        """Whether any link joins the lattice's two ends in this direction."""
        if isinstance(self.ends[axis], Wall) or not self.region:
            return not isinstance(self.ends[axis], Wall)
        if axis == 0:
            return bool(self.region.on(range(-1, 1)).all(axis=0).any())
        return any((inside[:, 0] & inside[:, -1]).any() for inside in self.region.scan())

    def momenta(self, axis: int) -> Array:
        """The allowed momenta in (-π, π], in the order of an FFT."""
        size = self.size[axis]
        momenta = (2 * np.pi * np.arange(size) + self.twist(axis)) / size
        return np.asarray(np.pi - (np.pi - momenta + 1e-13) % (2 * np.pi) + 1e-13)

    def has_pole(self, axis: int) -> bool:
        """Whether k = π is among the momenta."""
        offset = math.remainder(self.twist(axis) - math.pi * (self.size[axis] % 2), 2 * math.pi)
        return abs(offset) < 1e-9 and self.wraps(axis)

    def refuse_pole(self, axes: tuple[int, ...] = (0, 1), other_way: str = "") -> None:
        for axis in filter(self.has_pole, axes):
            size = self.size[axis]
            kind, other = ("an even periodic", "odd"), "antiperiodic"
            if size % 2:
                kind, other = ("an odd antiperiodic", "even"), "periodic"
            raise InputError(
                f"{kind[0]} lattice contains k = π, where the tangent has its pole.\n"
                f'Use an {kind[1]} size, or boundary = "{other}"{other_way}.',
                ("nx", "ny")[axis],
                size,
            )

    def grazes_its_image(self) -> bool:
        """Whether the shape narrows towards two sides of the box, and meets itself across them."""
        if not self.region or min(self.size) < 4:
            return False
        near_ends = [-2, -1, 0, 1]
        columns = np.concatenate([inside[:, near_ends] for inside in self.region.scan()]).T
        for axis, cuts in enumerate((self.region.on(range(-2, 2)), columns)):
            inner_high, high, low, inner_low = cuts.sum(axis=1)
            if self.wraps(axis) and high < inner_high and low < inner_low:
                return True
        return False

"""The square lattice and its boundaries."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.fields import Region, Size

MAX_SITES = 2**30 - 1  # two rows a site, and 32-bit indices
_NAMED_TWISTS = {"periodic": 0.0, "antiperiodic": math.pi}
BOUNDARY_NAMES = (*_NAMED_TWISTS, "wall")


@dataclass(frozen=True)
class Wall:
    """A wall through which no current leaves.

    With outward normal (cos a, sin a), the spinor on it is (cos(t/2), i exp(ia) sin(t/2)) for
    t = angle. π/2 is the infinite-mass wall; 0 and π are zigzag walls, which keep chiral symmetry.
    `opposite` is the angle on the side of larger x or y, if that differs.
    """

    angle: float = math.pi / 2
    opposite: float | None = None

    def __post_init__(self) -> None:
        opposite = self.angle if self.opposite is None else self.opposite
        vars(self).update(
            angle=check.real("angle", self.angle), opposite=check.real("opposite", opposite)
        )


@dataclass(frozen=True, eq=False)
class Lattice:
    """nx by ny sites.

    boundary: one value, or an (x, y) pair, of "periodic", "antiperiodic", a twist angle t with
        ψ(x + nx) = exp(it) ψ(x), "wall" or a Wall.
    shape: a field that is true inside the sample. Its edge is a wall: the Wall of `boundary` in
        that direction if there is one, and otherwise the infinite-mass wall.
    """

    nx: int
    ny: int
    boundary: Any = "periodic"
    shape: Any = None

    def __post_init__(self) -> None:
        vars(self).update(
            nx=check.whole("nx", self.nx),
            ny=check.whole("ny", self.ny),
            shape=check.frozen(self.shape),
        )
        if self.nx * self.ny > MAX_SITES:
            raise InputError(
                f"with ny = {self.ny:.10g} that is more than the {MAX_SITES} sites that 32-bit "
                "indices can count. Use a smaller lattice.",
                "nx",
                self.nx,
            )
        self._ends  # noqa: B018  (checked now, not at first use)
        if self._region and self._region.vanishes:
            raise InputError("no site is inside. Make it true somewhere.", "shape", self.shape)
        if self._grazes_its_image():
            warnings.warn(
                "this shape touches opposite sides of the box, which are joined, so it leaks "
                'through them. For a closed sample, give boundary = "wall".',
                stacklevel=3,
            )

    def _grazes_its_image(self) -> bool:
        """Whether the shape narrows towards two sides of the box, and meets itself across them."""
        if not self._region or min(self._size) < 4:
            return False
        near_ends = [-2, -1, 0, 1]
        columns = np.concatenate([inside[:, near_ends] for inside in self._region.scan()]).T
        for axis, cuts in enumerate((self._region.on(range(-2, 2)), columns)):
            inner_high, high, low, inner_low = cuts.sum(axis=1)
            if self._wraps(axis) and high < inner_high and low < inner_low:
                return True
        return False

    @property
    def _size(self) -> Size:
        return self.nx, self.ny

    @cached_property
    def _ends(self) -> tuple[float | Wall, float | Wall]:
        """The twist or the wall, in x and in y."""
        is_pair = isinstance(self.boundary, list | tuple) or np.ndim(self.boundary) == 1
        ends = self.boundary if is_pair else (self.boundary, self.boundary)
        if len(ends) != 2:
            raise InputError("give one value, or two for x and y.", "boundary", self.boundary)
        return _end(ends[0]), _end(ends[1])

    @cached_property
    def _region(self) -> Region | None:
        return None if self.shape is None else Region("shape", self.shape, self._size)

    @property
    def _has_walls(self) -> bool:
        return self.shape is not None or any(isinstance(end, Wall) for end in self._ends)

    @property
    def _sites(self) -> int:
        return self._region.count if self._region else self.nx * self.ny

    def _inside(self, lines: range) -> Array:
        return self._region.on(lines) if self._region else np.ones((len(lines), self.ny), bool)

    def _twist(self, axis: int) -> float:
        end = self._ends[axis]
        return 0.0 if isinstance(end, Wall) else end

    def _wraps(self, axis: int) -> bool:
        """Whether any link joins the lattice's two ends in this direction."""
        if isinstance(self._ends[axis], Wall) or not self._region:
            return not isinstance(self._ends[axis], Wall)
        if axis == 0:
            return bool(self._region.on(range(-1, 1)).all(axis=0).any())
        return any((inside[:, 0] & inside[:, -1]).any() for inside in self._region.scan())

    def _momenta(self, axis: int) -> Array:
        """The allowed momenta in (-π, π], in the order of an FFT."""
        size = self._size[axis]
        momenta = (2 * np.pi * np.arange(size) + self._twist(axis)) / size
        return np.asarray(np.pi - (np.pi - momenta + 1e-13) % (2 * np.pi) + 1e-13)

    def _has_pole(self, axis: int) -> bool:
        """Whether k = π is among the momenta."""
        offset = math.remainder(self._twist(axis) - math.pi * (self._size[axis] % 2), 2 * math.pi)
        return abs(offset) < 1e-9 and self._wraps(axis)

    def _refuse_pole(self, axes: tuple[int, ...] = (0, 1), other_way: str = "") -> None:
        for axis in filter(self._has_pole, axes):
            size = self._size[axis]
            kind, other = ("an even periodic", "odd"), "antiperiodic"
            if size % 2:
                kind, other = ("an odd antiperiodic", "even"), "periodic"
            raise InputError(
                f"{kind[0]} lattice contains k = π, where the tangent has its pole.\n"
                f'Use an {kind[1]} size, or boundary = "{other}"{other_way}.',
                ("nx", "ny")[axis],
                size,
            )


def _end(given: Any) -> float | Wall:
    if isinstance(given, Wall):
        return given
    if isinstance(given, str):
        name = check.choice("boundary", given, BOUNDARY_NAMES)
        return Wall() if name == "wall" else _NAMED_TWISTS[name]
    return check.real("boundary", given)

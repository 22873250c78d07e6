"""The square lattice and its boundaries, as users give them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._warnings import warn
from tfmpi.errors import InputError
from tfmpi.model.geometry import End, Geometry, Wall
from tfmpi.model.reading import ReadsFunctionsOnce

MAX_SITES = 2**30 - 1  # two rows a site, and 32-bit indices
_NAMED_TWISTS = {"periodic": 0.0, "antiperiodic": math.pi}
BOUNDARY_NAMES = (*_NAMED_TWISTS, "wall")


@dataclass(frozen=True, eq=False)
class Lattice(ReadsFunctionsOnce):
    """A square lattice of nx by ny sites, whose spacing is the unit of length.

    boundary: one value, or an (x, y) pair, of "periodic", "antiperiodic", a twist angle t with
        ψ(x + nx) = exp(it) ψ(x), "wall" or a Wall.
    shape: a field that is true inside the sample. Its edge is a wall: the Wall of `boundary` in
        that direction if there is one, and otherwise the infinite-mass wall.

    >>> disc = tf.Lattice(41, 41, "wall", shape="hypot(x - 20, y - 20) < 20")
    """

    nx: int
    ny: int
    boundary: Any = "periodic"
    shape: Any = None

    def __post_init__(self) -> None:
        vars(self).update(
            nx=check.whole("nx", self.nx),
            ny=check.whole("ny", self.ny),
            boundary=check.listed(self.boundary),
            shape=check.frozen(self.shape),
        )
        if self.nx * self.ny > MAX_SITES:
            raise InputError(
                f"with ny = {self.ny:.10g} that is more than the {MAX_SITES} sites that 32-bit "
                "indices can count. Use a smaller lattice.",
                "nx",
                self.nx,
            )
        region = self._geometry.region
        if region and region.vanishes:
            raise InputError("no site is inside. Make it true somewhere.", "shape", self.shape)
        if self._geometry.grazes_its_image():
            warn(
                "this shape touches opposite sides of the box, which are joined, so it leaks "
                'through them. For a closed sample, give boundary = "wall".'
            )

    @cached_property
    def _geometry(self) -> Geometry:
        is_pair = isinstance(self.boundary, list | tuple) or np.ndim(self.boundary) == 1
        ends = self.boundary if is_pair else (self.boundary, self.boundary)
        if len(ends) != 2:
            raise InputError("give one value, or two for x and y.", "boundary", self.boundary)
        shape = self._read("shape", (self.nx, self.ny))
        return Geometry(self.nx, self.ny, (_end(ends[0]), _end(ends[1])), shape)


def geometry_of(lattice: Lattice) -> Geometry:
    return lattice._geometry


def _end(given: Any) -> End:
    if isinstance(given, Wall):
        return given
    if isinstance(given, str):
        name = check.choice("boundary", given, BOUNDARY_NAMES)
        return Wall() if name == "wall" else _NAMED_TWISTS[name]
    return check.real("boundary", given)

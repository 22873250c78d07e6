"""The square lattice and its boundaries."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi._warnings import warn
from tfmpi.errors import InputError
from tfmpi.model.fields import Region, Size, chunks
from tfmpi.model.reading import ReadsFunctionsOnce

MAX_SITES = 2**30 - 1  # two rows a site, and 32-bit indices
_NAMED_TWISTS = {"periodic": 0.0, "antiperiodic": math.pi}
BOUNDARY_NAMES = (*_NAMED_TWISTS, "wall")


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
        self.ends  # noqa: B018  (which checks the boundary)
        if self.region and self.region.vanishes:
            raise InputError("no site is inside. Make it true somewhere.", "shape", self.shape)
        if self._grazes_its_image():
            warn(
                "this shape touches opposite sides of the box, which are joined, so it leaks "
                'through them. For a closed sample, give boundary = "wall".'
            )

    @cached_property
    def ends(self) -> tuple[End, End]:
        is_pair = isinstance(self.boundary, list | tuple) or np.ndim(self.boundary) == 1
        ends = self.boundary if is_pair else (self.boundary, self.boundary)
        if len(ends) != 2:
            raise InputError("give one value, or two for x and y.", "boundary", self.boundary)
        return _end(ends[0]), _end(ends[1])

    def with_ends(self, ends: Iterable[End]) -> "Lattice":
        """The same sites, whose shape is not read or checked again."""
        copy, ends = object.__new__(Lattice), tuple(ends)
        vars(copy).update(vars(self), boundary=ends, ends=ends)
        return copy

    @property
    def size(self) -> Size:
        return self.nx, self.ny

    @cached_property
    def region(self) -> Region | None:
        shape = self._read("shape", self.size)
        return None if shape is None else Region("shape", shape, self.size)

    @property
    def has_walls(self) -> bool:
        return self.shape is not None or any(isinstance(end, Wall) for end in self.ends)

    @property
    def sites(self) -> int:
        return self.region.count if self.region else self.nx * self.ny

    def inside(self, lines: range) -> Array:
        return self.region.on(lines) if self.region else np.ones((len(lines), self.ny), bool)

    def checked_sites(self, key: str, given: Any) -> Array:
        """A user's list of pairs (x, y), as [site, axis]."""
        sites = []
        for pair in check.pairs(key, given, "[[0, 0], [1, 0]]"):
            x, y = (check.whole(key, number, least=0) for number in pair)
            if x >= self.nx or y >= self.ny or not self.inside(range(x, x + 1))[0, y]:
                problem = f"this lies outside the {self.nx} x {self.ny} sample. Move it inside."
                raise InputError(problem, key, (x, y))
            sites.append((x, y))
        return np.array(sites)

    def cuts(self, on_lines: Callable[[range], Array], axis: int, places: range) -> Array:
        """Of values [..., line, y]: those at these places along the axis, as [..., place, site]."""
        if axis == 0:
            return on_lines(places)
        parts = [on_lines(lines).take(places, axis=-1, mode="wrap") for lines in chunks(self.size)]
        return np.concatenate(parts, axis=-2).swapaxes(-1, -2)

    def corners_inside(self, lines: range) -> Array:
        """How many corners of each square in the box belong to the sample."""
        inside = self.inside(range(lines.start, lines.stop + 1)).astype(np.int8)
        pairs = inside[:-1] + inside[1:]
        return np.asarray((pairs + np.roll(pairs, -1, axis=1)) * self.squares_in_box(lines))

    def whole_squares(self, lines: range) -> Array:
        return np.asarray(self.corners_inside(lines) == 4)

    def squares_in_box(self, lines: range) -> Array:
        """False for those that reach through a side of the box where it does not wrap."""
        is_in_box = np.ones((len(lines), self.ny), bool)
        is_in_box[np.array(lines) % self.nx == self.nx - 1] = self.wraps(0)
        is_in_box[:, -1] &= self.wraps(1)
        return is_in_box

    def summed_round(self, on_lines: Callable[[range], Array], lines: range, weights: Any) -> Array:
        """Of values [..., line, y], with these weights along each axis, and not through a wall. An
        even number of weights sums the squares round each site."""
        reach = len(weights) // 2
        around = range(lines.start - reach, lines.stop + len(weights) - reach - 1)
        values, x = on_lines(around), np.array(lines)[:, None] % self.nx
        along_x = np.zeros((*values.shape[:-2], len(lines), self.ny))
        for n, weight in enumerate(weights):
            is_near = self.wraps(0) | ((x + n >= reach) & (x + n < self.nx + reach))
            along_x += weight * is_near * values[..., n : n + len(lines), :]
        margins = [(0, 0)] * (values.ndim - 1) + [(reach, reach)]
        padded = np.pad(along_x, margins, "wrap") if self.wraps(1) else np.pad(along_x, margins)
        return np.asarray(sum(w * padded[..., n : n + self.ny] for n, w in enumerate(weights)))

    @property
    def is_torus(self) -> bool:
        return self.wraps(0) and self.wraps(1)

    def at_momentum(self, momentum: tuple[float, float]) -> "Lattice":
        """With the twists that make this a momentum of the lattice."""
        axes = zip(self.ends, momentum, self.size, strict=True)
        return self.with_ends(end if isinstance(end, Wall) else k * size for end, k, size in axes)

    def twist(self, axis: int) -> float:
        end = self.ends[axis]
        return 0.0 if isinstance(end, Wall) else end

    def wraps(self, axis: int) -> bool:
        """Whether any link joins the lattice's two ends in this direction."""
        if isinstance(self.ends[axis], Wall):
            return False
        return not self.region or bool(self._near_ends[axis][1:3].all(axis=0).any())

    @cached_property
    def _near_ends(self) -> list[Array]:
        """For each axis, which sites are inside on the last two lines and on the first two."""
        return [self.cuts(self.inside, axis, range(-2, 2)) for axis in (0, 1)]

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
        axis = next(filter(self.has_pole, axes), None)
        if axis is None:
            return
        size = self.size[axis]
        kind, parity, boundary = "an even periodic", "odd", "antiperiodic"
        if size % 2:
            kind, parity, boundary = "an odd antiperiodic", "even", "periodic"
        raise InputError(
            f"{kind} lattice contains k = π, where the tangent has its pole.\n"
            f'Use an {parity} size, or boundary = "{boundary}"{other_way}.',
            ("nx", "ny")[axis],
            size,
        )

    def _grazes_its_image(self) -> bool:
        """Whether the shape narrows towards two sides of the box, and meets itself across them."""
        if not self.region or min(self.size) < 4:
            return False
        for axis, cuts in enumerate(self._near_ends):
            inner_high, high, low, inner_low = cuts.sum(axis=1)
            if self.wraps(axis) and high < inner_high and low < inner_low:
                return True
        return False


def _end(given: Any) -> End:
    if isinstance(given, Wall):
        return given
    if isinstance(given, str):
        name = check.choice("boundary", given, BOUNDARY_NAMES)
        return Wall() if name == "wall" else _NAMED_TWISTS[name]
    return check.real("boundary", given)

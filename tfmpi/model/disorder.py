"""Random fields that are pure functions of the site, whichever lines are asked for."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from tfmpi import _arguments as check
from tfmpi._types import Array

# The smoothing kernel exp(-r²/ξ²) is below rounding error beyond this many correlation lengths.
_KERNEL_REACH = 6


@dataclass(frozen=True, eq=False)
class Disorder:
    """A random term of a field.

    strength: the half-width of the box, or the standard deviation for "gaussian", in the units
        of the field.
    distribution: "box" or "gaussian".
    correlation_length: ξ in the correlator exp(-r²/2ξ²), in sites. Smoothing keeps the variance.
    where: a field that is true on the disordered sites.
    zero_mean: shift each sample so that its mean over those sites is exactly zero.

    >>> rough_half = tf.Disorder(0.5, correlation_length=2, where="x < 10")
    """

    strength: float
    _: KW_ONLY
    distribution: str = "box"
    correlation_length: float = 0
    where: Any = None
    zero_mean: bool = False

    def __post_init__(self) -> None:
        vars(self).update(
            strength=check.real("strength", self.strength, least=0),
            distribution=check.choice("distribution", self.distribution, ("box", "gaussian")),
            correlation_length=check.real("correlation_length", self.correlation_length, least=0),
            where=check.frozen(self.where),
            zero_mean=check.flag("zero_mean", self.zero_mean),
        )

    def noise(self, identity: tuple[int, ...], size: tuple[int, int]) -> Callable[[range], Array]:
        """Its values on some lines, before its region and its mean are imposed."""
        stream, ny = (*identity, *size), size[1]

        def white(lines: range) -> Array:
            uniform = uniform_numbers(stream, lines.start * ny, len(lines) * ny).reshape(-1, ny)
            is_box = self.distribution == "box"
            return self.strength * (2 * uniform - 1 if is_box else special.ndtri(uniform))

        length = self.correlation_length
        return partial(_smoothed, white, length, size) if length else white


def uniform_numbers(identity: tuple[int, ...], start: int, count: int) -> Array:
    """Numbers in (0, 1): a stretch of the stream that belongs to `identity`."""
    # Raw bits, because NumPy promises that they never change, unlike its distributions.
    seed, *rest = identity
    bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=rest))
    bits.advance(start)
    return ((bits.random_raw(count) >> np.uint64(12)) + 0.5) * 2.0**-52


def _smoothed(
    white: Callable[[range], Array], length: float, size: tuple[int, int], lines: range
) -> Array:
    nx, ny = size
    shifts_x, weights_x = _kernel(length, nx)
    shifts_y, weights_y = _kernel(length, ny)
    sources = range(lines.start + shifts_x[0], lines.stop + shifts_x[-1])
    rough = np.concatenate([white(stretch) for stretch in wrapped(sources, nx)])
    # Sums in a fixed order, not an FFT: the bits must not depend on which lines a rank owns.
    along_x = np.zeros((len(lines), ny))
    for first, weight in enumerate(weights_x):
        along_x += weight * rough[first : first + len(lines)]
    smooth = np.zeros_like(along_x)
    for shift, weight in zip(shifts_y, weights_y, strict=True):
        smooth += weight * np.roll(along_x, -shift, axis=1)
    return smooth


def wrapped(lines: range, nx: int) -> list[range]:
    """Lines that may run round the lattice, as consecutive stretches inside it."""
    turns = range(lines.start // nx, (lines.stop - 1) // nx + 1)
    stretches = [range(max(lines.start - n * nx, 0), min(lines.stop - n * nx, nx)) for n in turns]
    return stretches or [range(0)]


def _kernel(length: float, size: int) -> tuple[range, Array]:
    """Shifts and weights of a Gaussian, folded onto a ring and normalized to keep the variance."""
    length = min(max(length, 1e-3), 2 * size)  # beyond these it is a delta or flat, to rounding
    reach = math.ceil(_KERNEL_REACH * length)
    distances = np.arange(-reach, reach + 1)
    weights = np.bincount((distances + reach) % size, np.exp(-((distances / length) ** 2)))
    return range(-reach, len(weights) - reach), weights / math.sqrt(math.fsum(weights**2))

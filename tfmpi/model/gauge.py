"""Link phases, from a flux and from a vector potential."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.fields import Field
from tfmpi.model.lattice import Lattice, Wall

_MAX_ROUNDED_FLUX = 0.02 * math.pi  # a hundredth of a quantum


class Gauge(Protocol):
    def links(self, lines: range) -> tuple[Array, Array]:
        """a_x and a_y as [line, y], twists included. Lines beyond the lattice wrap round."""


@dataclass(frozen=True)
class ShiftedGauge:
    """With the user's vector potential added."""

    base: Gauge
    vector_potential: tuple[Field, Field]
    time: float

    def links(self, lines: range) -> tuple[Array, Array]:
        a_x, a_y = self.base.links(lines)
        added_x, added_y = (field.on(lines, self.time) for field in self.vector_potential)
        return a_x + added_x, a_y + added_y


@dataclass(frozen=True)
class CutGauge:
    """Without phases on the links through the far walls, where contacts take the cells' gauge."""

    base: Gauge
    lattice: Lattice

    def links(self, lines: range) -> tuple[Array, Array]:
        a_x, a_y = self.base.links(lines)
        if isinstance(self.lattice.ends[0], Wall):
            a_x[np.array(lines, int) % self.lattice.nx == self.lattice.nx - 1] = 0
        if isinstance(self.lattice.ends[1], Wall):
            a_y[:, -1] = 0
        return a_x, a_y


class FluxGauge:
    """Phases a_x, a_y of the links that leave each site, twists included, such that

        flux[x, y] = a_x[x, y] + a_y[x + 1, y] - a_x[x, y + 1] - a_y[x, y]   (mod 2π).

    a_y is constant along each line and carries that line's total flux, and a_x sums the rest
    along the line. So a rank needs only its own lines, and one number for each of the others.
    Twists and net flux aside, both have zero mean, which fixes the flux through the torus's holes.
    `shift` is then added to all links along x and along y.
    """

    def __init__(self, lattice: Lattice, flux: Field, shift: Sequence[float] = (0, 0)) -> None:
        self.lattice, self.flux, self._shift = lattice, flux, shift
        nx, ny = lattice.size
        line_flux = np.zeros(nx)
        self.quanta, excess = 0, 0.0
        # Between walls in y nothing has to close, and a_x alone carries the flux.
        if not flux.vanishes and (lattice.wraps(1) or not lattice.wraps(0)):
            line_flux = np.concatenate([values.sum(axis=1) for values in flux.scan()])
            if lattice.wraps(0):
                self.quanta, excess = self._whole_quanta(line_flux)
        self._line_mean = line_flux / ny
        self.excess = excess / (nx * ny)  # which each square gives up
        steps = self._line_mean - self.excess
        a_y = np.cumsum(steps) - steps
        self._a_y = a_y - a_y.mean() + shift[1]

    def links(self, lines: range) -> tuple[Array, Array]:
        nx, ny = self.lattice.size
        x = np.arange(lines.start, lines.stop) % nx
        rest = self.flux.on(lines) - self._line_mean[x, None]
        a_x = rest - np.cumsum(rest, axis=1)
        a_x -= a_x.mean(axis=1, keepdims=True) - self._shift[0]
        a_x[x == nx - 1] += self.lattice.twist(0) - 2 * np.pi * self.quanta * np.arange(ny) / ny
        a_y = np.repeat(self._a_y[x, None], ny, axis=1)
        a_y[:, -1] += self.lattice.twist(1)
        return a_x, a_y

    def _whole_quanta(self, line_flux: Array) -> tuple[int, float]:
        """And the excess that is due to a field's few digits, which all squares give up alike."""
        net = math.fsum(line_flux)
        quanta = round(net / (2 * math.pi))
        excess = net - 2 * math.pi * quanta
        if abs(excess) <= 1e-9 + 1e-13 * np.abs(line_flux).sum():
            return quanta, 0.0
        if abs(excess) > min(self.flux.rounding_error, _MAX_ROUNDED_FLUX):
            sites = self.lattice.nx * self.lattice.ny
            advice = ", and give disorder zero_mean = true" if self.flux.is_random else ""
            when = " at t = 0" if self.flux.depends_on_time else ""
            raise InputError(
                f"the net flux{when} is {net / (2 * math.pi):.10g} flux quanta, but a torus holds "
                f"only a whole number.\nUse the nearest allowed mean field, "
                f"2*pi*{quanta}/{sites} = {2 * math.pi * quanta / sites:.15g}{advice}.",
                self.flux.key,
                self.flux.given,
            )
        return quanta, excess


class InducedGauge:
    """The gauge of a flux that changes in time, where it matters: −∂A/∂t is an electric field.

    What is added since t = 0 has no divergence, so that field is purely induced, without charges.
    It is the curl of a stream function s, with ∇²s equal to the change of the flux. For each k_y,
    a line's share of s falls off as r^|x|. So all that a block of lines needs of the others is one
    sum that arrives from the left and one from the right, and no rank holds the whole lattice.
    """

    def __init__(self, initial: FluxGauge, time: float) -> None:
        self.lattice, self.flux, self._time = initial.lattice, initial.flux, time
        self._initial = initial
        nx, ny = self.lattice.size
        half_sine = np.sin(np.pi * np.arange(1, ny // 2 + 1) / ny)
        self._decay = 2 * np.arcsinh(half_sine)  # −ln r
        self._block = math.isqrt(nx)
        starts = np.arange(0, nx, self._block)
        stops = np.append(starts[1:], nx)
        line_means, rightwards, leftwards = [], [], []
        for start, stop in zip(starts, stops, strict=True):
            means, modes = self._change(range(start, stop))
            weights = self._falloff(np.arange(1, stop - start + 1))
            line_means.append(means)
            rightwards.append((weights[::-1] * modes).sum(axis=0))
            leftwards.append((weights * modes).sum(axis=0))
        turns = -np.expm1(-nx * self._decay)  # the sum over all ways round the lattice
        self._from_left = [
            (self._falloff((start - stops) % nx) * rightwards).sum(axis=0) / turns
            for start in starts
        ]
        self._from_right = [
            (self._falloff((starts - stop) % nx) * leftwards).sum(axis=0) / turns for stop in stops
        ]
        line_mean = np.concatenate(line_means)
        self._refuse_net_change(ny * line_mean)
        self._mean = line_mean.mean()
        a_y = np.cumsum(line_mean - self._mean) - line_mean
        self._a_y = a_y - a_y.mean()

    def links(self, lines: range) -> tuple[Array, Array]:
        nx, ny = self.lattice.size
        a_x, a_y = self._initial.links(lines)
        x = np.arange(lines.start, lines.stop) % nx
        stream = self._stream(np.arange(lines.start - 1, lines.stop) % nx)
        a_x += np.roll(stream[1:], 1, axis=1) - stream[1:]
        a_y += np.diff(stream, axis=0) + self._a_y[x, None]
        # The mean circles about the middle of the box, or runs along a ribbon.
        is_open = [not self.lattice.wraps(axis) for axis in (0, 1)]
        if is_open[0]:
            a_y += self._mean / sum(is_open) * (x[:, None] - (nx - 1) / 2)
        if is_open[1]:
            a_x -= self._mean / sum(is_open) * (np.arange(ny) - (ny - 1) / 2)
        return a_x, a_y

    def _stream(self, x: Array) -> Array:
        """On the given lines, without its mean along each."""
        nx, ny = self.lattice.size
        r = np.exp(-self._decay)
        stream = np.zeros((len(x), ny // 2 + 1), complex)
        for block in np.unique(x // self._block):
            lines = range(block * self._block, min((block + 1) * self._block, nx))
            modes = self._change(lines)[1]
            total = modes.copy()
            left, right = self._from_left[block], self._from_right[block]
            for line in range(len(lines)):
                total[line] += left
                total[-1 - line] += right
                left, right = r * (left + modes[line]), r * (right + modes[-1 - line])
            is_here = x // self._block == block
            stream[is_here, 1:] = total[x[is_here] - lines.start] / (-2 * np.sinh(self._decay))
        return np.fft.irfft(stream, ny)

    def _change(self, lines: range) -> tuple[Array, Array]:
        """Of the flux since t = 0: its mean along each line, and its other modes [line, k_y]."""
        change = self.flux.on(lines, self._time) - self.flux.on(lines)
        return change.mean(axis=1), np.fft.rfft(change)[:, 1:]

    def _falloff(self, distances: Array) -> Array:
        return np.exp(-np.outer(distances, self._decay))

    def _refuse_net_change(self, line_changes: Array) -> None:
        allowed = 1e-9 + 1e-13 * (abs(line_changes).sum() + 2 * np.pi * abs(self._initial.quanta))
        if self.lattice.is_torus and abs(math.fsum(line_changes)) > allowed:
            raise InputError(
                f"the net flux through a torus cannot change, but does by t = {self._time:g}. "
                "Keep it fixed, or use walls.",
                self.flux.key,
                self.flux.given,
            )

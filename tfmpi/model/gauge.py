"""Link phases, from a flux and from a vector potential."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.fields import Field, chunks
from tfmpi.model.lattice import Lattice, Wall

_MAX_ROUNDED_FLUX = 0.02 * math.pi  # a hundredth of a quantum


@dataclass(frozen=True, eq=False)
class Gauge:
    """The phases and the flux at one time, with the user's vector potential added, if there is one.

    is_cut: without phases on the links through the far walls, where contacts take the cells' gauge.
    """

    lattice: Lattice
    of_flux: "FluxGauge"
    vector_potential: Sequence[Field] = ()
    time: float = 0.0
    is_cut: bool = False

    def links(self, lines: range) -> tuple[Array, Array]:
        """a_x and a_y as [line, y], twists included. Lines beyond the lattice wrap round."""
        a_x, a_y = self.of_flux.links(lines)
        if self.time and self.of_flux.flux.depends_on_time:
            added_x, added_y = _induced(self.of_flux, lines, self.time)
            a_x, a_y = a_x + added_x, a_y + added_y
        for phases, field in zip((a_x, a_y), self.vector_potential, strict=False):
            phases += field.on(lines, self.time)
        if self.is_cut and isinstance(self.lattice.ends[0], Wall):
            a_x[np.array(lines, int) % self.lattice.nx == self.lattice.nx - 1] = 0
        if self.is_cut and isinstance(self.lattice.ends[1], Wall):
            a_y[:, -1] = 0
        return a_x, a_y

    def flux(self, lines: range, *, is_smooth: bool = False) -> Array:
        """Through each square, and if `is_smooth` without any disorder."""
        field = self.of_flux.flux.without_disorder if is_smooth else self.of_flux.flux
        flux = field.on(lines, self.time) - self.of_flux.excess
        return flux + self.curl(lines, is_smooth=is_smooth) if self.vector_potential else flux

    def curl(self, lines: range, *, is_smooth: bool = False) -> Array:
        """The vector potential's part of that."""
        a_x, a_y = (a.without_disorder if is_smooth else a for a in self.vector_potential)
        curl = circulation(a_x, a_y, lines, self.time)
        # The sample's link phases count only up to 2π.
        curl = np.where(self.lattice.whole_squares(lines), reduced(curl), curl)
        return np.asarray(curl * self.lattice.squares_in_box(lines))


def circulation(a_x: Field, a_y: Field, lines: range, time: float = 0.0) -> Array:
    """Round each square."""
    along_x, along_y = a_x.on(lines, time), a_y.on(range(lines.start, lines.stop + 1), time)
    return np.asarray(along_x - np.roll(along_x, -1, axis=1) + np.diff(along_y, axis=0))


def reduced(flux: Array) -> Array:
    """Between −π and π. A flux of π keeps its sign."""
    return np.asarray(flux - 2 * np.pi * np.rint(flux / (2 * np.pi + 1e-9)))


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


def _induced(initial: FluxGauge, lines: range, time: float) -> tuple[Array, Array]:
    """The phases that a changing flux adds. Their gauge matters: −∂A/∂t is an electric field.

    What is added has no divergence, so that field is purely induced, without charges. It is the
    curl of a stream function s, with ∇²s equal to the change of the flux. For each k_y, a line's
    share of s falls off as r^|x|. So all that these lines need of the others is one sum that
    arrives from the left and one from the right, and no rank holds the whole lattice.
    """
    lattice, flux, (nx, ny) = initial.lattice, initial.flux, initial.lattice.size
    decay = 2 * np.arcsinh(np.sin(np.pi * np.arange(1, ny // 2 + 1) / ny))  # −ln r
    r, around = np.exp(-decay), range(lines.start - 1, lines.stop)

    def change(stretch: range) -> Array:
        """As [line, k_y]."""
        return np.fft.rfft(flux.on(stretch, time) - flux.on(stretch))

    of_lines, arriving = np.zeros(nx), np.zeros((2, ny // 2), complex)
    for stretch in chunks(lattice.size, 2**15):
        modes, x = change(stretch), np.array(stretch)
        of_lines[x] = modes[:, 0].real
        distances = np.array([around.start - 1 - x, x - around.stop]) % nx + 1
        arriving += (np.exp(-distances[..., None] * decay) * modes[:, 1:]).sum(axis=1)
    allowed = 1e-9 + 1e-13 * (abs(of_lines).sum() + 2 * np.pi * abs(initial.quanta))
    if lattice.is_torus and abs(math.fsum(of_lines)) > allowed:
        raise InputError(
            f"the net flux through a torus cannot change, but does by t = {time:g}. "
            "Keep it fixed, or use walls.",
            flux.key,
            flux.given,
        )

    left, right = arriving / -np.expm1(-nx * decay)  # the sum over all ways round the lattice
    modes = change(around)[:, 1:]
    total = modes.copy()
    for line in range(len(around)):
        total[line] += left
        total[-1 - line] += right
        left, right = r * (left + modes[line]), r * (right + modes[-1 - line])
    stream = np.fft.irfft(np.pad(total / (-2 * np.sinh(decay)), [(0, 0), (1, 0)]), ny)

    # The mean along each line needs only a_y.
    x, line_mean, mean = np.array(lines, int) % nx, of_lines / ny, of_lines.mean() / ny
    of_means = np.cumsum(line_mean - mean) - line_mean
    a_x = np.roll(stream[1:], 1, axis=1) - stream[1:]
    a_y = np.diff(stream, axis=0) + (of_means - of_means.mean())[x, None]
    # The mean of all circles about the middle of the box, or runs along a ribbon.
    is_open = [not lattice.wraps(axis) for axis in (0, 1)]
    if is_open[0]:
        a_y += mean / sum(is_open) * (x[:, None] - (nx - 1) / 2)
    if is_open[1]:
        a_x -= mean / sum(is_open) * (np.arange(ny) - (ny - 1) / 2)
    return a_x, a_y

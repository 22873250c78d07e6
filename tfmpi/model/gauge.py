"""Link phases for a given flux."""

import math

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.fields import Field
from tfmpi.model.geometry import Geometry


class Gauge:
    """Phases a_x, a_y of the links that leave each site, twists included, such that

        flux[x, y] = a_x[x, y] + a_y[x + 1, y] - a_x[x, y + 1] - a_y[x, y]   (mod 2π).

    a_y is constant along each line and carries that line's total flux, and a_x sums the rest
    along the line. So a rank needs only its own lines, and one number for each of the others.
    Twists and net flux aside, both have zero mean, which fixes the flux through the torus's holes.
    """

    def __init__(self, lattice: Geometry, flux: Field, time: float = 0.0) -> None:
        self.lattice, self.flux, self._time = lattice, flux, time
        nx, ny = lattice.size
        line_flux = np.zeros(nx)
        self.quanta = 0
        # Between walls in y nothing has to close, and a_x alone carries the flux.
        if not flux.vanishes and (lattice.wraps(1) or not lattice.wraps(0)):
            line_flux = np.concatenate([values.sum(axis=1) for values in flux.scan(time)])
            if lattice.wraps(0):
                self.quanta = self._whole_quanta(line_flux)
        self._line_mean = line_flux / ny
        a_y = np.cumsum(self._line_mean) - self._line_mean
        self._a_y = a_y - a_y.mean()

    def links(self, lines: range) -> tuple[Array, Array]:
        """a_x and a_y as [line, y]. Lines beyond the lattice wrap round."""
        nx, ny = self.lattice.size
        x = np.arange(lines.start, lines.stop) % nx
        rest = self.flux.on(lines, self._time) - self._line_mean[x, None]
        a_x = rest - np.cumsum(rest, axis=1)
        a_x -= a_x.mean(axis=1, keepdims=True)
        a_x[x == nx - 1] += self.lattice.twist(0) - 2 * np.pi * self.quanta * np.arange(ny) / ny
        a_y = np.repeat(self._a_y[x, None], ny, axis=1)
        a_y[:, -1] += self.lattice.twist(1)
        return a_x, a_y

    def _whole_quanta(self, line_flux: Array) -> int:
        net = math.fsum(line_flux)
        quanta = round(net / (2 * math.pi))
        if abs(net - 2 * math.pi * quanta) > 1e-9 + 1e-13 * np.abs(line_flux).sum():
            sites = self.lattice.nx * self.lattice.ny
            advice = ", and give disorder zero_mean = true" if self.flux.is_random else ""
            when = f" at t = {self._time:g}" if self.flux.depends_on_time else ""
            raise InputError(
                f"the net flux{when} is {net / (2 * math.pi):.10g} flux quanta, but a torus holds "
                f"only a whole number.\nUse the nearest allowed mean field, "
                f"2*pi*{quanta}/{sites} = {2 * math.pi * quanta / sites:.15g}{advice}.",
                self.flux.key,
                self.flux.given,
            )
        return quanta


class InducedGauge(Gauge):
    """The gauge of a flux that changes in time, where it matters: −∂A/∂t is an electric field.

    What is added since t = 0 has no divergence, so that field is purely induced, without charges.
    """

    def __init__(self, initial: Gauge, time: float) -> None:
        lattice, flux = initial.lattice, initial.flux
        if Gauge(lattice, flux, time).quanta != initial.quanta:
            raise InputError(
                f"the net flux through a torus cannot change, but does by t = {time:g}. "
                "Keep it fixed, or use walls.",
                flux.key,
                flux.given,
            )
        self._initial, (nx, ny) = initial, lattice.size
        change = flux.on(range(nx), time) - flux.on(range(nx))
        k_x, k_y = np.meshgrid(np.arange(nx) / nx, np.arange(ny) / ny, indexing="ij", sparse=True)
        laplacian = -4 * (np.sin(np.pi * k_x) ** 2 + np.sin(np.pi * k_y) ** 2)
        laplacian[0, 0] = np.inf
        stream = np.fft.ifft2(np.fft.fft2(change) / laplacian).real
        self._added = [np.roll(stream, 1, 1) - stream, stream - np.roll(stream, 1, 0)]
        # The mean circles about the middle of the box, or runs along a ribbon.
        open_axes = [axis for axis in (0, 1) if not lattice.wraps(axis)]
        x, y = np.meshgrid(
            np.arange(nx) - (nx - 1) / 2, np.arange(ny) - (ny - 1) / 2, indexing="ij"
        )
        for axis in open_axes:
            self._added[1 - axis] += change.mean() / len(open_axes) * (x, -y)[axis]

    def links(self, lines: range) -> tuple[Array, Array]:
        a_x, a_y = self._initial.links(lines)
        x = np.arange(lines.start, lines.stop) % len(self._added[0])
        return a_x + self._added[0][x], a_y + self._added[1][x]

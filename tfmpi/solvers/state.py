"""A physical field χ, shared out among ranks."""

import numpy as np

from tfmpi._types import Array
from tfmpi.model.model import Model
from tfmpi.parallel.slab import Slab
from tfmpi.solvers.current import link_currents


def density_of(part: Array) -> Array:
    """|χ|² summed over the spin, which is the last axis."""
    numbers = np.ascontiguousarray(part).view(float)
    return np.asarray(np.einsum("...i,...i->...", numbers, numbers))


def spin_of(part: Array) -> Array:
    up, down = part[..., 0], part[..., 1]
    flip = 2 * up.conj() * down
    return np.stack([flip.real, flip.imag, abs(up) ** 2 - abs(down) ** 2], axis=-1)


class State:
    """A spinor on each site. All ranks that share it call each method, and get the whole."""

    def __init__(self, model: Model, slab: Slab, part: Array, time: float = 0.0) -> None:
        self._model, self._slab, self._time = model, slab, time
        self._part = part.reshape(*slab.shape, 2)

    def gather(self) -> Array:
        """χ as [x, y, spin]."""
        return self._whole(self._part)

    def norm(self) -> float:
        """The square root of Σ|χ|²."""
        self._slab.comm.check_in()
        return float(np.sqrt(self._slab.comm.sum(density_of(self._part).sum())))

    def density(self) -> Array:
        """|χ|² as [x, y]."""
        return self._whole(density_of(self._part))

    def spin(self) -> Array:
        """χ†σχ as [x, y, component]."""
        return self._whole(spin_of(self._part))

    def current(self) -> Array:
        """The currents from (x, y) to (x + 1, y) and to (x, y + 1), as [x, y, direction].

        Their lattice divergence is minus the rate of change of the density.
        """
        self._slab.comm.check_in()
        return self._whole(self._own_current())

    def _own_current(self) -> Array:
        return link_currents(self._model, self._slab, self._part, self._time)

    def _whole(self, part: Array) -> Array:
        self._slab.comm.check_in()
        return self._slab.comm.concatenate(part)

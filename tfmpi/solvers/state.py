"""A physical field χ, shared out among ranks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tfmpi._types import Array
from tfmpi.model.system import System
from tfmpi.parallel.slab import Slab
from tfmpi.solvers.current import link_currents


def density_of(part: Array) -> Array:
    """|χ|² summed over the spinor, which is the last axis."""
    numbers = np.ascontiguousarray(part).view(float)
    return np.asarray(np.einsum("...i,...i->...", numbers, numbers))


def spin_of(part: Array) -> Array:
    """χ†σχ, summed over all cones, electrons and holes."""
    up, down = part[..., ::2], part[..., 1::2]
    flip = 2 * np.einsum("...i,...i->...", up.conj(), down)
    return np.stack([flip.real, flip.imag, density_of(up) - density_of(down)], axis=-1)


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """A spinor on each site. Only solvers make states.

    All ranks that share a state call each method, and all get the whole. So it is with pickling.

    >>> state = tf.spectrum(tf.Model(tf.Lattice(9, 9), mass=0.2), 2, states=True).states[0]
    >>> state.density().shape
    (9, 9)
    """

    system: System
    slab: Slab
    chi: Array  # on this rank's lines, as [line, y, component]
    time: float = 0.0
    links: Array | None = None  # the currents, if open edges keep them from following from χ
    lost: Array | None = None  # what an absorber has taken on each site

    def __reduce__(self) -> tuple[Any, ...]:
        links = None if self.links is None else self.current()
        lost = None if self.lost is None else self.absorbed()
        return State, (self.system, self.slab.whole(), self.gather(), self.time, links, lost)

    def gather(self) -> Array:
        """χ as [x, y, component], ordered by electron or hole, then by cone, then by spin."""
        return self.slab.gather(self.chi)

    def norm(self) -> float:
        """The square root of Σ|χ|²."""
        self.slab.comm.check_in()
        return float(np.sqrt(self.slab.comm.sum(density_of(self.chi).sum())))

    def density(self) -> Array:
        """|χ|² as [x, y]."""
        return self.slab.gather(density_of(self.chi))

    def absorbed(self) -> Array:
        """What the absorber of an evolution has taken of that so far, as [x, y]."""
        return self.slab.gather(np.zeros(self.slab.shape) if self.lost is None else self.lost)

    def spin(self) -> Array:
        """χ†σχ as [x, y, direction], summed over all cones, electrons and holes."""
        return self.slab.gather(spin_of(self.chi))

    def charge(self) -> Array:
        """The density of the electrons less that of the holes, as [x, y]."""
        return self.slab.gather(abs(self.chi) ** 2 @ self.system.spinor.charges)

    def current(self) -> Array:
        """The currents from (x, y) to (x + 1, y) and to (x, y + 1), as [x, y, direction].

        They are in units of v/a, and their divergence is minus the rate of change of the density.
        """
        self.slab.comm.check_in()
        return self.slab.gather(self.own_current())

    def own_current(self) -> Array:
        """On this rank's lines."""
        if self.links is not None:
            return self.links
        return link_currents(self.system, self.slab, self.chi, self.time)

"""The Hartree potential, from the kernel 2πα [1 − exp(−2qd)]/q under a gate at the distance d.

Along an axis that wraps, q takes the lattice's momenta. Along an open one it is integrated over the
zone by Gauss's rule, so that there are no periodic images.
"""

import math

import numpy as np
from scipy import special
from scipy.sparse import linalg

from tfmpi._types import Array
from tfmpi.model.system import System


class Coulomb:
    """Without a gate, a sample that wraps has a uniform background, which cancels its charge."""

    def __init__(self, system: System, alpha: float, gate_distance: float | None) -> None:
        lattice, self._waves, momenta, weights = system.lattice, [], [], []
        for axis, size in enumerate(lattice.size):
            q, weight = 2 * np.pi * np.fft.fftfreq(size), np.full(size, 1 / size)
            if not lattice.wraps(axis):
                nodes, halves = special.roots_legendre(size + 16)  # on each side of the cusp at 0
                q = np.pi / 2 * np.append(nodes + 1, -nodes - 1)
                weight = np.tile(halves / 4, 2)
            self._waves.append(np.exp(-1j * np.outer(q, system.rule.positions(size))))
            momenta.append(q)
            weights.append(weight)
        q = np.hypot.outer(*momenta)
        if gate_distance is None:
            kernel = 1 / np.where(q > 0, q, np.inf)
        else:
            kernel = 2 * gate_distance * special.exprel(-2 * gate_distance * q)
        self._kernel = 2 * np.pi * alpha * kernel * np.outer(*weights)
        self._inside = lattice.inside(range(lattice.nx))
        self._has_background = gate_distance is None and (lattice.wraps(0) or lattice.wraps(1))
        self._of_the_sea = 1 + math.pi * alpha / 8 * (1 / system.cone_speeds).sum()

    def potential(self, density: Array) -> Array:
        along_x, along_y = self._waves
        spectrum = self._kernel * (along_x @ self._neutral(density) @ along_y.T)
        return self._neutral((along_x.conj().T @ spectrum @ along_y.conj()).real)

    def screened(self, potential: Array, compressibility: Array) -> Array:
        """By Thomas and Fermi, for this density of states on each site."""
        root = np.sqrt(compressibility / self._of_the_sea)

        def dielectric(scaled: Array) -> Array:
            induced = self.potential(root * scaled.reshape(root.shape))
            return np.asarray(scaled + (root * induced).ravel())

        operator = linalg.LinearOperator((root.size,) * 2, dielectric, dtype=float)
        scaled, _ = linalg.cg(operator, (root * potential).ravel(), rtol=1e-8)
        induced = self.potential(root * scaled.reshape(root.shape))
        return np.asarray((potential - induced) / self._of_the_sea)

    def _neutral(self, values: Array) -> Array:
        return np.asarray(
            (values - self._has_background * values[self._inside].mean()) * self._inside
        )

"""Exact traces of a small lattice, in the basis of its levels.

H has infinite levels at the tangent's pole. So this diagonalizes G₀, the Green's function at a real
energy z₀, with which G = G₀ q and G X G = q (G₀ X G₀) q, where q = 1/(1 + (z − z₀) G₀).
"""

import numpy as np
from scipy import linalg

from tfmpi._types import Array
from tfmpi.linalg.blocks import random_block
from tfmpi.model.system import System
from tfmpi.parallel.comm import Comm
from tfmpi.solvers.kubo.velocity import Green, Velocities

_SHIFTS = (0.6180, -0.7071, 0.8660, -0.5772, 1.1284)  # of which the farthest from a level is taken
_COLUMNS_AT_ONCE = 16


class Levels:
    """shift: z₀.
    weights: |X_nm|² and, with the Hall effect, Im X_nm* Y_nm, where X stands for G₀ X G₀.
    """

    def __init__(self, system: System, comm: Comm, with_hall: bool) -> None:
        matrices = Velocities(system, comm)
        speed, size = system.cone_speeds.max(), matrices.phi.shape[0]
        self.shift = min((speed * z for z in _SHIFTS), key=lambda z: _norm(matrices, z, size))
        parts = np.array_split(np.arange(size), -(-size // _COLUMNS_AT_ONCE))
        with matrices.at(self.shift, 0.0) as green:
            dense = np.empty((size, size), complex, order="F")
            for part in parts:
                dense[:, part] = green.times(np.eye(size, len(part), -part[0], complex))
            self._values, states = linalg.eigh(dense, overwrite_a=True, check_finite=False)
            del dense
            self._hall_diagonal = np.zeros(size, complex)
            derivatives = [np.empty_like(states) for _ in range(1 + with_hall)]
            for part in parts:
                self._respond(green, np.ascontiguousarray(states[:, part]), part, derivatives)
        for axis, derivative in enumerate(derivatives):
            derivatives[axis] = linalg.blas.zgemm(1, states, derivative, trans_a=2)
        self.weights = np.empty((len(derivatives), size, size))
        self.weights[0] = abs(derivatives[0]) ** 2
        if with_hall:
            self.weights[1] = (derivatives[0].conj() * derivatives[1]).imag

    @property
    def energies(self) -> Array:
        """Those that are infinite are only very large."""
        return np.asarray(self.shift - 1 / np.where(self._values, self._values, 1e-30))

    def traces(self, z: Array) -> Array:
        """As [z, kind], where the kinds are those that random vectors estimate."""
        q, (xx, xy) = 1 / (1 + np.outer(z - self.shift, self._values)), self.weights
        squares = abs(q) ** 2
        through = q.real @ xy.T + 1j * (q.imag @ xy.T)
        hall = self._hall_diagonal + 2j * (z - self.shift)[:, None] * through
        kinds = (
            q**2 * hall,
            squares * hall,
            (squares @ xx) * squares,
            squares * self._values**2,
        )
        return np.stack([kind.sum(axis=1) for kind in kinds], axis=1)

    def _respond(self, green: Green, states: Array, part: Array, derivatives: list[Array]) -> None:
        side = green.side(states, axes=len(derivatives))
        solved = [green.solve(source) for source in side.sources]
        for axis, derivative in enumerate(derivatives):
            derivative[:, part] = green.derivative(side, solved[axis], axis)
        if len(solved) == 2:
            self._hall_diagonal[part] = green.hall_product(side, side, solved)


def _norm(matrices: Velocities, z: float, size: int) -> float:
    """Grows as z comes near a level."""
    with matrices.at(z, 0.0) as green:
        probe = random_block(np.random.default_rng(0), 1, size).T
        return float(np.linalg.norm(green.times(green.times(probe))))

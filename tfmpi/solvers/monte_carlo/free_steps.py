"""Steps of the free model in imaginary time."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from tfmpi._types import Array
from tfmpi.solvers.monte_carlo.hubbard import Hubbard

# Of energy × dt. Such a level is empty or full after one step, and a larger value would only
# overflow: the tangent's largest energy grows with the lattice.
_MAX_EXPONENT = 5.0
_LOG_ROUNDING = -math.log(np.finfo(float).eps)

Step = Callable[[Array], Array]


class FreeSteps:
    """half, whole: each a step forward and one backward. spread: of dt times the energies."""

    def __init__(self, hubbard: Hubbard, dt: float, slices: int) -> None:
        matrices, (nx, ny) = hubbard.hamiltonian(), hubbard.lattice.size
        # Without a potential, a plane falls apart into one small block for each momentum along x.
        has_blocks = not (hubbard.is_ring or hubbard.system.has("potential"))
        self._waves = np.exp(1j * np.outer(np.arange(nx), hubbard.lattice.momenta(0))) / nx**0.5
        if has_blocks:
            by_line = matrices.reshape(2, nx, ny, 2, nx, ny)
            blocks = np.einsum("xk,axybuv,uk->kaybv", self._waves.conj(), by_line, self._waves)
            matrices = blocks.reshape(nx, 2 * ny, 2 * ny)
        energies, states = np.linalg.eigh(matrices)
        limit = max(_MAX_EXPONENT, _LOG_ROUNDING / slices)
        exponents = (dt * energies[..., None, :]).clip(-limit, limit)

        def step(length: float) -> Step:
            matrix = states * np.exp(-length * exponents) @ states.conj().swapaxes(-1, -2)
            return partial(self._by_blocks if has_blocks else np.matmul, matrix)

        self.half, self.whole = (step(0.5), step(-0.5)), (step(1), step(-1))
        self.spread = float(np.ptp(exponents))

    def _by_blocks(self, blocks: Array, columns: Array) -> Array:
        nx = len(blocks)
        by_momentum = np.empty((nx, 2, columns.size // (2 * nx)), complex)
        np.matmul(self._waves.conj().T, columns.reshape(2, nx, -1), out=by_momentum.swapaxes(0, 1))
        moved = blocks @ by_momentum.reshape(nx, -1, columns.shape[1])
        return np.asarray(self._waves @ moved.reshape(nx, 2, -1).swapaxes(0, 1)).reshape(
            columns.shape
        )

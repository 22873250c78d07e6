"""Tangent fermions between walls, which act on the midpoints of the cells' edges.

Along one axis a cell has two incoming amplitudes u, and two outgoing ones U u: the unitary U passes
each on to the next cell, or turns it round at a wall. The field is χ = F u with F = (1 + U)/2, and
its derivative is N u with N = −i(U − 1). So H = N_x F_x⁻¹ + F_y⁻¹ N_y + V + m σ_z, which is
Hermitian, and F_y H F_x is sparse.
"""

import numpy as np

from tfmpi._arguments import Array
from tfmpi.model.lattice import Lattice, Wall
from tfmpi.model.patch import SIGMA_0, Patch, Sparse, dagger, diagonal, spin
from tfmpi.model.schemes import Kinetic, Scheme

# The spinors that move forwards and backwards along each axis: eigenvectors of σ_x and of σ_y.
MOVERS = np.array([[[1, 1], [1, -1]], [[1, 1j], [1, -1j]]]) / np.sqrt(2)


def reflections(lattice: Lattice, axis: int) -> tuple[complex, complex]:
    """The amplitude that arrives at a wall over that which returns, on the low and high side."""
    end = lattice._ends[axis]
    wall = end if isinstance(end, Wall) else Wall()
    forwards, backwards = MOVERS[axis].conj()

    def ratio(angle: float, normal: complex) -> complex:
        spinor = np.array([np.cos(angle / 2), 1j * normal * np.sin(angle / 2)])
        return complex((forwards @ spinor) / (backwards @ spinor))

    assert wall.opposite is not None
    return 1 / ratio(wall.angle, -(1j**axis)), ratio(wall.opposite, 1j**axis)


def open_links(lattice: Lattice, lines: range, axis: int) -> tuple[Array, Array]:
    """Whether each cell is joined to the one before it, and to the one after it."""
    inside = lattice._inside(range(lines.start - 1, lines.stop + 1))
    onward = inside & np.roll(inside, -1, axis)
    if isinstance(lattice._ends[axis], Wall):
        x = np.arange(lines.start - 1, lines.stop + 1) % lattice.nx
        onward[(x == lattice.nx - 1, slice(None)) if axis == 0 else (slice(None), -1)] = False
    return np.roll(onward, 1, axis)[1:-1], onward[1:-1]


def passage(patch: Patch, axis: int) -> Sparse:
    """U, which gives a cell's outgoing amplitudes from the incoming ones of all cells."""
    inside = patch.lattice._inside(patch.lines)
    before, after = open_links(patch.lattice, patch.lines, axis)
    low, high = reflections(patch.lattice, axis)
    forwards, backwards = MOVERS[axis]
    hop = diagonal(1.0 * after) @ patch.translations[axis]
    return (
        spin(np.outer(forwards, forwards.conj()), hop)
        + spin(np.outer(backwards, backwards.conj()), dagger(hop))
        + spin(np.outer(forwards, backwards.conj()), diagonal(high * (inside & ~after)))
        + spin(np.outer(backwards, forwards.conj()), diagonal(low * (inside & ~before)))
    )


class WalledTangent(Scheme):
    """The sparse form above. Cells outside the shape keep trivial rows, on which χ is zero."""

    is_chiral = False  # zigzag walls have the symmetry, but F mixes the spins

    def kinetic(self, patch: Patch) -> Kinetic:
        inside = patch.lattice._inside(patch.lines)
        one, outside = (spin(SIGMA_0, diagonal(1.0 * cells)) for cells in (inside, ~inside))
        u_x, u_y = passage(patch, 0), passage(patch, 1)
        f_x, f_y = (one + u_x) / 2, (one + u_y) / 2
        n_x, n_y = -1j * (u_x - one), -1j * (u_y - one)
        return Kinetic(f_y @ n_x + n_y @ f_x + outside, f_y, f_x)

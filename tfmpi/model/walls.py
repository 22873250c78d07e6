"""Tangent fermions between walls, which act on the midpoints of the cells' edges.

Along one axis a cell has two incoming amplitudes u, and two outgoing ones U u: the unitary U passes
each on to the next cell, or turns it round at a wall. The field is χ = F u with F = (1 + U)/2, and
its derivative is N u with N = −i(U − 1). So H = N_x F_x⁻¹ + F_y⁻¹ N_y + V + m σ_z, which is
Hermitian, and F_y H F_x is sparse. That is what tf.matrices gives between walls. The solvers use
the same H in the link form.
"""

import numpy as np

from tfmpi._types import Array, Sparse
from tfmpi.model.cell import MOVERS, PLAIN
from tfmpi.model.lattice import Lattice, Wall
from tfmpi.model.patch import Patch, dagger, diagonal, spin
from tfmpi.model.schemes import Kinetic, Scheme
from tfmpi.model.spinor import SIGMA_0

EDGE_MOVERS = PLAIN.movers  # in which the network and its contacts give their amplitudes


def wall_angles(lattice: Lattice, axis: int) -> tuple[float, float]:
    """Of the walls that face along an axis, on the low and on the high side."""
    end = lattice.ends[axis]
    wall = end if isinstance(end, Wall) else Wall()
    assert wall.opposite is not None
    return wall.angle, wall.opposite


def wall_spinors(lattice: Lattice, axis: int) -> Array:
    """The spinors [side, spin] that those walls allow."""
    halves, normals = np.array(wall_angles(lattice, axis)) / 2, 1j**axis * np.array([-1, 1])
    return np.column_stack([np.cos(halves), 1j * normals * np.sin(halves)])


def edge_reflection(axis: int, angle: float) -> complex:
    """The amplitude that returns from a wall over that which arrives, for EDGE_MOVERS."""
    return complex(np.exp(-1j * (angle - axis * np.pi)))


def reflections(lattice: Lattice, axis: int) -> tuple[complex, complex]:
    """The amplitude that arrives at a wall over that which returns, on the low and high side."""
    forwards, backwards = MOVERS[axis].conj() @ wall_spinors(lattice, axis).T
    return complex(backwards[0] / forwards[0]), complex(forwards[1] / backwards[1])


def open_links(lattice: Lattice, lines: range, axis: int) -> tuple[Array, Array]:
    """Whether each cell is joined to the one before it, and to the one after it."""
    inside = lattice.inside(range(lines.start - 1, lines.stop + 1))
    onward = inside & np.roll(inside, -1, axis)
    if isinstance(lattice.ends[axis], Wall):
        if axis == 0:
            x = np.arange(lines.start - 1, lines.stop + 1) % lattice.nx
            onward[x == lattice.nx - 1] = False
        else:
            onward[:, -1] = False
    return np.roll(onward, 1, axis)[1:-1], onward[1:-1]


def passage(patch: Patch, axis: int) -> Sparse:
    """U, which gives a cell's outgoing amplitudes from the incoming ones of all cells."""
    inside = patch.lattice.inside(patch.lines)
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
        inside = patch.lattice.inside(patch.lines)
        one, outside = (spin(SIGMA_0, diagonal(1.0 * cells)) for cells in (inside, ~inside))
        u_x, u_y = passage(patch, 0), passage(patch, 1)
        f_x, f_y = (one + u_x) / 2, (one + u_y) / 2
        n_x, n_y = -1j * (u_x - one), -1j * (u_y - one)
        return Kinetic(f_y @ n_x + n_y @ f_x + outside, f_y, f_x)

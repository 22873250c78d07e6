"""Tangent fermions between two ideal leads, as a network or slice by slice, and their filters."""

import functools

import numpy as np
from scipy import fft, linalg

from tfmpi._types import Array
from tfmpi.model.lattice import Lattice, Wall
from tfmpi.model.spinor import SIGMA_X, SIGMA_Z
from tfmpi.model.system import System
from tfmpi.model.walls import edge_reflection, reflections, wall_angles
from tfmpi.paper.filters import between_leads, lead_from_reflection
from tfmpi.solvers.transport import star
from tfmpi.solvers.transport.cells import TangentCells, between_terminals, with_open_ends

FILTER_ENERGY = 2.0  # E − V, at which a filter passes the lowest modes without reflection
FILTER_OVER_LENGTH = 10  # the default filters are at least so many times as long as the sample


def by_network(system: System, energy: float) -> Array:
    """With open ends. Where the shape leaves out a cell next to a lead, that meets a wall."""
    lattice, matrix = system.lattice, between_terminals(system, energy)
    if len(matrix) == 2 * lattice.ny:
        return matrix
    left, right = system.terminals
    ports = np.concatenate([left.cells, lattice.ny + right.cells])
    mirrors = [edge_reflection(0, angle) for angle in reversed(wall_angles(lattice, 0))]
    whole = np.diag(np.repeat(mirrors, lattice.ny))
    whole[np.ix_(ports, ports)] = matrix
    return whole


def by_slices(system: System, energy: float) -> Array:
    """The paper's method: each slice's transfer matrix, made unitary, and the star product."""

    def of_slice(fields: Array) -> Array:
        a, b, c, d = star.quarters(transfer_matrix(system.lattice, fields))
        inverse = linalg.inv(d)
        reflection = -inverse @ c
        return np.block([[reflection, inverse], [a + b @ reflection, b @ inverse]])[None]

    slices = system.onsite(range(system.lattice.nx)).diagonal() - energy
    return np.asarray(functools.reduce(star.in_series, map(of_slice, slices))[0])


def transfer_matrix(lattice: Lattice, fields: Array) -> Array:
    """Eq. 6.2 for V + mσ_z − E as [y, spin]. It acts on Φ_y ψ, with the right-movers first, so
    that the current is diag(1, −1)."""
    ny, k = lattice.ny, lattice.momenta(1)
    column = np.fft.ifft(np.tan(k / 2)) * np.exp(1j * lattice.twist(1) * np.arange(ny) / ny)
    # In the basis of movers, σ_x and σ_z trade places.
    potential, mass = np.diag(fields @ [0.5, 0.5]), np.diag(fields @ [0.5, -0.5])
    generator = 0.5j * (np.kron(SIGMA_Z, potential) + np.kron(SIGMA_Z @ SIGMA_X, mass))
    generator -= np.kron(SIGMA_X, linalg.toeplitz(column))
    one = np.eye(2 * ny)
    return np.asarray(2 * linalg.inv(one + generator) - one)


def between_filters(sample: Array, lattice: Lattice, length: int) -> star.Scatterer:
    ny, end = lattice.ny, lattice.ends[1]
    if length == 0:
        return star.Scatterer(sample, np.arange(2 * ny))
    if isinstance(end, Wall):
        return between_leads(sample, *_walled_filters(ny, end, length))
    twist, back = np.exp(1j * end * np.arange(ny) / ny), _periodic_filters(ny, end, length)
    modes = sample.reshape(2, ny, 2, ny) * np.outer(twist.conj(), twist)[:, None]
    modes = fft.ifft(fft.fft(modes, axis=1, overwrite_x=True), axis=3, overwrite_x=True)
    modes *= np.exp(1j * np.angle(back))
    return star.with_mirrors(modes.reshape(sample.shape), abs(back).ravel())


@functools.lru_cache(maxsize=8)
def _periodic_filters(ny: int, twist: float, length: int) -> Array:
    """Their reflections as [side of the sample, transverse momentum]. Each momentum sees a ring of
    one cell, twisted by that momentum."""
    phases = np.exp(1j * Lattice(1, ny, (0, twist)).momenta(1))
    clean = System(Lattice(1, 1), "link", wilson_mass=1.0)
    cells, origin = TangentCells(clean, tile=(0, 0, (1, 1))), np.zeros(1, int)
    cell = cells.at(FILTER_ENERGY, origin, origin)[0]
    closure = np.zeros((ny, 2, 2), complex)
    closure[:, 0, 1], closure[:, 1, 0] = 1 / phases, phases
    column = cell[:2, :2] + cell[:2, 2:] @ np.linalg.inv(closure - cell[2:, 2:]) @ cell[2:, :2]
    whole = star.repeated(column, length)
    back = np.array([whole[:, 1, 1], whole[:, 0, 0]])
    # Rounding errors grow with a filter's length, and would open the modes that it stops.
    return np.asarray(back / np.hypot(abs(back), abs(whole[:, 0, 1])))


@functools.lru_cache(maxsize=2)
def _walled_filters(ny: int, wall: Wall, length: int) -> tuple[Array, Array]:
    clean = System(Lattice(1, ny, (wall, wall)), "link", wilson_mass=1.0)
    column = by_network(with_open_ends(clean), FILTER_ENERGY)
    whole = star.repeated(column[None], length)[0]
    return lead_from_reflection(whole[ny:, ny:]), lead_from_reflection(whole[:ny, :ny])


def filter_leak(lattice: Lattice, length: int) -> float:
    """Roughly what the modes near k_y = π still add to the conductance. At a distance δ from the
    pole they decay as exp(−δx), whatever the fields."""
    ny, turns = lattice.ny, 2 * np.pi * np.arange(-(lattice.ny // 4), lattice.ny // 4 + 1)
    if isinstance(lattice.ends[1], Wall):
        distances, share = (np.angle(np.prod(reflections(lattice, 1))) + turns) / (2 * ny), 0.5
    else:
        distances, share = (np.angle(np.exp(1j * (lattice.twist(1) - np.pi * ny))) + turns) / ny, 1
    decays = np.minimum(abs(distances) * (2 * length + lattice.nx), 100)
    return share * float(np.sum(np.cosh(decays) ** -2))

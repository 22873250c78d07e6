"""The paper's operators, built site by site and without tfmpi, to test it against."""

import itertools
import json
from pathlib import Path

import numpy as np
from scipy import linalg, sparse

REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "reference.json").read_text())
SIGMA_X, SIGMA_Y, SIGMA_Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def translations(a_x, a_y):
    nx, ny = a_x.shape
    t_x, t_y = np.zeros((2, nx * ny, nx * ny), complex)
    for x in range(nx):
        for y in range(ny):
            t_x[x * ny + y, (x + 1) % nx * ny + y] = np.exp(1j * a_x[x, y])
            t_y[x * ny + y, x * ny + (y + 1) % ny] = np.exp(1j * a_y[x, y])
    return t_x, t_y


def curl(a_x, a_y):
    return a_x + np.roll(a_y, -1, 0) - np.roll(a_x, -1, 1) - a_y


def links(size, twists=(0, 0)):
    a_x, a_y = np.zeros((2, *size))
    a_x[-1], a_y[:, -1] = twists
    return a_x, a_y


def hamiltonian(a_x, a_y, potential=0, mass=0, scheme="paper"):
    """On the physical field."""
    t_x, t_y = translations(a_x, a_y)
    one, zero = np.eye(len(t_x)), np.zeros(a_x.shape)
    s_x, s_y = ((t - t.conj().T) / 2j for t in (t_x, t_y))
    fields = np.kron(np.diag((potential + zero).ravel()), np.eye(2))
    fields = fields + np.kron(np.diag((mass + zero).ravel()), SIGMA_Z)
    if scheme == "wilson":
        fields = fields + np.kron(2 * one - (t_x + t_y + (t_x + t_y).conj().T) / 2, SIGMA_Z)
    elif scheme in ("paper", "tangent"):
        f_x, f_y = (one + t_x) / 2, (one + t_y) / 2
        inverse = np.linalg.inv((f_x @ f_y + f_y @ f_x) / 2)
        s_x, s_y = ((f @ inverse).conj().T @ s @ f @ inverse for f, s in ((f_y, s_x), (f_x, s_y)))
    return np.kron(s_x, SIGMA_X) + np.kron(s_y, SIGMA_Y) + fields


def covariant_tangent(
    a_x, a_y, potential=0, mass=0, walls=(None, None), inside=None, regulator=0, velocity=1, flux=0
):
    """σ_x 2 tan(k_x/2) + σ_y 2 tan(k_y/2) + V + m σ_z, on the cells inside.

    Along each axis that is −2i (U − 1)/(U + 1), where U hands a forward mover to the next cell and
    a backward mover to the one before. `walls` holds each axis's two angles, or None if it wraps.
    The spinor on a wall follows the ratio of its mass to the velocity, and so does a regulator.
    `flux` is the field on the sites, which only a regulator needs.
    """
    size, zero = a_x.shape, np.zeros(a_x.shape)
    inside = np.ones(size, bool) if inside is None else inside
    mass = mass - 4 * abs(velocity) * np.tanh(regulator / 4)
    potential = potential + abs(velocity) * regulator * flux / 8
    on_site = np.stack([potential + mass + zero, potential - mass + zero], -1)
    total = np.diag(on_site[inside].ravel()).astype(complex)
    sheets = np.sign(velocity) * (regulator + zero)[inside] / 4
    for axis, u in enumerate(hand_overs(a_x, a_y, walls, inside, velocity)):
        total += velocity * _with_sheets_of_mass(u, axis, sheets)
    return total


def _with_sheets_of_mass(u, axis, sheets):
    """−iσ(Ψ_far − Ψ_near) for χ = (Ψ_far + Ψ_near)/2, with a thin sheet of mass just inside both
    edges of each cell. The Dirac equation carries the spinor through a sheet."""
    sigma, cells = (SIGMA_X, SIGMA_Y)[axis], np.eye(len(sheets))
    through = linalg.block_diag(*(linalg.expm(-1j * m * sigma @ SIGMA_Z) for m in sheets))
    forwards, backwards = (np.kron(cells, np.eye(2) + n * sigma) / 2 for n in (1, -1))
    # On the outer spinors: what leaves by the far and the near edge is U times what enters.
    of_far = (forwards - u @ backwards) @ through
    of_near = (backwards - u @ forwards) @ np.linalg.inv(through)
    half_step = -np.linalg.solve(of_far - of_near, of_far + of_near)
    return -2j * np.kron(cells, sigma) @ half_step


def flux_on_sites(a_x, a_y, walls=(None, None), inside=None, reach=1):
    """The mean over the sample's squares round each site. With reach = 2, round its 3 x 3 sites."""
    inside = np.ones(a_x.shape, bool) if inside is None else inside
    flux, (nx, ny) = np.angle(np.exp(1j * curl(a_x, a_y))), inside.shape

    def is_inside(x, y):
        is_in_box = (walls[0] is None or 0 <= x < nx) and (walls[1] is None or 0 <= y < ny)
        return is_in_box and inside[x % nx, y % ny]

    found, corners = np.zeros(inside.shape), list(np.ndindex(2, 2))
    for x, y in np.ndindex(nx, ny):
        sites = itertools.product(*(range(n - reach + 1, n + reach) for n in (x, y)))
        squares = [(i - k, j - m) for i, j in sites for k, m in corners]
        whole = [(i, j) for i, j in squares if all(is_inside(i + k, j + m) for k, m in corners)]
        found[x, y] = np.mean([flux[i % nx, j % ny] for i, j in whole] or [0])
    return found


def hand_overs(a_x, a_y, walls, inside, velocity=1):
    """U along x, and along y."""
    size = a_x.shape
    cells = {cell: 2 * n for n, cell in enumerate(zip(*np.nonzero(inside), strict=True))}
    for axis, phases in enumerate((a_x, a_y)):
        u, unit = np.zeros((2 * len(cells),) * 2, complex), 1j**axis
        movers = {step: np.array([1, step * unit]) / np.sqrt(2) for step in (1, -1)}
        for (cell, row), step in itertools.product(cells.items(), (1, -1)):
            other = list(cell)
            other[axis] += step
            if walls[axis] is None:
                other[axis] %= size[axis]
            if tuple(other) in cells:
                column, arriving = cells[tuple(other)], movers[step]
                factor = np.exp(1j * step * phases[cell if step > 0 else tuple(other)])
            else:
                angle = np.sign(velocity) * (walls[axis] or (np.pi / 2, np.pi / 2))[step > 0]
                allowed = [np.cos(angle / 2), 1j * step * unit * np.sin(angle / 2)]
                column, arriving = row, movers[-step]
                factor = np.vdot(movers[step], allowed) / np.vdot(arriving, allowed)
            u[row : row + 2, column : column + 2] += factor * np.outer(
                movers[step], arriving.conj()
            )
        yield u


def finite_tangent(a_x, a_y, walls, inside):
    """The kinetic term where it is finite, and the projector on the other states."""
    kinetic, poles = 0, []
    for u in hand_overs(a_x, a_y, walls, inside):
        triangle, vectors = linalg.schur(u, "complex")
        is_pole = abs(triangle.diagonal() + 1) < 1e-10
        tangents = np.where(is_pole, 0, 2 * np.tan(np.angle(triangle.diagonal()) / 2))
        kinetic = kinetic + vectors * tangents @ vectors.conj().T
        poles.append(vectors * is_pole)
    infinite = linalg.orth(np.hstack(poles), 1e-11)
    return kinetic, infinite @ infinite.conj().T


def clean_levels(size, twists=(0, 0), mass=0):
    k_x, k_y = ((2 * np.pi * np.arange(n) + t) / n for n, t in zip(size, twists, strict=True))
    upper = np.sqrt(np.add.outer(4 * np.tan(k_x / 2) ** 2, 4 * np.tan(k_y / 2) ** 2) + mass**2)
    return np.sort(np.concatenate([upper.ravel(), -upper.ravel()]))


def nearest(levels, count, energy=0):
    return np.sort(levels[np.argsort(abs(levels - energy))[:count]])


def as_array(matrix):
    """This rank's rows of a PETSc matrix."""
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.size[1])).toarray()


def assert_close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def dirac_model(kinetic, cones=(1,), onsite=(), pairing=None):
    """Several cones, on-site terms and holes, on [site, hole, cone, spin].

    kinetic(velocity): the Hamiltonian of one cone on [site, spin]. onsite: pairs of a matrix and
    its values on the sites. pairing: Δ on the sites.
    """
    size, parts = 2 * len(cones), [kinetic(velocity) for velocity in cones]
    sites = len(parts[0]) // 2
    h = np.zeros((sites, size, sites, size), complex)
    for cone, part in enumerate(parts):
        h[:, 2 * cone : 2 * cone + 2, :, 2 * cone : 2 * cone + 2] = part.reshape(sites, 2, sites, 2)
    for matrix, values in onsite:
        whole = np.kron(np.eye(size // len(matrix)), matrix)
        h += np.einsum("nm,ij->nimj", np.diag(values), whole)
    if pairing is None:
        return h.reshape(sites * size, -1)
    flip = np.kron(np.eye(len(cones)), SIGMA_Y)
    holes = -np.einsum("ai,nimj,jb->namb", flip, h.conj(), flip, optimize=True)
    gap = np.einsum("nm,ij->nimj", np.diag(pairing), np.eye(size))
    both = np.array([[h, gap], [gap.conj(), holes]])
    return both.transpose(2, 0, 3, 4, 1, 5).reshape(2 * sites * size, -1)

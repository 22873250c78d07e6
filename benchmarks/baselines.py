"""The paper's methods as a skilled user of SciPy or MUMPS writes them.

They take plain arrays of fields and link phases, and none of tfmpi's code. So they also check its
results.
"""

import ctypes
import itertools
import time
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu

SIGMA_X, SIGMA_Y, SIGMA_Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
SHIFT = 1e-3  # zero itself is often a level
SITES_COMPARED = 640  # of a map


class Fields(NamedTuple):
    """Each as [x, y]."""

    potential: np.ndarray
    mass: np.ndarray
    a_x: np.ndarray
    a_y: np.ndarray


def translations(fields):
    sites = np.arange(fields.mass.size).reshape(fields.mass.shape)
    for axis, a in enumerate((fields.a_x, fields.a_y)):
        places = sites.ravel(), np.roll(sites, -1, axis).ravel()
        yield sparse.csr_matrix((np.exp(1j * a).ravel(), places))


def with_fields(kinetic, phi, fields):
    on_site = np.stack([fields.potential + fields.mass, fields.potential - fields.mass], -1)
    h = kinetic + phi.conj().T @ sparse.diags(on_site.ravel()) @ phi
    return h.tocsc(), (phi.conj().T @ phi).tocsc(), phi.tocsr()


def spin(operator, matrix):
    return sparse.kron(operator, sparse.coo_matrix(np.array(matrix)), "csr")


def pencil(fields):
    """H, P and Φ of eq. 7.1."""
    (t_x, t_y), one = translations(fields), sparse.identity(fields.mass.size)
    f_x, f_y = (one + t_x) / 2, (one + t_y) / 2
    kinetic = sum(
        spin(f.conj().T @ (t - t.conj().T) @ f / 2j, sigma)
        for f, t, sigma in ((f_y, t_x, SIGMA_X), (f_x, t_y, SIGMA_Y))
    )
    return with_fields(kinetic, spin((f_x @ f_y + f_y @ f_x) / 2, np.eye(2)), fields)


def link_pencil(fields):
    """The link form. With flux it is another operator, which only this can check."""
    (t_x, t_y), one = translations(fields), sparse.identity(fields.mass.size)
    f_x, f_y = (one + t_x) / 2, (one + t_y) / 2
    upper = spin(1j * (t_x - one).conj().T @ f_y - f_x.conj().T @ (t_y - one), [[0, 1], [0, 0]])
    phi = spin(f_x, np.diag([1, 0])) + spin(f_y, np.diag([0, 1]))
    return with_fields(upper + upper.conj().T, phi, fields)


def walled_pencil(inside):
    """The link form of a clean shape, with infinite-mass walls."""
    (nx, ny), cells = inside.shape, np.flatnonzero(inside)

    def across(axis, near, far):
        """From the edges on both sides of each cell."""
        pair = sparse.diags([near, far], [0, 1], (inside.shape[axis], inside.shape[axis] + 1))
        factors = (sparse.identity(nx), pair) if axis else (pair, sparse.identity(ny))
        return sparse.kron(*factors, "csr")[cells]

    (f_x, f_y), (d_x, d_y) = ([across(n, *w) for n in (0, 1)] for w in ((0.5, 0.5), (-1.0, 1.0)))
    a, phi = 1j * d_x.T @ f_y - f_x.T @ d_y, sparse.block_diag([f_x, f_y], "csc")
    neighbours = 2 * np.asarray(phi.sum(axis=0)).ravel()
    walls = (neighbours == 1) * np.repeat([1.0, -1.0], a.shape)
    h, used = sparse.bmat([[None, a], [a.conj().T, None]]) + sparse.diags(walls), neighbours > 0
    phi = phi[:, used]
    return h.tocsc()[used][:, used], (phi.T @ phi).astype(complex).tocsc(), phi


def tuned_lu(matrix):
    """Over twice as fast as SuperLU's defaults, with the same results."""
    return splu(
        matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )


def levels_by_eigsh(h, p, count, factorize):
    """Energies, and the states ψ as columns."""
    inverse = LinearOperator(h.shape, factorize(h - SHIFT * p).solve, dtype=complex)
    return eigsh(h, count, p, sigma=SHIFT, OPinv=inverse, tol=1e-10)


def levels_by_slices(h, p, phi, count, mirrors, factorize, per_slice=24):
    """Those nearest to zero, with their fields. Weyl's law cuts them into slices of the size that
    suits eigsh best, which is far faster than one call for all. If it `mirrors`, the states
    at −E are the charge conjugates of those at E."""
    area, found, fields, low = phi.shape[0] // 2, [], [], 0.0
    for number in itertools.count(1):
        high = 2 * np.tan(np.sqrt(np.pi * number * per_slice / area))
        for sign in (1,) if mirrors else (1, -1):
            shift = sign * (low + high) / 2
            inverse = LinearOperator(h.shape, factorize(h - shift * p).solve, dtype=complex)
            wanted = max(per_slice, len(fields[-1].T) if fields else 0) + 6
            while True:
                energies, states = eigsh(h, wanted, p, sigma=shift, OPinv=inverse, tol=1e-10)
                if abs(energies - shift).max() > abs(shift) - low:
                    break
                wanted += wanted // 3
            is_new = (low < sign * energies) & (sign * energies <= high)
            found += energies[is_new].tolist()
            fields.append(phi @ states[:, is_new])
        low = high
        if len(found) * (1 + mirrors) >= count:
            break
    if mirrors:
        found += [-energy for energy in found]
        fields += [np.roll(block, area, axis=0).conj() for block in fields]
    return np.sort(sorted(found, key=abs)[:count]), fields


def map_by_mumps(h, p, phi, z, block=64):
    """The seconds for the local density of states by MUMPS's chosen entries of the inverse, and
    its first values. petsc4py lacks that call, so it is taken from PETSc's library."""
    from petsc4py import PETSc

    start, matrix, wanted = time.perf_counter(), (z * p - h).tocsr(), p.tocsr()
    wanted.sort_indices()
    matrix, entries = (
        PETSc.Mat().createAIJ(rows.shape, csr=(rows.indptr, rows.indices, rows.data))
        for rows in (matrix, wanted)
    )
    solver = PETSc.PC().create()
    solver.setOperators(matrix)
    solver.setType("lu")
    solver.setFactorSolverType("mumps")
    solver.setFactorSetUpSolverType()
    factors = solver.getFactorMatrix()
    factors.setMumpsIcntl(7, 5)  # METIS
    factors.setMumpsIcntl(27, block)
    solver.setUp()
    handles = ctypes.c_void_p(factors.handle), ctypes.c_void_p(entries.handle)
    assert not ctypes.CDLL(PETSc.__file__).MatMumpsGetInverseTranspose(*handles)
    inverse = sparse.csr_matrix(entries.getValuesCSR()[::-1]).T
    diagonal = (phi @ inverse).multiply(phi.conj()).sum(axis=1)
    densities = -np.asarray(diagonal).reshape(-1, 2).sum(axis=1).imag / np.pi
    return time.perf_counter() - start, densities[:SITES_COMPARED]


def exponents_by_transfer_matrix(potential, mass, lines_per_qr):
    """Of a periodic strip at E = 0. Multiplied by the pencil's factors, the paper's transfer matrix
    is one banded solve, if the ring's sites are ordered 0, −1, 1, −2, ... All ny growing waves
    have to be followed, since the smallest exponent is the last."""
    nx, ny = potential.shape
    place = np.where(
        np.arange(ny) <= (ny - 1) // 2, 2 * np.arange(ny), 2 * (ny - np.arange(ny)) - 1
    )
    site, hop = np.argsort(place), sparse.csr_matrix((np.ones(ny), (place, np.roll(place, -1))))
    # χ = (1 + T)ψ/2 on the edges obeys (1 + K)χ′ = (1 − K)χ, where 2K = iσ_x(V + mσ_z + 2σ_y tan).
    mean = sparse.kron((sparse.identity(ny) + hop) / 2, np.eye(2), "csr")
    slope = sparse.kron((hop - sparse.identity(ny)) / 2, 1j * SIGMA_Z, "csr")
    parts = [mean + slope, sparse.kron(sparse.identity(ny), SIGMA_X) @ mean]
    rows = np.arange(2 * ny)[None] + np.arange(-5, 6)[:, None]
    is_entry = (rows >= 0) & (rows < 2 * ny)
    rows = rows.clip(0, 2 * ny - 1)
    fixed, flipped = (part.toarray()[rows, np.arange(2 * ny)] * is_entry for part in parts)
    waves, growth = np.linalg.qr(np.random.default_rng(0).normal(size=(2 * ny, ny)) + 0j)[0], 0
    twice = 2 * mean
    for x in range(nx):
        fields = 0.5j * (potential[x, site, None] + mass[x, site, None] * [-1, 1]).ravel()
        psi = linalg.solve_banded((5, 5), fixed + fields[rows] * flipped, waves, check_finite=False)
        waves = np.subtract(twice @ psi, waves, out=waves)
        if x % lines_per_qr == lines_per_qr - 1 or x == nx - 1:
            waves, triangle = linalg.qr(
                waves, mode="economic", overwrite_a=True, check_finite=False
            )
            growth += np.log(abs(triangle.diagonal()))
    return np.sort(growth) / nx


def density_by_eigh(h, p, phi, window):
    states = linalg.eigh(h.toarray(), p.toarray(), subset_by_value=window)[1]
    return (abs(phi @ states) ** 2).reshape(len(states) // 2, -1).sum(-1)


def packet(size):
    x, y = np.indices((size, size)) - size // 2
    return np.exp(0.5j * x - (x**2 + y**2) / 800)[..., None] * [1, 1]


def steps(h, p, phi, chi, dt, count, factorize):
    solve, adjoint, chi = factorize(p + 0.5j * dt * h).solve, phi.conj().T.tocsr(), chi.ravel()
    for _ in range(count):
        chi = 2 * phi @ solve(adjoint @ chi) - chi
    return chi


def monte_carlo_sweep(size, interaction, dt, field, chances, edges):
    """One sweep of determinant Monte Carlo on size x size, with changes of rank one by BLAS.

    Returns the seconds and the new field. The factors ahead, which an earlier sweep would have left
    behind, are not timed. `edges` are the slices at which G is found afresh.
    """
    k = 2 * np.pi * np.fft.fftfreq(size)
    waves, one = np.exp(1j * np.outer(np.arange(size), k)), np.eye(size)
    tangent = waves * 2 * np.tan(k / 2) @ waves.conj().T / size
    h = np.kron(SIGMA_X, np.kron(tangent, one)) + np.kron(SIGMA_Y, np.kron(one, tangent))
    step, back, identity = linalg.expm(-dt * h), linalg.expm(dt * h), np.eye(len(h), dtype=complex)
    coupling, field, sites = np.arccosh(np.exp(dt * abs(interaction) / 2)), field.copy(), size**2

    def weights(spins):
        return np.exp(coupling * np.tile(spins, 2))

    def factors(product, scales, rest):
        unitary, triangle, order = linalg.qr(product * scales, pivoting=True, check_finite=False)
        scales = abs(triangle.diagonal())
        return unitary, scales, triangle / scales[:, None] @ rest[order]

    def fresh(behind, ahead):
        large, small = (
            [f(side[1], 1) for side in (behind, ahead)] for f in (np.maximum, np.minimum)
        )
        left, right = behind[0].conj().T / large[0][:, None], ahead[0] / large[1]
        core = left @ right + np.outer(*small) * (behind[2] @ ahead[2].conj().T)
        return right @ np.linalg.solve(core, left)

    behind = identity, np.ones(len(h)), identity
    aheads = [behind]
    for start, stop in reversed(list(itertools.pairwise(edges))):
        product = aheads[-1][0]
        for spins in field[start:stop][::-1]:
            product = step @ (weights(spins)[:, None] * product)
        aheads.append(factors(product, *aheads[-1][1:]))

    began = time.perf_counter()
    for start, stop in itertools.pairwise(edges):
        green, product = fresh(behind, aheads.pop()), behind[0]
        for spins, numbers in zip(field[start:stop], chances[start:stop], strict=True):
            own = weights(spins)
            green = np.asfortranarray(step @ green @ back * np.outer(own, 1 / own))
            for site in range(sites):
                change, other = np.expm1(-2 * coupling * spins[site]), site + sites
                ratio = abs(1 + change * (1 - green[site, site])) ** 2
                ratio = (ratio + abs(change * green[other, site]) ** 2) / (1 + change)
                if (numbers[site] if spins[site] < 0 else 1 - numbers[site]) * (1 + ratio) < ratio:
                    spins[site] *= -1
                    for n in (site, other):
                        scale = change / (1 + change * (1 - green[n, n]))
                        column, row = green[:, n].copy(), green[n] - identity[n]
                        green = linalg.blas.zgeru(scale, column, row, a=green, overwrite_a=True)
            product = weights(spins)[:, None] * (step @ product)
        behind = factors(product, *behind[1:])
    return time.perf_counter() - began, field


def mean_fields_by_eigh(potential, gap, temperature):
    """The mean density and pair amplitude on an odd torus, by one dense diagonalization."""
    size = len(potential)
    waves = np.fft.fft(np.eye(size), norm="ortho")
    p = waves.conj().T * 2 * np.tan(np.pi * np.fft.fftfreq(size)) @ waves
    one, sigma_x, sigma_y = np.eye(size), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]
    h = np.kron(np.kron(p, one), sigma_x) + np.kron(np.kron(one, p), sigma_y)
    h += np.diag(potential.ravel().repeat(2))
    delta = gap * np.eye(len(h))
    levels, states = linalg.eigh(np.block([[h, delta], [delta, -h]]), overwrite_a=True)
    electrons, holes = np.split(states, 2)
    weighted = electrons * -np.tanh(levels / (2 * temperature)) / 2
    return [
        np.vdot(electrons, weighted).real / size**2,
        np.vdot(holes, weighted).real / size**2 / 2,
    ]

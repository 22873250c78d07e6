"""The paper's methods as a competent SciPy user writes them. They take tfmpi's fields and nothing
else of it, so they also check its results."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import eigsh, splu

SIGMA_X, SIGMA_Y, SIGMA_Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def fields(model):
    return [model._fields[name].whole() for name in ("potential", "mass")]


def pencil(model):
    """H, P and Φ of eq. 7.1."""
    (potential, mass), size = fields(model), model.lattice.nx * model.lattice.ny
    sites, one = np.arange(size).reshape(potential.shape), sparse.identity(size)
    t_x, t_y = (
        sparse.csr_matrix(
            (np.exp(1j * a).ravel(), (sites.ravel(), np.roll(sites, -1, axis).ravel()))
        )
        for axis, a in enumerate(model._gauge.links(range(model.lattice.nx)))
    )
    f_x, f_y = (one + t_x) / 2, (one + t_y) / 2
    phi = sparse.kron((f_x @ f_y + f_y @ f_x) / 2, np.eye(2), "csr")
    phi.eliminate_zeros()
    h = sum(
        sparse.kron(f.conj().T @ (t - t.conj().T) @ f / 2j, sigma)
        for f, t, sigma in ((f_y, t_x, SIGMA_X), (f_x, t_y, SIGMA_Y))
    )
    h = (
        h
        + phi.conj().T
        @ sparse.diags(np.stack([potential + mass, potential - mass], -1).ravel())
        @ phi
    )
    h.eliminate_zeros()
    return h.tocsc(), (phi.conj().T @ phi).tocsc(), phi


def levels_by_eigsh(model, count):
    h, p, _ = pencil(model)
    return np.sort(eigsh(h, count, p, sigma=1e-4, return_eigenvectors=False))


def density_by_eigh(model, window, whole):
    h, p, phi = pencil(model)
    energies, states = linalg.eigh(
        h.toarray(), p.toarray(), subset_by_value=None if whole else window
    )
    states = states[:, (window[0] < energies) & (energies < window[1])]
    return (abs(phi @ states) ** 2).reshape(model.lattice.nx, model.lattice.ny, -1).sum(-1)


def steps_by_splu(model, chi, dt, steps):
    h, p, phi = pencil(model)
    solve, adjoint, chi = splu(p + 0.5j * dt * h).solve, phi.conj().T.tocsr(), chi.ravel()
    for _ in range(steps):
        chi = 2 * phi @ solve(adjoint @ chi) - chi
    return chi

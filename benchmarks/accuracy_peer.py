"""The two problems of accuracy.py, and the peers that solve them, each in its own environment:

    python accuracy_peer.py METHOD ORDER SIZE

prints the best seconds and the result. The sample is the unit square, whose sites lie at
(n + 1/2)/size. Wilson fermions of order 2p take central differences over p neighbours, and a Wilson
term (1 − cos k)^p that just lifts the doublers out of the way.
"""

import json
import math
import sys
import time

import baselines
import numpy as np
from baselines import SIGMA_X, SIGMA_Y, SIGMA_Z
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh

ENERGY, COUNT, FERMI_MOMENTUM = 30, 20, 60


def landscape(x, y):
    """The potential and the mass, on a torus."""
    turn = 2 * np.pi
    potential = 4 * np.sin(turn * x) + 3 * np.cos(turn * (x + 2 * y) + 1)
    return potential, 3 * np.cos(turn * y) + 2 * np.sin(turn * (x - 2 * y))


def junction(x, y):
    """A wavy p-n junction across a tube. It is flat to rounding error at both ends."""
    return FERMI_MOMENTUM * np.tanh(25 * (x - 0.5 + 0.03 * np.sin(2 * np.pi * y)))


def sites(size):
    return (np.indices((size, size)) + 0.5) / size


def wilson_hops(order, sigma):
    """By the distance, from 0 on."""
    p = order // 2
    hops = []
    for n in range(p + 1):
        weight = (-1) ** n * math.comb(2 * p, p + n)
        slope = 1j * weight / (n * math.comb(2 * p, p)) if n else 0
        hops.append(slope * sigma + (1 if p == 1 else 1.5) * weight / 4**p * SIGMA_Z)
    return hops


def by_pardiso(h, p, size):
    from pydiso.mkl_solver import MKLPardisoSolver

    shift = ENERGY / size
    matrix = sparse.triu(
        h - shift * (sparse.identity(h.shape[0]) if p is None else p), format="csr"
    )
    matrix.sort_indices()
    inverse = LinearOperator(h.shape, MKLPardisoSolver(matrix, matrix_type=-4).solve, dtype=complex)
    return size * np.sort(eigsh(h, COUNT, p, sigma=shift, OPinv=inverse, tol=1e-8)[0])


def wilson_levels(order, size):
    fields = baselines.Fields(*np.array(landscape(*sites(size))) / size, *np.zeros((2, size, size)))
    h = baselines.spin(sparse.diags(fields.potential.ravel()), np.eye(2))
    h = h + baselines.spin(sparse.diags(fields.mass.ravel()), SIGMA_Z)
    for t, sigma in zip(baselines.translations(fields), (SIGMA_X, SIGMA_Y), strict=True):
        for n, hop in enumerate(wilson_hops(order, sigma)):
            forwards = baselines.spin(t**n, hop)
            h = h + forwards + bool(n) * forwards.conj().T
    return by_pardiso(h.tocsr(), None, size)


def tangent_levels(order, size):
    fields = baselines.Fields(*np.array(landscape(*sites(size))) / size, *np.zeros((2, size, size)))
    return by_pardiso(*baselines.link_pencil(fields)[:2], size)


def plane_wave_levels(order, size):
    """Of all waves with |k| below π size."""
    waves = np.indices((size, size)).reshape(2, -1).T - size // 2
    waves = waves[np.hypot(*waves.T) < size / 2]
    steps = (waves[:, None] - waves).T % (2 * size)
    fields = landscape(*np.indices((2 * size, 2 * size)) / (2 * size))
    potential, mass = (np.fft.ifft2(field)[tuple(steps)] for field in fields)
    flip = np.diag(2 * np.pi * waves @ [1, -1j])
    h = np.block([[potential + mass, flip], [flip.conj(), potential - mass]])
    levels = linalg.eigh(h, subset_by_value=(ENERGY - 4, ENERGY + 4))[0]
    return np.sort(levels[np.argsort(abs(levels - ENERGY))[: COUNT if order else None]])


def wilson_conductance(order, size):
    """Returns a function that solves, since building the system is not timed."""
    import kwant
    import kwant.solvers.mumps

    lattice, potential = kwant.lattice.square(norbs=2), junction(*sites(size)) / size
    along_x, along_y = wilson_hops(order, SIGMA_X), wilson_hops(order, SIGMA_Y)

    def filled(builder, xs, potential):
        for x, y in ((x, y) for x in xs for y in range(size)):
            builder[lattice(x, y)] = 2 * along_x[0] + potential[x, y] * np.eye(2)
        for n in range(1, len(along_x)):
            builder[kwant.HoppingKind((-n, 0), lattice)] = along_x[n]
            for x, y in ((x, y) for x in xs for y in range(size)):
                builder[lattice(x, y), lattice(x, (y + n) % size)] = along_y[n]
        return builder

    system = filled(kwant.Builder(), range(size), potential)
    for step, x in ((-1, 0), (1, size - 1)):
        lead = kwant.Builder(kwant.TranslationalSymmetry((step, 0)))
        system.attach_lead(filled(lead, [x], np.full((size, size), potential[x].mean())))
    system = system.finalized()
    return lambda: kwant.solvers.mumps.smatrix(system, in_leads=[0], out_leads=[1]).transmission(
        1, 0
    )


def best_time(solve):
    times = []
    while len(times) < 5 and sum(times) < 3:
        start = time.perf_counter()
        result = solve()
        times.append(time.perf_counter() - start)
    return [min(times), np.asarray(result).tolist()]


if __name__ == "__main__":
    method, arguments = globals()[sys.argv[1]], [int(word) for word in sys.argv[2:]]
    is_built = method is wilson_conductance
    print(json.dumps(best_time(method(*arguments) if is_built else lambda: method(*arguments))))

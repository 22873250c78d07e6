"""Transport of Wilson fermions by Kwant with MUMPS. It runs in an environment of its own:
prints the seconds that building and solving one nx x ny sample takes, and its conductance."""

import sys
import time

import kwant
import kwant.solvers.mumps
import numpy as np

nx, ny, strength = int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])
sigma_x, sigma_y, sigma_z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
lattice = kwant.lattice.square(norbs=2)
potential = np.random.default_rng(0).uniform(-strength, strength, (nx, ny))


def fill(builder, length, onsite):
    builder[(lattice(x, y) for x in range(length) for y in range(ny))] = onsite
    builder[kwant.HoppingKind((-1, 0), lattice)] = sigma_x / 2j - sigma_z / 2
    for step in (-1, ny - 1):
        builder[kwant.HoppingKind((0, step), lattice)] = sigma_y / 2j - sigma_z / 2
    return builder


start = time.perf_counter()
system = fill(
    kwant.Builder(), nx, lambda site: 2 * sigma_z + potential[tuple(site.tag)] * np.eye(2)
)
lead = fill(kwant.Builder(kwant.TranslationalSymmetry((-1, 0))), 1, 2 * sigma_z - np.eye(2))
system.attach_lead(lead)
system.attach_lead(lead.reversed())
system = system.finalized()
built = time.perf_counter()
leads = system.precalculate(0.0)
ready = time.perf_counter()
conductance = kwant.solvers.mumps.smatrix(leads, 0.0, in_leads=[0], out_leads=[1]).transmission(
    1, 0
)
print(built - start, ready - built, time.perf_counter() - ready, conductance)

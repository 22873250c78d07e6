"""Transport of Wilson fermions by Kwant with MUMPS. It runs in an environment of its own:

    python kwant_peer.py strip|bar NX NY FIELD [CONTACTS]

prints the seconds that building, the leads' modes and the solve take, and a transmission.
"""

import sys
import time

import kwant
import kwant.solvers.mumps
import numpy as np

is_bar, nx, ny, field = sys.argv[1] == "bar", int(sys.argv[2]), int(sys.argv[3]), float(sys.argv[4])
sigma_x, sigma_y, sigma_z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
lattice = kwant.lattice.square(norbs=2)
potential = np.random.default_rng(0).uniform(-1, 1, (nx, ny)) * (0.3 if is_bar else 3)


def fill(builder, xs, ys, onsite):
    """With plain matrices, which Kwant need not call a function for."""
    for x in xs:
        hop_y = (sigma_y / 2j - sigma_z / 2) * np.exp(1j * field * x)
        for y in ys:
            builder[lattice(x, y)] = onsite(x, y)
        for y in ys:
            above = lattice(x, y + 1 if is_bar else (y + 1) % ny)
            if above in builder:
                builder[lattice(x, y), above] = hop_y
    builder[kwant.HoppingKind((-1, 0), lattice)] = sigma_x / 2j - sigma_z / 2
    return builder


def lead(direction, xs, ys):
    doped = 2 * sigma_z - np.eye(2)
    return fill(kwant.Builder(kwant.TranslationalSymmetry(direction)), xs, ys, lambda x, y: doped)


start = time.perf_counter()
system = fill(
    kwant.Builder(), range(nx), range(ny), lambda x, y: 2 * sigma_z + potential[x, y] * np.eye(2)
)
system.attach_lead(lead((-1, 0), [0], range(ny)))
system.attach_lead(lead((1, 0), [nx - 1], range(ny)))
for step in (1, -1) * (is_bar and sys.argv[5:] != ["2"]):
    for xs in (range(nx // 5, nx // 3), range(2 * nx // 3, 4 * nx // 5)):
        system.attach_lead(lead((0, step), xs, [0]))
system = system.finalized()
built = time.perf_counter()
energy = -0.2 if is_bar else 0.0
leads = system.precalculate(energy)
ready = time.perf_counter()
wanted = {} if is_bar else {"in_leads": [0], "out_leads": [1]}
solves = []
while sum(solves) < 1:  # the first of a small sample loads MUMPS
    before = time.perf_counter()
    transmission = kwant.solvers.mumps.smatrix(leads, energy, **wanted).transmission(1, 0)
    solves.append(time.perf_counter() - before)
print(built - start, ready - built, min(solves), transmission)

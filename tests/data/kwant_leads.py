"""Writes kwant_leads.json: transmissions of disordered devices with Kwant's own leads.

    python kwant_leads.py

It needs Kwant, and none of tfmpi. Kwant gets H − EP of the link form as a tight-binding model at
energy 0, with one site for each edge of a cell.
"""

import collections
import itertools
import json
from pathlib import Path

import numpy as np

SIGMA = {"0": np.eye(2), "x": np.array([[0, 1], [1, 0]]), "z": np.diag([1, -1])}
SIGMA["y"] = np.array([[0, -1j], [1j, 0]])
SPINORS = np.array([[1, 1j], [1, -1]]) / np.sqrt(2)  # for which the unknowns u and v stand
DEVICES = {
    "ribbon": {"size": (9, 12), "energy": 0.7, "field": 0, "regulator": 0, "leads": [0, 1]},
    "in a field": {
        "size": (10, 14),
        "energy": -0.75,
        "field": 0.1,
        "regulator": 0.1,
        "leads": [0, 1],
    },
    "with a probe": {
        "size": (14, 9),
        "energy": 0.9,
        "field": -0.07,
        "regulator": 0.07,
        "leads": [0, 1, 2],
    },
}
PROBE = 3, 11  # the cells of the lead on top
CLEAN = {"0": 0.1, "z": 0.15, "x": 0.2}


def noise(size):
    """Of the potential. It spares the outermost lines, which the leads repeat."""
    return np.pad(np.random.RandomState(1).uniform(-1, 1, np.subtract(size, 2)), 1)


def transmissions(size, energy, field, regulator, leads):
    import kwant

    (nx, ny), rough = size, noise(size)
    edges = [kwant.lattice.square(name=name, norbs=1) for name in "uv"]

    def is_inside(x, y):
        return 0 <= y < ny or (2 in leads and y >= ny and PROBE[0] <= x < PROBE[1])

    def phases(x, y):
        """a_x = −B y, which stays as it is up the probe, where a_y takes over."""
        if y < ny - 1:
            return -field * y, 0
        return -field * (ny - 1), field * x

    cells = [(x, y) for x in range(-6, nx + 6) for y in range(ny + 6) if is_inside(x, y)]
    entries = collections.defaultdict(complex)
    for x, y in cells:
        a_x, a_y = phases(x, y)
        a_y *= is_inside(x, y + 1)
        own = [edges[0](x, y), edges[0](x + 1, y), edges[1](x, y), edges[1](x, y + 1)]
        near, far = np.eye(4)[[0, 2]], np.eye(4)[[1, 3]] * np.exp([[1j * a_x], [1j * a_y]])
        near, far = near * np.exp(-regulator / 4), far * np.exp(regulator / 4)
        means, steps = np.linalg.inv(SPINORS.conj()) @ (near + far) / 2, far - near
        on_site = sum(value * SIGMA[name] for name, value in CLEAN.items()) - energy * np.eye(2)
        on_site = on_site + np.eye(2) * (rough[x, y] if 0 <= x < nx and y < ny else 0)
        on_site = (
            on_site + regulator * field / 8 * np.eye(2) - 4 * np.tanh(regulator / 4) * SIGMA["z"]
        )
        slopes = -1j * np.column_stack([SIGMA["x"] @ SPINORS[0], SIGMA["y"] @ SPINORS[1]]) @ steps
        block = means.conj().T @ (slopes + on_site @ means) + slopes.conj().T @ means
        # A positive wall adds nothing to a far edge, and removes the unknown of a near one.
        is_walled = [not is_inside(x - 1, y), False, not is_inside(x, y - 1), False]
        for (i, first), (j, second) in itertools.product(enumerate(own), repeat=2):
            if not (is_walled[i] or is_walled[j]):
                entries[first, second] += block[i, j]

    def fill(builder, has_site, has_neighbour):
        for (first, second), value in entries.items():
            if first == second and has_site(*first.tag):
                builder[first] = value.real
        for (first, second), value in entries.items():
            if first != second and has_site(*first.tag) and has_neighbour(*second.tag):
                builder[first, second] = value
        return builder

    def in_sample(x, y):
        return -2 <= x <= nx + 2 and y <= ny + 2

    system = fill(kwant.Builder(), in_sample, in_sample)
    lines = {
        0: ((-1, 0), lambda x, y: x == -3),
        1: ((1, 0), lambda x, y: x == nx + 3),
        2: ((0, 1), lambda x, y: y == ny + 3),
    }
    for direction, has_site in (lines[lead] for lead in leads):
        builder = kwant.Builder(kwant.TranslationalSymmetry(direction))
        system.attach_lead(fill(builder, has_site, lambda x, y: True))
    found = kwant.smatrix(system.finalized(), 0)
    return [[found.transmission(to, source) for source in leads] for to in leads]


if __name__ == "__main__":
    values = {name: transmissions(**device) for name, device in DEVICES.items()}
    Path(__file__).with_suffix(".json").write_text(json.dumps(values, indent=1) + "\n")

"""Random models of the fourth order, and their dense Hamiltonians from Butcher's tableau."""

import numpy as np
from dense import SIGMA_X, SIGMA_Y, SIGMA_Z, dirac_model
from scipy import linalg

import tfmpi as tf

ROOT = 1 / np.sqrt(3)
SLOPES = np.linalg.inv([[0.5, 0.5 - ROOT], [0.5 + ROOT, 0.5]])  # for a step of two sites


def random_blocks(seed, size=None, may_pair=True, **more):
    """Tori, ribbons, boxes and shapes, with one cone or two, and with or without holes."""
    rng = np.random.default_rng(seed)
    size = size or [(6, 4), (4, 6), (6, 6), (2, 6), (8, 2)][seed % 5]
    ends = [(0.4, -0.9), (0.7, "wall"), ("wall", "wall"), ("wall", 0.3)][seed % 4]
    shape = "x > 1.5 or y > 1.5" if seed % 8 == 2 and min(size) > 2 else None

    def field(low, high):
        return rng.uniform(low, high, size)

    options = {
        "scheme": "link",
        "cones": [(1,), (1,), (0.8, -1.3)][seed % 3],
        "potential": field(-0.5, 0.5),
        "mass": field(-0.3, 0.3),
        "vector_potential": (field(-0.3, 0.3), field(-0.3, 0.3)),
    }
    if seed % 7 > 2:
        options["velocity"] = field(0.8, 1.3), field(0.8, 1.3)
        options["tilt"] = (field(-0.2, 0.2), field(-0.2, 0.2)) if seed % 7 > 4 else (0, 0)
    if may_pair and seed % 6 in (1, 2):
        options["pairing"] = field(0.1, 0.3)
    return tf.Model(tf.Lattice(*size, ends, shape), order=4, **options | more)


def momentum(axis, phases, inside, is_ring):
    """σ k along one line. The waves that enter each block follow from χ on all blocks."""
    count, (sigma, normal) = len(phases), ((SIGMA_X, 1), (SIGMA_Y, 1j))[axis]
    movers = np.linalg.eigh(sigma)[1].T[::-1]  # forwards and backwards
    gauge = np.kron(np.diag(np.exp(1j * (np.cumsum(phases) - phases))), np.eye(2))
    slopes = [SLOPES, SLOPES[::-1, ::-1]]
    on_sites = sum(
        np.kron(np.kron(np.eye(count // 2), slope), np.outer(mover, mover.conj()))
        for slope, mover in zip(slopes, movers, strict=True)
    )
    entering, gain = np.zeros((2 * count, count), complex), np.zeros((count, 2 * count), complex)
    passing = np.zeros((count, count), complex)
    for block in np.flatnonzero(inside[::2]):
        for way, step in enumerate((1, -1)):
            wave, own, following = 2 * block + way, slice(4 * block, 4 * block + 4), block + step
            entering[own, wave] = np.kron(slopes[way].sum(axis=1), movers[way])
            gain[wave, own] = np.kron(slopes[way].sum(axis=0), movers[way].conj())
            turns, following = divmod(following, count // 2)
            if inside[2 * following] and (is_ring or not turns):
                passing[2 * following + way, wave] = np.exp(-1j * turns * phases.sum())
            else:
                parts = movers.conj() @ [1, 1j * step * normal]
                passing[wave ^ 1, wave] = parts[1 - way] / parts[way]
    amplitudes = np.linalg.solve(np.eye(count) - passing, passing @ gain)
    return -1j * gauge.conj() @ (on_sites - entering @ amplitudes) @ gauge


def dense_blocks(model, links=None):
    """On the sites inside, without a regulator. `links` replaces the model's phases."""
    fields = model.fields()
    inside = fields.inside.values
    links = (fields.a_x.values, fields.a_y.values) if links is None else links
    numbers, kept = np.arange(2 * inside.size).reshape(*inside.shape, 2), inside.repeat(2)

    def on_sites(name):
        return fields[name].values[inside]

    def kinetic(cone):
        total = 0
        for axis, sigma in enumerate((SIGMA_X, SIGMA_Y)):
            whole = np.zeros((numbers.size, numbers.size), complex)
            is_ring = not isinstance(model.lattice.ends[axis], tf.Wall)
            for line in range(inside.shape[1 - axis]):
                own, phases, within = (
                    v.take(line, 1 - axis) for v in (numbers, links[axis], inside)
                )
                whole[np.ix_(own.ravel(), own.ravel())] = momentum(axis, phases, within, is_ring)
            both = zip(*(on_sites(f"{n}_{'xy'[axis]}") for n in ("velocity", "tilt")), strict=True)
            root = linalg.block_diag(*(linalg.sqrtm(v * np.eye(2) + b * sigma) for v, b in both))
            total = total + abs(cone) * root @ whole[kept][:, kept] @ root
        return total

    onsite = [(np.eye(2), on_sites("potential")), (SIGMA_Z, on_sites("mass"))]
    return dirac_model(kinetic, model.cones, onsite)

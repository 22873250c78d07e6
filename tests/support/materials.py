"""Random models with velocities, tilts and terms with momentum, and their dense Hamiltonians."""

import numpy as np
from dense import SIGMA_X, SIGMA_Y, SIGMA_Z, dirac_model, hand_overs, translations
from scipy import linalg

import tfmpi as tf

HALF = np.pi / 2
# Each formula, with its monomials as (coefficient, power of kx, power of ky).
POLYNOMIALS = {
    "kx**2 + ky**2 - 0.5": [(1, 2, 0), (1, 0, 2), (-0.5, 0, 0)],
    "kx**3 - 3 * kx * ky**2": [(1, 3, 0), (-3, 1, 2)],
    "kx * (ky + 1) - ky": [(1, 1, 1), (1, 1, 0), (-1, 0, 1)],
    "ky * (ky**2 + kx**2)": [(1, 0, 3), (1, 2, 1)],
}


def random_material(seed, *, has_terms=True, size=None, may_pair=True, **more):
    """Tori, ribbons, boxes and shapes, with one cone or two, and with or without holes."""
    rng = np.random.default_rng(seed)
    size = size or [(5, 3), (3, 6), (4, 5), (7, 4), (1, 5)][seed % 5]
    ends = [(0.4, -0.9), (0.7, "wall"), ("wall", "wall"), ("wall", 0.3)][seed % 4]
    shape = None
    if seed % 8 == 2 and size[0] > 2:
        shape = np.ones(size, bool)
        shape[1, 1] = shape[0, -1] = False

    def field(low, high):
        return rng.uniform(low, high, size)

    cones = [(1,), (1,), (0.8, -1.3)][seed % 3]
    options = {
        "cones": cones,
        "velocity": (field(0.7, 1.4), field(0.7, 1.4)) if seed % 7 else field(0.7, 1.4),
        "tilt": (field(-0.3, 0.3), field(-0.3, 0.3)) if seed % 5 != 3 else (0, 0),
        "potential": field(-0.5, 0.5),
        "mass": field(-0.3, 0.3),
        "vector_potential": (field(-0.3, 0.3), field(-0.3, 0.3)),
    }
    if may_pair and seed % 6 in (1, 2):
        options["pairing"] = field(0.1, 0.3)
    if has_terms:
        formulas = rng.choice(list(POLYNOMIALS), 1 + seed % 2, replace=False)
        matrices = rng.choice(["0", "x", "y", "z"] + ["xy", "y0"] * (len(cones) - 1), 2)
        pairs = zip(matrices, formulas, strict=False)
        options["terms"] = [(str(m), field(-0.05, 0.05), str(p)) for m, p in pairs]
    return tf.Model(tf.Lattice(*size, ends, shape), **{"scheme": "link"} | options | more)


def dense_material(model, links=None, time=0):
    """On the sites inside. `links` replaces the model's phases."""
    fields = model.fields(time)
    inside, size = fields.inside.values, fields.inside.shape
    links = (fields.a_x.values, fields.a_y.values) if links is None else links
    walls = [(HALF, HALF) if isinstance(end, tf.Wall) else None for end in model.lattice.ends]

    def on_sites(name):
        return fields[name].values[inside]

    def kinetic(cone):
        total = 0
        passages = hand_overs(*links, walls, inside, cone)
        for u, sigma, axis in zip(passages, (SIGMA_X, SIGMA_Y), "xy", strict=True):
            triangle, waves = linalg.schur(u, "complex")
            tangent = waves * 2 * np.tan(np.angle(triangle.diagonal()) / 2) @ waves.conj().T
            both = zip(on_sites(f"velocity_{axis}"), on_sites(f"tilt_{axis}"), strict=True)
            root = linalg.block_diag(*(linalg.sqrtm(v * np.eye(2) + b * sigma) for v, b in both))
            total = total + cone * root @ tangent @ root
        return total

    powers = []  # of each axis
    for axis, t in enumerate(translations(*links)):
        is_open = np.ones(size)
        if walls[axis]:
            np.moveaxis(is_open, axis, 0)[-1] = 0
        is_open *= inside & np.roll(inside, -1, axis)
        t = (is_open.reshape(-1, 1) * t)[inside.ravel()][:, inside.ravel()]
        slope = t - np.diag(is_open[inside])
        sine, square = (t - t.conj().T) / 2j, slope.conj().T @ slope
        powers.append([np.eye(len(t)), sine, square, symmetric(sine, square)])

    onsite = [(np.eye(2), on_sites("potential")), (SIGMA_Z, on_sites("mass"))]
    h = dirac_model(kinetic, model.cones, onsite)
    paulis = {"0": np.eye(2), "x": SIGMA_X, "y": SIGMA_Y, "z": SIGMA_Z}
    for n, (name, _, formula) in enumerate(model.terms):
        matrix = np.kron(
            paulis[name[0]] if name[1:] else np.eye(len(model.cones)), paulis[name[-1]]
        )
        p = sum(c * symmetric(powers[0][i], powers[1][j]) for c, i, j in POLYNOMIALS[formula])
        h = h + np.kron(symmetric(np.diag(on_sites(f"term_{n}")), p), matrix)
    if model.pairing is None:
        return h
    sites, width = inside.sum(), 2 * len(model.cones)
    flip = np.kron(np.eye(len(h) // 2), SIGMA_Y)
    gap = np.kron(
        np.diag(on_sites("pairing") * np.exp(1j * on_sites("pairing_phase"))), np.eye(width)
    )
    whole = np.block([[h, gap], [gap.conj(), -flip @ h.conj() @ flip]])
    order = np.arange(len(whole)).reshape(2, sites, width).swapaxes(0, 1).ravel()
    return whole[order][:, order]


def symmetric(a, b):
    return (a @ b + b @ a) / 2

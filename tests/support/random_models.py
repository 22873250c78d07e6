"""Random models with every kind of field, and their dense Hamiltonians."""

import numpy as np
from dense import (
    SIGMA_X,
    SIGMA_Y,
    SIGMA_Z,
    assert_close,
    covariant_tangent,
    curl,
    dirac_model,
    flux_on_sites,
    hamiltonian,
    nearest,
)
from launch import share_small_lattices
from scipy import linalg

import tfmpi as tf

PAULI = {"0": np.eye(2), "x": SIGMA_X, "y": SIGMA_Y, "z": SIGMA_Z}


def random_model(seed, size=None, scheme=None, is_free=False):
    """With every kind of argument. `is_free` keeps to what split-fft takes."""
    rng = np.random.default_rng(seed)
    scheme = scheme or rng.choice(["tangent", "link"])
    is_tangent = scheme in ("tangent", "link", "paper")
    size = size or tuple(int(n) for n in rng.choice([5, 7], 2))
    has_walls = (rng.random(2) < 0.5) & is_tangent & (not is_free)
    boundary = [tf.Wall(*rng.uniform(0.5, 2.5, 2)) if w else rng.uniform(-1, 1) for w in has_walls]
    shape = rng.random(size) < 0.85 if has_walls.any() and seed % 2 else None
    cones = [(1,), (-0.7,), (1, -1), (1.3, 0.6), (1, -2, 0.5)][seed % 5]
    matrix = rng.normal(size=(2 * len(cones), 4 * len(cones))).view(complex)
    terms = [(matrix + matrix.conj().T, tf.Disorder(0.2)), ("y", "0.3 * cos(x)")]
    terms += [("xz", 0.2)] * (len(cones) == 2)
    more = {"vector_potential": tuple(rng.uniform(-1, 1, 2))} if scheme != "slac" else {}
    if not is_free and scheme != "slac":
        more["vector_potential"] = tf.Disorder(0.4), [0.1, tf.Disorder(0.4)]
        more["flux"] = [2 * np.pi / np.prod(size), tf.Disorder(0.2, zero_mean=True)]
    if seed % 3 == 0:
        more |= {"pairing": [0.3, tf.Disorder(0.2)], "pairing_phase": tf.Disorder(3)}
        if "flux" in more and not has_walls.any():
            more["vortices"] = [(0.5, 1.5), (3.5, 2.5)]
    takes_regulator = scheme in ("tangent", "link") and not is_free
    # On a random shape, the default would also correct the walls' angles.
    if (seed % 3 == 1 or seed % 12 in (0, 3) or shape is not None) and takes_regulator:
        more["regulator"] = tf.Disorder(0.3)
    lattice, noise = tf.Lattice(*size, boundary, shape), tf.Disorder(0.5)
    return tf.Model(
        lattice, scheme, potential=noise, mass=noise, cones=cones, terms=terms, seed=seed, **more
    )


def susskind(a_x, a_y):
    """Spin up, at the centre of a square, couples to spin down on its four corners. A quarter of
    the square's flux passes each of the triangles between these hops."""
    nx, ny = a_x.shape
    flux, h = np.angle(np.exp(1j * curl(a_x, a_y))), np.zeros((nx, ny, 2, nx, ny, 2), complex)
    for x, y in np.ndindex(nx, ny):
        right, top, quarter = (x + 1) % nx, (y + 1) % ny, flux[x, y] / 4
        h[x, y, 0, x, y, 1] += 1
        h[x, y, 0, right, y, 1] -= 1j * np.exp(1j * (a_x[x, y] - quarter))
        h[x, y, 0, right, top, 1] -= np.exp(1j * (a_x[x, y] + a_y[right, y] - 2 * quarter))
        h[x, y, 0, x, top, 1] += 1j * np.exp(1j * (a_y[x, y] + quarter))
    h = h.reshape(2 * nx * ny, -1) / np.sqrt(2)
    return h + h.conj().T


def slac(size, twists):
    """σ·k, as a sum over the plane waves of the first Brillouin zone."""
    momenta = []
    for n, twist in zip(size, twists, strict=True):
        k = np.angle(np.exp(1j * (2 * np.pi * np.arange(n) + twist) / n))
        waves = np.exp(1j * np.outer(np.arange(n), k)) / np.sqrt(n)
        momenta.append(waves * k @ waves.conj().T)
    k_x, k_y = np.kron(momenta[0], np.eye(size[1])), np.kron(np.eye(size[0]), momenta[1])
    return np.kron(k_x, SIGMA_X) + np.kron(k_y, SIGMA_Y)


def dense_model(model, time=0, with_terms=True, links=None, factor=1):
    """Its Hamiltonian on the sites inside, and which those are. `links` replace a_x and a_y, but do
    not change the regulator. `factor` multiplies that."""
    fields = {name: values.values for name, values in model.fields(time).items()}
    a_x, a_y, inside, mu = (fields[name] for name in ("a_x", "a_y", "inside", "regulator"))
    ends = np.broadcast_to(np.array(model.lattice.boundary, object), 2)
    walls = [(end.angle, end.opposite) if isinstance(end, tf.Wall) else None for end in ends]
    flux = flux_on_sites(a_x, a_y, walls, inside) if mu.any() else 0
    a_x, a_y = (a_x, a_y) if links is None else links
    has_walls = not inside.all() or any(walls)
    is_uneven = isinstance(model.vector_potential and model.vector_potential[0], tf.Disorder)

    def kinetic(velocity):
        if model.scheme == "susskind":
            return velocity * susskind(a_x, a_y)
        if model.scheme == "slac":
            return velocity * slac(inside.shape, ends.astype(float))
        if model.scheme == "paper" and is_uneven and not has_walls:
            return velocity * hamiltonian(a_x, a_y)
        if model.scheme in ("sine", "wilson"):
            return velocity * hamiltonian(a_x, a_y, scheme=model.scheme)
        return covariant_tangent(a_x, a_y, 0, 0, walls, inside, factor * mu, velocity, flux)

    onsite = [(PAULI["0"], fields["potential"][inside]), (PAULI["z"], fields["mass"][inside])]
    for n, (matrix, _) in enumerate(model.terms):
        if isinstance(matrix, str):
            matrix = np.kron(PAULI[matrix[0]], PAULI[matrix[1]]) if matrix[1:] else PAULI[matrix]
        onsite.append((matrix, fields[f"term_{n}"][inside]))
    gap = None
    if model.pairing is not None:
        gap = with_terms * (fields["pairing"] * np.exp(1j * fields["pairing_phase"]))[inside]
    h = dirac_model(kinetic, model.cones, onsite if with_terms else (), gap)
    return h, inside


def random_field(inside, h):
    chi = np.zeros((*inside.shape, len(h) // inside.sum()), complex)
    chi[inside] = (
        np.random.default_rng(0).normal(size=(inside.sum(), 2 * chi.shape[-1])).view(complex)
    )
    return chi / np.linalg.norm(chi)


def last_state(model, initial, **options):
    *_, (_, state) = tf.evolve(model, initial, **options)
    return state


def cayley(h, dt):
    return np.linalg.solve(np.eye(len(h)) + 0.5j * dt * h, np.eye(len(h)) - 0.5j * dt * h)


def check_against_dense(seed, size=None, scheme=None, is_free=False):
    model = random_model(seed, size, scheme, is_free)
    h, inside = dense_model(model)
    # Near the pole h has huge entries, whose rounding would spoil a Hermitian solve.
    levels = np.sort(np.linalg.eigvals(h).real)
    found = tf.spectrum(model, 9, near=0.13, states=True)
    assert_close(found.energies, nearest(levels, 9, 0.13), 1e-9)
    for energy, state in zip(found.energies, found.states, strict=True):
        chi = state.gather()[inside].ravel()
        assert_close(h @ chi, energy * chi, 1e-8)
    assert_close(
        tf.spectrum(model, window=(-0.5, 0.4)).energies, levels[abs(levels + 0.05) < 0.45], 1e-9
    )

    chi, free = random_field(inside, h), dense_model(model, with_terms=False)[0]
    half = linalg.expm(-0.2j * (h - free))
    steps = {"ksp": cayley(h, 0.4), "split-ksp": half @ cayley(free, 0.4) @ half}
    steps |= {"split-fft": steps["split-ksp"]} if is_free else {}
    for method, step in steps.items():
        state = last_state(model, chi, dt=0.4, steps=2, every=2, method=method)
        assert_close(state.gather()[inside].ravel(), step @ step @ chi[inside].ravel(), 1e-10)

    if model.scheme in ("tangent", "link", "sine", "wilson"):
        source = chi[inside]  # of a field that has little weight at those huge energies
        chi[inside] = np.linalg.solve(h - 1j * np.eye(len(h)), source.ravel()).reshape(source.shape)
        state = last_state(model, chi, dt=1, steps=0)
        gain = 2 * (chi[inside].conj() * (source + 1j * chi[inside])).imag
        j_x, j_y = np.moveaxis(state.current(), -1, 0)
        outflow = j_x - np.roll(j_x, 1, 0) + j_y - np.roll(j_y, 1, 1)
        assert_close(outflow[inside], -gain.sum(axis=-1), 1e-9)


def several_random_models():
    share_small_lattices()
    for seed in (1, 3, 7, 12):
        check_against_dense(seed, size=(11, 5 if seed % 3 == 0 else 11))
    check_against_dense(3, is_free=True)
    check_against_dense(3, scheme="wilson")
    return True

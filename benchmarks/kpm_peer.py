"""Wilson fermions by Chebyshev expansion, as a skilled user of Kwant's kpm would treat them:

    python kpm_peer.py density SIZE BROADENING
    python kpm_peer.py hall SIZE MOMENTS VECTORS
    python kpm_peer.py optical SIZE BROADENING VECTORS

prints the seconds for one random vector. For a conductivity it then prints the mean, and the
standard deviation between vectors. Kwant gets the bounds of the spectrum, and matrices without
zeros. The density of states falls back on the same recursion in SciPy if Kwant is not installed.
"""

import gc
import importlib.util
import sys
import time

import numpy as np
from scipy import sparse

SIGMA_X, SIGMA_Y, SIGMA_Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def wilson(size, mass):
    """H with disorder 0.5, both velocities, and a bound on the energies."""
    one, shift = sparse.identity(size), sparse.eye(size, k=1) + sparse.eye(size, k=1 - size)
    hops = [
        sparse.kron(sparse.kron(shift, one), SIGMA_X / 2j - SIGMA_Z / 2),
        sparse.kron(sparse.kron(one, shift), SIGMA_Y / 2j - SIGMA_Z / 2),
    ]
    potential = np.random.default_rng(0).uniform(-0.5, 0.5, size**2)
    on_site = np.add.outer(potential, [2 + mass, -2 - mass]).ravel()
    h = sum(hop + hop.conj().T for hop in hops) + sparse.diags(on_site)
    velocities = [(1j * hop - 1j * hop.conj().T).tocsr() for hop in hops]
    return h.tocsr(), *velocities, 4.2 + mass  # the clean bands end at 4 + mass


def density(size, broadening):
    h, _, _, bound = wilson(int(size), 0)
    moments = round(np.pi * bound / broadening)  # Jackson's kernel then has this standard deviation
    if importlib.util.find_spec("kwant"):
        from kwant import kpm

        start = time.perf_counter()
        kpm.SpectralDensity(h, num_vectors=1, num_moments=moments, bounds=(-bound, bound), eps=0.01)
        return [time.perf_counter() - start]
    start, twice = time.perf_counter(), 2 * h / bound
    previous = np.exp(2j * np.pi * np.random.default_rng(1).random(h.shape[0]))
    current = twice @ previous / 2
    for _ in range(moments // 2):  # each product gives two moments
        following = twice @ current
        following -= previous
        np.vdot(current, current), np.vdot(following, current)
        previous, current = current, following
    return [time.perf_counter() - start]


def by_vector(estimate, vectors):
    values, times = [], []
    for seed in range(1, 1 + int(vectors)):
        start = time.perf_counter()
        values.append(estimate(seed))
        times.append(time.perf_counter() - start)
        gc.collect()  # or each Correlator would keep its gigabyte
    return min(times), np.mean(values), np.std(values, ddof=1)


def hall(size, moments, vectors):
    from kwant import kpm

    h, x, y, bound = wilson(int(size), 0.3)
    options = {
        "num_vectors": 1,
        "num_moments": int(moments),
        "bounds": (-bound, bound),
        "eps": 0.01,
    }

    def estimate(seed):  # this is what kpm.conductivity makes, here with a torus's velocities
        return kpm.Correlator(h, x, y, rng=seed, **options)(0, 0).real / size**2

    return by_vector(estimate, vectors)


def optical(size, broadening, vectors):
    """At Ω = 0.5, from the Correlator's moments. Its dc integral, which needs 32 M³ bytes, is left
    out. Jackson's kernel gets the half-width of the Lorentzian."""
    from kwant import kpm

    class Moments(kpm.Correlator):
        def _build_integral_factor(self):
            pass

    h, x, _, bound = wilson(int(size), 0)
    moments = round(np.pi * bound * np.sqrt(2 * np.log(2)) / broadening)
    options = {"num_vectors": 1, "num_moments": moments, "bounds": (-bound, bound), "eps": 0.01}

    def estimate(seed):
        found = Moments(h, x, x, rng=seed, **options)
        weights = kpm.jackson_kernel(np.append(1.0, np.full(moments - 1, 2.0)))

        def peaks(energies):
            angles = np.arccos(energies / found._a)[:, None]
            return weights * np.cos(angles * range(moments)) / (np.pi * found._a * np.sin(angles))

        lower = -0.5 * (np.arange(100) + 0.5) / 100
        traces = (peaks(lower) @ found.moments_matrix * peaks(lower + 0.5)).sum(axis=1)
        return 2 * np.pi**2 / size**2 * traces.real.mean()

    return by_vector(estimate, vectors)


print(*globals()[sys.argv[1]](*map(float, sys.argv[2:])))

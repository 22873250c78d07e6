"""Wilson fermions by Chebyshev expansion, as a skilled user of Kwant's kpm would treat them:

    python kpm_peer.py hall SIZE MOMENTS VECTORS
    python kpm_peer.py optical SIZE BROADENING VECTORS

prints the seconds for one random vector, the mean, and the standard deviation between the
vectors. Kwant gets the bounds of the spectrum, and matrices without zeros.
"""

import gc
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

"""The density of states of Wilson fermions by Chebyshev expansion, at a given resolution:

    python kpm_peer.py SIZE BROADENING

prints the seconds for one random vector. It uses Kwant's kpm if that is installed, and otherwise
the same recursion in SciPy. Either gets the bounds of the spectrum, and a matrix without zeros.
"""

import sys
import time

import numpy as np
from scipy import sparse

size, broadening = int(sys.argv[1]), float(sys.argv[2])
sigma_x, sigma_y, sigma_z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
rng, one = np.random.default_rng(0), sparse.identity(size)
shift = sparse.eye(size, k=1) + sparse.eye(size, k=1 - size)
hops = sparse.kron(sparse.kron(shift, one), sigma_x / 2j - sigma_z / 2)
hops += sparse.kron(sparse.kron(one, shift), sigma_y / 2j - sigma_z / 2)
on_site = np.add.outer(rng.uniform(-0.5, 0.5, size**2), [2, -2]).ravel()
h = (hops + hops.conj().T + sparse.diags(on_site)).tocsr()
bound = 4.2  # the bands end at ±4, and this disorder adds less than 0.2
moments = round(np.pi * bound / broadening)  # at which Jackson's kernel has this standard deviation

start = time.perf_counter()
try:
    import kwant
except ImportError:
    twice = 2 * h / bound
    previous = np.exp(2j * np.pi * rng.random(2 * size**2))
    current = twice @ previous / 2
    for _ in range(moments // 2):  # each product gives two moments
        following = twice @ current
        following -= previous
        np.vdot(current, current), np.vdot(following, current)
        previous, current = current, following
else:
    start = time.perf_counter()
    kwant.kpm.SpectralDensity(
        h, num_vectors=1, num_moments=moments, bounds=(-bound, bound), eps=0.01
    )
print(time.perf_counter() - start)

"""Wilson fermions by pybinding's Chebyshev expansion, in its default single precision:

    python pybinding_peer.py density SIZE BROADENING
    python pybinding_peer.py hall SIZE MOMENTS
    python pybinding_peer.py both SIZE BROADENING

prints the seconds for one random vector. Building the model is not timed, and pybinding gets the
bounds of the spectrum. Its velocities are wrong across the seams of a torus, so only times count.
"""

import sys
import time

import numpy as np
import pybinding as pb

SIGMA_X, SIGMA_Y, SIGMA_Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def wilson(size, mass):
    """With disorder 0.5, and a bound on the energies."""
    size, bound, lattice = int(size), 4.2 + mass, pb.Lattice(a1=[1, 0], a2=[0, 1])
    lattice.add_sublattices(("A", [0, 0], (2 + mass) * SIGMA_Z.real))
    lattice.add_hoppings(
        ([1, 0], "A", "A", SIGMA_X / 2j - SIGMA_Z / 2),
        ([0, 1], "A", "A", SIGMA_Y / 2j - SIGMA_Z / 2),
    )

    @pb.onsite_energy_modifier
    def disorder(energy):
        noise = np.random.default_rng(0).uniform(-0.5, 0.5, len(energy))
        return energy + noise[:, None, None] * np.eye(2)

    torus = pb.primitive(size, size), pb.translational_symmetry(size, size)
    model = pb.Model(lattice, *torus, disorder)
    assert model.hamiltonian.shape[0] == 2 * size**2
    return pb.kpm(model, energy_range=(-bound, bound), num_threads=1, silent=True), bound


def best_time(call, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def density(size, broadening):
    """Eight vectors at once, which pybinding puts side by side."""
    kpm, _ = wilson(size, 0)
    return best_time(lambda: kpm.calc_dos(np.zeros(1), broadening, num_random=8), 2) / 8


def per_vector(kpm, energies, broadening, direction, points, repeats):
    """The sum over the moments at each energy is done only once, and is left out."""

    def seconds(vectors):
        options = {"num_random": vectors, "num_points": points}
        return best_time(
            lambda: kpm.calc_conductivity(energies, broadening, 1, direction, **options), repeats
        )

    return (seconds(3) - seconds(1)) / 2


def hall(size, moments):
    kpm, bound = wilson(size, 0.3)
    return per_vector(kpm, [0.0], np.pi * bound / moments, "xy", points=10, repeats=3)


def both(size, broadening):
    """σ_xx and σ_xy, where Jackson's kernel has the half-width of the Lorentzian."""
    kpm, _ = wilson(size, 0.3)
    deviation, energies = broadening / np.sqrt(2 * np.log(2)), np.linspace(-0.5, 0.5, 41)
    return sum(per_vector(kpm, energies, deviation, each, 10, repeats=1) for each in ("xx", "xy"))


print(globals()[sys.argv[1]](*map(float, sys.argv[2:])))

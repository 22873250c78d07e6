"""A doped cone screens a charge. Its Hartree potential is iterated with Anderson mixing, and
compared with Thomas-Fermi theory. Five seconds on two cores.

    mpirun -n 2 python screening.py
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from scipy import optimize

import tfmpi as tf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=61, help="an odd number")
size = parser.parse_known_args()[0].size  # the rest is for PETSc
fermi_energy, temperature = 0.4, 0.03
coupling, charge, height = 1.0, 0.2, 2.0  # e²/εħv; and the charge lies this far above site (0, 0)

k = 2 * np.pi * np.fft.fftfreq(size)
q = np.hypot(k[:, None], k)
coulomb = 2 * np.pi * coupling / np.where(q > 0, q, np.inf)  # a uniform background cancels q = 0
bare = np.fft.ifft2(-charge * coulomb * np.exp(-q * height)).real


def misfit(potential):
    model = tf.Model(tf.Lattice(size, size), potential=potential)
    density = tf.equilibrium(model, temperature, fermi_energy).density()
    return bare + np.fft.ifft2(coulomb * np.fft.fft2(density)).real - potential


# The Thomas-Fermi dielectric function also keeps long waves from sloshing in the iteration.
dielectric = 1 + coulomb * fermi_energy / (2 * np.pi)


def screened(potential):
    return np.fft.ifft2(np.fft.fft2(potential) / dielectric).real


potential = optimize.anderson(lambda v: screened(misfit(v)), screened(bare), alpha=1, f_tol=1e-6)

if tf.rank() == 0:
    print(f"Potential under the charge: bare {bare[0, 0]:.4f}, screened {potential[0, 0]:.4f},")
    print(f"and by Thomas-Fermi theory {screened(bare)[0, 0]:.4f}")
    figure = Figure((5, 3.6), layout="constrained")
    axes, near = figure.subplots(), slice(size // 2 + 1)
    axes.plot(bare[near, 0], "k:", label="bare")
    axes.plot(screened(bare)[near, 0], label="Thomas–Fermi")
    axes.plot(potential[near, 0], "o", markersize=3.5, label="self-consistent")
    axes.set(xlabel="distance  [$a$]", ylabel=r"potential  [$\hbar v/a$]")
    axes.legend(frameon=False)
    figure.savefig("screening.png", dpi=130)

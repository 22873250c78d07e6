"""The gap of a superconducting cone near a scalar and a magnetic impurity, made self-consistent
with Anderson mixing. Ten seconds on two cores.

    mpirun -n 2 python gap.py
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from scipy import optimize

import tfmpi as tf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=31, help="an odd number")
size = parser.parse_known_args()[0].size  # the rest is for PETSc
fermi_energy, temperature, bulk_gap = 0.6, 0.02, 0.2
impurity = f"0.8 * exp(-((x - {size // 2})**2 + (y - {size // 2})**2) / 4)"


def amplitude(gap, **fields):
    model = tf.Model(tf.Lattice(size, size), pairing=gap, **fields)
    return tf.equilibrium(model, temperature, fermi_energy).pair_amplitude().real


attraction = bulk_gap / amplitude(bulk_gap).mean()  # U, which gives the clean cone that gap


def self_consistent(**fields):
    def misfit(gap):
        return attraction * amplitude(gap, **fields) - gap

    return optimize.anderson(misfit, np.full((size, size), bulk_gap), alpha=1, f_tol=1e-4)


gaps = {"scalar": self_consistent(potential=impurity), "magnetic": self_consistent(mass=impurity)}

if tf.rank() == 0:
    print(f"U = {attraction:.3f}. The gap on the impurity, over that of the clean cone:")
    figure = Figure((5, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, gap in gaps.items():
        profile = gap[size // 2 :, size // 2] / bulk_gap
        print(f"  {name}: {profile[0]:.3f}")
        axes.plot(profile, "o-", markersize=3.5, label=f"{name} impurity")
    axes.set(xlabel="distance  [$a$]", ylabel=r"gap $\Delta/\Delta_0$")
    axes.legend(frameon=False)
    figure.savefig("gap.png", dpi=130)

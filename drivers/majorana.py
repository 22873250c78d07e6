"""Fig. 11: the phase diagram of Majorana fermions, by the geometric mean of the local density
of states; and the thermal conductance across it. About a minute on two cores; the paper has
--points 201 --samples 50.

    mpirun -n 2 python majorana.py
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import tfmpi as tf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, default=13, help="along each axis")
parser.add_argument("--samples", type=int, default=8)
options = parser.parse_args()
lattice = tf.Lattice(20, 20, "antiperiodic")


def sample(sample, scheme, width, mean):
    model = tf.Model(
        lattice, scheme, mass=[mean, tf.Disorder(width, zero_mean=True)], sample=sample
    )
    results = {"density": (("x", "y"), tf.spectrum(model, window=(-0.23, 0.23)).local_density())}
    if scheme == "paper":
        results["conductance"] = tf.transport(model).conductance
    return results


over = {
    "scheme": ["paper", "wilson"],
    "width": np.linspace(0, 6, options.points),
    "mean": np.linspace(-2, 2, options.points),
}
tf.sweep(sample, over, samples=options.samples, output="majorana-script.h5", average=True)

if tf.rank() == 0:
    data = tf.load("majorana-script.h5")
    geometric = 400 * np.exp(np.log(data.density + 1e-300).mean(("x", "y")))
    figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
    for panel, scheme in zip(axes, over["scheme"], strict=False):
        geometric.sel(scheme=scheme).plot(
            ax=panel, vmax=geometric.max(), cbar_kwargs={"label": r"$\rho_g$"}
        )
    unit = r"thermal conductance  [$\pi^2 k_B^2 T/6h$]"
    data.conductance.sel(scheme="paper").plot(ax=axes[2], cbar_kwargs={"label": unit})
    for panel, title in zip(axes, ("tangent", "Wilson", "tangent"), strict=True):
        panel.set(
            title=title, xlabel=r"mean mass  [$\hbar v/a$]", ylabel=r"half-width  [$\hbar v/a$]"
        )
    figure.savefig("majorana-script.png")

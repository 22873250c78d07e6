"""Fig. 8 beside a single cone: with disorder, graphene's conductivity rises and then falls, while
that of one cone keeps rising. Both have W = 3L and Gaussian-correlated disorder of the same range
and strength K_0, the integral of its correlator over (ħv)². Half a minute on two cores.

    mpirun -n 2 python graphene.py
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import tfmpi as tf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--length", type=int, default=31, help="in lattice constants; an odd number")
parser.add_argument("--samples", type=int, default=80)
options = parser.parse_args()
length, reach = options.length, np.sqrt(6)  # √2 times the impurities' width


def sample(sample, k0):
    impurities = tf.Impurities(np.sqrt(k0 / (40.5 * 0.022 * 9)))
    graphene = tf.Graphene(
        2 * length, round(2 * np.sqrt(3) * length), potential=impurities, sample=sample
    )
    smooth = tf.Disorder(
        np.sqrt(k0 / (2 * np.pi)) / reach, distribution="gaussian", correlation_length=reach
    )
    cone = tf.Model(tf.Lattice(length, 3 * length), "paper", potential=smooth, sample=sample)
    return {
        "graphene": tf.transport(graphene, 0.001).conductivity / 2,  # for each of its cones
        "cone": tf.transport(cone).conductivity,
    }


over = {"k0": 2.0 ** np.arange(-2, 8)}
tf.sweep(sample, over, samples=options.samples, output="cones.h5", settings={"length": length})

if tf.rank() == 0:
    data = tf.load("cones.h5")
    means, errors = data.mean("sample"), data.std("sample", ddof=1) / np.sqrt(data.count("sample"))
    figure, panel = plt.subplots(layout="constrained")
    for name, label in (("cone", "one cone, tangent fermions"), ("graphene", "graphene")):
        panel.errorbar(data.k0, means[name], errors[name], fmt="o-", capsize=2, label=label)
    panel.axhline(1 / np.pi, color="grey", linestyle=":", label=r"ballistic, $1/\pi$")
    panel.set(
        xscale="log", xlabel="disorder strength $K_0$", ylabel="conductivity per cone  [$e^2/h$]"
    )
    panel.legend()
    figure.savefig("cones.png")

"""Fig. 7: the conductivity of a single disordered cone grows as ln L, at W = 3L.
Half a minute on two cores. More lengths or samples extend the same result.

    mpirun -n 2 python antilocalization.py
"""

import argparse

import numpy as np

import tfmpi as tf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--lengths", type=int, nargs="+", default=[11, 17, 27, 41], help="odd numbers")
parser.add_argument("--strengths", type=float, nargs="+", default=[2, 3, 4])
parser.add_argument("--samples", type=int, default=300)
options = parser.parse_args()


def sample(sample, length, strength):
    lattice = tf.Lattice(length, 3 * length)
    model = tf.Model(lattice, "paper", potential=tf.Disorder(strength), sample=sample)
    return tf.transport(model).to_dataset(["conductivity", "conductance", "fano"])


over = {"length": options.lengths, "strength": options.strengths}
tf.sweep(sample, over, samples=options.samples, output="scaling.h5")

if tf.rank() == 0:
    tf.plot("scaling.h5", "scaling.png", fit=True)
    data = tf.load("scaling.h5")
    for strength in data.strength.values:
        for length in data.length.values:
            point = data.sel(length=length, strength=strength).dropna("sample")
            g, count = point.conductance.values, point.sizes["sample"]
            if count > 1:
                fano = np.average(point.fano, weights=g)  # the mean noise over the mean current
                errors = np.std(
                    [g / 3, (g - g.mean()) ** 2, g * (point.fano - fano) / g.mean()], axis=1
                )
                values = zip(
                    ("sigma", "Var G", "Fano"),
                    (g.mean() / 3, g.var(ddof=1), fano),
                    errors / np.sqrt(count - 1),
                    strict=True,
                )
                text = ", ".join(
                    f"{name} = {value:.3f} +- {error:.3f}" for name, value, error in values
                )
                print(f"dV = {strength:g}, L = {length}, {count} samples: {text}")

"""The dynamical exponent z of a cone in a random gauge field, from exact counts of levels.

The number of levels up to E grows as E^(2/z), and theory has z = 1 + variance/π. About a minute:

    mpirun -n 2 python gauge_field.py
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import tfmpi as tf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=200, help="an even number")
parser.add_argument("--samples", type=int, default=4)
options = parser.parse_known_args()[0]  # the rest is for PETSc
energies = np.geomspace(6, 48, 7) / options.size


def exponent(sample, variance):
    noise = tf.Disorder(np.sqrt(variance), distribution="gaussian")
    lattice = tf.Lattice(options.size, options.size, "antiperiodic")
    model = tf.Model(lattice, terms=[("x", noise), ("y", noise)], sample=sample)
    # The spectrum is symmetric, so half of the first interval lies above zero.
    first, *others = tf.level_counts(model, [-energies[0], *energies])
    counts = np.cumsum([first / 2, *others])
    return {"z": 2 / np.polyfit(np.log(energies), np.log(counts), 1, w=np.sqrt(counts))[0]}


over = {"variance": [0.125, 0.25, 0.5, 0.75, 1]}
settings = {"size": options.size}
tf.sweep(exponent, over, samples=options.samples, output="gauge-field-z.h5", settings=settings)

if tf.rank() == 0:
    z = tf.load("gauge-field-z.h5").z
    mean, error = z.mean("sample"), z.std("sample", ddof=1) / np.sqrt(options.samples)
    figure = Figure((4.6, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.errorbar(z.variance, mean, error, fmt="o", capsize=2, label="from the counts")
    axes.plot([0, 1], [1, 1 + 1 / np.pi], "k--", label=r"$1 + \Delta/\pi$")
    axes.set(xlabel=r"variance $\Delta$ of the gauge field", ylabel="exponent $z$")
    axes.legend()
    figure.savefig("gauge-field-z.png", dpi=130)
    for row in zip(z.variance.values, mean.values, error.values, strict=True):
        print("variance {:g}: z = {:.3f} +- {:.3f}".format(*row))

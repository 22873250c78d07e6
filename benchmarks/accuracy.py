"""The time to reach 0.1%, for both orders and for their peers. It takes about seven minutes:

    PARDISO_PYTHON=... KWANT_PYTHON=... ./with-env python benchmarks/accuracy.py

prints the rows of docs/performance.md, and redraws its figure. Each method gets finer and finer
lattices until it is accurate enough on two in a row, and the first of those counts.
"""

import json
import os
import sys

import accuracy_peer as peer
import numpy as np
from matplotlib.figure import Figure
from run import HERE, duration, output_of, row

import tfmpi as tf
from tfmpi.solvers.transport.leads import solved_line

GOAL, LONGEST = 1e-3, 60  # seconds
LEADS = tf.Lead("left"), tf.Lead("right")


def levels(order, size):
    def field(which):
        return lambda x, y: peer.landscape((x + 0.5) / size, (y + 0.5) / size)[which] / size

    model = tf.Model(tf.Lattice(size, size), potential=field(0), mass=field(1), order=order)
    return size * tf.spectrum(model, peer.COUNT, near=peer.ENERGY / size, states=True).energies


def conductance(order, size):
    def potential(x, y):
        return peer.junction((x + 0.5) / size, (y + 0.5) / size) / size

    solved_line.cache_clear()
    model = tf.Model(tf.Lattice(size, size), potential=potential, order=order)
    return tf.scattering(model, 0, LEADS).conductance


def series(python, script, method, order, size, exact):
    """(size, seconds, error) of each lattice."""
    found = []
    while not (len(found) > 1 and max(found[-1][2], found[-2][2]) < GOAL):
        seconds, values = json.loads(output_of(python, HERE / script, method, order, size))
        error = abs(np.divide.outer(np.atleast_1d(values), exact) - 1).min(axis=1).max()
        found.append((size, seconds, error))
        if seconds > LONGEST:
            break
        # In small steps near the goal. Odd sizes keep the second order off the pole.
        size += 2 * max(round(size * (0.15 if error > 3 * GOAL else 0.04)), 1)
    return np.array(found)


def report(axes, title, methods, exact):
    for number, (name, method) in enumerate(methods.items()):
        found = series(*method, exact)
        size, seconds, error = found[-2 if found[-2, 2] < GOAL else -1]
        if not number:
            ours = seconds
        row(
            title,
            name,
            f"{size:.0f}",
            f"{100 * error:.2g}%",
            duration(seconds),
            f"{seconds / ours:.3g}",
        )
        axes.loglog(found[:, 1], found[:, 2], "o-", label=name, markersize=4)
    axes.axhline(GOAL, color="0.6", linestyle=":")
    axes.set(title=title, xlabel="time on one core  [s]", ylabel="relative error", ylim=(1e-4, 0.2))
    axes.legend(frameon=False, fontsize="small", ncols=2, loc="upper center")


def main():
    own, pardiso, kwant = (
        (sys.executable, "accuracy.py"),
        *((os.environ[name], "accuracy_peer.py") for name in ("PARDISO_PYTHON", "KWANT_PYTHON")),
    )
    figure = Figure((11, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    print("| Case | Method | Side | Error | Time | Against order 4 |\n" + "|---" * 6 + "|")
    methods = {f"tfmpi, order {n}": (*own, "levels", n, size) for n, size in ((4, 40), (2, 101))}
    methods["tangent with PARDISO"] = *pardiso, "tangent_levels", 2, 101
    for n, size in ((2, 201), (4, 44), (6, 30), (8, 26)):
        methods[f"Wilson of order {n} with PARDISO"] = *pardiso, "wilson_levels", n, size
    methods["plane waves"] = sys.executable, "accuracy_peer.py", "plane_wave_levels", 1, 11
    report(left, "20 levels at EL = 30", methods, peer.plane_wave_levels(0, 35))

    methods = {
        f"tfmpi, order {n}": (*own, "conductance", n, size) for n, size in ((4, 50), (2, 101))
    }
    for n, size in ((2, 151), (4, 56), (6, 36), (8, 38)):
        methods[f"Wilson of order {n} in Kwant"] = *kwant, "wilson_conductance", n, size
    report(right, "a p-n junction at kL = 60", methods, [conductance(4, 600)])
    figure.savefig(HERE.parent / "docs" / "figures" / "accuracy.png", dpi=110)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        method, arguments = globals()[sys.argv[1]], [int(word) for word in sys.argv[2:]]
        method(4, 40)  # so that what a first call loads does not count
        print(json.dumps(peer.best_time(lambda: method(*arguments))))

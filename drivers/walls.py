"""Bounded samples: the bands of a quantum Hall ribbon, a packet that runs along an edge, and the
level statistics of a regular and a chaotic billiard. Half a minute on two cores.

    mpirun -n 2 python walls.py
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import tfmpi as tf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--radius", type=int, default=40, help="of the billiards")
radius = parser.parse_known_args()[0].radius
size, field = round(2.6 * radius), 48 / radius**2


def billiard(deformation):
    def inside(x, y):
        place = (x - size // 2) + 1j * (y - size // 2)
        angle = np.angle(place)
        return abs(place) < radius * (1 + deformation * (np.cos(2 * angle) + np.cos(3 * angle + 1)))

    return tf.Lattice(size, size, "wall", inside), inside(*np.indices((size, size)))


def levels(sample, deformation):
    lattice, _ = billiard(deformation)
    found = tf.spectrum(tf.Model(lattice), window=(0, 1.1))
    return found.to_dataset("energies")


tf.sweep(levels, {"deformation": [0, 0.12]}, output="billiards.h5", settings={"radius": radius})

ribbon = tf.Model(tf.Lattice(1, 2 * radius, ("periodic", "wall")), flux=field)
k = np.linspace(-1, 1, 4 * radius) * min(1.3 * field * radius, 3)
bands = tf.bands(ribbon, np.outer(k, [1, 0]), 11)

disc, inside = billiard(0)
packet = tf.WavePacket(
    (size // 2, size // 2 - radius + 1), (0.9 * field**0.5, 0), (radius / 4, radius / 6)
)
frames = tf.evolve(tf.Model(disc, flux=-field), packet, dt=1, steps=6 * radius, every=2 * radius)
snapshots = [state.density() for _, state in frames]

if tf.rank() == 0:
    tf.plot("billiards.h5", "billiards.png")
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    left.plot(k, bands / np.sqrt(2 * field), "C0.", markersize=2)
    left.set(title="ribbon", xlabel="$k_x a$", ylabel=r"$E / \sqrt{2B}$", ylim=(-2.2, 2.2))
    overlay = np.max([density / density.max() for density in snapshots], axis=0)
    image = right.imshow(np.where(inside, overlay, np.nan).T, origin="lower", cmap="magma")
    right.set(
        title=f"a packet from the bottom, every {2 * radius} $a/v$", xlabel="$x/a$", ylabel="$y/a$"
    )
    figure.colorbar(image, label=r"$|\chi|^2$ over its peak")
    figure.savefig("edges.png")

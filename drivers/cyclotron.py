"""A packet in a uniform field circles with radius k/B, and spreads along its orbit.
Ten seconds; the ranks share the lattice.

    mpirun -n 2 python cyclotron.py
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import tfmpi as tf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=121, help="an odd number")
size, k, dt = parser.parse_known_args()[0].size, 0.7, 0.7
field = 2 * np.pi * round(0.41 * size) / size**2  # a torus holds whole flux quanta
radius, middle = k / field, size // 2

model = tf.Model(tf.Lattice(size, size), flux=field)
packet = tf.WavePacket((middle, middle - radius), (k, 0), np.sqrt(2 / field))
frames = tf.evolve(model, packet, dt=dt, steps=round(2 * np.pi * radius / dt), every=5)
density = np.mean([state.density() for _, state in frames], axis=0)

if tf.rank() == 0:
    distance = np.sum(density * np.hypot(*np.indices(density.shape) - middle))
    print(f"mean distance from the centre: {distance:.2f}, beside k/B = {radius:.2f}")
    figure, panel = plt.subplots(layout="constrained")
    image = panel.imshow(density.T, origin="lower", cmap="magma")
    panel.add_patch(
        plt.Circle((middle, middle), radius, fill=False, color="c", ls="--", label="$k/B$")
    )
    panel.set(xlabel="$x/a$", ylabel="$y/a$")
    panel.legend()
    figure.colorbar(image, label=r"$|\chi|^2$, averaged over one turn")
    figure.savefig("cyclotron-script.png")

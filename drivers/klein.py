"""Fig. 6: tangent fermions pass a high barrier, while the staggered leapfrog scheme reflects
them into its second cone. Ten seconds; the ranks share each lattice.

    mpirun -n 2 python klein.py
"""

import argparse

import matplotlib.pyplot as plt

import tfmpi as tf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--scale", type=float, default=1, help="of all lengths and times")
scale = parser.parse_args().scale
left, right, steps = 275 * scale, 325 * scale, round(275 * scale)

lattice = tf.Lattice(round(600 * scale), round(200 * scale))
model = tf.Model(lattice, "paper", potential=f"2 * ({left} <= x < {right})")
packet = tf.WavePacket((100 * scale, 100 * scale), (0.5, 0), 30 * scale)
figure, axes = plt.subplots(3, 2, figsize=(11, 6), sharex=True, sharey=True, layout="constrained")

for column, name, method in zip(
    axes.T, ("tangent", "leapfrog"), ("split-fft", "leapfrog"), strict=True
):
    frames = tf.evolve(model, packet, dt=0.5**0.5, steps=2 * steps, every=steps, method=method)
    for panel, (time, state) in zip(column, frames, strict=True):
        density = state.density()
        image = panel.imshow(density.T / density.max(), origin="lower", cmap="magma", vmin=0)
        panel.vlines([left, right], 0, lattice.ny - 1, "white", linestyles=":")
        panel.set(title=f"{name}, $t$ = {time:.0f} $a/v$", xlabel="$x/a$", ylabel="$y/a$")
        panel.label_outer()
    if tf.rank() == 0:
        reflected, transmitted = density[: round(left)].sum(), density[round(right) :].sum()
        print(f"{name}: {transmitted:.5f} transmitted, {reflected:.5f} reflected")

if tf.rank() == 0:
    figure.colorbar(image, ax=axes, label=r"$|\chi|^2$ over its peak")
    figure.savefig("klein-script.png")

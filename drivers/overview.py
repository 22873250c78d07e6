"""The README's picture, from eight results of the gallery in the current folder. Run these first:

for name in landau-fan hall-bar vortex klein half-quantum impurity fraunhofer luttinger; do
    mpirun -n 2 tfmpi run inputs/$name.toml
done
"""

import matplotlib.pyplot as plt
import numpy as np

import tfmpi as tf

figure = plt.figure(figsize=(15, 6.4), layout="constrained")
maps, curves = (row.subplots(1, 4) for row in figure.subfigures(2))
fan, vortex, ripples, klein = maps
hall, half, junction, liquid = curves
ENERGY, SITES = r"  [$\hbar v/a$]", {"xlabel": "$x/a$", "ylabel": "$y/a$"}


def draw_map(panel, values, x, label, **style):
    values.plot(ax=panel, x=x, cbar_kwargs={"label": label}, **({"cmap": "magma"} | style))


density = tf.load("landau-fan.h5").density_of_states.mean("sample")
draw_map(fan, density, "flux_quanta", r"density of states  [$a/\hbar v$]", vmin=0, robust=True)
fan.set(title="Landau fan", xlabel="flux quanta", ylabel="$E$" + ENERGY)

bar = tf.load("hall-bar.h5", ["R_xy", "R_xx"]).mean("sample")
hall.plot(bar.B, bar.R_xy, ".-", bar.B, bar.R_xx, ".-")
hall.legend(["$R_{xy}$", "$R_{xx}$"])
hall.set(title="Hall bar", xlabel=r"$B$  [$\hbar/ea^2$]", ylabel="resistance  [$h/e^2$]")

mode = (abs(tf.load("vortex.h5").states.squeeze()) ** 2).sum("spinor")
draw_map(vortex, np.sqrt(mode.where(mode > 0)), "x", r"$|\chi|$")
vortex.set(title="Majorana modes", aspect="equal", **SITES)

packet = tf.load("klein.h5", "density").density.sel({"method": "split-fft", "sample": 0}).sum("y")
draw_map(klein, packet, "x", r"$|\chi|^2$, summed over $y$")
klein.axvspan(275, 325, color="white", alpha=0.25, linewidth=0)
klein.set(title="Klein tunnelling", xlabel="$x/a$", ylabel="$t$  [$a/v$]")

sigma = tf.load("half-quantum.h5", "xy").xy
means, errors = sigma.mean("sample"), sigma.std("sample") / np.sqrt(sigma.sample.size)
for scheme in ("tangent", "wilson"):
    mean, error = means.sel(scheme=scheme), errors.sel(scheme=scheme)
    half.errorbar(sigma.fermi_energy, mean, error, fmt=".-", label=scheme.capitalize())
half.legend(loc="center")
half.set(title="Half a Hall quantum", xlabel="$E_F$" + ENERGY, ylabel=r"$\sigma_{xy}$  [$e^2/h$]")

spin = tf.load("impurity.h5", "spin_z").spin_z.sel(magnetic=1).squeeze()
middle = slice(spin.x.size // 3, 2 * spin.x.size // 3)
near = spin.isel(x=middle, y=middle)
draw_map(ripples, near, "x", r"spin density of states  [$a/\hbar v$]", cmap="RdBu_r", robust=True)
ripples.set(title="A magnetic impurity", aspect="equal", **SITES)

current = tf.load("fraunhofer.h5", "junction").junction.squeeze()
junction.plot(current.flux_quanta, current, ".-")
junction.set(title="Josephson junction", xlabel="flux  [$h/2e$]", ylabel="current  [$ev/a$]")

ring = tf.load("luttinger.h5").sel(scheme="tangent", sample=0, y=0)
length = ring.x.size
steps = np.arange(1, length // 2 + 1)
chords = length / np.pi * np.sin(np.pi * steps / length)
for kappa in ring.kappa.values:
    chain = ring.sel(kappa=kappa, x=steps)
    pairs, noise = chain.pair_correlation, chain.pair_correlation_noise
    liquid.errorbar(chords, pairs, noise, fmt=".-", label=rf"$U = -{kappa} \times 2\pi v$")
liquid.legend(loc="lower left")
liquid.set(title="Luttinger liquid", xscale="log", yscale="log")
liquid.set(xlabel="chord distance  [$a$]", ylabel="pair correlation")
figure.savefig("overview.png", dpi=90)

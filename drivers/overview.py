"""The README's picture, from six results of the gallery in the current folder. Run these first:

for name in landau-fan hall-bar majorana vortex klein antilocalization; do
    mpirun -n 2 tfmpi run inputs/$name.toml
done
"""

import matplotlib.pyplot as plt
import numpy as np

import tfmpi as tf

figure, axes = plt.subplots(2, 3, figsize=(12, 6.6), layout="constrained")
fan, hall, metal, vortex, klein, scaling = axes.flat
ENERGY, SITES = r"  [$\hbar v/a$]", {"xlabel": "$x/a$", "ylabel": "$y/a$"}


def draw_map(panel, values, x, label, **style):
    values.plot(ax=panel, x=x, cbar_kwargs={"label": label}, **({"cmap": "magma"} | style))


density = tf.load("landau-fan.h5").density_of_states.mean("sample")
draw_map(fan, density, "flux_quanta", r"density of states  [$a/\hbar v$]", robust=True)
fan.set(title="Landau fan", xlabel="flux quanta", ylabel="$E$" + ENERGY)

bar = tf.load("hall-bar.h5", ["R_xy", "R_xx"]).mean("sample")
hall.plot(bar.B, bar.R_xy, ".-", bar.B, bar.R_xx, ".-")
hall.legend(["$R_{xy}$", "$R_{xx}$"])
hall.set(title="Hall bar", xlabel=r"$B$  [$\hbar/ea^2$]", ylabel="resistance  [$h/e^2$]")

local = tf.load("majorana.h5").local_density.sel(scheme="tangent")
geometric = local.x.size * local.y.size * np.exp(np.log(local + 1e-300).mean(("x", "y")))
draw_map(metal, geometric, "mean_mass", r"geometric mean density $\rho_g$", cmap="viridis")
metal.set(title="Majorana metal", xlabel="mean mass" + ENERGY, ylabel="disorder" + ENERGY)

mode = (abs(tf.load("vortex.h5").states.squeeze()) ** 2).sum("spinor")
draw_map(vortex, np.sqrt(mode.where(mode > 0)), "x", r"$|\chi|$")
vortex.set(title="Majorana pair in a vortex", aspect="equal", **SITES)

packet = tf.load("klein.h5", "density").density.sel({"method": "split-fft", "sample": 0}).sum("y")
draw_map(klein, packet, "x", r"$|\chi|^2$, summed over $y$")
klein.axvspan(275, 325, color="white", alpha=0.25, linewidth=0)
klein.set(title="Klein tunnelling through a barrier", xlabel="$x/a$", ylabel="$t$  [$a/v$]")

sigma = tf.load("antilocalization.h5", "conductivity").conductivity
means, errors = sigma.mean("sample"), sigma.std("sample") / np.sqrt(sigma.sample.size)
for strength in sigma.dV.values[::-1]:
    mean, error = means.sel(dV=strength), errors.sel(dV=strength)
    scaling.errorbar(sigma.L, mean, error, fmt=".-", label=f"disorder {strength}")
scaling.set(title="Antilocalization", xscale="log", xlabel="$L/a$", ylabel=r"$\sigma$  [$e^2/h$]")
scaling.set_xticks(sigma.L.values, sigma.L.values)
scaling.set_xticks([], minor=True)
scaling.legend(loc="upper left", ncols=2, fontsize="small")
scaling.set_ylim(top=1.3 * float(means.max()))
figure.savefig("overview.png", dpi=100)

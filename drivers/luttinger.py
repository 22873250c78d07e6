"""The correlations of an attractive ring, beside the power laws of bosonization. Run this first:

mpirun -n 2 tfmpi run inputs/luttinger.toml
"""

import matplotlib.pyplot as plt
import numpy as np

import tfmpi as tf

# The label of each result, and its exponent for the Luttinger parameter K.
LAWS = {
    "propagator": ("|propagator|", lambda K: (K + 1 / K) / 2),
    "pair_correlation": ("|pair correlation|", lambda K: 2 / K),
    "spin_correlation": (r"|correlation of $\sigma_z$|", lambda K: 2 * K),
}

data = tf.load("luttinger.h5").sel(sample=0, y=0, xyz="z")
length = data.x.size
data = data.sel(x=np.arange(1, length // 2 + 1))
chords = length / np.pi * np.sin(np.pi * data.x.values / length)
figure, axes = plt.subplots(
    data.scheme.size, 3, figsize=(12, 6.8), sharey="col", layout="constrained", squeeze=False
)
for row, scheme in zip(axes, data.scheme.values, strict=True):
    for panel, (name, (label, exponent)) in zip(row, LAWS.items(), strict=True):
        for colour, kappa in enumerate(data.kappa.values):
            chain = data.sel(scheme=scheme, kappa=kappa)
            values, errors = abs(chain[name].values), chain[f"{name}_noise"].values
            shown = values > np.fmax(2 * errors, 1e-10)
            text = rf"$\kappa$ = {kappa}" + ", too short" * bool(chain.suspect)
            points = chords[shown], values[shown], errors[shown]
            panel.errorbar(*points, fmt="o", markersize=3.5, color=f"C{colour}", label=text)
            power = exponent(float(chain.luttinger_parameter))
            if np.isfinite(power) and (is_far := shown & (chords > chords.max() / 2)).any():
                amplitude = np.median((values * chords**power)[is_far])
                panel.plot(chords, amplitude / chords**power, color=f"C{colour}", linewidth=1)
        panel.set(xscale="log", yscale="log", xlabel="chord distance  [$a$]", ylabel=label)
        panel.set_title(scheme)
    row[0].legend(frameon=False)
remark = "Lines have the slopes of bosonization. Points within two errors of zero are left out."
figure.supxlabel(remark, fontsize="small")
figure.savefig("luttinger.png", dpi=110)

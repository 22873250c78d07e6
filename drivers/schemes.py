"""The five schemes side by side: Table 1, computed from the operators; the gap that a staggered
potential opens; and the quasi-energies of Figs. 5 and 12. Ten seconds.

    python schemes.py
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import tfmpi as tf

SCHEMES = ("sine", "wilson", "susskind", "slac", "tangent")
SIZE = 7
BESIDE = 1e-5  # the tangent's pole, which no momentum may hit


def hamiltonian(scheme):
    """On the physical field, from all its levels and states."""
    found = tf.spectrum(tf.Model(tf.Lattice(SIZE, SIZE), scheme), 2 * SIZE**2, states=True)
    states = np.array([state.gather().ravel() for state in found.states])
    return states.T * found.energies @ states.conj()


def is_local(row):
    """Whether the first site is coupled to none but its eight neighbours."""
    couplings = np.roll(abs(row).reshape(SIZE, SIZE, 2), 1, (0, 1))
    couplings[:3, :3] = 0
    return couplings.max() < 1e-10


def momenta(values):
    return np.stack(np.meshgrid(values, values), axis=-1).reshape(-1, 2)


def gap(scheme, strength):
    model = tf.Model(tf.Lattice(2, 1), scheme, potential=f"{strength} * (-1)**x")
    return np.ptp(tf.bands(model, [[BESIDE, 0]], 2))


def table_row(scheme):
    h, model = hamiltonian(scheme), tf.Model(tf.Lattice(1, 1), scheme)
    sigma_y, sigma_z = (
        np.kron(np.eye(SIZE**2), s) for s in ([[0, -1j], [1j, 0]], [[1, 0], [0, -1]])
    )
    upper_band = tf.bands(model, momenta(np.pi * np.arange(8) / 4 + BESIDE))[:, 1]
    pencil = tf.matrices(model.replace(lattice=tf.Lattice(SIZE, SIZE)))
    has_local_pencil = all(
        is_local(matrix.convert("dense").getDenseArray()[0]) for matrix in pencil
    )
    answer = {True: "yes", False: "no"}
    return (
        scheme,
        answer[np.allclose(sigma_z @ h @ sigma_z, -h)],
        answer[np.allclose(sigma_y @ h.conj() @ sigma_y, h)],
        str(np.sum(upper_band < 10 * BESIDE)),
        answer[is_local(h[0])] + " (yes)" * bool(has_local_pencil and not is_local(h[0])),
        answer[gap(scheme, 0.5) < 10 * BESIDE],
    )


def draw_gaps(count):
    figure, panel = plt.subplots(layout="constrained")
    strengths = np.linspace(0, 0.6, count)
    for scheme, marker in zip(SCHEMES, "os+^d", strict=True):
        gaps = [gap(scheme, strength) for strength in strengths]
        panel.plot(strengths, gaps, marker=marker, fillstyle="none", label=scheme)
    panel.set(
        xlabel=r"$V$ of the potential $V (-1)^x$  [$\hbar v/a$]", ylabel=r"gap  [$\hbar v/a$]"
    )
    panel.legend()
    figure.savefig("gaps.png")


def draw_quasi_energies(count):
    """For dt = a/v. SLAC's are its energies, folded; the tangent's come from one real step."""
    k = 2 * np.pi * np.fft.fftshift(np.fft.fftfreq(count))
    slac = tf.bands(tf.Model(tf.Lattice(1, 1), "slac"), momenta(k))[:, 1].reshape(count, count)
    pulse = np.zeros((count, count, 2))
    pulse[0, 0, 0] = 1
    model = tf.Model(tf.Lattice(count, count))
    *_, (_, state) = tf.evolve(model, pulse, dt=1, steps=1, method="split-fft")
    cosine = np.fft.fftshift(np.fft.fft2(state.gather()[..., 0])).real
    surfaces = {"tangent": np.arccos(cosine.clip(-1, 1)), "SLAC": np.arccos(np.cos(slac))}
    figure, axes = plt.subplots(1, 2, figsize=(11, 5), subplot_kw={"projection": "3d"})
    for panel, (name, surface) in zip(axes, surfaces.items(), strict=True):
        for sign in (-1, 1):
            panel.plot_surface(
                *np.meshgrid(k, k), sign * surface, cmap="coolwarm", vmin=-np.pi, vmax=np.pi
            )
        panel.set(
            title=name, xlabel="$k_x a$", ylabel="$k_y a$", zlabel=r"$\varepsilon\, \delta t$"
        )
        panel.view_init(elev=14, azim=-62)
    figure.savefig("quasi-energies.png", bbox_inches="tight", pad_inches=0.3)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, default=41, help="along each axis of a figure")
points = parser.parse_args().points
heading = ("scheme", "chiral", "symplectic", "Dirac points", "local", "protected")
for row in (heading, *map(table_row, SCHEMES)):
    print("".join(cell.ljust(14) for cell in row).rstrip())
draw_gaps(points // 3)
draw_quasi_energies(points)

"""Random smooth models with default settings, against the Dirac equation in plane waves."""

import numpy as np
import pytest
from dense import SIGMA_X, SIGMA_Y, SIGMA_Z, assert_close, dirac_model

import tfmpi as tf

pytestmark = pytest.mark.filterwarnings("error")
HARMONICS = np.array([(1, 0), (0, 1), (1, 1), (1, -1)])
POINTS = 11  # of the grid that carries the plane waves


class Sample:
    """A torus of side 1, with fields of a few harmonics. Energies are in units of ħv/L."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.cones = (1, -1) if seed % 4 == 1 else (1,)
        self.has_pairing, self.twists = seed % 4 == 2, rng.choice([0, np.pi], 2)
        names = "potential", "mass", "x", "a_x", "a_y", "gap"
        self.means = {name: rng.choice([0, 1]) * rng.uniform(-2, 2) for name in names}
        self.waves = {
            name: rng.choice([0, 1, 1]) * rng.normal(size=(4, 2)) @ [0.5, 0.5j] for name in names
        }

    def field(self, name, size, shift=(0, 0)):
        positions = (np.moveaxis(np.indices((size, size)), 0, -1) + shift) / size
        return (
            self.means[name]
            + (np.exp(2j * np.pi * positions @ HARMONICS.T) @ self.waves[name]).real
        )

    def model(self, size):
        on = {name: self.field(name, size) / size for name in self.means}
        links = self.field("a_x", size, (0.5, 0)) / size, self.field("a_y", size, (0, 0.5)) / size
        return tf.Model(
            tf.Lattice(size, size, self.twists),
            potential=on["potential"],
            mass=on["mass"],
            vector_potential=links,
            cones=self.cones,
            terms=[("x", on["x"])] + [("x0", on["gap"])] * (len(self.cones) == 2),
            pairing=on["gap"] if self.has_pairing else None,
        )

    def levels(self):
        on, derivatives = {name: self.field(name, POINTS).ravel() for name in self.means}, []
        for twist in self.twists:
            k = 2 * np.pi * (np.arange(POINTS) - POINTS // 2) + twist
            waves = np.exp(1j * np.outer(np.arange(POINTS) / POINTS, k)) / np.sqrt(POINTS)
            derivatives.append(waves * k @ waves.conj().T)
        k_x = np.kron(derivatives[0], np.eye(POINTS)) + np.diag(on["a_x"])
        k_y = np.kron(np.eye(POINTS), derivatives[1]) + np.diag(on["a_y"])
        onsite = [(np.eye(2), on["potential"]), (SIGMA_Z, on["mass"]), (SIGMA_X, on["x"])]
        onsite += [(np.kron(SIGMA_X, np.eye(2)), on["gap"])] * (len(self.cones) == 2)
        kinetic = np.kron(k_x, SIGMA_X) + np.kron(k_y, SIGMA_Y)
        gap = on["gap"] if self.has_pairing else None
        return np.linalg.eigvalsh(dirac_model(lambda v: v * kinetic, self.cones, onsite, gap))


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.long) for n in range(4, 40))]
)
def test_no_level_is_missing_or_spurious_and_each_is_right(seed):
    sample, size = Sample(seed), 32 + seed // 4 % 2
    exact = sample.levels()
    # The window's edge lies in the widest gap that it can, so that no level crosses it.
    sizes = np.sort(abs(exact[(abs(exact) > 6) & (abs(exact) < 12)]))
    edge = sizes[np.argmax(np.diff(sizes)) :][:2].mean()
    found = size * tf.spectrum(sample.model(size), window=(-edge / size, edge / size)).energies
    # That is the tangent's own error, E³/12, at the edge.
    assert_close(found, exact[abs(exact) < edge], 12**3 / 12 / size**2)

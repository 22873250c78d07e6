"""Discretizations of the Dirac operator. A new one is a class here, and an entry in SCHEMES."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import linalg, sparse

from tfmpi._types import Array, Sparse
from tfmpi.model.patch import Patch, dagger, diagonal, spin
from tfmpi.model.spinor import SIGMA_0, SIGMA_X, SIGMA_Y, SIGMA_Z

Pairs = list[tuple[Sparse, Sparse]]


class Kinetic(NamedTuple):
    """The free equation, matrix ψ = E left right ψ, for the physical field χ = right ψ.

    A scheme with an ordinary eigenproblem has no `left` and `right`.
    """

    matrix: Sparse
    left: Sparse | None = None
    right: Sparse | None = None


class Derivative(NamedTuple):
    """By the phase of each link along one axis. It is a list of pairs (L, R) of matrices, which
    stand for L[n]† R[n]. Those are their rows on the site n from which the link starts.

    kinetic: the derivative is the sum of these, plus its adjoint.
    phi: that of Φ is the sum of these.
    """

    kinetic: Pairs
    phi: Sequence[tuple[Sparse, Sparse]] = ()


@dataclass(frozen=True)
class Scheme(ABC):
    wilson_mass: float = 1.0

    takes_flux: ClassVar[bool] = True
    # Whether σ_z anticommutes with the free Hamiltonian, which opens the chiral fast path.
    is_chiral: ClassVar[bool] = True
    # A nonlocal scheme sees the whole lattice as its patch, and so has a size limit.
    is_local: ClassVar[bool] = True
    # For estimates: the number of Dirac cones, and the energy at which the clean bands end.
    cones: ClassVar[int] = 1
    band_edge: ClassVar[float] = np.inf

    @abstractmethod
    def kinetic(self, patch: Patch) -> Kinetic: ...

    def derivative(self, patch: Patch, axis: int) -> Derivative:
        """Only equilibrium currents need it, and only of a local scheme."""
        raise NotImplementedError


def _sine(translation: Sparse) -> Sparse:
    return (translation - dagger(translation)) / 2j


class Sine(Scheme):
    """σ_x sin k_x + σ_y sin k_y."""

    cones = 4
    band_edge = np.sqrt(2)

    @property
    def hops(self) -> list[Array]:
        """The matrices that multiply T_x and T_y."""
        return [SIGMA_X / 2j, SIGMA_Y / 2j]

    def kinetic(self, patch: Patch) -> Kinetic:
        forwards = sum(spin(*pair) for pair in zip(self.hops, patch.translations, strict=True))
        return Kinetic(forwards + dagger(forwards))

    def derivative(self, patch: Patch, axis: int) -> Derivative:
        hop = spin(1j * self.hops[axis], patch.translations[axis])
        return Derivative([(spin(SIGMA_0, patch.one), hop)])


class Wilson(Sine):
    """The sine scheme plus m_0 σ_z (2 − cos k_x − cos k_y)."""

    is_chiral = False
    cones = 1
    band_edge = 4.0

    @property
    def hops(self) -> list[Array]:
        return [hop - self.wilson_mass * SIGMA_Z / 2 for hop in super().hops]

    def kinetic(self, patch: Patch) -> Kinetic:
        return Kinetic(
            super().kinetic(patch).matrix + spin(2 * self.wilson_mass * SIGMA_Z, patch.one)
        )


class Susskind(Scheme):
    """Spin down on the sites, and spin up on the centres of the squares."""

    cones = 2
    band_edge = 2.0
    _RAISING = np.array([[0, 1], [0, 0]]) / np.sqrt(2)

    def kinetic(self, patch: Patch) -> Kinetic:
        to_x, to_y, across = self._hops(patch)
        up_from_down = spin(self._RAISING, patch.one - 1j * (to_x - to_y) - across)
        return Kinetic(up_from_down + dagger(up_from_down))

    def derivative(self, patch: Patch, axis: int) -> Derivative:
        (to_x, to_y, across), (t_x, t_y) = self._hops(patch), patch.translations
        by_flux = (2j * across - to_x - to_y) / 4
        # A link also borders the square behind it.
        if axis == 0:
            pairs = [(patch.one, to_x - 1j * across + by_flux)]
            pairs += [(dagger(t_y), -dagger(t_y) @ by_flux)]
        else:
            pairs = [
                (patch.one, -to_y - by_flux),
                (dagger(t_x), dagger(t_x) @ (by_flux - 1j * across)),
            ]
        return Derivative([(spin(SIGMA_0, a), spin(self._RAISING, b)) for a, b in pairs])

    def _hops(self, patch: Patch) -> tuple[Sparse, Sparse, Sparse]:
        """From the centre to the corners. They cut a square in four, each with a quarter flux."""
        t_x, t_y = patch.translations
        loop = (t_x @ t_y).multiply((t_y @ t_x).conj()).sum(axis=1)
        quarter = diagonal(np.exp(-0.25j * np.angle(np.asarray(loop))))
        return quarter @ t_x, dagger(quarter) @ t_y, quarter @ quarter @ t_x @ t_y


class Slac(Scheme):
    """σ_x k_x + σ_y k_y inside the Brillouin zone: a sawtooth, which couples whole rows."""

    takes_flux = False
    is_local = False
    band_edge = np.pi * np.sqrt(2)

    def kinetic(self, patch: Patch) -> Kinetic:
        lattice = patch.lattice

        def momentum(axis: int) -> Sparse:
            k = lattice.momenta(axis)
            column = np.fft.ifft(k) * np.exp(1j * lattice.twist(axis) * np.arange(len(k)) / len(k))
            return sparse.coo_array(linalg.toeplitz(column))

        k_x = sparse.kron(momentum(0), sparse.eye_array(lattice.ny), format="coo")
        k_y = sparse.kron(sparse.eye_array(lattice.nx), momentum(1), format="coo")
        return Kinetic(spin(SIGMA_X, k_x) + spin(SIGMA_Y, k_y))


class Tangent(Scheme):
    """2 σ_x tan(k_x/2) + 2 σ_y tan(k_y/2), as the paper's generalized eigenproblem on the sites."""

    def kinetic(self, patch: Patch) -> Kinetic:
        t_x, t_y = patch.translations
        f_x, f_y = (patch.one + t_x) / 2, (patch.one + t_y) / 2
        phi = spin(SIGMA_0, (f_x @ f_y + f_y @ f_x) / 2)
        along_x = dagger(f_y) @ _sine(t_x) @ f_y
        along_y = dagger(f_x) @ _sine(t_y) @ f_x
        return Kinetic(spin(SIGMA_X, along_x) + spin(SIGMA_Y, along_y), dagger(phi), phi)

    def derivative(self, patch: Patch, axis: int) -> Derivative:
        t, t_across = patch.translations[axis], patch.translations[1 - axis]
        sigma, sigma_across = (SIGMA_X, SIGMA_Y)[axis], (SIGMA_Y, SIGMA_X)[axis]
        f, f_across = (patch.one + t) / 2, (patch.one + t_across) / 2
        kinetic = [
            (spin(sigma, f_across), spin(SIGMA_0, t @ f_across / 2)),
            (spin(sigma_across, _sine(t_across) @ f), spin(SIGMA_0, 0.5j * t)),
        ]
        phi = [(patch.one, 0.25j * t @ f_across), (dagger(f_across), 0.25j * t)]
        return Derivative(kinetic, [(spin(SIGMA_0, a), spin(SIGMA_0, b)) for a, b in phi])


SCHEMES: dict[str, type[Scheme]] = {
    "sine": Sine,
    "wilson": Wilson,
    "susskind": Susskind,
    "slac": Slac,
    "tangent": Tangent,
    "link": Tangent,
    "paper": Tangent,
}

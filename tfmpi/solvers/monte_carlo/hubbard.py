"""The models that have no sign problem, as the dense matrices that a chain works with.

Attraction is decoupled by an auxiliary field which keeps time reversal. In a plane,
every matrix [spin, site] then has the form [[a, −c*], [c, a*]], and a determinant that is not
negative. On a ring the two movers decouple, and the left movers' matrices are the conjugates of the
right movers'. Exchanging their particles and holes turns repulsion into attraction.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.lattice import Lattice
from tfmpi.model.spinor import SIGMA_0, SIGMA_X, SIGMA_Y
from tfmpi.model.system import System

DISPERSIONS: dict[str, Callable[[Array], Array]] = {
    **dict.fromkeys(("tangent", "link", "paper"), lambda k: 2 * np.tan(k / 2)),
    "slac": lambda k: k,
    "sine": np.sin,
}
_SIGN_PROBLEM = "which gives Monte Carlo a sign problem"


@dataclass(frozen=True, eq=False)
class Hubbard:
    """The free model, plus U Σ (n↑ − ½)(n↓ − ½)."""

    system: System
    interaction: float

    @cached_property
    def lattice(self) -> Lattice:
        """Nothing moves along an axis of one site, whatever its boundary."""
        given = self.system.lattice
        along_x, along_y = (given.twist(axis) * (given.size[axis] > 1) for axis in (0, 1))
        return Lattice(given.nx, given.ny, (along_x, along_y))

    @cached_property
    def is_ring(self) -> bool:
        return min(self.lattice.size) == 1

    @property
    def is_symmetric(self) -> bool:
        """Under the exchange of particles and holes, which reverses the whole Ising field."""
        return not self.system.has("potential")

    @property
    def size(self) -> int:
        """Of the matrices."""
        return self.lattice.sites * (1 if self.is_ring else 2)

    @property
    def forward(self) -> Array:
        """The projector on the spin that points along the ring, or else along x."""
        return np.asarray((SIGMA_0 + (SIGMA_Y if self.lattice.nx == 1 else SIGMA_X)) / 2)

    @property
    def luttinger_parameter(self) -> float | None:
        """K by bosonization, where that applies."""
        strength = self.interaction / (2 * math.pi * abs(self.system.cones[0]))
        is_helical = self.is_ring and self.system.scheme != "sine"
        if not is_helical or self.system.has("potential") or abs(strength) >= 1:
            return None
        return math.sqrt((1 - strength) / (1 + strength))

    def of_momentum(self, function: Callable[[Array], Array], axis: int) -> Array:
        """A function of the momentum along one axis, as a matrix on the sites."""
        k = self.lattice.momenta(axis)
        waves = np.exp(1j * np.outer(np.arange(len(k)), k))
        factors = [np.eye(n, dtype=complex) for n in self.lattice.size]
        factors[axis] = waves * function(k) @ waves.conj().T / len(k)
        return np.kron(*factors)

    def hamiltonian(self) -> Array:
        """Without the interaction. On a ring, that of the spin `forward`."""
        (velocity,), dispersion = self.system.cones, DISPERSIONS[self.system.scheme]
        k_x, k_y = (velocity * self.of_momentum(dispersion, axis) for axis in (0, 1))
        potential = np.diag(self.system.fields["potential"].whole().ravel())
        if self.is_ring:
            return np.asarray(k_x + k_y + potential)
        return np.kron(SIGMA_X, k_x) + np.kron(SIGMA_Y, k_y) + np.kron(SIGMA_0, potential)

    def completed(self, columns: Array) -> Array:
        """A matrix from its first columns, one for each site. Products need only find those."""
        if self.is_ring:
            return columns
        sites = self.lattice.sites
        whole = np.empty((2 * sites, 2 * sites), complex)
        whole[:, :sites] = columns
        np.conjugate(-columns[sites:], out=whole[:sites, sites:])
        np.conjugate(columns[:sites], out=whole[sites:, sites:])
        return whole

    def adjoint(self, columns: Array) -> Array:
        """Its first columns, from those of the matrix."""
        sites, result = self.lattice.sites, np.empty(columns.shape, complex)
        np.conjugate(columns[:sites].T, out=result[:sites])
        if not self.is_ring:
            np.negative(columns[sites:].T, out=result[sites:])
        return result

    def excess(self, green: Array) -> float:
        """The particles beyond half filling. With repulsion, right movers less left ones."""
        return float(self.lattice.sites * (1 - 2 * green.trace().real / self.size))

    def by_spin(self, green: Array) -> Array:
        """⟨c c†⟩ of both spins, as [spin, spin, site, site]."""
        sites = self.lattice.sites
        if not self.is_ring:
            return green.reshape(2, sites, 2, sites).transpose(0, 2, 1, 3)
        backward = np.eye(sites) - green.conj().T if self.interaction > 0 else green.conj()
        parts = np.multiply.outer(self.forward, green - backward)
        return np.asarray(parts + np.multiply.outer(SIGMA_0, backward))


def checked_hubbard(system: System, interaction: float) -> Hubbard:
    system.refuse_time_dependence("Monte Carlo")
    system.refuse_drive("Monte Carlo")
    _refuse_broken_time_reversal(system)
    hubbard = Hubbard(system, interaction)
    for axis in filter(hubbard.lattice.has_pole, () if system.scheme == "sine" else (0, 1)):
        problem = (
            "this lattice contains k = π, where tangent and SLAC fermions have no time reversal. "
            'Use an odd size with boundary = "periodic", or an even one with "antiperiodic".'
        )
        raise InputError(problem, ("nx", "ny")[axis], system.lattice.size[axis])
    if interaction > 0 and (system.has("potential") or not hubbard.is_ring):
        raise InputError(
            "repulsion has a sign problem, except on a ring (ny = 1) without a potential. Use such "
            "a ring, or an attraction, which is negative.",
            "interaction",
            interaction,
        )
    return hubbard


def _refuse_broken_time_reversal(system: System) -> None:
    if system.scheme not in DISPERSIONS:
        problem = f"this scheme breaks time reversal, {_SIGN_PROBLEM}."
        raise InputError(f'{problem} Use "tangent", "slac" or "sine".', "scheme", system.scheme)
    if len(system.cones) > 1:
        raise InputError("Monte Carlo is for one cone. Give one velocity.", "cones", system.cones)
    if system.spinor.has_holes:
        problem = "Monte Carlo needs a conserved charge, and finds the pairing by itself."
        raise InputError(f"{problem} Leave this out.", "pairing")
    if not system.is_plain_cone:
        problem = "Monte Carlo is for a uniform, round cone of order 2, with the velocity of cones."
        raise InputError(problem, system.features()[-1].split()[0])
    others = ["mass"] * system.has("mass") + [name for name in system.features() if name != "cones"]
    if others:
        problem = f"every field but the potential breaks time reversal, {_SIGN_PROBLEM}."
        raise InputError(f"{problem} Leave this out.", others[0])
    lattice = system.lattice
    if lattice.has_walls or any(abs(math.sin(lattice.twist(axis))) > 1e-12 for axis in (0, 1)):
        problem = f"walls and twists break time reversal, {_SIGN_PROBLEM}."
        key = "boundary" if lattice.region is None else "shape"
        raise InputError(f"{problem} Use a periodic or an antiperiodic rectangle.", key)

"""The mean fields, as [potential, exchange along x, y and z, Re Δ, Im Δ] on each site.

On a site with the density n, the spin s and the pair amplitude F, Hubbard's term has the energy
U [(n² − s²)/4 + |F|²]. Its derivatives are the potential U n/2, the exchange field −U s/2, and the
gap U F. The last is kept only where U attracts.

The Hartree potential has the kernel 2πα [1 − exp(−2qd)]/q, under a gate at the distance d.
Along an axis that wraps, q takes the lattice's momenta. Along an open one it is integrated over the
zone by Gauss's rule, so that there are no periodic images.
"""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special
from scipy.sparse import linalg

from tfmpi._types import Array
from tfmpi.model.fields import plus
from tfmpi.model.model import Model, field_values
from tfmpi.model.resampling import Sampled
from tfmpi.model.system import System
from tfmpi.solvers.green.equilibrium import Equilibrium
from tfmpi.solvers.green.sea import spurious_spin

_SEED = np.array([0, 0.1, 0.05, 1])  # for a repulsion, in units of the largest seed
_ROUNDING = 1e-11  # a field below this would only hide a symmetry from other solvers
_LEAST_GAP = 1e-11  # of the largest. London's phase counts a site with less as normal


class Coulomb:
    """Without a gate, a sample that wraps has a uniform background, which cancels its charge."""

    def __init__(self, system: System, alpha: float, gate_distance: float | None) -> None:
        lattice, self._waves, momenta, weights = system.lattice, [], [], []
        for axis, size in enumerate(lattice.size):
            q, weight = 2 * np.pi * np.fft.fftfreq(size), np.full(size, 1 / size)
            if not lattice.wraps(axis):
                nodes, halves = special.roots_legendre(size + 16)  # on each side of the cusp at 0
                q = np.pi / 2 * np.append(nodes + 1, -nodes - 1)
                weight = np.tile(halves / 4, 2)
            self._waves.append(np.exp(-1j * np.outer(q, system.rule.positions(size))))
            momenta.append(q)
            weights.append(weight)
        q = np.hypot.outer(*momenta)
        if gate_distance is None:
            kernel = 1 / np.where(q > 0, q, np.inf)
        else:
            kernel = 2 * gate_distance * special.exprel(-2 * gate_distance * q)
        self._kernel = 2 * np.pi * alpha * kernel * np.outer(*weights)
        self._inside = lattice.inside(range(lattice.nx))
        self._has_background = gate_distance is None and (lattice.wraps(0) or lattice.wraps(1))
        self._of_the_sea = 1 + math.pi * alpha / 8 * (1 / system.cone_speeds).sum()

    def potential(self, density: Array) -> Array:
        along_x, along_y = self._waves
        spectrum = self._kernel * (along_x @ self._neutral(density) @ along_y.T)
        return self._neutral((along_x.conj().T @ spectrum @ along_y.conj()).real)

    def screened(self, potential: Array, compressibility: Array) -> Array:
        """By Thomas and Fermi, for this density of states on each site."""
        root = np.sqrt(compressibility / self._of_the_sea)

        def dielectric(scaled: Array) -> Array:
            induced = self.potential(root * scaled.reshape(root.shape))
            return np.asarray(scaled + (root * induced).ravel())

        operator = linalg.LinearOperator((root.size,) * 2, dielectric, dtype=float)
        scaled, _ = linalg.cg(operator, (root * potential).ravel(), rtol=1e-8)
        induced = self.potential(root * scaled.reshape(root.shape))
        return np.asarray((potential - induced) / self._of_the_sea)

    def _neutral(self, values: Array) -> Array:
        return np.asarray(
            (values - self._has_background * values[self._inside].mean()) * self._inside
        )


@dataclass(frozen=True, eq=False)
class MeanFields:
    """interaction: U as [x, y], which is zero outside the sample."""

    bare: Model
    temperature: float
    fermi_energy: float
    interaction: Array
    coulomb: Coulomb | None

    @property
    def attracts(self) -> bool:
        return bool(self.interaction.min() < 0)

    def digest(self) -> str:
        """A task may solve several problems, and only equal ones may share a checkpoint."""
        bare, system = self.bare, self.bare.system
        maps = [*field_values(system, 0).values(), self.interaction]
        maps += [self.coulomb.potential(np.eye(*bare.lattice.size))] if self.coulomb else []
        arrays = [
            np.array(each, "complex64") for each in (*maps, *system.matrices, *system.polynomials)
        ]
        numbers = self.temperature, self.fermi_energy, bare.scheme, bare.cones, bare.order
        text = repr((numbers, bare.lattice.size, bare.lattice.ends)).encode()
        return hashlib.sha256(text + b"".join(map(bytes, arrays))).hexdigest()[:16]

    def seed(self) -> Array:
        """A gap or a mass well above its final size, so that an ordered state is met first."""
        fields, u = np.zeros((6, *self.interaction.shape)), self.interaction
        sizes = np.minimum(abs(u) / 4, self.bare.system.cone_speeds.min())
        fields[:4] = np.multiply.outer(_SEED, sizes * (u > 0))
        if self.attracts:
            own = self._own_gap_size
            model = self.bare.replace(pairing=self._as_field(abs(own) + sizes * (u < 0)))
            phases = np.exp(1j * model.system.pairing_phase.whole()) * np.where(own < 0, -1, 1)
            fields[4:] = sizes * (u < 0) * [phases.real, phases.imag]
        return fields

    def model(self, fields: Array) -> Model:
        fields = fields * (abs(fields).max(axis=(1, 2), keepdims=True) > _ROUNDING)
        bare, (potential, x, y, z) = self.bare, map(self._as_field, fields[:4])
        changes: dict[str, Any] = {"potential": plus(bare.potential, potential)}
        if self.interaction.any():
            changes |= {"mass": plus(bare.mass, z), "terms": [*bare.terms, ("x", x), ("y", y)]}
        if self.attracts:
            gap = self._own_gap + fields[4] + 1j * fields[5]
            sizes = np.maximum(abs(gap), _LEAST_GAP * abs(gap).max() * (self.interaction < 0))
            changes |= {"pairing": self._as_field(sizes), "pairing_phase": 0}
            london = bare.replace(**changes).system.pairing_phase.whole()
            changes["pairing_phase"] = self._as_field(np.angle(gap * np.exp(-1j * london)))
        if self.attracts or bare.system.spinor.has_holes:
            changes["fermi_energy"] = self.fermi_energy
        return bare.replace(**changes)

    def made_by(self, state: Equilibrium) -> Array:
        fields, u = np.zeros((6, *self.interaction.shape)), self.interaction
        fields[0] = u * state.density() / 2
        if self.coulomb:
            fields[0] += self.coulomb.potential(state.density())
        if u.any():
            fields[1:4] = -u * np.moveaxis(state.spin(), -1, 0) / 2
        if self.attracts:
            gap = np.minimum(u, 0) * state.pair_amplitude()
            fields[4:] = gap.real, gap.imag
        return fields

    def counted_twice(self, state: Equilibrium, fields: Array) -> float:
        """The energy of these fields in that state, less the interaction's own."""
        amplitude = state.pair_amplitude() if self.attracts else 0 * fields[0]
        conjugates = [state.density(), *np.moveaxis(state.spin(), -1, 0)]
        conjugates += [2 * amplitude.real, 2 * amplitude.imag]
        of_the_pole = np.vdot(np.moveaxis(spurious_spin(self.bare.system), -1, 0), fields[1:4])
        return float(np.vdot(conjugates, fields - self.made_by(state) / 2) + of_the_pole)

    def preconditioned(self, misfit: Array) -> Array:
        """A metal would answer long waves in the potential far too strongly."""
        if not self.coulomb:
            return misfit
        return np.array([self.coulomb.screened(misfit[0], self._compressibility), *misfit[1:]])

    @cached_property
    def _compressibility(self) -> Array:
        """Of the local cones, if the potential's variations are screened."""
        system, lines = self.bare.system, range(self.bare.lattice.nx)
        inside, potential = system.lattice.inside(lines), system.fields["potential"].whole()
        doping, warmth = abs(self.fermi_energy - potential[inside].mean()), self.temperature
        energy = 2 * warmth * np.logaddexp(doping / (2 * warmth), -doping / (2 * warmth))
        gaps = system.gaps.sizes(lines) * system.cone_speeds.min()
        is_metal = special.expit((doping - gaps) / warmth + 1)
        return np.asarray(energy / (2 * np.pi) * (system.cone_speeds**-2).sum() * is_metal * inside)

    @cached_property
    def _own_gap_size(self) -> Array:
        return self.bare.system.fields["pairing"].whole()

    @cached_property
    def _own_gap(self) -> Array:
        own = self._own_gap_size
        return own * np.exp(1j * self.bare.system.pairing_phase.whole()) if own.any() else own

    def _as_field(self, values: Array) -> Any:
        return values if self.bare.order == 2 else Sampled(values.copy())

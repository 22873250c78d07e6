"""The explicit scheme on a staggered space-time lattice, which has a second cone.

u lives on (n, m) and (n + ½, m + ½); v on (n + ½, m) and (n, m + ½), half a step later.
The variables of a cell are these four, in this order.
"""

import numpy as np

from tfmpi._types import Array
from tfmpi._warnings import warn_on_first_rank
from tfmpi.errors import InputError
from tfmpi.linalg.operators import Workspace
from tfmpi.model.packet import WavePacket, envelope, spinor_of
from tfmpi.model.system import System
from tfmpi.parallel.slab import Slab
from tfmpi.solvers import memory
from tfmpi.solvers.evolution.stepper import Stepper, fields_at, refuse_all_but
from tfmpi.solvers.progress import note_algorithm
from tfmpi.solvers.state import density_of

_MAX_SWING = 0.1
_OFFSETS = ((0, 0), (0.5, 0.5), (0.5, 0), (0, 0.5))


class Leapfrog(Stepper):
    variables_per_component = 2  # one on each of two sublattices

    def __init__(self, system: System, slab: Slab, dt: float, space: Workspace) -> None:
        super().__init__(system, slab, dt, space)
        note_algorithm("evolution", "leapfrog")
        self._initial_norm = 0.0
        self._static = (
            None if self.fields_change else [self._factors(spin, 0, dt) for spin in (0, 1)]
        )

    @classmethod
    def refuse_unsuited(cls, system: System, dt: float) -> None:
        # It is a scheme of its own, which is nearest to Susskind's.
        features = ["terms"] if all(term.is_diagonal for term in system.terms) else []
        refuse_all_but(system, "leapfrog", ("tangent", "link", "paper", "susskind"), features)
        if abs(dt) > np.sqrt(0.5) * (1 + 1e-12):
            raise InputError("leapfrog is unstable above 1/√2 = 0.70710678. Use less.", "dt", dt)

    @classmethod
    def memory(cls, system: System, dt: float, ranks: int) -> float:
        return memory.vectors(system, 14)

    def advance(self, variables: Array, first: int, last: int) -> Array:
        u, v = np.split(np.moveaxis(variables, -1, 0).copy(), 2)
        for step in range(first, last):
            u = self._updated(0, u, v, (step + 0.5) * self.dt, self.dt)
            v = self._updated(1, v, u, (step + 1) * self.dt, self.dt)
        return np.stack([*u, *v], axis=-1)

    def check_norm(self, before: float, after: float, first: int, last: int) -> None:
        """Leapfrog conserves another quadratic form, about which the norm swings."""
        if not np.isfinite(after):
            super().check_norm(before, after, first, last)
        self._initial_norm = self._initial_norm or before
        if abs(after / self._initial_norm - 1) > _MAX_SWING:
            warn_on_first_rank(
                "leapfrog's density",
                f"by step {last}, leapfrog's total density has changed by a factor "
                f"{after / self._initial_norm:.3g}. Rough fields excite short waves, whose "
                'norm it does not keep. Use a dt well below 1/√2, or method = "split-fft".',
            )

    def from_packet(self, packet: WavePacket) -> Array:
        spinor = np.repeat(spinor_of(packet, self.system, "slac"), 2)  # that of the continuum
        fields = [envelope(packet, self.system, self.slab.lines, offset) for offset in _OFFSETS]
        return self.normalized(self._staggered_in_time(spinor[:, None, None] * fields))

    def from_field(self, chi: Array) -> Array:
        fields = np.array([self._moved(chi[..., n // 2], n, 1) for n in range(4)])
        norm = np.sqrt(self.slab.comm.sum(density_of(chi).sum()))
        return np.asarray(norm * self.normalized(self._staggered_in_time(fields)))

    def to_field(self, variables: Array, step: int) -> Array:
        """u and v on the sites, at one time. Each takes its phase from the mean of its two
        sublattices, and its size from their mean density, or the second cone would not show."""
        u, v = np.split(np.moveaxis(variables, -1, 0), 2)
        v = self._updated(1, v, u, (step + 0.25) * self.dt, -self.dt / 2)
        sums, densities = np.zeros((*self.slab.shape, 2), complex), np.zeros((*self.slab.shape, 2))
        for n, field in enumerate([*u, *v]):
            sums[..., n // 2] += self._moved(field, n, -1)
            densities[..., n // 2] += self._moved(abs(field) ** 2, n, -1, twisted=False)
        return np.asarray(np.sqrt(densities / 2) * np.exp(1j * np.angle(sums)))

    def _staggered_in_time(self, fields: Array) -> Array:
        u, v = np.split(fields, 2)
        return np.stack([*u, *self._updated(1, v, u, self.dt / 4, self.dt / 2)], axis=-1)

    def _updated(self, spin: int, own: Array, other: Array, time: float, dt: float) -> Array:
        """(1 + iw) u' = (1 − iw) u − dt (D_x − iD_y) v, and the same for v with D_x + iD_y."""
        a, b = other

        def ahead(field: Array, axis: int) -> Array:
            return np.asarray(self._shifted(field, axis, 1) - field)

        def behind(field: Array, axis: int) -> Array:
            return np.asarray(field - self._shifted(field, axis, -1))

        if spin == 0:
            slopes = [behind(a, 0) - 1j * behind(b, 1), ahead(b, 0) - 1j * ahead(a, 1)]
        else:
            slopes = [ahead(a, 0) + 1j * behind(b, 1), behind(b, 0) + 1j * ahead(a, 1)]
        keep, drive = (
            self._static[spin] if self._static and dt == self.dt else self._factors(spin, time, dt)
        )
        return np.asarray(keep * own - drive * np.stack(slopes))

    def _factors(self, spin: int, time: float, dt: float) -> tuple[Array, Array]:
        """All four variables of a cell feel the fields on its site."""
        w = fields_at(self.system, self.slab, time).diagonal()[..., spin] * dt / 2
        return (1 - 1j * w) / (1 + 1j * w), dt / (1 + 1j * w)

    def _moved(self, field: Array, variable: int, step: int, twisted: bool = True) -> Array:
        """Interpolated from the sites to the places of that variable (step 1), or back (-1)."""
        for axis in np.flatnonzero(_OFFSETS[variable]).tolist():
            field = (field + self._shifted(field, axis, step, twisted)) / 2
        return field

    def _shifted(self, field: Array, axis: int, step: int, twisted: bool = True) -> Array:
        """The field at the next site (step 1) or the one before (step -1)."""
        lines, result = self.slab.lines, np.roll(field, -step, axis)
        edge = -1 if step > 0 else 0
        twist = np.exp(1j * step * self.system.lattice.twist(axis)) if twisted else 1
        if axis == 1:
            result[:, edge] *= twist
        elif lines:
            crosses = lines.stop == self.slab.nx if step > 0 else lines.start == 0
            result[edge] = self.slab.neighbour(field, step)[0] * (twist if crosses else 1)
        return result

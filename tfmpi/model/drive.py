"""A periodic drive, as static terms between copies of the cones.

A state is Σ u_n exp[−i(E + nΩ)t], and H(t) = Σ H_k exp(−ikΩt). So the copy n lies lower by nΩ, and
H_k couples the copy n − k to it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.model.fields import Field, Size
from tfmpi.model.onsite import Term
from tfmpi.model.spinor import Spinor

MAX_HARMONICS = 100
# Shares of a state's weight: in the default's outermost harmonics, and beyond too few.
NEGLIGIBLE, TOO_MUCH = 1e-4, 1e-2


class Coupling(NamedTuple):
    """A part of H_k: a matrix on the spinor of one copy, times a complex field [x, y]."""

    k: int
    matrix: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Drive:
    """given: the harmonics on each side of the central one, or None for enough.
    couplings: for k ≥ 0, less the terms as they are at t = 0.
    links: the mean phases [axis, x, y], less those at t = 0.
    """

    frequency: float
    given: int | None
    couplings: tuple[Coupling, ...] = ()
    links: Array | None = None
    may_grow: bool = False  # whether the number of harmonics is left to tfmpi

    @property
    def harmonics(self) -> int:
        return self.enough if self.given is None else self.given

    @property
    def enough(self) -> int:
        """So many that the outermost hardly matter to a level that is not resonant."""
        mattering = int(np.count_nonzero(self._weight_from[1:] > NEGLIGIBLE))
        return mattering + self.longest_step if self._indices.any() else 0

    @property
    def longest_step(self) -> int:
        """The highest k that matters."""
        return int(np.flatnonzero(self._indices >= 0.03 * self._indices.max())[-1]) + 1

    def check(self) -> None:
        if (lost := self._weight_from[self.harmonics + 1]) > TOO_MUCH:
            raise self.too_few(f"up to {lost:.0%} of a state lies beyond them")

    def leaks(self, spinor: Spinor) -> Array:
        """For each component, a bound on what H takes from it into harmonics that are left out."""
        norms = self._indices * (np.arange(len(self._indices)) + 1) * self.frequency / 2
        from_each = np.append(norms[::-1].cumsum()[::-1], np.zeros(spinor.copies))
        return np.asarray(from_each[spinor.harmonics - abs(spinor.sidebands)])

    def too_few(self, cause: str) -> ConvergenceError:
        return ConvergenceError(
            f"harmonics = {self.harmonics} is too few for this drive, since {cause}. Leave that "
            "out, and tfmpi takes enough."
        )

    def terms(self, spinor: Spinor, size: Size) -> list[Term]:
        copies, charges = spinor.copies, 1 + spinor.has_holes
        terms = [Term(np.diag(-self.frequency * spinor.sidebands), Field("frequency", 1, size))]
        for k, matrix, values in self.couplings:
            blocks = matrix.reshape(charges, -1, charges, len(matrix) // charges)
            for phase, part in (1, values.real), (1j, values.imag):
                steps = phase * np.eye(copies, k=-k)
                steps = steps + steps.conj().T if k else steps
                whole = np.einsum("nm,qapb->qnapmb", steps, blocks).reshape(spinor.size, -1)
                terms.append(Term(whole, Field("drive", part, size)))
        return terms

    @cached_property
    def _indices(self) -> Array:
        """2‖H_k‖/kΩ for k = 1, 2, ..., at the site where it is largest."""
        indices = np.zeros(max([1, *(each.k for each in self.couplings)]))
        for k in {each.k for each in self.couplings} - {0}:
            total = sum(c.values[..., None, None] * c.matrix for c in self.couplings if c.k == k)
            indices[k - 1] = 2 * np.abs(total).sum(axis=-1).max() / (k * self.frequency)
        return indices

    @cached_property
    def _weight_from(self) -> Array:
        """From each harmonic on, in a level whose energy the drive moves as far as it can."""
        angles, steps = np.linspace(0, 2 * np.pi, 2**13, False), np.arange(len(self._indices)) + 1
        phases = np.minimum(self._indices, 10 * MAX_HARMONICS / steps) @ np.sin(
            np.outer(steps, angles)
        )
        weights = abs(np.fft.ifft(np.exp(1j * phases))) ** 2
        folded = np.bincount(abs(np.fft.fftfreq(len(angles), 1 / len(angles))).astype(int), weights)
        return np.asarray(folded[::-1].cumsum()[::-1])

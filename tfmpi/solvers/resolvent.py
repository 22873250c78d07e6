"""(H − s)⁻¹ on the physical field, through the sparse pencil."""

from functools import cached_property

import numpy as np

from tfmpi._types import Array, Sparse
from tfmpi.linalg.blocks import norms
from tfmpi.linalg.operators import Operator, Workspace
from tfmpi.linalg.systems import multiplier

_VECTORS_AT_ONCE = 8
_RESIDUAL, _ENERGY_ERROR = 3e-11, 1e-12  # of a solve that needs no refinement


class Resolvent:
    """Φ (H − s P)⁻¹ Φ†, so that Φ, nearly singular at the zone boundary, is never inverted.

    refinements: the rounds of iterative refinement that follow each solve.
    """

    def __init__(
        self,
        space: Workspace,
        matrix: Sparse,
        solve: Operator,
        phi: Sparse | None,
        phi_dagger: Sparse | None,
    ) -> None:
        self._space, self._matrix, self._solve = space, matrix, solve
        self.refinements = 0
        self.to_field: Operator = lambda block: block
        self._to_source: Operator = self.to_field
        if phi is not None and phi_dagger is not None:
            self.to_field = multiplier(space, phi, phi_dagger.shape[0])
            self._to_source = multiplier(space, phi_dagger, phi.shape[0])

    def __call__(self, block: Array) -> Array:
        return self.to_field(self.unknowns(block))

    def unknowns(self, block: Array) -> Array:
        """ψ = (H − s P)⁻¹ Φ† χ."""
        return self.solve(self._to_source(block))

    def with_errors(self, block: Array, guesses: Array | None = None) -> tuple[Array, Array]:
        """The result, and for each vector how far its solve is from satisfying the pencil.

        guesses: at the unknowns. From good ones, one solve does what two would do otherwise.
        """
        comm = self._space.comm
        result, errors = np.empty(block.shape, complex), np.empty(len(block))
        for first in range(0, len(block), _VECTORS_AT_ONCE):
            some = slice(first, first + _VECTORS_AT_ONCE)
            source = self._to_source(block[some])
            if guesses is None:
                psi, rounds = np.ascontiguousarray(self.solve(source)), 0
            else:
                source_left = source - self._multiply(guesses[some])
                psi = np.add(guesses[some], self._solve(source_left), order="C")
                rounds = self.refinements
            for rounds_left in range(rounds, -1, -1):
                result[some], misfit = self.to_field(psi), self._multiply(psi) - source
                # Where Φ is nearly singular ψ is huge, and a small misfit still moves the energy.
                conjugate = misfit.conj()
                sums = comm.sum(
                    [np.einsum("ij,ij->i", conjugate, other) for other in (misfit, psi)]
                )
                lengths = norms(comm, result[some]) + 1e-300
                residuals, shifts = np.sqrt(sums[0].real), abs(sums[1]) / lengths
                is_accurate = np.maximum(residuals / _RESIDUAL, shifts / _ENERGY_ERROR) < lengths
                if not rounds_left or is_accurate.all():
                    break
                psi -= self._solve(misfit)
            errors[some] = residuals + shifts
        return result, errors

    def solve(self, source: Array) -> Array:
        """(H − s P)⁻¹, on the unknowns."""
        psi = self._solve(source)
        for _ in range(self.refinements):
            psi += self._solve(source - self._multiply(psi))
        return psi

    @cached_property
    def _multiply(self) -> Operator:
        return multiplier(self._space, self._matrix, self._matrix.shape[0])

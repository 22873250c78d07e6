"""(H − s)⁻¹ on the physical field, through the sparse pencil."""

import numpy as np

from tfmpi._types import Array, Sparse
from tfmpi.linalg.blocks import inner_products, norms
from tfmpi.linalg.factorization import Factorization
from tfmpi.linalg.operators import Operator, Workspace
from tfmpi.linalg.products import multiplier

_VECTORS_AT_ONCE = 8


class Resolvent:
    """Φ (H − s P)⁻¹ Φ†, so that Φ, nearly singular at the zone boundary, is never inverted.

    solve: (H − s P)⁻¹ on the unknowns, to the tolerance.
    """

    def __init__(
        self,
        space: Workspace,
        factorization: Factorization,
        phi: Sparse | None,
        phi_dagger: Sparse | None,
        tolerance: float = 0.0,
        adjoint: bool = False,
    ) -> None:
        self._comm, self._factorization, self._adjoint = space.comm, factorization, adjoint
        self.solve: Operator = lambda block: factorization.solve(block, tolerance, adjoint=adjoint)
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

    def with_errors(self, block: Array, tolerance: float) -> tuple[Array, Array]:
        """The result, and for each vector how far its solve is from satisfying the pencil."""
        comm, factorization = self._comm, self._factorization
        times = factorization.times_adjoint if self._adjoint else factorization.times
        result, errors = np.empty(block.shape, complex), np.empty(len(block))
        for first in range(0, len(block), _VECTORS_AT_ONCE):
            some = slice(first, first + _VECTORS_AT_ONCE)
            source = self._to_source(np.asfortranarray(block[some]))
            psi = factorization.solve(source, tolerance, adjoint=self._adjoint)
            result[some], misfit = self.to_field(psi), times(psi) - source
            # Where Φ is nearly singular ψ is huge, and a small misfit still moves the energy.
            shifts = abs(inner_products(comm, misfit, psi))
            errors[some] = norms(comm, misfit) + shifts / (norms(comm, result[some]) + 1e-300)
        return result, errors

"""Products of G = Φ M⁻¹ Φ† with the velocities X = ∂H/∂a_x and Y = ∂H/∂a_y, where M = zP − H.

The velocities are not local, but G X G = ∂G/∂a_x is made of local matrices and solves. With
ψ = M⁻¹ Φ† r, and primes for derivatives by a_x,

    G X G r = Φ' ψ + Φ M⁻¹ s_x,    s_x = Φ'† r − M' ψ.

In the link form Φ' touches only u along x and only v along y, which also makes local

    l† G X G Y G r = s_x(l)† M⁻¹ s_y(r) + ψ(l)† Q ψ(r),

where those of l are taken at z*, and Q is the mixed derivative of −M. Vectors are columns here.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tfmpi._types import Array, Sparse
from tfmpi.linalg.blocks import inner_products
from tfmpi.linalg.factorization import Factorization
from tfmpi.linalg.operators import workspace
from tfmpi.model import pencil
from tfmpi.model.patch import dagger
from tfmpi.model.system import System
from tfmpi.parallel.comm import Comm


class Velocities:
    """The matrices of a model that do not depend on z, whole on one rank."""

    def __init__(self, system: System, comm: Comm) -> None:
        self._comm = comm
        self.pencil = whole = pencil.assemble(system, range(system.lattice.nx))
        self.phi = whole.p if whole.phi is None else whole.phi
        self.phi_dagger = dagger(self.phi)
        self.derivatives, *mixed = pencil.uniform_derivatives(system)
        self.derivatives_of_phi_dagger = [dagger(along.phi) for along in self.derivatives]
        self.curls = [matrix - dagger(matrix) for matrix in mixed]  # of H and of P
        self.pins = pencil.pinned_unknowns(system, whole.grid)

    @contextmanager
    def at(self, z: complex, tolerance: float) -> Iterator["Green"]:
        matrix = z * self.pencil.p - self.pencil.h
        with workspace(self._comm) as space:
            factorization = Factorization(space, matrix, self.pencil.grid, is_hermitian=not z.imag)
            yield Green(self, z, factorization, tolerance)


class Side(NamedTuple):
    """ψ of some vectors, and their s_x and s_y."""

    psi: Array
    sources: list[Array]


class Green:
    """G at one complex energy z."""

    def __init__(
        self, matrices: Velocities, z: complex, factorization: Factorization, tolerance: float
    ) -> None:
        self._matrices, self._factorization, self._tolerance = matrices, factorization, tolerance
        self._z = z
        self._couplings = [along.h - z * along.p for along in matrices.derivatives]  # −M'
        self._adjoint_couplings = [
            along.h - z.conjugate() * along.p for along in matrices.derivatives
        ]
        self._curl = matrices.curls[0] - z * matrices.curls[1]
        self._null: Sparse = sparse.csr_array((0, matrices.phi.shape[1]))
        if matrices.pins:
            self._null = _null_vectors(factorization, matrices.pins, matrices.phi.shape[1])

    def times(self, vectors: Array, adjoint: bool = False) -> Array:
        """G r, or G† r."""
        matrices = self._matrices
        return np.asarray(matrices.phi @ self.solve(matrices.phi_dagger @ vectors, adjoint))

    def derivative_times(self, vectors: Array, axis: int) -> Array:
        """G X G r or G Y G r."""
        right = self.side(vectors, axes=axis + 1)
        return self.derivative(right, self.solve(right.sources[axis]), axis)

    def side(self, vectors: Array, adjoint: bool = False, axes: int = 2) -> Side:
        """To the right of a product, or with `adjoint` to its left."""
        matrices = self._matrices
        psi = self.solve(matrices.phi_dagger @ vectors, adjoint)
        couplings = self._adjoint_couplings if adjoint else self._couplings
        sources = [coupling @ psi for coupling in couplings[:axes]]
        for source, matrix in zip(sources, matrices.derivatives_of_phi_dagger, strict=False):
            source += matrix @ vectors
        return Side(psi, sources)

    def mirrored(self, right: Side) -> Side:
        """The left side with which a product begins with r† G† in place of l† G."""
        matrices, width = self._matrices, self._z - self._z.conjugate()
        shifts = [matrices.phi_dagger @ (along.phi @ right.psi) for along in matrices.derivatives]
        return Side(right.psi, [s + width * t for s, t in zip(right.sources, shifts, strict=True)])

    def derivative(self, right: Side, solved: Array, axis: int) -> Array:
        """G X G r or G Y G r, where `solved` is M⁻¹ s along that axis."""
        matrices = self._matrices
        return np.asarray(matrices.phi @ solved + matrices.derivatives[axis].phi @ right.psi)

    def hall_product(self, left: Side, right: Side, solved: list[Array]) -> Array:
        """l† (G X G Y G − G Y G X G) r for each pair of vectors, where `solved` is M⁻¹ s(r)."""
        crossed = dots(left.sources[0], solved[1]) - dots(left.sources[1], solved[0])
        return np.asarray(crossed + dots(left.psi, self._curl @ right.psi))

    def field(self, right: Side) -> Array:
        """G r."""
        return np.asarray(self._matrices.phi @ right.psi)

    def solve(self, sources: Array, adjoint: bool = False) -> Array:
        """With M. This leaves out the momentum (π, π), where the velocities have no limit."""
        sources = self._without_null_vectors(sources)
        solved = self._factorization.solve(sources.T, self._tolerance, adjoint=adjoint)
        return self._without_null_vectors(np.ascontiguousarray(solved.T))

    def _without_null_vectors(self, vectors: Array) -> Array:
        if not self._null.shape[0]:
            return vectors
        return np.asarray(vectors - self._null.T @ (self._null.conj() @ vectors))


def dots(left: Array, right: Array) -> Array:
    """Column by column."""
    return inner_products(Comm(), left.T, right.T)


def _null_vectors(factorization: Factorization, pins: list[int], length: int) -> Sparse:
    """As rows. They are orthonormal, since each lies in one part of the sample and one flavour."""
    vectors = (factorization.solve(np.eye(1, length, pin, complex)) for pin in pins)
    return sparse.vstack([sparse.csr_array(v / np.linalg.norm(v)) for v in vectors], "csr")

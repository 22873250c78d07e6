"""A rank's rows of the generalized eigenproblem H ψ = E P ψ."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfmpi._arguments import Array
from tfmpi.errors import InputError
from tfmpi.model.fields import Size
from tfmpi.model.lattice import Lattice
from tfmpi.model.model import Model
from tfmpi.model.patch import SIGMA_0, Patch, Sparse, diagonal, spin
from tfmpi.model.schemes import SCHEMES, Scheme
from tfmpi.model.walls import WalledTangent

# PETSc counts a rank's nonzeros, and MUMPS the rows, in 32 bits.
_MAX_NONZEROS = 2**31 - 1
_NONZEROS_PER_SITE = 36
# Up to here the kinetic part costs as much as the solve, and is kept from sample to sample.
_MAX_KEPT_SITES = 2000
_MAX_BANDED_SITES = 1100


@dataclass(frozen=True)
class Pencil:
    """H, and P = left right. On the physical field χ = right ψ the resolvent is
    right (H − s P)⁻¹ left, which is Hermitian. None stands for the identity."""

    h: Sparse
    p: Sparse
    left: Sparse | None
    right: Sparse | None
    rows_per_site: int = 2

    def chiral_blocks(self) -> tuple["Pencil", "Pencil"]:
        """The half that takes spin up to spin down, and its adjoint. V = m = 0 leaves no more."""
        p, left, right = (
            None if matrix is None else matrix[::2, ::2]
            for matrix in (self.p, self.left, self.right)
        )
        return Pencil(self.h[1::2, ::2], p, left, right, 1), Pencil(
            self.h[::2, 1::2], p, left, right, 1
        )


def scheme_of(model: Model) -> Scheme:
    if model.lattice._has_walls:
        return WalledTangent()
    return SCHEMES[model.scheme](model.wilson_mass)


def is_chiral(model: Model) -> bool:
    return scheme_of(model).is_chiral and not (model._has("potential") or model._has("mass"))


def refuse_singular_metric(model: Model) -> None:
    if model.scheme == "tangent":
        model.lattice._refuse_pole()


def refuse_index_overflow(lattice: Lattice, ranks: int) -> None:
    nonzeros = _NONZEROS_PER_SITE * lattice.nx * lattice.ny
    if nonzeros > _MAX_NONZEROS * ranks:
        raise InputError(
            f"with ny = {lattice.ny} the matrices have {nonzeros:.2g} entries, too many for 32-bit "
            f"indices on {ranks} rank(s). Share it among {nonzeros // _MAX_NONZEROS + 1} or more.",
            "nx",
            lattice.nx,
        )


def band_order(model: Model) -> Array | None:
    """For a small lattice, the rows in an order that gives the pencil a narrow band."""
    nx, ny = model.lattice._size
    if nx * ny > _MAX_BANDED_SITES:
        return None
    # Folded, 0, n − 1, 1, n − 2, ..., a ring has its neighbours at most two places apart.
    x, y = (np.column_stack([np.arange(n), np.arange(n)[::-1]]).ravel()[:n] for n in (nx, ny))
    sites = np.add.outer(x * ny, y)
    return np.ravel(np.add.outer(2 * (sites if nx >= ny else sites.T), [0, 1]))


def onsite(model: Model, lines: range, time: float = 0.0) -> Array:
    """V + m σ_z, as [line, y, spin]."""
    potential, mass = (model._fields[name].on(lines, time) for name in ("potential", "mass"))
    return np.stack([potential + mass, potential - mass], axis=-1)


class Assembler:
    """Builds the pencil on the lines `own`, keeping what potential and mass leave alone."""

    def __init__(self, model: Model, own: range, time: float = 0.0) -> None:
        scheme = scheme_of(model)
        margin = 1 if scheme.is_local else model.lattice.nx
        self._patch = patch = Patch(model.lattice, model._gauge_at(time), own, margin)
        self._kinetic = matrix, left, right = scheme.kinetic(patch)
        metric = self._between(spin(SIGMA_0, patch.one))
        self.free = Pencil(
            patch.own_rows(matrix),
            patch.own_rows(metric),
            None if left is None else patch.own_rows(left),
            None if right is None else patch.own_rows(right),
        )

    def pencil(self, model: Model, time: float = 0.0) -> Pencil:
        """The pencil with the potential and mass of a model on the same lattice and flux."""
        if not (model._has("potential") or model._has("mass")):
            return self.free
        fields = self._between(diagonal(onsite(model, self._patch.lines, time)))
        h = self.free.h + self._patch.own_rows(fields)
        return Pencil(h, self.free.p, self.free.left, self.free.right)

    def _between(self, operator: Sparse) -> Sparse:
        _, left, right = self._kinetic
        operator = operator if right is None else operator @ right
        return operator if left is None else left @ operator


@functools.lru_cache(maxsize=4)
def _flux_free_assembler(
    size: Size, ends: tuple[Any, Any], scheme: str, wilson_mass: float, own: range
) -> Assembler:
    return Assembler(Model(Lattice(*size, ends), scheme, wilson_mass=wilson_mass), own)


def assemble(model: Model, own: range) -> Pencil:
    lattice = model.lattice
    if lattice.nx * lattice.ny > _MAX_KEPT_SITES or model._has("flux") or lattice._region:
        return Assembler(model, own).pencil(model)
    kept = _flux_free_assembler(lattice._size, lattice._ends, model.scheme, model.wilson_mass, own)
    return kept.pencil(model)

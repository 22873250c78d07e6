"""A rank's rows of the generalized eigenproblem H ψ = E P ψ."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tfmpi._types import Grid, Sparse
from tfmpi.errors import InputError, LatticeTooFine
from tfmpi.model.fields import Size
from tfmpi.model.lattice import End, Lattice, Wall
from tfmpi.model.link import LinkForm
from tfmpi.model.null_modes import pinned_edges
from tfmpi.model.patch import dagger, diagonal
from tfmpi.model.schemes import SCHEMES, Pairs
from tfmpi.model.spinor import Spinor
from tfmpi.model.spinor_form import SiteForm, SpinorForm
from tfmpi.model.system import System

_ROUNDING = 1e-14  # of an angle
# PETSc counts a rank's nonzeros, and MUMPS the rows, in 32 bits.
_MAX_INDEX = 2**31 - 1
# Up to here the kinetic part costs as much as the solve, and is kept from sample to sample.
_MAX_KEPT_COMPONENTS = 4000


@dataclass(frozen=True)
class Pencil:
    """H and P = Φ†Φ, with the physical field χ = Φψ. For an ordinary eigenproblem Φ is None."""

    h: Sparse
    p: Sparse
    phi: Sparse | None
    phi_dagger: Sparse | None
    grid: Grid

    @property
    def field_shape(self) -> tuple[int, int]:
        """The number of components of χ on this rank, and on all."""
        if self.phi is None or self.phi_dagger is None:
            return self.h.shape[0], self.h.shape[1]
        return self.phi.shape[0], self.phi_dagger.shape[1]


def assemble(system: System, own: range, time: float = 0.0, *, free: bool = False) -> Pencil:
    """The pencil that the solvers use. `free` leaves out the terms on the sites."""
    lattice = system.lattice
    is_uniform = not (system.has_link_phases or lattice.region or system.regulator.acts(time))
    is_uniform = is_uniform and system.is_plain_cone
    if is_uniform and system.components <= _MAX_KEPT_COMPONENTS and not system.is_unit_cell:
        kind = system.scheme, system.wilson_mass, system.spinor
        form = _uniform_form(lattice.size, lattice.ends, *kind, own)
    else:
        form = _form(system, own, time)
    h = form.kinetic if free else hamiltonian(form, system, time)
    return Pencil(h, form.metric, form.phi, form.phi_dagger, form.grid)


def hamiltonian(form: SpinorForm, system: System, time: float = 0.0) -> Sparse:
    if not system.terms:
        return form.kinetic
    return form.kinetic + form.between(system.onsite(form.cell_lines, time).as_matrix())


def link_derivatives(system: System, own: range, axis: int) -> tuple[Pairs, Pairs]:
    """Those of H and of P by the phase of each link along the axis, at a fixed regulator. For the
    link from site n, each is the sum of L[n]† R[n] over its pairs, plus the adjoint of that."""
    return _form(system, own, 0.0).derivative(axis)[:2]


class UniformDerivative(NamedTuple):
    """By the phases of all links along one axis together."""

    h: Sparse
    p: Sparse
    phi: Sparse


def uniform_derivatives(system: System) -> tuple[list[UniformDerivative], Sparse, Sparse]:
    """On the whole lattice: those along x and y, and the parts of ∂²H/∂a_x ∂a_y and ∂²P/∂a_x ∂a_y
    in which x acts on the left factors of the link form."""
    lines = range(system.lattice.nx)
    form = _form(system, lines, 0.0)
    zero, found = sparse.csr_array(form.kinetic.shape, dtype=complex), []

    def total(pairs: Pairs, axis: int) -> Sparse:
        widths = diagonal(system.widths(lines)[axis].repeat(system.spinor.size))
        products = [dagger(left) @ (widths @ right) for left, right in pairs]
        return sum(products[1:], products[0]) if products else zero

    for axis in (0, 1):
        h, p, phi = (total(pairs, axis) for pairs in form.derivative(axis))
        found.append(UniformDerivative(h + dagger(h), p + dagger(p), phi))
    if not system.uses_link_form:
        return found, zero, zero
    return found, form.mixed_derivative(), dagger(found[0].phi) @ found[1].phi


def pinned_unknowns(system: System, grid: Grid) -> list[int]:
    """Of the whole lattice's pencil: one for each vector on which H and P would vanish."""
    edges = pinned_edges(system) if system.uses_link_form else ()
    places = [(2 * x + axis, 2 * y + 1 - axis) for x, y, axis in edges]
    return [int(n) for place in places for n in np.flatnonzero((grid.positions == place).all(1))]


def has_null_vectors(system: System) -> bool:
    return system.uses_link_form and any(pinned_edges(system))


def is_chiral(system: System) -> bool:
    """Whether H takes spin up to spin down by one square block, and has nothing else."""
    if system.spinor.size > 2 or system.lattice.has_walls or system.regulator.acts():
        return False
    matrices = [term.matrix for term in system.terms] + [term.matrix for term in system.hoppings]
    if system.velocity.is_tilted or any(matrix.diagonal().any() for matrix in matrices):
        return False
    return SCHEMES[system.scheme].is_chiral and not has_null_vectors(system)


def is_majorana(system: System) -> bool:
    """Whether χ → σ_x χ* takes H to −H, as it does for one cone with a mass alone."""
    others = set(system.features()) - {"regulator", "velocity", "tilt", "order"}
    has_mass_alone = system.is_tangent and not (others or system.has("potential"))
    return has_mass_alone and all(map(_is_its_own_conjugate, system.lattice.ends))


def _is_its_own_conjugate(end: End) -> bool:
    """Periodic, antiperiodic, or with an infinite mass of either sign outside."""
    if isinstance(end, Wall):
        return all(abs(math.cos(angle or 0.0)) < _ROUNDING for angle in (end.angle, end.opposite))
    return abs(math.sin(end)) < _ROUNDING


def refuse_singular_metric(system: System) -> None:
    if system.is_tangent and not system.uses_link_form:
        system.lattice.refuse_pole(other_way=", or the default scheme")
    lattice = system.lattice
    if not system.velocity.is_plain:
        has_null_vectors(system)  # which may refuse
    for axis in filter(lattice.has_pole, (0, 1) if system.is_tangent else ()):
        if lattice.size[axis] == 1 and not (system.has_link_phases or system.regulator.acts()):
            raise InputError(
                "one antiperiodic site has only the momentum π, where the tangent has its pole. So "
                "this lattice has no levels of finite energy. Make that axis periodic, as in "
                'boundary = ["antiperiodic", "periodic"] for a ring along x.',
                ("nx", "ny")[axis],
                1,
            )


def refuse_index_overflow(system: System, ranks: int, per_site: int | None = None) -> None:
    (nx, ny), flavours = system.lattice.size, len(system.spinor.flavours)
    nonzeros = (per_site or (14 if system.uses_link_form else 36)) * flavours**2 * nx * ny
    nonzeros *= (1 + system.reach[0]) * (1 + system.reach[1]) * system.rule.size
    if system.spinor.size * nx * ny > _MAX_INDEX:
        problem = "there are more rows than 32-bit indices can count. Use a smaller lattice"
    elif nonzeros > _MAX_INDEX * ranks:
        problem = (
            f"the matrices have {nonzeros:.2g} entries, too many for 32-bit "
            f"indices on {ranks} rank(s). Share it among {nonzeros // _MAX_INDEX + 1} or more"
        )
    else:
        return
    raise LatticeTooFine(f"with ny = {ny} {problem}.", "nx", nx)


def _form(system: System, own: range, time: float) -> SpinorForm:
    return SpinorForm(LinkForm if system.uses_link_form else SiteForm, system, own, time)


@functools.lru_cache(maxsize=4)
def _uniform_form(
    size: Size, ends: tuple[End, End], scheme: str, wilson_mass: float, spinor: Spinor, own: range
) -> SpinorForm:
    given = {"pairing": 0} if spinor.has_holes else {}
    system = System(
        Lattice(*size, ends), scheme, wilson_mass, given, cones=spinor.cones * spinor.copies
    )
    return _form(system, own, 0.0)

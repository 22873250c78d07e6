"""A rank's rows of the generalized eigenproblem H ψ = E P ψ."""

import functools
from dataclasses import dataclass

import numpy as np

from tfmpi._types import Array, Grid, GridAxis, Sparse
from tfmpi.errors import InputError
from tfmpi.model.fields import Size
from tfmpi.model.geometry import End, Geometry
from tfmpi.model.link import LinkForm
from tfmpi.model.null_modes import pinned_edges
from tfmpi.model.patch import SIGMA_0, Patch, diagonal, spin
from tfmpi.model.schemes import SCHEMES
from tfmpi.model.system import System
from tfmpi.model.walls import WalledTangent

# PETSc counts a rank's nonzeros, and MUMPS the rows, in 32 bits.
_MAX_NONZEROS = 2**31 - 1
# Up to here the kinetic part costs as much as the solve, and is kept from sample to sample.
_MAX_KEPT_SITES = 2000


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


class SiteForm:
    """A scheme with both spins on the sites. It has the same members as LinkForm."""

    def __init__(self, model: System, own: range, time: float = 0.0) -> None:
        lattice = model.lattice
        scheme = WalledTangent() if lattice.has_walls else SCHEMES[model.scheme](model.wilson_mass)
        margin = 1 if scheme.is_local else lattice.nx
        self._patch = patch = Patch(lattice, model.gauge_at(time), own, margin)
        self.cell_lines = patch.lines
        matrix, self._left, self._right = scheme.kinetic(patch)
        self.kinetic = patch.own_rows(matrix)
        self.metric = self._sandwiched(spin(SIGMA_0, patch.one))
        self.phi = None if self._right is None else patch.own_rows(self._right)
        self.phi_dagger = None if self._left is None else patch.own_rows(self._left)
        x, y, _ = np.indices((len(own), lattice.ny, 2)).reshape(3, -1)
        positions = np.column_stack([x + own.start, y])
        axes = GridAxis(lattice.nx, 1, True), GridAxis(lattice.ny, 1, True)
        if not scheme.is_local:  # no line cuts it in two
            positions, axes = 0 * positions, (GridAxis(1, 1, True), GridAxis(1, 1, True))
        self.grid = Grid(positions, axes, np.zeros(len(x), bool))

    def between(self, fields: Array) -> Sparse:
        """Φ† W Φ, for W on the cell lines as [line, y, spin]."""
        return self._sandwiched(diagonal(fields))

    def _sandwiched(self, operator: Sparse) -> Sparse:
        operator = operator if self._right is None else operator @ self._right
        return self._patch.own_rows(operator if self._left is None else self._left @ operator)


Form = LinkForm | SiteForm


def assemble(model: System, own: range, time: float = 0.0, *, free: bool = False) -> Pencil:
    """The pencil that the solvers use. `free` leaves out the potential and the mass."""
    lattice = model.lattice
    if lattice.nx * lattice.ny > _MAX_KEPT_SITES or model.has("flux") or lattice.region:
        form = _form(model, own, time)
    else:
        form = _flux_free_form(lattice.size, lattice.ends, model.scheme, model.wilson_mass, own)
    h = form.kinetic if free else hamiltonian(form, model, time)
    return Pencil(h, form.metric, form.phi, form.phi_dagger, form.grid)


def hamiltonian(form: Form, model: System, time: float = 0.0) -> Sparse:
    if not (model.has("potential") or model.has("mass")):
        return form.kinetic
    return form.kinetic + form.between(onsite(model, form.cell_lines, time))


def onsite(model: System, lines: range, time: float = 0.0) -> Array:
    """V + m σ_z, as [line, y, spin]."""
    potential, mass = (model.fields[name].on(lines, time) for name in ("potential", "mass"))
    return np.stack([potential + mass, potential - mass], axis=-1)


def is_chiral(model: System) -> bool:
    """Whether H takes spin up to spin down by one square block, and has nothing else."""
    if model.has("potential") or model.has("mass") or model.lattice.has_walls:
        return False
    if model.uses_link_form and any(pinned_edges(model.lattice, model.gauge)):
        return False
    return SCHEMES[model.scheme].is_chiral


def refuse_singular_metric(model: System) -> None:
    if model.is_tangent and not model.uses_link_form:
        model.lattice.refuse_pole(other_way=', or scheme = "link"')


def refuse_index_overflow(model: System, ranks: int, per_site: int | None = None) -> None:
    nx, ny = model.lattice.size
    nonzeros = (per_site or (14 if model.uses_link_form else 36)) * nx * ny
    if nonzeros > _MAX_NONZEROS * ranks:
        raise InputError(
            f"with ny = {ny} the matrices have {nonzeros:.2g} entries, too many for 32-bit "
            f"indices on {ranks} rank(s). Share it among {nonzeros // _MAX_NONZEROS + 1} or more.",
            "nx",
            nx,
        )


def _form(model: System, own: range, time: float) -> Form:
    if model.uses_link_form:
        return LinkForm(model.lattice, model.gauge_at(time), own)
    return SiteForm(model, own, time)


@functools.lru_cache(maxsize=4)
def _flux_free_form(
    size: Size, ends: tuple[End, End], scheme: str, wilson_mass: float, own: range
) -> Form:
    return _form(System(Geometry(*size, ends), scheme, wilson_mass), own, 0.0)

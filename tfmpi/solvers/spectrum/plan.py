"""The choice of how levels are found. The thresholds come from benchmarks/."""

from dataclasses import dataclass
from typing import Literal

from tfmpi.errors import InputError
from tfmpi.linalg.options import given_options
from tfmpi.model.pencil import is_chiral, is_majorana
from tfmpi.model.system import System
from tfmpi.parallel.groups import Layout
from tfmpi.solvers import memory
from tfmpi.solvers.spectrum.estimates import expected_levels
from tfmpi.solvers.spectrum.request import Nearest, Request, resolution

Method = Literal["dense", "slepc", "block-lanczos"]
Symmetry = Literal["none", "mirror", "chiral"]
EIGENSOLVERS = ("slepc", "block-lanczos")

# Small slices save orthogonalization, which costs SLEPc more than it costs a block method.
LEVELS_PER_SLICE = {"slepc": 30, "block-lanczos": 40}
MIN_CHIRAL_SITES = 2500
MAX_CHIRAL_LEVELS = 300  # the chiral block has no shift, and so no slices
_MAX_DENSE_SITES = 4096


@dataclass(frozen=True)
class Plan:
    """levels: as expected from Weyl's law, or as counted.
    symmetry: "mirror" solves for E > 0 only, and "chiral" for the singular values of a block of H.
    shift: the user's own, which then serves all levels.
    """

    method: Method
    levels: int
    symmetry: Symmetry
    levels_per_slice: int | None  # None for a single slice
    layout: Layout
    shift: float | None

    def memory(self, system: System) -> float:
        if self.method == "dense":
            return 100.0 * system.components**2
        search = _memory_of_search(system, self.levels, self.levels_per_slice, self.symmetry)
        return self.layout.groups * search + memory.vectors(system, self.levels)


def make_plan(
    system: System,
    request: Request,
    ranks: int,
    eigensolver: str | None = None,
    *,
    levels: int | None = None,
    may_be_chiral: bool = True,
) -> Plan:
    options, sites = given_options(), system.components // 2  # once for each cone, and for holes
    is_known = levels is not None or isinstance(request, Nearest)  # a window may span a gap
    levels = expected_levels(system, request) if levels is None else levels
    if eigensolver == "slepc" and not options.has_petsc:
        problem = "SLEPc is not installed. Run through ./with-env, or leave this out."
        raise InputError(problem, "eigensolver", eigensolver)
    by_slepc = options.has_petsc and eigensolver != "block-lanczos"
    if by_slepc and (options.for_eigensolver or options.for_svd):
        is_dense = 2 * sites < (4 * levels + 30 if is_known else 30)
    else:
        is_dense = sites < 100 or (is_known and sites <= 1500 and levels > sites / 4)
    if is_dense and sites <= _MAX_DENSE_SITES:
        return Plan("dense", levels, "none", levels_per_slice=None, layout=Layout(1, 1), shift=None)

    method: Method = "slepc" if by_slepc else "block-lanczos"
    symmetry: Symmetry = "none"
    if abs(request.centre) < resolution(0) and options.shift is None:
        symmetry = "mirror" if is_chiral(system) or is_majorana(system) else "none"
        pays = levels <= MAX_CHIRAL_LEVELS and (options.for_svd or sites > MIN_CHIRAL_SITES)
        # Only the paper's operator: the others' blocks are nearly singular on every piece.
        has_regular_block = system.is_tangent and not system.uses_link_form and is_chiral(system)
        if may_be_chiral and pays and has_regular_block and not options.for_eigensolver:
            symmetry = "chiral"
    per_slice, slices = None, 1
    if symmetry != "chiral" and options.shift is None:
        per_slice = LEVELS_PER_SLICE[method]
        slices = round(levels / per_slice / (2 if symmetry == "mirror" else 1))
    search = _memory_of_search(system, levels, per_slice, symmetry)
    results = memory.vectors(system, levels) / max(min(slices, ranks), 1)
    shape = memory.fitting_layout(system, ranks, slices, search + results)
    return Plan(method, levels, symmetry, per_slice, shape, options.shift)


def _memory_of_search(
    system: System, levels: int, per_slice: int | None, symmetry: Symmetry
) -> float:
    at_once = min(levels, 1.2 * (per_slice or levels))
    basis = 0.7 * at_once if symmetry == "chiral" else 3 * at_once + 30
    # A count may factorize again, while the search still holds its own factors.
    return 1.3 * memory.factors(system, is_hermitian=True) + memory.vectors(system, basis)

"""The choice of how levels are found, from Weyl's law. The thresholds come from benchmarks/."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.linalg.petsc import given_options
from tfmpi.model.pencil import is_chiral, is_majorana
from tfmpi.model.schemes import SCHEMES
from tfmpi.model.system import System
from tfmpi.parallel.comm import Layout
from tfmpi.solvers import memory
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
    has_pairs: whether time reversal gives each state that is found a partner.
    needs_bracket: whether counts have to show first where the levels lie.
    """

    method: Method
    levels: int
    symmetry: Symmetry
    levels_per_slice: int | None  # None for a single slice
    layout: Layout
    shift: float | None
    has_pairs: bool = False
    needs_bracket: bool = True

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
    has_pairs = system.is_tangent and system.keeps_time_reversal and system.is_random and by_slepc
    has_pairs = has_pairs and not (
        system.spinor.has_holes or system.drive or options.for_eigensolver
    )
    per_slice, slices = None, 1
    if symmetry != "chiral" and options.shift is None:
        per_slice = LEVELS_PER_SLICE[method]
        slices = round(levels / per_slice / (2 if symmetry == "mirror" else 1))
    search = _memory_of_search(system, levels, per_slice, symmetry)
    results = memory.vectors(system, levels) / max(min(slices, ranks), 1)
    shape = memory.fitting_layout(system, ranks, slices, search + results)
    is_direct = bool(per_slice and levels <= per_slice) and _lies_in_a_smooth_band(system, request)
    return Plan(method, levels, symmetry, per_slice, shape, options.shift, has_pairs, not is_direct)


def _lies_in_a_smooth_band(system: System, request: Request) -> bool:
    """Disorder splits all shells of a cone, and only a field, an edge or a gap makes clusters."""
    is_cone = system.is_tangent and not (system.has_link_phases or system.hoppings or system.drive)
    if not (isinstance(request, Nearest) and is_cone and system.is_random) or system.bare_walls:
        return False
    return abs(request.centre) < 2 and system.gaps.largest() < expected_radius(system, request) / 2


def _memory_of_search(
    system: System, levels: int, per_slice: int | None, symmetry: Symmetry
) -> float:
    at_once = min(levels, 1.2 * (per_slice or levels))
    basis = 0.7 * at_once if symmetry == "chiral" else 3 * at_once + 30
    # A count may factorize again, while the search still holds its own factors.
    return 1.3 * memory.factors(system, is_hermitian=True) + memory.vectors(system, basis)


def weyl_count(system: System, energies: Array) -> Array:
    """The number of levels of the clean model between zero and each energy, with its sign."""
    total = np.zeros(np.shape(energies))
    for flavour, offset in zip(system.spinor.flavours, _offsets(system), strict=True):
        speed = abs(flavour.velocity) * system.velocity.typical
        total += _of_one_cone(system, (energies + offset) / speed)
    return total


def _offsets(system: System) -> Array:
    """By which each flavour's Dirac point lies below zero. They cancel in pairs."""
    return system.spinor.sidebands[::2] * (system.drive.frequency if system.drive else 0.0)


def _of_one_cone(system: System, energies: Array) -> Array:
    scheme, sizes = SCHEMES[system.scheme], abs(energies)
    if system.is_tangent:
        momenta = system.rule.momentum(sizes)
        share = momenta**2 / (4 * math.pi) * (1 + 0.03 * momenta**2)
    else:
        share = np.maximum(scheme.cones * sizes**2 / (4 * math.pi), (sizes / scheme.band_edge) ** 2)
    return np.asarray(np.sign(energies) * np.minimum(share, 1) * system.lattice.sites)


def expected_levels(system: System, request: Request) -> int:
    if isinstance(request, Nearest):
        return request.count
    low, high = weyl_count(system, np.array([request.low, request.high]))
    return math.ceil(float(high - low))


def expected_radius(system: System, request: Nearest) -> float:
    """How far the wanted levels reach from the centre."""
    cones = SCHEMES[system.scheme].cones * sum(f.velocity**-2 for f in system.spinor.flavours)
    share = math.pi * request.count / (system.lattice.sites * cones) * system.velocity.typical**2
    distance = abs(request.centre + _offsets(system)).mean()
    return min(math.sqrt(2 * share), share / float(np.clip(distance, 1e-9, 1)))

"""The one place that chooses how levels are found. The thresholds come from benchmarks/."""

from dataclasses import dataclass
from typing import Literal

from tfmpi.linalg.operators import Factorization
from tfmpi.linalg.options import Options
from tfmpi.linalg.systems import choose_factorization
from tfmpi.model.pencil import is_chiral
from tfmpi.model.system import System

_LEVELS_PER_SLICE, _LEVELS_PER_SLICE_IN_A_FIELD = 70, 150
# One rank can hold this many sites by itself, to count levels or to solve a slice.
MAX_SITES_ON_ONE_RANK = 200_000
MAX_DENSE_ROWS = 8192

# For more levels on a large lattice, block Lanczos is about 1.5 times as fast as SLEPc.
_MAX_SLEPC_LEVELS, _MAX_SLEPC_CHIRAL_LEVELS = 50, 60
_MAX_SMALL_SITES = 2500
_MAX_CHIRAL_LEVELS = 300  # the chiral block has no shift, and so no slices


@dataclass(frozen=True)
class Algorithm:
    search: Literal["dense", "slepc", "lanczos"]
    factorization: Factorization
    is_chiral: bool = False  # singular values of one block of H, in place of eigenvalues


def choose_algorithm(
    model: System,
    levels: int,
    ranks: int,
    options: Options,
    *,
    is_estimate: bool = False,
    is_about_zero: bool = False,
    is_retry: bool = False,
) -> Algorithm:
    """For so many levels. A retry is slower, and safer."""
    sites = model.components // 2  # counted once for each cone, and again for holes
    is_steered = options.for_eigensolver or options.for_svd
    if is_steered:
        is_dense = 2 * sites < 4 * levels + 30
    else:
        is_dense = sites < 100 or (sites <= 1500 and levels > sites / 4)
    if is_dense and 2 * sites <= MAX_DENSE_ROWS:
        return Algorithm("dense", "superlu-pivoting")

    is_small = sites <= _MAX_SMALL_SITES
    chiral = (
        is_about_zero
        and levels <= _MAX_CHIRAL_LEVELS
        and not (is_retry or options.for_eigensolver)
        and (options.for_svd or not is_small)
        and is_chiral(model)
    )
    is_few = levels <= (_MAX_SLEPC_CHIRAL_LEVELS if chiral else _MAX_SLEPC_LEVELS)
    # SLEPc has to be told how many levels to find, and its inner product fails where P is nearly
    # singular. Block Lanczos works on the physical field, and stops at the edge of a window.
    suits_slepc = (is_few or is_small) and not (is_estimate or is_retry)
    by_slepc = options.has_petsc and (is_steered or suits_slepc)
    factorization = choose_factorization(2 * sites, ranks, options, pivoting=is_retry or chiral)
    return Algorithm("slepc" if by_slepc else "lanczos", factorization, chiral)


def levels_per_slice(model: System) -> int:
    """Small slices save orthogonalization. But in a field the levels bunch, and a slice beside a
    bunch converges slowly."""
    return _LEVELS_PER_SLICE_IN_A_FIELD if model.has_uneven_link_phases else _LEVELS_PER_SLICE


def max_unsliced_levels(model: System) -> int:
    """Finding the radius that holds the levels costs counts, which a few slices do not repay."""
    return levels_per_slice(model) + 50


def can_count(model: System, ranks: int) -> bool:
    """Counting needs the whole pencil on one rank."""
    return ranks == 1 or model.cone_sites <= MAX_SITES_ON_ONE_RANK


def ranks_per_slice(model: System, ranks: int) -> int:
    """As few as can hold the lattice."""
    divisors = (size for size in range(1, ranks) if ranks % size == 0)
    sites = model.cone_sites
    return next((size for size in divisors if sites <= size * MAX_SITES_ON_ONE_RANK), ranks)

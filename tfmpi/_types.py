"""Types that the model and the linear algebra share."""

from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a scipy.sparse matrix in CSR form


@dataclass(frozen=True)
class GridAxis:
    """Positions 0 <= n < length. The unknowns at any multiple of `step` cut the grid in two."""

    length: int
    step: int
    is_ring: bool


@dataclass(frozen=True, eq=False)
class Grid:
    """Where the unknowns of a sparse matrix lie, which is all that nested dissection needs."""

    positions: Array  # [unknown, axis]
    axes: tuple[GridAxis, GridAxis]
    # Unknowns that join a cut beside them, since without them no part of the grid is singular.
    is_held: Array

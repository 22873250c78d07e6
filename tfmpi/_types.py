"""Types that the model and the linear algebra share."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

from numpy.typing import NDArray

if TYPE_CHECKING:
    import xarray as xr  # which is slow to import

Array: TypeAlias = NDArray[Any]
Dataset: TypeAlias = "xr.Dataset"
Sparse: TypeAlias = Any  # a sparse array of SciPy, in CSR form


@dataclass(frozen=True, eq=False)
class Grid:
    """Where the unknowns of a sparse matrix lie, which is all that nested dissection needs."""

    positions: Array  # [unknown, axis], from 0 up
    step: int  # the unknowns at any multiple of this separate those before from those after
    is_ring: tuple[bool, bool]
    thickness: tuple[int, int] = (0, 0)  # a separator takes in so many more positions

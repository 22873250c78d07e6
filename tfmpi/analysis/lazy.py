"""An HDF5 dataset that xarray reads only where it is indexed."""

from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from tfmpi._types import Array
from tfmpi.results.format import blank

_BYTES_READ_AT_ONCE = 2**18


def lazily(dataset: Any, is_shown: Array) -> Any:
    """`is_shown` spans its first axes. Where that is false, it reads as NaN."""
    array = _Masked(dataset, is_shown)
    if dataset.nbytes <= _BYTES_READ_AT_ONCE:
        return array.read(())
    return indexing.LazilyIndexedArray(array)


class _Masked(BackendArray):
    def __init__(self, dataset: Any, is_shown: Array) -> None:
        self._dataset, self._is_shown = dataset, xr.DataArray(is_shown)
        self.shape, self.dtype = dataset.shape, dataset.dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self.read)

    def read(self, key: tuple[Any, ...]) -> Array:
        is_shown = self._is_shown[key[: self._is_shown.ndim]].values
        values = np.asarray(self._dataset[key])
        values[~is_shown] = blank(values.dtype)
        return values

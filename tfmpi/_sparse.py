"""Sparse arrays with 32-bit indices, which PETSc and the kernels take without a copy."""

from typing import Any

from scipy import sparse

from tfmpi._types import Sparse


def csr(entries: Any, shape: Any) -> Sparse:
    """SciPy would keep the type of the given indices, and pass it on to every product."""
    rows = sparse.csr_array(entries, shape)
    rows.indices, rows.indptr = sparse.safely_cast_index_arrays(rows)
    return rows

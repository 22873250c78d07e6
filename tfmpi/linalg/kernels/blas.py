"""Products of dense matrices by BLAS, for the kernels. Each row must be contiguous.

BLAS reads such an array as its transpose, so the factors change places. `integers` is room for the
sizes, which BLAS takes by address.
"""

import numpy as np
import scipy
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.linalg.kernels.compiling import inner_loop

if scipy.show_config("dicts")["Build Dependencies"]["blas"].get("cython blas ilp64"):
    raise InputError(
        "this SciPy passes 64-bit integers to BLAS, and tfmpi's kernels pass 32-bit ones. Install "
        "an ordinary build of SciPy."
    )

# Numba can keep compiled code that calls BLAS by a name, but not by an address.
binding.add_symbol("tfmpi_zgemm", get_cython_function_address("scipy.linalg.cython_blas", "zgemm"))
_zgemm = types.ExternalFunction("tfmpi_zgemm", types.void(*[types.uintp] * 13))
_LETTERS = np.frombuffer(b"NC", np.uint8).copy()
_SCALARS = np.array([-1, 1, 0], complex)


@inner_loop
def subtract_product(target: Array, left: Array, right: Array, integers: Array) -> None:
    """target -= left† right, where the rows of all three are equally far apart in memory."""
    integers[0], integers[1], integers[2] = target.shape[1], target.shape[0], left.shape[0]
    integers[3] = target.strides[0] // 16
    n, letters, scalars = integers.ctypes.data, _LETTERS.ctypes.data, _SCALARS.ctypes.data
    one, four = np.uintp(1), np.uintp(4)
    stride = n + 3 * four
    _zgemm(
        letters, letters + one, n, n + four, n + 2 * four, scalars, right.ctypes.data, stride,
        left.ctypes.data, stride, scalars + 4 * four, target.ctypes.data, stride,
    )  # fmt: skip


@inner_loop
def multiply(target: Array, left: Array, right: Array, adjoint: bool, integers: Array) -> None:
    """target = left right, or if `adjoint`, left right†."""
    if not target.size:
        return
    integers[0], integers[1], integers[2] = target.shape[1], target.shape[0], left.shape[1]
    integers[3], integers[4] = right.strides[0] // 16, left.strides[0] // 16
    integers[5] = target.strides[0] // 16
    n, letters, scalars = integers.ctypes.data, _LETTERS.ctypes.data, _SCALARS.ctypes.data
    four = np.uintp(4)
    _zgemm(
        letters + np.uintp(adjoint), letters, n, n + four, n + 2 * four, scalars + 4 * four,
        right.ctypes.data, n + 3 * four, left.ctypes.data, n + 4 * four, scalars + 8 * four,
        target.ctypes.data, n + 5 * four,
    )  # fmt: skip

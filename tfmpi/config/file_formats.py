"""An array from a file, whose format is told by its content. Faults are raised as ValueError."""

import gzip
import posixpath
import shutil
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np
import xarray as xr
from h5netcdf.legacyapi import default_fillvals

from tfmpi.config import containers
from tfmpi.config.containers import CF_ATTRIBUTES, Entry, reading
from tfmpi.config.text import decoded
from tfmpi.config.text_tables import read_table
from tfmpi.errors import suggestion
from tfmpi.model.site_arrays import are_even, axis_of, rounding_error, wrong_shape


def read_array(
    path: Path,
    name: str | None,
    shape: tuple[int, ...],
    separator: str | None = None,
    follows_meshgrid: bool = True,
) -> tuple[xr.DataArray, float]:
    """The array of that name, or the only one that fits the shape, unpacked and with its axes'
    names. And the error that rounding can have left in the sum of its values."""
    with ExitStack() as cleanup:
        if _start_of(path).startswith(b"\x1f\x8b"):
            unpacked = Path(cleanup.enter_context(tempfile.TemporaryDirectory()), "unpacked")
            with reading("gzip"), gzip.open(path) as source, unpacked.open("wb") as target:
                shutil.copyfileobj(source, target)
            path = unpacked
        if (lister := _lister_of(path)) is None:
            if b"\0\0" in _start_of(path):
                raise ValueError("this is in no format that tfmpi reads. Save it as .npy or text.")
            return read_table(decoded(path.read_bytes()), shape, name, separator)
        entries = lister(path, name, cleanup)
        key = _chosen(entries, name, shape)
        if not _holds(entries[key].shape, shape):
            raise ValueError(wrong_shape(entries[key].shape, shape))
        array = _with_marked_axes(entries[key].load())
        if follows_meshgrid:
            array = _on_meshgrid(array, key, entries, shape)
    step = abs(float(np.ravel(array.attrs.get("scale_factor", 0))[0]))
    packing_error = step / 2 * array.size if array.dtype.kind in "iu" else 0
    array = _unpacked(array)
    return array, packing_error + rounding_error(array.values)


def _start_of(path: Path) -> bytes:
    with path.open("rb", 0) as file:
        return file.read(128)


def _lister_of(path: Path) -> containers.Lister | None:
    start = _start_of(path)
    if h5py.is_hdf5(path):
        return containers.hdf5
    marks = {b"CDF": containers.netcdf_3, b"PK\3\4": containers.npz, b"\x93NUMPY": containers.npy}
    for mark, lister in marks.items():
        if start.startswith(mark):
            return lister
    # MATLAB's version 4 has no mark, but begins with a small integer, which no text does.
    is_version_4 = b"\0\0" in (start[:2], start[2:4])
    is_later = start[126:] in (b"IM", b"MI") and b"\0" in start[124:]
    return containers.matlab if is_version_4 or is_later else None


def _lengths(shape: tuple[int, ...]) -> list[int]:
    return sorted(length for length in shape if length > 1)


def _holds(larger: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether it has all these lengths, in any order, beside others that `select` may fix."""
    return all(larger.count(length) >= shape.count(length) for length in _lengths(shape))


def _chosen(entries: Mapping[str, Entry], name: str | None, shape: tuple[int, ...]) -> str:
    if name is not None:
        if name.lstrip("/") not in entries:
            raise ValueError(f'it has no array "{name}". {suggestion(name, entries)}')
        return name.lstrip("/")
    lengths = {key: _lengths(entry.shape) for key, entry in entries.items()}
    names = [key for key in entries if lengths[key] == _lengths(shape)]
    names = names or [key for key in entries if len(lengths[key]) > 1] or list(entries)
    others = [key for key in names if posixpath.basename(key).lower() not in ("x", "y")]
    if others and len(others) == len(names) - 2:  # the other two are a meshgrid
        names = others
    if len(names) != 1:
        raise ValueError(
            f"this is ambiguous: it holds {len(names)} arrays ({', '.join(names):.200}). "
            'Name one with dataset = "...".'
        )
    return names[0]


def _with_marked_axes(array: xr.DataArray) -> xr.DataArray:
    """By the attribute `axis` of the CF conventions."""
    for dim in array.dims:
        if not axis_of(dim) and (axis := axis_of(array[dim].attrs.get("axis", ""))):
            array = array.rename({dim: axis})
    return array


def _on_meshgrid(
    array: xr.DataArray, key: str, entries: Mapping[str, Entry], shape: tuple[int, ...]
) -> xr.DataArray:
    """With the axes that arrays x and y beside it give, if those are the sites of the lattice."""
    grids = {other.lower(): entry for other, entry in entries.items() if entry.shape == array.shape}
    names = [posixpath.join(posixpath.dirname(key.lower()), axis) for axis in "xy"]
    if array.ndim != 2 or any(map(axis_of, array.dims)) or not grids.keys() >= set(names):
        return array
    x, y = (grids[name].load().values for name in names)
    for dims, along_x, along_y in ((("x", "y"), x, y), (("y", "x"), x.T, y.T)):
        coordinates = {"x": along_x[:, 0], "y": along_y[0]}
        is_grid = (along_x == along_x[:, :1]).all() and (along_y == along_y[:1]).all()
        is_even = all(are_even(np.sort(1.0 * line)) for line in coordinates.values())
        if is_grid and is_even and along_x.shape == shape:
            return xr.DataArray(array.values, coordinates, dims, attrs=array.attrs)
    return array


def _unpacked(array: xr.DataArray) -> xr.DataArray:
    """By the CF conventions. xarray knows all but the valid range, and NetCDF's own fill values."""
    given = {k: np.squeeze(v)[()] for k, v in array.attrs.items() if k in CF_ATTRIBUTES}
    has_packed_axis = any(axis.attrs.keys() & CF_ATTRIBUTES for axis in array.coords.values())
    if not (given or has_packed_axis or array.attrs.get("is_netcdf")):
        return array
    raw = array.values
    low, high = given.pop("valid_range", (-np.inf, np.inf))
    limits = [given.pop("valid_min", low), given.pop("valid_max", high)]
    is_invalid = np.zeros(raw.shape, bool)
    if array.attrs.get("is_netcdf") and "_FillValue" not in given and raw.itemsize > 1:
        is_invalid |= raw == np.array(default_fillvals.get(raw.dtype.str[1:], np.nan))
    if given.get("_Unsigned") == "true":
        raw = raw.astype(f"u{raw.itemsize}")
        limits = [
            limit % 256**raw.itemsize if np.isfinite(limit) else limit
            for limit in map(float, limits)
        ]
    is_invalid |= (raw < limits[0]) | (raw > limits[1])
    packed = xr.Dataset({"values": (array.dims, array.values, given)}, array.coords)
    values = xr.decode_cf(packed, decode_times=False, decode_timedelta=False)["values"]
    return values.where(~is_invalid)

"""An array from a file, whose format is told by its content.

The reader of each binary format lists the arrays with their shapes, and only one is then loaded.
"""

import gzip
import posixpath
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import xarray as xr
from h5netcdf.legacyapi import default_fillvals
from scipy import io, sparse

from tfmpi.config.text import decoded
from tfmpi.config.text_tables import read_table
from tfmpi.errors import InputError, suggestion
from tfmpi.model.site_arrays import are_even, axis_of, rounding_error, wrong_shape

_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_MASKING = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")


class Entry(NamedTuple):
    shape: tuple[int, ...]
    load: Callable[[], xr.DataArray]


Entries = dict[str, Entry]


def read_array(
    path: Path,
    name: str | None,
    shape: tuple[int, ...],
    separator: str | None = None,
    follows_meshgrid: bool = True,
) -> tuple[xr.DataArray, float]:
    """The array of that name, or the only one that fits the shape, unpacked and with its axes'
    names. And the error that rounding can have left in the sum of its values."""
    start = _start_of(path)
    with ExitStack() as cleanup:
        try:
            if start.startswith(b"\x1f\x8b"):
                copy = cleanup.enter_context(tempfile.NamedTemporaryFile())
                shutil.copyfileobj(cleanup.enter_context(gzip.open(path)), copy)
                copy.flush()
                path = Path(copy.name)
            entries = _entries(path, name, cleanup)
            if entries is not None:
                return _loaded(entries, _chosen(entries, name, shape), shape, follows_meshgrid)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # a damaged file fails in many ways
            raise InputError(f"this is damaged or holds no numbers ({error!s:.100}).") from None
        return read_table(decoded(path.read_bytes()), shape, name, separator)


def _start_of(path: Path) -> bytes:
    with path.open("rb", 0) as file:
        return file.read(128)


def _entries(path: Path, name: str | None, cleanup: ExitStack) -> Entries | None:
    """None for text. The file stays open until `cleanup` ends."""
    start = _start_of(path)
    if h5py.is_hdf5(path):
        return _hdf5(cleanup.enter_context(_opened(path)), name)
    if start.startswith(b"CDF\x05"):
        raise InputError("this is NetCDF's 64-bit data format. Convert it with nccopy -k nc4.")
    if start.startswith(b"CDF"):
        data = xr.open_dataset(
            path, engine="scipy", mask_and_scale=False, decode_times=False, decode_coords=False
        )
        arrays = {key: v.assign_attrs(is_netcdf=True) for key, v in data.items()}
        cleanup.enter_context(data)
        return {str(key): Entry(array.shape, array.compute) for key, array in arrays.items()}
    if start.startswith(b"PK\3\4"):
        archive = cleanup.enter_context(zipfile.ZipFile(path))
        return {file.removesuffix(".npy"): _in_npz(archive, file) for file in archive.namelist()}
    if start.startswith(b"\x93NUMPY"):
        if name is not None:
            raise InputError("a .npy file holds one array, with no name. Leave dataset out.")
        mapped = np.load(path, "r")
        return {"": Entry(mapped.shape, partial(xr.DataArray, mapped))}
    # MATLAB's version 4 has no mark, but begins with a small integer, which no text does.
    if b"\0\0" in (start[:2], start[2:4]) or start[124:] in (b"\0\1IM", b"\1\0MI"):
        return _matlab(path, name)
    if b"\0\0" in start:
        raise InputError("this is in no format that tfmpi reads. Save it as .npy or text.")
    return None


def _in_npz(archive: zipfile.ZipFile, member: str) -> Entry:
    if not member.endswith(".npy"):
        raise InputError("this is a zip archive or a workbook. Save one array as .npy or as text.")
    with archive.open(member) as stream:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape = np.lib.format.read_array_header_1_0(stream)[0]
        else:
            shape = np.lib.format.read_array_header_2_0(stream)[0]
    return Entry(shape, lambda: xr.DataArray(np.lib.format.read_array(archive.open(member))))


def _matlab(path: Path, name: str | None) -> Entries:
    """Up to version 7. A struct can only be read whole, so it is left alone if `name` allows."""

    def read(keys: list[str] | None) -> Entries:
        with warnings.catch_warnings(action="ignore"):  # of objects, and of sparse types
            variables = io.loadmat(str(path), appendmat=False, variable_names=keys)
        return dict(_members(variables))

    wanted = name and name.lstrip("/").split("/")[0]
    try:
        listed = io.whosmat(str(path), appendmat=False)
    except TypeError:  # SciPy cannot list a file that holds an object, such as a string
        return read([wanted, "x", "y", "X", "Y"] if wanted else None)
    entries: Entries = {}
    for key, shape, kind in listed:
        if kind == "struct" and wanted in (None, key):
            entries |= read([key])
        elif kind not in ("struct", "char", "cell", "object", "function") and key[0] != "_":
            entries[key] = Entry(shape, partial(lambda key: read([key])[key].load(), key))
    return entries


def _members(variables: dict[str, Any]) -> Iterator[tuple[str, Entry]]:
    for key, given in variables.items():
        value = given if sparse.issparse(given) else np.asarray(given)
        if value.dtype.names and value.size == 1:  # a struct
            yield from _members({f"{key}/{name}": value[name].item() for name in value.dtype.names})
        elif value.dtype.kind in "biufc" and key[0] != "_":
            yield key, Entry(value.shape, partial(_dense, value))


def _dense(values: Any) -> xr.DataArray:
    return xr.DataArray(values.toarray() if sparse.issparse(values) else values)


def _opened(path: str | Path) -> Any:
    """With this driver and no lock, it does not matter who else has the file open."""
    return h5py.File(path, "r", driver="stdio", locking=False)


def _hdf5(file: Any, name: str | None) -> Entries:
    """Also NetCDF 4 and MATLAB 7.3, which are HDF5 files."""
    entries = {}

    def note(key: str, item: Any) -> None:
        if "MATLAB_sparse" in item.attrs:
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            entries[key] = Entry(shape, partial(_matlab_sparse, item, shape))
        elif isinstance(item, h5py.Dataset) and not (h5py.h5ds.is_scale(item.id) or key[0] == "#"):
            order = -1 if "MATLAB_class" in item.attrs else 1  # MATLAB reverses the axes
            entries[key] = Entry((item.shape or ())[::order], partial(_dataset, item))

    file.visititems(note)
    if name and (linked := file.get(name)) is not None:  # links are not visited
        note(name.lstrip("/"), linked)
    return entries


def _matlab_sparse(group: Any, shape: tuple[int, int]) -> xr.DataArray:
    if "data" not in group:
        return xr.DataArray(np.zeros(shape))
    return _dense(sparse.csc_array((group["data"][()], group["ir"], group["jc"]), shape))


def _dataset(dataset: Any) -> xr.DataArray:
    if dataset.is_virtual:
        _refuse_missing_sources(dataset)
    elif dataset.size and not (dataset.id.get_storage_size() or dataset.external):
        raise InputError("this dataset was created, but never written. Save its numbers again.")
    values = np.asarray(dataset[()])
    if values.dtype.names == ("real", "imag"):
        values = values["real"] + 1j * values["imag"]
    if "MATLAB_class" in dataset.attrs:
        return xr.DataArray(values.T)
    dims, coordinates = [], {}
    for number, axis in enumerate(dataset.dims):
        scale = axis[0] if len(axis) else None
        dims.append(axis.label or (scale.name.split("/")[-1] if scale else f"dim_{number}"))
        if scale and "not a netCDF variable" not in str(scale.attrs.get("NAME")):
            labels = np.array(scale.asstr()[()], str) if scale.dtype.kind in "OS" else scale[()]
            coordinates[dims[-1]] = dims[-1], labels, _attributes(scale, "axis", *_PACKING)
    array = xr.DataArray(
        values, coordinates, dims, attrs=_attributes(dataset, *_PACKING, *_MASKING)
    )
    return array.assign_attrs(is_netcdf="_NCProperties" in dataset.file.attrs)


def _attributes(item: Any, *names: str) -> dict[str, Any]:
    found = {name: item.attrs[name] for name in names if name in item.attrs}
    return {k: v.decode(errors="replace") if isinstance(v, bytes) else v for k, v in found.items()}


def _refuse_missing_sources(dataset: Any) -> None:
    """HDF5 would silently put the fill value in their place."""
    own = Path(dataset.file.filename)
    for source in dataset.virtual_sources():
        path = own if source.file_name == "." else own.parent / source.file_name
        if h5py.is_hdf5(path):
            with _opened(path) as file:
                if source.dset_name in file:
                    continue
        raise InputError(f"this virtual dataset needs {source.dset_name} in {path}. Restore it.")


def _lengths(shape: tuple[int, ...]) -> list[int]:
    return sorted(length for length in shape if length > 1)


def _chosen(entries: Entries, name: str | None, shape: tuple[int, ...]) -> str:
    if name is not None:
        if name.lstrip("/") not in entries:
            raise InputError(f'it has no array "{name}". {suggestion(name, entries)}')
        return name.lstrip("/")
    lengths = {key: _lengths(entry.shape) for key, entry in entries.items()}
    names = [key for key in entries if lengths[key] == _lengths(shape)]
    names = names or [key for key in entries if len(lengths[key]) > 1] or list(entries)
    others = [key for key in names if posixpath.basename(key).lower() not in ("x", "y")]
    if others and len(others) == len(names) - 2:  # the other two are a meshgrid
        names = others
    if len(names) != 1:
        raise InputError(
            f"this is ambiguous: it holds {len(names)} arrays ({', '.join(names):.200}). "
            'Name one with dataset = "...".'
        )
    return names[0]


def _loaded(
    entries: Entries, key: str, shape: tuple[int, ...], follows_meshgrid: bool
) -> tuple[xr.DataArray, float]:
    found = entries[key].shape  # with the lattice's lengths, beside others that `select` may fix
    if any(found.count(length) < shape.count(length) for length in _lengths(shape)):
        raise InputError(wrong_shape(found, shape))
    array = entries[key].load()
    for dim in array.dims:
        if not axis_of(dim) and (axis := axis_of(array[dim].attrs.get("axis", ""))):
            array = array.rename({dim: axis})
    if follows_meshgrid and array.ndim == 2 and not any(map(axis_of, array.dims)):
        array = _on_meshgrid(array, key, entries, shape)
    step = abs(float(np.ravel(array.attrs.get("scale_factor", 0))[0]))
    packing_error = step / 2 * array.size if array.dtype.kind in "iu" else 0
    array = _unpacked(array)
    return array, packing_error + rounding_error(array.values)


def _on_meshgrid(
    array: xr.DataArray, key: str, entries: Entries, shape: tuple[int, ...]
) -> xr.DataArray:
    """With the axes that arrays x and y beside it give, if those are the sites of the lattice."""
    grids = {other.lower(): entry for other, entry in entries.items() if entry.shape == array.shape}
    names = [posixpath.join(posixpath.dirname(key.lower()), axis) for axis in "xy"]
    if not grids.keys() >= set(names):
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
    given = {k: np.squeeze(v)[()] for k, v in array.attrs.items() if k in _PACKING + _MASKING}
    raw, is_invalid = array.values, np.zeros(array.shape, bool)
    if array.attrs.get("is_netcdf") and "_FillValue" not in given and raw.itemsize > 1:
        is_invalid |= raw == np.array(default_fillvals.get(raw.dtype.str[1:], np.nan))
    if "valid_range" in given:
        given["valid_min"], given["valid_max"] = given["valid_range"]
    kind = f"u{raw.itemsize}" if given.get("_Unsigned") == "true" else None
    for limit, is_beyond in (("valid_min", np.less), ("valid_max", np.greater)):
        if limit in given:
            is_invalid |= is_beyond(np.asarray(raw, kind), np.asarray(given[limit], kind))
    packed = xr.Dataset({"values": (array.dims, raw, given)}, array.coords)
    values = xr.decode_cf(packed, decode_times=False, decode_timedelta=False)["values"]
    return values.where(~is_invalid) if is_invalid.any() else values.load()

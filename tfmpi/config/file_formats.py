"""An array from a file, whose format is told by its content. Faults are raised as ValueError."""

import gzip
import io
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TypeVar

import h5py
import numpy as np
import xarray as xr
from scipy import io as scipy_io
from scipy import sparse

from tfmpi._types import Array
from tfmpi.config.text import decoded
from tfmpi.config.text_tables import read_table
from tfmpi.errors import suggestion
from tfmpi.model.site_arrays import rounding_error

_BUFFER = 4096  # or else each small read of HDF5 would fetch a block of 4 MiB on Lustre
_HDF5 = b"\x89HDF\r\n\x1a\n"
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_VALIDITY = ("valid_range", "valid_min", "valid_max")
# What NetCDF leaves in the sites that were never written.
_UNWRITTEN = {"float32": 9.96921e36, "float64": 9.969209968386869e36, "int16": -32767}
_UNWRITTEN |= {"int32": -2147483647}

T = TypeVar("T")


def read_array(path: Path, name: str | None, shape: tuple[int, ...]) -> tuple[xr.DataArray, float]:
    """The array of that name, or the only one that fits the shape, unpacked and with its axes'
    names. And the error that rounding can have left in the sum of its values."""
    with path.open("rb", _BUFFER) as file:
        stream: IO[bytes] = file
        if _begins_with(stream, b"\x1f\x8b"):
            with _reading("gzip"):
                stream = io.BytesIO(gzip.decompress(file.read()))
        if any(_begins_with(stream, _HDF5, 2**n * (n > 8)) for n in range(8, 21)):
            array = _from_hdf5(stream, name, shape)
        elif _begins_with(stream, b"CDF"):
            array = _from_netcdf(stream, name, shape)
        elif _begins_with(stream, b"PK"):
            array = _from_npz(stream, name, shape)
        elif _begins_with(stream, b"\x93NUMPY"):
            array = _from_npy(path if stream is file else stream, name)
        elif _is_matlab(stream):
            array = _from_matlab(stream, name, shape)
        else:
            if "\0" in (text := decoded(stream.read())):
                raise ValueError("this is in no format that tfmpi reads. Save it as .npy or text.")
            return read_table(text, shape, name)
    step = abs(float(np.ravel(array.attrs.get("scale_factor", 0))[0]))
    packing_error = step / 2 * array.size if array.dtype.kind in "iu" else 0
    array = _unpacked(array)
    return array, packing_error + rounding_error(array.values)


def _begins_with(stream: IO[bytes], mark: bytes, place: int = 0) -> bool:
    stream.seek(place)
    start = stream.read(len(mark))
    stream.seek(0)
    return start == mark


def _is_matlab(stream: IO[bytes]) -> bool:
    """Version 4 has no mark, but begins with a small integer, which no text does."""
    start = stream.read(128)
    stream.seek(0)
    is_version_4 = b"\0\0" in (start[:2], start[2:4])
    return is_version_4 or (start[126:] in (b"IM", b"MI") and b"\0" in start[124:])


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # a damaged file fails in many ways
        raise ValueError(
            f"this {kind} file is damaged or holds no numbers ({error!s:.100})."
        ) from None


def _chosen(
    arrays: Mapping[str, T], name: str | None, shape: tuple[int, ...], shape_of: Callable[[T], Any]
) -> T:
    if name is not None:
        if name.lstrip("/") not in arrays:
            raise ValueError(f'it has no array "{name}". {suggestion(name, arrays)}')
        return arrays[name.lstrip("/")]

    def lengths(of: tuple[int, ...]) -> list[int]:
        return sorted(length for length in of if length > 1)

    names = [key for key, item in arrays.items() if lengths(shape_of(item)) == lengths(shape)]
    names = names or [key for key, item in arrays.items() if len(lengths(shape_of(item))) > 1]
    if len(names := names or list(arrays)) != 1:
        raise ValueError(
            f"this is ambiguous: it holds {len(names)} arrays ({', '.join(names):.200}). "
            'Name one with dataset = "...".'
        )
    return arrays[names[0]]


def _from_npy(source: Path | IO[bytes], name: str | None) -> xr.DataArray:
    if name is not None:
        raise ValueError("a .npy file holds one array, with no name. Leave dataset out.")
    with _reading(".npy"):
        return xr.DataArray(np.load(source, "r" if isinstance(source, Path) else None))


def _from_npz(stream: IO[bytes], name: str | None, shape: tuple[int, ...]) -> xr.DataArray:
    with _reading(".npz"), np.load(stream) as archive:
        is_numpy = all(member.endswith(".npy") for member in archive.zip.namelist())
        arrays = dict(archive) if is_numpy else {}
    if not arrays:
        raise ValueError("this is a zip archive or a workbook. Save one array as .npy or as text.")
    return xr.DataArray(_chosen(arrays, name, shape, np.shape))


def _from_matlab(stream: IO[bytes], name: str | None, shape: tuple[int, ...]) -> xr.DataArray:
    def members(key: str, value: Any) -> Iterator[tuple[str, Array]]:
        value = value.toarray() if sparse.issparse(value) else np.asarray(value)
        if value.dtype.names and value.size == 1:  # a struct
            for member in value.dtype.names:
                yield from members(f"{key}/{member}", value[member].item())
        elif value.dtype.kind in "biufc":
            yield key, value

    with _reading("MATLAB"), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of which sparse type it returns
        variables = scipy_io.loadmat(stream)
    arrays = dict(
        item for key in variables if key[0] != "_" for item in members(key, variables[key])
    )
    return xr.DataArray(_chosen(arrays, name, shape, np.shape))


def _from_netcdf(stream: IO[bytes], name: str | None, shape: tuple[int, ...]) -> xr.DataArray:
    if _begins_with(stream, b"CDF\x05"):
        raise ValueError("this is NetCDF's 64-bit data format. Convert it with nccopy -k nc4.")
    with _reading("NetCDF"):
        data = xr.load_dataset(io.BytesIO(stream.read()), engine="scipy", decode_cf=False)
    array = _chosen({str(key): data[key] for key in data.data_vars}, name, shape, np.shape)
    return array.assign_attrs(is_netcdf=True)


def _from_hdf5(stream: IO[bytes], name: str | None, shape: tuple[int, ...]) -> xr.DataArray:
    with _reading("HDF5"):
        file = h5py.File(stream, "r")
    with file:
        arrays: dict[str, Any] = {}

        def note(key: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset) and not h5py.h5ds.is_scale(item.id) and key[0] != "#":
                arrays[key] = item

        file.visititems(note)
        dataset = _chosen(arrays, name, shape, lambda item: item.shape or ())
        if dataset.is_virtual and any(s.file_name != "." for s in dataset.virtual_sources()):
            # HDF5 would put the fill value wherever it cannot reach them.
            raise ValueError(
                "this is a virtual dataset, with its values in other files. Save a copy of them."
            )
        values = np.asarray(dataset[()])
        if values.dtype.names == ("real", "imag"):
            values = values["real"] + 1j * values["imag"]
        if "MATLAB_class" in dataset.attrs:  # which stores its axes in reverse
            return xr.DataArray(values.T)
        dims, coordinates = [], {}
        for number, axis in enumerate(dataset.dims):
            scale = axis[0] if len(axis) else None
            dims.append(axis.label or (scale.name.split("/")[-1] if scale else f"dim_{number}"))
            if scale and "not a netCDF variable" not in str(scale.attrs.get("NAME")):
                coordinates[dims[-1]] = scale[()]
        attributes = {k: v for k, v in dataset.attrs.items() if k in (*_PACKING, *_VALIDITY)}
        attributes["is_netcdf"] = "_NCProperties" in file.attrs
        return xr.DataArray(values, coordinates, dims, attrs=attributes)


def _unpacked(array: xr.DataArray) -> xr.DataArray:
    """By the CF conventions. Missing values become NaN."""
    given = {k: np.squeeze(v)[()] for k, v in array.attrs.items() if k in (*_PACKING, *_VALIDITY)}
    has_default = array.attrs.get("is_netcdf") and array.dtype.name in _UNWRITTEN
    if has_default and not given.keys() & {"_FillValue", "missing_value"}:
        given["_FillValue"] = array.dtype.type(_UNWRITTEN[array.dtype.name])
    if not given:
        return array
    low, high = given.pop("valid_range", (-np.inf, np.inf))
    is_invalid = (array < given.pop("valid_min", low)) | (array > given.pop("valid_max", high))
    packed = xr.Dataset({"values": (array.dims, array.values, given)}, array.coords)
    return xr.decode_cf(packed, decode_times=False, decode_timedelta=False)["values"].where(
        ~is_invalid
    )

"""What a binary file holds. Each format lists its arrays with their shapes, and reads none yet."""

import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import xarray as xr
from scipy import io, sparse

_PACKING = ("scale_factor", "add_offset", "_Unsigned")
CF_ATTRIBUTES = (*_PACKING, "_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")


class Entry(NamedTuple):
    shape: tuple[int, ...]
    load: Callable[[], xr.DataArray]


Entries = dict[str, Entry]
# From a path, the name that is wanted, and a stack that keeps the file open for the loading.
Lister = Callable[[Path, str | None, ExitStack], Entries]


@contextmanager
def reading(kind: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # a damaged file fails in many ways
        raise ValueError(
            f"this {kind} file is damaged or holds no numbers ({error!s:.100})."
        ) from None


def npy(path: Path, name: str | None, cleanup: ExitStack) -> Entries:
    if name is not None:
        raise ValueError("a .npy file holds one array, with no name. Leave dataset out.")
    with reading(".npy"):
        mapped = np.load(path, "r")
    return {"": Entry(mapped.shape, lambda: xr.DataArray(mapped))}


def npz(path: Path, name: str | None, cleanup: ExitStack) -> Entries:
    def entry(member: str) -> Entry:
        with archive.open(member) as stream:
            is_first_version = np.lib.format.read_magic(stream) == (1, 0)
            if is_first_version:
                shape = np.lib.format.read_array_header_1_0(stream)[0]
            else:
                shape = np.lib.format.read_array_header_2_0(stream)[0]
        return Entry(shape, partial(load, member))

    def load(member: str) -> xr.DataArray:
        with reading(".npz"), archive.open(member) as stream:
            return xr.DataArray(np.lib.format.read_array(stream))

    with reading(".npz"):
        archive = cleanup.enter_context(zipfile.ZipFile(path))
        if all(member.endswith(".npy") for member in archive.namelist()):
            return {member.removesuffix(".npy"): entry(member) for member in archive.namelist()}
    raise ValueError("this is a zip archive or a workbook. Save one array as .npy or as text.")


def matlab(path: Path, name: str | None, cleanup: ExitStack) -> Entries:
    """Up to version 7. A struct can only be read whole, so it is left alone if `name` allows."""

    def read(keys: list[str] | None) -> Entries:
        with reading("MATLAB"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of objects, and of which sparse type it returns
            variables = io.loadmat(str(path), appendmat=False, variable_names=keys)
        return dict(
            item for key in variables if key[0] != "_" for item in _members(key, variables[key])
        )

    wanted = name and name.lstrip("/").split("/")[0]
    with reading("MATLAB"):
        try:
            listed = io.whosmat(str(path), appendmat=False)
        except TypeError:  # SciPy cannot list a file that holds an object, such as a string
            listed = None
    if listed is None:
        return read([wanted, "x", "y", "X", "Y"] if wanted else None)
    entries: Entries = {}
    for key, shape, kind in listed:
        if kind == "struct" and wanted in (None, key):
            entries |= read([key])
        elif kind not in ("struct", "char", "cell", "object", "function") and key[0] != "_":
            entries[key] = Entry(shape, partial(lambda key: read([key])[key].load(), key))
    return entries


def _members(key: str, value: Any) -> Iterator[tuple[str, Entry]]:
    value = value if sparse.issparse(value) else np.asarray(value)
    if value.dtype.names and value.size == 1:  # a struct
        for member in value.dtype.names:
            yield from _members(f"{key}/{member}", value[member].item())
    elif value.dtype.kind in "biufc":
        yield key, Entry(value.shape, partial(_dense, value))


def _dense(values: Any) -> xr.DataArray:
    return xr.DataArray(values.toarray() if sparse.issparse(values) else values)


def netcdf_3(path: Path, name: str | None, cleanup: ExitStack) -> Entries:
    def load(key: str) -> xr.DataArray:
        with reading("NetCDF"):
            return data[key].compute().assign_attrs(is_netcdf=True)

    with path.open("rb") as stream:
        if stream.read(4) == b"CDF\x05":
            raise ValueError("this is NetCDF's 64-bit data format. Convert it with nccopy -k nc4.")
    with reading("NetCDF"):
        left_raw = ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords")
        options: dict[str, Any] = dict.fromkeys(left_raw, False)
        data = xr.open_dataset(path, engine="scipy", **options)
    cleanup.enter_context(data)
    return {str(key): Entry(data[key].shape, partial(load, str(key))) for key in data.data_vars}


def hdf5(path: Path, name: str | None, cleanup: ExitStack) -> Entries:
    """Also NetCDF 4 and MATLAB 7.3, which are HDF5 files."""
    entries = {}

    def note(key: str, item: Any) -> None:
        if "MATLAB_sparse" in item.attrs:
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            entries[key] = Entry(shape, partial(_matlab_sparse, item, shape))
        elif isinstance(item, h5py.Dataset):
            if h5py.h5ds.is_scale(item.id) or key.startswith("#"):
                return
            order = -1 if "MATLAB_class" in item.attrs else 1  # MATLAB reverses the axes
            entries[key] = Entry((item.shape or ())[::order], partial(_dataset, item, path.parent))

    with reading("HDF5"):
        file = cleanup.enter_context(_opened(path))
        file.visititems(note)
        if name and (linked := file.get(name)) is not None:  # links are not visited
            note(name.lstrip("/"), linked)
    return entries


def _matlab_sparse(group: Any, shape: tuple[int, int]) -> xr.DataArray:
    with reading("MATLAB"):
        if "data" not in group:
            return xr.DataArray(np.zeros(shape))
        return _dense(sparse.csc_array((group["data"][()], group["ir"], group["jc"]), shape))


def _dataset(dataset: Any, folder: Path) -> xr.DataArray:
    if dataset.is_virtual:
        _refuse_missing_sources(dataset, folder)
    elif dataset.size and not (dataset.id.get_storage_size() or dataset.external):
        raise ValueError("this dataset was created, but never written. Save its numbers again.")
    with reading("HDF5"):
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
            coordinates[dims[-1]] = dims[-1], labels, _attributes(scale, ["axis", *_PACKING])
    attributes = _attributes(dataset, CF_ATTRIBUTES) | {
        "is_netcdf": "_NCProperties" in dataset.file.attrs
    }
    return xr.DataArray(values, coordinates, dims, attrs=attributes)


def _attributes(item: Any, names: Any) -> dict[str, Any]:
    found = {name: item.attrs[name] for name in names if name in item.attrs}
    return {k: v.decode(errors="replace") if isinstance(v, bytes) else v for k, v in found.items()}


def _refuse_missing_sources(dataset: Any, folder: Path) -> None:
    """HDF5 would silently put the fill value in their place."""
    for source in dataset.virtual_sources():
        path = dataset.file.filename if source.file_name == "." else folder / source.file_name
        if h5py.is_hdf5(path):
            with _opened(path) as file:
                if source.dset_name in file:
                    continue
        raise ValueError(f"this virtual dataset needs {source.dset_name} in {path}. Restore it.")


def _opened(path: str | Path) -> Any:
    """With this driver and no lock, it does not matter who else has the file open."""
    return h5py.File(path, "r", driver="stdio", locking=False)

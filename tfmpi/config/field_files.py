"""Fields from files: .npy, HDF5, or a table in text."""

import hashlib
import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tfmpi._types import Array
from tfmpi.config.text import decoded
from tfmpi.errors import InputError, suggestion

_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # but not a spreadsheet's #DIV/0!
_MAY_HAVE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


class FieldFiles:
    """The files that an input names, relative to its own folder. Each is read once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._arrays: dict[tuple[str, Any, tuple[int, ...]], Array] = {}

    def read(self, key: str, name: Any, dataset: Any, shape: tuple[int, ...]) -> Array:
        if not isinstance(name, str) or not isinstance(dataset, str | None):
            raise InputError("give the names of the file and its dataset in quotes.", key, name)
        if (name, dataset, shape) not in self._arrays:
            try:
                values = _checked(
                    _read(self._folder / Path(name).expanduser(), dataset, shape), shape
                )
            except OSError as error:
                place = self._folder / name
                raise InputError(
                    f"cannot read {place}: {error.strerror or error}.", key, name
                ) from None
            except (ValueError, EOFError, RuntimeError) as error:
                raise InputError(str(error), key, name) from None
            values.flags.writeable = False
            self._arrays[name, dataset, shape] = values
        return self._arrays[name, dataset, shape]

    def digests(self) -> dict[str, str]:
        """Of the numbers, so that saving them in another way is no change of physics."""
        found = {}
        for (name, dataset, _), values in self._arrays.items():
            digest = hashlib.sha256()
            for line in values:
                digest.update((line + 0j).astype(complex).tobytes())
            found[f"{name}:{dataset}" if dataset else name] = digest.hexdigest()[:16]
        return found


def _read(path: Path, dataset: str | None, shape: tuple[int, ...]) -> Array:
    with path.open("rb") as stream:
        start = stream.read(8)
    if start.startswith(b"\x89HDF"):
        return _from_hdf5(path, dataset)
    if dataset is not None:
        raise ValueError("this is not HDF5, so it has no datasets. Leave dataset out.")
    if start.startswith(b"\x93NUMPY"):
        try:
            return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
        except Exception as error:  # a damaged header fails in many ways
            raise ValueError(f"this .npy file is damaged or holds no numbers ({error}).") from None
    if start.startswith(b"PK"):
        raise ValueError("this is a zip archive or a workbook. Save one array as .npy or as text.")
    return _from_text(decoded(path.read_bytes()), shape)


def _checked(values: Array, shape: tuple[int, ...]) -> Array:
    if values.shape == shape[::-1] != shape:
        raise ValueError(
            f"this is transposed: it has shape {values.shape}, and the lattice {shape}. "
            "Save it with one row for each x."
        )
    if values.shape != shape:
        raise ValueError(
            f"this has shape {values.shape} where {shape} is needed. Save one row for each x."
        )
    if values.dtype.kind not in "biufc":
        raise ValueError(f"this holds {values.dtype.name} values. Save numbers.")
    return values


def _from_hdf5(path: Path, dataset: str | None) -> Array:
    with h5py.File(path, "r", locking=False) as file:
        names: list[str] = []
        file.visititems(
            lambda name, item: names.append(name) if getattr(item, "ndim", 0) > 1 else None
        )
        if dataset is None and len(names) != 1:
            raise ValueError(
                f"this is ambiguous: it holds {len(names)} arrays ({', '.join(names):.200}). "
                'Name one with dataset = "...".'
            )
        if dataset is not None and dataset.lstrip("/") not in names:
            raise ValueError(f'it has no array "{dataset}". {suggestion(dataset, names)}')
        return np.asarray(file[dataset or names[0]][()])


def _from_text(text: str, shape: tuple[int, ...]) -> Array:
    numbered = enumerate(text.replace("−", "-").split("\n"), 1)
    rows = {number: _COMMENT.sub("", line).strip() for number, line in numbered}
    rows = {
        n: row
        for n, row in rows.items()
        if row.strip(",; \t\x1a") and not row.lower().startswith("sep=")
    }
    if not rows:
        raise ValueError("this holds no numbers. Save one row for each x.")
    body = "\n".join(rows.values())
    # Each reading is a separator, and whether commas are decimal.
    readings: list[tuple[str | None, bool]] = [(None, False)]
    if ";" in body:
        readings = [(";", "," in body)]
    elif "," in body:
        readings = [(",", False), (None, True)]
    tables, faults = [], []
    for separator, has_decimal_commas in readings:
        try:
            tables.append(_table(rows, separator, has_decimal_commas))
        except ValueError as error:
            faults.append(error)
    if not tables:
        is_spaced = re.search(r"\d[ \t]+[-+\d]", body)
        raise faults[-1 if is_spaced else 0]
    # Only lines like 1,5 can be read both ways, and those differ in shape.
    return next((table for table in tables if table.shape == shape), tables[0])


def _table(rows: dict[int, str], separator: str | None, has_decimal_commas: bool) -> Array:
    table: list[list[float]] = []
    may_be_thousands = has_decimal_commas and separator is None
    for number, row in rows.items():
        cells = (
            re.findall(r'"[^"]*"|[^,\s][^,]*|(?<=,)\s*(?=,)|^(?=,)', row)
            if separator == ","
            else row.rstrip(";").split(separator)
        )
        try:
            table.append([_number(cell, has_decimal_commas) for cell in cells])
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from None
        may_be_thousands &= all(
            _MAY_HAVE_THOUSANDS.fullmatch(cell) for cell in cells if "," in cell
        )
        if len(table[-1]) != len(table[0]):
            raise ValueError(
                f"line {number} has {len(table[-1])} numbers, and the first {len(table[0])}."
            )
    if may_be_thousands:
        raise ValueError(
            "this is ambiguous: 1,234 may be a decimal or thousands. Use decimal points."
        )
    return np.array(table)


def _number(cell: str, has_decimal_commas: bool) -> float:
    text = cell.strip().strip('"').strip()
    if has_decimal_commas and "." in text:
        raise ValueError(
            f'"{text:.40}" is ambiguous in a file with decimal commas. Use one kind of mark.'
        )
    try:
        return float((text.replace(",", ".") if has_decimal_commas else text).replace("_", "?"))
    except ValueError:
        raise ValueError(
            f'"{text:.40}" is not a number. Start a heading with #, and fill every cell.'
        ) from None

"""A field saved as text: a table with one row for each x, or columns of x, y and a value."""

import io
import itertools
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from tfmpi._types import Array
from tfmpi.errors import suggestion
from tfmpi.model.site_arrays import axis_of, refuse_uneven

_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|(?<!\d)%).*")  # but not a spreadsheet's #DIV/0!
# Fortran's 1D-3, its 1.0-119 where the exponent has three digits, and Mathematica's 1*^-3.
_EXPONENT = (
    r"(?<=[\d.])(?:[dDqQ]|\*\^)(?=[-+]?\d+$)|(?<=\.\d)(?=[-+]\d{3}$)|(?<=\d\d)(?=[-+]\d{3}$)"
)
_NUMBER = r"(?i)[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)"
_MAY_HAVE_THOUSANDS = r"[+-]?[1-9]\d{0,2},\d{3}"
_COARSEST_DIGIT = -4  # 0.1 in a file means 0.1000, and not something between 0.05 and 0.15


def read_table(text: str, size: tuple[int, ...], column: str | None) -> tuple[xr.DataArray, float]:
    """The values, and the error that their rounding can have left in their sum.

    The lattice's `size` tells a heading or an index from the values. `column` picks one of several.
    """
    lines = text.replace("−", "-").split("\n")
    rows = {number: _COMMENT.sub("", line).strip(" \x1a") for number, line in enumerate(lines, 1)}
    rows = {n: r for n, r in rows.items() if r.strip(",; \t") and not r.lower().startswith("sep=")}
    if not rows:
        raise ValueError("this holds no numbers. Save one row for each x.")
    comments = lines[: min(rows) - 1]  # of which one may name the columns
    remark = next((c for c in comments[::-1] if {"x", "y"} <= {*map(axis_of, _names_in(c, 0))}), "")
    body = "\n".join(list(rows.values())[-2:])
    # Each reading is a separator, and whether commas are decimal.
    readings = [(r"\s+", False)]
    if ";" in body:
        readings = [(";", any("," in row for row in rows.values()))]
    elif any("," in row for row in rows.values()):
        readings = [(",", False), (r"\s+", True)]
        readings = readings[::-1] if re.search(r"\d[ \t]+[-+\d]", body) else readings
    if {" ", "\t"} <= {*rows[min(rows)]}:  # a heading such as x (nm), between tabs
        readings.insert(0, ("\t", "," in body))
    tables, faults = [], []
    for separator, has_decimal_commas in readings:
        try:
            cells = _cells(rows, separator, has_decimal_commas)
            tables.append((_arranged(cells, size, column, remark), cells.size))
        except ValueError as error:
            faults.append(error)
    if not tables:
        raise faults[len(readings) > 1 and readings[0][0] == "\t"]
    # Lines like 1,5 can be read both ways. The reading that fits and skips no cell is meant.
    table, _ = min(tables, key=lambda found: (found[0].shape != size, found[1] - found[0].size))
    return table.copy(data=table.values.astype(float)), _rounding_error(table.values)


def _cells(rows: dict[int, str], separator: str, has_decimal_commas: bool) -> pd.DataFrame:
    """As text in Python's notation, indexed by the number of the line."""
    width = max(len(re.split(separator, row)) for row in rows.values())
    cells = pd.read_csv(
        io.StringIO("\n".join(rows.values())),
        sep=separator,
        names=range(width),
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
    ).set_axis(list(rows))
    cells = cells.loc[:, : np.flatnonzero((cells != "").any())[-1]]
    flat = pd.Series(cells.to_numpy().ravel(), dtype=object).str.strip()
    if has_decimal_commas:
        has_comma = flat.str.contains(",", regex=False)
        if (has_point := flat.str.contains(r"\d\.\d")).any():
            raise ValueError(
                f'"{flat[has_point].iloc[0]:.40}" is ambiguous in a file with decimal commas. '
                "Use one kind of mark."
            )
        if separator != ";" and flat[has_comma].str.fullmatch(_MAY_HAVE_THOUSANDS).all():
            raise ValueError(
                "this is ambiguous: 1,234 may be a decimal or thousands. Use decimal points."
            )
        flat = flat.str.replace(",", ".", regex=False)
    flat = flat.str.replace(_EXPONENT, "e", regex=True)
    return pd.DataFrame(flat.to_numpy().reshape(cells.shape), cells.index, dtype=object)


def _arranged(
    cells: pd.DataFrame, size: tuple[int, ...], column: str | None, remark: str
) -> xr.DataArray:
    """The cells that hold values, in the one layout that fits the lattice."""
    text = cells.to_numpy(copy=True)
    if len(text) > 1 and text[0, -1] == "" != text[1, -1]:  # a heading that skips the index
        text[0] = np.roll(text[0], 1)
    is_number = pd.Series(text.ravel()).str.fullmatch(_NUMBER).to_numpy(bool).reshape(text.shape)
    layouts = [] if column else list(_grids(text, is_number, size))
    fitting = [table for table in layouts if table.shape == size] or layouts
    if fitting:
        return fitting[0]
    has_heading = not is_number[0].any() and len(text) > 1
    if has_heading and {"x", "y"} <= {
        *map(axis_of, text[0])
    }:  # columns of remarks may stand beside
        text, is_number = (part[:, is_number.any(axis=0)] for part in (text, is_number))
    if is_number[int(has_heading) :].all() and text.shape[1] >= 3:
        names = text[0].tolist() if has_heading else _names_in(remark, text.shape[1])
        if (table := _from_columns(text[int(has_heading) :], names, size, column)) is not None:
            return table
    if not is_number[int(has_heading) :].all():
        # A first row or column with no numbers at all may be labels, and is not to blame.
        is_faulty = ~is_number
        is_faulty[0] &= not (has_heading or is_faulty[1:].any())
        is_faulty[:, 0] &= is_number[1:, 0].any() or not is_faulty[:, 1:].any()
        row, place = np.argwhere(is_faulty)[0]
        cell = text[row, place]
        what = f'"{cell:.40}" is not a number' if cell else "a cell is empty"
        raise ValueError(f"line {cells.index[row]}: {what}. Give a number in every cell.")
    return xr.DataArray(text[int(has_heading) :])


def _names_in(remark: str, count: int) -> list[str]:
    """Of the columns, from a comment such as "% x (m)  y (m)  gate potential (V)"."""
    names = re.findall(r"[^#%\s,;]+", re.sub(r"\(.*?\)|\[.*?\]", " ", remark))
    return [*names[:2], "value"] if count == 3 < len(names) else names


def _grids(text: Array, is_number: Array, size: tuple[int, ...]) -> Iterator[xr.DataArray]:
    """The readings with or without a heading and an index that have the lattice's two sizes."""
    for top, left in itertools.product((0, 1), repeat=2):
        values = text[top:, left:]
        if sorted(values.shape) != sorted(size) or not is_number[top:, left:].all():
            continue
        has_corner = bool(top and left and not is_number[0, 0])
        edges = [
            (text[top:, 0], is_number[top:, 0]) if left else None,
            (text[0, left:], is_number[0, left:]) if top else None,
        ]
        if not all(edge is None or _are_labels(*edge, has_corner) for edge in edges):
            continue
        dims, coordinates = ["rows", "columns"], {}
        for axis, edge in enumerate(edges):
            if edge is None:
                continue
            labels, are_numbers = edge
            name = text[0, 0] if has_corner and axis == 0 else ""
            dims[axis] = axis_of(name) or axis_of(labels[0]) or dims[axis]
            if are_numbers.all():
                coordinates[dims[axis]] = labels.astype(float)
        if dims[0] != dims[1]:
            table = xr.DataArray(values, coordinates, dims)
            yield table.sortby(list(coordinates)) if coordinates else table


def _are_labels(labels: Array, are_numbers: Array, has_corner: bool) -> bool:
    """Names, or a count from 0 or 1. Other numbers only beside a corner that holds none."""
    if not are_numbers.all():
        return not are_numbers.any()
    numbers = labels.astype(float)
    if has_corner:
        steps = np.diff(numbers)
        return not len(steps) or bool(steps[0] and np.allclose(steps, steps[0], 0.2, 0))
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _from_columns(
    text: Array, names: list[str], size: tuple[int, ...], column: str | None
) -> xr.DataArray | None:
    """None if these are no columns of x, y and values."""
    names = names if len(names) == text.shape[1] else [""] * text.shape[1]
    axes = [axis_of(name) for name in names]
    is_named = "x" in axes and "y" in axes
    places = [axes.index("x"), axes.index("y")] if is_named else [0, 1]
    positions = pd.MultiIndex.from_arrays(
        text[:, places].astype(float).T, names=("x", "y") if is_named else ("rows", "columns")
    )
    others = [n for n, name in enumerate(names) if n not in places and (name or not is_named)]
    if not is_named and (len(others) > 1 or sorted(positions.levshape) != sorted(size)):
        return None
    known = [names[n] for n in others]
    if column not in known and (column or len(others) != 1):
        advice = suggestion(column or "", known)
        raise ValueError(f'name the column of the values, with dataset = "...". {advice}')
    values = pd.Series(text[:, others[known.index(column) if column else 0]], positions, object)
    missing = pd.MultiIndex.from_product(positions.levels).difference(positions)
    for sites, fault in (
        (positions[positions.duplicated()], "comes twice"),
        (missing, "is missing"),
    ):
        if len(sites):
            x, y = sites[0]
            raise ValueError(f"the site at ({x:g}, {y:g}) {fault}. Give each once.")
    table = xr.DataArray(values.unstack())
    for dim in table.dims:
        refuse_uneven(str(dim).replace("rows", "x").replace("columns", "y"), table[dim].values)
    return table


def _rounding_error(text: Array) -> float:
    """Half a unit of each number's last digit."""
    parts = pd.Series(text.ravel()).str.extract(r"\.(\d*)(?:[eE]([-+]?\d+))?").dropna(subset=0)
    last_digit = parts[1].fillna("0").astype(float) - parts[0].astype(object).map(len)
    return float(np.sum(10.0 ** np.minimum(last_digit.to_numpy(float), _COARSEST_DIGIT)) / 2)

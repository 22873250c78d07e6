"""A field saved as text: a table with one row for each x, or columns of x, y and a value."""

import csv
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
_LIKE_A_NUMBER = re.compile(r"(?i)[-+]?([.,]?\d[-+\d.,edq*^]*|nan|inf|infinity)")
_DECIMAL_COMMA = re.compile(r'(?i)"?[-+]?\d+(,\d+)?(e[-+]?\d+)?"?')
_MAY_HAVE_THOUSANDS = r"[+-]?[1-9]\d{0,2},\d{3}"
_COARSEST_DIGIT = -4  # 0.1 in a file means 0.1000, and not something between 0.05 and 0.15


def read_table(
    text: str, size: tuple[int, ...], column: str | None, separator: str | None = None
) -> tuple[xr.DataArray, float]:
    """The values, and the error that their rounding can have left in their sum.

    The lattice's `size` tells a heading or an index from the values. `column` picks one of several.
    """
    lines = text.replace("−", "-").split("\n")
    rows = {number: _COMMENT.sub("", line).strip(" \f\x1a") for number, line in enumerate(lines, 1)}
    rows = {n: r for n, r in rows.items() if r.strip(",; \t") and not r.lower().startswith("sep=")}
    separator = separator or _separator_of(list(rows.values()), size)
    if separator == "\t":  # several in a row only align the columns
        rows = {number: re.sub("\t+", "\t", row.strip()) for number, row in rows.items()}
    elif separator == " ":
        rows = {number: " ".join(row.split()) for number, row in rows.items()}
    body = _without_titles(rows, separator)
    if not body:
        raise ValueError("this holds no numbers. Save one row for each x.")
    cells = _cells(body, separator)
    above = [_names_in(line, separator, cells.shape[1]) for line in lines[: min(body) - 1]]
    names = next((names for names in above[::-1] if {"x", "y"} <= {*map(axis_of, names)}), [])
    # The heading of a grid is no comment, and may leave out the index.
    titles = [_split(rows[number], separator) for number in rows.keys() - body.keys()]
    heading = next((title for title in titles if cells.shape[1] - len(title) in (0, 1)), [])
    table = _arranged(cells, size, column, names, heading)
    return table.copy(data=table.values.astype(float)), _rounding_error(table.values)


def _separator_of(rows: list[str], size: tuple[int, ...]) -> str:
    """Judged by the last rows, since titles may hold anything. A space stands for any blanks."""
    last = "\n".join(rows[-2:])
    if ";" in last:
        return ";"
    if "\t" in last and any("\t" in row and re.search(r"[^\d\s.] +\S", row) for row in rows):
        return "\t"  # since a cell such as x (nm) holds a space
    with_commas = [row for row in rows if "," in row]
    is_one_column = 1 in size and all(map(_DECIMAL_COMMA.fullmatch, with_commas))
    is_spaced = re.search(r'\d"?[ \t]+"?[-+\d]', last)
    return "," if "," in last and not (is_spaced or is_one_column) else " "


def _split(line: str, separator: str) -> list[str]:
    """The cells that are not empty."""
    line = " ".join(line.split()) if separator == " " else line
    parts = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell for part in parts if (cell := part.strip())]


def _without_titles(rows: dict[int, str], separator: str) -> dict[int, str]:
    """From the first row that has about as many numbers as the last."""

    def numbers_in(row: str) -> int:
        return sum(bool(_LIKE_A_NUMBER.fullmatch(cell)) for cell in _split(row, separator))

    def is_title(item: tuple[int, str]) -> bool:
        count, cells = numbers_in(item[1]), len(_split(item[1], separator))
        return count == 0 or count < min(cells, numbers_in(rows[max(rows)]) - 1)

    return dict(itertools.dropwhile(is_title, rows.items()))


def _cells(rows: dict[int, str], separator: str) -> pd.DataFrame:
    """As text in Python's notation, indexed by the number of the line."""
    width = max(row.count(separator) for row in rows.values()) + 1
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
    has_comma = flat.str.contains(r"\d,\d")
    if separator != "," and has_comma.any():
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
    cells: pd.DataFrame,
    size: tuple[int, ...],
    column: str | None,
    names: list[str],
    heading: list[str],
) -> xr.DataArray:
    """The cells that hold values. `names` are those of columns of x and y, if a line gives any."""
    text = cells.to_numpy(copy=True)
    if len(text) > 1 and text[0, -1] == "" and text[1, -1] != "":  # a heading skips the index
        text[0] = np.roll(text[0], 1)
    is_number = pd.Series(text.ravel()).str.fullmatch(_NUMBER).to_numpy(bool).reshape(text.shape)
    layouts = [] if column else list(_grids(text, is_number, size, heading))
    if fitting := [table for table in layouts if table.shape == size] or layouts:
        return fitting[0]
    names = [""] * (text.shape[1] - len(names)) + names
    is_kept = is_number.any(axis=0) | (not any(names))  # columns of remarks may stand beside
    if is_number[:, is_kept].all() and is_kept.sum() >= 3:
        table = _from_columns(text[:, is_kept], [*itertools.compress(names, is_kept)], size, column)
        if table is not None:
            return table
    if not is_number.all():
        # A heading, or a first column with no numbers at all, may be labels and is not to blame.
        is_faulty = ~is_number
        is_faulty[0] &= not is_faulty[1:].any()
        is_faulty[:, 0] &= is_number[1:, 0].any() or not is_faulty[:, 1:].any()
        row, place = np.argwhere(is_faulty)[0]
        cell = text[row, place]
        what = f'"{cell:.40}" is not a number' if cell else "a cell is empty"
        raise ValueError(f"line {cells.index[row]}: {what}. Give a number in every cell.")
    return xr.DataArray(text)


def _names_in(line: str, separator: str, count: int) -> list[str]:
    """Of so many columns, from a line such as "% x (m)  y (m)  gate potential (V)". The first
    column may lack one, as an index does. Empty if the line has another number of names."""
    line = line.lstrip("#% \t")
    words = re.findall(r"[^\s,;\"]+", re.sub(r"\(.*?\)|\[.*?\]", " ", line))
    shortened = [*words[:2], "value"] if count == 3 and len(words) > 3 else words
    choices = (
        _split(line, separator),
        re.split(r"\t+|  +", line.replace('"', "").strip()),
        shortened,
    )
    for length in (count, count - 1):
        for names in choices:
            if len(names) == length:
                return names
    return []


def _grids(
    text: Array, is_number: Array, size: tuple[int, ...], heading: list[str]
) -> Iterator[xr.DataArray]:
    """The parts without a heading or an index, if there is one, that have the lattice's sizes."""
    if heading and len(text) in size:
        text = np.vstack([np.array([""] * (text.shape[1] - len(heading)) + heading, object), text])
        is_number = np.vstack([np.zeros(text.shape[1], bool), is_number])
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
            of_labels = axis_of(labels[0]) if len({*map(axis_of, labels)}) == 1 else None
            dims[axis] = axis_of(name) or of_labels or dims[axis]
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
        return not len(steps) or bool(steps[0] and np.allclose(steps, steps[0], rtol=0.2, atol=0))
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _from_columns(
    text: Array, names: list[str], size: tuple[int, ...], column: str | None
) -> xr.DataArray | None:
    """None if these are no columns of x, y and values."""
    axes = [axis_of(name) for name in names]
    is_named = "x" in axes and "y" in axes
    places = [axes.index("x"), axes.index("y")] if is_named else [0, 1]
    # A mesh gives the same coordinate with another last digit in each row.
    coordinates = text[:, places].astype(float)
    step = 1e-9 * np.maximum(abs(coordinates).max(axis=0), 1e-300)
    positions = pd.MultiIndex.from_arrays(
        (np.rint(coordinates / step) * step).T,
        names=("x", "y") if is_named else ("rows", "columns"),
    )
    others = [n for n, name in enumerate(names) if n not in places and (name or not is_named)]
    if not is_named and (len(others) > 1 or sorted(positions.levshape) != sorted(size)):
        return None
    known = [names[n] for n in others]
    without_units = [re.split(r" *[(\[]", name)[0] for name in known]
    if without_units.count(column or "?") == 1:
        known = without_units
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

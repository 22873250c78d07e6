"""A field saved as text: a table with one row for each x, or columns of x, y and a value."""

import csv
import itertools
import re

import numpy as np
import pandas as pd
import xarray as xr

from tfmpi._types import Array
from tfmpi.errors import suggestion
from tfmpi.model.site_arrays import axis_of, refuse_uneven

# A comment, but not a spreadsheet's #DIV/0!; or its line sep=;
_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|(?<!\d)%|^(?i:sep=)).*")
# Fortran's 1D-3, its 1.0-119 where the exponent has three digits, and Mathematica's 1*^-3.
_EXPONENT = r"(?<=[\d.])(?:[dDqQ]|\*\^)(?=[-+]?\d+$)|(?<=[\d.]\d)(?=[-+]\d{3}$)"
_NUMBER = re.compile(r"(?i)[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)")
_LIKE_A_NUMBER = re.compile(r"(?i)[-+]?([.,]?\d[-+\d.,edq*^]*|nan|inf|infinity)")
_DECIMAL_COMMA = re.compile(r'(?i)"?[-+]?\d+(,\d+)?(e[-+]?\d+)?"?')
_MAY_HAVE_THOUSANDS = r"[+-]?[1-9]\d{0,2},\d{3}"
_COARSEST_DIGIT = -4  # 0.1 in a file means 0.1000, and not something between 0.05 and 0.15

_are_numbers = np.vectorize(lambda cell: bool(_NUMBER.fullmatch(cell)), [bool])


def read_table(
    content: str, size: tuple[int, ...], column: str | None, separator: str | None = None
) -> tuple[xr.DataArray, float]:
    """The values, and the error that their rounding can have left in their sum.

    The lattice's `size` tells a heading or an index from the values. `column` picks one of several.
    """
    lines = content.replace("−", "-").split("\n")
    bare = {number: _COMMENT.sub("", line).strip(" \f\x1a") for number, line in enumerate(lines, 1)}
    bare = {number: line for number, line in bare.items() if line.strip(",; \t")}
    separator = separator or _separator_of(list(bare.values()), size)
    rows = [_cells(line, separator) for line in bare.values()]
    titles = list(itertools.takewhile(lambda row: _is_title(row, rows[-1]), rows))
    if not (line_numbers := list(bare)[len(titles) :]):
        raise ValueError("this holds no numbers. Save one row for each x.")
    text = _in_python_notation(rows[len(titles) :], separator)
    is_number = _are_numbers(text)
    table = None if column else _from_grid(text, is_number, size, titles)
    if table is None:
        names = _column_names(lines[: line_numbers[0] - 1], separator, text.shape[1])
        table = _from_columns(text, is_number, size, names, column)
    if table is None:
        _refuse_other_than_numbers(text, is_number, line_numbers)
        table = xr.DataArray(text)
    return table.astype(float), _rounding_error(table.values)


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


def _cells(line: str, separator: str) -> list[str]:
    if separator.isspace():  # several in a row only align the columns
        line = re.sub(r"\s+" if separator == " " else "\t+", separator, line.strip())
    reader = csv.reader([line.rstrip(separator + " ")], delimiter=separator, skipinitialspace=True)
    try:
        return [cell.strip() for cell in next(reader)]
    except csv.Error as error:
        raise ValueError(f"a line does not split into cells ({error}). Give separator.") from None


def _is_title(row: list[str], last: list[str]) -> bool:
    """Unless it has only numbers, or about as many as the last row."""
    count, due = (len(list(filter(_LIKE_A_NUMBER.fullmatch, cells))) for cells in (row, last))
    return count == 0 or count < min(len(row) - row.count(""), due - 1)


def _in_python_notation(rows: list[list[str]], separator: str) -> Array:
    """The cells as text. Short rows are filled up with empty ones."""
    cells = pd.Series(
        np.ravel(pd.DataFrame(rows, dtype=object).to_numpy(na_value="")), dtype=object
    )
    if separator != "," and (has_comma := cells.str.contains(r"\d,\d")).any():
        if (has_point := cells.str.contains(r"\d\.\d")).any():
            raise ValueError(
                f'"{cells[has_point].iloc[0]:.40}" is ambiguous in a file with decimal commas. '
                "Use one kind of mark."
            )
        if separator != ";" and cells[has_comma].str.fullmatch(_MAY_HAVE_THOUSANDS).all():
            raise ValueError(
                "this is ambiguous: 1,234 may be a decimal or thousands. Use decimal points."
            )
        cells = cells.str.replace(",", ".", regex=False)
    text = np.reshape(cells.str.replace(_EXPONENT, "e", regex=True).to_numpy(), (len(rows), -1))
    return text[:, : np.flatnonzero((text != "").any(axis=0))[-1] + 1]


def _from_grid(
    text: Array, is_number: Array, size: tuple[int, ...], titles: list[list[str]]
) -> xr.DataArray | None:
    """The last rows and columns, if all that they leave over is a heading and an index."""
    titles = [row for row in titles if not _are_numbers(row).any()]
    for shape in (size, size[::-1]) if len(size) == 2 else ():
        top, left = np.subtract(text.shape, shape)
        if not ({top, left} <= {0, 1} and is_number[top:, left:].all()):
            continue
        above = [list(filter(None, row)) for row in ([text[0]] if top else titles)]
        fitting = [row for row in above if len(row) in (shape[1], text.shape[1])]
        heading = max(fitting, key=lambda row: sum(map(bool, map(axis_of, row))), default=[])
        index = list(text[top:, 0]) if left else []
        table = _labelled(text[top:, left:], index, heading)
        if table is not None and (heading or not top):
            return table
    return None


def _labelled(values: Array, index: list[str], heading: list[str]) -> xr.DataArray | None:
    """Sorted by its index and its heading, with the axes that they name. None if they are data."""
    corner = heading[0] if len(heading) > values.shape[1] else ""
    has_corner = bool(index and heading and not _NUMBER.fullmatch(corner))
    table, axes = xr.DataArray(values, dims=("rows", "columns")), {}
    for dim, labels in (("rows", index), ("columns", heading[-values.shape[1] :])):
        if not _are_labels(labels, has_corner):
            return None
        if labels and _are_numbers(labels).all():
            table = table.assign_coords({dim: np.array(labels, float)}).sortby(dim)
        elif len({*map(axis_of, labels)}) == 1 and (axis := axis_of(labels[0])):
            axes[dim] = axis
    if axis := axis_of(corner):
        axes["rows"] = axis
    return table.rename(axes) if len({*axes.values()}) == len(axes) else None


def _are_labels(labels: list[str], has_corner: bool) -> bool:
    """Names, or a count from 0 or 1. Other numbers only beside a corner that holds none."""
    if not (labels and _are_numbers(labels).all()):
        return not _are_numbers(labels).any()
    steps = np.diff(np.array(labels, float))
    if has_corner:
        return not len(steps) or bool(steps[0] and np.allclose(steps, steps[0], rtol=0.2, atol=0))
    return float(labels[0]) in (0, 1) and bool((steps == 1).all())


def _column_names(lines: list[str], separator: str, count: int) -> list[str]:
    """From the last line that names x and y, such as "% x (m)  y (m)  gate potential (V)". The
    first column may lack a name, as an index does. All are empty if there is no such line."""
    for line in (line.lstrip("#% \t") for line in reversed(lines)):
        words = re.findall(r"[^\s,;\"]+", re.sub(r"\(.*?\)|\[.*?\]", " ", line))
        choices: tuple[list[str], ...] = (
            list(filter(None, _cells(line, separator))),
            re.split(r"\t+|  +", line.replace('"', "").strip()),
            [*words[:2], "value"] if count == 3 and len(words) > 3 else words,
        )
        for length, names in itertools.product((count, count - 1), choices):
            if len(names) == length and {"x", "y"} <= {*map(axis_of, names)}:
                return [""] * (count - length) + names
    return [""] * count


def _from_columns(
    text: Array, is_number: Array, size: tuple[int, ...], names: list[str], column: str | None
) -> xr.DataArray | None:
    """None if these are no columns of x, y and values."""
    is_kept = is_number.any(axis=0) | (not any(names))  # columns of remarks may stand beside
    if is_kept.sum() < 3 or not is_number[:, is_kept].all():
        return None
    text, names = text[:, is_kept], list(itertools.compress(names, is_kept))
    axes = [axis_of(name) for name in names]
    is_named = "x" in axes and "y" in axes
    places = [axes.index("x"), axes.index("y")] if is_named else [0, 1]
    # A mesh gives the same coordinate with another last digit in each row.
    coordinates = text[:, places].astype(float)
    step = 1e-9 * np.maximum(abs(coordinates).max(axis=0), 1e-300)
    sites = pd.MultiIndex.from_arrays((np.rint(coordinates / step) * step).T)
    others = [n for n, name in enumerate(names) if n not in places and (name or not is_named)]
    if not is_named and (len(others) > 1 or sorted(sites.levshape) != sorted(size)):
        return None
    for axis, positions in zip("xy", sites.levels, strict=True):
        refuse_uneven(axis, positions.to_numpy())
    counts = sites.value_counts().reindex(pd.MultiIndex.from_product(sites.levels), fill_value=0)
    for (x, y), count in counts[counts != 1].items():
        fault = "comes twice" if count else "is missing"
        raise ValueError(f"the site at ({x:g}, {y:g}) {fault}. Give each once.")
    place = others[_place_of(column, [names[n] for n in others])]
    values = pd.Series(text[:, place], sites, object).unstack()
    return xr.DataArray(values, dims=("x", "y") if is_named else ("rows", "columns"))


def _place_of(column: str | None, names: list[str]) -> int:
    """Its name may be given without its unit."""
    without_units = [re.split(r" *[(\[]", name)[0] for name in names]
    for known in (names, without_units):
        if column and known.count(column) == 1:
            return known.index(column)
    if column or len(names) != 1:
        advice = suggestion(column or "", names)
        raise ValueError(f'name the column of the values, with dataset = "...". {advice}')
    return 0


def _refuse_other_than_numbers(text: Array, is_number: Array, line_numbers: list[int]) -> None:
    # A heading, or a first column with no numbers at all, may be labels and is not to blame.
    is_faulty = ~is_number
    is_faulty[0] &= not is_faulty[1:].any()
    is_faulty[:, 0] &= is_number[1:, 0].any() or not is_faulty[:, 1:].any()
    for row, place in np.argwhere(is_faulty):
        cell = text[row, place]
        what = f'"{cell:.40}" is not a number' if cell else "a cell is empty"
        raise ValueError(f"line {line_numbers[row]}: {what}. Give a number in every cell.")


def _rounding_error(text: Array) -> float:
    """Half a unit of each number's last digit."""
    parts = pd.Series(text.ravel()).str.extract(r"\.(\d*)(?:[eE]([-+]?\d+))?").dropna(subset=0)
    last_digit = parts[1].fillna("0").astype(float) - parts[0].astype(object).map(len)
    return float(np.sum(10.0 ** np.minimum(last_digit.to_numpy(float), _COARSEST_DIGIT)) / 2)

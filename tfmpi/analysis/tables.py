"""A result in words and tables: the summary, and the export."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tfmpi.analysis import averages, scaling, units
from tfmpi.analysis.averages import Average
from tfmpi.analysis.dataset import load, load_chosen, sweep_names, without_fields
from tfmpi.analysis.declarations import ENERGY_DIMS, are_levels, suspicion, swept_energies
from tfmpi.errors import InputError
from tfmpi.results import format as file_format

_MAX_ROWS = 24
_MAX_FAILURES = 5


def _small_results(path: Path) -> xr.Dataset:
    def choose(layout: file_format.Layout) -> list[str]:
        densities = [name for name in layout.variables if name.startswith("local_density")]
        return without_fields(layout) + densities

    # A glance should not have to read gigabytes of fields, only to check them.
    return units.converted(load_chosen(path, choose, bytes_to_verify=1e9))


def status(path: Path) -> str:
    """Progress, failures and averages."""
    data = _small_results(path)
    done = data["included"] == 1 if data.attrs["averaged"] else data["finished"]
    shard = "" if data.attrs["shard"] == "0/1" else f" (this is shard {data.attrs['shard']})"
    failed = np.argwhere(data["failure"].values != "") if "failure" in data else np.empty((0, 0))
    asked = int(data["requested"].sum()) if "requested" in data.coords else done.size
    lines = [f"{path}: {int(done.sum())} of {asked} tasks done, {len(failed)} failed{shard}"]
    if asked < done.size:
        lines.append(f"  No run has asked for the other {done.size - asked} in the file's grid.")
    axes = {str(dim): data[dim].values for dim in data["finished"].dims}
    for task in map(tuple, failed[:_MAX_FAILURES]):
        lines.append(
            f"  failed: {file_format.describe_task(axes, task)}: {data['failure'].values[task]}"
        )
    columns = averages.scalars(data)
    for name in averages.main_results(data):
        columns |= _level_summary(data, name) if are_levels(data[name]) else {}
    lines += _aligned(data, columns or _curves(data))
    is_asked = json.loads(data.attrs.get("plot", "{}")).get("fit")
    if is_asked and (fit := scaling.logarithmic_slope(data)):
        lines.append(f"dσ/d ln L = {with_error(fit.slope, fit.error)} e²/h, beside 1/π = 0.318")
    if "suspect" in data and (data["suspect"] > 0).any():
        count = int((data["suspect"] > 0).sum())
        kind = "point(s)" if data.attrs["averaged"] else "sample(s)"
        lines.append(f'"suspect" marks {count} {kind} with {suspicion(data)}.')
    if "residuals" in data and data["residuals"].count():
        unit = units.suffix(data, "residuals").replace("[", "").replace("]", "")
        lines.append(f"largest residual: {float(data['residuals'].max()):.1e}{unit}")
    return "\n".join(lines)


def _curves(data: xr.Dataset) -> dict[str, Average]:
    """The results against an energy, for a calculation that has no single numbers."""
    names = averages.main_results(data)
    dims = {tuple(averages.own_dims(data, name)) for name in names}
    if len(dims) != 1 or dims.isdisjoint((dim,) for dim in ENERGY_DIMS):
        return {}
    return {name: averages.average(data, name) for name in names}


def _labels(data: xr.Dataset, dim: str) -> xr.DataArray:
    energies = swept_energies(data, dim)
    return averages.average(data, energies).mean if energies else data[dim]


def _heading(data: xr.Dataset, name: str) -> str:
    return name + units.suffix(data, swept_energies(data, name) or name)


def _level_summary(data: xr.Dataset, name: str) -> dict[str, Average]:
    sizes, dims = abs(data[name]), averages.own_dims(data, name)
    if data.attrs["averaged"] or not sizes.count():
        return {}
    has_levels, found = sizes.count(dims) > 0, {}
    for word, reduction in (("smallest", "min"), ("median", "median"), ("largest", "max")):
        of_samples = getattr(sizes.where(has_levels, 0), reduction)(dims).where(has_levels)
        found[f"{word} |E|{units.suffix(data, name)}"] = averages.over_samples(of_samples)
    return found


def with_error(mean: Any, error: float) -> str:
    if mean != mean:
        return "-"
    if not error > 1e-14 * abs(mean) or isinstance(mean, complex):
        return f"{mean:.6g}" + (
            "" if math.isnan(error) else f" ± {error if error > 1e-14 * abs(mean) else 0:.2g}"
        )
    digits = math.floor(math.log10(max(abs(mean), error))) - math.floor(math.log10(error)) + 2
    return f"{mean:#.{digits}g} ± {error:#.2g}"


def _aligned(data: xr.Dataset, columns: dict[str, Average]) -> list[str]:
    if not columns:
        return []
    dims = (str(dim) for average in columns.values() for dim in average.mean.dims)
    names = list(dict.fromkeys([*sweep_names(data), *dims]))
    shape = [data.sizes[name] for name in names]
    total, labels = math.prod(shape), [_labels(data, name) for name in names]
    rows = [[_heading(data, name) for name in (*names, "samples", *columns)]]
    for flat in np.unique(np.linspace(0, total - 1, min(total, _MAX_ROWS)).astype(int)):
        at = dict(zip(names, np.unravel_index(flat, shape), strict=True)) if names else {}
        cells = [[part.isel(at).item() for part in average] for average in columns.values()]
        most = max(count for _, _, count in cells)
        point = [file_format.label(own.isel(at, missing_dims="ignore").item()) for own in labels]
        values = [
            with_error(mean, error) + (f" (of {count})" if 0 < count < most else "")
            for mean, error, count in cells
        ]
        rows.append([*point, str(most), *values])
    table = pd.DataFrame(rows[1:], columns=rows[0]).add_prefix(" ").to_string(index=False)
    lines = [f"  {line}" for line in table.splitlines()]
    if total > _MAX_ROWS:
        lines.append(f"  These are {_MAX_ROWS} of {total} points; tfmpi export gives all.")
    return lines


def export(path: Path, names: list[str] | None) -> str:
    """CSV with one row for each point, and for each index of the results' own dimensions."""
    if names:
        with file_format.read(path) as result:
            known, small = result.layout.variables, without_fields(result.layout)
        ends = "_error", "_noise", "_noise_error"
        errors = [name + end for name in names for end in ends if name + end in known]
        data = units.converted(load(path, [*dict.fromkeys(names + errors + small)]))
        if others := set(names) - {*averages.result_names(data), "suspect"}:
            raise InputError(
                "this is no result of its own. Leave it out.", "--results", min(others)
            )
        chosen = {name: averages.average(data, name) for name in names}
    else:
        data = _small_results(path)
        if not averages.main_results(data):
            data = units.converted(load(path))  # it holds nothing but maps
        chosen = _natural_columns(data)
    if "suspect" in data and (data["suspect"] > 0).any():
        chosen["suspect"] = averages.average(data, "suspect")
    columns: dict[str, xr.DataArray] = {}
    for name, average in chosen.items():
        for label, (mean, error, count) in _components(name, average):
            is_taken = {f"{label}_error", f"{label}_count"} & chosen.keys()
            stem = f"{label}_mean" if is_taken else label
            unit = units.suffix(data, name)
            columns |= {label + unit: mean, f"{stem}_error{unit}": error, f"{stem}_count": count}
    arrays = xr.broadcast(*(column.reset_coords(drop=True) for column in columns.values()))
    if not arrays:
        return "\n"
    dims = [str(dim) for dim in arrays[0].dims]
    positions = (_labels(data, dim).broadcast_like(arrays[0]) for dim in dims)
    values = [array.transpose(*dims).values.ravel() for array in (*positions, *arrays)]
    table = pd.DataFrame(dict(enumerate(values))).map(_cell)
    headings = [*(_heading(data, dim) for dim in dims), *columns]
    return str(table.to_csv(header=[*map(_cell, headings)], index=False, lineterminator="\n"))


def _natural_columns(data: xr.Dataset) -> dict[str, Average]:
    """The scalar results; failing those, the first array and all that fit beside it."""
    if "frame_marker" not in data.attrs and (columns := averages.scalars(data)):
        return columns
    # A single sample shows its noise as its error.
    names = averages.result_names(data)
    noises = {f"{name}_noise" for name in names if data[name].attrs.get("error")}
    names = [name for name in names if name not in noises]
    names.sort(key=lambda name: (data[name].attrs["role"] != "result", name == "local_density"))
    dims = {name: {*averages.own_dims(data, name)} - {"xy", "xyz"} for name in names}
    return {name: averages.average(data, name) for name in names if dims[name] <= dims[names[0]]}


def _components(name: str, average: Average) -> Iterator[tuple[str, Average]]:
    for dim in {"xy", "xyz"} & {*average.mean.dims}:
        for component in average.mean[dim].values:
            yield f"{name}_{component}", Average(*(part.sel({dim: component}) for part in average))
        return
    if average.mean.dtype.kind == "c":
        yield f"{name}_real", average._replace(mean=average.mean.real)
        yield f"{name}_imag", average._replace(mean=average.mean.imag)
    else:
        yield name, average


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    # A spreadsheet would run =..., +..., -... and @..., and turn 1/2 into a date.
    return value if value[:1].isalpha() and value.lower() not in ("true", "false") else f"'{value}"

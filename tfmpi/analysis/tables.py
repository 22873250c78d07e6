"""A result in words and tables: the summary, and the export."""

import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tfmpi.analysis import averages, declarations, scaling
from tfmpi.analysis.averages import Average
from tfmpi.analysis.dataset import opened, own_dims, spread, sweep_names
from tfmpi.analysis.declarations import are_levels, declared, suspicion
from tfmpi.errors import InputError, suggestion
from tfmpi.results.format import describe_task, label

_MAX_ROWS = 24
_MAX_FAILURES = 5
_BYTES_TO_VERIFY = 1e9  # a glance should not have to read gigabytes of maps, only to check them
_ENERGY_DIMS = ("energy", "fermi_energy", "frequency")


def _loaded(path: Path, names: Sequence[str] = (), needs_a_result: bool = False) -> xr.Dataset:
    """In the input's units. Maps are read only if named, or if there is no other result."""
    with opened(path, names, _BYTES_TO_VERIFY) as whole:
        data = declared(whole)
        data.attrs.pop("energy_unit", None)  # which only figures follow
        known = [*averages.result_names(data), *{"suspect"} & data.keys()]
        if unknown := [name for name in names if name not in known]:
            problem = f"{path} has no such result. {suggestion(unknown[0], known)}"
            raise InputError(problem, "--results", unknown[0])
        maps = [name for name in map(str, data) if {"x", "y"} <= {*own_dims(data, name)}]
        unread = [name for name in maps if not name.startswith(("local_density", *names))]
        if not needs_a_result or averages.main_results(data.drop_vars(unread)):
            data = data.drop_vars(unread)
        return averages.with_geometric_density(declarations.converted(data.load()))


def status(path: Path) -> str:
    """Progress, failures and averages."""
    data = _loaded(path)
    done = averages.included(data)
    shard = "" if data.attrs["shard"] == "0/1" else f" (this is shard {data.attrs['shard']})"
    failed = np.argwhere(data["failure"].values != "") if "failure" in data else np.empty((0, 0))
    asked = int(data["requested"].sum()) if "requested" in data.coords else done.size
    lines = [f"{path}: {int(done.sum())} of {asked} tasks done, {len(failed)} failed{shard}"]
    if asked < done.size:
        lines.append(f"  No run has asked for the other {done.size - asked} in the file's grid.")
    axes = {str(dim): data[dim].values for dim in data["finished"].dims}
    for task in map(tuple, failed[:_MAX_FAILURES]):
        lines.append(f"  failed: {describe_task(axes, task)}: {data['failure'].values[task]}")
    if columns := _scalars(data) | _level_summary(data) or _curves(data):
        lines += _aligned(data, columns)
    is_asked = json.loads(data.attrs.get("plot", "{}")).get("fit")
    if is_asked and (fit := scaling.logarithmic_slope(data)):
        lines.append(f"dσ/d ln L = {with_error(*fit)} e²/h, beside 1/π = 0.318")
    if "suspect" in data and (count := int((data["suspect"] > 0).sum())):
        kind = "point(s)" if data.attrs["averaged"] else "sample(s)"
        lines.append(f'"suspect" marks {count} {kind} with {suspicion(data)}.')
    if "residuals" in data and data["residuals"].count():
        unit = _suffix(data, data["residuals"]).replace("[", "").replace("]", "")
        lines.append(f"largest residual: {float(data['residuals'].max()):.1e}{unit}")
    return "\n".join(lines)


def _scalars(data: xr.Dataset) -> dict[str, Average]:
    """Of an evolution, at its last frame."""
    noises = {values.attrs.get("error") for values in data.values()}
    names = [name for name in averages.scalar_names(data) if name not in noises]
    final = averages.last_frame(data, names)
    return {name: averages.average(final, name) for name in names}


def _curves(data: xr.Dataset) -> dict[str, Average]:
    """The results against an energy, for a calculation that has no single numbers."""
    names = averages.main_results(data)
    dims = {tuple(own_dims(data, name)) for name in names}
    if len(dims) != 1 or dims.isdisjoint((dim,) for dim in _ENERGY_DIMS):
        return {}
    return {name: averages.average(data, name) for name in names}


def _level_summary(data: xr.Dataset) -> dict[str, Average]:
    found = {}
    for name in averages.main_results(data):
        if data.attrs["averaged"] or not are_levels(data[name]) or not data[name].count():
            continue
        sizes, dims = abs(data[name]), own_dims(data, name)
        has_levels = sizes.count(dims) > 0
        for word, reduction in (("smallest", "min"), ("median", "median"), ("largest", "max")):
            of_samples = getattr(sizes.where(has_levels, 0), reduction)(dims).where(has_levels)
            average = averages.over_samples(of_samples)
            average.mean.attrs = data[name].attrs
            found[f"{word} |E|"] = average
    return found


def _labels(data: xr.Dataset, dim: str) -> xr.DataArray:
    """If the sweep changes a dimension's energies, the dimension itself only numbers them."""
    return averages.positions(data, dim) if dim in _ENERGY_DIMS else data[dim]


def _suffix(data: xr.Dataset, values: xr.DataArray) -> str:
    """For the heading of a column, where the input has [units]."""
    unit = values.attrs.get("units", "1")
    return f" [{unit}]" if "lattice_constant" in data.attrs and unit != "1" else ""


def with_error(mean: Any, error: float) -> str:
    if mean != mean:
        return "-"
    if math.isnan(error):
        return f"{mean:.6g}"
    error = error if error > 1e-14 * abs(mean) else 0
    if not error or isinstance(mean, complex):
        return f"{mean:.6g} ± {error:.2g}"
    digits = math.floor(math.log10(max(abs(mean), error))) - math.floor(math.log10(error)) + 2
    return f"{mean:#.{digits}g} ± {error:#.2g}"


def _aligned(data: xr.Dataset, columns: dict[str, Average]) -> list[str]:
    used = (str(dim) for average in columns.values() for dim in average.mean.dims)
    labels = {dim: _labels(data, dim) for dim in (*sweep_names(data), *used)}
    headings = [dim + _suffix(data, values) for dim, values in labels.items()]
    headings += ["samples", *(name + _suffix(data, each.mean) for name, each in columns.items())]
    rows = []
    for at in spread(data, list(labels), _MAX_ROWS):
        cells = [[part.isel(at).item() for part in average] for average in columns.values()]
        most = max(count for _, _, count in cells)
        point = [label(own.isel(at, missing_dims="ignore").item()) for own in labels.values()]
        values = [
            with_error(mean, error) + (f" (of {count})" if 0 < count < most else "")
            for mean, error, count in cells
        ]
        rows.append([*point, str(most), *values])
    table = pd.DataFrame(rows, columns=headings).add_prefix(" ").to_string(index=False)
    lines = [f"  {line}" for line in table.splitlines()]
    if (total := math.prod(data.sizes[dim] for dim in labels)) > _MAX_ROWS:
        lines.append(f"  These are {_MAX_ROWS} of {total} points; tfmpi export gives all.")
    return lines


def export(path: Path, names: list[str] | None) -> str:
    """CSV with one row for each point, and for each index of the results' own dimensions."""
    data = _loaded(path, names or (), needs_a_result=True)
    chosen = {name: averages.average(data, name) for name in names or _natural_columns(data)}
    if "suspect" in data and (data["suspect"] > 0).any():
        chosen["suspect"] = averages.average(data, "suspect")
    columns: dict[str, xr.DataArray] = {}
    for name, average in chosen.items():
        unit = _suffix(data, average.mean)
        for part, (mean, error, count) in _components(name, average):
            is_taken = {f"{part}_error", f"{part}_count"} & chosen.keys()
            stem = f"{part}_mean" if is_taken else part
            columns |= {part + unit: mean, f"{stem}_error{unit}": error, f"{stem}_count": count}
    arrays = xr.broadcast(*(column.reset_coords(drop=True) for column in columns.values()))
    if not arrays:
        return "\n"
    labels = {str(dim): _labels(data, str(dim)) for dim in arrays[0].dims}
    positions = (values.broadcast_like(arrays[0]) for values in labels.values())
    values = [array.transpose(*labels).values.ravel() for array in (*positions, *arrays)]
    table = pd.DataFrame(dict(enumerate(values))).map(_cell)
    headings = [*(dim + _suffix(data, values) for dim, values in labels.items()), *columns]
    return str(table.to_csv(header=[*map(_cell, headings)], index=False, lineterminator="\n"))


def _natural_columns(data: xr.Dataset) -> list[str]:
    """The scalar results; failing those, the first array and all that fit beside it."""
    if "frame_marker" not in data.attrs and (scalars := _scalars(data)):
        return list(scalars)
    # A single sample shows its noise as its error.
    names = averages.result_names(data)
    noises = {f"{name}_noise" for name in names if data[name].attrs.get("error")}
    names = [name for name in names if name not in noises]
    names.sort(key=lambda name: (data[name].attrs["role"] != "result", name == "local_density"))
    dims = {name: {*own_dims(data, name)} - {"xy", "xyz"} for name in names}
    return [name for name in names if dims[name] <= dims[names[0]]]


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

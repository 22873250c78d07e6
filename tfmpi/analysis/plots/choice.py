"""Which results a figure shows, and how. That follows from what each declares."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from tfmpi.analysis import averages
from tfmpi.analysis.dataset import has_sweep, own_dims, sweep_names
from tfmpi.analysis.declarations import are_levels, shown
from tfmpi.analysis.plots import curves, fits, histograms, labels, layout, levels, maps
from tfmpi.analysis.plots.layout import Column
from tfmpi.analysis.plots.options import Options, prepared
from tfmpi.errors import InputError
from tfmpi.model.units import Units

_MAX_NUMBERS, _MAX_ARRAYS, _MAX_ENTRIES = 4, 4, 10**7


def draw(
    whole: xr.Dataset, source: str, given: dict[str, Any], units: Units | None, film: Path | None
) -> Figure:
    """source: what messages call the result. given: the user's options."""
    # The input's choices suit the input's own quantity and axis.
    recorded = {} if given.keys() & {"x", "y"} else json.loads(whole.attrs.get("plot", "{}"))
    options = Options.checked(**recorded | given)
    data = prepared(whole.assign_attrs(vars(units) if units else {}), options, source)
    if film:
        return maps.animate(data, film)
    if options.collapse is not None:
        figure = fits.collapse(data, (options.y or _default_names(data, Options()))[0], options)
    else:
        figure = (fits.conductivity(data) if options.fit else None) or of_results(data, options)
    return layout.finish(figure, options)


def of_results(data: xr.Dataset, options: Options) -> Figure:
    sweep = curves.longest_sweep(data, options)
    is_long = sweep is not None and (data.sizes[sweep] > 4 or options.by)
    has_regions = "frame_marker" in data.attrs and {*shown(data)} & {*averages.scalar_names(data)}
    if is_final := is_long and has_regions and not (options.y or options.x):
        options = replace(options, x=sweep)
    names = list(options.y) or _default_names(data, options)
    dims = [dim for name in names for dim in (*sweep_names(data), *own_dims(data, name))]
    options.groups(dims, [])  # which refuses a `by` that no result has
    # Beside other results, the first and the last map are enough.
    most_maps = layout.MAX_PANELS if options.y or len(names) == 1 else 2
    columns = [each for name in names for each in _columns(data, name, options, most_maps)]
    height = max(maps.height(data) if maps.is_field(data, name) else 3.5 for name in names)
    figure = layout.filled(columns, height)
    if is_final:
        layout.remark(figure, "At the last step of each run.")
    left_out = [name for name in averages.main_results(data) if name not in names]
    if left_out and not (options.y or options.x or shown(data)):
        layout.remark(figure, labels.plain_text(f"Not shown: {', '.join(left_out)}."))
    return figure


def _columns(data: xr.Dataset, name: str, options: Options, most_maps: int) -> list[Column]:
    """A number is drawn against the sweep, an array as curves, and a field as a map."""
    view, dims = data[name].attrs["view"], [*sweep_names(data), *own_dims(data, name)]
    options = replace(options, by=tuple(dim for dim in options.by if dim in dims))
    if view == "first" and options.bins is None and options.x not in data["finished"].dims:
        data = layout.first_sample(data)
    if maps.is_field(data, name):
        most = layout.MAX_PANELS if view == "transform" else most_maps
        return maps.columns_of(data, name, options, most)
    if _is_spectrum(data, name):
        return levels.columns_of(data, name, options)
    if options.bins is not None:
        return [histograms.of_samples(data, name, options)]
    if view == "bins" and "upper_edge" in data and not options.x:
        return [histograms.of_counts(data, name, options)]
    return [curves.column_of(data, name, options)]


def _is_spectrum(data: xr.Dataset, name: str) -> bool:
    return are_levels(data[name]) and own_dims(data, name) == ["level"]


def _default_names(data: xr.Dataset, options: Options) -> list[str]:
    """What the calculation chooses. If it has no choice, or the user has given an axis, the first
    of these that suits: the levels, that choice, the main results, and any result."""
    chosen, main = shown(data, is_swept=options.bins is not None), averages.main_results(data)
    if chosen and not (options.x or options.by or options.bins is not None):
        return chosen
    spectra = [name for name in main if _is_spectrum(data, name) and data[name].count()]
    for candidates in (spectra[:1], chosen, main, averages.result_names(data)):
        if names := [name for name in candidates if _suits(data, name, options)]:
            return _some_of(data, names, options)
    if not main:
        raise InputError("there is no natural figure for these results. Choose one with y.")
    # Its figure will say what is wrong with the options.
    return [min(main, key=lambda name: maps.is_field(data, name))]


def _suits(data: xr.Dataset, name: str, options: Options) -> bool:
    if maps.is_field(data, name):
        has_no_curves = options.by and not maps.is_line(data)
        return options.x in (None, "x", "y") and options.bins is None and not has_no_curves
    is_axis = name == options.x or data[name].attrs.get("axis")
    return not is_axis and curves.dimension_of(data, options.x) in (None, *data[name].dims)


def _some_of(data: xr.Dataset, names: list[str], options: Options) -> list[str]:
    """A few numbers and arrays. They have different axes, so an option for one rules out a mix."""
    scalars = averages.scalar_names(data)
    numbers = [name for name in names if name in scalars][:_MAX_NUMBERS]
    arrays = [name for name in names if name not in scalars]
    if options.x or options.by or options.logx or options.logy or options.bins is not None:
        return numbers or arrays[:1]
    # Of a field, only the maps that are drawn are read.
    light = [n for n in arrays if data[n].size <= _MAX_ENTRIES or maps.is_field(data, n)]
    if numbers and has_sweep(data):
        return numbers + light[:_MAX_ARRAYS]
    return light[:_MAX_ARRAYS] or arrays[:1] or numbers

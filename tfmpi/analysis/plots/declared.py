"""The figure that follows from what each result declares. It serves any calculation."""

import dataclasses

import xarray as xr
from matplotlib.figure import Figure

from tfmpi.analysis import averages
from tfmpi.analysis.dataset import has_sweep, sweep_names
from tfmpi.analysis.declarations import are_levels, axis_of, shown
from tfmpi.analysis.plots import curves, fields, histograms, layout, levels
from tfmpi.analysis.plots.layout import Panel
from tfmpi.analysis.plots.options import Options
from tfmpi.analysis.plots.panels import MAX_PANELS, first_sample
from tfmpi.errors import InputError

_MAX_SCALARS, _MAX_ARRAYS, _MAX_ENTRIES = 4, 4, 10**7


def draw(data: xr.Dataset, options: Options) -> Figure:
    """A number is drawn against the sweep, an array as curves, and a field as a map."""
    sweep = curves.longest_sweep(data, options)
    is_long = sweep is not None and (data.sizes[sweep] > 4 or options.by)
    has_regions = "frame_marker" in data.attrs and {*shown(data)} & {*_scalars(data)}
    if is_final := is_long and has_regions and not (options.y or options.x):
        options = dataclasses.replace(options, x=sweep)
    names = list(options.y) or default_names(data, options)
    figure = layout.filled(panels_of(data, names, options))
    if is_final:
        layout.remark(figure, "At the last step of each run.")
    left_out = [name for name in averages.main_results(data) if name not in names]
    is_chosen = options.y or options.x or shown(data)
    if left_out and not is_chosen:
        layout.remark(figure, f"Not shown: {', '.join(left_out)}.".replace("$", r"\$"))
    return figure


def panels_of(data: xr.Dataset, names: list[str], options: Options) -> list[list[Panel]]:
    """For each of these results."""
    dims = {name: [*sweep_names(data), *averages.own_dims(data, name)] for name in names}
    options.groups([dim for own in dims.values() for dim in own], [])
    found = []
    for name in names:
        own = dataclasses.replace(options, by=tuple(d for d in options.by if d in dims[name]))
        view = data[name].attrs["view"] if name in data else ""
        is_alone = (
            view == "first"
            and options.bins is None
            and options.x not in (*sweep_names(data), "sample")
        )
        part = first_sample(data) if is_alone else data
        if fields.is_field(data, name):
            # Beside other results, the first and the last map are enough.
            most = MAX_PANELS if options.y or len(names) == 1 or view == "transform" else 2
            found.append(fields.panels_of(part, name, own, most))
        elif name in data and are_levels(data[name]) and averages.own_dims(data, name) == ["level"]:
            found.append(levels.panels_of(data, name, own))
        elif options.bins is not None:
            found.append(histograms.of_samples(data, name, own))
        elif view == "bins" and "upper_edge" in data and not options.x:
            found.append(histograms.of_counts(data, name, own))
        else:
            found.append(curves.panels_of(part, name, own))
    return found


def default_names(data: xr.Dataset, options: Options) -> list[str]:
    """The first that applies: a result along x, the levels, what the calculation chooses, or else
    a few numbers and arrays."""
    chosen, every = shown(data, is_swept=options.bins is not None), averages.main_results(data)
    results = [name for name in chosen or every if name != options.x]
    if own_dim := _own_dim_of(data, options.x):
        along = [*results, *every, *averages.result_names(data)]
        along = [name for name in along if own_dim in averages.own_dims(data, name)]
        return sorted(along, key=lambda name: fields.is_field(data, name))[:1]
    is_steered = options.x or options.by or options.bins is not None
    lists = [name for name in every if are_levels(data[name]) and "level" in data[name].dims]
    if lists and (is_steered or not chosen):
        if data[lists[0]].count():
            return lists[:1]
    elif chosen and not is_steered:
        return chosen

    every_scalar = [name for name in _scalars(data) if name != options.x]
    scalars = ([name for name in results if name in every_scalar] or every_scalar)[:_MAX_SCALARS]
    arrays = [name for name in results if name not in every_scalar]
    light = [name for name in arrays if _is_light(data, name)][:_MAX_ARRAYS]
    has_default_axes = not (options.by or options.logx or options.logy)
    if options.x or options.bins is not None:
        names = scalars or arrays[:1] or averages.main_results(data)[:1]
    elif has_sweep(data) and scalars:
        names = scalars + light if has_default_axes else scalars
    else:
        names = (light if has_default_axes else []) or arrays[:1] or scalars
    if not names:
        raise InputError("there is no natural figure for these results. Choose one with y.")
    return names


def _is_light(data: xr.Dataset, name: str) -> bool:
    """Whether it is quickly read. Of a field, only the maps that are drawn are read."""
    return data[name].size <= _MAX_ENTRIES or fields.is_field(data, name)


def _scalars(data: xr.Dataset) -> list[str]:
    return [
        name
        for name in averages.scalar_names(data)
        if name not in data or data[name].attrs["role"] == "result"
    ]


def _own_dim_of(data: xr.Dataset, x: str | None) -> str | None:
    """The dimension of some result that x names, or along which it gives the positions."""
    own = [str(dim) for dim in data.dims if dim not in (*sweep_names(data), "sample")]
    return next((dim for dim in own if x and x in (dim, axis_of(data, dim))), None)

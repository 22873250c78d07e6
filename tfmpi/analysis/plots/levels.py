"""Energy levels: as dots if they are few, as a histogram if many, or else by their statistics."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from tfmpi.analysis import level_statistics
from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.plots import curves, histograms, labels, panels
from tfmpi.analysis.plots.layout import Panel
from tfmpi.analysis.plots.options import Options
from tfmpi.analysis.tables import with_error
from tfmpi.analysis.units import unit_for
from tfmpi.model.units import ENERGY

_FOR_STATISTICS, _FOR_A_HISTOGRAM, _MOST_ALONG_A_SWEEP = 300, 40, 60


def panels_of(data: xr.Dataset, name: str, options: Options) -> list[Panel]:
    if options.bins is not None:
        return histograms.of_levels(data, name, options)
    count, sweep = data.sizes["level"], curves.longest_sweep(data, options)
    is_free = not (options.y or options.x or data.attrs["averaged"])
    is_one_sided = float(data[name].min()) * float(data[name].max()) > 0
    if (
        is_free
        and not options.by
        and count >= _FOR_STATISTICS
        and (is_one_sided or "levels" in data)
    ):
        places = panels.points(data, sweep_names(data), 3)
        views = (_counting, _ratios) if "sites_inside" in data else (_ratios,)
        return [
            Panel(partial(view, data, name, *place), group=2) for place in places for view in views
        ]
    is_along = sweep is not None and data.sizes[sweep] > 4 and count <= _MOST_ALONG_A_SWEEP
    if is_free and not is_along and count * data.sizes["sample"] >= _FOR_A_HISTOGRAM:
        return histograms.of_levels(data, name, options)
    if "levels" in data:  # the nth in a window is not the same thing from one sample to the next
        data = panels.first_sample(data)
    return curves.panels_of(
        data, name, replace(options, x=options.x or (sweep if is_along else None))
    )


def _counting(data: xr.Dataset, name: str, title: str, at: dict[str, int], axes: Any) -> None:
    point = panels.first_sample(data).isel(at).squeeze("sample")
    levels, unit = np.sort(point[name].dropna("level").values), unit_for(data, ENERGY).size
    counted, weyl = level_statistics.counting_function(levels * unit, float(point["sites_inside"]))
    axes.step(levels, counted, where="post", label="counted")
    axes.plot(levels, weyl, "k--", linewidth=1, label="Weyl's law,\none clean cone")
    axes.set(xlabel=labels.of(data, name), ylabel="levels up to $E$", title=title)


def _ratios(data: xr.Dataset, name: str, title: str, at: dict[str, int], axes: Any) -> None:
    ratios = np.concatenate([*map(level_statistics.spacing_ratios, data[name].isel(at).values)])
    if len(ratios) > 1:
        counts, edges = np.histogram(ratios, 10, (0, 1))
        heights, errors = np.array([counts, np.sqrt(counts)]) * 10 / len(ratios)
        mean = with_error(ratios.mean(), ratios.std(ddof=1) / np.sqrt(len(ratios)))
        axes.errorbar(edges[1:] - 0.05, heights, errors, fmt="ko", label=f"levels, mean\n{mean}")
    fine = np.linspace(0, 1, 200)
    for ensemble, (beta, expected) in level_statistics.ENSEMBLES.items():
        density = level_statistics.ratio_density(fine, beta)
        axes.plot(fine, density, label=f"{ensemble}, {expected:.3f}")
    axes.set(xlabel="spacing ratio $r$", ylabel="$P(r)$", title=title)

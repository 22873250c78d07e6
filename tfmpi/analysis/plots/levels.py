"""Energy levels: as dots if they are few, as a histogram if many, or else by their statistics."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from tfmpi.analysis import averages, level_statistics
from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.declarations import unit_for
from tfmpi.analysis.plots import curves, histograms, labels, layout
from tfmpi.analysis.plots.layout import Column, Place
from tfmpi.analysis.plots.options import Options
from tfmpi.analysis.tables import with_error
from tfmpi.model.units import ENERGY

_FOR_STATISTICS, _FOR_A_HISTOGRAM, _MOST_ALONG_A_SWEEP = 300, 40, 60


def columns_of(data: xr.Dataset, name: str, options: Options) -> list[Column]:
    if options.bins is not None:
        return histograms.of_levels(data, name, options)
    count, sweep = data.sizes["level"], curves.longest_sweep(data, options)
    is_free = not (options.y or options.x or averages.is_mean(data, name))
    is_stretch = "levels" in data or float(data[name].min()) * float(data[name].max()) > 0
    if is_free and is_stretch and not options.by and count >= _FOR_STATISTICS:
        places, first = layout.places(data, sweep_names(data), 3), layout.first_sample(data)
        counting = layout.column(first, partial(_counting, first, name), places)
        ratios = layout.column(data, partial(_ratios, data, name), places)
        return [counting, ratios] if "sites_inside" in data else [ratios]
    is_along = sweep is not None and data.sizes[sweep] > 4 and count <= _MOST_ALONG_A_SWEEP
    if is_free and not is_along and count * data.sizes["sample"] >= _FOR_A_HISTOGRAM:
        return histograms.of_levels(data, name, options)
    if is_free or "levels" in data:  # the nth level is not the same thing in every sample
        data = layout.first_sample(data)
    x = options.x or (sweep if is_along else None)
    return [curves.column_of(data, name, replace(options, x=x))]


def _counting(data: xr.Dataset, name: str, axes: Any, place: Place, label: str) -> None:
    point = data.isel(place).squeeze("sample")
    levels, unit = np.sort(point[name].dropna("level").values), unit_for(data, ENERGY).size
    counted, weyl = level_statistics.counting_function(levels * unit, float(point["sites_inside"]))
    axes.step(levels, counted, where="post", label="counted")
    axes.plot(levels, weyl, "k--", linewidth=1, label="Weyl's law,\none clean cone")
    axes.set(xlabel=labels.of(data[name]), ylabel="levels up to $E$")


def _ratios(data: xr.Dataset, name: str, axes: Any, place: Place, label: str) -> None:
    levels = histograms.levels_at(data, name, place)
    ratios = np.concatenate([[], *map(level_statistics.spacing_ratios, levels)])
    if len(ratios) > 1:
        counts, edges = np.histogram(ratios, 10, (0, 1))
        heights, errors = np.array([counts, np.sqrt(counts)]) * 10 / len(ratios)
        mean = with_error(ratios.mean(), ratios.std(ddof=1) / np.sqrt(len(ratios)))
        axes.errorbar(edges[1:] - 0.05, heights, errors, fmt="ko", label=f"levels, mean\n{mean}")
    fine = np.linspace(0, 1, 200)
    for ensemble, (beta, expected) in level_statistics.ENSEMBLES.items():
        density = level_statistics.ratio_density(fine, beta)
        axes.plot(fine, density, label=f"{ensemble}, {expected:.3f}")
    axes.set(xlabel="spacing ratio $r$", ylabel="$P(r)$")

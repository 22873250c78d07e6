"""Figures of levels: states, level statistics, levels along a sweep, or the density of states."""

from dataclasses import replace

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfmpi.analysis import averages, level_statistics
from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.plots import (
    curves,
    declared,
    histogram,
    labels,
    layout,
    maps,
    panels,
    remarks,
    state,
)
from tfmpi.analysis.plots.options import Options
from tfmpi.analysis.tables import with_error
from tfmpi.analysis.units import unit_for
from tfmpi.errors import InputError
from tfmpi.model.units import ENERGY

_LEVELS_FOR_STATISTICS, _LEVELS_FOR_A_HISTOGRAM, _LEVELS_ALONG_A_SWEEP = 300, 40, 60


def draw(data: xr.Dataset, options: Options) -> Figure:
    numbers = panels.split_sweeps(data)[1]
    longest = data.sizes[numbers[0]] if numbers else 1
    is_natural = not (options.y or options.x or options.bins is not None)
    if options.bins is not None and data.attrs["averaged"]:
        problem = "a histogram needs each sample's levels, and this result keeps only their mean."
        raise InputError(problem, "bins")
    is_map = is_natural and "local_density" in data and longest > 4
    if "energies" not in data or is_map or not data["energies"].count():
        if options.x:
            return declared.draw(data, options)
        return declared.draw(data, replace(options, y=(averages.scalar_names(data)[-1],)))
    if options.x in sweep_names(data) and options.bins is None:
        return _levels_along(data, options.x, options)
    if options.x:
        return declared.draw(data, replace(options, y=("energies",)))
    if options.bins is not None:
        return histogram.draw(data, options)
    energies = data["energies"].compute()
    levels, dim = energies.shape[-1], str(energies.dims[-1])
    shows_raw_levels = is_natural and not options.by and not data.attrs["averaged"]
    is_one_sided = float(energies.min()) * float(energies.max()) > 0
    if shows_raw_levels and levels >= _LEVELS_FOR_STATISTICS and (is_one_sided or "levels" in data):
        return _statistics(data)
    if shows_raw_levels and "states" in data:
        return _states(data)
    is_short = longest > 4 and levels <= _LEVELS_ALONG_A_SWEEP
    is_sparse = (
        levels * data.sizes["sample"] < _LEVELS_FOR_A_HISTOGRAM and "local_density" not in data
    )
    if is_natural and not (is_short or is_sparse or data.attrs["averaged"]):
        return histogram.draw(data, options)
    return _levels_along(data, curves.longest_sweep(data, options) if is_short else dim, options)


def _levels_along(data: xr.Dataset, along: str | None, options: Options) -> Figure:
    # The nth level in a window is not the same thing from one sample to the next.
    shown = data.isel(sample=[0]) if "levels" in data else data
    figure = declared.draw(shown, replace(options, y=("energies",), x=along))
    if "levels" in data:
        remarks.one_sample(figure, data, "levels")
    elif data.sizes["sample"] > 1:
        layout.remark(figure, "Each level is a mean over the samples.")
    return figure


def _states(data: xr.Dataset) -> Figure:
    """Of each point's first sample, the middle one of the levels."""
    places = panels.points(data, sweep_names(data), 3)
    height = 1 + 2.7 * maps.height_over_width(data)
    figure, axes = layout.grid(len(places), 2 + ("current" in data), height=height)
    for row, (text, at) in zip(axes, places, strict=True):
        point = panels.first_sample(data, at)
        point = point.isel(level=int(point["energies"].count()) // 2)
        # A sweep over the number of cones pads the spinor.
        chi = point["states"].compute().dropna("spinor", how="all").values
        state.density_and_spin(row, data, chi)
        energy = labels.with_unit(
            f"$E$ = {float(point['energies']):.4g}", unit_for(data, ENERGY).name
        )
        row[0].set_title(labels.joined(energy.replace(" [", "").replace("]", ""), text))
        if "current" in data:
            current = maps.on_sites(point["current"].values)
            maps.field(row[2], data, np.linalg.norm(current, axis=-1), "$|j|$  [$v/a$]")
            maps.arrows(row[2], data, current, "white")
            row[2].set_title("current")
    remarks.one_sample(figure, data, "states")
    return figure


def _statistics(data: xr.Dataset) -> Figure:
    places = panels.points(data, sweep_names(data), 3)
    figure, axes = layout.grid(len(places), 2, width=4.2)
    fine, unit = np.linspace(0, 1, 200), unit_for(data, ENERGY).size
    for (counting, spacing), (text, at) in zip(axes, places, strict=True):
        point = panels.first_sample(data, at)
        levels = np.sort(point["energies"].dropna(point["energies"].dims[0]).values)
        sites = float(point["sites_inside"])
        counted, weyl = level_statistics.counting_function(levels * unit, sites)
        counting.step(levels, counted, where="post", label="counted")
        counting.plot(levels, weyl, "k--", linewidth=1, label="Weyl's law,\none clean cone")
        counting.set(xlabel=labels.of(data, "energies"), ylabel="levels up to $E$", title=text)
        samples = np.atleast_2d(data["energies"].isel(at).values) * unit
        ratios = np.concatenate([level_statistics.spacing_ratios(sample) for sample in samples])
        if len(ratios) > 1:
            counts, edges = np.histogram(ratios, 10, (0, 1))
            scale = 10 / len(ratios)
            mean = with_error(ratios.mean(), ratios.std(ddof=1) / np.sqrt(len(ratios)))
            spacing.errorbar(
                edges[1:] - 0.05,
                counts * scale,
                np.sqrt(counts) * scale,
                fmt="ko",
                capsize=2,
                label=f"levels, mean\n{mean}",
            )
        for name, (beta, expected) in level_statistics.ENSEMBLES.items():
            spacing.plot(
                fine, level_statistics.ratio_density(fine, beta), label=f"{name}, {expected:.3f}"
            )
        spacing.set(xlabel="spacing ratio $r$", ylabel="$P(r)$", title=text)
    return figure

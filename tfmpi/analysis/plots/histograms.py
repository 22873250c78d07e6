"""Histograms: of any result over its samples, of counts between edges, and of levels."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from tfmpi._types import Array
from tfmpi.analysis import averages
from tfmpi.analysis.dataset import settings, spread, sweep_names
from tfmpi.analysis.declarations import lattice_values_of, unit_for
from tfmpi.analysis.plots import labels, layout
from tfmpi.analysis.plots.layout import Column, Place
from tfmpi.analysis.plots.options import Options
from tfmpi.calculations.input_file import InputFile
from tfmpi.errors import InputError
from tfmpi.model.units import ENERGY, PER_ENERGY

_MIN_BINS, _MAX_BINS, _BINS_ON_PEAKS = 3, 101, 41

# From a place in the sweep to the edges, and to the height and the error of each bin.
_Bins = Callable[[Place], tuple[Array, Array, Array]]


def of_samples(data: xr.Dataset, name: str, options: Options) -> Column:
    averages.refuse_means(data, name, "bins")
    if options.x:
        raise InputError("a histogram takes one result of each sample, and no x.", "bins")
    values = averages.last_frame(data, [name])[name].compute().real.astype(float)
    shown = values.where(np.isfinite(values) & (values > 0 if options.logx else True))
    if not shown.count():
        raise InputError(f"{name} has no values for a histogram on this axis.", "bins")
    low, high = float(shown.min()), float(shown.max())
    is_spread = high - low > 1e-9 * abs(low)
    edges = _edges(options, low, high if is_spread else low + max(abs(low), 1) * 1e-3, 0)

    def bins(at: Place) -> tuple[Array, Array, Array]:
        own = values.isel(at).values
        counts, scale = _counts(own, edges), max(np.isfinite(own).sum(), 1) * np.diff(edges)
        return edges, counts / scale, np.sqrt(counts) / scale

    texts = {"xlabel": labels.of(data[name]), "ylabel": "probability density"}
    return _column(data, options, sweep_names(data), bins, texts)


def of_counts(data: xr.Dataset, name: str, options: Options) -> Column:
    """Edges that rise by equal ratios get logarithmic axes."""
    ends = [averages.average(data, f"{end}_edge").mean for end in ("lower", "upper")]
    parts = *ends, *averages.average(data, name)[:2]

    def bins(at: Place) -> tuple[Array, Array, Array]:
        is_given = ends[0].isel(at).notnull().values
        low, high, mean, error = (part.isel(at).values[is_given] for part in parts)
        widths = _per_energy(data) * (high - low)
        return np.append(low, high[-1:] if len(low) else 0), mean / widths, error / widths

    texts = _labels(data, "levels per unit energy")
    ratios = (ends[1] / ends[0].where(ends[0] > 0)).values
    if float(ends[0].min()) > 0 and ratios.shape[-1] > 2 and np.nanstd(ratios) < 1e-9:
        texts |= {"xscale": "log", "yscale": "log"}
    return _column(data, options, sweep_names(data), bins, texts)


def of_levels(data: xr.Dataset, name: str, options: Options) -> list[Column]:
    """Their density. A bin that reaches beyond the levels that were computed is left out."""
    averages.refuse_means(data, name, "bins")
    every = spread(data, sweep_names(data), 200)
    ranges = [_complete_range(data, name, at) for at in every]
    low, high = np.nanmin(ranges), np.nanmax(ranges)
    levels = [levels_at(data, name, at) for at in every]
    coarse = _edges(options, low, high, _natural_bins(levels, high - low))

    def bins(edges: Array, at: Place) -> tuple[Array, Array, Array]:
        counts = [_counts(own, edges) for own in levels_at(data, name, at)]
        sites = float(data["sites_inside"].isel(at).max()) if "sites_inside" in data else 1
        scale = sites * np.diff(edges) * _per_energy(data)
        density = xr.DataArray(np.reshape(counts, (-1, len(scale))) / scale, dims=("sample", "bin"))
        mean, error, _ = averages.over_samples(density)
        (low, high), slack = _complete_range(data, name, at), 1e-3 * np.diff(edges)
        is_whole = (edges[:-1] >= low - slack) & (edges[1:] <= high + slack)
        return edges, np.where(is_whole, mean, np.nan), error.values

    texts = _labels(data, "density of states" + " per site" * ("sites_inside" in data))
    curves = [dim for dim in sweep_names(data) if data[dim].dtype.kind in "biuf"]
    found = [_column(data, options, curves, partial(bins, coarse), texts)]
    if options.bins is None and not options.logx and (fine := _round_a_peak(levels, coarse)).size:
        texts = texts | {"yscale": "log", "xlabel": f"{texts['xlabel']}, round the peak"}
        found.append(_column(data, options, curves, partial(bins, fine), texts))
    return found


def _column(
    data: xr.Dataset, options: Options, curves: list[str], bins: _Bins, texts: dict[str, Any]
) -> Column:
    def draw(axes: Any, place: Place, label: str) -> None:
        edges, mean, error = bins(place)
        steps = axes.stairs(mean, edges, baseline=None, label=label)
        if (error := np.nan_to_num(error)).any():
            # Clipped, or a logarithmic axis would show the band down to its bottom.
            low = np.where(mean > 0, np.maximum(mean - error, mean / 10), 0)
            band = {"fill": True, "color": steps.get_edgecolor(), "alpha": 0.25, "linewidth": 0}
            axes.stairs(mean + error, edges, baseline=low, **band)
            layout.remark(axes.figure, "Bands are ± one standard error.")

    by, rest = options.groups(sweep_names(data), curves)
    panels = layout.places(data, rest, layout.MAX_PANELS)
    return layout.column(data, draw, panels, layout.places(data, by), **texts)


def _edges(options: Options, low: float, high: float, natural: int) -> Array:
    if isinstance(options.bins, np.ndarray):
        return options.bins
    spaced = np.geomspace if options.logx and low > 0 else np.linspace
    return np.asarray(spaced(low, high, (options.bins or natural) + 1))


def _counts(values: Array, edges: Array) -> Array:
    return np.histogram(values[np.isfinite(values)], edges)[0]


def _labels(data: xr.Dataset, height: str) -> dict[str, str]:
    xlabel = labels.quantity(data, "$E$", ENERGY)
    return {"xlabel": xlabel, "ylabel": labels.quantity(data, height, PER_ENERGY)}


def _per_energy(data: xr.Dataset) -> float:
    return unit_for(data, ENERGY).size * unit_for(data, PER_ENERGY).size


def levels_at(data: xr.Dataset, name: str, at: Place) -> Array:
    """[sample, level], of the finished samples."""
    finished = data["finished"].isel(at)
    return np.sort(data[name].isel(at).broadcast_like(finished).values[finished.values])


def _complete_range(data: xr.Dataset, name: str, at: Place) -> Array:
    """Where every sample has all its levels: the window, or as far as each count reaches."""
    levels, unit = levels_at(data, name, at), unit_for(data, ENERGY).size
    if "window" in data.attrs:  # of a spectrum that has no input file
        return np.asarray(np.divide(data.attrs["window"], unit))
    has_all = "levels" in data and np.isfinite(levels).sum() == data["levels"].isel(at).sum()
    if has_all and "window" in settings(data).get(data.attrs["kind"], ()):
        source = InputFile.recorded(settings(data), dict.fromkeys(sweep_names(data), np.empty(0)))
        point = {name: lattice_values_of(data[name])[index].item() for name, index in at.items()}
        return np.asarray(np.divide(source.value("window", point), unit))
    if not (levels := levels[np.isfinite(levels).any(axis=1)]).size:
        return np.full(2, np.nan)
    low, high = np.nanmin(levels, axis=1).max(), np.nanmax(levels, axis=1).min()
    if not low < high:
        low, high = np.nanmin(levels), np.nanmax(levels)
    margin = 1e-6 * (high - low) or 1e-6
    return np.array([low - margin, high + margin])


def _natural_bins(levels: list[Array], span: float) -> int:
    """Several level spacings wide, and an odd number so that one lies on the middle."""
    widths = [span / _MAX_BINS]
    for own in filter(len, levels):
        gaps = (own[:, 4:] - own[:, :-4]) / 4  # since levels come in pairs and quartets
        spacing = np.nanmedian(gaps) if np.isfinite(gaps).any() else span
        widths.append(spacing * max(8 / math.sqrt(len(own)), 3))
    count = max(int(span / max(widths)), _MIN_BINS)
    return count - (count + 1) % 2


def _round_a_peak(levels: list[Array], edges: Array) -> Array:
    """Finer edges, if tall peaks lie together and these bins do not resolve them. Or else none."""
    counts = np.array([_counts(own, edges) for own in levels])
    peaks, total = np.flatnonzero((counts > 5 * counts.mean() + 20).any(axis=0)), len(edges) - 1
    if not len(peaks) or peaks[-1] - peaks[0] > total / 3:
        return np.empty(0)
    first, last = max(peaks[0] - 1, 0), min(peaks[-1] + 2, total)
    near = counts[:, first:last]
    is_unresolved = (near.max(axis=1) > 0.6 * near.sum(axis=1)).any()
    bins = int(np.clip(near.sum(axis=1).max() // 8, 9, _BINS_ON_PEAKS)) | 1
    return np.linspace(edges[first], edges[last], (bins + 1) * is_unresolved)

"""The density of states, as a histogram of the levels of every sample."""

import math

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfmpi._types import Array
from tfmpi.analysis import averages
from tfmpi.analysis.dataset import settings, sweep_names
from tfmpi.analysis.plots import labels, layout, maps, panels, remarks
from tfmpi.analysis.plots.options import Options
from tfmpi.analysis.units import lattice_values_of, unit_for
from tfmpi.calculations.input_file import InputFile
from tfmpi.model.units import ENERGY, PER_ENERGY

_MIN_BINS, _MAX_BINS, _BINS_ON_PEAKS = 3, 101, 41


def draw(data: xr.Dataset, options: Options) -> Figure:
    words, numbers = panels.split_sweeps(data)
    by, rest = options.groups(words + numbers, numbers)
    places, lines = panels.points(data, rest, 4), panels.coloured(panels.points(data, by, 10))
    every = [at | place for _, place in places for _, at, _ in lines]
    levels = [_levels(data, at) for at in every]
    ranges = np.array(
        [_complete_range(data, at, own) for at, own in zip(every, levels, strict=True)]
    )
    low, high = np.nanmin(ranges), np.nanmax(ranges)
    all_edges = [options.edges(low, high, _natural_bins(levels, high - low))]
    if options.bins is None and not options.logx:
        all_edges += _peaks(levels, all_edges[0])
    figure, axes = layout.grid(
        len(all_edges) + ("local_density" in data), len(places), sharey="row"
    )
    density_label = labels.quantity(data, "density of states per site", PER_ENERGY)
    for column, (title, place) in enumerate(places):
        for row, edges in enumerate(all_edges):
            panel = axes[row, column]
            for text, at, colour in lines:
                number = every.index(at | place)
                mean, error = _density(data, at | place, levels[number], edges, ranges[number])
                panels.steps(panel, edges, mean, error, text, colour)
            panel.set(xlabel=labels.of(data, "energies"), ylabel="" if column else density_label)
            panel.set_title(labels.joined(title, "the peak, enlarged") if row else title)
            panel.set_yscale("log" if row else "linear")
        if "local_density" in data:
            text, at, _ = lines[-1]
            density = averages.average(data.isel(at | place), "local_density").mean.values
            maps.field(axes[-1, column], data, density, "density of these levels")
            axes[-1, column].set_title(labels.joined(title, text))
    axes[0, 0].set_ylim(bottom=0)
    remarks.error_bands(figure, data.sizes["sample"] > 1)
    return figure


def _levels(data: xr.Dataset, at: dict[str, int]) -> Array:
    """[sample, level], of the finished samples."""
    point = data.isel(at)
    return np.sort(point["energies"].values[point["finished"].values])


def _complete_range(data: xr.Dataset, at: dict[str, int], levels: Array) -> tuple[float, float]:
    """Where every sample has all its levels: the window, or as far as each count reaches."""
    if "window" in data.attrs:  # of a spectrum that has no input file
        low, high = np.divide(data.attrs["window"], unit_for(data, ENERGY).size)
        return low, high
    has_all = "levels" in data and np.isfinite(levels).sum() == data["levels"].isel(at).sum()
    if has_all and data.attrs["kind"] == "spectrum":
        source = InputFile.recorded(settings(data), dict.fromkeys(sweep_names(data), np.empty(0)))
        point = {name: lattice_values_of(data[name])[index].item() for name, index in at.items()}
        low, high = np.divide(source.value("window", point), unit_for(data, ENERGY).size)
        return low, high
    levels = levels[np.isfinite(levels).any(axis=1)]
    if not levels.size:
        return math.nan, math.nan
    low, high = np.nanmin(levels, axis=1).max(), np.nanmax(levels, axis=1).min()
    if not low < high:
        low, high = np.nanmin(levels), np.nanmax(levels)
    margin = 1e-6 * (high - low) or 1e-6
    return low - margin, high + margin


def _natural_bins(levels: list[Array], span: float) -> int:
    """Several level spacings wide, and an odd number so that one lies on the middle."""
    widths = [0.0]
    for own in levels:
        # Four apart, since levels come in pairs and quartets.
        gaps = (own[:, 4:] - own[:, :-4]) / 4
        gaps = gaps[np.isfinite(gaps)]
        if len(own):
            spacing = np.median(gaps) if len(gaps) else span
            widths.append(spacing * max(8 / math.sqrt(len(own)), 3))
    count = int(np.clip(span / max(max(widths), span / _MAX_BINS), _MIN_BINS, _MAX_BINS))
    return count - (count + 1) % 2


def _peaks(levels: list[Array], edges: Array) -> list[Array]:
    """Finer bins about the tall peaks, if they lie together and these bins do not resolve them."""
    counts = np.array([np.histogram(own[np.isfinite(own)], edges)[0] for own in levels])
    peaks, total = np.flatnonzero((counts > 5 * counts.mean() + 20).any(axis=0)), len(edges) - 1
    if not len(peaks) or peaks[-1] - peaks[0] > total / 3:
        return []
    first, last = max(peaks[0] - 1, 0), min(peaks[-1] + 2, total)
    near = counts[:, first:last]
    if not (near.max(axis=1) > 0.6 * near.sum(axis=1)).any():
        return []
    bins = int(np.clip(near.sum(axis=1).max() // 8, 9, _BINS_ON_PEAKS)) | 1
    return [np.linspace(edges[first], edges[last], bins + 1)]


def _density(
    data: xr.Dataset, at: dict[str, int], levels: Array, edges: Array, complete: Array
) -> tuple[Array, Array]:
    """And its error. A bin that reaches beyond the levels that were computed is left out."""
    counts = [np.histogram(sample[np.isfinite(sample)], edges)[0] for sample in levels]
    widths = np.diff(edges) * unit_for(data, ENERGY).size * unit_for(data, PER_ENERGY).size
    density = np.reshape(counts, (-1, len(widths))) / float(data["sites_inside"].isel(at).max())
    mean, error, _ = averages.over_samples(xr.DataArray(density / widths, dims=("sample", "bin")))
    slack = 1e-3 * np.diff(edges)
    is_whole = (edges[:-1] >= complete[0] - slack) & (edges[1:] <= complete[1] + slack)
    return np.where(is_whole, mean, np.nan), error.values

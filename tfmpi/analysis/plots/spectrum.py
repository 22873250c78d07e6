"""Figures of levels: states, level statistics, levels along a sweep, or the density of states."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfmpi._types import Array
from tfmpi.analysis import averages, level_statistics
from tfmpi.analysis.dataset import settings, sweep_names
from tfmpi.analysis.plots import curves, panels
from tfmpi.analysis.tables import with_error
from tfmpi.solvers.state import density_of, spin_of

_BINS = 101


def draw(data: xr.Dataset) -> Figure:
    numbers = panels.split_sweeps(data)[1]
    longest = data.sizes[numbers[0]] if numbers else 1
    if (
        "energies" not in data
        or not data["energies"].count()
        or ("local_density" in data and longest > 4)
    ):
        columns = averages.scalars(data)
        return curves.against_sweep(data, dict([columns.popitem()]))
    levels = data["energies"].shape[-1]
    is_one_sided = float(data["energies"].min()) * float(data["energies"].max()) > 0
    if levels >= 300 and (is_one_sided or settings(data).get("spectrum", {}).get("window")):
        return _statistics(data)
    if "states" in data:
        return _states(data)
    if longest > 4 and levels <= 60:
        return _along_sweep(data)
    return _density_of_states(data)


def _density_of_states(data: xr.Dataset) -> Figure:
    words, numbers = panels.split_sweeps(data)
    places, (unit, label) = panels.points(data, words, 4), panels.energy_unit(data)
    ranges = _energy_ranges(data)
    figure, axes = panels.grid(len(ranges) + ("local_density" in data), len(places), sharey="row")
    for column, (title, place) in enumerate(places):
        lines = [(text, at | place) for text, at in panels.points(data, numbers, 6)]
        for panel, (low, high), suffix in zip(
            axes[:, column], ranges, ("", " (peaks, enlarged)"), strict=False
        ):
            edges = np.linspace(low, high, _BINS + 1)
            for (text, at), colour in zip(lines, panels.colours(), strict=False):
                mean, error, _ = _histogram(data.isel(at), edges)
                panel.stairs(mean, edges / unit, color=colour, label=text)
                above, below = mean + error.fillna(0), mean - error.fillna(0)
                panel.stairs(
                    above, edges / unit, baseline=below, fill=True, color=colour, alpha=0.3
                )
            panel.set(xlabel=label, title=title + suffix)
            panels.legend(panel, title="± standard error" if data.sizes["sample"] > 1 else None)
            if column == 0:
                panel.set_ylabel(r"density of states per site  [$a/\hbar v$]")
            if suffix:
                panel.set_yscale("log")
                panel.set_ylim(
                    bottom=0.1 / (float(data["sites_inside"].max()) * (edges[1] - edges[0]))
                )
        if "local_density" in data:
            text, at = lines[-1]
            density = averages.average(data, "local_density").mean.isel(at).values
            image = panels.lattice_map(axes[-1, column], density)
            figure.colorbar(image, label=f"density of these levels{text and ', '}{text}")
    return figure


def _energy_ranges(data: xr.Dataset) -> list[tuple[float, float]]:
    """The range that every sample covers; and that of its tall peaks, if it has any."""
    energies = data["energies"]
    dim = str(energies.dims[-1])
    low, high = float(energies.min(dim).max()), float(energies.max(dim).min())
    if "levels" in data or not low < high:
        low, high = float(energies.min()), float(energies.max())
    elif low < 0 < high:
        low, high = max(low, -high), min(high, -low)
    low, high = low - 1e-6, high + 1e-6
    counts, edges = np.histogram(energies.values[np.isfinite(energies.values)], _BINS, (low, high))
    peaks = np.flatnonzero(counts > 5 * counts.mean() + 20)
    if not len(peaks) or peaks[-1] - peaks[0] > _BINS / 3:
        return [(low, high)]
    margin = 3 * (edges[1] - edges[0])
    return [(low, high), (edges[peaks[0]] - margin, edges[peaks[-1] + 1] + margin)]


def _histogram(point: xr.Dataset, edges: Array) -> averages.Average:
    samples = np.atleast_2d(point["energies"].values)[np.atleast_1d(point["finished"].values)]
    counts = np.reshape([np.histogram(sample, edges)[0] for sample in samples], (-1, _BINS))
    density = counts / (float(point["sites_inside"].max()) * np.diff(edges))
    return averages.over_samples(xr.DataArray(density, dims=("sample", "bin")))


def _along_sweep(data: xr.Dataset) -> Figure:
    words, (along, *numbers) = panels.split_sweeps(data)
    figure, ((panel,),) = panels.grid(1, 1, width=5.5, height=4)
    unit, label = panels.energy_unit(data)
    average = averages.Average(*(part / unit for part in averages.average(data, "energies")))
    dim = str(average.mean.dims[-1])
    for (text, at), colour, marker in zip(
        panels.points(data, words + numbers), panels.colours(), "os^xv+d*", strict=False
    ):
        for level in range(data.sizes[dim]):
            name = text if level == 0 else ""
            panels.error_bars(
                panel,
                data[along].values,
                average,
                at | {dim: level},
                name,
                color=colour,
                fmt=marker,
                capsize=0,
                fillstyle="none",
            )
    panel.set(xlabel=panels.plain_text(along), ylabel=label)
    panels.legend(panel)
    return figure


def _states(data: xr.Dataset) -> Figure:
    """Of each point's first sample, the middle one of the levels."""
    places = panels.points(data, sweep_names(data), 3)
    figure, axes = panels.grid(len(places), 2 + ("current" in data))
    for row, (text, at) in zip(axes, places, strict=True):
        point = panels.first_sample(data, at)
        point = point.isel(level=int(point["energies"].count()) // 2)
        # A sweep over the number of cones pads the spinor.
        chi = point["states"].dropna("spinor", how="all").values
        density, spin = density_of(chi), spin_of(chi)
        figure.colorbar(panels.lattice_map(row[0], density), label=r"$|\chi|^2$")
        row[0].set_title(f"density at $E$ = {float(point['energies']):.4g}{text and ', '}{text}")
        limit = np.nanmax(density, initial=1e-300)
        image = panels.lattice_map(row[1], spin[..., 2], cmap="RdBu_r", vmin=-limit, vmax=limit)
        figure.colorbar(image, label=r"$\chi^\dagger \sigma_z \chi$")
        panels.arrows(row[1], spin[..., :2], "black")
        row[1].set_title("spin; arrows in the plane")
        if "current" in data:
            current = panels.on_sites(point["current"].values)
            figure.colorbar(
                panels.lattice_map(row[2], np.linalg.norm(current, axis=-1)), label="$|j|$  [$v/a$]"
            )
            panels.arrows(row[2], current, "white")
            row[2].set_title("current")
    return figure


def _statistics(data: xr.Dataset) -> Figure:
    places = panels.points(data, sweep_names(data), 3)
    figure, axes = panels.grid(len(places), 2, width=5.2)
    fine = np.linspace(0, 1, 200)
    for (counting, spacing), (text, at) in zip(axes, places, strict=True):
        point = panels.first_sample(data, at)
        levels = np.sort(point["energies"].dropna(point["energies"].dims[0]).values)
        counted, weyl = level_statistics.counting_function(levels, float(point["sites_inside"]))
        counting.step(levels, counted, where="post", label="counted")
        counting.plot(levels, weyl, "k--", linewidth=1, label="Weyl's law")
        counting.set(xlabel=panels.ENERGY, ylabel="levels up to $E$", title=text)
        samples = np.atleast_2d(data["energies"].isel(at).values)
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
                label=f"levels, mean {mean}",
            )
        for name, (beta, expected) in level_statistics.ENSEMBLES.items():
            spacing.plot(
                fine, level_statistics.ratio_density(fine, beta), label=f"{name}, {expected:.3f}"
            )
        spacing.set(xlabel="spacing ratio $r$", ylabel="$P(r)$", title=text, ylim=(0, 2.9))
        panels.legend(counting)
        panels.legend(spacing, ncols=2, loc="upper right")
    return figure

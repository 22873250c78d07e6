"""What the figures share: grids of panels, the points of a sweep, and maps of the lattice."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from tfmpi._types import Array
from tfmpi.analysis.averages import Average
from tfmpi.analysis.dataset import sweep_names
from tfmpi.errors import InputError
from tfmpi.results.format import label

ENERGY = r"$E$  [$\hbar v/a$]"
_GREEK = ("Delta", "Gamma", "mu", "omega")
_ARROWS = 20


def refuse_unknown_format(output: Path) -> None:
    if output.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(
            "this is no kind of figure. End it in .png, .pdf, .svg or .gif.", "output", str(output)
        )


def grid(
    rows: int, columns: int, height: float = 3.5, width: float = 4.6, **options: Any
) -> tuple[Figure, Any]:
    figure = Figure((width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def plain_text(text: object) -> str:
    return str(text).replace("$", r"\$")


def points(
    data: xr.Dataset, names: Sequence[str], most: int = 8
) -> list[tuple[str, dict[str, int]]]:
    """A label and indices for each combination of these sweeps, or for an even spread of them."""
    shape = [data.sizes[name] for name in names]
    total = math.prod(shape)
    found = []
    for flat in np.unique(np.linspace(0, total - 1, min(total, most)).round().astype(int)):
        at = dict(zip(names, map(int, np.unravel_index(flat, shape)), strict=True)) if names else {}
        found.append((describe(data, at), at))
    return found


def describe(data: xr.Dataset, at: dict[str, int]) -> str:
    values = {name: data[name][index].item() for name, index in at.items()}
    words = (v if isinstance(v, str) else f"{name} = {label(v)}" for name, v in values.items())
    return plain_text(", ".join(words))


def split_sweeps(data: xr.Dataset) -> tuple[list[str], list[str]]:
    """The sweeps over names; and those over numbers, the longest first."""
    names = sweep_names(data)
    words = [name for name in names if data[name].dtype.kind in "UO"]
    return words, sorted(
        (name for name in names if name not in words), key=lambda name: -data.sizes[name]
    )


def first_sample(data: xr.Dataset, at: dict[str, int]) -> xr.Dataset:
    point = data.isel(at)
    return (
        point
        if data.attrs["averaged"]
        else point.isel(sample=int(point["finished"].values.argmax()))
    )


def error_bars(
    axes: Any, x: Any, average: Average, at: dict[str, int], name: str, **style: Any
) -> None:
    mean, error, _ = (part.isel(at).values for part in average)
    order = np.argsort(x)
    style = {"fmt": "o-", "markersize": 3.5, "capsize": 2, "linewidth": 1} | style
    axes.errorbar(
        np.asarray(x)[order], mean.real[order], np.nan_to_num(error[order]), label=name, **style
    )


def legend(axes: Any, **options: Any) -> None:
    if axes.get_legend_handles_labels()[1]:
        axes.legend(fontsize="small", **options)


def lattice_map(axes: Any, values: Array, **style: Any) -> Any:
    """An array [x, y], without the padding that a larger lattice in the sweep gave it."""
    values = values[
        : np.isfinite(values).any(axis=1).sum() or None,
        : np.isfinite(values).any(axis=0).sum() or None,
    ]
    axes.set(xlabel="$x/a$", ylabel="$y/a$")
    return axes.imshow(values.T, origin="lower", **({"cmap": "magma"} | style))


def arrows(axes: Any, vectors: Array, colour: str) -> None:
    """Vectors [x, y, 2], averaged over squares."""
    step = max(max(vectors.shape[:2]) // _ARROWS, 1)
    starts = [np.arange(0, length, step) for length in vectors.shape[:2]]
    coarse = np.add.reduceat(np.add.reduceat(np.nan_to_num(vectors), starts[0], 0), starts[1], 1)
    x, y = np.meshgrid(*(start + (step - 1) / 2 for start in starts), indexing="ij")
    longest = np.linalg.norm(coarse, axis=-1).max()
    axes.set_autoscale_on(False)
    if longest > 1e-12:
        axes.quiver(
            x,
            y,
            coarse[..., 0],
            coarse[..., 1],
            color=colour,
            pivot="mid",
            scale_units="xy",
            scale=longest / (1.3 * step),
            minlength=0,
        )


def on_sites(currents: Array) -> Array:
    """The mean of the currents on the links into and out of each site."""
    return np.stack([(currents[..., n] + np.roll(currents[..., n], 1, n)) / 2 for n in (0, 1)], -1)


def path(points: Array, label: str, unit: str) -> tuple[Array, str]:
    """A coordinate along points [n, 2], and its label. `label` has a gap for an axis's name."""
    moves = np.nanmax(points, axis=0, initial=-np.inf) > np.nanmin(points, axis=0, initial=np.inf)
    if moves.sum() == 1:
        return points[:, moves.argmax()], label.format("xy"[moves.argmax()])
    distances = np.cumsum([0, *np.linalg.norm(np.diff(points, axis=0), axis=1)])
    return distances, f"distance along the path  [{unit}]"


def colours() -> Iterator[str]:
    return itertools.cycle(f"C{index}" for index in range(10))


def energy_unit(data: xr.Dataset) -> tuple[float, str]:
    """The unit that the input asked for, and the label of an energy in it."""
    if "energy_unit" not in data.attrs:
        return 1.0, ENERGY
    text = symbol(data.attrs["energy_unit_name"])
    divisor = text if text.startswith("$") else f"({text})"
    return float(data.attrs["energy_unit"]), f"$E$ / {divisor}"


def symbol(name: str) -> str:
    """A user's name such as E_1 or Delta, typeset."""
    if name in _GREEK:
        return f"$\\{name}$"
    is_indexed = re.fullmatch(r"[A-Za-z][A-Za-z0-9]*_[A-Za-z0-9]+", name)
    return "${}_{{{}}}$".format(*name.split("_")) if is_indexed else plain_text(name)

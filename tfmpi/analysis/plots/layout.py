"""A figure's frame: which values get a panel or a curve, and legends and ticks that do not collide.

Each view of a result is a *column* of panels, with one panel for each of some places in the sweep.
"""

import io
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, ticker
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from tfmpi._warnings import warn
from tfmpi.analysis.dataset import spread, sweep_names
from tfmpi.analysis.plots import labels
from tfmpi.analysis.plots.options import Options
from tfmpi.errors import InputError

MAX_PANELS, _MAX_CURVES, _LEGEND_ROWS, _TITLE_LENGTH = 6, 24, 12, 36

Place = dict[str, int]  # an index along each of some dimensions
Column = list[Callable[[Any], None]]  # each draws into the axes that it is given


class NotebookFigure(Figure):
    """It shows in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=100)
        return image.getvalue()


def refuse_unknown_format(output: Path) -> None:
    if output.suffix[1:].lower() not in FigureCanvasAgg.get_supported_filetypes():
        problem = "this is no kind of figure. End it in .png, .pdf, .svg or .gif."
        raise InputError(problem, "output", str(output))


def places(data: xr.Dataset, dims: Sequence[str], most: int = _MAX_CURVES) -> list[Place]:
    """Each combination of these dimensions, or an even spread of them."""
    if (total := math.prod(data.sizes[dim] for dim in dims)) > most > 2:
        names = ", ".join(dims)
        warn(f"the figure shows {most} of the {total} values of {names}. Use select for others.")
    return spread(data, dims, most)


def set_colours(curves: int, *panels: Any) -> None:
    """Matplotlib's own would repeat after ten curves."""
    for axes in panels if curves > 10 else ():
        axes.set_prop_cycle(color=colormaps["turbo"](np.linspace(0.03, 0.97, curves)))


def first_sample(data: xr.Dataset) -> xr.Dataset:
    """The first of those that are most nearly finished, as a dimension of 1."""
    if data.attrs["averaged"] or data.sizes["sample"] == 1:
        return data
    first = int(data["finished"].sum(sweep_names(data)).values.argmax())
    return data.isel(sample=[first]).assign_attrs(is_one_of_many=True)


def column(
    data: xr.Dataset,
    draw: Callable[[Any, Place, str], None],
    panels: list[Place],
    curves: Sequence[Place] = ({},),
    **settings: Any,
) -> Column:
    """draw(axes, place, label) gives each curve of each panel. The settings go to the axes."""

    def fill(panel: Place, axes: Any) -> None:
        sample = "first sample" if data.attrs.get("is_one_of_many") else ""
        axes.set(title=labels.joined(labels.point(data, panel), sample), **settings)
        set_colours(len(curves), axes)
        for curve in curves:
            draw(axes, curve | panel, labels.point(data, curve))

    return [partial(fill, panel) for panel in panels]


def grid(count: int, most: int, height: float = 3.5, width: float = 5.2) -> tuple[Figure, Any]:
    """So many panels, with at most `most` in a row. Their size is in inches."""
    rows = math.ceil(count / most)
    columns = math.ceil(count / rows)
    figure = NotebookFigure((width * columns, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, n + 1) for n in range(count)]


def filled(columns: list[Column], height: float) -> Figure:
    """Columns stand side by side if they are equally long, and else follow on."""
    panels = [panel for own in columns for panel in own]
    most = 2 if len(panels) == 4 else 3
    if len(panels) > len(columns) > 1 and len({len(own) for own in columns}) == 1:
        panels = [panel for row in zip(*columns, strict=True) for panel in row]
        most = len(columns) if len(columns) <= 4 else 2
    figure, axes = grid(len(panels), most, height)
    for panel, own in zip(panels, axes, strict=True):
        panel(own)
    return figure


def remark(figure: Any, text: str) -> None:
    earlier = figure.get_supxlabel()
    if text not in earlier:
        figure.supxlabel(f"{earlier}\n{text}".strip(), fontsize="small", color="0.3", wrap=True)


def finish(figure: Figure, options: Options) -> Figure:
    FigureCanvasAgg(figure)
    for panel in figure.axes:
        _set_scales(panel, options)
        _space_ticks(panel.xaxis)
        if panel.get_yscale() == "linear":
            panel.ticklabel_format(axis="y", useOffset=False)
        if len(title := panel.get_title()) > _TITLE_LENGTH:
            title = title.replace(", ", ",\n")
        panel.set_title(title, fontsize="medium")
    _add_legends(figure)
    return figure


def _set_scales(panel: Any, options: Options) -> None:
    if panel.images:
        image = panel.images[0]
        if options.logy and (values := np.ma.masked_less_equal(image.get_array(), 0)).count():
            image.set_data(np.ma.maximum(image.get_array(), values.min()))
            image.set_norm(LogNorm(max(values.min(), 1e-8 * values.max()), values.max()))
        return
    for axis, is_log in (("x", options.logx), ("y", options.logy)):
        if is_log and not getattr(panel.dataLim, f"{axis}1") > 0:
            raise InputError("a logarithmic axis needs positive values.", f"log{axis}", True)
        if is_log is not None:
            panel.set(**{f"{axis}scale": "log" if is_log else "linear"})
            panel.autoscale(axis=axis)


def _space_ticks(axis: Any) -> None:
    if axis.get_scale() == "log":
        low, high = axis.get_view_interval()
        if 0 < low < high < 300 * low:  # too few powers of ten, and the labels between collide
            steps = (1, 2, 5) if high > 4 * low else (1, 1.5, 2, 3, 5, 7)
            axis.set_major_locator(ticker.LogLocator(subs=steps if high < 60 * low else (1, 3)))
            axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())
    elif isinstance(axis.get_major_formatter(), ticker.ScalarFormatter):
        axis.axes.ticklabel_format(axis="x", scilimits=(-3, 5), useOffset=False)
        axis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
    elif sum(len(text.get_text()) + 2 for text in axis.get_ticklabels()) > 45:
        axis.set_tick_params(labelrotation=90)


def _add_legends(figure: Any) -> None:
    """Beside the panels, where they cover nothing. Neighbours with the same curves share one."""
    widths: dict[Any, float] = {}
    for panel, following in zip(figure.axes, [*figure.axes[1:], None], strict=True):
        (handles, texts), row = panel.get_legend_handles_labels(), panel.get_subplotspec().rowspan
        is_beside = following is not None and following.get_subplotspec().rowspan == row
        if not texts or (is_beside and following.get_legend_handles_labels()[1] == texts):
            continue
        columns = math.ceil(len(texts) / _LEGEND_ROWS)
        style = {"fontsize": "small", "frameon": False, "ncols": columns, "borderaxespad": 0}
        if not panel.images:
            legend = panel.legend(loc="upper left", bbox_to_anchor=(1.01, 1), **style)
        elif not figure.legends:  # a map has its colour bar in that place
            legend = figure.legend(handles, texts, loc="outside right center", **style)
        widths[row] = widths.get(row, 0) + legend.get_window_extent().width / figure.dpi
    figure.set_figwidth(figure.get_figwidth() + max(widths.values(), default=0))

"""A figure's frame: its panels, and the legends, ticks and titles that must not collide."""

import io
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from tfmpi.analysis.plots.options import Options
from tfmpi.errors import InputError

_LEGEND_ROWS = 12
_TITLE_LENGTH = 36


class Panel(NamedTuple):
    draw: Callable[[Any], None]  # into the axes that it is given
    height: float = 3.5  # in inches
    group: int = 1  # the number of panels that belong side by side with it


class NotebookFigure(Figure):
    """It shows in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=100)
        return image.getvalue()


def refuse_unknown_format(output: Path) -> None:
    if output.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(
            "this is no kind of figure. End it in .png, .pdf, .svg or .gif.", "output", str(output)
        )


def grid(
    rows: int, columns: int, height: float = 3.5, width: float = 4.6, **options: Any
) -> tuple[Figure, Any]:
    figure = NotebookFigure((width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def wrapped(count: int, most: int, **options: Any) -> tuple[Figure, list[Any]]:
    """So many panels, with at most `most` in a row."""
    rows = math.ceil(count / most)
    figure, axes = grid(rows, math.ceil(count / rows), **options)
    for panel in axes.flat[count:]:
        panel.remove()
    return figure, list(axes.flat[:count])


def filled(results: list[list[Panel]]) -> Figure:
    """Results get columns of their own if they have equally many panels, and else follow on."""
    group = results[0][0].group
    if 1 < len(results) <= 4 // group and len({len(own) for own in results}) == 1:
        starts, columns = range(0, len(results[0]), group), group * len(results)
        in_order = [panel for n in starts for own in results for panel in own[n : n + group]]
    else:
        in_order = [panel for own in results for panel in own]
        columns = 2 if len(in_order) == 4 or (group == 2 and len(in_order) != 3) else 3
    height = max(panel.height for panel in in_order)
    figure, axes = wrapped(len(in_order), columns, height=height, width=5.2)
    for panel, place in zip(in_order, axes, strict=True):
        panel.draw(place)
    return figure


def remark(figure: Any, text: str) -> None:
    earlier = figure.get_supxlabel()
    if text not in earlier:
        figure.supxlabel(f"{earlier}\n{text}".strip(), fontsize="small", color="0.3", wrap=True)


def finish(figure: Figure, options: Options) -> None:
    FigureCanvasAgg(figure)
    panels = [panel for panel in figure.axes if panel.get_label() != "<colorbar>"]
    for panel in panels:
        _set_scales(panel, options)
        _space_ticks(panel.xaxis)
        for axis in (panel.xaxis, panel.yaxis):
            if isinstance(formatter := axis.get_major_formatter(), ticker.ScalarFormatter):
                formatter.set_useOffset(False)
        panel.set_title(_broken(panel.get_title()), fontsize="medium")
    _add_legends(figure, panels)


def _set_scales(panel: Any, options: Options) -> None:
    if panel.images:
        for image in panel.images if options.logy else ():
            values = np.ma.masked_less_equal(image.get_array(), 0)
            if values.count():
                image.set_data(np.ma.maximum(image.get_array(), values.min()))
                image.set_norm(LogNorm(max(values.min(), 1e-8 * values.max()), values.max()))
        return
    for is_log, set_scale, axis in (
        (options.logx, panel.set_xscale, "x"),
        (options.logy, panel.set_yscale, "y"),
    ):
        if is_log and not getattr(panel.dataLim, f"{axis}1") > 0:
            raise InputError("a logarithmic axis needs positive values.", f"log{axis}", True)
        if is_log is not None:
            set_scale("log" if is_log else "linear")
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
        axis.get_major_formatter().set_powerlimits((-3, 5))
        axis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
    elif sum(len(text.get_text()) + 2 for text in axis.get_ticklabels()) > 45:
        axis.set_tick_params(labelrotation=90)


def _broken(title: str) -> str:
    lines = [""]
    for part in title.split(", "):
        if lines[-1] and len(lines[-1]) + len(part) > _TITLE_LENGTH:
            lines[-1] += ","
            lines.append("")
        lines[-1] += f", {part}" if lines[-1] else part
    return "\n".join(lines)


def _add_legends(figure: Figure, panels: list[Any]) -> None:
    """Beside the panels, where they cover nothing. Neighbours with the same curves share one."""
    widths: dict[Any, float] = {}
    for panel, following in zip(panels, [*panels[1:], None], strict=True):
        texts, row = panel.get_legend_handles_labels()[1], panel.get_subplotspec().rowspan
        is_beside = following is not None and following.get_subplotspec().rowspan == row
        if not texts or (is_beside and following.get_legend_handles_labels()[1] == texts):
            continue
        style = {
            "fontsize": "small",
            "frameon": False,
            "ncols": math.ceil(len(texts) / _LEGEND_ROWS),
        }
        if not panel.images:
            legend = panel.legend(
                loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0, **style
            )
        elif not figure.legends:  # a map has its colour bar in that place
            legend = figure.legend(
                *panel.get_legend_handles_labels(), loc="outside right center", **style
            )
        widths[row] = widths.get(row, 0) + legend.get_window_extent().width / figure.dpi
    figure.set_figwidth(figure.get_figwidth() + max(widths.values(), default=0))

"""The natural figure for a result."""

from pathlib import Path
from typing import TYPE_CHECKING

from tfmpi.analysis.dataset import load_chosen, presentation
from tfmpi.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(path: str | Path, output: str | Path | None = None) -> "Figure":
    """Draw a result file, and save the figure if `output` is given. A .gif animates an evolution.

    A script's results are drawn as an input file's would be, if they have the same names.

    path: a result file.
    output: a file name that ends in .png, .pdf, .svg or .gif.

    >>> tf.sweep(lambda sample, a: {"cube": a**3}, {"a": [1, 2, 3]}, output="cubes.h5")
    >>> figure = tf.plot("cubes.h5", "cubes.pdf")
    """
    # Imported here, since Matplotlib would double the time that every rank takes to start.
    from tfmpi.analysis.plots import bands, curves, density, evolution, scattering, spectrum
    from tfmpi.analysis.plots.panels import refuse_unknown_format

    data = load_chosen(path, lambda layout: [name for name in layout.variables if name != "field"])
    is_film = output is not None and Path(output).suffix.lower() == ".gif"
    if output is not None and not is_film:
        refuse_unknown_format(Path(output))
    if not any(variable.count() for variable in data.data_vars.values()):
        raise InputError(f"{path}: nothing is finished yet, so there is nothing to draw.")
    if output is not None and is_film:
        return evolution.animate(data, Path(output))
    figures = {
        "curves": curves.draw,
        "transport": curves.draw_transport,
        "scattering": scattering.draw,
        "spectrum": spectrum.draw,
        "bands": bands.draw,
        "frames": evolution.draw,
        "density": density.draw,
        "counts": density.draw_counts,
    }
    chosen = presentation(data).figure
    figure = figures[chosen](data) if isinstance(chosen, str) else chosen(data)
    if output is not None:
        figure.savefig(output, dpi=130)
    return figure

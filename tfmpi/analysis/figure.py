"""The natural figure for a result."""

from pathlib import Path
from typing import TYPE_CHECKING

from tfmpi.analysis.dataset import load_chosen
from tfmpi.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(path: str | Path, output: str | Path | None = None) -> "Figure":
    """Draw a result file, and save the figure if `output` is given. A .gif animates an evolution.

    A script's results are drawn as an input file's would be, if they have the same names.
    """
    # Imported here, since Matplotlib would double the time that every rank takes to start.
    from tfmpi.analysis.plots import bands, curves, evolution, spectrum
    from tfmpi.analysis.plots.panels import refuse_unknown_format

    data = load_chosen(path, lambda layout: [name for name in layout.variables if name != "field"])
    is_film = output is not None and Path(output).suffix.lower() == ".gif"
    if output is not None and not is_film:
        refuse_unknown_format(Path(output))
    if not any(variable.count() for variable in data.data_vars.values()):
        raise InputError(f"{path}: nothing is finished yet, so there is nothing to draw.")
    if output is not None and is_film:
        return evolution.animate(data, Path(output))
    if data.attrs["kind"] == "evolution":
        figure = evolution.draw(data)
    elif data.attrs["kind"] == "bands":
        figure = bands.draw(data)
    elif data.attrs["kind"] == "spectrum" or {"energies", "sites_inside"} <= data.keys():
        figure = spectrum.draw(data)
    else:
        figure = curves.draw(data)
    if output is not None:
        figure.savefig(output, dpi=130)
    return figure

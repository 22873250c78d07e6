"""tf.plot: the figure of a result, a model or a state."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py

from tfmpi.analysis.dataset import opened, presentation
from tfmpi.calculations.input_file import InputFile
from tfmpi.config.text import read_toml
from tfmpi.errors import InputError
from tfmpi.model.graphene import Graphene
from tfmpi.model.model import Model
from tfmpi.model.units import Units
from tfmpi.solvers.state import State

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from tfmpi.analysis.plots.options import Options


def plot(
    path: str | Path | Model | Graphene | InputFile | State,
    output: str | Path | None = None,
    *,
    y: str | Sequence[str] | None = None,
    x: str | None = None,
    by: str | Sequence[str] | None = None,
    select: Mapping[str, Any] | None = None,
    logx: bool | None = None,
    logy: bool | None = None,
    bins: int | Sequence[float] | None = None,
    fit: bool | None = None,
    contacts: Any = None,
    units: Units | None = None,
) -> "Figure":
    """Draw a result, a state, or a model with its contacts. Returns a Matplotlib figure.

    What is not given is taken from the input's [plot] section, or else chosen to suit the result.
    A script's results are drawn as an input file's would be, if they have the same names.

    path: a result file, an input file, a model or a state.
    output: a file name that ends in .png, .pdf or .svg. A .gif animates an evolution.
    y: the name of a result, or several. Of a model, the fields to draw.
    x: the horizontal axis: a sweep, a dimension such as "time", or another result.
    by: the sweeps that get a curve for each value. Any others get a panel for each.
    select: for any sweep or dimension, one value, a list, or slice(low, high), as in the file.
    logx, logy: logarithmic axes. On a map of the lattice, logy applies to the colours.
    bins: for a histogram, the number of bins, or their edges in the units of the figure.
    fit: whether to fit the conductivity against the logarithm of the length.
    contacts: for a model, those that tf.scattering would get.
    units: a tf.Units, in place of the input's [units].

    >>> tf.sweep(lambda sample, a: {"cube": a**3}, {"a": [1, 2, 3]}, output="cubes.h5")
    >>> figure = tf.plot("cubes.h5", "cubes.pdf", y="cube", logy=True)
    >>> figure = tf.plot(tf.Model(tf.Lattice(20, 9), mass="x > 9"), contacts=["left", "right"])
    """
    # Imported here, since Matplotlib would double the time that every rank takes to start.
    from tfmpi.analysis.plots import evolution, layout, model, state
    from tfmpi.analysis.plots.options import Options, prepared

    given: dict[str, Any] = {"y": y, "x": x, "by": by, "select": select, "logx": logx, "logy": logy}
    given |= {"bins": bins, "fit": fit}
    given = {name: value for name, value in given.items() if value is not None}
    if not isinstance(units, Units | None):
        raise InputError("give a tf.Units.", "units", units)
    is_film = output is not None and Path(output).suffix.lower() == ".gif"
    if output is not None and not is_film:
        layout.refuse_unknown_format(Path(output))
    if isinstance(path, str | os.PathLike):
        if is_input_file(Path(path)):
            path = InputFile(read_toml(Path(path)), Path(path).parent)
    elif not isinstance(path, Model | Graphene | InputFile | State):
        raise InputError(
            f"tf.plot cannot draw a {type(path).__name__}. Give it the name of a file, a model, "
            "or one state such as spectrum.states[0]."
        )

    if isinstance(path, State):
        unsuited = given.keys() - {"logy"} | ({"output"} if is_film else set())
        if unsuited or contacts is not None:
            raise InputError("this is not for a state.", min(unsuited, default="contacts"))
        options, figure = Options.checked(**given), state.draw(path, units)
    elif isinstance(path, Model | Graphene | InputFile):
        if unsuited := given.keys() - {"y", "select"} | ({"output"} if is_film else set()):
            raise InputError("this is for a result, and not for a model.", min(unsuited))
        options = Options.checked(**given)
        figure = model.draw(path, options, contacts, units)
    else:
        if contacts is not None:
            raise InputError("this is for a model, and not for a result.", "contacts")
        with opened(path) as whole:
            recorded = json.loads(whole.attrs.get("plot", "{}"))
            # The input's choices suit the input's own quantity and axis.
            options = Options.checked(**({} if y or x else recorded) | given)
            whole.attrs |= vars(units) if units else {}
            data = prepared(whole, options, str(path))
            if output is not None and is_film:
                return evolution.animate(data, Path(output))
            figure = _drawn(data, options)
    layout.finish(figure, options)
    if output is not None:
        figure.savefig(output, dpi=130)
    return figure


def is_input_file(path: Path) -> bool:
    return path.suffix.lower() == ".toml" and not h5py.is_hdf5(path)


def _drawn(data: "xr.Dataset", options: "Options") -> "Figure":
    from tfmpi.analysis.plots import (
        bands,
        chosen,
        curves,
        density,
        evolution,
        scaling,
        scattering,
        spectrum,
    )

    if options.fit and (figure := scaling.draw(data)):
        return figure
    natural = presentation(data).figure
    if isinstance(natural, str) and natural == "spectrum" and options.y in ((), ("energies",)):
        return spectrum.draw(data, options)
    if options.y or options.x or options.bins is not None:
        return chosen.draw(data, options)
    if not isinstance(natural, str):
        return natural(data)
    figures = {
        "curves": curves.draw,
        "transport": curves.draw,
        "scattering": scattering.draw,
        "bands": bands.draw,
        "frames": evolution.draw,
        "density": density.draw,
        "counts": density.draw_counts,
    }
    return figures[natural](data, options)

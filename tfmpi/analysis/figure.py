"""tf.plot: the figure of a result, a model or a state."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
from matplotlib.figure import Figure

from tfmpi.analysis.dataset import opened
from tfmpi.analysis.plots import choice, layout, model
from tfmpi.analysis.plots.options import Options
from tfmpi.analysis.user_datasets import as_result
from tfmpi.calculations.input_file import InputFile
from tfmpi.config.scope import AnyModel
from tfmpi.config.text import read_toml
from tfmpi.errors import InputError
from tfmpi.model.units import Units
from tfmpi.solvers.state import State


def plot(
    path: Any,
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
    collapse: bool | Mapping[str, Any] | None = None,
    contacts: Any = None,
    units: Units | None = None,
) -> Figure:
    """Draw a result, a state, or a model with its contacts. Returns a Matplotlib figure.

    What is not given is taken from the input's [plot] section, or else chosen to suit the result.

    path: a result file, an xarray Dataset or DataArray, an input file, a model, a state, or the
        result that a solver has returned.
    output: a file name that ends in .png, .pdf or .svg. A .gif animates an evolution.
    y: the name of a result, or several. Of a model, the fields to draw.
    x: the horizontal axis: a sweep, a dimension such as "time", or another result.
    by: the sweeps that get a curve for each value. Any others get a panel for each.
    select: for any sweep or dimension, one value, a list, or slice(low, high), as in the file.
    logx, logy: logarithmic axes. On a map of the lattice, logy applies to the colours.
    bins: for a histogram, the number of bins, or their edges in the units of the figure.
    fit: whether to fit the conductivity against the logarithm of the length.
    collapse: whether to fit finite-size scaling to a sweep, and draw the collapse. A dict gives the
        options of tf.scaling_fit. The size is `by`, and the parameter `x`.
    contacts: for a model, those that tf.scattering would get.
    units: a tf.Units, in place of the input's [units].

    >>> tf.sweep(lambda sample, a: {"cube": a**3}, {"a": [1, 2, 3]}, output="cubes.h5")
    >>> figure = tf.plot("cubes.h5", "cubes.pdf", y="cube", logy=True)
    >>> figure = tf.plot(tf.spectrum(tf.Model(tf.Lattice(9, 9), mass=0.2)))
    >>> figure = tf.plot(tf.Model(tf.Lattice(20, 9), mass="x > 9"), contacts=["left", "right"])
    """
    given: dict[str, Any] = {"y": y, "x": x, "by": by, "select": select, "logx": logx, "logy": logy}
    given |= {"bins": bins, "fit": fit, "collapse": collapse}
    given = {name: value for name, value in given.items() if value is not None}
    options = Options.checked(**given)
    if not isinstance(units, Units | None):
        raise InputError("give a tf.Units.", "units", units)
    film = Path(output) if output is not None and Path(output).suffix.lower() == ".gif" else None
    if output is not None and not film:
        layout.refuse_unknown_format(Path(output))
    if isinstance(path, str | os.PathLike) and is_input_file(Path(path)):
        path = InputFile(read_toml(Path(path)), Path(path).parent)
    asked = given.keys() | ({"output"} if film else set())

    if isinstance(path, AnyModel | InputFile):
        if unsuited := asked - {"y", "select"}:
            raise InputError("this is for a result, and not for a model.", min(unsuited))
        figure = model.draw(path, options, contacts, units)
    elif contacts is not None:
        raise InputError("this is for a model, and not for a state or a result.", "contacts")
    elif isinstance(path, str | os.PathLike):
        with opened(Path(path)) as data:
            figure = choice.draw(data, str(path), given, units, film)
    elif isinstance(path, State) and (unsuited := asked - {"logy"}):
        raise InputError("this is not for a state.", min(unsuited))
    else:
        data = as_result(path, options.y, options.x)
        figure = choice.draw(data, f"this {type(path).__name__}", given, units, film)
    if output is not None and not film:
        figure.savefig(output, dpi=130)
    return figure


def is_input_file(path: Path) -> bool:
    return path.suffix.lower() == ".toml" and not h5py.is_hdf5(path)

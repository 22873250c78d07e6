"""The model behind a task, rebuilt from the input that its result has recorded."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi._warnings import warn
from tfmpi.calculations.input_file import InputFile
from tfmpi.calculations.upgrade import former_model
from tfmpi.config.scope import AnyModel
from tfmpi.errors import InputError, suggestion
from tfmpi.model.model import Model
from tfmpi.results import format as file_format
from tfmpi.results.axes import index_of
from tfmpi.scheduler.task import Point


def load_model(path: str | Path, sample: int = 0, **point: Any) -> AnyModel:
    """The model of one task of an input file's result, with the very disorder that it had.

    Field files must still be where they were, or beside the result, and hold the same numbers.

    path: a result of `tfmpi run`.
    sample: the number of the disorder sample.
    point: a value for each name of the sweep that has more than one.

    >>> from tfmpi.cli import main
    >>> with open("gap.toml", "w") as file:
    ...     print('sweep.m = [1, 2]\\nlattice = { nx = 3, ny = 3 }', file=file)
    ...     print('model.mass = "m"\\n[spectrum]', file=file)
    >>> main(["run", "gap.toml"])  # doctest: +ELLIPSIS
    gap.h5: 2 of 2 tasks done...
    >>> tf.load_model("gap.h5", m=2).mass
    2
    """
    with file_format.read(path) as result:
        layout = result.layout
    if layout.attributes["kind"] == "script":
        raise InputError(f"{path} comes from a script, and only the script knows its models.")
    samples = len((layout.axes | layout.coordinates)["sample"])
    if (sample := check.whole("sample", sample, least=0)) >= samples:
        raise InputError(f"{path} has the samples 0 to {samples - 1}.", "sample", sample)
    axes = {name: values for name, values in layout.axes.items() if name != "sample"}
    for name in axes.keys() - point.keys():
        if len(axes[name]) > 1:
            example = f"{name}={axes[name][0].item()!r}"
            raise InputError(f"{path} is a sweep over {name}. Give a value, as in {example}.")
    chosen = point_of(axes, point)
    home, faults = Path(path).resolve().parent, []
    for folder in (home / layout.attributes.get("input_folder", ""), home, Path()):
        try:
            return _rebuilt(layout, axes, folder, chosen, sample)
        except InputError as error:
            faults.append(error)
    raise faults[0]


def point_of(axes: Mapping[str, Array], given: Mapping[str, Any]) -> Point:
    """The sweep's own values that are meant. Where none is given, the first is taken."""
    if unknown := given.keys() - axes.keys():
        advice = suggestion(min(unknown), axes) if axes else "There is no sweep."
        raise InputError(f"the sweep has no such name. {advice}", min(unknown))
    return {
        name: values[index_of(name, given[name], values) if name in given else 0].item()
        for name, values in axes.items()
    }


def _rebuilt(
    layout: file_format.Layout, axes: Mapping[str, Array], folder: Path, point: Point, sample: int
) -> AnyModel:
    settings = layout.attributes["input"]
    source = InputFile.recorded(settings, axes, folder)
    build = partial(former_model, source) if layout.is_of_format_1 else source.model
    model = build(source.scope(point, sample))
    if sample and settings["files"]:  # the digests are those of the first sample
        build(source.scope(point))
    for name, digest in source.files.digests().items():
        if settings["files"].get(name, digest) != digest:
            raise InputError(f"the field file {name} has changed since the run. Restore it.")
    if layout.is_of_format_1 and isinstance(model, Model) and model.regulator is not None:
        warn("tfmpi 0.1.0 had another regulator, so this model does not give the stored numbers.")
    return (
        model.refined(source.factor(source.scope(point)) or 1)
        if isinstance(model, Model)
        else model
    )

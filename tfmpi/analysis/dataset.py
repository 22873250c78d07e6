"""A result file as an xarray dataset."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tfmpi import _format
from tfmpi.errors import InputError, suggestion

if TYPE_CHECKING:
    import xarray as xr


def load(path: str | Path, names: Iterable[str] | None = None) -> "xr.Dataset":
    """All results in memory, or those named. What is not computed, or is damaged, reads as NaN.

    The coordinate `finished` marks the tasks that are done, and `failure`, if there are any, says
    why others failed. The file may be in use by a run.
    """
    wanted = [names] if isinstance(names, str) else names

    def choose(layout: _format.Layout) -> list[str]:
        for name in set(wanted or ()) - layout.variables.keys():
            raise InputError(
                f"{path} has no such result. {suggestion(name, layout.variables)}", "names", name
            )
        return list(layout.variables if wanted is None else wanted)

    return load_chosen(path, choose)


def load_chosen(
    path: str | Path, choose: Callable[[_format.Layout], list[str]], verify: bool = True
) -> "xr.Dataset":
    import xarray as xr  # which takes as long as all other imports together

    with _format.read(path) as result:
        layout = result.layout
        finished = result.finished() if verify else np.asarray(result.marks != 0)
        shown = finished
        if layout.attributes["kind"] == "evolution":  # an unfinished one shows its whole frames
            is_whole = np.isfinite(result.file["norm"][()])
            shown = is_whole & (finished | (result.marks == 0))[..., None]
            for task in result.failures():
                shown[task] = False
        variables = {}
        for name in dict.fromkeys(
            choose(layout) + ["included"] * bool(layout.attributes["averaged"])
        ):
            values = np.asarray(result.file[name][()])
            values[~shown] = _format.blank(values.dtype)
            variables[name] = (*layout.axes, *layout.variables[name].dims), values
        used = {dim for dims, _ in variables.values() for dim in dims}
        coordinates: dict[str, Any] = layout.axes | {
            d: v for d, v in layout.coordinates.items() if d in used
        }
        coordinates["finished"] = tuple(layout.axes), finished
        if failures := result.failures():
            reasons = np.full(finished.shape, "", object)
            for task, reason in failures.items():
                reasons[task] = reason
            coordinates["failure"] = tuple(layout.axes), reasons
    attributes = {
        name: json.dumps(value) if name in _format.JSON_ATTRIBUTES else value
        for name, value in layout.attributes.items()
    }
    return xr.Dataset(variables, coordinates, attributes)


def without_fields(layout: _format.Layout) -> list[str]:
    """The results that are not arrays over the lattice, and so are small."""
    return [
        name for name, variable in layout.variables.items() if not {"x", "y"} <= {*variable.dims}
    ]


def sweep_names(data: "xr.Dataset") -> list[str]:
    return [str(dim) for dim in data["finished"].dims if dim != "sample"]


def settings(data: "xr.Dataset") -> dict[str, Any]:
    return json.loads(data.attrs["input"])  # type: ignore[no-any-return]

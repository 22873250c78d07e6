"""What the user asks of a figure, and the part of a result that it selects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.analysis import averages, declarations
from tfmpi.analysis.declarations import declared
from tfmpi.errors import InputError, suggestion
from tfmpi.model.expression import Expression
from tfmpi.results.axes import index_of

_MAX_BINS = 10**5


@dataclass(frozen=True, eq=False)
class Options:
    y: tuple[str, ...] = ()
    x: str | None = None
    by: tuple[str, ...] = ()
    select: Mapping[str, Any] = field(default_factory=dict)
    logx: bool | None = None
    logy: bool | None = None
    bins: int | Array | None = None
    fit: bool = False
    collapse: Mapping[str, Any] | None = None  # the options of the fit

    @classmethod
    def checked(cls, **given: Any) -> "Options":
        for key in given.keys() & {"y", "by", "x"}:
            names = check.listed(given[key])
            names = tuple(names) if isinstance(names, list | tuple) and key != "x" else (names,)
            if not all(isinstance(name, str) for name in names):
                raise InputError("give a name, in quotes.", key, given[key])
            given[key] = names[0] if key == "x" else names
        for key in given.keys() & {"logx", "logy", "fit"}:
            given[key] = check.flag(key, given[key])
        if not isinstance(given.get("select", {}), Mapping):
            raise InputError('give a dict, such as {"L": 17}.', "select", given["select"])
        if not isinstance(given.get("collapse", {}), Mapping):
            given["collapse"] = {} if check.flag("collapse", given["collapse"]) else None
        if "bins" in given:
            given["bins"] = _checked_bins(check.listed(given["bins"]))
        return cls(**given)

    def groups(self, dims: Sequence[str], curves: Sequence[str]) -> tuple[list[str], list[str]]:
        """Of these dimensions, those that make curves, by default `curves`; and panels."""
        if unknown := set(self.by) - set(dims):
            name = min(unknown)
            advice = suggestion(name, dims) if dims else "Leave it out."
            raise InputError(f"this figure has no curves to draw by that. {advice}", "by", name)
        curves = self.by or curves
        return list(curves), [dim for dim in dims if dim not in curves]


def _checked_bins(given: Any) -> int | Array:
    if not np.ndim(given):
        return check.whole("bins", given, most=_MAX_BINS)
    if len(edges := check.reals("bins", given)) < 2 or not (np.diff(edges) > 0).all():
        raise InputError("give a count, or two or more ascending edges.", "bins", given)
    return edges


def prepared(data: xr.Dataset, options: Options, path: str) -> xr.Dataset:
    """What is selected, in the units of the figure. No dimension is dropped."""
    for name, wanted in options.select.items():
        if name not in data.dims:
            advice = suggestion(str(name), map(str, data.dims))
            raise InputError(f"{path} has no such dimension. {advice}", "select", name)
        if name == "sample" and data.attrs["averaged"]:
            raise InputError(f"{path} keeps only the mean of its samples.", "select", name)
        data = data.isel({name: _indices(data, name, wanted)})
    frames = data.attrs.get("frame_marker")
    if not (data[frames].count() if frames else averages.included(data).any()):
        raise InputError(f"{path}: nothing is finished yet, so there is nothing to draw.")
    data = declarations.converted(declared(data))
    if not options.y or averages.GEOMETRIC_DENSITY in (*options.y, options.x):
        data = averages.with_geometric_density(data)  # which reads all maps of the density
    known: list[Any] = [*averages.result_names(data), *{"suspect"} & data.keys()]
    asked = [("y", name, known) for name in options.y]
    asked += [("x", options.x, [*map(str, data.dims), *known])] if options.x else []
    for key, name, choices in asked:
        if name not in choices:
            raise InputError(f"{path} has no such result. {suggestion(name, choices)}", key, name)
    return data


def _indices(data: xr.Dataset, name: str, wanted: Any) -> list[int]:
    among, constants = data[name].values, declarations.constants(data.attrs)
    key, wanted = f"select.{name}", check.listed(wanted)
    if not isinstance(wanted, slice):
        values = [label_of(key, v, among, constants) for v in np.ravel(np.array(wanted, object))]
        chosen = [index_of(key, value, among) for value in values]
    elif among.dtype.kind in "UO":
        raise InputError("these are names, which have no range. List them.", key)
    else:
        low, high = (
            check.real(key, label_of(key, end, among, constants)) if end is not None else default
            for end, default in ((wanted.start, -np.inf), (wanted.stop, np.inf))
        )
        slack = 1e-9 * abs(among).max()
        chosen = np.flatnonzero((low - slack <= among) & (among <= high + slack)).tolist()
    if not chosen:
        raise InputError("this selects nothing. Widen it.", key, wanted)
    return sorted(set(chosen))


def label_of(key: str, given: Any, among: Array, constants: Mapping[str, float]) -> Any:
    """Text stands for a name, or else for a number or a formula."""
    if not isinstance(given, str) or among.dtype.kind in "UO":
        return given
    return float(Expression(key, given, (), {"true": 1, "false": 0, **constants})())

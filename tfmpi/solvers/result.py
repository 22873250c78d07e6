"""What every solver returns. A result class declares its outputs, and the rest follows from that:
its dataset and its repr, and for an input file its datasets, its table and its figure.
"""

import dataclasses
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar, dataclass_transform

import numpy as np

from tfmpi._types import Array, Dataset
from tfmpi._warnings import warn_once
from tfmpi.errors import InputError, suggestion
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.slab import Slab

F = TypeVar("F", bound=Callable[..., Any])

# The dimensions that have the same labels in every result.
LABELS = {"xy": np.array(["x", "y"]), "xyz": np.array(["x", "y", "z"])}
# Along these lie the parts of one quantity, and each gets a curve or a panel of its own.
COMPONENTS = ("xy", "xyz", "spinor", "row", "column", "to", "source")
# These rank similar values, which a figure draws as dots of one colour.
RANKINGS = ("level", "band", "channel")


@dataclass(frozen=True)
class Output:
    """What one quantity is. Figures and tables follow this, and not its name.

    dims: their names, with spaces between them.
    meaning: its long name. By this a script's file is known to hold it, so keep the words.
    label: the meaning as typeset for an axis, where that differs.
    role: a "result" is drawn by default, a "detail" on request, and "bookkeeping" is not averaged.
    axis: the dimension along which it gives the positions.
    view: "first" for what belongs to one sample, of which the default figure shows the first, at a
        few places. "transform" to draw a map beside its Fourier transform. Or
        "bins" for counts between lower_edge and upper_edge.
    has_mean: whether a run that keeps only the mean over its samples can have it.
    noise: the member that holds its standard error within one sample, and what that is over. If
        the member is "", the value has `.values` and `.errors` itself.
    name: in datasets, where that is not the member's. error: there, that of its noise.
    get: from a result to the value, or to a method that gives it. None leaves it out.
    """

    dims: Any
    meaning: str
    unit: str = "1"
    label: str = ""
    dtype: str = "float64"
    role: Literal["result", "detail", "bookkeeping"] = "result"
    axis: str = ""
    view: Literal["", "first", "transform", "bins"] = ""
    has_mean: bool = True
    noise: tuple[str, str] | None = None
    name: str = ""
    error: str = ""
    get: Any = None

    def __post_init__(self) -> None:
        vars(self)["dims"] = tuple(self.dims.split() if isinstance(self.dims, str) else self.dims)


def output(*declaration: Any, **options: Any) -> Any:
    """Declares a field of a result class, with the arguments of Output."""
    return dataclasses.field(metadata={"output": Output(*declaration, **options)})


def positions(dim: str, meaning: str, unit: str, label: str = "") -> Any:
    """Declares the field that gives the positions along a dimension."""
    return output(dim, meaning, unit, label, role="detail", axis=dim.split()[0])


def computed(*declaration: Any, **options: Any) -> Callable[[F], F]:
    """Declares a method or a property, which is called only if its output is wanted."""

    def declare(method: F) -> F:
        vars(method)["output"] = Output(*declaration, **options)
        return method

    return declare


class OnLattice(NamedTuple):
    """A value of which each rank holds its own lines: one array [line, y, ...], or a list."""

    slab: Slab
    parts: Array | list[Array]

    def gathered(self) -> Array:
        if isinstance(self.parts, list):
            return np.array([self.slab.gather(part) for part in self.parts])
        return self.slab.gather(self.parts)


@dataclass_transform(frozen_default=True, field_specifiers=(output, positions, dataclasses.field))
@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """findings: the reasons why this result may mislead. Each has been given as a warning."""

    findings: list[str] = dataclasses.field(default_factory=list, kw_only=True)

    declared: ClassVar[dict[str, Output]]
    suspicion: ClassVar[str] = ""  # what is wrong with a suspect sample, if there can be any
    view_of_named: ClassVar[str] = ""  # of the outputs that users name

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False, repr=False)(cls)
        members = {field.name: field.metadata.get("output") for field in dataclasses.fields(cls)}
        for member, value in vars(cls).items():
            members.setdefault(member, getattr(getattr(value, "fget", value), "output", None))
        cls.declared = {}
        for member, declared in members.items():
            cls.declared |= _with_its_noise(member, declared) if declared else {}
        cls.declared = dict(sorted(cls.declared.items(), key=lambda item: item[1].role != "result"))
        if cls.suspicion:
            meaning = f"1 for a sample with {cls.suspicion}"
            cls.declared["suspect"] = Output("", meaning, role="bookkeeping", get=_has_findings)

    @staticmethod
    def shown(data: Dataset, has_sweep: bool) -> list[str]:
        """The outputs of the default figure. If there are none, all results are drawn."""
        return []

    @property
    def suspect(self) -> Any:
        """Whether there is any finding."""
        return bool(self.findings)

    @property
    def outputs(self) -> dict[str, Output]:
        """Those that were asked for."""
        return dict(vars(self).get("outputs", self.declared))

    def __repr__(self) -> str:
        """Without maps, and without what a method would have to compute."""
        outputs = {n: o for n, o in self.outputs.items() if o.role == "result" or o.axis}
        outputs = {n: o for n, o in outputs.items() if "x" not in o.dims}
        values = values_of(self, {n: o for n, o in outputs.items() if not callable(o.get(self))})
        with np.printoptions(precision=4, threshold=8, edgeitems=2):
            parts = [f"{n}={np.array2string(np.asarray(value))}" for n, value in values.items()]
        return f"{type(self).__name__}({', '.join([*parts, f'suspect={self.suspect}'])})"

    def to_dataset(self, names: str | Iterable[str] | None = None) -> Dataset:
        """The outputs as a result file would name them, with their labels and units.

        If one is a map that ranks share, all of them make this call.

        names: of the results that are wanted, in place of those that were asked for.
        """
        import xarray as xr  # which is slow to import

        outputs = self.outputs if names is None else self._chosen(names)
        data = xr.Dataset()
        for name, value in values_of(self, outputs).items():
            output = outputs[name]
            value = value.gathered() if isinstance(value, OnLattice) else value
            attributes = {"long_name": output.meaning, "units": output.unit}
            is_coordinate = output.dims == (output.axis,)
            if np.ndim(value) == len(output.dims):  # which an empty list of maps is not
                variable = output.dims, np.asarray(value, output.dtype), attributes
                data[output.axis if is_coordinate else name] = variable
        if (rule := vars(self).get("rule")) and rule.size > 1:
            data = data.assign_coords(rule.coordinates(data.sizes)).assign_attrs(order=rule.order)
        return data.assign_coords({dim: LABELS[dim] for dim in LABELS if dim in data.dims})

    def _chosen(self, names: str | Iterable[str]) -> dict[str, Output]:
        known, names = self.declared | self.outputs, [names] if isinstance(names, str) else [*names]
        if unknown := [name for name in names if name not in known]:
            problem = f"this result has no such name. {suggestion(unknown[0], known)}"
            raise InputError(problem, "names", unknown[0])
        details = {name: each for name, each in self.outputs.items() if each.role != "result"}
        chosen = {name: known[name] for name in names}
        dims = {dim for each in chosen.values() for dim in each.dims} | {"xy"}
        return chosen | {name: each for name, each in details.items() if {*each.dims} <= dims}


class PlainArray(np.ndarray[Any, Any]):
    """For a solver that returns an array. Copies and views of it have no `result`."""

    result: Result | None = None

    @property
    def suspect(self) -> Any:
        return bool(self.result and self.result.suspect)

    def to_dataset(self, names: str | Iterable[str] | None = None) -> Dataset:
        if self.result is None:
            raise InputError("this array was made from a solver's result. Ask that for a dataset.")
        return self.result.to_dataset(names)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]


def values_of(result: Result, outputs: dict[str, Output]) -> dict[str, Any]:
    """One random vector has no scatter, so a noise that is NaN is left out."""
    values, noises = {}, {output.error for output in outputs.values()}
    # The marks come last, since a quantity that is computed now may add a finding.
    for name, output in sorted(outputs.items(), key=lambda item: item[1].role == "bookkeeping"):
        value = output.get(result)
        value = value() if callable(value) else value
        if hasattr(value, "errors"):
            value = value.errors if name in noises else value.values
        if value is not None and not (name in noises and np.isnan(value).all()):
            values[name] = value
    return values


def announce(findings: Collection[str], comm: Comm) -> None:
    """Findings that differ only in their numbers are given once, however many samples have them."""
    for finding in findings if comm.rank == 0 else ():
        warn_once(re.sub(r"[-+.\de%]+", "", finding), finding)


def _has_findings(result: Result) -> bool:
    return bool(result.findings)


def _with_its_noise(member: str, declared: Output) -> dict[str, Output]:
    name = declared.name or member.lstrip("_")
    declared = dataclasses.replace(declared, get=attrgetter(member))
    if not declared.noise:
        return {name: declared}
    (errors, source), error = declared.noise, declared.error or f"{name}_noise"
    meaning, get = f"standard error over {source}", attrgetter(errors or member)
    noise = Output(declared.dims, meaning, declared.unit, role="detail", get=get)
    return {name: dataclasses.replace(declared, error=error), error: noise}

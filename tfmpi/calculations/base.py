"""What a calculation is. Each module beside this one defines and registers one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, TypeVar

import numpy as np

from tfmpi._types import Array
from tfmpi.config.schema import Table
from tfmpi.config.scope import Scope
from tfmpi.errors import InputError
from tfmpi.model.graphene import Graphene
from tfmpi.model.model import Model, system_of
from tfmpi.model.units import ENERGY, MOMENTUM
from tfmpi.parallel.slab import Slab
from tfmpi.results.arrays import ResultArray, on_lattice, whole_array
from tfmpi.results.checkpoint import Checkpoint

if TYPE_CHECKING:
    import xarray as xr

PURE_NUMBER, QUANTUM_OF_CONDUCTANCE, QUANTUM_OF_RESISTANCE = "1", "e^2/h", "h/e^2"
# The dimensions that have the same labels in every result.
LABELS = {"xy": np.array(["x", "y"]), "xyz": np.array(["x", "y", "z"])}

# Along these lie the parts of one quantity, and each gets a curve or a panel of its own.
COMPONENTS = ("xy", "xyz", "spinor", "row", "column", "to", "source")
# These rank similar values, which a figure draws as dots of one colour.
RANKINGS = ("level", "band", "channel")

Section = TypeVar("Section", bound=Table)


@dataclass(frozen=True)
class Output:
    """What a result is. Figures and tables follow this, and not the result's name.

    label: the meaning as typeset for an axis, where that differs.
    role: a "result" is drawn by default, a "detail" on request, and "bookkeeping" is not averaged.
    axis: the dimension along which this result gives the positions, as time does for frames.
    error: the result that holds the standard error of this one within a single sample.
    """

    dims: tuple[str, ...]
    unit: str
    meaning: str
    dtype: str = "float64"
    label: str = ""
    role: Literal["result", "detail", "bookkeeping"] = "result"
    axis: str = ""
    error: str = ""


def with_noise(name: str, output: Output, source: str) -> dict[str, Output]:
    """A result, and as NAME_noise its standard error within one sample, which is over `source`."""
    noise = Output(output.dims, output.unit, f"standard error over {source}", role="detail")
    return {name: replace(output, error=f"{name}_noise"), f"{name}_noise": noise}


# The outputs that several calculations have.
CONDUCTANCE = Output((), QUANTUM_OF_CONDUCTANCE, "conductance", label="conductance $G$")
FANO_FACTOR = Output((), PURE_NUMBER, "Fano factor")
TRANSMISSION_EIGENVALUES = Output(
    ("channel",), PURE_NUMBER, "transmission eigenvalue", label="transmission eigenvalue $T$"
)
MOMENTA = Output(("momentum", "xy"), MOMENTUM, "momentum", role="detail", axis="momentum")
ENERGIES = Output(("energy",), ENERGY, "energy", label="$E$", role="detail", axis="energy")
FERMI_ENERGIES = Output(
    ("fermi_energy",), ENERGY, "Fermi energy", label="$E_F$", role="detail", axis="fermi_energy"
)
SUSPECT = Output(
    (), PURE_NUMBER, "1 where a warning said that the lattice misleads", role="bookkeeping"
)


@dataclass(frozen=True)
class OnLattice:
    """A value of which each rank holds its own lines: one array [line, y, ...], or a list."""

    slab: Slab
    parts: Array | list[Array]


Values = Mapping[str, Any]  # by the name of the output: a number, an array or an OnLattice


@dataclass(frozen=True)
class Presentation:
    """How tfmpi plot, status and export show a result.

    figure: the module in analysis/plots that draws it. "declared" serves any calculation.
    shown: the results of the default figure, from the dataset and whether it has a sweep. Where
        this gives none, all with the role "result" are drawn.
    statistics: those in analysis/tables.py that status adds to the means of the scalar results.
    summary: a function of the dataset that gives a last line for status.
    suspicion: what is wrong with a sample that is marked as suspect.
    """

    figure: str = "declared"
    shown: "Callable[[xr.Dataset, bool], list[str]]" = lambda data, has_sweep: []
    statistics: tuple[Literal["level sizes", "geometric density"], ...] = ()
    summary: "Callable[[xr.Dataset], str] | None" = None
    suspicion: str = "a lattice artefact"


class Calculation(ABC, Generic[Section]):
    """A section of an input file at one point and sample. Making one checks it, and no more.

    The constructor sets `sizes`, and removes from `outputs` what was not asked for.
    """

    name: ClassVar[str]  # of the section
    keys: ClassVar[type[Table]]
    all_outputs: ClassVar[dict[str, Output]]
    presentation: ClassVar[Presentation] = Presentation()
    takes_graphene: ClassVar[bool] = False

    def __init__(
        self, section: Section, scope: Scope, model: Model | Graphene, averaged: bool
    ) -> None:
        self.outputs = dict(self.all_outputs)
        self.sizes: dict[str, int] = {dim: len(labels) for dim, labels in LABELS.items()}
        if isinstance(model, Model):
            self.sizes["spinor"] = system_of(model).spinor.size
        self.estimated_sizes: dict[str, int] = {}  # of dimensions that only the run can tell
        self.coordinates: dict[str, tuple[Array, Output]] = {}
        self.uses_random_numbers = False  # so that its samples differ even without disorder

    def memory(self, ranks: int) -> float:
        """In bytes, summed over the ranks of a task."""
        return 0.0

    def keep_if(self, is_wanted: bool, *names: str) -> None:
        if not is_wanted:
            self.outputs = {name: v for name, v in self.outputs.items() if name not in names}

    def add_axis(self, name: str, values: Array, varies: bool) -> None:
        """The output that gives a dimension's positions. It becomes a coordinate, unless the sweep
        changes it."""
        dim = self.outputs[name].axis
        self.sizes[dim] = len(values)
        if not varies:
            self.coordinates[dim] = values, self.outputs.pop(name)

    def add_output(self, key: str, name: str, output: Output) -> None:
        """One that the user has named."""
        if name in self.all_outputs:
            raise InputError("a recorded quantity has this name. Choose another.", key)
        self.outputs[name] = output

    def arrays(self, values: Values, skipped_dims: int = 0) -> dict[str, ResultArray]:
        """The outputs among the values, as they are written. A frame lacks the first dimension."""
        arrays, noises = {}, {output.error for output in self.outputs.values()}
        for name, output in self.outputs.items():
            # One random vector, or one sweep, has no scatter.
            if name not in values or (name in noises and np.isnan(values[name]).all()):
                continue
            value, dims = values[name], output.dims[skipped_dims:]
            if not isinstance(value, OnLattice):
                arrays[name] = whole_array(dims, np.asarray(value, output.dtype))
                continue
            x = dims.index("x")
            parts = value.parts if isinstance(value.parts, list) else [value.parts]
            after = {dim: self.sizes[dim] for dim in dims[x + 2 :]}
            arrays[name] = on_lattice(value.slab, parts, dims[:x], after, output.dtype)
        return arrays


class SingleCalculation(Calculation[Section]):
    """One whose results come all at once."""

    @abstractmethod
    def run(self) -> Values: ...


class FrameCalculation(Calculation[Section]):
    """One whose results come frame by frame. The first dimension of every output counts them.

    `sizes` has x, y and variable, which are the shape of its checkpoints.
    """

    frame_marker: ClassVar[str]  # an output that every frame has, and that is never NaN
    length_key: ClassVar[str]  # the key that a later run may raise, to go on from the last state

    @abstractmethod
    def frames(self, restart: Checkpoint | None) -> Generator[Values | Checkpoint, None, None]:
        """The frames, and between them checkpoints from which a later call can go on."""

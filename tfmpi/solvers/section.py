"""How a calculation is declared: as one typed function, which checks a request.

`@section` makes of it the public function, which also solves the request, and a section of the
input file. The annotation of each argument says how its key is read.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Generic, NamedTuple, ParamSpec, TypeVar, get_args

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.cell import RULES
from tfmpi.model.model import Model
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm, resolve
from tfmpi.solvers.result import Output, PlainArray, Result, announce

P = ParamSpec("P")
R = TypeVar("R", bound=Result)

# Beside float, int, bool and str, these are the annotations that an input file can fill.
Numbers = Annotated[Any, "numbers"]
Pair = Annotated[Any, "pair"]
Pairs = Annotated[Any, "pairs"]
AnyField = Annotated[Any, "field"]
Contacts = Annotated[Any, "contacts"]
Vectors = Annotated[int | None, "vectors"]
# Keys "in a file", which the public signature does not show. A switch keeps the output of its
# name, and its default here is the one for Python.
Switch = Annotated[bool, "off in a file"]
SwitchOn = Annotated[bool, "on in a file"]
Matrices = Annotated[Any, "matrices in a file"]
Permittivity = Annotated[Any, "dielectric constant in a file"]
Probes = Annotated[Any, "probes in a file"]
Cuts = Annotated[Any, "cuts in a file"]
Regions = Annotated[Any, "regions in a file"]
Initial = Annotated[Any, "initial state in a file"]


@dataclass(frozen=True)
class Calculation(Generic[R]):
    """A request that has been checked. Nothing costly has happened yet.

    solve: from a Comm to the result. If the outputs have frames, it also takes a Checkpoint or
        None, and yields the result of each frame, and between them checkpoints.
    memory: in bytes, summed over so many ranks.
    axes: the values of outputs that give positions, each named as its argument.
    sizes: of other dimensions, but for the
        lattice's. estimated_sizes: of those that only the run can tell.
    without: the outputs that this request lacks. changed: the parts of others that differ.
    named: outputs that the user has named, by their keys, such as "cuts.I".
    is_random: whether its samples differ even without disorder.
    stand_in: for the model that its result will hold, when a further section is checked.
    """

    solve: Callable[..., Any]
    memory: Callable[[int], float] = lambda ranks: 0.0
    axes: Mapping[str, Array] = field(default_factory=dict)
    sizes: Mapping[str, int] = field(default_factory=dict)
    estimated_sizes: Mapping[str, int] = field(default_factory=dict)
    without: Collection[str] = ()
    changed: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    named: Mapping[str, Output] = field(default_factory=dict)
    is_random: bool = False
    stand_in: Model | None = None


class Section(NamedTuple):
    check: Callable[..., Calculation[Any]]
    result: type[Result]
    parameters: Mapping[str, inspect.Parameter]

    def checked(self, arguments: Mapping[str, Any]) -> tuple[Calculation[Any], dict[str, Output]]:
        """With its outputs, less those that an argument of the same name switches off."""
        calculation, outputs = self.check(**arguments), {}
        is_off = {name for name, value in arguments.items() if value is False}
        for name, output in self.result.declared.items():
            if name not in {*is_off, *calculation.without}:
                outputs[name] = dataclasses.replace(output, **calculation.changed.get(name, {}))
        for key, output in calculation.named.items():
            if (name := key.partition(".")[2]) in self.result.declared:
                raise InputError("a recorded quantity has this name. Choose another.", key)
            outputs[name] = output
        return calculation, outputs


SECTIONS: dict[str, Section] = {}
FIRST_SECTION = "self_consistent"  # which may stand beside another, and gives that its model


def in_files(check: Callable[P, Calculation[R]]) -> Section:
    """Declares the section alone. It has the name of the function."""
    signature = inspect.signature(check)
    declared = Section(check, get_args(signature.return_annotation)[0], signature.parameters)
    SECTIONS[check.__name__] = declared
    return declared


def section(check: Callable[P, Calculation[R]]) -> Callable[P, R]:
    declared, signature = in_files(check), inspect.signature(check)

    @functools.wraps(check)
    def solver(*arguments: P.args, **keywords: P.kwargs) -> R:
        try:
            bound = signature.bind(*arguments, **keywords)
        except TypeError as error:
            raise TypeError(f"{check.__name__}() {error}") from None
        bound.apply_defaults()
        model = bound.arguments["model"]
        if not isinstance(model, declared.parameters["model"].annotation):
            refuse_other_than_a_model(model, f"tf.{check.__name__}")
        comm = resolve(bound.arguments["comm"]) if "comm" in bound.arguments else Comm()
        calculation, outputs = declared.checked(bound.arguments)
        found: R = solved(calculation, comm)
        vars(found).update(outputs=outputs, rule=RULES[getattr(model, "order", 2)])
        return found

    public = [each for each in declared.parameters.values() if "in a file" not in kind_of(each)]
    shown = signature.replace(parameters=public, return_annotation=declared.result)
    vars(solver)["__signature__"] = shown
    return solver


def as_array(member: str) -> Callable[[Callable[P, Result]], Callable[P, PlainArray]]:
    """For a solver whose users get this member of its result."""

    def decorate(solver: Callable[P, Result]) -> Callable[P, PlainArray]:
        @functools.wraps(solver)
        def plain(*arguments: P.args, **keywords: P.kwargs) -> PlainArray:
            found = solver(*arguments, **keywords)
            array = np.asarray(getattr(found, member)).view(PlainArray)
            array.result = found
            return array

        vars(plain)["__signature__"] = inspect.signature(solver).replace(return_annotation=Array)
        return plain

    return decorate


def solved(calculation: Calculation[R], comm: Comm) -> R:
    with stack.ONE_AT_A_TIME, stack.one_thread():
        found: R = calculation.solve(comm)
    announce(found.findings, comm)
    return found


def kind_of(parameter: inspect.Parameter) -> str:
    """The text of one of the annotations above, or the name of a plain type."""
    annotation = parameter.annotation
    if hasattr(annotation, "__metadata__"):
        return str(annotation.__metadata__[0])
    return str(getattr((get_args(annotation) or [annotation])[0], "__name__", ""))


def refuse_other_than_a_model(given: object, function: str) -> None:
    if not isinstance(given, Model):
        raise InputError(f"{function} takes a tf.Model(lattice, ...).", "model", type(given))

"""A model reads its functions when it is built, and its copies keep what it has read."""

import dataclasses
from typing import Any, Self, TypeVar, cast

from tfmpi._running_task import checked_sample
from tfmpi.model.disorder import Disorder
from tfmpi.model.expression import Expression
from tfmpi.model.functions import SiteFunction


class PickledByArguments:
    """Only the arguments are kept. The copy fills its caches again when it needs them."""

    def __getstate__(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields}


class ReadsFunctionsOnce(PickledByArguments):
    """For a frozen dataclass. Its attributes stay as the user gave them."""

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_readings": vars(self).get("_readings", {})}

    def _read(self, argument: str, size: tuple[int, int]) -> Any:
        """The argument, with each function in it as a SiteFunction."""
        readings = vars(self).setdefault("_readings", {})
        readings[argument] = _on_lattice(readings.get(argument, getattr(self, argument)), size)
        return readings[argument]

    def _replaced(self, changes: dict[str, Any]) -> Self:
        arguments, copy = self.__getstate__(), object.__new__(type(self))
        readings = arguments.pop("_readings")
        vars(copy)["_readings"] = {name: readings[name] for name in readings.keys() - changes}
        type(self).__init__(copy, **arguments | changes)
        return copy


M = TypeVar("M", bound=ReadsFunctionsOnce)


def for_this_task(model: M) -> M:
    """A model that was built elsewhere without a sample takes that of the running task."""
    state = vars(model)
    if (sample := checked_sample(state["sample"])) == state["sample"]:
        return model
    if "_for_task" not in state or state["_for_task"].sample != sample:
        state["_for_task"] = model._replaced({})
    return cast(M, state["_for_task"])


def _on_lattice(given: Any, size: tuple[int, int]) -> Any:
    if isinstance(given, list | tuple):
        return [_on_lattice(part, size) for part in given]
    if isinstance(given, Disorder) and given.where is not None:
        return dataclasses.replace(given, where=_on_lattice(given.where, size))
    if isinstance(given, SiteFunction):
        return given.for_a_copy(size)
    if callable(given) and not isinstance(given, Expression):
        return SiteFunction(given, size)
    return given

"""An input file, checked, as a plan and a task for the sweep."""

import functools
import itertools
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import numpy as np

from tfmpi import _arguments as check
from tfmpi._format import label
from tfmpi._types import Array
from tfmpi.errors import InputError, keys_within
from tfmpi.model.graphene import Graphene
from tfmpi.model.lattice import Lattice
from tfmpi.solvers import memory
from tfmpi.study import schema
from tfmpi.study.averaging import averaged_needs
from tfmpi.study.entries import Need
from tfmpi.study.field_files import FieldFiles
from tfmpi.study.job import Job, Outcome, Task
from tfmpi.study.plan import Plan, axis_values, refuse_too_many
from tfmpi.study.recording import EvolutionCalculation
from tfmpi.study.scope import Scope, in_order, names_used, refuse_unfit_variable, varying_names
from tfmpi.study.sweep import task_of
from tfmpi.study.tasks import (
    BandsCalculation,
    Calculation,
    OneShot,
    SpectrumCalculation,
    TransportCalculation,
)
from tfmpi.study.text import read_toml

_CALCULATIONS: dict[str, Callable[..., Calculation]] = {
    "spectrum": SpectrumCalculation,
    "bands": BandsCalculation,
    "evolution": EvolutionCalculation,
    "transport": TransportCalculation,
}
_MAX_POINTS_CHECKED = 400
# No solver fits in less, so a lattice that fails by this is refused before a field is evaluated.
_LEAST_BYTES_PER_SITE = 200
_RUN_KEYS = {"samples", "sweep", "ranks_per_task", "checkpoint_seconds", "energy_unit"}
_WORD_KEYS = ("scheme", "method", "distribution", "boundary")


class Study:
    """`ranks_per_task` overrides the file's."""

    def __init__(
        self, path: Path, changes: Iterable[str] = (), ranks_per_task: int | None = None
    ) -> None:
        self._document = document = schema.parse("", read_toml(path, changes), schema.Document)
        self._files = FieldFiles(path.parent)
        self.kind = _kind(document)
        for section in ("parameters", "sweep"):
            for name in getattr(document, section):
                refuse_unfit_variable(section, name)
        for name in document.parameters.keys() & document.sweep.keys():
            raise InputError("this is also a parameter. Leave out one of the two.", f"sweep.{name}")
        self._parameters = {
            name: document.parameters[name] for name in in_order(document.parameters)
        }
        self._varying = varying = varying_names(self._parameters, document.sweep)
        fixed = Scope(
            {n: v for n, v in self._parameters.items() if n not in varying}, {}, self._files
        )
        samples, ranks, seconds = fixed.numbers(
            document, "samples", "ranks_per_task", "checkpoint_seconds"
        )
        self.samples = check.whole("samples", samples)
        self.ranks_per_task = check.whole(
            "ranks_per_task", ranks if ranks_per_task is None else ranks_per_task
        )
        self._checkpoint_seconds = check.real("checkpoint_seconds", seconds, least=0)
        self.averaged = check.flag("average", document.average)
        self._attributes: dict[str, Any] = {"kind": self.kind}
        if (unit := document.energy_unit) is not None:
            value = check.positive("energy_unit", fixed.number("energy_unit", unit))
            self._attributes |= {"energy_unit": value, "energy_unit_name": str(unit)}
        self.axes: dict[str, Array] = {}
        for name, given in document.sweep.items():
            self.axes[name] = self._axis(name, given, fixed)
            refuse_too_many(f"sweep.{name}", given, math.prod(map(len, self.axes.values())))
        refuse_too_many("samples", samples, self.samples * math.prod(map(len, self.axes.values())))
        self._survey()

    def plan(self, output: Path, expected: bool = False, **options: Any) -> Plan:
        """`expected` gives results of unknown length their estimated one."""
        needs = self._needs | (self._expected_needs if expected else {})
        dump = self._document.model_dump(exclude=_RUN_KEYS, exclude_none=True)
        # Parameters that only set the size of the run, such as the samples, may change.
        used = names_used([value for key, value in dump.items() if key != "parameters"])
        used |= names_used([v.tolist() for v in self.axes.values() if v.dtype.kind == "U"])
        for name, given in reversed(self._parameters.items()):
            used |= names_used(given) if name in used else set()
        dump["parameters"] = {name: v for name, v in self._parameters.items() if name in used}
        settings = self._normalized("", dump) | {"files": self._files.digests()}
        return Plan(
            self.axes,
            self.samples,
            output,
            settings,
            self._attributes,
            averaged_needs(needs) if self.averaged else needs,
            self._coordinates,
            self.averaged,
            self.ranks_per_task,
            **options,
        )

    def task(self, plan: Plan) -> Task:
        @functools.lru_cache(maxsize=256)
        def without_disorder(*values: Any) -> dict[str, Any]:
            return cast(OneShot, self._at(dict(zip(self.axes, values, strict=True)), 0)).results()

        def results(sample: int, **point: Any) -> dict[str, Any]:
            calculation = cast(OneShot, self._at(point, sample))
            is_small = all(
                math.prod(need.shape) < 10**4
                for need in (calculation.needs | calculation.expected_needs).values()
            )
            with _naming(point):
                if is_small and self.samples > 1 and not calculation.model._is_random:
                    return without_disorder(*(point[name] for name in self.axes))
                return calculation.results()

        def evolution(job: Job) -> Outcome:
            point = {name: job.point[name] for name in self.axes}
            calculation = cast(EvolutionCalculation, self._at(point, job.point["sample"]))
            with _naming(point):
                return calculation.record(job, plan.checkpoints, self._checkpoint_seconds)

        return evolution if self.kind == "evolution" else task_of(results, plan)

    def warn_of_unused_names(self) -> None:
        used = names_used(self._document.model_dump(exclude={"sweep"})) | names_used(
            self._document.sweep
        )
        for name in self._document.sweep.keys() - used:
            print(
                f"tfmpi: nothing uses sweep.{name}, so its points are all alike. "
                f'Write key = "{name}" where it belongs.',
                file=sys.stderr,
            )

    def _axis(self, name: str, given: Any, fixed: Scope) -> Array:
        key = f"sweep.{name}"
        if isinstance(given, dict):
            return axis_values(name, fixed.range(key, given))
        items = given if isinstance(given, list) else [given]
        constants = {*self._parameters, "pi", "e"} - self._varying
        are_words = all(isinstance(item, str) for item in items) and any(
            names_used(item) - constants or not (names_used(item) or item[:1] in "+-.(0123456789")
            for item in items
        )
        return axis_values(name, items if are_words else fixed.number(key, items))

    def _at(self, point: dict[str, Any], sample: int) -> Calculation:
        document = self._document
        with _naming(point):
            scope = Scope(self._parameters, point, self._files)
            seed = check.whole("seed", scope.number("seed", document.seed), least=0)
            if document.graphene:
                model: Any = scope.graphene(document.graphene, seed, sample)
            else:
                assert document.lattice is not None
                with keys_within("lattice"):
                    size = Lattice(*scope.numbers(document.lattice, "nx", "ny"))
                    memory.refuse_excess(
                        size, _LEAST_BYTES_PER_SITE * size._sites, self.ranks_per_task
                    )
                model = scope.model(document.model, scope.lattice(document.lattice), seed, sample)
            with self._full_keys():
                return _CALCULATIONS[self.kind](
                    getattr(document, self.kind), scope, model, self.averaged
                )

    @contextmanager
    def _full_keys(self) -> Iterator[None]:
        """A solver names the argument at fault, in whichever section that stands."""
        own_keys = type(getattr(self._document, self.kind)).model_fields
        with (
            keys_within(
                "graphene" if self._document.graphene else "lattice", schema.Lattice.model_fields
            ),
            keys_within("model", schema.Model.model_fields),
            keys_within(self.kind, own_keys),
        ):
            yield

    def _survey(self) -> None:
        """Check the points, and learn the sizes of the results and the memory that a task needs."""
        self._needs: dict[str, Need] = {}
        self._expected_needs: dict[str, Need] = {}
        self.memory = 0.0
        for point in self._points_to_check():
            calculation = self._at(point, 0)
            model = calculation.model
            with _naming(point), self._full_keys():
                needed = calculation.memory(self.ranks_per_task)
                lattice = (
                    Lattice(model.nx, model.ny) if isinstance(model, Graphene) else model.lattice
                )
                memory.refuse_excess(lattice, needed, self.ranks_per_task)
            self.memory = max(self.memory, needed)
            self._coordinates = calculation.coordinates
            for known, new in (
                (self._needs, calculation.needs),
                (self._expected_needs, calculation.expected_needs),
            ):
                for name, (variable, shape) in new.items():
                    longest = np.maximum(shape, known[name].shape) if name in known else shape
                    known[name] = Need(variable, tuple(map(int, longest)))

    def _points_to_check(self) -> Iterator[dict[str, Any]]:
        """All of a small sweep. Of a large one, the corners and a spread along each axis."""
        axes = [values.tolist() for values in self.axes.values()]
        points: Iterable[tuple[Any, ...]] = itertools.product(*axes)
        if math.prod(map(len, axes)) > _MAX_POINTS_CHECKED:
            corners = itertools.product(*({min(values): 0, max(values): 0} for values in axes))
            lines = (
                (*(other[0] for other in axes[:n]), value, *(other[0] for other in axes[n + 1 :]))
                for n, values in enumerate(axes)
                for value in values[:: len(values) // 100 + 1]
            )
            points = itertools.chain(itertools.islice(corners, _MAX_POINTS_CHECKED), lines)
        return (dict(zip(self.axes, point, strict=True)) for point in points)

    def _normalized(self, key: str, value: Any) -> Any:
        """Names in one letter case, so that retyping them is no change of physics."""
        if isinstance(value, dict):
            return {name: self._normalized(name, item) for name, item in value.items()}
        if isinstance(value, list):
            return [self._normalized(key, item) for item in value]
        is_name = key in _WORD_KEYS and isinstance(value, str)
        return (
            value.lower()
            if is_name and not names_used(value) & {*self._parameters, *self.axes}
            else value
        )


def _kind(document: schema.Document) -> str:
    kinds = [name for name in schema.TASKS if getattr(document, name) is not None]
    if len(kinds) != 1:
        found = ", ".join(f"[{kind}]" for kind in kinds) or "none"
        raise InputError(
            f"give exactly one of [spectrum], [bands], [evolution] and [transport]; "
            f"this has {found}."
        )
    if document.graphene and (
        document.model_fields_set & {"lattice", "model"} or kinds != ["transport"]
    ):
        raise InputError(
            "this goes with [transport], in place of [lattice] and [model].", "graphene"
        )
    if not (document.graphene or document.lattice):
        raise InputError("this section is missing. Add it, with nx and ny.", "lattice")
    return kinds[0]


@contextmanager
def _naming(point: dict[str, Any]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        values = ", ".join(f"{name} = {label(value)}" for name, value in point.items())
        note = f"\nThat is at {values}."
        if point and not error._problem.endswith(note):
            error._problem += note
        raise

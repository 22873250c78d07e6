"""An input file, checked, as a plan and a runner for the scheduler."""

import functools
import itertools
import math
import sys
from collections.abc import Generator, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import Any

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.calculations import registry
from tfmpi.calculations.base import LABELS, Calculation, FrameCalculation, SingleCalculation
from tfmpi.config import schema
from tfmpi.config.field_files import FieldFiles
from tfmpi.config.scope import Scope, in_order, names_used, refuse_unfit_variable, varying_names
from tfmpi.config.text import read_toml
from tfmpi.errors import InputError, keys_within, with_context
from tfmpi.model.geometry import Geometry
from tfmpi.model.graphene import Graphene, is_random
from tfmpi.model.lattice import Lattice, geometry_of
from tfmpi.model.model import Model, system_of
from tfmpi.parallel.resources import busy_ranks
from tfmpi.results.arrays import ArraySpec, refuse_infinite
from tfmpi.results.checkpoint import Checkpoint
from tfmpi.results.format import Description, Variable, label
from tfmpi.scheduler.averaging import averaged_specs
from tfmpi.scheduler.plan import Plan, axis_values, refuse_too_many
from tfmpi.scheduler.run import runner_of
from tfmpi.scheduler.streaming import streaming
from tfmpi.scheduler.task import Arrays, Point, Runner
from tfmpi.solvers import memory

_MAX_POINTS_CHECKED = 400
# No solver fits in less, so a lattice that fails by this is refused before a field is evaluated.
_LEAST_BYTES_PER_SITE = 200
_RUN_KEYS = {"samples", "sweep", "ranks_per_task", "checkpoint_seconds", "energy_unit"}
_WORD_KEYS = ("scheme", "method", "distribution", "boundary", "contacts", "side")


class Study:
    """`ranks_per_task` overrides the file's."""

    def __init__(
        self, path: Path, changes: Iterable[str] = (), ranks_per_task: int | None = None
    ) -> None:
        self._document = document = schema.parse("", read_toml(path, changes), registry.document())
        self._files = FieldFiles(path.parent)
        self.kind = _kind(document)
        self._calculation = registry.calculations()[self.kind]
        for section in ("parameters", "sweep"):
            for name in getattr(document, section):
                refuse_unfit_variable(section, name)
        if both := document.parameters.keys() & document.sweep.keys():
            problem = "this is also a parameter. Leave out one of the two."
            raise InputError(problem, f"sweep.{min(both)}")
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
        self.averaged = document.average
        self._attributes: dict[str, Any] = {"kind": self.kind}
        if issubclass(self._calculation, FrameCalculation):
            self._attributes["frame_marker"] = self._calculation.frame_marker
        if (unit := document.energy_unit) is not None:
            value = check.positive("energy_unit", fixed.number("energy_unit", unit))
            self._attributes |= {"energy_unit": value, "energy_unit_name": str(unit)}
        self.axes: dict[str, Array] = {}
        for name, given in document.sweep.items():
            self.axes[name] = self._axis(name, given, fixed)
            refuse_too_many(f"sweep.{name}", given, math.prod(map(len, self.axes.values())))
        refuse_too_many("samples", samples, self.samples * math.prod(map(len, self.axes.values())))
        tasks = math.prod(map(len, self.axes.values())) * (1 if self.averaged else self.samples)
        with busy_ranks(tasks * self.ranks_per_task):
            self._survey()

    def plan(
        self,
        output: Path,
        *,
        estimate: bool = False,
        shard: tuple[int, int] = (0, 1),
        overwrite: bool = False,
    ) -> Plan:
        """`estimate` gives results of unknown length their expected one."""
        sizes = self._sizes | (self._estimated_sizes if estimate else {})
        specs = {
            name: ArraySpec(Variable(out.dims, out.dtype), tuple(sizes[dim] for dim in out.dims))
            for name, out in self._outputs.items()
        }
        dims = {dim for spec in specs.values() for dim in spec.variable.dims}
        coordinates = {dim: labels for dim, labels in LABELS.items() if dim in dims}
        coordinates |= {dim: values for dim, (values, _) in self._coordinates.items()}
        return Plan(
            self.axes,
            self.samples,
            output,
            self._settings(),
            self._attributes,
            averaged_specs(specs) if self.averaged else specs,
            coordinates,
            self.averaged,
            self.ranks_per_task,
            shard,
            overwrite,
            self._descriptions(),
            registry.with_defaults,
        )

    def _descriptions(self) -> dict[str, Description]:
        described = self._outputs | {dim: output for dim, (_, output) in self._coordinates.items()}
        found = {name: Description(out.meaning, out.unit) for name, out in described.items()}
        # Of these, the plan keeps only what the file holds.
        for name, output in self._outputs.items():
            error = Description(f"standard error of {output.meaning}", output.unit)
            found.setdefault(f"{name}_error", error)
        return found

    def _settings(self) -> dict[str, Any]:
        """All that the results depend on, as JSON."""
        dump = self._document.model_dump(exclude=_RUN_KEYS, exclude_none=True)
        # Parameters that only set the size of the run, such as the samples, may change.
        used = names_used([value for key, value in dump.items() if key != "parameters"])
        used |= names_used([v.tolist() for v in self.axes.values() if v.dtype.kind == "U"])
        for name, given in reversed(self._parameters.items()):
            used |= names_used(given) if name in used else set()
        dump["parameters"] = {name: v for name, v in self._parameters.items() if name in used}
        return dict(self._normalized("", dump)) | {"files": self._files.digests()}

    def runner(self, plan: Plan) -> Runner:
        def computed(calculation: Calculation[Any]) -> Arrays:
            assert isinstance(calculation, SingleCalculation)
            return refuse_infinite(calculation.arrays(calculation.run()))

        @functools.lru_cache(maxsize=256)
        def without_disorder(*values: Any) -> Arrays:
            return computed(self._at(dict(zip(self.axes, values, strict=True)), 0)[1])

        def results(sample: int, point: Point) -> Arrays:
            model, calculation = self._at(point, sample)
            with _naming(point):
                differs = calculation.uses_random_numbers or _is_random(model)
                if self.samples > 1 and _is_small(calculation) and not differs:
                    return without_disorder(*(point[name] for name in self.axes))
                return computed(calculation)

        def frames(
            sample: int, point: Point, restart: Checkpoint | None
        ) -> Generator[Arrays | Checkpoint, None, None]:
            calculation = self._at(point, sample)[1]
            assert isinstance(calculation, FrameCalculation)
            with _naming(point), closing(calculation.frames(restart)) as items:
                del restart
                for item in items:
                    yield item if isinstance(item, Checkpoint) else calculation.arrays(item, 1)
                    del item  # or its fields would stay in memory during the next steps

        if issubclass(self._calculation, FrameCalculation):
            marker = self._calculation.frame_marker
            return streaming(frames, plan.checkpoints, self._checkpoint_seconds, marker)
        return runner_of(results, plan)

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

    def _at(self, point: Point, sample: int) -> tuple[Model | Graphene, Calculation[Any]]:
        with _naming(point):
            scope = Scope(self._parameters, point, self._files)
            model, section = self._model(scope, sample), getattr(self._document, self.kind)
            with self._full_keys():
                return model, self._calculation(section, scope, model, self.averaged)

    def _model(self, scope: Scope, sample: int) -> Model | Graphene:
        document = self._document
        seed = check.whole("seed", scope.number("seed", document.seed), least=0)
        if document.graphene:
            return scope.graphene(document.graphene, seed, sample)
        assert document.lattice is not None
        with keys_within("lattice"):
            box = geometry_of(Lattice(*scope.numbers(document.lattice, "nx", "ny")))
            memory.refuse_excess(box, _LEAST_BYTES_PER_SITE * box.sites, self.ranks_per_task)
        return scope.model(document.model, scope.lattice(document.lattice), seed, sample)

    @contextmanager
    def _full_keys(self) -> Iterator[None]:
        """A solver names the argument at fault, in whichever section that stands."""
        own_keys = self._calculation.keys.model_fields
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
        self._sizes: dict[str, int] = {}
        self._estimated_sizes: dict[str, int] = {}
        self.memory = 0.0
        for point in self._points_to_check():
            model, calculation = self._at(point, 0)
            box = model if isinstance(model, Graphene) else model.lattice
            with _naming(point), self._full_keys():
                needed = calculation.memory(self.ranks_per_task)
                memory.refuse_excess(Geometry(box.nx, box.ny), needed, self.ranks_per_task)
            self.memory = max(self.memory, needed)
            self._outputs, self._coordinates = calculation.outputs, calculation.coordinates
            for dim, size in calculation.sizes.items():
                self._sizes[dim] = max(self._sizes.get(dim, 0), size)
            for dim, size in calculation.estimated_sizes.items():
                self._estimated_sizes[dim] = max(self._estimated_sizes.get(dim, 0), size)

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
    known = registry.calculations()
    kinds = [name for name in known if getattr(document, name) is not None]
    if len(kinds) != 1:
        raise InputError(f"give exactly one of {_sections(known)}; this has {_sections(kinds)}.")
    has_model = document.model_fields_set & {"lattice", "model"}
    if document.graphene and (has_model or not known[kinds[0]].takes_graphene):
        suited = _sections(name for name, kind in known.items() if kind.takes_graphene)
        raise InputError(f"this goes with {suited}, in place of [lattice] and [model].", "graphene")
    if not (document.graphene or document.lattice):
        raise InputError("this section is missing. Add it, with nx and ny.", "lattice")
    return kinds[0]


def _sections(names: Iterable[str]) -> str:
    return ", ".join(f"[{name}]" for name in names) or "none"


def _is_random(model: Model | Graphene) -> bool:
    return is_random(model) if isinstance(model, Graphene) else system_of(model).is_random


def _is_small(calculation: Calculation[Any]) -> bool:
    """Whether its results are worth keeping in memory, for the next sample without disorder."""
    sizes = calculation.sizes | calculation.estimated_sizes
    outputs = calculation.outputs.values()
    return all(math.prod(sizes[dim] for dim in output.dims) < 10**4 for output in outputs)


def _naming(point: Point) -> AbstractContextManager[None]:
    values = ", ".join(f"{name} = {label(value)}" for name, value in point.items())
    return with_context(f"That is at {values}." if point else "")

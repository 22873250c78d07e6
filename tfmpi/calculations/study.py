"""An input file, checked, as a plan and a runner for the scheduler."""

import functools
import itertools
import json
import math
import os
import sys
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tfmpi import _arguments as check
from tfmpi._launcher import launched
from tfmpi._types import Array
from tfmpi._warnings import warn, warn_on_first_rank
from tfmpi.calculations import accuracy, keys
from tfmpi.calculations.checked import FRAME_MARKER, LENGTH_KEY, Checked, has_frames
from tfmpi.calculations.input_file import InputFile, naming
from tfmpi.calculations.upgrade import changed_numbers
from tfmpi.config import schema
from tfmpi.config.scope import Scope, names_used
from tfmpi.config.sweep_units import forgotten_unit, sweep_units
from tfmpi.config.text import read_toml
from tfmpi.errors import InputError, keys_within, suggestion
from tfmpi.model.lattice import Lattice
from tfmpi.model.onsite import MAX_GAP
from tfmpi.model.system import System
from tfmpi.model.units import CONSTANTS
from tfmpi.parallel.resources import busy_ranks
from tfmpi.results import format as file_format
from tfmpi.results.arrays import ArraySpec
from tfmpi.results.format import Description, Layout, Variable
from tfmpi.results.resume import Settings
from tfmpi.scheduler.averaging import averaged_specs
from tfmpi.scheduler.plan import Plan, refuse_too_many
from tfmpi.scheduler.run import runner_of
from tfmpi.scheduler.streaming import streaming
from tfmpi.scheduler.task import Arrays, Point
from tfmpi.scheduler.worker import Runner
from tfmpi.solvers import memory
from tfmpi.solvers.progress import Checkpoint
from tfmpi.solvers.result import LABELS

_MAX_POINTS_CHECKED = 400
# No solver fits in less, so a lattice that fails by this is refused before a field is evaluated.
_LEAST_BYTES_PER_SITE = 200


class Study:
    """`ranks_per_task` overrides the file's."""

    def __init__(
        self, path: Path, changes: Iterable[str] = (), ranks_per_task: int | None = None
    ) -> None:
        self._input = source = InputFile(read_toml(path, changes), path.parent)
        self._document = document = source.document
        self.kind, self.axes = source.kind, source.axes
        self._has_frames = has_frames(self.kind)
        samples, ranks, seconds = source.fixed.numbers(
            document, "samples", "ranks_per_task", "checkpoint_seconds"
        )
        self.samples = check.whole("samples", samples)
        self.ranks_per_task = check.whole(
            "ranks_per_task", ranks if ranks_per_task is None else ranks_per_task
        )
        self._checkpoint_seconds = check.real("checkpoint_seconds", seconds, least=0)
        self.averaged = document.average
        self._tables = document.model_dump(exclude={"sweep", "plot"}, exclude_none=True)
        if (warning := forgotten_unit(self._tables, document.sweep)) and not launched()[0]:
            warn(warning)
        points = 1
        for name, values in self.axes.items():
            points *= len(values)
            refuse_too_many(f"sweep.{name}", document.sweep[name], points)
        refuse_too_many("samples", samples, self.samples * points)
        with busy_ranks(points * (1 if self.averaged else self.samples) * self.ranks_per_task):
            self._survey()
        self._attributes = {"kind": self.kind} | self._presentation()
        if self._has_frames:
            self._attributes["frame_marker"] = FRAME_MARKER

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
        attributes, files = dict(self._attributes), self._input.files
        if files.digests():
            attributes["input_folder"] = os.path.relpath(
                files.folder.resolve(), output.resolve().parent
            )
        return Plan(
            self.axes,
            self.samples,
            output,
            self._input.settings(),
            attributes,
            averaged_specs(specs) if self.averaged else specs,
            coordinates,
            self.averaged,
            self.ranks_per_task,
            shard,
            overwrite,
            self._descriptions(),
            keys.with_defaults,
            (sizes["x"], sizes["y"], sizes["variable"]) if self._has_frames else None,
            self._lengthened,
            self._checkpoint_seconds,
            self._clean_points,
            lambda path, comm: comm.on_root(self._changed_numbers, path),
        )

    def _changed_numbers(self, path: Path) -> str:
        with file_format.read(path) as result:
            return changed_numbers(self._input, result, _points_to_check(result.layout.axes))

    def _descriptions(self) -> dict[str, Description]:
        described = self._outputs | {dim: output for dim, (_, output) in self._coordinates.items()}
        found = {name: Description(out.meaning, out.unit) for name, out in described.items()}
        # Of these, the plan keeps only what the file holds.
        for name, output in self._outputs.items():
            error = Description(f"standard error of {output.meaning}", output.unit)
            found.setdefault(f"{name}_error", error)
        return found

    def _presentation(self) -> dict[str, Any]:
        """The attributes that say how the result is shown."""
        document, fixed = self._document, self._input.fixed
        found: dict[str, Any] = dict(vars(self._input.units)) if self._input.units else {}
        found |= {"order": 4} if self._orders == {4} else {}
        if (unit := document.energy_unit) is not None:
            value = check.positive("energy_unit", fixed.number("energy_unit", unit))
            found |= {"energy_unit": value, "energy_unit_name": str(unit)}
        if units := sweep_units(self._tables, document.sweep):
            found["sweep_units"] = json.dumps(units)
        if document.plot:
            options = document.plot.model_dump(exclude_none=True)
            self._refuse_unknown_plot_names(options)
            for name, given in options.get("select", {}).items():
                values = given if isinstance(given, list) else [given]
                options["select"][name] = [fixed.label(f"plot.select.{name}", v) for v in values]
            found["plot"] = json.dumps(options)
        return found

    def _refuse_unknown_plot_names(self, options: dict[str, Any]) -> None:
        """Now, and not after the run."""
        known = [*self.axes, *self._outputs, *self._sizes, "sample", "geometric_density"]
        for key in options.keys() & {"y", "x", "by", "select"}:
            for name in [options[key]] if isinstance(options[key], str) else options[key]:
                if name not in known:
                    problem = f"the result has no such name. {suggestion(name, known)}"
                    raise InputError(problem, f"plot.{key}", name)

    def _lengthened(self, old: Layout) -> Settings | None:
        """An earlier run's settings with today's number of steps, if it had fewer."""
        if not self._has_frames or old.attributes["kind"] != self.kind:
            return None
        settings, now = old.attributes["input"], self._input.settings()
        key, lengths = LENGTH_KEY, []
        for each in (settings, now):
            source = InputFile.recorded(each, old.axes)
            lengths.append([source.value(key, point) for point in _points_to_check(old.axes)])
        if lengths[0] == lengths[1] or any(was > now for was, now in zip(*lengths, strict=True)):
            return None
        others = now | {self.kind: now[self.kind] | {key: 0}, "parameters": {}}
        kept = self._input.names_behind(others) & settings["parameters"].keys()
        return settings | {  # type: ignore[no-any-return]
            self.kind: settings[self.kind] | {key: now[self.kind][key]},
            "parameters": now["parameters"] | {name: settings["parameters"][name] for name in kept},
        }

    def runner(self, plan: Plan) -> Runner:
        @functools.lru_cache(maxsize=_MAX_POINTS_CHECKED)
        def without_disorder(*values: Any) -> Arrays:
            return self._at(dict(zip(self.axes, values, strict=True)), 0).run()

        def results(sample: int, point: Point) -> Arrays:
            checked = self._at(point, sample)
            with naming(point):
                if self._is_computed_once(checked):
                    return without_disorder(*(point[name] for name in self.axes))
                return checked.run()

        def frames(
            sample: int, point: Point, restart: Checkpoint | None
        ) -> Generator[Arrays | Checkpoint, None, None]:
            items = self._at(point, sample).frames(restart)
            del restart
            with naming(point):
                yield from items

        if self._has_frames:
            return streaming(frames, plan.checkpoints, plan.checkpoint_seconds, FRAME_MARKER)
        return runner_of(results, plan)

    def warn_of_unused_names(self) -> None:
        for name in self._document.sweep.keys() - names_used(self._document.model_dump()):
            print(
                f"tfmpi: nothing uses sweep.{name}, so its points are all alike. "
                f'Write key = "{name}" where it belongs.',
                file=sys.stderr,
            )

    def _at(self, point: Point, sample: int) -> Checked:
        with naming(point):
            scope = self._input.scope(point, sample)
            self._refuse_huge_lattice(scope)
            model = self._input.model(scope)
            with self._full_keys():
                return Checked(self._input, scope, model)

    def _is_computed_once(self, checked: Checked) -> bool:
        """For all samples of its point, which needs results that are small enough to keep."""
        sizes = checked.sizes | dict(checked.calculation.estimated_sizes)
        largest = max(math.prod(map(sizes.__getitem__, o.dims)) for o in checked.outputs.values())
        return self.samples > 1 and largest < 10**4 and not (self._has_frames or checked.is_random)

    def _refuse_huge_lattice(self, scope: Scope) -> None:
        if self._document.lattice:
            with keys_within("lattice"):
                box = Lattice(*scope.in_sites(self._document.lattice, "nx", "ny"))
                memory.refuse_excess(box, _LEAST_BYTES_PER_SITE * box.sites, self.ranks_per_task)

    @contextmanager
    def _full_keys(self) -> Iterator[None]:
        """A solver names the argument at fault, in whichever section that stands."""
        lattice = "graphene" if self._document.graphene else "lattice"
        with (
            keys_within(lattice, schema.Lattice.model_fields),
            keys_within("model", schema.Model.model_fields),
            keys_within(self.kind, keys.keys_of(self.kind)),
        ):
            yield

    def _warn_of_fields_without_units(self, system: System) -> None:
        for name in ("potential", "mass", "pairing"):
            given, field = getattr(self._document.model, name), system.fields[name].without_disorder
            if isinstance(given, int | float) or self._input.names_behind(given) & CONSTANTS.keys():
                continue
            if (size := max(abs(part).max() for part in field.scan())) > MAX_GAP:
                problem = f"{name} has no unit, and reaches {size:.3g} in those of the lattice."
                warn_on_first_rank(name, f'{problem} Multiply it by meV, or give scale = "meV".')

    def _survey(self) -> None:
        """Check the points, and learn the sizes of the results and the memory that a task needs."""
        self._sizes: dict[str, int] = {}
        self._estimated_sizes: dict[str, int] = {}
        self._clean_points: list[Point] = []
        self._orders: set[int] = set()
        self.memory, errors, attracts = 0.0, [], set()
        for point in _points_to_check(self.axes):
            checked = self._at(point, 0)
            box = Lattice(checked.sizes["x"], checked.sizes["y"])
            with naming(point), self._full_keys():
                needed = checked.memory(self.ranks_per_task)
                memory.refuse_excess(box, needed, self.ranks_per_task)
            self.memory, model = max(self.memory, needed), checked.arguments["model"]
            self._orders.add(getattr(model, "order", 2))
            if self._input.has_two_sections:
                attracts.add(model.system.spinor.has_holes)
            if len(attracts) > 1:
                problem = "only some points attract, whose energies count from the Fermi energy."
                raise InputError(f"{problem} Give the model pairing = 0.", "sweep")
            if (units := self._input.units) and model.system.is_tangent:
                self._warn_of_fields_without_units(model.system)
                nanometres = 1 / units.nm / checked.factor
                error = accuracy.lattice_error(self.kind, checked.arguments, nanometres)
                errors.append((model.order, checked.factor, *error))
            if self._is_computed_once(checked):
                self._clean_points.append(point)
            self._outputs, self._coordinates = checked.outputs, checked.coordinates
            for dim, size in checked.sizes.items():
                self._sizes[dim] = max(self._sizes.get(dim, 0), size)
            for dim, size in checked.calculation.estimated_sizes.items():
                self._estimated_sizes[dim] = max(self._estimated_sizes.get(dim, 0), size)
        # On the best lattice of the sweep, at its worst point.
        self.lattice_error = max(errors)[-1] if errors else ""


def _points_to_check(sweep: dict[str, Array]) -> Iterator[Point]:
    """All of a small sweep. Of a large one, the corners and a spread along each axis."""
    names = [name for name in sweep if name != "sample"]
    axes = [sweep[name].tolist() for name in names]
    points: Iterable[tuple[Any, ...]] = itertools.product(*axes)
    if math.prod(map(len, axes)) > _MAX_POINTS_CHECKED:
        corners = itertools.product(*({min(values): 0, max(values): 0} for values in axes))
        lines = (
            (*(other[0] for other in axes[:n]), value, *(other[0] for other in axes[n + 1 :]))
            for n, values in enumerate(axes)
            for value in values[:: len(values) // 100 + 1]
        )
        points = itertools.chain(itertools.islice(corners, _MAX_POINTS_CHECKED), lines)
    return (dict(zip(names, point, strict=True)) for point in points)

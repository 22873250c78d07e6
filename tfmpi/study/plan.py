"""What a sweep is to do, and how that meets what its output already holds."""

import dataclasses
import math
import shutil
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tfmpi import _format
from tfmpi._format import Layout, ResultFile, Variable
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.study import schema, store
from tfmpi.study.entries import Need, grown, needs_of, refuse_unfit_name

MAX_TASKS = 10**8
# Up to here, room for the reasons of failures costs too little to wait for the first.
_MAX_TASKS_WITH_REASONS = 2000


@dataclass
class Plan:
    axes: dict[str, Array]
    samples: int
    output: Path
    # What may not change from one run to the next; and what else goes into the file.
    settings: dict[str, Any] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)
    needs: dict[str, Need] = field(default_factory=dict)  # of the results that are known ahead
    coordinates: dict[str, Array] = field(default_factory=dict)
    averaged: bool = False
    ranks_per_task: int = 1
    shard: tuple[int, int] = (0, 1)
    overwrite: bool = False

    def __post_init__(self) -> None:
        refuse_too_many("samples", self.samples, self.tasks)

    @property
    def tasks(self) -> int:
        return self.samples * math.prod(map(len, self.axes.values()))

    @property
    def checkpoints(self) -> Path:
        return self.output.with_name(self.output.name + ".checkpoints")

    def layout(self) -> Layout:
        attributes = self.attributes | {"input": self.settings, "averaged": int(self.averaged)}
        attributes["shard"] = "{}/{}".format(*self.shard)
        axes, needs = dict(self.axes), dict(self.needs)
        if self.averaged:
            needs["included"] = Need(Variable(("sample",), "float32"), (self.samples,))
        else:
            axes["sample"] = np.arange(self.samples)
        has_reasons = self.tasks <= _MAX_TASKS_WITH_REASONS
        return grown(
            Layout(axes, attributes, {}, dict(self.coordinates), set(), has_reasons), [needs], 0
        )


def refuse_too_many(key: str, value: Any, tasks: int) -> None:
    if tasks > MAX_TASKS:
        problem = (
            f"that makes {tasks:.3g} tasks, above the limit of {MAX_TASKS:.0e}. Split the sweep."
        )
        raise InputError(problem, key, value)


def axis_values(name: str, given: Any) -> Array:
    refuse_unfit_name("sweep", name)
    key = f"sweep.{name}"
    if isinstance(given, str | Mapping) or not hasattr(given, "__len__") or not len(given):
        raise InputError("give a list of one or more values.", key, given)
    refuse_too_many(key, given, len(given))
    items = given if isinstance(given, np.ndarray | range) else list(given)
    values = np.asarray(
        items if isinstance(items, np.ndarray | range) or all(map(np.isscalar, items)) else None
    )
    are_names = values.dtype.kind == "U" and all(isinstance(item, str) for item in items)
    if values.ndim != 1 or not (
        are_names or (values.dtype.kind in "biuf" and np.isfinite(values).all())
    ):
        raise InputError("give finite real numbers, or else names.", key, given)
    if len(np.unique(values)) < len(values):
        raise InputError("a value comes twice. Give each once.", key, given)
    return values


@dataclass
class Start:
    """The output as a run finds it."""

    layout: Layout
    pending: Array  # flat indices of the tasks to do
    finished: Array  # whether each task has valid data, bit-packed
    is_new: bool


def prepare(plan: Plan) -> Start:
    """Create the output, or extend it. Runs on one rank, which holds the lock."""
    wanted = plan.layout()
    is_new = plan.overwrite or not plan.output.exists()
    if is_new:
        shutil.rmtree(plan.checkpoints, ignore_errors=True)
        store.write(plan.output, wanted)
    else:
        _extend(plan, wanted)
    with _format.read(plan.output) as result:
        layout = result.layout
        finished = np.zeros(layout.task_shape, bool) if is_new else result.finished()
        is_due = ~finished
        if plan.averaged:
            is_due |= (result.file["included"][..., : plan.samples] != 1).any(axis=-1)
    indices = np.ix_(*map(np.arange, layout.task_shape))
    for index, (name, values) in zip(indices, layout.axes.items(), strict=True):
        is_due &= store.positions(values, wanted.axes[name])[index] >= 0
    if plan.shard[1] > 1:
        is_due &= shard_of(layout, plan.shard[1]) == plan.shard[0]
    return Start(layout, np.flatnonzero(is_due), np.packbits(finished), is_new)


def shard_of(layout: Layout, count: int) -> Array:
    """More samples leave the tasks that there were in their shards."""
    samples = 1 if layout.attributes["averaged"] else layout.task_shape[-1]
    points = np.arange(math.prod(layout.task_shape) // samples)
    return np.reshape(np.add.outer(points, np.arange(samples)) % count, layout.task_shape)


def _extend(plan: Plan, wanted: Layout) -> None:
    advice = "Choose another output, or start afresh with --overwrite or by deleting the file."
    try:
        with _format.read(plan.output) as old:
            if differences := list(physics_differences(old.layout, wanted)):
                raise InputError(
                    f"{plan.output} holds a different study: {'; '.join(differences)}."
                )
            layout = _joined(old.layout, wanted, plan)
            kept = _without_torn_tasks(old)
            if kept is not None or _outline(layout) != _outline(old.layout):
                store.write(plan.output, layout, [(old, kept)])
    except InputError as error:
        raise InputError(f"{error}\n{advice}") from None


def physics_differences(old: Layout, new: Layout) -> Iterator[str]:
    was, now = old.attributes["input"], new.attributes["input"]
    if "script" not in (old.attributes["kind"], new.attributes["kind"]):
        was, now = schema.with_defaults(was), schema.with_defaults(now)
        # A sweep over field files may gain and lose some.
        was, now = (
            one | {"files": other["files"] | one["files"]}
            for one, other in ((was, now), (now, was))
        )
    yield from _differences("", was, now)
    if old.attributes["averaged"] != new.attributes["averaged"]:
        yield "only one of the two averages its samples"
    elif old.axes.keys() != new.axes.keys():
        yield f"the sweep was over ({', '.join(old.axes)}) and is now over ({', '.join(new.axes)})"


def _differences(key: str, old: Any, new: Any) -> Iterator[str]:
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences(f"{key}[{index}]", *pair)
    elif isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _differences(f"{key}.{name}".lstrip("."), old.get(name), new.get(name))
    elif old != new and "".join(str(old).split()) != "".join(str(new).split()):
        was, now = ("absent" if value is None else f"{value!r:.80}" for value in (old, new))
        yield f"{key} was {was} and is now {now}"


def _joined(old: Layout, new: Layout, plan: Plan) -> Layout:
    """Nothing is dropped: values that this run leaves out stay in the file."""
    if old.attributes["shard"] != new.attributes["shard"]:
        raise InputError(
            f"{plan.output} holds shard {old.attributes['shard']}, not {new.attributes['shard']}."
        )
    if changes := list(_differences("", old.attributes.get("task"), new.attributes.get("task"))):
        # It may be a repair, or a switch that leaves the physics alone.
        warnings.warn(
            f"the task has changed since {plan.output} was written, and old and new results will "
            f"be mixed: {'; '.join(changes)}.",
            stacklevel=1,
        )
    axes = {name: _union(name, values, new.axes[name]) for name, values in old.axes.items()}
    attributes = old.attributes | new.attributes
    if old.attributes["kind"] != "script":
        files = old.attributes["input"]["files"] | new.attributes["input"]["files"]
        attributes["input"] = new.attributes["input"] | {"files": files}
    earlier = {
        name: old.attributes[name]
        for name in ("solver", "versions", "task")
        if name in old.attributes
    }
    if any(value != attributes[name] for name, value in earlier.items()):
        attributes["earlier_runs"] = [*old.attributes.get("earlier_runs", []), earlier]
    return grown(dataclasses.replace(old, axes=axes, attributes=attributes), [needs_of(new)], 0)


def _union(name: str, old: Array, new: Array) -> Array:
    if (old.dtype.kind == "U") != (new.dtype.kind == "U"):
        raise InputError(
            "the output has names where this has numbers, or the reverse.", f"sweep.{name}"
        )
    known = store.positions(new, old)
    values = np.concatenate([old, new[known < 0]])
    if (known >= 0).all():
        return old
    if (known >= 0).sum() == len(old):
        return values[store.positions(new, values)]
    is_sorted = old.dtype.kind != "U" and (np.diff(old) > 0).all() and (np.diff(new) > 0).all()
    return np.sort(values) if is_sorted else values


def _outline(layout: Layout) -> Any:
    scales = {name: values.tolist() for name, values in (layout.axes | layout.coordinates).items()}
    return scales, layout.variables, layout.attributes


def _without_torn_tasks(result: ResultFile) -> Array | None:
    """The tasks to keep, if some were cut off in mid-write or damaged."""
    sums = result.checksums()
    is_torn = (result.marks != _format.mark_of(sums)) & ((sums != 0) | (result.marks != 0))
    if result.layout.attributes.get("kind") == "evolution":
        is_torn &= result.marks != 0  # the frames so far, from which a checkpoint goes on
    return ~is_torn if is_torn.any() else None

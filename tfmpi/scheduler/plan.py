"""What a sweep is to do, and which of its tasks the output still lacks."""

import math
import shutil
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.parallel.comm import Comm
from tfmpi.results import format as file_format
from tfmpi.results import resume, store
from tfmpi.results.arrays import ArraySpec, grown, refuse_unfit_name, warn_of_lost_unit
from tfmpi.results.axes import positions, without_rounded_copies
from tfmpi.results.format import Description, Layout, Variable
from tfmpi.results.shards import shard_of
from tfmpi.results.store import SharedFile

MAX_TASKS, CHECKPOINT_SECONDS = 10**8, 300
# Up to here, room for the reasons of failures costs too little to wait for the first.
_MAX_TASKS_WITH_REASONS = 2000
_MAX_BYTES_OF_LAST_STATES = 5e8


@dataclass
class Plan:
    axes: dict[str, Array]
    samples: int
    output: Path
    # What may not change from one run to the next; and what else goes into the file.
    settings: dict[str, Any] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)
    specs: dict[str, ArraySpec] = field(default_factory=dict)  # of the results that are known ahead
    coordinates: dict[str, Array] = field(default_factory=dict)
    averaged: bool = False
    ranks_per_task: int = 1
    shard: tuple[int, int] = (0, 1)
    overwrite: bool = False
    descriptions: dict[str, Description] = field(default_factory=dict)
    fill_defaults: resume.FillDefaults = dict
    last_state_shape: tuple[int, ...] | None = None  # of tasks that a later run may lengthen
    lengthened: resume.Lengthened = lambda layout: None
    checkpoint_seconds: float = CHECKPOINT_SECONDS
    clean_points: list[dict[str, Any]] = field(default_factory=list)  # whose samples are all equal
    # Collective. Why this run would not give the numbers of an output in format 1, or nothing.
    changed_numbers: Callable[[Path, Comm], str] = lambda path, comm: ""

    def __post_init__(self) -> None:
        refuse_too_many("samples", self.samples, self.tasks)
        self.output = store.real_path(self.output)

    @property
    def tasks(self) -> int:
        return self.samples * math.prod(map(len, self.axes.values()))

    @property
    def checkpoints(self) -> Path:
        return self.output.with_name(self.output.name + ".checkpoints")

    @property
    def overwrite_option(self) -> str:
        return "overwrite=True" if self.attributes["kind"] == "script" else "--overwrite"

    def layout(self) -> Layout:
        attributes = self.attributes | {"input": self.settings, "averaged": int(self.averaged)}
        attributes["format_version"] = file_format.VERSION
        attributes["shard"] = "{}/{}".format(*self.shard)
        samples = {"sample": np.arange(self.samples)}
        axes = self.axes if self.averaged else self.axes | samples
        layout = grown(Layout(axes, attributes, coordinates=self.coordinates), self.specs.items())
        layout.has_reasons = self.tasks <= _MAX_TASKS_WITH_REASONS
        if self.averaged:
            layout.variables["included"] = Variable(("sample",), "float32")
            layout.coordinates |= samples
        if self.last_state_shape:
            layout = _with_last_states(layout, self.last_state_shape)
        present = layout.variables.keys() | layout.coordinates.keys()
        layout.descriptions = {name: d for name, d in self.descriptions.items() if name in present}
        return layout


def _with_last_states(layout: Layout, shape: tuple[int, ...]) -> Layout:
    """Unless they would make a small file a large one."""
    lengths = dict(zip(file_format.STATE_DIMS, shape, strict=True)) | {file_format.STEP_DIM: 4}
    coordinates = {dim: np.arange(length) for dim, length in lengths.items()} | layout.coordinates
    larger = replace(layout, coordinates=coordinates)
    is_affordable = larger.bytes <= max(3 * layout.bytes, _MAX_BYTES_OF_LAST_STATES)
    names_clash = lengths.keys() & {*layout.axes, *layout.variables}
    return larger if is_affordable and not names_clash else layout


def refuse_too_many(key: str, value: Any, tasks: int) -> None:
    if tasks > MAX_TASKS:
        problem = (
            f"that makes {tasks:.3g} tasks, above the limit of {MAX_TASKS:.0e}. Split the sweep."
        )
        raise InputError(problem, key, value)


def axis_values(name: str, given: Any) -> Array:
    refuse_unfit_name("sweep", name)
    key, given = f"sweep.{name}", check.listed(given)
    warn_of_lost_unit(name, given)
    given = np.asarray(given).tolist() if hasattr(given, "dims") else given
    if isinstance(given, str | Mapping) or not hasattr(given, "__len__") or not len(given):
        raise InputError("give a list of one or more values.", key, given)
    refuse_too_many(key, given, len(given))
    is_array = isinstance(given, np.ndarray | range)
    items = given if is_array else list(given)
    values = np.asarray(items if is_array or all(map(np.isscalar, items)) else None)
    are_names = values.dtype.kind == "U" and all(isinstance(item, str) for item in items)
    are_numbers = values.dtype.kind in "biuf" and np.isfinite(values).all()
    if values.ndim != 1 or not (are_names or are_numbers):
        raise InputError("give finite real numbers, or else names.", key, given)
    if len(np.unique(values)) < len(values):
        raise InputError("a value comes twice. Give each once.", key, given)
    return without_rounded_copies(values)


@dataclass
class Output:
    """The output as a run finds it."""

    layout: Layout
    pending: Array  # flat indices of the tasks to do
    with_data: Array  # those of them that hold a mean, which lacks samples
    failed: Array  # the tasks whose failure stands in the file
    is_new: bool


def open_output(plan: Plan, comm: Comm) -> Output:
    """Collective. Create the output, or extend it. It is read once, and copied only if it must."""
    path, wanted = plan.output, plan.layout()
    if comm.on_root(lambda: plan.overwrite or not path.exists()):
        comm.on_root(lambda: shutil.rmtree(plan.checkpoints, ignore_errors=True))
        store.write(path, wanted, comm=comm)
        return comm.on_root(_survey, plan, wanted, np.zeros((), np.uint64), True)

    def compare() -> tuple[Layout, int | None, bool, bool]:
        with file_format.read(path) as result:
            old = result.layout
        layout, frames = resume.extended(path, old, wanted, plan.fill_defaults, plan.lengthened)
        return layout, frames, layout.is_like(old), old.is_of_format_1

    try:
        layout, frames, is_unchanged, is_of_format_1 = comm.on_root(compare)
        if is_of_format_1 and (cause := plan.changed_numbers(path, comm)):
            problem = f"{path} is from tfmpi 0.1.0, and this run may give other numbers: {cause}."
            raise InputError(f"{problem} See CHANGELOG.md.")
    except InputError as error:
        afresh = f"start afresh with {plan.overwrite_option} or by deleting the file"
        raise InputError(f"{error}\nChoose another output, or {afresh}.") from None
    if frames is not None or not is_unchanged:
        store.write(path, layout, [store.Source(path, frames=frames)], comm)
    return comm.on_root(_survey, plan, wanted, store.checksums(path, layout, comm), False)


def _survey(plan: Plan, wanted: Layout, sums: Array, is_new: bool) -> Output:
    """`sums` are the checksums of the data."""
    with file_format.read(plan.output) as result:
        layout, stored = result.layout, result.stored
        finished = stored == file_format.stored_checksum(sums)
        is_due = np.array(~finished)
        if plan.averaged:
            is_due |= (result.file["included"][..., : plan.samples] != 1).any(axis=-1)
        failed = np.zeros(layout.task_shape, bool)
        for task in result.failures():
            failed[task] = True
    is_torn = ~finished & ((stored != 0) | (sums != 0))
    if layout.frame_marker:
        is_torn &= stored != 0  # the frames so far stay, since a checkpoint goes on from them
    if is_torn.any():
        _clear(plan.output, layout, np.argwhere(is_torn).tolist())
    indices = np.ix_(*map(np.arange, layout.task_shape))
    for index, (name, values) in zip(indices, layout.axes.items(), strict=True):
        is_due &= positions(values, wanted.axes[name])[index] >= 0
    if plan.shard[1] > 1:
        is_due &= shard_of(layout, plan.shard[1]) == plan.shard[0]
    pending, with_data = np.flatnonzero(is_due), np.flatnonzero(is_due & finished)
    return Output(layout, pending, with_data, np.flatnonzero(failed), is_new)


def _clear(path: Path, layout: Layout, tasks: list[list[int]]) -> None:
    """Blank, in place, the tasks that were cut off in mid-write or damaged."""
    with closing(SharedFile(path, Comm())) as file:
        # The checksum last, so that a kill in between leaves the task torn.
        for name, box in [*layout.boxes_of_task(), (file_format.CHECKSUMS, ())]:
            blanks = file_format.blanks(box, layout.datasets[name].dtype)
            for task in tasks:
                file.write(name, (*task, *file_format.corner(box)), blanks)

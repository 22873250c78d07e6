"""Means over samples, formed as the run goes, for results too large to keep sample by sample."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.results import store
from tfmpi.results.arrays import ArraySpec, are_same, arrays_of, whole_array
from tfmpi.results.format import Layout, Variable, filled_shape
from tfmpi.scheduler.task import Arrays, Function, Point, Task, TaskResult
from tfmpi.scheduler.worker import Runner, Worker
from tfmpi.solvers.progress import Stopped

_SECONDS_BETWEEN_SAVES = 30


def averaged_specs(specs: Mapping[str, ArraySpec]) -> dict[str, ArraySpec]:
    errors = {
        f"{name}_error": ArraySpec(Variable(spec.variable.dims, "float32"), spec.shape)
        for name, spec in specs.items()
    }
    return {**specs, **errors}


def averaging(function: Function, samples: int, folder: Path) -> Runner:
    """Runs a whole point: it adds the samples that the mean still lacks, and saves now and then."""
    failures: dict[int, dict[int, str]] = {}

    def run(task: Task, worker: Worker) -> TaskResult:
        group, layout, start = worker.group, worker.writer.layout, time.monotonic()
        backup = task.side_file(folder, is_averaged=True)
        stored = group.on_root(_stored, task, worker, backup)
        moments, failed = _Moments(stored, layout), failures.pop(task.number, {})
        due = [n for n in range(samples) if not moments.included[n] and n not in failed]
        while due:
            began = time.monotonic()
            try:
                arrays, failure = worker.attempt(_sample, function, due[0], task.point, layout)
            except Stopped:
                break
            sample = due.pop(0)
            if arrays is None:
                failed[sample] = failure
            elif group.rank == 0:
                moments.add(sample, arrays)
                worker.progress.has_advanced = True
            now = time.monotonic()
            is_time_to_save = group.max(int(now - start > _SECONDS_BETWEEN_SAVES))
            if is_time_to_save or worker.must_stop(now - began):
                break
        result = TaskResult(moments.arrays(), has_more=bool(due))
        if due:
            failures[task.number] = failed
        if failed:
            numbers, first = ", ".join(map(str, failed)), next(iter(failed.values()))
            result.failure = f"sample {numbers:.40}: {first}"
        if stored and group.rank == 0:  # which is about to be overwritten in place
            store.save_arrays(backup, stored)
            result.side_files.append(backup)
        return result

    return run


def _stored(task: Task, worker: Worker, backup: Path) -> dict[str, Array]:
    """The means so far. They are in the backup if a kill has torn those in the result."""
    writer = worker.writer
    if task.has_data:
        return {name: writer.file.read(name, task.place) for name in writer.layout.variables}
    if not backup.exists():
        return {}
    with np.load(backup) as saved:
        return dict(saved)


def _sample(function: Function, sample: int, point: Point, layout: Layout) -> Arrays:
    arrays = arrays_of(function(sample, point), layout)
    for name, array in arrays.items():
        if array.is_distributed:
            raise InputError(f'"{name}" is a state, which cannot be averaged. Return its density.')
        if name == "included" or f"{name}_error" in arrays:
            problem = f'an average uses the names "included" and "{name}_error". Rename yours.'
            raise InputError(problem)
        if np.isnan(array.values).any():
            raise ConvergenceError(f'"{name}" holds NaN, which would spoil the mean.')
    return arrays


class _Moments:
    """Welford's running mean and sum of squared deviations, for each result."""

    def __init__(self, stored: dict[str, Array], layout: Layout) -> None:
        self.included = np.zeros(len(layout.coordinates["sample"]), np.float32)
        self.included[np.flatnonzero(stored.get("included", 0) == 1)] = 1
        self._count = count = int(self.included.sum())
        self._specs: dict[str, ArraySpec] = {}
        self._sums: dict[str, tuple[Array, Array]] = {}
        # The first labels of each dimension, and any that differ, so that the file hears of both.
        self._labels: dict[str, list[tuple[Any, ...]]] = {}
        for name, mean in stored.items():
            if f"{name}_error" in stored and not np.isnan(mean).all():
                own: Any = (*map(slice, filled_shape(mean)), ...)
                error = np.nan_to_num(stored[f"{name}_error"][own].astype(float))
                self._specs[name] = ArraySpec(layout.variables[name], mean[own].shape)
                self._sums[name] = mean[own].copy(), np.asarray(error**2 * count * (count - 1))
        # A mean that an earlier tfmpi began goes on without the results that are new since.
        self._left_out = stored.keys() - self._sums.keys() if count else set()

    def add(self, sample: int, arrays: Arrays) -> None:
        specs = {name: array.spec for name, array in arrays.items() if name not in self._left_out}
        if not self._count:
            for name, spec in specs.items():
                self._sums[name] = np.zeros(spec.shape, spec.variable.dtype), np.zeros(spec.shape)
        elif _outline(specs) != _outline(self._specs):
            problem = "all samples of a point must give the same results and shapes."
            raise InputError(f"to be averaged, {problem}")
        self._specs, self._count, self.included[sample] = specs, self._count + 1, 1
        for name, (mean, squares) in self._sums.items():
            deviation = arrays[name].values - mean
            mean += deviation / self._count
            squares += (deviation.conj() * (arrays[name].values - mean)).real
            for dim, labels in specs[name].labels:
                seen = self._labels.setdefault(dim, [labels])
                if not are_same(np.array(seen[0]), labels):
                    seen[1:] = [labels]

    def arrays(self) -> Arrays:
        arrays = {"included": whole_array(("sample",), self.included)}
        pairs = self._count * (self._count - 1) if self._count > 1 else np.nan
        for name, (mean, squares) in self._sums.items():
            dims, descriptions = self._specs[name].variable.dims, self._specs[name].descriptions
            labels = tuple((dim, each) for dim in dims for each in self._labels.get(dim, ()))
            arrays[name] = whole_array(dims, mean, labels, descriptions)
            error = np.asarray(np.sqrt(squares / pairs), np.float32)
            arrays[f"{name}_error"] = whole_array(dims, error)
        return arrays


def _outline(specs: dict[str, ArraySpec]) -> dict[str, Any]:
    return {name: (spec.variable, spec.shape) for name, spec in specs.items()}

"""Means over samples, formed as the run goes, for results too large to keep sample by sample."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.results import store
from tfmpi.results.arrays import ArraySpec, ResultArray, arrays_of, whole_array
from tfmpi.results.format import Layout, Variable
from tfmpi.results.labels import Descriptions, are_same, undeclared, warn_of_lost_labels
from tfmpi.scheduler.faults import reason_for
from tfmpi.scheduler.task import NUMERICAL_FAILURES, Function, Runner, Services, Task, TaskResult
from tfmpi.solvers.progress import Stopped

_SECONDS_BETWEEN_SAVES = 30


def averaged_specs(specs: Mapping[str, ArraySpec]) -> dict[str, ArraySpec]:
    errors = {
        f"{name}_error": ArraySpec(Variable(spec.variable.dims, "float32"), spec.shape)
        for name, spec in specs.items()
    }
    return {**specs, **errors}


class _Moments:
    """Welford's running mean and sum of squared deviations, for each result.

    The mean is overwritten in place, so the one before stays in a side file until that is done.
    """

    def __init__(self, task: Task, services: Services, folder: Path) -> None:
        self._task, self._writer, self._is_first = task, services.writer, services.group.rank == 0
        self._backup = task.side_file(folder, is_averaged=True)
        self._stored = services.group.on_root(self._read)
        self.included = np.zeros(len(self._writer.layout.coordinates["sample"]), np.float32)
        self.included[np.flatnonzero(self._stored.get("included", 0) == 1)] = 1
        self._count = int(self.included.sum())
        self._sums: dict[str, tuple[ArraySpec, Array, Array]] = {}
        self._labels: dict[str, tuple[Any, ...]] = {}
        self._lost_labels: set[str] = set()
        self._descriptions: dict[str, Descriptions] = {}
        for name in self._stored:
            if f"{name}_error" in self._stored:
                self._restore(name)
        self._never_averaged = self._stored.keys() - self._sums.keys() if self._count else set()

    def back_up(self) -> list[Callable[[], None]]:
        """Returns what removes the side file, if one is needed."""
        if not (self._stored and self._is_first):
            return []
        self._backup.parent.mkdir(exist_ok=True)
        with store.temporary(self._backup).open("wb") as stream:
            np.savez(stream, **self._stored)  # type: ignore[arg-type]
        store.put_in_place(self._backup)
        return [self._backup.unlink]

    def add(self, sample: int, arrays: dict[str, ResultArray]) -> None:
        # A mean that an earlier tfmpi began goes on without the results that are new since.
        kept = [name for name in arrays if name not in self._never_averaged]
        specs = {name: arrays[name].spec._replace(labels=(), descriptions=()) for name in kept}
        self._descriptions = {name: arrays[name].spec.descriptions for name in kept}
        if not self._count:
            self._sums = {
                name: (spec, np.zeros(spec.shape, spec.variable.dtype), np.zeros(spec.shape))
                for name, spec in specs.items()
            }
        if self._is_first and specs != {name: sums[0] for name, sums in self._sums.items()}:
            raise InputError(
                "to be averaged, all samples of a point must give the same results and shapes."
            )
        self._count += 1
        self.included[sample] = 1
        if not self._is_first:
            return
        for dim, labels in (pair for array in arrays.values() for pair in array.spec.labels):
            if not are_same(np.array(self._labels.setdefault(dim, labels)), labels):
                warn_of_lost_labels(dim)
                self._labels[dim] = tuple(range(len(labels)))
                self._lost_labels.add(dim)
        for name, (_, mean, squares) in self._sums.items():
            values = arrays[name].parts[0][1]
            deviation = values - mean
            mean += deviation / self._count
            squares += (deviation.conj() * (values - mean)).real

    def arrays(self) -> dict[str, ResultArray]:
        arrays = {"included": whole_array(("sample",), self.included)}
        pairs = self._count * (self._count - 1) if self._count > 1 else np.nan
        for name, (spec, mean, squares) in self._sums.items():
            labels = tuple(pair for pair in self._labels.items() if pair[0] in spec.variable.dims)
            descriptions = tuple(
                (key, undeclared(key) if key in self._lost_labels else description)
                for key, description in self._descriptions.get(name, ())
            )
            arrays[name] = whole_array(spec.variable.dims, mean, labels, descriptions)
            arrays[f"{name}_error"] = whole_array(
                spec.variable.dims, np.asarray(np.sqrt(squares / pairs), np.float32)
            )
        return arrays

    def _read(self) -> dict[str, Array]:
        if self._task.has_data:
            return {
                name: self._writer.read(name, self._task.index)
                for name in self._writer.layout.variables
            }
        if not self._backup.exists():
            return {}
        with np.load(self._backup) as saved:
            return dict(saved)

    def _restore(self, name: str) -> None:
        mean, error = self._stored[name], self._stored[f"{name}_error"]
        if len(filled := np.argwhere(~np.isnan(mean))):
            own: Any = (*map(slice, filled.max(axis=0) + 1), ...)  # without the padding
            squares = np.nan_to_num(error[own].astype(float)) ** 2 * self._count * (self._count - 1)
            spec = ArraySpec(self._writer.layout.variables[name], mean[own].shape)
            self._sums[name] = spec, mean[own].copy(), np.asarray(squares)


def _fit_for_a_mean(results: Any, layout: Layout) -> dict[str, ResultArray]:
    arrays = arrays_of(results, layout)
    for name, array in arrays.items():
        if array.is_distributed:
            raise InputError(f'"{name}" is a state, which cannot be averaged. Return its density.')
        if name == "included" or f"{name}_error" in arrays:
            raise InputError(
                f'an average uses the names "included" and "{name}_error". Rename yours.'
            )
        if np.isnan(array.parts[0][1]).any():
            raise ConvergenceError(f'"{name}" holds NaN, which would spoil the mean.')
    return arrays


def averaging(function: Function, samples: int, folder: Path) -> Runner:
    """Runs a whole point: it adds the samples that the mean still lacks, and saves now and then."""
    failures: dict[int, dict[int, str]] = {}

    def run(task: Task, services: Services) -> TaskResult:
        moments, start = _Moments(task, services, folder), time.monotonic()
        failed = failures.pop(task.number, {})
        due = [n for n in range(samples) if not moments.included[n] and n not in failed]
        while due:
            sample, began = due.pop(0), time.monotonic()
            try:
                arrays = _fit_for_a_mean(function(sample, task.point), services.writer.layout)
                failure = ""
            except NUMERICAL_FAILURES as error:
                failure = reason_for(error)
            except Stopped:
                due.insert(0, sample)
                break
            if failure := services.faults.failure_of_group(failure):
                failed[sample] = failure
            else:
                moments.add(sample, arrays)
                services.progress.has_advanced = True
            now = time.monotonic()
            is_time_to_save = services.group.max(int(now - start > _SECONDS_BETWEEN_SAVES))
            if is_time_to_save or services.stopping.must_stop(now - began):
                break
        if due:
            failures[task.number] = failed
        reason = ""
        if failed:
            reason = f"sample {', '.join(map(str, failed)):.40}: {next(iter(failed.values()))}"
        return TaskResult(
            moments.arrays(), reason, has_more=bool(due), once_saved=moments.back_up()
        )

    return run

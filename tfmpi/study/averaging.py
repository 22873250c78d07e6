"""Means over samples, formed as the run goes, for results too large to keep sample by sample."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tfmpi._format import Variable
from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.study import store
from tfmpi.study.entries import Entry, Need, entries_of, plain
from tfmpi.study.job import NUMERICAL_FAILURES, Job, Outcome, Task, reason_for

_SECONDS_BETWEEN_SAVES = 30


def averaged_needs(needs: Mapping[str, Need]) -> dict[str, Need]:
    errors = {
        f"{name}_error": Need(Variable(variable.dims, "float32"), shape)
        for name, (variable, shape) in needs.items()
    }
    return {**needs, **errors}


class _Moments:
    """Welford's running mean and sum of squared deviations, for each result.

    The mean is overwritten in place, so the one before stays in a side file until that is done.
    """

    def __init__(self, job: Job, folder: Path) -> None:
        self._job, self._backup = job, job.side_file(folder)
        self._stored = job.group.agree(self._read)
        self.included = np.zeros(len(job.layout.coordinates["sample"]), np.float32)
        self.included[np.flatnonzero(self._stored.get("included", 0) == 1)] = 1
        self._count = int(self.included.sum())
        self._sums: dict[str, tuple[Need, Array, Array]] = {}
        for name in (name for name in self._stored if f"{name}_error" in self._stored):
            self._restore(name)

    def back_up(self) -> None:
        if self._stored and self._job.group.rank == 0:
            self._backup.parent.mkdir(exist_ok=True)
            with store.temporary(self._backup).open("wb") as stream:
                np.savez(stream, **self._stored)  # type: ignore[arg-type]
            store.put_in_place(self._backup)

    def drop_backup(self) -> None:
        if self._stored and self._job.group.rank == 0:
            self._backup.unlink(missing_ok=True)

    def add(self, sample: int, entries: dict[str, Entry]) -> None:
        needs = {name: entry.need for name, entry in entries.items()}
        if not self._count:
            self._sums = {
                name: (need, np.zeros(need.shape), np.zeros(need.shape))
                for name, need in needs.items()
            }
        if self._job.group.rank == 0 and needs != {
            name: sums[0] for name, sums in self._sums.items()
        }:
            raise InputError(
                "to be averaged, all samples of a point must give the same results and shapes."
            )
        self._count += 1
        self.included[sample] = 1
        for name, (_, mean, squares) in self._sums.items() if self._job.group.rank == 0 else ():
            values = entries[name].parts[0][1]
            deviation = values - mean
            mean += deviation / self._count
            squares += deviation * (values - mean)

    def entries(self) -> dict[str, Entry]:
        entries = {"included": plain(("sample",), self.included)}
        pairs = self._count * (self._count - 1) or np.nan
        for name, (need, mean, squares) in self._sums.items():
            entries[name] = plain(need.variable.dims, mean)
            entries[f"{name}_error"] = plain(
                need.variable.dims, np.asarray(np.sqrt(squares / pairs), np.float32)
            )
        return entries

    def _read(self) -> dict[str, Array]:
        if self._job.has_data:
            return {name: self._job.read(name) for name in self._job.layout.variables}
        if not self._backup.exists():
            return {}
        with np.load(self._backup) as arrays:
            return dict(arrays)

    def _restore(self, name: str) -> None:
        mean, error = self._stored[name], self._stored[f"{name}_error"]
        if len(filled := np.argwhere(~np.isnan(mean))):
            own: Any = (*map(slice, filled.max(axis=0) + 1), ...)  # without the padding
            squares = np.nan_to_num(error[own].astype(float)) ** 2 * self._count * (self._count - 1)
            need = Need(self._job.layout.variables[name], mean[own].shape)
            self._sums[name] = need, mean[own].copy(), np.asarray(squares)


def _fit_for_a_mean(results: Any) -> dict[str, Entry]:
    entries = entries_of(results)
    for name, entry in entries.items():
        if entry.is_shared or entry.need.variable.dtype != "float64":
            raise InputError(
                f'only real numbers and arrays can be averaged, which "{name}" is not.'
            )
        if name == "included" or f"{name}_error" in entries:
            raise InputError(
                f'an average uses the names "included" and "{name}_error". Rename yours.'
            )
        if np.isnan(entry.parts[0][1]).any():
            raise ConvergenceError(f'"{name}" holds NaN, which would spoil the mean.')
    return entries


def averaging(function: Callable[..., Any], samples: int, folder: Path) -> Task:
    """A task for a whole point, which adds the samples that its mean still lacks."""
    failures: dict[tuple[int, ...], dict[int, str]] = {}

    def task(job: Job) -> Outcome:
        moments, start = _Moments(job, folder), time.monotonic()
        failed = failures.pop(job.index, {})
        due = [n for n in range(samples) if not moments.included[n] and n not in failed]
        while due:
            sample, began = due.pop(0), time.monotonic()
            try:
                entries, failure = _fit_for_a_mean(function(sample=sample, **job.point)), ""
            except NUMERICAL_FAILURES as error:
                failure = reason_for(error)
            if failure := job.group_failure(failure):
                failed[sample] = failure
            else:
                moments.add(sample, entries)
            now = time.monotonic()
            if job.group.max(int(now - start > _SECONDS_BETWEEN_SAVES)) or job.must_stop(
                now - began, ""
            ):
                break
        if due:
            failures[job.index] = failed
        reason = (
            failed and f"sample {', '.join(map(str, failed)):.40}: {next(iter(failed.values()))}"
        )
        moments.back_up()
        return Outcome(moments.entries(), reason or "", bool(due), moments.drop_backup)

    return task

"""Means over samples, formed as the run goes, for results too large to keep sample by sample."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tfmpi._arguments import Array
from tfmpi._format import Variable
from tfmpi.errors import InputError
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
    """Welford's running mean and sum of squared deviations, for each result."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self.included = np.zeros(len(job.layout.coordinates["sample"]), np.float32)
        if job.has_data:
            self.included = job.group.agree(lambda: np.nan_to_num(job.read("included")))
        self._count = int(self.included.sum())
        self._sums: dict[str, tuple[Need, Array, Array]] = {}
        if self._count and job.group.rank == 0:
            self._restore()

    def add(self, sample: int, entries: dict[str, Entry]) -> None:
        needs = {name: entry.need for name, entry in entries.items()}
        if any(
            entry.is_shared or entry.need.variable.dtype != "float64" for entry in entries.values()
        ):
            raise InputError("only real numbers and arrays can be averaged, not states.")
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

    def _restore(self) -> None:
        variables = self._job.layout.variables
        for name in (name for name in variables if f"{name}_error" in variables):
            mean, error = self._job.read(name), self._job.read(f"{name}_error")
            if (filled := np.argwhere(~np.isnan(mean))).shape[0]:
                own: Any = (*map(slice, filled.max(axis=0) + 1), ...)  # without the padding
                squares = (
                    np.nan_to_num(error[own].astype(float)) ** 2 * self._count * (self._count - 1)
                )
                self._sums[name] = (
                    Need(variables[name], mean[own].shape),
                    mean[own].copy(),
                    np.asarray(squares),
                )


def averaging(function: Callable[..., Any], samples: int) -> Task:
    """A task for a whole point, which adds the samples that its mean still lacks."""
    failures: dict[tuple[int, ...], dict[int, str]] = {}

    def task(job: Job) -> Outcome:
        moments, start = _Moments(job), time.monotonic()
        failed = failures.pop(job.index, {})
        due = [n for n in range(samples) if not moments.included[n] and n not in failed]
        while due:
            sample, began = due.pop(0), time.monotonic()
            try:
                moments.add(sample, entries_of(function(sample=sample, **job.point)))
            except NUMERICAL_FAILURES as error:
                failed[sample] = reason_for(error)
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
        return Outcome(moments.entries(), reason or "", bool(due))

    return task

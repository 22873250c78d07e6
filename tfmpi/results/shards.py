"""Joins the files of a job array."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.results import arrays, store
from tfmpi.results import format as file_format
from tfmpi.results.axes import requested
from tfmpi.results.lock import Lock
from tfmpi.results.resume import FillDefaults, physics_differences
from tfmpi.solvers.progress import solver_record


def shard_of(layout: file_format.Layout, count: int) -> Array:
    """More samples leave the tasks that there were in their shards."""
    samples = 1 if layout.attributes["averaged"] else layout.task_shape[-1]
    points = np.arange(math.prod(layout.task_shape) // samples)
    return np.reshape(np.add.outer(points, np.arange(samples)) % count, layout.task_shape)


def shard_path(output: Path, index: int, count: int) -> Path:
    return output.with_name(f"{output.stem}.shard-{index}-of-{count}{output.suffix}")


def merge_shards(
    paths: Sequence[Path], output: Path, overwrite: bool, fill_defaults: FillDefaults
) -> list[str]:
    """Write the shards' tasks to one file, which `tfmpi run` can go on with. Returns the gaps."""
    output = store.real_path(output)
    with ExitStack() as cleanup:
        shards = [cleanup.enter_context(file_format.read(path)) for path in paths]
        indices, count = _checked_shards(paths, shards, fill_defaults)
        cleanup.callback(Lock(output).release)
        if output.exists() and (not overwrite or any(output.samefile(path) for path in paths)):
            raise InputError(f"{output} exists. Choose another output, or give --overwrite.")
        layouts = [shard.layout for shard in shards]
        layout = arrays.joined(layouts[0], layouts)
        layout.has_reasons = any(each.has_reasons for each in layouts)
        solvers = [each.attributes["solver"] for each in layouts]
        algorithms = {name for solver in solvers for name in solver.get("algorithms", ())}
        solver = solver_record(solvers[0], algorithms)
        layout.attributes = layout.attributes | {"shard": "0/1", "solver": solver}
        # After a sweep was extended, a task may be in several shards.
        completeness = np.array([_completeness(shard) for shard in shards])
        best, reached = completeness.argmax(axis=0), completeness.max(axis=0)
        sources = [store.Source(path, (best == n) & (reached > 0)) for n, path in enumerate(paths)]
        asked = np.any([requested(each) for each in layouts], axis=0)
        share = asked.mean(axis=-1) if layout.attributes["averaged"] else asked
        owners = shard_of(layout, count)[reached < share - 1e-6]
        gaps = []
        for index, lacking in zip(*np.unique(owners, return_counts=True), strict=True):
            state = "lacks" if index in indices else "is missing, with"
            gaps.append(f"shard {index}/{count} {state} {lacking} task(s)")
        store.write(output, layout, sources)
        store.trim(output, layout)
    return gaps


def _completeness(shard: file_format.ResultFile) -> Array:
    """1 for a task that is done; less for a mean that lacks samples, and for a failure's reason."""
    completeness = np.array(shard.finished(), np.float32)
    if shard.layout.attributes["averaged"]:
        completeness *= (shard.file["included"][()] == 1).mean(axis=-1)
    for task in shard.failures():
        completeness[task] = max(completeness[task], 1e-20)
    return completeness


def _checked_shards(
    paths: Sequence[Path], shards: list[file_format.ResultFile], fill_defaults: FillDefaults
) -> tuple[list[int], int]:
    first, numbers = shards[0].layout, []
    for path, shard in zip(paths, shards, strict=True):
        layout = shard.layout
        numbers.append(tuple(map(int, layout.attributes["shard"].split("/"))))
        scales = dict(first.axes)
        if first.attributes["averaged"]:
            scales["sample"] = first.coordinates["sample"]
        differences = list(physics_differences(first, layout, fill_defaults)) or [
            f"the values of {name} differ"
            for name, values in scales.items()
            if not np.array_equal(values, (layout.axes | layout.coordinates)[name])
        ]
        if layout.is_of_format_1 != first.is_of_format_1:
            differences.append("only one of the two is of release 0.1.0. Run both again")
        if numbers[-1][1] != numbers[0][1]:
            differences.append(f"it is one of {numbers[-1][1]} shards, not of {numbers[0][1]}")
        if differences:
            raise InputError(f"{path} does not belong with {paths[0]}: {'; '.join(differences)}.")
    for (index, count), times in Counter(numbers).items():
        if times > 1:
            raise InputError(f"shard {index}/{count} is given {times} times. Give each once.")
    return [index for index, _ in numbers], numbers[0][1]

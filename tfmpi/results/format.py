"""The result file: its layout, and which of its tasks are finished. See docs/format.md."""

import itertools
import json
import math
from collections.abc import Container, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, cast

import h5py
import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError

VERSION = 2
CHECKSUMS, REASONS = "tasks/checksum", "tasks/failure"
# The checkpoint at which an evolution ended: its variables, and its step, frames and checksums.
LAST_STATE, LAST_STEP = "tasks/last_state", "tasks/last_step"
STATE_DIMS, STEP_DIM = ("x", "y", "last_state_component"), "last_step_entry"
REASON_TYPE = np.dtype("S200")
JSON_ATTRIBUTES = (
    "input",
    "solver",
    "versions",
    "task",
    "earlier_runs",
    "task_dimensions",
    "requests",
)
_ELEMENTS_AT_ONCE, _BYTES_AT_ONCE = 2**21, 2**24
_PRESENCE = np.uint64(0x9E3779B97F4A7C15)  # added to each number, so that a 0.0 counts too

Box = tuple[slice, ...]
# Python would buffer a block of the file system, 4 MiB on Lustre, for each small read of HDF5.
BUFFER = 4096


class Variable(NamedTuple):
    dims: tuple[str, ...]  # its own, after those of the tasks
    dtype: str = "float64"

    def __str__(self) -> str:
        return f"{self.dtype} with dimensions ({', '.join(self.dims)})"


class Description(NamedTuple):
    """The attributes of a dataset, under the names of the CF conventions."""

    long_name: str
    units: str


@dataclass
class Layout:
    axes: dict[str, Array]  # one task for each combination
    attributes: dict[str, Any] = field(default_factory=dict)
    variables: dict[str, Variable] = field(default_factory=dict)
    coordinates: dict[str, Array] = field(default_factory=dict)  # of the variables' own dimensions
    padded: set[str] = field(default_factory=set)  # dimensions that were given room to grow
    has_reasons: bool = False
    descriptions: dict[str, Description] = field(default_factory=dict)

    @property
    def task_shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def has_last_states(self) -> bool:
        return STEP_DIM in self.coordinates

    @property
    def is_of_format_1(self) -> bool:
        """Which has the same datasets, but whose input meant another model."""
        return bool(self.attributes.get("format_version") == 1)

    @property
    def frame_marker(self) -> str | None:
        """For results that come frame by frame: the one that is written last in each frame."""
        # The first release did not name it, and had one such kind.
        default = "norm" if self.attributes.get("kind") == "evolution" else None
        return cast(str | None, self.attributes.get("frame_marker", default))

    @property
    def datasets(self) -> dict[str, Variable]:
        """The results, and what the file keeps about each task."""
        datasets = self.variables | {CHECKSUMS: Variable((), "uint64")}
        if self.has_reasons:
            datasets[REASONS] = Variable((), REASON_TYPE.str)
        if self.has_last_states:
            datasets[LAST_STATE] = Variable(STATE_DIMS, "complex128")
            datasets[LAST_STEP] = Variable((STEP_DIM,), "uint64")
        return datasets

    @property
    def bytes(self) -> int:
        return sum(map(self.size, self.datasets))

    def size(self, name: str) -> int:
        return math.prod(self.shape(name)) * np.dtype(self.datasets[name].dtype).itemsize

    def shape(self, name: str) -> tuple[int, ...]:
        return self.task_shape + self.own_shape(name)

    def own_shape(self, name: str) -> tuple[int, ...]:
        return tuple(len(self.coordinates[dim]) for dim in self.datasets[name].dims)

    def boxes_of_task(self, frames: int | None = None) -> Iterator[tuple[str, Box]]:
        """They cover the results of any one task, or its first frames."""
        for name in self.variables:
            shape = self.own_shape(name)
            for box in boxes(shape if frames is None else (frames, *shape[1:])):
                yield name, box

    def is_like(self, other: "Layout") -> bool:
        own, others = self.axes | self.coordinates, other.axes | other.coordinates
        return (
            (self.datasets, self.attributes) == (other.datasets, other.attributes)
            and (self.descriptions, own.keys()) == (other.descriptions, others.keys())
            and all(own[dim] is others[dim] or np.array_equal(own[dim], others[dim]) for dim in own)
        )


def boxes(shape: tuple[int, ...], limit: int = _ELEMENTS_AT_ONCE) -> Iterator[Box]:
    """Slices that cover an array, each contiguous and of at most `limit` elements."""
    steps = [max(limit // max(math.prod(shape[axis + 1 :]), 1), 1) for axis in range(len(shape))]
    return itertools.product(
        *(
            [slice(start, min(start + step, length)) for start in range(0, length, step)]
            for length, step in zip(shape, steps, strict=True)
        )
    )


def share_of_boxes(
    layout: Layout, names: Container[str], rank: int, ranks: int
) -> Iterator[tuple[str, Box]]:
    """One rank's share of the boxes that cover these datasets."""
    every = (
        (name, box)
        for name, (_, dtype) in layout.datasets.items()
        if name in names
        for box in boxes(layout.shape(name), _BYTES_AT_ONCE // np.dtype(dtype).itemsize)
    )
    return itertools.islice(every, rank, None, ranks)


def boxes_between(shape: tuple[int, ...], start: int, stop: int) -> Iterator[Box]:
    """A few boxes that cover a range of flat indices, in order."""
    if not shape:
        yield ()
        return
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    while start < stop:
        axis = next(n for n, s in enumerate(strides) if start % s == 0 and start + s <= stop)
        first = [int(index) for index in np.unravel_index(start, shape)]
        count = min((stop - start) // strides[axis], shape[axis] - first[axis])
        lengths = (1,) * axis + (count, *shape[axis + 1 :])
        yield tuple(slice(low, low + n) for low, n in zip(first, lengths, strict=True))
        start += count * strides[axis]


def checksums(values: Array, task_dims: int = 0) -> Array:
    """One number for each task. It is a sum to which NaN adds nothing, so that it does not depend
    on padding, nor on which rank wrote which part."""
    numbers = np.ascontiguousarray(values).reshape(*values.shape[:task_dims], -1)
    numbers = numbers.view(numbers.real.dtype)
    bits = numbers.view(f"u{numbers.itemsize}") + _PRESENCE
    return np.asarray(np.add.reduce(bits, axis=-1, where=numbers == numbers))  # false for NaN


def checksum(values: Array) -> int:
    return int(checksums(values)) if values.size else 0


def stored_checksum(total: Any) -> Any:
    """What stands in the file for a finished task. It is never 0."""
    return np.asarray(total, np.uint64) | np.uint64(1)  # NumPy 1 cannot mix these with an int


def blank(dtype: Any) -> Any:
    return {"f": np.nan, "c": complex(np.nan, np.nan), "u": 0, "S": b""}[np.dtype(dtype).kind]


def blanks(box: Box, dtype: Any) -> Array:
    return np.full([part.stop - part.start for part in box], blank(dtype), dtype)


def corner(box: Box) -> tuple[int, ...]:
    return tuple(part.start for part in box)


def filled_shape(values: Array) -> list[int]:
    """Without the padding of NaN."""
    is_filled, axes = ~np.isnan(values), range(values.ndim)
    along = [is_filled.any(axis=tuple({*axes} - {axis})) for axis in axes]
    return [len(np.trim_zeros(each, "b")) for each in along]


class ResultFile:
    """A result, open for reading. Its checksums are read first, so it may be in use by a writer."""

    def __init__(self, file: Any) -> None:
        self.file = file
        attributes = {
            name: json.loads(value) if name in JSON_ATTRIBUTES else value
            for name, value in file.attrs.items()
        }
        axes = {name: _values(file[name]) for name in attributes.pop("task_dimensions")}
        self.layout = layout = Layout(axes, attributes, has_reasons=REASONS in file)
        for name in file.keys() - {"tasks", *axes}:
            if h5py.h5ds.is_scale(file[name].id):
                # Whole numbers here only count the entries, and may be as many as the data.
                is_index = file[name].dtype.kind == "i"
                labels = np.arange(len(file[name])) if is_index else _values(file[name])
                layout.coordinates[name] = labels
                if "padded" in file[name].attrs:
                    layout.padded.add(name)
        for name in json.loads(file["tasks"].attrs["variables"]):
            dims = tuple(dim[0].name[1:] for dim in file[name].dims)
            layout.variables[name] = Variable(dims[len(axes) :], file[name].dtype.name)
        for name in (*layout.variables, *layout.coordinates):
            if "units" in (found := file[name].attrs):
                layout.descriptions[name] = Description(found["long_name"], found["units"])
        self.stored: Array = np.asarray(file[CHECKSUMS][()])  # each task's checksum, or 0

    def checksums(self, reader: int = 0, readers: int = 1) -> Array:
        """Of the data as they stand. The results of several readers add up to the whole."""
        totals = np.zeros(self.stored.shape, np.uint64)
        for name, box in share_of_boxes(self.layout, self.layout.variables, reader, readers):
            tasks: Any = (*box[: totals.ndim], ...)
            totals[tasks] += checksums(np.asarray(self.file[name][box]), totals.ndim)
        return totals

    def finished(self) -> Array:
        """The tasks whose data match their stored checksums."""
        return np.asarray(self.stored == stored_checksum(self.checksums()))

    def is_finished(self, task: tuple[int, ...]) -> bool:
        """As `finished`, but only this task is read."""
        parts = (self.file[name][task + box] for name, box in self.layout.boxes_of_task())
        total = sum(checksum(np.asarray(part)) for part in parts)
        return bool(self.stored[task] == stored_checksum(total % 2**64))

    def failures(self) -> dict[tuple[int, ...], str]:
        if not self.layout.has_reasons:
            return {}
        found = {}
        for box in boxes(self.stored.shape, 2**16):
            reasons = np.asarray(self.file[REASONS][box])
            for index in map(tuple, np.argwhere(reasons != b"")):
                task = tuple(int(part.start + i) for part, i in zip(box, index, strict=True))
                found[task] = reasons[index].decode(errors="ignore")
        return found


def is_result(path: Path) -> bool:
    with suppress(OSError), path.open("rb", BUFFER) as stream, h5py.File(stream, "r") as file:
        return "format_version" in file.attrs and CHECKSUMS in file
    return False


@contextmanager
def read(path: str | Path) -> Iterator[ResultFile]:
    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such result file.")
    with ExitStack() as cleanup:
        # Through a Python file, HDF5 takes no lock, and does not mind who else has the file open.
        stream = cleanup.enter_context(Path(path).open("rb", BUFFER))
        if not h5py.is_hdf5(path):
            raise InputError(f"{path}: this is not an HDF5 file, so it is not a tfmpi result.")
        try:
            file = cleanup.enter_context(h5py.File(stream, "r"))
            _refuse_foreign(path, file)
            result = ResultFile(file)
        except InputError:
            raise
        except (OSError, KeyError, RuntimeError, IndexError, ValueError, TypeError) as error:
            if isinstance(error, OSError) and error.errno:
                raise
            cause = str(error).splitlines()[0]
            raise InputError(
                f"{path}: this file is damaged ({cause}). Restore it from a copy."
            ) from None
        yield result


def _refuse_foreign(path: str | Path, file: Any) -> None:
    version = file.attrs.get("format_version")
    if not isinstance(version, np.integer) or (version <= VERSION and "tasks" not in file):
        raise InputError(f"{path}: this HDF5 file was not written by tfmpi.")
    if version > VERSION:
        raise InputError(
            f"{path}: this has format version {version}, newer than the {VERSION} that "
            "this tfmpi reads. Upgrade tfmpi."
        )


def describe_task(axes: dict[str, Array], index: tuple[int, ...]) -> str:
    values = (values[i] for values, i in zip(axes.values(), index, strict=True))
    return ", ".join(f"{name} = {label(value)}" for name, value in zip(axes, values, strict=True))


def label(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _values(dataset: Any) -> Array:
    return np.asarray(dataset.asstr()[()].tolist() if dataset.dtype.kind == "O" else dataset[()])

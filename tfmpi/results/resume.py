"""Opening the output of a run: creating it, or comparing and extending what it holds."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.results import axes, store
from tfmpi.results import format as file_format
from tfmpi.results.arrays import grown, specs_of
from tfmpi.results.format import Layout, ResultFile

Settings = dict[str, Any]  # as JSON
# Adds the keys that recorded settings leave to their defaults.
FillDefaults = Callable[[Settings], Settings]


def extend(path: Path, wanted: Layout, fill_defaults: FillDefaults) -> None:
    """Give the file the wanted tasks too, if it holds the same physics."""
    advice = "Choose another output, or start afresh with --overwrite or by deleting the file."
    try:
        with file_format.read(path) as old:
            if differences := list(physics_differences(old.layout, wanted, fill_defaults)):
                raise InputError(f"{path} holds a different study: {'; '.join(differences)}.")
            layout = _joined(old.layout, wanted, path)
            kept = _without_torn_tasks(old)
            if kept is not None or _outline(layout) != _outline(old.layout):
                store.write(path, layout, [(old, kept)])
    except InputError as error:
        raise InputError(f"{error}\n{advice}") from None


def physics_differences(old: Layout, new: Layout, fill_defaults: FillDefaults) -> Iterator[str]:
    was, now = old.attributes["input"], new.attributes["input"]
    if "script" not in (old.attributes["kind"], new.attributes["kind"]):
        was, now = fill_defaults(was), fill_defaults(now)
        # A sweep over field files may gain and lose some.
        files_then, files_now = was["files"], now["files"]
        was, now = was | {"files": files_now | files_then}, now | {"files": files_then | files_now}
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


def _joined(old: Layout, new: Layout, path: Path) -> Layout:
    """Nothing is dropped: values that this run leaves out stay in the file."""
    if old.attributes["shard"] != new.attributes["shard"]:
        raise InputError(
            f"{path} holds shard {old.attributes['shard']}, not {new.attributes['shard']}."
        )
    _warn_of_changed_task(old.attributes.get("task", {}), new.attributes.get("task", {}), path)
    layout = dataclasses.replace(
        old,
        axes={name: axes.union(name, values, new.axes[name]) for name, values in old.axes.items()},
        attributes=_joined_attributes(old.attributes, new.attributes),
        descriptions=old.descriptions | new.descriptions,
    )
    layout = grown(layout, [specs_of(new)], 0)
    layout.attributes.pop("requests", None)
    if requests := axes.joined_requests(old, new, layout):
        layout.attributes["requests"] = requests
    return layout


def _warn_of_changed_task(old: dict[str, str], new: dict[str, str], path: Path) -> None:
    """No refusal, since it may be a repair, or a switch that leaves the physics alone."""
    # The first release recorded fewer kinds of value. A name that is really new changes the code.
    if changes := list(_differences("", old, {name: new.get(name) for name in old})):
        warnings.warn(
            f"the task has changed since {path} was written, and old and new results will "
            f"be mixed: {'; '.join(changes)}.",
            stacklevel=1,
        )


def _joined_attributes(old: Settings, new: Settings) -> Settings:
    attributes = old | new
    if old["kind"] != "script":
        attributes["input"] = new["input"] | {
            "files": old["input"]["files"] | new["input"]["files"]
        }
    is_same_setup = (
        old["solver"]["options"] == new["solver"]["options"]
        and old["versions"] == new["versions"]
        and old.get("task") == new.get("task")
        and "algorithms" in old["solver"]
    )
    if is_same_setup:
        attributes["solver"] = old["solver"]  # to which this run will add its algorithms
    else:
        earlier = {name: old[name] for name in ("solver", "versions", "task") if name in old}
        attributes["earlier_runs"] = [*old.get("earlier_runs", []), earlier]
    return attributes


def _outline(layout: Layout) -> Any:
    scales = {name: values.tolist() for name, values in (layout.axes | layout.coordinates).items()}
    return scales, layout.variables, layout.attributes, layout.descriptions


def _without_torn_tasks(result: ResultFile) -> Array | None:
    """The tasks to keep, if some were cut off in mid-write or damaged."""
    sums = result.checksums()
    is_torn = (result.stored != file_format.stored_checksum(sums)) & (
        (sums != 0) | (result.stored != 0)
    )
    if result.layout.frame_marker:
        is_torn &= result.stored != 0  # the frames so far, from which a checkpoint goes on
    return ~is_torn if is_torn.any() else None

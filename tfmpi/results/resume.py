"""Whether a result holds the same study as a run, and the layout that has the tasks of both."""

import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tfmpi._warnings import warn
from tfmpi.errors import InputError
from tfmpi.results import arrays, axes
from tfmpi.results.format import Layout

Settings = dict[str, Any]  # as JSON
# Adds the keys that recorded settings leave to their defaults.
FillDefaults = Callable[[Settings], Settings]
# A file's settings with today's number of steps, if it had fewer.
Lengthened = Callable[[Layout], Settings | None]
# Attributes that only say how to show a result, so that an input may also withdraw them.
_PRESENTATION = [
    "order",
    "energy_unit",
    "energy_unit_name",
    "lattice_constant",
    "velocity",
    "sweep_units",
    "plot",
]


def extended(
    path: Path, old: Layout, new: Layout, fill_defaults: FillDefaults, lengthened: Lengthened
) -> tuple[Layout, int | None]:
    """The file's layout with the new tasks too; and if its tasks are to go on, how many of their
    frames stay. Nothing is dropped: values that this run leaves out stay in the file."""
    old, frames = _with_todays_choices(old, new), None
    if (settings := lengthened(old)) is not None:
        old, frames = _longer(old, new, settings)
    was, now = old.attributes, new.attributes
    if differences := list(physics_differences(old, new, fill_defaults)):
        raise InputError(f"{path} holds a different study: {'; '.join(differences)}.")
    if was["shard"] != now["shard"]:
        raise InputError(f"{path} holds shard {was['shard']}, not {now['shard']}.")
    if not old.is_of_format_1:  # whose task is judged by its numbers
        _warn_of_changed_task(was.get("task", {}), now.get("task", {}), path)
    layout = arrays.joined(old, [new])
    layout.axes = {name: axes.union(name, old.axes[name], new.axes[name]) for name in old.axes}
    layout.attributes = _joined_attributes(was, now)
    layout.attributes.pop("requests", None)
    if requests := axes.joined_requests(old, new, layout):
        layout.attributes["requests"] = requests
    return layout, frames


def _with_todays_choices(old: Layout, new: Layout) -> Layout:
    """In format 1 the scheme and the regulator meant other things, so that their text cannot be
    compared. The plan compares their effect."""
    if not old.is_of_format_1 or "script" in (old.attributes["kind"], new.attributes["kind"]):
        return old
    was, now = old.attributes["input"], new.attributes["input"]["model"]
    model = {name: v for name, v in was.get("model", {}).items() if name != "regulator"}
    model |= {name: now[name] for name in now.keys() & {"scheme", "regulator"}}
    return dataclasses.replace(old, attributes=old.attributes | {"input": was | {"model": model}})


def _longer(old: Layout, new: Layout, settings: Settings) -> tuple[Layout, int]:
    """With the new labels of the frames, and the number of frames whose labels stay."""
    assert old.frame_marker
    for name in old.axes.keys() & new.axes.keys():
        if (axes.positions(old.axes[name], new.axes[name]) < 0).any():
            raise InputError(
                f"more steps apply to all tasks in the file, but this run leaves out values of "
                f"{name}. Include them."
            )
    (dim,) = old.variables[old.frame_marker].dims
    was, now = old.coordinates[dim], new.coordinates.get(dim, np.empty(0))
    frames, coordinates = len(was), dict(old.coordinates)
    if len(now) >= len(was):
        frames, coordinates[dim] = int((was == now[: len(was)]).sum()), now
    attributes = old.attributes | {"input": settings}
    return dataclasses.replace(old, attributes=attributes, coordinates=coordinates), frames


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


def _warn_of_changed_task(old: dict[str, str], new: dict[str, str], path: Path) -> None:
    """No refusal, since it may be a repair, or a switch that leaves the physics alone."""
    # A new name changes the code too.
    if changes := list(_differences("", old, {name: new.get(name) for name in old})):
        warn(
            f"the task has changed since {path} was written, and old and new results will "
            f"be mixed: {'; '.join(changes)}."
        )


def _joined_attributes(old: Settings, new: Settings) -> Settings:
    attributes = {name: value for name, value in old.items() if name not in _PRESENTATION} | new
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

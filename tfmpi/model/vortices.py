"""The vortices of a superconductor, as users give them."""

import math
from typing import Any, NamedTuple

import numpy as np

from tfmpi import _arguments as check
from tfmpi.errors import InputError
from tfmpi.model.lattice import Lattice, Wall

Position = tuple[float, ...]  # x and y, and perhaps the winding


class Vortex(NamedTuple):
    square: tuple[int, int]  # by its lower-left corner
    winding: int | None


def checked_vortices(given: Any) -> tuple[Position, ...] | None:
    if given is None:
        return None
    check.refuse_unit("vortices", given)
    is_list = np.iterable(given) and not isinstance(given, str)
    if not is_list or any(np.shape(np.asarray(one, object)) not in ((2,), (3,)) for one in given):
        problem = "give a list of positions [x, y] or [x, y, winding], such as [[4.5, 4.5]], or []."
        raise InputError(problem, "vortices", given)
    checked = []
    for number, (x, y, *winding) in enumerate(given):
        key = f"vortices.{number}"
        turns = [check.whole(key, value, least=-(10**6)) for value in winding]
        checked.append((check.real(key, x), check.real(key, y), *turns))
    return tuple(checked)


def placed(positions: tuple[Position, ...], lattice: Lattice) -> list[Vortex]:
    vortices = []
    for number, position in enumerate(positions):
        x, y = (math.floor(value + 1e-9) for value in position[:2])
        for name, corner, size, end in zip("xy", (x, y), lattice.size, lattice.ends, strict=True):
            first, stop = (0, size - 1) if isinstance(end, Wall) else (-1, size)
            if not first <= corner < stop:
                raise InputError(
                    f"this lies outside the lattice. Give {first} <= {name} < {stop}, in sites.",
                    f"vortices.{number}",
                    list(position),
                )
        winding = int(position[2]) if len(position) > 2 else None
        vortices.append(Vortex((x % lattice.nx, y % lattice.ny), winding))
    return vortices


def windings(vortices: list[Vortex], net_flux: float) -> list[int]:
    """A vortex that was given none has the one that the flux favours."""
    favoured = -1 if net_flux > 1e-6 else 1
    return [favoured if vortex.winding is None else vortex.winding for vortex in vortices]


def unfit_for_a_torus(vortices: list[Vortex], net_flux: float) -> str:
    """Why these windings do not fit the flux, or else nothing."""
    quanta = round(net_flux / (2 * math.pi))
    total = sum(windings(vortices, 2 * math.pi * quanta))
    if total == -2 * quanta:
        return ""
    way_out = f"Give {2 * abs(quanta)} vortices, without windings of their own"
    if not quanta:
        way_out = "Give as many with the winding -1 as with +1, or add a flux, or use walls"
    return (
        f"the windings add up to {total}, but a torus with {quanta} flux quanta h/e needs "
        f"{-2 * quanta}. {way_out}."
    )

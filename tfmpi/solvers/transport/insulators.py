"""Insulators, through which the doubler would tunnel whatever the gap.

Its slowest modes fall only as exp(−πx/ny). Where they would carry over 1% of a result, the default
scheme solves again with a regulator as large as the local gap, up to 1. No right result changes.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csgraph

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.model.fields import chunks
from tfmpi.model.regulator import MAX_FOR_A_GAP
from tfmpi.model.system import System
from tfmpi.solvers.transport.modes import ContactModes
from tfmpi.solvers.transport.star import Scatterer, with_mirrors

# Above this a wire's perfectly transmitted mode would give a false alarm.
MAX_INSULATING = 1e-3
MAX_SHARE = 0.01
_MAX_GAPPED_SHARE = 0.5  # the gapped doubler decays as fast as the physical cone, and no faster
_ROUNDING = 1e-27  # of a probability, against that of all that crosses the sample

T = TypeVar("T")


class Leak(NamedTuple):
    """share: that of the doubler in what crosses the insulator. NaN if the contacts cannot tell.
    rate: at which the amplitude falls from site to site.
    needs_floor: whether the doubler would decay just as a physical wave does, under the local gap.
    """

    share: float = 0.0
    rate: float = 0.0
    needs_floor: bool = False


class Cut(NamedTuple):
    """crossing: the transmission from these contacts to all the others."""

    contacts: Array
    crossing: float


def without_the_doubler(
    device: System, solve: Callable[[System], tuple[T, Leak]]
) -> tuple[T, Leak]:
    """What `solve` gives, if need be with the doubler gapped. A user's own regulator is kept."""
    found, first = solve(device)
    if first.share <= MAX_SHARE or not device.regulator.is_default:
        return found, first
    gap, is_unknown = _largest_gap(device), math.isnan(first.share)
    if is_unknown and not gap:
        return found, first
    again, leak, size = _gapped(device, solve, gap, first)
    # A regulator M changes the physical rate too, by about M/8 times its square. Where the doubler
    # was only suspected, the change must be clearly larger than that.
    margin = 0.02 + size * first.rate / 4 if is_unknown or not gap else 0
    if leak.rate <= (1 + margin) * first.rate:
        return found, leak
    if not gap and device.keeps_time_reversal:
        raise failure(device)
    return again, leak


def _gapped(
    device: System, solve: Callable[[System], tuple[T, Leak]], gap: float, first: Leak
) -> tuple[T, Leak, float]:
    """With the least regulator that stops the doubler, and its size. It follows the local gap, and
    has a uniform floor where something else has opened the gap."""
    floor = 0.0 if gap and not first.needs_floor else min(2 * first.rate, MAX_FOR_A_GAP)
    found, leak = least = solve(dataclasses.replace(device, gap_floor=floor))
    while leak.share > _MAX_GAPPED_SHARE and floor < MAX_FOR_A_GAP:
        floor = min(2 * max(floor, gap, leak.rate), MAX_FOR_A_GAP)
        found, leak = solve(dataclasses.replace(device, gap_floor=floor))
    if not leak.share > _MAX_GAPPED_SHARE:
        return found, leak, max(floor, gap)
    if gap < MAX_FOR_A_GAP:
        raise failure(device)
    return *least, gap  # such a gap stands for a wall, and is as opaque as the lattice can be


def failure(device: System) -> ConvergenceError:
    cause = "no regulator stops it"
    if device.keeps_time_reversal and not _largest_gap(device):
        cause = "a regulator would break this model's time reversal"
    return ConvergenceError(
        "these waves decay more slowly in the lattice's second cone at (π, π) than in the physical "
        f"one, and {cause}. Ask for less decay: a shorter sample, fewer exponents, or a finer "
        "lattice, on which the gap is smaller."
    )


def findings(device: System, leak: Leak) -> list[str]:
    """For a user who has turned the default regulator off."""
    if device.regulator.is_default or not leak.share > MAX_SHARE:
        return []
    return [
        "the lattice's second cone at (π, π) carries this result, since it decays slowly whatever "
        "the gap. Use the default scheme and regulator, which gap it."
    ]


def _largest_gap(device: System) -> float:
    return float(max(device.regulator.for_the_gap(n).max() for n in chunks(device.lattice.size)))


def insulated(modes: ContactModes, closed: Scatterer) -> list[Cut]:
    """The groups of contacts from which hardly anything reaches the others."""
    contact = modes.contact[closed.labels]
    numbers = np.unique(contact)
    members = (contact == numbers[:, None]).astype(float)
    passing = members @ abs(closed.matrix) ** 2 @ members.T
    if (passing[1:, :1] >= MAX_INSULATING).all():
        return []
    count, labels = csgraph.connected_components(passing >= MAX_INSULATING, directed=False)
    groups = [labels == label for label in range(count) if count > 1]
    return [Cut(numbers[group], passing[~group][:, group].sum()) for group in groups]


def leak_of(device: System, of_edges: Array, sources: list[int]) -> Leak:
    """The worst of those that start at these contacts. The test needs the transverse momenta of
    ideal contacts, which stand in for any leads or filters."""
    modes = ContactModes(device, channels={})
    in_modes = modes.in_modes(of_edges)
    closed, leaks = with_mirrors(in_modes, modes.reflection), []
    for cut in insulated(modes, closed):
        if cut.crossing and np.isin(cut.contacts, sources).any():
            length = device.lattice.size[device.terminals[cut.contacts[0]].axis]
            share = _share(device, modes, in_modes, closed, cut)
            leaks.append(Leak(share, -math.log(cut.crossing) / (2 * length)))
    return max(leaks, key=lambda leak: np.nan_to_num(leak.share, nan=MAX_SHARE), default=Leak())


def _share(
    device: System, modes: ContactModes, in_modes: Array, closed: Scatterer, cut: Cut
) -> float:
    """With the modes nearest the pole (p) opened beside the low ones (l), what goes that way is
    about t_lp t_pp⁻¹ t_pl."""
    is_source, crossing = np.isin(modes.contact, cut.contacts), cut.crossing
    if crossing < _ROUNDING * _probability(in_modes[~is_source][:, is_source]):
        return 1.0
    if device.keeps_time_reversal and device.gaps.are_absent:
        return 0.0  # the doubler is then no slower than the physical cone
    # Under a mass above about 0.8, modes that the contacts partly pass decay most slowly.
    is_high, is_own = modes.reflection[closed.labels] > 0, is_source[closed.labels]
    if _probability(closed.matrix[~is_own & is_high][:, is_own & is_high]) > 0.9 * crossing:
        return 1.0
    opened = with_mirrors(in_modes, np.where(modes.is_nearest_to_pole, 0, modes.reflection))
    is_source, is_pole = is_source[opened.labels], modes.is_nearest_to_pole[opened.labels]

    def passing(to_pole: bool, from_pole: bool) -> Array:
        rows, columns = ~is_source & (is_pole == to_pole), is_source & (is_pole == from_pole)
        return np.asarray(opened.matrix[rows][:, columns])

    # In any long wire one channel is left, and the estimate equals the whole. That channel is the
    # pole's only if it prefers those modes to all the others.
    if _probability(passing(True, True)) <= 3 * crossing:
        return math.nan
    detour = (
        passing(False, True) @ np.linalg.pinv(passing(True, True), 1e-10) @ passing(True, False)
    )
    return _probability(detour) / crossing


def _probability(amplitudes: Array) -> float:
    return float(np.vdot(amplitudes, amplitudes).real)

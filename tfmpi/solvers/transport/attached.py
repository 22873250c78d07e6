"""The leads of a device, which are kept from sample to sample, and its joining with them."""

import functools
from contextlib import suppress
from typing import NamedTuple

import cachetools
import numpy as np
from scipy import linalg

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, keys_within
from tfmpi.model.lead import LeadLine, lead_line
from tfmpi.model.system import System
from tfmpi.solvers.transport.cells import between_terminals
from tfmpi.solvers.transport.lead_modes import band_edge, lead_matrices
from tfmpi.solvers.transport.star import block, with_leads

_MAX_KEPT_BYTES = 2e8
_STEPS_FROM_AN_EDGE = 1e-7, 1e-6, 1e-5, 1e-4


class LeadEnd(NamedTuple):
    """matrix: between the open edges of its contact and then its channels.
    charges: 1 for each channel of electrons, and then −1 for each of holes.
    sidebands: the harmonic of each channel.
    """

    matrix: Array
    charges: Array
    sidebands: Array


def lead_lines(device: System) -> dict[int, LeadLine]:
    """By the number of their contact."""
    lines = {}
    for number, terminal in enumerate(device.terminals):
        if terminal.is_lead:
            with keys_within(f"contacts.{number}"):
                lines[number] = lead_line(device, terminal)
    return lines


def ends_near(
    device: System, lines: dict[int, LeadLine], energy: float
) -> tuple[float, dict[int, LeadEnd]]:
    """A channel without a velocity carries nothing. So on a band edge or a flat band, this takes
    the nearest energy at which the leads can be solved, on the side that has fewer channels."""
    for step in (0, *_STEPS_FROM_AN_EDGE):
        found = []
        for near in sorted({energy - step, energy + step}):
            with suppress(ConvergenceError):
                found.append((near, _lead_ends(device, lines, near)))
        if len(found) == 1 + bool(step):
            return min(found, key=lambda pair: sum(len(end.charges) for end in pair[1].values()))
    raise band_edge(energy)


def _lead_ends(device: System, lines: dict[int, LeadLine], energy: float) -> dict[int, LeadEnd]:
    """With their ports ordered as the device's, and in its gauge."""
    ends, charges = {}, device.spinor.charges[::2]
    for number, line in lines.items():
        with keys_within(f"contacts.{number}"):
            matrix, channels, sidebands = solved_line(line, energy)[
                device.terminals[number].is_high
            ]
        ports = np.add.outer(len(line.order) * np.arange(len(charges)), line.order).ravel()
        order = np.append(ports, np.arange(len(ports), len(matrix)))
        phases = np.exp(1j * np.append(np.outer(charges, line.gauge), np.zeros(len(channels))))
        turned = np.outer(phases, phases.conj()) * block(matrix, order, order)
        ends[number] = LeadEnd(turned, channels, sidebands)
    return ends


def attach(device: System, ends: dict[int, LeadEnd], of_edges: Array) -> Array:
    """The scattering matrix in which each lead's channels replace its open edges."""
    edges = _edges(device)
    return with_leads(of_edges, [(edges[n], end.matrix) for n, end in ends.items()]).matrix


def entering(device: System, ends: dict[int, LeadEnd], of_edges: Array, sent: Array) -> Array:
    """The amplitudes [edge, state] that enter the sample, for those that are sent in by the
    channels of the leads and by the other open edges."""
    backs, injects = [], []
    for number, count in enumerate(map(len, _edges(device))):
        rows = ends[number].matrix[:count] if number in ends else np.eye(count, 2 * count, count)
        backs.append(rows[:, :count])
        injects.append(rows[:, count:])
    loop = linalg.block_diag(*backs) @ of_edges
    return np.linalg.solve(np.eye(len(loop)) - loop, linalg.block_diag(*injects) @ sent)


def _edges(device: System) -> list[Array]:
    """The numbers of each contact's open edges."""
    stops = len(device.spinor.flavours) * np.cumsum([len(each.cells) for each in device.terminals])
    return np.split(np.arange(stops[-1]), stops[:-1])


@cachetools.cached(  # type: ignore[untyped-decorator]
    cachetools.LRUCache(_MAX_KEPT_BYTES, getsizeof=lambda ends: 2 * ends[0].matrix.nbytes + 1e4),
    key=lambda line, energy: (line.digest, energy),
    info=True,
)
def solved_line(line: LeadLine, energy: float) -> list[LeadEnd]:
    """The lead on the low and on the high side of a sample."""
    system, cells = line.system, len(line.links)
    charges = np.tile(np.repeat(system.spinor.charges[::2], cells), 2)
    halves = np.outer([-0.5, 0.5], np.tile(line.links, len(system.spinor.flavours))).ravel()
    phases = np.exp(1j * charges * halves * system.rule.widths[-1])
    is_plain = not (np.ptp(line.links) or system.regulator.acts() or system.lattice.region)
    has_pole = is_plain and system.lattice.has_pole(1 - system.terminals[0].axis)

    @functools.cache
    def whole_line(energy: float) -> Array:
        matrix = np.outer(phases.conj(), phases) * between_terminals(system, energy)
        return _with_the_pole_closed(matrix, cells) if has_pole else matrix

    def of_ports(own: Array) -> tuple[Array, Array]:
        return lead_matrices(lambda e: block(whole_line(e), own, own), energy, charges[own], cells)

    # Harmonics are solved apart, so that no channel mixes them. So are holes, without pairing.
    sidebands = np.tile(np.repeat(system.spinor.sidebands[::2], cells), 2)
    kinds = 2 * sidebands + (charges < 0) * (not system.has("pairing"))
    sectors = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    matrices, holes = zip(*map(of_ports, sectors), strict=True)
    # The ports come in their own order, then the channels of electrons, and then those of holes.
    places, of_channels = [], []
    for own, is_hole in zip(sectors, holes, strict=True):
        places += [*own[: len(own) // 2], *(len(charges) + is_hole)]
        of_channels += [sidebands[own[0]]] * len(is_hole)
    order, is_hole = np.argsort(places, kind="stable"), np.concatenate(holes)
    labels = np.array([1 - 2 * is_hole, of_channels], int)[:, np.argsort(is_hole, kind="stable")]
    sides = [linalg.block_diag(*parts) for parts in zip(*matrices, strict=True)]
    return [LeadEnd(block(side, order, order), *labels) for side in sides]


def _with_the_pole_closed(line: Array, cells: int) -> Array:
    """On a tube of even width, the wave that alternates round it has no physical field, and crosses
    every line untouched. The lead reflects it instead, with a phase that makes no resonance."""
    signs = (-1.0) ** np.arange(cells)
    on_pole = np.kron(np.eye(len(line) // cells), np.outer(signs, signs) / cells)
    return np.asarray(line - line @ on_pole + np.exp(1j) * on_pole)

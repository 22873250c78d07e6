"""The leads of a device, which are kept from sample to sample, and its joining with them."""

import functools
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import cachetools
import numpy as np
from scipy import linalg

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, keys_within
from tfmpi.model.lead import LeadLine, lead_line
from tfmpi.model.system import System
from tfmpi.solvers.transport.cells import between_terminals
from tfmpi.solvers.transport.lead_modes import Modes, band_edge, coupling, modes_of
from tfmpi.solvers.transport.leads import Coupling

_MAX_KEPT_BYTES = 2e8
_STEPS_FROM_AN_EDGE = 1e-7, 1e-6, 1e-5, 1e-4


class LeadEnd(NamedTuple):
    """charges: 1 for each channel of electrons, and then −1 for each of holes."""

    coupling: Coupling
    charges: Array


@dataclass(frozen=True, eq=False)
class _Solved:
    modes: Modes
    charges: Array
    ends: dict[bool, Coupling]  # on the high and the low side, as far as they were needed

    @property
    def size(self) -> int:
        return 8 * self.modes.decaying[0].nbytes + 8 * self.modes.channels[0].nbytes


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
    ends, flavours = {}, device.spinor.flavours
    for number, line in lines.items():
        with keys_within(f"contacts.{number}"):
            solved, is_high = solved_line(line, energy), device.terminals[number].is_high
        if is_high not in solved.ends:
            solved.ends[is_high] = coupling(solved.modes, is_high, energy)
        back, inject, collect, direct = solved.ends[is_high]
        ports = np.add.outer(len(line.order) * np.arange(len(flavours)), line.order).ravel()
        phases = np.exp(1j * np.outer([flavour.charge for flavour in flavours], line.gauge)).ravel()
        turned = Coupling(
            back=np.outer(phases, phases.conj()) * back[ports][:, ports],
            inject=phases[:, None] * inject[ports],
            collect=collect[:, ports] * phases.conj(),
            direct=direct,
        )
        ends[number] = LeadEnd(turned, solved.charges)
    return ends


def attach(device: System, ends: dict[int, LeadEnd], of_edges: Array) -> tuple[Array, Array]:
    """The scattering matrix in which each lead's channels replace its open edges, and the map from
    those to the amplitudes that enter by the edges. Like the edges, they are ordered by contact."""
    matrix, flavours = -of_edges, len(device.spinor.flavours)  # as the network has it
    counts = [flavours * len(terminal.cells) for terminal in device.terminals]
    edges = [slice(*both) for both in pairwise(accumulate([0, *counts]))]
    leads = {number: end.coupling for number, end in ends.items()}
    injects = [leads[n].inject if n in leads else np.eye(count) for n, count in enumerate(counts)]
    columns = [matrix[:, own] for own in edges]
    leaving = np.hstack([c @ injects[n] if n in leads else c for n, c in enumerate(columns)])

    closed = np.concatenate([np.arange(len(matrix))[edges[number]] for number in leads])
    from_closed = np.hstack([columns[number] for number in leads])

    def reflected(waves: Array) -> Array:
        return np.vstack([lead.back @ waves[edges[number]] for number, lead in leads.items()])

    returned = np.linalg.solve(np.eye(len(closed)) - reflected(from_closed), reflected(leaving))
    leaving += from_closed @ returned
    rows = [leaving[own] for own in edges]
    result = np.vstack(
        [leads[n].collect @ row if n in leads else row for n, row in enumerate(rows)]
    )
    direct = (leads[n].direct if n in leads else 0 * injects[n] for n in range(len(counts)))
    result += linalg.block_diag(*direct)
    entering = linalg.block_diag(*injects).astype(complex)
    entering[closed] += returned
    return -result, entering


@cachetools.cached(  # type: ignore[untyped-decorator]
    cachetools.LRUCache(_MAX_KEPT_BYTES, getsizeof=lambda solved: solved.size + 1e4),
    key=lambda line, energy: (line.digest, energy),
    info=True,
)
def solved_line(line: LeadLine, energy: float) -> _Solved:
    """Without pairing, electrons and holes are solved apart, so that no channel mixes them."""
    system, cells = line.system, len(line.links)
    charges = np.tile(np.repeat([flavour.charge for flavour in system.spinor.flavours], cells), 2)
    halves = np.outer([-0.5, 0.5], np.tile(line.links, len(system.spinor.flavours))).ravel()
    phases = np.exp(1j * charges * halves * system.rule.widths[-1])
    is_plain = not (np.ptp(line.links) or system.regulator.acts() or system.lattice.region)
    has_pole = is_plain and system.lattice.has_pole(1 - system.terminals[0].axis)

    @functools.cache
    def whole_line(energy: float) -> Array:
        matrix = np.outer(phases.conj(), phases) * between_terminals(system, energy)
        return _with_the_pole_closed(matrix, cells) if has_pole else matrix

    def of_ports(is_used: Array) -> list[Array]:
        modes = modes_of(lambda at: whole_line(at)[is_used][:, is_used], energy, cells)
        bases = [*modes.channels, *modes.decaying]
        padded = [np.zeros((len(charges), basis.shape[1]), complex) for basis in bases]
        for target, basis in zip(padded, bases, strict=True):
            target[is_used] = basis
        return padded

    sectors = (
        [charges != 0] if system.has("pairing") else [charges == q for q in np.unique(charges)]
    )
    *channels, forwards, backwards = map(np.hstack, zip(*map(of_ports, sectors), strict=True))
    is_hole = [charges @ abs(basis) ** 2 < 0 for basis in channels]
    first, second = (
        b[:, np.argsort(h, kind="stable")] for b, h in zip(channels, is_hole, strict=True)
    )
    return _Solved(Modes((first, second), (forwards, backwards)), 1 - 2 * np.sort(is_hole[0]), {})


def _with_the_pole_closed(line: Array, cells: int) -> Array:
    """On a tube of even width, the wave that alternates round it has no physical field, and crosses
    every line untouched. The lead reflects it instead, with a phase that makes no resonance."""
    signs = (-1.0) ** np.arange(cells)
    on_pole = np.kron(np.eye(len(line) // cells), np.outer(signs, signs) / cells)
    return np.asarray(line - line @ on_pole + np.exp(1j) * on_pole)

"""The leads of a device, which are kept from sample to sample, and its joining with them."""

import functools
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tfmpi._types import Array
from tfmpi.errors import keys_within
from tfmpi.model.lead import LeadLine, lead_line
from tfmpi.model.system import System
from tfmpi.solvers.transport.cells import between_terminals
from tfmpi.solvers.transport.lead_modes import Modes, coupling, modes_of, on_the_pole
from tfmpi.solvers.transport.leads import Coupling

_MAX_KEPT_BYTES = 2e8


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


_kept: dict[tuple[bytes, float], _Solved] = {}


def lead_lines(device: System) -> dict[int, LeadLine]:
    """By the number of their contact."""
    lines = {}
    for number, terminal in enumerate(device.terminals):
        if terminal.is_lead:
            with keys_within(f"contacts.{number}"):
                lines[number] = line = lead_line(device, terminal)
                is_plain = not (line.links.any() or line.model.regulator.acts())
                if is_plain and line.model.lattice.has_pole(1 - terminal.axis):
                    raise on_the_pole()  # now, so that tfmpi check finds it
    return lines


def lead_ends(device: System, lines: dict[int, LeadLine], energy: float) -> dict[int, LeadEnd]:
    """With their ports ordered as the device's, and in its gauge."""
    ends, flavours = {}, device.spinor.flavours
    for number, line in lines.items():
        with keys_within(f"contacts.{number}"):
            solved, is_high = _solved(line, energy), device.terminals[number].is_high
        if is_high not in solved.ends:
            solved.ends[is_high] = coupling(solved.modes, is_high, energy)
        back, inject, collect, direct = solved.ends[is_high]
        ports = np.concatenate(
            [flavour.number * len(line.order) + line.order for flavour in flavours]
        )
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
    leaving = np.hstack(
        [part @ injects[n] if n in leads else part for n, part in enumerate(columns)]
    )

    closed = np.concatenate([np.arange(len(matrix))[edges[number]] for number in leads])
    from_closed = np.hstack([columns[number] for number in leads])

    def reflected(waves: Array) -> Array:
        return np.vstack([lead.back @ waves[edges[number]] for number, lead in leads.items()])

    returned = np.linalg.solve(np.eye(len(closed)) - reflected(from_closed), reflected(leaving))
    leaving += from_closed @ returned
    rows = [leaving[own] for own in edges]
    result = np.vstack(
        [leads[n].collect @ part if n in leads else part for n, part in enumerate(rows)]
    )
    result += linalg.block_diag(
        *(
            leads[n].direct if n in leads else np.zeros((size, size))
            for n, size in enumerate(counts)
        )
    )
    entering = linalg.block_diag(*injects).astype(complex)
    entering[closed] += returned
    return -result, entering


def _solved(line: LeadLine, energy: float) -> _Solved:
    key = line.digest, energy
    _kept[key] = _kept.pop(key) if key in _kept else _solve(line, energy)  # which is now the last
    while len(_kept) > 4 and sum(solved.size + 1e4 for solved in _kept.values()) > _MAX_KEPT_BYTES:
        del _kept[next(iter(_kept))]
    return _kept[key]


def _solve(line: LeadLine, energy: float) -> _Solved:
    """Without pairing, electrons and holes are solved apart, so that no channel mixes them."""
    model, cells = line.model, len(line.links)
    charges = np.tile(np.repeat([flavour.charge for flavour in model.spinor.flavours], cells), 2)
    halves = np.outer([-0.5, 0.5], np.tile(line.links, len(model.spinor.flavours))).ravel()
    phases = np.exp(1j * charges * halves)

    @functools.cache
    def whole_line(energy: float) -> Array:
        return np.outer(phases.conj(), phases) * between_terminals(model, energy)

    def of_ports(is_used: Array) -> list[Array]:
        modes = modes_of(lambda at: whole_line(at)[is_used][:, is_used], energy, cells)
        bases = [*modes.channels, *modes.decaying]
        padded = [np.zeros((len(charges), basis.shape[1]), complex) for basis in bases]
        for target, basis in zip(padded, bases, strict=True):
            target[is_used] = basis
        return padded

    sectors = [charges != 0] if model.has("pairing") else [charges == q for q in np.unique(charges)]
    *channels, forwards, backwards = map(np.hstack, zip(*map(of_ports, sectors), strict=True))
    is_hole = [charges @ abs(basis) ** 2 < 0 for basis in channels]
    first, second = (
        b[:, np.argsort(h, kind="stable")] for b, h in zip(channels, is_hole, strict=True)
    )
    return _Solved(Modes((first, second), (forwards, backwards)), 1 - 2 * np.sort(is_hole[0]), {})

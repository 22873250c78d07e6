"""Ideal contacts, which pass the low transverse modes and reflect those near the pole.

The transverse Hamiltonian of a contact's line of cells takes its outgoing movers to the incoming
ones by U diag(2 tan(k/2)) V†. The contact returns a = −iU diag(r) V† b, where the network gives b
from a, and r rises from 0 to 1 between k = π/2 and 3π/4.
"""

import numpy as np
from scipy import fft

from tfmpi._types import Array
from tfmpi.model.cell import Rule
from tfmpi.model.contacts import Terminal
from tfmpi.model.fields import chunks
from tfmpi.model.lattice import Wall
from tfmpi.model.spinor import SIGMA_X, SIGMA_Y
from tfmpi.model.system import System
from tfmpi.model.walls import EDGE_MOVERS, edge_reflection


class _Line:
    """The modes of joined cells, for electrons of one cone. Matrices are [any, cell or mode].

    This class itself is for the channels of a lead, which pass as they are.
    """

    nearest_to_pole = 0  # how many modes tie for that

    def __init__(self, count: int) -> None:
        self.momenta: Array = np.zeros(count)  # between 0 and π

    def times_incoming(self, matrix: Array) -> Array:
        """The product with iU."""
        return matrix

    def times_outgoing(self, matrix: Array) -> Array:
        """The product with V*."""
        return matrix


class _Ring(_Line):
    nearest_to_pole = 2

    def __init__(self, terminal: Terminal, phases: Array, rule: Rule) -> None:
        count, twist = len(phases), phases.sum()
        k = (2 * np.pi * np.arange(count) + twist) / count
        k = np.pi + 1e-9 - (np.pi + 1e-9 - k) % (2 * np.pi)  # a mode on the pole has k = +π
        self.momenta, self._ahead = abs(k), rule.half_step(k) - k / 2 if rule.size > 1 else None
        self._gauge = np.exp(1j * (twist * np.arange(count) / count - np.cumsum(phases) + phases))
        incoming, outgoing = _movers(terminal)
        coupling = incoming.conj() @ (SIGMA_Y, SIGMA_X)[terminal.axis] @ outgoing
        self._factors = 1j * coupling * np.where(k < 0, -1, 1)

    def times_incoming(self, matrix: Array) -> Array:
        product = self._mixed(fft.ifft(matrix * self._gauge, norm="ortho", overwrite_x=True), -1j)
        product *= self._factors
        return np.asarray(product)

    def times_outgoing(self, matrix: Array) -> Array:
        return self._mixed(fft.fft(matrix * self._gauge.conj(), norm="ortho", overwrite_x=True), 1j)

    def _mixed(self, waves: Array, unit: complex) -> Array:
        """In a block, a mode is behind exp(ikn) on one site and ahead on the other."""
        if self._ahead is None:
            return waves
        opposite = np.roll(waves, len(self._ahead) // 2, axis=1)
        return np.asarray(np.cos(self._ahead) * waves + unit * np.sin(self._ahead) * opposite)


class _Segment(_Line):
    """Between two infinite-mass walls of the given sign."""

    nearest_to_pole = 1

    def __init__(self, terminal: Terminal, phases: Array, sign: float, rule: Rule) -> None:
        count, along = len(phases), 1 - terminal.axis
        self.momenta = np.pi * (np.arange(count) + 0.5) / count
        ahead = np.outer((-1) ** np.arange(count), self.momenta / 2 - rule.half_step(self.momenta))
        waves = np.exp(1j * (np.outer(np.arange(count) + 0.5, self.momenta) + ahead))
        gauge = np.exp(-1j * (np.cumsum(phases) - phases))[:, None] / np.sqrt(count)
        forwards = edge_reflection(along, sign * np.pi / 2) * waves
        self._incoming, self._outgoing = (
            gauge * (overlaps[0] * forwards + overlaps[1] * waves.conj())
            for overlaps in _movers(terminal).conj() @ EDGE_MOVERS[along].T
        )

    def times_incoming(self, matrix: Array) -> Array:
        return np.asarray(matrix @ (1j * self._incoming))

    def times_outgoing(self, matrix: Array) -> Array:
        return np.asarray(matrix @ self._outgoing.conj())


def _movers(terminal: Terminal) -> Array:
    """The spinors that move into the sample and out of it."""
    forwards_and_back = np.asarray(EDGE_MOVERS[terminal.axis])
    return forwards_and_back[::-1] if terminal.is_high else forwards_and_back


def _lines(system: System, terminal: Terminal) -> list[_Line]:
    lattice, along = system.lattice, 1 - terminal.axis
    x, y = terminal.sites(lattice)
    if along == 1:
        phases = system.gauge.links(range(x[0], x[0] + 1))[1][0, y]
    else:
        rows = [system.gauge.links(lines)[0][:, y[0]] for lines in chunks(lattice.size)]
        phases = np.concatenate(rows)[x]
    if len(phases) == lattice.size[along] and not isinstance(lattice.ends[along], Wall):
        return [_Ring(terminal, phases, system.rule)]
    given = system.closed_lattice.ends
    walls = [end for end in (given[along], given[terminal.axis], Wall()) if isinstance(end, Wall)]
    sign = -1 if np.sin(walls[0].angle) < -1e-9 else 1
    gaps = np.flatnonzero(np.diff(terminal.cells) > 1) + 1
    return [_Segment(terminal, part, sign, system.rule) for part in np.split(phases, gaps)]


class ContactModes:
    """The modes of all contacts, in the order of the open edges.

    channels: for the contacts that are leads, the charge and the harmonic of each channel.
    """

    def __init__(self, system: System, channels: dict[int, tuple[Array, Array]]) -> None:
        self._lines: list[tuple[_Line, int]] = []  # each with its charge
        contacts, sidebands = [], []
        for number, terminal in enumerate(system.terminals):
            own: list[tuple[_Line, int]]
            if number in channels:
                own = [(_Line(int(sum(channels[number][0] == q))), q) for q in (1, -1)]
                sidebands.append(channels[number][1])
            else:
                lines = _lines(system, terminal)
                own = [(line, f.charge) for f in system.spinor.flavours for line in lines]
                sidebands.append(system.spinor.sidebands[::2].repeat(len(terminal.cells)))
            self._lines += own
            contacts.append(np.full(sum(len(line.momenta) for line, _ in own), number))
        self.contact, self.sideband = np.concatenate(contacts), np.concatenate(sidebands)
        self.charge = np.concatenate([np.full(len(line.momenta), q) for line, q in self._lines])
        k = np.concatenate([line.momenta for line, _ in self._lines])
        self.reflection = np.sin(2 * np.clip(k, np.pi / 2, 3 * np.pi / 4) - np.pi) ** 2
        nearest = [(-n.momenta).argsort().argsort() < n.nearest_to_pole for n, _ in self._lines]
        self.is_nearest_to_pole = np.concatenate(nearest) & (self.reflection > 0)

    def in_modes(self, of_edges: Array) -> Array:
        """−V† S (iU)."""
        matrix = self._times(self._times(of_edges, "incoming").T, "outgoing").T
        matrix *= -1
        return matrix

    def entering(self, in_modes: Array, columns: Array) -> Array:
        """The amplitudes [edge, state] that enter the sample, for a wave sent in each of these
        modes. They are iU (1 − r S)⁻¹ t."""
        r, one = self.reflection, np.eye(len(in_modes), dtype=complex)
        sent = one[:, columns] * np.sqrt(1 - r[columns] ** 2)
        amplitudes = np.linalg.solve(one - r[:, None] * in_modes, sent)
        return np.asarray(self._times(one, "incoming") @ amplitudes)

    def _times(self, matrix: Array, basis: str) -> Array:
        result, stop = np.empty_like(matrix), 0
        for line, charge in self._lines:
            start, stop = stop, stop + len(line.momenta)
            times = line.times_incoming if basis == "incoming" else line.times_outgoing
            part = matrix[:, start:stop]
            result[:, start:stop] = times(part) if charge > 0 else times(part.conj()).conj()
        return result

"""Ideal contacts, which pass the low transverse modes and reflect those near the pole.

The transverse Hamiltonian of a contact's line of cells takes its outgoing movers to the incoming
ones by U diag(2 tan(k/2)) V†. The contact returns a = iU diag(r) V† b, where S = 1 − 2iG gives b
from a, and r rises from 0 to 1 between k = π/2 and 3π/4.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from scipy import fft

from tfmpi._types import Array
from tfmpi.model.contacts import Terminal
from tfmpi.model.fields import chunks
from tfmpi.model.lattice import Wall
from tfmpi.model.rule import Rule
from tfmpi.model.spinor import SIGMA_X, SIGMA_Y
from tfmpi.model.system import System
from tfmpi.model.walls import EDGE_MOVERS, edge_reflection
from tfmpi.solvers.transport.star import reordered, round_trips


class _Line(ABC):
    """The modes of joined cells, for electrons of one cone. Matrices are [any, cell or mode]."""

    momenta: Array  # between 0 and π
    nearest_to_pole: int  # how many modes tie for that

    @abstractmethod
    def times_incoming(self, matrix: Array) -> Array:
        """The product with iU."""

    @abstractmethod
    def times_outgoing(self, matrix: Array) -> Array:
        """The product with V*."""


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


class _Channels(_Line):
    """Those of a lead that is already attached, which pass as they are."""

    nearest_to_pole = 0

    def __init__(self, count: int) -> None:
        self.momenta = np.zeros(count)

    def times_incoming(self, matrix: Array) -> Array:
        return matrix

    def times_outgoing(self, matrix: Array) -> Array:
        return matrix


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


@dataclass(frozen=True)
class Closed:
    """The sample together with its contacts."""

    matrix: Array  # between the open modes
    modes: Array  # which those are
    # For some open modes: the amplitudes [any mode, one of those] that enter the sample.
    incoming: Callable[[Array], Array]


class ContactModes:
    """The modes of all contacts, in the order of the open edges.

    channels: for the contacts that are leads, the charge of each channel. Otherwise they are ideal.
    """

    def __init__(self, system: System, channels: dict[int, Array]) -> None:
        self._lines: list[tuple[_Line, int]] = []  # each with its charge
        contacts = []
        for number, terminal in enumerate(system.terminals):
            own: list[tuple[_Line, int]]
            if number in channels:
                own = [(_Channels(int(sum(channels[number] == q))), q) for q in (1, -1)]
            else:
                lines = _lines(system, terminal)
                own = [(line, f.charge) for f in system.spinor.flavours for line in lines]
            self._lines += own
            contacts.append(np.full(sum(len(line.momenta) for line, _ in own), number))
        self.contact = np.concatenate(contacts)
        self.charge = np.concatenate([np.full(len(line.momenta), q) for line, q in self._lines])
        k = np.concatenate([line.momenta for line, _ in self._lines])
        self.reflection = np.sin(2 * np.clip(k, np.pi / 2, 3 * np.pi / 4) - np.pi) ** 2
        nearest = [(-n.momenta).argsort().argsort() < n.nearest_to_pole for n, _ in self._lines]
        self.is_nearest_to_pole = np.concatenate(nearest) & (self.reflection > 0)

    def in_modes(self, of_edges: Array) -> Array:
        """V† S (iU)."""
        return self._times(self._times(of_edges, "incoming").T, "outgoing").T

    def on_edges(self, amplitudes: Array) -> Array:
        """Incoming amplitudes [mode, any] as those of the open edges."""
        return np.asarray(self._incoming_basis @ amplitudes)

    @cached_property
    def _incoming_basis(self) -> Array:
        return self._times(np.eye(len(self.contact), dtype=complex), "incoming")

    def closed(self, in_modes: Array, reflection: Array | None = None) -> Closed:
        """t (1 − S r)⁻¹ S t − r, without the modes that are wholly reflected."""
        r = self.reflection if reflection is None else reflection
        kind = np.digitize(r, [1e-30, 1 - 1e-15])  # open, partly reflected, wholly reflected
        order = np.argsort(kind, kind="stable")
        free, kept = np.cumsum(np.bincount(kind, minlength=2))[:2]
        matrix, r = reordered(in_modes, order), r[order[:kept]]
        # First the mirrors, which leaves a smaller matrix.
        mirrored = round_trips(matrix[None, kept:, kept:])[0] @ matrix[kept:, :kept]
        inner = matrix[:kept, kept:] @ mirrored
        inner += matrix[:kept, :kept]
        back = inner[:, free:] * r[free:]
        inner[free:] = round_trips(back[None, free:])[0] @ inner[free:]
        inner[:free] += back[:free] @ inner[free:]
        passing = np.sqrt(1 - r**2)
        inner[:, free:] *= passing[free:]
        returned = r[free:, None] * inner[free:]
        inner[free:] *= passing[free:, None]
        inner[np.diag_indices_from(inner)] -= r
        place = np.argsort(order[:kept])

        def incoming(columns: Array) -> Array:
            amplitudes = np.diag(passing + 0j)[:, place[columns]]
            amplitudes[free:] += returned[:, place[columns]]
            return np.vstack([amplitudes, mirrored @ amplitudes]).take(np.argsort(order), axis=0)

        return Closed(reordered(inner, place), order[place], incoming)

    def _times(self, matrix: Array, basis: str) -> Array:
        result = np.empty_like(matrix)
        ends = accumulate([0, *(len(line.momenta) for line, _ in self._lines)])
        for (line, charge), (start, stop) in zip(self._lines, pairwise(ends), strict=True):
            times = line.times_incoming if basis == "incoming" else line.times_outgoing
            part = matrix[:, start:stop]
            result[:, start:stop] = times(part) if charge > 0 else times(part.conj()).conj()
        return result

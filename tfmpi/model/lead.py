"""The line of cells that a lead repeats, in a gauge that is the same on every such line."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.contacts import Terminal
from tfmpi.model.drive import Drive
from tfmpi.model.lattice import Lattice, Wall
from tfmpi.model.null_modes import refuse_change_of_shape
from tfmpi.model.regulator import Regulation
from tfmpi.model.system import System
from tfmpi.model.velocity import NAMES
from tfmpi.model.walls import wall_angles

_DIGITS = 13  # of a phase, so that rounding in another gauge does not make it another lead
_TAIL = 0.01  # of the largest pairing. A lead with less meets only its tail, and is normal


@dataclass(frozen=True, eq=False)
class LeadLine:
    """system: one line of cells or of blocks, open on both sides. The links that leave it have no
        phases, and those across it only a twist.
    links: for each of its cells, the vector potential along the lead.
    order: the place of each of the contact's cells among those.
    gauge: for each of the contact's cells, the phase that takes an electron's amplitude from the
        middle of the link into the gauge of the sample.
    """

    system: System
    links: Array
    order: Array
    gauge: Array

    @cached_property
    def digest(self) -> bytes:
        """Equal for leads that have the same modes."""
        system, lattice, contact = self.system, self.system.lattice, self.system.terminals[0]
        kind = lattice.size, lattice.ends, system.scheme, system.cones, contact.side, *system.given
        energies = system.spinor.sidebands * (system.drive.frequency if system.drive else 0)
        arrays = [self.links, contact.cells, energies, *system.matrices, *system.polynomials]
        arrays += [*(system.held_regulator or ()), *system.given.values()]
        return hashlib.sha256(repr(kind).encode() + b"".join(a.tobytes() for a in arrays)).digest()


def lead_line(device: System, terminal: Terminal) -> LeadLine:
    edge = _Edge(device, terminal)
    axis, inside = terminal.axis, np.isin(edge.cells, terminal.cells)
    for _, _, values in device.drive.couplings if device.drive else ():
        if abs(values[terminal.sites(device.lattice)]).max() > _TAIL**2 * abs(values).max():
            raise InputError(
                "the fields change in time next to this lead, which would be driven too. Let the "
                "drive fade out before it, or use an ideal contact."
            )
    across = edge.links(1 - axis, edge.outermost)
    turned = np.cumsum(across) - across  # what a gauge transformation must take from each cell
    given = {
        name: edge.values(edge.fields[name].on, edge.outermost) * inside
        for name in device.given
        if name not in ("flux", "a_x", "a_y", "pairing_phase", "regulator")
        and not (name in NAMES and device.velocity.is_plain)
    }
    gaps = abs(given.get("pairing", np.zeros(1)))
    if gaps.any() and any(gaps.max() < _TAIL * abs(v).max() for v in edge.fields["pairing"].scan()):
        given["pairing"] = gaps = 0 * gaps
    links = edge.links_for_flux()
    if gaps.any():
        links -= np.average(links, weights=gaps)
        links += edge.superflow(links) / 2
        given["pairing_phase"] = _rounded(edge.pairing_phase(edge.outermost) + 2 * turned) * inside
    links = _rounded(links[inside])

    widths = device.rule.widths
    size = (len(inside), len(widths)) if axis else (len(widths), len(inside))
    if len(widths) > 1:
        given[f"a_{'xy'[axis]}"] = np.zeros(len(inside))
        given[f"a_{'xy'[axis]}"][inside] = widths[0] * links

    def repeated(values: Array) -> Array:
        return np.expand_dims(values, axis).repeat(len(widths), axis)

    twist = float(_rounded(across.sum()))
    side = twist if edge.is_ring else Wall(*wall_angles(device.lattice, 1 - axis))
    ends = (side, Wall()) if axis else (Wall(), side)
    line = System(
        Lattice(*size, ends, None if inside.all() else repeated(inside)),
        device.scheme,
        device.wilson_mass,
        {name: repeated(values) for name, values in given.items()},
        cones=device.cones,
        drive=device.drive and Drive(device.drive.frequency, device.drive.harmonics),
        matrices=device.matrices,
        polynomials=device.polynomials,
        held_regulator=Regulation(*map(repeated, edge.regulation() * inside)),
        order=device.order,
        is_sampled=True,
    )
    if line.hoppings:
        raise InputError(
            "a lead cannot take terms with momentum. Use an ideal contact, or let the terms' "
            "fields vanish on the sites next to the lead."
        )
    if line.lattice.has_pole(1 - axis) and not (np.ptp(links) or line.regulator.acts()):
        refuse_change_of_shape(line.velocity, 1 - axis)
    both_sides = tuple(Terminal(2 * axis + side, np.flatnonzero(inside)) for side in (0, 1))
    order = np.argsort(edge.cells[inside])
    gauge = (links if terminal.is_high else -links) * widths[-1] / 2 - turned[inside]
    return LeadLine(line.with_terminals(both_sides), links, order, gauge[order])


class _Edge:
    """The sample's last lines before a lead, from one wall of the lead to the other."""

    def __init__(self, device: System, terminal: Terminal) -> None:
        self._device, self._terminal, self._axis = device, terminal, terminal.axis
        self._length, width = (device.lattice.size[n] for n in (self._axis, 1 - self._axis))
        self.outermost = self._length - 1 if terminal.is_high else 0
        self.fields = {name: field.without_disorder for name, field in device.fields.items()}

        cells, wraps = terminal.cells, not isinstance(device.lattice.ends[1 - self._axis], Wall)
        self.is_ring = wraps and len(cells) == width
        first, last = cells[0], cells[-1]
        if wraps and not self.is_ring and last - first == width - 1:  # it lies across the seam
            gap = np.argmax(np.diff(cells))
            first, last = cells[gap + 1], cells[gap] + width
        self.cells = np.arange(first, last + 1) % width

    def values(self, on_lines: Callable[[range], Array], line: int) -> Array:
        line %= self._length
        cut = self._device.lattice.cuts(on_lines, self._axis, range(line, line + 1))
        return np.asarray(cut[..., 0, self.cells])

    def links(self, axis: int, line: int) -> Array:
        """A random flux stays in the sample, but the lead has to share its gauge."""
        of_flux = self.values(lambda lines: self._device.flux_gauge.links(lines)[axis], line)
        return np.asarray(of_flux + self.values(self.fields[f"a_{'xy'[axis]}"].on, line))

    def pairing_phase(self, line: int) -> Array:
        london, phase = self._device.london, self.values(self.fields["pairing_phase"].on, line)
        return phase + self.values(london.phase_on, line) if london else phase

    def regulation(self) -> Array:
        """That of the sample's last line, without its disorder."""
        on_lines = partial(self._device.regulator.in_the_bulk, is_smooth=True)
        return _rounded(self.values(lambda lines: np.array(on_lines(lines)), self.outermost))

    def links_for_flux(self) -> Array:
        """Phases along the lead that give it the flux of the sample's last squares."""
        line = max(self._length - 2, 0) if self._terminal.is_high else 0
        along, across = (self.fields[f"a_{'xy'[n]}"].on for n in (self._axis, 1 - self._axis))
        flux = self.values(self.fields["flux"].on, line)
        steps = flux if self._axis else -flux
        steps -= self.values(across, line + 1) - self.values(across, line)
        if self.is_ring and abs(np.sin(steps.sum() / 2)) > 1e-9:
            raise InputError(
                "this lead is a tube with a net flux through its surface, so no two of its lines "
                "are alike. Let the field end before the lead, or use walls, or an ideal contact."
            )
        links = self.values(along, line) + np.cumsum(steps) - steps
        return np.asarray((np.unwrap(links) - links[0]) / self._device.rule.widths[0])

    def superflow(self, links: Array) -> float:
        """The sample's mean superflow into the lead, beyond that of these links. It must be there
        on both of the last two links, so that a jump of the phase is not repeated for ever."""
        flows = []
        for line in (self._length - 2, self._length - 3) if self._terminal.is_high else (0, 1):
            gaps = [
                self.values(self.fields["pairing"].on, n)
                * self.values(self._device.lattice.inside, n)
                for n in (line, line + 1)
            ]
            step = self.pairing_phase(line + 1) - self.pairing_phase(line)
            width = self._device.rule.widths[line % self._device.rule.size]
            excess = step + 2 * (self.links(self._axis, line) - width * links)
            is_in_lead = np.isin(self.cells, self._terminal.cells)
            flows.append(
                np.angle(np.sum(is_in_lead * gaps[0] * gaps[1] * np.exp(1j * excess))) / width
            )
        return float(np.median([*flows, 0]))


def _rounded(phases: Array) -> Array:
    return np.asarray(np.round(phases, _DIGITS) + 0.0)  # which also turns −0 into 0

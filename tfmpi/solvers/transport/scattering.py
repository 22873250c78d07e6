"""tf.scattering: transport between ideal contacts and leads on any side."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.linalg.blocks import random_block
from tfmpi.linalg.operators import Workspace, workspace
from tfmpi.model.contacts import terminals_of
from tfmpi.model.lead import LeadLine
from tfmpi.model.model import Model
from tfmpi.model.pencil import refuse_index_overflow
from tfmpi.model.pitfalls import warn_of_seams
from tfmpi.model.system import System
from tfmpi.model.units import RESISTANCE
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.slab import Slab
from tfmpi.solvers import memory
from tfmpi.solvers.result import Output
from tfmpi.solvers.section import Calculation, Contacts, Probes, section
from tfmpi.solvers.transport import artefacts, insulators
from tfmpi.solvers.transport.attached import LeadEnd, attach, ends_near, lead_lines
from tfmpi.solvers.transport.leads import MAX_UNITARITY_ERROR
from tfmpi.solvers.transport.modes import Closed, ContactModes
from tfmpi.solvers.transport.open_network import OpenNetwork, working_ranks
from tfmpi.solvers.transport.open_pencil import OpenPencil
from tfmpi.solvers.transport.smatrix import Scattering, checked_contact

Fields = list[tuple[Array, Array]]  # the density and the current that each contact injects


@dataclass(frozen=True)
class ScatteringRequest:
    device: System  # the model with its contacts
    energy: float
    states: bool
    leads: dict[int, LeadLine]

    @property
    def most_channels(self) -> int:
        return len(self.device.cones) * min(len(each.cells) for each in self.device.terminals[:2])

    def memory(self, ranks: int) -> float:
        device = self.device
        (nx, ny), flavours = device.lattice.size, len(device.spinor.flavours)
        working = working_ranks(device, ranks)
        ports = flavours * sum(len(terminal.cells) for terminal in device.terminals)
        needed = memory.network(device.lattice.size, ports, flavours, working)
        needed += 64.0 * (ranks - working) * ports**2
        widest = flavours * max((len(line.links) for line in self.leads.values()), default=0)
        needed += 16.0 * (25 + 15 * len(self.leads)) * widest**2
        if _needs_pencil(device, self.states):
            refuse_index_overflow(device, ranks)
            return needed + _memory_of_pencil(device)
        if not self.states:
            return needed
        # Each round of joins keeps what enters its seams.
        inflows = 110.0 * flavours**2 * math.log2(min(nx * ny, 4 * min(nx, ny) ** 2) + 1)
        return needed + nx * ny * (inflows + 24 * len(device.terminals) + 100)


@section
def scattering(
    model: Model,
    energy: float = 0.0,
    contacts: Contacts = ("left", "right"),
    *,
    states: bool = False,
    resistances: Probes = None,
    comm: Any = None,
) -> Calculation[Scattering]:
    """The scattering matrix of tangent fermions between contacts, and what follows from it.

    energy: the Fermi energy, in units of ħv/a. With pairing it is the bias.
    contacts: each a tf.Lead, a tf.Contact, or the name of a side for an ideal contact on all of it.
        An axis with a contact does not wrap, and the rest of its sides is wall.
    states: keep the density and the current of the states that each contact injects.
    comm: the ranks that share the work. By default all, or within a sweep the task's own group.

    >>> s = tf.scattering(tf.Model(tf.Lattice(21, 105)))
    >>> round(s.conductance, 2), round(s.fano, 2)  # in e²/h; near 5/π and 1/3
    (1.61, 0.28)
    """
    request = scattering_request(model.system, energy, contacts, states)
    count, named = len(request.device.terminals), {}
    for name, probes in (resistances or {}).items():
        key = f"resistances.{name}"
        if len(probes) != 4 or probes[0] == probes[1]:
            problem = "give four contacts: source, another as drain, and the two voltage probes."
            raise InputError(problem, key, probes)
        probes = [checked_contact(key, number, count) for number in probes]
        named[key] = Output(
            "", name, RESISTANCE, get=methodcaller("_named_resistance", key, probes)
        )
    has = {"andreev": request.device.spinor.has_holes, "eigenvalues": count > 1}
    has |= {"injected_density": states, "current": states}
    has["channels"] = bool(request.leads)
    return Calculation(
        partial(solve, request),
        request.memory,
        sizes={"to": count, "source": count, "channel": request.most_channels},
        without=[name for name in has if not has[name]],
        named=named,
    )


class _Joined(NamedTuple):
    """A sample with its contacts.

    entering: from the channels of leads and the edges of ideal contacts, to all edges.
    error: of unitarity, which a few random vectors show.
    """

    of_edges: Array
    entering: Array | None
    closed: Closed
    error: float


def solve(request: ScatteringRequest, group: Comm) -> Scattering:
    device, energy, states = request.device, request.energy, request.states
    memory.refuse_excess(device.lattice, request.memory(group.size), group.size)
    slab = Slab(group, *device.lattice.size, device.rule.size)
    with stack.ONE_AT_A_TIME, stack.one_thread():
        ends: dict[int, LeadEnd] = {}
        if request.leads:
            energy, ends = group.on_root(ends_near, device, request.leads, energy)
        modes = ContactModes(device, {number: end.charges for number, end in ends.items()})

        def solved(system: System) -> tuple[tuple[Closed, Fields | None], insulators.Leak]:
            with workspace(group) as space:
                solver, joined = _checked(system, energy, ends, modes, slab, space, states)
                sources = range(len(device.terminals) if states else 0)
                fields = [solver.density_and_current(_injected(modes, joined, n)) for n in sources]
            return (joined.closed, fields or None), group.on_root(_leak, device, modes, joined)

        (closed, fields), leak = insulators.without_the_doubler(device, solved)
    found = Scattering(
        findings=artefacts.spurious_edge_mode(device) or insulators.findings(device, leak),
        _most_channels=request.most_channels,
        _matrix=closed.matrix,
        _contact=modes.contact[closed.modes],
        _is_electron=modes.charge[closed.modes] > 0,
        _contacts=len(device.terminals),
        _superconducting=[n for n, line in request.leads.items() if line.system.has("pairing")],
        _slab=slab,
        _own_fields=fields,
    )
    artefacts.refuse_slow_waves(device, found.conductance)
    return found


def _checked(
    device: System,
    energy: float,
    ends: dict[int, LeadEnd],
    modes: ContactModes,
    slab: Slab,
    space: Workspace,
    states: bool,
) -> tuple[OpenNetwork | OpenPencil, _Joined]:
    solver: OpenNetwork | OpenPencil = OpenNetwork(device, energy, slab, states)
    joined, needs_pencil = None, _needs_pencil(device, states)
    if not needs_pencil:
        with suppress(np.linalg.LinAlgError):
            joined = _with_contacts(device, ends, modes, solver.scattering_matrix())
    # A part of the network may resonate although the whole does not. Pivoting avoids that.
    if _has_failed(joined, slab.comm) and (
        needs_pencil or _has_room_for_pencil(device, slab.comm.size)
    ):
        with suppress(np.linalg.LinAlgError, ConvergenceError):
            solver = OpenPencil(device, energy, slab, space)
            joined = _with_contacts(device, ends, modes, solver.scattering_matrix())
    if _has_failed(joined, slab.comm) or joined is None:
        cause = artefacts.resonant_level(device, energy)
        raise ConvergenceError(f"the scattering matrix misses unitarity: {cause}")
    return solver, joined


def refuse_unfit_for_transport(system: System) -> None:
    system.refuse_time_dependence("transport")
    if not system.is_tangent:
        problem = 'transport is for tangent fermions alone. Use "tangent".'
        raise InputError(problem, "scheme", system.scheme)


def scattering_request(
    system: System, energy: Any, contacts: Any, states: Any
) -> ScatteringRequest:
    refuse_unfit_for_transport(system)
    device = system.with_terminals(terminals_of(system.lattice, contacts, system.rule.size))
    warn_of_seams(device)
    energy, states = check.real("energy", energy), check.flag("states", states)
    return ScatteringRequest(device, energy, states, lead_lines(device))


def _needs_pencil(device: System, states: bool) -> bool:
    """The network joins cells only by their edges, and does not look into blocks."""
    return bool(device.hoppings) or (states and device.order > 2)


def _has_room_for_pencil(device: System, ranks: int) -> bool:
    """If not, the sample is reported as a numerical failure, which does not end a sweep."""
    try:
        refuse_index_overflow(device, ranks)
        memory.refuse_excess(device.lattice, _memory_of_pencil(device), ranks)
    except InputError:
        return False
    return True


def _memory_of_pencil(device: System) -> float:
    return memory.factors(device) + memory.vectors(device, 80)


def _with_contacts(
    device: System, ends: dict[int, LeadEnd], modes: ContactModes, of_edges: Array
) -> _Joined:
    with_leads, entering = attach(device, ends, of_edges) if ends else (of_edges, None)
    closed = modes.closed(modes.in_modes(with_leads))
    trials = random_block(np.random.default_rng(0), 4, len(closed.matrix)) * np.sqrt(6)
    returned = ((trials @ closed.matrix.T).conj() @ closed.matrix).conj()
    error = float(abs(returned - trials).max(initial=0))
    return _Joined(of_edges, entering, closed, error)


def _has_failed(joined: _Joined | None, group: Comm) -> bool:
    return bool(group.max(int(joined is None or not joined.error < MAX_UNITARITY_ERROR)))


def _injected(modes: ContactModes, joined: _Joined, source: int) -> Array:
    """The incoming amplitudes [edge, state] for each open electron mode of a contact."""
    closed = joined.closed
    is_injected = (modes.contact[closed.modes] == source) & (modes.charge[closed.modes] > 0)
    amplitudes = modes.on_edges(closed.incoming(np.flatnonzero(is_injected)))
    return amplitudes if joined.entering is None else joined.entering @ amplitudes


def _leak(device: System, modes: ContactModes, joined: _Joined) -> insulators.Leak:
    """The test needs the transverse momenta of ideal contacts, which stand in for any leads."""
    sources = [n for cut in insulators.insulated(modes, joined.closed) for n in cut.contacts]
    if not sources:
        return insulators.Leak()
    if joined.entering is not None:
        modes = ContactModes(device, {})
    return insulators.leak_of(device, modes, modes.in_modes(joined.of_edges), sources)

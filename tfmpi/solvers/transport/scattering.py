"""tf.scattering: transport between ideal contacts and leads on any side."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.linalg.blocks import random_block
from tfmpi.linalg.operators import workspace
from tfmpi.model.checks import warn_of_seams
from tfmpi.model.contacts import checked_contacts, terminals_of
from tfmpi.model.lead import LeadLine
from tfmpi.model.model import Model
from tfmpi.model.pencil import refuse_index_overflow
from tfmpi.model.system import System
from tfmpi.model.units import RESISTANCE
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm, Layout, grouped, layout
from tfmpi.parallel.slab import Slab
from tfmpi.solvers import memory
from tfmpi.solvers.harmonics import with_enough
from tfmpi.solvers.progress import note_algorithm
from tfmpi.solvers.result import Output
from tfmpi.solvers.section import Calculation, Contacts, Matrices, Probes, SwitchOn, section
from tfmpi.solvers.transport import artefacts, insulators, leads
from tfmpi.solvers.transport.cells import between_terminals, kept_if_small
from tfmpi.solvers.transport.modes import ContactModes
from tfmpi.solvers.transport.open_pencil import OpenPencil, States
from tfmpi.solvers.transport.smatrix import DRIVEN_PROBES, Scattering, checked_contact
from tfmpi.solvers.transport.star import with_mirrors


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
        device, flavours = self.device, len(self.device.spinor.flavours)
        working = _working_ranks(device, ranks)
        ports = flavours * sum(len(terminal.cells) for terminal in device.terminals)
        needed = memory.network(device.lattice.size, ports, flavours, working)
        needed += 64.0 * (ranks - working) * ports**2
        widest = flavours * max((len(line.links) for line in self.leads.values()), default=0)
        needed += 16.0 * (25 + 15 * len(self.leads)) * widest**2
        if self.states or device.hoppings:
            refuse_index_overflow(device, ranks)
            needed += _memory_of_pencil(device) + memory.vectors(device, 80 * self.states)
        return needed


@section
def scattering(
    model: Model,
    energy: float = 0.0,
    contacts: Contacts = ("left", "right"),
    *,
    states: bool = False,
    resistances: Probes = None,
    matrices: Matrices = None,
    pumped_current: SwitchOn = True,
    comm: Any = None,
) -> Calculation[Scattering]:
    """The scattering matrix of tangent fermions between contacts, and what follows from it.

    energy: the Fermi energy, in units of ħv/a. With pairing it is the bias.
    contacts: each a tf.Lead, a tf.Contact, or the name of a side for an ideal contact on all of it.
        An axis with a contact does not wrap, and the rest of its sides is wall.
    states: find the states that each contact injects, with their density and their current.
    comm: the ranks that share the work. By default all, or within a sweep the task's own group.

    >>> s = tf.scattering(tf.Model(tf.Lattice(21, 105)))
    >>> round(s.conductance, 2), round(s.fano, 2)  # in e²/h; near 5/π and 1/3
    (1.61, 0.28)
    """
    states = check.flag("states", states) or bool(matrices)
    request = scattering_request(model.system, energy, contacts, states)
    count, named = len(request.device.terminals), {}
    for name, probes in (resistances or {}).items():
        key = f"resistances.{name}"
        model.system.refuse_drive(key, DRIVEN_PROBES)
        if len(probes) != 4 or probes[0] == probes[1]:
            problem = "give four contacts: source, another as drain, and the two voltage probes."
            raise InputError(problem, key, probes)
        probes = [checked_contact(key, number, count) for number in probes]
        named[key] = Output(
            "", name, RESISTANCE, get=methodcaller("_named_resistance", key, probes)
        )
    for name, matrix in (matrices or {}).items():
        model.system.spinor.observable(key := f"matrices.{name}", matrix)  # which may refuse it
        get = methodcaller("_injected_density", matrix)
        named[key] = Output("source x y", name, "a/v", has_mean=False, get=get)
    has = {"andreev": request.device.spinor.has_holes, "eigenvalues": count > 1}
    has |= {"injected_density": states, "current": states}
    has["channels"], has["fano"] = bool(request.leads), not request.device.drive
    has["pumped_current"] = not (has["fano"] or has["andreev"])
    return Calculation(
        partial(solve, request),
        request.memory,
        sizes={"to": count, "source": count, "channel": request.most_channels},
        without=[name for name in has if not has[name]],
        named=named,
    )


class _Sample:
    """A sample between its contacts.

    closed: the scattering matrix between their open modes.
    error: of its unitarity, which a few random vectors show.
    """

    def __init__(self, device: System, ends: dict[int, leads.LeadEnd], of_edges: Array) -> None:
        self.device, self._ends, self._of_edges = device, ends, of_edges
        channels = {n: (end.charges, end.sidebands) for n, end in ends.items()}
        self.modes = ContactModes(device, channels) if ends else _ideal_modes(device)
        self.closed = with_mirrors(self._in_modes(), self.modes.reflection)
        matrix = self.closed.matrix
        trials = random_block(np.random.default_rng(0), 4, len(matrix)) * np.sqrt(6)
        self.error = abs(((trials @ matrix.T).conj() @ matrix).conj() - trials).max(initial=0)

    def injected(self) -> list[Array]:
        """For each contact, the amplitudes [edge, state] that its open electron modes send in."""
        modes, is_open = self.modes, self.closed.labels
        sources = is_open[(modes.charge[is_open] > 0) & (modes.sideband[is_open] == 0)]
        waves = modes.entering(self._in_modes(), sources)
        if self._ends:
            waves = leads.entering(self.device, self._ends, self._of_edges, waves)
        return [waves[:, modes.contact[sources] == n] for n in range(len(self.device.terminals))]

    def leak(self) -> insulators.Leak:
        sources = [n for cut in insulators.insulated(self.modes, self.closed) for n in cut.contacts]
        if not sources:
            return insulators.Leak()
        return insulators.leak_of(self.device, self._of_edges, sources)

    def _in_modes(self) -> Array:
        if not self._ends:
            return self.modes.in_modes(self._of_edges)
        return self.modes.in_modes(leads.attach(self.device, self._ends, self._of_edges))


def solve(request: ScatteringRequest, group: Comm) -> Scattering:
    """An electron may cross a slowly driven sample long before it reaches the far harmonics. So
    those are added only while the outermost ones matter."""

    def trial(device: System) -> tuple[Scattering, Array]:
        lines = request.leads if device is request.device else leads.lead_lines(device)
        found = _solve(replace(request, device=device, leads=lines), group)
        return found, found.sidebands() if device.drive else np.ones(1)

    return with_enough(request.device, trial)


def _solve(request: ScatteringRequest, group: Comm) -> Scattering:
    device, energy = request.device, request.energy
    memory.refuse_excess(device.lattice, request.memory(group.size), group.size)
    slab, states = Slab(group, *device.lattice.size, device.rule.size), None
    with stack.ONE_AT_A_TIME, stack.one_thread():
        ends: dict[int, leads.LeadEnd] = {}
        if request.leads:
            energy, ends = group.on_root(leads.ends_near, device, request.leads, energy)
        sample, leak = insulators.without_the_doubler(device, partial(_checked, energy, ends, slab))
        if request.states:
            states = States(sample.device, energy, slab, sample.injected())
    found = Scattering(
        findings=artefacts.spurious_edge_mode(device) or insulators.findings(device, leak),
        _most_channels=request.most_channels,
        _matrix=sample.closed.matrix,
        _contact=sample.modes.contact[sample.closed.labels],
        _is_electron=sample.modes.charge[sample.closed.labels] > 0,
        _sideband=sample.modes.sideband[sample.closed.labels],
        _frequency=device.drive.frequency if device.drive else 0.0,
        _below=lambda e: solve(replace(request, energy=request.energy - e, states=False), group),
        _contacts=len(device.terminals),
        _superconducting=[n for n, line in request.leads.items() if line.system.has("pairing")],
        _slab=slab,
        _spinor=device.spinor,
        _states=states,
        _own_fields=states and states.densities_and_currents(),
    )
    artefacts.refuse_slow_waves(device, found.conductance)
    return found


def _checked(
    energy: float, ends: dict[int, leads.LeadEnd], slab: Slab, device: System
) -> tuple[_Sample, insulators.Leak]:
    """The network joins cells only by their edges, and so takes no hoppings. A part of it may also
    resonate although the whole does not, which the pencil's pivoting avoids."""
    group = slab.comm
    for method in [_by_pencil] if device.hoppings else [_by_network, _by_pencil]:
        sample = None
        with suppress(np.linalg.LinAlgError):
            sample = _Sample(device, ends, method(device, energy, slab))
        has_failed = sample is None or not sample.error < artefacts.MAX_UNITARITY_ERROR
        if not group.max(int(has_failed)) and sample:
            return sample, group.on_root(sample.leak)
    cause = artefacts.resonant_level(device, energy)
    raise ConvergenceError(f"the scattering matrix misses unitarity: {cause}")


def _by_network(device: System, energy: float, slab: Slab) -> Array:
    """Shared by as many ranks as the sample can keep busy."""
    note_algorithm("scattering", "network")
    comm = slab.comm
    with grouped(comm, Layout(1, _working_ranks(device, comm.size))) as groups:
        matrix = comm.raising_together(
            lambda: None if groups.index else between_terminals(device, energy, groups.own)
        )
        if matrix is None or groups.own.size < comm.size:
            matrix = comm.broadcast(matrix, 0)
    return matrix


def _by_pencil(device: System, energy: float, slab: Slab) -> Array:
    """Even a lack of room counts as a numerical failure, which does not end a sweep."""
    try:
        refuse_index_overflow(device, slab.comm.size)
        memory.refuse_excess(device.lattice, _memory_of_pencil(device), slab.comm.size)
    except InputError:
        raise np.linalg.LinAlgError from None
    with suppress(ConvergenceError), workspace(slab.comm) as space:
        return OpenPencil(device, energy, slab, space).scattering_matrix()
    raise np.linalg.LinAlgError


def refuse_unfit_for_transport(system: System) -> None:
    system.refuse_time_dependence("transport")
    if not system.is_tangent:
        problem = 'transport is for tangent fermions alone. Use "tangent".'
        raise InputError(problem, "scheme", system.scheme)


def scattering_request(
    system: System, energy: Any, contacts: Any, states: Any
) -> ScatteringRequest:
    if (drive := system.drive) and drive.may_grow:
        system = system.with_harmonics(min(2 * drive.longest_step, drive.enough))
    device, lines = _with_contacts(system, checked_contacts(contacts))
    warn_of_seams(device)
    return ScatteringRequest(device, check.real("energy", energy), states, lines)


@kept_if_small
def _with_contacts(system: System, contacts: Any) -> tuple[System, dict[int, LeadLine]]:
    refuse_unfit_for_transport(system)
    device = system.with_terminals(terminals_of(system.lattice, contacts, system.rule.size))
    return device, leads.lead_lines(device)


_ideal_modes = kept_if_small(partial(ContactModes, channels={}))


def _working_ranks(device: System, ranks: int) -> int:
    most = max(device.lattice.size) // device.rule.size
    return min(layout(ranks, 1, device.cone_sites).ranks_per_group, most)


def _memory_of_pencil(device: System) -> float:
    return memory.factors(device) + memory.vectors(device, 80)

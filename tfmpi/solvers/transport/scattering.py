"""tf.scattering: transport between ideal contacts on any side."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.linalg.blocks import random_block
from tfmpi.linalg.operators import workspace
from tfmpi.model.contacts import terminals_of
from tfmpi.model.model import Model, system_of
from tfmpi.model.pencil import refuse_index_overflow
from tfmpi.model.pitfalls import warn_of_seams
from tfmpi.model.system import System
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm, resolve
from tfmpi.parallel.slab import Slab
from tfmpi.solvers import memory
from tfmpi.solvers.transport import artefacts
from tfmpi.solvers.transport.leads import MAX_UNITARITY_ERROR
from tfmpi.solvers.transport.modes import Closed, ContactModes
from tfmpi.solvers.transport.open_network import OpenNetwork, working_ranks
from tfmpi.solvers.transport.open_pencil import OpenPencil
from tfmpi.solvers.transport.smatrix import Scattering


@dataclass(frozen=True)
class ScatteringRequest:
    device: System  # the model with its contacts
    energy: float
    states: bool

    def memory(self, ranks: int) -> float:
        device = self.device
        (nx, ny), flavours = device.lattice.size, len(device.spinor.flavours)
        working = working_ranks(device, ranks)
        ports = flavours * sum(len(terminal.cells) for terminal in device.terminals)
        needed = memory.network(device.lattice.size, ports, flavours, working)
        needed += 64.0 * (ranks - working) * ports**2
        if not self.states:
            return needed
        # Each round of joins keeps what enters its seams.
        inflows = 110.0 * flavours**2 * math.log2(min(nx * ny, 4 * min(nx, ny) ** 2) + 1)
        return needed + nx * ny * (inflows + 24 * len(device.terminals) + 100)


def scattering(
    model: Model,
    energy: float = 0.0,
    contacts: Any = ("left", "right"),
    *,
    states: bool = False,
    comm: Any = None,
) -> Scattering:
    """The scattering matrix of tangent fermions between ideal contacts, and what follows from it.

    energy: the Fermi energy, in units of ħv/a. With pairing it is the bias.
    contacts: each a tf.Contact, or the name of a whole side. An axis with a contact does not wrap,
        and the rest of its sides is wall.
    states: keep the density and the current of the states that each contact injects.
    comm: the ranks that share the work. By default all, or within a sweep the task's own group.

    >>> s = tf.scattering(tf.Model(tf.Lattice(21, 105)))
    >>> round(s.conductance, 2), round(s.fano, 2)  # in e²/h; near 5/π and 1/3
    (1.61, 0.28)
    """
    group, system = resolve(comm), system_of(model, "tf.scattering")
    return solve(scattering_request(system, energy, contacts, states), group)


def solve(request: ScatteringRequest, group: Comm) -> Scattering:
    device, energy, states = request.device, request.energy, request.states
    memory.refuse_excess(device.lattice, request.memory(group.size), group.size)
    slab, fields = Slab(group, *device.lattice.size), None
    with stack.ONE_AT_A_TIME, stack.one_thread(), workspace(group) as space:
        modes = ContactModes(device)
        solver: OpenNetwork | OpenPencil = OpenNetwork(device, energy, slab, states)
        error = np.inf
        with suppress(np.linalg.LinAlgError):
            in_modes, closed, error = _with_contacts(modes, solver.scattering_matrix())
        # A part of the network may resonate although the whole does not. Pivoting avoids that.
        if group.max(error) >= MAX_UNITARITY_ERROR and _has_room_for_pencil(device, group.size):
            with suppress(np.linalg.LinAlgError, ConvergenceError):
                solver = OpenPencil(device, energy, slab, space)
                in_modes, closed, error = _with_contacts(modes, solver.scattering_matrix())
        if group.max(error) >= MAX_UNITARITY_ERROR:
            cause = artefacts.resonant_level(device, energy)
            raise ConvergenceError(f"the scattering matrix misses unitarity: {cause}")
        if states:
            sources = range(len(device.terminals))
            fields = [solver.density_and_current(_injected(modes, closed, n)) for n in sources]
        warning = artefacts.large_mass(device) or artefacts.spurious_edge_mode(device)
        warning = warning or _false_insulator(modes, in_modes, closed)
    if warning and group.rank == 0:
        warnings.warn(warning, stacklevel=3)
    return Scattering(
        suspect=bool(warning),
        _matrix=closed.matrix,
        _contact=modes.contact[closed.modes],
        _is_electron=modes.charge[closed.modes] > 0,
        _contacts=len(device.terminals),
        _slab=slab,
        _own_fields=fields,
    )


def refuse_unfit_for_transport(model: System) -> None:
    model.refuse_time_dependence("transport")
    if not model.is_tangent:
        problem = 'transport is for tangent fermions alone. Use "tangent".'
        raise InputError(problem, "scheme", model.scheme)


def scattering_request(model: System, energy: Any, contacts: Any, states: Any) -> ScatteringRequest:
    refuse_unfit_for_transport(model)
    device = model.with_terminals(terminals_of(model.lattice, contacts))
    warn_of_seams(device)
    return ScatteringRequest(device, check.real("energy", energy), check.flag("states", states))


def _has_room_for_pencil(device: System, ranks: int) -> bool:
    """If not, the sample is reported as a numerical failure, which does not end a sweep."""
    try:
        refuse_index_overflow(device, ranks)
        needed = memory.factors(device) + memory.vectors(device, 80)
        memory.refuse_excess(device.lattice, needed, ranks)
    except InputError:
        return False
    return True


def _with_contacts(modes: ContactModes, of_edges: Array) -> tuple[Array, Closed, float]:
    """With the error of unitarity, which a few random vectors show."""
    in_modes = modes.in_modes(of_edges)
    closed = modes.closed(in_modes)
    trials = random_block(np.random.default_rng(0), 4, len(closed.matrix)) * np.sqrt(6)
    returned = ((trials @ closed.matrix.T).conj() @ closed.matrix).conj()
    error = float(abs(returned - trials).max(initial=0))
    return in_modes, closed, error if np.isfinite(error) else np.inf


def _injected(modes: ContactModes, closed: Closed, source: int) -> Array:
    """The incoming amplitudes [edge, state] for each open electron mode of a contact."""
    is_injected = (modes.contact[closed.modes] == source) & (modes.charge[closed.modes] > 0)
    return modes.on_edges(closed.incoming(np.flatnonzero(is_injected)))


def _false_insulator(modes: ContactModes, in_modes: Array, closed: Closed) -> str:
    contact, charge = modes.contact[closed.modes], modes.charge[closed.modes]
    for source in np.unique(contact):
        leaving = abs(closed.matrix.compress(contact == source, axis=1)) ** 2
        crossing = leaving[contact != source].sum()
        converted = leaving[(contact == source) & (charge < 0)][:, charge[contact == source] > 0]
        if crossing + converted.sum() >= artefacts.MAX_INSULATING:
            continue
        warning = artefacts.false_insulator(modes, in_modes, source, crossing)
        if warning := warning or artefacts.high_modes(modes, closed, source, crossing):
            return warning
    return ""

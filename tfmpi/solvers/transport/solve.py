"""Two-terminal transport."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi._warnings import warn
from tfmpi.errors import InputError
from tfmpi.model.geometry import Geometry, Wall
from tfmpi.model.graphene import Graphene
from tfmpi.model.model import Model, system_of
from tfmpi.model.reading import for_this_task
from tfmpi.model.system import System
from tfmpi.parallel import stack
from tfmpi.solvers import memory
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.transport import artefacts, honeycomb, insulators, tangent
from tfmpi.solvers.transport.leads import resonances_reported, transmission_eigenvalues
from tfmpi.solvers.transport.modes import ContactModes
from tfmpi.solvers.transport.scattering import refuse_unfit_for_transport

METHODS = {"network": tangent.by_network, "transfer": tangent.by_slices}
_LEAST_CONDUCTANCE = 1e-60  # for which the filters still grow
_USE_SCATTERING = "Use tf.scattering, or in an input file [scattering]."


@dataclass(frozen=True, eq=False)
class Transport:
    """conductance: ΣT in e²/h. For graphene, that is per spin.
    conductivity: the conductance times length over width.
    fano: ΣT(1 − T)/ΣT.
    eigenvalues: the transmission eigenvalues T in descending order, ny of them.
    suspect: whether a warning has said that the user's scheme or regulator leaves the doubler.
    """

    conductance: float
    conductivity: float
    fano: float
    eigenvalues: Array
    suspect: bool = False


@dataclass(frozen=True)
class TransportRequest:
    sample: System | Graphene
    energy: float
    method: str
    filter_length: int = 0
    has_default_filters: bool = False


def transport(
    model: Model | Graphene,
    energy: float = 0.0,
    *,
    filter_length: int | None = None,
    method: str = "network",
) -> Transport:
    """Transmission from x < 0 to x ≥ nx, where leads replace the boundary. Runs on one rank.

    This is the paper's method. Its filters are n-doped contacts, so that G(E) and G(−E) differ by
    about 10%. tf.scattering has ideal contacts, and takes every tangent model.

    energy: the Fermi energy, in units of ħv/a, or for graphene of the hopping.
    filter_length: in sites, of the clean strips at E − V = 2, between sample and leads, that
        stop the spurious modes near k_y = π. By default 10 nx, or as much more as that takes.
        0 leaves them out.
    method: "network", or the paper's much slower "transfer".

    >>> round(tf.transport(tf.Model(tf.Lattice(33, 99))).conductivity, 2)  # in e²/h
    0.37
    """
    sample = (
        for_this_task(model) if isinstance(model, Graphene) else system_of(model, "tf.transport")
    )
    return solve(transport_request(sample, energy, filter_length, method))


def solve(request: TransportRequest) -> Transport:
    sample, warning = request.sample, ""
    note_algorithm("transport", request.method)
    with stack.one_thread(), resonances_reported():
        if isinstance(sample, Graphene):
            parts = honeycomb.sample_and_leads(sample, request.energy)
            eigenvalues = transmission_eigenvalues(*parts)
            aspect = sample.nx / (math.sqrt(3) * sample.ny)
        else:
            device, solved = tangent.with_open_ends(sample), partial(_between_filters, request)
            eigenvalues, leak = insulators.without_the_doubler(device, solved)
            aspect, warning = (
                sample.lattice.nx / sample.lattice.ny,
                insulators.warning(device, leak),
            )
    conductance = float(eigenvalues.sum())
    if warning:
        warn(warning)
    fano = float(eigenvalues @ (1 - eigenvalues) / conductance) if conductance else 1.0
    return Transport(conductance, conductance * aspect, fano, eigenvalues, bool(warning))


def transport_request(
    model: System | Graphene, energy: Any, filter_length: Any, method: Any
) -> TransportRequest:
    energy, method = check.real("energy", energy), check.choice("method", method, METHODS)
    if isinstance(model, Graphene):
        if filter_length is not None:
            raise InputError(
                "graphene needs no filters. Leave it out.", "filter_length", filter_length
            )
        if method != "network":
            raise InputError('graphene has only the method "network".', "method", method)
        memory.refuse_excess(Geometry(model.nx, model.ny), transport_memory(model), 1)
        return TransportRequest(model, energy, method)
    refuse_unfit_for_transport(model)
    if unsupported := model.features():
        feature = unsupported[0]
        raise InputError(
            f"the paper's transport method cannot take {feature}. {_USE_SCATTERING}", feature
        )
    lattice = model.lattice
    if method == "transfer" and (lattice.region or not lattice.wraps(1)):
        raise InputError('this method has no walls or shapes. Use "network".', "method", method)
    # A mode on the pole passes any sample and any filter.
    Geometry(1, lattice.ny, (0, lattice.ends[1])).refuse_pole((1,), ", or tf.scattering")
    memory.refuse_excess(lattice, transport_memory(model), 1)
    length = tangent.FILTER_OVER_LENGTH * lattice.nx if filter_length is None else filter_length
    length = check.whole("filter_length", length, least=0)
    has_side_walls = isinstance(lattice.ends[1], Wall)
    if length and has_side_walls and artefacts.has_spurious_edge_mode(lattice, [2, 3]):
        raise InputError(
            "side walls near zigzag, or of opposite sign, carry a spurious mode that passes the "
            "filters. Use two angles of one sign, away from 0 and π.",
            "boundary",
            lattice.ends,
        )
    return TransportRequest(
        model, energy, method, length, has_default_filters=filter_length is None
    )


def transport_memory(model: System | Graphene) -> float:
    size = (model.nx, model.ny) if isinstance(model, Graphene) else model.lattice.size
    return memory.network(size, 2 * size[1])


def _between_filters(request: TransportRequest, device: System) -> tuple[Array, insulators.Leak]:
    """The transmission eigenvalues. The default filters grow until the doubler hardly passes."""
    assert isinstance(request.sample, System)
    lattice, length = request.sample.lattice, request.filter_length
    method = "network" if device.regulator.acts() else request.method
    matrix = METHODS[method](device, request.energy)
    while True:
        parts = tangent.between_filters(matrix.copy(), lattice, length)
        eigenvalues = transmission_eigenvalues(*parts)
        tolerated = insulators.MAX_SHARE * max(eigenvalues.sum(), _LEAST_CONDUCTANCE)
        if not request.has_default_filters or tangent.filter_leak(lattice, length) <= tolerated:
            break
        length *= 2
    left, right = (terminal.cells for terminal in device.terminals)
    if eigenvalues.sum() >= insulators.MAX_INSULATING or not (len(left) and len(right)):
        return eigenvalues, insulators.Leak()
    # As ideal contacts would see the same sample.
    ports, modes = np.concatenate([left, lattice.ny + right]), ContactModes(device, channels={})
    in_modes = modes.in_modes(-matrix[np.ix_(ports, ports)])
    return eigenvalues, insulators.leak_of(device, modes, in_modes, sources=[0])

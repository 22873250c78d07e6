"""Two-terminal transport."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.geometry import Geometry, Wall
from tfmpi.model.graphene import Graphene
from tfmpi.model.model import Model, system_of
from tfmpi.model.system import System
from tfmpi.parallel import stack
from tfmpi.solvers import memory
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.transport import artefacts, honeycomb, tangent
from tfmpi.solvers.transport.leads import resonances_reported, transmission_eigenvalues
from tfmpi.solvers.transport.modes import ContactModes
from tfmpi.solvers.transport.scattering import refuse_unfit_for_transport

METHODS = {"network": tangent.by_network, "transfer": tangent.by_slices}
_FILTER_OVER_LENGTH = 10
_USE_SCATTERING = "Use tf.scattering, or in an input file [scattering]."


@dataclass(frozen=True, eq=False)
class Transport:
    """conductance: ΣT in e²/h. For graphene, that is per spin.
    conductivity: the conductance times length over width.
    fano: ΣT(1 − T)/ΣT.
    eigenvalues: the transmission eigenvalues T in descending order, ny of them.
    suspect: whether a warning has said that the lattice misleads in this sample.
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
        stop the spurious modes near k_y = π. By default 10 nx; 0 leaves them out.
    method: "network", or the paper's much slower "transfer".

    >>> round(tf.transport(tf.Model(tf.Lattice(33, 99))).conductivity, 2)  # in e²/h
    0.37
    """
    sample = model if isinstance(model, Graphene) else system_of(model, "tf.transport")
    return solve(transport_request(sample, energy, filter_length, method))


def solve(request: TransportRequest) -> Transport:
    sample, energy, method = request.sample, request.energy, request.method
    note_algorithm("transport", method)
    with stack.one_thread(), resonances_reported():
        if isinstance(sample, Graphene):
            eigenvalues = transmission_eigenvalues(*honeycomb.sample_and_leads(sample, energy))
            aspect, warning = sample.nx / (math.sqrt(3) * sample.ny), ""
        else:
            matrix = METHODS[method](sample, energy)
            parts = tangent.between_filters(matrix.copy(), sample.lattice, request.filter_length)
            eigenvalues = transmission_eigenvalues(*parts)
            aspect = sample.lattice.nx / sample.lattice.ny
            warning = _artefact(sample, matrix, float(eigenvalues.sum()))
    conductance = float(eigenvalues.sum())
    if isinstance(sample, System) and request.has_default_filters and not warning:
        warning = _leak(sample.lattice, request.filter_length, conductance)
    if warning:
        warnings.warn(warning, stacklevel=3)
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
    length = _FILTER_OVER_LENGTH * lattice.nx if filter_length is None else filter_length
    length = check.whole("filter_length", length, least=0)
    has_side_walls = isinstance(lattice.ends[1], Wall)
    if length and has_side_walls and artefacts.has_spurious_edge_mode(lattice, [2, 3], False):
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


def _artefact(model: System, matrix: Array, conductance: float) -> str:
    """A warning, from what ideal contacts would see of the same sample; or else nothing."""
    if (warning := artefacts.large_mass(model)) or conductance >= artefacts.MAX_INSULATING:
        return warning
    device = tangent.with_open_ends(model)
    left, right = (terminal.cells for terminal in device.terminals)
    if not (len(left) and len(right)):
        return ""
    ports, modes = (
        np.concatenate([left, model.lattice.ny + right]),
        ContactModes(device, channels={}),
    )
    in_modes = modes.in_modes(-matrix[np.ix_(ports, ports)])
    closed = modes.closed(in_modes)
    is_left = modes.contact[closed.modes] == 0
    crossing = float(np.sum(abs(closed.matrix[~is_left][:, is_left]) ** 2))
    warning = artefacts.false_insulator(modes, in_modes, 0, crossing)
    warning = warning or artefacts.rounding(in_modes, modes.contact == 0, conductance)
    is_leak = conductance > 1e3 * crossing  # the filters are too short, or absent
    return warning or (artefacts.through_the_pole() if is_leak and crossing else "")


def _leak(lattice: Geometry, length: int, conductance: float) -> str:
    if tangent.filter_leak(lattice, length) <= 0.01 * max(conductance, 1e-4):
        return ""
    return (
        f"on {lattice.nx} x {lattice.ny} sites, spurious modes near k_y = π pass the default "
        "filters and may add over 1% to the conductance. Use tf.scattering, whose contacts stop "
        f"them, or a larger filter_length, such as {10 * max(lattice.ny, length)}."
    )

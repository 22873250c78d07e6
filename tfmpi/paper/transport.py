"""Two-terminal transport."""

import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.lattice import Lattice, Wall
from tfmpi.model.model import Model
from tfmpi.model.reading import for_this_task
from tfmpi.model.system import System
from tfmpi.model.units import CONDUCTANCE
from tfmpi.paper import honeycomb, tangent
from tfmpi.paper.filters import transmission_eigenvalues
from tfmpi.paper.graphene import Graphene
from tfmpi.parallel import stack
from tfmpi.solvers import memory
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.result import Result, output
from tfmpi.solvers.section import Calculation, section
from tfmpi.solvers.transport import artefacts, insulators
from tfmpi.solvers.transport.cells import with_open_ends
from tfmpi.solvers.transport.leads import resonances_reported
from tfmpi.solvers.transport.modes import ContactModes
from tfmpi.solvers.transport.scattering import refuse_unfit_for_transport

if TYPE_CHECKING:
    import xarray as xr

METHODS = {"network": tangent.by_network, "transfer": tangent.by_slices}
_LEAST_CONDUCTANCE = 1e-60  # for which the filters still grow
_USE_SCATTERING = "Use tf.scattering, or in an input file [scattering]."


class Transport(Result):
    """conductance: ΣT in e²/h. For graphene, that is per spin.
    conductivity: the conductance times length over width.
    fano: ΣT(1 − T)/ΣT.
    eigenvalues: the transmission eigenvalues T in descending order, ny of them.
    """

    conductance: float = output("", "conductance", CONDUCTANCE, "conductance $G$")
    conductivity: float = output("", "conductivity", CONDUCTANCE, r"conductivity $\sigma$")
    fano: float = output("", "Fano factor")
    eigenvalues: Array = output(
        "channel", "transmission eigenvalue", label="transmission eigenvalue $T$", has_mean=False
    )

    suspicion = "a lattice artefact"

    @staticmethod
    def shown(data: "xr.Dataset", has_sweep: bool) -> list[str]:
        """A wire has a conductance, and a sample at least as wide as long a conductivity."""
        if not has_sweep and "eigenvalues" in data:
            return ["eigenvalues"]
        is_wire = (data["conductivity"] > (1 + 1e-9) * data["conductance"]).any()
        return ["conductance" if is_wire else "conductivity", "fano"]


@dataclass(frozen=True)
class TransportRequest:
    sample: System | Graphene
    energy: float
    method: str
    filter_length: int = 0
    has_default_filters: bool = False


@section
def transport(
    model: Model | Graphene,
    energy: float = 0.0,
    *,
    filter_length: int | None = None,
    method: str = "network",
) -> Calculation[Transport]:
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
    sample = for_this_task(model) if isinstance(model, Graphene) else model.system
    request, lattice = _request(sample, energy, filter_length, method), model.lattice

    def needed(ranks: int) -> float:
        if ranks > 1:
            problem = "a [transport] sample runs on one rank. Use 1, or else [scattering]."
            raise InputError(problem, "ranks_per_task", ranks)
        return memory.network(lattice.size, 2 * lattice.ny)

    memory.refuse_excess(lattice, needed(1), 1)
    without = ["suspect"] * isinstance(model, Graphene)
    return Calculation(
        lambda _: solve(request), needed, sizes={"channel": lattice.ny}, without=without
    )


def solve(request: TransportRequest) -> Transport:
    sample, findings = request.sample, []
    note_algorithm("transport", request.method)
    with stack.one_thread(), resonances_reported():
        if isinstance(sample, Graphene):
            parts = honeycomb.sample_and_leads(sample, request.energy)
            eigenvalues = transmission_eigenvalues(*parts)
            aspect = sample.nx / (math.sqrt(3) * sample.ny)
        else:
            device, solved = with_open_ends(sample), partial(_between_filters, request)
            eigenvalues, leak = insulators.without_the_doubler(device, solved)
            aspect = sample.lattice.nx / sample.lattice.ny
            findings = insulators.findings(device, leak)
    conductance = float(eigenvalues.sum())
    fano = float(eigenvalues @ (1 - eigenvalues) / conductance) if conductance else 1.0
    return Transport(conductance, conductance * aspect, fano, eigenvalues, findings=findings)


def _request(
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
    Lattice(1, lattice.ny, (0, lattice.ends[1])).refuse_pole((1,), ", or tf.scattering")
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

"""Two-terminal transport."""

import math
from functools import partial

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array, Dataset
from tfmpi.errors import InputError
from tfmpi.model.lattice import Lattice, Wall
from tfmpi.model.model import Model
from tfmpi.model.reading import for_this_task
from tfmpi.model.system import System
from tfmpi.model.units import CONDUCTANCE
from tfmpi.paper import graphene, tangent
from tfmpi.paper.filters import transmission_eigenvalues
from tfmpi.paper.graphene import Graphene
from tfmpi.parallel.comm import Comm
from tfmpi.solvers import memory
from tfmpi.solvers.progress import note_algorithm
from tfmpi.solvers.result import Result, output
from tfmpi.solvers.section import Calculation, section
from tfmpi.solvers.transport import artefacts, insulators
from tfmpi.solvers.transport.cells import with_open_ends
from tfmpi.solvers.transport.scattering import refuse_unfit_for_transport

METHODS = {"network": tangent.by_network, "transfer": tangent.by_slices}
_LEAST_CONDUCTANCE = 1e-60  # for which the filters still grow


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
    def shown(data: Dataset, has_sweep: bool) -> list[str]:
        """A wire has a conductance, and a sample at least as wide as long a conductivity."""
        if not has_sweep and "eigenvalues" in data:
            return ["eigenvalues"]
        is_wire = (data["conductivity"] > (1 + 1e-9) * data["conductance"]).any()
        return ["conductance" if is_wire else "conductivity", "fano"]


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
    energy, method = check.real("energy", energy), check.choice("method", method, METHODS)
    lattice = model.lattice
    if isinstance(model, Graphene):
        if filter_length is not None:
            problem = "graphene needs no filters. Leave it out."
            raise InputError(problem, "filter_length", filter_length)
        if method != "network":
            raise InputError('graphene has only the method "network".', "method", method)
        solved, without = partial(_of_graphene, for_this_task(model), energy), ["suspect"]
    else:
        if filter_length is not None:
            filter_length = check.whole("filter_length", filter_length, least=0)
        _refuse_unfit(model.system, method, has_filters=filter_length != 0)
        solved, without = partial(_of_tangent, model.system, energy, method, filter_length), []

    def solve(_: Comm) -> Transport:
        note_algorithm("transport", method)
        with artefacts.resonances_reported():
            return solved()

    def needed(ranks: int) -> float:
        if ranks > 1:
            problem = "a [transport] sample runs on one rank. Use 1, or else [scattering]."
            raise InputError(problem, "ranks_per_task", ranks)
        return memory.network(lattice.size, 2 * lattice.ny)

    memory.refuse_excess(lattice, needed(1), 1)
    return Calculation(solve, needed, sizes={"channel": lattice.ny}, without=without)


def _refuse_unfit(system: System, method: str, has_filters: bool) -> None:
    refuse_unfit_for_transport(system)
    if unsupported := system.features():
        raise InputError(
            f"the paper's transport method cannot take {unsupported[0]}. Use tf.scattering, or in "
            "an input file [scattering].",
            unsupported[0],
        )
    lattice = system.lattice
    if method == "transfer" and (lattice.region or not lattice.wraps(1)):
        raise InputError('this method has no walls or shapes. Use "network".', "method", method)
    # A mode on the pole passes any sample and any filter.
    Lattice(1, lattice.ny, (0, lattice.ends[1])).refuse_pole((1,), ", or tf.scattering")
    has_side_walls = isinstance(lattice.ends[1], Wall)
    if has_filters and has_side_walls and artefacts.has_spurious_edge_mode(lattice, [2, 3]):
        raise InputError(
            "side walls near zigzag, or of opposite sign, carry a spurious mode that passes the "
            "filters. Use two angles of one sign, away from 0 and π.",
            "boundary",
            lattice.ends,
        )


def _of_graphene(strip: Graphene, energy: float) -> Transport:
    eigenvalues = transmission_eigenvalues(graphene.with_its_leads(strip, energy), strip.ny)
    return _result(eigenvalues, strip.nx / (math.sqrt(3) * strip.ny), findings=[])


def _of_tangent(system: System, energy: float, method: str, filter_length: int | None) -> Transport:
    lattice = system.lattice

    def solved(device: System) -> tuple[Array, insulators.Leak]:
        matrix = METHODS["network" if device.regulator.acts() else method](device, energy)
        eigenvalues = _between_filters(matrix, lattice, filter_length)
        left, right = (terminal.cells for terminal in device.terminals)
        if eigenvalues.sum() >= insulators.MAX_INSULATING or not (len(left) and len(right)):
            return eigenvalues, insulators.Leak()
        ports = np.concatenate([left, lattice.ny + right])
        return eigenvalues, insulators.leak_of(device, matrix[np.ix_(ports, ports)], sources=[0])

    eigenvalues, leak = insulators.without_the_doubler(with_open_ends(system), solved)
    return _result(eigenvalues, lattice.nx / lattice.ny, insulators.findings(system, leak))


def _between_filters(matrix: Array, lattice: Lattice, given: int | None) -> Array:
    """The transmission eigenvalues. The default filters grow until the doubler hardly passes."""
    length = tangent.FILTER_OVER_LENGTH * lattice.nx if given is None else given
    while True:
        whole = tangent.between_filters(matrix, lattice, length)
        eigenvalues = transmission_eigenvalues(whole, lattice.ny)
        tolerated = insulators.MAX_SHARE * max(eigenvalues.sum(), _LEAST_CONDUCTANCE)
        if given is not None or tangent.filter_leak(lattice, length) <= tolerated:
            return eigenvalues
        length *= 2


def _result(eigenvalues: Array, aspect: float, findings: list[str]) -> Transport:
    conductance = float(eigenvalues.sum())
    fano = float(eigenvalues @ (1 - eigenvalues) / conductance) if conductance else 1.0
    return Transport(conductance, conductance * aspect, fano, eigenvalues, findings=findings)

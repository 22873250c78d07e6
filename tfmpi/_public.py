"""The public names."""

from tfmpi.analysis.dataset import load
from tfmpi.analysis.figure import plot
from tfmpi.analysis.finite_size import scaling_fit
from tfmpi.analysis.level_statistics import counting_function, spacing_ratios
from tfmpi.analysis.models import load_model
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.model.contacts import Contact, Lead
from tfmpi.model.disorder import Disorder
from tfmpi.model.lattice import Lattice, Wall
from tfmpi.model.model import Model, floquet
from tfmpi.model.packet import WavePacket
from tfmpi.model.units import Units
from tfmpi.paper.graphene import Graphene, Impurities
from tfmpi.paper.matrices import matrices
from tfmpi.paper.transport import transport
from tfmpi.scheduler.sweep import rank, sweep
from tfmpi.solvers.converge import converge
from tfmpi.solvers.density.counts import level_counts
from tfmpi.solvers.density.solve import density_of_states
from tfmpi.solvers.evolution.evolve import evolve
from tfmpi.solvers.green.equilibrium import equilibrium
from tfmpi.solvers.green.function import green_function
from tfmpi.solvers.kubo.optical import optical_conductivity
from tfmpi.solvers.kubo.static import conductivity
from tfmpi.solvers.matrices import pencil
from tfmpi.solvers.mean_field.solve import self_consistent
from tfmpi.solvers.monte_carlo.solve import monte_carlo
from tfmpi.solvers.spectrum.bands import bands
from tfmpi.solvers.spectrum.berry import berry_curvature
from tfmpi.solvers.spectrum.solve import spectrum
from tfmpi.solvers.state import State
from tfmpi.solvers.thermoelectric import thermoelectric
from tfmpi.solvers.transport.lyapunov import lyapunov
from tfmpi.solvers.transport.scattering import scattering

__all__ = [
    "Contact",
    "ConvergenceError",
    "Disorder",
    "Graphene",
    "Impurities",
    "InputError",
    "Lattice",
    "Lead",
    "Model",
    "State",
    "Units",
    "Wall",
    "WavePacket",
    "bands",
    "berry_curvature",
    "conductivity",
    "converge",
    "counting_function",
    "density_of_states",
    "equilibrium",
    "evolve",
    "floquet",
    "green_function",
    "level_counts",
    "load",
    "load_model",
    "lyapunov",
    "matrices",
    "monte_carlo",
    "optical_conductivity",
    "pencil",
    "plot",
    "rank",
    "scaling_fit",
    "scattering",
    "self_consistent",
    "spacing_ratios",
    "spectrum",
    "sweep",
    "thermoelectric",
    "transport",
]

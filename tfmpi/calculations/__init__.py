"""Input files as calculations. Importing a solver's module declares its section."""

import tfmpi.paper.transport
import tfmpi.solvers.density.counts
import tfmpi.solvers.density.solve
import tfmpi.solvers.evolution.frames
import tfmpi.solvers.green.equilibrium
import tfmpi.solvers.green.function
import tfmpi.solvers.kubo.optical
import tfmpi.solvers.kubo.static
import tfmpi.solvers.mean_field.solve
import tfmpi.solvers.monte_carlo.solve
import tfmpi.solvers.spectrum.bands
import tfmpi.solvers.spectrum.berry
import tfmpi.solvers.transport.lyapunov
import tfmpi.solvers.transport.warm  # noqa: F401

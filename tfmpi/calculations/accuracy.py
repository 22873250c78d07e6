"""The lattice's error at the energies of a section."""

from typing import Any

import numpy as np

from tfmpi.model.fields import chunks
from tfmpi.model.system import System
from tfmpi.solvers.spectrum.plan import expected_radius
from tfmpi.solvers.spectrum.request import Nearest

# The first of these keys that a section has gives its energies.
_ENERGIES = "window", "near", "energy", "fermi_energy", "fermi_energies", "energies", "edges"
_WITHIN_A_PERCENT = {2: 0.345, 4: 0.82}  # energies, by the order


def lattice_error(kind: str, arguments: dict[str, Any], nanometres: float) -> tuple[float, str]:
    """At the energies that are asked for: its size, and the same in words."""
    system = arguments["model"].system
    k = max(_largest_momentum(system, arguments), 1e-3)
    error = float(1 - system.rule.momentum(np.array(k)) / k)
    text = (
        f"about {100 * error:.2g}% in the energies, at {nanometres:.3g} nm and order {system.order}"
    )
    if system.lattice.region:
        text += ", without that of the shape's edge"
    if k <= _WITHIN_A_PERCENT[system.order]:
        return error, text
    finer = 0.995 * nanometres * _WITHIN_A_PERCENT[system.order] / k
    text += f". A density of states is thrice as far off. For under 1%, use {finer:.3g} nm"
    has_blocks = "ksp" in arguments.get("method", "ksp") and kind not in ("lyapunov", "monte_carlo")
    if k <= _WITHIN_A_PERCENT[4] and has_blocks and not system.hoppings:
        text += " or order = 4"
    return error, text


def _largest_momentum(system: System, arguments: dict[str, Any]) -> float:
    """That the continuum has at those energies."""
    asked = [arguments[key] for key in _ENERGIES if arguments.get(key) is not None]
    bounds = [(v.min(), v.max()) for v in system.fields["potential"].without_disorder.scan()]
    energy = abs(np.subtract.outer(asked[0] if asked else 0, bounds)).max()
    energy += np.max(arguments.get("frequencies", 0)) / 2
    if "window" in arguments and arguments["window"] is None:  # a count of levels
        energy += expected_radius(system, Nearest(arguments["count"] or 10, energy))
    momenta = getattr(arguments.get("initial"), "momentum", arguments.get("momenta"))
    largest = 0 if momenta is None else np.abs(momenta).max()
    slowest = min(system.velocity.speeds(lines).min() for lines in chunks(system.lattice.size))
    return float(max(energy / slowest / np.abs(system.cones).min(), largest))

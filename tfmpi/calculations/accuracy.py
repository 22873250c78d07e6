"""The lattice's error at the energies of a section, and the same section on a finer lattice."""

from dataclasses import replace
from typing import Any

import numpy as np

from tfmpi.config.sweep_units import UNIT_OF_KEY
from tfmpi.errors import InputError
from tfmpi.model import units
from tfmpi.model.system import System
from tfmpi.solvers.result import Output
from tfmpi.solvers.spectrum.estimates import expected_radius
from tfmpi.solvers.spectrum.request import Nearest

# The first of these keys that a section has gives its energies.
_ENERGIES = "window", "near", "energy", "fermi_energy", "fermi_energies", "energies", "edges"
_OF_ONE_LATTICE = "sites", "sources", "cuts", "initial", "dt", "filter_length", "interaction"
_WITHIN_A_PERCENT = {2: 0.345, 4: 0.82}  # energies, by the order
# The power of the lattice constant in each unit.
_POWERS = {units.ENERGY: -1, units.MOMENTUM: -1, units.THERMAL_CONDUCTANCE: -1}
_POWERS |= {units.LENGTH: 1, units.PER_ENERGY: 1}


def lattice_error(kind: str, arguments: dict[str, Any], nanometres: float) -> tuple[float, str]:
    """At the energies that are asked for: its size, and the same in words."""
    system = arguments["model"].system
    k = max(_largest_momentum(system, arguments), 1e-3)
    error = float(1 - system.rule.momentum(np.array(k)) / k)
    text = (
        f"about {100 * error:.2g}% in the energies, at {nanometres:.3g} nm and order {system.order}"
    )
    text += ", without that of the shape's edge" * bool(system.lattice.region)
    if k <= _WITHIN_A_PERCENT[system.order]:
        return error, text
    finer = 0.995 * nanometres * _WITHIN_A_PERCENT[system.order] / k
    text += f". A density of states is thrice as far off. For under 1%, use {finer:.3g} nm"
    has_blocks = "ksp" in arguments.get("method", "ksp") and kind not in ("lyapunov", "monte_carlo")
    return error, text + " or order = 4" * (
        k <= _WITHIN_A_PERCENT[4] and has_blocks and not system.hoppings
    )


def _largest_momentum(system: System, arguments: dict[str, Any]) -> float:
    """That the continuum has at those energies."""
    asked = [arguments[key] for key in _ENERGIES if arguments.get(key) is not None]
    bounds = [(v.min(), v.max()) for v in system.fields["potential"].without_disorder.scan()]
    energy = abs(np.subtract.outer(asked[0] if asked else 0, bounds)).max()
    energy += np.max(arguments.get("frequencies", 0)) / 2
    if "near" in arguments and arguments["window"] is None:
        energy += expected_radius(system, Nearest(arguments["count"] or 10, energy))
    momenta = getattr(arguments.get("initial"), "momentum", arguments.get("momenta"))
    largest = 0 if momenta is None else np.abs(momenta).max()
    return float(max(energy / system.cone_speeds.min(), largest))


def refined(arguments: dict[str, Any], factor: float) -> dict[str, Any]:
    found = arguments | {"model": arguments["model"].refined(factor)}
    for key, given in arguments.items():
        if key in _OF_ONE_LATTICE and np.size(given) and given not in (None, {}):
            raise InputError("this belongs to one lattice, and cannot follow a finer one.", key)
        is_inverse_length = (
            UNIT_OF_KEY.get(key) in (units.ENERGY, units.MOMENTUM) or key == "cutoff"
        )
        if given is not None and is_inverse_length:
            found[key] = np.divide(given, factor).tolist()
    for number, contact in enumerate(arguments.get("contacts", ())):
        stop = contact.stop and round(contact.stop * factor)
        found["contacts"][number] = replace(contact, start=round(contact.start * factor), stop=stop)
    return found


def scale_of(output: Output, factor: float) -> float:
    """From the units of the finer lattice to those of the input."""
    return float(factor ** (2 * output.meaning.endswith("per site") - _POWERS.get(output.unit, 0)))

"""The lattice's error at the energies of a section, and the same section on a finer lattice."""

from dataclasses import replace
from typing import Any

import numpy as np

from tfmpi.config.sweep_units import UNIT_OF_KEY
from tfmpi.errors import InputError
from tfmpi.model import units
from tfmpi.model.rule import RULES
from tfmpi.model.system import System
from tfmpi.solvers.result import Output
from tfmpi.solvers.spectrum.estimates import expected_radius
from tfmpi.solvers.spectrum.request import Nearest

_ENERGIES = "energy", "near", "window", "energies", "edges", "fermi_energy", "fermi_energies"
_OF_ONE_LATTICE = "sites", "sources", "cuts", "initial", "dt", "filter_length", "interaction"
_WITHIN_A_PERCENT = {2: 0.345, 4: 0.82}  # energies, by the order
# The power of the lattice constant in each unit.
_POWERS = dict.fromkeys(
    (units.ENERGY, units.MOMENTUM, units.CURRENT, units.THERMAL_CONDUCTANCE), -1
)
_POWERS |= {units.LENGTH: 1, units.PER_ENERGY: 1}


def largest_momentum(system: System, arguments: dict[str, Any]) -> float:
    """That the continuum has at the energies which are asked for."""
    energies = np.hstack(
        [arguments[key] for key in _ENERGIES if arguments.get(key) is not None] or [0]
    )
    potential = system.fields["potential"].without_disorder
    bounds = [bound for part in potential.scan() for bound in (part.min(), part.max())]
    if arguments.get("window") is not None:
        energies = energies[1:]  # without the default of near
    farthest = (
        abs(np.subtract.outer(energies, bounds)).max() + np.max(arguments.get("frequencies", 0)) / 2
    )
    if "near" in arguments and arguments["window"] is None:
        farthest += expected_radius(system, Nearest(arguments["count"] or 10, farthest))
    momenta = getattr(arguments.get("initial"), "momentum", arguments.get("momenta"))
    return float(
        max(farthest / system.cone_speeds.min(), np.abs(0 if momenta is None else momenta).max())
    )


def error_in_words(momentum: float, order: int, nanometres: float) -> str:
    error = 1 - RULES[order].momentum(np.array(momentum)) / momentum if momentum else 0
    text = f"at {nanometres:.3g} nm, about {100 * error:.2g}% in the energies that are asked for"
    if momentum <= _WITHIN_A_PERCENT[order]:
        return text
    ways = [f"{0.995 * nanometres * _WITHIN_A_PERCENT[order] / momentum:.3g} nm"]
    ways += ["order = 4"] * (momentum <= _WITHIN_A_PERCENT[4])
    return f"{text}, and thrice that in a density of states. For under 1%, use {' or '.join(ways)}"


def refined(arguments: dict[str, Any], factor: float) -> dict[str, Any]:
    found = arguments | {"model": arguments["model"].refined(factor)}
    for key, given in arguments.items():
        if key in _OF_ONE_LATTICE and np.size(given) and given not in (None, {}):
            raise InputError("this belongs to one lattice, and cannot follow a finer one.", key)
        if given is not None and UNIT_OF_KEY.get(key) in (units.ENERGY, units.MOMENTUM):
            found[key] = np.divide(given, factor).tolist()
    if "contacts" in arguments:
        found["contacts"] = [
            replace(
                each, start=round(each.start * factor), stop=each.stop and round(each.stop * factor)
            )
            for each in arguments["contacts"]
        ]
    return found


def scale_of(output: Output, factor: float) -> float:
    """From the units of the finer lattice to those of the input."""
    return float(factor ** (2 * output.meaning.endswith("per site") - _POWERS.get(output.unit, 0)))

"""Warnings about models in which the lattice gives more than the Dirac equation."""

import math
import warnings
from typing import Any

from tfmpi._launcher import launched
from tfmpi.model.fields import chunks
from tfmpi.model.system import System

# The filters under which each warning was given. Python's own record of that is wiped whenever any
# library touches them, and a new list means that the caller wants to see warnings afresh.
_given: dict[str, Any] = {}


def warn_once(kind: str, message: str) -> None:
    """Once in a process, however many samples and points meet it."""
    if _given.get(kind) is not warnings.filters:
        warnings.warn(message, stacklevel=1)
        _given[kind] = warnings.filters


def warn_of_second_zeroth_level(model: System) -> None:
    could_regulate = model.is_tangent and not model.spinor.has_holes
    if not (could_regulate and model.has_link_phases) or model.has("regulator"):
        return
    if launched()[0] > 0 or not any(field.is_rough for field in model.fields.values()):
        return
    lattice = model.lattice
    net = sum(model.smooth_flux(n)[lattice.inside(n)].sum() for n in chunks(lattice.size))
    if abs(net) > math.pi:
        warn_once(
            "second zeroth level",
            "in a net flux, tangent fermions have a second zeroth Landau level, and disorder on "
            "the scale of the lattice mixes it with the physical one. To remove it, set regulator "
            f"to the mean flux, here {net / lattice.sites:.4g}.",
        )

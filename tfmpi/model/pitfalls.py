"""Warnings about models that are not what their user probably means."""

import math
from collections.abc import Iterable

import numpy as np

from tfmpi._warnings import warn_on_first_rank
from tfmpi.model.fields import chunks
from tfmpi.model.system import System

# On a shorter ring, a smooth wave changes as much from one square to the next as a jump does.
_SHORTEST_RING = 5


def warn_of_pitfalls(model: System) -> None:
    if model.vortices is None and model.has("pairing") and model.has("flux"):
        warn_on_first_rank(
            "pairing in a hidden gauge",
            "with flux and pairing, pairing_phase is read in a gauge that tfmpi chose, so it "
            "drives a supercurrent that you did not ask for. Give vortices, or vortices = [] for "
            "none, to add the London phase. For a gauge of your own, give vector_potential in "
            "place of flux.",
        )
    elif model.is_tangent and model.has_link_phases and not model.has("regulator"):
        _warn_of_second_zeroth_level(model)


def _warn_of_second_zeroth_level(model: System) -> None:
    if model.vortices:
        harm = "the pairing leaves it inside the gap"
    elif any(field.is_rough for field in model.fields.values()):
        harm = "disorder on the scale of the lattice mixes it with the physical one"
    else:
        return
    lattice = model.lattice
    net = sum(model.smooth_flux(n)[lattice.inside(n)].sum() for n in chunks(lattice.size))
    if abs(net) > math.pi:
        warn_on_first_rank(
            "second zeroth level",
            f"in a net flux, tangent fermions have a second zeroth Landau level, and {harm}. "
            f"To remove it, set regulator to the mean flux, here {net / lattice.sites:.4g}.",
        )


def warn_of_seams(model: System, times: Iterable[float] = (0.0,)) -> None:
    """Solvers call this, since a contact may open a seam that the model has."""
    if not (model.has("a_x") or model.has("a_y")):
        return
    for time in times:
        if sheet := _flux_on_seams(model, time):
            when = f" at t = {time:g}" if time else ""
            warn_on_first_rank(
                "seam",
                f"the vector_potential does not fit a periodic axis{when}. It jumps where the two "
                f"ends of the lattice are joined, which puts a flux of up to {sheet:.3g} through "
                "each square there. Give the magnetic field as flux, or use walls.",
            )
            return


def _flux_on_seams(model: System, time: float) -> float:
    """The largest, if it is unlike that through all other squares. Otherwise 0."""
    lattice, on_seams, elsewhere = model.lattice, list[float](), list[float]()
    for lines in chunks(lattice.size):
        curl, is_square = model.curl(lines, time, is_smooth=True), lattice.whole_squares(lines)
        is_seam = np.zeros(curl.shape, bool)
        is_seam[np.array(lines) == lattice.nx - 1] = lattice.nx >= _SHORTEST_RING
        is_seam[:, -1] |= lattice.ny >= _SHORTEST_RING
        for extremes, is_chosen in ((on_seams, is_seam), (elsewhere, ~is_seam)):
            values = curl[is_square & is_chosen]
            extremes += [values.min(), values.max()] if values.size else []
    if not (on_seams and elsewhere):
        return 0.0
    low, high = min(elsewhere), max(elsewhere)
    margin = 0.75 * (high - low) + 1e-6
    unlike = [flux for flux in on_seams if not low - margin <= flux <= high + margin]
    return float(max(unlike, key=abs, default=0.0))

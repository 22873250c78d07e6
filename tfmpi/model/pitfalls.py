"""Warnings about models that are not what their user probably means."""

from collections.abc import Iterable

import numpy as np

from tfmpi._warnings import warn_on_first_rank
from tfmpi.model.fields import chunks
from tfmpi.model.system import System

# On a shorter ring, a smooth wave changes as much from one square to the next as a jump does.
_SHORTEST_RING = 5


def warn_of_seams(system: System, times: Iterable[float] = (0.0,)) -> None:
    """Solvers call this, since a contact may open a seam that the model has."""
    for axis, name in enumerate(("a_y", "a_x")):
        is_short_ring = system.lattice.wraps(axis) and system.lattice.size[axis] < _SHORTEST_RING
        if is_short_ring and not system.fields[name].formulas_are_periodic(axis):
            along = "xy"[axis]
            warn_on_first_rank(
                "seam",
                f"the vector_potential does not fit a periodic axis: its formula does not repeat "
                f"after n{along} = {system.lattice.size[axis]} sites, so the lattice has another "
                f"magnetic field. Give the field as flux, or use a gauge without {along}.",
            )
    for time in times if system.vector_potential else ():
        if sheet := _flux_on_seams(system, time):
            when = f" at t = {time:g}" if time else ""
            warn_on_first_rank(
                "seam",
                f"the vector_potential does not fit a periodic axis{when}. It jumps where the two "
                f"ends of the lattice are joined, which puts a flux of up to {sheet:.3g} through "
                "each square there. Give the magnetic field as flux, or use walls.",
            )
            return


def _flux_on_seams(system: System, time: float) -> float:
    """The largest, if it is unlike that through all other squares. Otherwise 0."""
    lattice, gauge = system.lattice, system.gauge_at(time)
    on_seams, elsewhere = list[float](), list[float]()
    for lines in chunks(lattice.size):
        curl, is_square = gauge.curl(lines, is_smooth=True), lattice.whole_squares(lines)
        is_seam = np.zeros(curl.shape, bool)
        is_seam[np.array(lines) == lattice.nx - 1] = lattice.nx >= _SHORTEST_RING
        is_seam[:, -1] |= lattice.ny >= _SHORTEST_RING
        for extremes, is_chosen in ((on_seams, is_seam), (elsewhere, ~is_seam)):
            values = curl[is_square & is_chosen]
            if values.size:
                extremes.extend([values.min(), values.max()])
    if not (on_seams and elsewhere):
        return 0.0
    low, high = min(elsewhere), max(elsewhere)
    margin = 0.75 * (high - low) + 1e-6
    unlike = [flux for flux in on_seams if not low - margin <= flux <= high + margin]
    return float(max(unlike, key=abs, default=0.0))


def warn_of_strong_field(system: System) -> None:
    if system.scheme != "tangent" or not system.has("flux"):
        return
    total = sum(abs(part).sum() for part in system.fields["flux"].without_disorder.scan())
    if (mean := total / (system.lattice.nx * system.lattice.ny)) > 1 - 1e-9:
        warn_on_first_rank(
            "strong field",
            f"a mean flux of {mean:.3g} a square makes the magnetic length a site or less, so the "
            "results belong to the lattice. Flux is in radians: tf.Units converts from tesla.",
        )

"""Warnings about models that are not what their user probably means."""

import math
from collections.abc import Iterable

import numpy as np

from tfmpi._warnings import warn_on_first_rank
from tfmpi.model.fields import chunks
from tfmpi.model.system import System

# On a shorter ring, a smooth wave changes as much from one square to the next as a jump does.
_SHORTEST_RING = 5
_WEAKEST_REGULATOR = 0.025  # over the mean flux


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
        if model.vortices:
            warn_of_second_zeroth_level(model, "the pairing leaves it inside the gap")
        elif any(field.is_rough for field in model.fields.values()):
            harm = "disorder on the scale of the lattice mixes it with the physical one"
            warn_of_second_zeroth_level(model, harm)
    if model.vortices == () and model.has("flux"):
        _warn_of_current_round_a_tube(model)


def _warn_of_current_round_a_tube(model: System) -> None:
    """The gauge of `flux` fixes the flux through a tube, and whole windings cannot cancel that."""
    lattice, london = model.lattice, model.london
    rings = [axis for axis in (0, 1) if lattice.wraps(axis)]
    if london is None or len(rings) != 1 or lattice.twist(axis := rings[0]):
        return
    gap = max(abs(values).max() for values in model.fields["pairing"].scan())
    harmless = 0.2 * gap / max(map(abs, model.cones))  # its Doppler shift is a tenth of the gap
    if not 0 < harmless < math.pi / lattice.size[axis]:
        return
    lines = range(lattice.nx)
    flow = london.superflow(london.phase_on(lines), model.gauge.links(lines))[axis]
    if abs(mean := flow.sum() / max(np.count_nonzero(flow), 1)) > harmless:
        warn_on_first_rank(
            "current round a tube",
            f"the superconductor carries a mean superflow of {mean:.3g} along the periodic "
            f"{'xy'[axis]} axis, since the gauge of flux has its zero in the middle of the "
            "lattice. For none, give a vector_potential in place of flux, with its zero in the "
            "middle of the superconductor.",
        )


def warn_of_second_zeroth_level(model: System, harm: str) -> bool:
    """Returns whether the model has one. A tiny regulator, or one of the wrong sign, leaves it."""
    if not (model.is_tangent and model.has_link_phases and (flux := net_flux(model))):
        return False
    if model.has("regulator"):
        total = sum(values.sum() for values in model.fields["regulator"].scan())
        if total / (flux * model.lattice.sites) > _WEAKEST_REGULATOR:
            return False
    warn_on_first_rank(
        "second zeroth level",
        f"in a net flux, tangent fermions have a second zeroth Landau level, and {harm}. "
        f"To remove it, set regulator to the mean flux, here {flux:.4g}.",
    )
    return True


def net_flux(model: System) -> float:
    """Per site, or 0 if the whole sample has less than half a quantum."""
    lattice = model.lattice
    net = sum(model.smooth_flux(n)[lattice.inside(n)].sum() for n in chunks(lattice.size))
    return float(net / lattice.sites) if abs(net) > math.pi else 0.0


def warn_of_seams(model: System, times: Iterable[float] = (0.0,)) -> None:
    """Solvers call this, since a contact may open a seam that the model has."""
    for axis, name in enumerate(("a_y", "a_x")):
        is_short_ring = model.lattice.wraps(axis) and model.lattice.size[axis] < _SHORTEST_RING
        if is_short_ring and not model.fields[name].formulas_are_periodic(axis):
            along = "xy"[axis]
            warn_on_first_rank(
                "seam",
                f"the vector_potential does not fit a periodic axis: its formula does not repeat "
                f"after n{along} = {model.lattice.size[axis]} sites, so the lattice has another "
                f"magnetic field. Give the field as flux, or use a gauge without {along}.",
            )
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
    lattice = model.lattice
    on_seams, elsewhere = list[float](), list[float]()
    for lines in chunks(lattice.size):
        curl, is_square = model.curl(lines, time, is_smooth=True), lattice.whole_squares(lines)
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

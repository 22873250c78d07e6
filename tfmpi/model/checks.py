"""The checks of a compiled model, and warnings of one that its user probably does not mean."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from tfmpi._warnings import warn_on_first_rank
from tfmpi.errors import InputError, complex_pairing_explained
from tfmpi.model.bloch import refuse_bent_bands
from tfmpi.model.fields import chunks
from tfmpi.model.gauge import circulation
from tfmpi.model.regulator import refuse_unfit_walls
from tfmpi.model.schemes import SCHEMES
from tfmpi.model.system import System

MAX_NONLOCAL_SITES = 4096
_OF_THE_CELL = {"regulator", "velocity", "tilt", "terms with momentum", "order"}
# On a shorter ring, a smooth wave changes as much from one square to the next as a jump does.
_SHORTEST_RING = 5


def check_system(system: System) -> None:
    with complex_pairing_explained():
        _refuse_what_the_scheme_lacks(system)
        _refuse_unfit_fields(system)
    if system.order > 2:
        refuse_hidden_quanta(system)
    refuse_bent_bands(system)
    warn_of_strong_field(system)


def _refuse_what_the_scheme_lacks(system: System) -> None:
    scheme, sites = SCHEMES[system.scheme], system.lattice.nx * system.lattice.ny
    most, used = MAX_NONLOCAL_SITES // len(system.spinor.flavours), set(system.features())
    if system.lattice.has_walls and not system.is_tangent:
        problem = 'this scheme has no walls or shapes. Use "tangent", or periodic boundaries.'
    elif system.scheme not in ("tangent", "link") and (extras := sorted(_OF_THE_CELL & used)):
        problem = f'this scheme takes no {extras[0]}. Use "tangent", or leave that out.'
    elif not scheme.takes_flux and system.has_link_phases:
        problem = 'this scheme takes no flux or vector_potential. Use "tangent", or neither.'
    elif not scheme.is_local and sites > most:
        problem = (
            f"this scheme is nonlocal and limited to {most} sites, "
            f'but the lattice has {sites}. Use "tangent", or a smaller lattice.'
        )
    else:
        return
    raise InputError(problem, "scheme", system.scheme)


def _refuse_unfit_fields(system: System) -> None:
    if system.hoppings and system.order > 2:
        raise InputError("terms with momentum are of second order. Give 2.", "order", system.order)
    for field in dict.fromkeys(system.fields.values()):
        field.check()
    system.velocity.typical  # noqa: B018  (a cone that tips over is refused now)
    if system.vortices is not None and not system.spinor.has_holes:
        raise InputError("these lie in a superconductor. Give pairing too.", "vortices")
    if system.has("pairing_phase") and not system.spinor.has_holes:
        problem = "this is the phase of the pairing, which is missing. Give pairing too."
        raise InputError(problem, "pairing_phase", system.given["pairing_phase"])
    if system.has_default_regulator:
        refuse_unfit_walls(system.lattice, system.order)
    system.gauge  # noqa: B018  (a net flux that does not fit is refused now)
    if system.london:
        system.london.refuse_unfit_windings()


def refuse_hidden_quanta(system: System) -> None:
    """Its own lattice of the second order does not feel them, but any other would."""
    if "a_x" not in system.given:
        return
    fields = replace(system, order=2).fields
    for lines in chunks(system.lattice.size):
        sums = circulation(fields["a_x"], fields["a_y"], lines)[system.lattice.whole_squares(lines)]
        if (abs(sums) > np.pi + 1e-9).any():
            problem = (
                "these phases add up to more than π round a square, and cannot be interpolated. "
                "Give the field as flux, and no jumps of 2π."
            )
            raise InputError(problem, "vector_potential")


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

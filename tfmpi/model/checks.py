"""The checks of a new model that need its compiled form."""

from dataclasses import replace

import numpy as np

from tfmpi.errors import InputError, complex_pairing_explained
from tfmpi.model.bloch import refuse_bent_bands
from tfmpi.model.fields import chunks
from tfmpi.model.gauge import circulation
from tfmpi.model.pitfalls import warn_of_strong_field
from tfmpi.model.regulator import refuse_unfit_walls
from tfmpi.model.schemes import SCHEMES
from tfmpi.model.system import System

MAX_NONLOCAL_SITES = 4096
_OF_THE_CELL = {"regulator", "velocity", "tilt", "terms with momentum", "order"}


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

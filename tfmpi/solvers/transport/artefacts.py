"""Where the lattice, and not the Dirac equation, sets a conductance."""

import numpy as np

from tfmpi._types import Array
from tfmpi.model.fields import chunks
from tfmpi.model.geometry import Geometry, Wall
from tfmpi.model.system import System
from tfmpi.model.walls import wall_angles
from tfmpi.solvers.transport.modes import Closed, ContactModes

# Above this a wire's perfectly transmitted mode would give a false alarm.
MAX_INSULATING = 1e-3
_ROUNDING = 1e-27  # of a probability, against that of all that crosses the sample
_ADVICE = (
    "A length fitted to it would be an artefact. Use a shorter sample, and see "
    '"Where the lattice misleads" in the manual.'
)


def large_mass(model: System) -> str:
    """A warning, or else nothing."""
    mass, lattice = model.fields["mass"].without_disorder, model.lattice
    limit = 2 * min(map(abs, model.cones))
    stretches = () if mass.vanishes else chunks(lattice.size)
    if not any((abs(mass.on(lines))[lattice.inside(lines)] > limit).any() for lines in stretches):
        return ""
    return (
        f"a mass above {limit:g} is a weaker barrier on this lattice, not a stronger one, and a "
        "very large mass conducts. To confine the sample, use a shape or a wall."
    )


def has_spurious_edge_mode(lattice: Geometry, sides: list[int], is_regulated: bool) -> bool:
    """Of the walls that face these sides. A wall's mode at (π, π) decays as exp(−2x sin t), and not
    at all between walls of opposite sign: their net chiral current has to return somehow. At that
    momentum a regulator of either sign acts as a positive wall."""
    sines = np.sin([wall_angles(lattice, side // 2)[side % 2] for side in sides])
    lengths = np.array([lattice.size[1 - side // 2] for side in sides])
    is_near_zigzag = (abs(sines) < np.minimum(2 / lengths, 0.25)).any()
    has_positive = is_regulated or sines.max(initial=0) > 0
    return bool(is_near_zigzag or (has_positive and sines.min(initial=0) < 0))


def spurious_edge_mode(device: System) -> str:
    """A warning about the walls that the contacts leave bare."""
    lattice, sides = device.lattice, []
    for side in range(4):
        covered = sum(len(contact.cells) for contact in device.terminals if contact.side == side)
        is_bare = covered < lattice.size[1 - side // 2]
        if lattice.region or (is_bare and isinstance(lattice.ends[side // 2], Wall)):
            sides.append(side)
    if not has_spurious_edge_mode(lattice, sides, device.has("regulator")):
        return ""
    return (
        "walls near zigzag, of opposite sign, or negative beside a regulator, carry a spurious "
        "mode that can add about e²/h to a conductance. Use positive angles, away from 0 and π."
    )


def resonant_level(device: System, energy: float) -> str:
    """Names the level on which a solve has failed, and the way out."""
    lattice, potential = device.lattice, device.fields["potential"].without_disorder
    is_dirac_point = any((abs(values - energy) < 1e-3).any() for values in potential.scan())
    sines = np.sin([wall_angles(lattice, axis) for axis in (0, 1)])
    levels = []
    if device.has_uneven_link_phases:
        levels.append("the zeroth Landau level" if is_dirac_point else "a Landau level")
    if is_dirac_point and (abs(sines) < 0.1).any():
        levels.append("the flat band of the zigzag walls")
    return (
        f"the energy {energy:g} lies on {' and '.join(levels) or 'a bound state'}, whose coupling "
        "to the contacts is lost in rounding. The conductance changes sharply there. Move the "
        "energy by 0.001 or more, or add some disorder to the potential."
    )


def false_insulator(modes: ContactModes, in_modes: Array, source: int, crossing: float) -> str:
    """A warning if `crossing`, all that leaves an insulator by its other contacts, is not its own.

    The modes nearest the pole decay slowly whatever the gap. With those (p) opened beside the low
    ones (l), what goes that way is about t_lp t_pp⁻¹ t_pl.
    """
    is_source = modes.contact == source
    if warning := rounding(in_modes, is_source, crossing):
        return warning
    opened = modes.closed(in_modes, np.where(modes.is_nearest_to_pole, 0, modes.reflection))
    is_source, is_pole = is_source[opened.modes], modes.is_nearest_to_pole[opened.modes]

    def passing(to_pole: bool, from_pole: bool) -> Array:
        rows, columns = ~is_source & (is_pole == to_pole), is_source & (is_pole == from_pole)
        return np.asarray(opened.matrix[rows][:, columns])

    # In any long wire one channel is left, and the estimate equals the whole. That channel is the
    # pole's only if it prefers those modes to all the others.
    if _probability(passing(True, True)) <= 3 * crossing:
        return ""
    detour = (
        passing(False, True) @ np.linalg.pinv(passing(True, True), 1e-10) @ passing(True, False)
    )
    return through_the_pole() if _probability(detour) > 0.1 * crossing else ""


def rounding(in_modes: Array, is_source: Array, conductance: float) -> str:
    if conductance < _ROUNDING * _probability(in_modes[~is_source][:, is_source]):
        return f"this insulator's conductance is so small that it is rounding error. {_ADVICE}"
    return ""


def high_modes(modes: ContactModes, closed: Closed, source: int, crossing: float) -> str:
    """Under a mass above about 0.8, modes that the contacts partly pass decay more slowly than
    the lowest. They then carry the current of a clean insulator, from end to end."""
    is_source, is_high = modes.contact[closed.modes] == source, modes.reflection[closed.modes] > 0
    passing = closed.matrix[~is_source & is_high][:, is_source & is_high]
    return through_the_pole() if _probability(passing) > 0.9 * crossing else ""


def through_the_pole() -> str:
    return (
        "this insulator's conductance comes from spurious modes near the tangent's pole, which "
        f"decay slowly whatever the gap. {_ADVICE}"
    )


def _probability(amplitudes: Array) -> float:
    return float(np.vdot(amplitudes, amplitudes).real)

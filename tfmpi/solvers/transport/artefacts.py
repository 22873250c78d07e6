"""The walls and the energies at which a conductance cannot be trusted."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from tfmpi.errors import ConvergenceError
from tfmpi.model.lattice import Lattice
from tfmpi.model.momentum import MIXED
from tfmpi.model.system import System
from tfmpi.model.walls import wall_angles

MAX_UNITARITY_ERROR = 1e-9


def refuse_loss_of_current(error: float) -> None:
    if not error < MAX_UNITARITY_ERROR:
        raise ConvergenceError(
            f"the scattering matrix misses unitarity by {error:.1e}, as on a sharp resonance. "
            "Change the energy a little."
        )


@contextmanager
def resonances_reported() -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError:
        raise ConvergenceError(
            "a part of the sample has a bound state at this energy. Change the energy a little."
        ) from None


def has_spurious_edge_mode(lattice: Lattice, sides: list[int]) -> bool:
    """Of the walls that face these sides. A wall's mode at (π, π) decays as exp(−2x sin t), and not
    at all between walls of opposite sign: their net chiral current has to return somehow."""
    sines = np.sin([wall_angles(lattice, side // 2)[side % 2] for side in sides])
    lengths = np.array([lattice.size[1 - side // 2] for side in sides])
    is_near_zigzag = (abs(sines) < np.minimum(2 / lengths, 0.25)).any()
    return bool(is_near_zigzag or sines.min(initial=0) < 0 < sines.max(initial=0))


def spurious_edge_mode(device: System) -> list[str]:
    """A finding about the walls that the contacts leave bare, if there is one."""
    if not has_spurious_edge_mode(device.lattice, list(device.bare_walls)):
        return []
    return [
        "walls near zigzag, or of opposite sign, carry a spurious mode that can add about e²/h to "
        "a conductance. Use angles of one sign, away from 0 and π."
    ]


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


def refuse_slow_waves(device: System, conductance: float) -> None:
    """Under a term like λ kx ky², waves with k near 1/a decay only at the rate v/λ."""
    strength = sum(term.strength(MIXED) for term in device.hoppings) / device.cone_speeds.min()
    first = device.terminals[0]
    if strength and any(each.side == first.side ^ 1 for each in device.terminals):
        tunnelling = len(first.cells) / 2 * np.exp(-2 * device.lattice.size[first.axis] / strength)
        if tunnelling > 0.02 * conductance:
            raise ConvergenceError(
                f"waves far from k = 0, where the terms' expansion in k no longer holds, would add "
                f"about {tunnelling:.1g} e²/h. Use a larger lattice constant, or a longer sample."
            )

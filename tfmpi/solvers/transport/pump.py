"""The current that a drive pumps between contacts that have one Fermi energy μ, at T = 0.

With E_n = E + nΩ, the current from a contact into the sample is

    I = (1/2π) ∫ dE Σ |S_mn(E)|² [f(E_m) − f(E_n)],    from μ − Ω to μ,

summed over the outgoing modes m of that contact, and over all incoming modes n.
"""

from collections.abc import Callable

import numpy as np
from scipy import integrate

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError

_TOLERANCE, _OF_THE_SUM, _ROUNDING = 1e-3, 1e-5, 1e-12
_MAX_INTERVALS = 200


def pumped_current(at_the_ends: Array, below: Callable[[float], Array], frequency: float) -> Array:
    """at_the_ends: the mean of the sum at the two ends, which have the same S.
    below: the sum at so far below μ.
    """
    middle = below(frequency / 2)
    if abs(middle - at_the_ends).max() <= _TOLERANCE * abs(middle).max() + _ROUNDING:
        return np.asarray((2 * middle + at_the_ends) / 3 * frequency / (2 * np.pi))
    least = frequency * (_OF_THE_SUM * abs(middle).max() + _ROUNDING)
    total, _, report = integrate.quad_vec(
        below, 0, frequency, least, _TOLERANCE, "max", limit=_MAX_INTERVALS, full_output=True
    )
    if not report.success:
        raise ConvergenceError(
            "the pumped current does not converge, since very sharp resonances lie near the Fermi "
            "energy. Use wider contacts, or in an input file pumped_current = false."
        )
    return np.asarray(total / (2 * np.pi))

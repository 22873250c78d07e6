"""The current that a drive pumps between contacts that have one Fermi energy μ, at T = 0.

With E_n = E + nΩ, the current from a contact into the sample is

    I = (1/2π) ∫ dE Σ |S_mn(E)|² [f(E_m) − f(E_n)],    from μ − Ω to μ,

summed over the outgoing modes m of that contact, and over all incoming modes n.
"""

from collections.abc import Callable

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError

_TOLERANCE, _NO_CHARGE = 1e-3, 1e-6  # relative, and in electrons a period
_MAX_HALVINGS = 10


def pumped_current(at_the_end: Array, below: Callable[[float], Array], frequency: float) -> Array:
    """By the trapezoidal rule, on ever finer grids.

    at_the_end: the mean of the sum at the two ends, which have the same S.
    below: the sum at so far below μ.
    """
    charges = at_the_end
    for halvings in range(1, _MAX_HALVINGS):
        middles = (np.arange(1, 2**halvings, 2) / 2**halvings) * frequency
        coarser, charges = charges, (charges + np.mean([below(e) for e in middles], axis=0)) / 2
        if abs(charges - coarser).max() <= _TOLERANCE * abs(charges).max() + _NO_CHARGE:
            return np.asarray(charges * frequency / (2 * np.pi))
    raise ConvergenceError(
        "the pumped current does not converge, since resonances far sharper than the frequency lie "
        "near the Fermi energy. Use wider contacts or a shorter sample."
    )

"""Statistics of a stretch of consecutive levels."""

from typing import Any

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError

# The repulsion exponent β of each ensemble, and its mean spacing ratio for large matrices.
ENSEMBLES = {
    "Poisson": (0, 2 * np.log(2) - 1),
    "GOE": (1, 0.5307),
    "GUE": (2, 0.5996),
    "GSE": (4, 0.6744),
}


def spacing_ratios(energies: Any) -> Array:
    """The smaller over the larger of each two consecutive spacings.

    If all levels come in Kramers pairs, one of each pair is taken. The means are 0.386 (Poisson),
    0.531 (GOE), 0.600 (GUE) and 0.674 (GSE).

    energies: levels in any order, and in any unit.

    >>> tf.spacing_ratios([0, 1, 3, 7])
    array([0.5, 0.5])
    """
    levels = _levels(energies)
    if len(levels) < 3:
        return np.empty(0)
    # Relative, so that the unit does not matter. Rounding errors follow the size of the levels.
    tolerance = max(1e-6 * np.diff(levels).mean(), 1e-10 * abs(levels).max())
    is_tied = np.diff(levels) < tolerance
    for first in (0, 1):  # a count may have cut the lowest pair in two
        if len(is_tied) > 2 and is_tied[first::2].all():
            levels = levels[np.append(True, np.arange(len(is_tied)) % 2 != first)]
            break
    spacings = np.where(np.diff(levels) < tolerance, 0, np.diff(levels))
    larger = np.maximum(spacings[1:], spacings[:-1])
    return np.asarray(np.minimum(spacings[1:], spacings[:-1])[larger > 0] / larger[larger > 0])


def counting_function(energies: Any, area: float) -> tuple[Array, Array]:
    """At each level in ascending order, the number up to it; and Weyl's law for that.

    energies: levels in units of ħv/a.
    area: the number of sites. The law counts the momenta of the clean tangent dispersion, which
    gives area E²/4π at low energy. Its constant is set by the mean over these levels.

    >>> counted, weyl = tf.counting_function([0.3, 0.5, 0.6], area=100)
    """
    levels = _levels(energies)
    counted = np.arange(1, len(levels) + 1)
    # With tan(k_x/2) = (E/2) sin θ, the area of the Fermi sea is a smooth integral over θ.
    angles, weights = np.polynomial.legendre.leggauss(100)
    angles, half = (angles + 1) * np.pi / 4, levels[:, None] / 2
    heights = 2 * np.arctan(abs(half) * np.cos(angles))
    widths = 2 * half * np.cos(angles) / (1 + (half * np.sin(angles)) ** 2)
    smooth = area / (4 * np.pi) * (heights * widths) @ weights
    return counted, smooth + (np.mean(counted - smooth) if len(levels) else 0)


def ratio_density(ratios: Array, beta: int) -> Array:
    """The distribution of the ratio on [0, 1]: exact for Poisson, else that of 3 x 3 matrices."""

    def shape(r: Array) -> Array:
        return (r + r**2) ** beta / (1 + r + r**2) ** (1 + 1.5 * beta) if beta else (1 + r) ** -2.0

    return np.asarray(shape(ratios) / shape((np.arange(2000) + 0.5) / 2000).mean())


def _levels(energies: Any) -> Array:
    levels = np.asarray(energies, float).squeeze()
    if levels.ndim > 1:
        raise InputError("give the levels of one sample at a time.", "energies", levels)
    return np.sort(levels[~np.isnan(levels)])

"""What tf.spectrum returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.system import System
from tfmpi.parallel.slab import Slab
from tfmpi.solvers.spectrum.request import Levels
from tfmpi.solvers.state import LocalField, State, density_of


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Levels in ascending order, with one entry of each array for each level.

    energies: in units of ħv/a.
    residuals: a bound on ‖Hψ − EPψ‖ for the normalized state, and on the energy's error.
    chirality: ⟨σ_z⟩. Within a degenerate level the states are chosen to make σ_z diagonal.
    participation_ratio: 1/(N Σ|χ|⁴), the fraction of the N sites that a state covers.
    """

    energies: Array
    residuals: Array
    chirality: Array
    participation_ratio: Array
    _sites: int = field(repr=False)
    _slab: Slab = field(repr=False)
    _own_density: Array = field(repr=False)
    _states: list[State] | None = field(repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """All ranks that share the spectrum pickle it together, and each gets the whole."""
        return vars(self) | {"_slab": self._slab.whole(), "_own_density": self.local_density()}

    @property
    def states(self) -> list[State]:
        """Orthonormal states, one for each energy."""
        if self._states is None:
            raise InputError("the states were not kept. Call tf.spectrum with states=True.")
        return self._states

    def local_density(self) -> Array:
        """Σ|χ|² over these levels, as [x, y]: the local density of states, integrated over them."""
        return self._slab.gather(self._own_density)

    def density_of_states(self, energies: Any, broadening: float) -> Array:
        """Levels per site and unit energy, each a Gaussian with this standard deviation.

        Only these levels count, so it falls off within a few broadenings of the outermost.
        """
        width = check.positive("broadening", broadening)
        distances = np.subtract.outer(np.asarray(energies, float), self.energies) / width
        peaks = np.exp(-(distances**2) / 2) / (width * np.sqrt(2 * np.pi))
        return np.asarray(peaks.sum(axis=-1) / self._sites)


def spectrum_from(model: System, slab: Slab, pieces: list[Levels], keep_states: bool) -> Spectrum:
    fields = [vector.reshape(*slab.shape, 2) for piece in pieces for vector in piece.vectors]
    total, sums = np.zeros(slab.shape), np.empty((2, len(fields)))
    for index, chi in enumerate(fields):
        density = density_of(chi)
        total += density
        sums[:, index] = (
            2 * np.vdot(chi[..., 0], chi[..., 0]).real - density.sum(),
            np.vdot(density, density),
        )
    chirality, fourth_moment = slab.comm.sum(sums)
    sites = model.lattice.sites
    return Spectrum(
        np.concatenate([[], *(piece.energies for piece in pieces)]),
        np.concatenate([[], *(piece.residuals for piece in pieces)]),
        chirality,
        1 / (sites * fourth_moment),
        sites,
        slab,
        total,
        [State(LocalField(model, slab, chi)) for chi in fields] if keep_states else None,
    )

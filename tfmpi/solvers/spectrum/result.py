"""What tf.spectrum returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.system import System
from tfmpi.parallel.slab import Slab
from tfmpi.solvers.spectrum.bott import chern_number
from tfmpi.solvers.spectrum.request import Levels, Request, Window
from tfmpi.solvers.state import LocalField, State, density_of, local_field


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
    _request: Request = field(repr=False)
    _solve: "Callable[..., Spectrum] | None" = field(repr=False)  # again, with the states

    def __getstate__(self) -> dict[str, Any]:
        """All ranks that share the spectrum pickle it together, and each gets the whole."""
        whole = {"_slab": self._slab.whole(), "_own_density": self.local_density()}
        return vars(self) | whole | {"_solve": None}

    @property
    def states(self) -> list[State]:
        """Orthonormal states, one for each energy."""
        if self._states is None:
            raise InputError("the states were not kept. Call tf.spectrum with states=True.")
        return self._states

    def local_density(self) -> Array:
        """Σ|χ|² over these levels, as [x, y]: the local density of states, integrated over them."""
        return self._slab.gather(self._own_density)

    def chern_number(self) -> int:
        """That of these levels, on a torus. It is −1 for a Landau level at B > 0.

        The levels should fill a band between two gaps or mobility gaps. The filled sea of tangent
        fermions is refused, and so is a part of a degenerate level. If the states were not kept,
        they are found again. With few flux quanta, that happens at up to 15 more twists.
        """
        self._slab.comm.check_in()
        solve = self._solve
        found = solve() if self._states is None and solve else self

        def twisted(model: System, request: Request) -> list[LocalField]:
            assert solve is not None
            return list(map(local_field, solve(model, request).states))

        states = list(map(local_field, found.states))
        return chern_number(states, found.energies, twisted if solve else None)

    def density_of_states(self, energies: Any, broadening: float) -> Array:
        """Levels per site and unit energy, each a Gaussian with this standard deviation.

        Only these levels count, so it falls off within a few broadenings of the outermost.
        """
        width = check.positive("broadening", broadening)
        check.refuse_unit("energies", energies)
        distances = np.subtract.outer(np.asarray(energies, float), self.energies) / width
        peaks = np.exp(-(distances**2) / 2) / (width * np.sqrt(2 * np.pi))
        return np.asarray(peaks.sum(axis=-1) / self._sites)


def sites_and_window(found: Spectrum) -> tuple[int, Window | None]:
    """What a density of states needs beside the levels."""
    return found._sites, found._request if isinstance(found._request, Window) else None


def spectrum_from(
    model: System,
    request: Request,
    slab: Slab,
    pieces: list[Levels],
    keep_states: bool,
    solve: Callable[..., Spectrum],
) -> Spectrum:
    shape = *slab.shape, model.spinor.size
    fields = [vector.reshape(shape) for piece in pieces for vector in piece.vectors]
    total, sums = np.zeros(slab.shape), np.empty((2, len(fields)))
    for index, chi in enumerate(fields):
        density = density_of(chi)
        total += density
        spin_up = chi[..., ::2]
        sums[0, index] = 2 * np.vdot(spin_up, spin_up).real - density.sum()
        sums[1, index] = np.vdot(density, density)
    chirality, fourth_moment = slab.comm.sum(sums)
    sites = model.lattice.sites
    return Spectrum(
        energies=np.concatenate([[], *(piece.energies for piece in pieces)]),
        residuals=np.concatenate([[], *(piece.residuals for piece in pieces)]),
        chirality=chirality,
        participation_ratio=1 / (sites * fourth_moment),
        _sites=sites,
        _slab=slab,
        _own_density=total,
        _states=[State(LocalField(model, slab, chi)) for chi in fields] if keep_states else None,
        _solve=solve,
        _request=request,
    )

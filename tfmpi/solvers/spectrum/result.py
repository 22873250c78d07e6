"""What tf.spectrum returns."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array, Dataset
from tfmpi.errors import InputError
from tfmpi.model.system import System
from tfmpi.model.units import ENERGY
from tfmpi.parallel.slab import Slab
from tfmpi.solvers.result import OnLattice, Result, computed, output
from tfmpi.solvers.spectrum.bott import chern_number
from tfmpi.solvers.spectrum.request import Levels, Request, Window
from tfmpi.solvers.state import State, density_of

_OF_A_STATE: dict[str, Any] = {"view": "first", "has_mean": False}


class Spectrum(Result):
    """Levels in ascending order, with one entry of each array for each level.

    energies: in units of ħv/a.
    residuals: a bound on ‖Hψ − EPψ‖ for the normalized state, and on the energy's error. In a
        driven model it includes what the harmonics that are left out would add.
    chirality: ⟨σ_z⟩. Within a degenerate level the states are chosen to make σ_z diagonal.
    participation_ratio: 1/(N Σ|χ|⁴), the fraction of the N sites that a state covers.
    weights: in a driven model, the share of each state that lies in the central harmonic. Else 1.
    """

    energies: Array = output("level", "energy", ENERGY, "$E$")
    residuals: Array = output("level", "bound on the error of the energy", ENERGY, role="detail")
    chirality: Array = output(
        "level", "mean of sigma_z", "1", r"chirality $\langle\sigma_z\rangle$"
    )
    participation_ratio: Array = output("level", "participation ratio")
    weights: Array = output("level", "weight in the central harmonic")
    _sites: int = output(
        "", "number of sites inside the shape", role="bookkeeping", name="sites_inside"
    )
    _slab: Slab
    _own_density: Array
    _states: list[State] | None
    _solve: "Callable[..., Spectrum] | None"  # again, with the states
    window: Window | None

    @staticmethod
    def shown(data: Dataset, has_sweep: bool) -> list[str]:
        """A long sweep shows one number where it has one, since maps would be too many."""
        numbers = [name for name in ("chern_number", "levels") if name in data]
        if "local_density" in data and max(data["finished"].shape[:-1], default=1) > 4:
            return ["geometric_density"]
        if "energies" not in data or not data["energies"].count():
            return numbers[:1]
        maps = [name for name in ("states", "current") if name in data]
        return maps or ["energies"] + ["local_density"] * ("local_density" in data)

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

    @computed("x y", "density, summed over the levels")
    def local_density(self) -> Array:
        """Σ|χ|² over these levels, as [x, y]: the local density of states, integrated over them."""
        return self._slab.gather(self._own_density)

    @computed("", "Chern number")
    def chern_number(self) -> int:
        """That of these levels, on a torus. It is −1 for a Landau level at B > 0.

        The levels should fill a band between two gaps or mobility gaps. The filled sea of tangent
        fermions is refused, and so is a part of a degenerate level. If the states were not kept,
        they are found again. With few flux quanta, that happens at up to 15 more twists.
        """
        self._slab.comm.check_in()
        solve = self._solve
        found = solve() if self._states is None and solve else self

        def twisted(system: System, request: Request) -> list[State]:
            assert solve is not None
            return solve(system, request).states

        return chern_number(found.states, found.energies, twisted if solve else None)

    def density_of_states(self, energies: Any, broadening: float) -> Array:
        """Levels per site and unit energy, each a Gaussian with this standard deviation.

        Only these levels count, so it falls off within a few broadenings of the outermost.
        """
        width = check.positive("broadening", broadening)
        check.refuse_unit("energies", energies)
        distances = np.subtract.outer(np.asarray(energies, float), self.energies) / width
        peaks = np.exp(-(distances**2) / 2) / (width * np.sqrt(2 * np.pi))
        return np.asarray(peaks @ self.weights / self._sites)

    @computed("", "number of levels in the window")
    def _levels(self) -> int:
        return len(self.energies)

    @computed("level x y spinor", "eigenstate", name="states", dtype="complex128", **_OF_A_STATE)
    def _fields(self) -> OnLattice:
        return OnLattice(self._slab, [state.chi for state in self.states])

    @computed("level x y xy", "current on the links", "v/a", **_OF_A_STATE)
    def _current(self) -> OnLattice:
        return OnLattice(self._slab, [state.own_current() for state in self.states])


def spectrum_from(
    system: System,
    request: Request,
    slab: Slab,
    pieces: list[Levels],
    keep_states: bool,
    solve: Callable[..., Spectrum],
) -> Spectrum:
    shape = *slab.shape, system.spinor.size
    fields = [vector.reshape(shape) for piece in pieces for vector in piece.vectors]
    total, sums = np.zeros(slab.shape), np.zeros((4, len(fields)))
    for index, chi in enumerate(fields):
        density = density_of(chi)
        seen = density
        if system.drive:
            seen = density_of(np.take(chi, system.spinor.central, -1))
            sums[3, index] = density_of(chi * system.drive.leaks(system.spinor)).sum()
        total += seen
        sums[2, index] = seen.sum()
        spin_up = chi[..., ::2]
        sums[0, index] = 2 * np.vdot(spin_up, spin_up).real - density.sum()
        sums[1, index] = np.vdot(density, density)
    chirality, fourth_moment, weights, leaks = slab.comm.sum(sums)
    sites = system.lattice.sites
    return Spectrum(
        energies=np.concatenate([[], *(piece.energies for piece in pieces)]),
        residuals=np.concatenate([[], *(piece.residuals for piece in pieces)]) + np.sqrt(leaks),
        chirality=chirality,
        participation_ratio=1 / (sites * fourth_moment),
        weights=weights,
        _sites=sites,
        _slab=slab,
        _own_density=total,
        _states=[State(system, slab, chi) for chi in fields] if keep_states else None,
        _solve=solve,
        window=request if isinstance(request, Window) else None,
    )

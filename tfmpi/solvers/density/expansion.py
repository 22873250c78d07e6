"""A Gaussian in the energy, as a Fourier series in the angle by which one step turns a level.

The step U = (1 − iτ(H − c))/(1 + iτ(H − c)) has the eigenvalues exp(−iθ), θ = 2 arctan τ(E − c).
So the moments ⟨r|Uⁿ|r⟩ are the Fourier coefficients of the weight that r has at each θ.
Each r has random phases, or is a single site or a plane wave.

One such step resolves the ends of a window worst. So a long series takes several in turn, with
their c spread over the window. With B the product of all steps so far, the functions (1 + U)B of
the energy are still orthogonal, so each step adds a Fourier series in its own angle.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import fft

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi._warnings import warn_on_first_rank
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.linalg.blocks import inner_products, norms
from tfmpi.linalg.operators import Operator, Workspace, workspace
from tfmpi.model import pencil
from tfmpi.model.declared_fields import RANDOM_VECTORS
from tfmpi.model.disorder import uniform_numbers
from tfmpi.model.system import System
from tfmpi.parallel.comm import Comm, Groups
from tfmpi.parallel.slab import Slab
from tfmpi.solvers import memory
from tfmpi.solvers.evolution import fourier
from tfmpi.solvers.evolution.implicit import FactorizedStep, SplitFFT
from tfmpi.solvers.evolution.stepper import fields_at, propagator
from tfmpi.solvers.progress import Reporter, note_algorithm

_MAX_STRAY_WEIGHT = 0.01
# The series ends where its terms have fallen as a Gaussian does at so many standard deviations.
_SERIES_WIDTHS = 4.5
_MIN_STEPS = 40
# For 1, 2, 3 and 4 kinds of step: the outermost c and 1/τ that resolve a window from −1 to 1 best.
_SPREADS = (0, 1), (0.64, 0.48), (0.82, 0.36), (0.88, 0.26)
_STEPS_IN_A_FACTORIZATION, _BLOCKS_KEPT = 20, 4
_SPLIT_PHASE = 0.3  # dt times the largest energy, at which the fields are right to about 2%
_VECTORS_IN_A_SOLVE, _SOLVE_TOLERANCE = 8, 1e-10
_MAX_DRIFT = 1e-6  # of a norm, over all steps


@dataclass(frozen=True, eq=False)
class Vectors:
    """For sites and momenta, each point has one vector for each component of the spinor."""

    system: System
    kind: Literal["random", "sites", "momenta"]
    count: int
    points: Array

    def on(self, number: int, lines: range) -> Array:
        """As [line, y, component]. It does not depend on how the lines are shared out."""
        system, (nx, ny), size = self.system, self.system.lattice.size, self.system.spinor.size
        inside = system.lattice.inside(lines)
        if self.kind == "random":
            identity = system.seed, system.sample, RANDOM_VECTORS, number, nx, ny
            turns = uniform_numbers(identity, lines.start * ny * size, len(lines) * ny * size)
            chi = np.exp(2j * np.pi * turns).reshape(len(lines), ny, size)
            chi *= inside[..., None] / np.sqrt(system.lattice.sites)
            chi[..., system.spinor.sidebands != 0] = 0
            return chi
        point, place = divmod(number, len(system.spinor.central))
        (first, second), component = self.points[point], system.spinor.central[place]
        x, y = np.array(lines, int)[:, None], np.arange(ny)
        chi = np.zeros((len(lines), ny, size), complex)
        if self.kind == "sites":
            chi[..., component] = (x == first) & (y == second)
        else:
            wave = np.exp(
                1j * (first * system.rule.positions(nx)[x] + second * system.rule.positions(ny))
            )
            chi[..., component] = wave * inside / np.sqrt(system.lattice.sites)
        return chi


def vectors_for(system: System, count: Any, sites: Any, momenta: Any) -> Vectors:
    count = check.whole("vectors", count, most=check.MAX_COUNT)
    if sites is not None and momenta is not None:
        raise InputError("give either sites or momenta, and call again for the other.", "momenta")
    if sites is None and momenta is None:
        return Vectors(system, "random", count, np.empty((0, 2)))
    kind: Literal["sites", "momenta"] = "momenta" if sites is None else "sites"
    if sites is None:
        points = np.array(check.pairs(kind, momenta, "[[0, 0], [1, 0]]"))
    else:
        points = system.lattice.checked_sites(kind, sites)
    return Vectors(system, kind, len(points) * len(system.spinor.central), points)


def warn_of_unfit_momenta(system: System, momenta: Array, broadening: float) -> None:
    if system.has("flux"):
        warn_on_first_rank(
            "momenta in a hidden gauge",
            "in a magnetic field, the spectral function at given momenta depends on the gauge, "
            "which tfmpi chose for flux. To choose it yourself, give vector_potential instead.",
        )
        return
    lattice, charges = system.lattice, set(system.spinor.charges)
    for momentum, axis in itertools.product(momenta, filter(lattice.wraps, (0, 1))):
        k, size, twist, name = momentum[axis], lattice.size[axis], lattice.twist(axis), "xy"[axis]
        # The jump at the seam spreads the wave over the lattice's momenta, with tails of 1/m².
        misfit = max(math.sin((k * size - charge * twist) / 2) ** 2 for charge in charges)
        resolution = broadening / system.cone_speeds.max()  # as a momentum
        stray_weight = misfit * min(0.4 * math.pi / size / resolution, 1)
        nearest = k - math.remainder(k * size - twist, 2 * math.pi) / size
        if stray_weight > _MAX_STRAY_WEIGHT or abs(k - nearest) > 0.3 * resolution:
            way_out = (
                f"Give momenta (2π m + twist)/n{name}, such as {nearest:.10g}, or choose the "
                "size or the twist to fit."
            )
            if system.spinor.has_holes:
                way_out += " Holes have the opposite twist, so both fit only for 0 or π."
            warn_on_first_rank(
                "momenta that do not fit",
                f"the momentum k_{name} = {k:g} does not fit the lattice, so its spectral function "
                f"peaks at the energies of other momenta. {way_out}",
            )
            return


class Series(NamedTuple):
    centre: float
    dt: float  # 2τ
    steps: int

    def angle(self, energies: Array) -> Array:
        return np.asarray(2 * np.arctan(self.dt / 2 * (energies - self.centre)))

    def slope(self, energies: Array) -> Array:
        return np.asarray(self.dt * np.cos(self.angle(energies) / 2) ** 2)


class Expansion:
    """is_split: whether U is the step of "split-fft", which needs no factors."""

    def __init__(
        self, system: System, energies: Array, broadening: float, is_split: bool, dt: float | None
    ) -> None:
        self._system, self._is_split = system, is_split
        self.energies, self.broadening = energies, broadening
        centre = 0.0 if is_split else float(energies.min() + energies.max()) / 2
        reach = float(abs(energies - centre).max() + 3 * broadening)
        self._window = centre + reach * np.linspace(-1, 1, 101)
        fields = sum(term.largest() for term in system.terms) if is_split else 0
        if dt or is_split:
            dt = dt or (_SPLIT_PHASE / (reach + fields) if fields else 2 / reach)
            choices = [self._long_enough([centre], dt)]
        else:
            choices = [
                self._long_enough(centre + reach * np.linspace(-c, c, n), 2 / (reach * height))
                for n, (c, height) in enumerate(_SPREADS, 1)
            ]
        self._series = min(choices, key=lambda s: len(s) * (s[0].steps + _STEPS_IN_A_FACTORIZATION))
        self.steps = sum(series.steps for series in self._series)

    def _long_enough(self, centres: Any, dt: float) -> list[Series]:
        slope = np.sum([Series(c, dt, 1).slope(self._window) for c in centres], axis=0).min()
        steps = math.ceil(min(_SERIES_WIDTHS / max(slope * self.broadening, 1e-300), 1e300))
        return [Series(c, dt, max(steps, _MIN_STEPS)) for c in centres]

    def memory(self, ranks: int) -> float:
        """Of one group of so many ranks."""
        if self._is_split:
            return SplitFFT.memory(self._system, self._series[0].dt, ranks)
        pencil.refuse_index_overflow(self._system, ranks)
        return memory.factors(self._system) + memory.vectors(self._system, 12 * _VECTORS_IN_A_SOLVE)

    def densities(self, vectors: Vectors, groups: Groups) -> Array:
        """[vector, energy], on all ranks. The vectors are dealt out to the groups."""
        found, width = np.zeros((vectors.count, len(self.energies))), self.broadening
        resolution = sum(each.steps * each.slope(self._window) for each in self._series)
        for n, moments in enumerate(self._moments(vectors, groups)):
            series = self._series[n]
            count = fft.next_fast_len(math.ceil(3 * max(resolution / series.slope(self._window))))
            tangents = np.tan(np.pi * fft.fftshift(fft.fftfreq(count)))
            levels = series.centre + tangents * 2 / series.dt
            turned = sum(earlier.steps * earlier.angle(levels) for earlier in self._series[:n])
            factors = (1 + 1j * tangents) * np.exp(1j * turned)
            weights = np.empty((vectors.count, count))
            for row, own in zip(weights, moments, strict=True):
                row[:] = (factors * fft.fftshift(fft.ifft(own[1:] + own[:-1], count))).real
            for index, energy in enumerate(self.energies):
                near = slice(*np.searchsorted(levels, [energy - 9 * width, energy + 9 * width]))
                gaussian = np.exp(-(((levels[near] - energy) / width) ** 2) / 2)
                found[:, index] += weights[:, near] @ gaussian
            del weights, row  # before the next are made
        return np.asarray(found / (width * math.sqrt(2 * math.pi)))

    def _moments(self, vectors: Vectors, groups: Groups) -> Array:
        """[series, vector, step]."""
        comm, slab = groups.comm, Slab(groups.own, *self._system.lattice.size)
        at_once, steps = 1 if self._is_split else _VECTORS_IN_A_SOLVE, self._series[0].steps
        rounds = -(-vectors.count // (groups.count * at_once))
        blocks = groups.share(np.array_split(np.arange(vectors.count), rounds * groups.count))
        reporter = Reporter("density of states", rounds * self.steps, comm)
        moments, drifts = np.zeros((len(self._series), vectors.count, steps + 1), complex), [0.0]
        reached: dict[int, Array] = {}  # where the series before has left each block

        def follow(n: int, index: int, prepared: Callable[[Array], Array], step: Operator) -> None:
            # The vectors lie side by side in memory, as solves return them.
            numbers, length = blocks[index], self._system.spinor.size * math.prod(slab.shape)
            start = np.empty((len(numbers), length), complex, "F")
            for row, number in zip(start, numbers, strict=True):
                row[:] = prepared(vectors.on(int(number), slab.lines)).ravel()
            block = reached.pop(index) if n else start.copy("F")
            moments[n, numbers, 0] = inner_products(Comm(), start, block)
            for power in range(1, steps + 1):
                block = step(block) if len(block) else block
                moments[n, numbers, power] = inner_products(Comm(), start, block)
                reporter.advance()
            drifts.extend(abs(norms(slab.comm, block) / norms(slab.comm, start) - 1))
            if n + 1 < len(self._series):
                reached[index] = block

        def own_part() -> None:
            kept = _BLOCKS_KEPT if len(self._series) > 1 else rounds
            turns = itertools.product(range(0, len(blocks), kept), range(len(self._series)))
            with reporter.to_the_end():
                for first, n in turns:
                    with workspace(groups.own) as space:
                        method = self._method(self._series[n], slab, space)
                        for index in range(len(blocks))[first : first + kept]:
                            follow(n, index, *method)
                        del method  # before the next factors are made

        comm.raising_together(own_part)
        if not (drift := comm.max(np.nan_to_num(drifts, nan=np.inf).max())) < _MAX_DRIFT:
            raise ConvergenceError(
                f"the norm changed by {drift:.1e}. Leave out any -ksp_ and -pc_ options."
            )
        return np.asarray(comm.sum(moments))

    def _method(
        self, series: Series, slab: Slab, space: Workspace
    ) -> tuple[Callable[[Array], Array], Operator]:
        """What turns a field into a vector, and the step, which may consume a block of those."""
        system, dt = self._system, series.dt
        if not self._is_split:
            assemble = partial(pencil.assemble, system, slab.lines)
            factorized = FactorizedStep(space, assemble, dt, _SOLVE_TOLERANCE, series.centre)
            note_algorithm("density of states", factorized.name)
            return np.asarray, factorized

        # With h half a step of the fields, (hFh)ⁿ = h (Fh²)ⁿ h†. So h† turns the vectors once.
        note_algorithm("density of states", "fft")
        free, fields = fourier.FreeStep(system, slab, dt), fields_at(system, slab, 0.0)
        whole = propagator(fields, dt)

        def prepared(chi: Array) -> Array:
            components = np.moveaxis(chi, -1, 0) / fourier.twist_of(system.lattice, slab)
            return propagator(fields, -dt / 2).apply(components)

        def step(block: Array) -> Array:
            components = block.reshape(system.spinor.size, *slab.shape)
            return free(whole.apply(components)).reshape(block.shape)

        return prepared, step

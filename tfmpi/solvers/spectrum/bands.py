"""tf.bands: the crystal whose unit cell is a lattice. A Bloch momentum twists that cell."""

import dataclasses
import itertools
import math
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi._warnings import warn_on_first_rank
from tfmpi.errors import InputError
from tfmpi.model.checks import warn_of_seams
from tfmpi.model.lattice import Lattice
from tfmpi.model.model import Model
from tfmpi.model.pencil import assemble, has_null_vectors
from tfmpi.model.system import System
from tfmpi.model.units import ENERGY, MOMENTUM
from tfmpi.parallel.comm import Comm, Layout, grouped, layout
from tfmpi.solvers.result import Result, output, positions
from tfmpi.solvers.section import Calculation, Pairs, as_array, section
from tfmpi.solvers.spectrum.plan import make_plan
from tfmpi.solvers.spectrum.request import INFINITE, Nearest, Request
from tfmpi.solvers.spectrum.solve import solve

_MAX_DENSE_COMPONENTS = 200
_SHIFT, _OFF_THE_POLE = 0.2137, 0.13  # any will do that is not a level, and not k = π


class Bands(Result):
    energies: Array = output("momentum band", "energy", ENERGY, "$E$", view="first")
    weights: Array = output("momentum band", "weight in the central harmonic", role="detail")
    momenta: Array = positions("momentum xy", "momentum", MOMENTUM)


@as_array("energies")
@section
def bands(
    model: Model, momenta: Pairs, count: int | None = None, comm: Any = None, *, near: float = 0.0
) -> Calculation[Bands]:
    """Energies [momentum, band] of the crystal whose unit cell is the model's lattice.

    momenta: [n, 2], in units of 1/a. Each sets the twists to k times the size, and has no effect
        across a wall.
    count: the number of bands nearest to `near`. By default all. Any that are infinite, as on the
        tangent's pole or beside a zigzag wall, are left out and NaN stands at the end.
    near: the energy to which they are nearest, in units of ħv/a.
    comm: the ranks that share out the momenta.

    >>> tf.bands(tf.Model(tf.Lattice(1, 1)), [[np.pi / 2, 0]]).round(6)  # in units of ħv/a
    array([[-2.,  2.]])
    """
    system, momenta = model.system, check.pairs("momenta", momenta, "[[0, 0], [0.1, 0]]")
    crystal = Crystal(system)
    for momentum in momenta:
        crystal.cell(momentum)  # which may refuse it
    count = system.components if count is None else check.whole("count", count)
    if count > system.components:
        problem = f"this lattice has only {system.components} levels. Ask for fewer."
        raise InputError(problem, "count", count)
    wanted = Nearest(count, check.real("near", near))

    def solve_all(group: Comm) -> Bands:
        def levels_at(momentum: tuple[float, float]) -> Array:
            energies, weights = crystal.levels(momentum, wanted, groups.own, keep_states=False)
            row = np.full((2, wanted.count), np.nan)
            row[:, : len(energies)] = energies, weights
            return row

        with grouped(group, crystal.layout(group.size, len(momenta))) as groups:
            energies, weights = np.stack(groups.map(levels_at, momenta), axis=1)
        return Bands(energies, weights, np.array(momenta))

    def memory(ranks: int) -> float:
        results = 24.0 * ranks * len(momenta) * wanted.count
        return results + crystal.memory(wanted, ranks, len(momenta))

    axes, without = {"momenta": np.array(momenta)}, [] if system.drive else ["weights"]
    return Calculation(solve_all, memory, axes, sizes={"band": count}, without=without)


class Crystal:
    def __init__(self, system: System) -> None:
        system.refuse_time_dependence("a spectrum")
        warn_of_seams(system)
        _warn_of_lost_twists(system)
        self.system = system

    def cell(self, momentum: tuple[float, float]) -> Lattice:
        system, cell = self.system, self.system.lattice.at_momentum(momentum)
        if system.is_tangent and not system.uses_link_form and any(map(cell.has_pole, (0, 1))):
            raise InputError(
                "this folds onto k = π, where the tangent has its pole, and the paper's operator "
                "with flux is singular. Use the default scheme, or move the momentum a little.",
                "momenta",
                list(momentum),
            )
        return cell

    def at(self, momentum: tuple[float, float]) -> System:
        return self._at_rest.as_unit_cell(self.cell(momentum))

    def levels(
        self, momentum: Any, request: Request, comm: Comm, keep_states: bool
    ) -> tuple[Array, Array]:
        """Their energies, and their states as [level, component] or else their weights."""
        with suppress(np.linalg.LinAlgError):
            if self._series:
                return self._by_series(momentum, request, keep_states)
        found = solve(self.at(momentum), request, comm, keep_states)
        if keep_states:
            return found.energies, np.array([state.gather().ravel() for state in found.states])
        return found.energies, found.weights

    def _by_series(self, momentum: Any, request: Request, keep_states: bool) -> tuple[Array, Array]:
        """From the dense resolvent, whose lack of Hermiticity shows what rounding has done."""
        if not self.system.velocity.is_plain:
            has_null_vectors(self.at(momentum))  # which may refuse
        matrix, phi = self._summed(self._series, momentum)
        inverse = phi @ np.linalg.solve(matrix, phi.conj().T)
        if keep_states:
            values, states = np.linalg.eigh(inverse)
        else:
            values, states = np.linalg.eigvalsh(inverse), np.ones(len(inverse))
        error = np.linalg.norm(inverse - inverse.conj().T) + 1e-15 * abs(values).max()
        finite = np.flatnonzero(abs(values) * INFINITE > 1)
        finite = finite[np.argsort(1 / values[finite])]
        chosen = finite[request.choose(_SHIFT + 1 / values[finite])]
        if not error < min(1e-11 * (values[chosen] ** 2).min(initial=1) + 1e-13, 1e-11):
            raise np.linalg.LinAlgError
        return _SHIFT + 1 / values[chosen], states.T[chosen]

    @cached_property
    def _series(self) -> list[Array]:
        """The shifted pencil and Φ of a small cell are polynomials in the phases exp(ik·size).
        These are their powers [term, axis] and both coefficients, or nothing if that fails."""
        system = self.system
        if system.components > _MAX_DENSE_COMPONENTS or system.drive:
            return []
        reaches = [system.lattice.wraps(axis) * (1 + system.reach[axis]) for axis in (0, 1)]
        powers = np.array(list(itertools.product(*(range(-n, n + 1) for n in reaches))))
        twists = 2 * np.pi * (powers + _OFF_THE_POLE) / (2 * np.array(reaches) + 1)
        inverse = np.linalg.inv(np.exp(1j * twists @ powers.T))
        samples = zip(*map(self._dense, twists / system.lattice.size), strict=True)
        series = [powers, *(np.tensordot(inverse, np.array(each), 1) for each in samples)]
        trial = np.divide((0.9, 0.4), system.lattice.size)
        misfit = abs(self._summed(series, trial)[0] - self._dense(trial)[0]).max()
        return series if misfit < 1e-13 else []

    def _summed(self, series: list[Array], momentum: Any) -> list[Array]:
        phases = np.exp(1j * series[0] @ np.multiply(momentum, self.system.lattice.size))
        return [np.tensordot(phases, each, 1) for each in series[1:]]

    def _dense(self, momentum: Any) -> tuple[Array, Array]:
        rows = assemble(self.at(momentum), range(self.system.lattice.nx))
        phi = rows.p if rows.phi is None else rows.phi
        return (rows.h - _SHIFT * rows.p).toarray(), phi.toarray()

    def layout(self, ranks: int, pieces: int) -> Layout:
        return layout(ranks, pieces, self.system.cone_sites)

    def memory(self, request: Request, ranks: int, pieces: int) -> float:
        groups, ranks_per_group = self.layout(ranks, pieces)
        return groups * make_plan(self.system, request, ranks_per_group).memory(self.system)

    @cached_property
    def _at_rest(self) -> System:
        return dataclasses.replace(self.system, lattice=self.system.lattice.at_momentum((0, 0)))


def _warn_of_lost_twists(system: System) -> None:
    lattice = system.lattice
    for axis in filter(lattice.wraps, (0, 1)):
        name, twist = "xy"[axis], math.remainder(lattice.twist(axis), 2 * math.pi)
        if abs(twist) < 1e-12:
            continue
        shift = twist / lattice.size[axis]
        way_out = f"use a periodic boundary, and add twist/n{name} = {shift:.10g} to each k_{name}"
        if system.spinor.has_holes and abs(math.sin(twist)) > 1e-12:
            way_out = f'add "{twist:.10g} * ({name} == n{name} - 1)" to the vector_potential'
        warn_on_first_rank(
            f"lost twist along {name}",
            f"the momenta replace the lattice's twists, so the boundary's twist of "
            f"{twist:.6g} along {name} is left out. To have it, {way_out}.",
        )

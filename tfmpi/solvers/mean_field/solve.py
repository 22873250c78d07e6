"""tf.self_consistent."""

import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any
from warnings import catch_warnings

import numpy as np
from scipy import optimize
from scipy.linalg import LinAlgWarning, norm

from tfmpi import _arguments as check
from tfmpi._types import Array, Dataset
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.model.declared_fields import INTERACTION
from tfmpi.model.disorder import Disorder
from tfmpi.model.model import Model
from tfmpi.model.onsite import MAX_GAP
from tfmpi.model.units import ENERGY, Dielectric
from tfmpi.parallel.comm import Comm
from tfmpi.solvers.green.equilibrium import Equilibrium, filled_sea
from tfmpi.solvers.green.sea import NO_CUTOFF, for_densities
from tfmpi.solvers.mean_field.fields import Coulomb, MeanFields
from tfmpi.solvers.progress import Stopped, checkpoints_of_task, tell
from tfmpi.solvers.result import Result, computed, output
from tfmpi.solvers.section import AnyField, Calculation, Permittivity, section

_TOLERANCE = 1e-7  # of any field on any site
_MAX_ITERATIONS, _HISTORY = 300, 20
_UPHILL = 0.2  # a cosine
_SECONDS_BEFORE_FIRST_LINE = 3


class SelfConsistent(Result):
    """model: with the mean fields added to its own. equilibrium: that of this model.
    free_energy: with the mean fields' own terms, and without a cutoff. Of two solutions on the same
        lattice in the same magnetic field, the one with the lower is the stable one.
    """

    model: Model
    equilibrium: Equilibrium
    free_energy: float = output(
        "", "free energy of the solution", ENERGY, "$F$", name="grand_potential"
    )
    iterations: int = output("", "number of iterations", role="detail")
    _fields: Array

    @staticmethod
    def shown(data: Dataset, has_sweep: bool) -> list[str]:
        stored = [name for name in ("gap", "exchange_field") if name in data]
        order = [name for name in stored if abs(data[name]).max() > 0]
        if max(data["finished"].shape[:-1], default=1) > 4:
            numbers = {"gap": "mean_gap", "exchange_field": "magnetization"}
            return [numbers[order[0]] if order else "grand_potential"]
        return order[:1] or ["hartree_potential", "electron_density"]

    @computed("x y", "Hartree potential", ENERGY)
    def _hartree_potential(self) -> Array:
        return np.asarray(self._fields[0])

    @computed("x y", "density of electrons")
    def _electron_density(self) -> Array:
        return self.equilibrium.density()

    @computed("x y xyz", "exchange field", ENERGY)
    def _exchange_field(self) -> Array:
        return np.moveaxis(self._fields[1:4], 0, -1)

    @computed("", "size of the spin per site", label="magnetization")
    def _magnetization(self) -> float:
        return float(np.linalg.norm(self.equilibrium.spin().sum((0, 1))) / self.model.lattice.sites)

    @computed("x y", "size of the gap", ENERGY, r"gap $|\Delta|$")
    def _gap(self) -> Array:
        return np.asarray(np.hypot(*self._fields[4:]))

    @computed("", "mean size of the gap", ENERGY, r"mean gap $|\Delta|$")
    def _mean_gap(self) -> float:
        return float(self._gap().sum() / self.model.lattice.sites)


@section
def self_consistent(
    model: Model,
    temperature: float,
    fermi_energy: float = 0.0,
    *,
    interaction: AnyField = 0,
    coulomb: float = 0,
    gate_distance: float | None = None,
    dielectric_constant: Permittivity = None,
    comm: Any = None,
) -> Calculation[SelfConsistent]:
    """The potential, the magnetization and the gap that the electrons make for themselves.

    temperature, fermi_energy: in units of ħv/a.
    interaction: a field, the U of U (n↑ − ½)(n↓ − ½) on each site of one cone.
    coulomb: the α = e²/(4πεħv), for the Hartree potential of the density counted from neutrality.
    gate_distance: that of a metal gate, which screens this potential, in units of a.
    comm: the ranks that share the work. By default all, or within a sweep the task's own group.

    >>> cone = tf.Model(tf.Lattice(5, 5))
    >>> found = tf.self_consistent(cone, 0.01, interaction=-6)
    >>> round(float(found.model.fields().pairing.mean()), 2)
    0.63
    """
    if dielectric_constant and (coulomb or not isinstance(dielectric_constant, Dielectric)):
        advice = "In Python, give coulomb=tf.Units(...).coulomb(ε)."
        raise InputError(
            f"an input file takes this in place of coulomb. {advice}", "dielectric_constant"
        )
    alpha = dielectric_constant.alpha if dielectric_constant else coulomb
    problem = mean_fields(model, temperature, fermi_energy, interaction, alpha, gate_distance)
    stand_in = problem.model(1e-3 * problem.seed())
    start = filled_sea(stand_in, problem.temperature, problem.fermi_energy)
    history = 8.0 * 6 * 3 * _HISTORY * problem.interaction.size
    return Calculation(
        partial(solve, problem),
        lambda ranks: start.memory(ranks, "density") + ranks * history,
        stand_in=stand_in,
        is_random=isinstance(interaction, list | tuple | Disorder),
    )


def mean_fields(
    model: Model, temperature: Any, fermi_energy: Any, interaction: Any, alpha: Any, distance: Any
) -> MeanFields:
    system, alpha = model.system, check.real("coulomb", alpha, least=0)
    filled = filled_sea(model, temperature, fermi_energy)
    field = system.solvers_field("interaction", INTERACTION, interaction)
    if field.depends_on_time:
        raise InputError("this must be static. Leave t out.", "interaction", interaction)
    if not field.vanishes and len(system.cones) > 1:
        raise InputError(
            "Hubbard's term is for one cone. Give one velocity.", "cones", system.cones
        )
    if distance is not None and not alpha:
        raise InputError("a gate screens the Coulomb potential. Give coulomb too.", "gate_distance")
    distance = None if distance is None else check.positive("gate_distance", distance)
    inside = system.lattice.inside(range(system.lattice.nx))
    return MeanFields(
        model,
        filled.temperature,
        filled.fermi_energy or model.fermi_energy,
        field.whole() * inside,
        Coulomb(system, alpha, distance) if alpha else None,
    )


def solve(problem: MeanFields, group: Comm) -> SelfConsistent:
    loop = _Loop(problem, group)
    try:
        while not loop.has_converged():
            pass
    except Stopped:
        group.on_root(loop.save)
        raise
    system, state = loop.model.system, loop.state
    if system.scheme == "tangent" and problem.interaction.any():
        size = system.gaps.sizes(range(system.lattice.nx))[problem.interaction != 0].max()
        if size > MAX_GAP:
            raise ConvergenceError(
                f"the mean fields open a gap of {size:.3g}, which belongs to the lattice and not "
                'to the Dirac equation. Use a weaker interaction, or the scheme "link".'
            )
    # Like the densities, it is a mean over both signs of the regulator. Between walls that mean
    # leaves the doubler a fixed charge, which the density has lost already.
    uncut, (density, local) = replace(loop.filled, cutoff=NO_CUTOFF), loop.filled.on_sites
    of_doubler = local.diagonal(0, -2, -1).real @ system.spinor.charges - density
    free_energy = uncut.free_energy_of(for_densities(system)) - uncut.offset
    free_energy -= np.vdot(of_doubler, system.fields["potential"].whole() - problem.fermi_energy)
    free_energy -= problem.counted_twice(state, loop.fields)
    return SelfConsistent(loop.model, state, float(free_energy), loop.iterations, loop.fields)


class _Uphill(Exception):
    pass


class _Loop:
    """Holds the last fields that were tried, with their model and its equilibrium."""

    def __init__(self, problem: MeanFields, group: Comm) -> None:
        self._problem, self._group, self._checkpoints = problem, group, checkpoints_of_task()
        self.fields, self.iterations, self.residual = problem.seed(), 0, np.inf
        self._start = time.monotonic()
        self._name = problem.digest()
        if self._checkpoints and (saved := group.on_root(self._checkpoints.load, self._name)):
            self.fields, self.iterations = saved["fields"], int(saved["iterations"])
        elif problem.interaction.max() > 0:
            # A mass, a wall or a Landau level may favour one direction already.
            bare = filled_sea(problem.bare, problem.temperature, problem.fermi_energy)
            spin = Equilibrium(replace(bare, group=group)).spin()[..., 2].mean()
            self.fields[1:4] *= -1 if spin > _TOLERANCE else 1

    def has_converged(self) -> bool:
        """Or else mixing has to begin afresh from `fields`."""
        options = {"alpha": 1, "M": _HISTORY, "f_tol": _TOLERANCE, "line_search": None}
        self._pull = np.zeros_like(self.fields)
        # It divides by the size of fields that may vanish, and its history may be degenerate.
        quiet = catch_warnings(action="ignore", category=LinAlgWarning)
        with np.errstate(invalid="ignore"), quiet, suppress(_Uphill):
            optimize.anderson(self._misfit, self.fields, **options)
            return True
        return False

    def _misfit(self, fields: Array) -> Array:
        problem, group = self._problem, self._group
        if self.iterations >= _MAX_ITERATIONS:
            raise ConvergenceError(
                f"the mean fields still change by {self.residual:.1e} after {self.iterations} "
                "iterations. Use a higher temperature, and pin any vortices."
            )
        step = group.broadcast(fields, 0) - self.fields  # so that rounding cannot part the ranks
        # Anderson's method also heads for saddles of the free energy, against the order's pull.
        pull = self._pull[1:].ravel()
        if group.on_root(np.vdot, pull, step[1:]) < -_UPHILL * norm(pull) * norm(step[1:]):
            self.fields = self.fields - step
            raise _Uphill
        self.fields = self.fields + step
        if self._checkpoints and group.on_root(self._checkpoints.is_due, False):
            group.on_root(self.save)
        if self.residual < np.inf:
            is_slow = time.monotonic() - self._start > _SECONDS_BEFORE_FIRST_LINE
            tell(f"iteration {self.iterations}, residual {self.residual:.1e}", group, is_slow)
        self.model = problem.model(self.fields)
        filled = filled_sea(self.model, problem.temperature, problem.fermi_energy)
        self.filled = replace(filled, group=group)
        self.state = Equilibrium(self.filled)
        misfit = group.on_root(problem.preconditioned, problem.made_by(self.state) - self.fields)
        self.iterations, self.residual = self.iterations + 1, float(abs(misfit).max())
        self._pull = misfit
        return misfit

    def save(self) -> None:
        if self._checkpoints:
            self._checkpoints.save(
                self._name, {"fields": self.fields, "iterations": self.iterations}
            )

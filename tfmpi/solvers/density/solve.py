"""tf.density_of_states."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.model import Model, system_of
from tfmpi.model.pitfalls import warn_of_seams
from tfmpi.model.system import System
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm, resolve
from tfmpi.parallel.groups import Layout, grouped
from tfmpi.solvers import memory
from tfmpi.solvers.density.expansion import Expansion
from tfmpi.solvers.density.moments import METHODS, Method, moments_of
from tfmpi.solvers.density.vectors import Vectors, vectors_for, warn_of_unfit_momenta

_MAX_STEPS, _MAX_DAYS = 10**6, 30
_SECONDS_PER_COMPONENT = 6e-8  # in one step of one vector on one core, roughly, by either method
# For each kind of vector.
MEANINGS = {
    "random": "density of states per site",
    "sites": "local density of states",
    "momenta": "spectral function",
}


@dataclass(frozen=True, eq=False)
class DensityOfStates:
    """energies: in units of ħv/a.
    values: levels per unit energy. The total is per site, as [energy]. At sites or momenta it is
        summed over the spinor, as [point, energy].
    errors: the standard errors over the random vectors, or NaN for only one. Zero at points.
    """

    energies: Array
    values: Array
    errors: Array

    def __getstate__(self) -> tuple[dict[str, Array], tuple[str, Array] | None]:
        return vars(self), points_of(self)

    def __setstate__(self, state: tuple[dict[str, Array], tuple[str, Array] | None]) -> None:
        vars(self).update(state[0])
        if state[1]:
            _points[self] = state[1]


# For figures. As a field this would spoil vars(result), which a sweep's task may return.
_points: WeakKeyDictionary[DensityOfStates, tuple[str, Array]] = WeakKeyDictionary()


def points_of(found: DensityOfStates) -> tuple[str, Array] | None:
    """Either "sites" or "momenta" with their pairs, if it has them."""
    return _points.get(found)


@dataclass(frozen=True)
class DensityRequest:
    vectors: Vectors
    expansion: Expansion
    method: type[Method]

    def layout(self, ranks: int) -> Layout:
        model = self.vectors.model
        per_group = self.method.memory(model, ranks)
        return memory.fitting_layout(model, ranks, self.vectors.count, per_group)

    def memory(self, ranks: int) -> float:
        """Refuses also what would take absurdly long."""
        model, steps = self.vectors.model, self.expansion.steps
        seconds = _SECONDS_PER_COMPONENT * model.components * self.vectors.count * steps / ranks
        if steps > _MAX_STEPS or seconds > 86400 * _MAX_DAYS:
            raise InputError(
                f"with this window that takes {steps:.2g} steps, and about {seconds / 3600:.2g} "
                f"hours on {ranks} rank(s). The limits are {_MAX_STEPS:.0e} steps and {_MAX_DAYS} "
                "days.\nUse a larger broadening or a narrower window, or find single levels with "
                "tf.spectrum.",
                "broadening",
                self.expansion.broadening,
            )
        groups, ranks_per_group = self.layout(ranks)
        # Each rank has the moments and the densities of all vectors.
        results = ranks * self.vectors.count * (100.0 * steps + 24 * len(self.expansion.energies))
        return groups * self.method.memory(model, ranks_per_group) + results


def density_of_states(
    model: Model,
    energies: Any,
    broadening: float,
    *,
    vectors: int = 16,
    sites: Any = None,
    momenta: Any = None,
    method: str = "ksp",
    dt: float | None = None,
    comm: Any = None,
) -> DensityOfStates:
    """The density of states, with each level as a Gaussian, without finding any level.

    The cost grows as the number of sites times the width of the window over the broadening.

    energies: where it is wanted, in units of ħv/a.
    broadening: the standard deviation of the Gaussian.
    vectors: the number of random vectors for the total. They depend on the model's seed and sample.
    sites: pairs (x, y), for the local density of states there in place of the total.
    momenta: pairs (k_x, k_y) in units of 1/a, for the spectral function in place of the total.
    method: "ksp", which is exact, or "split-fft", which needs little memory but has an error.
    dt: the time step. By default it is chosen from the window, and for "split-fft" from the fields.
    comm: the ranks that share the work. By default all, or within a sweep the task's own group.

    >>> found = tf.density_of_states(tf.Model(tf.Lattice(9, 9)), [0, 0.2], 0.1, momenta=[(0, 0)])
    >>> found.values.round(2)  # two levels at zero energy
    array([[7.98, 1.08]])
    """
    group, system = resolve(comm), system_of(model, "tf.density_of_states")
    request = density_request(
        system,
        energies,
        broadening,
        vectors=vectors,
        sites=sites,
        momenta=momenta,
        method=method,
        dt=dt,
    )
    return solve(request, group)


def density_request(
    model: System,
    energies: Any,
    broadening: Any,
    *,
    vectors: Any,
    sites: Any,
    momenta: Any,
    method: Any,
    dt: Any,
) -> DensityRequest:
    model.refuse_time_dependence("a density of states")
    warn_of_seams(model)
    chosen = METHODS[check.choice("method", method, METHODS)]
    expansion = chosen.expansion(
        model,
        check.reals("energies", energies),
        check.positive("broadening", broadening),
        None if dt is None else check.positive("dt", dt),
    )
    starts = vectors_for(model, vectors, sites, momenta)
    if starts.kind == "momenta":
        warn_of_unfit_momenta(model, starts.points, expansion.broadening)
    return DensityRequest(starts, expansion, chosen)


def solve(request: DensityRequest, group: Comm) -> DensityOfStates:
    vectors, expansion = request.vectors, request.expansion
    shape = group.on_root(request.layout, group.size)
    memory.refuse_excess(vectors.model.lattice, request.memory(shape.ranks), shape.ranks)
    with stack.ONE_AT_A_TIME, stack.one_thread(), grouped(group, shape) as groups:
        each = expansion.densities(moments_of(vectors, expansion, request.method, groups))
    if vectors.kind != "random":
        values = each.reshape(len(vectors.points), -1, each.shape[1]).sum(axis=1)
        found = DensityOfStates(expansion.energies, values, np.zeros_like(values))
        _points[found] = vectors.kind, vectors.points
        return found
    mean = each.mean(axis=0)
    pairs = len(each) * (len(each) - 1) if len(each) > 1 else np.nan
    errors = np.sqrt(((each - mean) ** 2).sum(axis=0) / pairs)
    return DensityOfStates(expansion.energies, mean, errors)

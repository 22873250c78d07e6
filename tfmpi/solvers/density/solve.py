"""tf.density_of_states."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.model import Model
from tfmpi.model.pitfalls import warn_of_seams
from tfmpi.model.units import ENERGY, LENGTH, MOMENTUM, PER_ENERGY
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.groups import Layout, grouped
from tfmpi.solvers import memory
from tfmpi.solvers.density.expansion import Expansion
from tfmpi.solvers.density.moments import METHODS, Method, moments_of
from tfmpi.solvers.density.vectors import Vectors, vectors_for, warn_of_unfit_momenta
from tfmpi.solvers.result import Result, output, positions
from tfmpi.solvers.section import Calculation, Numbers, Pairs, section

_MAX_STEPS, _MAX_DAYS = 10**6, 30
_SECONDS_PER_COMPONENT = 6e-8  # in one step of one vector on one core, roughly, by either method
_AT_POINTS = {
    "sites": {"dims": "site energy", "meaning": "local density of states"},
    "momenta": {"dims": "momentum energy", "meaning": "spectral function"},
}


class DensityOfStates(Result):
    """energies: in units of ħv/a.
    values: levels per unit energy. The total is per site, as [energy]. At sites or momenta it is
        summed over the spinor, as [point, energy].
    errors: the standard errors over the random vectors, or NaN for only one. Zero at points.
    """

    energies: Array = positions("energy", "energy", ENERGY, "$E$")
    values: Array = output(
        "energy",
        "density of states per site",
        PER_ENERGY,
        name="density_of_states",
        noise=("errors", "the random vectors"),
        error="noise",
    )
    errors: Array
    sites: Array | None = positions("site xy", "position", LENGTH)
    momenta: Array | None = positions("momentum xy", "momentum", MOMENTUM)


@dataclass(frozen=True)
class DensityRequest:
    vectors: Vectors
    expansion: Expansion
    method: type[Method]

    def layout(self, ranks: int) -> Layout:
        system = self.vectors.system
        per_group = self.method.memory(system, ranks)
        return memory.fitting_layout(system, ranks, self.vectors.count, per_group)

    def memory(self, ranks: int) -> float:
        """Refuses also what would take absurdly long."""
        system, steps = self.vectors.system, self.expansion.steps
        seconds = _SECONDS_PER_COMPONENT * system.components * self.vectors.count * steps / ranks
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
        return groups * self.method.memory(system, ranks_per_group) + results


@section
def density_of_states(
    model: Model,
    energies: Numbers,
    broadening: float,
    *,
    vectors: int = 16,
    sites: Pairs = None,
    momenta: Pairs = None,
    method: str = "ksp",
    dt: float | None = None,
    comm: Any = None,
) -> Calculation[DensityOfStates]:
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
    system, chosen = model.system, METHODS[check.choice("method", method, METHODS)]
    system.refuse_time_dependence("a density of states")
    warn_of_seams(system)
    expansion = chosen.expansion(
        system,
        check.reals("energies", energies),
        check.positive("broadening", broadening),
        None if dt is None else check.positive("dt", dt),
    )
    starts = vectors_for(system, vectors, sites, momenta)
    if starts.kind == "momenta":
        warn_of_unfit_momenta(system, starts.points, expansion.broadening)
    request, is_random = DensityRequest(starts, expansion, chosen), starts.kind == "random"
    has_noise = is_random and starts.count > 1
    return Calculation(
        partial(solve, request),
        request.memory,
        axes={"energies": expansion.energies} | ({} if is_random else {starts.kind: starts.points}),
        without=[*_AT_POINTS.keys() - {starts.kind}] + ["noise"] * (not has_noise),
        changed={"density_of_states": _AT_POINTS.get(starts.kind, {})},
        is_random=is_random,
    )


def solve(request: DensityRequest, group: Comm) -> DensityOfStates:
    vectors, expansion = request.vectors, request.expansion
    shape = group.on_root(request.layout, group.size)
    memory.refuse_excess(vectors.system.lattice, request.memory(shape.ranks), shape.ranks)
    with stack.ONE_AT_A_TIME, stack.one_thread(), grouped(group, shape) as groups:
        each = expansion.densities(moments_of(vectors, expansion, request.method, groups))
    if vectors.kind != "random":
        values = each.reshape(len(vectors.points), -1, each.shape[1]).sum(axis=1)
        points = (vectors.points if vectors.kind == kind else None for kind in _AT_POINTS)
        return DensityOfStates(expansion.energies, values, np.zeros_like(values), *points)
    mean = each.mean(axis=0)
    pairs = len(each) * (len(each) - 1) if len(each) > 1 else np.nan
    errors = np.sqrt(((each - mean) ** 2).sum(axis=0) / pairs)
    return DensityOfStates(expansion.energies, mean, errors, None, None)

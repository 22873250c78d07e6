"""tf.density_of_states."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.checks import warn_of_seams
from tfmpi.model.model import Model
from tfmpi.model.pencil import refuse_singular_metric
from tfmpi.model.units import ENERGY, LENGTH, MOMENTUM, PER_ENERGY
from tfmpi.parallel.comm import Comm, Layout, grouped
from tfmpi.solvers import harmonics, memory
from tfmpi.solvers.density.expansion import Expansion, Vectors, vectors_for, warn_of_unfit_momenta
from tfmpi.solvers.evolution import fourier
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
    system = model.system
    is_split = check.choice("method", method, ("ksp", "split-fft")) == "split-fft"
    system.refuse_time_dependence("a density of states")
    warn_of_seams(system)
    energies, width = check.reals("energies", energies), check.positive("broadening", broadening)
    dt = None if dt is None else check.positive("dt", dt)
    if is_split:
        fourier.refuse_unsuited(system)
    else:
        refuse_singular_metric(system)
    expansion = Expansion(system, energies, width, is_split, dt)
    starts = vectors_for(system, vectors, sites, momenta)
    if starts.kind == "momenta":
        warn_of_unfit_momenta(system, starts.points, width)
    is_random = starts.kind == "random"
    has_noise = is_random and starts.count > 1

    def found(group: Comm) -> DensityOfStates:
        if not system.drive:
            return _solve(starts, expansion, group)
        enough = harmonics.for_a_density(system, energies, width, group)
        own = Expansion(enough, energies, width, is_split, dt)
        return _solve(replace(starts, system=enough), own, group)

    return Calculation(
        found,
        partial(_memory, starts, expansion),
        axes={"energies": energies} | ({} if is_random else {starts.kind: starts.points}),
        without=[*_AT_POINTS.keys() - {starts.kind}] + ["noise"] * (not has_noise),
        changed={"density_of_states": _AT_POINTS.get(starts.kind, {})},
        is_random=is_random,
    )


def _layout(vectors: Vectors, expansion: Expansion, ranks: int) -> Layout:
    return memory.fitting_layout(vectors.system, ranks, vectors.count, expansion.memory(ranks))


def _memory(vectors: Vectors, expansion: Expansion, ranks: int) -> float:
    """Refuses also what would take absurdly long."""
    steps = expansion.steps
    seconds = _SECONDS_PER_COMPONENT * vectors.system.components * vectors.count * steps / ranks
    if steps > _MAX_STEPS or seconds > 86400 * _MAX_DAYS:
        raise InputError(
            f"with this window that takes {steps:.2g} steps, and about {seconds / 3600:.2g} hours "
            f"on {ranks} rank(s). The limits are {_MAX_STEPS:.0e} steps and {_MAX_DAYS} days.\n"
            "Use a larger broadening or a narrower window, or find single levels with tf.spectrum.",
            "broadening",
            expansion.broadening,
        )
    groups, ranks_per_group = _layout(vectors, expansion, ranks)
    # Each rank has the moments and the densities of all vectors.
    results = ranks * vectors.count * (400.0 * steps + 24 * len(expansion.energies))
    return groups * expansion.memory(ranks_per_group) + results


def _solve(vectors: Vectors, expansion: Expansion, group: Comm) -> DensityOfStates:
    shape = group.on_root(_layout, vectors, expansion, group.size)
    needed = _memory(vectors, expansion, shape.ranks)
    memory.refuse_excess(vectors.system.lattice, needed, shape.ranks)
    with grouped(group, shape) as groups:
        each = expansion.densities(vectors, groups)
    if vectors.kind != "random":
        values = each.reshape(len(vectors.points), -1, each.shape[1]).sum(axis=1)
        points = (vectors.points if vectors.kind == kind else None for kind in _AT_POINTS)
        return DensityOfStates(expansion.energies, values, np.zeros_like(values), *points)
    errors = each.std(axis=0) / np.sqrt(len(each) - 1 or np.nan)
    return DensityOfStates(expansion.energies, each.mean(axis=0), errors, None, None)

"""tf.monte_carlo."""

import itertools
import math
from functools import partial
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Dataset
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.model.model import Model
from tfmpi.parallel.comm import Comm
from tfmpi.solvers import memory
from tfmpi.solvers.monte_carlo import observables
from tfmpi.solvers.monte_carlo.hubbard import Hubbard, checked_hubbard
from tfmpi.solvers.monte_carlo.observables import (
    CORRELATIONS,
    DENSITY,
    DOUBLE_OCCUPANCY,
    Estimate,
    estimate,
)
from tfmpi.solvers.monte_carlo.run import DETOUR_EVERY, Run, Schedule
from tfmpi.solvers.progress import Reporter, Stopped, note_algorithm
from tfmpi.solvers.result import Result, output
from tfmpi.solvers.section import Calculation, SwitchOn, section

_BINS = "", "the bins of the chain"
_MAX_DAYS, _MAX_SLICES, _MAX_SWEEPS = 365, 1e7, 1e8
_MAX_STEP = 2.0  # of |U| dt
_SECONDS_PER_SLICE, _SECONDS_PER_CUBE = 1e-4, 1e-9  # on one core, roughly


class MonteCarlo(Result):
    """density, double_occupancy: each has .values and .errors, as [x, y].
    autocorrelation_time: the longest among the sums over the lattice, in sweeps.
    drift: the largest relative error that rounding caused in the Green's function.
    """

    density: Estimate = output("x y", "density", noise=_BINS)
    double_occupancy: Estimate = output("x y", "double occupancy", noise=_BINS)
    autocorrelation_time: float = output("", "autocorrelation time in sweeps", role="detail")
    drift: float = output("", "largest error from rounding", role="detail")
    _luttinger_parameter: float | None = output("", "K by bosonization", role="detail")
    _pair_structure_factor: Estimate = output("", "pair structure factor", noise=_BINS)
    _mean_density: Estimate = output("", "mean density", noise=_BINS)
    _mean_double_occupancy: Estimate = output("", "mean double occupancy", noise=_BINS)
    _propagator: Estimate = output("x y", "propagator", dtype="complex128", noise=_BINS)
    _pair_correlation: Estimate = output("x y", "pair correlation", noise=_BINS)
    _density_correlation: Estimate = output("x y", "density correlation", noise=_BINS)
    _spin_correlation: Estimate = output("x y xyz", "spin correlation", noise=_BINS)
    _correlations: dict[tuple[str, bool], Estimate]  # by their name, and whether they are smooth

    suspicion = "a chain that is too short"

    @staticmethod
    def shown(data: Dataset, has_sweep: bool) -> list[str]:
        return ["pair_structure_factor"] if has_sweep else ["density", "pair_correlation"]

    def correlation(self, name: str, smooth: bool = True) -> Estimate:
        """At equal times, and averaged over the first site, as [x, y] of the displacement.

        name: "propagator", "pair", "density", "spin-x", "spin-y" or "spin-z".
        smooth: whether to filter the fields, which removes the staggered term of the pole.
        """
        name = check.choice("name", name, CORRELATIONS)
        return self._correlations[name, check.flag("smooth", smooth)]


@section
def monte_carlo(
    model: Model,
    interaction: float,
    temperature: float,
    *,
    dt: float | None = None,
    sweeps: int = 1000,
    warmup: int | None = None,
    smooth: SwitchOn = True,
    comm: Any = None,
) -> Calculation[MonteCarlo]:
    """One cone with the interaction U Σ (n↑ − ½)(n↓ − ½), at chemical potential 0.

    It runs one Markov chain, whose random numbers depend on the model's seed and sample. The cost
    grows as the cube of the number of sites, over the temperature.

    interaction: U, in units of ħv/a. Repulsion needs a ring (ny = 1) without a potential.
    temperature: in units of ħv/a.
    dt: the largest step in imaginary time. Its error grows as the square. The default follows U.
    sweeps: how many are measured. Each offers a change to every site at every time.
    warmup: the sweeps before those. By default a tenth as many, and at least 20.
    comm: the ranks that get the result. Only the first works, so give more ranks more samples.

    >>> found = tf.monte_carlo(tf.Model(tf.Lattice(5, 1)), -2, 0.5, sweeps=400)
    >>> print(found.double_occupancy.values.mean().round(1))  # without attraction, 0.25
    0.3
    """
    hubbard = checked_hubbard(model.system, check.real("interaction", interaction))
    duration, strength = 1 / check.positive("temperature", temperature), abs(hubbard.interaction)
    dt = _default_step(strength) if dt is None else check.positive("dt", dt)
    if duration / dt > _MAX_SLICES:
        problem = f"with dt = {dt:g}, this needs over {_MAX_SLICES:.0e} time slices. Raise either."
        raise InputError(problem, "temperature", temperature)
    slices = math.ceil(duration / dt * (1 - 1e-12))
    if strength * duration / slices > _MAX_STEP:
        problem = "this step is too long for the interaction. Leave it out, or use a shorter one."
        raise InputError(problem, "dt", dt)
    sweeps = check.whole("sweeps", sweeps, least=2, most=_MAX_SWEEPS)
    warmup = max(sweeps // 10, 20) if warmup is None else warmup
    warmup = check.whole("warmup", warmup, least=0, most=_MAX_SWEEPS)
    schedule = Schedule(duration / slices, slices, sweeps, warmup)
    solve = partial(_solve, hubbard, schedule, smooth)
    return Calculation(solve, lambda _: _memory(hubbard, schedule), is_random=True)


def _default_step(strength: float) -> float:
    """The error goes as U dt² at weak coupling, and as U² dt² at strong coupling."""
    return min(0.1, 0.08 / math.sqrt(strength + strength**2 / 25 + 1e-12))


def _memory(hubbard: Hubbard, schedule: Schedule) -> float:
    """Refuses also what would take absurdly long. One rank does all the work."""
    size, sites, slices = hubbard.size, hubbard.lattice.sites, schedule.slices
    steps = slices * schedule.total * (1 + 2 / DETOUR_EVERY)
    days = steps * (_SECONDS_PER_SLICE + _SECONDS_PER_CUBE * size**3) / 86400
    if days > _MAX_DAYS:
        problem = (
            f"with {slices} time slices and {sites} sites, this chain would take about {days:.2g} "
            "days. Use a smaller lattice, a higher temperature or fewer sweeps. More samples make "
            "up for those, and run side by side."
        )
        raise InputError(problem, "sweeps", schedule.sweeps)
    needed = 16.0 * size**2 * (1.1 * slices + 20) + 500.0 * sites**2
    needed += 90.0 * slices * sites + 100.0 * schedule.sweeps + 16.0 * schedule.total
    memory.refuse_excess(hubbard.lattice, needed, 1, is_shared=False)
    return needed


def _solve(hubbard: Hubbard, schedule: Schedule, smooth: bool, group: Comm) -> MonteCarlo:
    group.on_root(_memory, hubbard, schedule)
    note_algorithm("monte carlo", "determinant")
    run = group.raising_together(lambda: None if group.rank else Run(hubbard, schedule))
    done, total = group.broadcast(run.done if run else None, 0), schedule.total
    reporter = Reporter("Monte Carlo", total, group, done)
    try:
        for _ in range(done, total):
            group.on_root(Run.sweep, run)
            reporter.advance()
    except Stopped:
        group.on_root(Run.save, run)
        raise
    return group.on_root(_result, run, smooth)


def _result(run: Run, smooth: bool) -> MonteCarlo:
    time = run.autocorrelation_time()
    if time == math.inf:
        raise ConvergenceError(
            "this chain is stuck at one number of particles, since it did not come back from "
            "another. Raise the temperature, or give more sweeps."
        )
    (bins, lengths), sweeps = run.bins(), run.schedule.sweeps
    needed = math.ceil(observables.BINS * observables.TIMES_PER_BIN * time)
    too_short = (
        f"this chain of {sweeps} sweeps is too short for its autocorrelation time of {time:.2g} or "
        f"more, so its errors may be too small. Give at least {needed}."
    )
    correlations = {}
    for (row, name), is_smooth in itertools.product(enumerate(CORRELATIONS), (False, True)):
        own = bins[:, int(is_smooth), row]
        correlations[name, is_smooth] = estimate(own if name == "propagator" else own.real, lengths)
    spins = np.stack([correlations[f"spin-{axis}", smooth].bins for axis in "xyz"], axis=-1)
    density, doubles = bins[:, 0, DENSITY].real, bins[:, 0, DOUBLE_OCCUPANCY].real
    return MonteCarlo(
        density=estimate(density, lengths),
        double_occupancy=estimate(doubles, lengths),
        _pair_structure_factor=correlations["pair", smooth].sum(),
        _mean_density=estimate(density.mean(axis=(1, 2)), lengths),
        _mean_double_occupancy=estimate(doubles.mean(axis=(1, 2)), lengths),
        _propagator=correlations["propagator", smooth],
        _pair_correlation=correlations["pair", smooth],
        _density_correlation=correlations["density", smooth],
        _spin_correlation=estimate(spins, lengths),
        autocorrelation_time=time,
        drift=run.drift,
        _luttinger_parameter=run.hubbard.luttinger_parameter,
        _correlations=correlations,
        findings=[too_short] * (sweeps < needed),
    )

"""tf.converge: the continuum limit of any quantity, from ever finer lattices."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError, LatticeTooFine
from tfmpi.model.model import Model
from tfmpi.model.refining import Steps
from tfmpi.parallel.comm import resolve
from tfmpi.solvers.result import Result, announce, output, positions
from tfmpi.solvers.section import refuse_other_than_a_model

_SAME_ORDER = 0.15  # by which extrapolations may differ, against the step that the last one takes
_ROUNDING = 1e-9


class Limit(Result):
    """value: the limit, in the form that the measure has.
    error: its estimated error. Of an array it is the largest.
    factor: that of the finest lattice.
    order: the power of the lattice constant by which it was extrapolated.
    factors, values: all that were measured.
    """

    value: Any
    error: float = output("", "error of the limit")
    factor: float = output("", "factor of the finest lattice")
    order: float = output("", "order of convergence")
    factors: Array = positions("refinement", "factor", "1")
    values: Array

    suspicion = "a limit that misses its tolerance"


def converge(
    measure: Callable[[Model, float], Any],
    model: Model,
    tolerance: float = 1e-3,
    *,
    max_factor: float = np.inf,
) -> Limit:
    """Measures on finer and finer lattices, and extrapolates to the continuum.

    measure: from `model.refined(factor)` and that factor, to a number or an array. Energies on the
        finer lattice are smaller by the factor, and lengths larger, so undo that in what it gives.
    tolerance: the absolute error at which to stop.
    max_factor: the finest lattice to try. It also stops at the last one that fits in memory.

    >>> def lowest(finer, factor):
    ...     return factor * tf.spectrum(finer, 2).energies[1]
    >>> limit = tf.converge(lowest, tf.Model(tf.Lattice(6, 6, "antiperiodic")))
    >>> round(limit.value, 3)  # √2 π / 6
    0.74
    """
    refuse_other_than_a_model(model, "tf.converge")
    tolerance, factors, values = check.positive("tolerance", tolerance), [], list[Array]()
    cause = f"max_factor is {max_factor:g}"
    steps = Steps(model.system, model.lattice)
    # Steps at whole positions lie on the edges of cells, or blocks, if the factor is a multiple.
    unit = model.order if steps.misplaced(model.order) < _ROUNDING < steps.misplaced(1) else 1
    for factor in itertools.takewhile(lambda factor: factor <= max_factor, _factors(unit)):
        try:
            found = np.asarray(measure(model.refined(factor), factor))
        except LatticeTooFine as refusal:
            if len(values) < 3:
                raise
            cause = f"the next lattice is refused, since {refusal}"
            break
        is_finite = found.dtype.kind in "iufc" and found.size and np.isfinite(found).all()
        if not is_finite or (values and found.shape != values[0].shape):
            problem = "this must give finite numbers, and as many on every lattice, but at the "
            raise InputError(f"{problem}factor {factor} it gave {found}.", "measure", measure)
        factors.append(factor)
        values.append(found)
        if len(values) > 2:
            # A step can stay in the same wrong place on several lattices, which no change shows.
            misplaced = max(steps.misplaced(each) * each / factor for each in factors[-4:])
            is_rough = misplaced > _ROUNDING
            value, error, order = _extrapolated(
                np.array(factors), np.array(values), model.order, is_rough
            )
            error = max(error, misplaced * float(abs(value).max()))
            if error < tolerance and len(values) > 2 + 2 * is_rough:
                break
    if len(values) < 3:
        raise InputError(
            f"an error needs three lattices. Give {3 * unit} or more.", "max_factor", max_factor
        )
    findings = [f"the error {error:.2g} misses the tolerance: {cause}"] * (error >= tolerance)
    announce(findings, resolve(None))
    value = value if value.ndim else value.item()
    return Limit(
        value, error, factors[-1], order, np.array(factors), np.array(values), findings=findings
    )


def _factors(unit: int) -> Iterator[int]:
    """The unit times 1, 2, 3, 4, 6, 8, 12, ..."""
    yield unit
    for power in itertools.count():
        yield from (2 * unit * 2**power, 3 * unit * 2**power)


def _extrapolated(
    factors: Array, values: Array, highest: int, is_rough: bool
) -> tuple[Array, float, float]:
    """The limit, its error and the order."""

    def limits(order: float) -> Array:
        """From each pair of lattices."""
        weights = 1 / ((factors[1:] / factors[:-1]) ** order - 1)
        return np.asarray(values[1:] + (weights * np.diff(values, axis=0).T).T)

    def spread(estimates: Array) -> float:
        return float(abs(estimates - estimates[-1]).max())

    # The observed order is that at which the last two extrapolations agree best.
    orders = np.arange(0.5, 6.01, 0.05)
    observed = orders[np.argmin([spread(limits(order)[-2:]) for order in orders])]
    order = round(observed)
    # An order below the model's own has to hold on one more lattice, since it may be an accident.
    estimates = limits(max(order, 1))[-2 if order >= highest else -3 :]
    is_regular = spread(estimates) <= _SAME_ORDER * spread(np.array([values[-1], estimates[-1]]))
    if is_regular and not is_rough and (order >= highest or len(factors) > 3):
        return estimates[-1], spread(estimates), order
    # A staircase scatters about the limit, by an amount that falls as the lattice constant.
    sizes = factors[-4:] / factors[-1]
    limit = np.tensordot(
        np.linalg.pinv(np.column_stack([sizes, sizes**0]))[0] * sizes, values[-4:], 1
    )
    return limit, float(abs((values[-4:] - limit).T * sizes).max()), 1

"""tf.converge: the continuum limit of any quantity, from ever finer lattices."""

import itertools
from collections.abc import Callable, Iterator
from functools import cache
from operator import attrgetter
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError, LatticeTooFine
from tfmpi.model.model import Model
from tfmpi.model.refining import Steps
from tfmpi.parallel.comm import resolve
from tfmpi.solvers.result import Output, Result, announce, output, positions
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
    factors: Array = positions("lattice", "factor of the lattice", "1")
    values: Array

    suspicion = "a limit that misses its tolerance"


def converge(
    measure: Callable[[Model, float], Any],
    model: Model,
    tolerance: float = 1e-3,
    *,
    max_factor: float | None = None,
) -> Limit:
    """Measures on finer and finer lattices, and extrapolates to the continuum.

    measure: from `model.refined(factor)` and that factor, to a number or an array. Energies on the
        finer lattice are smaller by the factor, and lengths larger, so undo that in what it gives.
    tolerance: the absolute error at which to stop.
    max_factor: the finest lattice to try. It also stops at the last one that fits in memory.

    >>> def lowest(finer, factor):
    ...     return factor * tf.spectrum(finer, 2).energies[1]
    >>> limit = tf.converge(lowest, tf.Model(tf.Lattice(6, 6, "antiperiodic")))
    >>> round(float(limit.value), 3)  # √2 π / 6
    0.74
    """
    refuse_other_than_a_model(model, "tf.converge")
    tolerance, factors, values = check.positive("tolerance", tolerance), [], list[Array]()
    misplaced_at = cache(Steps(model.system, model.lattice).misplaced)
    cause = f"max_factor is {max_factor}"
    # An even factor puts the edges of the model's cells on those of blocks.
    unit = 2 if misplaced_at(2) < _ROUNDING < misplaced_at(1) else 1
    most = np.inf if max_factor is None else check.real("max_factor", max_factor, least=3 * unit)
    for factor in itertools.takewhile(lambda factor: factor <= most, _factors(unit)):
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
        if len(values) < 3:
            continue
        # A step can stay in the same wrong place on several lattices, which no change shows.
        misplaced = max(misplaced_at(each) * each / factor for each in factors[-4:])
        is_rough, measured = misplaced > _ROUNDING, (np.array(factors), np.array(values))
        value, error, order = (
            _fitted(*measured) if is_rough else _extrapolated(*measured, model.order)
        )
        error = max(error, misplaced * float(abs(value).max()))
        if error < tolerance and len(values) >= (5 if is_rough else 3):
            break
    findings = [f"the error {error:.2g} misses the tolerance: {cause}"] * (error >= tolerance)
    announce(findings, resolve(None))
    limit = Limit(value[()], error, factors[-1], order, *measured, findings=findings)
    dims = [f"value_{axis}" for axis in range(value.ndim)]
    shaped = Output(dims, "continuum limit", dtype=value.dtype.name, get=attrgetter("value"))
    each = Output(["lattice", *dims], "measure", dtype=shaped.dtype, get=attrgetter("values"))
    vars(limit)["outputs"] = {"value": shaped, "measured": each} | limit.outputs
    return limit


def _factors(unit: int) -> Iterator[int]:
    """The unit times 1, 2, 3, 4, 6, 8, 12, ..."""
    yield unit
    for power in itertools.count():
        yield from (2 * unit * 2**power, 3 * unit * 2**power)


def _extrapolated(factors: Array, values: Array, highest: int) -> tuple[Array, float, float]:
    """The limit, its error and the order."""

    def limits(order: float) -> Array:
        """From each pair of lattices."""
        weights = 1 / ((factors[1:] / factors[:-1]) ** order - 1)
        return np.asarray(values[1:] + (weights * np.diff(values, axis=0).T).T)

    # The observed order is that at which the last two extrapolations agree best.
    orders = np.arange(1, highest + 0.01, 0.05)
    order = round(orders[np.argmin([abs(np.diff(limits(p)[-2:], axis=0)).max() for p in orders])])
    # An order below the model's own has to hold on one more lattice, since it may be an accident.
    estimates = limits(order)[-2 if order == highest else -3 :]
    limit, error = np.asarray(estimates[-1]), float(abs(estimates - estimates[-1]).max())
    is_regular = error <= _SAME_ORDER * abs(limit - values[-1]).max()
    if is_regular and (order == highest or len(factors) > 3):
        return limit, error, order
    return limit, _scatter(factors[-3:], values[-3:], limit), order


def _fitted(factors: Array, values: Array) -> tuple[Array, float, float]:
    """The same for a staircase, by a line through the last lattices."""
    factors, values = factors[-4:], values[-4:]
    weights = np.linalg.pinv(np.column_stack([factors, factors**0]))[0] * factors
    limit = np.tensordot(weights, values, 1)
    return limit, _scatter(factors, values, limit), 1


def _scatter(factors: Array, values: Array, limit: Array) -> float:
    """Round the limit, if it falls only as the lattice constant."""
    return float(abs((values - limit).T * factors).max() / factors[-1])

"""The Fourier components of fields that are periodic in time."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.drive import Coupling, Drive
from tfmpi.model.lattice import Wall
from tfmpi.model.onsite import Term
from tfmpi.model.spinor import SIGMA_0, SIGMA_X, SIGMA_Y
from tfmpi.model.system import System

_FEWEST_TIMES, _MOST_TIMES, _CHEAP, _MAX_VALUES = 64, 2048, 2**16, 2**25
# At which fields are checked, as shares of a period.
_TIMES = np.array([0.0137, 0.1732, 0.4142, 0.618, 0.866])
_ROUNDING = 1e-11

InTime = Callable[[float], Array]


def as_static(system: System, frequency: float, harmonics: int | None) -> System:
    period, lines = 2 * np.pi / frequency, range(system.lattice.nx)
    _refuse_unfit_fields(system, period)
    couplings, links = [], None
    for matrix, values in _changing_terms(system):
        components = _components(values, period)
        components[0] -= values(0.0)
        couplings += [Coupling(k, matrix, each) for k, each in enumerate(components)]
    if system.kinetic_part_changes:
        components = _components(lambda t: np.array(system.gauge_at(t).links(lines)), period)
        links = components[0].real - system.gauge.links(lines)
        for k, phases in enumerate(components[1:], 1):
            couplings += [Coupling(k, *each) for each in _of_vector_potential(system, phases)]
    largest = max((abs(each.values).max() for each in couplings), default=0)
    kept = tuple(each for each in couplings if abs(each.values).max() > _ROUNDING * (1 + largest))
    return replace(
        system.frozen(), drive=Drive(frequency, harmonics, kept, links, may_grow=harmonics is None)
    )


def _refuse_unfit_fields(system: System, period: float) -> None:
    lines = range(system.lattice.nx)
    fixed = [system.fields[name] for name in ("regulator", "velocity_x", "velocity_y")]
    fixed += [system.fields["tilt_x"], system.fields["tilt_y"], *(t.field for t in system.hoppings)]
    if system.hoppings or not system.is_tangent:
        fixed += [system.fields[name] for name in ("flux", "a_x", "a_y")]
    for name, field in system.fields.items():
        if not field.depends_on_time:
            continue
        if field in fixed:
            raise InputError(
                "tf.floquet drives only the terms on the sites, and for tangent fermions without "
                "terms in momentum also the flux and the vector potential. Leave t out.",
                field.key,
                field.given,
            )
        values = np.array([[field.on(lines, period * (t + n)) for t in _TIMES] for n in (0, 1)])
        values = np.exp(1j * values) if name == "pairing_phase" else values
        if abs(values[1] - values[0]).max() > 1e-7 * abs(values).max():
            problem = f"this does not repeat after the period 2π/frequency = {period:.9g}."
            raise InputError(f"{problem} Give the frequency of the fields.", field.key, field.given)


def _changing_terms(system: System) -> Iterator[tuple[Array, InTime]]:
    """Each as a Hermitian matrix, times a real field."""
    lines = range(system.lattice.nx)
    for term in (term for term in system.terms if term.depends_on_time):
        upper = np.triu(term.matrix, 1)
        parts = [(term.matrix, 1 + 0j)] + [(1j * (upper - upper.T), -1j)] * bool(term.phase)
        for matrix, turn in parts:

            def values(time: float, term: Term = term, turn: complex = turn) -> Array:
                phase = term.phase.on(lines, time) if term.phase else 0
                return np.asarray(term.field.on(lines, time) * np.real(turn * np.exp(1j * phase)))

            yield matrix, values


def _of_vector_potential(system: System, phases: Array) -> Iterator[tuple[Array, Array]]:
    """(v σ + b)·A, where A on a site is the mean of its two links."""
    lines, cones = range(system.lattice.nx), np.diag(system.cones)
    for axis, along in enumerate(phases / system.widths(lines)):
        along = np.moveaxis(along, axis, 0)
        before = np.roll(along, 1, axis=0)
        if isinstance(system.lattice.ends[axis], Wall):
            before[0] = along[0]
        on_sites = np.moveaxis(along + before, 0, axis) / 2
        for name, matrix in ("velocity", (SIGMA_X, SIGMA_Y)[axis]), ("tilt", SIGMA_0):
            factor = system.fields[f"{name}_{'xy'[axis]}"].whole()
            yield system.spinor.matrix(np.kron(cones, matrix)), factor * on_sites


def _components(values: InTime, period: float) -> Array:
    """For k ≥ 0. A field with jumps in time is sampled as finely as memory allows."""
    times = period * np.array([0, *_TIMES])
    checks = np.array([values(time) for time in times])
    count = 2 ** int(np.log2(np.clip(_CHEAP / checks[0].size, _FEWEST_TIMES, _MOST_TIMES / 4)))
    while True:
        samples = np.array([values(period * (n + 0.5) / count) for n in range(count)])
        k = np.arange(count // 2)
        found = (np.fft.ihfft(samples, axis=0)[k].T * np.exp(1j * np.pi * k / count)).T
        series = np.exp(-2j * np.pi * np.outer(times / period, k)) * np.where(k, 2, 1)
        misfit = abs(np.tensordot(series, found, 1).real - checks).max()
        size = np.ptp(samples, 0).max()
        is_last = count == _MOST_TIMES or 2 * samples.size > _MAX_VALUES
        if misfit <= 1e-6 * size + _ROUNDING or (is_last and misfit < 0.7 * size):
            return np.asarray(found)
        if is_last:
            problem = f"the fields change too quickly to be sampled at {count} times in a period."
            raise InputError(f"{problem} Use wider pulses, or tf.evolve.", "frequency")
        count *= 2

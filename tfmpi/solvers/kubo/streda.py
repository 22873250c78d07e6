"""The Fermi sea's part of σ_xy, as the derivative of the number of levels by the flux (Středa).

At a broadening η, the number of levels below E is −Im ln det((E + iη)P − H)/π, plus a constant. So
two determinants give the derivative, with one flux quantum more and with one less. That is accurate
if G fades well within the lattice, which it does once E + iη lies far enough from all levels.

Once it is gapped, the doubler adds half a quantum with the sign of the regulator, which is taken
off. A net flux gaps it by Landau levels. Holes or a weak field leave its Berry curvature on a few
momenta, and a uniform regulator has to spread that. Where no wall fixes the sign of what is added
here, σ_xy is the mean over both signs, in which the physical cone hardly feels it.
"""

import dataclasses
import math
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from tfmpi._types import Array
from tfmpi.linalg.factorization import Factorization
from tfmpi.linalg.operators import workspace
from tfmpi.model.fields import plus
from tfmpi.model.pencil import assemble
from tfmpi.model.system import System
from tfmpi.parallel.comm import Comm
from tfmpi.solvers.green.inverse import share_out

_DISTANCE = 3  # in units of the first Landau level of one flux quantum
_SPREADING = 8  # the uniform regulator times the width of the lattice
_FEW_QUANTA = 2.5
_NARROW = 0.04  # one sign of the added regulator shifts σ_xy by about 0.03 η/v


def hall_systems(system: System) -> list[System]:
    """Those over which σ_xy is averaged."""
    regulation, quanta = system.regulator.in_the_bulk(range(system.lattice.nx)), net_quanta(system)
    is_mixed = system.bare_walls or regulation.flux.any() or regulation.mass.any()
    sizes = abs(regulation.mass)
    least = np.quantile(sizes, 0.25)
    is_patchy = least < sizes.mean() / 2  # which leaves the doubler free in a part of the sample
    is_weak = is_patchy or quanta < (_FEW_QUANTA if system.regulator.acts() else 0.5)
    lacking = _SPREADING / min(system.lattice.size) - least
    if not (system.is_tangent and is_mixed and is_weak and lacking > 0):
        return [system]
    return _with_more_regulator(system, float(lacking))


def least_distance(system: System) -> float:
    """From the levels, at which a difference of one flux quantum is as good as a derivative."""
    field = 2 * math.pi / math.prod(system.lattice.size)
    return _DISTANCE * float(system.cone_speeds.max()) * math.sqrt(2 * field)


def fermi_sea(system: System, energies: Array, group: Comm) -> Array:
    """At each of these complex energies."""
    quantum, systems = 2 * math.pi / math.prod(system.lattice.size), [system]
    held = system.regulator.on(range(system.lattice.nx))
    of_doubler = np.sign(held.mass.sum()) * len(system.cones) / 2
    if held.mass.any():
        systems = [system.with_regulator(held)]  # which the added flux must not change
    elif system.is_tangent and net_quanta(system) < 0.5:
        systems = _with_more_regulator(system, 2 * quantum * system.regulator.gain)
        if energies.imag.max() < _NARROW * system.cone_speeds.min():
            systems, of_doubler = systems[:1], system.regulator.sign * len(system.cones) / 2
    systems = [_with_more_flux(each, n * quantum) for each in systems for n in (1, -1)]
    phases = np.zeros((len(systems), len(energies)))

    def work(comm: Comm, numbers: Iterator[int]) -> None:
        for index, own in groupby(numbers, lambda number: number // len(energies)):
            pencil = assemble(systems[index], range(system.lattice.nx))
            for place in (number % len(energies) for number in own):
                matrix = energies[place] * pencil.p - pencil.h
                with workspace(comm) as space:
                    factorization = Factorization(space, matrix, pencil.grid, is_hermitian=False)
                    phases[index, place] = factorization.log_determinant().imag

    share_out("Hall conductivity", phases.size, group, work)
    levels = -group.sum(phases) / math.pi
    return np.asarray(-(levels[::2] - levels[1::2]).mean(axis=0) / 2 - of_doubler)


def _with_more_regulator(system: System, size: float) -> list[System]:
    held = system.regulator.on(range(system.lattice.nx))
    mass = held.mass + system.regulator.sign * size
    signs = (1,) if system.bare_walls else (1, -1)
    return [system.with_regulator(held._replace(mass=sign * mass)) for sign in signs]


def net_quanta(system: System) -> float:
    """The size of the net flux through the sample, without its holes."""
    flux = system.regulator.in_the_bulk(range(system.lattice.nx)).flux
    return float(abs(flux.sum()) / (2 * math.pi))


def _with_more_flux(system: System, added: float) -> System:
    flux = plus(system.given.get("flux", 0), added)
    return dataclasses.replace(system, given=system.given | {"flux": flux})

"""Enough harmonics for a result of a driven model. A wave that keeps in step with the drive goes on
absorbing for as long as it lives, so only a solve can tell."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from tfmpi._types import Array
from tfmpi.linalg.factorization import Factorization
from tfmpi.linalg.operators import workspace
from tfmpi.model.drive import MAX_HARMONICS, NEGLIGIBLE, TOO_MUCH
from tfmpi.model.pencil import assemble
from tfmpi.model.system import System
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.slab import Slab
from tfmpi.solvers import memory
from tfmpi.solvers.density.expansion import Vectors
from tfmpi.solvers.resolvent import Resolvent

T = TypeVar("T")
_ENERGIES_TRIED = 5


def with_enough(system: System, solve: Callable[[System], tuple[T, Array]]) -> T:
    """solve: gives a result, and its weights in the harmonics 0, ±1, ±2, ..."""
    while True:
        (found, weights), drive = solve(system), system.drive
        if not (drive and drive.enough):
            return found
        outermost = weights[max(drive.harmonics - drive.longest_step + 1, 0) :]
        share = outermost.sum() / (weights.sum() or 1)
        if share <= (NEGLIGIBLE if drive.may_grow else TOO_MUCH):
            return found
        if not drive.may_grow or drive.harmonics == MAX_HARMONICS:
            raise drive.too_few(f"{share:.0%} of the result lies in the outermost")
        system = system.with_harmonics(drive.harmonics * 5 // 4 + drive.longest_step)


def for_a_density(system: System, energies: Array, broadening: float, comm: Comm) -> System:
    """From the waves that a random source sends out, at a few of these energies."""
    slab, tried = Slab(comm, *system.lattice.size), np.unique(energies)
    tried = tried[:: -(-len(tried) // _ENERGIES_TRIED)]

    def waves(trial: System) -> tuple[System, Array]:
        memory.refuse_excess(trial.lattice, memory.factors(trial), comm.size)
        rows, weights = assemble(trial, slab.lines), np.zeros(trial.spinor.size)
        source = Vectors(trial, "random", 1, np.empty((0, 2))).on(0, slab.lines).reshape(1, -1)
        for z in tried + 1j * broadening:
            with stack.ONE_AT_A_TIME, stack.one_thread(), workspace(comm) as space:
                factors = Factorization(space, z * rows.p - rows.h, rows.grid, is_hermitian=False)
                wave = Resolvent(space, factors, rows.phi, rows.phi_dagger, 1e-8)(source)
            weights += (abs(wave.reshape(-1, len(weights))) ** 2).sum(axis=0)
        return trial, np.bincount(np.abs(trial.spinor.sidebands), comm.sum(weights))

    return with_enough(system, waves) if system.drive else system

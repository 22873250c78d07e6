"""The crystal whose unit cell is a model's lattice. A Bloch momentum is a twist of that cell."""

import dataclasses
import math
from functools import cached_property

from tfmpi._warnings import warn_on_first_rank
from tfmpi.errors import InputError
from tfmpi.model.lattice import Lattice
from tfmpi.model.pitfalls import warn_of_seams
from tfmpi.model.system import System
from tfmpi.parallel.groups import Layout, layout
from tfmpi.solvers.spectrum.plan import make_plan
from tfmpi.solvers.spectrum.request import Request


class Crystal:
    def __init__(self, system: System) -> None:
        system.refuse_time_dependence("a spectrum")
        warn_of_seams(system)
        _warn_of_lost_twists(system)
        self.system = system

    def cell(self, momentum: tuple[float, float]) -> Lattice:
        system, cell = self.system, self.system.lattice.at_momentum(momentum)
        if system.is_tangent and not system.uses_link_form and any(map(cell.has_pole, (0, 1))):
            raise InputError(
                "this folds onto k = π, where the tangent has its pole, and the paper's operator "
                "with flux is singular. Use the default scheme, or move the momentum a little.",
                "momenta",
                list(momentum),
            )
        return cell

    def at(self, momentum: tuple[float, float]) -> System:
        return self._at_rest.as_unit_cell(self.cell(momentum))

    def layout(self, ranks: int, pieces: int) -> Layout:
        return layout(ranks, pieces, self.system.cone_sites)

    def memory(self, request: Request, ranks: int, pieces: int) -> float:
        groups, ranks_per_group = self.layout(ranks, pieces)
        return groups * make_plan(self.system, request, ranks_per_group).memory(self.system)

    @cached_property
    def _at_rest(self) -> System:
        return dataclasses.replace(self.system, lattice=self.system.lattice.at_momentum((0, 0)))


def _warn_of_lost_twists(system: System) -> None:
    lattice = system.lattice
    for axis in filter(lattice.wraps, (0, 1)):
        name, twist = "xy"[axis], math.remainder(lattice.twist(axis), 2 * math.pi)
        if abs(twist) < 1e-12:
            continue
        shift = twist / lattice.size[axis]
        way_out = f"use a periodic boundary, and add twist/n{name} = {shift:.10g} to each k_{name}"
        if system.spinor.has_holes and abs(math.sin(twist)) > 1e-12:
            way_out = f'add "{twist:.10g} * ({name} == n{name} - 1)" to the vector_potential'
        warn_on_first_rank(
            f"lost twist along {name}",
            f"the momenta replace the lattice's twists, so the boundary's twist of "
            f"{twist:.6g} along {name} is left out. To have it, {way_out}.",
        )

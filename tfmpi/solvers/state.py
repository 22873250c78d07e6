"""A physical field χ that ranks share, with currents that obey the lattice's continuity."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tfmpi._types import Array, Sparse
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.linalg.products import conjugate_gradients
from tfmpi.model.cell import counter_term, roots
from tfmpi.model.edges import BlockRuns, Runs
from tfmpi.model.schemes import SCHEMES, Sine
from tfmpi.model.system import System
from tfmpi.model.walls import open_links, wall_spinors
from tfmpi.parallel.slab import Slab

_TOLERANCE = 1e-14


def density_of(part: Array) -> Array:
    """|χ|² summed over the spinor, which is the last axis."""
    numbers = np.ascontiguousarray(part).view(float)
    return np.asarray(np.einsum("...i,...i->...", numbers, numbers))


def spin_of(part: Array) -> Array:
    """χ†σχ, summed over all cones, electrons and holes."""
    up, down = part[..., ::2], part[..., 1::2]
    flip = 2 * np.einsum("...i,...i->...", up.conj(), down)
    return np.stack([flip.real, flip.imag, density_of(up) - density_of(down)], axis=-1)


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """A spinor on each site. Only solvers make states.

    All ranks that share a state call each method, and all get the whole. So it is with pickling.

    >>> state = tf.spectrum(tf.Model(tf.Lattice(9, 9), mass=0.2), 2, states=True).states[0]
    >>> state.density().shape
    (9, 9)
    """

    system: System
    slab: Slab
    chi: Array  # on this rank's lines, as [line, y, component]
    time: float = 0.0
    links: Array | None = None  # the currents, if open edges keep them from following from χ
    lost: Array | None = None  # what an absorber has taken on each site

    def __reduce__(self) -> tuple[Any, ...]:
        links = None if self.links is None else self.current()
        lost = None if self.lost is None else self.absorbed()
        return State, (self.system, self.slab.whole(), self.gather(), self.time, links, lost)

    def gather(self) -> Array:
        """χ as [x, y, component], ordered by electron or hole, then by cone, then by spin."""
        return self.slab.gather(self.chi)

    def norm(self) -> float:
        """The square root of Σ|χ|²."""
        self.slab.comm.check_in()
        return float(np.sqrt(self.slab.comm.sum(density_of(self.chi).sum())))

    def density(self) -> Array:
        """|χ|² as [x, y]."""
        return self.slab.gather(density_of(self.chi))

    def absorbed(self) -> Array:
        """What the absorber of an evolution has taken of that so far, as [x, y]."""
        return self.slab.gather(np.zeros(self.slab.shape) if self.lost is None else self.lost)

    def spin(self) -> Array:
        """χ†σχ as [x, y, direction], summed over all cones, electrons and holes."""
        return self.slab.gather(spin_of(self.chi))

    def charge(self) -> Array:
        """The density of the electrons less that of the holes, as [x, y]."""
        return self.slab.gather(abs(self.chi) ** 2 @ self.system.spinor.charges)

    def current(self) -> Array:
        """The currents from (x, y) to (x + 1, y) and to (x, y + 1), as [x, y, direction].

        They are in units of v/a, and their divergence is minus the rate of change of the density.
        """
        self.slab.comm.check_in()
        return self.slab.gather(self.own_current())

    def own_current(self) -> Array:
        """On this rank's lines."""
        if self.links is not None:
            return self.links
        return link_currents(self.system, self.slab, self.chi, self.time)


def refuse_missing_current(system: System) -> None:
    if issubclass(SCHEMES[system.scheme], Sine) or system.uses_link_form:
        return
    if system.is_tangent:
        problem = (
            "with link phases on a torus this scheme has no local conservation law. "
            "Use the default scheme, which has one."
        )
    else:
        problem = "this scheme couples more than neighbours, so it has no current on the links."
    advice = "The spin's x and y components are the current of the continuum."
    raise InputError(f"{problem}\n{advice}", "scheme", system.scheme)


def link_currents(system: System, slab: Slab, chi: Array, time: float) -> Array:
    """The currents that leave each site along +x and +y, for a field [own line, y, component]."""
    refuse_missing_current(system)
    phases = system.gauge_at(time).links(slab.lines)
    scheme = SCHEMES[system.scheme](system.wilson_mass)
    w_chi, total = system.onsite(slab.lines, time).times(chi), np.zeros((*slab.shape, 2))
    if system.hoppings:
        k_chi, total = _of_terms(system, slab, chi, time)
        w_chi += k_chi
    if isinstance(scheme, Sine):
        for flavour in system.spinor.flavours:
            part = flavour.as_electron(chi)
            total += flavour.charge * flavour.scale * _by_hopping(scheme, slab, part, phases)
        return total
    regulation = system.regulator.on(slab.lines, time)
    runs = _runs(system, slab, phases, regulation.mass)
    for flavour in system.spinor.flavours:
        speeds = system.velocity.speeds(slab.lines, time, flavour.is_turned)
        part, w_part = flavour.as_electron(chi), flavour.as_electron(w_chi) / flavour.scale
        w_part += counter_term(regulation, speeds, system.order) * part
        total += flavour.charge * flavour.scale * _through_edges(runs, slab, part, w_part, speeds)
    return total


def _of_terms(system: System, slab: Slab, chi: Array, time: float) -> tuple[Array, Array]:
    """Kχ for the terms with momentum, and their currents."""
    reach, currents = max(system.reach), np.zeros((*slab.shape, 2))
    lines = range(slab.lines.start - reach, slab.lines.stop + reach)
    hops, wide = system.hops(lines, time), slab.gather(chi).take(lines, 0, mode="wrap").ravel()

    def own(matrix: Sparse) -> Array:
        return np.reshape(matrix @ wide, (-1, *chi.shape[1:]))[reach:-reach]

    for axis in (0, 1):
        for left, right in hops.derivative(axis):
            currents[..., axis] += 2 * (own(left).conj() * own(right)).real @ system.spinor.charges
    return own(hops.matrix), currents


def _by_hopping(scheme: Sine, slab: Slab, chi: Array, phases: tuple[Array, Array]) -> Array:
    following = np.concatenate([chi[1:], slab.neighbour(chi, 1)]), np.roll(chi, -1, axis=1)
    currents = [
        -2 * (np.exp(1j * a) * np.sum(chi.conj() * (other @ hop.T), axis=-1)).imag
        for a, other, hop in zip(phases, following, scheme.hops, strict=True)
    ]
    return np.stack(currents, axis=-1)


def _runs(
    system: System, slab: Slab, phases: tuple[Array, Array], regulator: Array
) -> tuple[Any, Any]:
    """Along x the rows are shared among the ranks, which therefore trade them for whole ones."""
    onward = [open_links(system.lattice, slab.lines, axis)[1] for axis in (0, 1)]
    walls = [wall_spinors(system.lattice, axis) for axis in (0, 1)]
    a_x, onward_x, regulator_x = map(slab.to_rows, (phases[0], onward[0], regulator))
    kind = Runs if system.order == 2 else BlockRuns
    along_y = kind(1, phases[1], onward[1], walls[1], regulator)
    return kind(0, a_x, onward_x, walls[0], regulator_x), along_y


def _through_edges(
    runs: tuple[Runs, Runs], slab: Slab, chi: Array, w_chi: Array, speeds: Array
) -> Array:
    """Ψ†σΨ on the right and top edge of each cell, where R_a χ is the mean of two edges."""
    (along_x, along_y), comm, (even, odd) = runs, slab.comm, roots(speeds)

    def spread(field: Array) -> Array:
        """R_a times a field, as [line, y, axis, spin]."""
        field = field.reshape(*slab.shape, 1, 2) if field.ndim == 3 else field
        return np.asarray(even * field + odd * field[..., ::-1] * [[1, 1], [-1j, 1j]])

    def infinite_part(fields: Array) -> Array:
        in_x = slab.from_rows(along_x.infinite_part(slab.to_rows(fields[:, :, 0])))
        return np.stack([in_x, along_y.infinite_part(fields[:, :, 1])], axis=2)

    def normal(block: Array) -> Array:
        total = spread(block.reshape(means.shape)).sum(axis=2)
        return infinite_part(spread(total)).reshape(1, means.size)

    means = spread(chi)
    has_infinite_modes = comm.max(int(along_x.has_infinite_modes or along_y.has_infinite_modes))
    if has_infinite_modes:
        means -= infinite_part(means)
    rows = slab.to_rows(means[:, :, 0])
    in_x, in_y = slab.from_rows(along_x.derivative(rows)), along_y.derivative(means[:, :, 1])
    slopes = np.stack([in_x, in_y], axis=2)
    if has_infinite_modes:
        # Their amplitudes on the edges are free. A least-squares fit keeps Hχ clear of them.
        h_chi = spread(w_chi + spread(slopes).sum(axis=2))
        tolerance = _TOLERANCE * np.sqrt(comm.sum(np.vdot(h_chi, h_chi).real))
        try:
            excess = conjugate_gradients(comm, normal, infinite_part(h_chi).ravel(), tolerance)
        except ConvergenceError:
            advice = "Change the wall's angle a little."
            raise ConvergenceError(f"the current did not converge. {advice}") from None
        slopes -= excess.reshape(slopes.shape)
    current_x = slab.from_rows(along_x.current(rows, slab.to_rows(slopes[:, :, 0])))
    return np.stack([current_x, along_y.current(means[:, :, 1], slopes[:, :, 1])], axis=-1)

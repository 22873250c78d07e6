"""tf.lyapunov: the rates at which waves decay along a wire."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi._warnings import warn_on_first_rank
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.linalg.blocks import random_block
from tfmpi.model.fields import Field, chunks
from tfmpi.model.geometry import Wall
from tfmpi.model.model import Model, system_of
from tfmpi.model.pitfalls import warn_of_seams
from tfmpi.model.system import System
from tfmpi.model.walls import reflections
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm, resolve
from tfmpi.parallel.groups import Layout, grouped
from tfmpi.solvers import memory
from tfmpi.solvers.progress import Reporter
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.transport import artefacts
from tfmpi.solvers.transport.cells import slices_of_wire
from tfmpi.solvers.transport.leads import refuse_loss_of_current, resonances_reported
from tfmpi.solvers.transport.scattering import refuse_unfit_for_transport
from tfmpi.solvers.transport.star import round_trips
from tfmpi.solvers.transport.tangent import with_open_ends

_FEWEST_STRETCHES, _MOST_STRETCHES = 8, 64
_WIDTHS_PER_STRETCH = 20  # so that neighbouring stretches are independent
_WIDTHS_OF_WARM_UP, _FEWEST_WIDTHS = 16, 100
_CELLS_AT_ONCE = 2**15  # over the squared number of flavours
_SMALLEST_FACTOR = 1e-8  # by which one block may shrink a wave
_NEAR_SPURIOUS, _ROUNDING = 0.75, 1e-9


@dataclass(frozen=True, eq=False)
class Lyapunov:
    """exponents: ascending, in units of 1/a. A transmission eigenvalue falls as exp(−2γ nx).
    errors: their standard errors, from the scatter between stretches of the wire.
    suspect: for each, whether it comes near the rate of the lattice's spurious modes.
    """

    exponents: Array
    errors: Array
    suspect: Array


@dataclass(frozen=True)
class LyapunovRequest:
    wire: System  # with both ends open
    energy: float
    count: int

    def memory(self, ranks: int) -> float:
        width, flavours = self.wire.lattice.ny, len(self.wire.spinor.flavours)
        return ranks * (memory.network((width, width), 2 * flavours * width, flavours) + 6e7)


class _TooLongError(Exception):
    """Within one block, rounding has drowned the wave that decays fastest."""


def lyapunov(model: Model, energy: float = 0.0, count: int = 1, *, comm: Any = None) -> Lyapunov:
    """The smallest Lyapunov exponents of a long wire or cylinder along x.

    The memory does not grow with nx, and the relative error is about √(ny/nx).

    energy: in units of ħv/a.
    count: how many exponents. Each cone has ny of them, and so have its holes.
    comm: the ranks that share the work. By default all, or within a sweep the task's own group.

    >>> wire = tf.Model(tf.Lattice(2000, 5), mass=0.2)
    >>> tf.lyapunov(wire).exponents.round(5)  # ln((2 + m)/(2 − m))
    array([0.20067])
    """
    group, system = resolve(comm), system_of(model, "tf.lyapunov")
    return solve(lyapunov_request(system, energy, count), group)


def lyapunov_request(model: System, energy: Any, count: Any) -> LyapunovRequest:
    refuse_unfit_for_transport(model)
    wire, (nx, ny) = with_open_ends(model), model.lattice.size
    warn_of_seams(wire)
    if not wire.has_link_phases:
        wire.lattice.refuse_pole(axes=(1,))
    if nx < max(_FEWEST_STRETCHES, 2 * ny):
        problem = "the wire runs along x, and must be far longer than wide."
        raise InputError(f"{problem} Give {_FEWEST_WIDTHS} ny or more.", "nx", nx)
    if nx < _FEWEST_WIDTHS * ny:
        warn_on_first_rank(
            "short wire",
            "this wire is so short that its ends shift the exponents, and that their errors are "
            f"too small. Make nx at least {_FEWEST_WIDTHS} times ny.",
        )
    count, most = check.whole("count", count), ny * len(wire.spinor.flavours)
    if count > most:
        raise InputError(f"this wire has only {most} exponents.", "count", count)
    return LyapunovRequest(wire, check.real("energy", energy), count)


def solve(request: LyapunovRequest, group: Comm) -> Lyapunov:
    wire, (nx, ny) = request.wire, request.wire.lattice.size
    memory.refuse_excess(wire.lattice, request.memory(group.size), group.size, is_shared=False)
    note_algorithm("lyapunov", "network")
    stretches = int(np.clip(nx // (_WIDTHS_PER_STRETCH * ny), _FEWEST_STRETCHES, _MOST_STRETCHES))
    # A block half as long as wide takes the least arithmetic for each line.
    length = min(max(2 ** round(math.log2(ny / 2)), 16), nx // stretches)
    while True:
        try:
            with stack.ONE_AT_A_TIME, stack.one_thread(), resonances_reported():
                decays, lengths = _decays(request, group, length, stretches)
            break
        except _TooLongError:
            if length == 1:
                raise ConvergenceError(
                    "no wave gets through some part of this wire. Check its shape, or ask for "
                    "fewer exponents."
                ) from None
            length = max(length // 4, 1)
    exponents = decays.sum(axis=0) / nx
    scatter = (decays - np.outer(lengths, exponents)) ** 2 / lengths[:, None]
    errors, order = np.sqrt(scatter.sum(axis=0) / (stretches - 1) / nx), np.argsort(exponents)

    spurious = _spurious_rate(wire) * _slowed_by_regulator(wire, request.energy)
    suspect = exponents[order] >= _NEAR_SPURIOUS * spurious - _ROUNDING
    warning = artefacts.large_mass(wire) or artefacts.spurious_edge_mode(wire)
    if warning:
        suspect[:] = True
    elif suspect.any():
        warning = (
            "an exponent comes near the rate of the spurious modes at the tangent's pole, which is "
            f"ny γ = {ny * spurious:.3g} even in a gap. Those marked as suspect may belong to "
            "the lattice. Use a narrower wire, or come closer to the transition."
        )
    if warning and group.rank == 0:
        warnings.warn(warning, stacklevel=3)
    return Lyapunov(exponents[order], errors[order], suspect)


def _decays(
    request: LyapunovRequest, group: Comm, length: int, stretches: int
) -> tuple[Array, Array]:
    """−ln of the amplitudes that each stretch passes, as [stretch, exponent], and their lengths.

    The first lines are passed twice, so that the waves have settled when the counting begins.
    """
    wire, (nx, ny) = request.wire, request.wire.lattice.size
    flavours = len(wire.spinor.flavours)
    warm_up = min(nx // 4, _WIDTHS_OF_WARM_UP * max(ny, length))
    blocks = -(-nx // length)
    waves = _Waves(ny * flavours, request.count)
    decays, lengths = np.zeros((stretches, request.count)), np.zeros(stretches)
    step = length * max(_CELLS_AT_ONCE // (length * ny * flavours**2), 1)
    rounds = sum(-(-lines // (step * group.size)) for lines in (warm_up, nx))
    reporter = Reporter("Lyapunov exponents", rounds, group)

    def matrices(lines: int) -> Iterator[Array]:
        """The ranks make a few blocks each, and then all pass the waves through all of those."""
        for first in range(0, lines, step * group.size):
            starts = range(first, min(first + step * group.size, lines), step)
            pieces = [range(start, min(start + step, lines)) for start in starts]
            for made in groups.map(
                lambda x: slices_of_wire(wire, request.energy, x, length), pieces
            ):
                yield from made
            reporter.advance()

    with grouped(group, Layout(group.size, 1)) as groups:
        for matrix in matrices(warm_up):
            waves.pass_through(matrix)
        for number, matrix in enumerate(matrices(nx)):
            stretch = number * stretches // blocks
            decays[stretch] += waves.pass_through(matrix)
            lengths[stretch] += min(length, nx - number * length)
    return decays, lengths


class _Waves:
    """A few columns of the wire's transmission matrix so far, kept orthonormal, and its reflection
    matrix from the right."""

    def __init__(self, ports: int, count: int) -> None:
        self._columns = np.linalg.qr(random_block(np.random.default_rng(0), ports, count))[0]
        self._reflection = np.zeros((ports, ports))

    def pass_through(self, block: Array) -> Array:
        """Returns −ln of the factor by which each column has shrunk."""
        (r, t_back), (t, r_back) = (np.hsplit(rows, 2) for rows in np.vsplit(block, 2))
        loop = round_trips((self._reflection @ r)[None])[0]
        entering = loop @ self._columns
        passed = t @ entering
        # The block must conserve the current of these very waves.
        currents = [np.linalg.norm(part, axis=0) ** 2 for part in (entering, passed, r @ entering)]
        refuse_loss_of_current(float(abs((currents[1] + currents[2]) / currents[0] - 1).max()))
        self._reflection = r_back + (t @ loop) @ (self._reflection @ t_back)
        self._columns, triangle = np.linalg.qr(passed)
        sizes = abs(triangle.diagonal())
        if not sizes.min() > _SMALLEST_FACTOR:
            raise _TooLongError
        return np.asarray(-np.log(sizes))


def _spurious_rate(wire: System) -> float:
    """The distance from the pole of the transverse mode that is nearest to it."""
    lattice = wire.lattice
    if isinstance(lattice.ends[1], Wall) or not lattice.wraps(1):
        return float(abs(np.angle(np.prod(reflections(lattice, 1)))) / (2 * lattice.ny))
    signed = unsigned = farthest = 0.0
    for lines in chunks(lattice.size):  # a field turns the twist from line to line
        twists = wire.gauge.links(lines)[1].sum(axis=1)
        offsets = np.angle(np.exp(1j * (twists - np.pi * lattice.ny)))
        signed += float(offsets.sum())
        unsigned += float(abs(offsets).sum())
        farthest = max(farthest, float(abs(offsets).max()))
    # One mode that stays near the pole regains on one side of it what it has lost on the other.
    return float(abs(signed) if farthest < np.pi / 2 else unsigned) / (lattice.nx * lattice.ny)


def _slowed_by_regulator(wire: System, energy: float) -> float:
    """A bound on that factor, which is √(1 + μ(m + E − V)) for one cone with μ > 0."""
    if not wire.has("regulator"):
        return 1.0

    def largest(field: Field) -> float:
        return float(max(abs(values).max() for values in field.without_disorder.scan()))

    onsite = sum(np.linalg.norm(term.matrix, 2) * largest(term.field) for term in wire.terms)
    change = largest(wire.fields["regulator"]) * (abs(energy) + onsite)
    return math.sqrt(max(1 - change / min(map(abs, wire.cones)) ** 2, 0))

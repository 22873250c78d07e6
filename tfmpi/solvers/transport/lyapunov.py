"""tf.lyapunov: the rates at which waves decay along a wire."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array, Dataset
from tfmpi._warnings import warn_on_first_rank
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.linalg.blocks import random_block
from tfmpi.model.checks import warn_of_seams
from tfmpi.model.model import Model
from tfmpi.model.null_modes import refuse_change_of_shape
from tfmpi.model.system import System
from tfmpi.model.units import MOMENTUM
from tfmpi.parallel.comm import Comm
from tfmpi.solvers import memory
from tfmpi.solvers.progress import Reporter, note_algorithm
from tfmpi.solvers.result import Result, computed, output
from tfmpi.solvers.section import Calculation, section
from tfmpi.solvers.transport import artefacts, insulators
from tfmpi.solvers.transport.cells import slices_of_wire, with_open_ends
from tfmpi.solvers.transport.scattering import refuse_unfit_for_transport
from tfmpi.solvers.transport.star import quarters, round_trips

_OVER = "stretches of the wire"
_FEWEST_STRETCHES, _MOST_STRETCHES = 8, 64
_WIDTHS_PER_STRETCH = 20  # so that neighbouring stretches are independent
_WIDTHS_OF_WARM_UP, _FEWEST_WIDTHS = 16, 100
_CELLS_AT_ONCE = 2**15  # over the squared number of flavours
_SMALLEST_FACTOR = 1e-8  # by which one block may shrink a wave
_PROBES = 256  # lines on which the waves' momenta are measured
_STAGGERED = -0.3  # a wave whose mean of cos k_y is below this belongs to the doubler


class Lyapunov(Result):
    """exponents: ascending, in units of 1/a. A transmission eigenvalue falls as exp(−2γ nx).
    errors: their standard errors, from the scatter between stretches of the wire.
    """

    exponents: Array = output("channel", "Lyapunov exponent", MOMENTUM, noise=("errors", _OVER))
    errors: Array
    _suspect_exponents: Array = output("channel", "1 for a lattice artefact", role="bookkeeping")
    _width: int

    suspicion = "a lattice artefact"

    @staticmethod
    def shown(data: Dataset, has_sweep: bool) -> list[str]:
        return ["scaled_exponent" if has_sweep else "exponents"]

    @property
    def suspect(self) -> Array:
        """For each exponent, whether a warning has said that it belongs to the lattice."""
        return self._suspect_exponents

    @computed("", "smallest exponent times ny", "1", r"$n_y\gamma_1$", noise=("_error", _OVER))
    def _scaled_exponent(self) -> float:
        return float(self._width * self.exponents[0])

    def _error(self) -> float:
        return float(self._width * self.errors[0])


class _TooLongError(Exception):
    """Within one block, rounding has drowned the wave that decays fastest."""


@section
def lyapunov(
    model: Model, energy: float = 0.0, count: int = 1, *, comm: Any = None
) -> Calculation[Lyapunov]:
    """The smallest Lyapunov exponents of a long wire or cylinder along x.

    The memory does not grow with nx, and the relative error is about √(ny/nx).

    energy: in units of ħv/a.
    count: how many exponents. Each cone has ny of them, and so have its holes.
    comm: the ranks that share the work. By default all, or within a sweep the task's own group.

    >>> wire = tf.Model(tf.Lattice(2000, 5), mass=0.2)
    >>> tf.lyapunov(wire).exponents.round(5)  # ln((2 + m)/(2 − m))
    array([0.20067])
    """
    refuse_unfit_for_transport(system := model.system)
    system.refuse_drive(
        "tf.lyapunov", "its slowest waves would be those of the outermost harmonics"
    )
    wire, (nx, ny) = with_open_ends(system), system.lattice.size
    warn_of_seams(wire)
    if wire.hoppings or wire.order > 2:
        problem = "a wire is of order 2, and takes no terms with momentum. Use tf.scattering."
        raise InputError(problem, "terms" if wire.hoppings else "order")
    if _has_idle_wave(wire):
        refuse_change_of_shape(wire.velocity, 1)
    if nx < max(_FEWEST_STRETCHES, 2 * ny):
        problem = "the wire runs along x, and must be far longer than wide."
        raise InputError(f"{problem} Give {_FEWEST_WIDTHS} ny or more.", "nx", nx)
    if nx < _FEWEST_WIDTHS * ny:
        warn_on_first_rank(
            "short wire",
            "this wire is so short that its ends shift the exponents, and that their errors are "
            f"too small. Make nx at least {_FEWEST_WIDTHS} times ny.",
        )
    count, flavours = check.whole("count", count), len(wire.spinor.flavours)
    most = (ny - _has_idle_wave(wire)) * flavours
    if count > most:
        raise InputError(f"this wire has only {most} exponents.", "count", count)
    solve = partial(_solve, wire, check.real("energy", energy), count)
    return Calculation(solve, partial(_memory, wire), sizes={"channel": count})


def _memory(wire: System, ranks: int) -> float:
    width, flavours = wire.lattice.ny, len(wire.spinor.flavours)
    return ranks * (memory.network((width, width), 2 * flavours * width, flavours) + 6e7)


def _has_idle_wave(wire: System) -> bool:
    """On a cylinder of even width, the wave that alternates round it has no physical field. It
    never decays, and nothing couples it to the others."""
    is_plain = not (wire.has_link_phases or wire.regulator.acts() or wire.lattice.region)
    return is_plain and wire.lattice.has_pole(1)


def _solve(wire: System, energy: float, count: int, group: Comm) -> Lyapunov:
    memory.refuse_excess(wire.lattice, _memory(wire, group.size), group.size, is_shared=False)
    note_algorithm("lyapunov", "network")
    found, leak = insulators.without_the_doubler(wire, partial(_exponents, energy, count, group))
    if wire.regulator.is_default and leak.share:
        raise insulators.failure(wire)
    if findings := artefacts.spurious_edge_mode(wire):
        found.suspect[:] = True
    findings = findings or insulators.findings(wire, leak)
    found.suspect[:] &= bool(findings)  # which a second solve may have cleared
    return replace(found, findings=findings)


def _exponents(
    energy: float, count: int, group: Comm, wire: System
) -> tuple[Lyapunov, insulators.Leak]:
    """Those of the doubler are marked as suspect."""
    nx, ny = wire.lattice.size
    stretches = int(np.clip(nx // (_WIDTHS_PER_STRETCH * ny), _FEWEST_STRETCHES, _MOST_STRETCHES))
    # A block half as long as wide takes the least arithmetic for each line.
    length = min(max(2 ** round(math.log2(ny / 2)), 16), nx // stretches)
    while True:
        try:
            with artefacts.resonances_reported():
                decays, lengths, cosines = _decays(wire, energy, count, group, length, stretches)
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
    is_doubler = group.broadcast(cosines[order] < _STAGGERED, 0)
    rate, has_pole = group.broadcast(exponents.max(), 0), wire.lattice.has_pole(1)
    leak = insulators.Leak(float(is_doubler.any()), rate, needs_floor=has_pole)
    return Lyapunov(exponents[order], errors[order], is_doubler, ny), leak


def _decays(
    wire: System, energy: float, count: int, group: Comm, length: int, stretches: int
) -> tuple[Array, Array, Array]:
    """−ln of the amplitudes that each stretch passes, as [stretch, exponent]; their lengths; and
    for each exponent the mean of cos k_y.

    The first lines are passed twice, so that the waves have settled when the counting begins.
    """
    (nx, ny), flavours = wire.lattice.size, len(wire.spinor.flavours)
    warm_up = min(nx // 4, _WIDTHS_OF_WARM_UP * max(ny, length))
    blocks = -(-nx // length)
    waves = _Waves(wire, count)
    decays, lengths = np.zeros((stretches, count)), np.zeros(stretches)
    step = length * max(_CELLS_AT_ONCE // (length * ny * flavours**2), 1)
    cosines, every = [], max(blocks // _PROBES, 1)
    rounds = sum(-(-lines // (step * group.size)) for lines in (warm_up, nx))
    reporter = Reporter("Lyapunov exponents", rounds, group)

    def blocks_of(pieces: list[range]) -> list[Array]:
        return [block for x in pieces for block in slices_of_wire(wire, energy, x, length)]

    def matrices(lines: int) -> Iterator[Array]:
        """The ranks make a few blocks each, and then all pass the waves through all of those."""
        for first in range(0, lines, step * group.size):
            starts = range(first, min(first + step * group.size, lines), step)
            pieces = [range(start, min(start + step, lines)) for start in starts]
            own = pieces[group.rank : group.rank + 1]
            made = group.raising_together(blocks_of, own)
            for rank in range(len(pieces)):  # one by one, so that no rank holds them all
                yield from group.broadcast(made, rank)
            reporter.advance()

    for matrix in matrices(warm_up):
        waves.pass_through(matrix)
    for number, matrix in enumerate(matrices(nx)):
        stretch = number * stretches // blocks
        decays[stretch] += waves.pass_through(matrix)
        lengths[stretch] += min(length, nx - number * length)
        if number % every == 0:
            cosines.append(waves.cosines(wire, line=min((number + 1) * length, nx - 1)))
    return decays, lengths, np.mean(cosines, axis=0)


class _Waves:
    """A few columns of the wire's transmission matrix so far, kept orthonormal, and its reflection
    matrix from the right."""

    def __init__(self, wire: System, count: int) -> None:
        ny, flavours = wire.lattice.ny, len(wire.spinor.flavours)
        ports, signs = ny * flavours, _has_idle_wave(wire) * (-1.0) ** np.arange(ny)
        self._idle = np.kron(signs[:, None], np.eye(flavours)) / math.sqrt(ny)
        self._columns = np.linalg.qr(random_block(np.random.default_rng(0), ports, count))[0]
        self._reflection = np.zeros((ports, ports))

    def pass_through(self, block: Array) -> Array:
        """Returns −ln of the factor by which each column has shrunk."""
        r, t_back, t, r_back = quarters(block)
        loop = round_trips(self._reflection @ r)
        entering = loop @ (self._columns - self._idle @ (self._idle.T @ self._columns))
        passed = t @ entering
        # The block must conserve the current of these very waves.
        currents = [np.linalg.norm(part, axis=0) ** 2 for part in (entering, passed, r @ entering)]
        artefacts.refuse_loss_of_current(abs((currents[1] + currents[2]) / currents[0] - 1).max())
        self._reflection = r_back + (t @ loop) @ (self._reflection @ t_back)
        self._columns, triangle = np.linalg.qr(passed)
        sizes = abs(triangle.diagonal())
        if not sizes.min() > _SMALLEST_FACTOR:
            raise _TooLongError
        return np.asarray(-np.log(sizes))

    def cosines(self, wire: System, line: int) -> Array:
        """The mean of cos k_y in each column, which has reached this line."""
        phases = wire.gauge.links(range(line, line + 1))[1][0]
        hops = np.exp(1j * np.outer(phases, wire.spinor.charges[::2]))
        hops[-1] *= wire.lattice.wraps(1)
        waves = self._columns.reshape(*hops.shape, -1)
        onward = hops[..., None] * np.roll(waves, -1, axis=0)
        return np.asarray((waves.conj() * onward).real.sum(axis=(0, 1)))

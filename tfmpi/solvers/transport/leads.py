"""Semi-infinite leads, from the unitary scattering matrix of one of their lines.

On each edge, a mode is a vector (f, g) of the amplitudes that move forwards and backwards. Its
current is |f|² − |g|², and the next edge has λ(f, g). Doubling gives a stretch so long that only
the propagating modes cross it, with perhaps a few that decay very slowly. Those come from a small
eigenproblem. All others need not be told apart, which a magnetic field would make impossible.
"""

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import cachetools
import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, InputError, keys_within
from tfmpi.model.lead import LeadLine, lead_line
from tfmpi.model.system import System
from tfmpi.solvers.transport.artefacts import MAX_UNITARITY_ERROR
from tfmpi.solvers.transport.cells import between_terminals
from tfmpi.solvers.transport.star import block, in_series, quarters, round_trips, with_leads

_MAX_KEPT_BYTES = 2e8
_STEPS_FROM_AN_EDGE = 1e-7, 1e-6, 1e-5, 1e-4
_LINES_PER_CELL = 10  # in which the modes nearest the pole of a ring fade to rounding error
_MAX_LINES = 2**21
_WEAKEST = 1e-5  # of the amplitudes that cross the long stretch, and of a channel's current
_DEGENERATE = 1e-7  # in λ
_ENERGY_STEP = 1e-5
_LEAST_DENSITY = 1e-9
_SAME_VELOCITY = 1e-5
_REACHED = 1e-4  # an amplitude, against the largest of its mode


class LeadEnd(NamedTuple):
    """matrix: between the open edges of its contact and then its channels.
    charges: 1 for each channel of electrons, and then −1 for each of holes.
    sidebands: the harmonic of each channel.
    """

    matrix: Array
    charges: Array
    sidebands: Array


def lead_lines(device: System) -> dict[int, LeadLine]:
    """By the number of their contact."""
    lines = {}
    for number, terminal in enumerate(device.terminals):
        if terminal.is_lead:
            with keys_within(f"contacts.{number}"):
                lines[number] = lead_line(device, terminal)
    return lines


def ends_near(
    device: System, lines: dict[int, LeadLine], energy: float
) -> tuple[float, dict[int, LeadEnd]]:
    """A channel without a velocity carries nothing. So on a band edge or a flat band, this takes
    the nearest energy at which the leads can be solved, on the side that has fewer channels."""
    for step in (0, *_STEPS_FROM_AN_EDGE):
        found = []
        for near in sorted({energy - step, energy + step}):
            with suppress(ConvergenceError):
                found.append((near, _lead_ends(device, lines, near)))
        if len(found) == 1 + bool(step):
            return min(found, key=lambda pair: sum(len(end.charges) for end in pair[1].values()))
    raise band_edge(energy)


def _lead_ends(device: System, lines: dict[int, LeadLine], energy: float) -> dict[int, LeadEnd]:
    """With their ports ordered as the device's, and in its gauge."""
    ends, charges = {}, device.spinor.charges[::2]
    for number, line in lines.items():
        with keys_within(f"contacts.{number}"):
            matrix, channels, sidebands = solved_line(line, energy)[
                device.terminals[number].is_high
            ]
        ports = np.add.outer(len(line.order) * np.arange(len(charges)), line.order).ravel()
        order = np.append(ports, np.arange(len(ports), len(matrix)))
        phases = np.exp(1j * np.append(np.outer(charges, line.gauge), np.zeros(len(channels))))
        turned = np.outer(phases, phases.conj()) * block(matrix, order, order)
        ends[number] = LeadEnd(turned, channels, sidebands)
    return ends


def attach(device: System, ends: dict[int, LeadEnd], of_edges: Array) -> Array:
    """The scattering matrix in which each lead's channels replace its open edges."""
    edges = _edges(device)
    return with_leads(of_edges, [(edges[n], end.matrix) for n, end in ends.items()]).matrix


def entering(device: System, ends: dict[int, LeadEnd], of_edges: Array, sent: Array) -> Array:
    """The amplitudes [edge, state] that enter the sample, for those that are sent in by the
    channels of the leads and by the other open edges."""
    backs, injects = [], []
    for number, count in enumerate(map(len, _edges(device))):
        rows = ends[number].matrix[:count] if number in ends else np.eye(count, 2 * count, count)
        backs.append(rows[:, :count])
        injects.append(rows[:, count:])
    loop = linalg.block_diag(*backs) @ of_edges
    return np.linalg.solve(np.eye(len(loop)) - loop, linalg.block_diag(*injects) @ sent)


def _edges(device: System) -> list[Array]:
    """The numbers of each contact's open edges."""
    stops = len(device.spinor.flavours) * np.cumsum([len(each.cells) for each in device.terminals])
    return np.split(np.arange(stops[-1]), stops[:-1])


@cachetools.cached(  # type: ignore[untyped-decorator]
    cachetools.LRUCache(_MAX_KEPT_BYTES, getsizeof=lambda ends: 2 * ends[0].matrix.nbytes + 1e4),
    key=lambda line, energy: (line.digest, energy),
    info=True,
)
def solved_line(line: LeadLine, energy: float) -> list[LeadEnd]:
    """The lead on the low and on the high side of a sample."""
    system, cells = line.system, len(line.links)
    charges = np.tile(np.repeat(system.spinor.charges[::2], cells), 2)
    halves = np.outer([-0.5, 0.5], np.tile(line.links, len(system.spinor.flavours))).ravel()
    phases = np.exp(1j * charges * halves * system.rule.widths[-1])
    is_plain = not (np.ptp(line.links) or system.regulator.acts() or system.lattice.region)
    has_pole = is_plain and system.lattice.has_pole(1 - system.terminals[0].axis)

    @functools.cache
    def whole_line(energy: float) -> Array:
        matrix = np.outer(phases.conj(), phases) * between_terminals(system, energy)
        return _with_the_pole_closed(matrix, cells) if has_pole else matrix

    def of_ports(own: Array) -> tuple[Array, Array]:
        return lead_matrices(lambda e: block(whole_line(e), own, own), energy, charges[own], cells)

    # Harmonics are solved apart, so that no channel mixes them. So are holes, without pairing.
    sidebands = np.tile(np.repeat(system.spinor.sidebands[::2], cells), 2)
    kinds = 2 * sidebands + (charges < 0) * (not system.has("pairing"))
    sectors = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    matrices, holes = zip(*map(of_ports, sectors), strict=True)
    # The ports come in their own order, then the channels of electrons, and then those of holes.
    places, of_channels = [], []
    for own, is_hole in zip(sectors, holes, strict=True):
        places += [*own[: len(own) // 2], *(len(charges) + is_hole)]
        of_channels += [sidebands[own[0]]] * len(is_hole)
    order, is_hole = np.argsort(places, kind="stable"), np.concatenate(holes)
    labels = np.array([1 - 2 * is_hole, of_channels], int)[:, np.argsort(is_hole, kind="stable")]
    sides = [linalg.block_diag(*parts) for parts in zip(*matrices, strict=True)]
    return [LeadEnd(block(side, order, order), *labels) for side in sides]


def _with_the_pole_closed(line: Array, cells: int) -> Array:
    """On a tube of even width, the wave that alternates round it has no physical field, and crosses
    every line untouched. The lead reflects it instead, with a phase that makes no resonance."""
    signs = (-1.0) ** np.arange(cells)
    on_pole = np.kron(np.eye(len(line) // cells), np.outer(signs, signs) / cells)
    return np.asarray(line - line @ on_pole + np.exp(1j) * on_pole)


def lead_matrices(
    line: Callable[[float], Array], energy: float, charges: Array, cells: int
) -> tuple[Array, Array]:
    """The unitary matrices of the lead on the low and on the high side of a sample, between its
    ports and then its channels. And which of those channels are holes, which come last.

    line: the scattering matrix of one line at an energy, with its low side first.
    charges: of the ports of that line.
    """
    channels, decaying = _modes(line, energy, cells)
    is_hole = [charges @ abs(modes) ** 2 < 0 for modes in channels]
    channels = [channels[n][:, np.argsort(is_hole[n], kind="stable")] for n in (0, 1)]
    matrices = []
    for away, towards in ((1, 0), (0, 1)):
        outgoing = np.split(np.hstack([channels[away], decaying[away]]), 2)
        incoming = np.split(channels[towards], 2)
        amplitudes = np.linalg.inv(outgoing[away])
        back, collect = outgoing[towards] @ amplitudes, amplitudes[: len(is_hole[0])]
        inject, direct = incoming[towards] - back @ incoming[away], -collect @ incoming[away]
        whole = np.block([[back, inject], [collect, direct]])
        if not abs(whole.conj().T @ whole - np.eye(len(whole))).max() < MAX_UNITARITY_ERROR / 2:
            raise band_edge(energy)
        matrices.append(whole)
    return np.array(matrices), np.sort(is_hole[0])


def _modes(
    line: Callable[[float], Array], energy: float, cells: int
) -> tuple[list[Array], list[Array]]:
    """For the forward and the backward direction: the propagating modes, as columns with unit
    current, and a basis of those that decay."""
    unit = line(energy)
    half = len(unit) // 2
    try:
        slow, fast = _slow_and_fast(unit, cells)
        r, back, t, r_back = quarters(unit)
        f, g = slow[:half], slow[half:]
        before, after = np.vstack([t @ f, g - r @ f]), np.vstack([f - r_back @ g, back @ g])
        factors, vectors = np.linalg.eig(np.linalg.lstsq(after, before, rcond=None)[0])
    except np.linalg.LinAlgError:
        raise band_edge(energy) from None
    vectors, growth = slow @ vectors, np.log(abs(factors))
    is_open = abs(growth) < _DEGENERATE / 2
    moving = vectors[:, is_open]
    if is_open.any():
        change = line(energy + _ENERGY_STEP) - line(energy - _ENERGY_STEP)
        entering = np.vstack([moving[:half], factors[is_open] * moving[half:]])
        # Wigner's time delay, which is the density that these modes have on the line.
        density = (unit @ entering).conj().T @ (change @ entering) / (2j * _ENERGY_STEP)
        moving = _with_unit_current(moving, factors[is_open], density, energy, cells)
        moving = _with_fixed_phases(moving)
    is_forward = _currents(moving).diagonal().real > 0
    forwards = np.hstack([fast[0], vectors[:, ~is_open & (growth < 0)]])
    backwards = np.hstack([fast[1], vectors[:, ~is_open & (growth > 0)]])
    if not forwards.shape[1] == backwards.shape[1] == half - is_forward.sum():
        raise band_edge(energy)
    return [moving[:, is_forward], moving[:, ~is_forward]], [forwards, backwards]


def band_edge(energy: float) -> ConvergenceError:
    return ConvergenceError(
        f"the energy {energy:g} lies on a band edge or a flat band of a lead, where a channel has "
        "no velocity, or a tiny twist puts a mode next to the pole. Move either a little."
    )


def on_the_pole() -> InputError:
    return InputError(
        "this lead has a mode on the tangent's pole, which would conduct at every energy. Avoid "
        "zigzag walls, and those of opposite sign."
    )


def _slow_and_fast(unit: Array, cells: int) -> tuple[Array, tuple[Array, Array]]:
    """Bases of the modes that cross a long stretch, and of the others in each direction."""
    stretch, lines = unit[None], 1
    while True:
        stretch, lines = in_series(stretch, stretch), 2 * lines
        r, back, t, r_back = quarters(stretch[0])
        if lines < max(_LINES_PER_CELL * cells, 64):
            continue
        if lines > _MAX_LINES or not np.isfinite(t).all():
            raise np.linalg.LinAlgError
        sizes = linalg.svdvals(t)
        count = int((sizes > _WEAKEST).sum())
        if (sizes[count:] < max(1e-11 * sizes[:count].min(initial=1), 1e-14)).all():
            break
    (passed, _, sent), (passed_back, _, sent_back) = linalg.svd(t), linalg.svd(back)
    f, g = sent[count:].conj().T, sent_back[count:].conj().T
    fast = np.vstack([f, r @ f]), np.vstack([r_back @ g, g])
    # Between two such stretches, only the slow modes are left.
    sources = np.hstack([passed[:, :count], r_back @ passed_back[:, :count]])
    f = round_trips(r_back @ r) @ sources
    g = r @ f
    g[:, count:] += passed_back[:, :count]
    return np.linalg.qr(np.vstack([f, g]))[0], fast


def _currents(vectors: Array) -> Array:
    f, g = np.split(vectors, 2)
    return np.asarray(f.conj().T @ f - g.conj().T @ g)


def _with_unit_current(
    vectors: Array, factors: Array, density: Array, energy: float, cells: int
) -> Array:
    """Degenerate modes are combined into those of a definite velocity. They are sorted by k."""
    currents, found = _currents(vectors), []
    labels = csgraph.connected_components(abs(factors[:, None] - factors) < _DEGENERATE)[1]
    for label in dict.fromkeys(labels[np.argsort(np.angle(factors))]):
        group = np.flatnonzero(labels == label)
        triangle = np.linalg.qr(vectors[:, group], "r")
        if abs(triangle.diagonal()).min() < _WEAKEST:  # two modes are merging
            raise on_the_pole() if abs(factors[group[0]] + 1) < _WEAKEST else band_edge(energy)
        basis = np.linalg.inv(triangle)
        current, norm = (
            basis.conj().T @ m[np.ix_(group, group)] @ basis for m in (currents, density)
        )
        norm = (norm + norm.conj().T) / 2
        if np.linalg.eigvalsh(norm)[0] < _LEAST_DENSITY:
            raise on_the_pole()
        velocities, mixing = linalg.eigh(current, norm)
        if (abs(velocities) < _WEAKEST * np.linalg.norm(mixing, axis=0) ** 2).any():
            raise band_edge(energy)
        modes = vectors[:, group] @ basis @ mixing / np.sqrt(abs(velocities))
        steps = np.flatnonzero(np.diff(velocities) > _SAME_VELOCITY * abs(velocities).max()) + 1
        found += [_in_a_fixed_basis(part, cells) for part in np.split(modes, steps, axis=1)]
    # Close modes are a little mixed by rounding. This takes the current between them away.
    modes = np.hstack(found)
    for _ in range(2):
        currents = _currents(modes)
        modes = 1.5 * modes - 0.5 * modes @ (np.sign(currents.diagonal().real)[:, None] * currents)
    return np.asarray(modes)


def _in_a_fixed_basis(modes: Array, cells: int) -> Array:
    """Modes that share their momentum and velocity are told apart by their cone and by sin k_y."""
    if modes.shape[1] == 1:
        return modes
    waves = modes.reshape(2, -1, cells, modes.shape[1])
    sines = (np.roll(waves, -1, axis=2) - np.roll(waves, 1, axis=2)) / 2j
    labelled = sines + 3 * np.arange(waves.shape[1])[:, None, None] * waves
    return np.asarray(modes @ np.linalg.eigh(modes.conj().T @ labelled.reshape(modes.shape))[1])


def _with_fixed_phases(modes: Array) -> Array:
    """The part that moves along with each mode is positive on the first cell that it reaches."""
    f, g = np.split(modes, 2)
    along = np.where(_currents(modes).diagonal().real > 0, f, g)
    first = np.argmax(abs(along) > _REACHED * abs(along).max(axis=0), axis=0)
    return np.asarray(modes * np.exp(-1j * np.angle(along[first, range(len(first))])))

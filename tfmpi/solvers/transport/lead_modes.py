"""The modes of a semi-infinite lead, from the unitary scattering matrix of one of its lines.

On each edge, a mode is a vector (f, g) of the amplitudes that move forwards and backwards. Its
current is |f|² − |g|², and the next edge has λ(f, g). Doubling gives a stretch so long that only
the propagating modes cross it, with perhaps a few that decay very slowly. Those come from a small
eigenproblem. All others need not be told apart, which a magnetic field would make impossible.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.solvers.transport.artefacts import MAX_UNITARITY_ERROR
from tfmpi.solvers.transport.star import in_series, quarters, round_trips

_LINES_PER_CELL = 10  # in which the modes nearest the pole of a ring fade to rounding error
_MAX_LINES = 2**21
_WEAKEST = 1e-5  # of the amplitudes that cross the long stretch, and of a channel's current
_DEGENERATE = 1e-7  # in λ
_ENERGY_STEP = 1e-5
_LEAST_DENSITY = 1e-9
_SAME_VELOCITY = 1e-5
_REACHED = 1e-4  # an amplitude, against the largest of its mode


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

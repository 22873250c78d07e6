"""The London phase of a superconductor in a magnetic field.

On each link, θ = φ(n + e) − φ(n) + 2a + 2πm is gauge invariant. The whole numbers m lie on strings
that end on the vortices. The London phase is the φ that minimizes Σ w θ², so it solves a Poisson
equation. Arrays on the links are [axis, x, y], and wrap round. A link that is absent has w = 0.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, sparse
from scipy.sparse import csgraph, linalg

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.fields import Field
from tfmpi.model.gauge import Gauge
from tfmpi.model.holes import enclosed_squares, faces, graph_of, links_in_sample, outside, parts
from tfmpi.model.lattice import Lattice, Wall

_NORMAL_WEIGHT = 1e-6
_MAX_FREE_HOLES = 500

Vortex = tuple[float, ...]  # x and y, and perhaps the winding


def checked_vortices(given: Any) -> tuple[Vortex, ...] | None:
    if given is None:
        return None
    check.refuse_unit("vortices", given)
    is_list = np.iterable(given) and not isinstance(given, str)
    if not is_list or any(np.shape(np.asarray(one, object)) not in ((2,), (3,)) for one in given):
        problem = "give a list of positions [x, y] or [x, y, winding], such as [[4.5, 4.5]], or []."
        raise InputError(problem, "vortices", given)
    checked = []
    for number, (x, y, *winding) in enumerate(given):
        key = f"vortices.{number}"
        turns = [check.whole(key, value, least=-(10**6)) for value in winding]
        checked.append((check.real(key, x), check.real(key, y), *turns))
    return tuple(checked)


class London:
    """All is taken at t = 0. `widths` gives the lengths of the links of some lines."""

    def __init__(
        self, gauge: Gauge, pairing: Field, vortices: Sequence[Vortex], widths: Callable[..., Array]
    ) -> None:
        self.lattice, self._gauge = gauge.lattice, gauge
        self._pairing, self._vortices, self._widths = pairing, vortices, widths
        self._squares = [_square(n, one, gauge.of_flux.lattice) for n, one in enumerate(vortices)]

    def refuse_unfit_windings(self) -> None:
        """Those on a torus must fit its flux, unless a hole takes what they lack."""
        if not self.lattice.is_torus:
            return
        quanta, total = round(self._net_flux / (2 * np.pi)), sum(self._windings())
        if total == -2 * quanta or self._free_holes:
            return
        way_out = f"Give {2 * abs(quanta)} vortices, without windings of their own"
        if not quanta:
            way_out = "Give as many with the winding -1 as with +1, or add a flux, or use walls"
        raise InputError(
            f"the windings add up to {total}, but a torus with {quanta} flux quanta h/e needs "
            f"{-2 * quanta}. {way_out}.",
            "vortices",
        )

    @cached_property
    def _net_flux(self) -> float:
        return float(self._gauge.flux(range(self.lattice.nx))[enclosed_squares(self.lattice)].sum())

    def _windings(self) -> Iterator[float]:
        """A vortex that was given none has the one that the flux favours."""
        for _, _, *given in self._vortices:
            favoured = -1 if self._net_flux > 1e-6 else 1
            yield given[0] if given else favoured

    def phase_on(self, lines: range) -> Array:
        return self._phase[lines.start : lines.stop]

    @cached_property
    def _phase(self) -> Array:
        """On the whole lattice. Every rank finds it for itself."""
        poisson = self._poisson()
        return _wrapped(poisson.phase(self._with_free_windings(poisson, self._drive())))

    def shift_to_rest(self, axis: int) -> float:
        """The phase to add to every link along a tube's ring, so that no current goes round it."""
        poisson, drive, uniform = self._poisson(), self._drive(), np.zeros((2, *self.lattice.size))
        uniform[axis] = 2
        stiffness = poisson.current(uniform)[axis].sum()
        if not stiffness > 1e-12:  # no path in the shape goes round
            return 0.0
        shift = -poisson.current(drive)[axis].sum() / stiffness
        drive = self._with_free_windings(poisson, drive + shift * uniform)
        return float(shift - poisson.current(drive)[axis].sum() / stiffness)

    def _poisson(self) -> "_Poisson":
        weights = _NORMAL_WEIGHT * links_in_sample(self.lattice)
        weights = np.where(self._paired_links(), 1, weights) / self._widths(range(self.lattice.nx))
        return _Poisson(self.lattice, weights)

    def _with_free_windings(self, poisson: "_Poisson", drive: Array) -> Array:
        if not (loops := [sparse.csr_array(m.reshape(1, -1)) for m in self._free_strings()]):
            return drive
        strings = 2 * np.pi * sparse.vstack(loops, "csr")
        added = _least_windings(poisson, drive, strings) @ strings
        return np.asarray(drive + added.reshape(drive.shape))

    def superflow(self, phase: Array, links: tuple[Array, Array]) -> Array:
        """θ for this phase and these link phases, and 0 outside the superconductor."""
        return np.asarray(_wrapped(_gradient(phase) + 2 * np.array(links)) * self._paired_links())

    def _paired_links(self) -> Array:
        size = abs(self._pairing.whole()) * self.lattice.inside(range(self.lattice.nx))
        is_paired = size > 1e-12 * size.max()
        onward = np.array([np.roll(is_paired, -1, axis) for axis in (0, 1)])
        return np.asarray(links_in_sample(self.lattice) & is_paired & onward)

    def _drive(self) -> Array:
        """2a + 2πm, with the strings of the listed vortices."""
        lines = range(self.lattice.nx)
        (a_x, a_y), flux = self._gauge.links(lines), self._gauge.flux(lines)
        # Link phases give the flux only up to whole quanta, as at the corner of a torus.
        curl = _gradient(a_y)[0] - _gradient(a_x)[1]
        sources = 2 * np.rint((flux - curl) / (2 * np.pi))
        for square, turns in zip(self._squares, self._windings(), strict=True):
            sources[square] += turns
        if self.lattice.is_torus and (missing := -sources.sum()):
            sources[self._free_holes[-1]] += missing
        return np.asarray(2 * np.array([a_x, a_y]) + 2 * np.pi * _strings(sources))

    def _free_strings(self) -> Iterator[Array]:
        """Those that add one turn round the lattice, or round a hole without a listed vortex."""
        for axis in filter(self.lattice.wraps, (0, 1)):
            seam = np.zeros((2, *self.lattice.size))
            seam[axis].swapaxes(0, axis)[-1] = 1
            yield seam
        holes = list(self._free_holes)
        # A torus has no edge on which a string could end, so one hole serves for that.
        end = holes.pop() if holes and self.lattice.is_torus else (-1, -1)
        for square in holes:
            sources = np.zeros(self.lattice.size)
            sources[square] += 1
            sources[end] -= 1
            yield _strings(sources)

    @cached_property
    def _free_holes(self) -> list[tuple[int, int]]:
        """The middle square of each hole in the sample, and of each other in the superconductor."""
        in_sample, paired = links_in_sample(self.lattice), self._paired_links()
        if paired.all():
            return []
        of_sample, of_superconductor = faces(in_sample), faces(paired)
        is_listed = np.zeros(self.lattice.size, bool)
        for square in self._squares:
            is_listed[square] = True

        def holes(labels: Array, is_barred: Array) -> Array:
            is_hole = (np.bincount(labels.ravel())[labels] > 1) & ~outside(labels, self.lattice)
            return np.asarray(is_hole & ~np.isin(labels, labels[is_barred]))

        is_fixed = np.isin(of_superconductor, of_superconductor[is_listed])
        is_fixed &= ~outside(of_superconductor, self.lattice)
        is_cut_out = holes(of_sample, is_listed | is_fixed)
        is_normal = holes(of_superconductor, is_listed | is_cut_out)
        kinds = (of_sample, is_cut_out), (of_superconductor, is_normal)
        free = [
            (labels, label) for labels, is_free in kinds for label in np.unique(labels[is_free])
        ]
        if len(free) > _MAX_FREE_HOLES:
            raise InputError(
                f"the superconductor has {len(free)} holes, and tfmpi chooses the windings of "
                f"{_MAX_FREE_HOLES} at most. List a winding for each, which may be 0, or fill "
                "them with a small pairing.",
                "vortices",
            )
        return [_middle(np.argwhere(labels == label)) for labels, label in free]


class _Poisson:
    """Minimizes Σ w θ² over φ, where θ = ∇φ + drive."""

    def __init__(self, lattice: Lattice, weights: Array) -> None:
        self._weights = weights
        is_uniform = lattice.region is None and np.isin(weights, (0, 1)).all()
        self._solve = _by_transforms(lattice) if is_uniform else _by_factors(weights)

    def phase(self, drive: Array) -> Array:
        phase = np.zeros(drive.shape[1:])
        for _ in range(2):  # the second pass restores the digits that weak links cost
            along_x, along_y = self._weights * (_gradient(phase) + drive)
            phase += self._solve(
                along_x - np.roll(along_x, 1, 0) + along_y - np.roll(along_y, 1, 1)
            )
        return phase

    def current(self, drive: Array) -> Array:
        """w θ at the minimum."""
        return np.asarray(self._weights * (_gradient(self.phase(drive)) + drive))


def _by_transforms(lattice: Lattice) -> Callable[[Array], Array]:
    """The inverse of −∇² on a rectangle, in a small part of the memory that factors take."""
    rings = [axis for axis in (0, 1) if lattice.wraps(axis)]
    walls = [axis for axis in (0, 1) if axis not in rings]
    along_x, along_y = (
        4 * np.sin(np.pi * np.arange(size) / (size if axis in rings else 2 * size)) ** 2
        for axis, size in enumerate(lattice.size)
    )
    eigenvalues = np.add.outer(along_x, along_y)
    eigenvalues[0, 0] = np.inf

    def solve(source: Array) -> Array:
        modes = fft.fftn(fft.dctn(source, axes=walls), axes=rings) / eigenvalues
        return np.asarray(fft.idctn(fft.ifftn(modes, axes=rings).real, axes=walls))

    return solve


def _by_factors(weights: Array) -> Callable[[Array], Array]:
    """The inverse of −∇·w∇, with φ = 0 on one site of each separate part of the sample."""
    graph, pins = graph_of(weights), np.zeros(weights[0].size)
    pins[np.unique(parts(weights), return_index=True)[1]] = 1
    matrix = sparse.csc_array(csgraph.laplacian(graph + graph.T) + sparse.diags_array(pins))
    factors = linalg.splu(
        matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    return lambda source: factors.solve(source.ravel()).reshape(source.shape)


def _least_windings(poisson: _Poisson, drive: Array, strings: sparse.csr_array) -> Array:
    """How often to add each string. No change of one or two of these numbers lowers Σ w θ²."""

    def circulations(of: Array) -> Array:
        return np.asarray(strings @ poisson.current(of.reshape(drive.shape)).ravel())

    stiffness = np.array([circulations(string.toarray()) for string in strings])
    ideal = np.linalg.lstsq(stiffness, -circulations(drive), rcond=1e-11)[0]
    # At half a quantum two windings tie. This decides, alike in every gauge and on every rank.
    count = len(ideal)
    ideal += 1e-5 * np.sqrt(np.arange(2, count + 2))
    steps = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
    between = steps @ stiffness @ steps.T
    found = np.rint(ideal)
    for _ in range(10 * count):
        alone = between.diagonal() + 2 * steps @ stiffness @ (found - ideal)
        changes = alone[:, None] + alone + 2 * between
        first, second = np.unravel_index(changes.argmin(), changes.shape)
        if changes[first, second] >= -1e-13 * abs(stiffness).max():
            break
        found += steps[first] + steps[second]
    return np.asarray(found)


def _strings(sources: Array) -> Array:
    """Links m whose curl is `sources`. What these lack of a sum of 0 goes to the last square."""
    strings = np.zeros((2, *sources.shape))
    strings[0] = sources - np.cumsum(sources, axis=1)
    of_lines = sources.sum(axis=1)
    strings[1, :, -1] = np.cumsum(of_lines) - of_lines
    return strings


def _square(number: int, vortex: Vortex, lattice: Lattice) -> tuple[int, int]:
    """The lower-left corner of the one that holds a vortex."""
    x, y = (math.floor(value + 1e-9) for value in vortex[:2])
    for name, corner, size, end in zip("xy", (x, y), lattice.size, lattice.ends, strict=True):
        first, stop = (0, size - 1) if isinstance(end, Wall) else (-1, size)
        if not first <= corner < stop:
            problem = f"this lies outside the lattice. Give {first} <= {name} < {stop}, in sites."
            raise InputError(problem, f"vortices.{number}", list(vortex))
    return x % lattice.nx, y % lattice.ny


def _middle(squares: Array) -> tuple[int, int]:
    x, y = squares[np.argmin(np.linalg.norm(squares - squares.mean(axis=0), axis=1))]
    return int(x), int(y)


def _gradient(values: Array) -> Array:
    return np.array([np.roll(values, -1, axis) - values for axis in (0, 1)])


def _wrapped(angles: Array) -> Array:
    return np.asarray(angles - 2 * np.pi * np.rint(angles / (2 * np.pi)))

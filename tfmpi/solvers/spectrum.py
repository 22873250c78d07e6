"""Energy levels and bands."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._arguments import Array
from tfmpi.errors import InputError
from tfmpi.model import pencil
from tfmpi.model.lattice import Lattice, Wall
from tfmpi.model.model import Model, refuse_other_than_model
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm, resolve
from tfmpi.parallel.slab import Slab
from tfmpi.solvers import memory
from tfmpi.solvers.levels.problems import Levels
from tfmpi.solvers.levels.request import Nearest, Request, Window
from tfmpi.solvers.levels.search import find_levels
from tfmpi.solvers.levels.slices import LEVELS_PER_SLICE, in_slices, shared_out
from tfmpi.solvers.state import State, density_of

DEFAULT_COUNT = 10
# A slice is solved by as few ranks as leave each at most this many sites.
_SITES_PER_RANK_IN_A_SLICE = 200_000


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Levels in ascending order, with one entry of each array for each level.

    residuals: a bound on ‖Hψ − EPψ‖ for the normalized state, and on the energy's error.
    chirality: ⟨σ_z⟩. Within a degenerate level the states are chosen to make σ_z diagonal.
    participation_ratio: 1/(N Σ|χ|⁴), the fraction of the N sites that a state covers.
    """

    energies: Array
    residuals: Array
    chirality: Array
    participation_ratio: Array
    _sites: int = field(repr=False)
    _slab: Slab = field(repr=False)
    _own_density: Array = field(repr=False)
    _states: list[State] | None = field(repr=False)

    @property
    def states(self) -> list[State]:
        """Orthonormal states, one for each energy."""
        if self._states is None:
            raise InputError("the states were not kept. Call tf.spectrum with states=True.")
        return self._states

    def local_density(self) -> Array:
        """Σ|χ|² over these levels, as [x, y]: the local density of states, integrated over them."""
        self._slab.comm.check_in()
        return self._slab.comm.concatenate(self._own_density)

    def density_of_states(self, energies: Any, broadening: float) -> Array:
        """Levels per site and unit energy, each a Gaussian with this standard deviation.

        Only these levels count, so it falls off within a few broadenings of the outermost.
        """
        width = check.positive("broadening", broadening)
        distances = np.subtract.outer(np.asarray(energies, float), self.energies) / width
        peaks = np.exp(-(distances**2) / 2) / (width * np.sqrt(2 * np.pi))
        return np.asarray(peaks.sum(axis=-1) / self._sites)


def spectrum(
    model: Model,
    count: int | None = None,
    *,
    near: float = 0.0,
    window: tuple[float, float] | None = None,
    states: bool = False,
    comm: Any = None,
) -> Spectrum:
    """The `count` levels nearest to `near` (10 by default), or all in window=(low, high).

    Every copy of a degenerate level counts. The result is checked, and is the same on all ranks.
    """
    group = resolve(comm)
    request = spectrum_request(model, count, near, window)
    return _solve(model, request, group, check.flag("states", states))


def _solve(model: Model, request: Request, group: Comm, keep_states: bool) -> Spectrum:
    lattice = model.lattice
    pencil.refuse_index_overflow(lattice, group.size)
    memory.refuse_excess(lattice, spectrum_memory(model, request), group.size)
    slab = Slab(group, *lattice._size)
    with stack.one_thread():
        pieces = _levels(model, request, slab)
        return _result(model, slab, pieces, keep_states)


def spectrum_request(model: Model, count: Any, near: Any, window: Any) -> Request:
    refuse_other_than_model(model, "tf.spectrum")
    model._refuse_time_dependence("a spectrum")
    pencil.refuse_singular_metric(model)
    centre, levels = check.real("near", near), 2 * model.lattice._sites
    if window is None:
        count = min(DEFAULT_COUNT, levels) if count is None else check.whole("count", count)
        if count > levels:
            raise InputError(
                f"this lattice has only {levels} levels. Ask for fewer.", "count", count
            )
        return Nearest(count, centre)
    if count is not None or centre:
        raise InputError("this gives all levels in it. Leave out count and near.", "window", window)
    low, high = check.pair("window", window)
    if not low < high:
        raise InputError("this is empty. Give the lower energy first.", "window", window)
    return Window(low, high)


def spectrum_memory(model: Model, request: Request) -> float:
    levels = request.expected(model.lattice._sites)
    at_once = LEVELS_PER_SLICE if _is_sliced(model, request) else levels
    vectors = 3 * at_once + 100 + (levels if at_once < levels else 0)
    halved = pencil.is_chiral(model) and request.centre == 0
    return memory.factors(model) / (3 if halved else 1) + memory.vectors(
        model.lattice, vectors * (0.6 if halved else 1)
    )


def _is_sliced(model: Model, request: Request) -> bool:
    sites = model.lattice._sites
    is_dense = sites <= 1500 and request.expected(sites) > sites / 4
    return request.expected(sites) > 2.5 * LEVELS_PER_SLICE and not is_dense


def _levels(model: Model, request: Request, slab: Slab) -> list[Levels]:
    comm, sites = slab.comm, model.lattice._sites
    if not _is_sliced(model, request):
        return [find_levels(comm, model, pencil.assemble(model, slab.lines), request)]
    sizes = (size for size in range(1, comm.size) if comm.size % size == 0)
    size = next((n for n in sizes if sites <= n * _SITES_PER_RANK_IN_A_SLICE), comm.size)
    with comm.split(size) as group:
        part = Slab(group, slab.nx, slab.ny)
        rows = pencil.assemble(model, part.lines)

        def solve(window: Window) -> Levels:
            return find_levels(group, model, rows, window)

        def solve_all(windows: list[Window]) -> list[Levels]:
            if group is comm:
                return [solve(window) for window in windows]
            widths = ([2 * slab.ny * len(lines) for lines in s.all_lines] for s in (part, slab))
            return shared_out(comm, group, windows, solve, *widths)

        return in_slices(request, sites, comm.size // size, solve_all)


def _result(model: Model, slab: Slab, pieces: list[Levels], keep_states: bool) -> Spectrum:
    fields = [vector.reshape(*slab.shape, 2) for piece in pieces for vector in piece.vectors]
    total, sums = np.zeros(slab.shape), np.empty((2, len(fields)))
    for index, chi in enumerate(fields):
        density = density_of(chi)
        total += density
        sums[:, index] = (
            2 * np.vdot(chi[..., 0], chi[..., 0]).real - density.sum(),
            np.vdot(density, density),
        )
    chirality, fourth_moment = slab.comm.sum(sums)
    sites = model.lattice._sites
    return Spectrum(
        np.concatenate([piece.energies for piece in pieces]),
        np.concatenate([piece.residuals for piece in pieces]),
        chirality,
        1 / (sites * fourth_moment),
        sites,
        slab,
        total,
        [State(model, slab, chi) for chi in fields] if keep_states else None,
    )


def bands(model: Model, momenta: Any, count: int | None = None, comm: Any = None) -> Array:
    """Energies [momentum, band] of the crystal whose unit cell is the model's lattice.

    momenta: [n, 2]. Each sets the twists to k times the size; across a wall it has no effect.
    count: the number of bands nearest to zero energy. By default all; any that are infinite, as
        beside a zigzag wall, are left out and NaN stands at the end.
    """
    group = resolve(comm)
    cells, request = band_request(model, momenta, count)

    def levels_of(cell: Lattice) -> Array:
        found = _solve(model.replace(lattice=cell), request, group.alone(), False).energies
        return np.pad(found, (0, request.count - len(found)), constant_values=np.nan)

    mine = group.each(lambda: [levels_of(cell) for cell in cells[group.rank :: group.size]])
    energies = np.empty((len(cells), request.count))
    for rank, share in enumerate(group.allgather(mine)):
        energies[rank :: group.size] = np.reshape(share, (-1, request.count))
    return energies


def band_request(model: Model, momenta: Any, count: Any) -> tuple[list[Lattice], Nearest]:
    """The twisted lattice for each momentum, and the bands that are wanted."""
    refuse_other_than_model(model, "tf.bands")
    if np.ndim(np.asarray(momenta, object)) != 2 or not len(momenta):
        raise InputError("give a list of pairs, such as [[0, 0], [0.1, 0]].", "momenta", momenta)
    lattice, cells = model.lattice, []
    for momentum in momenta:
        pairs = zip(lattice._ends, check.pair("momenta", momentum), lattice._size, strict=True)
        ends = tuple(end if isinstance(end, Wall) else k * size for end, k, size in pairs)
        cells.append(Lattice(*lattice._size, ends, lattice.shape))
        if model.scheme == "tangent" and (cells[-1]._has_pole(0) or cells[-1]._has_pole(1)):
            raise InputError(
                "this folds onto k = π, where the tangent has its pole. Move it by 1e-5, or use "
                "a cell of odd size and stay inside its zone.",
                "momenta",
                [float(k) for k in momentum],
            )
    wanted = 2 * lattice._sites if count is None else check.whole("count", count)
    spectrum_request(model.replace(lattice=cells[0]), wanted, 0, None)
    return cells, Nearest(wanted, 0, or_fewer=count is None)


def matrices(model: Model, comm: Any = None) -> tuple[Any, Any]:
    """H and P of Hψ = EPψ as PETSc matrices, with rows 2 (x ny + y) + spin. Destroy them after use.

    Between walls they are not Hermitian, though their eigenvalues are real.
    """
    from tfmpi.parallel.with_petsc import sparse_matrix

    group = resolve(comm)
    refuse_other_than_model(model, "tf.matrices")
    if missing := ", ".join(stack.missing_packages()):
        raise InputError(f"tf.matrices needs {missing}. Install tfmpi[mpi].")
    model._refuse_time_dependence("a matrix")
    pencil.refuse_index_overflow(model.lattice, group.size)
    rows = pencil.assemble(model, Slab(group, *model.lattice._size).lines)
    return sparse_matrix(rows.h, group), sparse_matrix(rows.p, group)

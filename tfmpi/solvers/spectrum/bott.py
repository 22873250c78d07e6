"""The Bott index: the Chern number of a set of states, without translational symmetry."""

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.linalg.blocks import overlaps
from tfmpi.model.geometry import Geometry
from tfmpi.model.schemes import SCHEMES
from tfmpi.model.system import System
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.groups import grouped, layout
from tfmpi.solvers.spectrum.counting import LevelCounter
from tfmpi.solvers.spectrum.request import Window
from tfmpi.solvers.state import LocalField

_TOLERANCE = 1e-7
_MAX_KINETIC_ENERGY = 4  # in units of the velocity, at a momentum of 0.7 π


def refuse_open_lattice(lattice: Geometry) -> None:
    if not lattice.is_torus:
        raise InputError("a Chern number needs a torus. Use no walls.", "boundary", lattice.ends)


def chern_number(states: list[LocalField], energies: Array) -> int:
    if not states:
        return 0
    model = states[0].model
    refuse_open_lattice(model.lattice)
    _refuse_filled_sea(model, energies)
    _refuse_cut_level(model, energies, states[0].slab.comm)
    return _bott_index(states)


def _refuse_filled_sea(model: System, energies: Array) -> None:
    """At the edge of the zone the spin of tangent and SLAC fermions jumps. That adds as much to the
    Chern number of a band as the cone does, with the opposite sign."""
    if SCHEMES[model.scheme].is_local and not model.is_tangent:
        return
    kinetic = abs(energies).max() - sum(term.largest() for term in model.terms)
    is_whole_band = len(energies) >= model.lattice.sites - sum(model.lattice.size) + 1
    if is_whole_band or kinetic > _MAX_KINETIC_ENERGY * max(map(abs, model.cones)):
        raise InputError(
            "these levels reach the edge of the Brillouin zone, where the tangent's pole, or the "
            "jump of SLAC fermions, cancels the cone's Chern number. Ask for Landau levels or "
            "bands at low energy. For a filled band, find the Hall conductivity with "
            "tf.conductivity.",
            "chern_number",
        )


def _refuse_cut_level(model: System, energies: Array, comm: Comm) -> None:
    margin = 1e-8 if model.is_random else 1e-6
    window = Window(energies[0] - margin, energies[-1] + margin)
    shape = layout(comm.size, 2, model.cone_sites)
    with stack.ONE_AT_A_TIME, stack.one_thread(), grouped(comm, shape) as groups:
        counter = LevelCounter(model, groups)
        count = counter.between(counter.countable(window, margin))
    if count != len(energies):
        raise ConvergenceError(
            f"these {len(energies)} levels have no Chern number, since they are only a part of a "
            f"degenerate level: there are {count} from {energies[0]:.6g} to {energies[-1]:.6g}. "
            "Ask for a window whose two ends lie in gaps."
        )


def _bott_index(states: list[LocalField]) -> int:
    """The winding of U V U† V†, for the projections of exp(2πi x/nx) and of exp(2πi y/ny)."""
    slab = states[0].slab
    fields = np.array([state.chi for state in states])
    rows = fields.reshape(len(states), -1)

    def projected(turns: Array) -> Array:
        shifted = fields * np.exp(2j * np.pi * turns)[..., None]
        return overlaps(slab.comm, shifted.reshape(rows.shape), rows).T

    u = projected(np.array(slab.lines)[:, None] / slab.nx)
    v = projected(np.arange(slab.ny) / slab.ny)
    loop = slab.comm.on_root(np.linalg.eigvals, u @ v @ u.conj().T @ v.conj().T)
    if abs(loop).min() < _TOLERANCE**2 or abs(np.angle(loop)).max() > np.pi - _TOLERANCE:
        raise ConvergenceError(
            "these levels have no Chern number. Ask for all levels between two gaps, on a larger "
            "lattice if there are only a few."
        )
    return round(float(np.angle(loop).sum()) / (2 * np.pi))

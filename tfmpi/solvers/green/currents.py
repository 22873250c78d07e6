"""The equilibrium current on each link: Σ g(E_n) ⟨n|∂H/∂a|n⟩ = Σ 2 Re[w Tr M⁻¹ (∂H − z ∂P)/∂a]."""

from typing import Any

import numpy as np
from scipy import sparse

from tfmpi import _arguments as check
from tfmpi._types import Array, Sparse
from tfmpi.errors import InputError, keys_within
from tfmpi.model.lattice import Lattice
from tfmpi.model.patch import dagger
from tfmpi.model.pencil import link_derivatives
from tfmpi.model.schemes import SCHEMES, Pairs
from tfmpi.model.system import System
from tfmpi.solvers.green.inverse import row_products


def refuse_nonlocal(system: System) -> None:
    if not SCHEMES[system.scheme].is_local:
        problem = "this scheme couples more than neighbours, so it has no current on the links."
        raise InputError(f'{problem} Use "tangent".', "scheme", system.scheme)


def links_of_cut(
    key: str, lattice: Lattice, x: Any, y: Any, start: Any, stop: Any
) -> tuple[Any, ...]:
    """As an index into the currents."""
    if (x is None) == (y is None):
        raise InputError("give either x or y, the line from which the links start.", key)
    name, line, axis = ("x", x, 0) if y is None else ("y", y, 1)
    with keys_within(key):
        line, start = check.whole(name, line, least=0), check.whole("start", start, least=0)
        last, width = lattice.size[axis] - (1 if lattice.wraps(axis) else 2), lattice.size[1 - axis]
        if line > last:
            raise InputError(f"the last links start at {last}.", name, line)
        stop = width if stop is None else check.whole("stop", stop)
        if not start < stop <= width:
            problem = f"give start < stop <= {width}, for the sites along {'yx'[axis]}."
            raise InputError(problem, *(("start", start) if start >= stop else ("stop", stop)))
    return (slice(start, stop), line, axis) if axis else (line, slice(start, stop), axis)


class Currents:
    """wanted: the entries of M⁻¹ that they need."""

    def __init__(self, system: System, fermi_energy: float) -> None:
        self._size, self._spinor_size = system.lattice.size, system.spinor.size
        self._derivatives = [link_derivatives(system, range(self._size[0]), a) for a in (0, 1)]
        if fermi_energy:
            charges = np.tile(system.spinor.charges, system.lattice.nx * system.lattice.ny)
            shift = sparse.diags_array(-fermi_energy * charges)
            for of_h, of_p in self._derivatives:
                of_h += [(shift @ left, right) for left, right in of_p]
        pairs = [pair for of_h, of_p in self._derivatives for pair in of_h + of_p]
        wanted = sum(left.astype(bool).T @ right.astype(bool) for left, right in pairs)
        self.wanted: Sparse = (wanted + wanted.T).tocsr()

    def of(self, total: Sparse, moment: Sparse) -> Array:
        """As [x, y, axis], from Σ w M⁻¹ and Σ w z M⁻¹ over poles in the upper half plane."""
        total, moment = total + dagger(total), moment + dagger(moment)
        along = [
            self._trace(of_h, total) - self._trace(of_p, moment) for of_h, of_p in self._derivatives
        ]
        return np.stack(along, axis=-1)

    def _trace(self, pairs: Pairs, matrix: Sparse) -> Array:
        rows = np.zeros((*self._size, self._spinor_size))
        for left, right in pairs:
            rows += 2 * row_products(right @ matrix, left).real.reshape(rows.shape)
        return np.asarray(rows.sum(axis=-1))

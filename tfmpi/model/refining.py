"""The same sample on a finer lattice, and a lattice in the blocks of the fourth order."""

from functools import partial
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi._warnings import warn_on_first_rank
from tfmpi.errors import InputError
from tfmpi.model.checks import refuse_hidden_quanta
from tfmpi.model.declared_fields import FIELDS, SCALAR_FIELDS
from tfmpi.model.disorder import Disorder
from tfmpi.model.fields import Field, Region, nowhere
from tfmpi.model.lattice import Lattice
from tfmpi.model.resampling import SPANNED_AXES, Sampling, resampled
from tfmpi.model.system import System
from tfmpi.model.units import ENERGY, FLUX

# The power of the lattice constant that each field is in proportion to.
_POWERS = {name: {ENERGY: 1, FLUX: 2}.get(kind.unit, 0) for name, _, kind in SCALAR_FIELDS}
_POWERS |= {"a_x": 1, "a_y": 1, "region": 0}


def refined_arguments(system: System, lattice: Lattice, terms: Any, factor: Any) -> dict[str, Any]:
    """Those of the model that change. `lattice` and `terms` are the user's own."""
    factor = check.real("factor", factor, least=1)
    nx, ny = sizes = np.multiply(lattice.size, factor)
    if abs(sizes / system.rule.size - np.rint(sizes / system.rule.size)).max() > 1e-6:
        raise InputError(
            f"refining {lattice.nx} x {lattice.ny} sites by {factor:.6g} makes {nx:.6g} x {ny:.6g} "
            "sites, but they must be whole numbers, and at order 4 even ones."
        )

    refuse_hidden_quanta(system)

    def finer(name: str, given: Any) -> Any:
        return resampled(
            given, Sampling(name, lattice.size, factor), factor ** -_POWERS.get(name, 1)
        )

    fields = {name: finer(name, given) for name, given in system.given.items()}
    changes = {}
    for name, kind in FIELDS.items():
        if parts := [fields[part] for part in kind.parts or [name] if part in fields]:
            changes[name] = parts if len(parts) == 2 else parts[0]
    changes["terms"] = []
    for n, (matrix, _, *momentum) in enumerate(terms):
        polynomial = np.ndenumerate(system.polynomials[n])
        powers = (f"{c * factor ** (i + j)} * kx**{i} * ky**{j}" for (i, j), c in polynomial if c)
        changes["terms"] += [
            (matrix, fields[f"term_{n}"], *[" + ".join(powers) or "0"] * len(momentum))
        ]
    if system.vortices:
        moved = (np.array([each[:2] for each in system.vortices]) + 0.5) * factor - 0.5
        changes["vortices"] = [(*a, *b[2:]) for a, b in zip(moved, system.vortices, strict=True)]
    # The gauge of a net flux counts from the first site, which moves.
    ends, turn = list(lattice.ends), np.pi * system.flux_gauge.quanta * (1 / lattice.ny - 1 / ny)
    ends[0] = lattice.twist(0) + turn if turn else ends[0]
    shape = finer("region", lattice.region and lattice.region.given)
    return changes | {"lattice": Lattice(round(nx), round(ny), ends, shape)}


def in_blocks(lattice: Lattice) -> Lattice:
    """A block is inside the shape if its centre is."""
    for name, size in (("nx", lattice.nx), ("ny", lattice.ny)):
        if size % 2:
            problem = "order = 4 joins the sites in blocks of 2 x 2. Give an even number."
            raise InputError(problem, name, size)
    if not lattice.region:
        return lattice
    centres = resampled(lattice.region.given, Sampling("region", lattice.size, 0.5))
    blocks = Region("shape", centres, (lattice.nx // 2, lattice.ny // 2)).whole()
    inside = blocks.repeat(2, axis=0).repeat(2, axis=1)
    if (inside != lattice.region.whole()).any():
        warn_on_first_rank(
            "shape in blocks",
            "with order = 4 this shape follows blocks of 2 x 2 sites, and not single ones. Its "
            "staircase then sets the error, so a curved shape gains nothing from that order.",
        )
    return Lattice(*lattice.size, lattice.ends, inside)


class Steps:
    """The edge of a shape, and the jumps of fields. Each lattice moves them to its cells' edges."""

    def __init__(self, system: System, lattice: Lattice) -> None:
        self._size, self._block, self._rough = lattice.size, system.rule.size, []
        given: dict[str, Any] = {
            name: [part for part in field.parts if not isinstance(part, Disorder)]
            for name, field in system.fields.items()
            if not field.vanishes
        }
        given["region"] = lattice.region.given if lattice.region else 1
        fine = 4 * max(round(500 / np.sqrt(lattice.nx * lattice.ny)), 2)
        for name in given.keys() - SPANNED_AXES.keys():
            values = partial(self._values, name, given[name])
            if _largest_step(values(8)) > 0.6 * _largest_step(values(2)):
                exact = values(fine)
                self._rough.append((values, exact.mean(), abs(exact - np.median(exact)).mean()))

    def misplaced(self, factor: int) -> float:
        """The largest share of a shape, or of a field's variation, that this lattice has wrong."""
        blocks = factor / self._block
        return max(
            (float(abs(v(blocks).mean() - mean) / size) for v, mean, size in self._rough),
            default=0.0,
        )

    def _values(self, name: str, given: Any, factor: float) -> Array:
        nx, ny = (round(factor * n) for n in self._size)
        finer = resampled(given, Sampling(name, self._size, factor))
        return Field(name, finer, (nx, ny), needed=nowhere).whole()


def _largest_step(values: Array) -> float:
    return float(max(abs(np.diff(values, axis=axis)).max() for axis in (0, 1)))

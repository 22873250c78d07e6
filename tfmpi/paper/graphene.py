"""A zigzag strip of graphene, whose two cones disorder can couple.

As a network, the bond from site i to j carries the amplitude (ψ_j + iψ_i)/2, and each site is then
a unitary scatterer.
"""

import functools
import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg

from tfmpi import _arguments as check
from tfmpi._running_task import UngivenSample, checked_sample
from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.model.declared_fields import IMPURITIES
from tfmpi.model.disorder import Disorder, uniform_numbers
from tfmpi.model.fields import Field
from tfmpi.model.lattice import Lattice
from tfmpi.model.reading import ReadsFunctionsOnce
from tfmpi.paper.filters import between_leads, lead_from_reflection
from tfmpi.parallel.comm import Comm
from tfmpi.solvers.transport.network import Network, Side
from tfmpi.solvers.transport.star import Scatterer

_GAUSSIAN_REACH = 8.5  # widths, beyond which it is below rounding error
# An imaginary energy that makes outgoing waves decay, and so tells them from incoming ones.
_ABSORPTION = 1e-12


@dataclass(frozen=True)
class Impurities:
    """A term of graphene's potential: Gaussians exp(−r²/2 width²) on a `fraction` of the sites,
    with heights uniform in (−strength, strength). Lengths are in lattice constants, and
    energies in units of the hopping.

    >>> strip = tf.Graphene(20, 34, potential=tf.Impurities(1, fraction=0.05))
    """

    strength: float
    _: KW_ONLY
    fraction: float = 0.022
    width: float = math.sqrt(3)

    def __post_init__(self) -> None:
        vars(self).update(
            strength=check.real("strength", self.strength, least=0),
            fraction=check.real("fraction", self.fraction, least=0),
            width=check.positive("width", self.width),
        )
        if self.fraction > 1:
            raise InputError(
                "this is more than all sites. Give 1 or less.", "fraction", self.fraction
            )


@dataclass(frozen=True, eq=False)
class Graphene(ReadsFunctionsOnce):
    """A model for tf.transport, in brick-wall indices, between leads of doped graphene.

    Hopping −1 joins (x, y) to (x + 1, y), and to (x, y + 1) where x + y is even. `potential` is a
    field over these indices, as for a Model, and may hold Impurities. It and `lead_potential` are
    in units of the hopping. `seed` and `sample` select the disorder.

    >>> conductance = tf.transport(tf.Graphene(20, 34), energy=0.01).conductance
    """

    nx: int
    ny: int
    _: KW_ONLY
    potential: Any = 0
    lead_potential: float = -0.5
    seed: int = 0
    sample: int = UngivenSample(0)

    def __post_init__(self) -> None:
        nx, ny = self.lattice.size
        vars(self).update(
            nx=nx,
            ny=ny,
            lead_potential=check.real("lead_potential", self.lead_potential),
            potential=check.frozen(self.potential),
            seed=check.whole("seed", self.seed, least=0),
            sample=checked_sample(self.sample),
        )
        self._field.check()
        if self._field.depends_on_time:
            raise InputError(
                "transport needs a static field. Leave t out.", "potential", self.potential
            )
        if any(isinstance(term, Disorder) and term.correlation_length for term in self._terms):
            problem = "a correlation length needs the square lattice. Use Impurities for graphene."
            raise InputError(problem, "potential", self.potential)

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed."""
        return self._replaced(changes)

    @property
    def lattice(self) -> Lattice:
        """Of the brick-wall indices."""
        return Lattice(self.nx, self.ny)

    @property
    def is_random(self) -> bool:
        is_impure = any(isinstance(term, Impurities) and term.strength for term in self._terms)
        return is_impure or self._field.is_random

    @cached_property
    def _terms(self) -> list[Any]:
        potential = self._read("potential", (self.nx, self.ny))
        return potential if isinstance(potential, list) else [potential]

    @cached_property
    def _field(self) -> Field:
        others = [0 if isinstance(term, Impurities) else term for term in self._terms]
        return Field("potential", others, (self.nx, self.ny), (self.seed, self.sample, 0))


def site_potential(strip: Graphene) -> Array:
    total = strip._field.whole()
    for index, term in enumerate(strip._terms):
        if isinstance(term, Impurities):
            _add(total, term, (strip.seed, strip.sample, IMPURITIES, index, strip.nx, strip.ny))
    return total


def _add(total: Array, impurities: Impurities, identity: tuple[int, ...]) -> None:
    x, y = np.indices(total.shape)
    places: Any = x / 2 + 1j * (y * math.sqrt(3) / 2 + (-1.0) ** (x + y) / (4 * math.sqrt(3)))
    count = round(impurities.fraction * total.size)
    sites = np.argsort(uniform_numbers(identity, 0, total.size))[:count]
    heights = impurities.strength * (2 * uniform_numbers(identity, total.size, count) - 1)
    reach = math.ceil(2 * _GAUSSIAN_REACH * impurities.width) + 1
    for site, height in zip(sites, heights, strict=True):
        centre = divmod(site, total.shape[1])
        near = tuple(slice(max(index - reach, 0), index + reach) for index in centre)
        total[near] += height * np.exp(
            -(abs(places[near] - places[centre]) ** 2) / (2 * impurities.width**2)
        )


def with_its_leads(model: Graphene, energy: float) -> Scatterer:
    kinetic = energy - site_potential(model)

    def cells(x: Array, y: Array) -> Array:
        is_even, always = (x + y) % 2 == 0, np.ones(len(x), bool)
        bonds = np.stack([always, always, ~is_even & (y > 0), is_even & (y < model.ny - 1)], axis=1)
        amplitude = -2 / (kinetic[x, y] + 1j * bonds.sum(axis=1))
        matrices = amplitude[:, None, None] * (bonds[:, :, None] & bonds[:, None, :])
        # Ports without a bond reflect, with a round trip of −1 that cannot resonate.
        return np.asarray(matrices - 1j * np.eye(4))

    ports = np.arange(2 * model.ny).reshape(2, -1, 1)
    edge = Side(np.full((model.nx, 1), -1), np.full((model.nx, 1), -1j))
    left, right = (Side(side, np.zeros(side.shape)) for side in ports)
    sample = Network(cells, (model.nx, model.ny), 1, [left, right, edge, edge]).matrix(Comm())
    in_leads = energy - model.lead_potential  # which begin at x = −1 and at x = nx
    source, drain = _lead(model.ny, in_leads, 1), _lead(model.ny, in_leads, model.nx % 2)
    return between_leads(sample, source, drain)


@functools.lru_cache(maxsize=4)
def _lead(ny: int, energy: float, parity: int) -> Array:
    """The semi-infinite strip whose first line has an even (0) or odd (1) x."""
    one = np.eye(ny)

    def across(x: int) -> Array:
        """(ψ on a line, ψ before it) to (ψ after it, ψ on it)."""
        bonds = np.diag(1.0 * ((x + np.arange(ny - 1)) % 2 == 0), 1)
        return np.block(
            [[-(energy + 1j * _ABSORPTION) * one - bonds - bonds.T, -one], [one, 0 * one]]
        )

    _, modes, outgoing = linalg.schur(across(parity + 1) @ across(parity), "complex", sort="iuc")
    if outgoing != ny:
        raise ConvergenceError("a mode of the leads is just opening. Change the energy a little.")
    first, before = modes[:ny, :ny], modes[ny:, :ny]
    return lead_from_reflection(linalg.solve((first + 1j * before).T, (before + 1j * first).T).T)

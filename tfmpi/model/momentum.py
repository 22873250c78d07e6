"""Terms with momentum: a matrix times (f p + p f)/2, for a field f and a polynomial p(kx, ky).

Each is a bounded hopping on χ, so it leaves the tangent's pole alone, and with it the single cone.
With the covariant translation T, which stops at a wall, k becomes S = (T − T†)/2i and k² becomes
Q = (1 − T)†(1 − T). A monomial is the symmetrized product of at most two of these.
"""

import functools
import itertools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from tfmpi._types import Array, Sparse
from tfmpi.errors import InputError
from tfmpi.model.expression import MOMENTA, Expression
from tfmpi.model.onsite import Term
from tfmpi.model.patch import dagger, diagonal, spin, translation

_X, _Y = np.indices((4, 4))
_POWERS = np.argwhere(_X + _Y <= 3)
# Each selects some coefficients. The first is also the polynomial of a term without momentum.
CONSTANT, SQUARES, MIXED = _X + _Y == 0, (_X + _Y == 2) & (_X != _Y), _X * _Y > 0

Factor = tuple[int, int]  # an axis, and 1 for S or 2 for Q


def checked_polynomial(key: str, given: Any) -> Array:
    """The coefficients of kx**i * ky**j as [i, j], from the formula's values."""
    formula = Expression(key, given, MOMENTA) if isinstance(given, str) else given
    if not isinstance(formula, Expression):
        raise InputError('give a formula in quotes, such as "kx**2 + ky**2".', key, given)
    kx, ky = np.random.default_rng(0).uniform(-4, 4, (2, 60))
    values = formula(kx=kx, ky=ky) + 0 * kx
    monomials = kx[:, None] ** _POWERS[:, 0] * ky[:, None] ** _POWERS[:, 1]
    fitted = np.linalg.lstsq(monomials, np.nan_to_num(values), rcond=None)[0]
    size = abs(values).max()
    if not (np.isfinite(size) and abs(monomials @ fitted - values).max() <= 1e-11 * size):
        problem = "this is no polynomial in kx and ky up to the third degree. Expand it in powers."
        raise InputError(problem, key, given)
    polynomial = np.zeros((4, 4))
    polynomial[*_POWERS.T] = [float(f"{c:.13g}") * (abs(c) > 1e-13 * size) for c in fitted]
    return polynomial


@dataclass(frozen=True, eq=False, kw_only=True)
class Hopping(Term):
    """A term on the whole spinor, without the constant part of its polynomial."""

    polynomial: Array

    def strength(self, powers: Array) -> float:
        """A bound on the coefficients of these powers together, at t = 0."""
        return self.largest() * float(abs(self.polynomial[powers]).sum())

    @property
    def monomials(self) -> list[tuple[float, list[Factor]]]:
        found = []
        for powers in np.argwhere(self.polynomial):
            factors = [(axis, n) for axis in (0, 1) for n in (2, 1) if powers[axis] & n]
            found.append((self.polynomial[*powers], factors))
        return found

    def at(self, kx: Array, ky: Array, coarsening: float = 1.0) -> Array:
        """Its polynomial at these momenta, on a lattice whose constant is so many times larger."""
        total, of_axes = np.zeros(len(kx)), [(np.sin(k), 2 - 2 * np.cos(k)) for k in (kx, ky)]
        for coefficient, factors in self.monomials:
            waves = [of_axes[axis][n - 1] for axis, n in factors]
            degree = sum(n for _, n in factors)
            total += coefficient * coarsening ** (1 - degree) * np.prod(waves, axis=0)
        return total


class Hops:
    """Their sum K on some lines, as [line, y, component]. Rows are exact if they lie as many lines
    inside as the terms reach.

    charges: of each component.
    phases: the links [axis, line, y] of each charge. Holes take the conjugates of theirs.
    joined: which of those links the terms use.
    """

    def __init__(
        self,
        terms: Sequence[Hopping],
        charges: Array,
        phases: dict[int, Array],
        joined: Sequence[Array],
        lines: range,
        time: float,
    ) -> None:
        signs = diagonal(np.tile(1.0 * charges, joined[0].size))
        self._factors: dict[Any, Sparse] = {}
        self._turned: dict[Factor, Sparse] = {}  # the derivative of the part with T, by its phase
        for axis, after in enumerate(joined):
            links = diagonal(np.repeat(1.0 * np.roll(after, 1, axis) + after, len(charges)))
            hops = {q: after * np.exp(1j * q * a[axis]) for q, a in phases.items()}
            t = sum(spin(np.diag(1.0 * (charges == q)), translation(hops[q], axis)) for q in hops)
            self._factors[axis, 1] = signs @ (t - dagger(t)) / 2j
            self._factors[axis, 2] = links - t - dagger(t)
            self._turned |= {(axis, 1): t / 2, (axis, 2): -1j * signs @ t}
        self._words: list[tuple[float, Sequence[Any]]] = []  # with their weights. K is their sum
        for term in terms:
            self._factors[term] = spin(term.matrix, diagonal(term.field.on(lines, time)))
            for coefficient, factors in term.monomials:
                orders = list(itertools.permutations(factors))
                words = [word for order in orders for word in ((term, *order), (*order, term))]
                self._words += [(coefficient / len(words), word) for word in words]
        self._one = sparse.eye_array(signs.shape[0], format="csr")

    @functools.cached_property
    def matrix(self) -> Sparse:
        total = sum(weight * self._product(word) for weight, word in self._words)
        return sparse.csr_array(total, dtype=complex)

    def derivative(self, axis: int) -> Iterator[tuple[Sparse, Sparse]]:
        """By the phase of each link along the axis, as the pairs of schemes.Derivative."""
        after: dict[Any, Sparse] = {}  # by what stands before the link
        for weight, word in self._words:
            for place, factor in enumerate(word):
                if factor in ((axis, 1), (axis, 2)):
                    rest = weight * self._turned[factor] @ self._product(word[place + 1 :])
                    after[word[:place]] = after.get(word[:place], 0) + rest
        return ((dagger(self._product(before)), rest) for before, rest in after.items())

    def uniform_derivative(self, axis: int) -> Sparse:
        """By the phases of all those links together."""
        half = sum((dagger(left) @ right for left, right in self.derivative(axis)), 0 * self._one)
        return half + dagger(half)

    def _product(self, word: Sequence[Any]) -> Sparse:
        factors = [self._factors[name] for name in word] or [self._one]
        return functools.reduce(operator.matmul, factors)

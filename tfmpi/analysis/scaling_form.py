"""The least-squares problem of finite-size scaling, and the choice of its form from the data.

A value is L^κ exp(cw) [F(s) + L^y G(s)], where s = u L^(1/ν), and u is a polynomial in w = p − p_c.
The factor with c comes with κ: the field that couples to an order parameter also depends on w. F is
a spline whose knots divide the points evenly, and G a polynomial. Sizes and parameters are scaled
to about 1. A *guess* holds p_c, 1/ν, κ, y, c, and the coefficients of w², w³, ... in u. F and G
follow from it by a linear fit.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import interpolate, linalg, optimize, special

from tfmpi._types import Array

POINT, INVERSE_EXPONENT, POWER, IRRELEVANT, _SLOPE = range(5)  # the places in a guess
_RANGES = (-5, 5), (0.05, 10), (-10, 10), (-5, -0.1), (-10, 10)
_POOR = 0.01  # the probability of so large a χ²


class Points(NamedTuple):
    """noise: for points that share their samples, [point, sample]. Its square is the covariance."""

    sizes: Array
    parameters: Array
    values: Array
    errors: Array
    noise: Array | None

    def where(self, used: Array) -> "Points":
        parts: Any = (None if part is None else part[used] for part in self)
        return Points(*parts)


class Form(NamedTuple):
    order: int
    knots: int
    field_order: int
    has_power: bool
    irrelevant_order: int  # −1 for none

    @property
    def free(self) -> Array:
        """The places in a guess that are fitted."""
        optional = self.has_power, self.irrelevant_order >= 0, self.has_power
        return np.flatnonzero([True, True, *optional, *[True] * (self.field_order - 1)])

    @property
    def unknowns(self) -> int:
        return len(self.free) + self.order + self.knots + self.irrelevant_order + 2


class Fit:
    """The best F and G for one guess. residuals: in units of the errors."""

    def __init__(self, form: Form, points: Points, guess: Array) -> None:
        self.form, self.points, self.guess = form, points, guess
        variable = self.variable(points)
        knots = np.quantile(variable, np.linspace(0, 1, form.knots + 2))
        self._knots = np.pad(knots, form.order, "edge")
        splines = interpolate.BSpline.construct_fast(
            self._knots, np.eye(form.knots + form.order + 1), form.order
        )
        basis = np.hstack([splines(variable), self._correction_basis(points)])
        self._design = basis * (self.prefactor(points) / points.errors)[:, None]
        scales = np.linalg.norm(self._design, axis=0) + 1e-300
        wanted = points.values / points.errors
        self._coefficients = np.linalg.lstsq(self._design / scales, wanted, rcond=None)[0] / scales
        self.residuals = self._design @ self._coefficients - wanted
        self.chi_squared = float(self.residuals @ self.residuals)
        self.freedom = len(variable) - form.unknowns

    def variable(self, points: Points) -> Array:
        distance = points.parameters - self.guess[POINT]
        field = polynomial.polyval(distance, [0, 1, *self.guess[len(_RANGES) :]])
        return np.asarray(field * points.sizes ** self.guess[INVERSE_EXPONENT])

    def prefactor(self, points: Points) -> Array:
        distance = points.parameters - self.guess[POINT]
        return np.asarray(points.sizes ** self.guess[POWER] * np.exp(self.guess[_SLOPE] * distance))

    def curve(self, variable: Array | float) -> Array:
        return np.asarray(
            interpolate.BSpline(self._knots, self._coefficients, self.form.order)(variable)
        )

    def corrections(self, points: Points) -> Array:
        own = self._coefficients[self.form.knots + self.form.order + 1 :]
        return np.asarray(self._correction_basis(points) @ own)

    def _correction_basis(self, points: Points) -> Array:
        powers = np.vander(self.variable(points), self.form.irrelevant_order + 1, True)
        return np.asarray(points.sizes[:, None] ** self.guess[IRRELEVANT] * powers)

    def minimized(self) -> "Fit":
        free = self.form.free
        ranges = np.array([*_RANGES, *[(-np.inf, np.inf)] * (self.form.field_order - 1)])
        found = optimize.least_squares(
            lambda given: self._with(given).residuals,
            self.guess[free],
            bounds=ranges[free].T,
            ftol=1e-6,
            max_nfev=60,
        )
        return self._with(found.x)

    def _with(self, free_values: Array) -> "Fit":
        guess = self.guess.copy()
        guess[self.form.free] = free_values
        return Fit(self.form, self.points, guess)

    def is_at_bound(self, place: int) -> bool:
        """The search stays strictly inside, and may give up some way before the bound."""
        return bool(np.isclose(self.guess[place], _RANGES[place], rtol=0.05).any())

    def excess(self) -> float:
        """χ² over its expected value, if it is too large to be chance. Otherwise 1."""
        expected = spread = float(self.freedom)
        if (noise := self.points.noise) is not None:
            # χ² has the mean and variance of the noise that the fit cannot absorb.
            slopes = optimize.approx_fprime(
                self.guess[self.form.free], lambda given: self._with(given).residuals
            )
            absorbed = linalg.orth(np.hstack([self._design, slopes]))
            left = noise / self.points.errors[:, None]
            left -= absorbed @ (absorbed.T @ left)
            variances = linalg.svdvals(left) ** 2 + 1e-12
            expected, spread = variances.sum(), (variances**2).sum()
        chance = special.chdtrc(expected**2 / spread, self.chi_squared * expected / spread)
        return self.chi_squared / expected if chance < _POOR else 1.0

    def score(self) -> float:
        """Schwarz's criterion. Where χ² is large, the errors count as unknown."""
        count = len(self.residuals)
        ratio = self.chi_squared / count
        misfit = ratio if ratio < 1 else 1 + math.log(ratio)
        return count * misfit + self.form.unknowns * math.log(count)


def best_fit(form: Form, points: Points, near: Fit | None = None) -> Fit:
    """χ² has several minima, so the search begins at the best few points of a coarse grid."""
    powers = [0.0]
    if form.has_power:
        logarithms = np.log(points.sizes), np.log(abs(points.values) + points.errors)
        powers.append(np.polyfit(*logarithms, 1)[0].clip(-9, 9))
    places = np.linspace(points.parameters.min(), points.parameters.max(), 17)
    irrelevant = (-0.5, -1.5)[: 1 + (form.irrelevant_order >= 0)]
    grid = itertools.product(places, (0.25, 0.5, 1, 2), powers, irrelevant, [0])
    higher = np.zeros(form.field_order - 1)
    fits = [Fit(form, points, np.append(start, higher)) for start in grid]
    fits = sorted(fits, key=lambda fit: fit.chi_squared)[: 2 if near else 8]
    if near:
        guess = np.append(near.guess, higher)[: len(_RANGES) + len(higher)]
        fits.append(Fit(form, points, guess))
    return min((fit.minimized() for fit in fits), key=lambda fit: fit.chi_squared)


def chosen_fit(first: Fit, neighbours: Callable[[Form], list[Form]]) -> Fit:
    """Goes from form to neighbouring form, as long as that pays for its unknowns."""
    best, fits = first, {first.form: first}
    while True:
        for form in neighbours(best.form):
            if form not in fits and 2 * form.unknowns <= len(first.residuals):
                fits[form] = best_fit(form, first.points, best)
        if (better := min(fits.values(), key=Fit.score)) is best:
            return best
        best = better

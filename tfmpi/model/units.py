"""Physical units, expressed in those of the lattice."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import constants

from tfmpi import _arguments as check
from tfmpi.errors import InputError

_CHARGE, _BOLTZMANN, _HBAR = map(float, (constants.e, constants.k, constants.hbar))
COULOMB_IN_MEV_NM = float(1e12 * constants.e / (4 * np.pi * constants.epsilon_0))  # e²/4πε₀

# The lattice's units, as a result file names them.
ENERGY, LENGTH, TIME, MOMENTUM, FLUX = "hbar v/a", "a", "a/v", "1/a", "hbar/(e a^2)"
PER_ENERGY, CURRENT, THERMAL_CONDUCTANCE = "a/(hbar v)", "e v/a", "k_B hbar v/(h a)"
CONDUCTANCE, RESISTANCE, VELOCITY, AREA = "e^2/h", "h/e^2", "v", "a^2"
# Of the field of a term, by its degree in the momentum.
COEFFICIENTS = ENERGY, "hbar v", "hbar v a", "hbar v a^2"
# The constants of Units, each with its symbol and the lattice's unit of the same kind.
# Results are shown in the last one of each kind.
CONSTANTS = {
    "kelvin": ("K", ENERGY),
    "nm": ("nm", LENGTH),
    "meV": ("meV", ENERGY),
    "tesla": ("T", FLUX),
    "ps": ("ps", TIME),
}


class Dielectric(NamedTuple):
    """A dielectric constant, as the units of an input file have converted it."""

    alpha: float


@dataclass(frozen=True)
class Units:
    """Each of `nm`, `meV`, `kelvin`, `tesla` and `ps` is that unit, in the units of the lattice.

    Multiply by one to go to the lattice, and divide by it to come back.

    lattice_constant: the spacing a of the sites, in metres.
    velocity: the Fermi velocity v, in metres per second.
    Either may also be a quantity of Pint or Astropy.

    >>> u = tf.Units(lattice_constant=2e-9, velocity=5e5)
    >>> strip = tf.Lattice(round(100 * u.nm), round(60 * u.nm), "wall")
    >>> model = tf.Model(strip, mass=10 * u.meV, flux=2 * u.tesla)
    >>> round(1 / u.meV, 1)  # ħv/a in meV
    164.6
    """

    lattice_constant: float
    velocity: float

    def __post_init__(self) -> None:
        vars(self).update(
            lattice_constant=_in_si("lattice_constant", self.lattice_constant, "m"),
            velocity=_in_si("velocity", self.velocity, "m/s"),
        )
        if self.lattice_constant >= 0.1:
            problem = "this is too large for a length in metres. For 2 nm, give 2e-9."
            raise InputError(problem, "lattice_constant", self.lattice_constant)
        if self.velocity > 1.01 * constants.c:
            problem = "this is faster than light. Give metres per second, such as 1e6."
            raise InputError(problem, "velocity", self.velocity)

    def coulomb(self, dielectric_constant: float) -> float:
        """α = e²/(4πεħv), for tf.self_consistent."""
        epsilon = check.positive("dielectric_constant", dielectric_constant)
        return COULOMB_IN_MEV_NM * self.meV * self.nm / epsilon

    @property
    def nm(self) -> float:
        """A nanometre, in sites."""
        return 1e-9 / self.lattice_constant

    @property
    def meV(self) -> float:
        """A millielectronvolt, in ħv/a."""
        return 1e-3 * _CHARGE * self.lattice_constant / (_HBAR * self.velocity)

    @property
    def kelvin(self) -> float:
        """The energy k_B T of one kelvin, in ħv/a."""
        return _BOLTZMANN * self.lattice_constant / (_HBAR * self.velocity)

    @property
    def tesla(self) -> float:
        """The flux of one tesla through a square of the lattice, in radians: eBa²/ħ."""
        return _CHARGE * self.lattice_constant**2 / _HBAR

    @property
    def ps(self) -> float:
        """A picosecond, in a/v."""
        return 1e-12 * self.velocity / self.lattice_constant


def nanoampere(units: Units) -> float:
    """In e v/a."""
    return 1e-9 * units.lattice_constant / (_CHARGE * units.velocity)


def picowatt_per_kelvin(units: Units) -> float:
    """In k_B ħv/(h a)."""
    return 1e-12 * 2 * np.pi * units.lattice_constant / (_BOLTZMANN * units.velocity)


def _in_si(key: str, given: Any, unit: str) -> float:
    if not check.unit_of(given):
        return check.positive(key, given)
    try:
        converted = given.to(unit)
    except (AttributeError, TypeError, ValueError):
        problem = f'its unit "{check.unit_of(given)}" cannot be converted. Give a number of {unit}.'
        raise InputError(problem, key, given) from None
    return check.positive(key, getattr(converted, "magnitude", None) or np.asarray(converted))

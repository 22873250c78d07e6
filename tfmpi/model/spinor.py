"""The components of the field, ordered by electron or hole, then by harmonic of a drive, by cone
and by spin.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError

_MAX_CONES = 64
SIGMA_0 = np.eye(2)
SIGMA_X = np.array([[0, 1], [1, 0]])
SIGMA_Y = np.array([[0, -1j], [1j, 0]])
SIGMA_Z = np.array([[1, 0], [0, -1]])
_PAULI = {"0": SIGMA_0, "x": SIGMA_X, "y": SIGMA_Y, "z": SIGMA_Z}


class Flavour(NamedTuple):
    """The electrons or the holes of one cone: two components of the spinor.

    If K is the kinetic operator of a cone with velocity 1, theirs is `scale` R K R†, with
    R = `rotation`. For holes, K is conjugated first. So every scheme and wall has its holes.
    """

    number: int
    charge: int  # 1 for electrons, −1 for holes
    velocity: float  # the factor of σ·k, with its sign
    scale: float
    rotation: Array
    sideband: int

    @property
    def components(self) -> slice:
        return slice(2 * self.number, 2 * self.number + 2)

    @property
    def is_turned(self) -> bool:
        """Whether its cone has a negative velocity."""
        return self.charge * self.velocity < 0

    def as_electron(self, chi: Array) -> Array:
        """Its part of a field [..., component], turned so that it moves by |scale| K."""
        turned = chi[..., self.components] @ self.rotation.conj()
        return np.asarray(turned if self.charge > 0 else turned.conj())


@dataclass(frozen=True)
class Spinor:
    """`keeps_walls`: a negative velocity is a turn by σ_z, which leaves a wall's mass as it is."""

    cones: tuple[float, ...] = (1.0,)
    has_holes: bool = False
    keeps_walls: bool = True
    harmonics: int = 0  # of a drive, on each side of the central one

    @cached_property
    def flavours(self) -> list[Flavour]:
        found: list[Flavour] = []
        for charge in (1, -1) if self.has_holes else (1,):
            for n, velocity in product(range(-self.harmonics, self.harmonics + 1), self.cones):
                is_turned = velocity < 0 and self.keeps_walls
                scale, rotation = (-velocity, SIGMA_Z) if is_turned else (velocity, SIGMA_0)
                rotation = rotation if charge > 0 else SIGMA_Y @ rotation
                found.append(
                    Flavour(len(found), charge, charge * velocity, charge * scale, rotation, n)
                )
        return found

    @property
    def size(self) -> int:
        return 2 * len(self.flavours)

    @property
    def is_single_cone(self) -> bool:
        """One cone of velocity 1, without holes."""
        return self.cones == (1.0,) and self.size == 2

    @property
    def charges(self) -> Array:
        """Of each component."""
        return np.repeat([flavour.charge for flavour in self.flavours], 2)

    @property
    def copies(self) -> int:
        return 2 * self.harmonics + 1

    @property
    def sidebands(self) -> Array:
        """The harmonic of each component."""
        return np.repeat([flavour.sideband for flavour in self.flavours], 2)

    @property
    def central(self) -> Array:
        """The components that a probe sees in the mean over a period. Without a drive, all."""
        return np.flatnonzero(self.sidebands == 0)

    def matrix(self, of_electrons: Array) -> Array:
        """An on-site matrix on the whole spinor. One of 2 x 2 acts on the spin of every cone."""
        on_cones = np.eye(len(self.cones) * self.copies)
        whole = np.kron(np.eye(2 * len(on_cones) // len(of_electrons)), of_electrons)
        if not self.has_holes:
            return whole
        reversal = np.kron(on_cones, SIGMA_Y)
        return np.asarray(linalg.block_diag(whole, -reversal @ whole.conj() @ reversal))

    def observable(self, key: str, given: Any) -> Array:
        """A user's matrix on the whole spinor, from one for the electrons or for all components."""
        if given is None:
            return np.eye(self.size)
        if self.has_holes and np.asarray(given, object).size == self.size**2:
            return checked_matrix(key, given, self.size // 2)
        return self.matrix(checked_matrix(key, given, len(self.cones)))


def checked_cones(given: Any) -> tuple[float, ...]:
    check.refuse_unit("cones", given)
    if np.ndim(np.asarray(given, object)) != 1 or not len(given):
        raise InputError("give a list with one velocity a cone, such as [1, -1].", "cones", given)
    check.refuse_long("cones", len(given), _MAX_CONES)
    cones = tuple(check.real("cones", velocity) for velocity in given)
    if not all(cones):
        raise InputError("a cone needs a velocity other than 0.", "cones", given)
    return cones


def checked_matrix(key: str, given: Any, cones: int) -> Array:
    """A Hermitian matrix, from its entries or from the names of Pauli matrices."""
    if isinstance(given, str):
        name = given.strip().lower()
        if not 0 < len(name) < 9 or set(name) - _PAULI.keys():
            problem = 'give Pauli matrices by the letters 0, x, y and z, as in "x" or "zx".'
            raise InputError(problem, key, given)
        matrix = reduce(np.kron, (_PAULI[letter] for letter in name)).astype(complex)
    else:
        check.refuse_unit(key, given)
        try:
            matrix = np.array(given, complex)
        except (TypeError, ValueError):
            matrix = np.array(np.nan)
    if matrix.ndim != 2 or not np.isfinite(matrix).all():
        raise InputError('give a square matrix of finite numbers, or a name like "x".', key, given)
    if matrix.shape not in ((2, 2), (2 * cones, 2 * cones)):
        sizes = f"2 x 2 or {2 * cones} x {2 * cones}" if cones > 1 else "2 x 2"
        raise InputError(
            f"this matrix is {len(matrix)} x {matrix.shape[1]}, but with {cones} cone(s) it must "
            f"be {sizes}. Set `cones` for more. Any holes get their part by themselves.",
            key,
            given,
        )
    if abs(matrix - matrix.conj().T).max() > 1e-12 * abs(matrix).max():
        raise InputError("this matrix is not Hermitian. Add its conjugate transpose.", key, given)
    return np.asarray((matrix + matrix.conj().T) / 2)

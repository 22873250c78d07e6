"""A lattice, a scheme and the fields on it, as users give them."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Self

from tfmpi import _arguments as check
from tfmpi._pickling import PickledByArguments
from tfmpi.errors import InputError
from tfmpi.model.lattice import Lattice, geometry_of
from tfmpi.model.schemes import SCHEMES
from tfmpi.model.system import FIELDS, System


@dataclass(frozen=True, eq=False)
class Model(PickledByArguments):
    """H = σ·(k + A) + potential + mass σ_z, discretized by `scheme`. Units: ħ = v = a = e = 1.

    lattice: a tf.Lattice.
    scheme: "tangent", "link", "sine", "wilson", "susskind" or "slac".
    potential, mass: fields, in units of ħv/a. A field is a number, an [nx, ny] array, a function
        f(x, y) or f(x, y, t), a formula in a string, a Disorder, or a list of these to be summed.
    flux: a field. flux[x, y] passes the square with lower-left corner (x, y), in radians.
    wilson_mass: m₀ of the Wilson scheme, in units of ħv/a.
    seed, sample: whole numbers that select the disorder.

    >>> model = tf.Model(tf.Lattice(21, 21), mass=[0.2, tf.Disorder(1)], sample=3)
    """

    lattice: Lattice
    scheme: str = "tangent"
    _: KW_ONLY
    potential: Any = 0
    mass: Any = 0
    flux: Any = 0
    wilson_mass: float = 1
    seed: int = 0
    sample: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.lattice, Lattice):
            raise InputError("give a tf.Lattice(nx, ny).", "lattice", self.lattice)
        vars(self).update(
            scheme=check.choice("scheme", self.scheme, SCHEMES),
            wilson_mass=check.real("wilson_mass", self.wilson_mass),
            **{name: check.frozen(getattr(self, name)) for name in FIELDS},
            seed=check.whole("seed", self.seed, least=0),
            sample=check.whole("sample", self.sample, least=0),
        )
        self._system.check()

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed, as in model.replace(sample=4)."""
        return dataclasses.replace(self, **changes)

    @cached_property
    def _system(self) -> System:
        lattice, given = geometry_of(self.lattice), {name: getattr(self, name) for name in FIELDS}
        return System(lattice, self.scheme, self.wilson_mass, given, self.seed, self.sample)


def system_of(model: object, function: str = "this") -> System:
    """`function` names the caller, for the message if it was given something else."""
    if not isinstance(model, Model):
        raise InputError(f"{function} takes a tf.Model(lattice, ...).", "model", type(model))
    return model._system

"""A lattice, a scheme and the fields on it."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Self

from tfmpi import _arguments as check
from tfmpi.errors import InputError
from tfmpi.model.fields import Field
from tfmpi.model.gauge import Gauge, InducedGauge
from tfmpi.model.lattice import Lattice
from tfmpi.model.schemes import SCHEMES, Tangent

# A field's place here selects its random numbers, so the order must never change.
FIELDS = ("potential", "mass", "flux")
MAX_NONLOCAL_SITES = 4096


@dataclass(frozen=True, eq=False)
class Model:
    """H = σ·(k + A) + potential + mass σ_z, discretized by `scheme`. Units: ħ = v = a = e = 1.

    A field is a number, an [nx, ny] array, a function f(x, y) or f(x, y, t), a formula in a
    string, a Disorder, or a list of these, which are summed. flux[x, y] is the flux in radians
    through the square with lower-left corner (x, y). `seed` and `sample` select the disorder.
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
        self._refuse_what_the_scheme_lacks()
        for field in self._fields.values():
            field.check()
        self._gauge  # noqa: B018  (a net flux that does not fit is refused now)

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed."""
        return dataclasses.replace(self, **changes)

    @cached_property
    def _fields(self) -> dict[str, Field]:
        return {
            name: Field(name, getattr(self, name), self.lattice._size, (self.seed, self.sample, n))
            for n, name in enumerate(FIELDS)
        }

    @cached_property
    def _gauge(self) -> Gauge:
        return Gauge(self.lattice, self._fields["flux"])

    def _gauge_at(self, time: float) -> Gauge:
        has_changed = time and self._fields["flux"].depends_on_time
        return InducedGauge(self._gauge, time) if has_changed else self._gauge

    def _frozen(self) -> Self:
        """The model with its fields held as they are at t = 0."""
        changing = {name: field for name, field in self._fields.items() if field.depends_on_time}
        return self.replace(**{name: field.whole() for name, field in changing.items()})

    def _has(self, field: str) -> bool:
        return not self._fields[field].vanishes

    @property
    def _is_tangent(self) -> bool:
        return SCHEMES[self.scheme] is Tangent

    @property
    def _uses_link_form(self) -> bool:
        """The paper's operator differs from the link form only on a torus with flux."""
        differs = self._has("flux") and not self.lattice._has_walls
        return self.scheme == "link" or (self.scheme == "tangent" and not differs)

    @property
    def _is_random(self) -> bool:
        return any(field.is_random for field in self._fields.values())

    @property
    def _depends_on_time(self) -> bool:
        return any(field.depends_on_time for field in self._fields.values())

    def _refuse_time_dependence(self, solver: str) -> None:
        for name, field in self._fields.items():
            if field.depends_on_time:
                raise InputError(f"{solver} needs static fields. Leave t out.", name, field.given)

    def _refuse_what_the_scheme_lacks(self) -> None:
        scheme, sites = SCHEMES[self.scheme], self.lattice.nx * self.lattice.ny
        if self.lattice._has_walls and not self._is_tangent:
            problem = 'this scheme has no walls or shapes. Use "tangent", or periodic boundaries.'
        elif not scheme.takes_flux and self._has("flux"):
            problem = 'this scheme takes no flux. Use "tangent", or leave the flux out.'
        elif not scheme.is_local and sites > MAX_NONLOCAL_SITES:
            problem = (
                f"this scheme is nonlocal and limited to {MAX_NONLOCAL_SITES} sites, "
                f'but the lattice has {sites}. Use "tangent", or a smaller lattice.'
            )
        else:
            return
        raise InputError(problem, "scheme", self.scheme)


def refuse_other_than_model(model: object, function: str) -> None:
    if not isinstance(model, Model):
        raise InputError(f"{function} takes a tf.Model(lattice, ...).", "model", type(model))

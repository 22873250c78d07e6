"""A model as the solvers see it. Users build one through tf.Model."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from tfmpi._pickling import PickledByArguments
from tfmpi.errors import InputError
from tfmpi.model.fields import Field
from tfmpi.model.gauge import Gauge, InducedGauge
from tfmpi.model.geometry import Geometry
from tfmpi.model.schemes import SCHEMES, Tangent

# A field's place here selects its random numbers, so the order must never change.
FIELDS = ("potential", "mass", "flux")
MAX_NONLOCAL_SITES = 4096


@dataclass(frozen=True, eq=False)
class System(PickledByArguments):
    """Its plain arguments have been checked."""

    lattice: Geometry
    scheme: str
    wilson_mass: float
    given: dict[str, Any] = dataclasses.field(
        default_factory=dict
    )  # the fields, as the user gave them
    seed: int = 0
    sample: int = 0
    is_frozen: bool = False  # whether the fields are held as they are at t = 0

    def on(self, lattice: Geometry) -> Self:
        return dataclasses.replace(self, lattice=lattice)

    @cached_property
    def fields(self) -> dict[str, Field]:
        size = self.lattice.size
        fields = {
            name: Field(name, self.given.get(name, 0), size, (self.seed, self.sample, index))
            for index, name in enumerate(FIELDS)
        }
        return {name: field.held() for name, field in fields.items()} if self.is_frozen else fields

    @cached_property
    def gauge(self) -> Gauge:
        return Gauge(self.lattice, self.fields["flux"])

    def check(self) -> None:
        self._refuse_what_the_scheme_lacks()
        for term in self.fields.values():
            term.check()
        self.gauge  # noqa: B018  (a net flux that does not fit is refused now)

    def gauge_at(self, time: float) -> Gauge:
        has_changed = time and self.fields["flux"].depends_on_time
        return InducedGauge(self.gauge, time) if has_changed else self.gauge

    def frozen(self) -> Self:
        return dataclasses.replace(self, is_frozen=True)

    def has(self, field: str) -> bool:
        return not self.fields[field].vanishes

    @property
    def is_tangent(self) -> bool:
        return SCHEMES[self.scheme] is Tangent

    @property
    def uses_link_form(self) -> bool:
        """The paper's operator differs from the link form only on a torus with flux."""
        differs = self.has("flux") and not self.lattice.has_walls
        return self.scheme == "link" or (self.scheme == "tangent" and not differs)

    @property
    def is_random(self) -> bool:
        return any(field.is_random for field in self.fields.values())

    @property
    def depends_on_time(self) -> bool:
        return any(field.depends_on_time for field in self.fields.values())

    def refuse_time_dependence(self, solver: str) -> None:
        for name, field in self.fields.items():
            if field.depends_on_time:
                raise InputError(f"{solver} needs static fields. Leave t out.", name, field.given)

    def _refuse_what_the_scheme_lacks(self) -> None:
        scheme, sites = SCHEMES[self.scheme], self.lattice.nx * self.lattice.ny
        if self.lattice.has_walls and not self.is_tangent:
            problem = 'this scheme has no walls or shapes. Use "tangent", or periodic boundaries.'
        elif not scheme.takes_flux and self.has("flux"):
            problem = 'this scheme takes no flux. Use "tangent", or leave the flux out.'
        elif not scheme.is_local and sites > MAX_NONLOCAL_SITES:
            problem = (
                f"this scheme is nonlocal and limited to {MAX_NONLOCAL_SITES} sites, "
                f'but the lattice has {sites}. Use "tangent", or a smaller lattice.'
            )
        else:
            return
        raise InputError(problem, "scheme", self.scheme)

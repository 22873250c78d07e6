"""[lyapunov]: the smallest exponents of a long wire."""

from dataclasses import replace
from typing import Any, ClassVar

from tfmpi.calculations.base import (
    PURE_NUMBER,
    SUSPECT,
    Output,
    Presentation,
    SingleCalculation,
    Values,
    with_noise,
)
from tfmpi.calculations.registry import register
from tfmpi.config.schema import Number, Table, default_of
from tfmpi.config.scope import Scope
from tfmpi.model.graphene import Graphene
from tfmpi.model.model import Model, system_of
from tfmpi.model.units import MOMENTUM
from tfmpi.parallel.comm import resolve
from tfmpi.solvers.transport.lyapunov import Lyapunov, lyapunov, lyapunov_request, solve

_SCALED = Output((), PURE_NUMBER, "smallest exponent times ny", label=r"$n_y\gamma_1$")
_STRETCHES = "stretches of the wire"


class Keys(Table):
    energy: Number = default_of(lyapunov, "energy")
    count: Number = default_of(lyapunov, "count")


@register
class LyapunovCalculation(SingleCalculation[Keys]):
    name = "lyapunov"
    keys = Keys
    all_outputs: ClassVar = {
        **with_noise("scaled_exponent", _SCALED, _STRETCHES),
        **with_noise("exponents", Output(("channel",), MOMENTUM, "Lyapunov exponent"), _STRETCHES),
        "suspect": SUSPECT,
        "suspect_exponents": replace(SUSPECT, dims=("channel",)),
    }
    presentation = Presentation(
        shown=lambda data, has_sweep: ["scaled_exponent" if has_sweep else "exponents"]
    )

    def __init__(
        self, section: Keys, scope: Scope, model: Model | Graphene, averaged: bool
    ) -> None:
        super().__init__(section, scope, model, averaged)
        self._request = lyapunov_request(
            system_of(model), *scope.numbers(section, "energy", "count")
        )
        self.sizes["channel"] = self._request.count

    def memory(self, ranks: int) -> float:
        return self._request.memory(ranks)

    def run(self) -> Values:
        found, width = solve(self._request, resolve(None)), self._request.wire.lattice.ny
        scaled = {"scaled_exponent": found.exponents[0], "scaled_exponent_noise": found.errors[0]}
        return lyapunov_values(found) | {name: width * value for name, value in scaled.items()}


def lyapunov_values(found: Lyapunov) -> dict[str, Any]:
    suspect = {"suspect": found.suspect.any(), "suspect_exponents": found.suspect}
    return {"exponents": found.exponents, "exponents_noise": found.errors} | suspect

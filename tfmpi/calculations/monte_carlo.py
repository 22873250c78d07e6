"""[monte_carlo]: one cone with a Hubbard interaction. Each sample is one Markov chain."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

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
from tfmpi.config.schema import Number, Switch, Table, default_of
from tfmpi.config.scope import Scope
from tfmpi.model.graphene import Graphene
from tfmpi.model.model import Model, system_of
from tfmpi.parallel.comm import resolve
from tfmpi.solvers.monte_carlo.solve import MonteCarlo, chain_request, monte_carlo, solve

_MAP = "x", "y"


def _estimate(name: str, dims: tuple[str, ...], dtype: str = "float64") -> dict[str, Output]:
    output = Output(dims, PURE_NUMBER, name.replace("_", " "), dtype)
    return with_noise(name, output, "the bins of the chain")


class Keys(Table):
    interaction: Number
    temperature: Number
    dt: Number | None = None
    sweeps: Number = default_of(monte_carlo, "sweeps")
    warmup: Number | None = None
    smooth: Switch = True


@register
class MonteCarloCalculation(SingleCalculation[Keys]):
    name = "monte_carlo"
    keys = Keys
    all_outputs: ClassVar = {
        **_estimate("pair_structure_factor", ()),
        **_estimate("mean_density", ()),
        **_estimate("mean_double_occupancy", ()),
        **_estimate("density", _MAP),
        **_estimate("double_occupancy", _MAP),
        **_estimate("propagator", _MAP, "complex128"),
        **_estimate("pair_correlation", _MAP),
        **_estimate("density_correlation", _MAP),
        **_estimate("spin_correlation", (*_MAP, "xyz")),
        "autocorrelation_time": Output(
            (), PURE_NUMBER, "autocorrelation time in sweeps", role="detail"
        ),
        "drift": Output((), PURE_NUMBER, "largest error from rounding", role="detail"),
        "luttinger_parameter": Output((), PURE_NUMBER, "K by bosonization", role="detail"),
        "suspect": replace(SUSPECT, meaning="1 where the chain is too short"),
    }
    presentation = Presentation(
        "correlations",
        shown=lambda data, has_sweep: (
            ["pair_structure_factor"] if has_sweep else ["density", "pair_correlation"]
        ),
        suspicion="a short chain",
    )

    def __init__(
        self, section: Keys, scope: Scope, model: Model | Graphene, averaged: bool
    ) -> None:
        super().__init__(section, scope, model, averaged)
        system, self._smooth = system_of(model), section.smooth
        numbers = scope.numbers(section, "interaction", "temperature", "dt", "sweeps", "warmup")
        self._request = chain_request(system, *numbers)
        self.sizes["x"], self.sizes["y"] = system.lattice.size
        self.uses_random_numbers = True

    def memory(self, ranks: int) -> float:
        return self._request.memory()

    def run(self) -> Values:
        values = monte_carlo_values(solve(self._request, resolve(None)), self._smooth)
        if parameter := self._request.hubbard.luttinger_parameter:
            values["luttinger_parameter"] = parameter
        return values


def monte_carlo_values(found: MonteCarlo, smooth: bool) -> dict[str, Any]:
    estimates = {
        "density": found.density,
        "double_occupancy": found.double_occupancy,
        "propagator": found.correlation("propagator", smooth),
        "pair_correlation": found.correlation("pair", smooth),
        "density_correlation": found.correlation("density", smooth),
    }
    estimates["pair_structure_factor"] = estimates["pair_correlation"].sum()
    values: dict[str, Any] = {}
    for name, estimate in estimates.items():
        values[name], values[f"{name}_noise"] = estimate.values, estimate.errors
    for name in ("density", "double_occupancy"):
        total, sites = estimates[name].sum(), found.density.values.size
        values[f"mean_{name}"] = total.values / sites
        values[f"mean_{name}_noise"] = total.errors / sites
    spins = [found.correlation(f"spin-{axis}", smooth) for axis in "xyz"]
    values["spin_correlation"] = np.stack([spin.values for spin in spins], axis=-1)
    values["spin_correlation_noise"] = np.stack([spin.errors for spin in spins], axis=-1)
    checks = {name: getattr(found, name) for name in ("autocorrelation_time", "drift", "suspect")}
    return values | checks

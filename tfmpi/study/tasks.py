"""The sections of an input file that say what to compute: each checked, sized and run."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._format import Variable
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model import pencil
from tfmpi.model.graphene import Graphene
from tfmpi.solvers import transport
from tfmpi.solvers.current import refuse_missing_current
from tfmpi.solvers.spectrum import bands
from tfmpi.solvers.spectrum import solve as spectrum
from tfmpi.solvers.spectrum.estimates import expected_levels
from tfmpi.solvers.spectrum.request import Nearest
from tfmpi.study import schema
from tfmpi.study.entries import Need, on_lattice
from tfmpi.study.scope import Scope

DIRECTIONS = {"xy": np.array(["x", "y"])}


def need(dtype: str = "float64", **lengths: int) -> Need:
    return Need(Variable(tuple(lengths), dtype), tuple(lengths.values()))


class Calculation(ABC):
    """A section at one point and sample. Making one checks it, and computes nothing."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.needs: dict[str, Need] = {}
        self.coordinates: dict[str, Array] = {}
        self.expected_needs: dict[str, Need] = {}  # of results whose length only the run can tell

    @abstractmethod
    def memory(self, ranks: int) -> float: ...


class OneShot(Calculation):
    """One whose results come all at once, unlike the frames of an evolution."""

    @abstractmethod
    def results(self) -> dict[str, Any]: ...


class SpectrumCalculation(OneShot):
    def __init__(self, table: schema.Spectrum, scope: Scope, model: Any, averaged: bool) -> None:
        super().__init__(model)
        count, near, window = scope.numbers(table, "count", "near", "window")
        self._arguments = {"count": count, "near": near, "window": window}
        self._request = spectrum.spectrum_request(model, count, near, window)
        self._states, self._density, self._current = (
            check.flag(name, getattr(table, name))
            for name in ("states", "local_density", "current")
        )
        if averaged and (self._states or self._current):
            raise InputError(
                "states cannot be averaged. Leave out states and current, or average.", "states"
            )
        nx, ny = model.lattice._size
        levels = max(expected_levels(model, self._request), 1)
        is_counted = isinstance(self._request, Nearest)
        # The nth level in a window is not the same thing from one sample to the next.
        self._per_level = ("energies", "residuals", "chirality", "participation_ratio") * (
            is_counted or not averaged
        )
        per_level = {name: need(level=levels) for name in self._per_level}
        if self._states:
            per_level["states"] = need("complex128", level=levels, x=nx, y=ny, spinor=2)
        if self._current:
            refuse_missing_current(model)
            per_level["current"] = need(level=levels, x=nx, y=ny, xy=2)
            self.coordinates = dict(DIRECTIONS)
        self.needs = per_level if is_counted else {"levels": need()}
        if not is_counted:
            self.expected_needs = per_level
            self.needs |= {name: Need(v, (1, *shape[1:])) for name, (v, shape) in per_level.items()}
        self.needs["sites_inside"] = need()
        if self._density:
            self.needs["local_density"] = need(x=nx, y=ny)

    def memory(self, ranks: int) -> float:
        pencil.refuse_index_overflow(self.model, ranks)
        return spectrum.spectrum_memory(self.model, self._request, ranks)

    def results(self) -> dict[str, Any]:
        found = spectrum.spectrum(
            self.model, **self._arguments, states=self._states or self._current
        )
        results: dict[str, Any] = {
            name: ("level", getattr(found, name)) for name in self._per_level
        }
        results["sites_inside"] = self.model.lattice._sites
        if "levels" in self.needs:
            results["levels"] = len(found.energies)
        if self._density:
            results["local_density"] = ("x", "y"), found.local_density()
        if self._states and found.states:
            results["states"] = found.states
        if self._current and found.states:
            parts = [state._own_current() for state in found.states]
            results["current"] = on_lattice(found._slab, parts, ("level",), {"xy": 2}, "float64")
        return results


class BandsCalculation(OneShot):
    def __init__(self, table: schema.Bands, scope: Scope, model: Any, averaged: bool) -> None:
        super().__init__(model)
        read = scope.range if isinstance(table.momenta, dict) else scope.number
        self._momenta = read("momenta", table.momenta)
        self._count = scope.number("count", table.count)
        cells, self._request = bands.band_request(model, self._momenta, self._count)
        self.needs = {
            "energies": need(momentum=len(cells), band=self._request.count),
            "momenta": need(momentum=len(cells), xy=2),
        }
        self.coordinates = dict(DIRECTIONS)

    def memory(self, ranks: int) -> float:
        return ranks * spectrum.spectrum_memory(self.model, self._request, 1)

    def results(self) -> dict[str, Any]:
        return {
            "energies": (
                ("momentum", "band"),
                bands.bands(self.model, self._momenta, self._count),
            ),
            "momenta": (("momentum", "xy"), np.array(self._momenta, float)),
        }


class TransportCalculation(OneShot):
    def __init__(self, table: schema.Transport, scope: Scope, model: Any, averaged: bool) -> None:
        super().__init__(model)
        self._energy, self._length = scope.numbers(table, "energy", "filter_length")
        self._method = scope.word(table.method)
        transport.transport_request(model, self._energy, self._length, self._method)
        ny = model.ny if isinstance(model, Graphene) else model.lattice.ny
        self.needs = {name: need() for name in ("conductance", "conductivity", "fano")}
        if not averaged:
            self.needs["eigenvalues"] = need(channel=ny)

    def memory(self, ranks: int) -> float:
        if ranks > 1:
            raise InputError("a transport sample runs on one rank. Use 1.", "ranks_per_task", ranks)
        return transport.transport_memory(self.model)

    def results(self) -> dict[str, Any]:
        found = transport.transport(
            self.model, self._energy, filter_length=self._length, method=self._method
        )
        return {
            name: (need.variable.dims, getattr(found, name)) for name, need in self.needs.items()
        }

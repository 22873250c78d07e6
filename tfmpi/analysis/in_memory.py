"""What a solver has returned, in the form of a result file's dataset."""

from typing import Any

import numpy as np
import xarray as xr

from tfmpi._types import Array
from tfmpi.analysis import user_datasets
from tfmpi.calculations import registry
from tfmpi.calculations.base import LABELS
from tfmpi.calculations.conductivity import conductivity_values, optical_values
from tfmpi.calculations.equilibrium import DENSITIES
from tfmpi.calculations.lyapunov import lyapunov_values
from tfmpi.calculations.monte_carlo import monte_carlo_values
from tfmpi.calculations.scattering import scattering_values
from tfmpi.errors import InputError, suggestion
from tfmpi.model.units import ENERGY
from tfmpi.solvers.density.solve import MEANINGS, DensityOfStates, points_of
from tfmpi.solvers.green.equilibrium import Equilibrium
from tfmpi.solvers.green.function import GreenFunction
from tfmpi.solvers.kubo.optical import OpticalConductivity
from tfmpi.solvers.kubo.static import Conductivity
from tfmpi.solvers.monte_carlo.solve import MonteCarlo
from tfmpi.solvers.spectrum.result import Spectrum, sites_and_window
from tfmpi.solvers.transport.lyapunov import Lyapunov
from tfmpi.solvers.transport.smatrix import Scattering, has_states
from tfmpi.solvers.transport.solve import Transport

_OfLevels = Spectrum | DensityOfStates | GreenFunction | Equilibrium | MonteCarlo
_OfCurrents = Scattering | Transport | Lyapunov | Conductivity | OpticalConductivity
Result = xr.Dataset | xr.DataArray | _OfLevels | _OfCurrents


def as_dataset(result: Result, wanted: tuple[str, ...]) -> xr.Dataset:
    """Fields are gathered only if they are `wanted`, so that one rank can draw all else alone."""
    if isinstance(result, xr.Dataset | xr.DataArray):
        return user_datasets.as_result(result)
    if isinstance(result, Spectrum):
        return _of_spectrum(result, wanted)
    if isinstance(result, DensityOfStates):
        return _of_density(result)
    if isinstance(result, Scattering):
        return _of_scattering(result, wanted)
    if isinstance(result, GreenFunction):
        values = {"density_of_states": result.density_of_states(), "energies": result.energies}
        return _along("energies", "green_function", values)
    if isinstance(result, Equilibrium):
        return _of_equilibrium(result, wanted or ("density",))
    if isinstance(result, Lyapunov):
        return _of_one_task("lyapunov", lyapunov_values(result))
    if isinstance(result, Conductivity):
        return _along("fermi_energies", "conductivity", conductivity_values(result))
    if isinstance(result, OpticalConductivity):
        return _along("frequencies", "optical_conductivity", optical_values(result))
    if isinstance(result, MonteCarlo):
        return _of_one_task("monte_carlo", monte_carlo_values(result, smooth=True))
    return _of_one_task("transport", vars(result))


def _of_spectrum(found: Spectrum, wanted: tuple[str, ...]) -> xr.Dataset:
    if not len(found.energies):
        raise InputError("this spectrum has no levels, so there is nothing to draw.")
    values = {name: value for name, value in vars(found).items() if not name.startswith("_")}
    values["sites_inside"], window = sites_and_window(found)
    if window:
        values["levels"] = len(found.energies)
    if "local_density" in wanted:
        values["local_density"] = found.local_density()
    if "states" in wanted:
        values["states"] = [state.gather() for state in found.states]
    data = _of_one_task("spectrum", values)
    return data.assign_attrs(window=(window.low, window.high)) if window else data


def _of_density(found: DensityOfStates) -> xr.Dataset:
    kind, points = points_of(found) or ("random", None)
    data = _of_one_task("density_of_states", {} if points is None else {kind: points})
    across = ["point"] if points is None else [data[kind].dims[1]]
    dims = ["sample", *across[: found.values.ndim - 1], "energy"]
    data["density_of_states"] = dims, found.values[None], {"long_name": MEANINGS[kind]}
    data["noise"] = dims, found.errors[None]
    return data.assign_coords(energy=_energy_axis(found.energies))


def _of_equilibrium(found: Equilibrium, wanted: tuple[str, ...]) -> xr.Dataset:
    maps = (*DENSITIES, "current")
    if unknown := [name for name in wanted if name not in maps]:
        problem = f"an equilibrium has no such map. {suggestion(unknown[0], maps)}"
        raise InputError(problem, "y", unknown[0])
    return _of_one_task("equilibrium", {name: getattr(found, name)() for name in wanted})


def _energy_axis(energies: Array) -> tuple[str, Array, dict[str, str]]:
    return "energy", energies, {"long_name": "energy", "units": ENERGY}


def _of_scattering(found: Scattering, wanted: tuple[str, ...]) -> xr.Dataset:
    values = scattering_values(found)
    sources = range(len(found.conductance_matrix))
    if len(sources) > 1 and len(eigenvalues := found.eigenvalues(1, 0)):
        values["eigenvalues"] = eigenvalues
    if "injected_density" in wanted:
        values["injected_density"] = [found.local_density(source) for source in sources]
    if "current" in wanted or (has_states(found) and not wanted):
        values["current"] = [found.current(source) for source in sources]
    return _of_one_task("scattering", values)


def _along(name: str, kind: str, values: dict[str, Any]) -> xr.Dataset:
    """With the values of this name as a coordinate."""
    output, positions = registry.calculations()[kind].all_outputs[name], values.pop(name)
    axis = output.axis, positions, {"long_name": output.meaning, "units": output.unit}
    return _of_one_task(kind, values).assign_coords({output.axis: axis})


def _of_one_task(kind: str, values: dict[str, Any]) -> xr.Dataset:
    outputs = registry.calculations()[kind].all_outputs
    variables = {
        name: (("sample", *outputs[name].dims), np.asarray([value], outputs[name].dtype))
        for name, value in values.items()
    }
    data = xr.Dataset(variables, attrs={"kind": kind, "averaged": 0, "input": "{}"})
    labels = {dim: LABELS.get(str(dim), np.arange(size)) for dim, size in data.sizes.items()}
    return data.assign_coords(labels).assign_coords(finished=("sample", [True]))

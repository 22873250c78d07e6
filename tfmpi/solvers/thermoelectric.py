"""tf.thermoelectric: transport at a temperature, from the conductance against the energy."""

from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array, Dataset
from tfmpi.errors import InputError
from tfmpi.model.units import CONDUCTANCE, ENERGY, THERMAL_CONDUCTANCE

_REACH = 10  # in units of T, from each Fermi energy to either end of the grid
_MAX_END_WEIGHT = 0.01
_MAX_DOUBT = 0.03  # of a conductance, from where a step lies between two energies
_NODES = 5  # of Gauss's rule, in each step of the grid
# Each result's meaning and unit.
RESULTS = {
    "conductance": ("conductance", CONDUCTANCE),
    "thermopower": ("thermopower", "k_B/e"),
    "thermal_conductance": ("thermal conductance", THERMAL_CONDUCTANCE),
}


def thermoelectric(
    energies: Any, conductance: Any, temperature: float, fermi_energies: Any
) -> Dataset:
    """The conductance, thermopower and thermal conductance at a temperature.

    They are in units with e = h = k_B = 1, for carriers of charge −e. The thermal conductance is
    that without an electric current, so that the Wiedemann–Franz law makes it π²TG/3.

    energies: a grid with steps of at most the temperature, which reaches ten temperatures beyond
        each Fermi energy. It must resolve any step of the conductance. All three arguments are in
        one unit, such as ħv/a.
    conductance: at zero temperature, with the energies along its last axis. Other axes are kept.
        An xarray DataArray may have them along any dimension, if `energies` is that coordinate.

    >>> energies = np.linspace(-1, 1, 201)
    >>> found = tf.thermoelectric(energies, 2 + energies, 0.03, [0.0])
    >>> round(found.thermopower.item(), 4)  # Mott's formula, −(π²/3) T G′/G
    -0.0493
    """
    import xarray as xr  # which is slow to import

    grid, temperature, centres = checked_grid(energies, temperature, fermi_energies)
    check.refuse_unit("conductance", conductance)
    if isinstance(conductance, xr.DataArray) and conductance.ndim:
        along = getattr(energies, "dims", conductance.dims)[-1]
        given = conductance.transpose(..., along) if along in conductance.dims else conductance
    else:
        conductance = np.array(check.listed(conductance), object, ndmin=1)
        is_ragged = any(map(np.ndim, conductance.flat))
        given = xr.DataArray(conductance if is_ragged else np.array(conductance.tolist()))
    if given.shape[-1] != len(grid) or given.dtype.kind not in "iuf":
        problem = f"give a real number for each of the {len(grid)} energies, along the last axis."
        raise InputError(problem, "conductance", given)
    if not np.isfinite(given.values).all():
        problem = "some values are missing or not finite. Finish the sweep, or leave those out."
        raise InputError(problem, "conductance")
    own = given.coords.get(given.dims[-1]) if given.dims[-1] in given.coords else None
    if own is not None and (np.argsort(own.values) != np.argsort(grid)).any():
        problem = f"these are not in the order of the conductance's coordinate {own.name}."
        raise InputError(f"{problem} Give that coordinate itself.", "energies")
    others = given.isel({given.dims[-1]: 0}, drop=True)
    found, doubt = at_temperature(grid, given.values, temperature, centres)
    if doubt.max(initial=0) > _MAX_DOUBT:
        low, high = np.sort(grid)[doubt.argmax() :][:2]
        raise InputError(
            f"the conductance jumps between {low:.6g} and {high:.6g}, which leaves the result "
            f"uncertain by {doubt.max():.0%}. Add energies there, or use [thermoelectric] in an "
            "input file, which adds them by itself.",
            "energies",
        )
    variables = {
        name: ((*others.dims, "fermi_energy"), found[name], {"units": unit, "long_name": meaning})
        for name, (meaning, unit) in RESULTS.items()
    }
    axis = "fermi_energy", centres, {"long_name": "Fermi energy", "units": ENERGY}
    return xr.Dataset(variables, others.coords).assign_coords(fermi_energy=axis)


def checked_grid(
    energies: Any, temperature: Any, fermi_energies: Any
) -> tuple[Array, float, Array]:
    grid, centres = check.reals("energies", energies), check.reals("fermi_energies", fermi_energies)
    temperature = check.real("temperature", temperature, least=0)
    points, reach = np.sort(grid), _REACH * temperature * (1 - 1e-9)
    if not np.diff(points).all():
        raise InputError("an energy comes twice. Give each once.", "energies", energies)
    if points[0] > centres.min() - reach or points[-1] < centres.max() + reach:
        raise InputError(
            f"this grid is too narrow for the temperature {temperature:g}. Let it reach from "
            f"{centres.min() - reach:.6g} to {centres.max() + reach:.6g}, or lower that.",
            "energies",
        )
    if not temperature:
        return grid, temperature, centres
    # A step matters if any Fermi energy is within reach of it.
    first = np.sort(centres).searchsorted(points[:-1] - reach, "right")
    stop = np.sort(centres).searchsorted(points[1:] + reach)
    if (step := np.diff(points)[first < stop].max()) > temperature * (1 + 1e-9):
        raise InputError(
            f"this grid is too coarse for the temperature {temperature:g}, since it has a step of "
            f"{step:.3g}. Use steps of at most the temperature, or raise that.",
            "energies",
        )
    return grid, temperature, centres


def at_temperature(
    energies: Array, conductance: Array, temperature: float, centres: Array, has_steps: bool = False
) -> tuple[dict[str, Array], Array]:
    """The results at these Fermi energies. And for each interval of the sorted grid, the largest
    share of any conductance that rests on where a change lies within it.

    It integrates a cubic spline, which goes on as a constant beyond the grid. Beside a step that
    would overshoot, so it is then kept monotonic.
    """
    from scipy import interpolate

    order = np.argsort(energies)
    grid, values, doubts = energies[order], conductance[..., order], np.zeros(len(order) - 1)
    if not temperature:
        cold = np.apply_along_axis(lambda row: np.interp(centres, grid, row), -1, values)
        return dict.fromkeys(RESULTS, np.zeros(cold.shape)) | {"conductance": cold}, doubts
    tail = temperature * np.arange(1, 31)
    edges = np.concatenate([grid[0] - tail[::-1], grid, grid[-1] + tail])
    places, weights = np.polynomial.legendre.leggauss(_NODES)
    steps = np.diff(edges)[:, None]
    nodes = (edges[:-1, None] + steps * (places + 1) / 2).ravel()
    spline = interpolate.PchipInterpolator if has_steps else interpolate.CubicSpline
    curve = spline(grid, values, axis=-1)(nodes.clip(grid[0], grid[-1]))
    curve *= (steps * weights / 2).ravel()
    is_coarse = np.repeat(steps > temperature * (1 + 1e-9), _NODES)
    is_unknown = (nodes < grid[0]) | (nodes > grid[-1]) | is_coarse
    excess = abs(curve) * (is_unknown - _MAX_END_WEIGHT)
    middles, surprises, moments = (grid[1:] + grid[:-1]) / 2, _surprises(grid, values), []
    for centre in centres:
        x = (nodes - centre) / temperature
        window = _window(x) / temperature
        if (excess @ window > 0).any():
            raise InputError(
                "this grid is too narrow: the conductance is so small near a Fermi energy that the "
                "current flows far from it. Widen the grid, with steps of at most the temperature.",
                "energies",
            )
        moments.append([curve @ (window * x**power) for power in range(3)])
        shares = (surprises / np.maximum(abs(moments[-1][0]), 1e-300).reshape(-1, 1)).max(axis=0)
        shares *= _window((middles - centre) / temperature) / temperature
        doubts = np.maximum(doubts, shares)
    zeroth, first, second = np.stack(moments, axis=-1)
    mean = first / np.where(zeroth == 0, np.nan, zeroth)
    heat = temperature * (second - np.nan_to_num(mean) * first)
    return {"conductance": zeroth, "thermopower": -mean, "thermal_conductance": heat}, doubts


def _window(x: Array) -> Array:
    """−∂f/∂x, at x temperatures from the Fermi energy."""
    decay = np.exp(-abs(x))
    return np.asarray(decay / (1 + decay) ** 2)


def _surprises(grid: Array, values: Array) -> Array:
    """As [curve, interval], the area that rests on where a change lies within an interval. A change
    that its neighbours foretell does not count."""
    slopes = np.diff(values).reshape(-1, len(grid) - 1) / np.diff(grid)
    padded = np.pad(slopes, ((0, 0), (1, 1)), "reflect")
    before, after = padded[:, :-2], padded[:, 2:]
    surprise = abs(slopes - np.array([before, after, (before + after) / 2])).min(axis=0)
    return np.asarray(surprise * np.diff(grid) ** 2 / 2)

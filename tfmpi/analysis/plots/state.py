"""The density and the spin of one state."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfmpi._types import Array
from tfmpi.analysis.plots import layout, maps
from tfmpi.model.units import Units
from tfmpi.solvers.state import State, density_of, local_field, spin_of


def draw(state: State, units: Units | None) -> Figure:
    lattice, chi = local_field(state).model.lattice, state.gather()
    data = maps.sites_of(lattice, units)
    figure, axes = layout.grid(1, 2, height=1 + 2.7 * maps.height_over_width(data))
    inside = lattice.inside(range(lattice.nx))
    density_and_spin(axes[0], data, np.where(inside[..., None], chi, np.nan))
    return figure


def density_and_spin(row: Any, data: xr.Dataset, chi: Array) -> None:
    """In the first two panels of the row."""
    density, spin = density_of(chi), spin_of(chi)
    maps.field(row[0], data, density, r"$|\chi|^2$")
    limit = np.nanmax(density, initial=1e-300)
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    maps.field(row[1], data, spin[..., 2], r"$\chi^\dagger \sigma_z \chi$", **style)
    maps.arrows(row[1], data, spin[..., :2], "black")
    row[1].set_title("spin" if maps.is_line(data) else "spin; arrows in the plane")

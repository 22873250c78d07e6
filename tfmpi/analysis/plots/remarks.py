"""What a reader must know about a figure, written under it."""

import xarray as xr
from matplotlib.figure import Figure

from tfmpi.analysis.plots import layout


def error_bands(figure: Figure, has_any: bool) -> None:
    if has_any:
        layout.remark(figure, "Bands are ± one standard error.")


def one_sample(figure: Figure, data: xr.Dataset, what: str) -> None:
    if data.sizes["sample"] > 1 and not data.attrs["averaged"]:
        layout.remark(figure, f"The {what} are those of the first sample.")

"""What a reader must know about a figure, written under it."""

import xarray as xr
from matplotlib.figure import Figure

from tfmpi.analysis.dataset import settings
from tfmpi.analysis.plots import layout
from tfmpi.config.scope import names_used


def error_bands(figure: Figure, has_any: bool) -> None:
    if has_any:
        layout.remark(figure, "Bands are ± one standard error.")


def one_sample(figure: Figure, data: xr.Dataset, what: str) -> None:
    if data.sizes["sample"] > 1 and not data.attrs["averaged"]:
        layout.remark(figure, f"The {what} are those of the first sample.")


def second_zeroth_level(figure: Figure, data: xr.Dataset, low: float, high: float) -> None:
    """For a density of states that includes the Dirac point of tangent fermions in a field."""
    model = settings(data).get("model", {}) if data.attrs["kind"] != "script" else {}
    scheme, regulator = model.get("scheme"), model.get("regulator", 0)
    schemes = {*data[scheme].values.tolist()} if scheme in data.dims else {scheme}
    swept = names_used(regulator) & {*data.dims}
    can_vanish = regulator == 0 or any((data[name] == 0).any() for name in swept)
    parts = flux if isinstance(flux := model.get("flux", 0), list) else [flux]
    has_field = any(part and not (isinstance(part, dict) and "disorder" in part) for part in parts)
    if has_field and can_vanish and schemes & {"tangent", "link"} and low <= 0 <= high:
        layout.remark(
            figure,
            "Without a regulator, tangent fermions have twice the physical number of states in "
            "the zeroth Landau level.",
        )

"""A model before any run: its fields, its shape and its contacts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.analysis.models import point_of
from tfmpi.analysis.plots import labels, layout, maps, panels
from tfmpi.analysis.plots.options import Options, label_of
from tfmpi.analysis.units import unit_for
from tfmpi.calculations.input_file import InputFile, naming
from tfmpi.calculations.keys import contacts_of
from tfmpi.config.scope import AnyModel
from tfmpi.errors import InputError, keys_within, suggestion
from tfmpi.model.contacts import SIDES, Terminal, terminals_of
from tfmpi.model.declared_fields import SCALAR_FIELDS
from tfmpi.model.lattice import Lattice
from tfmpi.model.model import field_values
from tfmpi.model.system import System
from tfmpi.model.units import COEFFICIENTS, CONSTANTS, ENERGY, LENGTH, Units
from tfmpi.paper.graphene import Graphene, site_potential
from tfmpi.results.format import label

_UNITS = {name: kind.unit for *names, kind in SCALAR_FIELDS for name in names} | {
    "superflow": "rad"
}


def draw(
    source: AnyModel | InputFile, options: Options, contacts: Any, units: Units | None
) -> Figure:
    """`select` may give the time; and for an input file the sample and the point."""
    select, caption = {name: _single(name, v) for name, v in options.select.items()}, ""
    units = units or (source.units if isinstance(source, InputFile) else None)
    constants = {name: getattr(units, name) for name in CONSTANTS} if units else {}
    time = check.real("time", label_of("time", select.pop("time", 0), np.zeros(1), constants))
    if isinstance(source, InputFile):
        source, own_contacts, caption = _from_input(source, select, constants)
        contacts = own_contacts if contacts is None else contacts
    elif select:
        raise InputError("of a model, only the time can be selected.", "select", min(select))
    if isinstance(source, Graphene):
        lattice, units = source.lattice, None
        fields = {"potential": (site_potential(source), "hopping")}
    else:
        system = source.system
        lattice, fields = system.lattice, _fields_of(system, time, options.y)
        if system.depends_on_time:
            caption = labels.joined(caption, f"$t$ = {time:g} $a/v$")
    fields = {name: fields[name] for name in options.y if name in fields} or fields
    data = maps.sites_of(lattice, units)
    site = 1 / unit_for(data, LENGTH).size
    inside = lattice.inside(range(lattice.nx))
    terminals = terminals_of(lattice, contacts) if contacts is not None else ()
    height = 1.2 + 3.2 * maps.height_over_width(data)
    figure, axes = layout.wrapped(max(len(fields), 1), 3, height=height, width=5.2)
    for panel, (name, (values, lattice_unit)) in zip(axes, fields.items(), strict=False):
        unit = unit_for(data, lattice_unit)
        sizes = values if values.ndim == 2 else np.linalg.norm(values, axis=-1)
        sizes = np.where(inside, sizes / unit.size, np.nan)
        text = labels.with_unit(labels.symbol(name), unit.name)
        maps.field(panel, data, sizes, text, **_colours(name, sizes))
        if values.ndim == 3:
            maps.arrows(panel, data, values, "white")
    if not fields:
        style = {"cmap": "Blues", "vmin": 0, "vmax": 4}
        maps.image(axes[0], data, np.where(inside, 1, np.nan), **style)
        axes[0].set_title("the sample, with no field")
    for panel in axes:
        _add_contacts(panel, terminals, lattice, site)
    if lattice.region and not inside.all():
        layout.remark(figure, "Grey is outside the sample.")
    if caption:
        figure.suptitle(caption, fontsize="medium")
    return figure


def _fields_of(model: System, time: float, wanted: Sequence[str]) -> dict[str, tuple[Array, str]]:
    """Those that are wanted or do not vanish, each with its unit. The superflow is a vector."""
    values = field_values(model, time)
    shown = {*wanted, *filter(model.has, model.fields)}
    if model.velocity.is_one:
        shown -= {"velocity_x", "velocity_y"} - {*wanted}
    elif "velocity_y" not in model.given and not wanted:
        values = {"velocity": values["velocity_x"]} | values
        shown = shown - {"velocity_x", "velocity_y"} | {"velocity"}
    units = dict(_UNITS)
    for n, polynomial in enumerate(model.polynomials):
        units[f"term_{n}"] = COEFFICIENTS[np.argwhere(polynomial).sum(axis=1).max(initial=0)]
    if model.london:
        flow = np.stack([values.pop("superflow_x"), values.pop("superflow_y")], axis=-1)
        values["superflow"] = maps.on_sites(flow)
        values["pairing_phase"] = np.angle(np.exp(1j * values["pairing_phase"]))
        shown |= {"pairing_phase", "superflow"}
    if unknown := shown - values.keys():
        name = min(unknown)
        raise InputError(f"there is no such field. {suggestion(name, values)}", "y", name)
    return {name: (values[name], units.get(name, ENERGY)) for name in values if name in shown}


def _single(name: str, given: Any) -> Any:
    values = np.ravel(np.array(given, object))
    if len(values) != 1 or isinstance(given, slice):
        raise InputError("a model is drawn at one value. Give one.", f"select.{name}", given)
    return values[0]


def _from_input(
    source: InputFile, select: dict[str, Any], constants: dict[str, float]
) -> tuple[AnyModel, Any, str]:
    """By default at the first point and sample."""
    sample = label_of("sample", select.pop("sample", 0), np.zeros(1), {})
    for name in select.keys() & source.axes.keys():
        select[name] = label_of(name, select[name], source.axes[name], constants)
    point = point_of(source.axes, select)
    with naming(point):
        scope = source.scope(point, check.whole("sample", sample, least=0))
        model = source.model(scope)
        contacts: Any = ["left", "right"] if source.kind == "transport" else None
        if hasattr(section := getattr(source.document, source.kind), "contacts"):
            with keys_within(source.kind):
                contacts = contacts_of(scope, "contacts", section.contacts)
    words = (f"{name} = {label(value)}" for name, value in point.items())
    return model, contacts, labels.plain_text(labels.joined(*words))


def _colours(name: str, values: Array) -> dict[str, Any]:
    low, high = np.nanmin(values), np.nanmax(values)
    palette = "twilight" if name == "pairing_phase" else "viridis"
    if name != "pairing_phase" and (low < 0 < high or low == high):
        limit = max(-low, high) * (2 if low == high else 1) or 1
        palette, low, high = "RdBu_r", -limit, limit
    return {"cmap": palette, "vmin": low, "vmax": high}


def _add_contacts(
    panel: Any, terminals: tuple[Terminal, ...], lattice: Lattice, site: float
) -> None:
    """Thick lines along the sides, each with its number."""
    for number, (terminal, colour) in enumerate(
        zip(terminals, panels.colours(len(terminals)), strict=True)
    ):
        if not panel.images:
            place = terminal.sites(lattice)[int(lattice.nx == 1)].mean() * site
            panel.axvline(place, color=colour, linestyle=":", label=f"contact {number}")
            continue
        edge = terminal.is_high * lattice.size[terminal.axis] - 0.5
        stretches = np.split(terminal.cells, np.flatnonzero(np.diff(terminal.cells) > 1) + 1)
        along = np.concatenate([[cells[0] - 0.5, cells[-1] + 0.5, np.nan] for cells in stretches])
        across = np.full_like(along, edge)
        x, y = (along, across) if terminal.axis else (across, along)
        style = {"linewidth": 5, "solid_capstyle": "butt", "clip_on": False, "zorder": 3}
        text = f"{'lead' if terminal.is_lead else 'contact'} {number} ({SIDES[terminal.side]})"
        panel.plot(
            x * site, y * site, color=colour, label=text, scalex=False, scaley=False, **style
        )

"""A model before any run: its fields, its shape and its contacts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfmpi import _arguments as check
from tfmpi.analysis.declarations import constants, unit_for
from tfmpi.analysis.models import point_of
from tfmpi.analysis.plots import choice, labels, layout
from tfmpi.analysis.plots.options import Options, label_of, prepared
from tfmpi.analysis.user_datasets import of_one_task
from tfmpi.calculations.input_file import InputFile, naming
from tfmpi.calculations.keys import contacts_of
from tfmpi.config.scope import AnyModel
from tfmpi.errors import InputError, keys_within, suggestion
from tfmpi.model.contacts import SIDES, Terminal, terminals_of
from tfmpi.model.declared_fields import SCALAR_FIELDS
from tfmpi.model.lattice import Lattice
from tfmpi.model.model import field_values
from tfmpi.model.system import System
from tfmpi.model.units import COEFFICIENTS, ENERGY, LENGTH, Units
from tfmpi.paper.graphene import Graphene, site_potential
from tfmpi.results.format import label

_UNITS = {name: kind.unit for *names, kind in SCALAR_FIELDS for name in names}


def draw(
    source: AnyModel | InputFile, options: Options, contacts: Any, units: Units | None
) -> Figure:
    """`select` may give the time; and for an input file the sample and the point."""
    select, caption = {name: _single(name, v) for name, v in options.select.items()}, ""
    units = units or (source.units if isinstance(source, InputFile) else None)
    known = constants(vars(units) if units else {})
    time = check.real("time", label_of("time", select.pop("time", 0), np.zeros(1), known))
    if isinstance(source, InputFile):
        source, own_contacts, caption = _from_input(source, select, known)
        contacts = own_contacts if contacts is None else contacts
    elif select:
        raise InputError("of a model, only the time can be selected.", "select", min(select))
    if isinstance(source, Graphene):
        lattice, units = source.lattice, None
        fields = xr.Dataset(
            {"potential": (("x", "y"), site_potential(source), {"units": "hopping"})}
        )
    else:
        lattice, fields = source.system.lattice, _fields_of(source.system, time, options.y)
        if source.system.depends_on_time:
            caption = labels.joined(caption, f"$t$ = {time:g} $a/v$")
    inside = xr.DataArray(lattice.inside(range(lattice.nx)), dims=("x", "y"))
    data = of_one_task(fields.where(inside)).assign_attrs(vars(units) if units else {})
    terminals = terminals_of(lattice, contacts) if contacts is not None else ()
    figure = choice.of_results(prepared(data, Options(), "this model"), Options(y=(*data,)))
    for panel in figure.axes:
        _add_contacts(panel, terminals, lattice, site=1 / unit_for(data, LENGTH).size)
    if not inside.all():
        layout.remark(figure, "Grey is outside the sample.")
    if caption:
        figure.suptitle(caption, fontsize="medium")
    return layout.finish(figure, options)


def _fields_of(system: System, time: float, wanted: Sequence[str]) -> xr.Dataset:
    """Those that are wanted, or else those that do not vanish. The superflow is a vector."""
    values, units = field_values(system, time), dict(_UNITS, superflow="rad")
    for n, polynomial in enumerate(system.polynomials):
        units[f"term_{n}"] = COEFFICIENTS[np.argwhere(polynomial).sum(axis=1).max(initial=0)]
    shown = [name for name in system.fields if system.has(name)]
    if system.velocity.is_one or "velocity_y" not in system.given:
        values["velocity"], units["velocity"] = values["velocity_x"], units["velocity_x"]
        shown = [name for name in shown if not name.startswith("velocity")]
        shown += [] if system.velocity.is_one else ["velocity"]
    if system.london:
        values["superflow"] = np.stack([values.pop("superflow_x"), values.pop("superflow_y")], -1)
        shown += ["pairing_phase", "superflow"]
    values["pairing_phase"] = np.angle(np.exp(1j * values["pairing_phase"]))
    fields = xr.Dataset()
    for name in wanted or shown or ["potential"]:
        if name not in values:
            raise InputError(f"there is no such field. {suggestion(name, values)}", "y", name)
        view = "phase" if name == "pairing_phase" else ""
        attributes = {"units": units.get(name, ENERGY), "view": view}
        fields[name] = ("x", "y", "xy")[: values[name].ndim], values[name], attributes
    return fields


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


def _add_contacts(
    panel: Any, terminals: tuple[Terminal, ...], lattice: Lattice, site: float
) -> None:
    """Thick lines along the sides, each with its number."""
    layout.set_colours(len(terminals), panel)
    for number, terminal in enumerate(terminals):
        if not panel.images:
            place = terminal.sites(lattice)[int(lattice.nx == 1)].mean() * site
            panel.axvline(place, color=f"C{number + 1}", linestyle=":", label=f"contact {number}")
            continue
        edge = terminal.is_high * lattice.size[terminal.axis] - 0.5
        stretches = np.split(terminal.cells, np.flatnonzero(np.diff(terminal.cells) > 1) + 1)
        along = np.concatenate([[cells[0] - 0.5, cells[-1] + 0.5, np.nan] for cells in stretches])
        across = np.full_like(along, edge)
        x, y = (along, across) if terminal.axis else (across, along)
        style = {"linewidth": 5, "solid_capstyle": "butt", "clip_on": False, "zorder": 3}
        text = f"{'lead' if terminal.is_lead else 'contact'} {number} ({SIDES[terminal.side]})"
        panel.set_autoscale_on(False)
        panel.plot(x * site, y * site, label=text, **style)

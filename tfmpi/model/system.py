"""The compiled form of a model, which is what the solvers work with."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.cell import MASSIVE, PLAIN, RULES, Cell, Rule
from tfmpi.model.contacts import Terminal, opened
from tfmpi.model.declared_fields import FIELDS, FIRST_TERM, SCALAR_FIELDS
from tfmpi.model.drive import MAX_HARMONICS, Drive
from tfmpi.model.fields import Field
from tfmpi.model.gauge import FluxGauge, Gauge
from tfmpi.model.holes import enclosed_squares
from tfmpi.model.lattice import Lattice, Wall
from tfmpi.model.london import London, Vortex
from tfmpi.model.momentum import CONSTANT, SQUARES, Hopping, Hops
from tfmpi.model.onsite import Gaps, SiteMatrices, Term, summed
from tfmpi.model.reading import PickledByArguments
from tfmpi.model.regulator import Regulation, Regulator, layer
from tfmpi.model.resampling import Sampling, resampled
from tfmpi.model.schemes import SCHEMES, Tangent
from tfmpi.model.spinor import SIGMA_0, SIGMA_X, SIGMA_Y, SIGMA_Z, Spinor
from tfmpi.model.velocity import NAMES, Velocity
from tfmpi.model.walls import open_links, wall_angles


@dataclass(frozen=True, eq=False)
class System(PickledByArguments):
    """Its arguments have been checked, except for the fields, which `check_system` does."""

    lattice: Lattice
    scheme: str
    wilson_mass: float
    # The fields as the user gave them, by name. That of the nth matrix is named term_n.
    given: dict[str, Any] = dataclasses.field(default_factory=dict)
    seed: int = 0
    sample: int = 0
    cones: tuple[float, ...] = (1.0,)
    matrices: tuple[Array, ...] = ()
    polynomials: tuple[Array, ...] = ()  # of the momentum, one for each matrix
    vortices: tuple[Vortex, ...] | None = None
    order: int = 2
    drive: Drive | None = None  # which makes a frozen system stand for a periodic one
    is_sampled: bool = False  # whether the fields are given at the true positions of the sites
    is_frozen: bool = False  # whether the fields are held as they are at t = 0
    is_unit_cell: bool = False  # whether the twists are a Bloch momentum, which holes share
    terminals: tuple[Terminal, ...] = ()
    origin: "System | None" = None  # before it got terminals or a Bloch momentum
    # A solver may set the regulator on the whole lattice. Or it may ask the default one to gap the
    # doubler as much as the physical cone is gapped, and everywhere by at least `gap_floor`.
    held_regulator: Regulation | None = None
    gap_floor: float | None = None

    def as_unit_cell(self, lattice: Lattice) -> Self:
        origin = self.origin or self
        return dataclasses.replace(self, lattice=lattice, is_unit_cell=True, origin=origin)

    def with_terminals(self, terminals: tuple[Terminal, ...]) -> Self:
        """With the link phases that it had before."""
        lattice = opened(self.lattice, terminals)
        return dataclasses.replace(self, lattice=lattice, terminals=terminals, origin=self)

    def with_regulator(self, held: Regulation) -> Self:
        return dataclasses.replace(self, held_regulator=held)

    @property
    def closed_lattice(self) -> Lattice:
        """Before the terminals opened it."""
        return self.origin.lattice if self.origin and self.terminals else self.lattice

    @cached_property
    def bare_walls(self) -> dict[int, float]:
        """The angle of the walls that face each side, unless contacts cover them all."""
        lattice, angles = self.lattice, {}
        for side in range(4):
            axis, is_high = divmod(side, 2)
            covered = sum(len(each.cells) for each in self.terminals if each.side == side)
            is_bare = isinstance(lattice.ends[axis], Wall) and covered < lattice.size[1 - axis]
            if is_bare or lattice.sites < lattice.nx * lattice.ny:
                angles[side] = wall_angles(lattice, axis)[is_high]
        return angles

    def frozen(self) -> Self:
        return dataclasses.replace(self, is_frozen=True)

    def with_harmonics(self, count: int) -> Self:
        assert self.drive
        return dataclasses.replace(
            self, drive=dataclasses.replace(self.drive, given=min(count, MAX_HARMONICS))
        )

    def conjugate_of_holes(self) -> Self:
        """Of a unit cell: the one whose kinetic operator, conjugated, is that of the holes."""
        ends = (end if isinstance(end, Wall) else -end for end in self.lattice.ends)
        return self.as_unit_cell(self.lattice.with_ends(ends))

    @property
    def rule(self) -> Rule:
        return RULES[self.order]

    def widths(self, lines: range) -> Array:
        """The lengths of the links, as [axis, line, y]."""
        places = np.meshgrid(np.array(lines, int), range(self.lattice.ny), indexing="ij")
        return np.asarray(self.rule.widths[np.array(places) % self.rule.size])

    @cached_property
    def spinor(self) -> Spinor:
        has_holes, harmonics = (
            self.given.get("pairing") is not None,
            self.drive and self.drive.harmonics,
        )
        return Spinor(self.cones, has_holes, self.is_tangent, harmonics or 0)

    @property
    def components(self) -> int:
        """Of the field, on all sites inside the sample."""
        return self.spinor.size * self.lattice.sites

    @property
    def cone_sites(self) -> int:
        """The number of sites on which one cone would have factors of the same size."""
        return self.lattice.sites * len(self.spinor.flavours) ** 2

    @cached_property
    def fields(self) -> dict[str, Field]:
        fields = {}
        for name, kind in FIELDS.items():
            if not kind.parts:
                fields[name] = self._field(name, name, kind.stream)
            elif kind.may_be_one and kind.parts[1] not in self.given:
                both = self._field(kind.parts[0], name, kind.stream, kind.default)
                fields |= dict.fromkeys(kind.parts, both)  # with the very same disorder
            else:
                for n, part in enumerate(kind.parts):
                    fields[part] = self._field(part, f"{name}.{'xy'[n]}", kind.stream + n)
        for n in range(len(self.matrices)):
            fields[f"term_{n}"] = self._field(f"term_{n}", f"terms.{n}.field", FIRST_TERM + n)
        if self.drive and (links := self.drive.links) is not None:
            for name, phases in zip(("a_x", "a_y"), links, strict=True):
                fields[name] = fields[name].plus(partial(phases.take, axis=0))
        return fields

    def _field(self, name: str, key: str, stream: int, default: Any = 0) -> Field:
        given, size = self.given.get(name, default), self.lattice.size
        if self.order > 2 and not self.is_sampled:
            given = resampled(given, Sampling(name, size, order=self.order))
        needed = self._needs_flux if name == "flux" else self.lattice.inside
        field = Field(key, given, size, (self.seed, self.sample, stream), needed)
        return field.held() if self.is_frozen else field

    def solvers_field(self, key: str, stream: int, given: Any) -> Field:
        """A solver's own argument as a field on this lattice, with every site checked."""
        field = self._field(key, key, stream, check.frozen(given))
        field.check()
        return field

    @cached_property
    def velocity(self) -> Velocity:
        return Velocity([self.fields[name] for name in NAMES], self.lattice)

    @property
    def cone_speeds(self) -> Array:
        """The typical speed of each cone, for estimates."""
        return np.asarray(np.abs(self.cones) * self.velocity.typical)

    def _needs_flux(self, lines: range) -> Array:
        """The flux through a hole counts. So does all of it on a tube, which it may thread."""
        lattice = self.closed_lattice
        is_tube = lattice.wraps(0) or lattice.wraps(1)
        return np.asarray(self._enclosed_squares[lines.start : lines.stop] | is_tube)

    @cached_property
    def _enclosed_squares(self) -> Array:
        return enclosed_squares(self.closed_lattice)

    @cached_property
    def london(self) -> London | None:
        """No superflow crosses a seam that the terminals have opened."""
        if self.origin and self.is_unit_cell:
            return self.origin.london
        if self.vortices is None and not self.pairs_in_a_flux:
            return None
        return self._london(self.gauge)

    @property
    def pairs_in_a_flux(self) -> bool:
        return self.spinor.has_holes and self.has("flux") and self.has("pairing")

    def _london(self, gauge: Gauge) -> London:
        return London(gauge, self.fields["pairing"], self.vortices or (), self.widths)

    @cached_property
    def _gauge_shift(self) -> list[float]:
        """With it, the gauge of `flux` drives no supercurrent round a tube. A twist or a vector
        potential still does."""
        if self.origin and self.is_unit_cell:
            return self.origin._gauge_shift
        shift, rings = [0.0, 0.0], list(filter(self.lattice.wraps, (0, 1)))
        if len(rings) == 1 and self.pairs_in_a_flux:
            of_flux = FluxGauge(self.closed_lattice.at_momentum((0, 0)), self.fields["flux"])
            shift[rings[0]] = self._london(Gauge(self.lattice, of_flux)).shift_to_rest(rings[0])
        return shift

    @property
    def pairing_phase(self) -> Field:
        """With the London phase, if there is one."""
        given = self.fields["pairing_phase"]
        return given.plus(self.london.phase_on) if self.london else given

    @cached_property
    def terms(self) -> list[Term]:
        """All that is on the sites and does not vanish. No solver knows more of them than this."""
        spinor, fields = self.spinor, self.fields
        matrices = {"potential": SIGMA_0, "mass": SIGMA_Z}
        for n, polynomial in enumerate(self.polynomials):
            matrices[f"term_{n}"] = polynomial[0, 0] * self.matrices[n]
        terms = [Term(spinor.matrix(matrix), fields[name]) for name, matrix in matrices.items()]
        if spinor.has_holes:
            swap = np.kron(SIGMA_X, np.eye(spinor.size // 2))
            terms.append(Term(swap, fields["pairing"], self.pairing_phase))
        terms += self.drive.terms(spinor, self.lattice.size) if self.drive else []
        return [term for term in terms if term.matrix.any() and not term.field.vanishes]

    @cached_property
    def hoppings(self) -> list[Hopping]:
        """The terms with momentum that do not vanish."""
        found = []
        for n, polynomial in enumerate(self.polynomials):
            matrix, field = self.spinor.matrix(self.matrices[n]), self.fields[f"term_{n}"]
            if polynomial[~CONSTANT].any() and matrix.any() and not field.vanishes:
                found.append(Hopping(matrix, field, polynomial=polynomial * ~CONSTANT))
        return found

    @cached_property
    def reach(self) -> tuple[int, int]:
        """The most sites that a term hops over, along x and along y."""
        powers = np.vstack([[0, 0], *(np.argwhere(term.polynomial) for term in self.hoppings)])
        along_x, along_y = (powers.max(axis=0) + 1) // 2
        return int(along_x), int(along_y)

    def hops(self, lines: range, time: float) -> Hops:
        gauges = {1: self, -1: self.conjugate_of_holes() if self.is_unit_cell else self}
        charges = self.spinor.charges
        phases = {q: np.array(gauges[q].gauge_at(time).links(lines)) for q in set(charges)}
        # At the steps of a shape χ varies from site to site, which k² would count as energy.
        is_clear = layer(self.lattice, lines) * (self.scheme != "link") == 0
        joined = [
            open_links(self.lattice, lines, axis)[1] & is_clear & np.roll(is_clear, -1, axis)
            for axis in (0, 1)
        ]
        return Hops(self.hoppings, charges, phases, joined, lines, time)

    def onsite(self, lines: range, time: float = 0.0) -> SiteMatrices:
        total = summed(self.terms, self.spinor.size, lines, self.lattice.ny, time)
        return self.gaps.limited(total, lines, time) if self.scheme == "tangent" else total

    @cached_property
    def gaps(self) -> Gaps:
        return Gaps(self.terms, self.spinor, self.velocity)

    @property
    def has_default_regulator(self) -> bool:
        return self.scheme == "tangent" and "regulator" not in self.given

    @cached_property
    def regulator(self) -> Regulator:
        if self.origin and self.is_unit_cell:
            return self.origin.regulator
        return Regulator(
            lattice=self.lattice,
            given=None if self.has_default_regulator else self.fields["regulator"],
            gauge_at=self.gauge_at if self.has_link_phases else None,
            depends_on_time=self.kinetic_part_changes,
            walls=list(self.bare_walls.values()),
            onsite=self.onsite,
            gaps=self.gaps,
            held=self.held_regulator,
            gap_floor=self.gap_floor,
            widths=self.widths,
            gain=1 + sum(t.strength(SQUARES) for t in self.hoppings) / self.cone_speeds.min(),
        )

    def cell_at(self, time: float = 0.0) -> Cell:
        return MASSIVE if self.regulator.acts(time) else PLAIN

    @cached_property
    def gauge(self) -> Gauge:
        return self.gauge_at(0.0)

    def gauge_at(self, time: float) -> Gauge:
        is_cut = bool(self.terminals)
        return Gauge(self.lattice, self.flux_gauge, self.vector_potential, time, is_cut)

    @property
    def vector_potential(self) -> list[Field]:
        """Its two fields, unless both vanish."""
        fields = [self.fields["a_x"], self.fields["a_y"]]
        return [] if all(field.vanishes for field in fields) else fields

    @cached_property
    def flux_gauge(self) -> FluxGauge:
        return FluxGauge(self.closed_lattice, self.fields["flux"], self._gauge_shift)

    def warn_of_changed_variables(self) -> None:
        for field in (*self.fields.values(), self.lattice.region):
            for function in field.functions if field else ():
                if not function.is_read:
                    function.warn_of_changed_variables()

    def has(self, field: str) -> bool:
        return not self.fields[field].vanishes

    @cached_property
    def has_link_phases(self) -> bool:
        return self.has("flux") or bool(self.vector_potential)

    @cached_property
    def has_uneven_link_phases(self) -> bool:
        """A uniform vector potential only shifts the momenta, as a twist does."""
        return self.has("flux") or not all(self.fields[a].is_uniform for a in ("a_x", "a_y"))

    @property
    def is_tangent(self) -> bool:
        return SCHEMES[self.scheme] is Tangent

    @property
    def is_plain_cone(self) -> bool:
        """Whether the kinetic term is 2 tan(k/2) σ for each cone, and nothing else."""
        return self.order == 2 and self.velocity.is_plain and not self.hoppings

    @property
    def uses_link_form(self) -> bool:
        """The paper's operator equals the link form, which is faster, except on a torus with link
        phases that vary."""
        if self.scheme != "paper":
            return self.is_tangent
        return self.lattice.has_walls or not self.has_uneven_link_phases

    @cached_property
    def keeps_time_reversal(self) -> bool:
        twists = np.sin([self.lattice.twist(axis) for axis in (0, 1)])
        is_odd = self.scheme == "wilson" or self.bare_walls or self.has_link_phases
        if is_odd or self.velocity.is_tilted or abs(twists).max() > 1e-12:
            return False
        flip = np.kron(np.eye(self.spinor.size // 2), SIGMA_Y)
        parts = [(term.matrix, 0) for term in self.terms]
        parts += [
            (term.matrix, n) for term in self.hoppings for n in np.argwhere(term.polynomial).sum(1)
        ]
        is_even = (np.allclose(flip @ m.conj() @ flip, (-1) ** n * m) for m, n in parts)
        has_complex_gap = self.spinor.has_holes and not self.pairing_phase.is_uniform
        return all(is_even) and not (has_complex_gap or self.regulator.acts())

    @property
    def is_random(self) -> bool:
        return any(field.is_random for field in self.fields.values())

    @property
    def depends_on_time(self) -> bool:
        return any(field.depends_on_time for field in self.fields.values())

    @property
    def kinetic_part_changes(self) -> bool:
        kinetic = (self.fields[name] for name, _, kind in SCALAR_FIELDS if kind.is_kinetic)
        return any(field.depends_on_time for field in (*kinetic, *(t.field for t in self.hoppings)))

    def features(self) -> list[str]:
        """The arguments in use that go beyond one cone with a potential and a mass."""
        used = {
            "flux": self.has("flux"),
            "vector_potential": bool(self.vector_potential),
            "regulator": self.has("regulator"),
            "cones": self.cones != (1.0,),
            "pairing": self.spinor.has_holes,
            "terms": any(self.has(f"term_{n}") for n in range(len(self.matrices))),
            "velocity": not self.velocity.is_one,
            "tilt": self.velocity.is_tilted,
            "terms with momentum": bool(self.hoppings),
            "order": self.order > 2,
            "floquet": bool(self.drive),
        }
        return [name for name, is_used in used.items() if is_used]

    def refuse_time_dependence(self, solver: str) -> None:
        for field in self.fields.values():
            if field.depends_on_time:
                problem = f"{solver} needs static fields. Leave t out, or use tf.floquet."
                raise InputError(problem, field.key, field.given)
        if self.drive and self.drive.harmonics > MAX_HARMONICS:
            problem = f"this drive needs over {MAX_HARMONICS} harmonics. Use tf.evolve."
            raise InputError(problem, "frequency", self.drive.frequency)

    def refuse_drive(self, solver: str, cause: str = "a driven sample has no filled sea") -> None:
        if self.drive:
            raise InputError(f"{solver} takes no such model, since {cause}.", "floquet")

"""A lattice, a scheme and the fields on it, as users give them."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Self

from tfmpi import _arguments as check
from tfmpi._running_task import UngivenSample, checked_sample
from tfmpi._types import Array, Dataset
from tfmpi.errors import InputError
from tfmpi.model.cell import RULES
from tfmpi.model.checks import check_system
from tfmpi.model.declared_fields import FIELDS, DeclaredFields
from tfmpi.model.disorder import Disorder
from tfmpi.model.drive import MAX_HARMONICS
from tfmpi.model.lattice import Lattice
from tfmpi.model.london import checked_vortices
from tfmpi.model.momentum import CONSTANT, checked_polynomial
from tfmpi.model.periodic import as_static
from tfmpi.model.reading import ReadsFunctionsOnce, for_this_task
from tfmpi.model.refining import in_blocks, refined_arguments
from tfmpi.model.schemes import SCHEMES
from tfmpi.model.spinor import SIGMA_0, checked_cones, checked_matrix
from tfmpi.model.system import System


@dataclass(frozen=True, eq=False)
class Model(DeclaredFields, ReadsFunctionsOnce):
    """H = Σ (v_a σ_a + b_a)(k + A)_a + potential + mass σ_z + terms, discretized by `scheme`.

    Units are ħ = a = e = 1, and energies are in ħv/a for a velocity of 1. A *field* is a number, an
    array that broadcasts to [nx, ny], an xarray object, a function f(x, y) or f(x, y, t), a formula
    in a string, a Disorder, or a list of these to be summed.

    lattice: a tf.Lattice.
    scheme: "tangent" gives the Dirac equation, with a regulator where one is needed and with gaps
        limited to 2v. "link" and "paper" are two bare forms of tangent fermions, with nothing
        added. "sine", "wilson", "susskind" and "slac" are there for comparison.
    potential, mass: fields, which act on all cones alike.
    flux: a field. flux[x, y] passes the square with lower-left corner (x, y), in radians.
    wilson_mass: m₀ of the Wilson scheme.
    order: 2 or 4, the power of the lattice constant in the error. 4 needs even sizes.
    seed, sample: whole numbers that select the disorder. In a task of tf.sweep, the default sample
        is the task's own.
    cones: the velocity of each Dirac cone.
    velocity: a field, or the pair (v_x, v_y) of fields. It multiplies each cone's own velocity.
    tilt: the pair (b_x, b_y) of fields, which each cone's own velocity multiplies too.
    terms: pairs (matrix, field). A Hermitian 2 x 2 matrix acts on the spin of every cone, and a
        larger one has two rows a cone. "0", "x", "y" and "z" are the Pauli matrices, and "zx" is z
        on two cones times x on the spin. A third entry, such as "kx**2 + ky**2", is a polynomial up
        to the third degree that multiplies the term.
    pairing, pairing_phase: fields, for Δ = pairing exp(i pairing_phase). Giving a pairing adds the
        holes, with the Hamiltonian [[H, Δ], [Δ*, −σ_y H* σ_y]].
    vector_potential: two fields, the phases of the links along x and along y in radians. They are
        added to those for `flux`.
    regulator: a field, whose size is the mass of the lattice's second cone. By default tfmpi
        chooses it, and 0 turns it off.
    vortices: a list of (x, y) or (x, y, winding). With these, or with flux, the London phase is
        added to pairing_phase.
    fermi_energy: that of a superconductor, from which all its energies count. It is subtracted from
        the potential, and tf.self_consistent sets it.
    drive: the frequency and the harmonics, which tf.floquet sets.

    >>> model = tf.Model(tf.Lattice(21, 21), mass=[0.2, tf.Disorder(1)], sample=3)
    >>> film = tf.Model(tf.Lattice(21, 21), cones=(1, -1), terms=[("x0", 0.1)])
    >>> warped = tf.Model(tf.Lattice(21, 21), terms=[("z", 0.5, "kx**3 - 3 * kx * ky**2")])
    """

    lattice: Lattice
    scheme: str = "tangent"
    _: KW_ONLY
    wilson_mass: float = 1
    order: int = 2
    seed: int = 0
    sample: int = UngivenSample(0)
    cones: Any = (1,)
    terms: Any = ()
    vortices: Any = None
    fermi_energy: float = 0.0
    drive: tuple[float, int | None] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.lattice, Lattice):
            raise InputError("give a tf.Lattice(nx, ny).", "lattice", self.lattice)
        vars(self).update(
            scheme=check.choice("scheme", self.scheme, SCHEMES),
            wilson_mass=check.real("wilson_mass", self.wilson_mass),
            **{name: _checked_field(name, getattr(self, name)) for name in FIELDS},
            order=check.whole("order", self.order),
            seed=check.whole("seed", self.seed, least=0),
            sample=checked_sample(self.sample),
            cones=checked_cones(check.listed(self.cones)),
            terms=_checked_terms(check.listed(self.terms)),
            drive=self.drive and _checked_drive(*self.drive),
            vortices=checked_vortices(check.listed(self.vortices)),
        )
        if self.order not in RULES:
            raise InputError("give 2 or 4.", "order", self.order)
        check_system(self._undriven)
        self._system  # noqa: B018  (fields that lack the period are refused now)

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed, as in model.replace(sample=4)."""
        return self._replaced(changes)

    def refined(self, factor: float) -> Self:
        """The same sample, on a lattice whose constant is so many times smaller.

        In the units of that lattice, lengths and times are larger by the factor, and energies and
        momenta smaller. The site x of this one lies at (x + 1/2) factor − 1/2 there.

        >>> finer = tf.Model(tf.Lattice(10, 10), mass=0.2).refined(2)
        >>> finer.lattice.size, finer.mass
        ((20, 20), 0.1)
        """
        if factor == 1:
            return self
        changes = refined_arguments(for_this_task(self)._undriven, self.lattice, self.terms, factor)
        drive = self.drive and (self.drive[0] / factor, self.drive[1])
        return self._replaced(
            changes | {"drive": drive, "fermi_energy": self.fermi_energy / factor}
        )

    def fields(self, time: float = 0.0) -> Dataset:
        """The fields on (x, y) at this time, with this sample's disorder.

        They are potential, mass and flux; velocity_x, velocity_y, tilt_x and tilt_y; the regulator
        in use, with its sign; a_x and a_y, the link phases in use, which include the twists and the
        vector potential; inside, which marks the shape; term_0, term_1, ... for the terms; and for
        a superconductor, pairing and pairing_phase. With flux or vortices, that includes the London
        phase, and superflow_x and superflow_y are the gauge-invariant phase differences on the
        superconductor's links.

        >>> float(tf.Model(tf.Lattice(3, 3), mass="x").fields().mass[2, 0])
        2.0
        """
        import xarray as xr  # which is slow to import

        system = (self.replace(drive=None) if self.drive else self).system
        lines, time = range(self.lattice.nx), check.real("time", time)
        values = field_values(system, time)
        values["a_x"], values["a_y"] = system.gauge_at(time).links(lines)
        values["inside"] = system.lattice.inside(lines)
        if self.pairing is None:
            del values["pairing"], values["pairing_phase"]
        coordinates = system.rule.coordinates({"x": self.lattice.nx, "y": self.lattice.ny})
        return xr.Dataset({name: (("x", "y"), v) for name, v in values.items()}, coordinates)

    @property
    def is_random(self) -> bool:
        """Whether it has disorder."""
        return self.system.is_random

    @property
    def system(self) -> System:
        """The compiled form, with which the solvers work."""
        system = for_this_task(self)._system
        system.warn_of_changed_variables()
        return system

    @cached_property
    def _system(self) -> System:
        return as_static(self._undriven, *self.drive) if self.drive else self._undriven

    @cached_property
    def _undriven(self) -> System:
        size = self.lattice.nx, self.lattice.ny
        given: dict[str, Any] = {}
        for name, kind in FIELDS.items():
            field = self._read(name, size)
            if _is_pair(name, field):
                given |= dict(zip(kind.parts, field, strict=True))
            elif field is not None or kind.default is not None:
                given[kind.parts[0] if kind.parts else name] = field
        matrices, polynomials = [], []
        for n, (matrix, field) in enumerate(term[:2] for term in self._read("terms", size)):
            matrices.append(checked_matrix(f"terms.{n}.matrix", matrix, len(self.cones)))
            given[f"term_{n}"], momentum = field, self.terms[n][2:]
            key = f"terms.{n}.momentum"
            polynomials.append(checked_polynomial(key, *momentum) if momentum else CONSTANT)
        if check.real("fermi_energy", self.fermi_energy):
            given[f"term_{len(matrices)}"] = -self.fermi_energy
            matrices.append(SIGMA_0)
            polynomials.append(CONSTANT)
        return System(
            lattice=in_blocks(self.lattice) if self.order == 4 else self.lattice,
            order=self.order,
            scheme=self.scheme,
            wilson_mass=self.wilson_mass,
            given=given,
            seed=self.seed,
            sample=int(self.sample),
            cones=self.cones,
            matrices=tuple(matrices),
            polynomials=tuple(polynomials),
            vortices=self.vortices,
        )


def floquet(model: Model, frequency: float, harmonics: int | None = None) -> Model:
    """A static model that stands for one whose fields are periodic in time.

    Its levels are quasi-energies, and its densities of states are means over a period.

    frequency: the Ω with which all fields repeat, in units of v/a.
    harmonics: the copies of each cone that are kept on each side of the central one. By default
        they are enough for the drive.

    >>> lit = tf.Model(tf.Lattice(1, 1), vector_potential=("0.2 * cos(t)", "0.2 * sin(t)"))
    >>> tf.spectrum(tf.floquet(lit, 1), 2).energies.round(4)  # ±(√(1 + 4 · 0.2²) − 1)/2
    array([-0.0385,  0.0385])
    """
    if not isinstance(model, Model):
        raise InputError("tf.floquet takes a tf.Model(lattice, ...).", "model", type(model))
    return model.replace(drive=(frequency, harmonics))


def _checked_drive(frequency: Any, harmonics: Any) -> tuple[float, int | None]:
    if harmonics is not None:
        harmonics = check.whole("harmonics", harmonics, least=0, most=MAX_HARMONICS)
    return check.positive("frequency", frequency), harmonics


def field_values(system: System, time: float) -> dict[str, Array]:
    """On the whole lattice. They include any London phase, and then the superflow."""
    lines = range(system.lattice.nx)
    fields = system.fields | {"pairing_phase": system.pairing_phase}
    values = {name: field.on(lines, time) for name, field in fields.items()}
    values["regulator"] = system.regulator.on(lines, time).mass
    if system.london:
        flow = system.london.superflow(values["pairing_phase"], system.gauge_at(time).links(lines))
        values["superflow_x"], values["superflow_y"] = flow
    return values


def _checked_terms(given: Any) -> tuple[tuple[Any, ...], ...]:
    is_list = isinstance(given, list | tuple)
    if not is_list or not all(isinstance(t, list | tuple) and len(t) in (2, 3) for t in given):
        problem = 'give a list of pairs (matrix, field), such as [("x", 0.1)], or with a momentum '
        raise InputError(problem + 'such as [("0", 0.1, "kx**2")].', "terms", given)
    return tuple(tuple(map(check.frozen, term)) for term in given)


def _checked_field(name: str, given: Any) -> Any:
    given, kind = check.listed(given), FIELDS[name]
    if _is_pair(name, given):
        return check.frozen(given[0]), check.frozen(given[1])
    if kind.parts and not kind.may_be_one and not (given is None is kind.default):
        raise InputError('give two fields, for x and for y, such as [0, "0.01 * x"].', name, given)
    return check.frozen(given)


def _is_pair(name: str, given: Any) -> bool:
    """Where one field may stand for both, a list with disorder is a sum."""
    is_list = isinstance(given, list | tuple) or getattr(given, "ndim", 0) in (1, 3)
    if not (FIELDS[name].parts and is_list and len(given) == 2):
        return False
    return not (FIELDS[name].may_be_one and any(isinstance(part, Disorder) for part in given))

"""What tf.scattering returns."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from tfmpi import _arguments as check
from tfmpi._types import Array, Dataset
from tfmpi.errors import InputError, keys_within
from tfmpi.model.spinor import Spinor
from tfmpi.model.units import CONDUCTANCE, CURRENT, RESISTANCE
from tfmpi.parallel.slab import Slab
from tfmpi.solvers.result import OnLattice, Result, computed
from tfmpi.solvers.state import State
from tfmpi.solvers.transport import pump
from tfmpi.solvers.transport.open_pencil import States

_CONNECTED = 1e-30  # in e²/h. Below this, a conductance cannot be told from none
_MAX_CONDITION = 1e14
DRIVEN_PROBES = "a drive pumps currents into the voltage probes"


class Scattering(Result):
    """The scattering matrix between contacts, which are numbered in the order they were given."""

    _matrix: Array
    _contact: Array  # of each open mode
    _is_electron: Array
    _sideband: Array  # electrons enter only in the harmonic 0
    _frequency: float  # of a drive, or else 0
    _below: "Callable[[float], Scattering] | None"  # the same, at so much less energy
    _contacts: int
    _superconducting: list[int]  # the leads that have pairing
    _most_channels: int  # between the first two contacts, at any energy
    _slab: Slab
    _spinor: Spinor
    _states: States | None
    # Their density matrix and current for each contact, on this rank's lines.
    _own_fields: list[tuple[Array, Array]] | None

    suspicion = "a lattice artefact"

    @staticmethod
    def shown(data: Dataset, has_sweep: bool) -> list[str]:
        maps = [str(n) for n in data.filter_by_attrs(units="a/v") if data[n].long_name == n]
        resistances = [str(name) for name in data.filter_by_attrs(units=RESISTANCE)]
        numbers = [name for name in resistances if data[name].long_name == name]
        if not has_sweep and not numbers and "eigenvalues" in data:
            return ["current" if "current" in data else "eigenvalues", *maps]
        numbers = numbers or [n for n in ("conductance", "fano", "pumped_current") if n in data]
        return numbers + ["current"] * ("current" in data) + maps

    def __getstate__(self) -> dict[str, Any]:
        """All ranks that share it pickle it together, and each gets the whole."""
        gather = self._slab.gather
        fields = self._own_fields and [(gather(rho), gather(j)) for rho, j in self._own_fields]
        # The states hold the model, whose functions may not pickle.
        left_out = {"_states": None, "_below": None}
        return vars(self) | {"_slab": self._slab.whole(), "_own_fields": fields} | left_out

    @property
    @computed("source", "number of open channels", role="detail")
    def channels(self) -> list[int]:
        """The number of open channels of each contact, those of holes included."""
        return np.bincount(self._contact[self._sideband == 0], minlength=self._contacts).tolist()

    def matrix(self, to: int, source: int) -> Array:
        """The amplitudes [outgoing mode, incoming mode]. Electrons come first, and then holes."""
        rows, columns = (self._contact == number for number in self._pair(to, source))
        return np.asarray(self._matrix[rows][:, columns & (self._sideband == 0)])

    def harmonics(self, to: int) -> Array:
        """In a driven sample, the n of each row of `matrix`. That mode has the energy E + nΩ."""
        return np.asarray(self._sideband[self._contact == self._checked("to", to)])

    def transmission(self, to: int, source: int) -> float:
        """The sum of |S|² from the electrons of `source` into those of `to`."""
        return float(self._probabilities[0][self._pair(to, source)])

    def andreev(self, to: int, source: int) -> float:
        """The sum of |S|² from the electrons of `source` into the holes of `to`."""
        return float(self._probabilities[1][self._pair(to, source)])

    def eigenvalues(self, to: int, source: int) -> Array:
        """Of t†t, in descending order. Their sum is the transmission."""
        rows, columns = (self._contact == number for number in self._pair(to, source))
        t = self._matrix[rows & self._is_electron][:, columns & self._is_source]
        return np.minimum(np.linalg.svd(t, compute_uv=False) ** 2, 1) if t.size else np.empty(0)

    @property
    @computed("to source", "conductance matrix", CONDUCTANCE)
    def conductance_matrix(self) -> Array:
        """G in e²/h, with I = G V for currents into the sample. A superconductor is grounded unless
        it has leads. The first of those then stands for them all, and for the condensate."""
        electrons, holes = self._probabilities
        # What is not reflected, summed directly: a difference would lose an insulator's digits.
        others = electrons * (1 - np.eye(self._contacts))
        matrix = np.diag((others + holes).sum(axis=0)) - others + holes
        if leads := self._superconducting:
            matrix[leads] = matrix[:, leads] = 0
            matrix[:, leads[0]] = -matrix.sum(axis=1)
            matrix[leads[0]] = -matrix.sum(axis=0)
        return np.asarray(matrix)

    @property
    @computed("", "conductance", CONDUCTANCE, "conductance $G$")
    def conductance(self) -> float:
        """G[0, 0] in e²/h: the current from the first contact, with all others grounded."""
        return float(self.conductance_matrix[0, 0])

    @property
    @computed("", "Fano factor")
    def fano(self) -> float:
        """The shot noise of that current over 2eI. For two contacts it is ΣT(1 − T)/ΣT."""
        if self._frequency:
            raise InputError("tfmpi has no formula for the noise of a driven sample.", "floquet")
        is_first = self._contact == 0
        if 0 in self._superconducting:  # its current is that of all the normal contacts together
            is_first = ~np.isin(self._contact, self._superconducting)
        leaving = self._matrix[:, is_first & self._is_electron]
        passed, converted = leaving[~is_first], leaving[is_first & ~self._is_electron]
        passing = passed.conj().T @ passed
        charge = passing + 2 * converted.conj().T @ converted
        noise = np.trace(2 * charge - passing) - np.vdot(charge, charge)
        return max(float(noise.real), 0.0) / self.conductance if self.conductance else 1.0

    def resistance(self, source: int, drain: int, plus: int, minus: int) -> float:
        """(V_plus − V_minus)/I in h/e², for a current I from source to drain alone."""
        if self._frequency:
            raise InputError(f"this has no resistances, since {DRIVEN_PROBES}.", "floquet")
        names = {"source": source, "drain": drain, "plus": plus, "minus": minus}
        numbers = {name: self._checked(name, number) for name, number in names.items()}
        leads = self._superconducting
        source, drain, plus, minus = (leads[0] if n in leads else n for n in numbers.values())
        if source == drain:
            problem = (
                "the current needs two different contacts. Superconducting leads count as one."
            )
            raise InputError(problem, "drain", numbers["drain"])
        # One more node stands for the superconductor.
        links = np.pad(self._probabilities.sum(axis=0), (0, 1))
        links[-1, :-1] = self._probabilities[1].sum(axis=0)
        links[-1, leads] = 1
        parts = csgraph.connected_components(links > _CONNECTED, directed=False)[1]
        for name, number in numbers.items():
            if parts[number] != parts[source]:
                raise InputError(
                    f"contacts {source} and {number} are not connected, so this resistance does "
                    "not exist. Check the shape, and that the sample conducts at this energy.",
                    name,
                    number,
                )
        matrix, is_joined = self.conductance_matrix, parts[:-1] == parts[source]
        is_joined[leads[1:]] = False
        currents, voltages = np.zeros((2, self._contacts))
        currents[source], currents[drain] = 1, -1
        # In place of one contact's equation stands the sum of all: the superconductor takes no net
        # current. That loses no digits, however weak Andreev reflection is. Without any, or if
        # the superconductor has a lead, this contact is the ground.
        ground = np.argmax(matrix.diagonal() * is_joined)
        is_floating = parts[-1] == parts[source] and not leads
        currents[ground] = 0
        matrix[ground] = links[-1, :-1] if is_floating else np.arange(self._contacts) == ground
        matrix = matrix[is_joined][:, is_joined]
        scales = abs(matrix).max(axis=1)
        if not np.linalg.cond(matrix / scales[:, None]) < _MAX_CONDITION:
            raise InputError(
                "some contacts are connected so weakly that this resistance is lost in rounding. "
                "Check that the sample conducts at this energy, or use conductance_matrix."
            )
        voltages[is_joined] = np.linalg.solve(
            matrix / scales[:, None], currents[is_joined] / scales
        )
        return float(voltages[plus] - voltages[minus])

    @computed("source", "pumped current", CURRENT)
    def pumped_current(self) -> Array:
        """From each contact into a driven sample, if all are cold and filled up to this energy.

        All ranks that shared the sample solve it again, at energies up to one Ω lower.
        """
        if not (below := self._below) or not self._frequency or self._spinor.has_holes:
            raise InputError("this needs a model of tf.floquet without pairing, and no pickle.")
        self._slab.comm.check_in()
        return pump.pumped_current(
            self._pumped(0.5), lambda e: below(e)._pumped(1), self._frequency
        )

    def sidebands(self) -> Array:
        """How many electrons of all contacts leave in the harmonics 0, ±1, ±2, ..."""
        leaving = (abs(self._matrix[:, self._is_source]) ** 2).sum(axis=1)
        return np.bincount(np.abs(self._sideband), leaving, 1)

    def wave_functions(self, source: int) -> list[State]:
        """The states that a contact's electrons inject, one for each channel, with unit current.

        They are solved for again, by all ranks that shared the sample.
        """
        self._fields_of(source)
        if self._states is None:
            raise InputError("a pickle does not keep the single states. Call tf.scattering again.")
        return self._states.wave_functions(self._checked("source", source))

    def local_density(self, source: int, matrix: Any = None) -> Array:
        """Σ χ† matrix χ as [x, y], over those states.

        matrix: written as for a term of the model, such as "z", or else with a row for every
            component, holes included. By default it is 1 on all components.
        """
        return self._slab.gather(self._own_density(source, matrix))

    def current(self, source: int) -> Array:
        """Their particle currents to (x + 1, y) and to (x, y + 1), as [x, y, direction]."""
        return self._slab.gather(self._fields_of(source)[1])

    @computed("to source", "transmission into electrons")
    def _transmission(self) -> Array:
        return np.asarray(self._probabilities[0])

    @computed("to source", "transmission into holes")
    def _andreev(self) -> Array:
        return np.asarray(self._probabilities[1])

    @computed(
        "channel", "transmission eigenvalue", label="transmission eigenvalue $T$", has_mean=False
    )
    def _eigenvalues(self) -> Array:
        eigenvalues = self.eigenvalues(1, 0)[: self._most_channels]
        return np.pad(eigenvalues, (0, self._most_channels - len(eigenvalues)))

    @computed("source x y", "density of the injected states", "a/v", has_mean=False)
    def _injected_density(self, matrix: Any = None) -> OnLattice:
        return OnLattice(self._slab, [self._own_density(n, matrix) for n in range(self._contacts)])

    @computed(
        "source x y xy",
        "current on the links",
        label="injected current",
        has_mean=False,
        view="first",
    )
    def _current(self) -> OnLattice:
        return OnLattice(self._slab, [self._fields_of(n)[1] for n in range(self._contacts)])

    def _named_resistance(self, key: str, probes: list[int]) -> float:
        with keys_within(f"scattering.{key}"):
            return self.resistance(*probes)

    @cached_property
    def _probabilities(self) -> Array:
        """From electrons, as [into electrons or holes, to, source]."""
        members = self._contact == np.arange(self._contacts)[:, None]
        electrons, holes = 1.0 * (members & self._is_electron), 1.0 * (members & ~self._is_electron)
        from_electrons = abs(self._matrix) ** 2 @ (members & self._is_source).T
        return np.array([electrons @ from_electrons, holes @ from_electrons])

    @property
    def _is_source(self) -> Array:
        return np.asarray(self._is_electron & (self._sideband == 0))

    def _pumped(self, central_filling: float) -> Array:
        filled = np.heaviside(-self._sideband, central_filling)
        flows = (abs(self._matrix) ** 2 * np.subtract.outer(filled, filled)).sum(axis=1)
        return np.bincount(self._contact, flows, self._contacts)

    def _own_density(self, source: int, matrix: Any) -> Array:
        matrix = self._spinor.observable("matrix", matrix)
        return np.asarray(np.einsum("ab,...ba->...", matrix, self._fields_of(source)[0]).real)

    def _fields_of(self, source: int) -> tuple[Array, Array]:
        if self._own_fields is None:
            raise InputError("the states were not kept. Call tf.scattering with states=True.")
        return self._own_fields[self._checked("source", source)]

    def _pair(self, to: Any, source: Any) -> tuple[int, int]:
        return self._checked("to", to), self._checked("source", source)

    def _checked(self, key: str, contact: Any) -> int:
        return checked_contact(key, contact, self._contacts)


def checked_contact(key: str, contact: Any, count: int) -> int:
    number = check.whole(key, contact, least=0)
    if number >= count:
        raise InputError(f"there are only the contacts 0 to {count - 1}.", key, contact)
    return number

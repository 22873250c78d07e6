"""What all methods share. With an absorber γ, half of exp(−γ dt) flanks each step."""

from abc import ABC, abstractmethod
from collections.abc import Collection

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.linalg.operators import Workspace
from tfmpi.model.fields import Field
from tfmpi.model.onsite import SiteMatrices
from tfmpi.model.packet import WavePacket, field_of
from tfmpi.model.system import System
from tfmpi.parallel.slab import Slab
from tfmpi.solvers.state import density_of

_MAX_DRIFT_PER_STEP = 1e-10


class Stepper(ABC):
    """Advances the variables [own line, y, ...] of a method. For most, those are χ itself."""

    min_steps_between_checkpoints = 1
    variables_per_component = 1

    def __init__(self, system: System, slab: Slab, dt: float, space: Workspace) -> None:
        self.system, self.slab, self.dt = system, slab, dt
        self.fields_change = any(term.depends_on_time for term in system.terms)

    @classmethod
    @abstractmethod
    def refuse_unsuited(cls, system: System, dt: float) -> None: ...

    @classmethod
    @abstractmethod
    def memory(cls, system: System, dt: float, ranks: int) -> float: ...

    @abstractmethod
    def advance(self, variables: Array, first: int, last: int) -> Array:
        """From step `first` to step `last`. The given array is left as it is."""

    def check_norm(self, before: float, after: float, first: int, last: int) -> None:
        """Given the squared norm of the variables at two steps."""
        if not abs(after / before - 1) < _MAX_DRIFT_PER_STEP * (last - first):
            raise ConvergenceError(
                f"the norm changed by {after / before - 1:.1e} from step {first} to {last}."
                " Leave out any -ksp_ and -pc_ options, or tighten -ksp_rtol."
                " On an even torus or between zigzag walls, use a dt of at least 0.01."
            )

    def from_field(self, chi: Array) -> Array:
        return chi

    def to_field(self, variables: Array, step: int) -> Array:
        return variables

    def from_packet(self, packet: WavePacket) -> Array:
        return self.normalized(field_of(packet, self.system, self.slab.lines))

    def normalized(self, variables: Array) -> Array:
        norm = np.sqrt(self.slab.comm.sum(density_of(self.to_field(variables, 0)).sum()))
        if not norm > 1e-100:
            raise InputError("the packet vanishes on every site. Give it a larger width.")
        return np.asarray(variables / norm)


def fields_at(system: System, slab: Slab, time: float) -> SiteMatrices:
    """The on-site terms W on this rank's lines. A fault on any line is raised on all ranks."""
    return slab.comm.raising_together(system.onsite, slab.lines, time)


def propagator(fields: SiteMatrices, duration: float) -> SiteMatrices:
    return fields.mapped(lambda energies: np.exp(-1j * duration * energies))


def refuse_all_but(
    system: System, method: str, schemes: Collection[str], features: Collection[str]
) -> None:
    """For a method that needs a torus."""
    unsuited = [f'the "{system.scheme}" scheme'] if system.scheme not in schemes else []
    unsuited += [feature for feature in system.features() if feature not in features]
    unsuited += ["walls or shapes"] if system.lattice.has_walls else []
    if unsuited:
        raise InputError(f'this method cannot take {unsuited[0]}. Use "ksp".', "method", method)


class Absorbing:
    """Its variables have one more component: the root of what each site has absorbed. So their norm
    is conserved, and a checkpoint holds it all."""

    def __init__(self, stepper: Stepper, absorber: Field) -> None:
        self._stepper, self.slab, self.check_norm = stepper, stepper.slab, stepper.check_norm
        self._rates = absorber.on(self.slab.lines) * stepper.dt

    def from_field(self, chi: Array) -> Array:
        return np.pad(chi, [(0, 0), (0, 0), (0, 1)])

    def from_packet(self, packet: WavePacket) -> Array:
        return self.from_field(self._stepper.from_packet(packet))

    def to_field(self, variables: Array, step: int) -> Array:
        return variables[..., :-1].copy()

    def advance(self, variables: Array, first: int, last: int) -> Array:
        chi, absorbed = self.to_field(variables, first), variables[..., -1].real ** 2
        kept, lost = np.exp(-self._rates / 2)[..., None], -np.expm1(-self._rates)
        for step in range(first, last):
            absorbed += lost * density_of(chi)
            chi = self._stepper.advance(kept * chi, step, step + 1)
            absorbed += lost * density_of(chi)
            chi *= kept
        return np.concatenate([chi, np.sqrt(absorbed)[..., None]], axis=-1)

"""An absorber γ, with which H becomes H − iγ. Half of exp(−γ dt) stands on each side of a step."""

import numpy as np

from tfmpi._types import Array
from tfmpi.model.fields import Field
from tfmpi.model.packet import WavePacket
from tfmpi.solvers.evolution.stepper import Stepper
from tfmpi.solvers.state import density_of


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

"""What conserved currents must obey."""

import numpy as np


def divergence(current):
    return sum(current[..., axis] - np.roll(current[..., axis], 1, axis) for axis in (0, 1))

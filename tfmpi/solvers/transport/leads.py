"""Leads as a sample sees them, and the check that current is conserved."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, SingularMatrixError

MAX_UNITARITY_ERROR = 1e-9


class Coupling(NamedTuple):
    """The blocks of a unitary matrix between the sample's ports and the lead's open modes."""

    back: Any  # from the sample into the sample
    inject: Any  # from the open modes into the sample
    collect: Any  # from the sample into the open modes
    direct: Array  # from the open modes back into them


def refuse_loss_of_current(error: float) -> None:
    if not error < MAX_UNITARITY_ERROR:
        raise ConvergenceError(
            f"the scattering matrix misses unitarity by {error:.1e}, as on a sharp resonance. "
            "Change the energy a little."
        )


@contextmanager
def resonances_reported() -> Iterator[None]:
    try:
        yield
    except (np.linalg.LinAlgError, SingularMatrixError):
        raise ConvergenceError(
            "a part of the sample has a bound state at this energy. Change the energy a little."
        ) from None

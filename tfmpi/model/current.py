"""Currents on the links, which obey the lattice continuity equation."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from tfmpi._arguments import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.model.model import Model
from tfmpi.model.patch import Patch, Sparse
from tfmpi.model.pencil import onsite
from tfmpi.model.schemes import SCHEMES, Sine, Tangent
from tfmpi.model.walls import MOVERS, passage

_POLE_WIDTH = 1e-11


def refuse_missing_current(model: Model) -> None:
    if not issubclass(SCHEMES[model.scheme], Sine | Tangent):
        problem = "this scheme couples more than neighbours, so it has no current on the links."
    elif model.scheme == "tangent" and model._has("flux") and not model.lattice._has_walls:
        problem = "with flux on a torus this scheme has no local conservation law; walls give one."
    else:
        return
    advice = "The spin's x and y components are the current of the continuum."
    raise InputError(f"{problem}\n{advice}", "scheme", model.scheme)


def link_currents(model: Model, chi: Array, time: float) -> Array:
    """The currents that leave each site along +x and +y, for a whole field [x, y, spin]."""
    refuse_missing_current(model)
    lines = range(model.lattice.nx)
    patch = Patch(model.lattice, model._gauge_at(time), lines, 0)
    scheme, spinors = SCHEMES[model.scheme](model.wilson_mass), chi.reshape(-1, 2)
    if not isinstance(scheme, Sine):
        currents = _across_edges(patch, chi.ravel(), onsite(model, lines, time).ravel())
    else:
        currents = [
            -2 * np.sum(spinors.conj() * (translation @ spinors @ hop.T), axis=1).imag
            for translation, hop in zip(patch.translations, scheme.hops, strict=True)
        ]
    return np.stack(currents, axis=-1).reshape(chi.shape)


def _across_edges(patch: Patch, chi: Array, fields: Array) -> list[Array]:
    """On each edge, what moves forwards less what moves backwards. χ = F u gives the amplitudes."""
    passages = [passage(patch, axis) for axis in (0, 1)]
    inverses, poles = zip(*map(_inverse_mean, passages), strict=True)
    incoming = [inverse(chi) for inverse in inverses]
    # Zigzag walls let F annihilate some amplitudes. Those keep Hχ clear of infinite energies.
    h_chi = fields * chi + sum(-1j * (u @ a - a) for u, a in zip(passages, incoming, strict=True))
    for _ in range(10_000):
        largest = 0.0
        for amplitudes, pole in zip(incoming, poles, strict=True):
            excess = pole(h_chi)
            h_chi -= excess
            amplitudes -= excess / 2j
            largest = max(largest, abs(excess).max())
        if largest <= 1e-13 * abs(chi).max():
            break
    else:
        raise ConvergenceError("the current did not converge. Change the wall's angle a little.")
    return [
        abs((u @ a).reshape(-1, 2) @ forwards.conj()) ** 2
        - abs(a.reshape(-1, 2) @ backwards.conj()) ** 2
        for u, a, (forwards, backwards) in zip(passages, incoming, MOVERS, strict=True)
    ]


def _inverse_mean(u: Sparse) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """The pseudo-inverse of F = (1 + U)/2, and the projector on its null space."""
    one = sparse.identity(u.shape[0])
    solve = linalg.splu(((one + u) / 2 + _POLE_WIDTH * one).tocsc()).solve

    def pole(vector: Array) -> Array:
        return np.asarray(_POLE_WIDTH**2 * solve(solve(vector)))

    def inverse(vector: Array) -> Array:
        rough = solve(vector - pole(vector))
        for _ in range(3):
            rough -= pole(rough)
        return np.asarray(rough + _POLE_WIDTH * solve(rough))

    return inverse, pole

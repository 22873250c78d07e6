"""What conserved currents must obey."""

import numpy as np
from dense import assert_close, nearest

import tfmpi as tf


def divergence(current):
    return sum(current[..., axis] - np.roll(current[..., axis], 1, axis) for axis in (0, 1))


def check_levels_counts_steps_and_currents(model, h, seed):
    """Against the dense Hamiltonian on the sites inside."""
    inside = model.fields().inside.values
    levels, states = np.linalg.eigh(h)
    assert_close(tf.spectrum(model, 6, near=0.2).energies, nearest(levels, 6, 0.2), 1e-9)
    edges = [-1e5, -1, 0.1, 2, 1e5]
    assert list(tf.level_counts(model, edges)) == list(np.diff(levels.searchsorted(edges)))

    rng, start = np.random.default_rng(seed), np.zeros((*inside.shape, len(h) // inside.sum()))
    start[inside] = rng.normal(size=start[inside].shape)
    *_, (_, state) = tf.evolve(model, start, dt=0.3, steps=2)
    turned = ((1 - 0.15j * levels) / (1 + 0.15j * levels)) ** 2
    chi = states @ (turned * (states.conj().T @ start[inside].ravel()))
    assert_close(state.gather()[inside].ravel(), chi, 1e-10)
    growth = 2 * (chi.conj() * (h @ chi)).imag.reshape(inside.sum(), -1).sum(axis=1)
    assert_close(divergence(state.current())[inside], -growth, 1e-10 * abs(growth).max())

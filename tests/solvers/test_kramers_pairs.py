"""The shortcuts for disordered cones, against levels that are found without them."""

import numpy as np
import pytest

import tfmpi as tf
from tfmpi.solvers.progress import recording_algorithms


def dense_levels(model):
    nx, ny = model.lattice.size
    along = [
        np.fft.ifft(
            2 * np.tan(np.pi * np.fft.fftfreq(n))[:, None] * np.fft.fft(np.eye(n), axis=0), axis=0
        )
        for n in (nx, ny)
    ]
    fields = model.fields()
    h = np.kron(np.kron(along[0], np.eye(ny)), [[0, 1], [1, 0]])
    h += np.kron(np.kron(np.eye(nx), along[1]), [[0, -1j], [1j, 0]])
    h += np.kron(np.diag(fields.potential.values.ravel()), np.eye(2))
    return np.linalg.eigvalsh(h + np.kron(np.diag(fields.mass.values.ravel()), np.diag([1, -1])))


@pytest.mark.parametrize("mass", [0, 0.4])
@pytest.mark.parametrize(("count", "near"), [(1, 0), (7, 0.6), (24, 0), (70, -0.2)])
def test_the_nearest_levels_with_and_without_time_reversal(mass, count, near):
    model = tf.Model(tf.Lattice(21, 19), potential=tf.Disorder(1.5), mass=tf.Disorder(mass), seed=5)
    with recording_algorithms() as used:
        found = tf.spectrum(model, count, near=near, states=True)
    assert ("symmetry: time reversal" in used) == (not mass)
    expected = np.sort(abs(dense_levels(model) - near))[:count]
    np.testing.assert_allclose(np.sort(abs(found.energies - near)), expected, atol=1e-10)
    states = np.array([state.gather().ravel() for state in found.states])
    np.testing.assert_allclose(states @ states.conj().T, np.eye(count), atol=1e-8)

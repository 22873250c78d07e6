"""Random devices, solved both by the network and by the pencil."""

import numpy as np
import pytest
from dense import assert_close
from launch import share_small_lattices
from random_models import random_model

import tfmpi as tf
from tfmpi.solvers.progress import recording_algorithms
from tfmpi.solvers.transport.network import Network

_REAL = "symmetry: charge conjugation"


def random_device(seed):
    model = random_model(seed, (8, 7), "link", is_free=seed % 7 == 0)
    layouts = (
        ["left", "right"],
        ["top", "bottom"],
        [
            "right",
            tf.Contact("left", 0, 3),
            tf.Contact("left", 3),
            tf.Contact("top", 2, 6),
            "bottom",
        ],
        [tf.Contact("bottom", 1, 7)],
    )
    return model, 0.3 - seed % 3 / 4, layouts[seed // 2 % 4]


def whole_matrix(found, contacts):
    return np.block(
        [[found.matrix(to, n) for n in range(len(contacts))] for to in range(len(contacts))]
    )


def by_pencil(*arguments):
    """As if the network had met a resonance."""

    def resonate(*_):
        raise np.linalg.LinAlgError

    with pytest.MonkeyPatch.context() as patch, recording_algorithms() as used:
        patch.setattr(Network, "matrix", resonate)
        found = tf.scattering(*arguments, states=True)
    assert used - {_REAL, "scattering: network"} == {"scattering: pencil + multifrontal"}
    return found


def check_both_ways(model, energy, contacts):
    with recording_algorithms() as used:
        without_states = tf.scattering(model, energy, contacts)
    assert used - {_REAL} == {"scattering: network"}
    network = tf.scattering(model, energy, contacts, states=True)
    pencil, matrix = by_pencil(model, energy, contacts), whole_matrix(network, contacts)
    assert_close(whole_matrix(pencil, contacts), matrix, 1e-9)
    assert_close(whole_matrix(without_states, contacts), matrix, 1e-9)
    assert_close(matrix.conj().T @ matrix, np.eye(len(matrix)), 1e-10)
    for source in range(len(contacts)):
        assert_close(network.local_density(source), pencil.local_density(source), 1e-9)
        assert_close(network.current(source), pencil.current(source), 1e-9)
    return network.local_density(0), network.current(0)


def both_ways_for_several():
    share_small_lattices()
    return [check_both_ways(*random_device(seed)) for seed in (0, 1, 4, 5, 12, 13)]


DEVICE = """
    samples = 2
    [sweep]
    m = [0, 3]
    [lattice]
    nx = 9
    ny = 7
    boundary = { wall = "pi / 2 * (m == 0)" }
    [model]
    mass = ["m * (x == 4)", { disorder = 1 }]
    pairing = 0.1
    [scattering]
    energy = 0.3
    contacts = ["left", "Right", { side = "top", start = 2, stop = "nx - 2" }]
    resistances = { R_3 = [0, 1, 2, 1] }
    states = true
"""

"""Evolutions with an absorber."""

import numpy as np
import pytest
from dense import assert_close
from launch import on_ranks, share_small_lattices, write
from random_models import dense_model
from scipy import linalg

import tfmpi as tf


def last(*arguments, **options):
    *_, (_, state) = tf.evolve(*arguments, every=options["steps"], **options)
    return state


@pytest.mark.parametrize("method", ["ksp", "split-ksp", "split-fft"])
def test_the_evolution_is_that_of_h_minus_i_gamma(method):
    rng, model = np.random.default_rng(0), tf.Model(tf.Lattice(3, 3), mass=tf.Disorder(1))
    gamma, start = rng.random((3, 3)), rng.normal(size=(3, 3, 2))
    h = dense_model(model)[0] - 1j * np.diag(gamma.ravel().repeat(2))
    state = last(model, start, dt=0.002, steps=500, absorber=gamma, method=method)
    assert_close(state.gather().ravel(), linalg.expm(-1j * h) @ start.ravel(), 2e-4)
    assert_close(state.norm() ** 2 + state.absorbed().sum(), (start**2).sum(), 1e-10)


@pytest.mark.parametrize(("angle", "mass"), [(0, 0.2), (0.6, 0), (1.0, 0.1)])
def test_a_smooth_absorber_reflects_under_a_thousandth(angle, mass):
    k_x, k_y = 0.5 * np.cos(angle), 0.5 * np.sin(angle)
    model = tf.Model(tf.Lattice(301, 1, ("wall", k_y)), mass=mass)
    packet, absorber = (
        tf.WavePacket((120, 0), (k_x, k_y), (20, 1)),
        "0.3 * (x > 240) * ((x - 240) / 60)**2",
    )
    steps = round(320 / np.cos(angle) / 0.5)
    state = last(model, packet, dt=0.5, steps=steps, absorber=absorber)
    assert state.norm() ** 2 < 1e-3
    assert state.absorbed()[:240].sum() == 0


def absorbed_map(is_shared=False):
    if is_shared:
        share_small_lattices()
    model, packet = (
        tf.Model(tf.Lattice(20, 12, "wall"), flux=0.05),
        tf.WavePacket((9, 6), (0.5, 0), 2),
    )
    state = last(model, packet, dt=0.3, steps=30, absorber="0.2 * (x > 13)")
    return state.absorbed(), state.gather()


@pytest.mark.long
@pytest.mark.parametrize("is_shared", [False, True])
def test_two_ranks_give_the_same(is_shared):
    for shared, alone in zip(on_ranks(2, absorbed_map, is_shared), absorbed_map(), strict=True):
        assert_close(shared, alone, 1e-11)


def test_a_file_records_what_each_region_absorbs_and_goes_on(cli):
    text = """
        lattice = { nx = 120, ny = 1, boundary = ["wall", "periodic"] }
        model.mass = "0.4 * (58 <= x < 62)"
        [evolution]
        initial = { centre = [45, 0], momentum = [0.5, 0], width = [4, 1] }
        dt = 0.5
        steps = 80
        every = 40
        absorber = "0.5 * (abs(x - 59.5) > 35) * ((abs(x - 59.5) - 35) / 25)**2"
        regions = { left = "x < 60", right = "x >= 60" }
        """
    assert cli("run", write("in.toml", text))[0] == 0
    assert cli("run", "in.toml", "--set", "evolution.steps=280")[0] == 0
    assert cli("run", "in.toml", "--set", "evolution.steps=280", "-o", "whole.h5")[0] == 0
    data, whole = (tf.load(name).isel(sample=0) for name in ("in.h5", "whole.h5"))
    assert_close(data.absorbed_left, whole.absorbed_left, 1e-12)
    assert_close(data.left + data.right + data.absorbed_left + data.absorbed_right, 1, 1e-10)
    assert_close(data.absorbed + data.norm**2, 1, 1e-10)
    assert data.absorbed[-1] > 0.99 and 0.2 < data.absorbed_right[-1] < 0.5


def test_a_sweep_may_turn_the_absorber_off(cli):
    text = """
        sweep.g = [0.5, 0]
        lattice = { nx = 9, ny = 9 }
        [evolution]
        initial = { centre = [4, 4], momentum = [0.5, 0], width = 1.5 }
        dt = 0.1
        steps = 4
        absorber = "g"
        """
    assert cli("run", write("in.toml", text))[0] == 0
    assert_close(tf.load("in.h5").absorbed[:, 0, -1], [1 - np.exp(-0.4), 0], 1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"absorber": "x - 1"}, "absorber.*nowhere negative"),
        ({"absorber": "t"}, "absorber.*static"),
        ({"absorber": "1 / x"}, "absorber.*finite"),
        ({"absorber": 0.1, "method": "leapfrog"}, "cannot take an absorber"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(tf.InputError, match=message):
        tf.evolve(tf.Model(tf.Lattice(4, 4)), np.ones((4, 4, 2)), dt=0.1, steps=1, **options)

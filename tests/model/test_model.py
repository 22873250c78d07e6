import dataclasses
import math
import tracemalloc

import numpy as np
import pytest
from dense import SIGMA_X, SIGMA_Y, assert_close, curl, hamiltonian, links, nearest
from launch import on_ranks

import tfmpi as tf
from tfmpi.model.pencil import assemble
from tfmpi.parallel.comm import world
from tfmpi.parallel.slab import Slab


def values(field, size=(7, 9), **arguments):
    return (
        tf.Model(tf.Lattice(*size), potential=field, **arguments).system.fields["potential"].whole()
    )


def test_every_form_of_a_field_gives_the_same_values():
    x, y = np.indices((7, 9))
    expected = 0.5 + np.sin(x) * (y >= 2) * (y < 5)
    for form in (
        expected,
        "0.5 + sin(x) * (2 <= y < 5)",
        lambda x, y: 0.5 + np.sin(x) * (y >= 2) * (y < 5),
        lambda x, y: 0.5 + (math.sin(x) if 2 <= y < 5 else 0),
        [0.5, "where(y >= 2 and y < 5, sin(x), 0)"],
    ):
        assert_close(values(form), expected, 1e-15)


def test_a_model_is_frozen_and_keeps_its_own_arrays():
    array = np.ones((7, 9))
    model = tf.Model(tf.Lattice(7, 9), potential=array)
    array[:] = 5
    assert model.system.fields["potential"].whole().max() == 1
    assert model.replace(mass=2).system.fields["potential"].whole().max() == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.mass = 1


def test_appendix_b_stencil():
    size, centre = 7, 3
    h, p = (
        matrix.convert("dense").getDenseArray()
        for matrix in tf.matrices(tf.Model(tf.Lattice(size, size)))
    )
    d_x, metric = np.zeros((2, size, size))
    d_x[centre + 1, centre - 1 : centre + 2] = np.array([1, 2, 1]) / 8
    d_x[centre - 1] = -d_x[centre + 1]
    metric[centre - 1 : centre + 2, centre - 1 : centre + 2] = np.outer([1, 2, 1], [1, 2, 1]) / 16
    rows = slice(2 * (centre * size + centre), 2 * (centre * size + centre) + 2)
    assert_close(
        h[rows], -1j * (np.kron(d_x.ravel(), SIGMA_X) + np.kron(d_x.T.ravel(), SIGMA_Y)), 1e-15
    )
    assert_close(p[rows], np.kron(metric.ravel(), np.eye(2)), 1e-15)


@pytest.mark.parametrize("scheme", ["paper", "wilson", "sine"])
def test_levels_and_densities_are_those_of_any_other_gauge(scheme):
    rng = np.random.default_rng(1)
    a_x, a_y = (a - a.mean() for a in rng.uniform(-0.3, 0.3, (2, 7, 9)))
    flux, potential = curl(a_x, a_y), rng.uniform(-1, 1, (7, 9))
    gauge, (t_x, t_y) = rng.uniform(0, 6, (7, 9)), links((7, 9), (0.4, -0.9))
    a_x, a_y = a_x + t_x + np.roll(gauge, -1, 0) - gauge, a_y + t_y + np.roll(gauge, -1, 1) - gauge
    levels, states = np.linalg.eigh(hamiltonian(a_x, a_y, potential, scheme=scheme))
    model = tf.Model(tf.Lattice(7, 9, (0.4, -0.9)), scheme, potential=potential, flux=flux)
    found = tf.spectrum(model, 12, states=True)
    assert_close(found.energies, nearest(levels, 12), 1e-10)
    state = states[:, np.argmin(abs(levels - found.energies[3]))].reshape(7, 9, 2)
    assert_close(found.states[3].density(), (abs(state) ** 2).sum(-1), 1e-9)


@pytest.mark.parametrize("boundary", ["periodic", "wall", ("wall", 0.3), (0.3, "wall")])
def test_the_gauge_has_the_flux_that_was_asked_for(boundary):
    flux = [2 * np.pi * 3 / 63, tf.Disorder(0.5, zero_mean=True), "0.1 * t * cos(2 * pi * x / 7)"]
    model = tf.Model(tf.Lattice(7, 9, boundary), flux=flux)
    inner = tuple(slice(None if model.system.lattice.wraps(axis) else -1) for axis in (0, 1))
    for time in (0, 2):
        excess = curl(*model.system.gauge_at(time).links(range(7))) - model.system.fields[
            "flux"
        ].on(range(7), time)
        assert_close(np.exp(1j * excess[inner]), 1, 1e-12)


def test_disorder_has_the_stated_statistics():
    size = (301, 301)
    box = values(tf.Disorder(2), size)
    assert 1.999 < abs(box).max() < 2
    assert box.std() == pytest.approx(2 / np.sqrt(3), rel=0.01)
    smooth = values(tf.Disorder(2, distribution="Gaussian", correlation_length=2), size)
    assert smooth.std() == pytest.approx(2, rel=0.03)
    for axis in (0, 1):
        assert np.mean(smooth * np.roll(smooth, 2, axis)) / smooth.var() == pytest.approx(
            np.exp(-0.5), abs=0.03
        )
    local = values(tf.Disorder(1, where="x < 3", zero_mean=True))
    assert not local[3:].any() and local[:3].all() and abs(local.sum()) < 1e-14


def test_disorder_depends_on_seed_sample_field_and_term_alone():
    noise = tf.Disorder(1)
    first = values(noise)
    twisted = tf.Model(tf.Lattice(7, 9, 0.3), "wilson", potential=noise, mass=noise)
    assert np.array_equal(twisted.system.fields["potential"].whole(), first)
    for other in (
        values(noise, seed=1),
        values(noise, sample=1),
        values([0, noise]),
        twisted.system.fields["mass"].whole(),
    ):
        assert abs(np.corrcoef(first.ravel(), other.ravel())[0, 1]) < 0.5


def gathered_rows():
    smooth = tf.Disorder(
        1, distribution="gaussian", correlation_length=1.5, where="y > 1", zero_mean=True
    )
    found = []
    for lattice in (
        tf.Lattice(23, 5, 0.2),
        tf.Lattice(23, 5, ("wall", 0.2), "x + y > 3"),
        tf.Lattice(2, 5, 0.2),
    ):
        model = tf.Model(lattice, potential=[tf.Disorder(1), smooth], flux=smooth, seed=3)
        lines = Slab(world(), *lattice.size).lines
        parts = (
            model.system.fields["potential"].on(lines),
            assemble(model.system, lines).h.toarray(),
        )
        found.append([world().concatenate(part) for part in parts])
    return found


@pytest.mark.parametrize("ranks", [2, 3])
def test_disorder_and_matrices_are_the_same_on_any_number_of_ranks(ranks):
    for (field, h), (serial_field, serial_h) in zip(
        on_ranks(ranks, gathered_rows), gathered_rows(), strict=True
    ):
        assert np.array_equal(field, serial_field)
        assert_close(h, serial_h, 1e-14)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: tf.Lattice(0, 3), "nx = 0"),
        (lambda: tf.Lattice(2.5, 3), "whole number"),
        (lambda: tf.Lattice(10**5, 10**5), "32-bit"),
        (lambda: tf.Lattice(3, 3, "periodc"), '"periodic"'),
        (lambda: tf.Lattice(3, 3, shape="x > 5"), "no site is inside"),
        (lambda: tf.Model(tf.Lattice(3, 3), "tangnet"), '"tangent"'),
        (lambda: tf.Model(tf.Lattice(5, 5), flux=0.3), "2*pi*1/25"),
        (lambda: tf.Model(tf.Lattice(5, 5), flux=tf.Disorder(1)), "zero_mean"),
        (lambda: tf.Model(tf.Lattice(3, 5), mass=np.ones((5, 3))), "transposed"),
        (lambda: tf.Model(tf.Lattice(3, 5), mass="1 / x"), "inf at x = 0"),
        (lambda: tf.Model(tf.Lattice(3, 5), mass=lambda x, y: x - x.mean()), "x and y alone"),
        (lambda: tf.Lattice(9, 9, shape=lambda x, y: x < x.max()), "x and y alone"),
        (lambda: tf.Model(tf.Lattice(3, 5), mass=np.nan), "finite"),
        (lambda: tf.Model(tf.Lattice(3, 5), mass=1j), "real"),
        (lambda: tf.Model(tf.Lattice(3, 5), "slac", flux="sin(2 * pi * x / 3)"), "takes no flux"),
        (lambda: tf.Model(tf.Lattice(99, 99), "slac"), "4096"),
        (lambda: tf.Model(tf.Lattice(3, 5, "wall"), "wilson"), "no walls"),
        (lambda: tf.spectrum(tf.Model(tf.Lattice(4, 5), "paper", flux=np.pi / 10)), "nx = 4"),
        (
            lambda: tf.spectrum(tf.Model(tf.Lattice(4, 5, np.pi), "paper", flux=np.pi / 10)),
            "default",
        ),
        (lambda: tf.spectrum(tf.Model(tf.Lattice(4, 5)), 31), "only 30"),
        (lambda: tf.spectrum(tf.Model(tf.Lattice(3, 3), mass="t")), "static"),
        (lambda: tf.spectrum(tf.Model(tf.Lattice(3, 3)), 19), "only 18"),
        (lambda: tf.spectrum(tf.Model(tf.Lattice(3, 3)), 2, window=(0, 1)), "Leave out count"),
        (lambda: tf.spectrum(tf.Model(tf.Lattice(20001, 20001))), "32-bit"),
        (lambda: tf.spectrum(tf.Model(tf.Lattice(7001, 7001))), "GB"),
        (lambda: tf.spectrum(tf.Model(tf.Lattice(3, 3))).states, "states=True"),
        (
            lambda: tf.bands(tf.Model(tf.Lattice(1, 3), "paper", flux=2 * np.pi / 3), [[np.pi, 0]]),
            "pole",
        ),
    ],
)
def test_refusals(build, words):
    with pytest.raises(tf.InputError) as refusal:
        build()
    assert words in str(refusal.value)


@pytest.mark.parametrize("boundary", ["periodic", "wall", ("wall", 0.3), (0.3, "wall")])
@pytest.mark.parametrize("size", [(11, 6), (1, 5), (7, 1), (2, 2), (30, 47), (190, 181)])
def test_the_induced_gauge_solves_poissons_equation(boundary, size):
    change = np.random.default_rng(1).normal(size=size)
    change -= change.mean() * (boundary == "periodic")
    model = tf.Model(tf.Lattice(*size, boundary), flux=lambda x, y, t: t * change[x, y])
    gauge, lines = model.system.gauge_at(1.0), range(size[0])
    a_x, a_y = np.subtract(gauge.links(lines), model.system.gauge.links(lines))
    k_x, k_y = np.meshgrid(*(np.pi * np.arange(n) / n for n in size), indexing="ij")
    laplacian = -4 * (np.sin(k_x) ** 2 + np.sin(k_y) ** 2)
    laplacian[0, 0] = np.inf
    stream = np.fft.ifft2(np.fft.fft2(change) / laplacian).real
    x, y = np.indices(size) - (np.array(size)[:, None, None] - 1) / 2
    is_open = np.broadcast_to(np.array(boundary, object) == "wall", 2)
    mean = change.mean() / max(is_open.sum(), 1)
    assert_close(a_x, np.roll(stream, 1, 1) - stream - is_open[1] * mean * y, 1e-12)
    assert_close(a_y, stream - np.roll(stream, 1, 0) + is_open[0] * mean * x, 1e-12)
    assert_close(gauge.links(range(-1, 1)), np.array(gauge.links(lines))[:, [-1, 0]], 1e-13)


def test_a_changing_flux_needs_memory_only_for_a_ranks_own_lines():
    system = tf.Model(tf.Lattice(2000, 1000, "wall"), flux="1e-3 * t * sin(x + y)").system
    tracemalloc.start()
    assemble(system, range(1000, 1004), 1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000 * 1000

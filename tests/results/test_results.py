import pickle
import re
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from launch import on_ranks

import tfmpi as tf
from tfmpi.results.lock import Lock


def square(sample, a, b=0):
    return {"square": a**2 + b}


def test_a_file_that_other_readers_have_open_is_loaded():
    tf.sweep(square, {"a": [3]}, output="out.h5")
    with h5py.File("out.h5"), xr.open_dataset("out.h5", engine="h5netcdf"):
        assert tf.load("out.h5").square.item() == 9


@pytest.mark.parametrize("names", [3, [["square"]], ["sqare"]])
def test_a_wrong_argument_is_not_blamed_on_the_file(names):
    tf.sweep(square, {"a": [3]}, output="out.h5")
    with pytest.raises(tf.InputError, match=r"^names"):
        tf.load("out.h5", names)


def test_a_small_result_is_loaded_without_reading_the_large_ones():
    def bytes_read():
        return int(re.search(r"rchar: (\d+)", Path("/proc/self/io").read_text())[1])

    tf.sweep(lambda sample: {"small": 2, "large": np.ones(4 * 10**6)}, {}, output="out.h5")
    tf.load("out.h5", "small")  # imports read files too
    before = bytes_read()
    assert tf.load("out.h5", "small").small.item() == 2
    assert bytes_read() - before < 10**6


OUTSIDE = None


def helper():
    return [OUTSIDE for _ in range(1)]


def task_with_helper(sample):
    return {"count": len(helper())}


@pytest.mark.parametrize(
    "make",
    [
        lambda n: np.arange(2000) == 1000 + n,
        lambda n: [0.1, n],
        lambda n: {"width": n},
        lambda n: tf.Lattice(3, n),
        lambda n: tf.Model(tf.Lattice(3, 3), mass=[lambda x, y: x, tf.Disorder(n)]),
    ],
)
def test_a_changed_object_outside_the_task_is_named(monkeypatch, make):
    def sweep(value, samples):
        monkeypatch.setitem(globals(), "OUTSIDE", value)
        tf.sweep(task_with_helper, {}, samples=samples, output="out.h5")

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sweep(make(1), 1)
        sweep(make(1), 2)
    with pytest.warns(UserWarning, match="OUTSIDE was"):
        sweep(make(2), 3)


@pytest.mark.parametrize(
    ("first", "second", "length"),
    [
        (np.arange(-1, 1.001, 0.01), np.arange(-3, 3.001, 0.01), 601),
        (np.arange(-3, 3.001, 0.01), np.linspace(-3, 3, 601), 601),
        ([0.3, 0.1 * 3, 1], [0.1 + 0.2], 2),
        ([1e-12, 1], [1e-13, 1e-14], 4),
        ([1, 1 + 1e-12], [1 + 2e-12], 3),
    ],
)
def test_values_that_differ_by_rounding_are_one_point(first, second, length):
    for values in (first, second):
        tf.sweep(square, {"a": values}, output="out.h5")
    assert tf.load("out.h5").sizes["a"] == length


@pytest.mark.long
def test_an_output_that_is_a_link_stays_one_and_shares_its_lock():
    Path("scratch").mkdir()
    Path("out.h5").symlink_to("scratch/real.h5")
    for samples in (1, 3):
        tf.sweep(square, {"a": [2]}, samples=samples, output="out.h5")
    assert Path("out.h5").is_symlink() and tf.load("scratch/real.h5").square.count() == 3
    lock = Lock(Path("scratch/real.h5"))
    with pytest.raises(tf.InputError, match="is being written"):
        tf.sweep(square, {"a": [2]}, output="out.h5")
    lock.release()


@pytest.mark.parametrize("average", [False, True])
def test_status_tells_tasks_that_no_run_asked_for_from_unfinished_ones(cli, average):
    def sweep(a, b, samples):
        tf.sweep(square, {"a": a, "b": b}, samples=samples, output="out.h5", average=average)
        return cli("status", "out.h5")[1]

    sweep([0, 1, 2], [0, 1], 2)
    report = sweep([1, 1.5], [1], 3)
    assert "16 of 16 tasks done" in report and "asked for the other 8" in report
    assert tf.load("out.h5").requested.sum() == 16
    report = sweep([0, 1, 1.5, 2], [0, 1], 3)
    assert "24 of 24 tasks done" in report and "asked" not in report


def spectrum_of(model):
    return tf.spectrum(model, 2, states=True)


def shaped_model():
    lattice = tf.Lattice(9, 9, "wall", "hypot(x - 4, y - 4) < 4")
    return tf.Model(lattice, potential=tf.Disorder(1), mass=["0.1 * x", np.eye(9)], flux=0.1)


def pickled_spectrum():
    return pickle.dumps(spectrum_of(shaped_model()))


@pytest.mark.long
def test_copies_by_pickle_give_the_same_numbers():
    original, strip = spectrum_of(shaped_model()), tf.Graphene(4, 6, potential=tf.Disorder(1))
    copies = [spectrum_of(pickle.loads(pickle.dumps(shaped_model())))]
    copies += [pickle.loads(data) for data in (pickled_spectrum(), on_ranks(2, pickled_spectrum))]
    for copy in copies:
        assert np.allclose(copy.energies, original.energies)
        assert np.allclose(copy.local_density(), original.local_density())
        assert np.allclose(copy.states[1].current(), original.states[1].current())
    conductance = tf.transport(strip).conductance
    assert tf.transport(pickle.loads(pickle.dumps(strip))).conductance == conductance

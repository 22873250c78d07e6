"""A sweep keeps the coordinates of a task's DataArray, and gives a model its sample."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from launch import on_ranks

import tfmpi as tf
from tfmpi.parallel.comm import world

pytestmark = pytest.mark.filterwarnings("error")
ENERGIES = np.linspace(-1, 1, 5)


def labelled(sample, scale):
    coordinates = {"energy": ENERGIES, "spin": ["up", "down"]}
    return {
        "dos": xr.DataArray(np.full((5, 2), scale + sample), coordinates),
        "current": xr.DataArray([1, 2], {"energy": [0.25, 0.5]}),
        "series": pd.Series([3.0, 4.0], pd.Index([10, 20], name="length")),
        "bare": xr.DataArray(np.ones(3)),
    }


def swept(scales, average):
    tf.sweep(labelled, {"scale": scales}, samples=3, output="a.h5", average=average)


@pytest.mark.long
@pytest.mark.parametrize(("ranks", "average"), [(1, False), (1, True), (2, False)])
def test_coordinates_are_stored_and_survive_an_extension(ranks, average):
    on_ranks(ranks, swept, [1], average)
    swept([1, 2], average)
    data = tf.load("a.h5")
    mean = data.dos if average else data.dos.mean("sample")
    assert mean.sel(spin="down").integrate("energy").values.tolist() == [4, 6]
    assert (data.current.sel(current_0=0.5) == 2).all() and (data.series.sel(length=20) == 4).all()
    assert data.bare.dims[-1] == "bare_0"


def test_a_dimension_gives_way_to_a_result_or_a_sweep_of_its_name():
    def task(sample, field):
        dos = xr.DataArray(np.ones((5, 2)), {"energy": ENERGIES, "field": [0.5, 1.5]})
        return {"energy": ENERGIES, "dos": dos}

    tf.sweep(task, {"field": [1]}, output="a.h5")
    dos = tf.load("a.h5").dos
    assert (dos.dos_0 == ENERGIES).all() and dos.dos_1.values.tolist() == [0.5, 1.5]


def test_several_indices_a_plain_array_among_labelled_ones_and_a_second_coordinate():
    def task(sample):
        index = pd.MultiIndex.from_tuples([(1, "a"), (2, "b")])
        dos = xr.DataArray(np.ones(5), {"energy": ENERGIES, "bias": ("energy", ENERGIES)}, "energy")
        return {"pairs": pd.Series([1, 2], index), "dos": np.zeros(5) if sample else dos}

    with pytest.warns(UserWarning, match='"dos" loses "bias"'):
        tf.sweep(task, {}, samples=2, output="a.h5")
    data = tf.load("a.h5")
    assert data.dos.integrate("energy").values.tolist() == [2, 0]
    assert data.pairs.sel(pairs_0="(2, 'b')").values.tolist() == [2, 2]


@pytest.mark.parametrize("average", [False, True])
@pytest.mark.parametrize("other", [2 * ENERGIES, np.arange(5), [0, 1, 2, 3, np.inf]])
def test_coordinates_that_differ_between_tasks_are_not_passed_off_as_one(average, other):
    def task(sample):
        return {"dos": xr.DataArray(np.ones(5), {"energy": other if sample else ENERGIES})}

    with pytest.warns(UserWarning, match='along "energy" are not the same'):
        tf.sweep(task, {}, samples=3, output="a.h5", average=average)
    data = tf.load("a.h5")
    assert data.energy.values.tolist() == [0, 1, 2, 3, 4] and (data.dos == 1).all()


def test_a_file_with_numbered_entries_goes_on():
    """As earlier releases wrote it for a DataArray."""
    tf.sweep(lambda sample: {"dos": np.ones(5)}, {}, output="a.h5")
    dos = xr.DataArray(np.ones(5), {"energy": ENERGIES})
    with pytest.warns(UserWarning, match='along "dos_0"|the task has changed') as caught:
        tf.sweep(lambda sample: {"dos": dos}, {}, samples=2, output="a.h5")
    assert len(caught) == 2 and tf.load("a.h5").dos.sum() == 10


def test_a_model_without_a_sample_takes_its_tasks():
    def built(**more):
        return tf.Model(tf.Lattice(3, 3), potential=tf.Disorder(1), **more)

    def results(model, strip):
        return [tf.spectrum(model, 2).energies[0], tf.transport(strip).conductance]

    outside, strip = built(), tf.Graphene(4, 6, potential=tf.Disorder(1))

    def task(sample):
        assert built().sample == sample
        models = built(), outside, outside.replace(mass=0), built(sample=0)
        return {"found": [results(model, strip) for model in models]}

    tf.sweep(task, {}, samples=3, output="a.h5")
    for sample, found in enumerate(tf.load("a.h5").found.values):
        own = strip.replace(sample=sample)
        assert found.tolist() == [results(built(sample=n), own) for n in (*[sample] * 3, 0)]


def warnings_of_each_rank():
    def task(sample, nx):
        return {"exponent": tf.lyapunov(tf.Model(tf.Lattice(nx, 3), mass=0.3)).exponents}

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tf.sweep(task, {"nx": [600, 30]}, output="a.h5")
    return world().allgather([(str(each.message)[:21], each.filename) for each in caught])


@pytest.mark.long
def test_a_warning_comes_from_the_rank_that_meets_it_and_names_the_users_file():
    assert on_ranks(2, warnings_of_each_rank) == [[], [("this wire is so short", __file__)]]

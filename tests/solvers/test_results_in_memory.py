"""Every solver's result has a dataset, a mark, a repr and a figure, and a task may return it."""

import pickle

import numpy as np
import pytest
import xarray as xr
from every_solver import ARGUMENTS, SMALL
from figures import assert_readable

import tfmpi as tf

pytestmark = pytest.mark.filterwarnings("ignore:(this chain|the current depends|.*level spacing)")
PUBLIC = sorted(ARGUMENTS.keys() - {"evolution", "thermoelectric"})


def solved(name):
    return getattr(tf, name)(**{"model": SMALL} | ARGUMENTS[name])


@pytest.mark.parametrize("name", PUBLIC)
def test_one_kind_of_result(name):
    found = solved(name)
    data = found.to_dataset()
    assert all(values.long_name and values.units for values in data.data_vars.values())
    assert np.asarray(found.suspect).dtype == bool and " object at " not in repr(found)
    assert_readable(tf.plot(found))
    if not isinstance(found, np.ndarray):
        xr.testing.assert_identical(pickle.loads(pickle.dumps(found)).to_dataset(), data)
    with pytest.raises(tf.InputError, match="no such name"):
        found.to_dataset("nothing")


@pytest.mark.parametrize("name", PUBLIC)
def test_a_task_may_return_a_result(name):
    tf.sweep(lambda sample: solved(name), {}, output="out.h5")
    stored, data = tf.load("out.h5").isel(sample=0), solved(name).to_dataset()
    for variable, values in data.items():
        assert stored[variable].attrs == values.attrs
        np.testing.assert_allclose(stored[variable], values, atol=1e-12)
    assert_readable(tf.plot("out.h5"))


def test_what_is_made_of_an_array_result_is_an_ordinary_array():
    bands = solved("bands")
    assert {type(bands[0]), type(2 * bands)} == {np.ndarray} and type(bands.max()) is np.float64
    with pytest.raises(tf.InputError, match="made from a solver"):
        bands.T.to_dataset()
    assert pickle.loads(pickle.dumps(bands)).tolist() == bands.tolist()

"""A sweep whose results are known."""

import numpy as np

import tfmpi as tf


def toy(sample, a, b="p"):
    """Scalars, a complex array, and arrays whose length varies."""
    count = 1 + (7 * sample + 3 * int(a)) % 11
    return {
        "value": 10 * a + sample + len(b),
        "wave": np.exp([1j * a, 1j * sample]),
        "ragged": ("item", a + np.arange(count)),
    }


def assert_toy(path):
    data = tf.load(path)
    assert data.finished.all()
    for a in data.a.values:
        for sample in data["sample"].values:
            point, expected = data.sel(a=a, sample=sample).squeeze(), toy(sample, a)
            assert point.value == expected["value"]
            assert np.array_equal(point.wave, expected["wave"])
            assert np.array_equal(point.ragged.dropna("item"), expected["ragged"][1])
    assert data.ragged.isel(item=-1).count()

"""Files that a release wrote must open, and go on to the numbers that it gave.

format-1 has those of release a4021cf, and release-2cc1b62 those of the sections that came with it.
NAME.h5 has two samples, or is stopped at a checkpoint. NAME.whole.h5 is the same release's result
for three samples, or for the run without a stop. Never write these files again.
"""

import json
import shutil
import sys

import h5py
import numpy as np
import pytest
from dense import assert_close
from launch import ROOT, run

import tfmpi as tf

FOLDERS = [ROOT / "tests" / "data" / name for name in ("format-1", "release-2cc1b62")]
FILES = sorted(path for folder in FOLDERS for path in folder.glob("*.h5"))
INPUTS = ["spectrum", "window", "bands", "transport", "graphene", "averaged", "evolution"]
INPUTS += ["scattering", "density", "probes", "counts"]


@pytest.fixture(autouse=True)
def copies(tmp_path):
    for folder in FOLDERS:
        shutil.copytree(folder, tmp_path, dirs_exist_ok=True)


def assert_equals_the_release(name):
    found, released = tf.load(f"{name}.h5"), tf.load(f"{name}.whole.h5")
    assert found.finished.all() and found.sizes == released.sizes
    for variable in released.data_vars:
        assert found[variable].dims == released[variable].dims
        is_single = released[variable].dtype == np.float32
        assert_close(found[variable], released[variable], 1e-7 if is_single else 1e-10)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_every_number_in_the_file_is_loaded(cli, path):
    data = tf.load(path)
    with h5py.File(path) as file:
        for name in json.loads(file["tasks"].attrs["variables"]):
            assert np.array_equal(data[name], file[name], equal_nan=True)
    assert cli("status", path)[0] == 0


@pytest.mark.parametrize("name", INPUTS)
def test_more_samples(cli, name):
    code, output = cli("run", f"{name}.toml", "--set", "samples=3", "--plot")
    assert code == 0, output
    assert_equals_the_release(name)


def test_a_stopped_evolution_goes_on_from_its_checkpoint(cli):
    early = tf.load("stopped.h5").field.dropna("time")
    code, output = cli("run", "stopped.toml")
    assert code == 0, output
    assert_equals_the_release("stopped")
    assert np.array_equal(tf.load("stopped.h5").field[:, :3], early)


def test_a_script_is_extended_without_a_warning():
    code, output = run([sys.executable, "-W", "error::UserWarning", "script.py", 3, "script.h5"])
    assert code == 0 and "2 of 2 tasks" in output, output
    assert_equals_the_release("script")


def test_a_key_that_the_file_lacks_counts_as_its_default(cli):
    with h5py.File("transport.h5", "r+") as file:
        settings = json.loads(file.attrs["input"])
        del settings["seed"], settings["model"]["mass"], settings["transport"]["method"]
        file.attrs["input"] = json.dumps(settings)
    code, output = cli("run", "transport.toml", "--set", "model.mass=0.1")
    assert code == 2 and "model.mass was 0 and is now 0.1" in output
    spelled_out = 'model.potential={ disorder = 3, distribution = "box" }'
    assert cli("run", "transport.toml", "--set", "samples=3", "--set", spelled_out)[0] == 0
    assert_equals_the_release("transport")

"""Files that a release wrote must open, and go on to the numbers that it gave, or not at all.

format-1 has those of release a4021cf, and each other folder those of what came with its release.
NAME.h5 has two samples, or is stopped at a checkpoint. NAME.whole.h5 is the same release's result
for three samples, or for the run without a stop. Never write these files again.
"""

import json
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from dense import assert_close
from launch import ROOT, run

import tfmpi as tf

NAMES = "format-1", "release-2cc1b62", "release-e57fe85"
FOLDERS = [ROOT / "tests" / "data" / name for name in NAMES]
FILES = sorted(path for folder in FOLDERS for path in folder.glob("*.h5"))
UNCHANGED = ["transport", "graphene", "averaged", "evolution", "counts", "green"]
UNCHANGED += ["lyapunov", "wire"]
BY_THE_PAPER = {"window": "regulator", "bands": "regulator"}
BY_THE_PAPER |= {"field": "regulator", "heavy": "limited to 2", "insulator": "an insulator"}
BY_THE_PAPER |= {"equilibrium": "the spin"}
CHANGED = BY_THE_PAPER | {"spectrum": "regulator", "stopped": "regulator", "junction": "London"}
CHANGED |= {"scattering": "another term", "regulator": "another term", "conductivity": "Hall"}
CHANGED |= {"thermoelectric": "refined", "chain": "number of particles", "optical": "series"}
CHANGED |= {"density": "series", "probes": "series"}


@pytest.fixture(autouse=True)
def copies(tmp_path):
    for folder in FOLDERS:
        shutil.copytree(folder, tmp_path, dirs_exist_ok=True)


def assert_equals_the_release(name):
    found, released = tf.load(f"{name}.h5"), tf.load(f"{name}.whole.h5")
    assert found.finished.all() and found.sizes == released.sizes
    remeasured = {"suspect"} if name == "equilibrium" else set()  # as the changelog says
    for variable in released.keys() - remeasured:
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


@pytest.mark.parametrize("name", UNCHANGED)
def test_more_samples(cli, name):
    code, output = cli("run", f"{name}.toml", "--set", "samples=3", "--plot")
    assert code == 0, output
    assert_equals_the_release(name)


@pytest.mark.parametrize(("name", "cause"), CHANGED.items())
def test_a_run_whose_numbers_would_change_is_left_as_it_is(cli, name, cause):
    before = Path(f"{name}.h5").read_bytes()
    former_default = ["--set", "monte_carlo.dt=0.1"] * (name == "chain")
    code, output = cli("run", f"{name}.toml", "--set", "samples=3", *former_default)
    assert code == 2 and cause in output and "CHANGELOG" in output, output
    assert Path(f"{name}.h5").read_bytes() == before
    assert cli("plot", f"{name}.h5")[0] == 0


@pytest.mark.parametrize("name", BY_THE_PAPER)
def test_the_papers_scheme_goes_on_with_such_a_run(cli, name):
    code, output = cli("run", f"{name}.toml", "--set", "samples=3", "--set", "model.scheme='paper'")
    assert code == 0, output
    assert_equals_the_release(name)
    assert tf.load_model(f"{name}.h5").scheme == "paper"
    assert cli("run", f"{name}.toml")[0] == 2


@pytest.mark.parametrize(
    ("name", "point"),
    [("field", {}), ("heavy", {}), ("junction", {}), ("spectrum", {"scheme": "tangent"})],
)
def test_the_model_is_the_one_that_the_file_meant(name, point):
    stored = tf.load(f"{name}.h5").energies.sel(sample=1, **point)
    found = tf.spectrum(tf.load_model(f"{name}.h5", 1, **point), len(stored))
    assert_close(found.energies, stored, 1e-10)


def test_a_regulator_keeps_its_size_and_kubo_its_link_form():
    with pytest.warns(UserWarning, match="another regulator"):
        model = tf.load_model("regulator.h5")
    assert (model.scheme, model.regulator) == ("link", 0.2)
    assert tf.load_model("conductivity.h5").scheme == "link"


@pytest.mark.long
def test_a_script_whose_numbers_would_change_is_refused():
    before = Path("magnet.h5").read_bytes()
    code, output = run([sys.executable, "magnet.py", 3, "magnet.h5"], 2)
    assert code and "energies differs at field = 0.1" in output, output
    assert Path("magnet.h5").read_bytes() == before


def test_a_stopped_evolution_goes_on_from_its_checkpoint(cli):
    early = tf.load("stopped.h5").field.dropna("time")
    code, output = cli("run", "stopped.toml", "--set", "model.scheme='paper'")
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

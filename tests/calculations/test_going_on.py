"""From one result to the next: its model, a state in it, and more steps."""

import shutil
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from dense import assert_close
from launch import ROOT, TFMPI, run, write

import tfmpi as tf

MODEL = """
    samples = 2
    seed = 5
    [sweep]
    L = [7, 9]
    [lattice]
    nx = "L"
    ny = 5
    [model]
    potential = { disorder = "L / 9" }
"""
EVOLUTION = """
    [parameters]
    n = 25
    [evolution]
    dt = 0.25
    steps = "n"
    every = 10
    density = false
    initial = { centre = [3, 2], momentum = [0.6, 0.1], width = 1.5 }
"""


def assert_same_results(first, second):
    first, second = tf.load(first), tf.load(second)
    assert first.finished.all() and first.sizes == second.sizes
    for name in {*second.data_vars, "time"}:
        assert_close(first[name], second[name], 1e-11)


def test_the_model_behind_a_task(cli):
    Path("inputs").mkdir()
    np.save("inputs/m.npy", mass := np.arange(5.0)[None].repeat(7, 0) / 9)
    text = MODEL + 'mass = { file = "m.npy" }\n[spectrum]\ncount = 4'
    assert cli("run", write("inputs/in.toml", text.replace('nx = "L"', "nx = 7")))[0] == 0
    model = tf.load_model("in.h5", sample=1, L=9)
    assert_close(model.fields().mass, mass, 0)
    assert_close(tf.spectrum(model, 4).energies, tf.load("in.h5").energies[1, 1], 1e-13)
    for point, words in (({}, "L=7"), ({"L": 8}, "7, 9"), ({"L": 7, "sample": 2}, "0 to 1")):
        with pytest.raises(tf.InputError, match=words):
            tf.load_model("in.h5", **point)
    np.save("inputs/m.npy", 2 * mass)
    with pytest.raises(tf.InputError, match="changed"):
        tf.load_model("in.h5", L=9)


@pytest.mark.parametrize("name", ["transport", "graphene"])
def test_the_model_behind_a_released_result(name):
    path = ROOT / "tests" / "data" / "format-1" / f"{name}.h5"
    task = tf.load(path).conductance
    task = task.isel(dict.fromkeys(task.dims, -1))
    point = {dim: task[dim].item() for dim in task.coords if dim != "finished"}
    energy = tomllib.loads(path.with_suffix(".toml").read_text())["transport"].get("energy", 0)
    assert_close(tf.transport(tf.load_model(path, **point), energy).conductance, task, 1e-10)


def test_an_evolution_starts_from_a_stored_state(cli):
    assert cli("run", write("levels.toml", MODEL + "[spectrum]\ncount = 3\nstates = true"))[0] == 0
    text = MODEL + "[evolution]\ndt = 0.5\nsteps = 2\nfield = true\ninitial = { file = %s }"
    write("in.toml", text % '"levels.h5", select = { L = "L", level = 2 }')
    assert cli("run", "in.toml")[0] == 0
    levels, first = tf.load("levels.h5").isel(level=2), tf.load("in.h5")
    phase = (1 - 0.25j * levels.energies) / (1 + 0.25j * levels.energies)  # of Crank-Nicolson
    assert_close(first.field[:, :, -1], levels.states * phase**2, 1e-9)
    assert cli("run", write("next.toml", text % '"in.h5", select = { L = "L" }'))[0] == 0
    assert_close(tf.load("next.h5").field[:, :, -1], levels.states * phase**4, 1e-9)
    code, output = cli("check", write("next.toml", text % '"levels.h5", select = { L = "L" }'))
    assert code == 2 and "select = { level = 0 }" in output
    with h5py.File("levels.h5", "r+") as file:
        file["states"][0, 0, 2, 0, 0, 0] = 0
    assert "damaged" in cli("check", "in.toml")[1]


@pytest.mark.parametrize(
    "changes",
    [
        ["model.mass=0.1 * sin(t)"],
        ["evolution.method=leapfrog", "evolution.density=true"],
        ["evolution.dt=L / 40"],
        ["evolution.steps=n + L"],
    ],
)
def test_an_evolution_goes_on_when_steps_is_raised(cli, changes, monkeypatch):
    command = ["run", write("in.toml", MODEL + EVOLUTION), *(f"--set={c}" for c in changes)]
    assert cli(*command, "--set", "n=60", "-o", "whole.h5")[0] == cli(*command)[0] == 0
    # It must not come back to the beginning.
    monkeypatch.delattr("tfmpi.solvers.evolution.evolve.Integrator.begin")
    for steps in (40, 60):
        code, output = cli(*command, "--set", f"n={steps}")
        assert code == 0 and "warning" not in output
    assert_same_results("in.h5", "whole.h5")
    assert "n was 60 and is now 25" in cli(*command)[1]
    assert "leaves out" in cli(*command, "--set", "n=70", "--set", "L=[7]")[1]
    assert "seed" in cli(*command, "--set", "n=70", "--set", "seed=1")[1]
    assert_same_results("in.h5", "whole.h5")


@pytest.mark.long
def test_merged_shards_go_on_on_two_ranks(cli):
    command = "run", write("in.toml", MODEL + EVOLUTION)
    assert cli(*command, "--set", "n=33", "-o", "whole.h5")[0] == 0
    assert cli(*command, "--shard", "0/2")[0] == cli(*command, "--shard", "1/2")[0] == 0
    assert cli("merge", *Path().glob("in.shard*"))[0] == 0
    code, output = run([*TFMPI, *command, "--set", "n=33", "--ranks-per-task", 2], 2)
    assert code == 0 and "warning" not in output, output
    assert_same_results("in.h5", "whole.h5")


def test_a_released_evolution_has_no_last_state_and_starts_again(cli):
    shutil.copytree(ROOT / "tests" / "data" / "format-1", ".", dirs_exist_ok=True)
    command = "run", "evolution.toml", "--set", "evolution.steps=47"
    code, output = cli(*command)
    assert code == cli(*command, "-o", "whole.h5")[0] == 0 and "starts again" in output
    assert_same_results("evolution.h5", "whole.h5")

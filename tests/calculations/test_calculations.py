import json
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from dense import assert_close
from launch import ROOT, run, write

import tfmpi as tf

MODEL = '[sweep]\nV = [1, 2, 3]\n[lattice]\nnx = 15\nny = 15\n[model]\npotential = "V * x"\n'


def test_a_new_calculation_is_one_file():
    shutil.copy(Path(__file__).with_name("toy_calculation.py"), "toy.py")
    write("in.toml", f"{MODEL}[moments]\nhighest = 1")
    Path("steps.py").write_text("""
import tfmpi as tf
from tfmpi.cli import main
from toy import moments
print(moments(tf.Model(tf.Lattice(3, 1), potential='x')))
assert main(["run", "in.toml"]) == main(["run", "in.toml", "--set", "V=[3, 4]"]) == 0
assert main(["run", "in.toml", "--set", "moments.highest=2"]) == 2
assert main(["check", "in.toml", "--set", "moments.higest=2"]) == 2
panel, curves, *maps = tf.plot("in.h5").axes
print(panel.get_ylabel(), panel.lines[0].get_ydata().tolist())
print(curves.get_xlabel(), curves.lines[3].get_label(), curves.lines[3].get_ydata().tolist())
image = maps[1].images[0]
print(maps[1].get_title(), image.colorbar.ax.get_ylabel(), image.get_array()[0, 0], image.cmap.name)
""")
    code, output = run([sys.executable, "steps.py"])
    assert code == 0, output
    for words in (
        "1 of 1 tasks in",
        "Moments(peak=2., moments=[1.  ",
        "highest was 1",
        'Did you mean "highest"',
    ):
        assert words in output
    assert r"highest potential  [$\hbar v/a$] [14.0, 28.0, 42.0, 56.0]" in output
    assert "power V = 4 [1.0, 28.0]" in output
    assert r"V = 4 potential above its mean  [$\hbar v/a$] -28.0 RdBu_r" in output
    assert_close(tf.load("in.h5").moments[:, 0], [[1, 7], [1, 14], [1, 21], [1, 28]], 1e-13)


def test_units_and_long_names_are_in_the_file(cli):
    section = "[evolution]\ndt = 1\nsteps = 1\ninitial = { eigenstate = 0 }"
    assert cli("run", write("in.toml", MODEL + section))[0] == 0
    with xr.open_dataset("in.h5", engine="h5netcdf") as plain:
        for data in (plain, tf.load("in.h5")):
            assert data.position.attrs == {"long_name": "mean position", "units": "a"}
            assert data.time.units == "a/v" and all(v.units for v in data.data_vars.values())


def solver_of(path):
    with h5py.File(path) as file:
        return json.loads(file.attrs["solver"])


@pytest.mark.parametrize(
    ("section", "backend", "algorithms"),
    [
        ("[spectrum]", "petsc", ["count: multifrontal", "spectrum: slepc + multifrontal"]),
        ("[spectrum]\ncount = 400", "scipy", ["spectrum: dense"]),
        ("[transport]", "scipy", ["transport: network"]),
    ],
)
@pytest.mark.long
def test_the_result_records_the_algorithm_which_monitoring_leaves_alone(
    cli, section, backend, algorithms
):
    arguments = "run", write("in.toml", MODEL + section), "--set", "V=[0.01]"
    assert cli(*arguments)[0] == 0
    assert solver_of("in.h5") == {"backend": backend, "options": {}, "algorithms": algorithms}
    assert run([sys.executable, "-m", "tfmpi", *arguments, "-o", "log.h5", "-log_view"])[0] == 0
    assert solver_of("log.h5")["algorithms"] == algorithms
    assert tf.load("log.h5").equals(tf.load("in.h5"))


def test_the_readmes_job_runs_on_slepc_and_may_go_on_with_block_lanczos(cli):
    arguments = "run", ROOT / "inputs" / "landau.toml", "--set", "w=12"

    def eigensolvers():
        used = solver_of("landau.h5")["algorithms"]
        return {name.split(" + ")[-2].split()[-1] for name in used if name.startswith("spectrum")}

    assert cli(*arguments, "--set", "samples=1")[0] == 0
    assert eigensolvers() == {"slepc"}
    assert (
        cli(*arguments, "--set", "samples=2", "--set", "spectrum.eigensolver=block-lanczos")[0] == 0
    )
    assert eigensolvers() == {"slepc", "block-lanczos"}


@pytest.mark.long
def test_options_given_to_main_reach_petsc_for_that_call_alone(cli):
    arguments = "run", write("in.toml", MODEL + "[spectrum]"), "--set", "V=[0.01]"
    assert cli(*arguments, "-st_pc_type", "lu", "-o", "with.h5")[0] == cli(*arguments)[0] == 0
    assert solver_of("with.h5")["options"] == {"st_pc_type": "lu"}
    assert "spectrum: slepc + mumps" in solver_of("with.h5")["algorithms"]
    assert solver_of("in.h5")["options"] == {}
    first = f"from tfmpi.cli import main; main({[*arguments, '-o', 'first.h5', '-eps_view']})"
    assert "krylovschur" in run([sys.executable, "-c", first])[1]
    assert np.allclose(tf.load("first.h5").energies, tf.load("in.h5").energies)

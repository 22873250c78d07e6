"""The job scripts, submitted for real:  .ci/with-slurm ./with-env pytest -m slurm"""

import shutil
from pathlib import Path

import pytest
from dense import assert_close
from launch import ROOT, TFMPI, run, wait_until, write

import tfmpi as tf

pytestmark = pytest.mark.slurm

ENSEMBLE = """
    samples = %d
    [lattice]
    nx = 21
    ny = 63
    [model]
    potential = { disorder = 3 }
    [transport]
"""
LARGE = """
    [lattice]
    nx = 61
    ny = 61
    [model]
    flux = { disorder = 0.3, zero_mean = true }
    [spectrum]
    count = 16
    states = true
"""


@pytest.fixture
def submit():
    jobs = []

    def submitted(script, input_file, *options):
        site = ["--parsable", "--account=test", "--partition=debug", "--nodes=1", *options]
        code, output = run(
            ["sbatch", *site, ROOT / "jobscripts" / script, input_file, "--overwrite"]
        )
        assert code == 0, output
        jobs.append(output.split()[-1])
        return jobs[-1]

    yield submitted
    run(["scancel", *jobs])


def state(job):
    return run(["squeue", "--noheader", "--format=%T", "--jobs", job])[1].strip()


def wait_for_success(job):
    wait_until(lambda: not state(job), 200, pause=0.5)
    codes = [
        word
        for word in run(["scontrol", "show", "job", job])[1].split()
        if word.startswith("ExitCode")
    ]
    assert set(codes) == {"ExitCode=0:0"}, [log.read_text() for log in Path().glob("slurm-*.out")]


def assert_equals_a_plain_run(cli, input_file):
    assert cli("run", input_file, "-o", "plain.h5")[0] == 0
    assert tf.load(Path(input_file).with_suffix(".h5")).equals(tf.load("plain.h5"))


def test_an_ensemble_stops_requeues_itself_and_finishes(submit, cli):
    job = submit("ensemble.sbatch", write("my run.toml", ENSEMBLE % 1500), "--ntasks-per-node=2")
    wait_until(
        lambda: Path("my run.h5").exists() and tf.load("my run.h5").finished.any(), pause=0.3
    )
    assert run(["scancel", "--signal=USR1", job])[0] == 0  # as Slurm does before the wall time
    wait_until(lambda: state(job) == "PENDING", pause=0.3)
    assert not tf.load("my run.h5").finished.all()
    assert run(["scontrol", "update", f"JobId={job}", "StartTime=now"])[0] == 0
    wait_for_success(job)
    log = Path(f"slurm-{job}.out").read_text()
    assert "stopped by SIGUSR1" in log and "1500 of 1500 tasks in" not in log
    assert_equals_a_plain_run(cli, "my run.toml")


def test_one_system_shared_by_all_ranks(submit, cli):
    wait_for_success(submit("large.sbatch", write("large.toml", LARGE), "--ntasks-per-node=2"))
    assert cli("run", "large.toml", "-o", "plain.h5")[0] == 0
    shared, plain = tf.load("large.h5"), tf.load("plain.h5")
    assert_close(shared.energies, plain.energies, 1e-10)
    assert_close(abs(shared.states), abs(plain.states), 1e-7)


def test_an_array_of_shards(submit, cli):
    wait_for_success(
        submit("array.sbatch", write("array.toml", ENSEMBLE % 20), "--array=0-2", "--ntasks=1")
    )
    assert cli("merge", *Path().glob("array.shard-*.h5"))[0] == 0
    assert_equals_a_plain_run(cli, "array.toml")


def test_plain_srun_is_found_to_be_the_wrong_launcher():
    assert shutil.which("srun")
    code, output = run(
        ["srun", "--mpi=none", "-n", 2, *TFMPI, "run", write("in.toml", ENSEMBLE % 2)]
    )
    assert code == 2 and output.count("separate copies") == 1 and not Path("in.h5").exists()

"""The job scripts, submitted for real:  .ci/with-slurm ./with-env pytest -m slurm"""

import json
import os
import pty
import re
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from dense import assert_close
from launch import ROOT, TFMPI, catches, run, started, wait_until, write

import tfmpi as tf
from tfmpi.parallel.watchdog import GRACE_PERIOD
from tfmpi.results import lock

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
        if script != "array.sbatch":
            options = ("--ntasks-per-node=1", *options)
        site = ["--parsable", "--account=test", "--partition=debug", *options]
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


def wait_for_a_result(path):
    wait_until(lambda: Path(path).exists() and tf.load(path).finished.any(), pause=0.3)


def start_again(job):
    """A requeued job would wait for two minutes."""
    wait_until(lambda: state(job) == "PENDING", 100, pause=0.3)
    # The last run's steps have the same numbers, and would remove the sockets of the new ones.
    spool = Path(os.environ["SLURM_CONF"]).parent
    wait_until(lambda: not any(spool.glob(f"node?/*[._]{job}.*")), pause=0.1)
    time.sleep(2)
    assert run(["scontrol", "update", f"JobId={job}", "StartTime=now"])[0] == 0
    wait_until(lambda: state(job) != "PENDING", pause=0.1)


def ranks_of(job):
    """The processes that Slurm has started for the job's step."""
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            variables = (folder / "environ").read_bytes().split(b"\0")
            is_ours = f"SLURM_CONF={os.environ['SLURM_CONF']}".encode() in variables
            is_in_step = f"SLURM_JOB_ID={job}".encode() in variables and b"PMI_SIZE=2" in variables
            if is_ours and is_in_step and b"run" in (folder / "cmdline").read_bytes().split(b"\0"):
                found.append(int(folder.name))
    return found


@contextmanager
def slurm_setting(line):
    path = Path(os.environ["SLURM_CONF"])
    before = path.read_text()
    try:
        path.write_text(f"{before}{line}\n")
        assert run(["scontrol", "reconfigure"])[0] == 0
        yield
    finally:
        path.write_text(before)
        run(["scontrol", "reconfigure"])


@pytest.mark.parametrize("kills", [0, 1])
def test_an_ensemble_stops_requeues_itself_and_finishes(submit, cli, kills):
    with slurm_setting(f"KillOnBadExit={kills}"):
        job = submit("ensemble.sbatch", write("my run.toml", ENSEMBLE % 1500))
        wait_for_a_result("my run.h5")
        assert run(["scancel", "--signal=USR1", job])[0] == 0  # as Slurm does before the wall time
        wait_until(lambda: state(job) == "PENDING", pause=0.3)
    assert not tf.load("my run.h5").finished.all()
    start_again(job)
    wait_for_success(job)
    log = Path(f"slurm-{job}.out").read_text()
    assert "stopped by SIGUSR1" in log and "1500 of 1500 tasks in" not in log
    assert_equals_a_plain_run(cli, "my run.toml")
    assert not list(Path().glob(".tfmpi-*"))


def test_a_real_wall_time_stops_a_job_that_then_goes_on(submit):
    limit = "--time=1", "--signal=USR1@5"
    job = submit("ensemble.sbatch", write("in.toml", ENSEMBLE % 10**5), *limit)
    wait_for_a_result("in.h5")
    start_again(job)
    done = tf.load("in.h5").finished.sum()
    assert done > 100 and "tfmpi: stopped by" in Path(f"slurm-{job}.out").read_text()
    wait_until(lambda: tf.load("in.h5").finished.sum() > done, pause=1)


def test_a_killed_rank_ends_the_job_which_is_not_requeued(submit):
    job = submit("ensemble.sbatch", write("in.toml", ENSEMBLE % 10**5))
    wait_for_a_result("in.h5")
    os.kill(max(ranks_of(job)), signal.SIGKILL)
    # After Slurm's SIGTERM, the other rank may wait for a safe point for its whole grace period.
    wait_until(lambda: not state(job), GRACE_PERIOD + 30, pause=0.3)
    assert "JobState=FAILED" in run(["scontrol", "show", "job", job])[1]


def test_a_job_that_is_always_warned_as_it_starts_gives_up(submit):
    Path("in.h5").write_text("which --overwrite discards, however early the first warning comes")
    job = submit("ensemble.sbatch", write("in.toml", ENSEMBLE % 10**5))
    for attempt in range(3):
        if attempt:
            start_again(job)
        wait_until(lambda: len(ranks_of(job)) == 2, pause=0)
        if attempt:  # the first warning may come before Python runs at all
            wait_until(lambda: all(catches(pid, signal.SIGUSR1) for pid in ranks_of(job)), pause=0)
        for pid in ranks_of(job):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGUSR1)
    wait_until(lambda: not state(job), pause=0.3)
    log = Path(f"slurm-{job}.out").read_text()
    assert log.count("stopped by SIGUSR1") >= 2 and "3 runs in a row" in log, log
    assert not tf.load("in.h5").finished.any() and not list(Path().glob(".tfmpi-*"))


@pytest.mark.parametrize("plugin", ["none", "pmi2"])
def test_a_plain_run_in_an_interactive_shell(plugin):
    screen, terminal = pty.openpty()
    command = ["timeout", "-k", "5", "60", "srun", f"--mpi={plugin}", "-n", "2", "--pty", "bash"]
    with subprocess.Popen(command, stdin=terminal, stdout=terminal, stderr=terminal) as shell:
        time.sleep(1)
        line = " ".join([*TFMPI, "run", write("in.toml", ENSEMBLE % 2)])
        os.write(screen, f"{line} >log 2>&1; exit\n".encode())
    assert shell.returncode == 0 and tf.load("in.h5").finished.all(), Path("log").read_text()


def test_the_lock_asks_slurm_and_in_doubt_keeps_out():
    command = [*TFMPI, "run", write("in.toml", ENSEMBLE % 2)]

    def is_refused(job, step, env=None):
        holder = {"host": "node2", "pid": 1, "job": job, "step": step, "restarts": 0}
        Path("in.h5.lock").write_text(json.dumps(holder))
        code, output = run(command, env=env)
        assert code == 0 or "delete in.h5.lock" in output, output
        return code == 2

    with started(["srun", "-n", 1, "sh", "-c", "echo $SLURM_JOB_ID; exec sleep 100"]) as step:
        job = step.stdout.readline().strip()
        assert is_refused(job, "0") and not is_refused(job, "7")
        run(["scancel", job])
        wait_until(lambda: not state(job), pause=0.3)
    Path("broken.conf").write_text("no such setting\n")
    assert is_refused(job, "0", env={"SLURM_CONF": str(Path("broken.conf").absolute())})
    assert not is_refused(job, "0") and not is_refused("999999", None)


def test_the_lock_of_an_arrays_last_element_is_free_while_others_run():
    wrapped = "srun sleep $((60 - 60 * SLURM_ARRAY_TASK_ID))"
    job = run(["sbatch", "--parsable", "--array=0-1", "--wrap", wrapped])[1].strip()
    try:
        listing = ["squeue", "--noheader", "--states=all", "--format=%K %T %A", "--jobs", job]
        wait_until(
            lambda: {"0 RUNNING", "1 COMPLETED"} <= set(re.findall(r"\d \w+", run(listing)[1])),
            pause=0.3,
        )
        sibling = re.search(r"0 RUNNING (\d+)", run(listing)[1])[1]
        wait_until(
            lambda: run(["squeue", "--noheader", "--steps", "--jobs", sibling])[1].count(".0 "),
            pause=0.3,
        )
        for number, is_alive in ((job, False), (sibling, True)):
            holder = {"host": "node2", "job": number, "step": "0", "restarts": 0}
            assert lock._is_alive(holder, True) == is_alive
    finally:
        run(["scancel", job])


@pytest.mark.parametrize(
    ("script", "option"),
    [("ensemble.sbatch", "--export=NONE"), ("large.sbatch", "--mem-per-cpu=1G")],
)
def test_usual_options_of_sbatch(submit, script, option):
    wait_for_success(submit(script, write("in.toml", LARGE), option))
    assert tf.load("in.h5").finished.all()


def test_a_slurm_that_does_not_tell_the_number_of_tasks(submit):
    write("unset.sh", "unset SLURM_NTASKS SLURM_NPROCS")  # which bash reads before any script
    option = f"--export=ALL,BASH_ENV={Path('unset.sh').absolute()}"
    wait_for_success(submit("large.sbatch", write("in.toml", LARGE), option))
    assert tf.load("in.h5").finished.all()


def test_one_system_shared_by_all_ranks(submit, cli):
    wait_for_success(submit("large.sbatch", write("large.toml", LARGE)))
    assert cli("run", "large.toml", "-o", "plain.h5")[0] == 0
    shared, plain = tf.load("large.h5"), tf.load("plain.h5")
    assert_close(shared.energies, plain.energies, 1e-10)
    assert_close(abs(shared.states), abs(plain.states), 1e-7)


def test_an_array_of_shards(submit, cli):
    wait_for_success(
        submit("array.sbatch", write("array.toml", ENSEMBLE % 20), "--array=0-2", "--ntasks=2")
    )
    assert cli("merge", *Path().glob("array.shard-*.h5"))[0] == 0
    assert_equals_a_plain_run(cli, "array.toml")


def test_plain_srun_is_found_to_be_the_wrong_launcher():
    assert shutil.which("srun")
    code, output = run(
        ["srun", "--mpi=none", "-n", 2, *TFMPI, "run", write("in.toml", ENSEMBLE % 2)]
    )
    assert code == 2 and output.count("separate copies") == 1 and not Path("in.h5").exists()

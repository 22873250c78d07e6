"""Signals that come too early for a safe point, or to a job that never reaches one."""

import os
import signal
import time
from pathlib import Path

import pytest
from input_files import TINY
from launch import TFMPI, catches, family, finish, run, script, started, wait_until, write

import tfmpi as tf

STUCK = """
    from petsc4py import PETSc

    def task(sample):
        if sample in (0, 2):
            return {"value": 1}
        if sample == 1:
            open("stuck", "w").close()
            PETSc.Vec().createMPI(4).norm()  # which waits for the other rank, inside PETSc
        time.sleep(1000)

    tf.sweep(task, {}, samples=4, output="out.h5")
"""


@pytest.mark.parametrize("second", [True, False])
@pytest.mark.long
def test_a_job_that_is_stuck_in_petsc_ends_after_sigterm(second):
    with started(script(STUCK), 2) as job:
        wait_until(Path("stuck").exists)
        job.terminate()
        time.sleep(1)
        assert job.poll() is None
        if second:
            job.terminate()
        code, output = finish(job, 15 if second else 45)
    assert code != 0 and ("second signal" if second else "no safe point") in output, output
    assert tf.load("out.h5").finished[0]


@pytest.mark.long
@pytest.mark.parametrize("command", [TFMPI, ["tfmpi"]], ids=["module", "command"])
def test_a_warning_during_the_imports_is_a_clean_stop(command):
    with started([*command, "run", write("in.toml", TINY)], env={"TFMPI_STOP_FILE": "stop"}) as job:
        wait_until(lambda: catches(job.pid, signal.SIGUSR1), pause=0)
        assert "h5py" not in Path(f"/proc/{job.pid}/maps").read_text()
        job.send_signal(signal.SIGUSR1)
        code, output = finish(job)
    assert code == 75 and "with 4 task(s) left" in output
    assert Path("stop").read_text() == "no progress\n"


@pytest.mark.long
def test_the_doctor_gives_up_on_a_rank_that_does_not_answer():
    command = script("""
        from tfmpi.cli import doctor, main
        doctor.SECONDS_PER_CHECK = 2
        if tf.rank():
            time.sleep(1000)
        main(["doctor"])
    """)
    code, output = run(command, 2, seconds=30)
    assert code != 0 and "FAIL MPI and PETSc: rank 0" in output and "no answer" in output, output


def test_a_sweep_leaves_no_process_behind():
    before = family(os.getpid())
    tf.sweep(lambda sample: {"value": len(family(os.getpid()))}, {}, output="out.h5")
    assert tf.load("out.h5").value == len(before) + 1 and family(os.getpid()) == before

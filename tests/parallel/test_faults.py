"""Whatever goes wrong on one rank must end the job soon, and say why."""

import os
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from input_files import TINY
from launch import TFMPI, on_ranks, run, script, write

import tfmpi as tf
from tfmpi.parallel.comm import world
from tfmpi.results import format as file_format
from tfmpi.results import store

PRELUDE = """
    rank = int(os.environ["PMI_RANK"])
    model = tf.Model(tf.Lattice(9, 9), mass=0.1)

    def fault():
        if rank == 1:
            {fault}

    def task(sample):
        fault()
        time.sleep(100 * (rank == 0) * (sys.argv[1] == "busy"))
        return {{"energies": tf.spectrum(model).energies}}
"""
PLACES = {
    "before MPI starts": "fault(); tf.spectrum(model)",
    "before tfmpi's first call": "from mpi4py import MPI; fault(); tf.spectrum(model)",
    "between calls": "tf.spectrum(model); fault(); tf.spectrum(model)",
    "in an evolution": "[fault() for _ in tf.evolve(model, np.ones((9, 9, 2)), dt=1, steps=9)]",
    "busy": "tf.sweep(task, {}, samples=4, output='out.h5')",
    "in a shared task": "tf.sweep(task, {}, samples=4, output='out.h5', ranks_per_task=2)",
}
FAULTS = {
    "raise ValueError('a bug')": "a bug",
    "sys.exit(3)": "sys.exit",
    "sys.exit()": "sys.exit",
}


# Each case waits some seconds, so plain pytest takes one fault in each place.
@pytest.mark.parametrize(
    ("place", "fault"),
    [
        pytest.param(place, fault, marks=[] if (n + m) % 3 == 2 else pytest.mark.long)
        for n, place in enumerate(PLACES)
        for m, fault in enumerate(FAULTS)
    ],
)
@pytest.mark.long
def test_one_rank_that_leaves_ends_the_job(place, fault):
    command = script(PRELUDE.format(fault=fault) + f"\n    {PLACES[place]}")
    code, output = run([*command, place], 2, seconds=40)
    assert code != 0 and "rank 1" in output and FAULTS[fault] in output, output


def test_a_killed_rank_ends_the_job():
    command = script(PRELUDE.format(fault="os.kill(os.getpid(), 9)") + f"\n    {PLACES['busy']}")
    code, output = run([*command, "busy"], 2, seconds=40)
    assert code != 0 and ("Killed" in output or "signal 9" in output)
    assert tf.load("out.h5").finished.size == 4


@pytest.mark.long
def test_ranks_may_leave_early_when_nothing_is_shared_any_more():
    code, output = run(
        script("""
        tf.spectrum(tf.Model(tf.Lattice(3, 3)))
        if tf.rank():
            sys.exit()
        time.sleep(4)
        print("plotted")
    """),
        2,
    )
    assert (code, output) == (0, "plotted\n")


def assert_refused(result, words):
    code, output = result
    assert code == 2 and output.count(words) == 1 and "Traceback" not in output, output
    assert not list(Path().glob("*.h5*"))


@pytest.mark.long
def test_bad_input_gives_one_message_from_many_ranks():
    assert_refused(
        run([*TFMPI, "run", write("in.toml", TINY), "--set", "lattice.nx=0"], 3),
        "in.toml: lattice.nx = 0",
    )


def test_an_output_larger_than_the_disk(cli):
    changes = ["--set=samples=1e6", "--set=lattice.nx=301", "--set=lattice.ny=301"]
    assert_refused(cli("run", write("in.toml", TINY), *changes), "its whole disk")


@pytest.mark.long
def test_an_unwritable_folder():
    assert_refused(
        run([*TFMPI, "run", write("in.toml", TINY), "-o", "/proc/out.h5"], 2),
        "cannot write in the output folder",
    )
    code, output = run([*TFMPI, "doctor", "/proc"])
    assert code == 1 and "FAIL output folder" in output


@pytest.mark.long
def test_the_wrong_launcher():
    """Another MPI's launcher sets its own variables, and MPICH then starts alone."""
    foreign = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0"}
    assert_refused(run([*TFMPI, "run", write("in.toml", TINY)], env=foreign), "separate copies")
    code, output = run([*TFMPI, "doctor"], env=foreign)
    assert code == 1 and "srun --mpi=pmi2" in output


def test_the_doctor_finds_this_installation_well():
    code, output = run([*TFMPI, "doctor"], 2)
    assert code == 0 and output.count("ok  ") == 5 and "2 rank(s)" in output, output
    assert not list(Path().iterdir())


def on_a_small_disk(kilobytes, commands):
    """Runs shell commands with a real file system of that size at ./disk, which only they see."""
    Path("disk").mkdir()
    shell = ["unshare", "--user", "--map-root-user", "--mount", "sh", "-c"]
    mount = f"mount -t tmpfs -o size={kilobytes}k tmpfs disk"
    if not shutil.which("unshare") or run([*shell, mount])[0]:
        pytest.skip("this machine allows no private mounts")
    return run([*shell, f"{mount} && {commands}"])


@pytest.mark.long
def test_a_full_disk_gives_a_clear_error_and_keeps_what_was_finished():
    script("""
        def task(sample):
            time.sleep(sample >= 6)
            return {"a": np.ones(10 if sample < 6 else 10**5)}

        tf.sweep(task, {}, samples=8, output="disk/out.h5")
    """)
    code, output = on_a_small_disk(
        500, f"mpirun -n 2 '{sys.executable}' script.py; echo exit $?; cp disk/* ."
    )
    assert code == 0 and "the disk is full" in output and "exit 1" in output, output
    assert tf.load("out.h5").finished.sum() == 6 and not Path("out.h5.new").exists()


@pytest.mark.long
def test_a_quota_that_runs_out_in_mid_write_does_too():
    write("in.toml", TINY)
    assert run([*TFMPI, "run", "in.toml"])[0] == 0
    limited = ["prlimit", "--fsize=20000000", *TFMPI]
    code, output = run([*limited, "run", "in.toml", "--set", "samples=5000"])
    assert code == 1 and "File too large" in output and "Traceback" not in output, output
    assert tf.load("in.h5").finished.all() and not list(Path().glob("in.h5.*"))


def write_in_one_piece(count, limit):
    store.MAX_TRANSFER = limit or store.MAX_TRANSFER
    comm, path = world(), Path("big.h5")
    layout = file_format.Layout(
        {"rank": np.arange(1)},
        {},
        {"a": file_format.Variable(("n",))},
        {"n": np.zeros(count, "u1")},
    )
    comm.on_root(lambda: store.write(path, layout))
    file = store.SharedFile(path, comm)
    if comm.rank == 1:
        file.write("a", (0, 0), np.arange(count, dtype=float))
    file.close()


@pytest.mark.parametrize(
    ("count", "limit"), [(1000, 808), pytest.param(2**28 + 1000, None, marks=pytest.mark.long)]
)
@pytest.mark.long
def test_large_writes_are_split(count, limit):
    on_ranks(2, write_in_one_piece, count, limit)
    with h5py.File("big.h5") as file:
        assert np.array_equal(file["a"][0], np.arange(count))
    Path("big.h5").unlink()


def test_damaged_foreign_and_newer_files_get_a_plain_message(cli):
    assert cli("run", write("in.toml", TINY))[0] == 0
    whole = Path("in.h5").read_bytes()
    Path("cut.h5").write_bytes(whole[: len(whole) // 2])
    Path("newer.h5").write_bytes(whole)
    with h5py.File("newer.h5", "r+") as newer, h5py.File("foreign.h5", "w") as foreign:
        newer.attrs["format_version"], foreign["a"] = 99, 1
    expected = {
        "cut.h5": "damaged",
        "newer.h5": "Upgrade",
        "foreign.h5": "not written by tfmpi",
        "in.toml": "not an HDF5",
        "no.h5": "no such",
    }
    for name, words in expected.items():
        for command in ("status", "plot", "export"):
            code, output = cli(command, name)
            is_a_model = (command, name) == ("plot", "in.toml")
            assert code == 0 if is_a_model else code == 2 and words in output


def blas_threads():
    from threadpoolctl import threadpool_info

    def task(sample):
        return {
            "threads": max(
                pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
            )
        }

    tf.sweep(task, {}, output=f"{os.getpid()}.h5")
    return tf.load(f"{os.getpid()}.h5").threads.item()


@pytest.mark.long
def test_one_blas_thread_unless_the_user_says_otherwise():
    unset = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"))
    for one in ({}, {"OPENBLAS_NUM_THREADS": "1"}, {"MKL_NUM_THREADS": "1"}):
        assert on_ranks(None, blas_threads, env=unset | one) == 1
    assert on_ranks(None, blas_threads, env=unset | {"OMP_NUM_THREADS": "2"}) == min(
        2, len(os.sched_getaffinity(0))
    )


@pytest.mark.parametrize("average", [False, True])
@pytest.mark.long
def test_a_sample_that_fails_on_one_rank_of_its_group_ends_the_job(average):
    sweep = f"tf.sweep(task, dict(), output='out.h5', ranks_per_task=2, average={average})"
    code, output = run(
        [*script(PRELUDE.format(fault="1 / 0") + f"\n    {sweep}"), ""], 2, seconds=40
    )
    assert code == 1 and "rank 1" in output and "ZeroDivisionError" in output


@pytest.mark.long
def test_an_exit_with_a_fault_ends_ranks_that_wait_in_a_call_of_their_own():
    command = script("""
        if tf.rank() == 0:
            sys.exit("no such file")
        from mpi4py import MPI
        MPI.COMM_WORLD.bcast(None)
    """)
    code, output = run(command, 2, seconds=40)
    assert code != 0 and "no such file" in output and "rank 0" in output

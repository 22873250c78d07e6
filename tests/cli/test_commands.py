import csv
import io
import os
import pty
import re
import signal
import subprocess
import termios
from pathlib import Path

import numpy as np
import pytest
from dense import assert_close
from input_files import PACKET, frames
from launch import TFMPI, finish, kill, run, script, started, wait_until, write
from PIL import Image

import tfmpi as tf

ENSEMBLE = """
    samples = 5
    [sweep]
    m = [0.5, 1.5]
    [lattice]
    nx = 7
    ny = 5
    [model]
    mass = { disorder = "m" }
    [spectrum]
    window = [-1.5, "m"]
    local_density = true
"""


def test_export_has_means_standard_errors_and_counts(cli):
    assert cli("run", write("in.toml", ENSEMBLE))[0] == 0
    assert cli("export", "in.h5", "-o", "table.csv")[0] == 0
    row = list(csv.DictReader(io.StringIO(Path("table.csv").read_text())))[1]
    point = tf.load("in.h5").sel(m=1.5)
    expected = [point.levels.mean(), point.levels.std(ddof=1) / 5**0.5, 5]
    assert_close(
        [float(row[name]) for name in ("levels", "levels_error", "levels_count")], expected, 1e-12
    )
    assert float(row["geometric_density"]) == pytest.approx(
        35 * np.exp(np.log(point.local_density.mean("sample")).mean())
    )
    assert cli("export", "in.h5", "--results", "energies")[1].startswith("m,level,energies,")
    assert cli("export", "in.h5", "-o", "in.h5")[0] == 2


def test_text_in_a_table_stays_text(cli):
    tf.sweep(
        lambda sample, case: {"=sum": -1},
        {"case": ["=1+1", "@x", "-2", "1/2", "a,b"]},
        output="out.h5",
    )
    assert cli("export", "out.h5", "-o", "table.csv")[0] == 0
    rows = list(csv.reader(io.StringIO(Path("table.csv").read_text())))
    assert [row[0] for row in rows] == ["case", "'=1+1", "'@x", "'-2", "'1/2", "a,b"]
    assert rows[0][1] == "'=sum" and rows[1][1] == "-1.0"


@pytest.mark.parametrize("average", ["false", "true"])
def test_shards_merge_into_the_whole_and_gaps_are_reported(cli, average):
    run_ = ("run", write("in.toml", ENSEMBLE), "--set", f"average={average}")
    assert cli(*run_, "-o", "whole.h5")[0] == 0
    for shard in ("0/3", "1/3", "2/3"):
        assert cli(*run_, "--shard", shard)[0] == 0
    shards = sorted(Path().glob("in.shard-*.h5"))
    assert cli("merge", *shards)[0] == 0
    assert tf.load("in.h5").equals(tf.load("whole.h5"))
    assert cli("merge", *shards)[0] == 2
    code, output = cli("merge", *shards[::2], "-o", "gaps.h5")
    assert code == 75 and "shard 1/3 is missing" in output
    assert cli(*run_, "-o", "gaps.h5")[0] == 0
    assert tf.load("gaps.h5").equals(tf.load("whole.h5"))
    assert cli(*run_, "--shard", "1/3", "--set", "seed=1", "-o", "other.h5")[0] == 0
    code, output = cli("merge", shards[0], "other.h5", "-o", "mixed.h5")
    assert code == 2 and "seed was 0 and is now 1" in output
    assert "2 times" in cli("merge", shards[0], shards[0], "-o", "mixed.h5")[1]


@pytest.mark.long
def test_an_evolution_records_what_python_gives(cli):
    assert cli("run", write("in.toml", PACKET % ("ksp", 100)), "--plot")[0] == 0
    model = tf.Model(tf.Lattice(41, 31), potential="0.3 * (x > 20) * cos(t)")
    *_, (_, state) = tf.evolve(
        model, tf.WavePacket((10, 15.5), (0.6, 0.1), 3), dt=0.5, steps=100, every=100
    )
    data = tf.load("in.h5").isel(sample=0)
    assert list(data.time) == [0, 35, 50]
    last = data.isel(time=-1)
    assert_close(last.field, state.gather(), 1e-12)
    assert_close(last.density, state.density(), 1e-12)
    assert_close(last.position, np.tensordot(np.indices((41, 31)), state.density()), 1e-10)
    assert_close(last.spin, state.spin().sum((0, 1)), 1e-12)
    assert_close([last.right, last.norm], [state.density()[21:].sum(), 1], 1e-12)
    assert cli("plot", "in.h5", "-o", "film.gif")[0] == 0
    with Image.open("film.gif") as film:
        assert film.n_frames == 3
    assert cli("export", "in.h5")[1].startswith("time,norm,")


@pytest.mark.parametrize("method", ["split-fft", "leapfrog"])
@pytest.mark.long
def test_an_evolution_resumes_in_the_middle_on_other_ranks(cli, method):
    command = [*TFMPI, "run", write("in.toml", PACKET % (method, 7000))]
    with started([*command, "--ranks-per-task", 2], 2) as job:
        wait_until(lambda: frames() > 3)
        job.send_signal(signal.SIGUSR1)
        assert finish(job)[0] == 75
    stopped_at = frames()
    with started(command) as job:
        wait_until(
            lambda: frames() > stopped_at + 2 and any(Path().glob("*.checkpoints/*.new")), pause=0
        )
        kill(job)
    assert frames() < 101
    code, output = run([*command, "--ranks-per-task", 2], 2)
    assert code == 0 and int(re.search(r"step (\d+) of", output)[1]) > 70 * stopped_at
    assert cli("run", "in.toml", "-o", "whole.h5", "--set", "checkpoint_seconds=99")[0] == 0
    resumed, whole = tf.load("in.h5"), tf.load("whole.h5")
    assert resumed.finished.all() and not Path("in.h5.checkpoints").exists()
    for name in whole.data_vars:
        assert_close(resumed[name], whole[name], 1e-10)


def test_a_sweep_may_change_the_number_of_frames(cli):
    changes = ["--set", "sweep.n=[70, 140]", "--set", "evolution.steps=n"]
    code, output = cli("run", write("in.toml", PACKET % ("split-fft", 0)), *changes, "--plot")
    assert code == 0 and re.search(r"70 +1 +1 +35 ", output)
    assert_close(tf.load("in.h5").time.squeeze(), [[0, 35, np.nan], [0, 35, 70]], 0)


@pytest.mark.parametrize(
    "sections",
    [
        "[lattice]\nnx = 101\nny = 101\n[model]\nmass = {disorder = 1}\n[spectrum]\ncount = 30",
        "[lattice]\nnx = 200\nny = 601\n[transport]",
        "[lattice]\nnx = 1000\nny = 1000\n[evolution]\nmethod = 'split-fft'\ndt = 1\nsteps = 2\n"
        "initial = {centre = [9, 9], momentum = [1, 0], width = 9}",
    ],
    ids=["spectrum", "transport", "evolution"],
)
@pytest.mark.long
def test_check_estimates_memory_and_output_within_a_factor_of_two(cli, sections):
    report = cli("check", write("in.toml", sections))[1]
    memory, size = (
        float(number) * {"MB": 1e6, "GB": 1e9}[unit]
        for number, unit in re.findall(r"([\d.]+) ([MG]B)", report)
    )
    peak = script("""
        from tfmpi.cli import main
        main(["run", "in.toml"])
        print(open("/proc/self/status").read())
    """)
    used = 1024 * int(re.search(r"VmHWM:\s+(\d+)", run(peak)[1])[1])
    assert 0.5 < memory / used < 2
    assert 0.5 < size / Path("in.h5").stat().st_size < 2


@pytest.mark.long
def test_a_bar_on_a_terminal_and_lines_in_a_log():
    command = [
        "mpirun",
        "-n",
        "2",
        *TFMPI,
        "run",
        write("in.toml", ENSEMBLE),
        "--overwrite",
        "-ksp_rtoll",
        "1",
    ]
    code, output = run(command)
    assert code == 0 and "10 of 10 tasks in" in output and "Option left: name:-ksp_rtoll" in output
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    subprocess.run(
        command[3:],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=terminal,
        timeout=100,
        check=True,
    )
    assert "100%|" in os.read(screen, 10**5).decode()


def test_examples_are_listed_and_written_but_overwrite_nothing(cli):
    assert "paper/landau" in cli("example")[1]
    assert cli("example", "Landau")[0] == cli("check", "landau.toml")[0] == 0
    assert cli("example", "paper/landau")[0] == 2
    assert '"landau"' in cli("example", "landua")[1]


def test_a_merge_takes_the_fullest_mean_and_reports_one_that_lacks_samples(cli):
    run_ = ("run", write("in.toml", ENSEMBLE), "--set", "average=true")
    more = ("--set", "m=[0.2, 0.5, 1.5]", "--set", "samples=7")
    for changes, shard in (((), "0/2"), ((), "1/2"), (more, "1/2")):
        assert cli(*run_, *changes, "--shard", shard)[0] == 0
    assert cli(*run_, *more, "--shard", "0/2", "--time-limit", "1e-9")[0] == 75
    code, output = cli("merge", *sorted(Path().glob("in.shard-*.h5")))
    assert code == 75 and "shard 0/2 lacks 2 task(s)" in output
    assert list(tf.load("in.h5").included.sum("sample")) == [1, 7, 5]

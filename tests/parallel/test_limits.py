"""Limits that a job meets only at scale: its cgroup's memory, and 32-bit indices."""

import os
from pathlib import Path

import pytest
from dense import assert_close
from launch import TFMPI, on_ranks, run, share_small_lattices, write

import tfmpi as tf

SPECTRUM = """
    samples = %d
    [lattice]
    nx = 101
    ny = 101
    [model]
    mass = { disorder = 1 }
    [spectrum]
    count = 40
"""


@pytest.fixture
def limited():
    """A command's prefix that puts it in a real cgroup, whose parent has 500 MB."""
    lines = [line.split(":") for line in Path("/proc/self/cgroup").read_text().splitlines()]
    own = {controllers: group.lstrip("/") for _, controllers, group in lines}
    root, name = Path("/sys/fs/cgroup", own.get("", "")), "memory.max"
    if "memory" in own:
        root, name = Path("/sys/fs/cgroup/memory", own["memory"]), "memory.limit_in_bytes"
    job = root / f"tfmpi-test-{os.getpid()}"
    try:
        try:
            (job / "step").mkdir(parents=True)
            (job / name).write_text("500000000")
        except OSError:
            pytest.skip("this user cannot limit the memory of a cgroup")
        yield ["sh", "-c", f'echo $$ >{job}/step/cgroup.procs && exec "$@"', "sh"]
    finally:
        for folder in filter(Path.exists, (job / "step", job)):
            folder.rmdir()


@pytest.mark.long
def test_ranks_share_the_memory_of_their_jobs_cgroup(limited):
    code, output = run([*limited, *TFMPI, "run", write("in.toml", SPECTRUM % 2)], 2)
    assert code == 2 and "the job has 0.5 GB for 2 ranks" in output, output
    code, output = run([*limited, *TFMPI, "run", write("in.toml", SPECTRUM % 1)], 2)
    assert code == 0, output


def test_the_estimate_includes_currents(cli):
    def estimate(*changes):
        report = cli("check", write("in.toml", SPECTRUM % 1), "--set=spectrum.count=500", *changes)[
            1
        ]
        return float(report.split("memory: about ")[1].split()[0])

    stored = 500 * 101**2 * 2 * 8 / 1e6
    assert stored < estimate("--set=spectrum.current=true") - estimate() < 2 * stored


@pytest.mark.long
def test_a_limit_on_the_address_space_is_respected():
    def under_ulimit(size):
        text = (SPECTRUM % 1).replace("101", str(size))
        return run(
            [
                "bash",
                "-c",
                'ulimit -v 2500000; exec "$@"',
                "-",
                *TFMPI,
                "run",
                write("in.toml", text),
            ]
        )

    code, output = under_ulimit(601)
    assert code == 2 and "ulimit -v has" in output, output
    code, output = under_ulimit(101)
    assert code == 0, output


def test_the_estimate_counts_a_large_result(cli):
    text = """
        lattice = {nx = 5, ny = 5}
        [density_of_states]
        broadening = 0.1
        energies = {start = 0, stop = 1, count = 10000}
        momenta = {start = [0, 0], stop = [1, 1], count = 2000}
    """
    report = cli("check", write("in.toml", text))[1]
    number, unit = report.split("memory: about ")[1].split()[:2]
    assert float(number) * {"MB": 1e6, "GB": 1e9}[unit] > 150e6 + 2 * 8 * 10000 * 2000


def shared_levels():
    share_small_lattices()
    return tf.spectrum(model(), 60).energies


def model():
    return tf.Model(tf.Lattice(51, 51), potential=tf.Disorder(1))


@pytest.mark.long
def test_mumps_solves_for_blocks_on_two_ranks():
    energies = on_ranks(2, shared_levels, options=["-pc_type", "lu"])
    assert_close(energies, tf.spectrum(model(), 60).energies, 1e-10)

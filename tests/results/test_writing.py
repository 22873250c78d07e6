"""How often a run writes, syncs, reads and copies its result."""

import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from input_files import PACKET
from launch import TFMPI, on_ranks, run, write
from toy_sweep import assert_toy, toy

import tfmpi as tf
from tfmpi.parallel.comm import world
from tfmpi.results import format as file_format
from tfmpi.results import store
from tfmpi.scheduler.plan import Output
from tfmpi.scheduler.task import TaskList


def counter(name):
    """Of this process, as the kernel counts."""
    return int(re.search(rf"{name}: (\d+)", Path("/proc/self/io").read_text())[1])


def write_calls(over, samples):
    def task(sample, **point):
        return {"a": sample, "b": sum(point.values()), "c": np.full(3, sample)}

    world()
    before = counter("syscw")
    tf.sweep(task, over, samples=samples, output="out.h5")
    return world().sum(counter("syscw") - before)


@pytest.mark.parametrize(
    ("over", "samples"), [({"p": [1, 2]}, 5000), ({"p": range(100), "q": range(400)}, 1)]
)
@pytest.mark.long
def test_small_results_are_written_in_batches(over, samples):
    calls = on_ranks(2, write_calls, over, samples)
    data = tf.load("out.h5")
    assert data.finished.all() and calls < 0.2 * data.finished.size
    assert (data.a == data["sample"]).all() and (data.c == data["sample"]).all()
    assert (data.b == sum(data[name] for name in over)).all()


def test_a_batch_keeps_what_a_task_returned_in_memory_that_it_uses_again():
    values = np.zeros(2)

    def task(sample):
        values[:] = sample
        if sample == 6:
            raise KeyError("a bug")
        return {"values": values}

    with pytest.raises(KeyError):
        tf.sweep(task, {}, samples=8, output="out.h5")
    assert_close(tf.load("out.h5")["values"][:, 0], [0, 1, 2, 3, 4, 5, np.nan, np.nan], 0)


@given(st.lists(st.integers(1, 4), min_size=1, max_size=4), st.data())
def test_boxes_cover_a_range_of_flat_indices_in_order(shape, data):
    numbers = np.arange(np.prod(shape)).reshape(shape)
    start = data.draw(st.integers(0, numbers.size - 1))
    stop = data.draw(st.integers(start + 1, numbers.size))
    boxes = list(file_format.boxes_between(tuple(shape), start, stop))
    assert [n for box in boxes for n in numbers[box].ravel()] == list(range(start, stop))
    assert len(boxes) < 2 * len(shape)


def dealt_tasks(axes, groups, clean=()):
    """Those of each group, in a new file."""
    layout, nothing = file_format.Layout(axes), np.empty(0, int)
    output = Output(layout, np.arange(np.prod(layout.task_shape)), nothing, nothing, True)
    shares = [[] for _ in range(groups)]
    for group, share in enumerate(shares):
        tasks = TaskList(output, group, groups, clean)
        while tasks.left:
            share.append(tasks.current())
            tasks.finish(share[-1], has_more=False, ends_turn=True)
    return shares


@pytest.mark.parametrize(("points", "samples", "groups"), [(5, 100, 3), (3000, 1, 7), (640, 3, 16)])
def test_groups_get_each_task_once_and_like_shares_of_the_cost(points, samples, groups):
    dealt = dealt_tasks({"p": np.arange(points), "sample": np.arange(samples)}, groups)
    shares = [np.array([task.number for task in share]) for share in dealt]
    assert sorted(np.concatenate(shares)) == list(range(points * samples))
    assert np.ptp([len(share) for share in shares]) <= 1
    for period in (10, 46, points):  # the cost of a point rises along an inner or the outer axis
        costs = [(1 + share // samples % period).sum() for share in shares]
        assert max(costs) < 1.15 * np.mean(costs)


def test_the_samples_of_a_clean_point_go_to_few_groups():
    axes = {"scheme": np.array(["a", "b"]), "W": np.array([0.0, 1.0]), "sample": np.arange(12)}
    clean = [{"W": 0.0, "scheme": scheme} for scheme in ("a", "b", "absent")]
    shares = dealt_tasks(axes, 4, clean)
    for group, share in enumerate(shares):
        points = [tuple(task.point.values()) for task in share]
        assert sorted(points) == sorted([("ab"[group // 2], 0)] * 6 + [("a", 1), ("b", 1)] * 3)
    assert sorted(task.number for share in shares for task in share) == list(range(48))


def test_groups_get_like_shares_of_the_costly_clean_points():
    axes = {"L": np.array([8, 100]), "E": np.arange(64), "sample": np.arange(2)}
    clean = [{"L": size, "E": energy} for size in (8, 100) for energy in range(64)]
    for share in dealt_tasks(axes, 4, clean):
        points = {tuple(task.point.values()) for task in share}
        assert len(points) == 32
        assert abs(sum(size == 100 for size, _ in points) - 16) <= 2


def shared_passes():
    store.BYTES_PER_RANK = 500

    def task(sample, a):
        return toy(sample, a) | {"wide": np.full(200, a)}

    tf.sweep(task, {"a": [1, 5]}, samples=4, output="out.h5")
    tf.sweep(task, {"a": [1, 2, 5]}, samples=9, output="out.h5")


@pytest.mark.long
def test_ranks_share_the_copying_reading_and_trimming_of_a_large_file():
    on_ranks(3, shared_passes)
    assert_toy("out.h5")
    assert (tf.load("out.h5").wide == tf.load("out.h5").a).all()


def test_a_resume_reads_the_file_once_and_mends_a_torn_task_without_a_copy():
    def task(sample):
        return {"values": np.full(10**5, sample)}

    tf.sweep(task, {}, samples=20, output="out.h5")
    with h5py.File("out.h5", "r+") as file:
        file["values"][7, 500:] = 0
    before, size, inode = (
        counter("rchar"),
        Path("out.h5").stat().st_size,
        Path("out.h5").stat().st_ino,
    )
    tf.sweep(task, {}, samples=20, output="out.h5")
    assert counter("rchar") - before < 1.2 * size and Path("out.h5").stat().st_ino == inode
    assert (tf.load("out.h5")["values"] == np.arange(20)[:, None]).all()


def test_results_that_keep_growing_copy_the_file_only_a_few_times():
    before = counter("wchar")
    tf.sweep(lambda sample: {"values": np.ones(20 * sample + 1)}, {}, samples=300, output="out.h5")
    assert counter("wchar") - before < 7 * Path("out.h5").stat().st_size


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
@pytest.mark.long
def test_every_rank_syncs_frames_and_checkpoint_before_the_rename():
    trace = 'exec strace -y -ttt -e trace=fsync,rename,renameat,renameat2 -o trace$PMI_RANK "$@"'
    write("in.toml", PACKET % ("split-fft", 70))
    code, output = run(
        ["sh", "-c", trace, "sh", *TFMPI, "run", "in.toml", "--ranks-per-task", 2], 2
    )
    assert code == 0, output

    def first_time(rank, pattern):
        return float(re.search(rf"(?m)^(\S+) {pattern}", Path(f"trace{rank}").read_text())[1])

    renamed = first_time(0, r"rename.*checkpoints")
    for rank in (0, 1):
        assert first_time(rank, r"fsync.*in\.h5>") < renamed
        assert first_time(rank, r"fsync.*checkpoints/\w+\.new>") < renamed


@pytest.mark.parametrize("mishap", ["checkpoint", "frame", "deleted"])
def test_a_restart_from_step_zero_says_so(cli, mishap):
    command = "run", write("in.toml", PACKET % ("split-fft", 140))
    code, output = cli(*command, "--time-limit", 1e-9)
    assert code == 75 and "again" not in output
    (checkpoint,) = Path("in.h5.checkpoints").iterdir()
    if mishap == "deleted":
        checkpoint.unlink()
    else:
        path, name = (checkpoint, "variables") if mishap == "checkpoint" else ("in.h5", "density")
        with h5py.File(path, "r+") as file:
            file[name][0, 0, 0] = 5
    code, output = cli(*command)
    assert code == 0 and "starts again from step 0" in output and tf.load("in.h5").finished.all()

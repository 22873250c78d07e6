import shutil
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from launch import finish, kill, on_ranks, run, script, started, wait_until
from toy_sweep import assert_toy, toy

import tfmpi as tf

DATA = Path(__file__).parents[1] / "data"


def counted(calls):
    return lambda sample, **point: calls.append((sample, *point.values())) or toy(sample, **point)


def test_results_open_in_tfmpi_xarray_and_h5py():
    tf.sweep(toy, {"a": [1, 2.5], "b": ["é"]}, samples=6, output="out.h5")
    assert_toy("out.h5")
    with xr.open_dataset("out.h5", engine="h5netcdf") as plain:
        assert plain.ragged.dims == ("a", "b", "sample", "item")
        assert plain.value.sel(a=2.5, b="é", sample=3) == 29
    with h5py.File("out.h5") as file:
        assert file.attrs["format_version"] == 2 and "petsc" in file.attrs["versions"]
    assert sorted(path.name for path in Path().iterdir()) == ["out.h5"]


def toy_sweep(ranks_per_task, samples):
    tf.sweep(
        toy,
        {"a": [1, 2, 5]},
        samples=samples,
        output=f"{samples}.h5",
        ranks_per_task=ranks_per_task,
    )


@pytest.mark.parametrize(("ranks", "ranks_per_task", "samples"), [(2, 1, 9), (4, 2, 9), (4, 1, 1)])
@pytest.mark.long
def test_any_grouping_of_ranks_writes_the_same_file(ranks, ranks_per_task, samples):
    on_ranks(ranks, toy_sweep, ranks_per_task, samples)
    assert_toy(f"{samples}.h5")


def states_by_their_owners():
    def task(sample, size):
        found = tf.spectrum(
            tf.Model(tf.Lattice(size, 5), mass=tf.Disorder(1), sample=sample), 3, states=True
        )
        return {"states": found.states, "gathered": [state.gather() for state in found.states]}

    tf.sweep(task, {"size": [1, 7]}, samples=2, output="out.h5", ranks_per_task=2)


@pytest.mark.long
def test_states_are_written_by_their_owners():
    on_ranks(2, states_by_their_owners)
    data = tf.load("out.h5")
    assert data.finished.all() and data.states.count() == 2 * 3 * 8 * 10
    assert np.array_equal(data.states, data.gathered, equal_nan=True)


@pytest.mark.filterwarnings("error:the task has changed")
def test_extending_recomputes_and_drops_nothing():
    calls = []
    tf.sweep(counted(calls), {"a": [1, 3]}, samples=2, output="out.h5")
    tf.sweep(counted(calls), {"a": [1, 3]}, samples=2, output="out.h5")
    tf.sweep(counted(calls), {"a": [0.5, 1, 2, 3]}, samples=5, output="out.h5")
    tf.sweep(counted(calls), {"a": [3]}, samples=1, output="out.h5")
    assert len(calls) == len(set(calls)) == 20
    assert list(tf.load("out.h5").a) == [0.5, 1, 2, 3]
    assert_toy("out.h5")


def test_another_study_or_a_foreign_file_is_refused_and_left_alone():
    tf.sweep(toy, {"a": [1]}, output="out.h5", settings={"energy": 0.1})
    Path("notes.h5").write_text("precious")
    before = Path("out.h5").read_bytes()
    with pytest.raises(tf.InputError, match=r"energy was 0\.1 and is now 0\.2"):
        tf.sweep(toy, {"a": [1]}, output="out.h5", settings={"energy": 0.2})
    with pytest.raises(tf.InputError, match="is now over"):
        tf.sweep(toy, {"a": [1], "b": ["p"]}, output="out.h5", settings={"energy": 0.1})
    with pytest.raises(tf.InputError, match="not an HDF5 file"):
        tf.sweep(toy, {"a": [1]}, output="notes.h5")
    assert Path("out.h5").read_bytes() == before and Path("notes.h5").read_text() == "precious"


def flaky(sample, a):
    if sample == 2 and Path("broken").exists():
        raise tf.ConvergenceError("it did not settle")
    return toy(sample, a)


@pytest.mark.parametrize("samples", [4, 1500])  # a large file makes room for reasons only on need
@pytest.mark.long
def test_a_failed_sample_is_recorded_left_out_and_retried(cli, samples):
    Path("broken").touch()
    command = script(f"""
        from test_sweep import flaky
        tf.sweep(flaky, dict(a=[1, 2]), samples={samples}, output="out.h5")
    """)
    code, output = run(command, 2)
    assert code == 1 and output.count("2 task(s) failed") == 1
    data = tf.load("out.h5")
    assert data.value.count() == 2 * (samples - 1) and "did not settle" in data.failure.values[1, 2]
    assert "sample = 2: ConvergenceError: it did not settle" in cli("status", "out.h5")[1]
    assert cli("export", "out.h5")[1].splitlines()[1].endswith(f",{samples - 1}")
    Path("broken").unlink()
    assert run(command)[0] == 0
    assert "failure" not in tf.load("out.h5") and tf.load("out.h5").value.count() == 2 * samples


def test_a_result_that_is_not_finite_is_a_failure():
    with pytest.raises(tf.ConvergenceError, match="not finite"):
        tf.sweep(
            lambda sample: {"value": [1, np.nan, np.inf][sample]}, {}, samples=3, output="out.h5"
        )
    assert list(tf.load("out.h5").finished) == [True, False, False]


SLOW = """
    import test_sweep
    from tfmpi.scheduler import saving
    saving.SECONDS_PER_BATCH = 0.07

    def task(sample, a):
        time.sleep(0.02)
        with open("calls", "a") as log:
            print(sample, a, file=log)
        return test_sweep.toy(sample, a)

    tf.sweep(task, {"a": [1, 2, 5]}, samples=40, output="out.h5", time_limit=float(sys.argv[1]))
"""


def calls():
    return len(Path("calls").read_text().splitlines()) if Path("calls").exists() else 0


@pytest.mark.long
def test_kill_and_resume_on_other_ranks():
    sizes = 2, 3, 1, 2
    for kills, (ranks, more) in enumerate([(2, 1), (3, 9), (None, 14), (2, 31)], 1):
        with started([*script(SLOW), 1e9], ranks) as job:
            goal = calls() + more
            wait_until(lambda goal=goal: calls() >= goal)
            kill(job)
        # Each rank can lose the task that was returning, and a batch of at most three more.
        assert tf.load("out.h5").finished.sum() >= calls() - 4 * sum(sizes[:kills])
    done, before = int(tf.load("out.h5").finished.sum()), calls()
    assert run([*script(SLOW), 1e9], 2)[0] == 0
    assert calls() - before == 120 - done < 100
    assert_toy("out.h5")


@pytest.mark.parametrize(
    ("number", "ranks"),
    [
        (signal.SIGTERM, 2),
        (signal.SIGUSR1, 2),
        (signal.SIGINT, 2),
        (signal.SIGINT, None),
        (None, 2),
    ],
)
@pytest.mark.long
def test_signals_and_the_time_limit_stop_at_a_safe_point(number, ranks, cli):
    with started([*script(SLOW), 1e9 if number else 0.9], ranks) as job:
        wait_until(lambda: calls() > 10 or not number)
        if number:
            job.send_signal(number)
        code, output = finish(job)
    assert code == 75 and output.count("stopped by") == 1, output
    assert tf.load("out.h5").finished.sum() == calls() < 120


@pytest.mark.long
def test_a_second_writer_is_refused_and_a_reader_is_not(cli):
    with started([*script(SLOW.replace("0.02", "0.2")), 1e9], 2):
        wait_until(lambda: calls() > 6)
        code, output = cli("status", "out.h5")
        assert code == 0 and "of 120 tasks done" in output and " 0 of" not in output
        with pytest.raises(tf.InputError, match="is being written by process"):
            tf.sweep(toy, {"a": [1]}, output="out.h5")


@pytest.mark.filterwarnings("ignore:the task has changed")
def test_data_that_do_not_match_their_mark_are_hidden_and_recomputed():
    calls = []
    tf.sweep(toy, {"a": [1, 2]}, samples=3, output="out.h5")
    with h5py.File("out.h5", "r+") as file:
        file["ragged"][1, 1, 0] = np.nan  # a write that a node's crash swallowed
        file["value"][0, 2] += 1e-9
    assert tf.load("out.h5").value.count() == 4
    tf.sweep(counted(calls), {"a": [1, 2]}, samples=3, output="out.h5")
    assert sorted(calls) == [(1, 2), (2, 1)]
    assert_toy("out.h5")


def noisy(sample, a):
    if sample == 1 and Path("broken").exists():
        raise np.linalg.LinAlgError("singular")
    rng = np.random.default_rng([sample, a])
    return {"value": rng.normal(), "image": (("x", "y"), rng.normal(size=(a, 3)))}


def averaged_sweep(samples):
    tf.sweep(noisy, {"a": [1, 2, 4]}, samples=samples, output="mean.h5", average=True)


@pytest.mark.long
def test_running_averages_equal_those_of_the_samples_and_can_be_extended():
    Path("broken").touch()
    with pytest.raises(tf.ConvergenceError, match="sample 1: LinAlgError"):
        averaged_sweep(4)
    assert (tf.load("mean.h5").included == [1, 0, 1, 1]).all()
    Path("broken").unlink()
    on_ranks(2, averaged_sweep, 9)
    tf.sweep(noisy, {"a": [1, 2, 4]}, samples=9, output="all.h5")
    means, samples = tf.load("mean.h5"), tf.load("all.h5")
    for name in ("value", "image"):
        np.testing.assert_allclose(means[name], samples[name].mean("sample"), atol=1e-14)
        np.testing.assert_allclose(
            means[f"{name}_error"], np.std(samples[name].values, 1, ddof=1) / 3, rtol=1e-6
        )


def growth_over_many_petsc_tasks(count):
    from mpi4py import MPI

    model, start, marks = tf.Model(tf.Lattice(3, 3), mass=0.1), np.ones((3, 3, 2)), []

    def task(sample):
        *_, (_, state) = tf.evolve(model, start, dt=1, steps=1)
        if sample in (count // 5, count - 1):
            free = MPI.COMM_WORLD.Dup()  # whose number tells how many are in use
            marks.append((int(Path("/proc/self/statm").read_text().split()[1]) * 4096, free.py2f()))
            free.Free()
        return {"norm": state.norm()}

    tf.sweep(task, {}, samples=count, output="out.h5", ranks_per_task=MPI.COMM_WORLD.size)
    return np.subtract(*marks[::-1])


@pytest.mark.parametrize("count", [300, 5000])
@pytest.mark.long
def test_memory_and_communicators_stay_flat(count):
    memory, communicators = on_ranks(2, growth_over_many_petsc_tasks, count)
    assert memory < 5e6 and communicators == 0


@pytest.mark.parametrize(
    ("task", "over", "words"),
    [
        (toy, {"c": [1]}, "Give a function of"),
        (toy, {"a": [1, 1]}, "twice"),
        (toy, {"a": [1, "p"]}, "or else names"),
        (toy, {"a": range(10**10)}, "limit"),
        (lambda sample: 3, {}, "returns a dict"),
        (lambda sample: {"note": "text"}, {}, "a result is a number"),
        (lambda sample, a: {"a": 1}, {"a": [1]}, "Rename"),
        (lambda sample: {"g": tf.Lattice(0, 1)}, {}, "nx = 0"),
    ],
)
def test_refusals_leave_no_file(task, over, words):
    with pytest.raises(tf.InputError, match=words):
        tf.sweep(task, over, output="out.h5")
    assert not list(Path().iterdir())


@pytest.mark.filterwarnings("ignore:the task has changed")
def test_a_file_of_format_1_opens_whole_and_resumes():
    shutil.copy(DATA / "format-1" / "failed-script.h5", "out.h5")
    data = tf.load("out.h5")
    assert data.value.count() == 6 and "did not settle" in data.failure.values[0, 2]
    tf.sweep(toy, {"a": [1, 2]}, samples=4, output="out.h5")
    assert_toy("out.h5")


def test_importing_and_loading_start_no_mpi():
    check = script("tf.load(sys.argv[1]); sys.exit(any('4py' in name for name in sys.modules))")
    assert run([*check, DATA / "format-1" / "failed-script.h5"]) == (0, "")


def test_a_change_to_the_task_is_named_and_recorded():
    def sweep(scale, samples):
        tf.sweep(lambda sample: {"value": scale}, {}, samples=samples, output="out.h5")

    sweep(1, 1)
    with pytest.warns(UserWarning, match="scale was '1' and is now '100'"):
        sweep(100, 2)
    assert '"scale": "1"' in tf.load("out.h5").attrs["earlier_runs"]


@pytest.mark.long
def test_a_kill_while_a_mean_is_overwritten_loses_none_of_its_samples():
    averaged_sweep(5)
    killed_before_the_mark = script("""
        from test_sweep import averaged_sweep
        from tfmpi.results.store import SharedFile
        write = SharedFile.write

        def write_or_die(file, name, *rest):
            if "checksum" in name and not os.path.exists("mean.h5.new"):
                os.kill(os.getpid(), 9)
            write(file, name, *rest)

        SharedFile.write = write_or_die
        averaged_sweep(6)
    """)
    assert run(killed_before_the_mark)[0] == -9 and not tf.load("mean.h5").finished[0]
    samples = []
    with pytest.warns(UserWarning, match="its code"):
        task = lambda sample, a: samples.append(sample) or noisy(sample, a)  # noqa: E731
        tf.sweep(task, {"a": [1, 2, 4]}, samples=6, output="mean.h5", average=True)
    assert samples == [5, 5, 5]
    assert tf.load("mean.h5").value[0] == pytest.approx(
        np.mean([noisy(n, 1)["value"] for n in range(6)])
    )


def test_a_sample_with_a_nan_stays_out_of_a_mean():
    with pytest.raises(tf.ConvergenceError, match="NaN"):
        tf.sweep(
            lambda sample: {"a": [1, sample or np.nan]},
            {},
            samples=4,
            output="out.h5",
            average=True,
        )
    assert list(tf.load("out.h5").a) == [1, 2]


def test_overwrite_discards_another_study():
    tf.sweep(lambda sample, a: {"old": a}, {"a": [1, 2]}, output="out.h5")
    with pytest.raises(tf.InputError, match="overwrite=True"):
        tf.sweep(lambda sample, b: {"new": b}, {"b": [3]}, output="out.h5")
    tf.sweep(lambda sample, b: {"new": b}, {"b": [3]}, output="out.h5", overwrite=True)
    assert list(tf.load("out.h5")) == ["new"] and tf.load("out.h5").new.item() == 3

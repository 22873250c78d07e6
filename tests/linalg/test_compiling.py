"""When the kernels are compiled, and when numba is not even loaded."""

import fcntl
import os
import shutil
import sys
from pathlib import Path

import pytest
from launch import ROOT, TFMPI, run, script, write

JOB = """
    model.mass = 0.1
    lattice = {nx = 15, ny = 15}
    [spectrum]
"""


@pytest.mark.long
def test_commands_that_solve_nothing_do_not_load_numba():
    assert run([*TFMPI, "run", write("in.toml", JOB)])[0] == 0
    command = script("""
        from tfmpi.cli import main
        for arguments in (["check", "in.toml"], ["status", "in.h5"], ["plot", "in.h5"]):
            assert main(arguments) == 0
        sys.exit("numba" in sys.modules or "llvmlite" in sys.modules)
    """)
    code, output = run(command)
    assert code == 0, output


@pytest.mark.long
def test_a_read_only_installation_compiles_once_and_on_one_rank():
    """Root may write anywhere, so files stand where numba would make its folders."""
    shutil.copytree(ROOT / "tfmpi", "tfmpi", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in ("multifrontal", "kernels"):
        write(f"tfmpi/linalg/{folder}/__pycache__", "")
    command = [*TFMPI, "run", write("in.toml", JOB), "--overwrite", "--ranks-per-task", "2"]
    assert run([sys.executable, "-c", "import tfmpi; print(tfmpi.__file__)"])[1].startswith(
        str(Path.cwd())
    )
    counting = write("counts.toml", JOB.replace("[spectrum]", "[level_counts]\nedges = [0, 1]"))

    def messages(command, ranks, cache):
        code, output = run(command, ranks, {"XDG_CACHE_HOME": str(Path(cache).absolute())})
        assert code == 0, output
        return [line for line in output.splitlines() if "compiling" in line]

    both = [*TFMPI, "run", counting, "--overwrite", "--ranks-per-task", "2"]
    assert len(messages(both, 2, "cache")) == 1
    kept = {path: path.stat().st_mtime for path in Path("cache").rglob("*.nbc")}
    assert kept and messages(command, 2, "cache") == []
    assert kept == {path: path.stat().st_mtime for path in Path("cache").rglob("*.nbc")}
    (message,) = messages(command, 2, "in.toml")
    assert "NUMBA_CACHE_DIR" in message


@pytest.mark.long
def test_a_signal_handler_may_raise_while_a_kernel_runs():
    """As on Ctrl-C. The handler then runs while numba builds the kernel's result."""
    command = script("""
        import signal
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        tf.level_counts(tf.Model(tf.Lattice(5, 5)), [0.1, 0.2])
        for number in range(40):
            try:
                signal.setitimer(signal.ITIMER_REAL, 0.01 + 0.002 * number)
                tf.level_counts(tf.Model(tf.Lattice(99 + number % 2, 99)), np.arange(1, 99) / 99)
            except KeyboardInterrupt:
                print(end="x")
    """)
    assert run(command) == (0, 40 * "x")


@pytest.mark.long
def test_damaged_code_is_compiled_again_and_a_whole_cache_is_only_read():
    command = script("tf.monte_carlo(tf.Model(tf.Lattice(3, 1)), -1, 1, sweeps=200)")

    def compiles():
        code, output = run(command, None, {"NUMBA_CACHE_DIR": str(Path("cache").absolute())})
        assert code == 0, output
        return "compiling" in output

    assert compiles()
    shutil.copytree(Path("cache").rename("original"), "cache")
    for pattern, length in (("*.nbc", 1000), ("*.nbi", 0), ("*.sha256", 5)):
        for path in Path("cache").rglob(pattern):
            os.truncate(path, length)
        assert compiles()
    with next(Path("cache").rglob("*.lock")).open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert not compiles()


@pytest.mark.long
def test_kernels_that_cannot_be_saved_are_compiled_in_memory():
    command = script("""
        import resource, signal
        tf.rank()
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
        tf.monte_carlo(tf.Model(tf.Lattice(3, 1)), -1, 1, sweeps=200)
    """)
    code, output = run(command, None, {"NUMBA_CACHE_DIR": str(Path("cache").absolute())})
    assert code == 0 and not list(Path("cache").rglob("*.nbc")), output


@pytest.mark.long
def test_ctrl_c_in_a_callback_of_petsc_stays_what_it_is():
    command = script("""
        import signal, time
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        model, start = tf.Model(tf.Lattice(61, 61), mass=tf.Disorder(0.3)), np.ones((61, 61, 2))
        for call in (
            lambda: tf.spectrum(model, 6),
            lambda: list(tf.evolve(model, start, dt=0.1, steps=100, every=100)),
        ):
            for _ in range(2):
                began = time.perf_counter()
                call()
            for delay in np.linspace(0.2, 0.8, 6) * (time.perf_counter() - began):
                try:
                    signal.setitimer(signal.ITIMER_REAL, delay)
                    for _ in range(100):
                        call()
                except KeyboardInterrupt:
                    print(end="x")
    """)
    assert run(command) == (0, 12 * "x")

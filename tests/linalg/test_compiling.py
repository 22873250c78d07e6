"""When the kernels are compiled, and when numba is not even loaded."""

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

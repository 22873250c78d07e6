"""Real processes and real mpirun, always with a time limit."""

import os
import pickle
import signal
import subprocess
import sys
import textwrap
import time
from contextlib import contextmanager, suppress
from pathlib import Path

ROOT = Path(__file__).parents[2]
TEST_FOLDERS = os.pathsep.join({str(path.parent) for path in (ROOT / "tests").rglob("*.py")})
TFMPI = [sys.executable, "-m", "tfmpi"]
TWO_HOSTS = "one rank on each of two hosts"  # for `ranks`, under .ci/two-hosts


@contextmanager
def started(command, ranks=None, env=None):
    launcher = ["mpirun", "-n", str(ranks)] if ranks else []
    if ranks == TWO_HOSTS:
        launcher = ["mpirun", "-hosts", "node1,node2", "-n", "2"]
    variables = os.environ | {"PYTHONPATH": TEST_FOLDERS} | (env or {})
    if ranks != TWO_HOSTS and (ranks or 1) > os.cpu_count():
        variables["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"  # or else waiting ranks keep the cores
    with subprocess.Popen(
        launcher + [str(part) for part in command],
        env={name: value for name, value in variables.items() if value is not None},
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                kill(process)


def family(pid):
    """A process and its descendants."""
    found = [pid]
    with suppress(OSError):
        for task in Path(f"/proc/{pid}/task").iterdir():
            for child in (task / "children").read_text().split():
                found += family(int(child))
    return found


def kill(process):
    for pid in reversed(family(process.pid)):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    process.wait()


def catches(pid, number):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.split("SigCgt:")[1].split()[0], 16) >> (number - 1) & 1


def finish(process, seconds=120):
    output = process.communicate(timeout=seconds)[0]
    return process.returncode, output


def run(command, ranks=None, env=None, seconds=120):
    with started(command, ranks, env) as process:
        return finish(process, seconds)


def script(text):
    Path("script.py").write_text(
        "import os, sys, time\nimport numpy as np\nimport tfmpi as tf\n" + textwrap.dedent(text)
    )
    return [sys.executable, "script.py"]


def on_ranks(ranks, function, *arguments, options=(), env=None):
    """What a function of a test module returns on the first of so many ranks."""
    code, output = run(
        [
            *script(f"""
                import pickle, {function.__module__} as module
                result = module.{function.__name__}(*{arguments!r})
                if tf.rank() == 0:
                    pickle.dump(result, open("result.pickle", "wb"))
                """),
            *options,
        ],
        ranks,
        env,
    )
    assert code == 0, output
    return pickle.loads(Path("result.pickle").read_bytes())


def share_small_lattices():
    """From now on, all ranks of this process's job share even a tiny lattice, as a large one."""
    from tfmpi.linalg.multifrontal import dissection, shared_front
    from tfmpi.parallel import comm
    from tfmpi.parallel.comm import world

    if world().size == 1:  # as in pytest's own process
        return
    comm.MAX_SITES_PER_RANK = dissection.MIN_TILE_UNKNOWNS = 1
    shared_front._BLOCK_ROWS = 16


def wait_until(condition, seconds=60, pause=0.01):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)


def write(name, text):
    Path(name).write_text(textwrap.dedent(text))
    return name

"""How the kernels are compiled, and that this happens once.

Each build has a folder of its own, named by the sources, the versions and the processor. So numba
never meets code of another build, and nothing has to be flushed.
"""

import fcntl
import functools
import hashlib
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import scipy
from llvmlite import binding

from tfmpi._launcher import launched

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
_LOOP: dict[str, Any] = {"fastmath": {"contract"}, "_nrt": False}
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGALRM, signal.SIGUSR1, signal.SIGUSR2)
_cached: list[Any] = []


def compiled(function: Function, **options: Any) -> Function:
    """For a kernel that Python calls."""
    kernel = numba.njit(**_OPTIONS, **options)(function)
    if folder := _folder():
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        kernel.enable_caching()
        numba.config.CACHE_DIR = usual
        _cached.append(kernel)
    return cast(Function, kernel)


def compiled_loop(function: Function) -> Function:
    """For one that allocates nothing, so that its arrays need no reference counts."""
    return compiled(function, **_LOOP)


def internal(function: Function) -> Function:
    """For one that only other kernels call."""
    return cast(Function, numba.njit(**_OPTIONS, no_cpython_wrapper=True)(function))


def inner_loop(function: Function, **options: Any) -> Function:
    """For one that only other kernels call, and that allocates nothing."""
    options |= _OPTIONS | _LOOP | {"no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def inlined(function: Function) -> Function:
    """For an inner loop that can be so short that a call would cost as much."""
    return inner_loop(function, forceinline=True)


@contextmanager
def signals_deferred() -> Iterator[None]:
    """For kernels that return arrays. Numba crashes if a handler raises while it wraps them."""
    is_main = threading.current_thread() is threading.main_thread()  # the only one with handlers
    handlers = {n: h for n in _SIGNALS if is_main and callable(h := signal.getsignal(n))}
    caught: list[tuple[int, Any]] = []
    for number in handlers:
        signal.signal(number, lambda *arguments: caught.append(arguments))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for received, frame in caught:
            handlers[signal.Signals(received)](received, frame)


def compile_once(
    module: str | tuple[str, ...], name: str, call_all_kernels: Callable[[], None]
) -> None:
    """The first process to get here fills numba's cache, while the others wait for it.

    module, name: where the kernels are, and what the user is told that they are.
    """
    kernels = [kernel for kernel in _cached if kernel.py_func.__module__.startswith(module)]
    if not kernels:
        if launched()[0] == 0:
            _announce(
                name, "No folder can keep it, so set NUMBA_CACHE_DIR to one that you can write to."
            )
        return
    record = Path(str(_folder()), f"{name}.sha256")
    if _is_whole(record, kernels):
        return
    with ExitStack() as cleanup:
        with suppress(OSError):  # without the lock, several ranks may compile
            fcntl.flock(cleanup.enter_context(record.with_suffix(".lock").open("a")), fcntl.LOCK_EX)
        if _is_whole(record, kernels):
            return
        _announce(name, "This is needed once for each kind of processor.")
        with suppress(OSError):  # what is there may be damaged
            for path in _files_of(kernels):
                path.unlink()
        # On a full disk each kernel fails once, and is then compiled in memory.
        for _ in kernels:
            with suppress(OSError):
                call_all_kernels()
                record.write_bytes(_digest(_files_of(kernels)))
                return


def _files_of(kernels: list[Any]) -> Iterator[Path]:
    for kernel in kernels:
        module = kernel.py_func.__module__.rpartition(".")[2]
        yield from Path(kernel.stats.cache_path).glob(f"{module}.{kernel.py_func.__name__}-*.nb?")


def _is_whole(record: Path, kernels: list[Any]) -> bool:
    """Whether the files are those that were written. Numba would run damaged code."""
    try:
        return record.read_bytes() == _digest(_files_of(kernels))
    except OSError:
        return False


def _digest(paths: Iterable[Path]) -> bytes:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).digest()


@functools.cache
def _folder() -> Path | None:
    """This build's, in the first place that can be written to."""
    package = Path(__file__).parents[2]
    sources = sorted([*package.glob("linalg/*/*.py"), package / "solvers/monte_carlo/updates.py"])
    # Numba drops the code of a file whose date has changed, so the dates belong to a build too.
    recipe = _digest(sources), [(str(path), path.stat().st_mtime) for path in sources]
    versions = sys.version, numba.__version__, np.__version__, scipy.__version__
    processor = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    build = hashlib.sha256(repr((recipe, versions, processor)).encode()).hexdigest()[:16]
    own_cache = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    usual = Path(__file__).with_name("__pycache__"), Path(own_cache, "numba")
    for root in filter(None, (numba.config.CACHE_DIR, *usual)):
        with suppress(OSError, RuntimeError):  # the latter for a user without a home
            folder = Path(root, f"tfmpi-{build}").expanduser()
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _announce(name: str, remark: str) -> None:
    message = f"tfmpi: compiling the {name}, which takes 5 to 30 s. {remark}"
    print(message, file=sys.stderr, flush=True)

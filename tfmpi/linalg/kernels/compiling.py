"""How the kernels are compiled, and that this happens once."""

import fcntl
import hashlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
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
    with suppress(RuntimeError):  # no folder is writable, not even the user's own cache
        kernel.enable_caching()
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
    # Numba would notice a change of a kernel's own file, but not of those that it calls.
    sources = sorted(Path(__file__).parents[1].glob("*/*.py"))
    recipe = [numba.__version__, sys.version, *((p.name, p.stat().st_mtime) for p in sources)]
    version, processor = hashlib.sha256(repr(recipe).encode()).hexdigest(), _processor()
    folder = min(kernel.stats.cache_path for kernel in kernels)  # in any order of imports
    record = Path(folder) / f"{name}-compiled-for"
    with record.open("a+") as file:
        with suppress(OSError):  # without file locks, several ranks may compile
            fcntl.flock(file, fcntl.LOCK_EX)
        file.seek(0)
        lines = file.read().split()
        if version not in lines:
            for kernel in kernels:
                kernel.recompile()  # which empties its cache
            file.truncate(0)
            print(version, file=file)
        elif processor in lines:
            return
        _announce(name, "This is needed once for each kind of processor.")
        call_all_kernels()
        print(processor, file=file)


def _processor() -> str:
    features = binding.get_host_cpu_name() + binding.get_host_cpu_features().flatten()
    return hashlib.sha256(features.encode()).hexdigest()


def _announce(name: str, remark: str) -> None:
    message = f"tfmpi: compiling the {name}, which takes 5 to 30 s. {remark}"
    print(message, file=sys.stderr, flush=True)

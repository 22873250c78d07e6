"""What is installed and how it was launched. MPI and PETSc start here, at first use."""

import functools
import importlib.metadata
import importlib.util
import os
import platform
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from tfmpi._launcher import is_in_slurm_shell, launched, prefer_libfabric_across_hosts
from tfmpi.errors import InputError

MPI_PACKAGES = ("mpi4py", "petsc4py", "slepc4py")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_PETSC_CLASSES = ("eps", "svd", "st", "ksp", "pc", "sub", "mat", "bv", "ds", "log", "options")
PETSC_PREFIXES = tuple(f"-{name}_" for name in _PETSC_CLASSES)
# PETSc is not thread-safe, so the threads of a process take turns to start it and to use it.
ONE_AT_A_TIME = threading.RLock()


@functools.cache
def missing_packages() -> list[str]:
    return [name for name in MPI_PACKAGES if importlib.util.find_spec(name) is None]


@functools.cache
def mpi() -> Any:
    """mpi4py's MPI module, or None where the parallel stack is not installed."""
    processes = launched()[1]
    if missing := ", ".join(missing_packages()):
        if processes > 1:
            raise InputError(
                f"{processes} processes were launched, but {missing} cannot be imported.\n"
                "Install tfmpi[mpi], or run without a launcher."
            )
        print(f"tfmpi: no {missing} here, so running in one process on SciPy.", file=sys.stderr)
        return None
    if is_in_slurm_shell():  # or MPI would wait for the other tasks of the shell's step
        for name in [name for name in os.environ if name.startswith(("PMI_", "PMIX_"))]:
            del os.environ[name]
    import mpi4py

    if "mpi4py.MPI" not in sys.modules:
        mpi4py.rc(initialize=False, finalize=True)
    from mpi4py import MPI

    # Under Open MPI's launcher, MPICH would crash as it starts.
    library = MPI.get_vendor()[0]
    is_foreign = "OMPI_COMM_WORLD_SIZE" in os.environ and "MPICH" in library
    if not (is_foreign or MPI.Is_initialized()):
        if re.search(r"Device:.*ucx.ofi", MPI.Get_library_version()):
            prefer_libfabric_across_hosts()
        MPI.Init_thread()
    if is_foreign or (MPI.COMM_WORLD.size == 1 and processes > 1):
        raise InputError(
            f"the launcher started {processes} separate copies, not one job: it does not belong "
            f"to {library}.\nUse that library's own mpirun; with MPICH under Slurm, "
            "srun --mpi=pmi2."
        )
    return MPI


def petsc_arguments(arguments: list[str]) -> tuple[list[str], list[str]]:
    """PETSc's options with their values, and the other arguments."""
    options: list[str] = []
    others: list[str] = []
    expects_value = False
    for argument in arguments:
        is_option = argument.startswith(PETSC_PREFIXES)
        is_flag = argument.startswith("-") and argument.lstrip("-")[:1].isalpha()  # unlike -0.5
        if is_option or (expects_value and not is_flag and not argument.endswith(".toml")):
            options.append(argument)
        else:
            others.append(argument)
        expects_value = is_option
    return options, others


_petsc_modules: list[Any] = []
_extra_options: list[str] = []


@contextmanager
def extra_options(options: list[str]) -> Iterator[None]:
    """Options that count as if they stood on the command line, until the block ends."""
    before = petsc_options() if _petsc_modules else None
    if before is None:
        _extra_options[:] = options
    elif options:
        petsc()[0].Options().insertString(" ".join(options))
    try:
        yield
    finally:
        _extra_options.clear()
        given = options if _petsc_modules else []  # or else PETSc never saw them
        for name in (option[1:] for option in given if option.startswith(PETSC_PREFIXES)):
            if before is not None and name in before:
                petsc()[0].Options().setValue(name, before[name])
            elif f"-{name}" not in sys.argv and not name.startswith(("log_", "options_")):
                petsc()[0].Options().delValue(name)  # PETSc reads those two kinds when it ends


def petsc(comm: Any = None) -> tuple[Any, Any]:
    """The PETSc and SLEPc modules. The first call starts them, collectively over `comm`."""
    if not _petsc_modules:
        import petsc4py
        import slepc4py

        arguments = ["tfmpi", *petsc_arguments(sys.argv[1:])[0], *_extra_options]
        # Left to itself PETSc takes SIGTERM and SIGPIPE, and answers them with a crash report.
        petsc4py.init([*arguments, "-no_signal_handler"], comm=comm or mpi().COMM_SELF)
        slepc4py.init(arguments)
        from petsc4py import PETSc
        from slepc4py import SLEPc

        refuse_unfit_petsc(PETSc)
        _petsc_modules.extend([PETSc, SLEPc])
    return _petsc_modules[0], _petsc_modules[1]


def refuse_unfit_petsc(module: Any) -> None:
    if np.dtype(module.ScalarType) != np.complex128:
        raise InputError(
            f"this PETSc computes in {np.dtype(module.ScalarType).name}, but tfmpi needs complex "
            "numbers.\nUse ./with-env, or a PETSc configured --with-scalar-type=complex."
        )
    if not module.Sys.hasExternalPackage("mumps"):
        raise InputError(
            "this PETSc has no MUMPS, which tfmpi needs to factorize its matrices.\n"
            "Use ./with-env, or a PETSc configured with --download-mumps --download-scalapack."
        )


def petsc_options() -> dict[str, str | None]:
    """The options that the user gave to PETSc and SLEPc."""
    if missing_packages():
        return {}
    given = petsc()[0].Options().getAll()
    return {name: value for name, value in given.items() if f"-{name}".startswith(PETSC_PREFIXES)}


def petsc_number(name: str) -> float:
    """The value of an option, as PETSc reads it."""
    module = petsc()[0]
    try:
        return float(module.Options().getScalar(name).real)
    except (module.Error, KeyError):
        raise InputError("give a number.", f"-{name}", petsc_options()[name]) from None


def versions() -> dict[str, str]:
    import h5py  # which a solver alone does not need

    found = {"python": platform.python_version(), "h5py": h5py.__version__}
    found |= {name: importlib.metadata.version(name) for name in ("tfmpi", "numpy", "scipy")}
    found["hdf5"] = h5py.version.hdf5_version
    if not missing_packages():
        vendor, number = mpi().get_vendor()
        found["mpi"] = f"{vendor} {'.'.join(map(str, number))}"
        for name, module in zip(("petsc", "slepc"), petsc(), strict=True):
            found[name] = ".".join(map(str, module.Sys.getVersion()))
    return found


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (only libraries that are loaded can be found)

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """One BLAS thread, unless the user chose a number: ranks that each start a pool crawl.

    Each BLAS reads only some of the variables, so the number is imposed on whichever is loaded.
    """
    given = (os.environ.get(name, "").split(",")[0].strip() for name in _THREAD_VARIABLES)
    chosen = min((int(text) for text in given if text.isdecimal() and int(text)), default=1)
    with _thread_pools().limit(limits=min(chosen, os.cpu_count() or 1)):
        yield

"""Checks the installation and the launcher, by using them."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

import h5py
import numpy as np

from tfmpi.errors import ConvergenceError, InputError
from tfmpi.model.lattice import Lattice
from tfmpi.model.model import Model
from tfmpi.parallel import stack
from tfmpi.parallel.comm import world
from tfmpi.results import format as file_format
from tfmpi.results import store
from tfmpi.results.lock import Lock
from tfmpi.results.shared_file import SharedFile, refuse_serial_h5py
from tfmpi.solvers.spectrum.solve import spectrum


def examine(folder: Path) -> Iterator[tuple[bool, str]]:
    """Whether each check passes, with what it found or else the fix. Collective."""
    checks: list[tuple[str, Callable[[], str]]] = [
        ("MPI and PETSc", _stack),
        ("HDF5", _hdf5),
        ("output folder", lambda: _shared_file(folder)),
        ("solver", _solve),
    ]
    for name, check in checks:
        try:
            yield True, f"{name}: {check()}"
        except (InputError, ConvergenceError, OSError, ImportError) as error:
            yield False, f"{name}: {error}"
            if check is _stack or (check is _hdf5 and world().size > 1):
                return


def _stack() -> str:
    size, found = world().size, stack.versions()
    if missing := ", ".join(stack.missing_packages()):
        return f"absent ({missing}), so one process runs on SciPy. For more, install tfmpi[mpi]"
    return "{} rank(s) of {mpi}; complex PETSc {petsc} with MUMPS; SLEPc {slepc}".format(
        size, **found
    )


def _hdf5() -> str:
    refuse_serial_h5py(world())
    kind = "parallel" if h5py.get_config().mpi else "serial, which is enough for one rank"
    return f"h5py {h5py.__version__} on HDF5 {h5py.version.hdf5_version}, {kind}"


def _shared_file(folder: Path) -> str:
    comm = world()
    path = comm.agree(lambda: folder / f"tfmpi-doctor-{os.getpid()}.h5")
    layout = file_format.Layout(
        {"rank": np.arange(comm.size)}, {}, {"value": file_format.Variable(())}
    )

    def create() -> None:
        Lock(path).release()
        store.write(path, layout)

    def read_back() -> bool:
        with file_format.read(path) as result:
            is_whole = np.array_equal(result.file["value"], np.arange(comm.size))
        path.unlink()
        return is_whole

    comm.agree(create)
    file = SharedFile(path, comm)
    file.write("value", (comm.rank,), np.array(float(comm.rank)))
    file.close()
    if not comm.agree(read_back):
        raise InputError(
            f"not every rank's data arrived in {folder}. Use a file system that all share."
        )
    return f"every rank can write to one file in {folder.absolute()}"


def _solve() -> str:
    size = 41
    found = spectrum(Model(Lattice(size, size), mass=0.1), 10).energies
    exact = np.hypot(0.1, 2 * np.tan(np.pi / size) * np.array([0, 0] + [1] * 8))
    error = abs(np.sort(abs(found)) - exact).max()
    if not error < 1e-9:
        raise ConvergenceError(
            f"the levels of a clean torus are off by {error:.1e}. Check the BLAS and MUMPS."
        )
    return f"the levels of a clean {size} x {size} torus are right to {error:.0e}"

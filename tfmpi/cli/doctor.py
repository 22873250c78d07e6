"""Checks the installation and the launcher, by using them."""

import os
import socket
from collections.abc import Callable, Iterator
from pathlib import Path

import h5py
import numpy as np

from tfmpi._launcher import launched
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.linalg.factorization import compile_kernels
from tfmpi.model.lattice import Lattice
from tfmpi.model.model import Model
from tfmpi.parallel import interconnect, stack
from tfmpi.parallel.comm import world
from tfmpi.parallel.watchdog import watchdog
from tfmpi.results import format as file_format
from tfmpi.results import store
from tfmpi.results.lock import Lock
from tfmpi.results.store import SharedFile, refuse_serial_h5py
from tfmpi.solvers.evolution.evolve import integrator, schedule
from tfmpi.solvers.spectrum.solve import spectrum

SECONDS_PER_CHECK = 60


def examine(folder: Path) -> Iterator[tuple[bool, str]]:
    """Whether each check passes, with what it found or else the fix. Collective."""
    checks: list[tuple[str, Callable[[], str]]] = [
        ("MPI and PETSc", _stack),
        ("network", _network),
        ("HDF5", _hdf5),
        ("output folder", lambda: _shared_file(folder)),
        ("solver", _solve),
    ]
    for name, check in checks:
        try:
            if check is _solve:
                _compile()
            with watchdog(SECONDS_PER_CHECK, _hang_message(name)):
                finding = check()
            yield True, f"{name}: {finding}"
        except (InputError, ConvergenceError, OSError, ImportError) as error:
            yield False, f"{name}: {error}"
            if check is _stack or (check is _hdf5 and world().size > 1):
                return


def _compile() -> None:
    """Beforehand, since a slow processor would otherwise look like a hang."""
    from tfmpi.linalg.kernels import movers  # which loads numba

    compile_kernels()
    movers.compile_kernels()


def _hang_message(name: str) -> str:
    return (
        f"FAIL {name}: rank {launched()[0]} on {socket.gethostname()} had no answer within "
        f"{SECONDS_PER_CHECK} s. Check the network between the hosts, and that there are no more "
        "ranks than cores."
    )


def _stack() -> str:
    size, found = world().size, stack.versions()
    if missing := ", ".join(stack.missing_packages()):
        return f"absent ({missing}), so one process runs on SciPy. For more, install tfmpi[mpi]"
    if not world().receives_from_any_source(seconds=5):
        raise InputError(
            "this MPI loses messages that are received from any source, so a shared solve would "
            "hang.\nWith MPICH, set MPIR_CVAR_CH4_NETMOD=ofi."
        )
    hosts = len(set(world().allgather(socket.gethostname())))
    text = "{} rank(s) of {mpi} on {} host(s); complex PETSc {petsc} with MUMPS; SLEPc {slepc}"
    return text.format(size, hosts, **found)


def _network() -> str:
    comm = world()
    if len(set(comm.allgather(socket.gethostname()))) == 1:
        return "none, since all ranks are on one host"
    provider = comm.on_root(interconnect.provider)
    if provider is None:
        return "this MPI does not use libfabric, or does not tell. Ask your site which one it takes"
    if not interconnect.is_over_ip(provider):
        return f"libfabric's provider {provider}"
    found = f"TCP/IP, by libfabric's provider {provider}"
    if all(devices := comm.allgather(interconnect.fast_devices())):
        return (
            f"{found}\nWARNING: every host has a faster adapter, such as {devices[0][0]}. For "
            "InfiniBand or RoCE, set FI_PROVIDER=verbs. For another kind, build on the site's own "
            "MPI, as docs/clusters.md describes."
        )
    return f"{found}. No faster adapter was found on all hosts"


def _hdf5() -> str:
    refuse_serial_h5py(world())
    kind = "parallel" if h5py.get_config().mpi else "serial, which is enough for one rank"
    return f"h5py {h5py.__version__} on HDF5 {h5py.version.hdf5_version}, {kind}"


def _shared_file(folder: Path) -> str:
    comm = world()
    path = comm.on_root(lambda: folder / f"tfmpi-doctor-{os.getpid()}.h5")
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

    comm.on_root(create)
    file = SharedFile(path, comm)
    file.write("value", (comm.rank,), np.array(float(comm.rank)))
    file.close()
    if not comm.on_root(read_back):
        raise InputError(
            f"not every rank's data arrived in {folder}. Use a file system that all share."
        )
    return f"every rank can write to one file in {folder.absolute()}"


def _solve() -> str:
    """The ranks communicate in every way that they do: to deal out slices, to share a factorization
    and PETSc's products, for the free step's recursions, and to exchange neighbouring lines."""
    nx, ny = 51, 101
    model = Model(Lattice(nx, ny), mass=0.1)
    tangents = [2 * np.tan(np.pi * np.arange(size) / size) for size in (nx, ny)]
    upper = np.sqrt(np.add.outer(tangents[0] ** 2, tangents[1] ** 2) + 0.1**2)
    found = spectrum(model, 58).energies
    errors = [abs(np.sort(abs(found)) - np.sort(upper.repeat(2))[: len(found)]).max()]
    comm, system = world(), model.system
    at_rest = np.ones((nx, ny, 2), complex) * [1, 0]  # an eigenstate, with the energy of the mass
    for method in ("ksp", "split-fft", "leapfrog"):
        plan = schedule(system, dt=0.001, steps=2, every=2, method=method)
        with integrator(system, plan, comm, working_ranks=comm.size) as running:
            running.begin(running.slab.own(at_rest))
            running.advance_to(2)
            chi = running.slab.gather(running.field().chi)
        errors.append(abs(chi - np.exp(-0.1j * 0.002) * at_rest).max())
    if not max(errors) < 1e-9:
        raise ConvergenceError(
            f"the results for a clean torus are off by {max(errors):.1e}. Check the BLAS."
        )
    return f"levels and time steps on a clean {nx} x {ny} torus are right to {max(errors):.0e}"

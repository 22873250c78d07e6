"""Two hosts that share only a network and a disk:  .ci/two-hosts ./with-env pytest -m hosts"""

import os
import signal
import socket
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from dense import assert_close
from densities import results_of_all_kinds
from devices import DEVICE, both_ways_for_several
from every_solver import assert_equal_results, every_solver
from input_files import PACKET, frames
from launch import (
    ROOT,
    TFMPI,
    TWO_HOSTS,
    family,
    finish,
    kill,
    on_ranks,
    run,
    script,
    started,
    wait_until,
    write,
)
from random_models import several_random_models

import tfmpi as tf
from tfmpi.parallel.comm import world

pytestmark = pytest.mark.hosts


def assert_equals_one_rank(cli, input_file, tolerance):
    assert cli("run", input_file, "-o", "one.h5", "--ranks-per-task", 1)[0] == 0
    shared, alone = tf.load(Path(input_file).with_suffix(".h5")), tf.load("one.h5")
    assert shared.finished.all()
    for name in alone.data_vars:
        assert_close(shared[name], alone[name], tolerance)


def hosts_and_traffic():
    def received():
        line = next(n for n in Path("/proc/net/dev").read_text().splitlines() if "eth0" in n)
        return int(line.split(":")[1].split()[0])

    before = received()
    world().concatenate(np.ones(10**6))
    return world().allgather(socket.gethostname()), received() - before


def test_the_ranks_are_on_two_hosts_and_their_data_cross_the_network():
    hosts, traffic = on_ranks(TWO_HOSTS, hosts_and_traffic)
    assert hosts == ["node1", "node2"] and traffic > 8e6


def test_the_doctor():
    code, output = run([*TFMPI, "doctor"], TWO_HOSTS)
    assert code == 0 and "on 2 host(s)" in output, output
    assert "network: TCP/IP, by libfabric's provider tcp" in output


@pytest.mark.parametrize(("state", "warns"), [("4: ACTIVE", True), ("1: DOWN", False)])
def test_the_doctor_warns_of_tcp_beside_a_faster_adapter(state, warns):
    """The test hosts have no such adapter, so a folder stands for the kernel's list."""
    Path("class/infiniband/mlx5_0/ports/1").mkdir(parents=True)
    write("class/infiniband/mlx5_0/ports/1/state", state)
    command = script("""
        from pathlib import Path
        from tfmpi.cli import main
        from tfmpi.parallel import interconnect
        interconnect._SYSTEM = Path("class")
        sys.exit(main(["doctor"]))
    """)
    code, output = run(command, TWO_HOSTS, env={"FI_PROVIDER": "sockets"})
    assert code == 0 and "provider sockets" in output, output
    assert ("WARNING" in output and "mlx5_0" in output) == warns


def test_the_doctor_names_the_fault_of_mpich_over_ucx():
    """Once a newer MPICH passes here, tfmpi can leave the choice of network library to it."""
    code, output = run([*TFMPI, "doctor"], TWO_HOSTS, env={"MPIR_CVAR_CH4_NETMOD": "ucx"})
    assert code == 1 and "FAIL MPI and PETSc: this MPI loses messages" in output, output


@pytest.mark.parametrize("flags", [[], ["-S"]], ids=["script first", "no start-up file"])
def test_both_ways_of_starting_mpi_avoid_that_fault(flags):
    first = f"import sys; sys.path += {[str(ROOT), *sys.path]}" if flags else "import mpi4py.MPI"
    check = "from tfmpi.parallel.comm import world; assert world().receives_from_any_source(5)"
    assert run([sys.executable, *flags, "-c", f"{first}; {check}"], TWO_HOSTS) == (0, "")


def test_the_readmes_job_is_an_ensemble(cli):
    text = (ROOT / "inputs" / "landau.toml").read_text()
    changes = ["--set", "w=12", "--set", "samples=3"]
    code, output = run([*TFMPI, "run", write("in.toml", text), *changes, "--plot"], TWO_HOSTS)
    assert code == 0, output
    assert cli("run", "in.toml", *changes, "-o", "one.h5")[0] == 0
    assert_close(tf.load("in.h5").energies, tf.load("one.h5").energies, 1e-12)


def shared_spectra():
    """Slices that the hosts deal out, and the chiral block."""
    lattice, noise = tf.Lattice(51, 101), tf.Disorder(0.3, zero_mean=True)
    found = [tf.spectrum(tf.Model(lattice, potential=noise), 12)]
    found += [tf.spectrum(tf.Model(lattice, flux=noise), 100)]
    found += [tf.spectrum(tf.Model(lattice, mass=noise), window=(-0.5, 0.5))]
    found += [tf.spectrum(tf.Model(lattice, potential=noise, sample=n), 60) for n in range(3)]
    return [(levels.energies, levels.local_density()) for levels in found]


def test_shared_spectra():
    for shared, alone in zip(on_ranks(TWO_HOSTS, shared_spectra), shared_spectra(), strict=True):
        assert_close(shared[0], alone[0], 1e-10)
        assert_close(shared[1], alone[1], 1e-8)


@pytest.mark.filterwarnings("ignore:the momentum k_x = 0.2 does not fit")
@pytest.mark.parametrize("shares_lattice", [False, True])
def test_densities_of_states_and_counts(shares_lattice):
    shared = on_ranks(TWO_HOSTS, results_of_all_kinds, shares_lattice)
    for pair in zip(shared, results_of_all_kinds(), strict=True):
        assert_close(*pair, 1e-11)


def test_every_solver_with_a_shared_lattice():
    assert_equal_results(on_ranks(TWO_HOSTS, every_solver), every_solver())


def test_mumps_across_hosts():
    shared = on_ranks(TWO_HOSTS, every_solver, options=["-pc_type", "lu"])
    assert_equal_results(shared, every_solver())


def test_other_dirac_models():
    assert on_ranks(TWO_HOSTS, several_random_models)


def test_scattering_by_the_shared_network_equals_the_shared_pencil(cli):
    assert len(on_ranks(TWO_HOSTS, both_ways_for_several)) == 6
    code, output = run([*TFMPI, "run", write("in.toml", DEVICE), "--ranks-per-task", 2], TWO_HOSTS)
    assert code == 0, output
    assert_equals_one_rank(cli, "in.toml", 1e-9)


@pytest.mark.parametrize("method", ["ksp", "split-ksp", "split-fft", "leapfrog"])
def test_an_evolution_goes_on_from_a_checkpoint(cli, method):
    steps = {"ksp": 100, "split-ksp": 400}.get(method, 2000)
    text = (PACKET % (method, steps)).replace("every = 70", f"every = {steps // 20}")
    command = [*TFMPI, "run", write("in.toml", text), "--ranks-per-task", 2]
    with started(command, TWO_HOSTS) as job:
        wait_until(lambda: frames() > 2)
        job.send_signal(signal.SIGUSR1)
        assert finish(job)[0] == 75
    code, output = run(command, TWO_HOSTS)
    assert code == 0 and "from step 0" not in output and "step 0 of" not in output, output
    assert_equals_one_rank(cli, "in.toml", 1e-10)


def sample_values(sample, a):
    """Their length grows with time, and so does the file."""
    rng = np.random.default_rng([sample, a])
    return {"value": rng.random(), "ragged": rng.random(1 + rng.integers(1 + sample % 2000 // 30))}


KILLED = """
    from test_two_hosts import sample_values
    from tfmpi.scheduler import saving
    saving.SECONDS_PER_BATCH = 0.002  # so that many kills fall in the middle of a write

    def task(sample, a):
        time.sleep(float(sys.argv[1]))
        return sample_values(sample, a)

    tf.rank()
    open("started", "w").close()
    tf.sweep(task, {"a": [1, 2, 3]}, samples=int(sys.argv[2]), output="out.h5")
"""


def saved_and_right(checked):
    """The tasks that are saved. Those not yet checked are compared with their true values."""
    data = tf.load("out.h5")
    saved = {(int(a) + 1, int(sample)) for a, sample in np.argwhere(data.finished.values)}
    for a, sample in saved:
        if (a, sample) not in checked:
            checked[a, sample] = sample_values(sample, a)
        ragged = data.ragged.values[a - 1, sample]
        assert data.value.values[a - 1, sample] == checked[a, sample]["value"]
        assert np.array_equal(ragged[~np.isnan(ragged)], checked[a, sample]["ragged"])
    return saved


@pytest.mark.timeout(1200)
def test_a_hundred_kills_lose_and_spoil_no_saved_sample():
    rng, saved, checked, gains = np.random.default_rng(0), set(), {}, 0
    for number in range(100):
        Path("started").unlink(missing_ok=True)
        # The tasks sleep for longer than all these jobs live, so that no machine finishes them.
        with started([*script(KILLED), 0.002, 6000 + number // 10], TWO_HOSTS) as job:
            wait_until(lambda: Path("started").exists() or job.poll() is not None, pause=0.002)
            time.sleep(rng.uniform(0, 0.25))
            assert job.poll() is None, finish(job)
            if number % 3:  # one rank, as by the out-of-memory killer; otherwise all at once
                ranks = [pid for pid in family(job.pid) if b"script.py" in command_line(pid)[:2]]
                # A rank's watchdog has that command line too, while it is starting.
                children = {child for pid in ranks for child in family(pid)[1:]}
                os.kill([pid for pid in ranks if pid not in children][number % 2], signal.SIGKILL)
                assert finish(job, 30)[0] != 0
            else:
                kill(job)
        now = saved_and_right(checked) if Path("out.h5").exists() else set()
        assert now >= saved
        saved, gains = now, gains + (now != saved)
    assert gains > 30
    code, output = run([*script(KILLED), 0, 6009], TWO_HOSTS)
    assert code == 0 and len(saved_and_right(checked)) == 3 * 6009, output


def command_line(pid):
    return Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0")


def test_the_lock_of_another_host_counts_until_it_is_deleted(cli):
    command = [*script(KILLED), 0.01, 1000]
    with started(command, TWO_HOSTS) as job:
        wait_until(Path("out.h5").exists)
        kill(job)
    code, output = run([*command[:-2], 0, 10])
    assert code != 0 and "on node1" in output and "delete out.h5.lock" in output
    Path("out.h5.lock").unlink()
    assert run([*command[:-2], 0, 10])[0] == 0

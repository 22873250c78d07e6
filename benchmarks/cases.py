"""One measurement, in a process of its own:  python cases.py '["NAME", ARGUMENT, ...]'

Prints the seconds, the peak memory of a rank, and numbers by which results can be compared.
"""

import json
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import baselines
import numpy as np
from scipy import fft

import tfmpi as tf
from tfmpi.linalg.factorization import compile_kernels
from tfmpi.linalg.operators import workspace
from tfmpi.model.pencil import assemble
from tfmpi.parallel.comm import world
from tfmpi.parallel.slab import Slab
from tfmpi.solvers.monte_carlo.chain import Chain, edges_for
from tfmpi.solvers.monte_carlo.hubbard import Hubbard
from tfmpi.solvers.progress import recording_algorithms


def timed(function, *arguments, repeats=1, **options):
    """The best time, and the result."""
    times = []
    for _ in range(repeats):
        world().check_in()
        start = time.perf_counter()
        result = function(*arguments, **options)
        times.append(time.perf_counter() - start)
    return min(times), result


def second_call(function):
    """The first also plans how the network's blocks are joined, which all later samples reuse."""
    function()
    return timed(function)


def last_field(model, packet, **options):
    *_, (_, state) = tf.evolve(model, packet, every=options["steps"], **options)
    return state


def fields_of(model):
    potential, mass = (model.system.fields[name].whole() for name in ("potential", "mass"))
    return baselines.Fields(potential, mass, *model.system.gauge.links(range(model.lattice.nx)))


def figure_10(potential, scheme):
    field, inside = np.pi / 100, "y < 100 or 200 <= y < 300"
    flux = [
        f"{field} * ((y < 100) - (200 <= y < 300))",
        tf.Disorder(field, where=inside, zero_mean=True),
    ]
    return tf.Model(tf.Lattice(101, 401), scheme, flux=flux, potential=tf.Disorder(potential))


def disordered(size, mass=0.5):
    return tf.Model(tf.Lattice(size, size), potential=tf.Disorder(1), mass=tf.Disorder(mass))


def driven(size, harmonics):
    light = "0.05 * cos(t / 2)", "0.05 * sin(t / 2)"
    model = tf.Model(tf.Lattice(size, size), potential=tf.Disorder(0.5), vector_potential=light)
    return tf.floquet(model, 0.5, harmonics)


def warped(size):
    return disordered(size).replace(terms=[("z", 0.5, "kx**3 - 3 * kx * ky**2")])


def by_pardiso(task, model, *arguments):
    model = globals()[model](*arguments)
    arrays = {"fields": fields_of(model)}
    if task[0] == "levels_of_matrices":
        rows = assemble(model.system, range(model.lattice.nx))
        for name, m in (("h", rows.h), ("p", rows.p)):
            arrays |= {f"{name}_0": m.data, f"{name}_1": m.indices, f"{name}_2": m.indptr}
    return with_pardiso(task, arrays)


def with_pardiso(task, arrays):
    with tempfile.NamedTemporaryFile(suffix=".npz") as file:
        np.savez(file.name, **arrays)
        peer = os.environ["PARDISO_PYTHON"], Path(__file__).with_name("pardiso_peer.py")
        return json.loads(subprocess.check_output([*peer, json.dumps(task), file.name]))


def levels(eigensolver, count, model, *arguments):
    """The |E|, without the last, since the solvers differ in where they cut."""
    model = globals()[model](*arguments)
    with recording_algorithms() as used:
        seconds, found = timed(tf.spectrum, model, count, states=True, eigensolver=eigensolver)
    assert all(eigensolver in name for name in used if name.startswith("spectrum")), used
    return seconds, np.sort(abs(found.energies))[: count - 4]


def majorana(by):
    def densities(samples):
        lattice, window = tf.Lattice(20, 20, "antiperiodic"), (-0.23, 0.23)
        for n in samples:  # spread over the phase diagram
            mass = [(-1.6, -0.4, 0.8)[n % 3], tf.Disorder(0.75 + 1.5 * (n % 4), zero_mean=True)]
            model = tf.Model(lattice, mass=mass, sample=n)
            if by != "tfmpi":
                pencil = baselines.pencil(fields_of(model))
                yield baselines.density_by_eigh(*pencil, window)
            else:
                yield tf.spectrum(model, window=window).local_density().ravel()

    seconds, found = timed(lambda: list(densities(range(12))), repeats=2)
    return seconds / 12, np.ravel(found)


def transport(length):
    model = tf.Model(tf.Lattice(length, 3 * length + 1), potential=tf.Disorder(3))

    tangent = sys.modules[tf.transport.__module__.rpartition(".")[0] + ".tangent"]

    def with_new_filters():
        tangent._periodic_filters.cache_clear()
        return tf.transport(model).eigenvalues

    return second_call(with_new_filters)


def strip(nx, ny, field):
    lattice = tf.Lattice(nx, ny, ("wall", "periodic"))
    model = tf.Model(lattice, potential=tf.Disorder(3), flux=field)
    return (second_call if nx * ny < 10**6 else timed)(lambda: [tf.scattering(model).conductance])


def between_leads():
    """With the modes of the leads."""
    lattice, leads = tf.Lattice(128, 385, ("wall", "periodic")), [tf.Lead("left"), tf.Lead("right")]
    model = tf.Model(lattice, potential=[-1, tf.Disorder(3)])
    tf.scattering(model)  # which plans the joins, as Kwant builds its system
    return timed(lambda: [tf.scattering(model, 0, leads).conductance])


def energy_sweep():
    model = tf.Model(tf.Lattice(30, 20, "wall"), potential=tf.Disorder(0.3))
    energies = np.linspace(0.01, 0.5, 500)
    seconds, found = timed(lambda: [tf.scattering(model, e).conductance for e in energies])
    return seconds / len(energies), found


def wire(nx, ny, by):
    """The smallest exponent times ny."""
    model = tf.Model(tf.Lattice(nx, ny), potential=tf.Disorder(2), mass=tf.Disorder(2))
    if by == "tfmpi":
        tf.lyapunov(model.replace(lattice=tf.Lattice(99, 3)))
        return timed(lambda: ny * tf.lyapunov(model).exponents)
    potential, mass, *_ = fields_of(model)
    return timed(lambda: ny * baselines.exponents_by_transfer_matrix(potential, mass, 8)[:1])


def hall_bar(nx, ny, field):
    model = tf.Model(tf.Lattice(nx, ny, "wall"), potential=tf.Disorder(0.3), flux=field)
    spans = (nx // 5, nx // 3), (2 * nx // 3, 4 * nx // 5)
    contacts = [
        "left",
        "right",
        *(tf.Contact(side, *span) for side in ("top", "bottom") for span in spans),
    ]

    def resistances():
        found = tf.scattering(model, -0.2, contacts)
        return found.resistance(0, 1, 2, 4), found.resistance(0, 1, 2, 3)

    return second_call(resistances)


def graphene(length):
    models = (
        tf.Graphene(2 * length, round(3.464 * length), potential=tf.Impurities(1), sample=n)
        for n in range(2)
    )
    seconds, found = timed(lambda: tf.transport(next(models), 0.001), repeats=2)  # leads are kept
    return seconds, [found.conductance]


def swept(task, samples):
    folder = world().on_root(tempfile.mkdtemp)
    seconds, _ = timed(tf.sweep, task, {}, samples=samples, output=Path(folder, "out.h5"))
    values = tf.load(Path(folder, "out.h5")).value.values
    world().check_in()
    world().on_root(shutil.rmtree, folder)
    return seconds, [values.sum()]


def ensemble():
    def task(sample):
        model = tf.Model(tf.Lattice(41, 123), potential=tf.Disorder(3), sample=sample)
        return {"value": tf.transport(model).conductance}

    return swept(task, 300)


def empty_tasks(count):
    return swept(lambda sample: {"value": sample}, count)


def with_noisy_flux(size, flux, scheme):
    noise = tf.Disorder(flux, zero_mean=True)
    return tf.Model(tf.Lattice(size, size), scheme, potential=tf.Disorder(0.5), flux=noise)


def crank_nicolson(steps, size, flux, scheme):
    model, start = with_noisy_flux(size, flux, scheme), baselines.packet(size)
    seconds, chi = timed(lambda: last_field(model, start, dt=0.5, steps=steps).gather().ravel())
    return seconds, chi[::97].copy().view(float)


def shares_of_work(size):
    """Of one factorization: each rank's operations and stored numbers, and its sums in a solve."""
    from tfmpi.linalg.multifrontal.factors import Multifrontal

    rows = assemble(disordered(size).system, Slab(world(), size, size).lines)
    with workspace(world()) as space:
        seconds, factors = timed(Multifrontal, space, rows.h - 0.01 * rows.p, rows.grid, True)
        panels = [(1, *factors.own.sizes.T.astype(float))]
        panels += [(team.size, *panel.sizes.T.astype(float)) for team, panel in factors.shared]
    operations = numbers = 0
    for ranks, pivots, later in panels:
        # A rank holds its share of the later columns. Only one can find the pivots of a shared
        # panel, and the others wait meanwhile, so that counts for all.
        width = ranks * later
        operations += 4 * (pivots * (later * width + pivots * width + pivots**2 / 3)).sum()
        numbers += (pivots * (later + pivots / 2)).sum()
    return seconds, world().max([operations, 16 * numbers, 2 * len(factors.shared)])


def fft_step():
    """The step and its bare transforms take turns, so that both meet the same noise."""
    model = tf.Model(tf.Lattice(600, 200), potential="2 * (275 <= x < 325)")
    frames = tf.evolve(
        model,
        tf.WavePacket((100, 100), (0.5, 0), 30),
        dt=0.7,
        steps=10**4,
        every=50,
        method="split-fft",
    )
    field = np.moveaxis(next(frames)[1].gather(), -1, 0).copy()

    def transforms():
        for _ in range(50):
            fft.ifft2(fft.fft2(field, overwrite_x=True), overwrite_x=True)

    step, bare = np.min([(timed(next, frames)[0], timed(transforms)[0]) for _ in range(12)], axis=0)
    return step / 50, [bare / 50]


def density(size, window, broadening, vectors):
    model = tf.Model(tf.Lattice(size, size), potential=tf.Disorder(0.5))
    energies = np.linspace(-window, window, 101)
    seconds, found = timed(tf.density_of_states, model, energies, broadening, vectors=vectors)
    return seconds, found.values


def hall(size, vectors, energies=1):
    model = tf.Model(tf.Lattice(size, size), mass=0.3, potential=tf.Disorder(0.5))
    compile_kernels()
    energies = np.linspace(-0.5, 0.5, energies) if energies > 1 else [0]
    seconds, found = timed(tf.conductivity, model, energies, 0.02, vectors=vectors)
    return seconds, [*found.xy, *found.xy_errors]


def optical(size, vectors):
    model = tf.Model(tf.Lattice(size, size), potential=tf.Disorder(0.5))
    compile_kernels()
    frequencies = np.linspace(0, 0.5, 26)
    seconds, found = timed(tf.optical_conductivity, model, frequencies, 0.02, vectors=vectors)
    return seconds, [found.values[-1], found.errors[-1]]


def green_map(size):
    tf.green_function(disordered(11), 0.1, 0.01)
    seconds, found = timed(tf.green_function, disordered(size), 0.1, 0.01)
    return seconds, found.density_of_states().ravel()[: baselines.SITES_COMPARED]


def green_map_by_mumps(size):
    fields = fields_of(disordered(size))
    return baselines.map_by_mumps(*baselines.link_pencil(fields), 0.1 + 0.01j)


def disordered_gap(size, by):
    """For the dense side, the time of one iteration: an `eigh`, and the sums over its states."""
    model = tf.Model(tf.Lattice(size, size), potential=tf.Disorder(0.5))
    if by == "tfmpi":
        seconds, found = timed(tf.self_consistent, model, 0.02, 0.8, interaction=-4)
        return seconds, [found.iterations]
    return timed(baselines.mean_fields_by_eigh, fields_of(model).potential - 0.8, 0.1, 0.02)


def chain_of(size, slices, potential):
    """At U = −4 and dt = 0.1, after a few sweeps."""
    rng, shape = np.random.default_rng(0), (slices, size**2)
    model = tf.Model(tf.Lattice(size, size), potential=potential)
    chain = Chain(Hubbard(model.system, -4), 0.1, slices)
    chain.begin(np.zeros(shape, complex), edges_for(slices, chain.first_interval))
    for _ in range(4):
        chain.sweep(rng.random(shape), chain.on_density)
    return chain, rng.random(shape)


def one_sweep(size, slices, by, potential):
    """The values are the new field."""
    chain, chances = chain_of(size, slices, potential)
    field = chain.field.copy()
    spins = np.sign(field.real)
    chain.sweep(chances, chain.on_density)  # which may shorten the intervals, for both sides
    edges = slices - chain.edges[::-1]
    if by == "numpy":
        runs = [baselines.monte_carlo_sweep(size, -4, 0.1, spins, chances, edges) for _ in range(5)]
        return min(run[0] for run in runs), runs[0][1].ravel()
    times = []
    for _ in range(5):
        chain.begin(field.copy(), edges)
        times.append(timed(chain.sweep, chances, chain.on_density)[0])
    return min(times), np.sign(chain.field[::-1].real).ravel()


def large_spectrum(size):
    tf.spectrum(disordered(11), 2)  # so that what a first call loads does not count
    return timed(lambda: tf.spectrum(disordered(size), 20).energies)


def large_evolution(size, method, steps, flux=0):
    model = with_noisy_flux(size, flux, "paper")
    # So that what a first call loads does not count.
    small = with_noisy_flux(9, flux, "paper")
    last_field(small, tf.WavePacket((4, 4), (0.5, 0), 1), dt=0.5, steps=1, method=method)
    packet = tf.WavePacket((size / 2, size / 2), (0.5, 0), size / 10)
    seconds, state = timed(last_field, model, packet, dt=0.5, steps=steps, method=method)
    return seconds, [state.norm()]


def ellipse(by):
    x, y = np.indices((199, 145))
    inside = ((x - 99) / 99.5) ** 2 + ((y - 72) / 72.5) ** 2 < 1
    if by == "splu":
        pencil = baselines.walled_pencil(inside)
        return timed(lambda: baselines.levels_by_slices(*pencil, 1156, True, baselines.tuned_lu)[0])
    if by == "pardiso":
        return with_pardiso(("levels_in_a_shape", 1156), {"inside": inside})
    model = tf.Model(tf.Lattice(199, 145, "wall", inside), "link")
    seconds, found = timed(tf.spectrum, model, 1156, states=True, eigensolver=by)
    assert len(found.states) == 1156
    return seconds, found.energies


WITHOUT_FACTORS = {
    *("transport", "strip", "hall_bar", "graphene", "ensemble", "energy_sweep"),
    *("empty_tasks", "fft_step", "large_evolution", "between_leads", "wire"),
}

if __name__ == "__main__":
    name, *arguments = json.loads(sys.argv[1])
    world()  # starts MPI and PETSc, for the baselines too
    if name in WITHOUT_FACTORS and name not in ("fft_step", "large_evolution", "empty_tasks"):
        from tfmpi.linalg.kernels import joins

        joins.compile_kernels()
    if name not in WITHOUT_FACTORS:
        compile_kernels()  # which only loads them, as the baselines import their libraries
    seconds, values = globals()[name](*arguments)
    own = int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1])
    of_peer = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    peak = world().max(1024 * (of_peer if "pardiso" in sys.argv[1] else own))
    if tf.rank() == 0:
        print(json.dumps([seconds, int(peak), np.asarray(values).tolist()]))

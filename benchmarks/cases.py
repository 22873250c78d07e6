"""One measurement, in a process of its own:  python cases.py '["NAME", ARGUMENT, ...]'

Prints the seconds, the peak memory of a rank, and numbers by which results can be compared.
"""

import json
import re
import sys
import tempfile
import time
from pathlib import Path

import baselines
import numpy as np
from scipy import fft

import tfmpi as tf
from tfmpi.parallel.comm import world
from tfmpi.solvers.scattering import tangent


def timed(function, *arguments, repeats=1, **options):
    """The best time, and the result."""
    times = []
    for _ in range(repeats):
        world().check_in()
        start = time.perf_counter()
        result = function(*arguments, **options)
        times.append(time.perf_counter() - start)
    return min(times), result


def last_field(model, packet, **options):
    *_, (_, state) = tf.evolve(model, packet, every=options["steps"], **options)
    return state


def landau(by, potential):
    field, inside = np.pi / 100, "y < 100 or 200 <= y < 300"
    flux = [
        f"{field} * ((y < 100) - (200 <= y < 300))",
        tf.Disorder(field, where=inside, zero_mean=True),
    ]
    model = tf.Model(tf.Lattice(101, 401), flux=flux, potential=tf.Disorder(potential))
    if by == "scipy":
        seconds, energies = timed(baselines.levels_by_eigsh, model, 200)
    else:
        seconds, energies = timed(lambda: tf.spectrum(model, 200).energies)
    return seconds, np.sort(abs(energies))[:196]  # the two differ in where they cut


def majorana(by):
    def densities(samples):
        lattice, window = tf.Lattice(20, 20, "antiperiodic"), (-0.23, 0.23)
        for n in samples:  # spread over the phase diagram
            mass = [(-1.6, -0.4, 0.8)[n % 3], tf.Disorder(0.75 + 1.5 * (n % 4), zero_mean=True)]
            model = tf.Model(lattice, mass=mass, sample=n)
            if by != "tfmpi":
                yield baselines.density_by_eigh(model, window, whole=by == "whole")
            else:
                yield tf.spectrum(model, window=window).local_density()

    seconds, found = timed(lambda: list(densities(range(12))), repeats=10 if by == "tfmpi" else 3)
    return seconds / 12, np.sum(found, axis=0).ravel()


def transport(length, method):
    model = tf.Model(tf.Lattice(length, 3 * length + 1), potential=tf.Disorder(3))

    def with_new_filters():
        tangent._periodic_filters.cache_clear()
        return tf.transport(model, method=method).eigenvalues

    return timed(with_new_filters, repeats=5 if method == "network" and length < 200 else 1)


def graphene(length):
    models = (
        tf.Graphene(2 * length, round(3.464 * length), potential=tf.Impurities(1), sample=n)
        for n in range(2)
    )
    seconds, found = timed(lambda: tf.transport(next(models), 0.001), repeats=2)  # leads are kept
    return seconds, [found.conductance]


def swept(task, samples):
    folder = world().agree(tempfile.mkdtemp)
    seconds, _ = timed(tf.sweep, task, {}, samples=samples, output=Path(folder, "out.h5"))
    values = tf.load(Path(folder, "out.h5")).value.values
    world().check_in()
    world().agree(lambda: (Path(folder, "out.h5").unlink(), Path(folder).rmdir()))
    return seconds, [values.sum()]


def ensemble():
    def task(sample):
        model = tf.Model(tf.Lattice(41, 123), potential=tf.Disorder(3), sample=sample)
        return {"value": tf.transport(model).conductance}

    return swept(task, 300)


def empty_tasks(count):
    return swept(lambda sample: {"value": sample}, count)


def crank_nicolson(by, flux):
    model = tf.Model(
        tf.Lattice(301, 301), potential=tf.Disorder(0.5), flux=tf.Disorder(flux, zero_mean=True)
    )
    start = next(
        tf.evolve(
            model.replace(flux=0),
            tf.WavePacket((150, 150), (0.5, 0), 20),
            dt=1,
            steps=0,
            method="split-fft",
        )
    )[1].gather()
    if by == "scipy":
        seconds, chi = timed(baselines.steps_by_splu, model, start, 0.5, 300)
    else:
        seconds, chi = timed(lambda: last_field(model, start, dt=0.5, steps=300).gather().ravel())
    return seconds, abs(chi[::97])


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


def large_spectrum(size):
    model = tf.Model(tf.Lattice(size, size), potential=tf.Disorder(0.5), mass=tf.Disorder(0.5))
    return timed(lambda: tf.spectrum(model, 20).energies)


def large_evolution(size, method, steps, flux=0):
    model = tf.Model(
        tf.Lattice(size, size), potential=tf.Disorder(0.5), flux=tf.Disorder(flux, zero_mean=True)
    )
    packet = tf.WavePacket((size / 2, size / 2), (0.5, 0), size / 10)
    seconds, state = timed(last_field, model, packet, dt=0.5, steps=steps, method=method)
    return seconds, [state.norm()]


def ellipse():
    lattice = tf.Lattice(199, 145, "wall", "((x - 99) / 99.5)**2 + ((y - 72) / 72.5)**2 < 1")
    seconds, found = timed(tf.spectrum, tf.Model(lattice), 1156, states=True)
    assert len(found.states) == 1156
    return seconds, found.energies


if __name__ == "__main__":
    name, *arguments = json.loads(sys.argv[1])
    seconds, values = globals()[name](*arguments)
    peak = world().max(
        1024 * int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1])
    )
    if tf.rank() == 0:
        print(json.dumps([seconds, int(peak), np.asarray(values).tolist()]))

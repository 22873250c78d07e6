"""Runs the benchmarks, each beside its fastest peer, and prints the tables of docs/performance.md.
The group `scaling` also redraws that page's figure.

    ./with-env python benchmarks/run.py [GROUP...]

All groups take about half an hour on two idle cores. Results that disagree stop the run.
KWANT_PYTHON, PYBINDING_PYTHON and PARDISO_PYTHON must each name a Python that has that peer.
"""

import functools
import json
import math
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

HERE = Path(__file__).parent
ONE_THREAD = os.environ | {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
}


class Measured(NamedTuple):
    seconds: float
    memory: int
    values: list

    def __str__(self):
        return f"{duration(self.seconds)}, {self.memory / 1e6:.0f} MB"


def duration(seconds):
    return f"{float(f'{seconds:.3g}'):g} s" if seconds > 0.1 else f"{1e3 * seconds:.3g} ms"


def output_of(*command):
    done = subprocess.run(
        list(map(str, command)), env=ONE_THREAD, capture_output=True, text=True, timeout=3000
    )
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    return done.stdout.splitlines()[-1]


def afresh(*case, ranks=1):
    launcher = "timeout", "-k", 5, 2900, "mpirun", "-n", ranks
    return Measured(
        *json.loads(output_of(*launcher, sys.executable, HERE / "cases.py", json.dumps(case)))
    )


measure = functools.cache(afresh)


def in_turns(*cases, turns=2):
    """For short cases: the best of a few runs each, which meet the same changes in speed."""
    rounds = [[afresh(*case) for case in cases] for _ in range(turns)]
    return map(min, zip(*rounds, strict=True))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def ratio(name, ours, theirs):
    """Each is a measurement, or only its seconds."""
    seconds = [getattr(each, "seconds", each) for each in (ours, theirs)]
    cells = (each if isinstance(each, Measured) else duration(each) for each in (ours, theirs))
    row(name, *cells, f"{seconds[1] / seconds[0]:.3g}x")


def compare(name, ours, theirs, tolerance):
    np.testing.assert_allclose(ours.values, theirs.values, rtol=0, atol=tolerance)
    ratio(name, ours, theirs)


def peer(name, script, *arguments):
    """The numbers that a peer's script prints."""
    words = output_of(os.environ[f"{name}_PYTHON"], HERE / script, *arguments).split()
    return list(map(float, words))


def by_pardiso(count, *model, in_slices=False):
    """It gets the link form wherever tfmpi uses that."""
    form = "link_pencil" if model[0] == "disordered" else "pencil"
    return "by_pardiso", ("levels", form, count, in_slices), *model


def spectra():
    few = 20, "disordered", 301
    ours, theirs = in_turns(("levels", "slepc", *few), by_pardiso(*few), turns=3)
    compare("20 levels of 301 x 301, against PARDISO", ours, theirs, 1e-7)

    for name, case in (
        ("a potential and a mass", (200, "disordered", 201)),
        ("a potential alone", (200, "disordered", 201, 0)),
    ):
        theirs = min(measure(*by_pardiso(*case, in_slices=slices)) for slices in (False, True))
        name = f"200 levels of 201 x 201 with {name}, against PARDISO"
        compare(name, measure("levels", "slepc", *case), theirs, 1e-7)

    for name, potential, solver in (
        ("Fig. 10 sample", 0, "slepc"),
        ("the same with a potential", 0.1, "slepc"),
        ("the same by block Lanczos", 0.1, "block-lanczos"),
    ):
        case = 200, "figure_10", potential, "paper"
        ours, theirs = measure("levels", solver, *case), measure(*by_pardiso(*case))
        compare(f"{name}, against PARDISO", ours, theirs, 1e-7)

    for name, by in (("PARDISO", "pardiso"), ("SuperLU", "splu")):
        name = f"1156 levels and states of an ellipse, against {name}"
        compare(name, measure("ellipse", "slepc"), measure("ellipse", by), 1e-7)

    for name, model in (
        ("20 levels of a warped cone on 151 x 151", ("warped", 151)),
        ("20 quasi-energies of 61 x 61 with 5 copies", ("driven", 61, 2)),
    ):
        given = "by_pardiso", ("levels_of_matrices", 20), *model
        compare(f"{name}, against PARDISO", *in_turns(("levels", "slepc", 20, *model), given), 1e-7)

    ours, theirs = in_turns(("majorana", "tfmpi"), ("majorana", "eigh"))
    compare("a Majorana sample of 20 x 20, against dense `eigh`", ours, theirs, 1e-8)


def evolution():
    for text, flux, form in (("", 0, "link_pencil"), (" with flux", 0.1, "pencil")):
        ours = measure("crank_nicolson", 300, 301, flux, "paper")
        task = "steps", form, 0.5, 300
        theirs = measure("by_pardiso", task, "with_noisy_flux", 301, flux, "paper")
        compare(f"300 Crank–Nicolson steps of 301 x 301{text}, against PARDISO", ours, theirs, 1e-9)
    step = measure("fft_step")
    name = "a `split-fft` step of 600 x 200, against its bare transforms"
    ratio(name, step.seconds, step.values[0])


def transport():
    """Kwant's times leave out building the system, and its leads' modes unless we have leads."""
    bar = "hall_bar", 400, 160, 0.015
    np.testing.assert_allclose(np.abs(measure(*bar).values), [0.5, 0], atol=1e-3)
    strip = functools.partial(peer, "KWANT", "kwant_peer.py", "strip", 128, 385)
    _, modes, solve, _ = min((strip(0) for _ in range(2)), key=sum)
    ratio("`tf.transport` on 128 x 385, against Kwant", measure("transport", 128), solve)
    name = "`tf.scattering` on 128 x 385 between two leads, against Kwant"
    ratio(name, min(afresh("between_leads") for _ in range(2)), modes + solve)
    name = "`tf.scattering` on 128 x 385 in a field, against Kwant"
    ratio(name, measure("strip", 128, 385, 0.01), strip(0.01)[2])
    theirs = peer("KWANT", "kwant_peer.py", "bar", *bar[1:])[2]
    ratio("a Hall bar of 400 x 160, against Kwant", measure(*bar), theirs)
    theirs = peer("KWANT", "kwant_peer.py", "bar", 30, 20, 0, 2)[2]
    ratio("each of 500 energies on 30 x 20, against Kwant", measure("energy_sweep"), theirs)
    ours, theirs = (measure("wire", 10000, 129, by) for by in ("tfmpi", "transfer matrix"))
    name = "the smallest Lyapunov exponent of 10000 x 129, against a transfer matrix with QR"
    compare(name, ours, theirs, 0.03)


def by_kwant(*case):
    return peer("KWANT", "kpm_peer.py", *case)


def by_pybinding(*case):
    return peer("PYBINDING", "pybinding_peer.py", *case)[0]


def densities():
    for window, broadening in ((0.1, 0.002), (2, 0.02)):
        name = f"density of states of 501 x 501 within ±{window} at broadening {broadening}"
        ours = measure("density", 501, window, broadening, 16)
        ratio(f"{name}, against pybinding", ours, 16 * by_pybinding("density", 501, broadening))
    name = "a map of the local density of states on 301 x 301, against MUMPS's inverse"
    ours = min(afresh("green_map", 301) for _ in range(2))
    compare(name, ours, measure("green_map_by_mumps", 301), 1e-9)


def kubo():
    """Each side gets as many vectors as its own measured scatter calls for."""
    vectors = math.ceil((4 * measure("hall", 201, 16).values[1] / 0.005) ** 2)
    ours = min(afresh("hall", 201, vectors) for _ in range(2))
    np.testing.assert_allclose(ours.values[0], -0.5, atol=0.005)
    for moments, trials in ((128, 16), (256, 8)):
        _, shift, scatter = by_kwant("hall", 201, moments, trials)
        needed = math.ceil((scatter / 0.005) ** 2)
        name = f"σ_xy of 201 x 201 to ±0.005, against pybinding with {needed} vectors of {moments}"
        theirs = needed * by_pybinding("hall", 201, moments)
        ratio(f"{name} moments, which are off by {abs(shift):.1g}", ours, theirs)
    name = "σ_xy and σ_xx of 201 x 201 at 41 Fermi energies, with 4 vectors, against pybinding"
    ratio(name, measure("hall", 201, 4, 41), 4 * by_pybinding("both", 201, 0.02))
    name = "the optical conductivity of 201 x 201 up to 0.5, with 4 vectors, against Kwant"
    ratio(name, measure("optical", 201, 4), 4 * by_kwant("optical", 201, 0.02, 4)[0])


def interactions():
    ours, one = measure("disordered_gap", 41, "tfmpi"), measure("disordered_gap", 41, "eigh")
    name = f"a disordered gap on 41 x 41 in {ours.values[0]} iterations, against dense `eigh`"
    ratio(name, ours, one._replace(seconds=one.seconds * ours.values[0]))
    # The smallest potential costs as much as any, and lets both programs make the same flips.
    for text, potential in (("", 0), (" with a potential", 1e-12)):
        cases = (("one_sweep", 9, 50, by, potential) for by in ("tfmpi", "numpy"))
        name = f"a Monte Carlo sweep of 9 x 9{text} at T = 0.2, against changes of rank one"
        compare(name, *in_turns(*cases), 0)


def start():
    def importing(statement):
        timed = f"import time; t = time.perf_counter(); {statement}; print(time.perf_counter() - t)"
        return min(float(output_of(sys.executable, "-c", timed)) for _ in range(5))

    ours = importing("import tfmpi as tf; tf.Model, tf.spectrum")
    name = "importing `tf.Model` and `tf.spectrum`, against `scipy.sparse.linalg`"
    ratio(name, ours, importing("import scipy.sparse.linalg"))


def ranks():
    for name, case in {
        "300 transport samples": ("ensemble",),
        "20 levels of 451 x 451": ("large_spectrum", 451),
        "100 `ksp` steps of 451 x 451 in the link form": ("crank_nicolson", 100, 451, 0.1, "link"),
        "`tf.scattering` on 256 x 769": ("strip", 256, 769, 0),
        "20 `split-fft` steps of 2048 x 2048": ("large_evolution", 2048, "split-fft", 20),
        "1156 levels and states of an ellipse": ("ellipse", "slepc"),
    }.items():
        compare(name, measure(*case, ranks=2), measure(*case), 1e-9)
    found = measure("empty_tasks", 10**5, ranks=2)
    assert found.values == [10**5 * (10**5 - 1) / 2]
    row("the overhead of a task, among 100,000", duration(2 * found.seconds / 10**5), "", "")


def scaling():
    print("\n| Solver | Sites: time, memory | Time grows as | Memory grows as |\n|---|---|---|---|")
    figure = Figure((10.5, 3.8), layout="constrained")
    times, memories = figure.subplots(1, 2)
    for name, sizes, sites, case in (
        ("20 levels", (101, 201, 501), np.square, lambda n: ("large_spectrum", n)),
        (
            "20 direct `ksp` steps",
            (101, 201, 401),
            np.square,
            lambda n: ("large_evolution", n, "ksp", 20, 0.1),
        ),
        (
            "3 iterative `ksp` steps",
            (511, 1023, 2047),
            np.square,
            lambda n: ("large_evolution", n, "ksp", 3),
        ),
        (
            "20 `split-fft` steps",
            (512, 1024, 2048),
            np.square,
            lambda n: ("large_evolution", n, "split-fft", 20),
        ),
        (
            "20 `leapfrog` steps",
            (256, 512, 1024),
            np.square,
            lambda n: ("large_evolution", n, "leapfrog", 20),
        ),
        (
            "transport, W = 3L",
            (128, 256, 512),
            lambda n: n * (3 * n + 1),
            lambda n: ("transport", n),
        ),
        (
            "graphene, W = 3L",
            (30, 60, 120),
            lambda n: 2 * n * round(3.464 * n),
            lambda n: ("graphene", n),
        ),
    ):
        found, counts = [measure(*case(n)) for n in sizes], [sites(n) for n in sizes]
        base = measure(*case(8 + sizes[0] % 2)).memory
        amounts = [[f.seconds, max(f.memory - base, 1)] for f in found]
        powers = np.polyfit(np.log(counts), np.log(amounts), 1)[0]
        points = "; ".join(f"{count:,}: {f}" for count, f in zip(counts, found, strict=True))
        row(name, points, *(f"N^{power:.2f}" for power in powers))
        times.loglog(counts, [f.seconds for f in found], "o-", label=name.replace("`", ""))
        memories.loglog(counts, [(f.memory - base) / 1e6 for f in found], "o-")
    times.set(xlabel="sites", ylabel="time on one core  [s]")
    memories.set(xlabel="sites", ylabel="memory beyond Python's own  [MB]")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(HERE.parent / "docs" / "figures" / "scaling.png", dpi=110)


GROUPS = {
    group.__name__: group
    for group in (
        spectra,
        evolution,
        transport,
        densities,
        kubo,
        interactions,
        start,
        ranks,
        scaling,
    )
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= GROUPS.keys():
        sys.exit(f"{__doc__}\nGroups: {', '.join(GROUPS)}")
    print("| Case | tfmpi | Baseline | Ratio |\n|---|---|---|---|")
    for name in sys.argv[1:] or GROUPS:
        GROUPS[name]()

"""Runs the benchmarks, each beside its baseline, and prints the tables of docs/performance.md.
The group `scaling` also redraws that page's figure.

    ./with-env python benchmarks/run.py [GROUP...]

All groups take over an hour on two idle cores. Results that disagree stop the run. The peers are
compared with if KWANT_PYTHON, PYBINDING_PYTHON and PARDISO_PYTHON name a Python that has them.
"""

import functools
import json
import math
import os
import subprocess
import sys
import tempfile
import time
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
    return f"{seconds:.3g} s" if seconds > 0.1 else f"{1e3 * seconds:.3g} ms"


def output_of(*command):
    done = subprocess.run(
        list(map(str, command)), env=ONE_THREAD, capture_output=True, text=True, timeout=3000
    )
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    return done.stdout.splitlines()[-1]


def afresh(*case, ranks=1, hosts=1):
    launcher = "timeout", "-k", 5, 2900, "mpirun", "-n", ranks
    if hosts == 2:
        launcher = HERE.parent / ".ci" / "two-hosts", *launcher, "-hosts", "node1,node2"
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


def compare(name, ours, theirs, tolerance, aim):
    np.testing.assert_allclose(ours.values, theirs.values, rtol=0, atol=tolerance)
    row(name, ours, theirs, f"{theirs.seconds / ours.seconds:.3g}x", aim)


def on_two_ranks(name, *case, aim="1.6x", turns=1):
    rounds = [(afresh(*case, ranks=2), afresh(*case)) for _ in range(turns)]
    compare(f"{name}: 2 ranks, against 1", *map(min, zip(*rounds, strict=True)), 1e-9, aim)


SPECTRA = {
    "20 levels of 301 x 301": (20, "disordered", 301),
    "200 levels of 201 x 201": (200, "disordered", 201),
    "Fig. 10 sample": (200, "figure_10", 0, "paper"),
    "Fig. 10 sample with a potential": (200, "figure_10", 0.1, "paper"),
}
SOLVERS = "slepc", "block-lanczos"
HAS_PARDISO = "PARDISO_PYTHON" in os.environ


def best_peer(count, *model, in_slices=False):
    """Its name and its case. It gets the link form wherever tfmpi uses that."""
    is_link = model[0] == "disordered"
    if not HAS_PARDISO:
        return "SciPy", ("levels", "eigsh, link" if is_link else "eigsh", count, *model)
    task = "levels", "link_pencil" if is_link else "pencil", count, in_slices
    return "PARDISO", ("by_pardiso", task, *model)


def by_both_solvers(name, ours, peer, theirs, aim):
    for each in ours:
        np.testing.assert_allclose(each.values, theirs.values, rtol=0, atol=1e-7)
    ratios = "; ".join(f"{theirs.seconds / each.seconds:.3g}x" for each in ours)
    name = f"{name} by SLEPc; and by block Lanczos, against {peer}"
    row(name, "; ".join(map(str, ours)), theirs, ratios, aim)


def spectrum():
    if HAS_PARDISO:
        ours, theirs = in_turns(
            ("one_count", 0.01), ("by_pardiso", ("factorize", 0.01), "disordered", 301)
        )
        name = "one count of 301 x 301, against PARDISO's analysis and factorization"
        row(name, ours, theirs, f"{theirs.seconds / ours.seconds:.3g}x", "5x")
    for (name, case), aim in zip(SPECTRA.items(), ("2.5x", "8x", "6x; 10x", ""), strict=True):
        peer, by_peer = best_peer(*case)
        both = [("levels", by, *case) for by in SOLVERS]
        *ours, theirs = in_turns(*both, by_peer, turns=2 if case[0] == 20 else 1)
        if HAS_PARDISO and case[:2] == (200, "disordered"):
            theirs = min(theirs, measure(*best_peer(*case, in_slices=True)[1]))
        by_both_solvers(name, ours, peer, theirs, aim)
    gapped, gapless = in_turns(("beyond_a_gap", 2), ("beyond_a_gap", 0.01))
    np.testing.assert_allclose([gapped.values, gapless.values], 0, atol=1e-10)
    ratio = f"{gapped.seconds / gapless.seconds:.3g} times as long"
    row("10 levels of 201 x 201 at mass 2, against mass 0.01", gapped, gapless, ratio, "1.5")


def materials():
    levels = "levels", "slepc", 20
    kinds = {"a velocity that varies": "strained", "a velocity and a tilt that vary": "tilted"}
    for name, plain, cases, aim in (
        (
            "20 levels of 201 x 201",
            (*levels, "disordered", 201),
            [(*levels, "material", 201, kind) for kind in kinds.values()],
            "1.15",
        ),
        (
            "`tf.scattering` on 128 x 385",
            ("strip", 128, 385, 0),
            [("strained_strip", kind == "tilted") for kind in kinds.values()],
            "1.5",
        ),
    ):
        theirs, *found = in_turns(plain, *cases, turns=4)
        for text, ours in zip(kinds, found, strict=True):
            ratio = f"{ours.seconds / theirs.seconds:.3g} times as long"
            row(f"{name} with {text}, against a plain cone", ours, theirs, ratio, aim)
    if HAS_PARDISO:
        warped = "material", 151, "warped"
        by_peer = "by_pardiso", ("levels_of_matrices", 20), *warped
        ours, theirs = in_turns((*levels, *warped), by_peer, turns=3)
        compare(
            "20 levels of a warped cone on 151 x 151, against PARDISO", ours, theirs, 1e-7, "2x"
        )


def floquet():
    levels = "levels", "slepc", 20, "driven", 61
    if HAS_PARDISO:
        by_peer = "by_pardiso", ("levels_of_matrices", 20), "driven", 61, 2
        ours, theirs = in_turns((*levels, 2), by_peer, turns=3)
        name = "20 quasi-energies of 61 x 61 with 5 copies, against PARDISO"
        compare(name, ours, theirs, 1e-7, "2x")
    base = measure("levels", "slepc", 20, "disordered", 11).memory
    many, few = measure(*levels, 7), measure(*levels, 2)
    ratios = many.seconds / few.seconds, (many.memory - base) / (few.memory - base)
    powers = "time c^{:.2f}, memory c^{:.2f}".format(*np.log(ratios) / np.log(15 / 5))
    row("the same with c = 15 copies, against 5", many, few, powers, "c^3, c^2")


def ellipse():
    ours = [measure("ellipse", by) for by in SOLVERS]
    name = "1156 levels and states of an ellipse"
    by_both_solvers(name, ours, "SciPy in slices", measure("ellipse", "eigsh, mirror"), "3.5x")


def own_code():
    """What tfmpi does by itself has to beat the library that it replaces, or the plain way."""
    for name, symmetry, case in (
        ("Fig. 10 sample", "chiral block", ("levels", "slepc", *SPECTRA["Fig. 10 sample"])),
        ("the ellipse", "mirror", ("ellipse", "slepc")),
    ):
        ours, theirs = measure(*case), measure("without", symmetry, *case)
        compare(f"{name}: with the {symmetry}, against without", ours, theirs, 1e-7, "1.5x")
    for ranks in (1, 2):
        ours, theirs = (
            measure("factorization", by, ranks=ranks) for by in ("multifrontal", "mumps")
        )
        name = f"factorization and 50 solves of 451 x 451 on {ranks} rank(s), against MUMPS"
        compare(name, ours, theirs, 1e-8, "1.5x")
    ours, theirs = in_turns(("thermal_metal", 0), ("thermal_metal", 1e-15), turns=4)
    compare("a mass alone at 128 x 385: real network, against complex", ours, theirs, 1e-9, "1.5x")


WITHOUT_A_FIELD = {
    "20 levels of 301 x 301": ("levels", "slepc", 20, "disordered", 301),
    "a Majorana sample": ("majorana", "tfmpi"),
    "100 Crank-Nicolson steps of 301 x 301": ("crank_nicolson", "tfmpi", 100, 301, 0, "tangent"),
    "`tf.transport` on 128 x 385": ("transport", 128),
    "`tf.scattering` on 128 x 385": ("strip", 128, 385, 0),
    "a Lyapunov exponent of 10000 x 33": ("wire", 10000, 33, "tfmpi"),
    "density of states of 301 x 301": ("density", 301, 0.1, 0.005, 4, "ksp"),
    "a map of the local density of states on 301 x 301": ("green_map", 301, True),
    "σ_xy of 125 x 125": ("hall", 125, 4),
}


def release():
    """Against another version of tfmpi, whose checkout RELEASE_FOLDER names."""
    if not (folder := os.environ.get("RELEASE_FOLDER")):
        return
    command = "env", f"PYTHONPATH={folder}", sys.executable, HERE / "cases.py"
    pairs = {name: (case, case, "1") for name, case in WITHOUT_A_FIELD.items()}
    landau = "levels", "slepc", 200, "in_a_field", 201, 40
    pairs["200 Landau levels of 201 x 201"] = landau, (*landau, True), "1.3"
    for name, (case, former, aim) in pairs.items():
        rounds = [
            (afresh(*case), Measured(*json.loads(output_of(*command, json.dumps(former)))))
            for _ in range(3)
        ]
        ours, theirs = map(min, zip(*rounds, strict=True))
        ratio = f"{ours.seconds / theirs.seconds:.3g} times as long"
        row(name, ours, theirs, ratio, aim)


def majorana():
    ours, theirs = in_turns(("majorana", "tfmpi"), ("majorana", "eigh"), turns=4)
    compare("a Majorana sample of 20 x 20, against dense `eigh`", ours, theirs, 1e-8, "")


def transport():
    name, case = "`tf.transport` on 128 x 385", ("transport", 128)
    against_kwant(name, case, "strip", 128, 385, 0, aim="25x")


def against_kwant(name, case, *device, aim):
    """The two take turns, so that both meet the same changes in the machine's speed."""
    if python := os.environ.get("KWANT_PYTHON"):
        ours, runs = [], []
        for _ in range(5):
            ours.append(afresh(*case))
            runs.append(output_of(python, HERE / "kwant_peer.py", *device).split())
        best, times = min(ours), np.array(runs, float)[:, :3].min(axis=0)
        ratios = f"{times[-1] / best.seconds:.3g}x; {sum(times) / best.seconds:.3g}x"
        theirs = f"{duration(times[-1])}; {duration(sum(times))}"
        row(f"{name}, against Kwant's solve; and with its set-up", best, theirs, ratios, aim)


def scattering():
    ours, theirs = in_turns(("with_states", True), ("with_states", False), turns=5)
    ratio = f"{ours.seconds / theirs.seconds:.3g} times as long"
    row(
        "`tf.scattering` on 128 x 193 with `states=True`, against without", ours, theirs, ratio, "2"
    )
    strip, bar = ("strip", 128, 385, 0.01), ("hall_bar", 400, 160, 0.015)
    against_kwant("`tf.scattering` on 128 x 385 in a field", strip, *strip, aim="15x")
    np.testing.assert_allclose(np.abs(measure(*bar).values), [0.5, 0], atol=1e-3)
    against_kwant("a Hall bar of 400 x 160", bar, "bar", *bar[1:], aim="5x")
    ours, theirs = measure("strip", 20000, 21, 0), measure("strip", 5000, 21, 0)
    ratio = f"{ours.seconds / theirs.seconds:.3g} times as long"
    row("`tf.scattering` on 20000 x 21, against 5000 x 21", ours, theirs, ratio, "4")
    row("`tf.scattering` on 1000 x 3001", measure("strip", 1000, 3001, 0), "", "", "")


def leads():
    ours = min(afresh("between_leads") for _ in range(2))
    further, ideal = ours.values
    if python := os.environ.get("KWANT_PYTHON"):
        runs = [output_of(python, HERE / "kwant_peer.py", "strip", 128, 385, 0) for _ in range(2)]
        theirs = min(sum(map(float, run.split()[1:3])) for run in runs)
        name = "128 x 385 with two leads and their modes, against Kwant's modes and solve"
        row(name, ours, duration(theirs), f"{theirs / ours.seconds:.3g}x", "5x")
    name = "a further sample of 128 x 385 between two leads, against ideal contacts"
    row(name, duration(further), duration(ideal), f"{further / ideal:.3g} times as long", "1.5")


def lyapunov():
    ours, theirs = (measure("wire", 10000, 129, by) for by in ("tfmpi", "transfer matrix"))
    name = "the smallest Lyapunov exponent of 10000 x 129, against a transfer matrix with QR"
    compare(name, ours, theirs, 0.03, "10x")
    row(
        "the smallest Lyapunov exponent of 1000000 x 33",
        measure("wire", 10**6, 33, "tfmpi"),
        "",
        "",
        "500 MB",
    )


def by_chebyshev(python, *case):
    return list(map(float, output_of(python, HERE / "kpm_peer.py", *case).split()))


def by_pybinding(*case):
    python = os.environ.get("PYBINDING_PYTHON")
    return float(output_of(python, HERE / "pybinding_peer.py", *case)) if python else math.inf


def kubo():
    """Each side gets as many vectors as its own measured scatter calls for."""
    scatter = 4 * measure("hall", 201, 16).values[1]
    vectors = math.ceil((scatter / 0.005) ** 2)
    ours, optical = min(afresh("hall", 201, vectors) for _ in range(3)), measure("optical", 201, 8)
    np.testing.assert_allclose(ours.values[0], -0.5, atol=0.005)
    if python := os.environ.get("KWANT_PYTHON"):
        # In the peers' favour, this overlooks that 128 moments still shift the value by 0.03.
        seconds, _, scatter = by_chebyshev(python, "hall", 201, 128, 24)
        seconds, peer = min((seconds, "Kwant"), (by_pybinding("hall", 201, 128), "pybinding"))
        needed = math.ceil((scatter / 0.005) ** 2)
        name = f"σ_xy of 201 x 201 to ±0.005 with {vectors} vector, against {peer} with {needed}"
        row(name, ours, duration(needed * seconds), f"{needed * seconds / ours.seconds:.3g}x", "8x")
        _, shift, scatter = by_chebyshev(python, "hall", 201, 256, 12)
        theirs = math.ceil((scatter / 0.005) ** 2) * by_pybinding("hall", 201, 256)
        name = f"the same, against pybinding with 256 moments, which leave a shift of {shift:.1g}"
        row(name, ours, duration(theirs), f"{theirs / ours.seconds:.3g}x", "8x")
        seconds, _, scatter = by_chebyshev(python, "optical", 201, 0.02, 8)
        name = "the optical conductivity of 201 x 201 up to 0.5, with 8 vectors, against Kwant"
        errors = f"errors {optical.values[1]:.2g} and {scatter / 8**0.5:.2g}"
        row(name, optical, duration(8 * seconds), f"{8 * seconds / optical.seconds:.3g}x", errors)
    ours, theirs = measure("hall", 201, 4, 41), 4 * by_pybinding("both", 201, 0.02)
    name = "σ_xy and σ_xx of 201 x 201 at 41 Fermi energies, with 4 vectors, against pybinding"
    row(name, ours, duration(theirs), f"{theirs / ours.seconds:.3g}x", "2x")
    ours, theirs = measure("optical", 201, 2, 0.1), measure("optical", 201, 2)
    name = "the optical conductivity of 201 x 201 with a Hall effect, against without"
    row(name, ours, theirs, f"{ours.seconds / theirs.seconds:.3g} times as long", "")
    base = measure("hall", 5, 2).memory
    for name, case in (("σ_xy", "hall"), ("the optical conductivity", "optical")):
        small, large = (measure(case, size, 2) for size in (125, 501))
        ratios = large.seconds / small.seconds, (large.memory - base) / (small.memory - base)
        powers = "time N^{:.2f}, memory N^{:.2f}".format(*np.log(ratios) / np.log(501**2 / 125**2))
        row(f"{name} of 501 x 501 with 2 vectors, against 125 x 125", large, small, powers, "N")


def self_consistent():
    ours, one = measure("disordered_gap", 41, "tfmpi"), measure("disordered_gap", 41, "eigh")
    theirs = one._replace(seconds=one.seconds * ours.values[0])
    name = f"a disordered gap on 41 x 41 in {ours.values[0]} iterations, against dense `eigh`"
    row(name, ours, theirs, f"{theirs.seconds / ours.seconds:.3g}x", "5x")
    large, small = measure("puddles", 201), measure("puddles", 51)
    power = np.log(large.seconds / small.seconds) / np.log(201**2 / 51**2)
    name = "screening on 201 x 201 in {} iterations, against 51 x 51 in {}"
    row(name.format(*large.values, *small.values), large, small, f"N^{power:.2f}", "N^1.5")


def monte_carlo():
    # The smallest potential costs as much as any, and lets both programs make the same flips.
    for text, potential, aim in (("", 0, "2x"), (" with a potential", 1e-12, "")):
        cases = (("one_sweep", 9, 50, by, potential) for by in ("tfmpi", "numpy"))
        ours, theirs = in_turns(*cases, turns=3)
        name = f"a Monte Carlo sweep of 9 x 9{text} at T = 0.2, against NumPy's changes of rank one"
        np.testing.assert_array_equal(ours.values[1:], theirs.values[1:])
        ratio = f"{theirs.seconds / ours.seconds:.3g}x, at {ours.values[0]:.0%} of BLAS's rate"
        row(name, ours, theirs, ratio, aim)
    cold, warm = in_turns(("markov_chain", 9, 0.05), ("markov_chain", 9, 0.2))
    power = np.log(cold.seconds / warm.seconds) / np.log(4)
    name = "a sweep of 9 x 9 with measurements, at T = 0.05 against 0.2"
    row(name, cold, warm, f"(1/T)^{power:.2f}", "1/T")
    large, small = (measure("markov_chain", size, 0.5) for size in (19, 11))
    power = np.log(large.seconds / small.seconds) / np.log(19**2 / 11**2)
    name = "a sweep of 19 x 19 with measurements at T = 0.5, against 11 x 11"
    row(name, large, small, f"N^{power:.2f}", "N^3")


def density():
    python = os.environ.get("KWANT_PYTHON")
    for window, broadening, aim in ((0.1, 0.002, "5x"), (2, 0.02, "")):
        ours = measure("density", 501, window, broadening, 8, "ksp")
        ours = ours._replace(seconds=ours.seconds / 8)
        case = "density", 501, broadening
        times = {"SciPy": by_chebyshev(sys.executable, *case)[0], "pybinding": by_pybinding(*case)}
        if python:
            times["Kwant"] = by_chebyshev(python, *case)[0]
        peer = min(times, key=times.get)
        name = f"density of states of 501 x 501 within ±{window} at broadening {broadening}"
        ratio = f"{times[peer] / ours.seconds:.3g}x"
        row(f"{name}, a vector, against {peer}", ours, duration(times[peer]), ratio, aim)
    ours, theirs = (measure("density", n, 0.3, 0.2, 1, "split-fft", ranks=2) for n in (3200, 1600))
    np.testing.assert_allclose(ours.values, theirs.values, rtol=0.01)
    name = "density of states of 3200 x 3200 by `split-fft` on 2 ranks, against 1600 x 1600"
    row(name, ours, theirs, f"{ours.seconds / theirs.seconds:.3g} times as long", "4")


def green():
    ours = min(afresh("green_map", 301) for _ in range(3))
    bare, *densities = ours.values
    name = "a map of the local density of states on 301 x 301, against MUMPS's inverse"
    compare(name, ours._replace(values=densities), measure("green_map_by_mumps", 301), 1e-9, "20x")
    ratio = f"{ours.seconds / bare:.3g} times as long"
    row("a map on 301 x 301, against its own factorization", ours, duration(bare), ratio, "4")
    small, large = measure("green_map", 151), measure("green_map", 1001)
    power = np.log(large.seconds / small.seconds) / np.log(1001**2 / 151**2)
    row("a map on 1001 x 1001, against 151 x 151", large, small, f"N^{power:.2f}", "N^1.5")


def first_command():
    with tempfile.TemporaryDirectory() as folder:
        job = "run", HERE.parent / "inputs" / "landau.toml", "-o", f"{folder}/out.h5", "--plot"
        start = time.perf_counter()
        output_of("timeout", "-k", 5, 600, "mpirun", "-n", 2, sys.executable, "-m", "tfmpi", *job)
        seconds = duration(time.perf_counter() - start)
    row("the README's first command on 2 ranks, after installing", seconds, "", "", "25 s")


def evolution():
    for name, flux, form, aim in (
        ("300 Crank-Nicolson steps of 301 x 301", 0, "link_pencil", "4x"),
        ("300 Crank-Nicolson steps of 301 x 301 with flux", 0.1, "pencil", ""),
    ):
        model = 301, flux, "paper"
        peer, by_peer = "SciPy", ("crank_nicolson", form, 300, *model)
        if HAS_PARDISO:
            peer, by_peer = (
                "PARDISO",
                ("by_pardiso", ("steps", form, 0.5, 300), "with_noisy_flux", *model),
            )
        ours = measure("crank_nicolson", "tfmpi", 300, *model)
        compare(f"{name}, against {peer}", ours, measure(*by_peer), 1e-9, aim)
    step = measure("fft_step")
    bare = step.values[0]
    row(
        "a `split-fft` step of 600 x 200, against its bare transforms",
        duration(step.seconds),
        duration(bare),
        f"{step.seconds / bare:.3g} times as long",
        "0.9",
    )


SHARED = {
    "20 levels of 451 x 451": ("large_spectrum", 451),
    '100 `ksp` steps of 451 x 451 as "link", with flux': (
        "crank_nicolson",
        "tfmpi",
        100,
        451,
        0.1,
        "link",
    ),
    "`tf.scattering` on 256 x 769": ("strip", 256, 769, 0),
}


def parallel():
    on_two_ranks("300 transport samples", "ensemble", aim="1.8x")
    for name, case in SHARED.items():
        on_two_ranks(name, *case, aim="1.7x", turns=2)
    on_two_ranks("20 levels of 51 x 51", "large_spectrum", 51, aim="1x", turns=3)
    small = "crank_nicolson", "tfmpi", 1000, 41, 0, "link"
    on_two_ranks("1000 `ksp` steps of 41 x 41", *small, aim="1x", turns=3)
    on_two_ranks("20 `split-fft` steps of 2048 x 2048", "large_evolution", 2048, "split-fft", 20)
    on_two_ranks("3 iterative `ksp` steps of 2047 x 2047", "large_evolution", 2047, "ksp", 3)
    on_two_ranks("1156 levels and states of an ellipse in 199 x 145", "ellipse", "slepc")


def hosts():
    if os.geteuid():
        print("The two test hosts need root, and are left out.", file=sys.stderr)
        return
    for name, case in (
        ("20 levels of 451 x 451", ("large_spectrum", 451)),
        ("20 `split-fft` steps of 2048 x 2048", ("large_evolution", 2048, "split-fft", 20)),
    ):
        apart, together = measure(*case, ranks=2, hosts=2), measure(*case, ranks=2)
        compare(f"{name}: two hosts, against 2 ranks on one", apart, together, 1e-9, "")


def overhead():
    calls = measure("write_calls", ranks=2).values[0]
    row(
        "write calls of a task, among 2000 transport samples on 2 ranks", f"{calls:.2g}", "", "", ""
    )
    for count in (10**4, 10**6):
        found = measure("empty_tasks", count, ranks=2)
        assert found.values == [count * (count - 1) / 2]
        row(
            f"overhead of a task, among {count:,} on 2 ranks",
            duration(2 * found.seconds / count),
            "",
            "",
            "1 ms",
        )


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
        spectrum,
        materials,
        floquet,
        ellipse,
        release,
        own_code,
        majorana,
        transport,
        scattering,
        leads,
        lyapunov,
        density,
        green,
        kubo,
        self_consistent,
        monte_carlo,
        evolution,
        parallel,
        hosts,
        overhead,
        first_command,
        scaling,
    )
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= GROUPS.keys():
        sys.exit(f"{__doc__}\nGroups: {', '.join(GROUPS)}")
    print("| Case | tfmpi | Baseline | Ratio | Aim |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or GROUPS:
        GROUPS[name]()

"""Runs the benchmarks, each beside its baseline, and prints the tables of docs/performance.md.
The group `scaling` also redraws that page's figure.

    ./with-env python benchmarks/run.py [GROUP...]

All groups take 45 minutes on two idle cores. Results that disagree stop the run. Kwant is
compared with if KWANT_PYTHON names the Python of an environment that has it.
"""

import functools
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

HERE = Path(__file__).parent
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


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
    return map(min, *rounds)


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def compare(name, ours, theirs, tolerance, aim, reference=None):
    """Both sides run equally often. `reference` checks tfmpi where the baseline cannot."""
    np.testing.assert_allclose(ours.values, (reference or theirs).values, rtol=0, atol=tolerance)
    row(name, ours, theirs, f"{theirs.seconds / ours.seconds:.3g}x", aim)


def on_two_ranks(name, *case, aim="1.6x"):
    compare(f"{name}: 2 ranks, against 1", measure(*case, ranks=2), measure(*case), 1e-9, aim)


SPECTRA = {
    "Fig. 10 sample": (200, "figure_10", 0, "tangent"),
    "Fig. 10 sample with a potential": (200, "figure_10", 0.1, "tangent"),
    "20 levels of 301 x 301": (20, "disordered", 301),
    "200 levels of 201 x 201": (200, "disordered", 201),
}
AS_LINK = 200, "figure_10", 0.1, "link"


def spectrum():
    for (name, case), aim in zip(SPECTRA.items(), ("6x", "2x", "4x", "5x"), strict=True):
        both = [("levels", by, *case) for by in ("tfmpi", "eigsh")]
        ours, theirs = in_turns(*both) if case[0] == 20 else (measure(*one) for one in both)
        compare(f"{name}, against `eigsh`", ours, theirs, 1e-7, aim)
        if "potential" in name:
            ours, reference = (measure("levels", by, *AS_LINK) for by in ("tfmpi", "eigsh, link"))
            compare('the same as "link"', ours, theirs, 1e-7, "5x", reference)
            compare("the same, against `eigsh` on the link form", ours, reference, 1e-7, "")
    gapped, gapless = in_turns(("beyond_a_gap", 2), ("beyond_a_gap", 0.01))
    np.testing.assert_allclose([gapped.values, gapless.values], 0, atol=1e-10)
    ratio = f"{gapped.seconds / gapless.seconds:.3g} times as long"
    row("10 levels of 201 x 201 at mass 2, against mass 0.01", gapped, gapless, ratio, "1.5")


def ellipse():
    mirrored, ours, both = (measure("ellipse", by) for by in ("eigsh, mirror", "tfmpi", "eigsh"))
    name = "1156 levels and states of an ellipse, against `eigsh` in slices"
    compare(name, ours, mirrored, 1e-7, "5x")
    compare("the same, if `eigsh` also solves for E < 0", ours, both, 1e-7, "")


def slepc():
    for name in list(SPECTRA)[2:]:
        ours, theirs = (measure("levels", by, *SPECTRA[name]) for by in ("tfmpi", "slepc, link"))
        compare(f"{name}, against plain SLEPc on the link form", ours, theirs, 1e-7, "")


def own_code():
    """What tfmpi does by itself has to beat the library that it replaces."""
    for name, option in (
        ("Fig. 10 sample", "-svd_tol 1e-10"),
        ("Fig. 10 sample with a potential", "-eps_tol 1e-10"),
    ):
        ours, theirs = (afresh("levels", by, *SPECTRA[name]) for by in ("tfmpi", option))
        compare(f"{name}: block Lanczos, against tfmpi with SLEPc", ours, theirs, 1e-7, "1.5x")
    ours = measure("factorization", "multifrontal")
    for library in ("SuperLU", "MUMPS"):
        theirs = measure("factorization", library.lower())
        name = f"factorization and 50 solves at 301 x 301, against {library}"
        compare(name, ours, theirs, 1e-8, "1.5x")
    ours, theirs = in_turns(("thermal_metal", 0), ("thermal_metal", 1e-15), turns=4)
    compare("a mass alone at 128 x 385: real network, against complex", ours, theirs, 1e-9, "1.5x")


def majorana():
    cases = (("majorana", by) for by in ("tfmpi", "whole", "window"))
    ours, whole, window = in_turns(*cases, turns=4)
    compare("Majorana sample, against dense `eigh`", ours, whole, 1e-8, "60x")
    compare("the same, against `eigh` for the window alone", ours, window, 1e-8, "")


def transport():
    ours, theirs = (measure("transport", 128, by) for by in ("tfmpi", "slices"))
    compare("transport at 128 x 385, against slices", ours, theirs, 1e-9, "")
    against_kwant("the same", ("transport", 128, "filters"), "strip", 128, 385, 0, aim="35x")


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
    ours, theirs = measure("strip", 128, 385, 0), measure("transport", 128, "filters")
    ratio = f"{ours.seconds / theirs.seconds:.3g} times as long"
    row("`tf.scattering` at 128 x 385, against `tf.transport`", ours, theirs, ratio, "1.5")
    strip, bar = ("strip", 128, 385, 0.01), ("hall_bar", 400, 160, 0.015)
    against_kwant("the same in a field", strip, *strip, aim="15x")
    np.testing.assert_allclose(np.abs(measure(*bar).values), [0.5, 0], atol=1e-3)
    against_kwant("Hall bar of 400 x 160", bar, "bar", *bar[1:], aim="5x")
    ours, theirs = measure("strip", 20000, 21, 0), measure("strip", 5000, 21, 0)
    ratio = f"{ours.seconds / theirs.seconds:.3g} times as long"
    row("wire of 20000 x 21, against 5000 x 21", ours, theirs, ratio, "4")
    row("one sample of 1000 x 3001", measure("strip", 1000, 3001, 0), "", "", "")


def density():
    python = os.environ.get("KWANT_PYTHON")
    for window, broadening, aim in ((0.1, 0.002, "5x"), (2, 0.02, "")):
        ours = measure("density", 501, window, broadening, 8, "ksp")
        ours = ours._replace(seconds=ours.seconds / 8)
        peers = filter(None, (python, sys.executable))
        best = min(float(output_of(peer, HERE / "kpm_peer.py", 501, broadening)) for peer in peers)
        name = f"density of states of 501 x 501 within ±{window} at broadening {broadening}"
        row(
            f"{name}, a vector, against Chebyshev",
            ours,
            duration(best),
            f"{best / ours.seconds:.3g}x",
            aim,
        )
    ours, theirs = (measure("density", n, 0.3, 0.2, 1, "split-fft", ranks=2) for n in (3200, 1600))
    np.testing.assert_allclose(ours.values, theirs.values, rtol=0.01)
    name = "density of states of 3200 x 3200 by `split-fft` on 2 ranks, against 1600 x 1600"
    row(name, ours, theirs, f"{ours.seconds / theirs.seconds:.3g} times as long", "4")


def evolution():
    for name, flux, scheme, aim in (
        ("300 Crank-Nicolson steps at 301 x 301, against `splu`", 0, "tangent", "5x"),
        ("the same with flux", 0.1, "tangent", "1.5x"),
        ('the same with flux, as "link"', 0.1, "link", "5x"),
    ):
        ours = measure("crank_nicolson", "tfmpi", flux, scheme)
        theirs = measure("crank_nicolson", "pencil", flux, "tangent")
        reference = scheme == "link" and measure("crank_nicolson", "link_pencil", flux, scheme)
        compare(name, ours, theirs, 1e-9, aim, reference)
    step = measure("fft_step")
    bare = step.values[0]
    row(
        "FFT step at 600 x 200, against its bare transforms",
        duration(step.seconds),
        duration(bare),
        f"{step.seconds / bare:.3g} times as long",
        "1.15",
    )


def parallel():
    on_two_ranks("300 transport samples", "ensemble", aim="1.8x")
    on_two_ranks("20 levels of 501 x 501", "large_spectrum", 501)
    on_two_ranks("20 `split-fft` steps of 2048 x 2048", "large_evolution", 2048, "split-fft", 20)
    on_two_ranks("300 direct `ksp` steps of 301 x 301", "crank_nicolson", "tfmpi", 0, "tangent")
    on_two_ranks("3 iterative `ksp` steps of 2047 x 2047", "large_evolution", 2047, "ksp", 3)
    on_two_ranks("1156 levels and states of an ellipse in 199 x 145", "ellipse", "tfmpi")


def hosts():
    if os.geteuid():
        print("The two test hosts need root, and are left out.", file=sys.stderr)
        return
    for name, case in (
        ("20 levels of 501 x 501", ("large_spectrum", 501)),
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
    base = measure("large_spectrum", 7).memory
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
            lambda n: ("transport", n, "filters"),
        ),
        (
            "graphene, W = 3L",
            (30, 60, 120),
            lambda n: 2 * n * round(3.464 * n),
            lambda n: ("graphene", n),
        ),
    ):
        found, counts = [measure(*case(n)) for n in sizes], [sites(n) for n in sizes]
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
        ellipse,
        slepc,
        own_code,
        majorana,
        transport,
        scattering,
        density,
        evolution,
        parallel,
        hosts,
        overhead,
        scaling,
    )
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= GROUPS.keys():
        sys.exit(f"{__doc__}\nGroups: {', '.join(GROUPS)}")
    print("| Case | tfmpi | Baseline | Ratio | Aim |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or GROUPS:
        GROUPS[name]()

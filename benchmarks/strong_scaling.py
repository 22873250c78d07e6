"""How one large system speeds up as its ranks are doubled. Run it on your own machine or cluster.

    ./with-env python benchmarks/strong_scaling.py [--size 1001] [--ranks N] [--launcher "srun ..."]

prints a table, and draws strong-scaling.png. With --count it times nothing, but counts the work and
the memory of the busiest rank in one factorization. That needs no more cores than there are.
"""

import argparse
import json
import os
import shlex
import sys

import numpy as np
from matplotlib.figure import Figure
from run import HERE, ONE_THREAD, Measured, output_of, row

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--size", type=int, default=1001, help="sites along each side")
parser.add_argument("--ranks", type=int, default=len(os.sched_getaffinity(0)), help="at most")
parser.add_argument("--launcher", default="mpirun", help="a command that takes -n RANKS")
parser.add_argument("--count", action="store_true")
parser.add_argument("--output", default="strong-scaling.png")
given = parser.parse_args()
size, all_ranks = given.size, [2**power for power in range(given.ranks.bit_length())]


def measured(ranks, *case):
    launcher = "timeout", "-k", 5, 2900, *shlex.split(given.launcher), "-n", ranks
    return Measured(
        *json.loads(output_of(*launcher, sys.executable, HERE / "cases.py", json.dumps(case)))
    )


def count():
    ONE_THREAD["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"  # so that waiting ranks leave the cores
    row("Ranks", "Operations", "Factors", "Sums over ranks in a solve", "Peak memory")
    print("|---" * 5 + "|")
    for ranks in all_ranks:
        _, peak, (operations, factors, sums) = measured(ranks, "shares_of_work", size)
        amounts = f"{operations / 1e9:.3g} GFlop", f"{factors / 1e6:.0f} MB", f"{sums:.0f}"
        row(ranks, *amounts, f"{peak / 1e6:.0f} MB")


def time_and_draw():
    figure = Figure((10.5, 3.8), layout="constrained")
    speeds, memories = figure.subplots(1, 2)
    row("Case", "Ranks", "Time, memory of a rank", "Speed-up")
    print("|---" * 4 + "|")
    for name, case in {
        f"20 levels of {size} x {size}": ("large_spectrum", size),
        f"100 ksp steps of {size} x {size}": ("crank_nicolson", 100, size, 0.1, "link"),
        f"scattering of {size // 2} x {3 * size // 2}": ("strip", size // 2, 3 * size // 2, 0),
    }.items():
        found = [measured(ranks, *case) for ranks in all_ranks]
        speed_ups = [found[0].seconds / one.seconds for one in found]
        for ranks, one, speed_up in zip(all_ranks, found, speed_ups, strict=True):
            np.testing.assert_allclose(one.values, found[0].values, rtol=0, atol=1e-9)
            row(name, ranks, one, f"{speed_up:.3g}x")
        speeds.plot(all_ranks, speed_ups, "o-", label=name)
        memories.plot(all_ranks, [one.memory / 1e6 for one in found], "o-")
    speeds.plot(all_ranks, all_ranks, "k:", label="ideal")
    for axes, label in (
        (speeds, "speed-up over one rank"),
        (memories, "peak memory of a rank  [MB]"),
    ):
        axes.set_xscale("log", base=2)
        axes.set_xticks(all_ranks, map(str, all_ranks))
        axes.set(xlabel="ranks", ylabel=label, ylim=(0, None))
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(given.output, dpi=110)


if given.count:
    count()
else:
    time_and_draw()

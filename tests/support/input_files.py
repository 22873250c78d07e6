"""Small input files that several tests run."""

from pathlib import Path

import tfmpi as tf

PACKET = """
    checkpoint_seconds = 0
    [lattice]
    nx = 41
    ny = 31
    [model]
    potential = "0.3 * (x > 20) * cos(t)"
    [evolution]
    method = "%s"
    dt = 0.5
    steps = %d
    every = 70
    field = true
    initial = { centre = [10, "ny / 2"], momentum = [0.6, 0.1], width = 3 }
    regions = { right = "x > 20" }
"""


def frames():
    return int(tf.load("in.h5", "norm").norm.count()) if Path("in.h5").exists() else 0


TINY = """
    samples = 4
    [lattice]
    nx = 5
    ny = 5
    [model]
    mass = { disorder = 1 }
    [spectrum]
    states = true
"""

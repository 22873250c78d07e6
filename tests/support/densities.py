"""Densities of states of every kind, for comparing numbers of ranks."""

import numpy as np
from launch import share_small_lattices
from random_models import random_model

import tfmpi as tf

ENERGIES = np.linspace(-0.6, 1, 17)


def results_of_all_kinds(shares_lattice=False):
    if shares_lattice:
        share_small_lattices()
    model, found = random_model(3, (9, 7), is_free=True), []
    for method in ("ksp", "split-fft"):
        for options in (
            {"vectors": 3},
            {"vectors": 1},
            {"sites": [(8, 1)]},
            {"momenta": [(0.2, 1)]},
        ):
            result = tf.density_of_states(model, ENERGIES, 0.4, method=method, **options)
            found += [result.values, result.errors]
    return [*found, tf.level_counts(model, ENERGIES)]

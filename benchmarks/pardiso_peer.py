"""The baselines with Intel's PARDISO as their factorization, in an environment that has pydiso:

    python pardiso_peer.py '["NAME", ARGUMENT, ...]' ARRAYS.npz

prints the seconds, and numbers by which the result can be compared. PARDISO orders by METIS, and
does no matching, which would only cost time here.
"""

import json
import sys
import time

import baselines
import numpy as np
from pydiso.mkl_solver import MKLPardisoSolver
from scipy import sparse

HERMITIAN, SYMMETRIC_PATTERN = -4, 3


def pardiso(matrix, kind=HERMITIAN):
    matrix = sparse.triu(matrix, format="csr") if kind == HERMITIAN else matrix.tocsr()
    matrix.sort_indices()
    return MKLPardisoSolver(matrix, matrix_type=kind)


def levels_in_a_shape(count):
    """Its spectrum is symmetric, so only those above zero are searched for."""
    start = time.perf_counter()
    pencil = baselines.walled_pencil(given["inside"])
    energies, _ = baselines.levels_by_slices(*pencil, count, True, pardiso)
    return time.perf_counter() - start, energies


def levels(form, count, in_slices):
    start = time.perf_counter()
    h, p, phi = getattr(baselines, form)(fields)
    if in_slices:
        energies, _ = baselines.levels_by_slices(h, p, phi, count, False, pardiso)
    else:
        energies, _ = baselines.levels_by_eigsh(h, p, count, pardiso)
    return time.perf_counter() - start, np.sort(abs(energies))[: count - 4]


def levels_of_matrices(count):
    """The file holds H and P, whose assembly is not timed."""
    start = time.perf_counter()
    energies, _ = baselines.levels_by_eigsh(*given, count, pardiso)
    return time.perf_counter() - start, np.sort(abs(energies))[: count - 4]


def steps(form, dt, count):
    start = time.perf_counter()
    pencil, chi = getattr(baselines, form)(fields), baselines.packet(len(fields.mass))
    chi = baselines.steps(*pencil, chi, dt, count, lambda m: pardiso(m, SYMMETRIC_PATTERN))
    return time.perf_counter() - start, chi[::97].copy().view(float)


name, *arguments = json.loads(sys.argv[1])
given = np.load(sys.argv[2])
if name == "levels_of_matrices":
    given = [sparse.csr_matrix(tuple(given[f"{m}_{part}"] for part in range(3))) for m in "hp"]
elif "fields" in given:
    fields = baselines.Fields(*given["fields"])
seconds, values = globals()[name](*arguments)
print(json.dumps([seconds, np.asarray(values).tolist()]))

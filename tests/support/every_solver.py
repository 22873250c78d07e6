"""Small results of every solver, for comparing numbers of ranks."""

import warnings

import numpy as np
import pytest
from launch import share_small_lattices

import tfmpi as tf
import tfmpi.calculations
from tfmpi.parallel.comm import world
from tfmpi.solvers.result import OnLattice, values_of
from tfmpi.solvers.section import SECTIONS
from tfmpi.solvers.spectrum import plan

ROUGH = {"potential": tf.Disorder(1), "mass": tf.Disorder(1)}
MODELS = {
    "even torus": tf.Model(tf.Lattice(12, 10), **ROUGH),
    "walls and a field": tf.Model(tf.Lattice(11, 13, "wall"), flux=0.1, regulator=0.1, **ROUGH),
    "ring": tf.Model(tf.Lattice(15, 15, "wall", "2 < hypot(x - 7, y - 7) < 7.5"), **ROUGH),
    "pairing": tf.Model(tf.Lattice(8, 7, ("wall", 0.3)), pairing=0.3, **ROUGH),
    "vortex": tf.Model(
        tf.Lattice(8, 7, "wall"),
        pairing="x < 6",
        flux=0.1,
        regulator=0.1,
        vortices=[(3, 3)],
        **ROUGH,
    ),
    "ranks without a line": tf.Model(tf.Lattice(1, 120, ("wall", "periodic")), **ROUGH),
}


SMALL = tf.Model(tf.Lattice(6, 5), **ROUGH)
ARGUMENTS = {
    "bands": {"momenta": [[0.1, 0], [0.2, 0.3]], "count": 2},
    "berry_curvature": {
        "model": tf.Model(tf.Lattice(4, 3), flux=np.pi / 6, potential=tf.Disorder(0.2)),
        "window": (-0.5, 0.5),
        "grid": 3,
    },
    "conductivity": {"fermi_energies": [0, 0.3], "broadening": 0.8, "vectors": 2},
    "density_of_states": {"energies": [0, 0.2], "broadening": 0.8, "sites": [(1, 2)]},
    "equilibrium": {"temperature": 0.1, "current": True, "spin": True},
    "evolution": {"initial": tf.WavePacket((3, 2), (0.5, 0), 1), "dt": 0.3, "steps": 2},
    "green_function": {"energies": [0, 0.3], "broadening": 0.2, "sources": [(1, 2)]},
    "level_counts": {"edges": [-1, 0, 1]},
    "lyapunov": {"model": tf.Model(tf.Lattice(600, 5), potential=tf.Disorder(1))},
    "monte_carlo": {
        "model": tf.Model(tf.Lattice(3, 1)),
        "interaction": -1,
        "temperature": 2,
        "sweeps": 20,
    },
    "optical_conductivity": {"frequencies": [0.5], "broadening": 0.8, "vectors": 3},
    "scattering": {"energy": 0.2, "contacts": [tf.Lead("left"), "right"], "states": True},
    "self_consistent": {
        "model": tf.Model(tf.Lattice(3, 1), **ROUGH),
        "temperature": 0.3,
        "interaction": -1,
        "coulomb": 0.5,
    },
    "spectrum": {"count": 3, "local_density": True},
    "thermoelectric": {"energies": np.linspace(-1, 1, 21), "temperature": 0.1, "fermi_energies": 0},
    "transport": {},
}


def of_section(kind):
    """Its outputs. A section that is new has to get its arguments above."""
    section = SECTIONS[kind]
    defaults = {name: parameter.default for name, parameter in section.parameters.items()}
    calculation, outputs = section.checked(defaults | {"model": SMALL} | ARGUMENTS[kind])
    if kind == "evolution":
        *_, found, _ = calculation.solve(world(), None)
    else:
        found = calculation.solve(world())
    values = values_of(found, outputs)
    return {name: v.gathered() if isinstance(v, OnLattice) else v for name, v in values.items()}


def every_solver(shares_lattice=True):
    """Without sharing, the ranks deal out the work or stay idle, since the lattices are small."""
    warnings.simplefilter("ignore")
    if shares_lattice:
        share_small_lattices()
    found = {}
    for number, (name, model) in enumerate(MODELS.items()):
        levels = tf.spectrum(model, 3, near=0.1, eigensolver=plan.EIGENSOLVERS[number % 2])
        found[name, "levels"] = levels.energies, levels.local_density()
        found[name, "counts"] = [tf.level_counts(model, [-0.4, 0, 1e8])]
        found[name, "density"] = [tf.density_of_states(model, [0, 0.2], 0.8, vectors=2).values]
        *_, (_, state) = tf.evolve(model, start_of(levels), dt=0.5, steps=2, every=2)
        found[name, "evolution"] = [state.gather()]
        scattered = tf.scattering(model, 0.2, states=True)
        found[name, "scattering"] = (
            scattered.matrix(1, 0),
            scattered.local_density(0),
            scattered.current(1),
        )
    for kind in SECTIONS:
        found["section", kind] = [np.asarray(values) for values in of_section(kind).values()]
    torus = MODELS["even torus"]
    for method in ("split-ksp", "split-fft", "leapfrog"):
        *_, (_, state) = tf.evolve(torus, np.ones((12, 10, 2)), dt=0.5, steps=2, method=method)
        found[method] = [state.gather()]
    found["majorana"] = [tf.scattering(torus.replace(potential=0)).matrix(1, 0)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "MIN_CHIRAL_SITES", 0)
        patch.setitem(plan.LEVELS_PER_SLICE, "slepc", 3)
        chiral = tf.Model(tf.Lattice(11, 11, 0.4), flux=tf.Disorder(0.3, zero_mean=True))
        for name, model in (("chiral block", chiral), ("slices", torus)):
            levels = tf.spectrum(model, 8)
            found[name] = levels.energies, levels.local_density()
    return found


def start_of(levels):
    density = levels.local_density()
    spinor = 4 if density.shape == (8, 7) else 2
    return (
        np.cos(np.arange(density.size * spinor)).reshape(*density.shape, -1)
        * (density > 0)[..., None]
    )


def assert_equal_results(shared, alone):
    assert shared.keys() == alone.keys()
    for name in alone:
        for found, expected in zip(shared[name], alone[name], strict=True):
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9, err_msg=str(name))

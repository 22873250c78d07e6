import numpy as np
import pytest
from dense import SIGMA_X, as_array, assert_close, hamiltonian, links
from scipy import special

import tfmpi as tf

SQUARES = {
    "sine": lambda x, y: np.sin(x) ** 2 + np.sin(y) ** 2,
    "wilson": lambda x, y: (
        np.sin(x) ** 2 + np.sin(y) ** 2 + 0.7**2 * (2 - np.cos(x) - np.cos(y)) ** 2
    ),
    "susskind": lambda x, y: 2 * (np.sin((x - y) / 2) ** 2 + np.sin((x + y) / 2) ** 2),
    "slac": lambda x, y: x**2 + y**2,
    "tangent": lambda x, y: 4 * (np.tan(x / 2) ** 2 + np.tan(y / 2) ** 2),
}


@pytest.mark.parametrize("scheme", SQUARES)
def test_closed_form_dispersion(scheme):
    momenta = np.random.default_rng(0).uniform(-3, 3, (6, 2))
    model = tf.Model(tf.Lattice(1, 1), scheme, potential=0.3, wilson_mass=0.7)
    assert_close(
        tf.bands(model, momenta), 0.3 + np.outer(SQUARES[scheme](*momenta.T) ** 0.5, [-1, 1]), 1e-10
    )
    lattice = tf.Lattice(15, 9, (0.4, 2))
    k = np.meshgrid(
        (2 * np.pi * np.arange(-7, 8) + 0.4) / 15, (2 * np.pi * np.arange(-4, 5) + 2) / 9
    )
    upper = np.sort(SQUARES[scheme](*k).ravel())[:8] ** 0.5
    assert_close(
        tf.spectrum(model.replace(lattice=lattice), 16, near=0.3).energies[8:], 0.3 + upper, 1e-10
    )


@pytest.mark.parametrize("scheme", SQUARES)
def test_an_eigenstate_turns_by_the_crank_nicolson_phase(scheme):
    flux = 0 if scheme == "slac" else tf.Disorder(0.4, zero_mean=True)
    model = tf.Model(
        tf.Lattice(9, 7), scheme, potential=tf.Disorder(1), mass=tf.Disorder(1), flux=flux
    )
    found = tf.spectrum(model, 1, near=0.5, states=True)
    *_, (_, final) = tf.evolve(model, found.states[0], dt=0.3, steps=10)
    assert_close(
        final.gather(),
        found.states[0].gather() * np.exp(-20j * np.arctan(0.15 * found.energies[0])),
        1e-10,
    )


def test_susskind_landau_levels_are_flat_and_doubled():
    field = 2 * np.pi * 4 / 900
    energies = tf.spectrum(tf.Model(tf.Lattice(30, 30), "susskind", flux=field), 24).energies
    assert_close(energies, np.repeat([-1, 0, 1], 8) * np.sqrt(2 * field), 2e-3)


@pytest.mark.parametrize(
    ("scheme", "gap"),
    [
        ("sine", lambda v: 2 * v),
        ("wilson", lambda v: v**2),
        ("susskind", lambda v: v**2),
        ("slac", lambda v: 2 * v**2 / np.pi),
        ("tangent", lambda v: 0),
    ],
)
def test_gap_from_a_staggered_potential(scheme, gap):
    for strength in (0.01, 0.02):
        model = tf.Model(tf.Lattice(2, 1), scheme, potential=f"{strength} * (-1)**x")
        levels = tf.bands(model, [[1e-7, 0]], 2)[0]
        assert levels[1] - levels[0] == pytest.approx(gap(strength), rel=0.01, abs=3e-7)


def derivative(scheme, size=401):
    """∂/∂x on an odd ring."""
    h, p = map(as_array, tf.matrices(tf.Model(tf.Lattice(size, 1), scheme)))
    return 1j * np.linalg.solve(p, h)[::2, 1::2]


def test_the_inverses_of_the_derivatives_are_integration_rules():
    f = np.zeros(401)
    f[195:205] = np.random.default_rng(0).normal(size=10)
    f[205:207] = -f[195:205:2].sum(), -f[196:205:2].sum()  # so that the integrals return to zero
    trapezoid = np.cumsum(f) - f / 2
    midpoint = np.array([2 * f[x - 1 :: -2].sum() if x else 0 for x in range(401)])
    assert_close(derivative("tangent") @ trapezoid, f, 1e-9)
    assert_close(derivative("sine") @ midpoint, f, 1e-12)
    x = np.arange(401)
    smooth = np.exp(-((x - 200) ** 2) / 18) * (x - 200)
    sine_integral = (special.sici(np.pi * np.subtract.outer(x, x))[0] / np.pi + 0.5) @ smooth
    assert_close(derivative("slac") @ sine_integral, smooth, 1e-9)


@pytest.mark.parametrize("scheme", ["tangent", "wilson"])
@pytest.mark.long
def test_majorana_fermions_have_particle_hole_symmetry_on_the_small_lattice_path(scheme):
    for mean, width in ((0, 6), (-1, 3), (0.1, 0.5), (1.5, 0.5)):
        model = tf.Model(
            tf.Lattice(20, 20, "antiperiodic"),
            scheme,
            mass=[mean, tf.Disorder(width, zero_mean=True)],
        )
        h = hamiltonian(
            *links((20, 20), (np.pi, np.pi)), 0, model.system.fields["mass"].whole(), scheme
        )
        flip = np.kron(np.eye(400), SIGMA_X)
        assert_close(flip @ h.conj() @ flip, -h, 1e-9)
        levels, vectors = np.linalg.eigh(h)
        chosen, found = abs(levels) < 0.23, tf.spectrum(model, window=(-0.23, 0.23))
        assert_close(found.energies, levels[chosen], 1e-10)
        assert_close(found.energies, -found.energies[::-1], 1e-11)
        assert_close(
            found.local_density(), (abs(vectors[:, chosen]) ** 2).reshape(20, 20, -1).sum(-1), 1e-9
        )


@pytest.mark.parametrize(("scheme", "axis"), [("tangent", 0), ("wilson", -2)])
def test_the_phase_diagram_is_mirror_symmetric(scheme, axis):
    """Each sample has a partner, as likely as itself, at the mirrored mean mass."""
    noise = np.random.default_rng(4).uniform(-3, 3, (12, 12))

    def density(mass):
        return tf.spectrum(
            tf.Model(tf.Lattice(12, 12, "antiperiodic"), scheme, mass=mass), window=(-0.5, 0.5)
        ).local_density()

    assert density(axis + 0.3 + noise).sum() > 1
    assert_close(density(axis + 0.3 + noise), density(axis - 0.3 - noise), 1e-9)
    assert abs(density(axis + 1.3 + noise) - density(axis + 0.7 - noise)).max() > 1e-3

import numpy as np
import pytest
from dense import REFERENCE, SIGMA_X, SIGMA_Z, assert_close, links, translations

import tfmpi as tf
from tfmpi.paper import filters, tangent
from tfmpi.solvers.transport.star import Scatterer


@pytest.mark.parametrize("size", [(1, 1), (2, 3), (9, 4), (13, 27), (32, 21)])
@pytest.mark.parametrize("filter_length", [0, 37])
def test_network_and_transfer_matrix_agree(size, filter_length):
    for sample, (energy, mass) in enumerate([(0, 0), (0.4, tf.Disorder(1)), (-2.5, 0.3)]):
        model = tf.Model(tf.Lattice(*size, 0.7), potential=tf.Disorder(3), mass=mass, sample=sample)
        network, transfer = (
            tf.transport(model, energy, filter_length=filter_length, method=m)
            for m in ("network", "transfer")
        )
        assert_close(network.eigenvalues, transfer.eigenvalues, 1e-9)
        assert (np.diff(network.eigenvalues) <= 0).all()


def test_the_transfer_matrix_is_the_papers_and_conserves_current():
    potential = np.random.default_rng(0).uniform(-2, 2, 7)
    t_y = translations(*links((1, 7), (0, 0.3)))[1]
    phi, sine = (np.eye(7) + t_y) / 2, (t_y - t_y.conj().T) / 2j
    metric = phi.conj().T @ phi
    generator = (
        0.5j * np.kron(SIGMA_X, phi.conj().T @ np.diag(potential) @ phi)
        - np.kron(SIGMA_Z, sine) / 2
    )
    papers = np.linalg.solve(
        np.kron(np.eye(2), metric) + generator, np.kron(np.eye(2), metric) - generator
    )
    ours = tangent.transfer_matrix(tf.Lattice(1, 7, 0.3), np.stack([potential] * 2, -1))
    change = np.kron([[1, 1], [1, -1]], phi)
    ours = np.linalg.solve(change, ours @ change)
    assert_close(ours, papers, 1e-11)
    current = np.kron(SIGMA_X, metric)
    assert_close(ours.conj().T @ current @ ours, current, 1e-11)


@pytest.mark.parametrize("boundary", [0.4, "wall"])
def test_filters_are_clean_strips_at_energy_two(boundary):
    potential = np.random.default_rng(1).uniform(-2, 2, (6, 9))
    padded = np.pad(potential, ((5, 5), (0, 0)), constant_values=0.3 - 2)
    short = tf.transport(
        tf.Model(tf.Lattice(6, 9, boundary), potential=potential), 0.3, filter_length=5
    )
    whole = tf.transport(
        tf.Model(tf.Lattice(16, 9, boundary), potential=padded), 0.3, filter_length=0
    )
    assert_close(short.eigenvalues, whole.eigenvalues, 1e-8)


def test_clean_conductance_is_exact_and_doubled_without_filters():
    model = tf.Model(tf.Lattice(67, 201))
    exact = np.sum(np.cosh(2 * np.pi * np.arange(-20, 21) / 3) ** -2) / 3
    assert tf.transport(model).conductivity == pytest.approx(exact, abs=3e-4)
    bare = tf.transport(model, filter_length=0)
    assert bare.conductivity == pytest.approx(2 / np.pi, rel=0.01)
    # On the lattice each mode decays by |(1 + tan)/(1 − tan)| a slice.
    tangents = np.tan(np.pi * np.arange(201) / 201)
    decays = np.minimum(67 * abs(np.log(abs((1 + tangents) / (1 - tangents)))), 100)
    assert_close(bare.eigenvalues, np.sort(np.cosh(decays) ** -2)[::-1], 1e-11)


@pytest.mark.long
def test_a_wide_strip_has_one_over_pi_and_fano_one_third():
    model = tf.Model(tf.Lattice(99, 901))
    found = tf.transport(model, filter_length=2000)
    assert found.conductivity == pytest.approx(1 / np.pi, rel=0.003)
    assert found.fano == pytest.approx(1 / 3, rel=0.003)


def test_eigenvalues_come_in_kramers_pairs_after_one_perfect_channel():
    eigenvalues = tf.transport(tf.Model(tf.Lattice(17, 51), potential=tf.Disorder(3))).eigenvalues
    assert eigenvalues[0] == pytest.approx(1, abs=1e-8)
    assert_close(eigenvalues[1::2], eigenvalues[2::2], 1e-8)
    assert eigenvalues[1] - eigenvalues[3] > 1e-3


def test_side_walls_give_the_modes_of_a_ribbon_and_no_spurious_ones():
    model = tf.Model(tf.Lattice(33, 99, "wall"))
    exact = np.cosh((np.arange(5) + 0.5) * np.pi / 3) ** -2
    assert_close(tf.transport(model).eigenvalues[:5], exact, 2e-3)
    assert tf.transport(model, filter_length=0).conductance == pytest.approx(
        2 * exact.sum(), rel=0.01
    )
    # A mass against that of the walls leaves one edge channel, and one with it none.
    assert tf.transport(model.replace(mass=1)).conductance < 1e-8
    assert tf.transport(model.replace(mass=-1)).conductance == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("boundary", ["wall", 0.3])
def test_a_shape_is_a_narrower_strip(boundary):
    shaped = tf.Model(tf.Lattice(10, 21, boundary, "3 <= y < 15"), potential="sin(x * (y - 3))")
    narrow = tf.Model(tf.Lattice(10, 12, "wall"), potential="sin(x * y)")
    assert_close(
        *(tf.transport(m, 0.5, filter_length=0).eigenvalues[:12] for m in (shaped, narrow)), 1e-11
    )


def test_a_loss_of_current_is_an_error():
    lossy = Scatterer(np.array([[0, 1], [1 - 1e-8, 0]], complex), np.arange(2))
    with pytest.raises(tf.ConvergenceError, match="unitarity"):
        filters.transmission_eigenvalues(lossy, ports=1)


@pytest.mark.parametrize("case", REFERENCE["graphene"]["cases"])
def test_graphene_equals_kwant(case):
    model = tf.Graphene(case["nx"], case["ny"], potential=case["potential"])
    assert tf.transport(model, case["energy"]).conductance == pytest.approx(
        case["conductance"], abs=1e-6
    )


def test_graphenes_conductivity_rises_and_then_falls():
    def mean(strength):
        samples = (
            tf.Graphene(60, 104, potential=tf.Impurities(strength), sample=n)
            for n in range(8 if strength else 1)
        )
        return np.mean([tf.transport(model, 0.001).conductance / 3 for model in samples])

    # Kwant gives 0.61, 1.35(7) and 0.57(4) on 16 samples of its own.
    assert mean(0) == pytest.approx(0.61, abs=0.006)
    assert mean(1) == pytest.approx(1.35, abs=0.3)
    assert mean(4) == pytest.approx(0.57, abs=0.2)


@pytest.mark.parametrize(
    ("model", "arguments", "words"),
    [
        (tf.Model(tf.Lattice(5, 5), flux="sin(2 * pi * x / 5)"), {}, "flux"),
        (tf.Model(tf.Lattice(5, 5), "wilson"), {}, "wilson"),
        (tf.Model(tf.Lattice(5, 6)), {}, "ny = 6"),
        (tf.Model(tf.Lattice(5, 5, "wall")), {"method": "transfer"}, "walls"),
        (tf.Model(tf.Lattice(5, 5, tf.Wall(0))), {}, "zigzag"),
        (tf.Model(tf.Lattice(5, 5, tf.Wall(1, -2))), {}, "opposite sign"),
        (tf.Model(tf.Lattice(5, 5)), {"filter_length": -1}, "filter_length"),
        (tf.Graphene(4, 4), {"filter_length": 3}, "no filters"),
    ],
)
def test_refusals(model, arguments, words):
    with pytest.raises(tf.InputError, match=words):
        tf.transport(model, **arguments)

import itertools

import numpy as np
import pytest
from dense import SIGMA_X, SIGMA_Y, assert_close, hamiltonian, links
from launch import on_ranks, run, script, share_small_lattices
from scipy import integrate, linalg

import tfmpi as tf
from tfmpi.solvers.evolution import implicit

METHODS = ("ksp", "split-ksp", "split-fft", "leapfrog")


def final(model, initial, steps, **arguments):
    *_, (_, state) = tf.evolve(model, initial, steps=steps, every=steps, **arguments)
    return state


def random_field(size):
    return np.random.default_rng(0).normal(size=(*size, 4)).view(complex)


def test_frames_come_when_asked_and_stay_valid():
    model, start = tf.Model(tf.Lattice(7, 5), potential=tf.Disorder(1)), random_field((7, 5))
    for method in METHODS:
        frames = list(tf.evolve(model, start, dt=0.5, steps=7, every=3, method=method))
        assert [time for time, _ in frames] == [0, 1.5, 3, 3.5]
        assert_close(
            frames[1][1].gather(), final(model, start, 3, dt=0.5, method=method).gather(), 1e-13
        )
    assert np.array_equal(start, random_field((7, 5)))


@pytest.mark.parametrize(
    ("method", "flux"), [("ksp", 1), ("split-ksp", 1), ("ksp", 0), ("split-fft", 0)]
)
@pytest.mark.filterwarnings("ignore:dt = .* is too long")
def test_the_norm_is_kept_for_a_thousand_steps(method, flux):
    model = tf.Model(
        tf.Lattice(21, 19),
        potential=tf.Disorder(2),
        mass=0.3,
        flux=tf.Disorder(flux, zero_mean=True),
    )
    assert final(
        model, tf.WavePacket((10, 9), (0.5, 0.2), 3), 1000, dt=0.7, method=method
    ).norm() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.filterwarnings("ignore:dt = .* is too long")
def test_quasi_energies_of_equation_5_2(method):
    (x, y), dt = np.indices((9, 7)), 0.8
    k_x, k_y = (6 * np.pi + 0.3) / 9, (-2 * np.pi + 1) / 7
    t_x, t_y = np.tan(k_x / 2), np.tan(k_y / 2)
    wave = np.exp(1j * (k_x * x + k_y * y))[..., None] * [1, (t_x + 1j * t_y) / np.hypot(t_x, t_y)]
    stepped = final(tf.Model(tf.Lattice(9, 7, (0.3, 1))), wave, 1, dt=dt, method=method)
    assert_close(stepped.gather(), wave * np.exp(-2j * np.arctan(dt * np.hypot(t_x, t_y))), 1e-12)


@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize("driven", [0, 1])
def test_second_order_in_the_time_step(method, driven):
    start, x = random_field((5, 5)), np.indices((5, 5))[0]
    potential = f"cos(x) * {'(1 + sin(3 * t))' if driven else 1}"
    free, on_site = hamiltonian(*links((5, 5)), mass=0.4), np.repeat(np.cos(x).ravel(), 2)
    exact = integrate.solve_ivp(
        lambda t, chi: -1j * (free @ chi + on_site * (1 + driven * np.sin(3 * t)) * chi),
        (0, 1),
        start.ravel(),
        rtol=1e-10,
        atol=1e-12,
    ).y[:, -1]
    model = tf.Model(tf.Lattice(5, 5), potential=potential, mass=0.4)
    errors = [
        linalg.norm(final(model, start, n, dt=1 / n, method=method).gather().ravel() - exact)
        for n in (100, 200)
    ]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize(
    ("method", "fields"),
    [
        ("leapfrog", {"potential": "cos(2 * pi * x / 21) * sin(t)", "mass": "0.2 * t"}),
        ("ksp", {"flux": "0.1 * t * cos(2 * pi * x / 21)"}),
    ],
)
def test_second_order_by_halving(method, fields):
    model, packet = tf.Model(tf.Lattice(21, 21), **fields), tf.WavePacket((10, 10), (0.3, 0), 3)
    coarse, medium, fine = (
        final(model, packet, n, dt=2 / n, method=method).density() for n in (10, 20, 40)
    )
    assert linalg.norm(coarse - medium) / linalg.norm(medium - fine) == pytest.approx(4, rel=0.1)


def test_the_split_methods_are_equal_and_the_fft_passes_the_pole():
    model, start = (
        tf.Model(tf.Lattice(10, 7, (2, 0.4)), potential=tf.Disorder(2), mass="sin(x + t)"),
        random_field((10, 7)),
    )
    assert_close(
        *(final(model, start, 20, dt=0.6, method=m).gather() for m in ("split-ksp", "split-fft")),
        1e-11,
    )
    on_pole, beside = (model.replace(lattice=tf.Lattice(10, 7, (twist, 0))) for twist in (0, 1e-7))
    assert_close(
        final(on_pole, start, 5, dt=0.6, method="split-fft").gather(),
        final(beside, start, 5, dt=0.6, method="split-fft").gather(),
        1e-5,
    )


def all_methods(shares_solves):
    share_small_lattices()
    implicit.MAX_DIRECT_SITES, found = 100, {}
    for size in ((3, 2), (9, 10), (13, 10)):  # the last iterates, and the first leaves ranks empty
        model = tf.Model(tf.Lattice(*size, (0.5, 2)), potential=tf.Disorder(1), mass="0.3 * sin(y)")
        for method in METHODS[0 if shares_solves else 2 :]:
            found[size, method] = final(
                model, random_field(size), 6, dt=0.5, method=method
            ).gather()
    if shares_solves:
        for boundary in ("periodic", "wall"):
            model = tf.Model(
                tf.Lattice(13, 11, boundary),
                flux=[2 * np.pi / 143, tf.Disorder(0.2, zero_mean=True)],
            )
            found[boundary] = final(model, tf.WavePacket((2, 9), (0.4, 0.3), 2), 6, dt=0.5).gather()
    return found


@pytest.mark.long
@pytest.mark.parametrize("ranks", [2, 4])
def test_any_number_of_ranks_gives_the_same_field(ranks, monkeypatch):
    monkeypatch.setattr(implicit, "MAX_DIRECT_SITES", 0)
    serial = all_methods(True)
    for case, field in on_ranks(ranks, all_methods, ranks == 2).items():
        assert_close(field, serial[case], 1e-11)


def test_the_iterative_solver_equals_a_dense_step(monkeypatch):
    monkeypatch.setattr(implicit, "MAX_DIRECT_SITES", 0)
    potential, start = np.random.default_rng(1).uniform(-3, 3, (9, 7)), random_field((9, 7))
    half = 0.4j * hamiltonian(*links((9, 7), (0.2, 0)), potential, 0.5)
    expected = np.linalg.solve(np.eye(126) + half, start.ravel() - half @ start.ravel())
    model = tf.Model(tf.Lattice(9, 7, (0.2, 0)), potential=potential, mass=0.5)
    assert_close(final(model, start, 1, dt=0.8).gather().ravel(), expected, 1e-12)


@pytest.mark.long
@pytest.mark.parametrize("options", [["-ksp_max_it", "2"], ["-ksp_rtol", "1e-3"]])
def test_a_solve_that_does_not_converge_is_an_error(options):
    command = script("""
        model = tf.Model(tf.Lattice(9, 9), potential="3 * t * sin(x * y)")
        list(tf.evolve(model, tf.WavePacket((4, 4), (1, 0), 2), dt=1, steps=3))
    """)
    code, output = run([*command, *options])
    assert code == 1 and "ConvergenceError" in output and "-ksp_" in output


@pytest.mark.parametrize("method", ["split-fft", "leapfrog"])
@pytest.mark.parametrize("angle", [0.7, 2, 4])
def test_a_packet_moves_along_its_momentum(method, angle):
    direction = np.array([np.cos(angle), np.sin(angle)])
    state = final(
        tf.Model(tf.Lattice(150, 150)),
        tf.WavePacket((75, 75), 0.3 * direction, 15),
        50,
        dt=0.4,
        method=method,
    )
    assert_close(np.tensordot(np.indices((150, 150)), state.density()), 75 + 20 * direction, 0.9)
    assert_close(state.spin().sum((0, 1)), [*direction, 0], 0.04)


@pytest.mark.filterwarnings("error")
@pytest.mark.long
def test_klein_tunnelling_of_figure_6():
    model, packet = (
        tf.Model(tf.Lattice(600, 200), potential="2 * (275 <= x < 325)"),
        tf.WavePacket((100, 100), (0.5, 0), 30),
    )
    tangent, staggered = (
        final(model, packet, 550, dt=0.5**0.5, method=m).density()
        for m in ("split-fft", "leapfrog")
    )
    assert tangent[325:].sum() == pytest.approx(0.99798, abs=1e-5)
    assert tangent[:275].sum() == pytest.approx(0.00174, abs=1e-5)
    assert staggered[:275].sum() == pytest.approx(0.43, abs=0.005)


def test_the_cyclotron_radius_is_k_over_b():
    k, field = 0.6, 2 * np.pi * 40 / 91**2
    model, dt = tf.Model(tf.Lattice(91, 91), flux=field), 0.5
    packet = tf.WavePacket((45, 45 - k / field), (k, 0), (2 / field) ** 0.5)
    frames = tf.evolve(model, packet, dt=dt, steps=round(np.pi * k / field / dt), every=10)
    densities, (x, y) = np.array([state.density() for _, state in frames]), np.indices((91, 91))
    # The packet spreads along its orbit, so it is the distance from the centre that stays.
    squares = (
        np.tensordot(densities, (x - 45) ** 2 + (y - 45) ** 2) - 2 / field
    )  # less its own size
    assert_close(np.sqrt(squares), k / field, 0.04 * k / field)
    assert np.tensordot(densities[-1], y) > 60  # half a turn


@pytest.mark.parametrize("angle", [0.4, 0.8])
@pytest.mark.long
def test_oblique_transmission_through_a_step(angle):
    # One transverse momentum, as a twist; from energy E into the hole band of a step of height V.
    energy, height = 0.1, 0.25
    k_x, k_y = energy * np.cos(angle), energy * np.sin(angle)
    x = np.arange(3001)
    model = tf.Model(tf.Lattice(3001, 1, (0, k_y)), potential=f"{height} * (x >= 1500)")
    start = np.exp(1j * k_x * x - ((x - 900) / 150) ** 2 / 2)[:, None, None] * [
        1,
        np.exp(1j * angle),
    ]
    density = final(
        model, start / linalg.norm(start), round(2300 / np.cos(angle)), dt=0.5
    ).density()
    beyond = np.arcsin(k_y / (energy - height))
    assert density[1500:].sum() == pytest.approx(
        2 * np.cos(angle) * np.cos(beyond) / (1 + np.cos(angle + beyond)), abs=0.01
    )


@pytest.mark.parametrize(
    ("scheme", "lattice", "flux"),
    [
        ("tangent", tf.Lattice(9, 7, (0.3, 0)), 0),
        ("tangent", tf.Lattice(8, 6), 0),
        ("link", tf.Lattice(8, 7), [2 * np.pi / 56, tf.Disorder(0.5, zero_mean=True)]),
        ("tangent", tf.Lattice(9, 7, (0.2, 1), "hypot(x - 4, y - 3) > 2"), 0),
        ("tangent", tf.Lattice(9, 7, tf.Wall(np.pi), "x + y > 2"), 0.3),
        ("wilson", tf.Lattice(9, 7), tf.Disorder(1, zero_mean=True)),
        ("tangent", tf.Lattice(9, 7, "wall", "x + y > 2"), 0.3),
        ("tangent", tf.Lattice(9, 7, tf.Wall(0)), 0),
        ("tangent", tf.Lattice(9, 7, (0.4, tf.Wall(0, 1))), tf.Disorder(0.3)),
    ],
)
def test_the_current_obeys_the_continuity_equation(scheme, lattice, flux):
    model, dt = (
        tf.Model(lattice, scheme, potential=tf.Disorder(1), mass=tf.Disorder(0.5), flux=flux),
        0.3,
    )
    states = tf.spectrum(model, 12, states=True).states
    before = sum(state.gather() for state in states)
    after = final(model, before, 1, dt=dt).gather()
    # For a Crank-Nicolson step it holds exactly, with the current of the mean of the two fields.
    current = next(tf.evolve(model, (before + after) / 2, dt=dt, steps=0))[1].current()
    outflow = sum(current[..., axis] - np.roll(current[..., axis], 1, axis) for axis in (0, 1))
    assert abs(outflow).max() > 1e-3
    assert_close((abs(after) ** 2 - abs(before) ** 2).sum(-1) / dt, -outflow, 1e-9)


def test_a_current_that_rounding_would_spoil_is_refused():
    """A tiny flux makes the infinite modes along x nearly equal to those along y."""
    model = tf.Model(tf.Lattice(12, 12, tf.Wall(0)), "link", flux=1e-8)
    state = next(tf.evolve(model, random_field((12, 12)), dt=1, steps=0))[1]
    with pytest.raises(tf.ConvergenceError, match="wall's angle"):
        state.current()


def currents_without_gathering():
    share_small_lattices()
    tf.State.gather = None
    lattices = tf.Lattice(8, 2), tf.Lattice(2, 5, "wall"), tf.Lattice(7, 6, tf.Wall(0), "x + y > 2")
    models = [tf.Model(lattice, potential=tf.Disorder(1)) for lattice in lattices]
    models.append(tf.Model(tf.Lattice(2, 5, 0.3), "wilson"))
    starts = [
        random_field(m.system.lattice.size)
        * m.system.lattice.inside(range(m.lattice.nx))[..., None]
        for m in models
    ]
    return [
        next(tf.evolve(m, start, dt=1, steps=0))[1].current()
        for m, start in zip(models, starts, strict=True)
    ]


@pytest.mark.long
def test_the_current_is_the_same_on_any_number_of_ranks(monkeypatch):
    monkeypatch.setattr(tf.State, "gather", None)
    shared = on_ranks(3, currents_without_gathering)
    for found, serial in zip(shared, currents_without_gathering(), strict=True):
        assert abs(serial).max() > 1e-3
        assert_close(found, serial, 1e-12)


@pytest.mark.parametrize("size", [61, 101])
@pytest.mark.parametrize("dt", [0.01, 0.1])
def test_a_point_source_in_a_weak_uniform_field(size, dt):
    start = np.zeros((size, size, 2))
    start[30, 30, 0] = 1
    model = tf.Model(tf.Lattice(size, size), flux=2 * np.pi / size**2)
    assert final(model, start, 5, dt=dt).norm() == pytest.approx(1, abs=1e-10)


def test_leapfrog_warns_when_its_density_grows():
    model, packet = (
        tf.Model(tf.Lattice(20, 20), potential=tf.Disorder(3)),
        tf.WavePacket((10, 10), (0.5, 0), 3),
    )
    with pytest.warns(UserWarning, match="total density") as warned:
        list(tf.evolve(model, packet, dt=0.5**0.5, steps=3000, every=500, method="leapfrog"))
    assert len(warned) == 1


def test_the_current_of_a_plane_wave_is_its_group_velocity():
    k = 2 * np.pi * 2 / 9
    wave = np.exp(1j * k * np.indices((9, 5))[0])[..., None] * np.sqrt([0.5, 0.5])
    state = next(tf.evolve(tf.Model(tf.Lattice(9, 5)), wave, dt=1, steps=0))[1]
    assert_close(state.current(), np.broadcast_to([np.cos(k / 2) ** -2, 0], (9, 5, 2)), 1e-10)
    assert_close(
        state.spin()[0, 0, :2],
        [wave[0, 0].conj() @ s @ wave[0, 0] for s in (SIGMA_X, SIGMA_Y)],
        1e-14,
    )


@pytest.mark.parametrize(
    ("fields", "initial", "arguments", "words"),
    [
        ({}, None, {"method": "leapfrog", "dt": 0.71}, "unstable"),
        ({"flux": 2 * np.pi / 25}, None, {"method": "split-fft"}, "flux"),
        ({"scheme": "wilson"}, None, {"method": "split-fft"}, "wilson"),
        ({}, None, {"method": "splitfft"}, "split-fft"),
        ({"scheme": "wilson"}, None, {"method": "leapfrog"}, "wilson"),
        ({}, None, {"dt": 0}, "dt = 0"),
        ({}, np.ones((5, 5)), {}, "shape"),
        ({}, np.zeros((5, 5, 2)), {}, "norm"),
        ({}, tf.WavePacket((9, 2), (1, 0), 1), {}, "outside"),
    ],
)
def test_refusals_come_at_the_call(fields, initial, arguments, words):
    initial = np.ones((5, 5, 2)) if initial is None else initial
    with pytest.raises(tf.InputError, match=words):
        tf.evolve(
            tf.Model(tf.Lattice(5, 5), **fields), initial, **({"dt": 0.5, "steps": 1} | arguments)
        )


@pytest.mark.filterwarnings("ignore:dt = .* is too long")
def test_a_huge_mass_that_is_switched_on():
    lattice, start = tf.Lattice(9, 9), random_field((9, 9))
    switched, static = (
        tf.Model(lattice, mass=f"100 * (x > 4){when}") for when in (" * (t > 0)", "")
    )
    state = final(switched, start, 3, dt=1)
    assert_close(state.gather(), final(static, start, 3, dt=1).gather(), 1e-11)
    with pytest.raises(tf.InputError, match="t = 3"):
        tf.evolve(switched, state, dt=1, steps=1)


def errors_of_free_steps(dt):
    errors = []
    for size, twists, velocity in itertools.product(
        [(2, 6), (8, 5), (7, 1), (1, 4), (301, 2)], [(0, 0), (np.pi, 0.4), (1, np.pi)], [1, -0.7]
    ):
        start, places = random_field(size), np.indices(size)
        twist = np.exp(1j * np.tensordot(np.divide(twists, size), places, 1))[..., None]
        t_x, t_y = (
            velocity * dt * np.tan((2 * np.pi * n + angle) / length / 2)[..., None, None]
            for n, angle, length in zip(places, twists, size, strict=True)
        )
        step = 2 * (np.eye(2) - 1j * (t_x * SIGMA_X + t_y * SIGMA_Y)) / (1 + t_x**2 + t_y**2)
        modes = np.einsum("xyab,xyb->xya", step, np.fft.fft2(start / twist, axes=(0, 1)))
        expected = twist * np.fft.ifft2(modes, axes=(0, 1)) - start
        model = tf.Model(tf.Lattice(*size, twists), cones=[velocity])
        errors.append(
            abs(final(model, start, 1, dt=dt, method="split-fft").gather() - expected).max()
        )
    return errors


@pytest.mark.parametrize("dt", [1e-7, 1e-3, 0.7, 1, 300])
@pytest.mark.filterwarnings("ignore:dt = .* is too long")
def test_the_free_step_is_exact_at_every_momentum(dt):
    """On the pole, rounding π alone changes the expected step by 10⁻¹⁵/dt."""
    assert max(errors_of_free_steps(dt)) < 1e-13 + 2e-15 / dt


@pytest.mark.parametrize("dt", [1e7, 1e17])
def test_a_free_step_of_any_length_keeps_the_zero_mode(dt):
    state = final(tf.Model(tf.Lattice(4, 6)), np.ones((4, 6, 2)), 1, dt=dt, method="split-fft")
    assert_close(state.gather(), np.ones((4, 6, 2)), 1e-14)


@pytest.mark.parametrize(
    ("method", "potential", "dt"), [("ksp", -2, 1), ("split-ksp", 0, 8), ("split-fft", 0, 8)]
)
def test_a_step_that_slows_the_packet_is_measured(method, potential, dt):
    model = tf.Model(tf.Lattice(201, 1), potential=potential)
    packet, steps = tf.WavePacket((50, 0), (0.2, 0), 15), round(80 / dt)
    with pytest.warns(match=f"dt = {dt} is too long") as caught:
        *_, (time, state) = tf.evolve(model, packet, dt=dt, steps=steps, method=method)
    speed = (state.density()[:, 0] @ np.arange(201) - 50) / time
    assert int(str(caught[0].message).split("%")[0].split()[-1]) == pytest.approx(
        100 * speed, abs=2
    )

import re

import numpy as np
import pytest
from dense import (
    REFERENCE,
    assert_close,
    clean_levels,
    covariant_tangent,
    curl,
    hamiltonian,
    links,
    nearest,
    translations,
)
from launch import on_ranks, run, script

import tfmpi as tf
from tfmpi.linalg.factorization import Factorization
from tfmpi.parallel.comm import Groups, Layout, world
from tfmpi.solvers.progress import recording_algorithms
from tfmpi.solvers.spectrum import plan, problems
from tfmpi.solvers.spectrum.bracket import Bracket
from tfmpi.solvers.spectrum.counting import LevelCounter
from tfmpi.solvers.spectrum.request import Nearest, Window

FLUX = tf.Disorder(0.3, zero_mean=True)
STRIPES = "pi / 20 * ((y < 20) - (40 <= y < 60))"


def overlap_error(found):
    states = np.array([state.gather().ravel() for state in found.states])
    return abs(states.conj() @ states.T - np.eye(len(states))).max()


def reference_errors():
    errors = []
    for case in REFERENCE["spectra"]["cases"]:
        lattice = tf.Lattice(case["nx"], case["ny"], case["twist"])
        fields = {name: case[name] for name in ("potential", "mass", "flux")}
        model = tf.Model(lattice, "paper", **fields)
        errors.append(abs(tf.spectrum(model, 8).energies - case["energies"]).max())
    return errors


def test_levels_of_the_authors_code():
    assert max(reference_errors()) < 1e-9
    assert max(on_ranks(2, reference_errors)) < 1e-9


def degenerate_spectra():
    torus, uniform = (
        tf.Model(tf.Lattice(41, 41)),
        tf.Model(tf.Lattice(41, 41), "paper", flux=2 * np.pi * 20 / 41**2),
    )
    stripes = tf.Model(tf.Lattice(21, 81), "paper", flux=STRIPES)
    found = {
        "torus": tf.spectrum(torus, 42, states=True),
        "few": tf.spectrum(torus, 10, states=True),
        "window": tf.spectrum(torus, window=(0, 0.35), states=True),
        "uniform": tf.spectrum(uniform, 80, states=True),
        "inside a level": tf.spectrum(uniform, 5, states=True),
        "stripes": tf.spectrum(stripes, 40, states=True),
    }
    return {
        name: (f.energies, f.chirality, f.residuals.max(), overlap_error(f))
        for name, f in found.items()
    }


def stripe_levels():
    """By Bloch's theorem along the stripes, and dense diagonalization across them."""
    y = np.arange(81)
    a_x = -np.cumsum(np.append(0, np.pi / 20 * (1.0 * (y < 20) - (y >= 40) * (y < 60))))[:-1]
    cells = ((a_x - a_x.mean() + 2 * np.pi * n / 21)[None] for n in range(21))
    return np.concatenate([np.linalg.eigvalsh(hamiltonian(a, 0 * a)) for a in cells])


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.long
def test_every_copy_of_a_degenerate_level_is_found(ranks):
    found = degenerate_spectra() if ranks == 1 else on_ranks(ranks, degenerate_spectra)
    for _, _, residual, overlap in found.values():
        assert residual < 1e-9 and overlap < 1e-10
    clean = clean_levels((41, 41))
    assert_close(found["torus"][0], nearest(clean, 42), 1e-10)
    assert_close(found["few"][0], nearest(clean, 10), 1e-10)
    assert_close(found["window"][0], clean[(clean > -1e-12) & (clean < 0.35)], 1e-10)
    assert_close(found["stripes"][0], nearest(stripe_levels(), 40), 1e-8)
    energies, chirality = found["uniform"][:2]
    assert_close(energies, np.repeat([-1, 0, 0, 1], 20) * np.sqrt(4 * np.pi * 20 / 41**2), 0.01)
    assert_close(energies[20:60], 0, 1e-10)
    assert_close(np.sort(chirality[20:60]), np.repeat([-1, 1], 20), 1e-9)
    assert_close(found["inside a level"][0], np.zeros(5), 1e-10)


@pytest.mark.parametrize("count", [4, 6, 7, 14])
def test_a_count_that_cuts_through_a_degenerate_pair_takes_both_signs_in_turn(count):
    energies = tf.spectrum(tf.Model(tf.Lattice(21, 21), mass=0.01), count).energies
    assert np.sign(energies).sum() == count % 2


@pytest.mark.long
def test_a_single_flux_quantum_although_it_leaves_p_nearly_singular():
    model = tf.Model(tf.Lattice(101, 101), flux=2 * np.pi / 101**2)
    assert_close(tf.spectrum(model, 3).energies * 101 / np.sqrt(4 * np.pi), [-1, 0, 1], 1e-3)
    found = tf.spectrum(model.replace(scheme="paper"), 4)
    assert_close(found.energies[1:3], 0, 1e-9)
    assert_close(found.energies[::3] * 101 / np.sqrt(4 * np.pi), [-1, 1], 1e-3)


def test_kramers_pairs_until_time_reversal_is_broken():
    model = tf.Model(tf.Lattice(41, 39), potential=tf.Disorder(2))
    assert_close(np.diff(tf.spectrum(model, 30, near=0.1).energies)[::2], 0, 1e-11)
    assert np.diff(tf.spectrum(model.replace(mass=tf.Disorder(1)), 30).energies).min() > 1e-6


def test_chiral_fast_path_equals_dense_diagonalization(monkeypatch):
    calls, refine = [], problems.Chiral.refine
    monkeypatch.setattr(problems.Chiral, "refine", lambda *a: calls.append(1) or refine(*a))
    monkeypatch.setattr(plan, "MIN_CHIRAL_SITES", 0)
    # Two stripes of opposite flux, and noise on the links.
    y, noise = np.arange(81), np.random.default_rng(0).uniform(-0.05, 0.05, (2, 9, 81))
    stripes = -np.cumsum(np.pi / 20 * (1.0 * (y < 20) - (y >= 40) * (y < 60)))
    a_x, a_y = (a - a.mean() for a in (stripes + noise[0], noise[1]))
    levels, vectors = np.linalg.eigh(hamiltonian(a_x, a_y))
    chosen = np.isin(levels, nearest(levels, 40))
    density = (abs(vectors.T[chosen].reshape(40, 9, 81, 2)) ** 2).sum((0, 3))
    fast = tf.spectrum(tf.Model(tf.Lattice(9, 81), "paper", flux=curl(a_x, a_y)), 40, states=True)
    assert calls == [1]
    assert_close(fast.energies, levels[chosen], 1e-11)
    assert_close(fast.local_density(), density, 1e-9)
    assert overlap_error(fast) < 1e-11


@pytest.mark.parametrize("scheme", ["paper", "wilson"])
@pytest.mark.parametrize(
    "request_",
    [
        {"count": 25},
        {"count": 7, "near": 1.3},
        {"window": (-0.2, 0.9)},
        {"count": 442},
        {"window": (1e3, 2e3)},
    ],
)
def test_states_and_observables_equal_dense_diagonalization(scheme, request_):
    rng = np.random.default_rng(2)
    potential, mass = rng.uniform(-1, 1, (2, 13, 17))
    a_x, a_y = (a - a.mean() for a in rng.uniform(-0.1, 0.1, (2, 13, 17)))
    levels, vectors = np.linalg.eigh(hamiltonian(a_x, a_y, potential, mass, scheme))
    model = tf.Model(
        tf.Lattice(13, 17), scheme, potential=potential, mass=mass, flux=curl(a_x, a_y)
    )
    found = tf.spectrum(model, **request_)
    if "window" in request_:
        chosen = (request_["window"][0] < levels) & (levels < request_["window"][1])
    else:
        chosen = np.isin(levels, nearest(levels, request_["count"], request_.get("near", 0)))
    weights = abs(vectors.T[chosen].reshape(-1, 13, 17, 2)) ** 2
    assert_close(found.energies, levels[chosen], 1e-9)
    assert_close(found.local_density(), weights.sum((0, 3)), 1e-8)
    assert_close(found.chirality, weights.sum((1, 2)) @ [1, -1], 1e-7)
    assert_close(found.participation_ratio, 1 / (221 * (weights.sum(3) ** 2).sum((1, 2))), 1e-7)


def test_states_solve_the_equation_and_residuals_are_true():
    potential = np.random.default_rng(3).uniform(-1, 1, (15, 15))
    found = tf.spectrum(tf.Model(tf.Lattice(15, 15), potential=potential), 20, states=True)
    h, (t_x, t_y) = hamiltonian(*links((15, 15)), potential), translations(*links((15, 15)))
    phi = np.kron((np.eye(225) + t_x) @ (np.eye(225) + t_y) / 4, np.eye(2))
    for energy, residual, state in zip(found.energies, found.residuals, found.states, strict=True):
        chi = state.gather().ravel()
        misfit = h @ chi - energy * chi
        assert np.linalg.norm(misfit) < 1e-10
        assert np.linalg.norm(phi.conj().T @ misfit) < residual + 1e-12  # which is Hψ − EPψ
        assert state.norm() == pytest.approx(1, abs=1e-12)


def test_density_of_states_is_that_of_a_cone():
    found = tf.spectrum(tf.Model(tf.Lattice(61, 61, 0.7)), window=(0.1, 0.7))
    assert found.density_of_states(0.4, 0.07) == pytest.approx(0.4 / (2 * np.pi), rel=0.05)


def test_levels_beyond_a_gap_and_a_window_inside_it():
    model = tf.Model(tf.Lattice(45, 41, (0.3, 0.5)), mass=1)
    assert_close(
        tf.spectrum(model, 14).energies, nearest(clean_levels((45, 41), (0.3, 0.5), 1), 14), 1e-10
    )
    assert len(tf.spectrum(model, window=(-0.99, 0.99)).energies) == 0


def sliced_spectra():
    model = tf.Model(tf.Lattice(41, 43))
    window, count = tf.spectrum(model, window=(-0.3, 1.8), states=True), tf.spectrum(model, 310)
    return window.energies, overlap_error(window), window.local_density(), count.energies


@pytest.mark.parametrize("ranks", [1, 2])
def test_slices_lose_and_repeat_no_level(ranks):
    window, overlap, density, count = (
        sliced_spectra() if ranks == 1 else on_ranks(2, sliced_spectra)
    )
    levels = clean_levels((41, 43))
    assert_close(window, levels[(levels > -0.3) & (levels < 1.8)], 1e-10)
    assert len(window) > 300 and overlap < 1e-8
    assert_close(density, len(window) / (41 * 43), 1e-8)
    assert_close(np.sort(abs(count)), np.sort(abs(levels))[:310], 1e-10)


def clean_bands():
    return tf.bands(tf.Model(tf.Lattice(3, 1), mass=0.2), [[0, 0], [0.3, -1], [0.9, 2]])


def test_bands_follow_the_tangent_dispersion():
    expected = [
        clean_levels((3, 1), (3 * k_x, k_y), 0.2) for k_x, k_y in [[0, 0], [0.3, -1], [0.9, 2]]
    ]
    assert_close(clean_bands(), expected, 1e-11)
    assert_close(on_ranks(2, clean_bands), expected, 1e-11)


SMALL_SOLVE = """
    found = tf.spectrum(tf.Model(tf.Lattice(21, 21, (0.5, 1)), mass=0.1), 12)
    from dense import assert_close, clean_levels, nearest
    assert_close(found.energies, nearest(clean_levels((21, 21), (0.5, 1), 0.1), 12), 1e-10)
"""


def test_options_reach_slepc_and_petsc():
    code, output = run([*script(SMALL_SOLVE), "-eps_view", "-eps_ncv", "47", "-st_ksp_view"])
    assert code == 0, output
    assert "krylovschur" in output and "(ncv): 47" in output and "multifrontal" in output


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        ["-eps_tol", "1e-2"],
        ["-eps_max_it", "1", "-eps_ncv", "15"],
        ["-ksp_type", "gmres", "-pc_type", "none", "-ksp_max_it", "3"],
    ],
)
def test_a_solver_that_is_held_back_fails_with_advice(options):
    code, output = run([*script(SMALL_SOLVE), *options])
    assert code == 1 and "ConvergenceError" in output and "Try to" in output


def test_a_workspace_error_of_mumps_is_retried():
    code, output = run(
        [*script(SMALL_SOLVE), "-mat_mumps_icntl_14", "-80", "-mat_mumps_icntl_4", "2"]
    )
    assert code == 0, output
    assert re.search(r"INFOG\(1\)= +-9", output)


def test_a_window_round_everything_and_an_energy_far_from_anything():
    everything = tf.spectrum(tf.Model(tf.Lattice(5, 5)), window=(-1e9, 1e9))
    assert_close(everything.energies, clean_levels((5, 5)), 1e-10)
    top = np.linalg.eigvalsh(hamiltonian(*links((13, 13)), scheme="wilson"))[-4:]
    assert_close(
        tf.spectrum(tf.Model(tf.Lattice(13, 13), "wilson"), 4, near=100).energies, top, 1e-10
    )


@pytest.mark.long
def test_slepc_gets_the_generalized_problem_and_obeys_a_target():
    many = SMALL_SOLVE.replace("12", "130").replace("21, 21", "51, 51")
    code, output = run([*script(many), "-eps_view", "-eps_target", "0.0123"])
    assert code == 0, output
    assert "generalized hermitian" in output and "type: sinvert" in output
    assert "closest to target: 0.0123" in output and "shift: 0.0123" in output


@pytest.mark.long
@pytest.mark.parametrize(
    "options", [["-st_type", "cayley"], ["-st_pc_factor_mat_solver_type", "petsc"]]
)
def test_other_spectral_transformations_and_factorizations(options):
    code, output = run([*script(SMALL_SOLVE), "-eps_view", *options])
    assert code == 0 and re.search(f"(type|factorization): {options[1]}", output), output


def test_slepcs_svd_takes_the_chiral_block():
    command = script("""
        model = tf.Model(tf.Lattice(21, 21), "paper", flux=tf.Disorder(0.3, zero_mean=True))
        chiral, general = tf.spectrum(model, 12), tf.spectrum(model, 12, near=1e-6)
        assert abs(chiral.energies - general.energies).max() < 1e-10
    """)
    code, output = run([*command, "-svd_view", "-svd_ncv", "30"])
    assert code == 0 and "trlanczos" in output, output


def test_a_wrong_option_is_named():
    code, output = run([*script(SMALL_SOLVE), "-eps_type", "krylovsure"])
    assert code == 1 and "InputError" in output and "-eps_type" in output, output


@pytest.mark.parametrize(
    ("size", "mass", "near"), [(16, 5, 1), (61, 2, 0), (61, 2, -1.3), (60, 2, 0)]
)
def test_the_nearest_levels_from_inside_a_wide_gap(monkeypatch, size, mass, near):
    solves = counted_solves(monkeypatch)
    found = tf.spectrum(tf.Model(tf.Lattice(size, size), "link", mass=mass), 10, near=near).energies
    exact = nearest(clean_levels((size, size), mass=mass), 10, near)
    assert_close(np.sort(abs(found - near)), np.sort(abs(exact - near)), 1e-10)
    assert sum(solves) < 500  # from a shift at `near` itself, it takes thousands


def counted_solves(monkeypatch):
    solves, solve = [], Factorization.solve
    monkeypatch.setattr(
        Factorization, "solve", lambda *a, **k: solves.append(len(a[1])) or solve(*a, **k)
    )
    return solves


@pytest.mark.parametrize("mass", [30, 300, 1000])
@pytest.mark.parametrize("eigensolver", plan.EIGENSOLVERS)
def test_a_narrow_band_behind_a_wide_gap(monkeypatch, mass, eigensolver):
    model, exact = (
        tf.Model(tf.Lattice(41, 41), "link", mass=mass),
        clean_levels((41, 41), mass=mass),
    )
    solves, upper = counted_solves(monkeypatch), exact[exact > 0]
    found = tf.spectrum(model, 10, eigensolver=eigensolver).energies
    assert_close(np.sort(abs(found)), upper.repeat(2)[:10], 1e-10)
    with recording_algorithms() as used:
        found = tf.spectrum(model, window=(0, upper[20]), eigensolver=eigensolver).energies
    assert_close(found, upper[upper < upper[20] + 1e-10 * mass], 1e-10)
    assert sum(solves) < 1500 and "spectrum: dense" not in used


@pytest.mark.long
@pytest.mark.parametrize(("disorder", "near"), [(0, 0), (0, 0.8), (1e-5, 0)])
@pytest.mark.parametrize("eigensolver", plan.EIGENSOLVERS)
def test_a_few_levels_out_of_a_large_landau_level(monkeypatch, disorder, near, eigensolver):
    flux, potential = 2 * np.pi * 40 / 25**2, tf.Disorder(disorder)
    model = tf.Model(tf.Lattice(25, 25), "link", flux=flux, potential=potential)
    arrays = *model.system.gauge.links(range(25)), model.system.fields["potential"].whole()
    exact, solves = np.linalg.eigvalsh(covariant_tangent(*arrays)), counted_solves(monkeypatch)
    found = tf.spectrum(model, 5, near=near, eigensolver=eigensolver).energies
    assert_close(np.sort(abs(found - near)), np.sort(abs(exact - near))[:5], 2e-10)
    assert sum(solves) < 500


@pytest.mark.long
def test_degenerate_levels_at_a_band_edge_need_no_second_attempt():
    with recording_algorithms() as used:
        found = tf.spectrum(tf.Model(tf.Lattice(201, 201), mass=2), 10)
    exact = np.hypot(2, 2 * np.tan(np.pi / 201) * np.array([0, 0] + [1] * 8))
    assert_close(np.sort(abs(found.energies)), exact, 1e-10)
    assert not any("lanczos" in name for name in used)


@pytest.mark.parametrize("sample", range(4))
def test_a_long_search_by_slepc_needs_no_second_attempt(sample):
    """A basis that loses its orthogonality finds levels twice, and block Lanczos takes over."""
    model = tf.Model(tf.Lattice(21, 21), potential=tf.Disorder(0.5), sample=sample)
    with recording_algorithms() as used:
        found = tf.spectrum(model, 110)
    exact = np.linalg.eigvalsh(
        hamiltonian(*links((21, 21)), model.system.fields["potential"].whole())
    )
    assert_close(found.energies, nearest(exact, 110, 0), 1e-10)
    assert "spectrum: slepc + multifrontal" in used
    assert not any("lanczos" in name for name in used)


@pytest.mark.long
def test_slices_of_sine_fermions_are_sized_by_their_count():
    model = tf.Model(tf.Lattice(40, 41), "sine", potential=tf.Disorder(0.5))
    levels = np.linalg.eigvalsh(
        hamiltonian(*links((40, 41)), model.system.fields["potential"].whole(), scheme="sine")
    )
    window = Window(-0.7, 0.8)
    planned = plan.make_plan(model.system, window, 1, levels=500)
    counter = counter_of(model)
    slices = Bracket(window, planned, counter).slices()
    sizes = [len(one.request.choose(levels)) for one in slices]
    assert sizes == [counter.between(one.request) for one in slices]
    assert sum(sizes) >= len(window.choose(levels)) > 500
    best = planned.levels_per_slice
    assert max(sizes) < 1.5 * best and np.mean(sizes) > 0.6 * best


def counter_of(model):
    return LevelCounter(model.system, Groups(world(), world(), Layout(1, 1)))


@pytest.mark.parametrize(
    ("fields", "request_", "ranks", "eigensolver", "expected"),
    [
        ({"potential": 0.1}, Nearest(20, 0), 1, None, ("slepc", "none", (1, 1))),
        ({"potential": 0.1}, Nearest(20, 0), 64, None, ("slepc", "none", (1, 8))),
        ({"potential": 0.1}, Nearest(900, 0), 64, None, ("slepc", "none", (30, 2))),
        ({"mass": 0.1}, Window(-1, 1), 4, "block-lanczos", ("block-lanczos", "mirror", (4, 1))),
        ({"scheme": "paper", "flux": FLUX}, Nearest(200, 0), 2, None, ("slepc", "chiral", (1, 2))),
        ({"flux": FLUX}, Nearest(200, 0), 2, None, ("slepc", "none", (2, 1))),
        ({}, Nearest(200, 0), 2, None, ("slepc", "mirror", (2, 1))),
        ({}, Nearest(20, 0.1), 1, "slepc", ("slepc", "none", (1, 1))),
    ],
)
def test_the_plan(fields, request_, ranks, eigensolver, expected):
    model = tf.Model(tf.Lattice(201, 201), **fields).system
    made = plan.make_plan(model, request_, ranks, eigensolver)
    assert (made.method, made.symmetry, made.layout) == expected


def test_an_unknown_eigensolver_is_refused():
    with pytest.raises(tf.InputError, match="block-lanczos"):
        tf.spectrum(tf.Model(tf.Lattice(5, 5)), eigensolver="lanczos")


@pytest.mark.long
@pytest.mark.parametrize("mass", [0, 0.1])
def test_monitoring_options_change_nothing(mass):
    command = script(f"""
        from tfmpi.solvers.progress import recording_algorithms
        flux = tf.Disorder(0.3, zero_mean=True)
        with recording_algorithms() as used:
            found = tf.spectrum(tf.Model(tf.Lattice(53, 51), mass={mass}, flux=flux), 12)
        print("result", sorted(used), found.energies.tobytes().hex())
    """)
    watching = "-eps_view", "-eps_monitor", "-svd_monitor", "-st_ksp_view", "-ksp_converged_reason"
    plain, watched = (run([*command, *options])[1] for options in ((), watching))
    assert "slepc + multifrontal" in plain and plain in watched and len(watched) > len(plain)


@pytest.mark.parametrize("scheme", ["paper", "link", "wilson", "sine"])
def test_counts_equal_dense_counts(scheme):
    for strength in (0, 1):
        noise = tf.Disorder(strength, zero_mean=True)
        model = tf.Model(tf.Lattice(13, 11), scheme, potential=noise, flux=[6 * np.pi / 143, noise])
        arrays = (
            *model.system.gauge.links(range(13)),
            model.system.fields["potential"].whole(),
            0,
        )
        h = covariant_tangent(*arrays) if scheme == "link" else hamiltonian(*arrays, scheme)
        levels = np.linalg.eigvalsh(h)
        energies = [-30.1, -1.01, -1e-3, 0.01, 0.77, levels[170] - 1e-7, levels[170] + 1e-7, 9.1]
        assert counter_of(model).below(energies) == list(np.searchsorted(levels, energies))


def test_a_count_that_rounding_may_have_spoiled_is_withheld():
    counter = counter_of(tf.Model(tf.Lattice(21, 21)))
    assert counter.below([0.0, 1e-15, 0.1]) == [None, None, 442]


def test_the_first_solves_of_a_process_may_come_from_two_threads():
    command = script("""
        from concurrent.futures import ThreadPoolExecutor
        models = [tf.Model(tf.Lattice(35, 35), mass=m) for m in (0.3, 0.4)]
        with ThreadPoolExecutor(2) as pool:
            print(*(s.energies[1].round(9) for s in pool.map(lambda m: tf.spectrum(m, 2), models)))
    """)
    assert run(command) == (0, "0.3 0.4\n")

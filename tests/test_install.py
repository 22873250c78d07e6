"""Installations outside the checkout, sound and unsound:  ./with-env pytest -m install"""

import json
import os
import shutil
import sys
import tomllib
from pathlib import Path

import pytest
from dense import assert_close
from launch import ROOT, TFMPI, run, script

import tfmpi as tf

pytestmark = [pytest.mark.install, pytest.mark.timeout(1200)]
SMALL = ["--set", "w=12", "--set", "samples=2"]


def succeed(*command, ranks=None, env=None):
    code, output = run(command, ranks, env, seconds=900)
    assert code == 0, output
    return output


def virtual_environment(*options):
    succeed(sys.executable, "-m", "venv", *options, "venv")
    return Path("venv/bin").absolute()


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    succeed(
        sys.executable,
        "-m",
        "pip",
        "wheel",
        "--no-deps",
        "--no-build-isolation",
        "-w",
        folder,
        ROOT,
    )
    return {"wheel": next(folder.glob("*.whl")), "git": f"git+{ROOT.as_uri()}"}


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.parametrize("backend", ["petsc", "scipy"])
def test_the_landau_job_runs_from_an_installed_copy(cli, sources, source, backend):
    """With PETSc, on top of the conda environment. With SciPy, in a bare one."""
    folder = virtual_environment(*["--system-site-packages"] * (backend == "petsc"))
    succeed(
        folder / "pip",
        "install",
        *["--ignore-installed", "--no-deps"] * (backend == "petsc"),
        sources[source],
    )
    assert str(folder.parent) in succeed(
        folder / "python", "-c", "import tfmpi; print(tfmpi.__file__)"
    )
    succeed(folder / "tfmpi", "example", "landau")
    output = succeed(
        folder / "tfmpi",
        "run",
        "landau.toml",
        *SMALL,
        "--plot",
        ranks=2 if backend == "petsc" else None,
    )
    assert output.count("on SciPy") == (backend == "scipy") and Path("landau.png").exists()
    assert json.loads(tf.load("landau.h5").attrs["solver"])["backend"] == backend
    assert cli("run", "landau.toml", *SMALL, "-o", "here.h5")[0] == 0
    assert_close(tf.load("landau.h5").energies, tf.load("here.h5").energies, 1e-10)
    if backend == "scipy" and source == "wheel":
        code, output = run([folder / "tfmpi", "run", "landau.toml", *SMALL], 2)
        assert code == 2 and output.count("tfmpi[mpi]") == 1
        succeed(folder / "python", *script(ALL_SOLVERS)[1:])


OLDEST_PYTHON = shutil.which("python3.11", path=os.defpath)


@pytest.mark.skipif(not OLDEST_PYTHON, reason="needs the system's Python to be 3.11")
def test_the_oldest_versions_that_are_allowed(cli, sources):
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert all(">=" in each for each in wanted)
    succeed(OLDEST_PYTHON, "-m", "venv", "--without-pip", "venv")
    python, pins = Path("venv/bin/python").absolute(), [each.replace(">=", "==") for each in wanted]
    succeed(sys.executable, "-m", "pip", "--python", python, "install", *pins, sources["wheel"])
    landau = "run", ROOT / "inputs" / "landau.toml", *SMALL
    succeed(python, "-m", "tfmpi", *landau, "--plot")
    assert cli(*landau, "-o", "here.h5")[0] == 0
    assert_close(tf.load("landau.h5").energies, tf.load("here.h5").energies, 1e-10)
    succeed(python, *script(ALL_SOLVERS)[1:])


ALL_SOLVERS = """
    from dense import assert_close
    model = tf.Model(tf.Lattice(41, 41), flux=tf.Disorder(0.2, zero_mean=True))
    chiral = tf.spectrum(model, 20, states=True)
    general = tf.spectrum(model.replace(potential=1), 20, near=1)
    assert_close(general.energies, chiral.energies + 1, 1e-10)
    *_, (_, state) = tf.evolve(model.replace(potential="t"), chiral.states[0], dt=0.1, steps=3)
    assert_close(state.density(), chiral.states[0].density(), 1e-10)
    assert_close(tf.transport(tf.Model(tf.Lattice(33, 99))).conductivity, 0.3732, 1e-3)
    cone, ring = tf.Model(tf.Lattice(11, 11), mass=1), tf.Model(tf.Lattice(5, 1))
    assert_close(tf.conductivity(cone, [0], 0.001, vectors=None).xy, -0.5, 0.02)
    assert_close(tf.equilibrium(cone, 0.1).spin()[..., :2], 0, 1e-6)
    assert_close(tf.lyapunov(tf.Model(tf.Lattice(500, 5), mass=0.1)).exponents, 0.1, 1e-3)
    assert_close(tf.monte_carlo(ring, 0, 1, sweeps=2).double_occupancy.values, 0.25, 1e-9)
    flat = np.ones((11, 11, 2))
    *_, (_, state) = tf.evolve(cone, flat, dt=np.pi / 4, steps=2, method="split-fft")
    assert_close(state.gather(), flat * [-1j, 1j], 1e-12)
"""


def assert_found_before_computing(tfmpi, words, ranks=None, env=None):
    code, output = run([*tfmpi, "run", ROOT / "inputs" / "landau.toml"], ranks, env)
    assert code == 2 and output.count(words) == 1 and "Traceback" not in output, output
    assert not list(Path().glob("*.h5*"))
    code, output = run([*tfmpi, "doctor"], ranks, env)
    assert code == 1 and "FAIL" in output and words in output, output


def test_serial_h5py_under_several_ranks():
    folder = virtual_environment("--system-site-packages")
    succeed(
        folder / "pip", "install", "--ignore-installed", "--no-deps", "--only-binary=h5py", "h5py"
    )
    assert_found_before_computing([folder / "python", "-m", "tfmpi"], "h5py is serial", ranks=2)


def test_real_valued_petsc_in_an_environment_that_rattler_installs(tmp_path):
    """This also takes with-env's route for a machine that has only python3 and pip."""
    copy = tmp_path / "a copy"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "docs", "tests", "*.h5"))
    recipe = copy / "environment.yml"
    recipe.write_text(recipe.read_text().replace("complex*", "real*"))
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "python3").symlink_to(sys.executable)
    bare = {"PATH": str(tmp_path / "bin"), "TFMPI_ENV": ""}
    assert "installing" in succeed(copy / "with-env", "python", "-c", "", env=bare)
    assert succeed(copy / "with-env", "python", "-c", "", env=bare) == ""
    assert_an_environment_outlives_edits(copy, bare)
    assert_found_before_computing(
        [copy / "with-env", "mpirun", "-n", 2, "tfmpi"],
        "needs complex",
        env=bare | {"PATH": os.defpath},
    )
    shutil.rmtree(copy)


def assert_an_environment_outlives_edits(copy, bare):
    def python(code, **variables):
        return succeed(copy / "with-env", "python", "-c", code, env=bare | variables)

    where = "import numpy; print(numpy.__file__)"
    before, recipe = python(where), (copy / "environment.yml").read_text()
    for name in ("pyproject.toml", "environment.yml"):
        (copy / name).write_text((copy / name).read_text() + "# no new dependency\n")
    assert python(where) == before
    (copy / "environment.yml").write_text(recipe + "  - python=1.0\n")  # which cannot be installed
    code, output = run([copy / "with-env", "python", "-c", where], env=bare)
    assert code == 1 and "the install stopped" in output
    (copy / "environment.yml").write_text(recipe)
    assert python(where) == before
    Path("site").mkdir()
    for name in ("numpy", "tfmpi", "mine"):
        Path("site", f"{name}.py").write_text("print('from the site')")
    assert python(f"import mine, tfmpi; {where}", PYTHONPATH="site") == f"from the site\n{before}"


def test_petsc_without_mumps():
    """No packaged PETSc lacks MUMPS, so this is a copy with it struck off the library's list."""
    library = (Path(sys.prefix) / "lib" / "libpetsc.so").read_bytes()
    assert b":mumps:" in library
    Path("libpetsc.so").write_bytes(library.replace(b":mumps:", b":-----:"))
    variables = {
        "LD_PRELOAD": str(Path("libpetsc.so").absolute()),
        "LD_LIBRARY_PATH": f"{sys.prefix}/lib",
    }
    assert_found_before_computing(TFMPI, "has no MUMPS", env=variables)

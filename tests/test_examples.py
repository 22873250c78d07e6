"""Every shipped input and driver runs, at a tiny size."""

import re
import runpy
import sys
from pathlib import Path

import pytest
from figures import assert_readable, panels
from launch import ROOT, run

import tfmpi as tf

TINY_INPUTS = {
    "helical-film": ["bands.momenta.count=4"],
    "lens": ["evolution.steps=2"],
    "snowflake": ["sweep.kx.count=9", "sweep.ky.count=9"],
    "snowflake-impurity": ["L=15"],
    "tilted-cone": ["L=8"],
    "andreev": ["sweep.bias_over_gap.count=3", "lattice.ny=3"],
    "antilocalization": ["samples=6", "L=[5, 9]"],
    "berry-curvature": ["L=7", "berry_curvature.grid=10"],
    "faraday": ["L=9", "optical_conductivity.broadening=0.4"],
    "minibands": ["bands.momenta.count=7"],
    "bcs": ["L=5", "sweep.T.count=5"],
    "puddles": ["L=15", "model.potential.correlation_length=2"],
    "screening": ["L=9"],
    "vortex-gap": ["L=8"],
    "billiard": ["R=8"],
    "class-d": ["samples=4", "L=[3, 7]", "sweep.m.start=-0.2", "sweep.m.stop=0.2"],
    "cyclotron": ["L=41", "evolution.steps=12"],
    "dirac-point": ["lattice.nx=10", "lattice.ny=10"],
    "dispersions": ["bands.momenta.count=4"],
    "edge-packet": ["evolution.steps=2"],
    "floquet-cone": ["density_of_states.momenta.count=3", "density_of_states.broadening=0.1"],
    "open-junction": ["L=60", "evolution.steps=16"],
    "pump": ["sweep.phase.count=3", "lattice.ny=2"],
    "fraunhofer": ["W=6", "lead=2", "sweep.flux_quanta.count=3"],
    "gauge-field": ["lattice.nx=20", "lattice.ny=20"],
    "graphene": ["samples=2", "graphene.nx=6", "graphene.ny=10"],
    "half-quantum": ["L=5", "samples=2", "conductivity.fermi_energies.count=3"],
    "hall-plateaus": ["L=7", "samples=2", "conductivity.fermi_energies.count=3"],
    "hall-bar": ["sweep.B.count=3", "lattice.nx=30", "lattice.ny=12"],
    "hall-transition": ["M=[3, 5, 7]", "aspect=300", "W=0.5", "plot.collapse={order=2}"],
    "impurity": ["L=15"],
    "josephson": ["lead=3", "lattice.ny=1", "sweep.phase.count=3"],
    "junction": ["L=20", "sweep.phase.count=5"],
    "klein": ["evolution.steps=2"],
    "klein-angle": ["sweep.angle.count=5", "evolution.steps=20"],
    "landau": ["samples=2", "w=6"],
    "landau-fan": ["L=8", "sweep.flux_quanta=[1, 2, 3, 4, 5, 6, 7, 8, 9]"],
    "luttinger": ["L=8", "monte_carlo.temperature=0.5", "monte_carlo.sweeps=20"],
    "magnetic-film": ["L=4", "sweep.magnetization.count=3", "sweep.coupling.count=3"],
    "majorana": [
        "samples=2",
        "lattice.nx=4",
        "lattice.ny=4",
        "sweep.mean_mass.count=9",
        "sweep.half_width.count=9",
    ],
    "majorana-conductance": ["samples=1", "lattice.nx=2", "lattice.ny=2"],
    "majorana-lattice": ["a=4", "sweep.mu.count=3"],
    "nanowire": ["samples=2", "sweep.flux_quanta.count=3"],
    "optical": ["L=9", "optical_conductivity.broadening=0.4"],
    "pairing": ["sweep.L=[2, 4]", "sweep.U=[0, -2]", "monte_carlo.sweeps=3"],
    "photoemission": ["n=50", "lattice.ny=1"],
    "point-contact": ["L=4", "W=5", "T=[0.01]", "thermoelectric.energies.count=91"],
    "regulator": ["samples=2", "L=20"],
    "ribbon": ["bands.momenta.count=4"],
    "ring": ["lattice.nx=41", "lattice.ny=41"],
    "spin-current": ["lattice.nx=12", "lattice.ny=8"],
    "staggered": ["bands.momenta.count=4"],
    "thermal-metal": ["samples=2", "L=[4, 6]"],
    "thin-film": ["bands.momenta.count=4"],
    "vortex": ["R=10"],
}
TINY_DRIVERS = {
    "antilocalization": ["--lengths", 5, 9, "--samples", 6],
    "cyclotron": ["--size", 21],
    "gauge_field": ["--size", 20, "--samples", 2],
    "graphene": ["--length", 5, "--samples", 2],
    "klein": ["--scale", 0.1],
    "landau": ["--width", 6, "--samples", 2],
    "majorana": ["--points", 2, "--samples", 2],
    "run": [ROOT / "inputs" / "landau.toml", "--set", "w=4", "--set", "samples=1", "--plot"],
    "walls": ["--radius", 8],
}
TABLE_1 = """\
sine yes yes 4 yes no
wilson no no 1 yes no
susskind yes no 2 yes no
slac yes yes 1 no no
tangent yes yes 1 no (yes) yes"""


def names(folder, pattern):
    return sorted(path.stem for path in (ROOT / folder).glob(pattern))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:there is nothing to fit", "ignore:the scaling fit is poor")
@pytest.mark.parametrize("name", names("inputs", "*.toml"))
def test_inputs(cli, name):
    changes = [f"--set={change}" for change in TINY_INPUTS[name]]
    code, output = cli("run", ROOT / "inputs" / f"{name}.toml", *changes)
    assert code == 0 and tf.load(f"{name}.h5").finished.all(), output
    assert_readable(tf.plot(f"{name}.h5"))
    assert cli("export", f"{name}.h5")[1].count("\n") > 1


@pytest.mark.long
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", names("inputs", "*.toml"))
def test_no_input_has_a_model_or_a_request_that_warns(cli, name):
    code, output = cli("check", ROOT / "inputs" / f"{name}.toml")
    assert code == 0 and "warning" not in output.lower(), output


@pytest.mark.long
def test_the_readmes_picture(cli):
    driver = ROOT / "drivers" / "overview.py"
    for name in re.search("for name in (.*); do", driver.read_text())[1].split():
        changes = [f"--set={change}" for change in TINY_INPUTS[name]]
        assert cli("run", ROOT / "inputs" / f"{name}.toml", *changes)[0] == 0
    figure = runpy.run_path(driver)["figure"]
    assert [panel.has_data() for panel in panels(figure)] == [True] * 8
    figure = runpy.run_path(driver.with_name("luttinger.py"))["figure"]
    assert len(panels(figure)) == 6 and panels(figure)[0].has_data()


@pytest.mark.parametrize("name", names("inputs/paper", "*.toml"))
def test_inputs_at_the_papers_size_are_valid_and_their_results_small(cli, name):
    code, output = cli("check", ROOT / "inputs" / "paper" / f"{name}.toml")
    assert code == 0 and output.endswith(" MB\n") and float(output.split()[-2]) < 500


@pytest.mark.long
def test_the_input_for_a_cluster_is_valid(cli):
    code, output = cli("check", ROOT / "inputs" / "cluster" / "hall-transition.toml")
    assert code == 0 and "tasks: 6272" in output, output


@pytest.mark.parametrize(
    "name", sorted({*names("drivers", "*.py")} - {"schemes", "overview", "luttinger"})
)
@pytest.mark.long
def test_drivers(name):
    code, output = run([sys.executable, ROOT / "drivers" / f"{name}.py", *TINY_DRIVERS[name]], 2)
    assert code == 0 and list(Path().glob("*.png")), output


@pytest.mark.long
def test_the_computed_table_1_is_the_papers():
    code, output = run([sys.executable, ROOT / "drivers" / "schemes.py", "--points", 6])
    assert code == 0, output
    assert [line.split() for line in output.splitlines()[1:]] == [
        line.split() for line in TABLE_1.splitlines()
    ]

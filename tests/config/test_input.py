import contextlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from launch import write

import tfmpi as tf
from tfmpi.calculations.study import Study
from tfmpi.model.expression import Expression

BASE = """\
samples = 2
seed = 7

[parameters]
aspect = 3
W = "aspect * L"

[sweep]
L = [3, 5]
dV = { start = 1, stop = 3, count = 3 }

[lattice]
nx = "L"
ny = "W"

[model]
potential = [{ disorder = "dV" }, "0.2 * (1 <= x < 3)"]

[transport]
energy = 0.1
"""


def test_a_file_gives_what_python_gives(cli):
    assert cli("run", write("in.toml", BASE))[0] == 0
    model = tf.Model(
        tf.Lattice(5, 15), potential=[tf.Disorder(2), "0.2 * (1 <= x < 3)"], seed=7, sample=1
    )
    data = tf.load("in.h5")
    assert data.conductance.dims == ("L", "dV", "sample")
    assert data.conductance.sel(L=5, dV=2, sample=1) == tf.transport(model, 0.1).conductance
    assert data.eigenvalues.sel(L=3).count("channel").max() == 9


def test_input_as_people_save_it(cli):
    assert cli("run", write("in.toml", BASE))[0] == 0
    typed = BASE.replace("samples = 2", "samples = 2.0  # deux").replace("seed = 7", "seed = 7e0")
    typed = typed.replace("[model]", '[model]\nscheme = "Tangent"') + 'method = "NETWORK"\n'
    Path("mes données").mkdir()
    for number, encoding in enumerate(("utf-8-sig", "utf-16")):
        path = Path("mes données", f"é {number}.toml")
        path.write_bytes(typed.replace("\n", "\r\n").encode(encoding))
        assert cli("run", path)[0] == 0
        assert tf.load(f"é {number}.h5").equals(tf.load("in.h5"))
        assert cli("run", path, "-o", "in.h5")[0] == 0


FIELD = np.array([[0.5, -1.25, 2], [3, 0.125, -7]])
WITH_FILE = '[lattice]\nnx = 2\nny = 3\n[model]\nmass = { file = "my field"%s }\n[transport]\n'


def save(content):
    path = Path("inputs/my field")
    path.parent.mkdir(exist_ok=True)
    if isinstance(content, str):
        path.write_bytes(content.encode())
    elif isinstance(content, dict):
        with h5py.File(path, "w") as file:
            file.update(content)
    else:
        with path.open("wb") as stream:
            np.save(stream, content)


@pytest.mark.parametrize(
    ("content", "more"),
    [
        (FIELD, ""),
        (np.asfortranarray(FIELD.astype(">f4")), ""),
        ({"a/v": FIELD, "x": [0, 1]}, ""),
        ({"v": FIELD, "w": -FIELD}, ', dataset = "v"'),
        ("# mass\n0.5 -1.25  2\n\n3\t0.125 -7e0\n", ""),
        ("\ufeff0.5, -1.25, 2\r\n3,0.125,-7\r\n", ""),
        ("0,5;-1,25;2\n3;0,125;-7;\n", ""),
        ("0,5\t-1,25\t2\n3\t0,125\t-7", ""),
        ('"0.5","-1.25","2"\n"3","0.125","-7"', ""),
    ],
)
def test_field_files_beside_the_input(cli, content, more):
    save(content)
    assert cli("run", write("inputs/in.toml", WITH_FILE % more))[0] == 0
    assert (
        tf.load("in.h5").conductance
        == tf.transport(tf.Model(tf.Lattice(2, 3), mass=FIELD)).conductance
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (FIELD.T, "transposed"),
        ("1 2\n3 4\n5 6", "transposed"),
        ({"v": FIELD, "w": FIELD}, "ambiguous"),
        ("1.000,5;2;3\n4;5;6", "ambiguous"),
        ("1,250 2 3\n4 5 6", "ambiguous"),
        ("1,,3\n4,5,6", "line 1"),
        ("1 2 3\n4 5", "line 2"),
        ("#DIV/0!,2,3\n4,5,6", '"#DIV/0!" is not a number'),
        ("1 2 3\n4 5 6\na b c", "line 3"),
        ("1 2 nan\n4 5 6", "x = 0, y = 2"),
        (FIELD * 1j, "real"),
        (np.array([None]), "no numbers"),
    ],
)
def test_unfit_field_files(cli, content, words):
    save(content)
    code, output = cli("run", write("inputs/in.toml", WITH_FILE % ""))
    assert code == 2 and words in output and "model.mass" in output


def test_changed_physics_is_refused_by_name_also_inside_a_file(cli):
    save(FIELD)
    assert cli("run", write("inputs/in.toml", WITH_FILE % ""))[0] == 0
    code, output = cli("run", "inputs/in.toml", "--set", "transport.energy=0.5")
    assert code == 2 and "transport.energy was 0 and is now 0.5" in output
    save(2 * FIELD)
    code, output = cli("run", "inputs/in.toml")
    assert code == 2 and "my field" in output
    assert cli("run", "inputs/in.toml", "--overwrite")[0] == 0


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("model.potental=1", 'model.potental = 1: unknown key. Did you mean "potential"?'),
        ("transport.samples=3", "top of the file"),
        ("model.nx=3", "under [lattice]"),
        ("model.mass={disorer=1}", '"disorder"'),
        ("model.mass={disorder=-1}", "model.mass.disorder = -1"),
        ("model.mass=x^2", "**"),
        ("model.mass=log(x)", "model.mass"),
        ("model.mass=dv", '"dV"'),
        ("model.mass=__import__('os')", "no function"),
        ("model.mass=9**9**9", "finite"),
        ("model.mass=" + "(" * 300 + "1" + ")" * 300, "nested"),
        ("model.mass=" + "-" * 3000 + "x", "nested"),
        ("model.flux=0.1", "nearest allowed"),
        ("model.scheme=wilson", 'model.scheme = "wilson"'),
        ("aspect=2", "lattice.ny = 6"),
        ("aspect=W", "circle"),
        ("L=[3, 4.5]", "That is at L = 4.5"),
        ("L=[100001]", "32-bit"),
        ("L=[15001]", "GB"),
        ("samples=1e12", "limit"),
        ("sweep.x=[1]", "cannot use this name"),
        ("sweep.q={start=0, stop=1, count=1e15}", "limit"),
        ("spectrum.count=4", "exactly one"),
        ("ranks_per_task=2", "one rank"),
        ("lattice.boundary=periodc", '"periodic"'),
    ],
)
def test_bad_input_gets_one_message_and_no_file(cli, change, words):
    code, output = cli("run", write("in.toml", BASE), "--set", change)
    assert code == 2 and output.startswith("in.toml: ") and words in output, output
    assert [path.name for path in Path().iterdir()] == ["in.toml"]


def test_broken_toml_shows_its_line(cli):
    code, output = cli("check", write("in.toml", BASE.replace('"L"', "L")))
    assert code == 2 and "nx = L" in output and "quotes" in output


def formulas(operators):
    leaves = st.sampled_from(["x", "y", "pi", "2", "0.5", "3"])
    return st.recursive(
        leaves,
        lambda inner: (
            st.builds("({} {} {})".format, inner, st.sampled_from(operators), inner)
            | st.builds("{}({})".format, st.sampled_from(["sin", "abs", "-"]), inner)
            | st.builds("({} < {} <= {})".format, inner, inner, inner)
            | st.builds("({} if {} else {})".format, inner, inner, inner)
            | st.builds("(not {})".format, inner)
        ),
        max_leaves=10,
    )


@given(formulas(["+", "-", "*", "and", "or", ">", "==", "/", "%", "//"]))
def test_formulas_mean_what_they_do_in_python(text):
    x = np.array([-1.5, 0, 2])
    found = np.broadcast_to(Expression("key", text, "xy")(x=x, y=0.25), 3)
    for value, result in zip(x.tolist(), found, strict=True):
        with contextlib.suppress(ZeroDivisionError):
            names = {"x": value, "y": 0.25, "pi": np.pi, "sin": lambda v: float(np.sin(float(v)))}
            assert_close(result, eval(text, names), 1e-9)


@given(st.text("xy01.e9+-*/%^<>=()[]{},:;'\"_ \\\nlambdsinfor#&|~@\0é", max_size=25))
def test_any_text_is_a_formula_or_refused(text):
    with contextlib.suppress(tf.InputError):
        assert Expression("key", text, "xy")(x=1, y=2).dtype == float


WORDS = ["L", "x", "dV", "pi", "wall", "t", "", "1e400", "tangent", "-", "0"]
TABLE_KEYS = [
    "disorder",
    "file",
    "start",
    "stop",
    "count",
    "wall",
    "where",
    "centre",
    "momentum",
    "width",
    "eigenstate",
    "impurities",
]
VALUES = st.recursive(
    st.sampled_from(
        [
            "-1",
            "0",
            "3",
            "2.5",
            "1e30",
            "nan",
            "inf",
            "true",
            "1979-05-27",
            *map('"{}"'.format, WORDS),
        ]
    ),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | st.dictionaries(st.sampled_from(TABLE_KEYS), inner, max_size=3).map(
            lambda table: "{" + ", ".join(f"{k} = {v}" for k, v in table.items()) + "}"
        )
    ),
    max_leaves=6,
)
SECTIONS = {
    "[transport]": ["energy", "filter_length", "method"],
    "[spectrum]": ["count", "near", "window", "states"],
    "[bands]\nmomenta = [[0, 0]]": ["momenta", "count"],
    "[evolution]\ndt = 1\nsteps = 2\ninitial = {eigenstate = 0}": [
        "dt",
        "steps",
        "every",
        "method",
        "initial",
        "regions",
        "regions.a",
    ],
}
COMMON = "samples seed average energy_unit aspect L dV sweep parameters lattice "
COMMON += "lattice.nx lattice.boundary lattice.shape model.scheme model.mass model.flux"


@pytest.mark.parametrize("section", SECTIONS)
@given(st.data())
def test_any_value_of_any_key_is_accepted_or_refused(tmp_path_factory, section, data):
    path = tmp_path_factory.getbasetemp() / "property.toml"
    path.write_text(BASE.split("[transport]")[0] + section)
    own = [f"{section[1 : section.index(']')]}.{key}" for key in SECTIONS[section]]
    key = data.draw(st.sampled_from(own * 2 + COMMON.split()))
    try:
        assert Study(path, [f"{key}={data.draw(VALUES)}"]).plan(Path()).layout().bytes > 0
    except tf.InputError as refusal:
        assert len(str(refusal)) < 600


def test_a_sweep_over_files_and_a_parameter_for_the_samples_can_be_extended(cli):
    for name in "ab":
        np.save(name, FIELD * ord(name) / 100)
    text = 'samples = "N"\n[parameters]\nN = 1\n[sweep]\nname = ["a.npy"]\n'
    assert cli("run", write("in.toml", text + (WITH_FILE % "").replace("my field", "name")))[0] == 0
    assert cli("run", "in.toml", "--set", "N=2", "--set", 'name=["a.npy", "b.npy"]')[0] == 0
    assert tf.load("in.h5").conductance.count() == 4


def test_a_parameter_cannot_shadow_a_boundary(cli):
    changes = "--set", "parameters.wall=4", "--set", "lattice.boundary=wall"
    code, output = cli("check", write("in.toml", BASE), *changes)
    assert code == 2 and "ambiguous" in output

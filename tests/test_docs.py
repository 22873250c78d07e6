"""The manual's examples run, and its links lead somewhere."""

import doctest
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from dense import assert_close
from launch import ROOT, run, script

import tfmpi as tf

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def as_assertion(match):
    """The value in a comment holds to half a unit of its last digit."""
    digits = max(map(len, re.findall(r"\.(\d+)", match[2])), default=0)
    return f"np.testing.assert_allclose({match[1]}, {match[2]}, atol={0.5 * 10**-digits})"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.long
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem
)
def test_python_examples(page):
    text = re.sub(r"print\((.*)\)  # ≈ (.*)", as_assertion, "\n".join(blocks(page, "python")))
    code, output = run(script(text), 2)
    assert code == 0, output


@pytest.mark.long
def test_the_tutorials_commands():
    tutorial = ROOT / "docs" / "tutorial.md"
    Path("scaling.toml").write_text(blocks(tutorial, "toml")[0])
    code, output = run(["sh", "-e", "-c", "".join(blocks(tutorial, "sh"))])
    assert code == 0 and "60 of 60 tasks in" in output and "120 of 120 tasks done" in output, output
    assert Path("scaling.png").exists() and Path("scaling.csv").exists()


@pytest.mark.long
def test_the_recipes():
    recipes = ROOT / "docs" / "recipes.md"
    for text in blocks(recipes, "toml"):
        Path(text.split()[1]).write_text(text)
    code, output = run(["sh", "-e", "-c", "".join(blocks(recipes, "sh"))], seconds=300)
    assert code == 0, output
    assert_close(tf.load("hall.h5").R_xy[-1], [1], 1e-3)
    core = tf.load("vortex.h5").density_of_states[0, 10]
    assert core.idxmax("energy") == pytest.approx(0, abs=1e-9)
    gapped = tf.load("scan.h5").conductance.sel(m=0.8)
    assert gapped[0] < 1e-3 < 0.3 < gapped[-1]


@pytest.mark.long
def test_the_input_references_example(cli):
    Path("in.toml").write_text(blocks(ROOT / "docs" / "input.md", "toml")[0])
    assert cli("run", "in.toml", "--plot")[0] == 0


def test_the_page_of_sections_is_that_of_the_declarations():
    page = runpy.run_path(ROOT / "docs" / "generate.py")["page"]()
    assert page == (ROOT / "docs" / "sections.md").read_text()


def test_links():
    for page in PAGES:
        for target, heading in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
            if heading:
                titles = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
                assert heading in [
                    title.lower().replace(" ", "-").replace("'", "") for title in titles
                ], (
                    page,
                    heading,
                )


@pytest.mark.parametrize("name", tf.__all__)
def test_each_public_name_has_an_example_that_works(name):
    text = getattr(tf, name).__doc__
    example = doctest.DocTestParser().get_doctest(text, {"tf": tf, "np": np}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed

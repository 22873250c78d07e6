import ast

from launch import ROOT

import tfmpi as tf

PACKAGE = ROOT / "tfmpi"
BASE = {"errors", "_arguments", "_types"}
MAY_IMPORT = {
    "model": BASE,
    "parallel": BASE | {"_format"},
    "linalg": BASE | {"parallel"},
    "solvers": BASE | {"model", "parallel", "linalg"},
    "study": BASE | {"_format", "model", "parallel", "solvers"},
    "analysis": BASE | {"_format"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_go_one_way_and_only_parallel_knows_mpi():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0]
        for top, *rest in imports(path):
            assert layer in ("parallel", "linalg") or top not in (
                "mpi4py",
                "petsc4py",
                "slepc4py",
            ), path
            if top == "tfmpi" and layer in MAY_IMPORT:
                assert rest[0] in MAY_IMPORT[layer] | {layer}, (path, rest)


def test_the_manual_names_all_that_is_public():
    manual = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in tf.__all__ if f"tf.{name}" not in manual] == []

import ast
import graphlib

from launch import ROOT, run, script

import tfmpi as tf

PACKAGE = ROOT / "tfmpi"
SOURCES = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
# Each may import only those before it.
LAYERS = ["model", "parallel", "linalg", "solvers", "paper", "results", "scheduler", "config"]
LAYERS += ["calculations", "analysis", "cli"]


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_go_one_way_and_only_two_layers_know_mpi():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for path, tree in SOURCES.items():
        layer = path.relative_to(PACKAGE).parts[0]
        for top, *rest in imports(tree):
            assert layer in ("parallel", "linalg") or "4py" not in top, path
            if top == "tfmpi" and layer in LAYERS and rest[0] in LAYERS:
                assert LAYERS.index(rest[0]) <= LAYERS.index(layer), (path, rest)


def test_no_modules_import_each_other_in_a_circle():
    names = {path: path.relative_to(ROOT).with_suffix("").parts for path in SOURCES}
    graph = {
        names[path]: {(*parts,)[:end] for parts in imports(tree) for end in (-1, None)}
        for path, tree in SOURCES.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > len(SOURCES)


def test_no_module_uses_the_private_members_of_another():
    for path, tree in SOURCES.items():
        nodes = list(ast.walk(tree))
        members = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.attr for node in members if isinstance(node.ctx, ast.Store)}
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {ast.unparse(node.target) for node in nodes if isinstance(node, ast.AnnAssign)}
        own |= {"_asdict", "_replace", "_exit"}  # public, in the standard library
        for node in members:
            is_private = node.attr.startswith("_") and not node.attr.startswith("__")
            is_own = ast.unparse(node.value) == "self" or node.attr in own
            assert is_own or not is_private, (path, node.attr)


def test_the_manual_names_all_that_is_public():
    manual = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in tf.__all__ if f"tf.{name}" not in manual] == []


def test_no_test_imports_another():
    for path in (ROOT / "tests").rglob("*.py"):
        assert not [top for top, *_ in imports(ast.parse(path.read_text())) if "test_" in top], path


def test_importing_leaves_the_process_alone():
    code, output = run(
        script("""
        assert sys.exit.__module__ == "sys" and "scipy" not in sys.modules
        tf.Model(tf.Lattice(3, 3))
        assert sys.exit.__module__ == "sys"
        """),
        2,
    )
    assert code == 0, output

"""Imports point one way, as read from the source's import statements."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name

from cases import ROOT

PACKAGE = ROOT / "distenkbf"
# From the top. Rooms on one level may import each other.
LEVELS = [
    ["_cli"],
    ["_runfile", "_api", "_report"],
    ["_readers"],
    ["_run", "_storage"],
    ["_states"],
    ["_checks"],
    ["_likelihood"],
    ["_mixture"],
    ["_baselines"],
    ["_ensemble"],
    ["_problem"],
    ["_grid"],
    ["_tracing"],
    ["_parallel", "_kernels"],
    ["_samplers"],
    ["_scripts", "_weights"],
    ["_arrays", "_errors", "_validation", "_version"],
]
DEPTH = {room: depth for depth, rooms in enumerate(LEVELS) for room in rooms}


def imported_names(path):
    """In full, and from inside functions too."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        room = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if room in ("__init__", "__main__"):
            continue
        assert room in DEPTH, f"{room} has no level"
        for name in imported_names(path):
            top, target, *_ = f"{name}.".split(".")
            # Anything else in the package is a public name, which lies above every room.
            if top == "distenkbf" and DEPTH.get(target, -1) < DEPTH[room]:
                upward.append(f"{path.relative_to(PACKAGE)} imports {name}")
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and for type checking count too."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {
        module: {
            own
            for name in imported_names(path)
            for own in (name, name.rpartition(".")[0])
            if own in paths
        }
        for module, path in paths.items()
    }
    assert set(TopologicalSorter(graph).static_order()) == set(paths)

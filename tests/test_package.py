"""The shape of the package: which way imports point, and what is public."""

import ast
import importlib
import inspect
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import skpointproc

PACKAGE = Path(skpointproc.__file__).parent
NODES = {path: [*ast.walk(ast.parse(path.read_text("utf-8")))] for path in PACKAGE.rglob("*.py")}
FAMILIES = {"leadlag", "cluster", "hawkes", "marks", "connectivity"}
LAYERS = [
    {"exceptions"},
    {"_checks", "_progress", "_storage"},
    {"_core"},
    {"_stats"},
    {"events"},
    {"io"},
    {"_correlogram"},
    {"models"},
    {"simulate"},
    {"_base", "_incremental", "_compose"},
    FAMILIES,
    {"preprocessing", "model_selection", "metrics", "plotting", "datasets"},
    {"__init__"},
]
RANKS = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def imported_by(path):
    """The top-level parts of the package, and the other libraries."""
    depth = len(path.relative_to(PACKAGE).parts)
    for node in NODES[path]:
        if isinstance(node, ast.ImportFrom) and node.level in (0, depth):
            names = [node.module] if node.module else [alias.name for alias in node.names]
            yield from (name.split(".")[0] for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)


def test_imports_point_one_way():
    for path in NODES:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        others = {*imported_by(path)}
        assert all(RANKS.get(name, 0) <= RANKS[layer] for name in others), path
        assert not (layer in FAMILIES and others & FAMILIES), path
        assert not (layer == "_core" and others & {"pandas", "sklearn"}), path


def modules_imported_by(path):
    """The package's own files, also those imported inside functions or for types alone."""
    for node in NODES[path]:
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in (base, *(base / alias.name for alias in node.names)):
                yield from {name.with_suffix(".py"), name / "__init__.py"} & NODES.keys() - {path}


def test_imports_make_no_circle():
    graph = {path: set(modules_imported_by(path)) for path in NODES}
    # A package that is named only to reach one of its modules is not read from.
    for path, imported in graph.items():
        imported -= {parent / "__init__.py" for parent in path.parents}
    assert len([*TopologicalSorter(graph).static_order()]) == len(NODES)


@pytest.mark.parametrize("name", ["", *(f".{n}" for n in sorted(RANKS) if not n.startswith("_"))])
def test_nothing_is_public_by_accident(name):
    module = importlib.import_module(f"skpointproc{name}")
    found = {n for n, item in vars(module).items() if n[0] != "_" and not inspect.ismodule(item)}
    assert found <= set(getattr(module, "__all__", ()))
    if hasattr(module, "__path__") and name:
        assert all(path.name[0] == "_" for path in Path(module.__file__).parent.glob("*.py"))


def test_no_class_name_means_two_things():
    nodes = (node for nodes in NODES.values() for node in nodes)
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_only_its_own_layer_reads_the_private_parts_of_events():
    private = {name for name in dir(skpointproc.Events([0])) if re.match("_[a-z]", name)}
    # Named tuples have these two of their own.
    private -= {"_replace", "_fields"}
    found = [
        f"{path.name}:{node.lineno}"
        for path, nodes in NODES.items()
        for node in nodes
        if isinstance(node, ast.Attribute) and node.attr in private
        if path.parent.name != "events" and ast.unparse(node.value) != "self"
    ]
    assert found == []

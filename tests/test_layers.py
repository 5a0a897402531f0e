"""Imports run one way."""

import ast

import pytest
from support import ROOT

#: Each part may import those before it.
LAYERS = [
    *("version", "errors", "core", "mesh", "expressions", "linalg", "fem"),
    *("nonlinear", "flows", "schemes", "timestepping", "output", "api", "analysis"),
    *("parallel", "problem", "cli"),
]
STEPPING = {"nonlinear", "schemes", "timestepping"}
BUILDING = {"mesh", "expressions", "linalg", "fem", "parallel"}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_part_imports_only_those_below_it(layer):
    files = [*(ROOT / "fegf").glob(f"{layer}.py"), *(ROOT / "fegf" / layer).rglob("*.py")]
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    # Pictures are drawn on request, from anywhere.
    imported = {module.split(".")[1] for module in modules if module.startswith("fegf.")} - {"pictures"}
    assert files
    assert imported <= set(LAYERS[: LAYERS.index(layer) + 1])
    assert layer not in STEPPING or not imported & BUILDING
    assert layer not in BUILDING or not imported & STEPPING

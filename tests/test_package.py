"""The package's shape: what it exports, and which way its imports point."""

import ast
import graphlib
import inspect
from pathlib import Path

import pytest

import jaxsoc as js

ROOT = Path(js.__file__).parent
LAYERS = """
    _tracing _cones jordan smoothing _linear _problems _methods extend _solver models _io interop
    _cli
"""


def imports():
    """Each file of the package, with each file of the package that it imports."""
    for file in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            source = (node.module or "").split(".") if isinstance(node, ast.ImportFrom) else []
            for alias in node.names if source[:1] == ["jaxsoc"] else []:
                place = ROOT.joinpath(*source[1:])
                options = place / f"{alias.name}.py", place / alias.name / "__init__.py"
                options += place / "__init__.py", place.with_suffix(".py")
                target = next(option for option in options if option.exists())
                yield file.relative_to(ROOT), target.relative_to(ROOT)


def test_imports_point_one_way():
    order = LAYERS.split()
    layers = {tuple(path.parts[0].removesuffix(".py") for path in pair) for pair in imports()}
    ranks = [(order.index(a), order.index(b)) for a, b in layers if a in order and b != "__init__"]
    assert len(ranks) > len(order)
    assert [(order[a], order[b]) for a, b in ranks if b > a] == []


@pytest.mark.parametrize("unit", ["files", "folders"])
def test_imports_form_no_circle(unit):
    def node(path):  # a file at the top is a layer of its own
        return path.parent if unit == "folders" and len(path.parts) > 1 else path

    graph = graphlib.TopologicalSorter()
    for file, target in imports():
        if node(file) != node(target):
            graph.add(node(file), node(target))
    assert len(list(graph.static_order())) > len(LAYERS.split())  # a circle raises


@pytest.mark.parametrize("module", [js, js.extend, js.jordan, js.smoothing, js.models, js.interop])
def test_every_export_is_documented(module):
    for name in module.__all__:
        doc = inspect.getdoc(getattr(module, name))
        assert doc and not doc.startswith(f"{name}("), name

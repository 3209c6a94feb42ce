"""The layers import downward only, in no circle, and through public names."""

import ast
import graphlib
import importlib
from pathlib import Path

import pytest

import jaxmeta as jm

PACKAGE = Path(jm.__file__).parent
LAYERS = [
    *("core", "operators", "algorithms", "suites", "results", "runner", "analysis", "reporting"),
    *("study", "testing", "cli"),
]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if "starter" not in path.parts
}


def imports(module):
    """(module, name) for each import, those inside functions too."""
    path = MODULES[module]
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from ((source, alias.name) for alias in node.names)


def targets(module):
    return {f"{m}.{name}" if f"{m}.{name}" in MODULES else m for m, name in imports(module)}


def test_no_import_goes_in_a_circle():
    order = list(graphlib.TopologicalSorter({m: targets(m) for m in MODULES}).static_order())
    assert set(order) == set(MODULES)


def test_imports_run_down_the_layers():
    def layer(module):
        return LAYERS.index(module.split(".")[1]) if "." in module else -1

    layered = [module for module in MODULES if module != "jaxmeta.__main__"]
    assert [(m, t) for m in layered for t in targets(m) if layer(t) > layer(m)] == []


def test_no_private_name_crosses_files():
    found = [(m, name) for m in MODULES for _, name in imports(m) if name.startswith("_")]
    assert found == [("jaxmeta.cli", "__version__")]


@pytest.mark.parametrize(
    "module", [m for m in MODULES if m.count(".") == 3 and ".algorithms." in m]
)
def test_an_algorithm_is_written_with_public_names_and_no_kernel_tricks(module):
    public = [getattr(owner, name) for owner in (jm, jm.operators) for name in owner.__all__]
    for source, name in imports(module):
        if ".algorithms" not in source:
            used = getattr(importlib.import_module(source), name)
            assert any(used is item for item in public), f"{name} is not public"
    assert "materialize" not in MODULES[module].read_text("utf-8")

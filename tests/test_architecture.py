"""The layers import downward only, in no circle."""

import ast
import graphlib
import importlib
import re
from pathlib import Path

import jaxmeta as jm

PACKAGE = Path(jm.__file__).parent
LAYERS = [
    ("core", "files", "identity.programs", "identity.traces", "identity.digests"),
    ("operators",),
    ("algorithms",),
    ("suites",),
    ("results", "host.journal", "host.receipts"),
    ("host", "identity"),
    *((name,) for name in ("runner", "analysis", "reporting", "study", "testing", "cli")),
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
        parts = module.split(".")[1:]
        names = (".".join(parts[:2]), *parts[:1])
        return next((i for name in names for i, own in enumerate(LAYERS) if name in own), -1)

    layered = [module for module in MODULES if module != "jaxmeta.__main__"]
    assert [(m, t) for m in layered for t in targets(m) if layer(t) > layer(m)] == []


def test_no_private_name_crosses_files():
    found = [(m, name) for m in MODULES for _, name in imports(m) if name.startswith("_")]
    assert found == [("jaxmeta.cli", "__version__")]


def test_the_core_touches_no_process_thread_or_file():
    impure = r"import (os|io|sys|pathlib|subprocess|threading|signal|concurrent|psutil)\b|\bopen\("
    core = {name: path.read_text("utf-8") for name, path in MODULES.items() if ".core." in name}
    assert [name for name, text in core.items() if re.search(impure, text)] == []
    assert not re.search("nois", core["jaxmeta.core.round"], re.IGNORECASE)


def test_an_algorithms_file_holds_no_kernel_tricks():
    texts = {name: path.read_text("utf-8") for name, path in MODULES.items()}
    assert [n for n, text in texts.items() if ".algorithms." in n and "materialize" in text] == []

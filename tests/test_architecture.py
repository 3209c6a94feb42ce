"""Rules of the source that import-linter, which holds the order of the folders, cannot state."""

import ast
import graphlib
import importlib
import re
from pathlib import Path

import jaxmeta as jm

PACKAGE = Path(jm.__file__).parent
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


def test_no_private_name_crosses_files():
    found = [(m, name) for m in MODULES for _, name in imports(m) if name.startswith("_")]
    assert found == [("jaxmeta.cli", "__version__")]


def test_the_core_touches_no_process_thread_or_file():
    impure = r"import (os|io|sys|pathlib|subprocess|threading|signal|concurrent|psutil)\b|\bopen\("
    pure = re.compile(r"\.(core|problem)\.")
    core = {name: path.read_text("utf-8") for name, path in MODULES.items() if pure.search(name)}
    assert [name for name, text in core.items() if re.search(impure, text)] == []
    assert not re.search("nois", core["jaxmeta.core.round"], re.IGNORECASE)


def test_an_algorithms_file_holds_no_kernel_tricks():
    texts = {name: path.read_text("utf-8") for name, path in MODULES.items()}
    assert [n for n, text in texts.items() if ".algorithms." in n and "materialize" in text] == []


def test_no_hook_of_an_algorithm_is_looked_up_by_name():
    lookup = re.compile(r"(get|has)attr\((\w+\.)*(algorithm|member|stage|inner|first|descent)\b")
    assert [name for name, path in MODULES.items() if lookup.search(path.read_text("utf-8"))] == []


def test_one_module_builds_stop_rules_and_only_the_migrations_name_a_format():
    texts = {name: path.read_text("utf-8") for name, path in MODULES.items()}
    builders = [name for name, text in texts.items() if re.search(r"(StopRule|Settling)\(", text)]
    assert builders == ["jaxmeta.core.limits"]
    old = [name for name, text in texts.items() if re.search(r"\bformat ?[1-3]\b", text)]
    assert all(name.startswith("jaxmeta.storage.migrations") for name in old)

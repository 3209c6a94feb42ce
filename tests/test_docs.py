"""The examples of the README and the manual run, and the API page is complete."""

import re
import sys
from pathlib import Path
from types import ModuleType

import matplotlib.pyplot as plt
import pytest

import jaxmeta as jm

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem == "simulators"))
        for page in PAGES
        if examples(page)
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT)
    module = ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for block in examples(page):
        exec(compile(block, page.name, "exec"), vars(module))
    plt.close("all")
    assert "jm" in vars(module)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_api_page_names_everything_public():
    text = "".join((ROOT / "docs" / page).read_text("utf-8") for page in ("api.md", "operators.md"))
    modules = (jm, jm.operators, jm.suites, jm.indicators, jm.stats, jm.plot, jm.testing)
    names = [name for module in modules for name in module.__all__]
    assert [name for name in names if not re.search(rf"`(jm\.)?{name}\b", text)] == []

"""The examples of the README and the manual run, and the API page is complete."""

import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from refresh import EXAMPLE, with_outputs

import jaxmeta as jm

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
LONGEST = ("simulators", "dpmoga", "saasv", "plastic-ea")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in LONGEST))
        for page in PAGES
        if EXAMPLE.search(page.read_text("utf-8"))
    ],
)
def test_examples_run_and_their_outputs_are_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT)
    stored = page.read_text("utf-8")
    fresh = with_outputs(stored, page.name)
    plt.close("all")
    assert "jm" in vars(sys.modules.pop("example"))
    assert "```text\n```" not in stored + fresh


@pytest.mark.parametrize("library", ["scipy", "pymoo", "evosax"])
def test_a_port_takes_at_most_15_lines(library):
    port = EXAMPLE.search((ROOT / "docs" / f"from-{library}.md").read_text("utf-8"))[2]
    assert len(port.splitlines()) <= 15


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    modules = (jm, jm.operators, jm.suites, jm.indicators, jm.stats, jm.plot, jm.testing)
    names = [name for module in modules for name in module.__all__]
    assert [name for name in names if not re.search(rf"`(jm\.)?{name}\b", text)] == []

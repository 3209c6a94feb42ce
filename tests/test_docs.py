"""The examples of the README and the manual print what they show, and the API page is complete."""

import re
import sys
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import pytest
from refresh import EXAMPLE, with_outputs, with_recipes, wrong_outputs

import jaxmeta as jm

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
LONGEST = ("simulators", "pipelines", "problems", "running", "dpmoga", "saasv", "plastic-ea")


@pytest.fixture
def reader(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT)
    yield
    sys.modules.pop("example", None)
    plt.close("all")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in LONGEST))
        for page in PAGES
        if EXAMPLE.search(page.read_text("utf-8"))
    ],
)
def test_examples_print_what_is_shown(page, reader):
    stored = page.read_text("utf-8")
    fresh = with_outputs(stored, page.name)
    assert "jm" in vars(sys.modules["example"])
    assert "" not in [example["output"] for example in EXAMPLE.finditer(stored + fresh)]
    wrong = wrong_outputs(stored, fresh)
    assert not wrong, "\n".join(wrong)


def test_the_table_of_recipes_is_that_of_the_code():
    page = (ROOT / "docs" / "algorithms.md").read_text("utf-8")
    assert "| quick |" in page
    assert with_recipes(page) == page, "run `make outputs PAGES=docs/algorithms.md`"


def page_with(printed, shown, mark):
    return f"```python\nprint({printed!r})\n```\n\n```{f'text {mark}'.strip()}\n{shown}\n```\n"


@pytest.mark.parametrize(
    ("mark", "shown", "allowed", "wrong"),
    [
        ("", "128.0", ["128.0"], ["128.1", "-128.0", "128", "128.0\n1", ""]),
        ("", "[-0.  1.] True", ["[0. 1.] True"], ["[0. -1.] True", "[0. 1.] False"]),
        (
            "decimals-vary",
            "f1 264.4 in 1,010",
            ["f1 -1e-07 in 1,010", "f1 265 in 1,010"],
            ["f2 264.4 in 1,010", "f1 nan in 1,010", "f1 264.4 in 1,011", "f1 264.4\nin 1,010"],
        ),
        ("decimals-vary", "---\n2.1 -", ["-----\n2.125 -"], ["---\n2.1 +", "---\n2.1"]),
        ("numbers-vary", "[5 6] True", ["[70 8] False"], ["[5] True", "[5 6] None"]),
        ("numbers-vary failed?", "best 1\nfailed 2", ["best 3"], ["failed 2", "best 1\nlost 2"]),
        ("rows-vary", "x f\nsteel 1", ["x   f\ntin 2.5"], ["x g\nsteel 1", "x f"]),
    ],
)
def test_a_wrong_output_is_caught(mark, shown, allowed, wrong, reader):
    def complaints(printed):
        stored = page_with(printed, shown, mark)
        return len(wrong_outputs(stored, with_outputs(stored, "page")))

    assert [printed for printed in allowed + wrong if complaints(printed)] == wrong


def test_examples_run_in_float32_and_other_tests_do_not(reader):
    page = "```python\nimport jax\nprint(jax.numpy.ones(1).dtype)\n```\n\n```text\nfloat32\n```\n"
    assert with_outputs(page, "page") == page
    assert jnp.ones(1).dtype == "float64"


def test_a_mark_outlasts_a_refresh_and_a_misspelt_one_is_refused(reader):
    stale = page_with("2", "1", "numbers-vary")
    assert with_outputs(stale, "page") == page_with("2", "2", "numbers-vary")
    misspelt = page_with("1", "1", "number-vary")
    with pytest.raises(ValueError, match="'number-vary', which is none of"):
        wrong_outputs(misspelt, misspelt)


@pytest.mark.parametrize("library", ["scipy", "pymoo", "evosax"])
def test_a_port_takes_at_most_15_lines(library):
    port = EXAMPLE.search((ROOT / "docs" / f"from-{library}.md").read_text("utf-8"))["code"]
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

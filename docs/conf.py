"""Builds the manual as a site. Its pages stay plain Markdown, and what Sphinx needs is added here.

The lists in `index.md` give the site's navigation, and those in `api.md` the API's pages.
"""

import inspect
import re
import shutil
from operator import attrgetter
from pathlib import Path
from typing import Any

from sphinx.pycode import ModuleAnalyzer

import jaxmeta as jm
from jaxmeta.results.front import Front

project = html_title = "jaxmeta"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
html_theme, html_show_copyright, html_copy_source = "furo", False, False
myst_heading_anchors, smartquotes_action, default_role = 3, "D", "py:obj"
autodoc_typehints, autodoc_member_order, autodoc_inherit_docstrings = "none", "bysource", False
toc_object_entries_show_parents, napoleon_use_rtype = "hide", False

_HERE = Path(__file__).parent
_GENERATED = _HERE / "reference"
_MADE_FOR_YOU = ("Result", "Comparison", "Task")
_MEMBERS = {
    "Problem": "evaluate, with_data",
    "Solver": "init, step, run, advance, ask, tell, members, answers",
    "Algorithm": "",
    "Campaign": "",
    "Population": "valid, feasible, violation, join, replace_where, voided",
    "Random": "",
    "Task": "",
    "Result": "\n   :exclude-members: stored, log",
    "Comparison": "\n   :inherited-members: Mapping, Collection\n   :exclude-members: measured",
    "operators.Settings": "replace, describe",
    "operators.ConstraintHandler": "",
}
_CODE = re.compile(r"^```.*?^```|^#[^\n]*|\[[^\]]*\]\(|`(jm\.)?([\w.]+)`", re.DOTALL | re.MULTILINE)


def _sections(page: str) -> dict[str, str]:
    parts = re.split(r"^## (.*)\n", (_HERE / page).read_text("utf-8"), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def _names(section: str) -> list[str]:
    """The items of a section's lists, under the module that it names."""
    module = found[1] + "." if (found := re.search(r"`jm\.(\w+)` holds", section)) else ""
    lists = "".join(re.findall(r"^(?:- |  ).*", section, re.MULTILINE))
    return [module + name for name in re.findall(r"`(\w+)`", lists)]


def _entry(name: str) -> str:
    item = attrgetter(name)(jm)
    if not callable(item):
        return ""
    module, _, own = f"jaxmeta.{name}".rpartition(".")
    kind = "class" if inspect.isclass(item) else "function"
    members = f"   :members: {_MEMBERS[name]}\n" if name in _MEMBERS else ""
    unsigned = "()" * (name in _MADE_FOR_YOU)
    return f".. auto{kind}:: {module}::{own}{unsigned}\n{members}\n"


_PAGES = {title: _names(text) for title, text in _sections("api.md").items() if _names(text)}
_PUBLIC = {name for names in _PAGES.values() for name in names if _entry(name)}


def _file_name(title: str) -> str:
    return title.lower().replace(" ", "-")


def _write_reference() -> None:
    shutil.rmtree(_GENERATED, ignore_errors=True)
    _GENERATED.mkdir()
    for title, names in _PAGES.items():
        text = f"{title}\n{'=' * len(title)}\n\n{''.join(map(_entry, names))}"
        if "Result" in names:
            text += f".. autoclass:: {Front.__module__}::Front()\n   :members:\n"
        (_GENERATED / f"{_file_name(title)}.rst").write_text(text, "utf-8")


def _contents(pages: list[str], caption: str = "") -> str:
    options = ":hidden:\n" + f":caption: {caption}\n" * bool(caption)
    return "\n```{toctree}\n" + options + "\n" + "\n".join(pages) + "\n```\n"


def _linked(found: re.Match[str]) -> str:
    """Code that names a class, or anything after `jm.`, leads to its entry."""
    name = found[2] or ""
    if name.isidentifier() and not (found[1] or name[0].isupper()):
        return found[0]
    known = [n for n in _PUBLIC if n == name or (not found[1] and n == f"operators.{name}")]
    return f"{{py:obj}}`{found[0][1:-1]} <jaxmeta.{known[0]}>`" if known else found[0]


def _api_page() -> str:
    text = (_HERE / "api.md").read_text("utf-8")
    for title, section in _sections("api.md").items():
        if title in _PAGES:
            full = {name.rpartition(".")[2]: name for name in _PAGES[title] if name in _PUBLIC}
            linked = section
            for own, name in full.items():
                linked = linked.replace(f"`{own}`", f"{{py:obj}}`~jaxmeta.{name}`")
            text = text.replace(section, linked)
    return text + _contents([f"reference/{_file_name(title)}" for title in _PAGES])


def _prepare_page(app: Any, name: str, source: list[str]) -> None:
    if name == "api":
        source[0] = _api_page()
    elif not name.startswith("reference/"):
        source[0] = _CODE.sub(_linked, source[0])
    if name == "index":
        for title, text in _sections("index.md").items():
            if pages := re.findall(r"\]\(([\w/-]+)\.md\)", text):
                source[0] += _contents(pages, title)


def _prepare_docstring(app: Any, what: str, name: str, item: Any, _: Any, lines: list[str]) -> None:
    """Docstrings are plain text, in which bars and stars are arithmetic."""
    for place, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            pieces = line.split("`")
            pieces[::2] = [re.sub(r"([|*])", r"\\\1", piece) for piece in pieces[::2]]
            lines[place] = "`".join(pieces)


def _source_of(app: Any, module: str) -> tuple[str, dict[str, Any]]:
    """A function that a factory makes is defined by an assignment, which Sphinx overlooks."""
    found = ModuleAnalyzer.for_module(module)
    found.find_tags()
    made = {
        assigned[1]: ("def", number, number)
        for number, line in enumerate(found.code.splitlines(), start=1)
        if (assigned := re.match(r"([a-z]\w*) = _\w+\(", line))
    }
    return found.code, found.tags | made


def setup(app: Any) -> None:
    _write_reference()
    app.connect("viewcode-find-source", _source_of)
    app.connect("source-read", _prepare_page)
    app.connect("autodoc-process-docstring", _prepare_docstring, priority=100)

"""A program written against a release keeps working. `released/record.py` records a release."""

import ast
import functools
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from refresh import with_outputs
from released import record

import jaxmeta as jm

ROOT = Path(__file__).parent.parent
RELEASES = sorted(path.parent for path in record.HERE.glob("*/signatures.txt"))
# Parameters that have a new name in their old place, and still take the old name as a keyword.
RENAMED = {"jm.Random": {"words": "key"}}
CAPS = {"evaluations": 6000, "generations": 200}


def parsed(lines):
    """The parameters of each thing that can be called, and the words that each name has."""
    calls, lists = {}, {}
    for line in lines:
        name, rest = re.match(r"([^(:]+):?(.*)", line).groups()
        if rest.startswith("("):
            calls[name] = rest
        else:
            lists[name] = rest.split()
    return calls, lists


def shape(parameters):
    """The names that go by position, by keyword, and must be given; and which stars there are."""
    found = ast.parse(f"def f{parameters.replace('=', '=0')}: ...").body[0].args
    placed = [p.arg for p in (*found.posonlyargs, *found.args)]
    named = {p.arg for p in (*found.args, *found.kwonlyargs)}
    required = set(placed[: len(placed) - len(found.defaults)])
    required |= {p.arg for p, d in zip(found.kwonlyargs, found.kw_defaults, strict=True) if not d}
    stars = {star for star, there in (("*", found.vararg), ("**", found.kwarg)) if there}
    return placed, named, required, stars


def takes_every_call(old, new, renamed):
    placed, named, required, stars = shape(old)
    now_placed, now_named, now_required, now_stars = shape(new)
    expected = [renamed.get(name, name) for name in placed]
    # A new positional parameter would take what went to *arguments.
    in_place = now_placed if "*" in stars else now_placed[: len(placed)]
    return (
        in_place in (placed, expected)
        and named <= now_named
        and now_required <= required
        and stars <= now_stars
    )


def breaks(released, today):
    (calls, lists), (now_calls, now_lists) = parsed(released), parsed(today)
    found = []
    for name, old in calls.items():
        if name not in now_calls:
            found.append(f"{name}{old} is gone")
        elif not takes_every_call(old, now_calls[name], RENAMED.get(name, {})):
            found.append(f"{name}{old} became {now_calls[name]}")
    for name, words in lists.items():
        found += [f"{name}: {w} is gone" for w in words if w not in now_lists.get(name, ())]
    return found


@pytest.fixture(scope="module")
def today():
    return record.signatures()


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_released_signatures_still_work(release, today):
    found = breaks((release / "signatures.txt").read_text("utf-8").splitlines(), today)
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("old", "harmless", "breaking"),
    [
        (
            "f(a, b=, *, c=)",
            ["f(a=, b=, c=)", "f(a, b=, d=, *, e=, c=, **more)"],
            [
                *("g(a, b=, *, c=)", "f(z, b=, *, c=)", "f(a, d=, b=, *, c=)", "f(a, *, b=, c=)"),
                *("f(a, b, *, c=)", "f(a, b=)", "f(a, b=, *, c=, d)", "f(a, /, b=, *, c=)", "f: a"),
            ],
        ),
        ("f(*rest, **more)", ["f(*r, a=, **m)"], ["f(*rest)", "f(**more)", "f(a=, *r, **m)"]),
        ("run: --out= --json", ["run: --json -q --out="], ["run: --out --json", "run: --out="]),
    ],
)
def test_a_break_is_noticed(old, harmless, breaking):
    assert [new for new in harmless + breaking if breaks([old], [new])] == breaking


def capped(run):
    @functools.wraps(run)
    def shorter(*arguments, **options):
        caps = {name: min(options[name], cap) for name, cap in CAPS.items() if options.get(name)}
        return run(*arguments, **options | caps)

    return shorter


def pages_that_changed():
    """The released pages, but for those whose examples begin another page that is run.

    test_docs.py runs today's pages.
    """
    seen = set(record.examples(ROOT).values())
    paths = sorted(record.HERE.glob("*/examples/*.txt"))
    for path in sorted(paths, key=lambda path: -path.stat().st_size):
        text = path.read_text("utf-8")
        if not any(other.startswith(text) for other in seen):
            yield pytest.param(text, id=f"{path.parents[1].name}-{path.stem}")
        seen.add(text)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(pages_that_changed()))
def test_released_examples_still_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT)
    monkeypatch.setattr(jm, "run", capped(jm.run))
    with_outputs(page, "released page")
    plt.close("all")
    assert vars(sys.modules.pop("example"))["jm"] is jm

"""Each public name's docstring is complete, and its example prints what it says."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from refresh import EXAMPLE

import jaxmeta as jm

MODULES = (jm.operators, jm.suites, jm.indicators, jm.stats, jm.plot, jm.testing, jm)
PUBLIC = {
    f"{module.__name__.rpartition('.')[2]}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if callable(getattr(module, name))
}
MADE_FOR_YOU = (jm.Result, jm.Comparison, jm.Task, jm.InputError)
IMPORTS = EXAMPLE.search((Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8"))[2]


def test_every_argument_and_result_is_explained():
    lacking = []
    for name, item in PUBLIC.items():
        text = inspect.cleandoc(item.__doc__)
        lacking += [(name, "Example")] * ("\nExample:\n" not in text)
        if item in MADE_FOR_YOU:
            continue
        signature, section = (
            inspect.signature(item),
            text.partition("\nArgs:\n")[2].split("\n\n")[0],
        )
        explained = ", ".join(re.findall(r"^    (\w[\w, ]*):", section, re.MULTILINE)).split(", ")
        lacking += [(name, own) for own in set(signature.parameters) ^ set(explained) if own]
        if not inspect.isclass(item) and signature.return_annotation is not None:
            lacking += [(name, "Returns")] * ("\nReturns:\n" not in text)
    assert lacking == []


@pytest.mark.parametrize("name", PUBLIC)
def test_example_prints_what_it_says(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    exec(IMPORTS, names)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, name, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    plt.close("all")
    assert attempted and not failed

"""Run the examples of the manual's pages, and store what they print and draw.

A `text` block straight after a `python` block is its output. A picture that an example saves
replaces its namesake in `images/`, if the page shows it.

A word after `text`, which readers do not see, says what depends on the path of a random search:

- `decimals-vary`: numbers with a point or an exponent
- `numbers-vary`: whole numbers and truth values too
- `rows-vary`: all of a table but its heading and its length

A further word such as `failed?` leaves out the line that begins with it, which some paths lack.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import jax
import pandas as pd

HERE = Path(__file__).resolve().parent
EXAMPLE = re.compile(
    r"^(```python\n(?P<code>.*?)^```\n)(?P<fence>\n```text ?(?P<mark>[^\n]*)\n)?"
    r"(?(fence)(?P<output>.*?)^```\n)",
    re.DOTALL | re.MULTILINE,
)
_RECIPES = re.compile(
    r"(?P<start><!-- recipes:.*?-->).*?(?P<end><!-- end of recipes -->)", re.DOTALL
)
MARKS = ("", "decimals-vary", "numbers-vary", "rows-vary")
_NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|\w+|--+|\S")


@contextlib.contextmanager
def _as_for_a_reader() -> Iterator[None]:
    """JAX's default precision in every thread, and tables that no terminal's width cuts."""
    before = jax.config.read("jax_enable_x64")
    jax.config.update("jax_enable_x64", False)
    try:
        with pd.option_context("display.width", 100, "display.max_columns", 20):
            yield
    finally:
        jax.config.update("jax_enable_x64", before)


def with_outputs(text: str, name: str) -> str:
    """A page with fresh outputs. Its examples run in order, in the current folder."""
    module = sys.modules["example"] = ModuleType("example")

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], name, "exec"), vars(module))
        lines = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return example[1] + (f"{example['fence']}{lines}```\n" if example["fence"] else "")

    with _as_for_a_reader():
        return EXAMPLE.sub(run, text)


def wrong_outputs(stored: str, fresh: str) -> list[str]:
    """The outputs that differ between two forms of a page, by more than their marks allow."""
    return [
        f"{old['code']}\nis shown to print\n{old['output']}\nbut prints\n{new['output']}"
        for old, new in zip(EXAMPLE.finditer(stored), EXAMPLE.finditer(fresh), strict=True)
        if old["fence"] and not _same_output(old["output"], new["output"], old["mark"])
    ]


def _same_output(shown: str, printed: str, marks: str) -> bool:
    mark, *optional = marks.split(" ")
    if mark not in MARKS:
        raise ValueError(f"an output is marked {mark!r}, which is none of {MARKS[1:]}")
    # Spaces are left out, since columns are padded to the width of their numbers.
    old, new = ([_TOKEN.findall(line) for line in text.splitlines()] for text in (shown, printed))
    old, new = ([w for w in lines if not w or f"{w[0]}?" not in optional] for lines in (old, new))
    if mark == "rows-vary":
        return old[:1] == new[:1] and len(old) == len(new)
    return list(map(len, old)) == list(map(len, new)) and all(
        _same_token(*pair, mark)
        for lines in zip(old, new, strict=True)
        for pair in zip(*lines, strict=True)
    )


def _same_token(old: str, new: str, mark: str) -> bool:
    if old == new or (old.startswith("--") and new.startswith("--")):  # a column's rule
        return True
    if not (_NUMBER.fullmatch(old) and _NUMBER.fullmatch(new)):
        return mark == "numbers-vary" and {old, new} == {"True", "False"}
    if mark == "decimals-vary":
        return bool(re.search("[.e]", old + new))
    # An answer that rounds to zero may lie on either side of it.
    zeros = old.lstrip("-") == new.lstrip("-") and not old.strip("-0.")
    return zeros or mark == "numbers-vary"


def with_recipes(text: str) -> str:
    """A page with today's table of the default's recipes, if it has a place for one."""
    from jaxmeta.default.recipes import as_markdown

    return _RECIPES.sub(lambda old: f"{old['start']}\n\n{as_markdown()}\n\n{old['end']}", text)


def refresh(page: Path) -> None:
    """Rewrite a page and its pictures."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = with_outputs(with_recipes(page.read_text("utf-8")), page.name)
        for picture in Path().glob("*.png"):
            if f"images/{picture.name})" in text:
                shutil.copy(picture, HERE / "images")
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    sys.path.insert(0, str(HERE.parent))
    for given in sys.argv[1:]:
        refresh(Path(given).resolve())

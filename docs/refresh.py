"""Run the examples of the manual's pages, and store what they print and draw.

A `text` block straight after a `python` block is its output. A picture that an example saves
replaces its namesake in `images/`, if the page shows it.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path
from types import ModuleType

HERE = Path(__file__).resolve().parent
EXAMPLE = re.compile(r"^(```python\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.DOTALL | re.MULTILINE)


def with_outputs(text: str, name: str) -> str:
    """A page with fresh outputs. Its examples run in order, in the current folder."""
    module = sys.modules["example"] = ModuleType("example")

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example[2], name, "exec"), vars(module))
        lines = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return example[1] + f"\n```text\n{lines}```\n" * bool(example[3])

    return EXAMPLE.sub(run, text)


def refresh(page: Path) -> None:
    """Rewrite a page and its pictures."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = with_outputs(page.read_text("utf-8"), page.name)
        for picture in Path().glob("*.png"):
            if f"images/{picture.name})" in text:
                shutil.copy(picture, HERE / "images")
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    sys.path.insert(0, str(HERE.parent))
    for given in sys.argv[1:]:
        refresh(Path(given).resolve())

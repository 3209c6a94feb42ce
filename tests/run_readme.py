"""Run the README's examples with only jaxmeta's own dependencies, for `make test-lowest`."""

import contextlib
import os
import runpy
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def main():
    os.environ["JAXMETA_CACHE"] = "off"
    os.environ["MPLBACKEND"] = "Agg"
    refresh = runpy.run_path(str(ROOT / "docs" / "refresh.py"))
    stored = (ROOT / "README.md").read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        fresh = refresh["with_outputs"](stored, "README.md")
        pictures = [path.name for path in Path().glob("*.png")]
    wrong = refresh["wrong_outputs"](stored, fresh)
    assert not wrong, "\n".join(wrong)
    assert pictures, "the README's example saved no plot"
    print("The README's example ran, and saved", *pictures)


if __name__ == "__main__":
    main()

"""An installed jaxmeta runs the starter study from outside the checkout."""

import json
import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LEAST_AREA = 6 * math.pi * (330 / (2 * math.pi)) ** (2 / 3)


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def wheel(folder):
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


def git_url(_):
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("this is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("source", [wheel, git_url])
def test_install_runs_the_starter_study(source, tmp_path):
    site = tmp_path / "site"
    install = ["install", "--no-index", "--no-deps", "--no-build-isolation", "--target", site]
    call(sys.executable, "-m", "pip", *install, source(tmp_path))
    assert {path.name.partition("-")[0] for path in site.iterdir()} == {"bin", "jaxmeta"}
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    imported = call(sys.executable, "-c", "import jaxmeta; print(jaxmeta.__file__)", **outside)
    assert Path(imported.strip()).is_relative_to(site)
    call(site / "bin" / "jaxmeta", "new", **outside)
    found = json.loads(call(site / "bin" / "jaxmeta", "run", "study.toml", "--json", **outside))
    assert [row["median"] for row in found["summary"]] == pytest.approx([LEAST_AREA] * 3, rel=0.01)
    assert "data:image/svg" in (tmp_path / found["report"]).read_text("utf-8")

"""Each command, in this process unless the process itself is the point."""

import io
import json
import subprocess
import sys
import tomllib
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from jaxmeta.cli import main
from jaxmeta.reporting import page
from jaxmeta.study.studyfile import read_study

STUDY = """
trials = 12
generations = 40
problems = [{ use = "sphere", dim = 2, label = "n=2" }]
algorithms = [{ use = "DE", population = 10, grid = { scale = [0.6, 0] } }]
"""
SPHERE = "sphere --arg dim=2 -a de --set population=10"


@pytest.fixture
def jaxmeta(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder with a study. Returns its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page, "MOST_PLOTTED_PROBLEMS", 0)
    Path("small.toml").write_text(STUDY)
    yield lambda line: (main(line.split()), *capsys.readouterr())
    jax.config.update("jax_enable_x64", True)


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_run_then_report(jaxmeta):
    code, out, err = jaxmeta("run small.toml --set n=2.generations=30")
    assert code == 0 and "DE scale=0.6" in out and "[2/2]" in err
    folder = Path("results/small")
    assert set(pd.read_csv(folder / "trials.csv").generations) == {30}
    files = {path: path.read_bytes() for path in folder.glob("*.*") if path.name != "study.json"}
    assert len(files) == 6
    for path in files:
        path.unlink()
    code, out, _ = jaxmeta("report results/small --json --iohanalyzer runs.csv")
    assert code == 0 and {path: path.read_bytes() for path in files} == files
    data = strict_json(out)
    assert data["significance"][0]["outcome"] == "loss"
    assert data["summary"][1]["expected_running_time"] is None
    assert pd.read_csv("runs.csv").run_id.max() == 12
    assert strict_json(jaxmeta("run small.toml --set n=2.generations=30 --json")[1]) == data


def test_solve_prints_and_saves_the_plain_run(jaxmeta):
    line = f"solve {SPHERE} --trials 12 --evaluations 1e3 --seed 4"
    code, out, _ = jaxmeta(f"{line} --json --out result.npz")
    plain = jm.run(jm.suites.sphere(2), jm.DE(population=10), trials=12, evaluations=1000, seed=4)
    assert code == 0 and strict_json(out)["best"]["x"] == plain.best.x.tolist()
    np.testing.assert_array_equal(jm.load("result.npz").f, plain.f)
    assert f"best point:\n  x = {plain.best.x}" in jaxmeta(line)[1]


def test_solve_in_float32_without_a_solution(jaxmeta):
    Path("mine.py").write_text(
        "import jaxmeta as jm\n"
        "problem = jm.Problem(lambda p: p['a'], {'a': jm.Real(0, 1)}, ineq=lambda p: 2 - p['a'])"
    )
    code, out, _ = jaxmeta("solve mine.py -a DE --generations 5 --precision float32 --out r.npz")
    assert code == 3 and "not a solution" in out and "  a = 0.9" in out
    assert jm.load("r.npz").f.dtype == np.float32


def test_solve_with_several_objectives(jaxmeta):
    line = "solve zdt1 --arg dim=2 -a NSGA2 --set population=8 --generations 3"
    (front,) = strict_json(jaxmeta(f"{line} --json")[1])["fronts"]
    assert [x[0] for x in front["x"]] == [f[0] for f in front["f"]]
    assert f"of the {len(front['f'])} points of trial 0's front" in jaxmeta(line)[1]


def test_tune_prints_entries_for_a_study(jaxmeta):
    effort = "--candidates 4 --trials 3 --range scale=[0.3,0.4]"
    code, out, _ = jaxmeta(f"tune {SPHERE} --generations 9 {effort}")
    (entry,) = tomllib.loads(out)["algorithms"]
    assert code == 0 and 0.3 <= entry["scale"] <= 0.4 and entry["population"] == 10
    tuned = strict_json(jaxmeta(f"tune small.toml {effort} --json")[1])
    assert list(tuned) == ["DE scale=0.6", "DE scale=0"]
    assert tuned["DE scale=0"]["score"] < tuned["DE scale=0"]["untuned_score"]


def test_new_writes_a_valid_study_and_overwrites_nothing(jaxmeta):
    assert jaxmeta("new start")[0] == 0
    assert list(read_study("start/study.toml").problems) == ["can"]
    Path("start/problem.py").write_text("mine")
    assert jaxmeta("new start")[0] == 1 and Path("start/problem.py").read_text() == "mine"


def test_list(jaxmeta):
    groups = strict_json(jaxmeta("list --json")[1])
    entries = {entry["name"]: entry for group in groups.values() for entry in group}
    assert {"RPDE", "MCR", *jm.suites.__all__} <= entries.keys()
    assert "scale" in entries["DE"]["arguments"] and all(e["summary"] for e in entries.values())
    assert "  two_balls " in jaxmeta("list")[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run absent.toml", "cannot read absent.toml"),
        ("run small.toml --set trails=3", "did you mean 'trials'"),
        ("run small.toml --set trials", "expected KEY=VALUE"),
        ("run small.toml --out small.toml", "small.toml"),
        ("solve spere", "did you mean 'sphere'"),
        ("solve sphere -a DE --set population=2", "at least 4"),
        ("solve sphere -a DE --evaluations 0", "evaluations must be"),
        ("solve bounds.py", "lower"),
        ("solve raises.py", "ZeroDivisionError: division by zero\nat "),
        ("solve syntax.py", "syntax.py, line 1"),
        ("tune sphere", "--algorithm"),
        ("report .", "no finished study"),
    ],
)
def test_errors_name_the_cause_without_a_traceback(jaxmeta, line, message):
    Path("bounds.py").write_text("import jaxmeta as jm\nproblem = jm.Problem(abs, jm.Real(1, 0))")
    Path("raises.py").write_text("1 / 0")
    Path("syntax.py").write_text("def")
    code, out, err = jaxmeta(line)
    assert (code, out) == (1, "") and err.startswith("jaxmeta: error:")
    assert message in err and "Traceback" not in err


def test_labels_survive_a_terminal_without_their_characters(jaxmeta, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", terminal)
    assert jaxmeta("run small.toml --set title=実験")[0] == 0
    assert terminal.buffer.getvalue().startswith(rb"\u5b9f\u9a13")


def test_traceback_on_request(jaxmeta):
    with pytest.raises(jm.InputError):
        jaxmeta("solve spere --traceback")


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxmeta", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "solve" in done.stdout and "jaxmeta.cli" in imported
    assert not imported & {"jax", "numpy"}


def test_solve_writes_what_it_evaluated_and_takes_it_back(tmp_path, capsys):
    first, second = str(tmp_path / "a.csv"), str(tmp_path / "b.csv")
    command = ["solve", "sphere", "--arg=dim=2", "-a", "DE", "--evaluations=60", "--no-cache"]
    assert main([*command, "--evaluated", first]) == 0
    assert main([*command, "--known", first, "--evaluated", second]) == 0
    with open(second) as table:
        assert [line.split(",")[4] for line in table] == ["status"] + ["known"] * 60 + ["ok"] * 60

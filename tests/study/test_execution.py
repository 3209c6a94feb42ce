"""Running studies into a folder: own files, reruns, kills, and the stored format."""

import json
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm

pytestmark = pytest.mark.usefixtures("without_plots")
STORED = Path(__file__).parent / "stored_v1"

STUDY = """
trials = 12
generations = 20
problems = [{ use = "sphere", dim = 2 }]
algorithms = [{ use = "DE", population = 10, grid = { scale = [0.5, 0.7] } }]
"""


def run_and_list(path, **overrides):
    """The algorithms whose cells had to be run."""
    lines = []
    jm.run_study(path, path.parent / "out", overrides=overrides, log=lines.append)
    return [line.split("] ")[1].split(" on ")[0] for line in lines if line.startswith("[")]


def test_rerun_does_only_the_missing_changed_or_damaged_cells(write, tmp_path):
    path, trials = write(STUDY), tmp_path / "out" / "trials.csv"
    assert run_and_list(path) == ["DE scale=0.5", "DE scale=0.7"]
    first = trials.read_bytes()
    assert run_and_list(path) == run_and_list(path, title="new", success=1) == []
    low, high = sorted((tmp_path / "out" / "cells").iterdir())
    low.unlink()
    assert run_and_list(path) == ["DE scale=0.5"]
    high.write_bytes(high.read_bytes()[:500])
    assert run_and_list(path) == ["DE scale=0.7"]
    assert trials.read_bytes() == first
    assert run_and_list(write(STUDY.replace("0.7", "0.9"))) == ["DE scale=0.9"]
    assert set(pd.read_csv(trials).scale) == {0.5, 0.9}
    for changed in ({"seed": 1}, {"generations": 21}, {"DE.crossover_rate": 0.1}):
        assert len(run_and_list(path, **changed)) == 2


OWN_FILE = """
from dataclasses import dataclass

import jax.numpy as jnp
from constants import CENTRE

import jaxmeta as jm


def bowl(dim):
    return jm.Problem(lambda x, c: jnp.sum((x - c) ** 2), jm.Real(-5, 5, dim), data=CENTRE)


@dataclass(frozen=True)
class Climber(jm.Algorithm):
    population: int = 4
    step: float = 0.3

    def init(self, population, task, random):
        return population

    def ask(self, state, task, random):
        return state.x + self.step * random.normal(state.x.shape), state

    def tell(self, state, offspring, task, random):
        return state.replace_where(offspring.f < state.f, offspring)


def height(result):
    return result.x[:, 0]
"""
OWN_STUDY = """
trials = 2
generations = 200
measures = { height = "mine.py:height" }
rank_by = "Height"
problems = [{ use = "mine.py:bowl", dim = 2, published.mean_height = { Climber = 1.25 } }]
algorithms = [{ use = "mine.py:Climber", step = 0.2 }]
"""


def test_own_problem_algorithm_and_measure(write, tmp_path):
    write(OWN_FILE, "mine.py")
    for centre in ("1.0", "-2.00"):  # an edit to a file that the problem's file imports counts too
        write(f"CENTRE = {centre}", "constants.py")
        assert run_and_list(write(OWN_STUDY)) == ["Climber"]
        (row,) = pd.read_csv(tmp_path / "out" / "summary.csv").to_dict("records")
        assert (row["measure"], row["published_mean_height"]) == ("height", 1.25)
        assert row["median"] == pytest.approx(float(centre), abs=0.1)
    with pytest.raises(jm.InputError, match="built-in one's name"):
        run_and_list(write(OWN_STUDY.replace("{ height", "{ f")))
    (tmp_path / "mine.py").unlink()
    assert jm.load_study(tmp_path / "out").summary()["median"][0] == pytest.approx(row["median"])


# The best of noisy values depends on every generation, so a skipped or repeated one would show.
NOISY = """
import jax
import jaxmeta as jm

problem = jm.Problem(lambda x, key: x @ x + jax.random.uniform(key), jm.Real(-1, 1, 2))
"""
LONG_STUDY = """
trials = 2
generations = 20000
problems = [{ use = "noisy.py" }]
algorithms = [{ use = "DE", population = 10, grid = { scale = [0.5, 0.7, 0.9] } }]
"""
RUN_THEN_WAIT = """
import sys
from jaxmeta.cli import main
from jaxmeta.reporting import page

page.MOST_PLOTTED_PROBLEMS = 0
assert main(["run", "study.toml", "--out", "killed"]) == 0
sys.stdin.read()
"""


def snapshot(folder):
    return {(path.name, path.stat().st_mtime_ns) for path in folder.rglob("[!.]*.*")}


@pytest.mark.slow
def test_killed_and_resumed_study_equals_the_uninterrupted_one(write, tmp_path):
    write(NOISY, "noisy.py")
    path, killed, moments = write(LONG_STUDY), tmp_path / "killed", random.Random(0)
    whole = jm.run_study(path, tmp_path / "whole")
    unfinished = []
    for _ in range(3):
        before = snapshot(killed)
        with subprocess.Popen(
            [sys.executable, "-c", RUN_THEN_WAIT], cwd=tmp_path, stdin=subprocess.PIPE
        ) as process:
            try:
                while process.poll() is None and not has_changed(killed, before):
                    time.sleep(0.02)
                time.sleep(moments.uniform(0, 0.2) * len(unfinished))
                assert process.poll() is None
            finally:
                process.kill()
        unfinished.append(not (killed / "trials.csv").exists())
    assert unfinished[0]
    resumed = jm.run_study(path, killed)
    assert (killed / "trials.csv").read_bytes() == (tmp_path / "whole" / "trials.csv").read_bytes()
    for key, result in whole.items():
        np.testing.assert_array_equal(resumed[key].history.f, result.history.f)
    assert {file.suffix for file in (killed / "cells").iterdir()} == {".npz"}


def has_changed(folder, before):
    try:
        return snapshot(folder) != before
    except FileNotFoundError:  # a checkpoint went while it was being listed
        return True


def test_folder_of_format_version_1_loads():
    found = jm.load_study(STORED)
    assert (found.title, found.baseline) == ("Stored", "DE scale=0.9")
    frame = pd.read_csv(STORED / "trials.csv")
    pd.testing.assert_frame_equal(found.to_pandas()[list(frame)], frame, check_dtype=False)
    assert found.summary().published_MG[0] == 0.5


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"version": 3}, "upgrade jaxmeta"), ({"problems": 5}, "damaged"), ({"format": "x"}, "not a")],
)
def test_newer_or_damaged_manifest_is_named(tmp_path, changes, message):
    manifest = shutil.copytree(STORED, tmp_path / "copy") / "study.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | changes))
    with pytest.raises(jm.InputError, match=rf"study\.json.*{message}"):
        jm.load_study(manifest.parent)


def test_a_key_added_to_a_table_of_settings_runs_the_cell_again(write):
    level = 'use = "linear_schedule", init_value = 9, end_value = 1, transition_steps = 5'
    study = STUDY.replace("grid = { scale = [0.5, 0.7] }", "reference_size = { %s }")
    for text in (level, level + ", transition_begin = 9", level):
        assert run_and_list(write(study.replace('"DE"', '"RPDE"') % text)) == ["RPDE"]


def test_every_problem_gets_its_tests_and_ranks(write, tmp_path):
    study = """
    trials = 8
    generations = 20
    problems = [
        { use = "sphere", dim = 2, algorithms = ["a", "b"] },
        { use = "sphere", label = "other", dim = 2, algorithms = ["c", "d"] },
    ]
    algorithms = [
        { use = "DE", population = 10, label = "a" },
        { use = "DE", population = 10, label = "b", scale = 9 },
        { use = "DE", population = 10, label = "c", scale = 9 },
        { use = "DE", population = 10, label = "d" },
    ]
    """
    found = jm.run_study(write(study), tmp_path / "out")
    tests = found.significance()[["algorithm", "baseline", "outcome"]]
    assert tests.to_numpy().tolist() == [["b", "a", "loss"], ["d", "c", "win"]]
    assert found.ranks().mean_rank.tolist() == [1, 2, 2, 1]


def test_a_study_in_shift_jis_names_a_doubtful_front_with_a_table(tmp_path):
    study = """
    title = "パレート解の比較"
    trials = 2
    generations = 2
    reference_front = { path = "front.csv", decimal = "," }
    problems = [{ use = "zdt1", dim = 2 }]
    algorithms = [{ use = "NSGA2", population = 8 }]
    """
    (tmp_path / "study.toml").write_bytes(study.encode("cp932"))
    (tmp_path / "front.csv").write_text("1,250;2,500\n")
    found = jm.run_study(tmp_path / "study.toml", tmp_path / "out")
    assert found.title == "パレート解の比較"
    assert found.judging["zdt1"].reference_front.tolist() == [[1.25, 2.5]]


def test_operators_and_own_functions_are_parts_in_a_study_file(write):
    study = """
    trials = 2
    generations = 30
    problems = [{ use = "sphere", dim = 2 }]
    [[algorithms]]
    use = "GA"
    crossover = { use = "UniformCrossover", rate = 0.3 }
    selection = "RankSelection"
    mutation = "moves.py:shrink"
    """
    for factor in (0.5, 0.25):
        write(f"def shrink(x):\n    return {factor} * x\n", "moves.py")
        assert run_and_list(path := write(study)) == ["GA"]
        assert run_and_list(path) == []
        assert jm.load_study(path.parent / "out").summary()["worst"][0] < factor**50

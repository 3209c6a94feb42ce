"""What a release stored opens whole, and its checkpoints go on from where they stopped."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import stored_runs
from stored_runs import RUNS

import jaxmeta as jm
from jaxmeta.reporting import page

FORMAT_1 = Path(__file__).parent / "stored" / "format-1"


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_goes_on_with_its_own_algorithm_and_budget(name, tmp_path):
    path = shutil.copy(FORMAT_1 / f"{name}.npz", tmp_path)
    half, identity = jm.load(path), jm.load(path).provenance["identity"]
    assert set(half.stop) == {"running"}
    stored_runs.calls.clear()
    whole = stored_runs.run(name, path)

    assert (whole.algorithm, whole.f.dtype) == (half.algorithm, identity["precision"])
    # Its space has fewer points than the budget, and a repeat costs nothing.
    ends_early = name == "default-labels" and (whole.stop == "repeating").all()
    assert ends_early or (whole.evaluations == identity["budget"]["evaluations"]).all()
    if RUNS[name][0].is_external:
        assert len(stored_runs.calls) == (whole.evaluations - half.evaluations).sum()
    early = whole.history.evaluations[0] < half.evaluations[0]
    assert early.sum() > 2
    assert set(whole.history.f[0, early].flat) <= set(half.history.f[0].flat)
    assert (whole.violation <= half.violation).all()
    if whole.objectives == 1:
        assert (whole.f <= half.f)[half.feasible].all()
        values = RUNS[name][0].evaluate(whole.x).f
        np.testing.assert_allclose(values, whole.f, atol=1e-7)
    else:
        assert jm.indicators.igd(whole).mean() < jm.indicators.igd(half).mean()
    np.testing.assert_array_equal(stored_runs.run(name, path).f, whole.f)


def test_an_old_checkpoint_of_another_run_is_refused(tmp_path):
    path = shutil.copy(FORMAT_1 / "PSO.npz", tmp_path)
    options = {"trials": 2, "seed": 3, "history": 10, "evaluations": 400, "checkpoint": path}
    for algorithm in (None, jm.PSO(10, update="in-turn")):
        with pytest.raises(jm.InputError, match="another run: algorithm"):
            jm.run(stored_runs.PLAIN, algorithm, **options)


def test_a_result_loads_and_is_a_start():
    result = jm.load(FORMAT_1 / "result.npz")
    assert result.best.x == {"material": "oak", "layers": 1, "gauge": 0.1}
    assert (result.best.f, result.evaluations.tolist()) == (0.6, [200, 200])
    problem = RUNS["default-labels"][0]
    again = jm.run(problem, jm.DE(8), evaluations=1, x0=result.best.x)
    assert jax.tree.leaves(again.best.x) == jax.tree.leaves(result.best.x)


def test_a_study_loads_and_its_cells_are_not_run_again(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "MOST_PLOTTED_PROBLEMS", 0)
    folder, lines = shutil.copytree(FORMAT_1 / "study", tmp_path / "study"), []
    frame = pd.read_csv(folder / "trials.csv").drop(columns="time_to_feasible")
    again = jm.run_study(FORMAT_1 / "study.toml", folder, log=lines.append)
    assert lines == ["2 of 2 cells are done already"]
    for found in (jm.load_study(FORMAT_1 / "study"), again):
        pd.testing.assert_frame_equal(found.to_pandas()[list(frame)], frame, check_dtype=False)


def test_files_of_format_2_open_and_go_on(tmp_path):
    stored = Path(__file__).parent / "stored" / "format-2"
    found = jm.load_study(stored / "study")
    frame = pd.read_csv(stored / "study" / "trials.csv")
    pd.testing.assert_frame_equal(found.to_pandas()[list(frame)], frame, check_dtype=False)
    assert (found.judging["f1"].group, found.judging["f1"].optimum_tol) == ("separable", 1e-8)
    checkpoint = shutil.copy(stored / "checkpoint.npz", tmp_path)
    before = jm.load(checkpoint)
    after = jm.run(jm.suites.bbob(1, 2), jm.DE(10), evaluations=600, checkpoint=checkpoint)
    np.testing.assert_array_equal(after.history.f[:, :3], before.history.f[:, :3])
    assert after.evaluations == 600 and after.f < before.f

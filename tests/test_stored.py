"""What a release stored opens whole, and its checkpoints go on from where they stopped."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import stored_runs
import stored_runs_2
import stored_runs_2_more
from stored_runs import RUNS

import jaxmeta as jm
from jaxmeta.reporting import page

FORMAT_1 = Path(__file__).parent / "stored" / "format-1"
FORMAT_2 = FORMAT_1.with_name("format-2")
QUICK = ("default-reals", "default-noisy", "noisy-race", "float32", "around", "killed")
QUICK += ("default-early", "default-labels", "partial", "GA", "RPDE")


def each_of(runs):
    names = [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in runs]
    return pytest.mark.parametrize("name", names)


@each_of(RUNS)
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


@pytest.mark.parametrize("study", [FORMAT_1 / "study", FORMAT_2 / "defaults"], ids=["1", "2"])
def test_a_study_loads_and_its_cells_are_not_run_again(study, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "MOST_PLOTTED_PROBLEMS", 0)
    folder, lines = shutil.copytree(study, tmp_path / "study"), []
    frame = pd.read_csv(folder / "trials.csv").drop(columns="time_to_feasible")
    again = jm.run_study(study.with_suffix(".toml"), folder, log=lines.append)
    assert lines == ["2 of 2 cells are done already"]
    for found in (jm.load_study(study), again):
        pd.testing.assert_frame_equal(found.to_pandas()[list(frame)], frame, check_dtype=False)


def test_files_of_format_2_open_and_go_on(tmp_path):
    stored = FORMAT_2
    found = jm.load_study(stored / "study")
    frame = pd.read_csv(stored / "study" / "trials.csv")
    pd.testing.assert_frame_equal(found.to_pandas()[list(frame)], frame, check_dtype=False)
    assert (found.judging["f1"].group, found.judging["f1"].optimum_tol) == ("separable", 1e-8)
    checkpoint = shutil.copy(stored / "checkpoint.npz", tmp_path)
    before = jm.load(checkpoint)
    after = jm.run(jm.suites.bbob(1, 2), jm.DE(10), evaluations=600, checkpoint=checkpoint)
    np.testing.assert_array_equal(after.history.f[:, :3], before.history.f[:, :3])
    assert after.evaluations == 600 and after.f < before.f


@each_of(stored_runs_2.RUNS)
def test_a_checkpoint_of_format_2_goes_on_from_where_it_stopped(name, tmp_path):
    for file in FORMAT_2.glob(f"{name}.npz*"):
        shutil.copy(file, tmp_path)
    path, (problem, _, budget, _) = tmp_path / f"{name}.npz", stored_runs_2.RUNS[name]
    half = jm.load(path)
    assert set(half.stop) == {"running"}
    whole = stored_runs_2.run(name, path)

    assert (whole.algorithm, whole.f.dtype) == (half.algorithm, half.f.dtype)
    assert (whole.evaluations == budget).all()
    if problem.is_external:
        paid = stored_runs_2.KILLED_AFTER if name == "killed" else half.evaluations.sum()
        assert len(stored_runs.calls) == 2 * budget - paid == 2 * budget - len(half.evaluated())
    early = whole.history.evaluations[0] < half.evaluations[0]
    assert name == "killed" or set(whole.history.f[0, early].flat) <= set(half.history.f[0].flat)
    if problem.is_noisy:
        true = np.sum((whole.x - 0.3) ** 2, axis=1)
        assert (true < 0.1).all() and (abs(whole.f - true) < 4 * whole.standard_error).all()
    elif whole.objectives == 1:
        assert (whole.f <= half.f)[half.feasible].all()
        np.testing.assert_allclose(problem.evaluate(whole.x).f, whole.f, 1e-5, 1e-7)
    else:
        assert jm.indicators.igd(whole).mean() < jm.indicators.igd(half).mean()
    np.testing.assert_array_equal(stored_runs_2.run(name, path).f, whole.f)


@each_of(stored_runs_2_more.RUNS)
def test_a_checkpoint_goes_on_though_its_problem_is_now_searched_otherwise(name, tmp_path):
    path = shutil.copy(FORMAT_2.with_name("format-2-more") / f"{name}.npz", tmp_path)
    begun, whole = jm.load(path), stored_runs_2_more.run(name, path)
    assert (begun.stop, whole.algorithm, whole.evaluations) == ("running", begun.algorithm, 2000)
    np.testing.assert_array_equal(whole.history.f[:, 0], begun.history.f[:, 0])
    assert whole.f < begun.f if whole.objectives == 1 else np.nanmax(whole.standard_error) < 0.1


def test_a_finished_noisy_run_keeps_its_answer_and_takes_a_larger_budget(tmp_path):
    path = shutil.copy(FORMAT_2 / "noisy-finished.npz", tmp_path)
    stored, again = jm.load(path), stored_runs_2.run("noisy-race", path)
    for name in ("x", "f", "standard_error", "evaluations"):
        np.testing.assert_array_equal(getattr(again, name), getattr(stored, name))
    assert (stored_runs_2.run("noisy-race", path, evaluations=1500).evaluations == 1500).all()


@pytest.mark.slow
def test_a_composition_that_began_from_fewer_known_points_goes_on(tmp_path):
    path = shutil.copy(FORMAT_2 / "known.npz", tmp_path)
    before, after = jm.load(path), stored_runs_2.run_from_known(path)
    assert (before.evaluations < 8).all() and (after.evaluations == 8).all()
    assert len(before.evaluated().merge(after.evaluated(), on=["trial", "f1", "f2"])) == len(
        before.evaluated()
    )


def test_results_of_format_2_hold_their_logs_and_fronts():
    logged, front = (jm.load(FORMAT_2 / f"result-{name}.npz") for name in ("log", "front"))
    table = logged.evaluated()
    assert table.groupby("trial")["f"].min().tolist() == logged.f.tolist()
    assert table.groupby("trial").size().tolist() == logged.evaluations.tolist() == [20, 20]
    np.testing.assert_allclose(stored_runs.FRONT.evaluate(front.fronts[0].x).f, front.fronts[0].f)
    assert (front.history.hypervolume[:, -1] > front.history.hypervolume[:, 0]).all()


def test_a_campaign_keeps_what_it_was_told_and_what_it_waits_for(tmp_path):
    path = shutil.copy(FORMAT_2 / "campaign.npz", tmp_path)
    campaign = jm.Campaign(stored_runs_2.LABORATORY, checkpoint=path)
    np.testing.assert_array_equal(campaign.evaluated()["f"], [0.25, 0.75, np.nan])
    pending = pd.read_csv(FORMAT_2 / "campaign-pending.csv")
    pd.testing.assert_frame_equal(
        campaign.to_pandas().drop(columns="id"), pending, check_dtype=False
    )
    campaign.tell(pending.assign(f=[0.5, 0.125]))
    assert (campaign.pending, campaign.best.f) == ([], 0.125)


def test_a_checkpoint_of_format_3_is_extended_from_before_its_cut_generation(tmp_path):
    """`jm.run` wrote it, with these arguments and 45 evaluations."""
    path = shutil.copy(FORMAT_1.with_name("format-3") / "cut.npz", tmp_path)
    before, options = jm.load(path), {"trials": 2, "history": 3, "checkpoint": path}
    after = jm.run(jm.suites.two_balls(2), jm.PSO(10), evaluations=100, **options)
    assert (before.evaluations.tolist(), after.evaluations.tolist()) == ([45, 45], [100, 100])
    assert after.generations.tolist() == [9, 9]  # from the cut itself it would take ten
    np.testing.assert_array_equal(after.history.f[:, 0], before.history.f[:, 0])

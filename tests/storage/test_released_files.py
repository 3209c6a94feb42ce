"""What a release stored opens whole, and its checkpoints go on from where they stopped."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from stored_runs import release_04b17ae, release_7da2e80, release_7da2e80_rerouted, release_65f57eb
from stored_runs.release_65f57eb import RUNS

import jaxmeta as jm
from jaxmeta.reporting import page

FORMAT_1 = Path(__file__).parents[1] / "stored" / "format-1"
FORMAT_2 = FORMAT_1.with_name("format-2")
THIRD_RELEASE = FORMAT_1.with_name("04b17ae")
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
    release_65f57eb.calls.clear()
    whole = release_65f57eb.run(name, path)

    assert (whole.algorithm, whole.f.dtype) == (half.algorithm, identity["precision"])
    # Its space has fewer points than the budget, and a repeat costs nothing.
    ends_early = name == "default-labels" and (whole.stop == "repeating").all()
    assert ends_early or (whole.evaluations == identity["budget"]["evaluations"]).all()
    if RUNS[name][0].is_external:
        assert len(release_65f57eb.calls) == (whole.evaluations - half.evaluations).sum()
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
    np.testing.assert_array_equal(release_65f57eb.run(name, path).f, whole.f)


def test_an_old_checkpoint_of_another_run_is_refused(tmp_path):
    path = shutil.copy(FORMAT_1 / "PSO.npz", tmp_path)
    options = {"trials": 2, "seed": 3, "history": 10, "evaluations": 400, "checkpoint": path}
    for algorithm in (None, jm.PSO(10, update="in-turn")):
        with pytest.raises(jm.InputError, match="another run: algorithm"):
            jm.run(release_65f57eb.PLAIN, algorithm, **options)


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


@each_of(release_7da2e80.RUNS)
def test_a_checkpoint_of_format_2_goes_on_from_where_it_stopped(name, tmp_path):
    for file in FORMAT_2.glob(f"{name}.npz*"):
        shutil.copy(file, tmp_path)
    path, (problem, _, budget, _) = tmp_path / f"{name}.npz", release_7da2e80.RUNS[name]
    half = jm.load(path)
    assert set(half.stop) == {"running"}
    whole = release_7da2e80.run(name, path)

    assert (whole.algorithm, whole.f.dtype) == (half.algorithm, half.f.dtype)
    assert (whole.evaluations == budget).all()
    if problem.is_external:
        paid = release_7da2e80.KILLED_AFTER if name == "killed" else half.evaluations.sum()
        assert len(release_7da2e80.calls) == 2 * budget - paid == 2 * budget - len(half.evaluated())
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
    np.testing.assert_array_equal(release_7da2e80.run(name, path).f, whole.f)


@each_of(release_7da2e80_rerouted.RUNS)
def test_a_checkpoint_goes_on_though_its_problem_is_now_searched_otherwise(name, tmp_path):
    path = shutil.copy(FORMAT_2.with_name("format-2-more") / f"{name}.npz", tmp_path)
    begun, whole = jm.load(path), release_7da2e80_rerouted.run(name, path)
    assert (begun.stop, whole.algorithm, whole.evaluations) == ("running", begun.algorithm, 2000)
    np.testing.assert_array_equal(whole.history.f[:, 0], begun.history.f[:, 0])
    assert whole.f < begun.f if whole.objectives == 1 else np.nanmax(whole.standard_error) < 0.1


def test_a_finished_noisy_run_keeps_its_answer_and_takes_a_larger_budget(tmp_path):
    path = shutil.copy(FORMAT_2 / "noisy-finished.npz", tmp_path)
    stored, again = jm.load(path), release_7da2e80.run("noisy-race", path)
    for name in ("x", "f", "standard_error", "evaluations"):
        np.testing.assert_array_equal(getattr(again, name), getattr(stored, name))
    assert (release_7da2e80.run("noisy-race", path, evaluations=1500).evaluations == 1500).all()


@pytest.mark.slow
def test_a_composition_that_began_from_fewer_known_points_goes_on(tmp_path):
    path = shutil.copy(FORMAT_2 / "known.npz", tmp_path)
    before, after = jm.load(path), release_7da2e80.run_from_known(path)
    assert (before.evaluations < 8).all() and (after.evaluations == 8).all()
    assert len(before.evaluated().merge(after.evaluated(), on=["trial", "f1", "f2"])) == len(
        before.evaluated()
    )


def test_results_of_format_2_hold_their_logs_and_fronts():
    logged, front = (jm.load(FORMAT_2 / f"result-{name}.npz") for name in ("log", "front"))
    table = logged.evaluated()
    assert table.groupby("trial")["f"].min().tolist() == logged.f.tolist()
    assert table.groupby("trial").size().tolist() == logged.evaluations.tolist() == [20, 20]
    np.testing.assert_allclose(
        release_65f57eb.FRONT.evaluate(front.fronts[0].x).f, front.fronts[0].f
    )
    assert (front.history.hypervolume[:, -1] > front.history.hypervolume[:, 0]).all()


def test_a_campaign_keeps_what_it_was_told_and_what_it_waits_for(tmp_path):
    path = shutil.copy(FORMAT_2 / "campaign.npz", tmp_path)
    campaign = jm.Campaign(release_7da2e80.LABORATORY, checkpoint=path)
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


def assert_holds(table, stored_csv):
    """Today's table may have more columns than the release's."""
    stored = pd.read_csv(stored_csv)
    pd.testing.assert_frame_equal(table[list(stored)], stored, check_dtype=False, rtol=1e-12)


@pytest.mark.parametrize("name", [*release_04b17ae.RESULTS, "each"])
def test_a_result_of_format_3_reads_as_its_release_read_it(name):
    result = jm.load(THIRD_RELEASE / f"result-{name}.npz")
    assert_holds(result.to_pandas(), THIRD_RELEASE / f"result-{name}.csv")


def test_results_of_format_3_hold_more_than_their_tables():
    def stored(name):
        return jm.load(THIRD_RELEASE / f"result-{name}.npz")

    best = stored("aux").best
    np.testing.assert_allclose(best.aux["parts"], (best.x - 0.3) ** 2)
    wells = stored("optima").optima[0].x
    np.testing.assert_allclose(wells, [[-1.012, 0], [0.987, 0]], atol=1e-3)
    front = stored("front").fronts[0]
    np.testing.assert_allclose(jm.suites.zdt1(3).evaluate(front.x).f, front.f)
    calls = stored("log").evaluated()
    assert len(calls) == 600
    assert calls["f"].isna().tolist() == (calls["x[0]"] > 1.5).tolist()
    each = stored("each")
    np.testing.assert_allclose(each.x, release_04b17ae.CENTRES.clip(-2, 2), atol=0.05)
    assert each[2].best.f == each.f[2]


def test_a_checkpoint_of_many_instances_goes_on(tmp_path):
    path = shutil.copy(THIRD_RELEASE / "each.npz", tmp_path)
    half = jm.load(path)
    whole = release_04b17ae.run_each(path)
    assert set(half.stop) == {"running"}
    assert whole.evaluations.tolist() == [800] * 3
    assert (whole.f <= half.f).all()
    np.testing.assert_allclose(whole.x, release_04b17ae.CENTRES.clip(-2, 2), atol=0.05)


def test_a_checkpoint_goes_on_though_its_problem_has_a_new_name(tmp_path):
    path = shutil.copy(THIRD_RELEASE / "cec2022.npz", tmp_path)
    half = jm.load(path)
    whole = release_04b17ae.run_cec(path)
    assert (half.problem, half.stop, whole.evaluations) == ("F1", "running", 400)
    assert whole.f <= half.f
    np.testing.assert_array_equal(whole.history.f[:, :3], half.history.f[:, :3])


def test_a_killed_run_pays_for_no_call_in_its_journal_again(tmp_path):
    for file in THIRD_RELEASE.glob("killed.npz*"):
        shutil.copy(file, tmp_path)
    journalled = jm.load(tmp_path / "killed.npz").evaluated()
    whole = release_04b17ae.run_killed(tmp_path / "killed.npz")
    assert len(journalled) == release_04b17ae.KILLED_AFTER
    assert len(release_04b17ae.calls) == whole.evaluations.sum() - len(journalled)
    assert whole.evaluations.tolist() == [200, 200]
    assert len(journalled.merge(whole.evaluated())) == len(journalled)


def test_a_campaign_keeps_its_pending_withdrawn_and_mended_rows(tmp_path):
    path = shutil.copy(THIRD_RELEASE / "campaign.npz", tmp_path)
    campaign = jm.Campaign(release_04b17ae.LABORATORY, checkpoint=path)
    assert_holds(campaign.evaluated(), THIRD_RELEASE / "campaign-evaluated.csv")
    assert_holds(campaign.to_pandas(), THIRD_RELEASE / "campaign-pending.csv")
    np.testing.assert_array_equal(campaign.evaluated()["f"], [0.25, 0.5, 0.75, np.nan])

    campaign.tell(pd.read_csv(THIRD_RELEASE / "campaign-pending.csv").assign(f=0.125))
    assert (campaign.pending, campaign.best.f) == ([], 0.125)
    campaign.ask()
    used = pd.read_csv(THIRD_RELEASE / "campaign-sheet.csv")["id"]
    assert campaign.to_pandas()["id"].item() not in set(used)


@pytest.mark.parametrize("name", ["study", "compared"])
def test_a_folder_of_format_2_opens_with_its_own_labels(name):
    found = jm.load_study(THIRD_RELEASE / name)
    assert_holds(found.to_pandas(), THIRD_RELEASE / name / "trials.csv")
    assert found.problems[2:] == ["F1", "g06"]


def test_a_study_with_short_labels_runs_only_its_missing_cell(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "MOST_PLOTTED_PROBLEMS", 0)
    folder = shutil.copytree(THIRD_RELEASE / "study", tmp_path / "study")
    next(folder.glob("cells/f1-instance-2*")).unlink()
    lines = []
    again = jm.run_study(THIRD_RELEASE / "study.toml", folder, log=lines.append)
    assert lines[0] == "3 of 4 cells are done already"
    assert again.problems == ["f1 instance=1", "f1 instance=2", "F1", "g06"]
    assert again["F1", "DE"].seconds == jm.load_study(THIRD_RELEASE / "study")["F1", "DE"].seconds

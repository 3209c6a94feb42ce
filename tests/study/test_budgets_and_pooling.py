"""Means, signed ranks, smaller budgets, pooled instances and sweeps over several problems."""

import numpy as np
import pytest
import scipy.stats
from matplotlib.figure import Figure

import jaxmeta as jm
from jaxmeta.reporting import latex, layouts

PAIR = {"usual": jm.DE(10), "wild": jm.DE(10, scale=1.5)}
STUDY = """
trials = 4
evaluations = 600
at = [200]
problems = [{ use = "bbob", number = [1, 8], dim = 2, grid = { instance = [1, 2, 3] } }]
algorithms = [{ use = "DE", population = 10, grid = { scale = [0.6, 1.5] } }]
"""


def titled(comparison):
    return {table.title: table for table in layouts.tables(comparison, on_a_page=True)}


@pytest.mark.parametrize("size", [3, 12, 30, 80])
@pytest.mark.parametrize("digits", [0, 9])
def test_signed_rank_is_scipys_with_and_without_ties(size, digits):
    a, b = np.random.default_rng(size).normal(size=(2, size)).round(digits)
    b += 1
    ours, theirs = jm.stats.signed_rank(a, b), scipy.stats.wilcoxon(a, b)
    assert (ours.p, min(ours.better, ours.worse)) == pytest.approx(
        (theirs.pvalue, theirs.statistic)
    )
    assert jm.stats.signed_rank(-a, -b, maximize=True) == ours


def test_signed_rank_with_failures():
    assert jm.stats.signed_rank([1, 5, np.nan, np.inf], [2, 3, 0, np.nan])[1:] == (1, 5)
    assert jm.stats.signed_rank([1, 2], [1, 2]) == (1, 0, 0)
    with pytest.raises(jm.InputError, match="pairs"):
        jm.stats.signed_rank([1], [1, 2])


@pytest.mark.parametrize(
    ("problem", "algorithm", "measure"),
    [
        (jm.suites.two_balls(2), jm.DE(10), "f"),
        (jm.Problem(lambda x: -x @ x, jm.Real(-5, 5, 2), maximize=True), jm.DE(10), "f"),
        (jm.suites.zdt1(3), jm.NSGA2(10), "igd"),
    ],
)
def test_a_smaller_budget_gives_what_a_shorter_run_does(problem, algorithm, measure):
    long, short = (
        jm.compare(problem, algorithm, trials=4, evaluations=n, record=["front"])
        for n in (600, 100)
    )
    columns = [measure, "violation", "feasible", "evaluations", "generations", "status"]
    assert long.at(evaluations=100).to_pandas()[columns].equals(short.to_pandas()[columns])
    assert long.at(evaluations=105).to_pandas()[columns].equals(short.to_pandas()[columns])
    assert long.at(evaluations=10**6).summary().equals(long.summary())
    assert "4 trials of 100 evaluations" in " ".join(repr(long.at(evaluations=100)).split())


def test_what_was_not_recorded_is_not_made_up(tmp_path, without_plots):
    found = jm.compare(jm.suites.sphere(2), [jm.DE(10), jm.DE(50)], trials=4, evaluations=200)
    found.at(evaluations=20).report(tmp_path)
    assert jm.load_study(tmp_path).summary()["feasible"].tolist() == [4, 0]
    with pytest.raises(jm.InputError, match="records begin at 10"):
        found.at(evaluations=5)
    with pytest.raises(jm.InputError, match="record="):
        jm.compare(jm.suites.zdt1(3), jm.NSGA2(10), trials=4, evaluations=600).at(evaluations=100)


def test_a_study_pools_instances_and_reports_smaller_budgets(write, tmp_path, without_plots):
    found = jm.run_study(write(STUDY), tmp_path / "out")
    assert len(found.problems) == 6
    pooled, trials = found.pooled(), found.to_pandas()
    assert pooled.problems == ["f1 (3 instances)", "f8 (3 instances)"]
    errors = trials.groupby([trials["problem"].str[:2], "algorithm"])["error"]
    for name in ("median", "mean", "std"):
        np.testing.assert_allclose(pooled.summary()[name], errors.agg(name), 1e-9)
    medians = errors.median().unstack().to_numpy()
    assert pooled.ranks()["p_signed_rank"][1] == scipy.stats.wilcoxon(*medians.T).pvalue
    tables = titled(jm.load_study(tmp_path / "out"))
    assert list(tables) == ["study", "Means", "Ranks", "study, at 200 evaluations"]
    mean, spread = map(float, tables["Means"].rows[2][2].split(" ± "))
    assert (mean, spread) == pytest.approx((errors.mean().iloc[3], errors.std().iloc[3]), 0.05)
    assert (
        "12 trials of 200 evaluations; less is better" in tables["study, at 200 evaluations"].note
    )
    assert r"$\pm$" in (tmp_path / "out" / "tables.tex").read_text("utf-8")


def test_a_study_of_fronts_is_told_what_to_record_before_it_runs(write, tmp_path):
    with pytest.raises(jm.InputError, match="add record"):
        jm.run_study(write('at = 100\nproblems = [{ use = "zdt1" }]'), tmp_path / "out")


def test_a_cell_with_no_feasible_trial_gives_its_violation():
    problem = jm.Problem(lambda x: x[0], jm.Real(0, 1, 2), ineq=lambda x: 0 * x[0] + 0.25)
    tables = titled(jm.compare(problem, PAIR, trials=4, generations=3))
    assert tables["Comparison"].rows[1][1] == "n/a [4 failed, violation 0.25]"
    assert "violation $0.25$" in latex.document([tables["Means"]])


def test_a_sweep_over_problems_shows_which_setting_matters():
    problems = [jm.suites.sphere(2), jm.suites.rosenbrock(2)]
    grid = {"scale": [1.9, 0.6], "crossover_rate": [0.9, 0.901]}
    found = jm.sweep(problems, jm.DE(10), grid, trials=6, generations=60)
    alone = jm.run(problems[1], jm.DE(10), trials=6, generations=60)
    np.testing.assert_allclose(found["rosenbrock", found.algorithms[2]].f, alone.f, 1e-3, 1e-9)
    axes = jm.plot.sensitivity(found, ax=Figure().add_subplot())
    scale, rate = (line.get_ydata() for line in axes.lines if line.get_marker() == "o")
    trials = found.to_pandas()
    shares = (trials.groupby("problem")["f"].rank() - 1) / 23
    np.testing.assert_allclose(scale, shares.groupby(trials["scale"]).mean())
    assert np.ptp(rate) < 0.1 < np.ptp(scale)
    with pytest.raises(jm.InputError, match="needs a sweep"):
        jm.plot.sensitivity(jm.compare(problems[0], PAIR, trials=4, generations=3))

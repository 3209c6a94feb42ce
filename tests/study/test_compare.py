"""`compare` and `sweep`, and their tables."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.figure import Figure

import jaxmeta as jm
from jaxmeta.analysis.measures import Cell, Judging

SPHERE = jm.suites.sphere(2)
GOOD, STUCK = jm.DE(population=10), jm.DE(population=10, scale=0)


@pytest.fixture(scope="module")
def comparison():
    problems = {"first": SPHERE, "second": SPHERE}
    algorithms = {"good": GOOD, "stuck": STUCK, "same": GOOD}
    return jm.compare(problems, algorithms, trials=12, generations=40, seed=5, success=1e-3)


def test_each_cell_is_the_plain_run(comparison):
    alone = jm.run(SPHERE, STUCK, trials=12, generations=40, seed=5)
    np.testing.assert_array_equal(comparison["second", "stuck"].f, alone.f)
    frame = comparison.to_pandas()
    assert len(frame) == 6 * 12 and list(frame)[:4] == ["problem", "algorithm", "trial", "f"]
    assert frame.query("problem == 'first' and algorithm == 'stuck'").f.tolist() == list(alone.f)


def test_summary_holds_the_samples_statistics(comparison):
    row, f = comparison.summary().iloc[0], comparison["first", "good"].f
    expected = [
        *np.percentile(f, [0, 25, 50, 75, 100]),
        f.mean(),
        f.std(ddof=1),
        np.mean(f <= 1e-3),
    ]
    names = ["best", "q1", "median", "q3", "worst", "mean", "std", "success_rate"]
    np.testing.assert_allclose(row[names].tolist(), expected)
    assert row.median_low <= row["median"] <= row.median_high


def test_significance_and_ranks(comparison):
    tests = comparison.significance()
    assert tests.outcome.tolist() == ["loss", "tie"] * 2
    p = scipy.stats.mannwhitneyu(*(comparison["first", a].f for a in ("good", "stuck"))).pvalue
    assert (tests.p[0], tests.p_holm[0]) == pytest.approx((p, 4 * p))
    assert set(comparison.significance("stuck").outcome) == {"win"}
    assert set(comparison.significance(measure="evaluations").outcome) == {"tie"}
    ranks = comparison.ranks()
    assert ranks.mean_rank.tolist() == [1.5, 3, 1.5] and ranks.loss.tolist() == [0, 2, 0]
    assert "0 / 0 / 2" in repr(comparison) and "<td>0 / 0 / 2</td>" in comparison._repr_html_()


def test_plots_of_several_problems_need_one_named(comparison):
    with pytest.raises(jm.InputError, match="first, second"):
        jm.plot.convergence(comparison)
    ax = jm.plot.convergence(comparison, problem="second", ax=Figure().add_subplot())
    assert (ax.get_title(), len(ax.lines)) == ("second", 3)


def test_runs_cannot_share_a_checkpoint(tmp_path):
    with pytest.raises(jm.InputError, match="unknown option 'checkpoint'"):
        jm.compare(SPHERE, [GOOD, STUCK], checkpoint=tmp_path / "run")


def test_iohanalyzer_export_holds_each_improvement(comparison, tmp_path):
    comparison.to_iohanalyzer(tmp_path / "runs.csv")
    frame = pd.read_csv(tmp_path / "runs.csv", converters={"raw_y": float})
    assert frame.groupby(["function_id", "algorithm_name", "run_id"]).ngroups == 6 * 12
    run = frame.query("function_id == 'first' and algorithm_name == 'good' and run_id == 3")
    history = comparison["first", "good"].history
    assert set(run.raw_y) == set(history.f[2]) and set(run.dimension) == {2}
    assert run.evaluations.is_monotonic_increasing and run.evaluations.iloc[-1] == 410
    at = np.searchsorted(history.evaluations[2], run.evaluations)
    np.testing.assert_array_equal(run.raw_y, history.f[2, at])


def test_iohanalyzer_finds_every_run_at_every_count_of_evaluations(comparison, tmp_path):
    comparison.to_iohanalyzer(tmp_path / "runs.csv")
    frame = pd.read_csv(tmp_path / "runs.csv", converters={"raw_y": float})
    for key, runs in frame.groupby(["function_id", "algorithm_name"]):
        side_by_side = runs.pivot(index="evaluations", columns="run_id", values="raw_y").to_numpy()
        assert not np.isnan(side_by_side).any()
        np.testing.assert_array_equal(side_by_side[-1], comparison[key].f)


def test_every_pair_is_checked_before_the_first_runs(compiled):
    with pytest.raises(jm.InputError, match="NSGA2 cannot take"):
        jm.compare(SPHERE, [jm.DE(population=17), jm.NSGA2()], generations=1)
    assert not compiled


def test_several_objectives_are_judged_in_the_users_sign(tmp_path, without_plots):
    problem = jm.Problem(
        lambda x: [x[0], jnp.sqrt(x[0]) - x[1:].sum()], jm.Real(0, 1, 8), maximize=(False, True)
    )
    algorithms = [jm.NSGA2(population=12, crossover_rate=0, mutation_rate=0)]
    algorithms.append(jm.NSGA2(population=12, mutation_rate=0.2))
    found = jm.compare(problem, algorithms, trials=8, generations=30, reference_point=[1, -8])
    result = found["problem", "NSGA2 (2)"]
    frame = found.to_pandas().query("algorithm == 'NSGA2 (2)'")
    np.testing.assert_allclose(frame.hypervolume, jm.indicators.hypervolume(result, [1, -8]))
    pooled = jm.indicators.pooled_front(*found.values())
    np.testing.assert_allclose(frame.igd, jm.indicators.igd(result, pooled))
    for measure in ("hypervolume", "igd"):
        assert found.significance(measure=measure).outcome.tolist() == ["win"]
    found.report(tmp_path)
    pd.testing.assert_frame_equal(jm.load_study(tmp_path).summary(), found.summary())
    with pytest.raises(jm.InputError, match="one objective"):
        found.to_iohanalyzer(tmp_path / "runs.csv")


def test_sweep_compiles_what_one_run_does_and_equals_the_plain_runs(compiled):
    grid = {"scale": np.linspace(0.2, 0.9, 6), "crossover_rate": [0.1, 0.9]}
    algorithm = jm.DE(population=11)
    found = jm.sweep(SPHERE, algorithm, grid, trials=2, generations=10)
    for_sweep = len(compiled)
    row = found.summary().iloc[-2]
    assert (len(found), row.scale, row.crossover_rate) == (12, 0.9, 0.1)
    # As many trials as the sweep had in all, so that the same program serves.
    alone = jm.run(
        SPHERE, algorithm.replace(scale=0.9, crossover_rate=0.1), trials=24, generations=10
    )
    assert 0 < for_sweep == len(compiled) < 6
    np.testing.assert_array_equal(found["sphere", row.algorithm].f, alone.f[:2])


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"population": [10, 20]}, "jm.compare"),
        ({"scael": [0.5]}, "did you mean 'scale'"),
        ({"scale": 0.5}, "list of values"),
        ({"scale": [-1]}, "at least 0"),
        ({"scale": range(101), "crossover_rate": [0.5] * 100}, "limit is 10,000"),
    ],
)
def test_bad_sweeps_are_named(grid, message):
    with pytest.raises(jm.InputError, match=message):
        jm.sweep(SPHERE, GOOD, grid)


@pytest.mark.parametrize("measure", ["f", "error", "time_to_feasible", "violation"])
def test_infeasible_trials_rank_by_their_violation_under_every_measure(comparison, measure):
    def failing(least):
        result = comparison["first", "good"]
        return Cell(dataclasses.replace(result, violation=least + np.arange(12.0), constraints=1))

    cells = {"p": {"far": failing(100), "near": failing(1)}}
    found = jm.Comparison(cells, {"p": Judging(rank_by=measure)})
    assert found.significance()[["effect", "outcome"]].values.tolist() == [[1, "win"]]
    assert found.ranks()["mean_rank"].tolist() == [2, 1]

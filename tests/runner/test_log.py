"""Every evaluation is kept, none is paid for twice, and earlier ones are of use."""

import itertools
import json
import shutil
import subprocess
import time

import moocore
import numpy as np
import pandas as pd
import pytest
from rounding import assert_close
from runner import examples
from runner.examples import DE, TESTS, assert_same_bits, python

import jaxmeta as jm
from jaxmeta.host import logbook
from jaxmeta.reporting.exports import write_csv

SMALL = jm.ModelSearch(memory=48)
SPACE = {
    "材料": jm.Choice(["=oak", "NA", "鋼, 薄"]),
    "layers": jm.Integer(1, 6),
    "rate": jm.Real(1e-3, 10, log=True),
}
calls = []


def design(x):
    calls.append(tuple(x.values()))
    price = {"=oak": 1.0, "NA": 3.0, "鋼, 薄": 2.0}[x["材料"]]
    if x["layers"] == 5:
        return None
    return jm.Evaluation(price + x["layers"] + np.log(x["rate"]) ** 2, ineq=2 - x["layers"])


DESIGN = jm.Problem(jm.external(design, outputs=jm.Evaluation(1, 1)), SPACE)


@pytest.fixture(autouse=True)
def no_calls_yet():
    calls.clear()


def test_the_table_lists_each_call_with_its_values(tmp_path):
    result = jm.run(DESIGN, DE, evaluations=50, trials=2)
    table = result.evaluated()
    variables = ["x.layers", "x.rate", "x.材料"]
    assert list(table) == ["trial", *variables, "f", "ineq", "feasible", "status", "seconds"]
    assert sorted(map(tuple, table[variables].values)) == sorted(calls)
    assert table.trial.tolist() == [0] * 50 + [1] * 50
    good = table[table.status == "ok"]
    assert (good.ineq == 2 - good["x.layers"]).all() and (good["x.layers"] != 5).all()
    assert good[good.feasible].groupby("trial").f.min().tolist() == result.f.tolist()
    result.save(tmp_path / "a.npz")
    pd.testing.assert_frame_equal(jm.load(tmp_path / "a.npz").evaluated(), table)


def test_a_traced_problem_keeps_its_points_on_request():
    with pytest.raises(jm.InputError, match=r'record=\["evaluated"\]'):
        examples.run(generations=5).evaluated()
    result = examples.run(evaluations=50, record=["evaluated"])
    table = result.evaluated()
    x = table[["x[0]", "x[1]", "x[2]"]].to_numpy()
    assert len(x) == 250
    assert_close(table.f, ((x - 1) ** 2).sum(axis=1))
    assert_close(result.x, examples.run(evaluations=50).x)


def test_past_the_limit_of_size_the_run_goes_on(monkeypatch):
    whole = jm.run(DESIGN, DE, evaluations=90)
    monkeypatch.setattr(logbook, "MAX_BYTES", 5000)
    with pytest.warns(UserWarning, match=r"keeps its first 2\d evaluations"):
        cut = jm.run(DESIGN, DE, evaluations=90)
    assert 20 <= len(cut.evaluated()) < 30 and (cut.f, cut.evaluations) == (whole.f, 90)


def grid(x):
    calls.append(tuple(x))
    return x[0] + x[1] * x[2] / 9, (9 - x[0]) ** 2 + (x[1] - 4) ** 2 + (x[2] - 6) ** 2


@pytest.mark.parametrize(("options", "noisy"), [({}, None), ({"cache": False}, None), ({}, True)])
def test_no_point_is_paid_for_twice_and_the_front_is_of_all_points(options, noisy):
    problem = jm.Problem(jm.external(grid, outputs=2, **options), jm.Integer(0, 9, 3), noisy=noisy)
    result = jm.run(problem, jm.NSGA2(10), evaluations=150)
    assert len(calls) == result.evaluations[0] == 150
    assert (len(set(calls)) == 150) == (not options and not noisy)
    if noisy:  # then a single call proves nothing, and the front is of points measured again
        np.testing.assert_allclose(result.fronts[0].f, [grid(x) for x in result.fronts[0].x])
        return
    f = np.unique(result.evaluated()[["f1", "f2"]], axis=0)
    np.testing.assert_array_equal(result.fronts[0].f, f[moocore.is_nondominated(f)])
    assert len(result.fronts[0]) > 10


@pytest.mark.slow
@pytest.mark.optimised
def test_a_run_ends_when_the_space_is_used_up():
    space = {"a": jm.Integer(0, 4), "b": jm.Choice([0.5, 2, 7]), "c": jm.Binary(1)}
    problem = jm.Problem(jm.external(lambda x: calls.append(1) or x["a"] - x["b"]), space)
    result = jm.run(problem)
    assert (len(calls), result.stop[0], result.best.f) == (30, "exhausted", -7)
    assert len(result.evaluated().drop_duplicates(["x.a", "x.b", "x.c[0]"])) == 30


def test_a_search_that_only_repeats_itself_ends_or_gives_way():
    problem = jm.Problem(jm.external(lambda x: float(x @ x)), jm.Real(-1, 1, 2))
    stuck = jm.DE(9, scale=0.0, crossover_rate=1.0)
    result = jm.run(problem, stuck, evaluations=200)
    assert (result.stop[0], result.evaluations[0]) == ("repeating", 9)
    assert jm.run(problem, jm.Portfolio([stuck, DE]), evaluations=200).evaluations[0] == 200


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [DE, pytest.param(SMALL, marks=pytest.mark.optimised)])
def test_files_as_a_kill_leaves_them_resume_to_the_same_run(algorithm, tmp_path):
    moments, live = set(np.random.default_rng(0).choice(40, 8).tolist()) | {0}, tmp_path / "live"

    def simulate(x):
        if len(calls) in moments and not (tmp_path / str(len(calls))).exists():
            shutil.copytree(live, tmp_path / str(len(calls)))
        return design(x)

    function = jm.external(simulate, outputs=jm.Evaluation(1, 1), version=1)
    options = {"problem": jm.Problem(function, SPACE), "algorithm": algorithm, "evaluations": 40}
    whole, made = jm.run(**options, checkpoint=live / "run.npz"), calls.copy()
    assert [path.name for path in live.iterdir()] == ["run.npz"]
    for moment in moments:
        path = tmp_path / str(moment) / "run.npz"
        with open(f"{path}.journal", "ab") as journal:
            journal.write(b'[39, "", 0, [1.0, 0.')
        so_far = jm.load(path)
        assert len(so_far.evaluated()) == so_far.evaluations[0] == moment
        calls.clear()
        assert_same_bits(jm.run(**options, checkpoint=path), whole)
        assert calls == made[moment:]


def test_calls_that_are_never_proposed_again_are_taken_from_the_budget(tmp_path):
    def simulate(x):
        if len(calls) == 5:
            shutil.copytree(tmp_path / "live", tmp_path / "killed", dirs_exist_ok=True)
        calls.append(x)
        return float(x @ x)

    problem = jm.Problem(jm.external(simulate, version=1), jm.Real(-1, 1, 2))
    jm.run(problem, DE, evaluations=40, checkpoint=tmp_path / "live" / "run.npz")
    journal = tmp_path / "killed" / "run.npz.journal"
    heading, *rows = map(json.loads, journal.read_text().splitlines())
    for row in rows:  # as if another release had drawn other points
        row[3] = [code / 2 for code in row[3]]
    journal.write_text("".join(f"{json.dumps(line)}\n" for line in (heading, *rows)))
    result = jm.run(problem, DE, evaluations=40, checkpoint=journal.with_suffix(""))
    assert (len(calls), len(result.evaluated()), result.stop[0]) == (40 + 35, 40, "budget")


KILLED = """
import time, jaxmeta as jm
def simulate(x):
    print("began", flush=True)
    time.sleep(0.02)
    print(x.tobytes().hex(), flush=True)
    return float(x @ x)
problem = jm.Problem(jm.external(simulate), jm.Real(-1, 1, 3))
jm.run(problem, examples.DE, evaluations=200, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
@pytest.mark.usefixtures("programs_on_disk")
def test_a_run_killed_at_15_random_moments_repeats_no_recorded_call(tmp_path):
    path, recorded = tmp_path / "run.npz", set()
    for delay in [*np.random.default_rng(0).uniform(0, 0.15, 15), None]:
        with python(KILLED, path, stdout=subprocess.PIPE, text=True) as child:
            child.stdout.readline()
            if delay is not None:
                time.sleep(delay)
                child.kill()
            ended = [line for line in child.stdout.read().split() if line != "began"]
        assert not recorded & set(ended)
        recorded = {x.tobytes().hex() for x in jm.load(path).evaluated().iloc[:, 1:4].to_numpy()}
        assert set(ended[:-1]) <= recorded
    problem = jm.Problem(jm.external(lambda x: float(x @ x)), jm.Real(-1, 1, 3))
    assert_same_bits(jm.load(path), jm.run(problem, DE, evaluations=200))


def test_the_journal_of_a_deleted_checkpoint_is_not_used(tmp_path):
    path, kept = tmp_path / "run.npz", tmp_path / "kept"

    def copy(so_far):
        shutil.copy(f"{path}.journal", kept)

    jm.run(DESIGN, DE, evaluations=20, checkpoint=path, callback=copy)
    path.unlink()
    shutil.copy(kept, f"{path}.journal")
    jm.run(DESIGN, DE, evaluations=20, checkpoint=path)
    assert len(calls) == 40


@pytest.mark.optimised
def test_a_larger_budget_makes_only_the_further_calls(tmp_path):
    options = {"algorithm": SMALL, "checkpoint": tmp_path / "run.npz"}
    for budget in (20, 30, 40, 40):
        result = jm.run(DESIGN, evaluations=budget, **options)
        assert len(calls) == len(result.evaluated()) == result.history.evaluations[0, -1] == budget
    assert jm.run(DESIGN, **options).evaluations[0] == 40
    assert result.best == jm.run(DESIGN, SMALL, evaluations=40).best


def test_a_larger_budget_goes_on_from_a_compiled_runs_last_state(tmp_path):
    examples.run(generations=20, checkpoint=tmp_path / "run.npz")
    longer = examples.run(generations=50, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(longer.x, examples.run(generations=50).x)
    assert (np.diff(longer.history.generation[0]) > 0).all()


def test_a_larger_budget_takes_a_noisy_run_back_to_its_search(tmp_path):
    problem = jm.Problem(jm.external(lambda x: float(x @ x)), jm.Real(-1, 1, 2), noisy=True)
    first, second = (
        jm.run(problem, DE, evaluations=n, checkpoint=tmp_path / "run.npz") for n in (60, 400)
    )
    assert second.f < first.f / 100 and second.evaluations[0] == 400


@pytest.mark.float64
def test_a_checkpoint_of_format_1_takes_a_larger_budget(tmp_path):
    path = shutil.copy(TESTS / "stored" / "checkpoint-v1.npz", tmp_path)
    again = shutil.copy(path, tmp_path / "again.npz")
    result = examples.run(generations=20, seed=7, history=3, checkpoint=path)
    for generations in (12, 20):
        in_parts = examples.run(generations=generations, seed=7, history=3, checkpoint=again)
    assert result.generations.tolist() == [20] * 5
    assert_close(result.x, in_parts.x)


@pytest.mark.parametrize("algorithm", [DE, pytest.param(SMALL, marks=pytest.mark.optimised)])
def test_known_points_cost_nothing_and_can_be_the_answer(algorithm, tmp_path):
    earlier = jm.run(DESIGN, DE, evaluations=40).evaluated()
    earlier.loc[earlier.index[-1], ["f", "ineq"]] = -5.0, 0.0
    write_csv(earlier, tmp_path / "earlier.csv")
    before = set(calls)
    calls.clear()
    result = jm.run(DESIGN, algorithm, evaluations=7, known=tmp_path / "earlier.csv")
    assert len(calls) == result.evaluations[0] == 7 and not before & set(calls)
    assert (result.best.f, result.best.x["rate"]) == (-5, earlier["x.rate"].iloc[-1])
    assert result.history.f[0, 0] == -5
    assert (result.evaluated().status == "known").tolist() == [True] * 40 + [False] * 7


@pytest.mark.slow
def test_known_points_teach_the_model():
    points = itertools.product(["=oak", "NA", "鋼, 薄"], [1, 3, 6], [0.01, 0.2, 3, 9])
    rows = [dict(zip(SPACE, point, strict=True)) for point in points]
    known = [row | {"f": design(row).f, "ineq": design(row).ineq} for row in rows]
    assert jm.run(DESIGN, SMALL, evaluations=6, known=known).best.f < 3.05


def test_known_points_serve_a_traced_problem_and_belong_to_its_checkpoint(tmp_path):
    known = pd.DataFrame({"x1": [0.5], "x2": [0.5], "x3": [1], "f": [0.5], "ineq": [0]})
    options = {"evaluations": 20, "checkpoint": tmp_path / "run.npz", "record": ()}
    result = examples.run(known=known, **options)
    assert (result.f == 0.5).all() and (result.evaluations == 20).all()
    with pytest.raises(jm.InputError, match="another run: known was"):
        examples.run(known=known.assign(f=0.4), **options)


def test_a_known_point_without_a_value_is_a_failure_and_is_not_computed():
    known = [{"x1": 0.5, "x2": 0.5, "x3": 1, "f": None, "ineq": 0}]
    result = examples.run(known=known, evaluations=20, record=())
    rows = result.evaluated()
    assert rows.f[rows.status == "known"].isna().all() and (result.f > 0.5).all()

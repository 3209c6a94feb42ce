"""`tune`, its scores, and tuning inside a study."""

import dataclasses
import sys

import numpy as np
import pytest

import jaxmeta as jm
from jaxmeta.results.history import History
from jaxmeta.study import scores
from jaxmeta.study.studyfile import read_study
from jaxmeta.study.tuning import Tuned

SPHERE, POOR = jm.suites.sphere(2), jm.DE(population=10, scale=0.02, crossover_rate=0.1)
EFFORT = {"generations": 40, "batch": 4, "trials": 3}


def test_tuning_beats_the_untuned_and_more_candidates_compile_nothing(compiled):
    jm.tune(SPHERE, POOR, candidates=1, fresh_trials=12, **EFFORT)
    assert len(compiled) < 6
    compiled.clear()
    tuned = jm.tune(SPHERE, POOR, candidates=200, fresh_trials=12, **EFFORT)
    assert not compiled
    assert len(tuned.candidates) == 200 and tuned.score < tuned.untuned_score
    assert tuned.algorithm == POOR.replace(**tuned.settings)
    assert tuned.results["sphere"].seed not in (0, 1)
    runs = [jm.run(SPHERE, a, trials=12, generations=40, seed=99) for a in (tuned.algorithm, POOR)]
    test = jm.stats.rank_sum(*runs)
    assert test.p < 0.01 and test.effect > 0.9


def test_given_ranges_are_kept_on_several_problems():
    settings = {"scale": (0.3, 0.4, "log")}
    tuned = jm.tune([SPHERE] * 2, POOR, settings=settings, candidates=6, score="final", **EFFORT)
    assert list(tuned.candidates) == ["scale", "score"] and len(tuned.results) == 2
    assert tuned.candidates.scale.between(0.3, 0.4).all()
    assert tuned.algorithm.crossover_rate == POOR.crossover_rate


def test_scores_of_a_worked_curve():
    run = jm.run(SPHERE, POOR, trials=12, evaluations=30)

    def with_curve(f, violation=0.0):
        series = {"f": np.array([f]), "violation": np.full((1, 3), violation)}
        return dataclasses.replace(
            run, history=History(series | {"evaluations": np.array([[10, 20, 30]])})
        )

    result = with_curve([100.0, 10, 1])
    found = {name: scores.scorer(name, result, relative=False) for name in scores.SCORES}
    assert found["final"](result) == 1
    assert found["area"](result) == pytest.approx((100 + 55 + 5.5) / 3)
    assert found["log_area"](result) == pytest.approx((2 + 1.5 + 0.5) / 3)
    for score in found.values():
        assert score(result) < score(with_curve([0.0] * 3, 1)) < score(with_curve([0.0] * 3, 2))


@pytest.mark.parametrize(
    "algorithm",
    [
        jm.DE(scale=1 / 3, constraints=jm.Penalty()),
        jm.RPDE(),
        jm.GA(discretize="sd"),
        jm.PSO(),
        jm.PlasticEA.preset("schwefel"),
        jm.SA(),
        jm.SplitSA(),
        jm.SAASV(),
        jm.CMAES(),
        jm.LSHADE(),
        jm.EpsilonDE(),
        jm.NSGA2(),
        jm.DPMOGA(aspiration=[1, 2]),
        jm.DCScheme(),
        jm.default_algorithm(SPHERE),
        jm.default_algorithm(jm.suites.two_balls()),
    ],
    ids=lambda algorithm: algorithm.label(),
)
def test_to_toml_reads_back_as_the_same_algorithm(algorithm, write):
    text = repr(Tuned(algorithm, {}, 0, 1, {}, None))
    (entry,) = read_study(write(f'[[problems]]\nuse = "sphere"\n{text}')).algorithms.values()
    assert entry.algorithm.describe() == algorithm.describe()


TUNED_STUDY = """
trials = 12
generations = 40
problems = [{ use = "sphere", dim = 2 }]
[[algorithms]]
use = "DE"
population = 10
scale = 0.02
tune = { settings = { scale = [0.5, 0.9] }, candidates = 4, batch = 4, trials = 3 }
"""


def test_study_tunes_once_and_again_when_the_table_changes(write, tmp_path, without_plots):
    def run(text):
        lines = []
        found = jm.run_study(write(text), tmp_path / "out", log=lines.append)
        return found["sphere", "DE"].settings["scale"], lines[0]

    scale, line = run(TUNED_STUDY)
    assert 0.5 <= scale <= 0.9 and line.startswith("tuned DE")
    assert run(TUNED_STUDY) == (scale, "1 of 1 cells are done already")
    assert run(TUNED_STUDY.replace("0.5, 0.9", "0.2, 0.3"))[0] <= 0.3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"settings": ["population"]}, "changes the program's shape"),
        ({"settings": {"scale": (1, 0)}}, "low < high"),
        ({"settings": {"crossover_rate": (0, 2)}}, "between 0 and 1"),
        ({"score": "fnal"}, "did you mean 'final'"),
        ({"candidates": 0}, "candidates must be at least 1"),
        ({"generation": 5}, "did you mean 'generations'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(jm.InputError, match=message):
        jm.tune(SPHERE, POOR, **arguments)


def test_without_optuna_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "optuna", None)
    with pytest.raises(ImportError, match="pip install optuna"):
        jm.tune(SPHERE, POOR)


def test_infeasible_fronts_score_by_their_violation():
    feasible = jm.run(jm.suites.zdt1(2), jm.NSGA2(8), generations=1)
    near, far = (dataclasses.replace(feasible, violation=np.array([v])) for v in (1.0, 2.0))
    score = scores.scorer("final", feasible, relative=True)
    assert score(feasible) < score(near) < score(far)

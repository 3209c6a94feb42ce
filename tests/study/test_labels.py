"""How the numbered suites' problems are labelled, and that earlier labels still find them."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxmeta as jm
from jaxmeta.study.comparison import problems_by_label
from jaxmeta.study.studyfile import read_study
from jaxmeta.suites.labels import short_name

PAIR = {"usual": jm.DE(10), "wild": jm.DE(10, scale=1.5)}
BUDGET = {"trials": 2, "evaluations": 100, "history": 3}


@pytest.mark.parametrize(
    ("arguments", "labels"),
    [
        ([(1, 2, 1), (2, 5, 3)], ["f1", "f2"]),
        ([(1, 2, 4), (1, 2, 7), (2, 2, 4)], ["f1 instance=4", "f1 instance=7", "f2"]),
        ([(1, 2, 1), (1, 5, 1)], ["f1 dim=2", "f1 dim=5"]),
        ([(1, 2, 1), (1, 5, 2)], ["f1 dim=2 instance=1", "f1 dim=5 instance=2"]),
        ([(1, 2, 1), (1, 2, 1)], ["f1", "f1 (2)"]),
    ],
)
def test_bbob_problems_are_labelled_by_what_differs(arguments, labels):
    assert list(problems_by_label(jm.suites.bbob(*own) for own in arguments)) == labels


def test_a_users_own_name_is_kept():
    problems = [jm.suites.bbob(1, 2, instance).renamed("f1") for instance in (1, 2)]
    assert list(problems_by_label(problems)) == ["f1", "f1 (2)"]


def test_a_bbob_name_can_be_sent_to_a_worker():
    name = pickle.loads(pickle.dumps(jm.suites.bbob(3, 2, 7).name))
    assert (name, name.parameters) == ("f3", {"dim": 2, "instance": 7})


@pytest.fixture(scope="module")
def found():
    problems = [jm.suites.bbob(1, 2, instance) for instance in (4, 7)]
    return jm.compare([*problems, jm.suites.cec2022(1)], PAIR, **BUDGET)


def test_compare_pools_instances_as_a_study_does(found):
    assert found.problems == ["f1 instance=4", "f1 instance=7", "CEC2022 F1 dim=10"]
    pooled = found.pooled()
    assert pooled.problems == ["f1 (2 instances)", "CEC2022 F1 dim=10"]
    assert pooled.ranks()["problems"].tolist() == [2, 2]
    parts = [found[label, "wild"] for label in found.problems[:2]]
    errors = np.concatenate([part.f - part.optimum for part in parts])
    np.testing.assert_allclose(pooled["f1 (2 instances)", "wild"].f, errors)
    assert "f1 (2 instances)" in repr(found)


@pytest.mark.parametrize(("former", "place"), [("f1", 0), ("f1 (2)", 1), ("F1", 2)])
def test_a_label_of_an_earlier_release_finds_its_problem(found, former, place):
    result = found[found.problems[place], "usual"]
    assert found[former, "usual"] is result
    assert found.on_problem(former)["usual"] is result
    assert found.at(evaluations=100)[former, "usual"].optimum == result.optimum
    assert not found.more_is_better(former)
    assert len(found.trial_ranks(former, list(PAIR))) == 2
    axes = jm.plot.ecdf(found, problem=former, ax=Figure().add_subplot())
    assert axes.get_title() == result.problem


def test_a_label_that_no_release_gave_is_unknown(found):
    assert ("f1 (3)", "usual") not in found
    with pytest.raises(jm.InputError, match="F2"):
        found.on_problem("F2")


@pytest.mark.parametrize(
    ("label", "grid", "short"),
    [
        ("CEC2022 F1 dim=20", [], "F1"),
        ("CEC2022 F1 dim=20 (2)", [], "F1"),
        ("CEC2022 F1 dim=20", ["dim"], "F1 dim=20"),
        ("CEC2006 g06 dim=2 evaluations=500", ["evaluations"], "g06 evaluations=500"),
        ("f1 instance=2", ["instance"], "f1 instance=2"),
        ("sphere dim=2", [], "sphere dim=2"),
    ],
)
def test_short_names(label, grid, short):
    assert short_name(label, grid) == short


@pytest.mark.parametrize("name", ["F1", "CEC2022 F1 dim=10"])
def test_a_study_tunes_on_a_problem_by_either_label(name, tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(
        'problems = [{ use = "cec2022", number = [1, 2] }]\n'
        f'algorithms = [{{ use = "DE", tune = {{ on = "{name}" }} }}]'
    )
    assert read_study(path).algorithms["DE"].tune == {"on": ["CEC2022 F1 dim=10"]}

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmeta as jm
from jaxmeta.study.studyfile import read_study

VALUES = jax.jit(lambda f, x, data: jax.vmap(f, (0, None))(x, data), static_argnums=0)
IOH_SHRINKS_BY = {3: 0.5 / 100, 5: 5.12 / 100}  # where the competition's code does not
F9_BY_MINIONPY = {
    10: [13782.969948202446, 4556.87233515411, 4693.2390814449445],
    20: [14717.143419477643, 9223.20338026158, 6911.610383906642],
}


@pytest.mark.parametrize("dim", [10, 20])
@pytest.mark.parametrize("number", [*range(1, 9), 10, 11, 12])
def test_values_equal_those_of_ioh(number, dim):
    ioh = pytest.importorskip("ioh")
    ours, random = jm.suites.cec2022(number, dim), np.random.default_rng([number, dim])
    theirs = ioh.get_problem(1000 + number, 1, dim, ioh.ProblemClass.CEC2022)
    best = ours.data["shifts"][0]
    near = best + random.normal(size=(10, dim)) * np.logspace(-6, 1, 10)[:, None]
    x = np.concatenate([[best], near, random.uniform(-100, 100, (20, dim))])
    values = np.asarray(VALUES(ours.objective, x, ours.data))
    stretched = best + (x - best) / IOH_SHRINKS_BY.get(number, 1)
    np.testing.assert_allclose(values, theirs(stretched.tolist()), 1e-9)
    assert ours.optimum == pytest.approx(values[0], abs=1e-9)


@pytest.mark.parametrize("dim", [10, 20])
def test_function_9_has_the_values_of_the_competitions_code(dim):
    """ioh leaves its second part unrotated."""
    x = np.array([np.sin(np.arange(dim) * k + 1) * s for k, s in ((1, 100), (2, 50), (3, 5))])
    problem = jm.suites.cec2022(9, dim)
    np.testing.assert_allclose(
        VALUES(problem.objective, x, problem.data), F9_BY_MINIONPY[dim], 1e-12
    )


def test_only_the_competitions_sizes_exist():
    with pytest.raises(jm.InputError, match="10 or 20"):
        jm.suites.cec2022(1, 30)


def test_the_study_follows_the_protocol():
    study = read_study(Path(__file__).parents[2] / "experiments" / "cec2022.toml")
    assert len(study.problems) == 24
    for entry in study.problems.values():
        budget = {10: 200_000, 20: 1_000_000}[entry.problem.layout.size]
        target = pytest.approx(entry.problem.optimum + 1e-8, abs=1e-11)
        assert entry.options == {"trials": 30, "evaluations": budget, "target": target}

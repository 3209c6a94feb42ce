"""A best point that is no answer is called so, and a sound one gets no warning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BOX = jm.Real(-5, 5, 2)
UNBOUNDED = jm.Real(start=np.zeros(2))
SEARCH = {"algorithm": jm.SNES(12), "generations": 150}


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def can(volume_unit):
    def excess_volume(x):
        return (jnp.pi * x[0] ** 2 * x[1] - 5e-5) / volume_unit

    return jm.Problem(lambda x: x[0] * (x[0] + x[1]), jm.Real(1e-3, 0.2, 2), eq=excess_volume)


def epsilon():
    return float(jnp.finfo(jnp.result_type(float)).eps)


def offset():
    """Leaves about a hundred floats for a bowl's values, in either precision."""
    return 1 / epsilon()


DOUBTFUL = {
    "never finite": ("NaN or infinite", lambda: jm.Problem(lambda x: bowl(x) * jnp.nan, BOX)),
    "flat": ("were equal", lambda: jm.Problem(lambda x: jnp.exp(-1e4 - bowl(x)), BOX)),
    "unbounded": ("ran off", lambda: jm.Problem(lambda x: x[0] + x[1] ** 2, UNBOUNDED)),
    "imprecise": ("precision ran out", lambda: jm.Problem(lambda x: offset() + bowl(x), BOX)),
    "loose equality": ("eq_tol is large", lambda: can(1)),
}


@pytest.mark.parametrize("status", DOUBTFUL)
def test_a_run_says_once_why_its_best_point_is_no_answer(status, tmp_path):
    words, make = DOUBTFUL[status]
    with pytest.warns(UserWarning, match=f"3 of 3 trials.*{words}") as caught:
        result = jm.run(make(), trials=3, **SEARCH)
    assert [own.filename for own in caught] == [__file__]
    assert result.status.tolist() == [status] * 3
    assert f"{status} 3 of 3" in " ".join(str(result).split())
    result.save(tmp_path / "result.npz")
    assert jm.load(tmp_path / "result.npz").status.tolist() == [status] * 3


@pytest.mark.parametrize("status", ["never finite", "flat", "unbounded", "loose equality"])
def test_a_solver_warns_outside_jit(status):
    words, make = DOUBTFUL[status]
    solver = jm.Solver(make(), **SEARCH)
    with pytest.warns(UserWarning, match=words):
        solver.run(jax.random.key(0))
    jax.eval_shape(solver.run, jax.random.key(0))


@pytest.mark.parametrize(
    ("function", "space", "status"),
    [
        (lambda x: 7.0, BOX, "flat"),
        (lambda x: 1e16 + np.sum(x**2), BOX, "imprecise"),
        (lambda x: x[0] + x[1] ** 2, UNBOUNDED, "unbounded"),
    ],
)
def test_an_external_function_is_judged_without_a_further_call(function, space, status):
    calls = []
    counted = jm.external(lambda x: (calls.append(x), function(x))[1])
    with pytest.warns(UserWarning, match=DOUBTFUL[status][0]):
        result = jm.run(jm.Problem(counted, space), jm.CMAES(), evaluations=1500)
    assert result.status.tolist() == [status]
    assert len(calls) == result.evaluations[0]


def test_a_doubtful_trial_is_not_called_converged():
    with pytest.warns(UserWarning, match="were equal"):
        result = jm.run(DOUBTFUL["flat"][1](), jm.DE(20), tol=1e-3)
    assert result.stop.tolist() == ["stagnation"]


@pytest.mark.parametrize(
    ("problem", "answer"),
    [
        (lambda: jm.Problem(lambda x: bowl(x - 300), UNBOUNDED), [301, 301]),
        (lambda: jm.Problem(lambda x: epsilon() ** 2 * bowl(x), BOX), [1, 1]),
        (lambda: jm.Problem(lambda x: 100 + bowl(x), BOX), [1, 1]),
        (lambda: can(5e-5), [0.019965, 0.039929]),
    ],
)
def test_a_sound_problem_gets_no_warning(problem, answer):
    result = jm.run(problem(), jm.SQP(), evaluations=2000)
    assert result.status.tolist() == ["ok"]
    assert_allclose(result.best.x, answer, rtol=0.02)


def test_a_constant_objective_under_constraints_asks_for_a_feasible_point():
    result = jm.run(jm.Problem(lambda x: 0.0, BOX, ineq=lambda x: bowl(x) - 1), **SEARCH)
    assert result.status.tolist() == ["ok"]


def test_run_each_warns_once_with_a_count():
    centres = np.array([1.0, np.nan, 2.0, np.nan, 3.0])
    with pytest.warns(UserWarning, match=r"2 of 5 instances \(the first is number 1\)") as caught:
        each = jm.run_each(lambda c: jm.Problem(lambda x: bowl(x - c), BOX), centres, **SEARCH)
    assert len(caught) == 1
    assert each.status.tolist() == ["ok", "never finite", "ok", "never finite", "ok"]


def test_a_comparison_warns():
    with pytest.warns(UserWarning, match="were equal"):
        jm.compare(DOUBTFUL["flat"][1](), [jm.DE(20)], trials=2, generations=3)


def test_a_campaign_warns_that_all_its_results_are_equal():
    campaign = jm.Campaign(jm.Problem(jm.external(None), {"ph": jm.Real(3, 9)}))
    campaign.tell([{"ph": ph} for ph in np.linspace(3, 8, 12)], [0.0] * 12)
    with pytest.warns(UserWarning, match="were equal"):
        assert campaign.best.f == 0
    campaign.tell({"ph": 9.0}, -1.0)
    assert campaign.best.x == {"ph": 9.0}


def test_the_summary_names_the_variables_on_a_bound():
    space = {"a": jm.Real(2, 5), "b": jm.Real(-5, 5), "c": jm.Real(-5, 0)}
    problem = jm.Problem(lambda x: bowl(jnp.stack([*x.values()])), space)
    summary = str(jm.run(problem, jm.SQP(), evaluations=300))
    assert "on a bound a (lower), c (upper)" in " ".join(summary.replace("x.", "").split())


def test_points_along_a_kinked_valley_are_not_listed_as_optima():
    def valley(x):
        return jnp.abs(x[0] - 0.5) + 30 * jnp.abs(x[1] - x[0] ** 2)

    optima = jm.run(jm.Problem(valley, jm.Real(-2, 2, 2)), optima=5).optima[0]
    assert_allclose(optima.x, [[0.5, 0.25]], atol=0.01)


def test_true_optima_on_kinks_stay_listed():
    two_cones = jm.Problem(lambda x: jnp.abs(jnp.abs(x[0]) - 1) + jnp.abs(x[1]), jm.Real(-2, 2, 2))
    optima = jm.run(two_cones, optima=5).optima[0]
    assert_allclose(sorted(optima.x.tolist()), [[-1, 0], [1, 0]], atol=1e-3)

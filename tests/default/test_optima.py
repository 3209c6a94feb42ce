import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxmeta as jm

pytestmark = pytest.mark.optimised
MINIMA = np.array([[3, 2], [-2.805118, 3.131313], [-3.779310, -3.283186], [3.584428, -1.848127]])


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def assert_same_points(found, true, atol=1e-3):
    assert len(found) == len(true)
    assert np.abs(found[:, None] - true).max(axis=-1).min(axis=0).max() < atol


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_each_trial_returns_all_four_minima_and_invents_no_more(x64):
    with jax.enable_x64(x64):
        result = jm.run(jm.Problem(himmelblau, jm.Real(-50, 50, 2)), optima=9, trials=3)
    for optima, f in zip(result.optima, result.f, strict=True):
        assert_same_points(optima.x, MINIMA)
        assert optima.f[0] == f


def test_the_best_few_local_maxima_come_best_first_and_every_call_counts():
    calls = []

    def waves(point):
        calls.append(point)
        return np.sin(point["x"]) + 0.05 * point["x"]

    problem = jm.Problem(jm.external(waves), {"x": jm.Real(0, 29)}, maximize=True)
    result = jm.run(problem, optima=3, evaluations=800)
    peaks = [
        minimize_scalar(lambda x: -np.sin(x) - 0.05 * x, bounds=(start, start + 3)).x
        for start in 2 * np.pi * np.array([4, 3, 2])
    ]
    assert len(calls) == 800
    np.testing.assert_allclose(result.optima[0].x["x"], peaks, atol=1e-3)


@pytest.mark.slow
def test_optima_on_a_constraint_are_feasible_and_distinct():
    problem = jm.Problem(lambda x: jnp.sum(x**4), jm.Real(-2, 2, 2), ineq=lambda x: 2 - x @ x)
    optima = jm.run(problem, optima=8, evaluations=4000).optima[0]
    assert_same_points(optima.x, np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]))
    assert (np.sum(optima.x**2, axis=1) >= 2).all()


@pytest.mark.slow
def test_a_curved_valley_holds_one_optimum():
    optima = jm.run(jm.suites.rosenbrock(2), optima=5, trials=3).optima
    assert [len(own.f) for own in optima] == [1] * 3


def test_a_named_algorithm_goes_first_and_a_checkpoint_keeps_the_optima(tmp_path):
    problem, path = jm.Problem(himmelblau, jm.Real(-5, 5, 2)), tmp_path / "run.npz"
    options = {"trials": 2, "evaluations": 6000, "checkpoint": path}
    early = jm.run(problem, jm.DE(20), optima=4, callback=lambda _: True, **options)
    assert early.optima[0].f[0] == early.f[0]
    result = jm.run(problem, jm.DE(20), optima=4, **options)
    assert result.algorithm == "DE then ValleySearch"
    assert_same_points(jm.load(path).optima[1].x, MINIMA)
    with pytest.raises(jm.InputError, match="optima was 4"):
        jm.run(problem, jm.DE(20), optima=5, **options)


@pytest.mark.slow
def test_a_fit_of_many_variables_has_its_two_mirrored_optima():
    fit = jm.least_squares(lambda x: [x[0] ** 2 - 1, x[1:] - x[0]], jm.Real(-2, 2, 120))
    optima = jm.run(fit, optima=3, evaluations=100_000).optima[0]
    assert_same_points(optima.x, np.array([[1], [-1]]))


@pytest.mark.parametrize(
    ("problem", "optima", "cause"),
    [
        (jm.suites.zdt1(), 2, "several objectives"),
        (jm.Problem(jnp.sum, jm.Integer(0, 9, 2)), 2, "not Real"),
        (jm.Problem(jnp.sum, jm.Real(0, 9, 2), noisy=True), 2, "noisy"),
        (jm.suites.sphere(2), 0, "optima must be"),
    ],
)
def test_what_has_no_distinct_optima_is_refused(problem, optima, cause):
    with pytest.raises(jm.InputError, match=cause):
        jm.run(problem, optima=optima)


def test_a_run_without_optima_says_how_to_get_them():
    with pytest.raises(jm.InputError, match="optima=k"):
        _ = jm.run(jm.suites.sphere(2), jm.DE(), generations=1).optima

"""Variables without bounds, starts and scales, SciPy's bounds, and what a round yields."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxmeta as jm
from jaxmeta.runner.planning import plan

KEY = jax.random.key(0)


def first_population(space, **options):
    problem = jm.Problem(lambda x: 0.0, space)
    return jax.device_get(jm.Solver(problem, jm.DE(500), **options).ask(None, KEY).x)


def test_the_search_begins_at_the_start_and_within_a_scale_of_it():
    x = first_population(jm.Real(0, None, start=[0.2, 50], scale=[0.5, 2]))
    assert (x[0] == np.array([0.2, 50], x.dtype)).all()
    np.testing.assert_allclose([x.min(axis=0), x.max(axis=0)], [[0, 48], [0.7, 52]], atol=0.05)


def test_x0_moves_the_region_and_sizes_it():
    x = first_population(jm.Real(size=3, start=1), x0=[1000, 0, -2])
    np.testing.assert_allclose(np.ptp(x, axis=0), [2000, 2, 4], rtol=0.03)
    np.testing.assert_allclose(x.mean(axis=0) / [1000, 1, 1], [1, 0, -2], atol=0.15)


def test_a_start_for_some_variables_leaves_the_others_to_chance():
    x = first_population({"a": jm.Real(start=7), "b": jm.Integer(0, 9)})
    assert (x["a"][0], set(x["b"])) == (7, set(range(10)))


def rosenbrock(x):
    return (
        scipy.optimize.rosen(x - 250)
        if isinstance(x, np.ndarray)
        else jnp.sum(100 * (x[1:] - 250 - (x[:-1] - 250) ** 2) ** 2 + (251 - x[:-1]) ** 2)
    )


@pytest.mark.slow
def test_the_default_finds_a_valley_far_from_x0():
    result = jm.run(
        jm.Problem(rosenbrock, jm.Real(size=4)), x0=np.zeros(4), trials=8, evaluations=20_000
    )
    assert result.f.max() < 1e-8
    assert rosenbrock(result.best.x) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [jm.DE(20, bounds=method) for method in ("reflect", "wrap", "resample")]
    + [jm.PSO(20), jm.GA(20), jm.SA(), jm.CMAES(), jm.SQP(), jm.LSHADE(20)],
    ids=lambda algorithm: algorithm.label(),
)
def test_an_algorithm_leaves_the_region_and_keeps_the_one_bound(algorithm):
    def objective(x):
        return jnp.where(
            (x[0] >= 0) & (x[1] <= 9), jnp.sum((x - jnp.array([-1, 1.7, 1.7])) ** 2), jnp.nan
        )

    space = jm.Real([0, None, -np.inf], [np.inf, 9, None], start=1.0, scale=0.5)
    result = jm.run(jm.Problem(objective, space), algorithm, trials=2, evaluations=4000)
    assert not result.nonfinite.any()
    np.testing.assert_allclose(result.best.x, [0, 1.7, 1.7], atol=0.05)


def test_around_searches_a_pytree_and_another_start_compiles_nothing():
    def loss(p):
        return jnp.sum((p["layer"][0] - 3) ** 2) + (p["bias"] + 1) ** 2

    engines = set()
    for value in (0.0, 5.0):
        params = {"layer": [jnp.full((2, 2), value)], "bias": jnp.float32(0)}
        job = plan(jm.Problem(loss, jm.around(params, scale=0.1)), jm.CMAES(), evaluations=2000)
        result = job.execute()[0]
        engines.add(job.prepare())
        np.testing.assert_allclose(result.best.x["layer"][0], np.full((2, 2), 3), atol=1e-3)
    assert len(engines) == 1


def test_a_traced_x0_gives_each_instance_its_own_region():
    def solve(x0):
        problem = jm.Problem(lambda x: (x - x0 - 3) ** 2, jm.Real())
        return jm.Solver(problem, jm.DE(10), generations=60, x0=x0).run(KEY).best.x

    np.testing.assert_allclose(jax.vmap(solve)(jnp.array([10.0, -500.0])), [13, -497], atol=1e-3)


@pytest.mark.parametrize(
    "bounds",
    [
        [(-5, 5), (0, None)],
        np.array([[-5, 5], [0, np.inf]]),
        scipy.optimize.Bounds([-5, 0], [5, np.inf]),
    ],
)
def test_scipys_bounds_are_a_space(bounds):
    space = jm.Problem(jnp.sum, bounds).space
    assert (space.lower.tolist(), space.upper.tolist()) == ([-5, 0], [5, np.inf])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: first_population(jm.Real(0, None)), "needs a start: give start= or x0="),
        (lambda: first_population(jm.Real(), x0=np.inf), "x0: inf lies outside"),
        (lambda: jm.Real(0, None, start=-1), "start: -1.0 lies outside"),
        (lambda: jm.Real(size=2, start=[1, 2, 3]), "sizes disagree"),
        (lambda: jm.Real(start=0, scale=0), "scale must be finite and more than 0"),
        (lambda: jm.Real(np.inf, None), "lower must be finite"),
        (lambda: jm.Integer(0, np.inf), "upper must be finite"),
        (lambda: jm.around({"a": "text"}), "pytree of arrays"),
        (lambda: first_population(jm.Permutation(3), x0=[0, 1, 1]), "each of 0 to 2 once"),
    ],
)
def test_bad_spaces_and_starts_are_refused(make, message):
    with pytest.raises(jm.InputError, match=message):
        make()


def test_numbers_are_ordered_and_labels_are_not():
    choices = [jm.Choice([1, 2]), jm.Choice(["a", "b"]), jm.Choice([1, 2], ordered=False)]
    assert [choice.ordered for choice in choices] == [True, False, False]


def test_a_round_yields_what_it_evaluated_in_the_users_terms():
    problem = jm.Problem(
        jnp.sum, jm.Real(0, 1, 2), ineq=lambda x: x - 2, eq=jnp.prod, maximize=True
    )
    solver = jm.Solver(problem, jm.DE(6), evaluations=10)
    state, seen = solver.advance(solver.advance(None, KEY)[0], KEY)
    assert (state.evaluations, seen.active.tolist()) == (10, [True] * 4 + [False] * 2)
    for got, expected in zip(
        (seen.f[:, 0], seen.ineq, seen.eq), problem.evaluate(seen.x), strict=True
    ):
        np.testing.assert_allclose(got, expected)


def test_schedules_plan_for_the_horizon_and_the_limit_stops_the_run():
    def shrunk(**budget):
        return jm.run(jm.suites.sphere(2), jm.LSHADE(20), **budget)

    short, cut, long = (
        shrunk(evaluations=500),
        shrunk(evaluations=500, horizon=5000),
        shrunk(evaluations=900, horizon=500),
    )
    assert [r.history.population_size[0, -1] for r in (short, cut, long)] == [4, 18, 4]
    assert (long.evaluations, long.f <= short.f) == (900, True)


@pytest.mark.slow
@pytest.mark.parametrize("optimum", [2.0, 3e-9])
@pytest.mark.parametrize("wrap", [lambda f: f, jm.external])
def test_a_tiny_start_finds_an_optimum_of_its_own_size_or_of_any_other(optimum, wrap):
    problem = jm.Problem(wrap(lambda x: ((x / optimum - 1) ** 2).sum()), jm.Real(size=2))
    result = jm.run(problem, x0=[1e-9, 1e-12], evaluations=1500)
    np.testing.assert_allclose(result.best.x, optimum, rtol=1e-3)

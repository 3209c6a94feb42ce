import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxmeta as jm

BOX = jm.Real(-5, 5, size=4)


def noisy(x, key):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    ("problem", "evaluations", "label"),
    [
        (jm.suites.zdt1(), None, "SMSEMOA with an archive"),
        (jm.Problem(jnp.sum, jm.Binary(9)), None, "AdaptiveSA + GA"),
        (jm.suites.two_balls(), None, "SQP + MultistartDE + EpsilonDE"),
        (jm.suites.two_balls(10), 10_000, "SQP + EpsilonDE"),
        (jm.suites.cec2006(11), None, "SQP + EpsilonDE"),
        (jm.suites.two_balls(500), 10_000, "LBFGS + CMAES"),
        (jm.Problem(noisy, BOX, ineq=jnp.sum), None, "CMAES"),
        (jm.Problem(jnp.sum, jm.Integer(0, 9, 4)), 500, "AdaptiveSA + LSHADE"),
        (jm.suites.sphere(), None, "MultistartDE + BFGS + AxisSearch + CMAES + DE"),
        (jm.suites.sphere(10), 10_000, "SQP + CoordinateSearch + CMAES"),
        (jm.Problem(jm.external(sum), BOX), None, "SQP + AxisSearch + CMAES"),
        (jm.Problem(jm.external(sum), BOX), 150, "SQP + ModelSearch"),
        (jm.Problem(jm.external(sum), BOX), 30_000, "SQP + AxisSearch + LSHADE then CMAES"),
        (jm.Problem(jm.external(sum), BOX), 90_000, "SQP + AxisSearch + LSRTDE then CMAES"),
        (jm.least_squares(jnp.sin, BOX), 2000, "LevenbergMarquardt"),
        (jm.Problem(jnp.sum, jm.Real(size=5000)), None, "LBFGS + OpenES"),
        (jm.Problem(jnp.sum, jm.Real(size=5000)), 50_000, "OpenES"),
    ],
)
def test_the_default_follows_the_problem_and_the_budget(problem, evaluations, label):
    assert jm.default_algorithm(problem, evaluations=evaluations).label() == label


@pytest.mark.slow
@pytest.mark.optimised
def test_a_costly_rugged_function_gets_the_model_and_a_smooth_one_the_descent():
    def ackley(x):
        return 20 - 20 * np.exp(-0.2 * np.mean(x**2) ** 0.5) - np.exp(np.cos(6.3 * x).mean()) + np.e

    def solved(function):
        problem = jm.Problem(jm.external(function), jm.Real(-15, 45, 4))
        return jm.run(problem, trials=3, evaluations=100)

    rugged, smooth = solved(ackley), solved(lambda x: x**2 @ [1, 3, 10, 30])
    assert np.median(rugged.f) < 4
    assert smooth.f.max() < 1e-8
    assert (rugged.members().query("member == 'ModelSearch'").evaluations > 70).all()


def test_the_default_solves_a_rotated_ill_conditioned_problem_and_says_what_ran():
    result = jm.run(jm.suites.ellipsoid(5, rotation=True, shift=True), trials=4, evaluations=5000)
    assert result.f.max() < 1e-10
    assert (result.evaluations == 5000).all()
    members = result.members()
    assert list(members.member[:3]) == result.algorithm.split(" + ")
    assert (members.groupby("trial").evaluations.sum() == 5000).all()
    assert (members.groupby("trial").found_best.sum() == 1).all()


def test_the_default_solves_a_problem_with_equalities_on_a_small_budget():
    problem = jm.suites.cec2006(21)
    result = jm.run(problem, trials=6, evaluations=20_000)
    assert result.feasible.all()
    assert np.median(result.f) == pytest.approx(problem.optimum, abs=1e-4)
    np.testing.assert_allclose(result.f, problem.optimum, rtol=1e-3)


def test_sqp_solves_by_differences_and_every_call_is_counted():
    calls = []

    def both(x):
        calls.append(x)
        return jm.Evaluation(np.mean(x**2), ineq=np.mean((x - 2) ** 2) - 0.3)

    function = jm.external(both, outputs=jm.Evaluation(f=1, ineq=1))
    result = jm.run(jm.Problem(function, BOX), jm.SQP(), evaluations=400)
    assert len(calls) == 400
    assert result.feasible[0]
    assert result.f[0] == pytest.approx((2 - np.sqrt(0.3)) ** 2, abs=1e-7)


@pytest.mark.slow
@pytest.mark.optimised
def test_generators_that_are_on_or_off_meet_a_demand_at_least_cost_in_float32():
    rng = np.random.default_rng(3)
    most, to_start, price = rng.uniform(50, 300, 6), rng.uniform(100, 900, 6), rng.uniform(9, 25, 6)
    least, demand, order = 0.3 * most, most.sum() / 2, np.argsort(price)

    def cheapest(on):
        room = (on * (most - least))[order]
        extra = np.clip(demand - on @ least - (room.cumsum() - room), 0, room)
        possible = on @ least <= demand <= on @ most
        return on @ (to_start + least * price) + extra @ price[order] if possible else np.inf

    with jax.enable_x64(False):
        problem = jm.Problem(
            lambda v: v["output"] @ price + v["on"] @ to_start,
            {"output": jm.Real(0, most), "on": jm.Binary(6)},
            eq=lambda v: v["output"].sum() - demand,
            ineq=lambda v: jnp.append(v["output"] - most * v["on"], least * v["on"] - v["output"]),
        )
        result = jm.run(problem, trials=9, evaluations=15_000)
    optimum = min(cheapest(np.array(on)) for on in itertools.product((0, 1), repeat=6))
    assert result.feasible.all()
    # About one trial in twenty ends on the second-best choice, and rounding decides which.
    assert np.median(result.f) == pytest.approx(optimum, rel=1e-3)
    np.testing.assert_allclose(result.f, optimum, rtol=0.05)


def test_annealing_sees_the_costs_behind_equalities_on_bits():
    cost = np.random.default_rng(2).integers(1, 100, (7, 7))
    problem = jm.Problem(
        lambda x: jnp.sum(cost * x),
        jm.Binary((7, 7)),
        eq=lambda x: jnp.append(x.sum(0), x.sum(1)) - 1,
    )
    result = jm.run(problem, jm.AdaptiveSA(), trials=3, evaluations=60_000)
    assert result.feasible.all()
    assert np.median(result.f) == cost[linear_sum_assignment(cost)].sum()


@pytest.mark.parametrize("algorithm", [None, jm.SNES(), jm.CMAES(probe=True)])
def test_a_start_is_improved_however_wide_the_box(algorithm):
    centre = np.random.default_rng(0).normal(0, 0.01, 600)
    problem = jm.Problem(lambda x: jnp.sum(jnp.tanh(x - centre) ** 2), jm.Real(-1e3, 1e3, 600))
    result = jm.run(problem, algorithm, x0=np.zeros(600), evaluations=12_000)
    assert result.best.f < 0.3 * np.sum(np.tanh(centre) ** 2)


def test_the_quadratic_search_is_not_misled_by_rounded_values():
    def rounded(value):
        return jnp.round(value, 4)

    problem = jm.Problem(
        lambda x: rounded(jnp.mean(x**2)), BOX, ineq=lambda x: rounded(jnp.mean((x - 2) ** 2) - 0.3)
    )
    result = jm.run(problem, jm.QuadraticSearch(), evaluations=150)
    assert result.feasible[0]
    assert result.f[0] == pytest.approx((2 - np.sqrt(0.3)) ** 2, abs=2e-3)


def test_the_coordinate_search_finds_the_deepest_valley_of_each_variable():
    problem = jm.suites.rastrigin(5, shift=True)
    assert jm.run(problem, jm.CoordinateSearch(), trials=4, evaluations=5000).f.max() < 1e-8


def test_the_model_saves_cmaes_half_of_its_evaluations_on_a_quadratic():
    problem = jm.suites.ellipsoid(5, rotation=True, shift=True)
    plain, helped = (
        jm.run(problem, jm.CMAES(model=model, restarts="none"), trials=4, target=1e-8).evaluations
        for model in (False, True)
    )
    assert helped.max() < plain.min() / 2


def test_a_portfolio_gives_its_budget_to_the_member_that_makes_progress():
    idle, busy = jm.DE(20, scale=0.0, crossover_rate=0.0), jm.DE(20, scale=0.6)
    problem = jm.suites.rosenbrock(10)
    spent = {
        discount: jm.run(problem, jm.Portfolio([idle, busy], discount=discount), evaluations=9000)
        .members()
        .evaluations[1]
        for discount in (0.0, 0.75)
    }
    assert spent[0.0] == pytest.approx(4500, abs=130)
    assert spent[0.75] > 5000


@pytest.mark.parametrize(
    "problem",
    [
        jm.Problem(lambda x, key: x @ x + jax.random.normal(key), jm.Real(0, 9, 3)),
        jm.Problem(lambda x: x @ x, jm.Real(0, 9, 150), ineq=lambda x: x[0]),
        jm.Problem(lambda x: x @ x, jm.Real(0, 9, 150)),
        jm.Problem(lambda x: x[:2], jm.Real(0, 9, 3)),
        jm.Problem(lambda x: x[0] @ x[1], [jm.Real(0, 9, 3), jm.Integer(0, 9, 3)]),
        jm.Problem(lambda x: x @ x, jm.Integer(0, 9, 3)),
    ],
)
def test_the_default_has_room_for_any_stack_of_starts(problem):
    x0 = jax.tree.map(lambda space: np.ones((201, *space.shape)), problem.space)
    for budget in ({}, {"evaluations": 300}, {"generations": 10}):
        solver = jm.Solver(problem, jm.default_algorithm(problem, x0=x0, **budget), x0=x0)
        assert solver.algorithm.population_size(solver.task) >= 201


@pytest.mark.parametrize(
    "algorithm",
    [
        jm.Chain(jm.DE(6, scale=0), jm.PSO(6), 0.9, carry=0),
        jm.Portfolio([jm.DE(6, scale=0), jm.PSO(6)], (1, 1e-9), (10**6, 0)),
    ],
    ids=["Chain", "Portfolio"],
)
def test_a_stage_that_only_repeats_itself_gives_way(algorithm):
    """Without differences, DE only recombines its first members, and soon has no new point."""
    problem = jm.Problem(jm.external(lambda x: float(x @ x)), jm.Real(-5, 5, 2))
    result = jm.run(problem, algorithm, evaluations=120)
    assert (result.stop, result.evaluations) == ("budget", 120)

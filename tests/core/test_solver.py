import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from rounding import assert_close, by_precision

import jaxmeta as jm
from jaxmeta.core.scoring import evaluate
from jaxmeta.core.state import Stop, state_class
from jaxmeta.problem.values import NOTHING_KNOWN

KEY = jax.random.key(0)
DE = jm.DE(population=11)
CENTRE = np.array([0.5, -1.0])


def hill(x, centre):
    return 3 - ((x - centre) ** 2).sum(-1)


HILL = jm.Problem(hill, jm.Real(-2, 2, size=2), data=CENTRE, maximize=True)


def solve(problem=HILL, **limits):
    return jax.device_get(jm.Solver(problem, DE, **limits).run(KEY))


def test_run_steps_and_ask_tell_are_one_run():
    solver = jm.Solver(HILL, DE, evaluations=60)
    stepped, told, seen = solver.init(KEY), None, []
    for _ in range(5):
        stepped = solver.step(stepped, KEY)
    while told is None or not told.done:
        asked = solver.ask(told, KEY)
        values = hill(np.asarray(asked.x), CENTRE)
        seen += values[np.asarray(asked.active)].tolist()
        told = solver.tell(asked, np.where(asked.active, values, 1e9))
    chex.assert_trees_all_close(solver.run(KEY), stepped, told, rtol=by_precision(1e-12, 1e-5))
    assert (len(seen), max(seen)) == (60, told.best.f)
    x, f, _ = solver.members(told)
    assert_close(f, hill(x, CENTRE))

    after = solver.step(stepped, KEY)
    assert (after.evaluations, after.generation, after.best.f) == (60, 5, stepped.best.f)


def test_tell_checks_the_shape_of_values():
    solver = jm.Solver(HILL, DE, evaluations=60)
    with pytest.raises(jm.InputError, match=r"f of shape \(11,\), got shape \(10,\)"):
        solver.tell(solver.ask(None, KEY), np.zeros(10))


def test_ask_and_tell_with_no_function_at_all():
    told = jm.external(None, outputs=jm.Evaluation(f=1, ineq=1))
    solver = jm.Solver(jm.Problem(told, jm.Real(0, 1)), jm.DE(population=4))
    asked = solver.ask(None, KEY)
    state = solver.tell(asked, jm.Evaluation([np.nan, 1, 2, 3], [-1, np.nan, 0.5, -1]))
    assert (state.best.x, state.best.f, state.nonfinite) == (asked.x[3], 3, 1)
    assert solver.members(state)[2].tolist() == [np.inf, np.inf, 0.5, 0]
    with pytest.raises(jm.InputError, match=r"ineq of shape \(4,\), got nothing"):
        solver.tell(asked, np.zeros(4))


@pytest.mark.parametrize(("budget", "generations"), [(1, 0), (11, 0), (12, 1), (1e2, 9)])
def test_evaluations_are_exact(budget, generations):
    state = solve(evaluations=budget)
    assert (state.evaluations, state.generation, state.stop) == (budget, generations, Stop.BUDGET)


def test_generations_follow_the_first_population():
    assert solve(generations=7).evaluations == 11 * 8


def test_the_default_budget_maximises_in_the_users_sign():
    state = solve()
    assert state.evaluations == 20_000
    assert_close([state.best.f, *state.best.x], [3, *CENTRE], atol=by_precision(1e-6, 1e-3))


def test_a_target_stops_at_the_first_generation_that_reaches_it():
    state = solve(target=2.9999)
    assert state.stop == Stop.TARGET
    assert solve(generations=state.generation - 1).best.f < 2.9999 <= state.best.f


def test_patience_counts_generations_without_a_better_point():
    state = solve(patience=4)
    assert state.stop == Stop.STAGNATION
    before = [solve(generations=state.generation - back).best.f for back in (5, 4)]
    assert before[0] < before[1] == state.best.f


def test_x0_is_evaluated_first():
    state = solve(x0=[CENTRE, [2, 2]], evaluations=1)
    assert (state.best.f, state.best.x.tolist()) == (3, CENTRE.tolist())


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"evaluations": 0}, "evaluations must be at least 1"),
        ({"generations": -1}, "generations must be at least 1"),
        ({"generations": 2.5}, "whole number"),
        ({"generations": 2, "evaluations": 50}, "not both"),
        ({"evaluations": 1e30}, "can count"),
        ({"target": np.nan}, "target must be finite"),
        ({"patience": 0}, "patience must be at least 1"),
        ({"x0": [0, 3]}, "x0: 3.0 lies outside"),
        ({"x0": np.zeros((12, 2))}, "x0 holds 12 points"),
    ],
)
def test_bad_limits_are_refused(limits, message):
    with pytest.raises(jm.InputError, match=message):
        jm.Solver(HILL, DE, **limits)


def test_mismatched_arguments_are_refused():
    two = jm.Problem(lambda x: x, jm.Real(0, 1, 2))
    with pytest.raises(jm.InputError, match=r"DE cannot take .* These can: .*NSGA2"):
        jm.Solver(two, DE)
    with pytest.raises(jm.InputError, match="need one objective"):
        jm.Solver(two, jm.NSGA2(), target=0)
    with pytest.raises(jm.InputError, match="an instance"):
        jm.Solver(HILL, jm.DE)
    with pytest.raises(jm.InputError, match=r"must be a jm\.Problem"):
        jm.Solver(hill, DE)
    with pytest.raises(jm.InputError, match="one JAX key"):
        jm.Solver(HILL, DE).init(0)


def test_one_trace_solves_many_instances_each_to_its_own_stop():
    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(1)
    def instance(centre):
        return jm.Solver(HILL.with_data(centre), DE, target=3 - 1e-8).run(KEY)

    for sign in (1, -1):
        centres = sign * np.array([CENTRE, [0, 0], [1.5, 1.9]])
        states = jax.device_get(instance(centres))
        assert_close(states.best.x, centres, atol=by_precision(1e-4, 1e-3))
        assert (states.evaluations == 11 * (states.generation + 1)).all()
        assert len(set(states.generation)) > 1


def test_repaired_points_replace_the_originals_and_noise_is_fresh():
    problem = jm.Problem(
        lambda x, key: jax.random.uniform(key),
        jm.Real(0, 1, 3),
        repair=lambda x: x / x.sum(),
    )
    solver = jm.Solver(problem, DE)
    first = solver.init(KEY)
    x, f, _ = jax.device_get(solver.members(solver.step(first, KEY)))
    assert_close(x.sum(axis=1), 1)
    assert len(set(f)) == 11
    assert (f < first.search.population.f).any()


def test_repair_must_keep_the_shape():
    problem = jm.Problem(jnp.sum, jm.Real(0, 1, 3), repair=lambda x: x[:2])
    with pytest.raises(jm.InputError, match=r"repair must return a point of shape \(3,\)"):
        jm.Solver(problem, DE).init(KEY)


def test_blocks_are_evaluated_only_as_far_as_the_last_active_row():
    asked = jm.Solver(HILL, DE, evaluations=60).ask(None, KEY)
    expected = hill(np.asarray(asked.x), CENTRE)
    in_fours = jax.jit(
        lambda candidates: evaluate(HILL.evaluator(), candidates, NOTHING_KNOWN, 4)[0].f[:, 0]
    )
    for last, evaluated in ((0, 4), (4, 8), (10, 11)):
        f = in_fours(dataclasses.replace(asked, active=np.arange(11) == last))
        assert_close(f, np.where(np.arange(11) < evaluated, expected, 0))


@state_class
class Probed:
    population: jm.Population
    jacobian: jax.Array


@dataclasses.dataclass(frozen=True)
class SlopeTaker(jm.Algorithm):
    """Stays where it starts, and asks for every member's derivatives."""

    population: int = 2
    handles_constraints = True

    def gradient_rows(self, task):
        return 2

    def init(self, population, task, random):
        return Probed(population=population, jacobian=jnp.zeros((2, 2, task.size)))

    def ask(self, state, task, random):
        return jm.Proposal(state.population.x, gradients=jnp.ones(2, bool)), state

    def tell(self, state, offspring, task, random):
        known = task.slopes.known[:, None, None]
        return Probed(population=offspring, jacobian=jnp.where(known, task.slopes.jacobian, 0))


@pytest.mark.parametrize("hosted", [False, True], ids=["autodiff", "differences"])
def test_slopes_are_right_and_cost_an_evaluation_for_each_variable(hosted):
    called = []

    def cubes(x):
        called.append(x)
        return (x**3).sum()

    objective = jm.external(cubes) if hosted else cubes
    problem = jm.Problem(objective, jm.Real(-1, 2, 3), ineq=lambda x: x[0] * x[1], maximize=True)
    x0 = np.array([[0.5, -1, 2], [2, 1, 0]])
    expected = np.stack([-3 * x0**2, x0[:, [1, 0, 2]] * [1, 1, 0]], axis=1)

    state = jm.Solver(problem, SlopeTaker(), generations=1, x0=x0).run(KEY)
    assert_close(state.search.jacobian, expected, atol=by_precision(1e-5, 1e-2))
    assert (state.gradients, state.evaluations) == (2, 2 + 2 + 2 * 3)
    if hosted:
        assert len(called) == 10
        assert (np.min(called), np.max(called)) == (-1, 2)

    short = jm.Solver(problem, SlopeTaker(), evaluations=9, x0=x0).run(KEY)
    assert (short.gradients, short.evaluations) == (1, 9)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_a_derivative_through_a_search_is_refused_and_one_at_its_answer_is_right(derivative):
    def bowl(x, centre):
        return jnp.sum((x - centre) ** 2 + centre**2)

    def solver(centre):
        return jm.Solver(
            jm.Problem(bowl, jm.Real(-5, 5, 2), data=centre), jm.DE(12), generations=80
        )

    centre = jnp.array([1.0, 2.0])
    state, asked = solver(centre).init(KEY), solver(centre).ask(None, KEY)
    for search in (
        lambda c: solver(c).step(state, KEY),
        lambda c: solver(c).advance(state, KEY)[0],
        lambda c: solver(centre).tell(asked, jax.vmap(bowl, (0, None))(asked.x, c)),
    ):
        with pytest.raises(jm.InputError, match="no derivative"):
            derivative(lambda c, search=search: search(c).best.f)(centre)
    found = derivative(lambda c: bowl(solver(jax.lax.stop_gradient(c)).run(KEY).best.x, c))(centre)
    assert_close(found, 2 * centre, atol=0.01)
    at_the_answer = derivative(lambda c: bowl(jax.lax.stop_gradient(solver(c).run(KEY).best.x), c))
    assert_close(jax.jit(at_the_answer)(centre), 2 * centre, atol=0.01)

"""Ways to run every algorithm that must give one answer, and answers that must be true."""

import functools

import numpy as np
import pytest
from every_algorithm import EVERY

import jaxmeta as jm
from jaxmeta.algorithms.composite.wrapper import Wrapper
from jaxmeta.runner import job
from jaxmeta.runner.planning import plan

QUICK = ("DE", "DE in turn", "SA", "NSGA2")
every_algorithm = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in EVERY]
)
BOX, CENTRES = jm.Real(-2, 3, 3), ((0.7, -0.4, 1.1), (1.7, 0.6, 1.1))
TRIALS = 3


def distances(x):
    return ((x[..., None, :] - np.array(CENTRES)) ** 2).sum(axis=-1)


def bowl(x):
    return distances(x)[..., 0]


def limit(x):
    """It cuts the optimum off, and most of the box."""
    return x[..., 0] + x[..., 1] + x[..., 2] + 1


def problem_for(algorithm):
    if algorithm.needs_residuals:
        return jm.least_squares(lambda x: x - np.array(CENTRES[0]), BOX)
    ineq = limit if algorithm.handles_constraints else None
    return jm.Problem(bowl if algorithm.one_objective else distances, BOX, ineq=ineq)


def budget_of(name):
    """A local search soon reaches the last digit, and from then on rounding decides its path."""
    local = {"SQP": 19, "LBFGS": 41, "LevenbergMarquardt": 97, "QuadraticSearch": 23}
    return (local | {"ModelSearch": 41}).get(name, 403)


def run(name, algorithm=None, **options):
    """One batch of all trials, so that every test of an algorithm shares one program."""
    algorithm, driving = algorithm or EVERY[name], {"seconds", "callback"} & options.keys()
    driving = {key: options.pop(key) for key in driving}
    options = {"trials": TRIALS, "evaluations": budget_of(name)} | options
    planned = plan(problem_for(EVERY[name]), algorithm, batch_size=options["trials"], **options)
    return planned.execute(**driving)[0]


@functools.cache
def alone(name):
    return run(name, trials=1)


def assert_same(first, second, trials=slice(None), tolerance=0):
    for field in ("evaluations", "generations", "stop", "first_feasible", "gradients"):
        np.testing.assert_array_equal(getattr(first, field)[trials], getattr(second, field), field)
    for field in ("x", "f", "violation"):
        own = getattr(first, field)[trials]
        np.testing.assert_allclose(own, getattr(second, field), tolerance, tolerance, err_msg=field)


def assert_true(result):
    """The user's own functions give, at each reported point, what is reported."""
    several = result.objectives > 1
    answers = [(front.x, front.f) for front in result.fronts] if several else [(result.x, result.f)]
    for x, f in answers:
        np.testing.assert_allclose(distances(x) if several else bowl(x), f, 1e-12, 1e-14)
    if result.constraints and several:
        for front, feasible in zip(result.fronts, result.feasible, strict=True):
            assert (limit(front.x) <= 1e-14).all() or not (feasible or front.feasible)
    elif result.constraints:
        np.testing.assert_allclose(np.maximum(limit(result.x), 0), result.violation, 1e-9, 1e-14)
        np.testing.assert_array_equal(result.feasible, result.violation == 0)


@every_algorithm
def test_every_way_to_run_it_gives_one_true_answer(name, tmp_path, monkeypatch):
    """One test, so that one worker compiles the algorithm."""
    algorithm, budget, path = EVERY[name], budget_of(name), tmp_path / "run.npz"
    straight = run(name)
    assert_true(straight)
    assert (straight.evaluations == budget).all()
    assert_same(straight, alone(name), slice(1), 1e-6)

    monkeypatch.setattr(job, "_CHUNK_SECONDS", 0)

    def after(share, action):
        return lambda so_far: so_far.evaluations.min() > share * budget and action()

    def interrupt():
        raise KeyboardInterrupt

    stops = [("time", {"seconds": 1e-9}), ("interrupted", {"callback": after(0.1, interrupt)})]
    stops += [("callback", {"callback": after(0.2, lambda: True)})]
    for reason, options in stops:
        stopped = run(name, checkpoint=path, **options)
        assert reason in stopped.stop
        assert_true(stopped)
        assert_true(jm.load(path))
    monkeypatch.undo()
    assert_same(run(name, checkpoint=path), straight)

    path.unlink()
    for part in (budget // 2, budget):  # the first cuts a generation, and the second is the horizon
        extended = run(name, evaluations=part, horizon=budget, checkpoint=path)
    assert_same(extended, straight)

    if algorithm.one_objective:
        limits = {"target": {"target": straight.f.max()}, "stagnation": {"patience": 1}}
        for reason, options in limits.items():
            stopped = run(name, **options)
            assert reason in stopped.stop or (reason == "stagnation" and "budget" in stopped.stop)
            assert_true(stopped)


@every_algorithm
def test_a_wrapper_changes_nothing(name):
    algorithm = EVERY[name]
    if algorithm.one_objective:
        assert_same(run(name, jm.Portfolio([algorithm]), trials=1), alone(name), tolerance=1e-6)
        return
    options = {"trials": 1, "record": "population"}
    bare, wrapped = run(name, **options), run(name, jm.Archived(algorithm, 9), **options)
    np.testing.assert_allclose(wrapped.history.population, bare.history.population, 1e-6)
    assert_true(wrapped)


@pytest.mark.parametrize("first", [5, 33, 40])
def test_an_extended_run_of_an_external_function_pays_for_no_call_twice(first, tmp_path):
    def extended(*budgets, checkpoint):
        calls.clear()
        for budget in budgets:
            options = {"evaluations": budget, "horizon": 70, "checkpoint": checkpoint}
            result = jm.run(problem, jm.LSHADE(10), trials=2, **options)
        return result, sorted(calls)

    calls = []
    problem = jm.Problem(jm.external(lambda x: calls.append(tuple(x)) or bowl(x), version=1), BOX)
    straight, paid = extended(70, checkpoint=None)
    result, paid_in_parts = extended(first, first, 51, 70, checkpoint=tmp_path / "run.npz")
    assert_same(result, straight)
    assert paid_in_parts == paid and len(result.evaluated()) == len(paid) == 140


def test_a_wrapper_forwards_every_hook():
    hooks = {name for name in vars(jm.Algorithm) if not name.startswith("_")}
    its_own = {"init", "refusal", "one_objective", "several_objectives", "handles_constraints"}
    its_own |= {"bit_strings", "orderings", "outlives_its_data", "hints", "hides_fixed_variables"}
    assert hooks - its_own == {name for name in vars(Wrapper) if name in hooks}
    # An alternation has several states, so each hook that takes one must be its own.
    of_state = {
        n for n in hooks if "state" in getattr(vars(jm.Algorithm)[n], "__annotations__", ())
    }
    forwarded = {n for n in of_state if getattr(jm.Chain, n) is getattr(Wrapper, n)}
    # These are called only with `live_rows` or `outlives_its_data`, which it never declares.
    assert forwarded == {"leading_rows", "points_to_refresh", "after_refresh"}


def test_an_archive_starts_from_as_many_known_points_as_its_search():
    inner, task = jm.ModelSearch(), jm.Solver(problem_for(jm.NSGA2()), jm.NSGA2()).task
    for wrapped in (jm.Archived(inner), jm.Portfolio([inner])):
        assert wrapped.known_points(task) == inner.known_points(task)
    assert jm.Archived(inner).steady


def test_patience_is_not_used_up_by_rounds_of_one_point():
    team = jm.Portfolio([jm.SA(), jm.DE(40)])
    result = jm.run(jm.Problem(lambda x: 0 * x.sum(), BOX), team, patience=10, evaluations=2000)
    assert result.stop == "stagnation" and 400 <= result.evaluations < 500


def test_the_defaults_patience_counts_generations_of_a_usual_size():
    flat = jm.Problem(lambda order: 0 * order.sum(), jm.Permutation(5))
    result = jm.run(flat, patience=3, evaluations=10_000)
    assert (result.algorithm, result.stop) == ("AdaptiveSA", "stagnation")
    assert result.evaluations - result.history.evaluations[0, 0] == 300

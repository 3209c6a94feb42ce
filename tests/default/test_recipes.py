"""Every recipe is reached, says what it is, and is the same run whether it is named or not."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from runner.examples import assert_same_bits

import jaxmeta as jm
from jaxmeta.default.recipes import RECIPES

PLANE = jm.Real(-2, 2, 2)
MIXED = {"count": jm.Integer(-9, 9), "real": jm.Real(-2, 2)}
WHOLE = jm.Integer(-9, 9, 2)
MANY = jm.Real(-2, 2, 101)


def flat(x):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])


def bowl(x):
    return jnp.sum((flat(x) - 0.3) ** 2)


def pair(x):
    return [bowl(x), jnp.sum((flat(x) - 2) ** 2)]


def simulated(x):
    return sum(np.sum((leaf - 0.3) ** 2) for leaf in jax.tree.leaves(x))


def limit(x):
    return 1 - flat(x).sum()


FIT = jm.least_squares(lambda x: jnp.append(x - 0.3, x[0] * x[1]), PLANE)
CASES = {
    "long fit": (FIT, {}),
    "fit": (FIT, {"evaluations": 200, "tol": 1e-3}),
    "model": (jm.Problem(jm.external(simulated), MIXED), {"evaluations": 12}),
    "descent and model": (jm.Problem(jm.external(simulated), PLANE), {"evaluations": 15}),
    "discrete front": (jm.Problem(pair, WHOLE), {"evaluations": 300}),
    "front": (jm.Problem(pair, PLANE), {}),
    "descent then population": (jm.Problem(bowl, PLANE, ineq=limit), {"generations": 10}),
    "large": (jm.Problem(bowl, MANY), {}),
    "ordering": (jm.Problem(lambda x: x @ jnp.arange(5), jm.Permutation(5)), {"patience": 3}),
    "population": (jm.Problem(bowl, jm.Real([-2, 1], [2, 1])), {"generations": 5}),
    "quick": (jm.Problem(bowl, PLANE), {}),
    "quick with inequalities": (jm.Problem(bowl, PLANE, ineq=limit), {"target": 0.1}),
    "quick on integers": (jm.Problem(bowl, WHOLE), {}),
    "discrete": (jm.Problem(bowl, jm.Binary(6)), {}),
    "constrained": (jm.Problem(bowl, PLANE, eq=limit), {}),
    "differential evolution": (jm.Problem(bowl, MIXED), {"evaluations": 300}),
    "many reals": (jm.Problem(bowl, jm.Real(-2, 2, 501)), {"evaluations": 300, "x0": np.ones(501)}),
    "long simulation": (
        jm.Problem(jm.external(simulated), PLANE),
        {"evaluations": 2001, "target": 0.1},
    ),
    "reals": (jm.Problem(bowl, PLANE), {"evaluations": 100}),
}
QUICK = ("constrained", "population", "ordering")


def default_for(problem, options):
    given = {name: options[name] for name in options.keys() & {"generations", "evaluations", "x0"}}
    return jm.default_algorithm(problem, **given)


def test_there_are_at_most_20_recipes_and_each_has_a_case():
    assert len(RECIPES) <= 20
    assert [recipe.name for recipe in RECIPES] == list(CASES)
    assert [default_for(*case).recipe for case in CASES.values()] == list(CASES)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES]
)
def test_to_name_the_default_is_the_same_run(name):
    problem, options = CASES[name]
    unnamed = jm.run(problem, **options)
    named = jm.run(problem, default_for(problem, options), **options)
    assert_same_bits(named, unnamed)
    assert f"recipe       {name}, for " in str(named)
    if not options:
        assert unnamed.stop == "converged"


def test_a_solver_of_the_default_stops_by_itself_too():
    problem = CASES["discrete"][0]
    state = jm.Solver(problem, jm.default_algorithm(problem)).run(jax.random.key(0))
    assert state.best.f == pytest.approx(6 * 0.09)
    assert state.evaluations < 40_000  # of 60,000


def test_the_settings_of_the_default_are_those_of_its_members():
    problem, options = CASES["differential evolution"]
    changed = default_for(problem, options).replace(population=17)
    assert changed.describe() == jm.LSHADE(17).describe()
    assert changed.recipe == "differential evolution"


def test_a_checkpoint_goes_on_whether_the_default_is_named_or_not(tmp_path):
    problem = CASES["constrained"][0]
    straight = jm.run(problem)
    for first, second in (
        (None, jm.default_algorithm(problem)),
        (jm.default_algorithm(problem), None),
    ):
        path = tmp_path / f"{first is None}.npz"
        jm.run(problem, first, checkpoint=path, callback=lambda _: True)
        assert_same_bits(jm.run(problem, second, checkpoint=path), straight)
    with pytest.raises(jm.InputError, match="another run: algorithm"):
        jm.run(problem, jm.default_algorithm(problem).replace(discount=0.1), checkpoint=path)


@pytest.mark.parametrize(
    ("space", "constraints", "label"),
    [
        (PLANE, {}, "CMAES"),
        (PLANE, {"ineq": limit}, "EpsilonDE"),
        (jm.Permutation(9), {}, "GA"),
    ],
)
def test_many_workers_get_one_population_that_keeps_them_busy(space, constraints, label):
    with ThreadPoolExecutor(8) as workers:
        problem = jm.Problem(jm.external(simulated, workers=workers), space, **constraints)
        algorithm = jm.default_algorithm(problem, evaluations=2000)
        assert algorithm.label() == label
        assert algorithm.describe()["population"] >= 32

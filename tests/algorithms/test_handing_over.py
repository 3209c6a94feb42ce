"""A point that is handed to an algorithm, by `adopt` or as `x0`, is used."""

import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from every_algorithm import EVERY, INTERNAL
from numpy.testing import assert_allclose, assert_array_equal

import jaxmeta as jm
from jaxmeta.core.inspection import inspected
from jaxmeta.default import members
from jaxmeta.default.traits import Traits

KEY = jax.random.key(0)
BOX = jm.Real(-5, 5, 3)
OPTIMUM = np.array([1.5, -2.5, 3.5])
ALGORITHMS = EVERY | INTERNAL
UNABLE = {"DPMOGA", "DCScheme", "MultistartDE", "Relay", "ValleySearch", "ValleysAfter"}
QUICK = ("LSHADE", "SNES", "SA")


def problem_for(algorithm, **constraints):
    if algorithm.needs_residuals:
        return jm.least_squares(lambda x: x - OPTIMUM, BOX)
    weights = 1.0 if algorithm.one_objective else np.array([1.0, 2.0])
    return jm.Problem(lambda x: weights * jnp.sum((x - OPTIMUM) ** 2), BOX, **constraints)


def optimum(task):
    f = jnp.zeros((1, task.objectives) if task.objectives > 1 else 1)
    return jm.Population(jnp.array([OPTIMUM]), f, jnp.zeros((1, task.constraints)))


def begun(algorithm, **constraints):
    """The algorithm's first state, and its task."""
    solver = jm.Solver(problem_for(algorithm, **constraints), algorithm, generations=100)
    return solver.init(KEY).search, solver.task_at(1, 0)


def test_those_that_cannot_adopt_say_so():
    task = jm.Solver(problem_for(jm.DE()), jm.DE()).task
    assert {name for name, own in ALGORITHMS.items() if not own.can_adopt(task)} == UNABLE
    limited = jm.Solver(problem_for(jm.DE(), ineq=lambda x: x[0] - 2), jm.DE()).task
    assert not jm.ModelSearch().can_adopt(limited)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in ALGORITHMS]
)
def test_a_point_that_is_handed_over_becomes_a_member_or_is_tried_next(name):
    algorithm = ALGORITHMS[name]
    solver = jm.Solver(problem_for(algorithm), algorithm, generations=100)
    task = solver.task_at(1, 0)

    def searches_from_it(search):
        x = algorithm.members(search).x
        if name in ("SQP", "Surveyed", "QuadraticSearch"):  # these first measure it themselves
            x = jax.tree.leaves(algorithm.ask(search, task, jm.Random(KEY))[0])[0]
        return (x == OPTIMUM).all(axis=1).any()

    @jax.jit
    def handed_over(x0):
        # One `init` serves both: it starts once from the optimum, and once from elsewhere.
        search = solver.replace(x0=x0).init(KEY).search
        adopted = algorithm.adopt(search, optimum(task), task, jm.Random(KEY))
        return (algorithm.members(search).x == x0).all(axis=1).any(), searches_from_it(adopted)

    assert handed_over(OPTIMUM)[0]
    assert name in UNABLE or handed_over(-OPTIMUM)[1]


@pytest.mark.parametrize("algorithm", [jm.SNES(6), jm.CMAES(6, restarts="none")], ids=type)
def test_a_strategy_samples_around_a_better_point_and_ignores_a_worse(algorithm):
    search, task = begun(algorithm)
    adopt = jax.jit(lambda point: algorithm.adopt(search, point, task, jm.Random(KEY)))
    assert_allclose(algorithm.finalists(adopt(optimum(task)), task)[0], OPTIMUM, rtol=1e-6)
    jax.tree.map(assert_array_equal, adopt(optimum(task).replace(f=jnp.full(1, 1e9))), search)


def test_a_shrunken_population_takes_a_point_once_and_does_not_grow():
    algorithm = jm.LSHADE(8)
    search, task = begun(algorithm)
    members = search.population.voided(jnp.arange(8) >= 5)
    search = search.replace(population=members, size=jnp.int32(5))
    adopt = jax.jit(lambda own: algorithm.adopt(own, optimum(task), task, jm.Random(KEY)))
    assert_array_equal(adopt(adopt(search)).population.f, [0, *members.f[:4], *[np.inf] * 3])


def test_cmaes_hears_only_the_value_unless_a_subclass_adopts_in_its_own_way():
    class Eager(jm.CMAES):
        def adopt(self, state, point, task, random):
            return "adopted"

    search, task = begun(jm.CMAES(6, restarts="none"))
    told = search, optimum(task), task, jm.Random(KEY)
    jax.tree.map(assert_array_equal, jm.CMAES().hear_of(*told), search.replace(record=0))
    assert Eager().hear_of(*told) == "adopted"


def test_the_default_keeps_its_search_for_another_valley_independent():
    traits = Traits.of(inspected(problem_for(jm.DE())), None, 2000, None)
    rugged = members.de_then_cmaes(traits, 2000)
    state, task = begun(rugged)
    chain = jax.jit(lambda own: rugged.hear_of(own, optimum(task), task, jm.Random(KEY)))(state)
    assert chain.best.f == 0
    assert chain.states[0].population.f.min() > 0


@dataclass(frozen=True)
class Sampler(jm.Algorithm):
    population: int = 4

    def init(self, population, task, random):
        return population

    def ask(self, state, task, random):
        return task.uniform(random, self.population), state

    def tell(self, state, offspring, task, random):
        return offspring


def test_a_portfolio_names_the_member_that_cannot_adopt():
    problem = problem_for(jm.DE())
    for member in (Sampler(), jm.Chain(jm.DE(), Sampler())):
        with pytest.warns(UserWarning, match="Sampler cannot adopt.*`adopt`"):
            jm.Solver(problem, jm.Portfolio([jm.DE(), member]))
    with warnings.catch_warnings(action="error"):
        jm.Solver(problem, jm.Portfolio([jm.LSHADE(), jm.CMAES(), jm.Refined(jm.SA())]))
        jm.Solver(problem, jm.Chain(jm.DE(), Sampler()))

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from rounding import by_precision

import jaxmeta as jm
from jaxmeta.base.programs import Static
from jaxmeta.core.inspection import inspect_problem

BOX = jm.Real(-2, 2, size=2)
POINT = [1.0, -2.0]
OFFSET = 1.0


def first(x):
    return x[0]


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        (lambda x: x[:1], 1.0),
        (lambda x: 3, 3.0),
        (lambda x: (x > 0).sum(), 1.0),
        (lambda x: [x[1]], -2.0),
        (lambda x: (x[1], 2), [-2.0, 2.0]),
        (lambda x: [x, 5], [1.0, -2.0, 5.0]),
    ],
)
def test_forms_that_an_objective_may_return(objective, expected):
    f = jm.Problem(objective, BOX).evaluate(POINT).f
    assert (f.tolist(), f.dtype) == (expected, by_precision("float64", "float32"))


def assigning(x):
    x[0] = 0
    return x[1]


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: np.sin(x).sum(),
        lambda x: math.sin(x[0]),
        lambda x: x[0] if x[0] > 0 else x[1],
        lambda x: max(x),
        lambda x: x[x > 0].sum(),
        assigning,
    ],
)
def test_untraceable_functions_are_pointed_to_external(objective):
    with pytest.raises(jm.InputError, match=r"objective uses NumPy.*jm\.external"):
        jm.Solver(jm.Problem(objective, BOX), jm.DE())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"objective": lambda x: x[:1, None]}, r"got shape \(1, 1\)"),
        ({"objective": lambda x: None}, "got None"),
        ({"objective": lambda x: {"loss": x[0]}}, "must return a number"),
        ({"objective": lambda x: x[0] * 1j}, "real numbers"),
        ({"objective": lambda x: []}, "at least one value"),
        ({"objective": 3}, "objective must be one function"),
        ({"objective": lambda x, y: x[0]}, r"must take \(x\)"),
        ({"objective": lambda x: jm.Evaluation(x[0], x[1]), "ineq": first}, "only the objective"),
        ({"data": np.ones(2)}, r"must take \(x, data\)"),
        ({"objective": lambda x, d: x[0], "data": {"path": "a.csv"}}, "got 'a.csv'"),
        ({"ineq": [first, first]}, "let it return a list"),
        ({"ineq": lambda x: x[0] < 1}, "not true or false"),
        ({"maximize": [True, False]}, "2 flags, but there are 1"),
        ({"maximize": "no"}, "true or false"),
        ({"eq_tol": -1}, "eq_tol must be at least 0"),
        ({"space": jm.Choice(["a", "b"])}, r"jm\.external"),
        ({"repair": jm.external(first)}, "cannot be external"),
    ],
)
def test_bad_problems_are_refused(changes, message):
    with pytest.raises(jm.InputError, match=message):
        inspect_problem(jm.Problem(**{"objective": first, "space": BOX} | changes))


def test_a_users_own_error_is_not_disguised():
    with pytest.raises(TypeError, match="unsupported operand"):
        inspect_problem(jm.Problem(lambda x: x[0] + None, BOX))


def test_one_function_may_return_the_constraints_too():
    problem = jm.Problem(lambda x: jm.Evaluation(x[0], ineq=x, eq=x[1] + 2), BOX, maximize=True)
    task = inspect_problem(problem)
    assert (task.sign.tolist(), task.inequalities, task.equalities) == ([-1], 2, 1)
    assert [part.tolist() for part in problem.evaluate([POINT])] == [[1], [POINT], [[0]]]


def test_a_noisy_function_gets_a_key_for_each_point():
    problem = jm.Problem(lambda x, key: jax.random.uniform(key), BOX)
    draws = [problem.evaluate([POINT, POINT], jax.random.key(seed)).f for seed in (0, 0, 1)]
    assert draws[0].tolist() == draws[1].tolist()
    assert len(np.unique(draws)) == 4


@jax.jit
def cached_value(problem):
    return problem.evaluate(POINT).f


def reads_a_global():
    return OFFSET


def test_a_changed_global_gives_a_new_answer(monkeypatch):
    problem = jm.Problem(lambda x: x[0] + reads_a_global(), BOX)
    assert cached_value(problem) == 2
    monkeypatch.setitem(globals(), "OFFSET", 5.0)
    assert cached_value(problem) == 6


def test_a_changed_closure_or_array_gives_a_new_answer():
    scale, shift = 2.0, np.zeros(1)
    problem = jm.Problem(lambda x: scale * x[0] + shift[0], BOX)
    assert cached_value(problem) == 2
    scale = 3.0
    assert cached_value(problem) == 3
    shift[0] = 10
    assert cached_value(problem) == 13


def test_equal_code_and_values_are_one_function():
    def make(weight):
        return functools.partial(lambda x, power: weight * x**power, power=2)

    assert Static(make(1.0)) == Static(make(1.0)) != Static(make(2.0))


def test_a_recursive_function_has_an_identity():
    def factorial(n):
        return n * factorial(n - 1) if n else 1

    assert Static(factorial) == Static(factorial)


def test_new_data_keeps_the_structure_so_nothing_compiles():
    problem = jm.Problem(lambda x, data: jnp.dot(x, data["w"]), BOX, data={"w": np.ones(2)})
    other = problem.with_data({"w": np.array([5.0, 1.0])})
    assert (cached_value(problem), cached_value(other)) == (-1, 3)
    assert jax.tree.structure(problem) == jax.tree.structure(other)
    both = problem.with_data({"w": np.array([[1.0, 1.0], [5.0, 1.0]])})
    assert jax.vmap(cached_value)(both).tolist() == [-1, 3]

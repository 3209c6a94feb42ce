"""Values keep their meaning, on the way to a function, into a file and back."""

import dataclasses
import json
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmeta as jm

DE, KEY = jm.DE(10), jax.random.key(0)


@pytest.fixture
def float32():
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("through_solver", [False, True])
def test_an_external_function_gets_the_listed_values_as_plain_numbers(through_solver):
    listed = {"big": [10**9, 3 * 10**9, 5 * 10**9], "mixed": [1, 0.1, 0.35], "flag": [False, True]}
    space = {name: jm.Choice(values) for name, values in listed.items()}
    seen = []

    def record(x):
        seen.append(json.loads(json.dumps(x)))
        return x["mixed"] - x["big"] / 1e9

    problem = jm.Problem(jm.external(record), space | {"n": jm.Integer(0, 3), "r": jm.Real(0, 1)})
    if through_solver:
        jax.block_until_ready(jm.Solver(problem, DE, generations=20).run(KEY))
    else:
        best = jm.run(problem, DE, generations=20).best.x
        assert (int(best["big"]), float(best["mixed"])) == (5 * 10**9, 0.1)
    for name, values in listed.items():
        assert {repr(x[name]) for x in seen} == set(map(repr, values))
    assert {(type(x["n"]), type(x["r"])) for x in seen} == {(int, float)}


@pytest.mark.usefixtures("float32")
def test_a_traced_function_never_gets_a_wrapped_or_merged_value():
    large = jm.Problem(lambda v: v, jm.Choice([10**9, 3 * 10**9]), maximize=True)
    best = jm.run(large, DE, generations=2).best
    assert (int(best.x), best.f) == (3 * 10**9, 3e9)
    with pytest.raises(jm.InputError, match="float32 cannot tell apart"):
        jm.Solver(jm.Problem(lambda v: v, jm.Choice([1.0, 1 + 1e-9])), DE)
    with pytest.warns(UserWarning, match="rounded to float32"):
        jm.Solver(jm.Problem(lambda v: v, jm.Choice([1, 2**31 + 1])), DE)
    with pytest.raises(jm.InputError, match="data holds 3000000000, which int32 cannot"):
        jm.Solver(jm.Problem(jnp.dot, jm.Real(0, 1, 1), data=np.array([3 * 10**9])), DE)
    with pytest.warns(UserWarning, match="float32 tells few values apart"):
        jm.Solver(jm.Problem(lambda v: v, jm.Real(1e9, 1e9 + 100)), DE)


def offset(x):
    assert not jax.enable_x64.value, "the function must run in its owner's precision"
    return 1e8 + (x - 0.3) ** 2


@pytest.mark.usefixtures("float32")
def test_an_external_problem_is_solved_in_float64():
    problem = jm.Problem(jm.external(offset), jm.Real(0, 1))
    assert jm.run(problem, DE, generations=30).best.x == pytest.approx(0.3, abs=1e-3)
    assert problem.evaluate(0.1).f == offset(0.1)


@pytest.mark.usefixtures("float32")
def test_where_float32_must_stay_its_blindness_is_a_warning():
    mixed = jm.Problem(jm.external(offset), jm.Real(0, 1), ineq=lambda x: x - 2)
    with pytest.warns(UserWarning, match="float32 cannot tell the function's values apart"):
        jm.run(mixed, DE, generations=3)
    solver = jm.Solver(jm.Problem(jm.external(None), jm.Real(0, 1)), DE)
    asked = solver.ask(None, KEY)
    with pytest.warns(UserWarning, match="float32 cannot tell"):
        solver.tell(asked, offset(np.asarray(asked.x, float)))
    plain = jm.Problem(jm.external(lambda x: 1 + (x - 0.3) ** 2), mixed.space, ineq=mixed.ineq)
    assert jm.run(plain, DE, generations=60).best.f == 1


class Layer(NamedTuple):
    weight: object
    bias: object


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Model:
    layers: list
    activation: object


def test_a_stored_point_is_a_start_for_its_own_problem(tmp_path):
    space = Model([Layer(jm.Real(-1, 1, 2), jm.Integer(0, 3))], jm.Choice([np.sin, np.tanh]))
    problem = jm.Problem(jm.external(lambda m: m.activation(sum(m.layers[0].weight))), space)
    jm.run(problem, DE, generations=2).save(tmp_path / "result.npz")
    best = jm.load(tmp_path / "result.npz").best
    assert jm.run(problem, DE, evaluations=1, x0=best.x).best.f == best.f


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("number", range(1, 7))
def test_no_dtlz_objective_is_negative_at_a_corner(number):
    assert getattr(jm.suites, f"dtlz{number}")(8, 5).evaluate(np.ones(8)).f.min() >= 0


@pytest.mark.usefixtures("float32")
def test_cmaes_takes_more_variables_than_int32_can_square():
    result = jm.run(
        jm.Problem(jnp.mean, jm.Real(0, 1, 50_000)), jm.CMAES(4, doublings=0), evaluations=40
    )
    assert result.best.f == pytest.approx(result.best.x.mean(), rel=1e-4)


def test_the_default_budget_counts_variables_and_not_bits():
    solver = jm.Solver(jm.Problem(jnp.sum, jm.Gray(0, 1, 2)), jm.GA())
    assert solver.stop_rule.evaluations == 20_000


def test_a_noisy_function_draws_afresh_without_a_key():
    problem = jm.Problem(lambda x, key: jax.random.normal(key), jm.Real(0, 1))
    assert len({float(problem.evaluate(0.5).f) for _ in range(3)}) == 3


def test_a_told_value_stays_with_the_point_that_was_evaluated():
    solver = jm.Solver(jm.Problem(jm.external(None), jm.Real(1, 10, log=True)), DE)
    asked = solver.ask(None, KEY)
    rounded = np.round(asked.x)
    state = solver.tell(asked.replace(x=rounded), rounded)
    np.testing.assert_allclose(solver.members(state)[0], rounded)
    assert state.best.x == pytest.approx(state.best.f)
    for x, message in [(rounded + 10, "row 0 .* is not a point"), (rounded[:3], "keep its shape")]:
        with pytest.raises(jm.InputError, match=message):
            solver.tell(asked.replace(x=x), rounded)


def steps_to_one(step):
    return lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + step, s[1] + 1), (0.0, 0.0))[1]


def behind_a_scan(x):
    def twice():
        return lax.scan(lambda total, k: (total + k * steps_to_one(x), None), 0.0, jnp.ones(2))[0]

    return lax.cond(x > 0.05, jax.jit(twice), lambda: 100.0)


def behind_a_loop(x):
    def body(carry):
        return carry[0] - 0.3, carry[1] + steps_to_one(carry[0])

    return lax.while_loop(lambda carry: carry[0] > 0.05, body, (x, 0.0))[1]


@pytest.mark.parametrize("objective", [behind_a_scan, behind_a_loop])
def test_a_loop_that_ends_for_each_point_ends_for_a_stack(objective):
    x = np.array([-0.5, 0.0, 0.26, 0.9])
    values = jm.Problem(objective, jm.Real(-1, 1)).evaluate(x).f
    assert values.tolist() == [float(objective(value)) for value in x]

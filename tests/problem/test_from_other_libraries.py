"""What the pages for users of SciPy and pymoo promise."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

import jaxmeta as jm

BOX, X = [(-3, 3)] * 3, np.array([1.0, 2.0, -1.0])
PLANES = LinearConstraint([[1, 1, 1], [1, -1, 0], [0, 0, 1]], [1, -np.inf, -2], [1, 0.5, 2])
SHELL = NonlinearConstraint(lambda x: x @ x, 1, 2)


def cost(x):
    return ((x - np.array([2.0, -1.0, 1.5])) ** 2).sum()


@pytest.mark.parametrize(
    ("constraints", "ineq", "eq"),
    [
        (PLANES, [-1, -1.5, -3], [1]),
        (SHELL, [-5, 4], []),
        (LinearConstraint(scipy.sparse.csr_array([[1, 0, 2]]), ub=3), [-4], []),
        (NonlinearConstraint(lambda x: [x[0], x[1] ** 2], 3, 3), [], [-2, 1]),
        (Bounds(0, [5, np.inf, np.inf]), [-1, -2, 1, -4], []),
        ({"type": "ineq", "fun": lambda x, a: x[0] - a, "args": (4,)}, [3], []),
        ([SHELL, {"type": "eq", "fun": lambda x: x[1]}], [-5, 4], [2]),
        ([PLANES, NonlinearConstraint(jm.external(np.prod), -np.inf, 1)], [-1, -1.5, -3, -3], [1]),
        (
            NonlinearConstraint(
                jm.external(lambda x: x[:, 1:], batched=True, outputs=2), 0, [0, 1]
            ),
            [1, -2],
            [2],
        ),
        ([], [], []),
    ],
)
def test_each_finite_limit_becomes_a_row(constraints, ineq, eq):
    values = jm.Problem(cost, BOX, constraints=constraints).evaluate(X)
    assert (values.ineq.tolist(), values.eq.tolist()) == (ineq, eq)


def test_they_follow_ones_own_which_keeps_its_data_and_key():
    def own(x, data, key):
        return data + 0 * jax.random.normal(key)

    problem = jm.Problem(lambda x, data: cost(x), BOX, ineq=own, data=7.0, constraints=SHELL)
    assert problem.is_noisy
    assert problem.evaluate(X).ineq.tolist() == [7, -5, 4]


@pytest.mark.filterwarnings("ignore:Equality and inequality")
def test_the_answer_is_scipys():
    theirs = minimize(cost, np.ones(3), bounds=BOX, constraints=[PLANES, SHELL], tol=1e-12)
    best = jm.run(jm.Problem(cost, BOX, constraints=[PLANES, SHELL])).best
    assert best.feasible
    np.testing.assert_allclose(best.x, theirs.x, atol=2e-3)


def test_an_external_constraint_is_met_and_checkpointed(tmp_path):
    def run(limit, generations):
        ball = NonlinearConstraint(jm.external(np.linalg.norm), 0, limit)
        problem = jm.Problem(cost, BOX, constraints=ball)
        return jm.run(problem, jm.DE(20), generations=generations, checkpoint=tmp_path / "run")

    run(1, 10)
    assert run(1, 100).best.f == pytest.approx((7.25**0.5 - 1) ** 2, abs=0.02)
    with pytest.raises(jm.InputError):
        run(2, 100)


@pytest.mark.parametrize(
    ("constraints", "cause"),
    [
        (cost, "plain function"),
        (LinearConstraint([[1, 1]], 0, 1), "2 columns, for 3"),
        (NonlinearConstraint(cost, 2, 1), "lb <= ub"),
        (NonlinearConstraint(cost, np.nan, 1), "lb <= ub"),
        (NonlinearConstraint(lambda x: x, [0, 0], 1), "3 values, but 2 limits"),
        (NonlinearConstraint(lambda x: np.sin(x), 0, 1), "jm.external"),
        ({"type": "less", "fun": cost}, "constraint type"),
    ],
)
def test_a_bad_constraint_is_named(constraints, cause):
    with pytest.raises(jm.InputError, match=cause):
        jm.Problem(cost, BOX, constraints=constraints).evaluate(X)


def test_a_range_gives_each_generation_one_scale():
    """Members at 0, 0, 0 and 1 have the donors 1 and ±F."""
    problem = jm.Problem(lambda x: x[0], jm.Real(-9, 9, 1))
    solver = jm.Solver(problem, jm.DE(4, scale=(0.5, 0.9)), x0=[[0.0], [0.0], [0.0], [1.0]])
    asked = jax.jit(jax.vmap(lambda key: solver.ask(solver.init(key), key).x))
    sizes = np.abs(np.asarray(asked(jm.trial_keys(0, 400)))[:, :3, 0])
    scales = [row[row < 0.99] for row in sizes if (row < 0.99).any()]
    assert max(map(np.ptp, scales)) < 1e-6
    drawn = [row[0] for row in scales]
    np.testing.assert_allclose(np.quantile(drawn, [0, 0.5, 1]), [0.5, 0.7, 0.9], atol=0.04)


def test_ranges_are_swept_stored_and_checked(tmp_path):
    grid = {"scale": [(0.4, 0.8), (1.5, 2)]}
    found = jm.sweep(jm.suites.sphere(3), jm.DE(20), grid, trials=6, generations=80)
    assert found.significance()["outcome"].tolist() == ["loss"]
    next(iter(found.values())).save(tmp_path / "result")
    assert jm.DE(scale=jm.load(tmp_path / "result").settings["scale"]).scale == (0.4, 0.8)
    for bad in ((0.5,), (-1, 1), ("a", 1)):
        with pytest.raises(jm.InputError, match="scale"):
            jm.DE(scale=bad)


def test_the_recipe_for_pymoo_keeps_equalities():
    class Theirs:
        n_obj, n_ieq_constr, n_eq_constr, xl, xu = 1, 0, 1, [0, 0], [1, 1]

        def evaluate(self, x, return_values_of):
            out = {"F": x[:, :1], "G": x[:, :0], "H": x.sum(axis=1, keepdims=True) - 1}
            return tuple(out[name] for name in return_values_of)

    page = (Path(__file__).parents[2] / "docs" / "from-pymoo.md").read_text("utf-8")
    names = {"jm": jm, "theirs": Theirs()}
    exec(re.findall(r"```py\n(.*?)```", page, re.DOTALL)[-1], names)
    assert names["problem"].evaluate(jnp.array([0.25, 0.25])).eq.tolist() == [-0.5]

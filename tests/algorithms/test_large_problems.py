"""Gradients without matrices, and the default on either side of its limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog, minimize, rosen

import jaxmeta as jm
from jaxmeta.algorithms.local.curvature import LimitedHessian

pytestmark = pytest.mark.optimised


def steered(steps):
    """A linear system's states and controls, and the least cost, from the KKT equations."""
    h = 3 / steps
    rows = np.hstack([np.eye(steps) - (1 - h) * np.eye(steps, k=-1), -h * np.eye(steps)])
    weights, goal = h * np.repeat([1, 0.1], steps), np.repeat([1.0, 0], steps)
    away = rows @ goal
    exact = away @ np.linalg.solve(rows / weights @ rows.T, away)

    def defects(z):
        return z[:steps] - (1 - h) * jnp.append(0, z[: steps - 1]) - h * z[steps:]

    cost = lambda z: jnp.sum(weights * (z - goal) ** 2)  # noqa: E731
    return jm.Problem(cost, jm.Real(-5, 5, 2 * steps), eq=defects, eq_tol=1e-5), exact


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_the_default_steers_a_system_of_many_steps_and_knows_when_it_is_done(x64):
    with jax.enable_x64(x64):
        problem, exact = steered(150)
        result = jm.run(problem, trials=2)
    assert result.feasible.all()
    np.testing.assert_allclose(result.f, exact, rtol=5e-3)
    assert (result.stop == "converged").all()
    assert (result.evaluations < 150_000).all()


@pytest.mark.slow
def test_a_linear_program_of_many_constraints_ends_strictly_feasible():
    rng = np.random.default_rng(0)
    rows, room, gain = rng.uniform(size=(260, 30)), rng.uniform(3, 6, 260), rng.uniform(size=30)
    exact = -linprog(-gain, rows, room, bounds=(0, 1)).fun
    problem = jm.Problem(
        lambda x: x @ gain, jm.Real(0, 1, 30), ineq=lambda x: rows @ x - room, maximize=True
    )
    result = jm.run(problem, evaluations=5000)
    assert (rows @ result.best.x <= room).all()
    assert result.best.f == pytest.approx(exact, rel=1e-6)


def test_lbfgs_agrees_with_scipys_where_bounds_are_active():
    bounds = [(-2, 0.6 + 0.05 * i) for i in range(12)]
    peer = minimize(rosen, np.zeros(12), bounds=bounds, method="L-BFGS-B", tol=1e-14)
    problem = jm.Problem(
        lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), bounds
    )
    result = jm.run(problem, jm.LBFGS(), x0=np.zeros(12), evaluations=1500)
    assert result.best.f == pytest.approx(peer.fun, rel=1e-8)
    np.testing.assert_allclose(result.best.x, peer.x, atol=1e-4)


def open_loop(x):
    """The sum of squares, by a loop that has no reverse mode."""
    add = lambda now: (now[0] + 1, now[1] + x[now[0]] ** 2)  # noqa: E731
    return jax.lax.while_loop(lambda now: now[0] < len(x), add, (0, 0.0))[1]


@pytest.mark.parametrize("ball", [lambda x: open_loop(x) - 1, jm.external(lambda x: x @ x - 1)])
@pytest.mark.slow
def test_lbfgs_needs_no_reverse_mode(ball):
    problem = jm.Problem(jnp.sum, jm.Real(-2, 2, 9), ineq=ball)
    assert jm.run(problem, jm.LBFGS(), evaluations=800).best.f == pytest.approx(-3, abs=1e-5)


@pytest.mark.slow
def test_thousands_of_variables_and_constraints_take_no_matrix():
    size = 3000
    problem = jm.Problem(lambda x: x @ x, jm.Real(-2, 2, size), ineq=lambda x: 1 - x[1:] - x[:-1])
    solver, key = jm.Solver(problem, jm.LBFGS()), jax.random.key(0)
    step = jax.jit(solver.step).lower(jax.eval_shape(solver.init, key), key).compile()
    assert step.memory_analysis().temp_size_in_bytes < size**2


def test_the_limited_hessian_is_that_of_dense_bfgs_updates():
    rng = np.random.default_rng(1)
    true, limited = np.diag(np.linspace(1, 3, 6)), LimitedHessian.guessed(4, 6, jnp.ones(()))
    steps = rng.normal(size=(7, 6))
    for step in steps:
        limited = limited.updated(step, true @ step, 0.2)
    dense = limited.scale * np.eye(6)
    for step in steps[-4:]:
        change, expected = true @ step, dense @ step
        dense += np.outer(change, change) / (step @ change)
        dense -= np.outer(expected, expected) / (step @ expected)
    np.testing.assert_allclose(jax.vmap(limited.times)(jnp.eye(6)), dense, atol=1e-10)


@pytest.mark.slow
def test_fixed_variables_change_nothing_of_the_defaults_search(tmp_path):
    def problem(fixed):
        space = {"free": jm.Real(-5, 5, 3)}
        space |= {"held": jm.Real(0.3, 0.3, fixed), "count": jm.Integer(4, 4)} if fixed else {}
        return jm.Problem(lambda v: v["free"] @ v["free"], space, eq=lambda v: v["free"].sum() - 3)

    alone, beside = (jm.run(problem(fixed), checkpoint=tmp_path / str(fixed)) for fixed in (0, 500))
    assert beside.best.f == pytest.approx(3, abs=1e-3)
    assert (beside.algorithm, beside.evaluations) == (alone.algorithm, alone.evaluations)
    np.testing.assert_allclose(beside.x["free"], alone.x["free"], atol=1e-6)
    assert (beside.x["held"] == 0.3).all()
    assert beside.x["count"] == 4
    assert jm.run(problem(500), checkpoint=tmp_path / "500").f == beside.f


def test_a_gradient_is_not_charged_for_fixed_variables():
    calls = []

    def bowl(x):
        calls.append(x)
        return x @ x

    problem = jm.Problem(jm.external(bowl, cache=False), jm.Real([1, -3, 2, 2], [4, 5, 2, 2]))
    result = jm.run(problem, jm.SQP(), evaluations=4)
    assert (result.gradients, len(calls)) == (1, 4)


@pytest.mark.parametrize("assets", [101, 400])
@pytest.mark.slow
def test_a_front_of_many_weights_keeps_to_their_sum(assets):
    risks, gains = np.linspace(1, 2, assets), np.linspace(0, 1, assets)
    problem = jm.Problem(
        lambda w: [w**2 @ risks, -w @ gains], jm.Real(0, 1, assets), eq=lambda w: w.sum() - 1
    )
    front = jm.run(problem, evaluations=200 * assets).fronts[0]
    np.testing.assert_allclose(front.x.sum(axis=1), 1, atol=1.01e-4)
    assert len(front) > 50
    assert front.f[:, 0].min() < 2 / np.sum(1 / risks)  # twice the least risk there is
    assert front.f[:, 1].min() < -0.95


@pytest.mark.slow
def test_a_front_is_repaired_onto_hundreds_of_equalities():
    problem = jm.Problem(
        lambda x: [jnp.mean(x**2), jnp.mean((x - 1) ** 2)],
        jm.Real(-2, 2, (600, 2)),
        eq=lambda x: x[:, 0] - jnp.tanh(x[:, 1]),
    )
    front = jm.run(problem, evaluations=20_000).fronts[0]
    assert front.feasible
    np.testing.assert_allclose(front.x[..., 0], np.tanh(front.x[..., 1]), atol=1.01e-4)

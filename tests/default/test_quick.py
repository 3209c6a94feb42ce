"""The default for compiled functions with an open or large budget."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from rounding import assert_close
from runner.examples import assert_same_bits
from scipy.optimize import lsq_linear

import jaxmeta as jm
from jaxmeta.algorithms.local.axis_search import AxisSearch
from jaxmeta.algorithms.local.bfgs import BFGS
from jaxmeta.base.kernels import tuned_for
from jaxmeta.core import round as rounds
from jaxmeta.core.trial import Trial
from jaxmeta.runner import pacing
from jaxmeta.runner.planning import plan

pytestmark = pytest.mark.optimised


def landscape(x, data):
    """Its least value is 0, at `centre`. Ripples make it rugged, and a step hides its slope."""
    z = x - data["centre"]
    valley = jnp.sum(jnp.cumsum(z) ** 2)
    return jnp.minimum(valley + data["ripples"] * jnp.sum(jnp.sin(4 * z) ** 2), data["ceiling"])


def problem_with(**data):
    usual = {"centre": np.array([1.0, -2.0, 0.5]), "ripples": 0.0, "ceiling": 1e9}
    return jm.Problem(landscape, jm.Real(-5, 5, 3), data=usual | data)


SMOOTH, RUGGED = problem_with(), problem_with(ripples=30.0)


def spent(result):
    return result.history["member_evaluations"][:, -1]


def test_it_stops_at_the_answer_and_compiles_only_the_stages_that_it_reached():
    job = plan(SMOOTH, None, trials=6, may_converge=True)
    (result,) = job.execute()
    assert (result.stop == "converged").all() and (result.evaluations < 6000).all()
    assert result.f.max() < 1e-20
    assert sorted(job.fit.stages._engines) == [0, 1]
    members = result.members()
    assert list(members.member[:5]) == result.algorithm.split(" + ")
    np.testing.assert_array_equal(members.groupby("trial").evaluations.sum(), result.evaluations)


@pytest.mark.parametrize("problem", [RUGGED, problem_with(ceiling=0.3)], ids=["ripples", "plateau"])
def test_it_is_not_content_with_a_local_optimum_or_a_plateau(problem):
    assert (jm.run(problem, trials=16).f < 1e-12).all()


@pytest.mark.slow
def test_a_stated_budget_a_comparison_and_an_unmet_target_spend_everything():
    for problem in (SMOOTH, RUGGED):
        stated = jm.run(problem, trials=2, evaluations=30_000)
        assert (stated.evaluations == 30_000).all() and (stated.stop == "budget").all()
        assert stated.f.max() < 1e-12
    assert (jm.run(SMOOTH, trials=2, target=-1).evaluations == 30_000).all()
    compared = jm.compare(SMOOTH, {"default": jm.default_algorithm(SMOOTH)}, trials=2)
    assert (compared["landscape", "default"].evaluations == 30_000).all()


def test_the_chunks_leave_no_trace_and_a_checkpoint_goes_on_from_any_stage(monkeypatch, tmp_path):
    options = {"trials": 2, "evaluations": 30_000}
    straight = jm.run(RUGGED, **options)
    assert (spent(straight)[:, :4] > 0).all()
    monkeypatch.setattr(pacing.Pacer, "length", lambda *_: 2311)
    for _ in range(14):
        resumed = jm.run(RUGGED, checkpoint=tmp_path / "a.npz", callback=lambda _: True, **options)
    assert_same_bits(resumed, straight)


def test_a_larger_budget_takes_up_a_run_that_had_converged(tmp_path):
    options = {"trials": 2, "checkpoint": tmp_path / "run.npz"}
    first = jm.run(SMOOTH, **options)
    assert_same_bits(jm.run(SMOOTH, **options), first)
    longer = jm.run(SMOOTH, evaluations=31_000, **options)
    assert (longer.evaluations == 31_000).all() and (longer.f <= first.f).all()


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_one_batch_in_several_stages_is_as_its_trials_alone(platform):
    options = {"trials": 4, "evaluations": 30_000}
    alone = jm.run(RUGGED, **options)
    with tuned_for(platform):
        (batched,) = plan(RUGGED, None, batch_size=4, **options).execute()
    assert (batched.evaluations == 30_000).all() and batched.f.max() < 1e-12
    np.testing.assert_array_equal(spent(batched).sum(axis=1), batched.evaluations)
    assert_close(batched.history.f[:, :20], alone.history.f[:, :20])
    assert (np.diff(batched.history.evaluations) >= 0).all()
    assert (np.diff(batched.history.f) <= 0).all()


@pytest.mark.slow
def test_a_solver_and_a_logged_run_make_the_same_search_in_one_program():
    staged = jm.run(SMOOTH, trials=3)
    states = jax.vmap(jm.Solver(SMOOTH, jm.default_algorithm(SMOOTH)).run)(jm.trial_keys(0, 3))
    logged = jm.run(SMOOTH, trials=3, record=["evaluated"])
    assert (states.best.f < 1e-20).all() and (logged.stop == "converged").all()
    np.testing.assert_array_equal(spent(logged)[:, 0], spent(staged)[:, 0])
    np.testing.assert_allclose(states.evaluations, staged.evaluations, atol=150)


def test_its_population_phase_has_no_branch_or_loop_for_a_gpu_to_wait_for():
    with tuned_for("gpu"):
        solver, keys = jm.Solver(SMOOTH, jm.default_algorithm(SMOOTH)), jm.trial_keys(0, 2)
        states = jax.eval_shape(jax.vmap(solver.init), keys)
        first = solver.holding(task=dataclasses.replace(solver.task, stage=0))
        step = jax.vmap(lambda state, key: rounds.advance(Trial(first), state, key))
        assert not re.search(r" (cond|while)\[", str(jax.make_jaxpr(step)(states, keys)))


@pytest.mark.slow
def test_a_function_that_explodes_does_not_make_the_searches_seem_converged():
    t = np.linspace(0, 10, 100)

    def curve(p):
        return p[0] * jnp.exp(p[1] * t) + p[2] * jnp.sin(p[3] * t)

    seen = curve(np.array([0.5, 0.2, 1, 2]))
    fit = jm.Problem(lambda p: jnp.mean((curve(p) - seen) ** 2), [(0, 10), (0, 3), (0, 5), (0, 5)])
    assert np.mean(jm.run(fit, trials=40).f < 1e-12) >= 0.95


@pytest.mark.slow
def test_a_start_in_a_narrow_basin_is_polished_and_a_far_optimum_is_reached():
    def well(x):
        return jnp.minimum(1 + x @ x, 1e8 * jnp.sum((x - 3) ** 2))

    result = jm.run(jm.Problem(well, jm.Real(-5, 5, 3)), x0=np.full(3, 3.0002))
    assert result.f < 1e-9
    far = jm.run(jm.Problem(lambda x: jnp.sum((x - 1e6) ** 2), jm.Real(size=3, start=0)))
    np.testing.assert_allclose(far.x, 1e6, atol=1e-4)
    two_wells = jm.Problem(lambda x: (x**2 - 25) ** 2 - x, jm.Real(start=-5, scale=1))
    assert np.mean(jm.run(two_wells, trials=40).x > 0) >= 0.85


@pytest.mark.slow
def test_constrained_mixed_and_whole_problems_converge_to_their_known_optima():
    balls = jm.run(jm.suites.two_balls(4), trials=4)
    np.testing.assert_allclose(balls.f, (2 - np.sqrt(0.3)) ** 2, rtol=1e-6)
    space = {"n": jm.Integer(0, 50, 2), "x": jm.Real(-5, 5, 2)}
    mixed = jm.Problem(lambda v: jnp.sum((v["n"] - 7.3) ** 2 + (v["x"] - v["n"] / 7) ** 2), space)
    whole = jm.Problem(lambda n: jnp.sum((n - 7.3) ** 2), jm.Integer(0, 50, 2))
    for result in (jm.run(mixed, trials=4), jm.run(whole, trials=4), jm.run(whole, x0=[1, 2])):
        np.testing.assert_allclose(result.f, 2 * 0.3**2, rtol=1e-9)
        assert (result.stop == "converged").all()
    assert (balls.stop == "converged").all()


def test_bfgs_agrees_with_an_exact_solver_where_bounds_are_active():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(12, 6)) * np.geomspace(0.1, 30, 6), 3 * rng.normal(size=12)
    exact = lsq_linear(a, b, (-1, 1), method="bvls")
    assert exact.active_mask.any() and not exact.active_mask.all()
    problem = jm.Problem(lambda x: jnp.sum((a @ x - b) ** 2) / 2, jm.Real(-1, 1, 6))
    result = jm.run(problem, BFGS(), trials=4, evaluations=600)
    np.testing.assert_allclose(result.f, exact.cost, rtol=1e-10)


def test_the_axis_search_finds_the_deepest_valley_of_each_variable():
    result = jm.run(jm.suites.rastrigin(8, shift=True), AxisSearch(), trials=4, evaluations=8000)
    assert result.f.max() < 0.5  # any other valley costs 1

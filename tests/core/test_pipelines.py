"""A `Solver` among JAX's own tools, and the options of a problem that JAX users expect."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmeta as jm

KEY = jax.random.key(0)
BOX = jm.Real(-5, 5, 3)


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def test_traced_bounds_starts_and_scales_beside_other_variables():
    @jax.jit
    def solve(top, start):
        space = {
            "count": jm.Integer(0, 9),
            "fixed": jm.Real(top, top),
            "half_open": jm.Real(jnp.array([top, -jnp.inf]), None, start=start, scale=top),
            "rate": jm.Real(1e-3, top, log=True),
        }
        problem = jm.Problem(lambda p: sum(bowl(own, 4) for own in p.values()), space)
        return jm.Solver(problem, jm.DE(30), generations=300).run(KEY).best

    for top in (3.3, 6.0):
        x = solve(top, 7.0).x
        assert x["count"] == 4 and x["fixed"] == jnp.asarray(top) and x["rate"] <= jnp.asarray(top)
        assert_allclose([*x["half_open"], x["rate"]], [max(top, 4), 4, min(top, 4)], atol=0.02)
    assert solve(-1.0, 7.0).f == np.inf  # the rate's bounds hold no point


def test_only_a_real_takes_traced_bounds():
    with pytest.raises(jm.InputError, match="only a Real"):
        jax.jit(lambda top: jm.Integer(0, top).shape)(3)


def test_a_solver_with_traced_parts_crosses_transformations_and_leaks_nothing():
    def solve(own):
        problem = jm.Problem(lambda x: bowl(x, own["centre"]), jm.Real(0, own["top"], 3))

        @jax.jit
        def inside(solver):
            best = solver.run(KEY).best
            return best.x, solver.problem.evaluate(best.x).f, solver.problem.space.upper

        return inside(jm.Solver(problem, jm.DE(12), generations=80))

    with jax.checking_leaks():
        x, f, upper = jax.jit(solve)({"centre": 3.0, "top": 2.0})
    assert_allclose([*x, f, *upper], [2, 2, 2, 3, 2, 2, 2], atol=0.01)


@pytest.mark.parametrize("options", [{}, {"record": ["evaluated"]}])
def test_aux_belongs_to_the_best_point_and_costs_no_evaluation(options, tmp_path):
    calls = []

    def value(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return jm.Evaluation(bowl(x, 1), ineq=x[0]), {"x": x, "signs": x > 0}

    problem = jm.Problem(value, BOX, has_aux=True)
    result = jm.run(problem, jm.DE(8), trials=2, evaluations=80, **options)
    jax.effects_barrier()
    assert options or len(calls) == 160
    result.save(tmp_path / "result.npz")
    for own in (result, jm.load(tmp_path / "result.npz")):
        assert_array_equal(own.aux["x"], own.x)
        assert_array_equal(pickle.loads(pickle.dumps(own.best)).aux["signs"], own.best.x > 0)
    assert len(result.best) == 5


def test_the_aux_of_a_noisy_answer_is_of_a_measurement():
    problem = jm.Problem(lambda x, key: (x @ x + jax.random.normal(key), x), BOX, has_aux=True)
    result = jm.run(problem, jm.DE(8), trials=2, evaluations=403)
    assert_array_equal(result.aux, result.x)


def test_bad_options_are_named():
    for options, message in (
        ({"has_aux": True}, r"\(value, aux\)"),
        ({"batch_size": 0}, "batch_size"),
        ({"noisy": "common"}, "parameter `key`"),
        ({"noisy": "comon"}, "did you mean"),
    ):
        with pytest.raises(jm.InputError, match=message):
            jm.Problem(jnp.sum, BOX, **options).evaluate(np.zeros(3))


def test_batch_size_bounds_the_memory_and_changes_no_result():
    def hungry(x):
        grid = jnp.sin(jnp.outer(jnp.linspace(0, x[0], 64), jnp.linspace(x[1], x[2], 64)))
        return jnp.mean(jnp.tanh(grid @ grid) ** 2)

    runs = [
        jax.jit(jm.Solver(jm.Problem(hungry, BOX, batch_size=size), jm.DE(99), generations=2).run)
        .lower(KEY)
        .compile()
        for size in (None, 4)
    ]
    whole, parts = (run.memory_analysis().temp_size_in_bytes for run in runs)
    assert parts < whole / 10
    assert_allclose(*(run(KEY).search.population.f for run in runs), rtol=1e-4)


def test_a_batched_external_function_gets_no_more_than_batch_size():
    sizes = []

    def total(points):
        sizes.append(len(points))
        return points.sum(axis=1)

    problem = jm.Problem(jm.external(total, batched=True), BOX, batch_size=4)
    assert_allclose(problem.evaluate(np.ones((10, 3))).f, 3)
    assert max(sizes) <= 4


@pytest.mark.parametrize("budget", [{"evaluations": 4001}, {"generations": 200}])
def test_common_random_numbers_see_through_noise_that_all_points_share(budget):
    def noisy(x, key):
        return bowl(x, 1) + 100 * jax.random.normal(key)

    problem = jm.Problem(noisy, BOX, noisy="common")
    result = jm.run(problem, jm.CMAES(20), trials=4, **budget)
    assert np.abs(result.x - 1).max() < 0.05
    assert ((result.standard_error > 5) & (result.standard_error < 20)).all()


def test_with_data_serves_a_scan_and_a_refresh_reopens_a_trial():
    solver = jm.Solver(jm.Problem(bowl, BOX, data=jnp.zeros(3)), jm.DE(12), target=1e-2)

    def follow(state, centre):
        moved = solver.with_data(centre)
        state = moved.refresh(state, KEY)
        return state, (state.best.f - bowl(state.best.x, centre), state.done, state.evaluations)

    ended = solver.run(KEY)
    _, (errors, done, spent) = jax.lax.scan(follow, ended, jnp.eye(3))
    assert ended.done and not done.any()
    assert_allclose(errors, 0, atol=1e-6)
    assert_array_equal(spent - ended.evaluations, [13, 26, 39])
    assert_allclose(solver.with_data(2.0).run(KEY).best.x, 2, atol=0.1)  # of another shape


@pytest.fixture(scope="module")
def stepped():
    solver = jm.Solver(jm.suites.sphere(3), jm.Chain(jm.DE(8), jm.OpenES(8)), generations=9)
    keys = jm.trial_keys(0, 2)
    step = jax.jit(jax.vmap(solver.step))
    blank = jax.vmap(solver.init)(keys)
    return blank, step(blank, keys), lambda state: step(state, keys), (step, keys)


def assert_same(first, second):
    jax.tree.map(assert_array_equal, first, second)


def test_a_state_has_no_empty_leaf_but_shows_its_empty_arrays(stepped):
    state = stepped[1]
    assert all(leaf.size for leaf in jax.tree.leaves(state))
    assert state.search.best.violations.shape == (2, 1, 0)
    assert jax.tree.map(lambda a: a[0], state).search.best.violations.shape == (1, 0)
    assert_same(dataclasses.replace(state, search=state.search), state)
    assert_same(pickle.loads(pickle.dumps(state)), state)


def test_a_state_goes_on_from_flax_orbax_and_export(stepped, tmp_path):
    flax = pytest.importorskip("flax.serialization")
    orbax = pytest.importorskip("orbax.checkpoint")
    blank, state, step, (jitted, keys) = stepped
    with orbax.StandardCheckpointer() as files:
        files.save(tmp_path / "state", state)
        files.wait_until_finished()
        assert_same(step(files.restore(tmp_path / "state", blank)), step(state))
    assert_same(step(flax.from_bytes(blank, flax.to_bytes(state))), step(state))
    stored = jax.export.export(jitted)(blank, keys).serialize()
    assert_same(jax.export.deserialize(stored).call(blank, keys), state)


def test_strict_settings_bind_the_users_function_alone():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jm.run(jm.suites.wfg4(), jm.NSGA2(8), generations=2).feasible.all()
        with pytest.raises(ValueError, match="promotion"):
            jm.run(jm.Problem(lambda x: (x * jnp.arange(3)).sum(), BOX))

"""Every algorithm with the features of JAX pipelines, all at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from every_algorithm import EVERY, SEVERAL_OBJECTIVES, cases
from numpy.testing import assert_allclose

import jaxmeta as jm

_BUDGETS = {"ModelSearch": 120, "QuadraticSearch": 600}


def problem_for(name, lower, upper, centre):
    def residuals(x, centre):
        return jnp.append(x - centre, centre[0])

    def with_aux(x, centre):
        value = residuals(x, centre)
        if name in SEVERAL_OBJECTIVES:
            value = jnp.stack([value @ value, value @ value + jnp.sum(x - centre) / 10])
        elif not EVERY[name].needs_residuals:
            value = value @ value
        return value, {"twice": 2 * x}

    kind = jm.least_squares if EVERY[name].needs_residuals else jm.Problem
    return kind(with_aux, jm.Real(lower, upper, 2), data=centre, has_aux=True, batch_size=8)


@pytest.mark.parametrize("name", cases(quick=("DE", "NSGA2")))
def test_follows_new_data_inside_traced_bounds_under_strict_settings(name):
    budget = _BUDGETS.get(name, 6000)

    def trial(lower, upper, old, new, key):
        solver = jm.Solver(problem_for(name, lower, upper, old), EVERY[name], evaluations=budget)
        early = jax.lax.fori_loop(0, 3, lambda _, now: solver.step(now, key), solver.init(key))
        moved = solver.with_data(new)
        fresh = moved.refresh(early, key)
        last = jax.lax.while_loop(lambda now: ~now.done, lambda now: moved.step(now, key), fresh)
        return early.evaluations, fresh.evaluations, fresh.best, moved.members(fresh), last

    lower, upper = np.array([-40.0, 100.0]), np.array([-38.0, 102.0])
    old = np.array([[-39.0, -39.0], [101.0, 101.0]])
    new = np.array([[-39.3, -38.6], [101.4, 103.0]])  # the second lies outside its box
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        found = jax.jit(jax.vmap(trial))(lower, upper, old, new, jm.trial_keys(0, 2))
    before, after, best, (x, f, _), last = jax.device_get(found)

    def first_value(x):
        centre = new[:, None] if x.ndim > 2 else new
        return ((x - centre) ** 2).sum(axis=-1) + centre[..., 0] ** 2

    if name in SEVERAL_OBJECTIVES:
        f = f[..., 0]
        best, final = (jax.tree.map(lambda a: a[:, 0], own) for own in (best, last.best))
    else:
        final = last.best
        assert_allclose(best.aux["twice"], 2 * best.x)
        assert_allclose(final.aux["twice"], 2 * final.x)
    assert (after > before).all() and (last.evaluations == budget).all()
    assert_allclose(best.f, first_value(best.x))
    assert_allclose(f[np.isfinite(f)], first_value(x)[np.isfinite(f)])
    assert ((final.x >= lower[:, None]) & (final.x <= upper[:, None])).all()
    assert_allclose(final.x, np.clip(new, lower[:, None], upper[:, None]), atol=0.2)

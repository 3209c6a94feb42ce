"""The CEC 2006 problems against pygmo's independent implementation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmeta.base.errors import InputError
from jaxmeta.problem.values import as_vector
from jaxmeta.suites.cec import cec2006

NUMBERS = range(1, 25)


def fitness_parts(problem):
    """A function of one point that returns f, eq and ineq as vectors, in pygmo's order."""

    def parts(x):
        f, ineq, eq = problem.objective(x)
        return [as_vector("objective", [] if part is None else part, jnp) for part in (f, eq, ineq)]

    return parts


@pytest.mark.parametrize("number", NUMBERS)
def test_agrees_with_pygmo(number):
    pygmo = pytest.importorskip("pygmo")
    definition = pygmo.cec2006(number)
    reference, problem = pygmo.problem(definition), cec2006(number)
    lower, upper = reference.get_bounds()
    random_points = np.random.default_rng(number).uniform(lower, upper, (50, len(lower)))
    points = np.vstack([definition.best_known(), random_points])
    with jax.enable_x64(True):
        f, eq, ineq = jax.device_get(jax.jit(jax.vmap(fitness_parts(problem)))(points))

    assert problem.name == f"CEC2006 g{number:02} dim={problem.layout.size}"
    assert problem.eq_tol == 1e-4
    np.testing.assert_array_equal(problem.space.lower, lower)
    np.testing.assert_array_equal(problem.space.upper, upper)
    assert (eq.shape[1], ineq.shape[1]) == (reference.get_nec(), reference.get_nic())
    values = np.hstack([f, eq, ineq])
    expected = np.array([reference.fitness(point) for point in points])
    np.testing.assert_allclose(values[1:], expected[1:], rtol=1e-10, atol=1e-12)
    # Active constraints are differences of terms as large as 1e7.
    np.testing.assert_allclose(values[0], expected[0], rtol=1e-10, atol=2e-8)
    assert f[0, 0] == pytest.approx(problem.optimum, rel=0, abs=2e-10)
    violation = np.concatenate([ineq[0], np.abs(eq[0]) - problem.eq_tol]).max()
    assert (violation < 1e-8) == (number != 20)


@pytest.mark.parametrize("number", NUMBERS)
def test_traces_with_derivatives_in_float32(number):
    problem = cec2006(number)
    parts = fitness_parts(problem)
    with jax.enable_x64(False):
        point = jax.ShapeDtypeStruct(problem.space.shape, jnp.float32)
        for differentiate in (jax.jacfwd, jax.jacrev):
            jacobians = jax.eval_shape(differentiate(parts), point)
            assert all(jacobian.dtype == jnp.float32 for jacobian in jacobians)


@pytest.mark.parametrize("number", [2, 8, 14])
def test_excluded_origin_is_not_finite(number):
    problem = cec2006(number)
    assert not np.isfinite(jax.jit(problem.objective)(problem.space.lower).f)


@pytest.mark.parametrize(("number", "x1"), [(8, 1e-13), (14, 2e-38)])
def test_finite_next_to_an_open_bound_in_float32(number, x1):
    problem = cec2006(number)
    point = np.full(problem.space.shape, 5.2)
    point[0] = x1
    with jax.enable_x64(False):
        assert np.isfinite(jax.jit(problem.objective)(point).f)


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_g21_keeps_its_slopes_where_a_power_has_base_zero(differentiate):
    problem = cec2006(21)
    jacobians = jax.jit(differentiate(fitness_parts(problem)))(problem.space.lower)
    assert all(np.isfinite(jacobian).all() for jacobian in jacobians)
    assert jacobians[2][0, 0] == -1


@pytest.mark.parametrize("number", [0, 25, -1, 1.5, "g01", True, None])
def test_bad_number_is_refused(number):
    with pytest.raises(InputError, match="number must be"):
        cec2006(number)

"""The derivatives of `Solver.run`, against finite differences of exact solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, lsq_linear

import jaxmeta as jm
from jaxmeta.core.sensitivity import optimality

KEY = jax.random.key(0)
MATRIX = np.array([[2.0, 0.5, 0.1], [0.3, 1.0, -0.4], [0.0, 0.7, 1.5], [1.0, 1.0, 1.0]])


def best_of(problem, algorithm=None, evaluations=4000):
    return jm.Solver(problem, algorithm or jm.DE(20), evaluations=evaluations).run(KEY).best


def flat(best):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves((best.x, best.f))])


def differences(exact, at, step=1e-5):
    moves = step * np.eye(len(at))
    return np.transpose([(exact(at + move) - exact(at - move)) / (2 * step) for move in moves])


def assert_agree(solve, exact, *points, modes=(jax.jacrev,)):
    for mode in modes:
        derivative = jax.jit(mode(lambda own: flat(solve(own))))
        for at in map(np.array, points):
            assert_allclose(derivative(at), differences(exact, at), rtol=2e-3, atol=2e-3)


def test_by_data_and_bounds_where_some_bounds_are_active():
    def solve(own):
        space = jm.Real(own[4], own[5:])
        return best_of(jm.least_squares(lambda x, y: MATRIX @ x - y, space, data=own[:4]))

    def exact(own):
        fit = lsq_linear(MATRIX, own[:4], (own[4], own[5:]), "bvls", tol=1e-14)
        return np.append(fit.x, 2 * fit.cost)

    inside, on_two = [1, 0.5, 1, 2, -3, 3, 3, 3.0], [4, -3, 1, 0, -1, 1, 3, 3.0]
    just_inside = [*inside[:5], exact(np.array(inside))[0] + 1e-3, 3, 3]
    assert_agree(solve, exact, inside, on_two, just_inside, modes=(jax.jacrev, jax.jacfwd))


def test_where_a_curved_constraint_is_active_or_not():
    def solve(own):
        def inside(x):
            return [x[0] ** 2 + 4 * x[1] ** 2 - own[2], x[0] - 4]

        def nearness(x):
            return -jnp.sum((x - own[:2]) ** 2)

        return best_of(jm.Problem(nearness, jm.Real(-5, 5, 2), ineq=inside, maximize=True))

    def exact(own):
        def point(multiplier):
            return own[:2] / (1 + multiplier * np.array([1, 4]))

        def excess(multiplier):
            return point(multiplier) ** 2 @ [1, 4] - own[2]

        x = point(brentq(excess, 0, 99, xtol=1e-15) if excess(0) > 0 else 0)
        return np.append(x, -np.sum((x - own[:2]) ** 2))

    assert_agree(solve, exact, [2.0, 1.5, 1.0], [0.3, 0.2, 1.0])


def test_of_a_linear_objective_on_an_equality_and_at_a_vertex():
    def on_a_circle(own):
        problem = jm.Problem(lambda x: own[:2] @ x, jm.Real(-5, 5, 2), eq=lambda x: x @ x - own[2])
        return best_of(problem, jm.EpsilonDE(20), 6000)

    def exact(own):
        x = -own[:2] * np.sqrt(own[2] / (own[:2] @ own[:2]))
        return np.append(x, own[:2] @ x)

    assert_agree(on_a_circle, exact, [1.0, 2.0, 3.0])

    def vertex(own):
        def limits(x):
            return [x[0] + 2 * x[1] - own[0], 2 * x[0] + 4 * x[1] - 2 * own[0]]  # one is redundant

        return best_of(jm.Problem(lambda x: -x.sum(), jm.Real(0, own[1], 2), ineq=limits))

    assert_agree(vertex, lambda a: np.array([a[1], (a[0] - a[1]) / 2, -a.sum() / 2]), [4.0, 3.0])


def test_of_logarithmic_variables_of_unlike_sizes_beside_an_integer():
    def solve(own):
        def value(p):
            rates = jnp.log(p["rates"] / own[:2])
            return rates @ rates + (p["count"] - own[3]) ** 2, 2 * p["rates"] + own[0]

        rates = jm.Real(1e-6, jnp.array([1.0, own[2]]), log=True)
        space = {"count": jm.Integer(0, 5), "rates": rates}
        return best_of(jm.Problem(value, space, has_aux=True))

    def derivative(own):
        best = solve(own)
        return best.x["rates"], best.f, best.aux

    x, f, aux = jax.jacfwd(derivative)(np.array([1e-4, 5e3, 1e3, 2.2]))
    assert_allclose(x, [[1, 0, 0, 0], [0, 0, 1, 0]], atol=1e-3)
    assert_allclose(f[1:], [2 * np.log(5) / 5e3, -2 * np.log(5) / 1e3, 0.4], rtol=1e-3)
    assert_allclose(aux, [[3, 0, 0, 0], [1, 0, 2, 0]], atol=1e-3)


def test_second_derivatives_and_batches():
    def least(c):  # (x - c)² + x² is least at c / 2
        return best_of(jm.Problem(lambda x: (x - c) ** 2 + x**2, jm.Real(-5, 5)), None, 1000).f

    centres = jnp.array([1.0, -3.0])
    both = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(least))))(centres)
    assert_allclose(both, [centres, [1, 1]], rtol=1e-3)


def test_many_variables_need_no_matrix(monkeypatch):
    monkeypatch.setattr(optimality, "_LARGEST_DENSE", 10)
    weights, centre = np.linspace(1, 9, 30), np.linspace(-2, 2, 30)

    def total(c):
        problem = jm.Problem(lambda x: weights @ (x - c) ** 2, jm.Real(-1, 3, 30))
        return weights @ best_of(problem, jm.LBFGS(), 3000).x

    assert_allclose(jax.grad(total)(centre), weights * (centre > -1), atol=1e-2)


def test_a_valley_of_optima_has_a_derivative_of_its_value_alone():
    def solve(c):
        return best_of(jm.Problem(lambda x: (x.prod() - c) ** 2 + c**2, jm.Real(0.5, 4, 2)))

    assert_allclose(jax.grad(lambda c: solve(c).f)(3.0), 6, rtol=1e-3)
    with pytest.raises(jm.InputError, match=r"only `best\.f`"):
        jax.grad(lambda c: solve(c).x[0])(3.0)


def test_a_kink_or_an_unfinished_run_is_refused_and_under_jit_gives_nan():
    def least(c, power, evaluations):
        problem = jm.Problem(lambda x: jnp.sum(jnp.abs(x - c) ** power), jm.Real(-5, 5, 3))
        return best_of(problem, None, evaluations).f

    for power, evaluations in ((1, 1500), (2, 20)):
        with pytest.raises(jm.InputError, match="not at a smooth"):
            jax.grad(least)(1.0, power, evaluations)
    assert np.isnan(jax.jit(jax.grad(least), static_argnums=(1, 2))(1.0, 1, 1500))


def test_what_has_no_derivative_says_why():
    box = jm.Real(-1, 1)

    def state_of(problem, algorithm=None):
        return jm.Solver(problem, algorithm or jm.DE(8), generations=30).run(KEY)

    def noisy(x, c, key):
        return (x - c) ** 2 + jax.random.normal(key)

    cases = {
        "noisy": lambda c: state_of(jm.Problem(noisy, box, data=c)).best.f,
        "repair": lambda c: state_of(jm.Problem(lambda x: x * c, box, repair=jnp.abs)).best.f,
        "setting": lambda c: state_of(jm.Problem(jnp.square, box), jm.DE(8, scale=c)).best.f,
        "only the state's": lambda c: state_of(
            jm.Problem(lambda x: (x - c) ** 2, box)
        ).search.population.f.sum(),
    }
    for reason, function in cases.items():
        with pytest.raises(jm.InputError, match=f"no derivative.*{reason}"):
            jax.grad(function)(0.5)

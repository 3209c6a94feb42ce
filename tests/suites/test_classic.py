"""The single-objective suites against the textbook formulas."""

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxmeta as jm

DIM = 4
INDEX = np.arange(1, DIM + 1)


def ackley(x):
    ripples = np.exp(np.mean(np.cos(2 * np.pi * x)))
    return 20 + np.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2))) - ripples


FORMULAS = {
    "sphere": lambda x: x @ x,
    "ellipsoid": lambda x: np.sum(1e6 ** ((INDEX - 1) / (DIM - 1)) * x**2),
    "rosenbrock": scipy.optimize.rosen,
    "rastrigin": lambda x: 10 * DIM + np.sum(x**2 - 10 * np.cos(2 * np.pi * x)),
    "ackley": ackley,
    "griewank": lambda x: 1 + x @ x / 4000 - np.prod(np.cos(x / np.sqrt(INDEX))),
    "schwefel": lambda x: 418.9828872724338 * DIM - np.sum(x * np.sin(np.sqrt(np.abs(x)))),
    "different_powers": lambda x: np.sum(np.abs(x) ** (INDEX + 1)),
}


def values(problem, x):
    return np.asarray(jax.jit(lambda points: problem.evaluate(points).f)(x))


def uniform(problem, count=50):
    return np.random.default_rng(0).uniform(problem.space.lower, problem.space.upper, (count, DIM))


@pytest.mark.parametrize("name", FORMULAS)
def test_function_is_the_textbook_one(name):
    problem = getattr(jm.suites, name)(DIM)
    x = uniform(problem)
    np.testing.assert_allclose(values(problem, x), [FORMULAS[name](row) for row in x], rtol=1e-11)


@pytest.mark.parametrize("name", FORMULAS)
def test_shifted_and_rotated_optimum_is_zero_inside_the_box(name):
    problem = getattr(jm.suites, name)(DIM, shift=True, rotation=True, seed=3)
    optimum = problem.data["optimum"]
    f = values(problem, np.vstack([optimum, uniform(problem, 2000)]))
    assert (problem.space.lower < optimum).all() and (optimum < problem.space.upper).all()
    assert f[0] == pytest.approx(problem.optimum, abs=1e-9)
    assert f[1:].min() > 0


def test_shift_is_added_to_the_optimum():
    problem = jm.suites.rosenbrock(DIM, shift=[1, -2, 0.5, 0])
    x = uniform(problem)
    expected = [scipy.optimize.rosen(row - [1, -2, 0.5, 0]) for row in x]
    np.testing.assert_allclose(values(problem, x), expected, rtol=1e-11)


def test_rotated_rastrigin_turns_each_plane_by_15_degrees():
    problem = jm.suites.rotated_rastrigin(DIM)
    x = uniform(problem)
    z = x.copy()
    for i in range(DIM - 1):
        turned = (z[:, i] + 1j * z[:, i + 1]) * np.exp(1j * np.radians(15))
        z[:, i], z[:, i + 1] = turned.real, turned.imag
    np.testing.assert_allclose(values(problem, x), [FORMULAS["rastrigin"](row) for row in z])


def test_rotated_rastrigin_turns_one_chosen_plane():
    problem = jm.suites.rotated_rastrigin(DIM, plane=(3, 1), rotation=20)
    x = uniform(problem)
    z, turned = x.copy(), (x[:, 3] + 1j * x[:, 1]) * np.exp(1j * np.radians(20))
    z[:, 3], z[:, 1] = turned.real, turned.imag
    np.testing.assert_allclose(values(problem, x), [FORMULAS["rastrigin"](row) for row in z])
    for plane in [(1, 1), (0, DIM), 1, "01", (0.5, 1)]:
        with pytest.raises(jm.InputError, match="plane"):
            jm.suites.rotated_rastrigin(DIM, plane=plane)


def test_two_balls_optimum_lies_on_the_far_ball():
    problem = jm.suites.two_balls(DIM)
    f, ineq, _ = jax.jit(problem.evaluate)(np.full(DIM, 2 - np.sqrt(0.3)))
    assert f == pytest.approx(problem.optimum)
    np.testing.assert_allclose(ineq, [(1 - np.sqrt(0.3)) ** 2 - 0.3, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dim": 0}, "dim must be at least 1"),
        ({"shift": 101}, "out of"),
        ({"shift": np.nan}, "out of"),
        ({"shift": [1, 2]}, "10 numbers"),
        ({"rotation": np.ones((10, 10))}, "orthogonal"),
        ({"rotation": "yes"}, "rotation must be a number"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(jm.InputError, match=message):
        jm.suites.sphere(**arguments)

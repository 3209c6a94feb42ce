import jax
import numpy as np
import pytest

import jaxmeta as jm
from jaxmeta.runner.planning import plan

ioh = pytest.importorskip("ioh")
VALUES = jax.jit(lambda f, x, data: jax.vmap(f, (0, None))(x, data), static_argnums=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "dims"),
    [(number, (2, 10, 40)) for number in range(1, 25)]
    + [(number, (70,)) for number in (8, 13, 19)],  # these change their form with the size
)
def test_values_equal_those_of_ioh(number, dims):
    for dim in dims:
        for instance in (1, 2, 15, 77):
            ours, theirs = (
                jm.suites.bbob(number, dim, instance),
                ioh.get_problem(number, instance, dim),
            )
            random, best = np.random.default_rng([number, dim, instance]), ours.data["optimum"]
            near = best + random.normal(size=(10, dim)) * np.logspace(-9, 0, 10)[:, None]
            x = np.concatenate([[best], near, random.uniform(-5, 5, (20, dim)), [1.5 * best + 1]])
            values = np.asarray(VALUES(ours.objective, x, ours.data))
            floor = 1e-9 * (dim > 40)  # there, function 19 passes through 0 as a sum of large terms
            np.testing.assert_allclose(values, [theirs(point) for point in x], 1e-9, floor)
            assert ours.optimum == theirs.optimum.y == pytest.approx(values[0], abs=1e-11)


def test_instances_and_kindred_functions_share_a_program():
    problems = [jm.suites.bbob(2, 3), jm.suites.bbob(10, 3, instance=4), jm.suites.bbob(11, 3)]
    assert len({plan(problem, jm.DE(10)).prepare() for problem in problems}) == 1


def test_groups_are_those_of_the_definitions():
    groups = [jm.suites.bbob(number, 2).group for number in range(1, 25)]
    assert [groups.count(group) for group in dict.fromkeys(groups)] == [5, 4, 5, 5, 5]


@pytest.mark.parametrize("given", [{"number": 25}, {"dim": 1}, {"instance": 0}, {"number": "f1"}])
def test_bad_arguments_are_named(given):
    with pytest.raises(jm.InputError, match=next(iter(given))):
        jm.suites.bbob(**{"number": 1} | given)

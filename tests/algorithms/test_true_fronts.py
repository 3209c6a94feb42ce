"""A front is what was found: honest under noise, and whole where it is discrete."""

import itertools

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import jaxmeta as jm
from jaxmeta.operators.large_archive import LargeArchive

pytestmark = pytest.mark.optimised


def two_bowls(x):
    return jnp.stack([x @ x, (x[0] - 1) ** 2 + x[1:] @ x[1:]])


def noisy(x, key):
    return two_bowls(x) * jnp.array([1, -1]) + 0.1 * jax.random.normal(key, (2,))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "budget"), [(None, {"evaluations": 6000}), (jm.NSGA2(30), {"generations": 60})]
)
def test_a_noisy_fronts_values_are_true_on_average_and_its_errors_honest(algorithm, budget):
    problem = jm.Problem(noisy, jm.Real(-1, 2, 3), maximize=[False, True])
    result = jm.run(problem, algorithm, trials=8, **budget)
    x, f = (np.concatenate(part) for part in zip(*((s.x, s.f) for s in result.fronts), strict=True))
    flattery = jax.vmap(two_bowls)(x) - f * [1, -1]
    error = np.sqrt(np.nanmean(result.standard_error**2))
    assert abs(flattery.mean()) < 3 * error / flattery.size**0.5
    assert flattery.std() == pytest.approx(error, rel=0.25)
    assert len(x) > 8 * 8


@pytest.mark.slow
def test_a_noisy_external_front_is_not_taken_from_its_log():
    rng = np.random.default_rng(0)
    measure = lambda x: np.array([x, 1 - x]) + rng.normal(0, 0.1, 2)  # noqa: E731
    problem = jm.Problem(
        jm.external(measure, outputs=2), jm.Real(0, 1), ineq=lambda x: x - 0.8, noisy=True
    )
    front = jm.run(problem, evaluations=3000).fronts[0]
    assert front.f.sum(axis=1).mean() == pytest.approx(1, abs=0.04)
    assert front.x.max() <= 0.8


@pytest.mark.slow
def test_a_front_of_a_thousand_integers_is_returned_whole():
    space = jm.Integer([0, 0], [999, 5])
    result = jm.run(
        jm.Problem(lambda x: [x[0] + x[1], 999 - x[0] + x[1]], space), evaluations=60_000
    )
    assert result.fronts[0].x.tolist() == [[i, 0] for i in range(1000)]


@pytest.mark.slow
def test_a_knapsacks_front_is_that_of_enumeration():
    rng = np.random.default_rng(2)
    profits, weights = rng.integers(10, 100, (3, 15)), rng.integers(10, 100, 15)
    every = np.array(list(itertools.product([0, 1], repeat=15)))
    values = every[every @ weights <= 450] @ profits.T
    exact = {tuple(row) for row in values[moocore.is_nondominated(values, maximise=True)]}
    problem = jm.Problem(
        lambda x: profits @ x, jm.Binary(15), ineq=lambda x: weights @ x - 450, maximize=True
    )
    assert {tuple(row) for row in jm.run(problem).fronts[0].f} == exact


@pytest.mark.slow
def test_a_large_archive_holds_the_non_dominated_points_and_keeps_the_ends_when_full():
    rng, archive = np.random.default_rng(3), LargeArchive(256)
    remember = jax.jit(lambda memory, new: archive.remember(memory, new, None))

    def kept(f):
        batches = [jm.Population(own, own, np.zeros((50, 0))) for own in f.reshape(-1, 50, 2)]
        memory = archive.start(jax.tree.map(jnp.asarray, batches[0]), None, None)
        for batch in batches[1:]:
            memory = remember(memory, batch)
        return sorted(map(tuple, np.asarray(memory.f[memory.valid])))

    place = rng.integers(0, 200, 1000)
    f = np.stack([place, rng.integers(0, 3, 1000) - place], axis=1).astype(float)
    assert kept(f) == sorted(map(tuple, f[moocore.is_nondominated(f)]))
    place = rng.permutation(1000).astype(float)
    thinned = np.array(kept(np.stack([place, -place], axis=1)))[:, 0]
    assert (thinned[0], thinned[-1]) == (0, 999)
    assert np.diff(thinned).max() < 20

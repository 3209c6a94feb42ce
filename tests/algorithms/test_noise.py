import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmeta as jm
from jaxmeta.algorithms.strategies.probing import probed

BOX = jm.Real(-5, 5, 4)


def bowl(x):
    return ((x - 1) ** 2).sum(axis=-1)


NOISY = jm.Problem(lambda x, key: bowl(x) + jax.random.normal(key), BOX)


@pytest.mark.parametrize(
    ("algorithm", "budget", "near"),
    [(None, {"evaluations": 5000}, 0.03), (jm.DE(20), {"generations": 249}, 0.5)],
)
def test_the_reported_value_is_unbiased_and_its_standard_error_is_right(algorithm, budget, near):
    result = jm.run(NOISY, algorithm, trials=60, **budget)
    assert (result.evaluations == 5000).all()
    assert np.median(bowl(result.x)) < near
    scores = (result.f - bowl(result.x)) / result.standard_error
    assert abs(scores.mean()) < 3 / 60**0.5
    assert scores.std() == pytest.approx(1, abs=0.3)


def test_a_target_ends_the_search_and_the_answer_is_still_measured(tmp_path):
    result = jm.run(NOISY, trials=60, evaluations=5000, target=2.0)
    assert (result.stop == "target").all()
    assert result.evaluations.max() < 2000
    assert abs(np.mean(result.f - bowl(result.x))) < 0.05
    result.save(tmp_path / "noisy.npz")
    loaded = jm.load(tmp_path / "noisy.npz")
    np.testing.assert_array_equal(loaded.standard_error, result.standard_error)


def test_the_value_of_a_simulator_is_the_mean_of_its_last_calls_at_the_answer():
    rng, calls = np.random.default_rng(0), []

    def simulate(x):
        calls.append((x.copy(), rng.normal() - bowl(x)))
        return calls[-1][1]

    problem = jm.Problem(jm.external(simulate), BOX, noisy=True, maximize=True)
    result = jm.run(problem, evaluations=1000)
    points, values = map(np.array, zip(*calls[-20:], strict=True))
    assert len(calls) == 1000
    assert (points == result.best.x).all()
    assert result.best.f == pytest.approx(values.mean())
    assert result.standard_error[0] == pytest.approx(values.std(ddof=1) / 20**0.5)


def test_noisy_false_keeps_the_best_single_draw():
    problem = jm.Problem(lambda x, key: jnp.sum(0 * x) + jax.random.normal(key), BOX, noisy=False)
    result = jm.run(problem, jm.DE(20), evaluations=2000)
    assert result.standard_error is None
    assert result.best.f < -2.5


def test_open_es_neither_collapses_nor_wanders_off_in_noise():
    def loss(x):
        return ((x - 1) ** 2).mean(axis=-1)

    def noisy(x, key):
        return loss(x) * jnp.exp(jax.random.normal(key) / 2)

    problem = jm.Problem(noisy, jm.around(np.zeros(60)))
    result = jm.run(problem, jm.OpenES(), evaluations=15_000, trials=5)
    assert loss(result.x).max() < 0.1  # from 1


def test_a_short_probing_step_that_gains_by_luck_does_not_set_the_deviation():
    task = jm.Solver(NOISY, jm.SNES(8), x0=np.zeros(4)).task_at(jnp.asarray(0), jnp.asarray(0))
    lengths = np.array([0, 1, 0.1, 0.01, 1e-3, 1e-4, 1e-5, 1e-6])
    f = jnp.array([0, 50, 0.5, -0.3, 1, 0.2, -2, 0.4])
    points = jm.Population(lengths[:, None] * task.width, f, jnp.zeros((8, 0)))
    assert probed(points, jm.FeasibilityRules(), task)[1] == pytest.approx(0.1)


@pytest.mark.slow
def test_a_composition_answers_with_the_point_that_its_member_recommends():
    inner = jm.SNES(12)
    bare, team = (jm.run(NOISY, a, evaluations=3000) for a in (inner, jm.Portfolio([inner])))
    np.testing.assert_allclose(team.x, bare.x, 1e-6)
    solver = jm.Solver(NOISY, jm.Chain(jm.DE(12), inner, share=0.1), generations=40)
    state = solver.run(jax.random.key(0))
    finalists = solver.algorithm.finalists(state.search, solver.task_at(40, 0))
    assert (len(finalists), finalists[0].tolist()) == (9, state.search.states[1].mean.tolist())


def test_a_search_that_is_stopped_early_reports_the_violation_of_its_own_point():
    problem = jm.Problem(NOISY.objective, BOX, ineq=lambda x: 1 - bowl(x))
    solver, key = jm.Solver(problem, jm.SNES(12), generations=200), jax.random.key(0)
    state, violations = solver.init(key), []
    for _ in range(150):
        state = solver.step(state, key)
        violations.append(float(state.best.violation))
        assert violations[-1] == pytest.approx(max(1 - bowl(np.array(state.best.x)), 0), abs=1e-12)
    assert 0 in violations

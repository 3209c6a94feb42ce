"""What `Solver.refresh` keeps, forgets and pays for. The contract holds the rest."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmeta as jm
from jaxmeta.algorithms.optimizers import reads_values

KEY = jax.random.key(0)
BOX = jm.Real(-5, 5, 3)
EPSILON = jm.EpsilonConstraint()


def bowl(x, level):
    return jnp.sum((x - 1) ** 2) + level


def before_and_after(problem, algorithm, old, new, steps=3):
    """A state on the old data, and that state refreshed on the new."""
    solver = jm.Solver(problem, algorithm, generations=1000).with_data(old)
    state = solver.init(KEY)
    for _ in range(steps):
        state = solver.step(state, KEY)
    return state, solver.with_data(new).refresh(state, KEY)


def test_cmaes_keeps_its_distribution_and_forgets_every_value():
    problem = jm.Problem(bowl, BOX, data=0.0)
    solver = jm.Solver(problem, jm.CMAES(8, doublings=2, model=True), generations=100)
    state = solver.init(KEY)
    search = state.search
    run = search.run.replace(
        normal=search.run.normal.replace(sigma=search.run.normal.sigma / 7),
        multiple=jnp.int32(4),
        lowest=jnp.zeros((2, 2)),
        stalled=jnp.int32(99),
    )
    model = search.model.replace(values=jnp.zeros_like(search.model.values))
    search = search.replace(run=run, model=model, record=jnp.zeros(()), filled=jnp.int32(3))
    fresh = solver.with_data(100.0).refresh(state.replace(search=search), KEY)

    assert fresh.evaluations - state.evaluations == 8 + 1
    assert_allclose(fresh.search.population.f, search.population.f + 100)
    jax.tree.map(assert_array_equal, fresh.search.run.normal, run.normal)
    for forgotten in (fresh.search.record, fresh.search.run.lowest, fresh.search.model.values):
        assert np.isinf(forgotten).all()
    assert fresh.search.run.stalled == 0
    assert fresh.search.filled == 0
    assert fresh.search.run.multiple == 2


@pytest.mark.slow
def test_under_noise_the_trend_and_the_estimate_begin_again():
    def noisy(x, level, key):
        return bowl(x, level) + jax.random.normal(key)

    problem = jm.Problem(noisy, BOX, data=0.0, noisy=True)
    old, new = before_and_after(problem, jm.CMAES(8, doublings=1), -1000.0, 1000.0, steps=12)
    assert old.search.trend[0] < 0
    assert_array_equal(new.search.trend, [np.inf, 0])
    assert_allclose([new.best.f, new.kept.lowest], 1000, atol=20)


@pytest.mark.parametrize("kind", [jm.DE, jm.PSO, jm.SNES])
def test_the_epsilon_level_is_that_of_the_new_violations(kind):
    problem = jm.Problem(bowl, BOX, ineq=lambda x, level: level + x[0], data=0.0)
    _, new = before_and_after(problem, kind(10, constraints=EPSILON), 1000.0, 10.0, steps=0)
    assert new.search.handler.initial == np.sort(new.search.population.violation)[2] < 15


def test_a_front_is_ordered_anew_and_its_archive_holds_no_dominated_point():
    def turning(x, sign):
        return jnp.stack([x[0], sign * x[0]])

    algorithm = jm.Archived(jm.NSGA2(10), 12)
    old, new = before_and_after(jm.Problem(turning, BOX, data=-1.0), algorithm, -1.0, 1.0, steps=0)
    assert old.search.front.valid.sum() == 10
    assert new.search.front.valid.sum() == 1
    assert (np.diff(new.search.search.population.f[:, 0]) >= 0).all()


def test_an_optimiser_is_reset_only_if_it_reads_values():
    patient = optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau())
    assert reads_values(patient, jnp.ones(3))
    assert not reads_values(optax.adam(0.1), jnp.ones(3))
    problem = jm.Problem(bowl, BOX, data=0.0)
    old, new = before_and_after(problem, jm.OpenES(4, patient), -1000.0, 0.0, steps=1)
    assert old.search.optimizer[1].best_value < 0
    assert new.search.optimizer[1].best_value == np.inf


def test_a_portfolio_charges_nobody_for_the_old_data():
    team = jm.Portfolio([jm.DE(8), jm.PSO(8)])
    solver = jm.Solver(jm.Problem(bowl, BOX, data=0.0), team, evaluations=9000)
    late = solver.init(KEY).replace(evaluations=jnp.asarray(4000, int))
    assert solver.refresh(late, KEY).search.rule.turn_began == 4000


def test_a_subclass_with_a_state_of_its_own_inherits_no_claim_about_it():
    @dataclass(frozen=True)
    class Tuned(jm.CMAES):
        sigma: float = 0.1

    class Extended(jm.CMAES):
        def init(self, population, task, random):
            return super().init(population, task, random), population.f.min()

    class Declared(Extended):
        outlives_its_data = True

    assert Tuned.outlives_its_data
    assert not Extended.outlives_its_data
    assert Declared.outlives_its_data

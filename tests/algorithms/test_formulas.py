"""Single steps, checked against the papers' formulas worked out in NumPy."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

import jaxmeta as jm
from jaxmeta.algorithms.optimizers import stepped
from jaxmeta.algorithms.strategies import cma_update
from jaxmeta.algorithms.swarms.plastic_ea import roulette_weights
from jaxmeta.operators import metropolis

X = np.random.default_rng(0).uniform(-1, 1, (6, 3))
MEMBERS = jm.Population(jnp.asarray(X), jnp.array([3.0, 0, 5, 1, 4, 2]), jnp.zeros((6, 0)))
PROBLEM = jm.suites.sphere(3)


def task_of(algorithm, generation=1, generations=100):
    solver = jm.Solver(PROBLEM, algorithm, generations=generations)
    return solver.task_at(jnp.asarray(generation), jnp.asarray(0))


def proposals(algorithm, generation=1, draws=40):
    task = task_of(algorithm, generation)

    def propose(words):
        random = jm.Random(words)
        return algorithm.ask(algorithm.init(MEMBERS, task, random), task, random)[0]

    return np.asarray(jax.jit(jax.vmap(propose))(jax.random.key_data(jm.trial_keys(0, draws))))


@pytest.mark.parametrize(
    ("strategy", "others", "donor"),
    [
        ("rand/1/bin", 3, lambda i, a, b, c: a + 0.7 * (b - c)),
        ("best/2/exp", 4, lambda i, a, b, c, d: X[1] + 0.7 * (a - b) + 0.7 * (c - d)),
        ("current-to-best/1/bin", 2, lambda i, a, b: i + 0.7 * (X[1] - i) + 0.7 * (a - b)),
    ],
)
def test_de_donors_use_distinct_other_members(strategy, others, donor):
    children = proposals(jm.DE(6, strategy, scale=0.7, crossover_rate=1))
    for i in range(6):
        picks = itertools.permutations(set(range(6)) - {i}, others)
        possible = np.array([donor(X[i], *X[list(pick)]) for pick in picks])
        assert np.abs(children[:, i, None] - possible).max(axis=2).min(axis=1).max() < 1e-12


def test_rpde_differences_end_in_the_reference_set():
    algorithm = jm.RPDE(6, crossover_rate=1, reference_size=optax.constant_schedule(2))
    children = proposals(algorithm)
    for i in range(6):
        possible = np.array(
            [
                X[r1] + 0.8 * (X[h] - X[r3])
                for h in (1, 3)
                for r1, r3 in itertools.permutations(set(range(6)) - {i, h}, 2)
            ]
        )
        assert np.abs(children[:, i, None] - possible).max(axis=2).min(axis=1).max() < 1e-12


@pytest.mark.parametrize(("generation", "size"), [(1, 20), (50, 11), (90, 3), (100, 1)])
def test_rpde_reference_set_shrinks_linearly(generation, size):
    assert jm.RPDE().references(task_of(jm.RPDE(), generation)) == size


@pytest.mark.parametrize(
    ("topology", "leaders"), [("ring", [1, 1, 1, 3, 3, 5]), ("global", [1] * 6)]
)
def test_pso_moves_toward_its_leader(topology, leaders):
    moves = proposals(jm.PSO(6, topology, social=1.0), draws=2000) - X
    np.testing.assert_allclose(moves.mean(axis=0), (X[leaders] - X) / 2, atol=0.05)


def test_plastic_ea_ages_by_rank_and_breeds_when_life_ends():
    algorithm = jm.PlasticEA(6, k=0.5, t0=12)
    task, random = task_of(algorithm, generation=10), jm.Random(jnp.zeros(2, jnp.uint32))
    state = algorithm.init(MEMBERS, task, random)
    state = dataclasses.replace(state, life=state.life.at[0].set(-0.1))
    expected = 1 - np.asarray(MEMBERS.f) / 5 / (1 + np.exp(0.5 * (10 - 12)))
    np.testing.assert_allclose(
        algorithm.tell(state, MEMBERS, task, random).life, [1, *expected[1:]]
    )


def test_plastic_ea_roulette_is_the_papers_for_positive_values_and_ordered_for_all():
    f = np.array([0.5, 2.0, 8.0])
    weights, paper = roulette_weights(jnp.asarray(f), 0.9), 0.9 / f + 0.1
    np.testing.assert_allclose(weights / weights.sum(), paper / paper.sum())
    for values in ([-5.0, 0.0, 3.0, np.inf], [0.0, 1e-3, 1.0, 2.0], [1e-300, 1e-200, 1e-100, 1.0]):
        weights = np.asarray(roulette_weights(jnp.array(values), 1.0))
        assert np.isfinite(weights).all()
        assert (np.diff(weights) < 0).all()


def test_metropolis_accepts_a_rise_with_the_boltzmann_probability():
    def accepts(words):
        return metropolis(MEMBERS[1:2], MEMBERS[:1], 2.0, jm.Random(words)).f[0] == 3

    share = jax.jit(jax.vmap(accepts))(jax.random.key_data(jm.trial_keys(0, 20_000))).mean()
    assert share == pytest.approx(np.exp(-3 / 2), abs=0.01)


def test_saasv_searches_each_axis_then_the_net_move_and_never_stays_at_the_start():
    frozen = optax.constant_schedule(0.0)
    algorithm = jm.SAASV(steps=5, quench=0, cooling=frozen)
    solver = jm.Solver(PROBLEM, algorithm, evaluations=1000, x0=np.zeros(3))
    key, tried = jax.random.key(0), []
    state = solver.init(key)
    for _ in range(20):
        asked = solver.ask(state, key)
        tried.append(np.asarray(asked.x[0]))
        state = solver.tell(asked, (asked.x**2).sum(axis=1))
    lines, point = np.reshape(tried, (4, 5, 3)), np.zeros(3)
    for axis in range(3):
        assert (np.delete(lines[axis] - point, axis, axis=1) == 0).all()
        point = lines[axis][(lines[axis] ** 2).sum(axis=1).argmin()]
    assert (point != 0).all(), "it started at the optimum, and must have moved on regardless"
    np.testing.assert_allclose(np.cross(lines[3], point), 0, atol=1e-9)


def test_cma_weights_are_pycmas():
    from cma.recombination_weights import RecombinationWeights

    rates = cma_update.rates_for(jnp.asarray(14), 20, 10, diagonal=False)
    theirs = RecombinationWeights(14)
    theirs.finalize_negative_weights(10, float(rates.rank_one), float(rates.rank_mu))
    np.testing.assert_allclose(rates.weights, [*theirs, *[0] * 6], atol=1e-12)
    assert rates.mass == pytest.approx(theirs.mueff)
    assert rates.sigma_path == pytest.approx((theirs.mueff + 2) / (10 + theirs.mueff + 3))


def test_lshade_donors_are_current_to_pbest_with_each_childs_own_scale():
    algorithm = jm.LSHADE(6, best_share=0.3)
    task = task_of(algorithm)

    def propose(key):
        random = jm.Random(key)
        proposal, state = algorithm.ask(algorithm.init(MEMBERS, task, random), task, random)
        return proposal.x, state.drawn

    children, drawn = jax.device_get(jax.jit(jax.vmap(propose))(jm.trial_keys(0, 2000)))
    x = X[np.argsort(MEMBERS.f)]
    for child, (scale, _) in zip(children[:30], drawn, strict=False):
        for i in range(6):
            others = itertools.permutations(set(range(6)) - {i}, 2)
            steps = np.array([x[p] - x[i] + x[a] - x[b] for a, b in others for p in (0, 1)])
            crossed = child[i] != x[i]
            assert (
                np.abs(child[i] - x[i] - scale[i] * steps)[:, crossed].max(1, initial=0).min()
                < 1e-9
            )
    cauchy = scipy.stats.cauchy(0.5, 0.1)
    assert (drawn[:, 0] == 1).mean() == pytest.approx(cauchy.sf(1) / cauchy.sf(0), abs=0.01)
    assert np.median(drawn[:, 0]) == pytest.approx(cauchy.isf(cauchy.sf(0) / 2), abs=0.005)
    assert (drawn[:, 1].mean(), drawn[:, 1].std()) == pytest.approx((0.5, 0.1), abs=0.005)


def test_lshade_remembers_weighted_lehmer_means_archives_losers_and_shrinks():
    algorithm, random = jm.LSHADE(6), jm.Random(jax.random.key(0))
    solver = jm.Solver(PROBLEM, algorithm, evaluations=100)
    task = solver.task_at(jnp.asarray(8), jnp.asarray(50))
    drawn = np.array([[0.2, 0.9, 0.6, 0.1, 0.1, 0.1], [0.3, 0.9, 0.8, 0.1, 0.1, 0.1]])
    state = dataclasses.replace(algorithm.init(MEMBERS, task, random), drawn=jnp.asarray(drawn))
    parents = state.population
    gains = np.array([1.0, 0, 3, -1, -1, -1])  # a tie replaces its parent, but is no success
    children = dataclasses.replace(parents, x=parents.x + 1, f=parents.f - gains)
    state = algorithm.tell(state, children, task, random)

    weights = np.maximum(gains, 0)
    np.testing.assert_allclose(state.memory[:, 0], drawn**2 @ weights / (drawn @ weights))
    assert (state.memory[:, 1:] == 0.5).all()
    assert (state.slot, state.archived, state.size) == (1, 2, 5)
    np.testing.assert_array_equal(state.archive[:2], parents.x[np.array([0, 2])])
    assert state.population.f.tolist() == [-1, -1, 1, 3, 4, np.inf]


def test_an_optimiser_gets_the_value_if_it_takes_one():
    x, slope = jnp.ones(2), jnp.array([2.0, 0])
    for optimizer in (optax.polyak_sgd(), optax.GradientTransformation(*optax.scale(-0.25))):
        step, _ = stepped(optimizer, slope, optimizer.init(x), x, jnp.ones(()))
        np.testing.assert_allclose(step, [-0.5, 0])


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.lookahead(optax.sgd(1), 5, 0.5)])
@pytest.mark.parametrize("make", [jm.OpenES, lambda optimizer: jm.Refined(jm.DE(), optimizer)])
def test_an_optimiser_that_needs_more_is_refused(make, optimizer):
    with pytest.raises(jm.InputError, match="linesearch=None; lookahead"):
        jm.run(PROBLEM, make(optimizer=optimizer), evaluations=3000)


def test_lsrtde_keeps_the_newest_successes_and_the_best_points():
    algorithm, random = jm.LSRTDE(6), jm.Random(jax.random.key(0))
    task = task_of(algorithm)
    state = algorithm.init(MEMBERS, task, random)  # their values are now 0, 1, ... 5
    state = state.replace(parents=jnp.array([5, 5, 0, 2, 1, 4], jnp.int32))
    f = jnp.array([4.5, 6, 0.5, 1.5, 3, -1])
    children = jm.Population(state.newest.x[state.parents].at[:, 0].add(0.1), f, jnp.zeros((6, 0)))
    state = algorithm.tell(state, children, task, random)
    assert state.newest.f.tolist() == [4.5, 1.5, -1, 0, 1, 2]
    assert state.newest.f[state.newest_order].tolist() == [-1, 0, 1, 1.5, 2, 4.5]
    assert state.population.f.tolist() == [-1, 0, 1, 1.5, 2, 3]
    assert state.success_rate == 0.5
    np.testing.assert_allclose(state.memory, [(1 + 1 / 3) / 2, 1, 1, 1, 1])


@pytest.mark.slow
def test_lsrtde_steps_as_far_as_its_success_rate_says():
    algorithm = jm.LSRTDE(6)
    task, zeros = task_of(algorithm), MEMBERS.replace(x=jnp.zeros((6, 3)))
    for rate in (0.0, 0.2):
        # All points lie at 0 but the best, at 1. So a step is 0 or one scale long.
        state = algorithm.init(zeros, task, jm.Random(jax.random.key(0)))
        top = state.population.replace(x=jnp.zeros((6, 3)).at[0].set(1))
        state = state.replace(population=top, success_rate=jnp.asarray(rate))
        ask = jax.vmap(lambda key, state=state: algorithm.ask(state, task, jm.Random(key))[0].x)
        steps = np.abs(ask(jm.trial_keys(0, 200)))
        assert steps[steps > 0].mean() == pytest.approx(0.4 + 0.25 * np.tanh(5 * rate), abs=0.005)
        assert steps[steps > 0].std() == pytest.approx(0.02, abs=0.004)

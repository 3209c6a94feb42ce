import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from pymoo.algorithms.moo.nsga3 import ReferenceDirectionSurvival
from pymoo.core.population import Population as TheirPopulation
from pymoo.problems import get_problem
from scipy.optimize import minimize
from scipy.spatial.distance import pdist

import jaxmeta as jm
from jaxmeta.core.inspection import inspect_problem

op = jm.operators


def on_a_sphere(count, objectives, seed=0):
    points = np.abs(np.random.default_rng(seed).normal(size=(count, objectives)))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def survivors(survival, f, count):
    task = inspect_problem(jm.suites.dtlz2(objectives=f.shape[1]))
    pool = jm.Population(
        x=jnp.zeros((len(f), 1)), f=jnp.array(f), violations=jnp.zeros((len(f), 0))
    )
    random = jm.Random(jax.random.key(0))
    chosen = jax.jit(lambda: survival(pool, count, survival.start(pool, task), task, random)[0])()
    return np.asarray(chosen)


@pytest.mark.parametrize("objectives", [2, 3])
def test_contributions_are_exact_and_thinning_drops_the_least_in_turn(objectives):
    exact, thinned = (
        jax.jit(op.contributions.contributions),
        jax.jit(lambda points, alive: op.contributions.thinned(points, alive, 20, 0)[0]),
    )
    corner = np.ones(objectives)
    for seed in range(6):
        points, alive = on_a_sphere(70, objectives, seed) / 1.2, np.arange(70) % 7 > 0
        if seed % 2:  # with ties in every objective
            points = np.round(points * 32) / 32
        alive &= moocore.is_nondominated(points)
        found = np.asarray(exact(points, alive))
        expected = moocore.hv_contributions(points[alive], ref=corner)
        np.testing.assert_allclose(found[alive], expected, rtol=1e-3, atol=1e-9)
        assert not found[~alive].any()
        kept = list(np.flatnonzero(alive))
        while len(kept) > 20:
            kept.pop(moocore.hv_contributions(points[kept], ref=corner).argmin())
        assert seed % 2 or np.flatnonzero(thinned(points, alive)).tolist() == kept


@pytest.mark.parametrize("size", [1, 2, 32, 300])
def test_contributions_are_exact_on_fronts_of_any_shape(size):
    exact, rng = jax.jit(op.contributions.contributions), np.random.default_rng(0)
    sphere, t = on_a_sphere(size, 3), rng.random(size)
    # On the last, one point is the neighbour of all the others.
    fan = np.vstack([[0, 0, 0.9], np.column_stack([t, 1 - t, np.full(size, 0.1)])[1:]])
    shapes = [1 - sphere, 1.1 * sphere, np.column_stack([t, t, 1 - t]), np.round(sphere * 6) / 7]
    for points in (*shapes, *(np.roll(fan, turn, axis=1) for turn in range(3))):
        alive = moocore.is_nondominated(points)
        inside = alive & (points < 1).all(axis=1)
        expected = np.zeros(size)
        expected[inside] = moocore.hv_contributions(points[inside], ref=np.ones(3))
        np.testing.assert_allclose(exact(points, alive), expected, rtol=1e-3, atol=1e-8)


def test_thinning_keeps_one_of_the_points_that_rounding_made_equal():
    points = on_a_sphere(20, 3) / 1.2
    stays = op.contributions.thinned(np.tile(points, (2, 1)), np.ones(40, bool), 20, 0)[0]
    assert np.reshape(stays, (2, 20)).sum(axis=0).tolist() == [1] * 20


def test_estimated_contributions_approach_the_exact_ones():
    points = on_a_sphere(30, 5) / 1.3
    found = jax.jit(op.contributions.contributions, static_argnums=2)(
        points, np.ones(30, bool), 2**15
    )
    expected = moocore.hv_contributions(points, ref=np.ones(5))
    assert np.abs(found - expected).sum() < 0.03 * expected.sum()


@pytest.mark.parametrize(
    ("objectives", "count"), [(2, 7), (3, 91), (3, 100), (8, 50), (15, 9), (15, 200)]
)
def test_there_are_directions_for_any_population(objectives, count):
    weights = op.directions.reference_directions(objectives, count)
    assert weights.shape == (count, objectives) and weights.min() >= 0
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert (weights == 1).sum() == min(objectives, count)
    assert pdist(weights).min() > 0.09


def test_niching_keeps_what_pymoo_keeps_where_no_lot_is_drawn():
    weights = op.directions.reference_directions(3, 15)
    rng, scales = np.random.default_rng(0), np.array([1, 100, 1e4])
    f = np.vstack([weights, *(weights + rng.uniform(0, 0.06, (3, 15, 3)))])
    f[:15][weights.max(axis=1) < 1] += rng.uniform(0, 0.06, (12, 3))
    f /= f.sum(axis=1, keepdims=True)
    theirs = ReferenceDirectionSurvival(np.array(weights)).do(
        get_problem("dtlz2"), TheirPopulation.new(F=f, X=np.arange(60)[:, None]), n_survive=15
    )
    ours = survivors(op.NichingSurvival(), f * scales + 5, 15)
    assert sorted(ours) == sorted(theirs.get("X").ravel())


@pytest.mark.parametrize("scalarization", ["tchebycheff", "pbi"])
def test_a_direction_takes_the_best_of_its_neighbours_children(scalarization):
    weights = op.directions.reference_directions(2, 5)
    parents = np.vstack([weights[0], weights[1:-1] * 1.2, weights[-1]])
    children = np.full((5, 2), 3.0)
    children[1], children[0] = weights[2] * 1.1, weights[3] * 1.1  # only the first is a neighbour
    chosen = survivors(
        op.DecompositionSurvival(3, scalarization), np.vstack([children, parents]), 5
    )
    assert chosen.tolist() == [5, 6, 1, 8, 9]


def test_the_differential_crossover_adds_a_difference_of_members():
    task = inspect_problem(jm.Problem(jnp.sum, jm.Real(-9, 9, 3)))
    first, second = np.random.default_rng(0).random((2, 4, 3))
    child = op.DifferentialCrossover(scale=0.3)(first, second, task, jm.Random(jax.random.key(0)))[
        0
    ]
    np.testing.assert_allclose(child, first + 0.3 * (second - second[[2, 3, 0, 1]]))


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "algorithm", [jm.NSGA3(40), jm.MOEAD(40), None], ids=["NSGA3", "MOEAD", "default"]
)
def test_six_objectives_of_unlike_scale(algorithm):
    sphere, scales = jm.suites.dtlz2(9, 6), 10.0 ** np.arange(-2, 4)
    problem = jm.Problem(lambda x: sphere.objective(x, sphere.data) * scales + 7, sphere.space)
    f = (jm.run(problem, algorithm, evaluations=8000).fronts[0].f - 7) / scales
    assert np.median(np.linalg.norm(f, axis=1)) < 1.03
    assert f.max(axis=0).min() > 0.8 and len(f) > 35


@pytest.mark.slow
def test_weights_that_sum_to_one_give_the_whole_frontier_in_float32():
    rng = np.random.default_rng(5)
    mean, risks = rng.uniform(0.02, 0.15, 12), rng.uniform(0.1, 0.3, 12) ** 2
    with jax.enable_x64(False):
        problem = jm.Problem(
            lambda w: (w**2 @ risks, w @ mean),
            jm.Real(0, 1, 12),
            eq=lambda w: w.sum() - 1,
            maximize=[False, True],
        )
        front = jm.run(problem, evaluations=25_000).fronts[0]
    assert np.abs(front.x.sum(axis=1) - 1).max() <= 1.01e-4
    assert front.f[0, 0] < 1.02 / (1 / risks).sum() and front.f[-1, 1] > 0.99 * mean.max()
    for variance, gain in front.subset(5).f[:-1]:
        ties = {"type": "eq", "fun": lambda w, gain=gain: [w.sum() - 1, w @ mean - gain]}
        least = minimize(
            lambda w: w**2 @ risks, mean, bounds=[(0, 1)] * 12, constraints=ties, tol=1e-12
        )
        assert variance < 1.05 * least.fun


def test_a_curved_equality_is_met_by_newton_steps_whose_calls_are_counted():
    calls = []

    def on_the_sphere(x):
        calls.append(x)
        return jm.Evaluation(-x[:2], eq=x @ x - 1)

    function = jm.external(on_the_sphere, outputs=jm.Evaluation(2, 0, 1))
    algorithm = jm.NSGA2(20, constraints=jm.EpsilonConstraint(until=0.3), repairs=8)
    result = jm.run(jm.Problem(function, jm.Real(-2, 2, 4)), algorithm, evaluations=6000)
    assert len(calls) == 6000 and result.gradients[0] > 0
    assert jm.indicators.hypervolume(result, [0, 0])[0] > 0.95 * np.pi / 4


def test_an_archive_holds_the_whole_runs_front_and_leaves_the_search_alone():
    space = {"n": jm.Integer(0, 7, 2), "order": jm.Permutation(3), "on": jm.Binary(1)}

    def objectives(x):
        a, b = x["n"] + x["order"][0] / 4
        return a + b / 9 + x["on"][0], (7 - a) ** 2 - b

    problem, options = jm.Problem(objectives, space), {"generations": 30, "record": ["evaluated"]}
    plain, archived = (
        jm.run(problem, a, **options) for a in (jm.MOEAD(6), jm.Archived(jm.MOEAD(6), 60))
    )
    f = plain.evaluated()[["f1", "f2"]].to_numpy()
    np.testing.assert_array_equal(archived.evaluated()[["f1", "f2"]], f)
    np.testing.assert_allclose(
        archived.fronts[0].f, np.unique(f[moocore.is_nondominated(f)], axis=0)
    )
    assert len(plain.fronts[0]) <= 6 < len(archived.fronts[0])
    corner = jm.indicators.reference_point(archived)
    expected = [jm.indicators.hypervolume(f[:n], corner) for n in archived.history.evaluations[0]]
    np.testing.assert_allclose(archived.history.hypervolume[0], expected)


def test_copies_of_a_point_do_not_take_the_other_directions_places():
    line = np.linspace(0, 1, 8)
    f = np.column_stack([line, 1 - line])[[0] * 8 + list(range(8))]
    pool, task = (
        jm.Population(f, f, np.zeros((16, 0))),
        jm.Solver(jm.suites.zdt1(2), jm.NSGA3(8)).task,
    )
    survival = jm.operators.NichingSurvival()
    state, random = survival.start(pool, task), jm.Random(jax.random.key(0))
    kept = jax.jit(lambda pool: survival(pool, 8, state, task, random)[0])(pool)
    np.testing.assert_array_equal(np.sort(f[np.asarray(kept), 0]), line)

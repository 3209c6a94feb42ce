"""Orders: plain, constrained and by dominance."""

import contextlib
import dataclasses
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymoo.operators.survival.rank_and_crowding.metrics import calc_crowding_distance
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting

import jaxmeta as jm
from jaxmeta.base.kernels import tuned_for
from jaxmeta.core.inspection import inspect_problem
from jaxmeta.operators import archive, pareto, ranking, swarm

INF = np.inf
TASK = inspect_problem(jm.Problem(lambda x: x[0], jm.Real(0, 1, 2), ineq=lambda x: x))


def population(f, violations=None):
    """Members whose only gene is their index."""
    violations = np.zeros((len(f), 0)) if violations is None else np.array(violations, float)
    return jm.Population(x=np.arange(len(f))[:, None], f=np.array(f, float), violations=violations)


@functools.cache
def orderings(platform):
    def all_three(a, b):
        with tuned_for(platform):
            return ranking.ranks(a, b), ranking.positions(a, b), ranking.order(a, b)

    return jax.jit(all_three)


@pytest.mark.parametrize(
    ("platform", "size", "counted"),
    [("cpu", 1, True), ("cpu", 33, True), ("cpu", 600, False), ("gpu", 600, True)],
)
def test_each_kernel_agrees_with_numpy(platform, size, counted):
    with tuned_for(platform):
        assert ranking.counts_comparisons(size) == counted
    a, b = np.random.default_rng(0).choice([-INF, -1.5, -0.0, 0.0, 2.0, INF], (2, size))
    ranks, positions, order = orderings(platform)(a, b)
    pairs = list(zip(a.tolist(), b.tolist(), strict=True))
    ascending = sorted(pairs)
    assert ranks.tolist() == [ascending.index(pair) for pair in pairs]
    assert order.tolist() == sorted(range(size), key=pairs.__getitem__)
    assert positions.tolist() == np.argsort(np.asarray(order)).tolist()


def extremes(dtype):
    if dtype == "bool":
        return [False, True]
    if dtype.startswith("float"):
        limits = np.finfo(dtype)
        return [-INF, limits.min, -1 - limits.eps, -1, -0.0, 0, limits.tiny, 1, limits.max, INF]
    limits = np.iinfo(dtype)
    return [limits.min, limits.min + 1, 0, 1, limits.max - 1, limits.max]


@pytest.mark.parametrize(
    ("x64", "size", "dtypes"),
    [
        (True, 300, ["bool", "int32", "float64", "uint32", "float32"]),
        (False, 300, ["float32", "int32"]),
        (True, 300, ["float64"] * 6),  # too wide to sort by digits
        (True, 100, ["int8", "uint16", "int16", "int64"]),
        (True, 200, ["bool", "bool", "int32", "float64", "float32"]),  # ranks overflow one integer
    ],
)
def test_keys_of_any_type_are_ordered_as_numpy_orders_them(x64, size, dtypes):
    random = np.random.default_rng(0)
    keys = [random.choice(np.array(extremes(dtype), dtype), (2, size)) for dtype in dtypes]
    with jax.enable_x64(x64):
        found = jax.jit(jax.vmap(ranking.order))(*keys)
    assert found.tolist() == np.lexsort(keys[::-1]).tolist()


def test_ring_leaders_look_at_both_neighbours():
    assert jax.jit(swarm.ring_leaders)((np.array([3, 5, 4, 1, 2]),)).tolist() == [4, 0, 3, 3, 3]


# The last member had no finite objective.
MEMBERS = population([5, 1, 3, 0, 4, INF], [[0, 0], [0, 90], [0.1, 0], [0.2, 1], [0, 0], [INF] * 2])


def test_mcr_by_a_worked_example():
    keys = jax.jit(lambda members: jm.MCR().keys(members, TASK)[0])
    objective, violated = [4, 1, 2, 0, 3, 5], [0, 2, 2, 4, 0, 4]
    first, second = [0, 0, 3, 4, 0, 5], [0, 4, 0, 3, 0, 5]
    assert keys(MEMBERS).tolist() == np.sum([objective, violated, first, second], 0).tolist()
    rescaled = dataclasses.replace(MEMBERS, violations=MEMBERS.violations * [1e9, 1e-9])
    assert keys(rescaled).tolist() == keys(MEMBERS).tolist()
    none_feasible = dataclasses.replace(MEMBERS, violations=MEMBERS.violations + 1)
    assert keys(none_feasible).tolist() == np.add(first, second).tolist()


@pytest.mark.parametrize(
    ("handler", "expected"),
    [
        (jm.FeasibilityRules(), [4, 0, 2, 3, 1, 5]),
        (jm.MCR(), [4, 0, 1, 2, 3, 5]),
        (jm.Penalty(2.0), [3, 2, 4, 0, 1, 5]),
        (jm.EpsilonConstraint(0.5), [2, 4, 0, 3, 1, 5]),
        (jm.EpsilonConstraint(level=optax.constant_schedule(2.0)), [3, 2, 4, 0, 1, 5]),
    ],
)
def test_each_handler_orders_compares_and_selects_alike(handler, expected):
    @jax.jit
    def judged(members):
        left, right = members[:3], members[3:]
        survivors = handler.survivors(left, right, TASK).x[:, 0]
        wins = handler.wins(left, right, TASK)
        return handler.order(members, TASK), handler.best(members, TASK), wins, survivors

    order, best, wins, survivors = (part.tolist() for part in judged(MEMBERS))
    assert (order, best, survivors) == (expected, expected[0], expected[:3])
    assert wins == [expected.index(i) < expected.index(i + 3) for i in range(3)]


def test_epsilon_starts_a_fifth_of_the_way_down_and_reaches_zero():
    @jax.jit
    def levels(members, spent):
        started = jm.EpsilonConstraint(until=0.5, exponent=2).start(members)
        return started.epsilon(dataclasses.replace(TASK, evaluations=spent, budget=100))

    members = population(np.zeros(10), np.arange(10, 0, -1)[:, None])
    np.testing.assert_allclose(levels(members, np.array([0, 25, 50, 90])), [3, 0.75, 0, 0])


def reference_fronts(f):
    return NonDominatedSorting().do(np.minimum(f, 1e300), return_rank=True)[1]


@functools.cache
def front_numbers(sweep):
    never = mock.Mock(return_value=False)

    def traced(f):
        with contextlib.ExitStack() as forced:
            if sweep:
                forced.enter_context(mock.patch.object(pareto, "_compares_all_pairs", never))
                forced.enter_context(mock.patch.object(ranking, "counts_comparisons", never))
            return pareto.front_numbers(f)

    return jax.jit(traced)


@pytest.mark.parametrize("objectives", [2, 3])
@pytest.mark.parametrize("sweep", [False, True])
@given(st.lists(st.sampled_from([-1.0, -0.0, 0.0, 1.0, 2.0, INF]), min_size=36, max_size=36))
def test_fronts_with_ties_and_duplicates(sweep, objectives, values):
    f = np.reshape(values, (-1, objectives))
    assert front_numbers(sweep)(f).tolist() == reference_fronts(f).tolist()


@pytest.mark.parametrize("objectives", [2, 3])
def test_fronts_of_a_large_population(objectives):
    f = np.random.default_rng(0).integers(30, size=(600, objectives)).astype(float)
    assert not ranking.counts_comparisons(len(f))
    assert not pareto._compares_all_pairs(f)
    assert front_numbers(False)(f).tolist() == reference_fronts(f).tolist()


def test_sorting_stops_once_enough_have_a_front():
    f = np.random.default_rng(0).random((40, 2))
    expected = reference_fronts(f)
    found = jax.jit(lambda f: pareto.front_numbers(f, 20))(f)
    assert found.tolist() == np.minimum(expected, np.sort(expected)[19] + 1).tolist()


@pytest.mark.parametrize(("size", "objectives"), [(40, 3), (600, 2)])
def test_crowding_distance_agrees_with_pymoo(size, objectives):
    f = np.random.default_rng(0).random((size, objectives))
    f[-5:] = f[:5]
    f[5:10, 0] = f[10:15, 0]
    fronts = reference_fronts(f)
    found = np.asarray(jax.jit(pareto.crowding_distance)(f, fronts.astype(np.int32)))
    for front in range(fronts.max() + 1):
        inside = fronts == front
        if len(np.unique(f[inside], axis=0)) > 1:
            expected = calc_crowding_distance(f[inside]) * objectives  # pymoo takes the mean
            np.testing.assert_allclose(found[inside], expected)


def test_crowding_distance_takes_any_numbers_for_the_fronts():
    f, distance = np.random.default_rng(0).random((40, 2)), jax.jit(pareto.crowding_distance)
    fronts = reference_fronts(f)
    np.testing.assert_array_equal(distance(f, 1000 * fronts - 2000), distance(f, fronts))


crowded_order = jax.jit(pareto.crowded_order)


@pytest.mark.parametrize(("size", "objectives"), [(200, 2), (400, 3), (1500, 2)])
def test_crowded_order_is_by_front_then_by_distance_at_every_size(size, objectives):
    f = np.random.default_rng(0).random((size, objectives))
    fronts, distance = reference_fronts(f), np.full(size, INF)
    for front in np.flatnonzero(np.bincount(fronts) > 1):
        distance[fronts == front] = calc_crowding_distance(f[fronts == front])
    order = np.asarray(crowded_order(population(f)))
    expected = np.lexsort((-distance, fronts))
    assert fronts[order].tolist() == fronts[expected].tolist()
    np.testing.assert_allclose(distance[order], distance[expected])


def test_feasible_fronts_come_first_then_least_violation():
    f = [[0, 0], [1, 1], [2, 8], [3, 7], [8, 2], [9, 9]]
    order = crowded_order(population(f, [[2], [1], [0], [0], [0], [0]]))
    assert order.tolist() == [2, 4, 3, 5, 1, 0]


@pytest.mark.parametrize(
    ("f", "violation"),
    [([[1, 1]] * 6, 0), ([[INF, INF]] * 3 + [[1, 3], [2, 2], [3, 1]], INF)],
    ids=["identical", "not finite"],
)
def test_degenerate_members_are_each_ordered_once(f, violation):
    order = crowded_order(population(f, [[violation]] * 6))
    assert sorted(order.tolist()) == list(range(6))


def test_the_archive_keeps_distinct_non_dominated_points_and_drops_the_most_crowded():
    @jax.jit
    def twice(first, second):
        filled, _ = archive.updated(archive.empty(first, 4), first)
        return filled, *archive.updated(filled, second)

    first = population([[0, 10], [5, 5], [5, 5], [6, 6], [10, 0], [INF, INF]])
    second = population([[3, 4], [0, 10], [1, 9], [7, 1], [9, 9]])
    filled, later, measures = twice(first, second)
    assert sorted(filled.f.tolist()) == [[0, 10], [5, 5], [10, 0], [INF, INF]]
    assert sorted(later.f.tolist()) == [[0, 10], [3, 4], [7, 1], [10, 0]]
    np.testing.assert_allclose(measures, [1 / 3, 1 / 3], rtol=1e-6)
    assert archive.occupied(jax.tree.map(jnp.asarray, filled)).sum() == 3


def test_doubles_that_differ_in_their_last_bits_alone_are_ordered():
    rng = np.random.default_rng(0)
    keys = np.stack([1 + rng.integers(0, 99, 300) * 2.0**-52, rng.normal(size=300).round(1)])
    found = jax.jit(jax.vmap(ranking.order))(keys)
    np.testing.assert_array_equal(found, np.argsort(keys, kind="stable"))

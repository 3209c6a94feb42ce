"""Orderings, spaces of several kinds, and genetic algorithms made of parts."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from every_algorithm import EVERY, SEVERAL_OBJECTIVES

import jaxmeta as jm
from jaxmeta import operators as op
from jaxmeta.base.kernels import PLAIN, tuned_for
from jaxmeta.core.inspection import inspect_problem
from jaxmeta.operators.orderings import edge_crossover, order_crossover

KEY, SIZE = jax.random.key(0), 7
ORDERS = np.random.default_rng(0).permuted(
    np.tile(np.arange(SIZE, dtype=np.int32), (2, 600, 1)), axis=2
)


def applied(operator, space, *rows):
    task = inspect_problem(jm.Problem(lambda x: 0.0, space))
    return jax.device_get(jax.jit(lambda *rows: operator(*rows, task, jm.Random(KEY)))(*rows))


def reversal(p, i, j):
    low, high = sorted((i, j))
    return p[:low] + p[low : high + 1][::-1] + p[high + 1 :]


def insertion(p, i, j):
    rest = p[:i] + p[i + 1 :]
    return (*rest[:j], p[i], *rest[j:])


def swap(p, i, j):
    return tuple(p[j] if k == i else p[i] if k == j else item for k, item in enumerate(p))


@pytest.mark.parametrize(
    ("mutation", "move"),
    [
        (op.ReversalMutation(), reversal),
        (op.InsertionMutation(), insertion),
        (op.SwapMutation(), swap),
    ],
)
def test_a_move_reaches_exactly_its_neighbours(mutation, move):
    start = tuple(ORDERS[0, 0].tolist())
    moved = applied(mutation, jm.Permutation(SIZE), np.tile(ORDERS[0, 0], (600, 1)))
    expected = {move(start, i, j) for i, j in itertools.permutations(range(SIZE), 2)}
    assert set(map(tuple, moved.tolist())) == expected


def test_order_crossover_keeps_a_stretch_and_the_others_order():
    children = np.asarray(order_crossover(*ORDERS, jm.Random(KEY)))
    for child, first, second in zip(children.tolist(), *ORDERS.tolist(), strict=True):
        possible = []
        for low, high in itertools.combinations_with_replacement(range(SIZE + 1), 2):
            rest = [item for item in second if item not in first[low:high]]
            possible.append(rest[:low] + first[low:high] + rest[low:])
        assert child in possible
    assert (children != ORDERS).any(axis=2).all(axis=0).mean() > 0.4


def test_edge_crossover_takes_a_parents_edge_whenever_one_is_left():
    def edges(order):
        return {frozenset(pair) for pair in zip(order, order[1:] + order[:1], strict=True)}

    children = np.asarray(edge_crossover(*ORDERS, jm.Random(KEY))).tolist()
    for child, first, second in zip(children, *ORDERS.tolist(), strict=True):
        assert sorted(child) == list(range(SIZE))
        for i in range(SIZE - 1):
            options = {frozenset((child[i], item)) for item in child[i + 1 :]}
            allowed = options & edges(first) & edges(second) or options & (
                edges(first) | edges(second)
            )
            assert frozenset(child[i : i + 2]) in (allowed or options)


def test_a_reset_gives_any_other_value_alike_and_an_integer_always_moves():
    reset = applied(
        op.ResetMutation(1), jm.Choice(range(4), ordered=False), np.full((3000, 1), 1.2)
    )
    np.testing.assert_allclose(np.bincount(reset[:, 0].astype(int)), [1000, 0, 1000, 1000], atol=90)
    moved = applied(op.IntegerMutation(1), jm.Integer(0, 3, 2), np.tile([-0.4, 2.0], (300, 1)))
    assert (moved[:, 0].min(), set(moved[:, 1]) >= {1, 3}, 2 in moved[:, 1]) == (1, True, False)


def test_rank_selection_is_linear():
    members = jm.Population(jnp.zeros((3, 1)), jnp.arange(3.0), jnp.zeros((3, 0)))
    chosen = op.RankSelection(1.5)(members, 6000, None, jm.Random(KEY))
    np.testing.assert_allclose(np.bincount(chosen), [3000, 2000, 1000], atol=120)


def test_generational_survival_keeps_only_the_elites_of_the_parents():
    pool = jm.Population(jnp.zeros((6, 1)), jnp.array([7.0, 5, 6, 1, 2, 3]), jnp.zeros((6, 0)))
    survival, task = op.GenerationalSurvival(), inspect_problem(jm.suites.sphere(1))
    assert survival(pool, 3, survival.start(pool, task), task, None)[0].tolist() == [3, 1, 2]


EVERY_KIND = {
    "bits": jm.Binary(6),
    "count": jm.Integer(-9, 9),
    "kind": jm.Choice([4, 0, 9, 2], 3, ordered=False),
    "order": jm.Permutation(6),
    "other": jm.Permutation(3),
    "real": jm.Real(0, None, start=2),
}


def cost(x):
    valid = (jnp.sort(x["order"]) == jnp.arange(6)).all() & (x["other"].sum() == 3)
    misplaced = sum(
        jnp.abs(x[name] - jnp.arange(len(x[name]))).sum() for name in ("order", "other")
    )
    rest = x["bits"].sum() + abs(x["count"] - 4) + x["kind"].sum() + (x["real"] - 5) ** 2
    return jnp.where(valid, misplaced + rest, jnp.nan)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [None, jm.GA(30), jm.SA(), jm.NSGA2(30), jm.DPMOGA(30)])
def test_every_kind_of_variable_stands_in_one_space(algorithm):
    several = algorithm is not None and algorithm.several_objectives
    objective = (lambda x: [cost(x), cost(x) + (x["real"] - 6) ** 2]) if several else cost
    result = jm.run(jm.Problem(objective, EVERY_KIND), algorithm, trials=4, evaluations=12_000)
    assert not result.nonfinite.any()
    assert result.f.reshape(4, -1).min(axis=1).max() < 0.05


def test_an_algorithm_for_vectors_refuses_an_ordering():
    with pytest.raises(jm.InputError, match=r"Permutation.*These can: .*GA"):
        jm.run(jm.Problem(cost, EVERY_KIND), jm.DE())


@pytest.mark.slow
def test_bits_beside_a_real_are_solved_as_they_are_alone():
    pattern = np.random.default_rng(0).random(300) < 0.5
    space = {"bits": jm.Binary(300), "real": jm.Real(-5, 5)}
    problem = jm.Problem(lambda x: (x["bits"] != pattern).sum() + (x["real"] - 1) ** 2, space)
    assert jm.run(problem, trials=4, evaluations=15_000).f.max() < 0.01


def test_unordered_choices_with_additive_costs_are_solved():
    costs = np.random.default_rng(0).random((20, 12))
    space = jm.Choice(range(12), 20, ordered=False)
    problem = jm.Problem(lambda x, c: c[jnp.arange(20), x].sum(), space, data=costs)
    assert (jm.run(problem, trials=4, evaluations=10_000).x == costs.argmin(axis=1)).all()


def test_the_default_learns_the_move_that_pays():
    generator, angles = np.random.default_rng(0), np.arange(40) * np.pi / 20
    towns, flows = np.exp(1j * generator.permutation(angles)), generator.random((2, 15, 15))

    def tour(order):
        return jnp.abs(jnp.diff(jnp.asarray(towns)[jnp.append(order, order[0])])).sum()

    def assignment(order):
        return jnp.sum(flows[0] * jnp.asarray(flows[1])[order][:, order])

    trips, plans = (
        jm.run(jm.Problem(f, jm.Permutation(n)), trials=4, evaluations=40_000)
        for f, n in ((tour, 40), (assignment, 15))
    )
    np.testing.assert_allclose(trips.f, 80 * np.sin(np.pi / 40))
    assert [r.history.move_shares.mean(axis=(0, 1, 2)).argmax() for r in (trips, plans)] == [0, 2]


def nudge(x, key):
    return x + 0.02 * jax.random.normal(key, x.shape)


@dataclasses.dataclass(frozen=True)
class Counting(op.CrowdingSurvival):
    def start(self, population, task):
        return jnp.int32(0)

    def __call__(self, pool, count, state, task, random):
        return super().__call__(pool, count, None, task, random)[0], state + 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"mutation": nudge},
        {
            "mutation": lambda key, x: nudge(x, key),
            "crossover": lambda a, b: jnp.minimum(a, b).at[0].set(a[0]),
        },
        {"mutation": lambda x, task, random: x + 0.02 * task.width * random.normal(x.shape)},
        {
            "selection": lambda members, count, key: jax.random.randint(
                key, (count,), 0, len(members)
            )
        },
        {
            "mutation": [op.GaussianMutation(), "PolynomialMutation"],
            "crossover": {"use": "UniformCrossover"},
        },
    ],
)
def test_a_plain_function_or_a_name_is_an_operator(parts):
    result = jm.run(jm.suites.zdt1(4), jm.NSGA2(30, **parts), generations=200)
    assert jm.indicators.igd(result) < 0.06


def test_what_a_genetic_algorithm_takes_follows_from_its_survival_which_keeps_a_state():
    solver = jm.Solver(jm.suites.zdt1(3), jm.GA(8, survival=Counting()), generations=5)
    assert solver.run(KEY).search.survival == 6


def test_a_users_operator_cannot_break_an_ordering():
    problem = jm.Problem(cost, EVERY_KIND)
    algorithm = jm.GA(10, mutation=lambda x, random: x + random.normal(x.shape))
    assert not jm.run(problem, algorithm, generations=10).nonfinite.any()


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"crossover": op.OrderCrossover()}, "varies ordering genes, and the space has only real"),
        ({"crossover": op.SwapMutation()}, "must be an instance of"),
        ({"mutation": "SwopMutation"}, "did you mean 'SwapMutation'"),
        ({"mutation": lambda x: x[:1]}, r"must return a point of shape \(2,\), got \(1,\)"),
        ({"mutation": lambda key: 0}, "must take 1 argument"),
        ({"selection": lambda members, count: members.f}, "must return 10 indices"),
    ],
)
def test_a_wrong_part_is_named(parts, message):
    with pytest.raises(jm.InputError, match=message):
        jm.run(jm.suites.sphere(2), jm.GA(10, **parts), generations=1)


@pytest.mark.parametrize("name", ["RPDE", "PlasticEA", "LSHADE", "SAASV", "NSGA2"])
def test_the_tuned_kernels_agree_with_their_plain_versions(name):
    problem = jm.suites.zdt1(3) if name in SEVERAL_OBJECTIVES else jm.suites.rosenbrock(3)

    def members(platform):
        with tuned_for(platform):
            solver = jm.Solver(problem, EVERY[name], generations=12)
            return solver.members(solver.run(KEY))[0]

    np.testing.assert_allclose(members("cpu"), members(PLAIN), rtol=1e-5)

"""Operators that make and move points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmeta as jm
from jaxmeta.core.inspection import inspect_problem
from jaxmeta.operators import bounds, crossover, folding, islands, mutation, newton, selection
from jaxmeta.operators.variation import Variation

ROWS, GENES, LEVEL = 4000, 5, 1e-4
ZEROS, ONES = np.zeros((ROWS, GENES)), np.ones((ROWS, GENES))


def task_on(space, **constraints):
    return inspect_problem(jm.Problem(lambda x: 0.0, space, **constraints))


BOX = task_on(jm.Real(-1, 3, GENES))


def drawn(operator, *arguments):
    """`operator(random, *arguments)` in one compiled call."""
    compiled = jax.jit(lambda words, *rest: operator(jm.Random(words), *rest))
    return jax.device_get(compiled(np.zeros(2, np.uint32), *arguments))


def assert_follows(values, probabilities):
    counts = np.bincount(values.astype(int).ravel(), minlength=len(probabilities))
    probabilities = np.array(probabilities)
    possible = probabilities > 0
    assert not counts[~possible].any()
    assert stats.chisquare(counts[possible], probabilities[possible] * values.size).pvalue > LEVEL


@pytest.mark.parametrize("force", [True, False])
@pytest.mark.parametrize("kind", [crossover.binomial, crossover.exponential])
def test_de_crossovers_take_the_right_number_of_genes(kind, force):
    def at_rates(random, rates):
        return jax.vmap(lambda rate: kind(ZEROS, ONES, rate, random, force))(rates)

    least, some, most = drawn(at_rates, np.array([0, 0.6, 1]))
    assert (least.sum(axis=1) == force).all()
    assert most.all()
    free, counts = GENES - force, np.arange(GENES + 1 - force)
    if kind is crossover.binomial:
        expected = stats.binom.pmf(counts, free, 0.6)
    else:
        expected = 0.6**counts * np.where(counts < free, 0.4, 1)
        assert ((some != np.roll(some, 1, axis=1)).sum(axis=1) <= 2).all()
    assert_follows(some.sum(axis=1) - force, expected)
    np.testing.assert_allclose(some.mean(axis=0), some.mean(), atol=0.035)


@pytest.mark.parametrize("swap", [False, True])
def test_sbx_spreads_children_by_debs_density(swap):
    a, b = drawn(lambda r: crossover.simulated_binary(ZEROS + 1, ZEROS + 3, 0.7, 2.0, swap, r))
    np.testing.assert_allclose(a + b, 4)
    beta = ((b - a) / 2)[a != 1]
    assert stats.binomtest(beta.size, a.size, 0.7).pvalue > LEVEL
    assert (beta < 0).mean() == pytest.approx(0.5 * swap, abs=0.02)
    fit = stats.kstest(np.abs(beta), lambda s: np.where(s <= 1, s**3 / 2, 1 - s**-3.0 / 2))
    assert fit.pvalue > LEVEL


def test_polynomial_mutation_follows_its_density():
    moved = drawn(lambda random: mutation.polynomial(ZEROS, 0.3, 4.0, BOX, random))
    delta = moved[moved != 0] / 4
    assert stats.binomtest(delta.size, moved.size, 0.3).pvalue > LEVEL
    fit = stats.kstest(delta, lambda d: np.where(d < 0, (1 + d) ** 5 / 2, 1 - (1 - d) ** 5 / 2))
    assert fit.pvalue > LEVEL


def test_two_point_crossover_trades_one_stretch():
    a, b = drawn(lambda random: crossover.two_point(ZEROS > 0, ONES > 0, 0.8, random))
    assert (a != b).all()
    assert ((a != np.roll(a, 1, axis=1)).sum(axis=1) <= 2).all()
    # Of the 10 pairs of cuts, 5 - d lie d apart.
    assert_follows(a.sum(axis=1), [0.2, 0.32, 0.24, 0.16, 0.08, 0])


def test_cuts_where_parents_differ_never_copy_them():
    first, second = ZEROS > 0, (ZEROS + np.array([0, 1, 0, 1, 1])) > 0
    a, b = drawn(lambda random: crossover.two_point(first, second, 1.0, random, True))
    assert ((a ^ b) == second).all()
    assert_follows(a.sum(axis=1), [0, 2 / 3, 1 / 3, 0])


@pytest.mark.parametrize("avoid_copies", [False, True])
def test_children_of_identical_bit_strings(avoid_copies):
    variation, task = Variation(avoid_copies=avoid_copies), task_on(jm.Binary(GENES))
    children = drawn(lambda random, bits: variation.breed(bits, bits, task, random), ZEROS > 0)
    expected = stats.binom.pmf(np.arange(GENES + 1), GENES, 1 / GENES)
    if avoid_copies:
        expected[:2] = 0, expected[:2].sum()
    assert_follows(children.sum(axis=1), expected)


def test_tournaments_favour_the_front_and_mates_differ():
    first, second = drawn(lambda random: selection.mates(4, 2, ROWS, random))
    assert_follows(first, np.array([7, 5, 3, 1]) / 16)
    assert (first != second).all()
    assert set(second) == {0, 1, 2, 3}


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("clip", [-1, 3, 3, 0.5, 3]),
        ("midpoint", [0, 2, 2, 0.5, 3]),
        ("reflect", [-0.5, 2, 1.5, 0.5, 3]),
        ("wrap", [2.5, 0, 1.5, 0.5, 3]),
    ],
)
def test_bound_methods(method, expected):
    def mended(random, x):
        return BOX.clip(bounds.into_box(method, x, jnp.ones(GENES), BOX, random))

    assert drawn(mended, np.array([-1.5, 4, 9.5, 0.5, 3])).tolist() == expected


def test_resampling_is_uniform_and_leaves_the_rest():
    x = ZEROS + np.array([-2, 9, 0, 3, -1])
    mended = drawn(lambda random: bounds.into_box("resample", x, ZEROS, BOX, random))
    assert (mended[:, 2:] == x[:, 2:]).all()
    assert stats.kstest(mended[:, :2].ravel(), stats.uniform(-1, 4).cdf).pvalue > LEVEL


def test_clip_mends_nan_and_infinity():
    assert BOX.clip(np.array([np.nan, np.inf, -np.inf, 0, 1])).tolist() == [-1, 3, -1, 0, 1]


@jax.jit
def folded(y):
    x = folding.fold(y, BOX)
    slope = jax.grad(lambda y: folding.fold(y, BOX).sum())(y)
    return x, folding.fold(folding.unfold(x, BOX), BOX), slope


@given(st.lists(st.floats(-50, 50), min_size=GENES, max_size=GENES))
def test_folding_lands_in_the_box_and_unfolding_undoes_it(y):
    x, again, slope = jax.device_get(folded(np.array(y)))
    assert ((x >= -1) & (x <= 3) & (np.abs(slope) <= 1 + 1e-12)).all()
    np.testing.assert_allclose(again, x, atol=1e-12)


def test_folding_is_the_identity_inside_and_flat_at_the_bounds():
    x, _, slope = folded(np.array([-1.008, -1.0, 1.234, 3.008, 4.016]))
    np.testing.assert_allclose(x, [-1, -0.998, 1.234, 3, 2])
    np.testing.assert_allclose(slope, [0, 0.5, 1, 0, -1], atol=1e-9)


NEWTON = task_on(jm.Real(0, 1, 3), ineq=lambda x: x[:2], eq=lambda x: x[0])
newton_step = jax.jit(lambda *arguments: newton.constraint_step(*arguments, NEWTON))


def test_newton_step_is_the_pseudoinverse_on_what_is_violated():
    jacobian = np.random.default_rng(0).normal(size=(3, 3)) * [[1e6], [1], [1e-3]]
    values = np.array([2e5, -1, -1e-4])
    expected = -np.linalg.pinv(jacobian[::2]) @ values[::2]
    np.testing.assert_allclose(newton_step(np.full(3, 0.5), values, jacobian), expected, rtol=1e-5)


def test_newton_step_respects_bounds_and_survives_degenerate_slopes():
    x, values = np.array([0, 0.5, 0.5]), np.full(3, 0.2)
    np.testing.assert_allclose(newton_step(x, values, np.ones((3, 3))), [0, -0.1, -0.1], atol=1e-6)
    assert not newton_step(x, values, np.zeros((3, 3))).any()


@pytest.mark.parametrize("rule", ["sd", "epdf", "fixed"])
def test_discretisation_follows_its_formula(rule):
    generator = np.random.default_rng(0)
    scaled = 0.5 + generator.uniform(-0.5, 0.5, (30, GENES)) * [1, 0.7, 0.4, 0.1, 1e-3]
    fineness = np.ones_like(scaled)
    if rule == "sd":
        fineness *= np.maximum(1 - scaled.std(axis=0) * 12**0.5, 0)
    elif rule == "epdf":
        density = np.stack([stats.gaussian_kde(column)(column) for column in scaled.T], axis=1)
        fineness = density / density.max(axis=0)
    digits = np.round(2 + 6 * fineness).astype(int)
    x, mean_digits = jax.jit(lambda x: jm.Discretize(rule)(x, BOX))(4 * scaled - 1)
    np.testing.assert_allclose(mean_digits, digits.mean(axis=0))
    np.testing.assert_allclose(x, 4 * np.vectorize(round)(scaled, digits) - 1, atol=1e-13)


@pytest.mark.parametrize("rule", ["sd", "epdf"])
def test_discretisation_of_identical_fixed_and_integer_variables(rule):
    task = task_on([jm.Real([0, 2], [1, 2]), jm.Integer(0, 9)])
    x, _ = jax.jit(lambda x: jm.Discretize(rule)(x, task))(np.tile([1 / 3, 2, 1 / 3], (4, 1)))
    np.testing.assert_allclose(x, np.tile([0.33333333, 2, 1 / 3], (4, 1)), rtol=1e-14)


def test_discretisation_refuses_what_it_cannot_do():
    with jax.enable_x64(False), pytest.raises(jm.InputError, match=r"float32 holds 6.*enable_x64"):
        jm.Discretize(max_digits=8).check(task_on(jm.Real(0, 1)))
    with pytest.raises(jm.InputError, match="needs Real variables"):
        jm.Discretize().check(task_on(jm.Binary(3)))
    with pytest.raises(jm.InputError, match="min_digits must not exceed 3"):
        jm.Discretize("sd", 4, 3).check(BOX)


def archipelago(f):
    """Islands whose members' only gene is their index in the whole."""
    f = np.array(f, float)
    count, size = f.shape[:2]
    x = np.arange(count * size).reshape(count, size, 1)
    return jm.Population(x=x, f=f, violations=np.zeros((count, size, 0)))


def test_migration_passes_a_share_round_each_groups_ring():
    groups = np.array([0, 1, 0, 1, 0, 2])
    before = archipelago(np.zeros((6, 10, 2)))
    after = drawn(lambda random, a: islands.migrate(a, groups, 0.3, random), before).x[..., 0]
    assert sorted(after.ravel()) == list(range(60))
    origin = after // 10
    assert (groups[origin] == groups[:, None]).all()
    assert (origin != np.arange(6)[:, None]).sum(axis=1).tolist() == [3, 3, 3, 3, 3, 0]


def test_each_island_selects_by_its_own_objective():
    objectives = np.array([0, 1])
    parents = archipelago([[[2, 0], [0, 2], [1, 1]]] * 2)
    children = archipelago([[[5, 3], [3, 5], [4, 4]]] * 2)

    def generation(random, parents, children):
        order = islands.single_objective_order(parents, objectives)
        mates = islands.single_objective_mates(order, 64, 2, random)
        return mates, islands.with_elites(parents, children, objectives, 1).f

    mates, f = drawn(generation, parents, children)
    assert np.array(mates).tolist() == [[[1, 1], [3, 3]]] * 2
    assert f.tolist() == [[[0, 2], [3, 5], [4, 4]], [[2, 0], [5, 3], [4, 4]]]

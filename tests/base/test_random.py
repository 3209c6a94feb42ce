import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmeta as jm
from jaxmeta.base.errors import InputError
from jaxmeta.base.random import Random, raw_key, raw_trial_keys

SIZE = 20_000
LEVEL = 1e-4
WEIGHTS = np.array([0, 1, 0, 3, 6, 0.0])


@functools.cache
def draws(x64):
    @jax.jit
    def draw(words):
        random = Random(words)
        return {
            "uniform": random.uniform(SIZE),
            "factor": random.coarse_uniform(SIZE),
            "symmetric": (random.symmetric(SIZE) + 1) / 2,
            "normal": random.normal(SIZE),
            "integers": random.integers(7, SIZE),
            "bernoulli": random.bernoulli(jnp.array([0, 0.03, 1]), (SIZE, 3)),
            "roulette": random.roulette(jnp.asarray(WEIGHTS), SIZE),
            "others": random.others(5, [jnp.arange(SIZE, dtype=jnp.int32) % 5], 3),
        }

    with jax.enable_x64(x64):
        return jax.device_get(draw(np.zeros(2, np.uint32)))


@pytest.fixture(params=[True, False], ids=["float64", "float32"])
def drawn(request):
    return draws(request.param)


@pytest.mark.parametrize("name", ["uniform", "factor", "symmetric"])
def test_reals_are_uniform_on_the_open_interval(drawn, name):
    values = drawn[name]
    assert 0 < values.min() < values.max() < 1
    assert stats.kstest(values, "uniform").pvalue > LEVEL
    triples = (values[: SIZE // 3 * 3].reshape(-1, 3) * 5).astype(int) @ [1, 5, 25]
    assert stats.chisquare(np.bincount(triples, minlength=125)).pvalue > LEVEL


def test_other_distributions(drawn):
    assert stats.kstest(drawn["normal"], "norm").pvalue > LEVEL
    counts = np.bincount(drawn["integers"])
    assert len(counts) == 7
    assert stats.chisquare(counts).pvalue > LEVEL
    never, rarely, always = drawn["bernoulli"].sum(axis=0)
    assert (never, always) == (0, SIZE)
    assert stats.binomtest(rarely, SIZE, 0.03).pvalue > LEVEL
    counts = np.bincount(drawn["roulette"], minlength=6)
    assert not counts[WEIGHTS == 0].any()
    assert stats.chisquare(counts[WEIGHTS > 0], WEIGHTS[WEIGHTS > 0] * SIZE / 10).pvalue > LEVEL


def test_others_are_distinct_and_every_arrangement_is_as_likely(drawn):
    rows = np.stack([np.arange(SIZE) % 5, *drawn["others"]], axis=1)
    arrangements, counts = np.unique(rows, axis=0, return_counts=True)
    assert all(len(set(row) & set(range(5))) == 4 for row in arrangements)
    assert len(counts) == 5 * 4 * 3 * 2
    assert stats.chisquare(counts).pvalue > LEVEL


@pytest.mark.parametrize("source", ["trials", "consecutive keys"])
def test_streams_of_trials_generations_and_call_sites_are_uncorrelated(source):
    def streams(words, generation):
        random = Random(Random(words).fold(generation).raw_key, "ask")
        return jnp.stack([random.coarse_uniform(2000), random.coarse_uniform(2000)])

    counted = np.stack([np.zeros(8), np.arange(8)], axis=1).astype(np.uint32)
    words = raw_trial_keys(0, 8) if source == "trials" else counted
    grid = jax.jit(jax.vmap(jax.vmap(streams, (None, 0)), (0, None)))(words, np.arange(8))
    rows = np.asarray(grid).reshape(128, -1)
    for lag in (0, 1):
        both = np.corrcoef(rows, np.roll(rows, lag, axis=1))[:128, 128:]
        scores = both[np.triu_indices(128, 1 - lag)] * np.sqrt(2000)
        assert np.abs(scores).max() < 5.5
        assert stats.kstest(scores, "norm").pvalue > LEVEL


def test_a_trials_key_depends_only_on_the_seed_and_its_number():
    assert (raw_trial_keys(3, 2) == raw_trial_keys(3, 9)[:2]).all()
    assert len(np.unique([raw_trial_keys(seed, 50) for seed in (0, 1, 2**70)])) == 300


def test_typed_raw_and_wide_keys_are_taken():
    assert raw_key(jax.random.key(5)).tolist() == raw_key(jax.random.PRNGKey(5)).tolist()
    wide = [raw_key(jax.random.key(seed, impl="rbg")).tolist() for seed in (0, 1)]
    assert wide[0] != wide[1]


def test_de_is_distributed_as_with_threefry():
    members, size, generations, trials = 12, 4, 40, 300

    def sphere(x):
        return ((x - 1) ** 2).sum(-1)

    def reference(key):
        def generation(x, key):
            u = jax.random.uniform(key, (members, members + 2 * size))
            picks, crossing, forcing = jnp.split(u, [members, members + size], axis=1)
            a, b, c = x[jnp.argsort(picks + jnp.eye(members))[:, :3].T]
            crossed = (crossing < 0.9) | (forcing == forcing.max(axis=1, keepdims=True))
            child = jnp.clip(jnp.where(crossed, a + 0.6 * (b - c), x), -5, 5)
            return jnp.where((sphere(child) <= sphere(x))[:, None], child, x), None

        keys = jax.random.split(key, generations + 1)
        first = jax.random.uniform(keys[0], (members, size), minval=-5, maxval=5)
        return sphere(jax.lax.scan(generation, first, keys[1:])[0]).min()

    algorithm = jm.DE(members, scale=0.6, crossover_rate=0.9, bounds="clip")
    solver = jm.Solver(jm.Problem(sphere, jm.Real(-5, 5, size)), algorithm, generations=generations)
    keys = jm.trial_keys(0, trials)
    ours = jax.jit(jax.vmap(solver.run))(keys).best.f
    assert stats.ks_2samp(ours, jax.jit(jax.vmap(reference))(keys)).pvalue > 1e-3


@pytest.mark.parametrize("word", [0, 1])
def test_neighbouring_seeds_draw_independently(word):
    keys = np.zeros((2000, 2), np.uint32)
    keys[:, word] = np.arange(2000)
    draws = np.asarray(jax.jit(jax.vmap(lambda key: Random(key).uniform(64)))(keys))
    correlations = np.corrcoef(draws[:-1].T, draws[1:].T)[:64, 64:]
    assert np.abs(correlations).max() < 5 / 2000**0.5


def test_words_is_another_name_for_the_key():
    words = jnp.array([1, 2], jnp.uint32)
    np.testing.assert_array_equal(Random(words=words).bits(2), Random(key=words).bits(2))
    assert Random(words).words.tolist() == Random.unmixed(words).words.tolist() == [1, 2]
    with pytest.raises(InputError, match="only one"):
        Random(words, words=words)


def distinct(values):
    return len(np.unique(np.asarray(values).reshape(-1, values.shape[-1]), axis=0))


def source():
    return Random(jax.random.key(0))


@pytest.mark.parametrize(
    "draw",
    [
        lambda random: random.normal(4),
        lambda random: jax.random.bits(random.key(), (4,)),
        lambda random: random.fold(3).bits(4),
        lambda random: random.named("other").bits(4),
        lambda random: random.others(1000, [jnp.arange(4)], 1)[0],
        lambda random: jax.lax.cond(True, lambda: random.bits(4), lambda: random.bits(4)),
        lambda random: jax.lax.map(lambda i: random.fold(i).bits(), jnp.arange(4)),
        lambda random: jax.grad(lambda x: x @ random.uniform(4))(jnp.ones(4)),
    ],
)
def test_each_member_of_a_vmap_draws_its_own_numbers(draw):
    @jax.jit
    def nested():
        random = source()
        return jax.vmap(jax.vmap(lambda _: draw(random)))(jnp.zeros((2, 3)))

    assert distinct(nested()) == 6


def test_a_mapped_index_alone_decides_a_fold():
    random = source()
    mapped = jax.vmap(lambda i: random.fold(i).bits(4))(jnp.array([5, 5, 6]))
    assert distinct(mapped) == 2
    np.testing.assert_array_equal(mapped[0], source().fold(5).bits(4))


def test_forward_derivatives_see_one_draw():
    random = source()
    slopes = jax.jacfwd(lambda x: x * random.uniform())(jnp.ones(3))
    np.testing.assert_allclose(slopes, source().uniform() * np.eye(3))


@pytest.mark.parametrize(
    "loop",
    [
        lambda body: jax.lax.fori_loop(0, 3, lambda i, x: x + body(), 0.0),
        lambda body: jax.lax.while_loop(lambda x: x < 3, lambda x: x + body(), 0.0),
        lambda body: jax.lax.map(lambda _: body(), jnp.zeros(3)),
    ],
)
def test_a_draw_that_a_loop_would_repeat_is_refused(loop):
    def repeating(outer_index):
        random = source()
        return loop(lambda: random.fold(outer_index).uniform())

    random = source()
    with pytest.raises(InputError, match=r"same numbers in every iteration.*random\.fold"):
        loop(random.uniform)
    with pytest.raises(InputError, match="same numbers in every iteration"):
        jax.eval_shape(repeating, 1)


def test_a_loop_may_fold_in_steps_or_make_its_own_source():
    random = source()
    counts = jnp.arange(3)
    assert distinct(jax.lax.map(lambda i: random.fold(7).fold(i).fold(0).bits(4), counts)) == 3
    assert distinct(jax.lax.map(lambda key: Random(key).bits(4), jm.trial_keys(0, 3))) == 3

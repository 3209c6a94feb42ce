"""A function means in a run what it means alone, or its user is told."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax

import jaxmeta as jm
from jaxmeta.core.inspection import inspected
from jaxmeta.files import archives
from jaxmeta.problem.spaces import Layout
from jaxmeta.problem.spaces.codes import Codebook

SIDES = jm.Integer(1000, 2000, 3)
UNIX = 1_750_000_000.25


def told(function, space, data=None, x64=False):
    with jax.enable_x64(x64), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        inspected(jm.Problem(function, space, data=data))
    return " ".join(str(warning.message) for warning in caught)


def unpacked(x):
    a, b, c = x
    return a * b * c


@pytest.mark.parametrize(
    ("function", "space", "reach"),
    [
        (unpacked, SIDES, 8e9),
        (jnp.prod, SIDES, 8e9),
        (jnp.cumprod, SIDES, 8e9),
        (lambda x: (-x) ** 3, SIDES, -8e9),
        (lambda x: x << 21, SIDES, 2000 * 2**21),
        (lambda x: 3**x, jm.Integer(0, 20), 3**20),
        (lambda x: x.astype(jnp.int8), SIDES, 1000),
        (lambda x: (x * x) @ x, SIDES, 2.4e10),
        (lambda x: jnp.cumsum(x * 10**9), jm.Binary(3), 3e9),
        (lambda x: np.array([10**9, 10**9, 2 * 10**8]) @ x, jm.Binary(3), 2.2e9),
        (lambda x: jnp.array([1, 2, 10**5])[x] ** 2, jm.Permutation(3), 1e10),
        (lambda x: x * x, jm.Choice([1, 50_000]), 2.5e9),
        (lambda x: lax.cond(x[0] > 1500, jax.jit(jnp.prod), jnp.sum, x), SIDES, 8e9),
        (lambda x: lax.scan(lambda c, a: (c * a, c), 1, x)[0], SIDES, 8e9),
        (lambda x: jnp.where(x > 5, x, 0) * (x % 7) * 10**6, SIDES, 1.2e10),
    ],
)
def test_an_integer_that_can_wrap_around_is_named(function, space, reach):
    text = told(function, space)
    assert "overflow int" in text and f"can reach {reach:.3g}," in text and "astype(float)" in text


@pytest.mark.parametrize(
    ("function", "space"),
    [
        (lambda x: jnp.prod(x.astype(float)), SIDES),
        (unpacked, jm.Integer(0, [10**6, 100, 20])),
        (lambda x: x[::-1][0] ** 2 * x[1], jm.Integer(0, [10**6, 100, 20])),
        (lambda x: 2**x, jm.Integer(0, 30)),
        (lambda x: (x % 46_000) ** 2 % (2**31 - 1), jm.Integer(0, 10**6)),
        (lambda x: np.array([2 * 10**9, 1, 1]) @ x, jm.Binary(3)),
        (lambda x: (x.astype(jnp.uint32) * jnp.uint32(2654435761)).astype(jnp.int32), SIDES),
        (lambda x, key: x + jax.random.randint(key, (3,), 0, 9) + jax.random.normal(key), SIDES),
        (lambda x, key: jax.random.permutation(key, x) * jax.random.poisson(key, 3.0), SIDES),
        (lambda x: jnp.argsort(x) + jnp.searchsorted(x, 3) + x // 7, SIDES),
    ],
)
def test_integers_that_fit_or_wrap_on_purpose_pass(function, space):
    assert told(function, space) == ""


def test_overflow_follows_the_data_and_the_precision():
    def cost(x, prices):
        return jnp.sum(x * prices)

    assert told(cost, SIDES, np.full(3, 300_000)) == ""
    assert "int32" in told(cost, SIDES, np.full(3, 400_000))
    assert told(cost, SIDES, np.full(3, 400_000), x64=True) == ""
    assert "int64" in told(lambda x: 2**x, jm.Integer(0, 63), x64=True)
    assert told(lambda x: jnp.minimum(x, jnp.iinfo(x.dtype).max), SIDES, x64=True) == ""


def test_an_external_function_gets_wide_integers_in_float32_too():
    def cost(x, data):
        return float(np.prod(x, dtype=x.dtype) + (data * data)[0])

    with jax.enable_x64(False):
        problem = jm.Problem(jm.external(cost), SIDES, data=np.array([100_000]))
        assert jax.jit(lambda x: problem.evaluate(x).f)(np.full(3, 2000)) == np.float32(1.8e10)
        assert Codebook.of(problem.layout).points(np.ones((1, 3))).dtype == np.int64


@pytest.mark.parametrize(
    "data",
    [
        {"time": UNIX + np.arange(200.0)},
        UNIX + np.arange(1e6),
        UNIX + np.array([0, 5000.0, 300, 9000]),
        np.stack([np.arange(50.0), 2460000.5 + np.arange(50) / 24], axis=1),
        1 + 1e-8 * np.arange(9),
        [UNIX, UNIX + 1],
        [{"time": UNIX + i, "level": float(i)} for i in range(5)],
    ],
)
def test_data_whose_differences_float32_loses_is_named(data):
    assert "float32 loses the differences in data" in told(lambda x, _: x, jm.Real(0, 1), data)
    assert told(lambda x, _: x, jm.Real(0, 1), data, x64=True) == ""


def test_times_are_noticed_in_a_closure_and_refused_as_dates():
    times = UNIX + np.arange(200.0)
    assert "float32 loses" in told(lambda x: jnp.sum(times - x), jm.Real(0, 1))
    assert told(lambda x: jnp.sum(times - times[0] - x), jm.Real(0, 1)) == ""
    for data in (times.astype("datetime64[s]"), pd.Series(times)):
        with pytest.raises(jm.InputError, match="time since the first"):
            told(lambda x, _: x, jm.Real(0, 1), data)


def test_ordinary_data_passes():
    noise, ramp = np.random.default_rng(0).normal(size=(1000, 3)), np.linspace(0, 1, 10**6)
    data = [noise, ramp, np.diff(ramp), 293.15 + noise / 10, 101_325 + 20 * noise, 1550 + ramp * 9]
    data += [np.arange(1990.0, 2030), np.full(5, 1e9 + 0.1), np.array([np.nan, np.inf]), UNIX]
    assert told(lambda x, _: x, jm.Real(0, 1), [*data, np.zeros((0, 2)), jax.random.key(0)]) == ""


@pytest.mark.float64
def test_around_keeps_each_float_type(tmp_path):
    params = {name: jnp.ones(2, name) for name in ("float16", "bfloat16", "float32", "float64")}
    layout = Layout(jm.around(params))
    genes = np.full(8, 1 + 2**-9)
    point = jax.jit(layout.decode)(genes)
    archives.write(tmp_path / "x.npz", {}, layout.present(point))
    listed = Codebook.of(layout).points(genes[None])
    for found in (point, listed, archives.read(tmp_path / "x.npz").trees):
        assert {name: leaf.dtype.name for name, leaf in found.items()} == {n: n for n in params}
        assert (found["bfloat16"] == 1).all() and (found["float16"] == 1 + 2**-9).all()


def test_around_refuses_what_is_not_a_float_but_a_plain_start():
    for leaf in (np.int32(7), np.array([True]), True, jax.random.PRNGKey(1), jax.random.key(1)):
        with pytest.raises(jm.InputError, match=r"params\['other'\] is .* data="):
            jm.around({"weights": np.ones(2), "other": leaf})
    assert jm.around({"a": 1})["a"].start == 1
    assert jm.around(np.array([1, 2])).start.tolist() == [1, 2]


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("by_columns", [lambda x: x.sum(axis=0), lambda x: x[0] + x[1]])
def test_a_function_that_takes_columns_is_refused_at_a_square_batch(by_columns, size):
    function = jm.external(by_columns, batched=True)
    with pytest.raises((jm.InputError, IndexError), match="each row of a batch is a point"):
        function.evaluate("objective", np.eye(size), np.ones(size, bool), None)


def test_a_square_batch_is_split_only_until_the_layout_is_proved():
    sizes, points = [], np.arange(9.0).reshape(3, 3)
    function = jm.external(lambda x: sizes.append(len(x)) or x.sum(axis=1), batched=True)
    for _ in range(2):
        values = function.evaluate("objective", points, np.ones(3, bool), None)
        assert values[:, 0].tolist() == [3, 12, 21]
    assert sizes == [2, 1, 3]


@pytest.mark.parametrize("rows", [1, 500])
def test_a_long_sum_is_as_exact_as_under_plain_jit(rows):
    def error(x, data):
        return ((data - x) ** 2).sum(axis=1).sum()

    data = (np.random.default_rng(0).uniform(size=(rows, 500_000 // rows)) < 0.3).astype("f")
    with jax.enable_x64(False):
        best = jm.run(jm.Problem(error, jm.Real(0, 1), data=data), jm.DE(4), generations=2).best
        in_own_jit = jax.jit(error, compiler_options=jm.compiler_options())(best.x, data)
    np.testing.assert_allclose([best.f, in_own_jit], error(float(best.x), data.astype(float)), 1e-5)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rounding import assert_close

import jaxmeta as jm
from jaxmeta.problem.spaces import Layout

MIXED = {
    "rate": jm.Real(1e-5, 1.0, log=True),
    "weights": jm.Real(-1, 2, size=(2, 2)),
    "layers": jm.Integer(-2, 3, size=2),
    "gauge": jm.Choice([0.5, 4.0, 1.25]),
    "on": jm.Binary(2),
}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jm.Real([0, 3], [1, 2]), "lower=3.0, upper=2.0 for variable 1"),
        (lambda: jm.Real(np.nan, 1), "lower must be finite"),
        (lambda: jm.Real("0", 1), "lower must be a concrete number"),
        (lambda: jm.Real([0, 0], [1, 1, 1]), "sizes disagree"),
        (lambda: jm.Real([0, 0], 1, size=3), "sizes disagree"),
        (lambda: jm.Real(0, 1, size=0), "size must be at least 1"),
        (lambda: jm.Real(0, 1, size=2.5), "size must be a whole number"),
        (lambda: jm.Real(0, 1, size=10**12), "10,000,000 variables"),
        (lambda: jm.Real(0, 1, log=True), "lower > 0"),
        (lambda: jm.Real(-1e308, 1e308).gene_bounds(), "too large for float(32|64)"),
        (lambda: jm.Integer(0.5, 3), "whole bounds"),
        (lambda: jm.Integer(0, 2**60).gene_bounds(), "narrow the bounds"),
        (lambda: jm.Choice([]), "at least one"),
        (lambda: jm.Choice("abc"), "list of values"),
        (lambda: jm.Choice({1, 2}), "list of values"),
        (lambda: jm.Gray(0, 1, 2, bits=31), "between 1 and 30"),
        (lambda: Layout((-5, 5)), "space must be Real"),
        (lambda: Layout({}), "space must be Real"),
    ],
)
def test_bad_spaces_are_refused(make, message):
    with pytest.raises(jm.InputError, match=message):
        make()


def decoded_grid(space, count):
    """The values of `count` evenly spread genes."""
    (lower,), (upper,) = space.gene_bounds()
    genes = lower + (upper - lower) * (np.arange(count)[:, None] + 0.5) / count
    return np.asarray(jax.jit(jax.vmap(space.decode))(genes))


def test_end_integers_get_the_same_share_as_the_others():
    values, counts = np.unique(decoded_grid(jm.Integer(-2, 3), 600), return_counts=True)
    assert values.tolist() == [-2, -1, 0, 1, 2, 3]
    assert counts.tolist() == [100] * 6


def test_choices_get_equal_shares_in_their_order():
    assert decoded_grid(jm.Choice([7, 2.5, 9]), 6).tolist() == [7, 7, 2.5, 2.5, 9, 9]
    assert decoded_grid(jm.Choice([[1, 2], [3, 4]]), 2).tolist() == [[1, 2], [3, 4]]


def test_log_reals_are_even_in_the_logarithm():
    values = decoded_grid(jm.Real(1e-4, 1e4, log=True), 4)
    assert_close(values, [1e-3, 1e-1, 1e1, 1e3])


def test_neighbouring_gray_levels_differ_in_one_bit():
    space, levels = jm.Gray(-1, 2, bits=6), np.arange(64)
    values = np.linspace(-1, 2, 64)
    bits = np.asarray(jax.jit(jax.vmap(space.encode))(values))
    assert (bits @ 2 ** np.arange(5, -1, -1)).tolist() == (levels ^ levels // 2).tolist()
    assert (np.abs(np.diff(bits, axis=0)).sum(axis=1) == 1).all()
    assert_close(jax.jit(jax.vmap(space.decode))(bits), values, atol=1e-15)


@jax.jit
def round_trip(genes):
    layout = Layout(MIXED)
    point = layout.decode(genes)
    return point, layout.decode(layout.encode(point))


@given(st.lists(st.floats(0, 1), min_size=10, max_size=10))
def test_any_genes_decode_into_the_space_and_back(shares):
    lower, upper = Layout(MIXED).bounds()
    point, again = jax.device_get(round_trip(lower + (upper - lower) * np.array(shares)))
    assert 1e-5 <= point["rate"] <= 1
    assert point["weights"].shape == (2, 2)
    assert point["layers"].dtype.kind == "i"
    assert set(point["layers"]) <= set(range(-2, 4))
    assert point["gauge"] in (0.5, 4.0, 1.25)
    assert set(point["on"]) <= {0, 1}
    for name in MIXED:
        np.testing.assert_allclose(again[name], point[name], rtol=1e-14)


def test_only_a_space_of_bits_alone_is_a_bit_string():
    bits = Layout({"a": jm.Binary(3), "b": jm.Gray(0, 1, 2, bits=4)})
    assert (bits.bit_string, bits.size, bits.dtype) == (True, 11, bool)
    assert not Layout(MIXED).bit_string


@given(st.floats(-1e6, 1e6), st.floats(1, 1e6))
def test_float32_bounds_are_rounded_inward(lower, width):
    with jax.enable_x64(False):
        low, high = jm.Real(lower, lower + width).gene_bounds()
    assert low.dtype == np.float32
    assert lower <= float(low[0]) < float(high[0]) <= lower + width


@pytest.mark.parametrize(
    "space",
    [
        jm.Real(0.1, 0.3),
        jm.Real(1e-300, 1.0),
        jm.Real(-1.0, -1e-300),
        jm.Real(1e-7, 0.3, log=True),
        jm.Integer(-3, 3),
        jm.Gray(0.1, 0.3, bits=30),
    ],
    ids=repr,
)
def test_float32_points_never_leave_the_box(space):
    with jax.enable_x64(False):
        ends = np.stack(space.gene_bounds())
        if space.kind == "bit":
            ends[1, 1:] = 0  # the Gray code of the top level
        # The product makes XLA flush what is too small for it.
        values = jax.jit(jax.vmap(lambda g, one: space.decode(g * one)))(ends, np.ones(2))
    low, high = np.asarray(values, float)
    assert space.lower <= low < high <= space.upper
    np.testing.assert_allclose([low, high], [space.lower, space.upper], rtol=1e-5, atol=1e-30)


def test_labels_may_be_tuples_or_none():
    layout = Layout({"sizes": jm.Choice([(8,), (8, 8), None]), "kind": jm.Choice(["a", "b"], 2)})
    one, single = layout.stacked("x0", {"sizes": (8, 8), "kind": ["b", "a"]})
    assert (single, one["sizes"].tolist(), one["kind"].tolist()) == (True, [1], [[1, 0]])
    shown = layout.present({"sizes": np.array([2, 1]), "kind": np.array([[0, 1], [1, 1]])})
    assert shown["sizes"].tolist() == [None, (8, 8)]
    many, single = layout.stacked("x0", shown)
    assert (single, many["sizes"].tolist()) == (False, [2, 1])


@pytest.mark.parametrize(
    ("space", "point", "message"),
    [
        (jm.Real(0, 1, 2), [0.5, 1.5], "1.5 lies outside"),
        (jm.Real(0, 1, 2), [0.5, np.nan], "nan lies outside"),
        (jm.Real(0, 1, 2), [0.5] * 3, r"expected shape \(2,\)"),
        (jm.Real(0, 1, 2), jnp.zeros((0, 2)), "expected shape"),
        (jm.Integer(0, 3), 1.5, "whole numbers"),
        (jm.Choice([1, 2]), 3, "3 is not in"),
        (jm.Choice(["a", "b"]), "c", "'c' is not in"),
        ({"a": jm.Real(0, 1)}, {"b": 0.5}, "structure of the space"),
        ([jm.Real(0, 1), jm.Real(0, 1)], [0.5, [0.5, 0.5]], "different numbers of points"),
    ],
)
def test_points_outside_the_space_are_refused(space, point, message):
    with pytest.raises(jm.InputError, match=f"x0: .*{message}"):
        Layout(space).stacked("x0", point)

"""The knapsack generator, its repair, and the reader of instance files."""

from pathlib import Path

import hypothesis.strategies as st
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import arrays

import jaxmeta as jm

ORIGINALS = Path(__file__).parents[3] / "shared" / "data" / "knapsack"


def instance_text(weight, profit, capacity):
    lines = [f"knapsack problem specification ({len(weight)} knapsacks, {len(weight[0])} items)"]
    for sack, room in enumerate(capacity):
        lines += ["=", f"knapsack {sack + 1}:", f" capacity: +{room}"]
        for item, (w, p) in enumerate(zip(weight[sack], profit[sack], strict=True)):
            lines += [f" item {item + 1}:", f"  weight: +{w}", f"  profit: +{p}"]
    return "\n".join(lines) + "\n"


SMALL = instance_text([[94, 74], [55, 10]], [[57, 94], [20, 19]], [84.5, 32])


def test_generated_instance_follows_the_recipe_and_its_seed():
    data = jm.suites.knapsack(items=2000, knapsacks=3).data
    for name in ("weight", "profit"):
        assert data[name].shape == (3, 2000)
        assert set(data[name].ravel()) == set(range(10, 101))
    np.testing.assert_array_equal(data["capacity"], data["weight"].sum(axis=1) / 2)
    same, other = (jm.suites.knapsack(items=2000, knapsacks=3, seed=s).data for s in (0, 1))
    assert (same["weight"] == data["weight"]).all() and (other["weight"] != data["weight"]).any()


def test_repair_only_unpacks_and_no_more_than_needed():
    problem = jm.suites.knapsack(items=30)
    weight, capacity = problem.data["weight"], problem.data["capacity"]
    x = (np.random.default_rng(0).random((300, 30)) < np.linspace(0, 1, 300)[:, None]).astype(int)
    repair = jax.jit(jax.vmap(lambda row, key: problem.repair(row, problem.data, key)))
    mended = np.asarray(repair(x, jax.random.split(jax.random.key(0), 300)))
    fitted = (x @ weight.T <= capacity).all(axis=1)
    assert (mended @ weight.T <= capacity).all() and (mended <= x).all()
    np.testing.assert_array_equal(mended[fitted], x[fitted])
    for before, after in zip(x[~fitted], mended[~fitted], strict=True):
        with_one_back = (weight @ after)[:, None] + weight[:, before != after]
        assert (with_one_back > capacity[:, None]).any()
    profits = jax.jit(problem.evaluate)(mended).f
    np.testing.assert_array_equal(profits, mended @ problem.data["profit"].T)


@given(
    amounts=arrays(
        int,
        st.tuples(st.just(2), st.integers(1, 3), st.integers(1, 6)),
        elements=st.integers(0, 9999),
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", " \n\n"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
)
def test_instance_round_trips(tmp_path_factory, amounts, encoding, line_end, case):
    written = {"weight": amounts[0], "profit": amounts[1], "capacity": amounts[0].sum(axis=1) / 2}
    path = tmp_path_factory.mktemp("instance") / "instance"
    path.write_bytes(case(instance_text(**written)).replace("\n", line_end).encode(encoding))
    np.testing.assert_equal(jm.suites.knapsack(path).data, written)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "where the header should follow"),
        (SMALL.replace("84.5", "84,5"), "line 4: capacity must be a number"),
        (SMALL.replace("+74", "-74"), "line 9: weight must be a number of 0 or more"),
        (SMALL.replace("item 2", "item 3"), "line 8: expected item 2"),
        (SMALL.replace("2 items", "1e9 items"), "line 12: expected item"),
        (SMALL.replace("2 knapsacks", "1 knapsack"), "line 12: more than the header announced"),
        (SMALL.rpartition("  profit")[0], "where profit should follow"),
    ],
)
def test_damaged_instance_names_the_line(tmp_path, text, message):
    (tmp_path / "instance").write_text(text)
    with pytest.raises(jm.InputError, match=message):
        jm.suites.knapsack(tmp_path / "instance")


def test_front_of_another_instance_is_refused(tmp_path):
    (tmp_path / "front").write_text("1 2 3\n")
    with pytest.raises(jm.InputError, match="3 values, expected 2"):
        jm.suites.knapsack(items=5, front=tmp_path / "front")


@pytest.mark.skipif(not ORIGINALS.is_dir(), reason="the original instances are not distributed")
@pytest.mark.parametrize("name", ["100.2", "100.3", "250.2", "500.2", "500.2.crlf", "750.2"])
def test_original_instances_read(name):
    items, knapsacks = map(int, name.split(".")[:2])
    front = next(ORIGINALS.glob(f"knapsack.{name}.[pa]*"), None)
    problem = jm.suites.knapsack(ORIGINALS / f"knapsack.{name}", front=front)
    assert problem.data["weight"].shape == (knapsacks, items)
    np.testing.assert_allclose(problem.data["capacity"], problem.data["weight"].sum(1) / 2, atol=1)
    if front:
        np.testing.assert_array_equal(problem.front, np.loadtxt(front))

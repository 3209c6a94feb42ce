"""Data mean in a run what they mean in NumPy, or the user hears why they cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TIMES = np.linspace(0, 1, 12)
SPIKED = np.ma.masked_greater(np.where(np.arange(12) == 9, 40, 1 + 2 * TIMES), 10)
LINE = jm.Real(-50, 50, 2)
SEARCH = {"algorithm": jm.DE(10), "generations": 3}


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def misfit(p, y):
    return p[0] + p[1] * TIMES.copy() - y


def test_values_behind_a_mask_are_never_fitted_in_silence():
    with pytest.raises(jm.InputError, match="1 of 12 entries masked"):
        jm.run(jm.least_squares(misfit, LINE, data=SPIKED))
    with pytest.raises(jm.InputError, match="2 of 24 entries masked"):
        jm.run_each(lambda y: jm.least_squares(misfit, LINE, data=y), np.ma.stack([SPIKED] * 2))
    with pytest.warns(UserWarning, match="`SPIKED`, which the objective reads"):
        jm.Solver(jm.least_squares(lambda p: misfit(p, jnp.array(SPIKED)), LINE), **SEARCH)
    with pytest.raises(jm.InputError, match="masked entries"):
        jm.Real(0, SPIKED)


def test_a_mask_that_is_given_apart_leaves_its_entries_out():
    def make(row):
        return jm.least_squares(lambda p: jnp.where(row["ok"], misfit(p, row["y"]), 0), LINE)

    rows = np.ma.stack([SPIKED] * 2)
    each = jm.run_each(make, {"y": rows, "ok": ~rows.mask}, evaluations=200)
    assert_allclose(each.x, [[1, 2]] * 2, atol=1e-3)


def test_a_masked_value_that_is_told_is_a_failure():
    solver = jm.Solver(jm.Problem(jm.external(None), LINE), **SEARCH)
    values = np.ma.masked_less(np.arange(10.0), 3)
    state = solver.tell(solver.ask(None, jax.random.key(0)), values)
    assert (state.best.f, state.nonfinite) == (3, 3)


def test_integers_that_would_wrap_around_get_a_warning(float32):
    def make(price):
        return jm.Problem(lambda units: 1.0 * (units * price), jm.Integer(0, 60_000))

    with pytest.warns(UserWarning, match="instance 2 may overflow int32"):
        jm.run_each(make, np.array([5, 7, 50_000, 9]), **SEARCH)
    jm.run_each(make, np.array([5, 7, 30_000, 9]), **SEARCH)

    row = {"units": np.int64(60_000), "price": np.int64(50_000)}
    revenue = jm.Problem(lambda x, r: x - r["units"] * r["price"], jm.Real(0, 1), data=row)
    with pytest.warns(UserWarning, match="may overflow int32"):
        jm.Solver(revenue, **SEARCH)


def test_unix_seconds_as_integers_get_a_warning_only_where_they_blur(float32):
    seconds = 1_700_000_000 + np.arange(12)
    with pytest.warns(UserWarning, match="float32 loses the differences"):
        jm.Solver(jm.least_squares(lambda p, t: p[0] + p[1] * t, LINE, data=seconds), **SEARCH)
    jm.Solver(jm.least_squares(lambda p, t: p[0] + p[1] * (t - t[0]), LINE, data=seconds), **SEARCH)


def test_a_column_of_a_table_is_answered_with_to_numpy():
    table = pd.DataFrame({"y": 1 + 2 * TIMES})
    for residuals in (lambda p: table["y"] - p[0], lambda p: jnp.subtract(p[0], table["y"])):
        with pytest.raises(jm.InputError, match=r"\.to_numpy\(\)"):
            jm.run(jm.least_squares(residuals, LINE))


@pytest.mark.parametrize(
    "values",
    [[jm.Real(0, 1), 2], [{"kind": "rbf", "gamma": jm.Real(0, 1)}], [("a", [jm.Binary(2)])]],
)
def test_a_space_among_a_choices_values_is_refused(values):
    with pytest.raises(jm.InputError, match="would not be searched"):
        jm.Choice(values)

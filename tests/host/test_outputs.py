"""An external function's output means what it means in NumPy, wherever the call is made."""

import random
from concurrent.futures import Executor, Future

import numpy as np
import pytest

import jaxmeta as jm

NAN = np.nan
PARTLY = np.ma.array([1, -999, 2], mask=[0, 1, 0])
WHOLLY = np.ma.array([1, -999, 2], mask=True)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def returned(output, width, rows=None, is_fit=False):
    function = jm.external(lambda x: output, outputs=width, batched=rows is not None)
    count = rows or 1
    return function.evaluate("objective", np.zeros(count), np.ones(count), None, is_fit=is_fit)


@pytest.mark.parametrize(
    ("output", "rows", "expected"),
    [
        (np.ma.masked, None, [[NAN]]),
        (np.ma.masked, None, [[NAN, NAN]]),
        ([1, np.ma.masked], None, [[1, NAN]]),
        (PARTLY, None, [[1, NAN, 2]]),
        (PARTLY, 3, [[1], [NAN], [2]]),
        ([PARTLY, np.ma.masked], 2, [[1, NAN, 2], [NAN] * 3]),
        (np.ma.masked, 2, [[NAN], [NAN]]),
        (10**30, None, [[1e30]]),
        ([2**63, -1, -(10**400)], 3, [[2.0**63], [-1], [-np.inf]]),
        (np.array([10**30, 1], object), 2, [[1e30], [1]]),
        ([np.uint8(200), np.int8(-100)], None, [[200, -100]]),
    ],
)
def test_a_masked_value_is_no_number_and_a_whole_one_keeps_its_size(output, rows, expected):
    np.testing.assert_array_equal(returned(output, len(expected[0]), rows), expected)


def test_masked_residuals_add_nothing_unless_all_are_masked():
    found = returned(np.ma.stack([PARTLY, WHOLLY]), 3, rows=2, is_fit=True)
    np.testing.assert_array_equal(found, [[1, 0, 2], [NAN] * 3])


def test_a_campaign_is_told_masked_values():
    campaign = jm.Campaign(jm.Problem(jm.external(None), jm.Real(0, 9)))
    campaign.tell([1.0, 2.0, 3.0], PARTLY)
    np.testing.assert_array_equal(campaign.evaluated().f, [1, NAN, 2])
    fit = jm.Campaign(jm.least_squares(jm.external(None, outputs=3), jm.Real(0, 9)))
    fit.tell([1.0, 2.0], [PARTLY, WHOLLY])
    np.testing.assert_array_equal(fit.evaluated().f, [5, NAN])


def test_a_run_fits_only_what_is_not_masked():
    residuals = jm.external(lambda level, data: level - data, outputs=3)
    fit = jm.least_squares(residuals, jm.Real(-9, 9), data=PARTLY)
    table = jm.run(fit, jm.DE(8), evaluations=16).evaluated()
    np.testing.assert_allclose(table.f, (table.x - 1) ** 2 + (table.x - 2) ** 2, rtol=1e-5)


class Merging(Executor):
    """Answers equal submissions with one call, as Dask's executor does."""

    def __init__(self):
        self._futures = {}

    def submit(self, function, *arguments):
        if arguments not in self._futures:
            future = Future()
            future.set_result(function(*arguments))
            return self._futures.setdefault(arguments, future)
        return self._futures[arguments]


def test_each_noisy_evaluation_is_a_call_with_draws_of_its_own():
    legacy = np.random.RandomState(0)
    legacy.normal()  # it now holds a second draw in store
    draws = [np.random.default_rng(0).normal, legacy.normal, random.Random(0).gauss]
    function = jm.external(
        lambda x: jm.Evaluation(draws[0](), ineq=[draws[1](), draws[2]()]),
        outputs=jm.Evaluation(f=1, ineq=2),
        workers=Merging(),
    )
    problem = jm.Problem(function, jm.Integer(0, 1), noisy=True)
    table = jm.run(problem, jm.GA(8), evaluations=40).evaluated()
    assert table[["f", "ineq1", "ineq2"]].nunique().tolist() == [40] * 3

import jax
import numpy as np
import pytest
from rounding import assert_close

import jaxmeta as jm
from jaxmeta.operators.draws import tangent
from jaxmeta.runner.engines import narrowing
from jaxmeta.runner.planning import plan


@pytest.mark.parametrize("batch_size", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_narrower_arrays_give_the_same_search(batch_size, monkeypatch):
    results = []
    for long_run in (10**9, 0):
        monkeypatch.setattr(narrowing, "_LONG_RUN", long_run)
        options = {"trials": 3, "evaluations": 900, "batch_size": batch_size}
        job = plan(jm.suites.two_balls(4), jm.LSHADE(48), **options)
        assert narrowing.widths(job.spec.solver, 3) == (() if long_run else (16,))
        results += job.execute()
    wide, narrow = (result.history for result in results)
    np.testing.assert_array_equal(wide.evaluations, narrow.evaluations)
    assert_close(wide.f, narrow.f, rtol=1e-5)
    assert_close(wide.violation, narrow.violation, rtol=1e-5, atol=1e-7)


def test_the_tangent_has_six_digits():
    angles = np.linspace(-1.5, 1.5, 1001)
    with jax.enable_x64(True):
        assert_close(tangent(angles), np.tan(angles), rtol=1e-6)

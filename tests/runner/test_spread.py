"""One trial of a costly function, whose population is evaluated in parts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from rounding import assert_close

import jaxmeta as jm
from jaxmeta.files import machine
from jaxmeta.runner.engines import spread
from jaxmeta.runner.planning import plan


def diffusion(cells, steps):
    def final(x):
        def step(u, _):
            return u + 0.1 * x[0] * (jnp.roll(u, 1) - u) + 0.01 * x[1], None

        return jax.lax.scan(step, jnp.linspace(0, 1, cells), length=steps)[0]

    return jm.Problem(
        lambda x: jnp.mean((final(x) - 0.6) ** 2), jm.Real(0, 1, 2), ineq=lambda x: x[0] - 0.9
    )


@pytest.mark.parametrize(
    ("cells", "steps", "cores", "parts"),
    [(500, 5000, 4, 4), (500, 5000, 1, 1), (500, 10, 4, 1), (2, 10**6, 4, 1)],
)
def test_only_wide_and_long_loops_are_worth_the_calls(cells, steps, cores, parts):
    assert spread.parts_for(jm.Solver(diffusion(cells, steps), jm.DE()), cores) == parts


@pytest.mark.parametrize(
    "algorithm",
    [jm.DE(11), pytest.param(jm.LSHADE(41), marks=pytest.mark.slow)],
    ids=["DE", "LSHADE"],
)
def test_parts_give_the_run_that_one_program_gives(algorithm, monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 3)
    problem, results = diffusion(200, 20), []
    for work, kind in ((10**18, "CompiledEngine"), (1, "SpreadEngine")):
        monkeypatch.setattr(spread, "_WORTH_A_CALL", work)
        job = plan(problem, algorithm, evaluations=205)
        assert type(job.prepare()).__name__ == kind
        results += job.execute()
    whole, parts = results
    np.testing.assert_array_equal(parts.history.evaluations, whole.history.evaluations)
    assert_close(parts.history.f, whole.history.f)
    assert_close(parts.x, whole.x)


@pytest.mark.slow
def test_the_default_goes_through_its_stages_in_parts(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 2)
    monkeypatch.setattr(spread, "_WORTH_A_CALL", 1)
    problem = diffusion(200, 20)
    result = jm.run(jm.Problem(problem.objective, problem.space))
    assert result.stop == "converged" and result.gradients > 0
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 41)] * 2), -1).reshape(-1, 2)
    assert result.f <= problem.evaluate(grid).f.min()

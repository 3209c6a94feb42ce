"""No call is wasted: on a point that is ruled out, or on a value that cannot be set."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from every_algorithm import EVERY, SEVERAL_OBJECTIVES, cases
from numpy.testing import assert_allclose, assert_array_equal

import jaxmeta as jm
from jaxmeta.problem.spaces import Layout

SPACE = {"count": jm.Integer(1, 4096, log=True), "share": jm.Real(0, 1, step=0.05)}
STEPS = [round(0.05 * i, 2) for i in range(21)]


@pytest.mark.parametrize("name", cases(quick=("DE", "SA")))
def test_every_algorithm_keeps_to_the_steps_and_spares_what_is_ruled_out(name):
    algorithm, calls = EVERY[name], []
    limited = algorithm.handles_constraints

    def simulate(x):
        calls.append(x)
        errors = np.array([np.log(x["count"] / 12), 3 * (x["share"] - 0.337), x["rest"]])
        if algorithm.needs_residuals:
            return errors
        return [errors @ errors, errors @ errors + x["rest"]][: 1 + (name in SEVERAL_OBJECTIVES)]

    outputs = 3 if algorithm.needs_residuals else 1 + (name in SEVERAL_OBJECTIVES)
    function = jm.external(simulate, outputs=outputs, feasible_only=True)
    kind = jm.least_squares if algorithm.needs_residuals else jm.Problem
    ineq = (lambda x: x["share"] + x["rest"] - 0.6) if limited else None
    problem = kind(function, SPACE | {"rest": jm.Real(-1, 1)}, ineq=ineq)
    result = jm.run(problem, algorithm, evaluations=60 if algorithm.steady else 1500)
    assert len(calls) == len(result.evaluated()) == result.evaluations[0]
    assert all(type(x["count"]) is int and x["share"] in STEPS for x in calls)
    assert not limited or max(x["share"] + x["rest"] for x in calls) <= 0.6 + 1e-6
    best = np.nanmin(result.f[..., 0] if name in SEVERAL_OBJECTIVES else result.f)
    assert result.feasible[0] and best < 0.2, best


def test_each_value_has_its_genes_and_each_decade_its_share():
    with jax.enable_x64(False):
        layout, counts = Layout(jm.Integer(1, 100_000, log=True)), np.arange(1, 100_001)
        assert_array_equal(jax.vmap(lambda n: layout.decode(layout.encode(n)))(counts), counts)
        drawn = jax.vmap(layout.decode)(np.linspace(*layout.bounds(), 10_000))
        assert_allclose(np.histogram(drawn, [10, 100, 1e3, 1e4, 1e5])[0], 1900, rtol=0.03)
    steps = Layout(jm.Real([0.1, -1], [0.7, 1.1], step=[0.1, 0.5]))
    assert steps.count() == 7 * 5
    assert steps.present(steps.decode(steps.limits()[1])).tolist() == [0.7, 1]


@pytest.mark.slow
def test_the_default_finds_both_from_a_start_and_in_a_campaign():
    problem = jm.Problem(lambda x: jnp.log(x["count"] / 12) ** 2 + (x["share"] - 0.337) ** 2, SPACE)
    result = jm.run(problem, evaluations=800, x0={"count": 999, "share": 0.15})
    assert result.best.x == {"count": 12, "share": 0.35}
    function = jm.external(None, feasible_only=True)
    lab = jm.Problem(function, SPACE, ineq=lambda x: x["share"] * x["count"] - 2)
    points = jm.Campaign(lab).ask(8)
    assert len(points) == 8
    assert all(x["share"] in STEPS and x["share"] * x["count"] <= 2 + 1e-6 for x in points)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jm.Integer(0, 9, log=True), "lower >= 1"),
        (lambda: jm.Real(0, 1, step=0), "more than 0"),
        (lambda: jm.Real(0, None, start=1, step=1), "both bounds"),
        (lambda: jm.Real(1, 2, log=True, step=0.1), "takes no log"),
        (lambda: jm.Real(0, 1, step=0.1, start=0.25), r"between the steps of Real\(0, 1, step=0.1"),
    ],
)
def test_bad_spaces_are_named(make, message):
    with pytest.raises(jm.InputError, match=message):
        make()


def test_violations_lead_to_a_small_region_and_an_empty_one_costs_no_call():
    calls = []

    def problem(radius):
        function = jm.external(lambda x: calls.append(x) or x[0], feasible_only=True)
        return jm.Problem(function, jm.Real(-5, 5, 4), ineq=lambda x: x @ x - radius, maximize=True)

    nowhere = jm.run(problem(-1), jm.DE(12), evaluations=50)
    assert (nowhere.status[0], nowhere.f[0], nowhere.stop[0]) == (
        "infeasible",
        -np.inf,
        "repeating",
    )
    assert np.isnan(problem(1).evaluate(np.ones(4)).f) and not calls
    assert_allclose(jm.run(problem(0.01), evaluations=1000).f, 0.1, atol=0.01)
    state = jm.Solver(problem(0.01), jm.DE(20), generations=150).run(jax.random.key(0))
    assert state.evaluations == len(calls) - 1000 and 0.08 < state.best.f <= 0.1

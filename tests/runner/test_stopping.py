"""`tol`, `until`, and the default's own stop."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from runner.examples import assert_same_bits

import jaxmeta as jm


def bowl(x, data):
    return data["scale"] * (jnp.sum((x - 1) ** 2) + data["level"])


def bowl_with(scale=1.0, level=0.0):
    return jm.Problem(bowl, jm.Real(-5, 5, 3), data={"scale": scale, "level": level})


BOWL, DE = bowl_with(), jm.DE(20)


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_tol_stops_near_the_optimum_at_any_scale_and_sooner_if_it_is_looser(level):
    def run(tol, scale):
        return jm.run(bowl_with(scale, level), DE, trials=4, evaluations=10**6, tol=tol)

    loose, tight, scaled = run(1e-2, 1.0), run(1e-5, 1.0), run(1e-5, 2.0**-30)
    assert {*loose.stop, *tight.stop} == {"converged"}
    assert loose.evaluations.sum() < tight.evaluations.sum() < 4 * 10_000
    assert (loose.f - level < 1e-2).all() and (tight.f - level < 1e-5).all()
    np.testing.assert_array_equal(scaled.evaluations, tight.evaluations)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [jm.PSO(20), jm.CMAES(), jm.LSHADE(), jm.SQP(), jm.DE(20, update="in-turn"), jm.SNES(), None],
    ids=lambda algorithm: algorithm.label() if algorithm else "default",
)
def test_tol_serves_any_algorithm_and_a_maximum(algorithm):
    problem = jm.Problem(lambda x: 3 - jnp.sum((x - 1) ** 2), jm.Real(-5, 5, 3), maximize=True)
    result = jm.run(problem, algorithm, trials=2, evaluations=200_000, tol=1e-6)
    assert (result.stop == "converged").all() and (result.evaluations < 50_000).all()
    np.testing.assert_allclose(result.f, 3, rtol=1e-5)


def test_tol_waits_while_the_members_are_apart_and_while_none_is_feasible():
    frozen = jm.DE(20, crossover_rate=0, force_crossover=False)
    started = jm.run(BOWL, frozen, x0=np.ones(3), evaluations=50_000, tol=1e-3)
    assert started.stop == "converged" and started.evaluations >= 10_000
    never = jm.Problem(jnp.sum, jm.Real(0, 1, 3), ineq=lambda x: 2 - x[0])
    assert jm.run(never, DE, evaluations=9000, tol=1e-3).stop == "budget"


@pytest.mark.optimised
def test_tol_stops_a_front_once_it_lies_on_the_true_one():
    result = jm.run(jm.suites.zdt1(5), jm.NSGA2(40), trials=3, evaluations=100_000, tol=1e-4)
    assert (result.stop == "converged").all() and (result.evaluations < 25_000).all()
    assert (jm.indicators.igd(result) < 0.02).all()


def test_until_stops_each_trial_where_the_same_target_would():
    options = {"trials": 5, "generations": 500}
    by_target = jm.run(BOWL, DE, target=1e-3, **options)
    by_test = jm.run(BOWL, DE, until=lambda state: state.best.f <= 1e-3, **options)
    assert (by_test.stop == "until").all() and len(set(by_test.generations)) > 1
    np.testing.assert_array_equal(by_test.generations, by_target.generations)
    np.testing.assert_array_equal(by_test.f, by_target.f)


def test_until_is_final_though_the_search_drifts_and_is_read_anew_in_each_run():
    limit = np.array([7])

    def until(state):
        return state.generation == limit

    for limit[0] in (7, 3):
        result = jm.run(BOWL, DE, trials=5, generations=50, until=until)
        assert (result.generations == limit).all()
    solver = jm.Solver(BOWL, DE, until=lambda state: state.search.population.f.max() < 1)
    states = jax.vmap(solver.run)(jm.trial_keys(0, 4))
    assert (states.best.f < 1).all() and (states.generation < 50).all()


def _near(state):
    return state.best.f < 0.1


def test_a_solver_keeps_its_stops_through_pickle_and_replace():
    solver = jm.Solver(BOWL, DE, until=_near, tol=1e-9)
    for same in (pickle.loads(pickle.dumps(solver)), solver.replace(generations=900)):
        assert same.run(jax.random.key(0)).generation == solver.run(jax.random.key(0)).generation


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "between 0 and 1"),
        ({"tol": "tight"}, "tol must be a number"),
        ({"until": 5}, "until must be a function"),
        ({"until": lambda state: state.best.f}, "one true or false"),
        ({"until": lambda state: state.best.x > 0}, "one true or false"),
        ({"until": lambda state: float(state.best.f) < 1}, "cannot trace"),
    ],
)
def test_a_bad_stop_is_refused(options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.run(BOWL, DE, **options)


def test_a_checkpoint_goes_on_under_the_same_stops_and_no_others(tmp_path):
    options = {"trials": 4, "evaluations": 10**6, "tol": 1e-2, "checkpoint": tmp_path / "run.npz"}
    jm.run(BOWL, DE, seconds=1e-9, **options)
    assert_same_bits(
        jm.run(BOWL, DE, **options), jm.run(BOWL, DE, **options | {"checkpoint": None})
    )
    for change in ({"tol": 1e-3}, {"tol": None}, {"until": _near}):
        with pytest.raises(jm.InputError, match=r"another run: (tol|until)"):
            jm.run(BOWL, DE, **options | change)


@pytest.mark.slow
def test_a_noisy_run_measures_its_answer_after_until():
    problem = jm.Problem(lambda x, key: x @ x + 0.1 * jax.random.normal(key), jm.Real(-5, 5, 2))
    result = jm.run(problem, DE, evaluations=20_000, until=lambda state: state.generation >= 30)
    assert result.stop == "until" and 620 < result.evaluations < 3000
    assert abs(result.f[0] - result.x[0] @ result.x[0]) < 4 * result.standard_error[0]


@pytest.mark.slow
def test_the_default_stops_on_a_python_function_and_a_larger_budget_takes_it_up(tmp_path):
    calls = []
    function = jm.external(lambda x: calls.append(0) or float((x - 1) @ (x - 1)), version="1")
    problem, path = jm.Problem(function, jm.Real(-5, 5, 2)), tmp_path / "run.npz"
    result = jm.run(problem, checkpoint=path)
    assert result.stop == "converged" and result.f < 1e-12
    assert result.evaluations == len(calls) < 8000
    assert jm.run(problem, checkpoint=path).evaluations == result.evaluations == len(calls)
    longer = jm.run(problem, checkpoint=path, evaluations=21_000)
    assert longer.stop == "budget" and longer.evaluations == len(calls) == 21_000


def test_ctrl_c_warns_and_a_second_one_soon_after_is_raised(monkeypatch):
    def press(so_far):
        raise KeyboardInterrupt

    def run():
        return jm.run(jm.suites.sphere(2), jm.DE(8), generations=10**6, callback=press)

    with pytest.warns(UserWarning, match="interrupted"):
        assert run().stop[0] == "interrupted"
    monkeypatch.setattr("jaxmeta.runner.run._SOON_SECONDS", 1000)
    with pytest.raises(KeyboardInterrupt):
        run()

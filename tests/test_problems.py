"""The applied problems agree with their sources, and can be solved."""

import functools
import runpy
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxmeta as jm

FOLDER = Path(__file__).parents[1] / "problems"

# The published design, and which constraints it meets exactly.
PUBLISHED = {
    "welded_beam": (
        {
            "weld_size": 0.205729631527588,
            "weld_length": 3.47048892954990,
            "bar_height": 9.03662399165770,
            "bar_width": 0.205729643343445,
        },
        [0, 1, 3, 4],
    ),
    "tension_spring": (
        {
            "wire_diameter": 0.051689060909504585,
            "coil_diameter": 0.3567177356312907,
            "active_coils": 11.288965995978813,
        },
        [0, 1],
    ),
    "pressure_vessel": (
        {
            "shell_thickness": 0.8125,
            "head_thickness": 0.4375,
            "radius": 42.0984455958549,
            "length": 176.6365958424394,
        },
        [0, 2],
    ),
}


@functools.cache
def load(name):
    return SimpleNamespace(**runpy.run_path(str(FOLDER / f"{name}.py")))


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_design_is_feasible_and_gives_the_best_known_value(name):
    problem, (design, active) = load(name).problem, PUBLISHED[name]
    f, ineq, _ = jax.device_get(problem.evaluate(design))
    assert f == pytest.approx(problem.optimum, rel=5e-7)
    assert ineq.max() <= 1e-12
    assert np.flatnonzero(ineq > -1e-6).tolist() == active


@pytest.mark.parametrize("name", PUBLISHED)
def test_27_of_30_trials_come_within_a_thousandth(name):
    problem = load(name).problem
    result = jm.run(problem, jm.DE(), trials=30, evaluations=40_000)
    error = result.f[result.feasible] / problem.optimum - 1
    assert (error <= 1e-3).sum() >= 27
    assert error.min() > -5e-7, "beating the best-known value means a constraint is wrong"


def test_truss_agrees_with_pymoo():
    peer = pytest.importorskip("pymoo.problems").get_problem("truss2d")
    x = np.random.default_rng(0).uniform(peer.xl, peer.xu, (50, 3))
    f, g = peer.evaluate(x)
    trusses = dict(zip(("long_area", "short_area", "drop"), x.T, strict=True))
    values = load("two_bar_truss").problem.evaluate(trusses)
    np.testing.assert_allclose(values.f, f)
    np.testing.assert_allclose(values.ineq * 1e5, g)


def test_truss_fronts_reach_the_derived_one_and_never_pass_it():
    problem = load("two_bar_truss").problem
    result = jm.run(problem, jm.NSGA2(), trials=4, generations=150)
    assert result.feasible.all()
    for front in result.fronts:
        volume, stress = front.f.T
        least = np.exp(np.interp(np.log(stress), *np.log(problem.front[::-1, ::-1]).T))
        assert (volume / least).min() > 0.999
        assert np.median(volume / least) < 1.05
        assert stress.min() < 9000 and stress.max() > 90_000


def test_tuned_pid_beats_ziegler_nichols():
    pid = load("pid_tuning")
    gain, period = 8, 2 * np.pi / np.sqrt(3)  # at which the proportional loop oscillates
    rule = {"kp": 0.6 * gain, "ki": 1.2 * gain / period, "kd": 0.075 * gain * period}
    result = jm.run(pid.problem, jm.DE(population=20), trials=4, evaluations=2000)
    assert result.feasible.all()
    assert result.f.max() < pid.problem.evaluate(rule).f / 2
    output = np.asarray(pid.step_response(result.best.x))
    assert output.max() <= 1.02 + 1e-9
    assert np.abs(output[len(output) // 2 :] - 1).max() < 0.01


def test_trained_network_balances_the_pole_from_a_new_start():
    cart = load("neural_controller")
    result = jm.run(cart.problem, jm.CMAES(), trials=2, evaluations=3000)
    start = np.array([0.5, -0.2, 0.1, 0.2])
    follow = jax.jit(jax.vmap(cart.trajectory, in_axes=(0, None)))
    idle = np.asarray(follow(jax.tree.map(np.zeros_like, result.x), start))
    assert np.abs(idle[..., 2]).max() > np.pi / 2
    states = np.asarray(follow(result.x, start))
    assert np.abs(states[..., 2]).max() < 0.25
    assert np.abs(states[:, -1, 0]).max() < 0.25


def test_fit_recovers_the_parameters_behind_the_data():
    fit = load("simulator_fit")
    result = jm.run(fit.problem, jm.DE(population=20), trials=2, evaluations=2000)
    assert result.f.max() <= fit.misfit(fit.TRUTH, fit.problem.data)
    for name, value in fit.TRUTH.items():
        np.testing.assert_allclose(result.x[name], value, rtol=0.05)


def test_a_makespan_is_the_longest_path_and_the_default_beats_the_insertion_heuristic():
    shop = load("flow_shop")

    def makespan(order):
        ends = np.zeros((len(shop.TIMES) + 1, len(order) + 1))
        for machine, place in np.ndindex(len(shop.TIMES), len(order)):
            start = max(ends[machine, place + 1], ends[machine + 1, place])
            ends[machine + 1, place + 1] = start + shop.TIMES[machine, order[place]]
        return ends[-1, -1]

    built = []
    for job in np.argsort(-shop.TIMES.sum(axis=0)):  # Nawaz, Enscore and Ham's heuristic
        built = min(([*built[:i], job, *built[i:]] for i in range(len(built) + 1)), key=makespan)
    best = jm.run(shop.problem, trials=2, evaluations=20_000).best
    assert best.f == makespan(best.x) <= makespan(built)


def test_the_default_finds_a_tour_that_no_reversal_shortens():
    tour = load("tour")
    best = jm.run(tour.problem, evaluations=200_000).best
    path = tour.TOWNS[best.x] @ [1, 1j]
    legs, gaps = np.abs(np.roll(path, -1) - path), np.abs(path - path[:, None])
    gains = legs + legs[:, None] - gaps - np.roll(gaps, -1, axis=(0, 1))
    assert best.f == pytest.approx(legs.sum())
    assert np.triu(gains, 1).max() < 1e-9


def test_the_docs_list_every_problem():
    page = (FOLDER.parent / "docs" / "applied-problems.md").read_text(encoding="utf-8")
    for path in FOLDER.glob("*.py"):
        assert f"`{path.name}`" in page
        assert load(path.stem).problem.name == path.stem


def test_the_heat_sinks_program_answers_through_files_and_names_its_failure():
    simulate = load("heat_sink").simulate
    design = {"material": "copper", "fins": 10, "thickness_mm": 1.0, "height_mm": 40.0}
    (rise, mass), limit, _ = simulate(design)
    assert mass == pytest.approx(8900 * 0.1 * (0.1 * 0.003 + 10 * 0.001 * 0.04))
    assert 3 < 20 / rise / 0.089 < 10, "still air carries some 3 to 10 W/(m² K)"
    assert limit == rise - 80
    with pytest.raises(RuntimeError, match="too close to mesh"):
        simulate(design | {"fins": 30, "thickness_mm": 3.0})

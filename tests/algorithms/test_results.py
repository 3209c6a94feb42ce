"""What whole runs achieve: short forms of the reproductions, and each method's own promise."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmeta as jm


def test_rpde_reproduces_the_ten_variable_row_of_table_6_1():
    shared = {"force_crossover": False, "constraints": "MCR", "bounds": "clip"}
    papers = [
        (jm.GA(20, tournament=1, swap=False, constraints="MCR"), 0.11, 0.80),
        (jm.DE(20, scale=0.8, crossover_rate=0.5, survival="pooled", **shared), 0.024, 0.50),
        (jm.RPDE(20, **shared), 0.016, 0.46),
    ]
    errors = []
    for algorithm, mf, mg in papers:
        trials = jm.run(jm.suites.two_balls(10), algorithm, trials=200, generations=100).to_pandas()
        errors.append(trials["error"].mean())
        assert mf / 1.5 < errors[-1] < mf * 1.5
        assert trials["time_to_feasible"].mean() == pytest.approx(mg, abs=0.07)
    assert errors[2] == min(errors)


@pytest.mark.slow
@pytest.mark.optimised
def test_each_plastic_ea_preset_wins_on_its_own_function():
    presets = {name: jm.PlasticEA.preset(name) for name in ("sphere", "schwefel")}
    for own, other in (("sphere", "schwefel"), ("schwefel", "sphere")):
        problem = getattr(jm.suites, own)(30)
        runs = (jm.run(problem, presets[p], trials=30, evaluations=150_000) for p in (own, other))
        assert next(runs).f.mean() < next(runs).f.mean()


@pytest.mark.slow
@pytest.mark.optimised
def test_the_search_vector_solves_rotated_rastrigin_where_axes_alone_do_not():
    problem = jm.suites.rotated_rastrigin(5, shift=True)
    solved = [
        (jm.run(problem, algorithm, trials=30, evaluations=1_200_000).f <= 1).sum()
        for algorithm in (jm.SAASV(), jm.SplitSA())
    ]
    assert solved[0] >= 24
    assert solved[1] <= 10


@pytest.mark.slow
@pytest.mark.optimised
def test_the_search_vector_solves_ten_variables_turned_in_one_plane():
    problem = jm.suites.rotated_rastrigin(10, plane=(0, 1))
    asv, split, plain = (
        (jm.run(problem, algorithm, trials=30, evaluations=400_000).f <= 1).sum()
        for algorithm in (jm.SAASV(), jm.SplitSA(), jm.SA())
    )
    assert asv >= 19
    assert asv > split > plain


@pytest.mark.slow
@pytest.mark.optimised
def test_sd_discretisation_halves_the_distance_to_a_shifted_front():
    problem = jm.suites.dtlz2(10, 2, shift=True)
    plain, rounded = (
        jm.run(problem, jm.NSGA2(discretize=rule), trials=20, evaluations=10_000)
        for rule in (None, "sd")
    )
    distances = [
        np.median([np.linalg.norm(front.f, axis=1).mean() - 1 for front in result.fronts])
        for result in (plain, rounded)
    ]
    assert distances[1] < distances[0] / 2
    digits = rounded.history.digits
    assert digits[:, 0].mean() < 3
    assert digits[:, -1, 1:].mean() > 7


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.optimised
def test_dpmoga_spreads_wider_than_nsga2_on_a_knapsack_and_passes_through_its_phases():
    problem = jm.suites.knapsack(items=200)
    ours, theirs = (
        jm.run(problem, algorithm, trials=8, generations=400)
        for algorithm in (jm.DPMOGA(aspiration=(9000, 9000)), jm.NSGA2(120))
    )
    assert jm.indicators.spread(ours).min() > np.median(jm.indicators.spread(theirs))
    phase = ours.history.phase
    assert (np.diff(phase) >= 0).all()
    assert all(set(row) == {1, 2, 3} for row in phase)
    for front in ours.fronts:
        assert (front.x @ problem.data["weight"].T <= problem.data["capacity"]).all()
        np.testing.assert_array_equal(front.f, front.x @ problem.data["profit"].T)


def test_dpmoga_takes_three_objectives_and_its_trials_switch_on_their_own():
    algorithm = jm.DPMOGA(60, switching="literal", converge_share=0.8, cover_share=0.1, window=5)
    result = jm.run(jm.suites.dtlz2(7), algorithm, trials=8, generations=200)
    assert jm.indicators.igd(result).max() < 0.15
    assert len(set((result.history.phase > 1).argmax(axis=1))) > 1


def test_cmaes_learns_a_rotated_ellipsoid_at_the_known_rate():
    problem = jm.suites.ellipsoid(10, rotation=True, shift=True)
    result = jm.run(problem, jm.CMAES(), trials=16, evaluations=10_000, target=1e-8)
    assert (result.stop == "target").all()
    assert 3600 < np.median(result.evaluations) < 5400  # pycma needs about 4,500
    assert not result.history.restarts.any(), "a finished trial's record went on changing"


def test_cmaes_restarts_grow_the_population_and_solve_rastrigin():
    problem = jm.suites.rastrigin(5, rotation=True, shift=True)
    result = jm.run(problem, jm.CMAES(), trials=8, evaluations=200_000, target=1e-8)
    assert (result.stop == "target").sum() >= 6
    assert set(np.unique(result.history.population_size)) <= {8 * 2**k for k in range(7)}


def test_diagonal_cmaes_finds_an_optimum_on_the_bounds_in_many_variables():
    problem = jm.Problem(lambda x: jnp.sum((x - 2) ** 2), jm.Real(-1, 1, size=150))
    result = jm.run(problem, jm.CMAES(restarts="none"), trials=2, evaluations=60_000)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_lshade_shrinks_and_never_shows_a_masked_member_to_an_external_function():
    calls = []

    def sphere(x):
        calls.append(len(x))
        return ((x - 0.3) ** 2).sum(axis=1)

    problem = jm.Problem(jm.external(sphere, batched=True, cache=False), jm.Real(-5, 5, size=3))
    result = jm.run(problem, jm.LSHADE(), evaluations=4001)
    assert sum(calls) == 4001
    assert calls[0] == 54
    assert calls[-2] == 4
    assert result.f[0] < 1e-12


def test_gradient_repair_solves_equalities_and_its_gradients_are_charged():
    problem = jm.suites.cec2006(5)
    result = jm.run(problem, jm.EpsilonDE(), trials=6, evaluations=200_000, target=5126.4968)
    assert (result.stop == "target").all()
    assert (result.gradients > 0).all()
    assert (result.evaluations >= 40 * result.generations + 4 * result.gradients).all()


def test_refinement_reaches_what_the_first_stage_alone_does_not():
    problem, budget = jm.suites.rosenbrock(6, shift=True), {"trials": 8, "evaluations": 6000}
    refined = jm.run(problem, jm.Refined(jm.DE(), share=0.4), **budget)
    assert np.median(refined.f) < 1e-12
    assert refined.algorithm == "DE then L-BFGS"
    assert np.median(jm.run(problem, jm.DE(), **budget).f) > 1e-3


def test_refinement_is_harmless_on_a_kink_with_nan_gradients_and_a_constraint():
    def objective(x):
        return jnp.sum(jnp.abs(x - 1)) + jnp.sqrt(0 * x[0]) + jnp.floor(x[1])

    problem = jm.Problem(objective, jm.Real(-2, 2, size=3), ineq=lambda x: jnp.sum(x**2) - 1)
    refined = jm.Refined(jm.DE(20), optax.adam(0.01))
    result = jm.run(problem, refined, trials=4, evaluations=4000, record=["population"])
    assert result.feasible.all()
    np.testing.assert_allclose(jax.vmap(objective)(result.x), result.f)
    descending = result.history.population_f[:, -5:, 0]
    assert (result.history.phase[:, -5:] == 2).all()
    np.testing.assert_array_equal(descending, result.history.f[:, -5:])


def test_ga_solves_a_bit_string_problem():
    pattern = np.arange(60) % 3 == 0
    problem = jm.Problem(lambda x: jnp.sum(x == pattern), jm.Binary(60), maximize=True)
    assert (jm.run(problem, jm.GA(30), trials=4, generations=100).x == pattern).all()


@pytest.mark.parametrize(
    ("wave", "bound"), [(lambda x: np.sin(x) ** 3, 1.193e5), (lambda x: np.sin(x**3), 1.378e5)]
)
def test_the_most_hypervolume_that_kur_allows(wave, bound):
    """The manual's bounds. Each weighted sum is a chain, so dynamic programming solves it."""
    x = np.linspace(-5, 5, 201)
    pair, single = -10 * np.exp(-0.2 * np.hypot(x[:, None], x)), np.abs(x) ** 0.8 + 5 * wave(x)
    f1 = np.linspace(-990, -600, 400)
    f2 = np.full_like(f1, -np.inf)
    for weight in np.linspace(0, 0.9, 181):
        least = (1 - weight) * single
        for _ in range(99):
            least = (least[:, None] + weight * pair).min(axis=0) + (1 - weight) * single
        f2 = np.maximum(f2, (least.min() - weight * f1) / (1 - weight))
    assert np.trapezoid(100 - f2, f1) == pytest.approx(bound, rel=0.005)

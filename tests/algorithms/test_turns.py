"""Members that move in turn, and families of any size."""

import jax
import numpy as np
import pytest

import jaxmeta as jm

SPHERE = jm.suites.sphere(3)
IN_TURN = [kind(6, update="in-turn") for kind in (jm.DE, jm.PSO, jm.PlasticEA)]


def test_a_member_flies_toward_the_best_that_its_neighbour_has_just_found():
    algorithm = jm.PSO(4, inertia=0, cognitive=0, social=1, update="in-turn")
    solver, key = jm.Solver(SPHERE, algorithm, generations=2), jax.random.key(1)
    first = solver.ask(None, key)
    state = solver.tell(first, [3.0, 2.0, 4.0, 1.0])  # member 1 leads itself, and would rest
    asked = solver.ask(state, key)
    state = solver.tell(asked, [0.0])
    moved = solver.ask(state, key).x
    share = (moved[0] - first.x[1]) / (asked.x[0] - first.x[1])
    assert ((share > 0) & (share < 1)).all()
    assert state.generation == 0


def test_a_child_that_wins_is_the_next_members_base():
    algorithm = jm.DE(4, "best/1/bin", scale=0, crossover_rate=0, update="in-turn")
    solver, key = jm.Solver(SPHERE, algorithm, generations=2), jax.random.key(0)
    first = solver.ask(None, key)
    state = solver.tell(first, [4.0, 3.0, 2.0, 1.0])
    child = solver.ask(state, key)
    following = solver.ask(solver.tell(child, [0.0]), key).x[0]
    (crossed,) = np.flatnonzero(following != first.x[1])
    assert following[crossed] == child.x[0, crossed]


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", IN_TURN, ids=lambda a: a.label())
def test_a_generation_is_still_one_move_of_every_member(algorithm):
    result = jm.run(SPHERE, algorithm, trials=2, generations=7)
    assert result.evaluations.tolist() == [6 * 8] * 2
    assert (result.history.evaluations == 6 * (result.history.generation + 1)).all()
    cut = jm.run(SPHERE, algorithm, trials=2, evaluations=6 * 7 + 1)
    assert (cut.evaluations.tolist(), cut.generations.tolist()) == ([43] * 2, [7] * 2)

    solver, key = jm.Solver(SPHERE, algorithm, generations=7), jm.trial_keys(0, 1)[0]
    assert solver.step(solver.init(key), key).evaluations == 12
    np.testing.assert_allclose(solver.run(key).best.f, result.f[0], rtol=1e-9)


def test_a_chain_lets_a_generation_end_before_it_hands_over():
    chain = jm.Chain(IN_TURN[0], IN_TURN[1], share=0.5)
    assert jm.run(SPHERE, chain, generations=10).evaluations == 66
    result = jm.run(SPHERE, chain, evaluations=100)
    assert result.evaluations == 100
    assert (result.history.evaluations[0, :-1] % 6 == 0).all()


def test_an_external_function_is_called_once_for_each_turn():
    calls = []
    problem = jm.Problem(jm.external(lambda x: calls.append(0) or x @ x), SPHERE.space)
    result = jm.run(problem, IN_TURN[0], trials=2, evaluations=41, patience=50)
    assert len(calls) == result.evaluations.sum() == 82


@pytest.mark.parametrize(("name", "goal"), [("sphere", 1e-122), ("different_powers", 1e-150)])
@pytest.mark.slow
@pytest.mark.optimised
def test_the_sphere_preset_reaches_the_papers_figures_in_turn(name, goal):
    preset = jm.PlasticEA.preset("sphere", update="in-turn", crossover="bin")
    result = jm.run(getattr(jm.suites, name)(30), preset, trials=10, evaluations=150_000)
    assert np.median(result.f) < goal


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jm.DPMOGA, jm.DCScheme])
@pytest.mark.parametrize("children", [3, 12])
def test_every_child_of_every_phase_is_evaluated_and_counted(kind, children):
    algorithm = kind(31, island_size=5, children=children)  # six islands, and one member over
    result = jm.run(jm.suites.zdt1(4), algorithm, trials=2, generations=150)
    assert (result.evaluations == 31 + 150 * (6 * children + 1)).all()
    assert result.history.phase.max() == (3 if kind is jm.DPMOGA else 2)
    assert jm.indicators.igd(result).max() < 0.05


def test_children_moves_no_positional_argument():
    assert (
        jm.DPMOGA(120, None, 10, None, 4, 1, 5, 0.5, 25, None, None, 0.15, 0.4).cover_share == 0.4
    )

"""Indicators against pymoo and brute force, on integer points full of ties and duplicates."""

import itertools

import moocore
import numpy as np
import pytest
from pymoo.indicators.gd import GD
from pymoo.indicators.igd import IGD
from pymoo.indicators.igd_plus import IGDPlus

import jaxmeta as jm
from jaxmeta import indicators

SIDE = 6
FLAGS = [(False, False), (True, False), (True, True), (False, True, False)]


def losses(objectives, trials=7):
    return np.random.default_rng(objectives).integers(0, SIDE, (trials, 8, objectives)) * 1.0


def nondominated(points):
    points = np.unique(points, axis=0)
    return points[(points[:, None] >= points).all(axis=2).sum(axis=1) == 1]


def lattice(objectives, side=SIDE):
    return np.array(list(itertools.product(range(side), repeat=objectives)), dtype=float)


def attained(points, goals):
    return (points[:, None] <= goals).all(axis=2).any(axis=0)


@pytest.mark.parametrize("maximize", FLAGS)
def test_hypervolume_counts_the_dominated_unit_cells(with_fronts, maximize):
    sign, points = np.where(maximize, -1, 1), losses(len(maximize))
    reference = 4 * sign  # some points lie on it, and some beyond
    expected = [attained(trial, lattice(len(sign), 4)).sum() for trial in points]
    result = with_fronts(points * sign, maximize=maximize)
    assert indicators.hypervolume(result, reference).tolist() == expected
    assert indicators.hypervolume(result.fronts[1], reference) == expected[1]
    assert indicators.hypervolume(points[2] * sign, reference, maximize=maximize) == expected[2]


@pytest.mark.parametrize(("objectives", "count"), [(7, 110), (8, 60), (9, 20)])
@pytest.mark.parametrize("norm", [0.5, 1, 2])
def test_an_estimated_hypervolume_is_within_a_percent_in_any_units(objectives, count, norm):
    points = np.abs(np.random.default_rng(0).normal(size=(count, objectives)))
    points /= np.linalg.norm(points, norm, axis=1, keepdims=True)
    unit, offset = np.logspace(-3, 6, objectives), np.arange(objectives) * -100
    exact = moocore.hypervolume(points, ref=np.full(objectives, 1.1)) * unit.prod()
    estimate = indicators.hypervolume(points * unit + offset, 1.1 * unit + offset)
    assert estimate == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("distance", [indicators.igd, indicators.igd_plus, indicators.gd])
def test_normalised_distances_do_not_depend_on_units(distance):
    truth, found, unit = np.array([[0, 1], [1, 0]]), np.array([[0.3, 1.4], [1, 0]]), [1e-3, 1e4]
    assert distance(found * unit, truth * unit, normalize=True) == pytest.approx(0.25)


def test_hypervolume_of_many_objectives_is_close():
    points = np.random.default_rng(0).integers(0, 3, (12, 7)) * 1.0
    expected = attained(points, lattice(7, 3)).sum()
    assert indicators.hypervolume(points, [3] * 7) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("maximize", FLAGS)
@pytest.mark.parametrize(("name", "peer"), [("igd", IGD), ("igd_plus", IGDPlus), ("gd", GD)])
def test_distances_agree_with_pymoo(with_fronts, maximize, name, peer):
    sign, points = np.where(maximize, -1, 1), losses(len(maximize))
    truth = 3 * np.random.default_rng(0).dirichlet(np.ones(len(sign)), 20)
    result = with_fronts(points * sign, maximize=maximize, front=truth * sign)
    expected = [peer(truth)(nondominated(trial)) for trial in points]
    np.testing.assert_allclose(getattr(indicators, name)(result), expected)


@pytest.mark.parametrize("maximize", FLAGS)
@pytest.mark.parametrize("percent", [0, 30, 50, 100 * 5 / 7, 100])
def test_attainment_surface_by_brute_force(with_fronts, maximize, percent):
    sign, points = np.where(maximize, -1, 1), losses(len(maximize))
    violation = np.array([[0], [0], [1], [0], [0], [0], [0]])
    goals = lattice(len(sign))
    count = sum(attained(trial, goals) for trial in points[violation[:, 0] == 0])
    expected = nondominated(goals[(count > 0) & (100 * count / 7 >= percent)])
    found = indicators.attainment_surface(with_fronts(points * sign, violation, maximize), percent)
    np.testing.assert_array_equal(np.unique(found * sign, axis=0), expected)


def test_infeasible_points_count_for_nothing(with_fronts):
    points = [[[0, 0], [1, 3], [2, 1]], [[0, 0], [0, 1], [1, 0]]]
    result = with_fronts(points, [[0.5, 0, 0], [1, 1, 2]], front=np.array([[1.0, 1.0]]))
    assert indicators.hypervolume(result, [4, 4]).tolist() == [7, 0]
    assert indicators.igd(result).tolist() == indicators.igd_plus(result).tolist() == [1, np.inf]
    assert indicators.gd(result).tolist() == [1.5, np.inf]
    assert indicators.spread(result).tolist() == [3, 0]
    assert indicators.pooled_front(result).tolist() == [[1, 3], [2, 1]]


def test_pooled_front_and_its_reference_point_are_in_the_users_sign(with_fronts):
    first = with_fronts([[[1, 10], [2, 5], [3, 30]]], maximize=(False, True))
    second = with_fronts([[[3, 30], [2, 20]]], maximize=(False, True))
    assert sorted(indicators.pooled_front(first, second).tolist()) == [[1, 10], [2, 20], [3, 30]]
    np.testing.assert_allclose(indicators.reference_point(first, second), [3.2, 8])


def test_reference_front_from_a_file(tmp_path):
    (tmp_path / "front").write_text("0 0\n")
    assert indicators.igd(np.array([[3.0, 4.0], [np.nan, 0]]), tmp_path / "front") == 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: indicators.igd(np.ones((2, 2))), "true front is not known"),
        (lambda: indicators.gd(np.ones((2, 2)), np.ones((2, 3))), r"shape \(points, 2\)"),
        (lambda: indicators.gd(np.ones((2, 2)), [[0, np.nan]]), "finite"),
        (lambda: indicators.hypervolume(np.ones((2, 2)), [1, 2, 3]), "2 finite numbers"),
        (lambda: indicators.hypervolume(np.ones((2, 2)), [2, np.nan]), "2 finite numbers"),
        (lambda: indicators.spread(np.ones(3)), "a front must have shape"),
    ],
)
def test_bad_references_are_named(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()

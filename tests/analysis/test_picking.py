import numpy as np
import pytest

import jaxmeta as jm
from jaxmeta.results.front import front_of

T = np.linspace(0, 1, 101)


def front(second, maximize=False):
    """The second objective is in other units, and may be one to maximise."""
    f = np.column_stack([T, (-1 if maximize else 1) * (1000 * second + 50)])
    return front_of({"t": T}, f, np.zeros(101), (False, maximize))


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize(
    ("second", "knee"),
    [
        (np.interp(T, [0, 0.1, 1], [1, 0.4, 0]), 0.1),
        (1 - np.sqrt(T), 0.25),
        (1 - T, 0.5),
        (np.sqrt(1 - T**2), 0.71),
    ],
)
def test_the_knee_or_else_the_middle(second, knee, maximize):
    design = front(second, maximize).pick()
    assert design.x["t"] == design.f[0] == pytest.approx(knee)


def test_weights_and_aspirations_reach_any_part_of_a_concave_front():
    arc = front(np.sqrt(1 - T**2), maximize=True)
    assert [arc.pick(weights=w).x["t"] for w in ([1, 0], [0, 2], [4, 3])] == [0, 1, 0.6]
    for aspiration in ([0.8, -650], [0.7, -550], [0.9, -750]):
        assert arc.pick(aspiration=aspiration).f == pytest.approx([0.8, -650])
    for bad in ({"weights": [1]}, {"weights": [-1, 1]}, {"aspiration": [0, np.nan]}):
        with pytest.raises(jm.InputError, match=f"{next(iter(bad))} must be"):
            arc.pick(**bad)


def test_a_subset_is_evenly_spread_and_a_table_has_the_variables():
    table = front(1 - T).subset(6).to_pandas()
    assert list(table) == ["x.t", "f1", "f2"]
    np.testing.assert_allclose(table["x.t"], np.linspace(0, 1, 6), atol=0.035)


def test_indicators_over_time_are_kept_and_drawn_and_the_pick_is_marked(tmp_path):
    problem, options = jm.suites.zdt1(5), {"trials": 2, "generations": 20}
    result = jm.run(problem, jm.NSGA2(20), record=["hypervolume"], **options)
    result.save(tmp_path / "a.npz")
    history = jm.load(tmp_path / "a.npz").history
    np.testing.assert_allclose(history.hypervolume[:, -1], jm.indicators.hypervolume(result))
    np.testing.assert_allclose(history.igd_plus[:, -1], jm.indicators.igd_plus(result))
    curve = jm.plot.convergence(result, indicator="igd_plus").lines[0].get_ydata()
    assert history.igd_plus[:, -1].min() <= curve[-1] <= history.igd_plus[:, -1].max() < curve[0]
    design = result.fronts[1].pick(weights=[3, 1])
    star = jm.plot.front(result, trial=1, pick=design).collections[0]
    assert star.get_offsets().tolist() == [design.f.tolist()]
    with pytest.raises(jm.InputError, match=r"record=\['hypervolume'\]"):
        jm.plot.convergence(jm.run(problem, jm.NSGA2(20), **options))


def test_an_external_problems_history_comes_from_all_its_points():
    function = jm.external(lambda x: (x[0], x[1] - x[0]), outputs=2)
    result = jm.run(jm.Problem(function, jm.Real(0, 1, 2)), jm.NSGA2(10), evaluations=60)
    f = result.evaluated()[["f1", "f2"]].to_numpy()
    expected = [jm.indicators.hypervolume(f[:n], [1, 1]) for n in result.history.evaluations[0]]
    np.testing.assert_allclose(jm.indicators.over_time(result, reference=[1, 1])[0], expected)

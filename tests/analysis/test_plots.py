"""What each plot draws."""

import numpy as np
import pytest
from matplotlib import pyplot

import jaxmeta as jm
from jaxmeta import plot

CURVES = [[9, 5, 1], [8, 4, 2], [7, 6, 3]]
STAIRS = [[[1, 4], [3, 2]], [[2, 5], [4, 3]], [[0, 3], [2, 1]]]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_convergence_draws_the_median_and_quartiles_on_the_given_axes(with_curves):
    given = pyplot.subplots()[1]
    assert plot.convergence([with_curves(CURVES)] * 2, ax=given) is given
    assert given.lines[0].get_xydata().tolist() == [[10, 8], [20, 5], [30, 2]]
    band = given.collections[0].get_paths()[0].vertices
    assert set(band[band[:, 0] == 20, 1]) == {4.5, 5.5}
    assert legend(given) == ["DE", "DE (2)"]


def test_convergence_keeps_the_users_sign_and_waits_for_feasibility(with_curves):
    violation = [[1, 0, 0], [1, 1, 0], [0, 0, 0]]
    result = with_curves(np.fliplr(CURVES), violation, maximize=(True,))
    np.testing.assert_array_equal(plot.convergence(result).lines[0].get_ydata(), [np.nan, 5, 8])


def test_zero_error_on_a_log_axis_is_drawn_below_all_else_and_marked(with_curves):
    ax = plot.convergence(with_curves([[1001, 2, 1]], optimum=1.0))
    drawn = ax.lines[0].get_ydata()
    assert ax.get_yscale() == "log" and drawn[:2].tolist() == [1000, 1] and 0 < drawn[2] < 1
    assert [(text.get_text(), text.xy[1]) for text in ax.texts] == [("exactly 0", drawn[2])]


def test_feasibility_and_diversity_draw_their_series(with_curves):
    series = {"feasible_share": np.array([[0, 0.01, 1]]), "diversity": np.array([[3, 2, 1]])}
    result = with_curves(CURVES[:1], series=series)
    assert plot.feasibility(result).lines[0].get_ydata().tolist() == [0, 0.01, 1]
    assert plot.diversity(result).lines[0].get_ydata().tolist() == [3, 2, 1]
    with pytest.raises(jm.InputError, match=r"record=\['diversity'\]"):
        plot.diversity(with_curves(CURVES))


def test_distribution_draws_each_feasible_trial_and_counts_the_others(with_curves):
    ax = plot.distribution({"mine": with_curves(CURVES, [[0], [1], [0]])})
    assert ax.lines[-1].get_xdata().tolist() == [1, 3]
    assert ax.get_yticklabels()[0].get_text() == "mine\n(1 failed)"


def test_ecdf_is_the_share_of_trial_and_target_pairs(with_curves):
    drawn = plot.ecdf(with_curves(CURVES), [7, 2]).lines[0].get_xydata()
    np.testing.assert_allclose(drawn, [[10, 1 / 6], [20, 3 / 6], [30, 5 / 6]])


@pytest.mark.parametrize("draw", [plot.convergence, plot.distribution, plot.ecdf])
def test_nothing_feasible_is_not_drawn_as_a_value(with_curves, draw):
    ax = draw(with_curves(CURVES, 1.0))
    assert not any(np.nan_to_num(line.get_ydata()).any() for line in ax.lines)


def test_front_is_of_the_median_trial_or_the_chosen_one(with_fronts):
    result = with_fronts(STAIRS, front=np.array([[0.0, 6], [6, 0]]))
    truth, found = plot.front(result).lines
    assert truth.get_xydata().tolist() == [[0, 6], [6, 0]]
    assert found.get_xydata().tolist() == STAIRS[0]
    assert plot.front(result, trial=2).lines[1].get_xydata().tolist() == STAIRS[2]
    assert legend(plot.front(with_fronts(STAIRS, 1.0))) == ["DE (infeasible)"]


def test_three_objectives_are_a_scatter_and_more_are_parallel(with_fronts):
    points = np.array([[1, 4, 2, 0], [2, 3, 4, 5], [5, 0, 3, 10]])
    ax = plot.front(with_fronts([points[:, :3]], maximize=(False, False, True)))
    np.testing.assert_array_equal(ax.lines[0].get_data_3d(), points[:, :3].T)
    assert ax.get_zlabel() == "f3 (max)"
    assert plot.front(with_fronts([points])).lines[1].get_ydata().tolist() == [0.25, 0.75, 1, 0.5]


@pytest.mark.parametrize(("sign", "corner"), [(1, [3, 4]), (-1, [-3, -4])])
def test_attainment_steps_enclose_the_dominated_region(with_fronts, sign, corner):
    ax = plot.attainment(with_fronts(sign * np.array(STAIRS), maximize=sign < 0))
    path = ax.lines[0].get_path().vertices.tolist()
    assert sorted(path) == sorted([[sign, 4 * sign], corner, [3 * sign, 2 * sign]])


def test_plots_name_the_one_that_fits(with_curves, with_fronts):
    with pytest.raises(jm.InputError, match=r"use plot\.front"):
        plot.distribution(with_fronts(STAIRS))
    with pytest.raises(jm.InputError, match="several objectives"):
        plot.front(with_curves(CURVES))


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("draw", [plot.convergence, plot.distribution])
def test_labels_stay_text_and_leave_room_for_the_plot(with_curves, draw):
    labels = [r"$\frac{$", "_hidden", "差分進化" * 20]
    ax = draw(dict.fromkeys(labels, with_curves(CURVES, problem=r"$\oops$")))
    ax.figure.canvas.draw()  # as TeX, these labels would raise
    shown = legend(ax) if ax.get_legend() else [text.get_text() for text in ax.get_yticklabels()]
    assert shown[:2] == labels[:2] and shown[2].startswith("差分進化")
    assert ax.get_position().width > 0.5 and ax.get_position().height > 0.5


def test_landscape_and_animation_show_the_recorded_members(with_curves, tmp_path):
    members = np.random.default_rng(0).uniform(-5, 5, (1, 3, 6, 2))
    result = with_curves(CURVES[:1], series={"population": members}, x=np.array([[1.5, 1.4]]))
    problem = jm.suites.two_balls(2)
    ax = plot.landscape(problem, result, generation=1, resolution=120)
    dots, best = ax.lines
    np.testing.assert_array_equal(dots.get_xydata(), members[0, 1])
    assert best.get_xydata().tolist() == [[1.5, 1.4]]
    edge = ax.collections[2].get_paths()[0].vertices
    outside = np.max([np.mean((edge - centre) ** 2, axis=1) for centre in (1, 2)], axis=0)
    np.testing.assert_allclose(outside, 0.3, atol=0.03)

    ax = pyplot.subplots()[1]
    plot.animation(problem, result, frames=2, resolution=120, ax=ax).save(
        tmp_path / "a.gif", "pillow"
    )
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), members[0, 2])
    with pytest.raises(jm.InputError, match="two Real variables"):
        plot.landscape(jm.suites.sphere(3))

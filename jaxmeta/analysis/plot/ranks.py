"""Mean ranks over many problems, and which of them can be told apart."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...base.errors import InputError
from .. import stats
from .common import as_text, axes_or_new, wrapped


def critical_difference(comparison: Any, *, level: float = 0.05, ax: Axes | None = None) -> Axes:
    """Each algorithm's mean rank. A bar joins those that Nemenyi's test does not tell apart.

    It takes the problems that all algorithms ran. Where Friedman's test finds no difference, one
    bar joins all. From Demšar, "Statistical Comparisons of Classifiers over Multiple Data Sets".

    Args:
        comparison: A `Comparison` of two or more algorithms on two or more problems.
        level: The chance of any false finding.
        ax: The axes to draw on; by default new ones.

    Returns:
        The matplotlib axes.

    Example:
        >>> algorithms = {"usual": jm.DE(20), "wild": jm.DE(20, scale=1.5)}
        >>> problems = [jm.suites.sphere(3), jm.suites.rastrigin(3)]
        >>> found = jm.compare(problems, algorithms, trials=4, evaluations=500)
        >>> axes = jm.plot.critical_difference(found)
    """
    places = comparison.places.dropna() if hasattr(comparison, "places") else None
    if places is None or min(places.shape) < 2:
        raise InputError(
            "a critical-difference diagram needs a Comparison in which two or more algorithms "
            "all ran the same two or more problems"
        )
    problems, count = places.shape
    ranks = places.mean().sort_values(kind="stable")
    gap = stats.critical_difference(count, problems, level)
    bars = _joined(ranks.to_numpy(), stats.telling_gap(places, level))
    axes = axes_or_new(ax)
    first_label = 0.5 + 0.35 * len(bars)
    for row, ends in enumerate(bars):
        wide = np.add(ends, np.array([-0.012, 0.012]) * (count - 1))
        axes.plot(wide, [0.35 * (row + 1)] * 2, "k", lw=3.5, solid_capstyle="butt", gid="bar")
    for place, (label, rank) in enumerate(ranks.items()):
        left = 2 * place < count
        depth = first_label + (place if left else count - 1 - place)
        edge = 1 - 0.04 * count if left else 1.04 * count
        axes.plot([rank, rank, edge], [0, depth, depth], color="0.25", lw=0.9, clip_on=False)
        text = f" {wrapped(str(label), 18)} ({rank:.2f}) "
        as_text(axes.text(edge, depth, text, ha="right" if left else "left", va="center", size=9))
    axes.set(xlim=(1, count), ylim=(first_label + (count - 1) // 2 + 0.5, 0), yticks=[])
    axes.set_xticks(range(1, count + 1, -(-count // 12)))
    axes.xaxis.set(ticks_position="top", label_position="top")
    axes.spines[["left", "right", "bottom"]].set_visible(False)
    axes.set_xlabel(
        f"mean rank on {problems} problems\ncritical difference {gap:.2f} at level {level:g}"
    )
    return axes


def _joined(ascending: np.ndarray, gap: float) -> list[tuple[float, float]]:
    """The ends of each longest run of ranks that spans less than `gap`."""
    lasts = np.searchsorted(ascending, ascending + gap) - 1
    return [
        (ascending[first], ascending[last])
        for first, last in enumerate(lasts)
        if last > first and (not first or last > lasts[first - 1])
    ]

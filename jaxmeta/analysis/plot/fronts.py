"""Plots of Pareto fronts."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ...base.errors import InputError, whole_number
from ...results.front import Front
from ...results.result import Result
from .. import indicators
from .common import axes_or_new, finish, labelled, note, style

_MARKERS = "os^vD<>"


def front(
    results: Any,
    *,
    trial: int | None = None,
    pick: Any = None,
    problem: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One trial's front for each result: a scatter in 2-D or 3-D, else parallel coordinates.

    By default the trial is that of median hypervolume. The true front, if known, is grey.
    A star marks `pick`, a design from `Front.pick`: by default a lone result's knee, and with
    `False` nothing.

    Args:
        results: A `Result`, a list or dict of them, or a `Comparison`.
        trial: Which trial to draw.
        pick: The design to mark.
        problem: A comparison's problem, if it has several.
        ax: The axes to draw on; by default new ones.

    Returns:
        The matplotlib axes.

    Example:
        >>> result = jm.run(jm.suites.zdt1(3), jm.NSGA2(20), evaluations=3000)
        >>> axes = jm.plot.front(result)
    """
    found = labelled(results, problem)
    first = next(iter(found.values()))
    if first.objectives > 3:
        return parallel_coordinates(found, trial=trial, pick=pick, ax=ax)
    fronts = _chosen_fronts(found, trial)
    axes = axes_or_new(ax, "3d" if first.objectives == 3 else None)
    handles = {}
    if first.objectives == 3 and axes.name != "3d":
        raise InputError('three objectives need axes made with projection="3d"')
    if first.front is not None:
        (handles["true front"],) = axes.plot(*first.front.T, ".", color="0.7", markersize=1.5)
    for index, (label, own) in enumerate(fronts.items()):
        marks = {"color": style(index)["color"], "markersize": 3.5, "fillstyle": "none"}
        (handles[label],) = axes.plot(*own.f.T, _MARKERS[index % len(_MARKERS)], **marks)
    for label, point in _picked(fronts, pick).items():
        handles[label] = axes.scatter(*point[:, None], s=140, c="k", marker="*", zorder=10)
    names = _objective_names(first)
    if first.objectives == 3:
        axes.set_zlabel(names[2])
        axes.view_init(25, 45)
        axes.set_box_aspect(None, zoom=0.92)
        axes.locator_params(nbins=3)
    return finish(axes, first.problem, names[0], names[1], handles, filled=first.objectives == 3)


def parallel_coordinates(
    results: Any,
    *,
    trial: int | None = None,
    pick: Any = None,
    problem: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A line for each point of one trial's front, with each objective scaled to its range.

    Args:
        results: A `Result`, a list or dict of them, or a `Comparison`.
        trial: Which trial to draw.
        pick: As in `front`.
        problem: A comparison's problem, if it has several.
        ax: The axes to draw on; by default new ones.

    Returns:
        The matplotlib axes.

    Example:
        >>> result = jm.run(jm.suites.zdt1(3), jm.NSGA2(20), evaluations=3000)
        >>> axes = jm.plot.parallel_coordinates(result)
    """
    found = labelled(results, problem)
    fronts = _chosen_fronts(found, trial)
    axes = axes_or_new(ax)
    handles = {}
    first = next(iter(found.values()))
    pooled = np.concatenate([own.f for own in fronts.values()])
    if not len(pooled):
        note(axes, "no feasible point")
        return finish(axes, first.problem, "", "")
    low = pooled.min(axis=0)
    high = pooled.max(axis=0)
    extent = np.where(high > low, high - low, 1)
    for index, (label, own) in enumerate(fronts.items()):
        axes.plot(
            ((own.f - low) / extent).T, color=style(index)["color"], alpha=0.35, linewidth=0.8
        )
        (handles[label],) = axes.plot([], color=style(index)["color"])
    for label, point in _picked(fronts, pick).items():
        path = np.column_stack([np.arange(len(point)), (point - low) / extent])
        handles[label] = axes.add_collection(LineCollection([path], colors="k", zorder=10))
    names = zip(_objective_names(first), low, high, strict=True)
    axes.set_xticks(range(len(low)), [f"{name}\n{b:.3g}\n{a:.3g}" for name, a, b in names])
    labels = ("objective, with its highest and lowest value", "share of the range")
    return finish(axes, first.problem, *labels, handles, filled=True)


def attainment(
    results: Any, percent: float = 50, *, problem: str | None = None, ax: Axes | None = None
) -> Axes:
    """The edge of the region that `percent` of the trials dominate, for two objectives.

    Args:
        results: A `Result`, a list or dict of them, or a `Comparison`.
        percent: The share of the trials.
        problem: A comparison's problem, if it has several.
        ax: The axes to draw on; by default new ones.

    Returns:
        The matplotlib axes.

    Example:
        >>> result = jm.run(jm.suites.zdt1(3), jm.NSGA2(20), evaluations=3000)
        >>> axes = jm.plot.attainment(result)
    """
    found = labelled(results, problem)
    first = next(iter(found.values()))
    if first.objectives != 2:
        raise InputError(f"attainment plots need two objectives, got {first.objectives}")
    axes = axes_or_new(ax)
    handles = {}
    if first.front is not None:
        (handles["true front"],) = axes.plot(*first.front.T, ".", color="0.7", markersize=1.5)
    for index, (label, result) in enumerate(found.items()):
        corners = indicators.attainment_surface(result, percent)
        where = "pre" if result.maximize[0] else "post"
        (handles[label],) = axes.step(*corners.T, where=where, **style(index))
    x, y = _objective_names(first)
    return finish(axes, f"{first.problem}: {percent:g}% attainment", x, y, handles)


def _picked(fronts: dict[str, Front], pick: Any) -> dict[str, np.ndarray]:
    first = next(iter(fronts.values()))
    if pick is True or (pick is None and len(fronts) == 1):
        return {"knee": first.pick().f} if first.feasible else {}
    if pick is None or pick is False:
        return {}
    if np.shape(getattr(pick, "f", ())) != first.f.shape[1:]:
        raise InputError(f"pick must be a design from front.pick(), true or false; got {pick!r}")
    return {"pick": np.asarray(pick.f)}


def _chosen_fronts(found: dict[str, Result], trial: int | None) -> dict[str, Front]:
    reference = indicators.reference_point(*found.values())
    fronts = {}
    for label, result in found.items():
        if trial is None:
            volumes = indicators.hypervolume(result, reference)
            index = np.lexsort((volumes, -result.violation))[result.trials // 2]
        else:
            index = whole_number("trial", trial, 0, result.trials - 1)
        chosen = result.fronts[index]
        fronts[label if chosen.feasible else f"{label} (infeasible)"] = chosen
    return fronts


def _objective_names(result: Result) -> list[str]:
    return [f"f{m + 1} ({'max' if up else 'min'})" for m, up in enumerate(result.maximize)]

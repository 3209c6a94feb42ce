"""How soon targets are reached, on one problem or on many together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...base.errors import InputError, known_name
from ...results.result import Result
from .. import stats
from .common import axes_or_new, finish, of_one_objective, style


def ecdf(
    results: Any,
    targets: Any = None,
    *,
    problem: str | Sequence[str] | None = None,
    group: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The share of (trial, target) pairs reached within a number of evaluations.

    Several problems are pooled with equal weights, and their evaluations are then divided by
    their variables, as COCO does. Only the algorithms that ran all of them are drawn.

    Args:
        results: A `Result`, a list or dict of them, or a `Comparison`.
        targets: Values of the objective. By default there are 51: from 1e2 to 1e-8 off the optimum,
            or if that is not known, evenly from the typical first value to the best found.
        problem: The label of a comparison's problem, or a list of them; by default all.
        group: Pool the problems of this `group` alone, such as BBOB's "separable".
        ax: The axes to draw on; by default new ones.

    Returns:
        The matplotlib axes.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.DE(20), trials=4, evaluations=3000)
        >>> axes = jm.plot.ecdf(result)
    """
    rows = [of_one_objective(results, label) for label in _chosen(results, problem, group)]
    pooled = len(rows) > 1
    labels = [label for label in rows[0] if all(label in r for r in rows)]
    if not labels:
        raise InputError("no algorithm ran all of these problems; name some with problem=")
    goals = [_default_targets(row) if targets is None else np.atleast_1d(targets) for row in rows]
    axes = axes_or_new(ax)
    handles = {}
    for label in labels:
        grid, share = _shares([row[label] for row in rows], goals, by_variable=pooled)
        index = list(rows[0]).index(label)
        (handles[label],) = axes.step(grid, share, where="post", **style(index))
    axes.set(xscale="log", ylim=(-0.03, 1.03))
    if (limits := axes.get_xlim())[1] < 100 * limits[0]:  # whole decades give two labelled ticks
        axes.set_xlim(10 ** np.floor(np.log10(limits[0])), 10 ** np.ceil(np.log10(limits[1])))
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    title = rows[0][labels[0]].problem
    unit = "evaluations"
    if pooled:
        sizes = {row[labels[0]].variables for row in rows}
        title = f"{group}: " * bool(group) + f"{len(rows)} problems"
        title += f" in {sizes.pop()} variables" if len(sizes) == 1 else ""
        unit = "evaluations / variables"
    return finish(axes, title, unit, "share of targets reached", handles)


def _chosen(results: Any, problem: Any, group: str | None) -> list[Any]:
    if not hasattr(results, "on_problem"):
        if group is not None:
            raise InputError("group= chooses among the problems of a Comparison")
        return [None]
    given = (
        [problem] if isinstance(problem, str) else results.problems if problem is None else problem
    )
    labels = [results.problem_named(label) for label in given]
    if not labels:
        raise InputError("name at least one problem, got an empty list")
    if group is None:
        return labels
    groups = {label: results.judging[label].group for label in labels}
    if not any(groups.values()):
        raise InputError("none of these problems has a group; give one with Problem(group=...)")
    group = known_name("group", group, dict.fromkeys(filter(None, groups.values())))
    return [label for label in labels if groups[label] == group]


def _shares(results: list[Result], goals: list[Any], by_variable: bool) -> tuple[Any, Any]:
    """The steps of one algorithm's curve: its mean over the problems."""
    times = []
    ends = []
    for result, own in zip(results, goals, strict=True):
        unit = result.variables if by_variable else 1
        times.append(np.sort([stats.hitting_times(result, goal) for goal in own], axis=None) / unit)
        ends += [result.history.evaluations[0, 0] / unit, result.evaluations.max() / unit]
    grid = np.unique(np.concatenate([ends, *times]))
    grid = grid[np.isfinite(grid)]
    shares = [np.searchsorted(own, grid, side="right") / max(len(own), 1) for own in times]
    return grid, np.mean(shares, axis=0)


def _default_targets(found: dict[str, Result]) -> np.ndarray:
    results = list(found.values())
    sign = -1 if results[0].maximize[0] else 1
    if results[0].optimum is not None:
        return results[0].optimum + sign * np.logspace(2, -8, 51)
    losses = [np.where(r.history.violation == 0, sign * r.history.f, np.inf) for r in results]
    trials = [row[np.isfinite(row)] for table in losses for row in table if np.isfinite(row).any()]
    if not trials:
        return np.zeros(0)
    return sign * np.linspace(np.median([t[0] for t in trials]), min(t[-1] for t in trials), 51)

"""How much each setting of a sweep matters."""

import numbers
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...base.errors import InputError
from .common import as_text, axes_or_new, finish, style, wrapped

_MOST_NAMED_PROBLEMS = 8


def sensitivity(comparison: Any, *, ax: Axes | None = None) -> Axes:
    """For each value of each swept setting, how its trials rank. A steep line is one that matters.

    The height is the share of a problem's trials that beat a trial with this value, averaged over
    the other settings. Each problem has a thin line, and their mean is bold.

    Args:
        comparison: The `Comparison` of a sweep, or of a study whose algorithms have a grid.
        ax: The axes to draw on; by default new ones.

    Returns:
        The matplotlib axes.

    Example:
        >>> grid = {"scale": [0.5, 0.9], "crossover_rate": [0.1, 0.9]}
        >>> found = jm.sweep(jm.suites.sphere(3), jm.DE(20), grid, trials=2, evaluations=500)
        >>> axes = jm.plot.sensitivity(found)
    """
    if not (settings := swept(comparison) if hasattr(comparison, "cells") else {}):
        raise InputError("this plot needs a sweep, or a study whose algorithms have a grid")
    axes = axes_or_new(ax)
    handles = {}
    first = 0
    ticks: dict[float, str] = {}
    shares = {problem: _shares_ahead(comparison, problem) for problem in comparison.problems}
    for name, values in settings.items():
        places = first + np.arange(len(values))
        lines = {p: _means(comparison.cells[p], shares[p], name, values) for p in shares}
        lines = {problem: line for problem, line in lines.items() if np.isfinite(line).any()}
        for problem, line in lines.items() if len(lines) > 1 else ():
            is_named = len(shares) <= _MOST_NAMED_PROBLEMS
            look = style(list(shares).index(problem)) if is_named else {"color": "0.7"}
            handles[problem if is_named else "each problem"] = axes.plot(
                places, line, lw=1, **look
            )[0]
        bold = axes.plot(places, np.nanmean(list(lines.values()), axis=0), "ko-", lw=2.2, ms=4)
        handles |= {"mean": bold[0]} if len(lines) > 1 else {}
        ticks |= dict(zip(places, map(_text, values), strict=True))
        where = {"transform": axes.get_xaxis_transform(), "ha": "center", "va": "top"}
        as_text(axes.text(places.mean(), 0.98, wrapped(name, 16), **where))
        if first:
            axes.axvline(first - 0.75, color="0.3", lw=0.8)
        first = places[-1] + 1.5
    axes.set(xlim=(-0.75, first - 0.75), ylim=(0, 1.1))
    axes.set_xticks(list(ticks), list(ticks.values()), rotation=90 * (len(ticks) > 10))
    as_text(*axes.get_xticklabels())
    y = "share of trials that did better"
    return finish(axes, "How each setting matters", "value", y, handles, filled=True)


def swept(comparison: Any) -> dict[str, list[Any]]:
    """The settings that differ among the algorithms on some problem, with their values."""
    found: dict[str, dict[str, Any]] = {}
    for row in comparison.cells.values():
        for name in dict.fromkeys(name for cell in row.values() for name in cell.parameters):
            given = [cell.parameters[name] for cell in row.values() if name in cell.parameters]
            if len(distinct := {repr(value): value for value in given}) > 1:
                found[name] = found.get(name, {}) | distinct
    return {name: _ordered(list(values.values())) for name, values in found.items()}


def _ordered(values: list[Any]) -> list[Any]:
    return sorted(values) if all(isinstance(v, numbers.Real) for v in values) else values


def _shares_ahead(comparison: Any, problem: str) -> list[float]:
    ranks = comparison.trial_ranks(problem, list(comparison.cells[problem]))
    return [(own.mean() - 1) / max(sum(map(len, ranks)) - 1, 1) for own in ranks]


def _means(cells: dict[str, Any], shares: list[float], name: str, values: list[Any]) -> list[float]:
    own = np.array([repr(cell.parameters.get(name, ...)) for cell in cells.values()])
    groups = (np.array(shares)[own == repr(value)] for value in values)
    return [group.mean() if group.size else np.nan for group in groups]


def _text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else wrapped(str(value), 12)

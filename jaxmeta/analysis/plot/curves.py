"""Plots of progress and of final values."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...base.errors import InputError, known_name
from ...results.progress_of_fronts import INDICATORS
from ...results.result import Result
from .. import indicators, stats
from ..measures import shortfall
from .common import (
    as_text,
    axes_or_new,
    finish,
    labelled,
    note,
    of_one_objective,
    spans_decades,
    style,
    wrapped,
)

_MOST_POINTS = 300
_LINEAR_SERIES = ("feasible_share", "phase", "digits")


def convergence(
    results: Any,
    *,
    indicator: str = "hypervolume",
    problem: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The best feasible value against evaluations: the median trial, and a band of quartiles.

    Where the optimum is known, the error is drawn. A curve begins once most trials are feasible.
    For several objectives it is the `indicator`, "hypervolume" or "igd_plus", on one reference.

    Args:
        results: A `Result`, a list or dict of them, or a `Comparison`.
        indicator: What to draw for several objectives.
        problem: A comparison's problem, if it has several.
        ax: The axes to draw on; by default new ones.

    Returns:
        The matplotlib axes.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.DE(20), trials=4, evaluations=3000)
        >>> axes = jm.plot.convergence(result)
    """
    found = labelled(results, problem)
    first = next(iter(found.values()))
    if first.objectives > 1:
        return _indicator_bands(found, known_name("indicator", indicator, INDICATORS), ax)

    def best(result: Result) -> np.ndarray:
        return _shown(result, result.history.f, result.history.violation == 0)

    return _bands(found, best, _value_name(first), ax, _shown_sign(first))


def _indicator_bands(found: dict[str, Result], indicator: str, ax: Axes | None) -> Axes:
    results = list(found.values())
    by_volume = indicator == "hypervolume"
    reference: Any
    if by_volume:
        reference = indicators.reference_point(*results)
        name = f"hypervolume to ({', '.join(f'{value:.3g}' for value in reference)})"
    else:
        known = results[0].front
        reference = indicators.pooled_front(*results) if known is None else known
        reference = reference if len(reference) else None
        name = "IGD+"

    def values(result: Result) -> np.ndarray:
        return indicators.over_time(result, indicator, reference)

    return _bands(found, values, wrapped(name, 44), ax, -1 if by_volume else 1, linear=by_volume)


def series(results: Any, name: str, *, problem: str | None = None, ax: Axes | None = None) -> Axes:
    """Any series of the history against evaluations, such as "violation", "phase" or "sigma".

    Args:
        results: A `Result`, a list or dict of them, or a `Comparison`.
        name: The series.
        problem: A comparison's problem, if it has several.
        ax: The axes to draw on; by default new ones.

    Returns:
        The matplotlib axes.

    Example:
        >>> problem, recorded = jm.suites.two_balls(2), ["diversity", "population"]
        >>> result = jm.run(problem, jm.DE(20), generations=10, record=recorded)
        >>> axes = jm.plot.series(result, "violation")
    """
    found = labelled(results, problem)
    if not any(name in result.history for result in found.values()):
        raise InputError(next(iter(found.values())).history.lacks(name))

    def values(result: Result) -> np.ndarray | None:
        if name not in result.history:
            return None
        recorded = np.asarray(result.history[name], dtype=float)
        return recorded.reshape(*recorded.shape[:2], -1).mean(axis=2)

    return _bands(found, values, name.replace("_", " "), ax, linear=name in _LINEAR_SERIES)


def diversity(results: Any, *, problem: str | None = None, ax: Axes | None = None) -> Axes:
    """The mean distance between members. The runs need `record=["diversity"]`.

    Args:
        results: A `Result`, a list or dict of them, or a `Comparison`.
        problem: A comparison's problem, if it has several.
        ax: The axes to draw on; by default new ones.

    Returns:
        The matplotlib axes.

    Example:
        >>> problem, recorded = jm.suites.two_balls(2), ["diversity", "population"]
        >>> result = jm.run(problem, jm.DE(20), generations=10, record=recorded)
        >>> axes = jm.plot.diversity(result)
    """
    drawn = series(results, "diversity", problem=problem, ax=ax)
    drawn.set_ylabel("mean pair distance")
    return drawn


def feasibility(results: Any, *, problem: str | None = None, ax: Axes | None = None) -> Axes:
    """The share of the population that is feasible.

    Args:
        results: A `Result`, a list or dict of them, or a `Comparison`.
        problem: A comparison's problem, if it has several.
        ax: The axes to draw on; by default new ones.

    Returns:
        The matplotlib axes.

    Example:
        >>> problem, recorded = jm.suites.two_balls(2), ["diversity", "population"]
        >>> result = jm.run(problem, jm.DE(20), generations=10, record=recorded)
        >>> axes = jm.plot.feasibility(result)
    """
    drawn = series(results, "feasible_share", problem=problem, ax=ax)
    drawn.set_ylim(-0.03, 1.03)
    return drawn


def distribution(results: Any, *, problem: str | None = None, ax: Axes | None = None) -> Axes:
    """Each trial's final value, over a box of the quartiles. Failed trials are counted beside.

    Args:
        results: A `Result`, a list or dict of them, or a `Comparison`.
        problem: A comparison's problem, if it has several.
        ax: The axes to draw on; by default new ones.

    Returns:
        The matplotlib axes.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.DE(20), trials=4, evaluations=3000)
        >>> axes = jm.plot.distribution(result)
    """
    found = of_one_objective(results, problem)
    samples = {label: _shown(result, result.f, result.feasible) for label, result in found.items()}
    first = next(iter(found.values()))
    return boxes(samples, first.problem, _value_name(first), ax)


def boxes(samples: dict[str, np.ndarray], title: str, name: str, ax: Axes | None) -> Axes:
    """A box and the points of each sample, one a row."""
    axes = axes_or_new(ax)
    labels = []
    floor = _use_log_scale(axes.set_xscale, np.concatenate(list(samples.values())))
    for row, (label, values) in enumerate(samples.items()):
        finite = np.maximum(values[np.isfinite(values)], floor)
        failed = len(values) - len(finite)
        labels.append(wrapped(label) + (f"\n({failed} failed)" if failed else ""))
        if finite.size:
            axes.boxplot(
                finite, positions=[row], orientation="horizontal", widths=0.6, showfliers=False,
                whis=(0, 100), medianprops={"color": "black"}, manage_ticks=False,
            )  # fmt: skip
            jitter = np.linspace(-0.22, 0.22, len(finite)) * (len(finite) > 1)
            axes.plot(finite, row + jitter, ".", color=style(row)["color"], alpha=0.6)
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    as_text(*axes.get_yticklabels())
    if not axes.lines:
        note(axes, "no trial found a feasible point")
        axes.set_xticks([])
    elif axes.get_xscale() == "linear":
        axes.locator_params(axis="x", nbins=5)
    _mark_zero(axes, floor, "x")
    return finish(axes, title, name, "")


def _shown_sign(result: Result) -> int:
    return -1 if result.maximize[0] and result.optimum is None else 1


def _shown(result: Result, f: np.ndarray, feasible: np.ndarray) -> np.ndarray:
    """The error if the optimum is known, else the value; the worst infinity where infeasible."""
    return _shown_sign(result) * np.where(feasible & np.isfinite(f), shortfall(result, f), np.inf)


def _value_name(result: Result) -> str:
    return "best objective" if result.optimum is None else "error to the optimum"


def _use_log_scale(set_scale: Callable[[str], Any], values: np.ndarray) -> float:
    """Choose the scale. Returns the value at which to draw zeros, which a log axis lacks."""
    if not spans_decades(values):
        return -np.inf
    set_scale("log")
    positive = values[np.isfinite(values) & (values > 0)]
    decades = np.log10(positive.max()) - np.log10(positive.min())
    below = float(positive.min() / 10 ** (0.08 * decades))
    return (below or float(positive.min())) if (values == 0).any() else -np.inf


def _mark_zero(axes: Axes, floor: float, along: str) -> None:
    if np.isfinite(floor):
        (axes.axvline if along == "x" else axes.axhline)(floor, color="0.4", ls=":", lw=0.8)
        at = {
            "x": ((floor, 1), ("data", "axes fraction")),
            "y": ((0, floor), ("axes fraction", "data")),
        }
        xy, system = at[along]
        offset, align = ((3, -2), "top") if along == "x" else ((3, 2), "bottom")
        axes.annotate(
            "exactly 0", xy, offset, system, "offset points", va=align, color="0.3", size=8
        )


def _bands(
    found: dict[str, Result],
    values_of: Callable[[Result], np.ndarray | None],
    name: str,
    ax: Axes | None,
    sign: int = 1,
    linear: bool = False,
) -> Axes:
    curves = {
        label: _quartiles_over_time(result, values, sign)
        for label, result in found.items()
        if (values := values_of(result)) is not None
    }
    axes = axes_or_new(ax)
    handles = {}
    everything = [quartiles.ravel() for _, quartiles in curves.values()]
    floor = -np.inf if linear else _use_log_scale(axes.set_yscale, np.concatenate(everything))
    for label, (grid, quartiles) in curves.items():
        index = list(found).index(label)
        low, median, high = np.where(np.isfinite(quartiles), np.maximum(quartiles, floor), np.nan)
        (handles[label],) = axes.plot(grid, median, **style(index))
        axes.fill_between(grid, low, high, color=style(index)["color"], alpha=0.2, linewidth=0)
    axes.set_xlim(0, max(grid[-1] for grid, _ in curves.values()))
    axes.locator_params(axis="x", nbins=5)
    if not any(np.isfinite(quartiles[1]).any() for _, quartiles in curves.values()):
        note(axes, "most trials found no feasible point")
        axes.set_yticks([])
    title = next(iter(found.values())).problem
    _mark_zero(axes, floor, "y")
    return finish(axes, title, "evaluations", name, handles)


def _quartiles_over_time(result: Result, values: np.ndarray, sign: int) -> tuple[Any, Any]:
    """Trials may spend at different rates, so each is read at a common grid of evaluations."""
    spent = result.history.evaluations
    grid = np.unique(spent)
    grid = grid[np.unique(np.linspace(0, len(grid) - 1, _MOST_POINTS).round().astype(int))]
    at = np.array([np.searchsorted(row, grid, side="right") - 1 for row in spent])
    losses = np.where(at >= 0, sign * np.take_along_axis(values, at, axis=1), np.inf)
    return grid, sign * stats.quantiles(losses, [0.25, 0.5, 0.75])

"""A population over the landscape of a problem in two variables."""

from typing import Any

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from ...base.errors import InputError, size_of, whole_number
from ...problem.problem import Problem
from ...results.result import Result
from .common import as_text, axes_or_new, finish, wrapped


def landscape(
    problem: Problem,
    result: Result | None = None,
    *,
    trial: int = 0,
    generation: int | None = None,
    resolution: int = 150,
    ax: Axes | None = None,
) -> Axes:
    """Contours of the objective, with the infeasible region veiled and equalities dashed.

    With a result, one trial's best point is starred. If it was run with `record=["population"]`,
    its members are drawn as they were at `generation`, by default the last.

    Args:
        problem: A problem of two variables.
        result: A run of it.
        trial: Which trial to draw.
        generation: When to draw the members.
        resolution: Points along each axis at which the problem is evaluated.
        ax: The axes to draw on; by default new ones.

    Returns:
        The matplotlib axes.

    Example:
        >>> problem, recorded = jm.suites.two_balls(2), ["diversity", "population"]
        >>> result = jm.run(problem, jm.DE(20), generations=10, record=recorded)
        >>> axes = jm.plot.landscape(problem, result, generation=5)
    """
    axes, handles = _terrain(problem, resolution, ax)
    if result is not None:
        trial = whole_number("trial", trial, 0, result.trials - 1)
        if "population" in result.history or generation is not None:
            generations, members = _populations(result, trial)
            at = -1 if generation is None else np.abs(generations - generation).argmin()
            handles[f"generation {generations[at]}"] = _dots(axes, members[at])
        best = _as_plane(result.x, 1)[trial]
        (handles["best"],) = axes.plot(*best, "*", color="gold", mec="black", markersize=10)
    return finish(axes, problem.name, *_names(problem), handles, filled=True)


def animation(
    problem: Problem,
    result: Result,
    *,
    trial: int = 0,
    frames: int = 40,
    resolution: int = 150,
    ax: Axes | None = None,
) -> FuncAnimation:
    """`landscape` through the generations. Call `.save("run.gif")` or `.to_jshtml()` on it.

    Args:
        problem: A problem of two variables.
        result: A run of it with `record=["population"]`.
        trial: Which trial to draw.
        frames: The most frames.
        resolution: Points along each axis at which the problem is evaluated.
        ax: The axes to draw on; by default new ones.

    Returns:
        A matplotlib `FuncAnimation`.

    Example:
        >>> problem, recorded = jm.suites.two_balls(2), ["diversity", "population"]
        >>> result = jm.run(problem, jm.DE(20), generations=10, record=recorded)
        >>> jm.plot.animation(problem, result, frames=2).save("run.gif", writer="pillow")
    """
    generations, members = _populations(result, whole_number("trial", trial, 0, result.trials - 1))
    axes, handles = _terrain(problem, resolution, ax)
    dots = handles["members"] = _dots(axes, members[0])
    finish(axes, problem.name, *_names(problem), handles, filled=True)

    def show(at: int) -> list[Any]:
        dots.set_data(*members[at].T)
        as_text(axes.set_title(wrapped(f"{problem.name}: generation {generations[at]}", 44)))
        return [dots]

    shown = np.unique(np.linspace(0, len(members) - 1, size_of("frames", frames)).astype(int))
    return FuncAnimation(axes.figure, show, frames=shown.tolist(), interval=150)


def _terrain(problem: Problem, resolution: int, ax: Axes | None) -> tuple[Any, dict[str, Any]]:
    spaces = problem.layout.spaces
    if sum(space.lower.size for space in spaces) != 2 or not problem.layout.continuous.all():
        raise InputError(f"a landscape needs two Real variables, got {problem.space!r}")
    size = whole_number("resolution", resolution, 2, 2000)
    logs = [space.log for space in spaces for _ in range(space.lower.size)]
    bounds = np.concatenate([np.column_stack([s.lower.ravel(), s.upper.ravel()]) for s in spaces])
    ticks = [
        (np.geomspace if log else np.linspace)(low, high, size)
        for log, (low, high) in zip(logs, bounds, strict=True)
    ]
    columns = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 2)
    parts = np.split(columns, len(spaces), axis=1)
    points = [part.reshape(-1, *space.shape) for part, space in zip(parts, spaces, strict=True)]
    values = problem.evaluate(problem.layout.structure.unflatten(points))
    if values.f.ndim != 1:
        raise InputError("a landscape needs one objective; use plot.front")
    f, ineq, eq = (np.asarray(part).reshape(size, size, -1) for part in values)

    axes = axes_or_new(ax)
    handles = {}
    axes.set(xscale="log" if logs[0] else "linear", yscale="log" if logs[1] else "linear")
    finite = f[np.isfinite(f)]
    # Levels at quantiles show the shape near the optimum even under steep walls.
    levels: Any = np.unique(np.quantile(finite, np.linspace(0, 1, 16))) if finite.size else []
    if len(levels) > 1:
        colours = colormaps["viridis"](np.linspace(0, 1, len(levels) - 1))
        filled = axes.contourf(*ticks, f[..., 0], levels=levels, colors=colours)
        axes.figure.colorbar(filled, ax=axes, label="objective", format="%.3g")
    if ineq.size:
        worst = np.nan_to_num(ineq.max(axis=-1), nan=1.0)
        axes.contourf(*ticks, worst, levels=[0, np.inf], colors="white", alpha=0.55)
        axes.contour(*ticks, worst, levels=[0], colors="black", linewidths=1)
        handles["infeasible"] = Patch(facecolor="0.92", edgecolor="black")
    for residual in np.moveaxis(eq, -1, 0):
        axes.contour(*ticks, residual, levels=[0], colors="black", linestyles="dashed")
        (handles["equality"],) = axes.plot([], "k--")
    return axes, handles


def _as_plane(x: Any, leading: int) -> np.ndarray:
    leaves = jax.tree.leaves(x)
    return np.concatenate([leaf.reshape(*leaf.shape[:leading], -1) for leaf in leaves], axis=-1)


def _populations(result: Result, trial: int) -> tuple[np.ndarray, np.ndarray]:
    if "population" not in result.history:
        raise InputError('the result holds no populations; run with record=["population"]')
    history = result.history
    void = ~np.isfinite(history.get("population_f", history.f[..., None])[trial])[..., None]
    return history.generation[trial], np.where(
        void, np.nan, _as_plane(history.population, 3)[trial]
    )


def _dots(axes: Any, members: np.ndarray) -> Any:
    return axes.plot(*members.T, "o", color="crimson", mec="white", mew=0.5, markersize=5)[0]


def _names(problem: Problem) -> tuple[str, str]:
    paths = [path for path, _ in jax.tree.leaves_with_path(problem.space)]
    names = [jax.tree_util.keystr(path, simple=True, separator=".") or "x" for path in paths]
    return (names[0], names[1]) if len(names) == 2 else (f"{names[0]}[0]", f"{names[0]}[1]")

"""Many values of numeric settings, times many trials, in one compiled program."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..analysis.measures import Cell, Judging
from ..base.errors import InputError, known_name
from ..core.algorithm import Algorithm
from ..problem.problem import Problem
from ..results.tables import distinct_labels
from ..runner.job import Job
from ..runner.planning import plan
from .comparison import Comparison, problems_by_label, run_options
from .scheduling import whole

MAX_GRID = 10_000


def combinations(grid: Any) -> list[dict[str, Any]]:
    """Every way to take one value for each name."""
    if not isinstance(grid, Mapping):
        raise InputError(f"a grid must give a list of values for each name, got {grid!r}")
    axes = {}
    for name, values in grid.items():
        listed = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        given = itertools.islice(values, MAX_GRID + 1) if listed else ()
        axes[name] = [v.item() if getattr(v, "shape", None) == () else v for v in given]
        if len(axes[name]) > MAX_GRID:
            raise InputError(f"the grid has too many values of {name}; the limit is {MAX_GRID:,}")
        if not axes[name]:
            raise InputError(f"the grid needs a list of values for {name}, got {values!r}")
    if (size := math.prod(map(len, axes.values()))) > MAX_GRID:
        raise InputError(f"the grid has {size:,} combinations, and the limit is {MAX_GRID:,}")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def grid_label(name: str, point: Mapping[str, Any]) -> str:
    """A name followed by the grid's values."""
    texts = {k: f"{v:g}" if isinstance(v, float | np.floating) else v for k, v in point.items()}
    return " ".join([name, *(f"{key}={text}" for key, text in texts.items())])


def numeric_name(algorithm: Algorithm, name: str) -> str:
    """`name`, if it is a setting that can vary without compiling again."""
    if not isinstance(algorithm, Algorithm):
        raise InputError(f"algorithm must be an instance such as jm.DE(), got {algorithm!r}")
    numeric = algorithm.numeric_settings()
    if name in algorithm.describe() and name not in numeric:
        raise InputError(
            f"{name} changes the program's shape; compare its values with jm.compare. "
            f"The numeric settings are: {', '.join(numeric)}"
        )
    return known_name("numeric setting", name, numeric)


def plan_variants(problem: Problem, variants: Sequence[Algorithm], **options: Any) -> Job:
    """One job for algorithms that differ only in numeric settings."""
    if len({jax.tree.structure(variant) for variant in variants}) > 1:
        raise InputError("the values of a setting must be alike: None cannot be among numbers")
    return plan(problem, variants[0], variants=variants, **options)


def sweep(
    problem: Problem | Iterable[Problem] | Mapping[str, Problem],
    algorithm: Algorithm,
    grid: Mapping[str, Iterable[float]],
    *,
    trials: int = 30,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> Comparison:
    """Run every combination of the grid's values, such as `{"scale": [0.4, 0.8]}`.

    The tables have a column for each swept setting, and `plot.sensitivity` shows how each matters.

    Args:
        problem: One, a list, or a dict by label.
        algorithm: The algorithm whose settings vary.
        grid: The values of each numeric setting.
        trials: Independent runs of each combination.
        seed: Trial i's random stream depends only on this and i.
        progress: Show a progress bar; by default in a terminal or a notebook.
        options: The budget and the other options of `compare`.

    Returns:
        A `Comparison`.

    Example:
        >>> grid = {"scale": [0.5, 0.9]}
        >>> found = jm.sweep(jm.suites.sphere(3), jm.DE(20), grid, trials=2, evaluations=3000)
        >>> found.algorithms
        ['DE scale=0.5', 'DE scale=0.9']
    """
    points = [{numeric_name(algorithm, k): v for k, v in p.items()} for p in combinations(grid)]
    variants = [algorithm.replace(**point) for point in points]
    problems = problems_by_label(problem)
    options = run_options(options)
    jobs = {
        label: plan_variants(own, variants, trials=trials, seed=seed, **options)
        for label, own in problems.items()
    }
    labels = distinct_labels([grid_label(algorithm.label(), point) for point in points])
    cells = {}
    for label in problems:
        results = whole(jobs.pop(label).execute(progress=progress))
        cells[label] = dict(zip(labels, map(Cell, results, points), strict=True))
    return Comparison(cells, {p: Judging().of(own) for p, own in problems.items()}, title="Sweep")

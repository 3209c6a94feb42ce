"""Quality indicators of Pareto fronts.

Each takes a `Result`, and returns a value for each trial; or one `Front` or array of points, and
returns one value. All points are in the user's sign; `maximize` is needed only with a bare array.
A trial without a feasible point gets the worst value.
"""

from collections.abc import Callable
from typing import Any

import moocore
import numpy as np
from scipy.spatial import KDTree

from ..base.errors import InputError, flag, known_name, real_number
from ..results import progress_of_fronts
from ..results.front import Front
from ..results.result import Result
from ..results.volumes import corner_beyond, extent_of, volume_of
from ..suites.fronts import front_from, read_front

__all__ = [
    "attainment_surface",
    "gd",
    "hypervolume",
    "igd",
    "igd_plus",
    "over_time",
    "pooled_front",
    "read_front",
    "reference_point",
    "spread",
]

Fronts = Result | Front | np.ndarray


def hypervolume(fronts: Fronts, reference: Any = None, *, maximize: Any = False) -> Any:
    """The volume that the front dominates, up to the `reference` point. More is better.

    The default reference is `reference_point(fronts)`; to compare results, give them the same one.
    For large fronts of more than six objectives it is estimated, since the exact volume takes
    exponential time.

    Args:
        fronts: A `Result`, one of its fronts, or an array with a row for each point.
        reference: The reference point.
        maximize: For an array: one flag, or one for each objective.

    Returns:
        A value for each trial of a `Result`, and else one value.

    Example:
        >>> points = np.array([[1.0, 3.0], [3.0, 1.0]])
        >>> jm.indicators.hypervolume(points, [4, 4])
        5.0
    """
    point = np.asarray(
        reference_point(fronts, maximize=maximize) if reference is None else reference
    )

    def volume(points: np.ndarray, sign: np.ndarray) -> float:
        is_numeric = point.shape == sign.shape and point.dtype.kind in "iuf"
        if not (is_numeric and np.isfinite(point).all()):
            raise InputError(f"reference must be {len(sign)} finite numbers, got {reference!r}")
        return volume_of(points, point * sign)

    return _each(fronts, maximize, volume, 0.0)


def igd(
    fronts: Fronts, reference: Any = None, *, maximize: Any = False, normalize: bool = False
) -> Any:
    """The mean distance from a point of the `reference` front to the nearest found. Less is better.

    `reference` is an array or a file's path; by default the problem's true front. Distances are in
    the objectives' own units, or with `normalize` in those of the reference front's extent.

    Args:
        fronts: A `Result`, one of its fronts, or an array with a row for each point.
        reference: The reference front, as an array or a file; by default the true one.
        maximize: For an array: one flag, or one for each objective.
        normalize: Divide each objective by the reference front's extent in it.

    Returns:
        A value for each trial of a `Result`, and else one value.

    Example:
        >>> points = np.array([[1.0, 3.0], [3.0, 1.0]])
        >>> jm.indicators.igd(points, [[1, 2], [3, 0]])
        1.0
    """
    return _distance(moocore.igd, fronts, reference, maximize, normalize)


def igd_plus(
    fronts: Fronts, reference: Any = None, *, maximize: Any = False, normalize: bool = False
) -> Any:
    """`igd` that counts only the objectives in which the found point is the worse.

    Args:
        fronts: A `Result`, one of its fronts, or an array with a row for each point.
        reference: The reference front, as an array or a file; by default the true one.
        maximize: For an array: one flag, or one for each objective.
        normalize: Divide each objective by the reference front's extent in it.

    Returns:
        A value for each trial of a `Result`, and else one value.

    Example:
        >>> points = np.array([[1.0, 3.0], [3.0, 1.0]])
        >>> jm.indicators.igd_plus(points, [[1, 2], [3, 0]])
        1.0
    """
    return _distance(moocore.igd_plus, fronts, reference, maximize, normalize)


def gd(
    fronts: Fronts, reference: Any = None, *, maximize: Any = False, normalize: bool = False
) -> Any:
    """The mean distance from a found point to the nearest of the `reference` front.

    Args:
        fronts: A `Result`, one of its fronts, or an array with a row for each point.
        reference: The reference front, as an array or a file; by default the true one.
        maximize: For an array: one flag, or one for each objective.
        normalize: Divide each objective by the reference front's extent in it.

    Returns:
        A value for each trial of a `Result`, and else one value.

    Example:
        >>> points = np.array([[1.0, 3.0], [3.0, 1.0]])
        >>> jm.indicators.gd(points, [[1, 2], [3, 0]])
        1.0
    """

    def to_nearest(points: np.ndarray, truth: np.ndarray) -> float:
        return KDTree(truth).query(points)[0].mean()

    return _distance(to_nearest, fronts, reference, maximize, normalize)


def _distance(
    measure: Callable[..., float], fronts: Fronts, reference: Any, maximize: Any, normalize: bool
) -> Any:
    truth = _reference_front(fronts, reference, maximize)
    unit = extent_of(truth) if flag("normalize", normalize) else 1
    return _each(fronts, maximize, lambda points, _: measure(points / unit, truth / unit), np.inf)


def over_time(result: Result, indicator: str = "hypervolume", reference: Any = None) -> np.ndarray:
    """ "hypervolume" or "igd_plus" at each record of the history, as (trials, records).

    `reference` is as for those functions; without a true front, the default comes from all trials.
    Past five objectives the hypervolume is a rough estimate.

    Args:
        result: A `Result` of several objectives.
        indicator: "hypervolume" or "igd_plus".
        reference: The reference point or front.

    Returns:
        An array of shape (trials, records).

    Example:
        >>> options = {"evaluations": 500, "record": ["hypervolume"]}
        >>> result = jm.run(jm.suites.zdt1(3), jm.NSGA2(20), **options)
        >>> volumes = jm.indicators.over_time(result, reference=[11, 11])
        >>> print(volumes[:, 0] < volumes[:, -1])
        [ True]
    """
    indicator = known_name("indicator", indicator, progress_of_fronts.INDICATORS)
    if not progress_of_fronts.has_fronts_over_time(result):
        raise InputError(result.history.lacks(indicator))
    if reference is not None and indicator == "igd_plus":
        reference = _reference_front(result, reference, False) * _minimised(result, False)[1]
    elif reference is not None:
        hypervolume(result.fronts[0], reference)  # which checks it
    return progress_of_fronts.over_time(result, indicator, reference)


def spread(fronts: Fronts) -> Any:
    """The sum of the front's ranges in each objective.

    Args:
        fronts: A `Result`, one of its fronts, or an array with a row for each point.

    Returns:
        A value for each trial of a `Result`, and else one value.

    Example:
        >>> points = np.array([[1.0, 3.0], [3.0, 1.0]])
        >>> jm.indicators.spread(points)
        4.0
    """
    return _each(fronts, False, lambda points, _: np.ptp(points, axis=0).sum(), 0.0)


def attainment_surface(result: Result, percent: float = 50) -> np.ndarray:
    """The corners of the region that at least `percent` of the trials dominate.

    Args:
        result: A `Result` of several objectives.
        percent: The share of the trials.

    Returns:
        An array with a row for each corner.

    Example:
        >>> result = jm.run(jm.suites.zdt1(3), jm.NSGA2(20), evaluations=3000)
        >>> jm.indicators.attainment_surface(result).shape[1]
        2
    """
    sets, sign = _minimised(result, False)
    if len(sign) > 3:
        raise InputError(f"attainment surfaces need two or three objectives, got {len(sign)}")
    needed = max(1, int(np.ceil(real_number("percent", percent, 0, 100) / 100 * len(sets) - 1e-9)))
    found = [points for points in sets if len(points)]
    if len(found) < needed:
        return np.zeros((0, len(sign)))
    owners = np.arange(len(found)).repeat([len(points) for points in found])
    level = 100 * (needed - 0.5) / len(found)  # moocore rounds the number of trials up
    corners = moocore.eaf(np.concatenate(found), owners, percentiles=[level])[:, :-1] * sign
    return corners[np.argsort(corners[:, 0], kind="stable")]


def pooled_front(*results: Fronts, maximize: Any = False) -> np.ndarray:
    """The non-dominated points among all trials of all the results.

    Args:
        results: Each a `Result`, a front or an array of points.
        maximize: For an array: one flag, or one for each objective.

    Returns:
        An array with a row for each point.

    Example:
        >>> points = np.array([[1.0, 3.0], [3.0, 1.0]])
        >>> len(jm.indicators.pooled_front(points, points + 1))
        2
    """
    parts = [_minimised(result, maximize) for result in results]
    points = np.concatenate([points for sets, _ in parts for points in sets])
    return (points[moocore.is_nondominated(points)] if len(points) else points) * parts[0][1]


def reference_point(*results: Fronts, maximize: Any = False) -> np.ndarray:
    """A point a tenth of the extent beyond the worst of the true front, or else the pooled one.

    Args:
        results: Each a `Result`, a front or an array of points.
        maximize: For an array: one flag, or one for each objective.

    Returns:
        A value for each objective.

    Example:
        >>> points = np.array([[1.0, 3.0], [3.0, 1.0]])
        >>> print(jm.indicators.reference_point(points))
        [3.2 3.2]
    """
    sign = _minimised(results[0], maximize)[1]
    known = getattr(results[0], "front", None)
    points = (pooled_front(*results, maximize=maximize) if known is None else known) * sign
    return corner_beyond(points) * sign


def _minimised(fronts: Fronts, maximize: Any) -> tuple[list[np.ndarray], np.ndarray]:
    """Each trial's feasible points as values to minimise, and the sign that made them so."""
    if isinstance(fronts, Result | Front):
        sign = np.where(fronts.maximize, -1.0, 1.0)
        listed = fronts.fronts if isinstance(fronts, Result) else [fronts]
        return [front.f[: len(front) * front.feasible] * sign for front in listed], sign
    points = np.asarray(fronts, dtype=float)
    if points.ndim != 2 or np.shape(maximize) not in ((), points.shape[1:]):
        raise InputError(
            f"a front must have shape (points, objectives), with one maximize flag or one for "
            f"each objective; got shape {points.shape} and {maximize!r}"
        )
    sign = np.where(np.broadcast_to(maximize, points.shape[1]), -1.0, 1.0)
    return [points[np.isfinite(points).all(axis=1)] * sign], sign


def _each(fronts: Fronts, maximize: Any, measure: Callable[..., float], worst: float) -> Any:
    sets, sign = _minimised(fronts, maximize)
    values = np.array([measure(points, sign) if len(points) else worst for points in sets])
    return values if isinstance(fronts, Result) else float(values[0])


def _reference_front(fronts: Fronts, reference: Any, maximize: Any) -> np.ndarray:
    if reference is None and (reference := getattr(fronts, "front", None)) is None:
        raise InputError(
            "the true front is not known; give reference= an array, a file, or pooled_front(...)"
        )
    sign = _minimised(fronts, maximize)[1]
    points = np.asarray(front_from(reference, len(sign)), dtype=float)
    if points.ndim != 2 or points.shape[1] != len(sign) or not len(points):
        raise InputError(
            f"the reference front must have shape (points, {len(sign)}), got {points.shape}"
        )
    if not np.isfinite(points).all():
        raise InputError("the reference front must hold finite numbers only")
    return (points * sign)[moocore.is_nondominated(points * sign)]

"""The hypervolume of points to minimise, and its usual reference point."""

import numpy as np

from ..base.errors import InputError

MAX_HYPERVOLUME_OBJECTIVES = 31
_MOST_EXACT_POINTS = {7: 100, 8: 50}
"""By the number of objectives: where the exact volume becomes slower than the estimate."""
_ROUGH_SAMPLES = 2**13


def volume_of(points: np.ndarray, corner: np.ndarray, rough: bool = False) -> float:
    """What they dominate up to `corner`. A `rough` estimate is quick enough for every record."""
    import moocore

    objectives = len(corner)
    inside = points[(points < corner).all(axis=1)]
    if objectives > MAX_HYPERVOLUME_OBJECTIVES:
        raise InputError(f"hypervolume takes up to {MAX_HYPERVOLUME_OBJECTIVES} objectives")
    if not len(inside):
        return 0.0
    few = len(inside) <= _MOST_EXACT_POINTS.get(objectives, 12)
    if objectives <= 5 or (not rough and (objectives == 6 or few)):
        return moocore.hypervolume(inside, ref=corner)
    # The estimate samples directions evenly, which suits a cube alone.
    ideal = inside.min(axis=0)
    sides = corner - ideal
    effort = {"nsamples": _ROUGH_SAMPLES} if rough else {}
    return (
        moocore.hv_approx((inside - ideal) / sides, ref=np.ones(objectives), **effort)
        * sides.prod()
    )


def extent_of(points: np.ndarray) -> np.ndarray:
    """Each objective's range; failing that, the size of its value, or 1."""
    extent = np.ptp(points, axis=0)
    size = np.abs(points[0])
    return np.where(extent > 0, extent, np.where(size > 0, size, 1))


def corner_beyond(points: np.ndarray) -> np.ndarray:
    """A tenth of their extent beyond the worst of the points."""
    if not len(points):
        return np.zeros(points.shape[1])
    return points.max(axis=0) + 0.1 * extent_of(points)

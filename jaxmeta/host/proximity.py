"""Finding equal and nearly equal rows in long tables, without comparing every pair."""

import numpy as np

from ..problem.spaces import Layout

_SPREADSHEET_PRECISION = 1e-12
"""Relative. A spreadsheet keeps 15 digits."""
_ROUNDING = 1e-3
"""The share of a real variable's range within which two points are taken for one."""
_FEW_POINTS = 8


def are_equal(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Compare elementwise, up to the digits that a spreadsheet drops. NaN equals NaN."""
    return np.isclose(first, second, _SPREADSHEET_PRECISION, 0, equal_nan=True)


def labels_of(rows: np.ndarray) -> list[int]:
    """Number the rows of a matrix so that equal rows get the same number."""
    order = np.argsort(rows, axis=0)
    ascending = np.take_along_axis(rows, order, axis=0)
    steps = np.zeros(rows.shape, np.int64)
    steps[1:] = ~are_equal(ascending[1:], ascending[:-1])
    ranks = np.empty_like(steps)
    np.put_along_axis(ranks, order, steps.cumsum(axis=0), axis=0)
    labels: dict[bytes, int] = {}
    return [labels.setdefault(row.tobytes(), len(labels)) for row in ranks]


def is_rounding_of(rounded: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """For each row of `exact`, whether `rounded` is that row with fewer decimals, or in float32."""
    matches = np.isclose(rounded, exact, np.finfo(np.float32).eps, 0, equal_nan=True)
    with np.errstate(over="ignore", invalid="ignore"):
        for decimals in range(16):
            matches |= are_equal(rounded, exact.round(decimals))
    return np.asarray(matches.all(axis=-1))


def neighbours(layout: Layout, stored: np.ndarray, given: np.ndarray) -> list[list[int]]:
    """For each given point, the indices of the stored ones within rounding of it, nearest first."""
    if not (len(stored) and len(given)):
        return [[] for _ in given]
    scaled = _in_tolerances(layout, np.concatenate([stored, given]))
    stored, given = np.split(scaled, [len(stored)])
    if len(given) <= _FEW_POINTS:
        found = [np.flatnonzero((np.abs(stored - point) <= 1).all(axis=1)) for point in given]
    else:
        from scipy.spatial import KDTree

        balls = KDTree(stored).query_ball_point(given, 1, p=np.inf, return_sorted=True)
        found = [np.array(ball, int) for ball in balls]
    ordered = []
    for point, near in zip(given, found, strict=True):
        distances = np.abs(stored[near] - point).sum(axis=1)
        ordered.append(near[np.argsort(distances, kind="stable")].tolist())
    return ordered


def _in_tolerances(layout: Layout, codes: np.ndarray) -> np.ndarray:
    """Scale each variable so that a difference of at most 1 is a rounding."""
    columns: list[np.ndarray] = []
    for space in layout.spaces:
        is_discrete = space.is_whole or space.kind == "integer"
        for span in np.ravel(space.upper - space.lower):
            column = codes[:, len(columns)]
            if is_discrete or span == 0:  # only equal values are near
                columns.append(2.0 * np.unique(column, return_inverse=True)[1])
            elif np.isfinite(span):
                columns.append(column / (_ROUNDING * span))
            else:  # with no range, the tolerance is relative to the value
                tiny = np.finfo(float).tiny
                magnitude = np.log(np.abs(column) + tiny) - np.log(tiny)
                columns.append(np.sign(column) * magnitude / _ROUNDING)
    return np.stack(columns, axis=1)

"""A set of non-dominated points."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from ..base.errors import InputError, whole_number
from ..problem.spaces.codes import value_names, variable_columns
from .volumes import extent_of

_AT_AN_END = 0.9
_TIE_BREAK = 1e-6


class Design(NamedTuple):
    """One point of a front, and its row there."""

    x: Any
    f: np.ndarray
    violation: float
    feasible: bool
    row: int


@dataclasses.dataclass(frozen=True)
class Front:
    """One trial's distinct non-dominated points, by their first objective.

    If the trial found nothing feasible, these are the least violating, and `feasible` is false.
    Under noise they were chosen by earlier draws than those that gave `f`, so that is unbiased, and
    some may seem dominated.
    """

    x: Any
    f: np.ndarray
    violation: np.ndarray
    feasible: bool
    maximize: tuple[bool, ...]

    def __len__(self) -> int:
        return len(self.f)

    def pick(self, *, weights: Any = None, aspiration: Any = None) -> Design:
        """One design. Each objective is measured as a share of the front's extent in it.

        With no argument it is the knee, where the front bulges most toward the ideal point; if the
        front has no bulge, the point whose worst objective is best.

        Args:
            weights: How much each objective matters. The largest weighted loss is made least.
            aspiration: The values that you hope for. The largest shortfall is made least, or if
                they can all be met, the smallest surplus largest.

        Returns:
            The design, with its `x` and `f`.
        """
        losses, extent = self._losses()
        if weights is None and aspiration is None:
            row = _knee(losses)
        else:
            if aspiration is not None:
                offset = self._numbers("aspiration", aspiration) - self.f[0]
                losses = losses - losses[0] - offset * self._sign / extent
            if weights is not None:
                weights = self._numbers("weights", weights)
                if weights.min() < 0 or not weights.any():
                    raise InputError(f"weights must be at least 0, and not all 0; got {weights}")
            row = _balanced(losses, np.ones(len(extent)) if weights is None else weights)
        x = jax.tree.map(lambda leaf: leaf[row], self.x)
        return Design(x, self.f[row], float(self.violation[row]), self.feasible, row)

    def subset(self, count: int) -> Self:
        """`count` points that lie far apart, beginning with the best of each objective.

        Args:
            count: How many points to keep.

        Returns:
            A smaller front.
        """
        if whole_number("count", count) >= len(self):
            return self
        losses = self._losses()[0]
        ends = list(
            dict.fromkeys((losses + _TIE_BREAK * losses.sum(axis=1)[:, None]).argmin(axis=0))
        )
        rows = np.sort(_spread(losses, ends[:count], count) if count > 1 else [_knee(losses)])
        x = jax.tree.map(lambda leaf: leaf[rows], self.x)
        return dataclasses.replace(self, x=x, f=self.f[rows], violation=self.violation[rows])

    def to_pandas(self) -> Any:
        """A row for each point: its variables, its objectives, and any violation."""
        import pandas as pd

        values = dict(zip(value_names((len(self.maximize), 0, 0)), self.f.T, strict=True))
        excess = {} if self.feasible else {"violation": self.violation}
        return pd.DataFrame(variable_columns(self.x) | values | excess)

    @property
    def _sign(self) -> np.ndarray:
        return np.where(self.maximize, -1.0, 1.0)

    def _losses(self) -> tuple[np.ndarray, np.ndarray]:
        """The objectives from 0 at their best to 1 at their worst, and their extents."""
        if not len(self):
            raise InputError("the front is empty: no point had finite objectives")
        f = self.f * self._sign
        return (f - f.min(axis=0)) / extent_of(f), extent_of(f)

    def _numbers(self, name: str, given: Any) -> np.ndarray:
        array = np.asarray(given)
        if (
            array.shape != self._sign.shape
            or array.dtype.kind not in "iuf"
            or not np.isfinite(array).all()
        ):
            raise InputError(f"{name} must be {len(self.maximize)} finite numbers, got {given!r}")
        return array.astype(float)


def _balanced(losses: np.ndarray, weights: np.ndarray) -> int:
    """A weighted sum would miss all but the ends of a concave front."""
    weighted = (losses * weights / weights.max())[:, weights > 0]
    return int((weighted.max(axis=1) + _TIE_BREAK * losses.sum(axis=1)).argmin())


def _knee(losses: np.ndarray) -> int:
    totals = losses.sum(axis=1)
    middle = _balanced(losses, np.ones(losses.shape[1]))
    farthest = int(totals.argmin())
    bulges = losses[farthest].max() < _AT_AN_END and totals[farthest] < np.median(totals) - 0.01
    return farthest if bulges else middle


def _spread(points: np.ndarray, fixed: list[int], count: int) -> list[int]:
    """Each further point is the farthest from those chosen; then each moves to its widest gap."""

    def distances(row: int) -> np.ndarray:
        return np.linalg.norm(points - points[row], axis=1)

    rows = list(fixed)
    table = np.full((count, len(points)), np.inf)
    table[: len(fixed)] = [distances(row) for row in fixed]
    rows += [0] * (count - len(fixed))
    sweeps = int(np.clip(1e8 / (count * table.size), 1, 20))
    for place in [*range(len(fixed), count)] * sweeps:
        table[place] = np.inf
        rows[place] = int(table.min(axis=0).argmax())
        table[place] = distances(rows[place])
    return rows


def leading(f: np.ndarray, violation: np.ndarray, maximize: tuple[bool, ...]) -> np.ndarray:
    """The rows that are non-dominated among the least violating; for one objective, the best."""
    kept = np.flatnonzero(np.isfinite(f).all(axis=1))
    if not kept.size:
        return kept
    kept = kept[violation[kept] == violation[kept].min()]
    if len(maximize) == 1:
        return kept[[np.argmin(-f[kept] if maximize[0] else f[kept])]]
    import moocore

    kept = kept[moocore.is_nondominated(f[kept], maximise=list(maximize))]
    return kept[np.argsort(f[kept, 0], kind="stable")]


def front_of(
    x: Any, f: np.ndarray, violation: np.ndarray, maximize: tuple[bool, ...], whole: bool = False
) -> Front:
    """The front of a stack of points. With `whole`, dominated ones stay."""
    kept = leading(f, violation, maximize)
    if whole and kept.size:
        kept = np.flatnonzero(np.isfinite(f).all(axis=1) & (violation == violation[kept[0]]))
        kept = kept[np.argsort(f[kept, 0], kind="stable")]
    feasible = bool(kept.size and violation[kept[0]] == 0)
    points = jax.tree.map(lambda leaf: leaf[kept], x)
    return Front(points, f[kept], violation[kept], feasible, maximize)

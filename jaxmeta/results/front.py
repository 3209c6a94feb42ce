"""A set of non-dominated points."""

import dataclasses
from typing import Any

import jax
import numpy as np


@dataclasses.dataclass(frozen=True)
class Front:
    """One trial's distinct non-dominated points, by their first objective.

    If the trial found nothing feasible, these are the least violating, and `feasible` is false.
    """

    x: Any
    f: np.ndarray
    violation: np.ndarray
    feasible: bool
    maximize: tuple[bool, ...]

    def __len__(self) -> int:
        return len(self.f)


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


def front_of(x: Any, f: np.ndarray, violation: np.ndarray, maximize: tuple[bool, ...]) -> Front:
    """The front of a stack of points."""
    kept = leading(f, violation, maximize)
    feasible = bool(kept.size and violation[kept[0]] == 0)
    points = jax.tree.map(lambda leaf: leaf[kept], x)
    return Front(points, f[kept], violation[kept], feasible, maximize)

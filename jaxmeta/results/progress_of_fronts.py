"""A front's quality at each record of a run."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .front import leading
from .log import UNCOUNTED
from .volumes import corner_beyond, volume_of

Result = Any
"""`Result` uses this module, which therefore cannot import it."""
INDICATORS = ("hypervolume", "igd_plus")


def over_time(result: Result, indicator: str, reference: Any = None) -> np.ndarray:
    """(trials, records). `reference`, in the user's sign, is a point or a front, as they need."""
    import moocore

    sign = np.where(result.maximize, -1.0, 1.0)
    truth = _truth(result) * sign if reference is None else np.asarray(reference, float) * sign
    corner = corner_beyond(truth) if reference is None and indicator == "hypervolume" else truth

    def measure(front: np.ndarray) -> float:
        if indicator == "hypervolume":
            return volume_of(front * sign, corner, rough=True) if len(front) else 0.0
        return moocore.igd_plus(front * sign, truth) if len(front) else np.inf

    trials = (fronts_by_record(result, trial) for trial in range(result.trials))
    return np.array([[measure(front) for front in own] for own in trials])


def has_fronts_over_time(result: Result) -> bool:
    """Whether the run kept what `over_time` needs."""
    logged = result.log is not None and result.log.answers and result.log.whole
    return result.objectives > 1 and (logged or "front" in result.history)


def _truth(result: Result) -> np.ndarray:
    """The true front, or else that of all trials together."""
    if result.front is not None:
        return result.front
    f = np.concatenate([front.f[: len(front) * front.feasible] for front in result.fronts])
    return f[leading(f, np.zeros(len(f)), result.maximize)]


def fronts_by_record(result: Result, trial: int) -> Iterator[np.ndarray]:
    """One trial's feasible front at each record."""
    log = result.log
    if log is None or not (log.answers and log.whole):
        yield from (f[~np.isnan(f[:, 0])] for f in result.history["front"][trial].astype(float))
        return
    rows = log.rows[(log.rows["trial"] == trial) & (log.rows["missing"] == 0)]
    f, violation = log.scored(rows)
    waiting = violation == 0
    front = f[:0]
    for spent in result.history["evaluations"][trial]:
        new = waiting & (rows["serial"] < spent) & (rows["serial"] != UNCOUNTED)
        waiting = waiting & ~new
        front = np.concatenate([front, f[new]])
        yield (front := front[leading(front, np.zeros(len(front)), result.maximize)])

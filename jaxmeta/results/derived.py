"""Results made from others, for tables: cut short, or pooled. They keep values, and no points."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..base.errors import InputError
from .history import History
from .progress_of_fronts import fronts_by_record, has_fronts_over_time
from .result import BY_TRIAL, Result

_NO_POINTS: dict[str, Any] = dict.fromkeys(
    ("x", "log", "distinct", "aux", "standard_error", "verdict")
)
_COMMON_SERIES = ("generation", "evaluations", "f", "violation")


def cut_short(result: Result, evaluations: int) -> Result:
    """Each trial at its last record within so many evaluations. One with none has failed.

    The history does not tell when gradients were taken or values were not finite, so a trial that
    is cut counts neither.
    """
    budget = {"evaluations": evaluations}
    if (is_whole := result.evaluations <= evaluations).all():
        own = result.provenance["identity"]["budget"]
        is_smaller = own.get("evaluations", 0) > evaluations
        return dataclasses.replace(
            result, **_identity(result, budget=budget if is_smaller else own)
        )
    history = result.history
    last = (history.evaluations <= evaluations).sum(axis=1) - 1
    trials = np.arange(result.trials)
    has_begun = last >= 0
    kept = np.minimum(np.arange(max(last.max(), 0) + 1), np.maximum(last, 0)[:, None])
    series = jax.tree.map(lambda a: np.asarray(a)[trials[:, None], kept], history.recorded())
    series["violation"] = np.where(has_begun[:, None], series["violation"], np.inf)

    def ended(final: Any, then: Any) -> Any:
        return np.where(is_whole, final, then)

    violation = ended(result.violation, series["violation"][:, -1])
    generations = ended(result.generations, series["generation"][:, -1])
    spent = ended(result.evaluations, np.minimum(series["evaluations"][:, -1], evaluations))
    changes = {"violation": violation, "generations": generations, "evaluations": spent}
    changes |= {"gradients": ended(result.gradients, 0), "nonfinite": ended(result.nonfinite, 0)}
    was_feasible = has_begun & (result.first_feasible <= generations)
    changes |= {"first_feasible": np.where(was_feasible, result.first_feasible, -1)}
    changes |= {"stop": ended(result.stop, "budget"), "history": History(series)}
    if result.objectives > 1:
        changes |= _fronts_at(result, last)
    else:
        changes["f"] = ended(result.f, np.where(has_begun, series["f"][:, -1], np.nan))
    return dataclasses.replace(result, **_NO_POINTS | changes | _identity(result, budget=budget))


def _fronts_at(result: Result, records: np.ndarray) -> dict[str, np.ndarray]:
    if not has_fronts_over_time(result):
        raise InputError(f'{result.problem} kept no earlier fronts; run with record=["front"]')
    fronts: list[Any] = [
        list(fronts_by_record(result, trial))[record] if record >= 0 else []
        for trial, record in enumerate(records)
    ]
    f = np.full((result.trials, max(1, *map(len, fronts)), result.objectives), np.nan)
    for rows, front in zip(f, fronts, strict=True):
        rows[: len(front)] = np.reshape(front, (-1, result.objectives))
    return {"f": f, "member_violation": np.where(np.isnan(f[..., 0]), np.inf, 0)}


def pooled(results: list[Result]) -> Result:
    """The trials of results with one objective as one, with each value less its own optimum."""
    records = max(result.history.f.shape[1] for result in results)

    def arrays(result: Result) -> dict[str, Any]:
        own = {name: getattr(result, name) for name in BY_TRIAL if name not in _NO_POINTS}
        padding = ((0, 0), (0, records - result.history.f.shape[1]))
        series = {name: np.pad(result.history[name], padding, "edge") for name in _COMMON_SERIES}
        for values in (own, series):
            values["f"] = values["f"].astype(float) - result.optimum
        return own | {"history": series}

    joined = jax.tree.map(lambda *leaves: np.concatenate(leaves), *map(arrays, results))
    joined |= {"history": History(joined["history"]), "optimum": 0.0}
    joined |= {"seconds": sum(result.seconds for result in results)}
    return dataclasses.replace(
        results[0], **_NO_POINTS | joined | _identity(results[0], target=None)
    )


def _identity(result: Result, **changes: Any) -> dict[str, Any]:
    return {"provenance": result.provenance | {"identity": result.provenance["identity"] | changes}}

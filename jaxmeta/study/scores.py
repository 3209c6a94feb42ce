"""One number for how well a run went, for the tuner to minimise."""

from collections.abc import Callable

import numpy as np

from ..analysis import indicators
from ..analysis.measures import shortfall
from ..base.errors import InputError, known_name
from ..results.result import Result

SCORES = ("log_area", "area", "final")


def score_name(given: str | None, objectives: int) -> str:
    """The score to use for a problem with this many objectives."""
    name = known_name("score", given or ("log_area" if objectives == 1 else "final"), SCORES)
    if objectives > 1 and name != "final":
        raise InputError(f'several objectives are scored by "final" hypervolume only, got {name!r}')
    return name


def scorer(name: str, yardstick: Result, relative: bool) -> Callable[[Result], float]:
    """The mean score over a result's trials.

    `yardstick` fixes what must be the same for all results: the hypervolume's reference point, the
    cost of being infeasible, and, if `relative`, the unit of a linear score.
    """
    if yardstick.objectives > 1:
        point = indicators.reference_point(yardstick)
        size = float(indicators.hypervolume(yardstick, point).mean()) or 1.0

        def raw(result: Result) -> float:
            # Infeasible trials have no volume, and differ only in their violation.
            failure = 1 - 1 / (1 + result.violation.astype(float))
            volume = indicators.hypervolume(result, point)
            return float(np.where(result.feasible, -volume, size * failure).mean())
    else:
        seen = np.abs(shortfall(yardstick, yardstick.history.f))
        ceiling = 10 * float(seen[np.isfinite(seen)].max(initial=0)) or 1.0

        def raw(result: Result) -> float:
            return _curve_score(name, result, ceiling)

    unit = abs(raw(yardstick)) if relative and name != "log_area" else 1.0
    return lambda result: raw(result) / (unit or 1.0)


def _curve_score(name: str, result: Result, ceiling: float) -> float:
    errors = shortfall(result, result.history.f)
    violation = result.history.violation.astype(float)
    failed = (violation > 0) | ~np.isfinite(errors)
    curve = np.where(failed, ceiling * (2 - 1 / (1 + violation)), errors)
    if name == "final":
        return float(curve[:, -1].mean())
    if name == "log_area":
        # Decades above the smallest float, with the value's sign: it rises through zero too.
        floor = np.log10(np.finfo(result.f.dtype).tiny)
        decades = np.log10(np.maximum(np.abs(curve), 10.0**floor)) - floor
        curve = np.sign(curve) * decades + floor
    spent = result.history.evaluations
    limit = result.provenance["identity"]["budget"].get("evaluations", spent.max())
    # A trial that stopped early keeps its last value to the end of the budget.
    area = np.trapezoid(curve, spent, axis=1) + curve[:, -1] * (limit - spent[:, -1])
    return float(np.mean((area + curve[:, 0] * spent[:, 0]) / limit))

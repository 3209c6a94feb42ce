"""What is measured on each problem of a comparison."""

import dataclasses
import reprlib
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import InputError, known_name, real_number, with_known_keys
from ..core.solver import Solver
from ..problem.problem import Problem
from ..results import tables
from ..results.result import Result
from ..suites.fronts import front_from
from . import indicators, stats

MORE_IS_BETTER = ("hypervolume", "spread")
SUCCESS_TOLERANCE = 1e-8
FRONT_MEASURES = ("hypervolume", "igd", "igd_plus", "gd", "spread")
TRIAL_COLUMNS = (
    *("problem", "algorithm", "trial", "f", "error", "front_size", "violation", "feasible"),
    *("time_to_feasible", "evaluations", "generations", "gradients", "nonfinite", "stop", "status"),
    "standard_error",
)
SUMMARY_FIGURES = (
    *("trials", "feasible", "median", "q1", "q3", "median_low", "median_high", "best", "worst"),
    *("mean", "std", "MF", "MV", "MG", "successes", "success_rate", "expected_running_time"),
    *("evaluations", "seconds"),
)


@dataclasses.dataclass(frozen=True)
class Judging:
    """How the results on one problem are scored and compared."""

    reference_point: Any = None
    reference_front: Any = None
    """Points, "pooled", or `None` for the true front if it is known and else the pooled one."""
    success: float | None = None
    """The value that counts as a success; by default the runs' target, or the optimum."""
    rank_by: str | None = None
    published: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)
    """A paper's figures: for each column of the summary, a value for each algorithm."""
    group: str | None = None
    optimum_tol: float | None = None
    """The problem's own."""

    def of(self, problem: Problem) -> "Judging":
        """With what the problem itself says of its results."""
        return dataclasses.replace(self, group=problem.group, optimum_tol=problem.optimum_tol)


@dataclasses.dataclass(frozen=True)
class Cell:
    """One algorithm's trials on one problem."""

    result: Result
    parameters: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The values of the grid that made it."""
    own_measures: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The user's own, with a value for each trial."""


def measure(
    cells: dict[str, Cell], judging: Judging, against: "References | None"
) -> dict[str, dict[str, Any]]:
    """For each algorithm on one problem, each measure's value in each trial."""
    of_fronts = {} if against is None else _front_measures(against.point, against.front)
    measured = {}
    for label, cell in cells.items():
        columns = tables.trial_columns(cell.result)
        if judging.optimum_tol is not None and "error" in columns:
            # A value that beats the best known one has not missed it.
            reached = shortfall(cell.result, columns["f"]) <= judging.optimum_tol
            columns["error"] = np.where(reached & cell.result.feasible, 0, columns["error"])
        extra = {name: indicator(cell.result) for name, indicator in of_fronts.items()}
        extra |= {name: np.asarray(values, float) for name, values in cell.own_measures.items()}
        measured[label] = {"trial": columns.pop("trial")} | extra | columns
    return measured


def shortfall(result: Result, f: np.ndarray) -> np.ndarray:
    """By how much values miss the optimum; if that is not known, the values as losses."""
    losses = (f.astype(float) - (result.optimum or 0)) * (-1 if result.maximize[0] else 1)
    return losses if result.optimum is None else np.maximum(losses, 0)


class References(NamedTuple):
    """What the indicators of one problem's fronts are measured against."""

    point: np.ndarray
    point_origin: str
    """ "given", or the front that it lies beyond."""
    front: np.ndarray
    front_origin: str
    """ "given", "true" or "pooled"."""


def references(results: list[Result], judging: Judging) -> References:
    """The reference point and front that were given, and else those of the problem or the runs."""
    point = judging.reference_point
    front = judging.reference_front
    true = results[0].front
    usual = "pooled" if true is None else "true"
    point_origin = usual if point is None else "given"
    front_origin = usual if front is None else "pooled" if isinstance(front, str) else "given"
    if point is None:
        point = indicators.reference_point(*results)
    if front_origin != "given":
        front = true if front_origin == "true" else indicators.pooled_front(*results)
    return References(
        np.asarray(point, float), point_origin, np.asarray(front, float), front_origin
    )


def _front_measures(point: np.ndarray, front: np.ndarray) -> dict[str, Any]:
    def distance(indicator: Any) -> Any:
        return lambda r: indicator(r, front) if len(front) else np.full(r.trials, np.inf)

    return {
        "hypervolume": lambda result: indicators.hypervolume(result, point),
        "igd": distance(indicators.igd),
        "igd_plus": distance(indicators.igd_plus),
        "gd": distance(indicators.gd),
        "spread": indicators.spread,
    }


def measure_names(solver: Solver) -> list[str]:
    """The built-in measures by which runs of this solver can be ranked."""
    if solver.task.objectives > 1:
        return list(FRONT_MEASURES)
    known = ["error"] * (solver.problem.optimum is not None)
    return ["f", "evaluations", *known, *["time_to_feasible"] * (solver.task.constraints > 0)]


def checked(judging: Judging, solver: Solver, own: Collection[str] = ()) -> Judging:
    """`judging` with its names spelled as the tables do. What cannot fit the runs is refused."""
    objectives = solver.task.objectives
    if judging.success is not None:
        real_number("success", judging.success)
    if objectives > 1:
        _check_reference("reference_point", judging.reference_point, 1, objectives)
        if not is_pooled(judging.reference_front):
            front = front_from(judging.reference_front, objectives)
            _check_reference("reference_front", front, 2, objectives)
            judging = dataclasses.replace(judging, reference_front=front)
    else:  # a study's top-level front is for its other problems
        judging = dataclasses.replace(judging, reference_front=None)
    averaged = [*FRONT_MEASURES * (objectives > 1)]
    for name in own:
        if name in (*TRIAL_COLUMNS, *averaged):
            raise InputError(f"the measure {name} has a built-in one's name; choose another")
        averaged.append(name)
    rank_by = judging.rank_by
    if rank_by is not None:
        rank_by = known_name("rank_by", rank_by, [*measure_names(solver), *own])
    figures = [*SUMMARY_FIGURES, *(f"mean_{name}" for name in averaged)]
    published = with_known_keys("published figure", judging.published, figures)
    return dataclasses.replace(judging.of(solver.problem), rank_by=rank_by, published=published)


def require_built_in(judging: Judging, own: Collection[str]) -> None:
    """The user's own measures are of a whole run, and cannot rank at a smaller budget."""
    if judging.rank_by in own:
        raise InputError(f"your measure {judging.rank_by} is not known at a smaller budget")


def is_pooled(front: Any) -> bool:
    """Whether a reference front is to be that of all runs together."""
    return isinstance(front, str) and front.casefold() == "pooled"


def _check_reference(name: str, given: Any, depth: int, objectives: int) -> None:
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    fits = array.ndim == depth and array.shape[-1] == objectives and np.isfinite(array).all()
    if given is not None and not fits:
        raise InputError(
            f"{name} must give a number for each of {objectives} objectives, "
            f"got {reprlib.repr(given)}"
        )


def deciding_measure(result: Result, judging: Judging) -> str:
    """The measure by which algorithms are ranked."""
    usual = "f" if judging.optimum_tol is None else "error"
    return judging.rank_by or (usual if result.objectives == 1 else "hypervolume")


def success_target(result: Result, judging: Judging) -> float | None:
    """The value that counts as a success, if there is one."""
    target = result.provenance["identity"]["target"] if judging.success is None else judging.success
    if target is not None or result.optimum is None:
        return target
    slack = judging.optimum_tol
    if slack is None:
        slack = SUCCESS_TOLERANCE * max(1, abs(result.optimum))
    return result.optimum + (-slack if result.maximize[0] else slack)


def sample(result: Result, columns: dict[str, Any], name: str) -> tuple[Any, bool]:
    """What `stats` takes for a measure, with failed trials last, and whether more is better."""
    if name == "f":
        return result, result.maximize[0]
    return np.where(result.feasible, columns[name], np.nan), name in MORE_IS_BETTER


def summarise(result: Result, columns: dict[str, Any], judging: Judging) -> dict[str, Any]:
    """One row of the summary."""
    name = deciding_measure(result, judging)
    values, maximize = sample(result, columns, name)
    q1, median, q3 = stats.quartiles(values, maximize=maximize)
    low, high = stats.bootstrap_interval(values, maximize=maximize)
    found = np.asarray(columns[name], float)[result.feasible]
    worst = -np.inf if maximize else np.inf
    ordered = np.sort(np.append(found, [worst] * (result.trials - len(found))))
    best, worst = (ordered[-1], ordered[0]) if maximize else (ordered[0], ordered[-1])
    row = {"trials": result.trials, "feasible": len(found), "measure": name, "median": median}
    row |= {
        "q1": q1,
        "q3": q3,
        "median_low": low,
        "median_high": high,
        "best": best,
        "worst": worst,
    }
    row |= {"mean": _mean(found), "std": found.std(ddof=1) if len(found) > 1 else np.nan}
    if result.objectives == 1:
        row |= _single_objective_summary(result, columns, judging)
    standard = {"trial", *tables.trial_columns(result)}
    row |= {f"mean_{key}": _mean(column) for key, column in columns.items() if key not in standard}
    return row | {"evaluations": result.evaluations.mean(), "seconds": result.seconds}


def _single_objective_summary(result: Result, columns: Any, judging: Judging) -> dict[str, Any]:
    row = {}
    if result.constraints:  # the measures of the RPDE thesis
        row["MF"] = _mean(columns["error"][result.feasible]) if "error" in columns else np.nan
        row |= {"MV": _mean(columns["violation"]), "MG": _mean(columns["time_to_feasible"])}
    if (target := success_target(result, judging)) is not None:
        row["successes"] = int(np.isfinite(stats.hitting_times(result, target)).sum())
        row["success_rate"] = stats.success_rate(result, target)
        row["expected_running_time"] = stats.expected_running_time(result, target)
    return row


def _mean(values: Any) -> float:
    return float(np.mean(values)) if len(values) else np.nan

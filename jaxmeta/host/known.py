"""Reading the earlier results of `known=`, and seeding the first population with them."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.digests import digest
from ..core.algorithm import Algorithm
from ..core.inspection import Inspected
from ..core.task import Task
from ..files.points import Points, read_points, stack_of
from ..problem.evaluator import Evaluator
from ..problem.spaces.codes import Codebook, codes_of, value_names
from ..results.log import KNOWN, Log, blank_rows


class Known(NamedTuple):
    """The rows of `known=`, and the places of those that go into the first population."""

    log: Log
    seeds: np.ndarray

    def digest(self) -> str:
        """Hash the points and values, for the run's identity."""
        return digest([self.log.rows["codes"], self.log.rows["values"]])


def empty_log(problem: Inspected, answers: bool = True) -> Log:
    task = problem.task
    widths = tuple(problem.evaluator.widths)
    rows = blank_rows(0, task.layout.variables, sum(widths))
    book = Codebook.of(task.layout)
    is_fit = problem.problem.is_fit
    return Log(rows, [""], book, widths, task.eq_tol, answers, is_fit=is_fit)


def log_of(codes: np.ndarray, values: np.ndarray, problem: Inspected) -> Log:
    """A log of known points. Missing values of traced functions are computed."""
    evaluator = problem.evaluator
    layout = problem.task.layout
    if np.isnan(values[:, _optional_columns(evaluator)]).any():
        points = jax.vmap(lambda own: layout.decode(layout.from_codes(own)))(codes)
        computed = evaluator.traced_values(points, np.zeros((len(codes), 2), np.uint32))
        values = np.where(np.isnan(values), computed, values)
    rows = blank_rows(len(codes), codes.shape[1], values.shape[1])
    rows["codes"], rows["values"], rows["seconds"] = codes, values, np.nan
    rows["serial"], rows["trial"], rows["missing"] = KNOWN, 0, 0
    return dataclasses.replace(empty_log(problem), rows=rows)


def read_results(name: str, table: Any, problem: Inspected) -> Points:
    """A table's points and values."""
    evaluator = problem.evaluator
    values = value_names(evaluator.widths, evaluator.is_fit)
    return read_points(name, table, problem.task.layout, values, _optional_columns(evaluator))


def warn_of_empty(places: list[str], advice: str) -> None:
    """For the rows of a table whose values were left empty."""
    if empty := [*filter(None, places)]:
        warnings.warn(
            f"{len(empty)} of {len(places)} rows lack a value, and count as failures; the first is "
            f'{empty[0]}. Write "failed" there if that is meant, and {advice}',
            stacklevel=2,
        )


def _optional_columns(evaluator: Evaluator) -> Any:
    """A table may leave out the `jax.numpy` values of an external problem, or of a fit."""
    return evaluator.traced_columns() if evaluator.hosted or evaluator.is_fit else []


def read_known(table: Any, problem: Inspected) -> Log:
    """Read the table of `known=` into a log, without duplicates unless it is noisy."""
    codes, values, empty, _ = read_results("known", table, problem)
    warn_of_empty(empty, "leave such rows out if they have yet to be made")
    if not problem.problem.is_noisy:  # of a point that is listed twice, a row with values is kept
        order = np.argsort(np.isnan(values).any(axis=1), kind="stable")
        kept = np.sort(order[np.unique(codes[order], axis=0, return_index=True)[1]])
        codes = codes[kept]
        values = values[kept]
    return log_of(codes, values, problem)


def seeds_of(log: Log, sign: np.ndarray, most: int, spread: bool) -> np.ndarray:
    """The indices of up to `most` rows, best first. With `spread`, half span all ranks."""
    f, violation = log.scored(log.rows)
    f = np.nan_to_num(f * sign, nan=np.inf)
    if len(sign) > 1 and len(f):
        import moocore

        f = moocore.pareto_rank(np.where(violation[:, None] > 0, f.max(), f))[:, None]
    order = np.lexsort((f[:, 0], violation))
    if not spread:
        return order[np.isfinite(violation[order])][:most]
    if len(order) <= most:
        return order
    rest = np.linspace(most // 2, len(order) - 1, most - most // 2).astype(int)
    return np.concatenate([order[: most // 2], order[rest]])


def seeding(log: Log, x0: Any, algorithm: Algorithm, task: Task) -> tuple[Known, Any]:
    """Choose the known points for the first population, and append them to `x0`."""
    own = log.rows["codes"][:0]
    if x0 is not None:
        own = codes_of(task.layout, stack_of("x0", x0, task.layout))
    most = algorithm.known_points(dataclasses.replace(task, given=len(own))) - len(own)
    seeds = seeds_of(log, task.sign, max(most, 0), spread=algorithm.steady)
    codes = np.concatenate([own, log.rows["codes"][seeds]])
    return Known(log, seeds), log.codebook.points(codes) if len(codes) else None

"""What a run returns."""

import dataclasses
import functools
import operator
import os
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.errors import InputError
from ..files import archives
from . import tables
from .front import Front, front_of, leading
from .history import History
from .log import Log
from .progress_of_fronts import INDICATORS, has_fronts_over_time, over_time
from .verdict import Verdict

BY_TRIAL = (
    *("x", "f", "violation", "evaluations", "generations", "gradients", "nonfinite", "stop"),
    *("first_feasible", "member_violation", "feasible_after", "standard_error", "distinct", "aux"),
    "verdict",
)
"""The fields whose arrays have trials on the first axis."""
_ARRAYS = (*BY_TRIAL, "front", "history", "log")


class _Point(NamedTuple):
    x: Any
    f: float
    violation: float
    feasible: bool
    trial: int


class Solution(_Point):
    """One trial's best point."""

    aux: Any = None
    """With `has_aux`, the objective's second output there. It is not unpacked with the rest."""


class Optima(NamedTuple):
    """One trial's distinct, feasible local optima, best first."""

    x: Any
    f: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The trials of a run: NumPy arrays with trials on the first axis, in the user's sign.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.DE(20), trials=4, evaluations=3000)
        >>> result.x.shape, len(result.to_pandas())
        ((4, 3), 4)
    """

    x: Any
    """The best points, in the space's structure. For several objectives, the last population, or
    the archive if there is one."""
    f: np.ndarray
    """Their objective values: (trials,), or (trials, members, objectives)."""
    violation: np.ndarray
    """The least total violation found."""
    evaluations: np.ndarray
    generations: np.ndarray
    gradients: np.ndarray
    """Gradients taken. Each is in `evaluations` too, as one evaluation for each variable."""
    nonfinite: np.ndarray
    """Evaluations whose objective was NaN or infinite."""
    first_feasible: np.ndarray
    """The generation that found the first feasible point, or -1."""
    stop: np.ndarray
    """Why each trial ended: "budget", "converged", "target", "until", "stagnation", "exhausted",
    "repeating", "failures", "time", "callback" or "interrupted"; or "running"."""
    history: History
    problem: str
    algorithm: str
    settings: dict[str, Any]
    """The algorithm's settings, as a study file would give them."""
    seed: int
    maximize: tuple[bool, ...]
    variables: int
    constraints: int
    """How many of each the problem has."""
    optimum: float | None
    front: np.ndarray | None
    """The problem's true front, if it is known."""
    seconds: float
    """Wall time for all trials together, without compiling."""
    member_violation: np.ndarray | None
    provenance: dict[str, Any]
    """The budget, the precision, library versions, and what identifies the problem."""
    feasible_after: np.ndarray | None = None
    """With constraints, the evaluations spent by the end of the generation `first_feasible`."""
    standard_error: np.ndarray | None = None
    """With noise, that of `f`, which is a mean of fresh evaluations. NaN if there were none."""
    log: Log | None = None
    """What `evaluated` reads."""
    distinct: tuple[Any, np.ndarray] | None = None
    """What `optima` reads."""
    aux: Any = None
    """With `has_aux` and one objective, its second output at `x`."""
    verdict: Verdict | None = None
    """What `status` and the summary read. A run that is still under way has none."""

    def __post_init__(self) -> None:
        if has_fronts_over_time(self):
            derived = {name: functools.partial(over_time, self, name) for name in INDICATORS}
            object.__setattr__(self, "history", History(self.history.recorded(), derived))

    @property
    def trials(self) -> int:
        """The number of trials."""
        return len(self.evaluations)

    @property
    def objectives(self) -> int:
        """The number of objectives."""
        return len(self.maximize)

    @property
    def feasible(self) -> np.ndarray:
        """Whether each trial found a feasible point with a finite objective."""
        return (self.first_feasible >= 0) & (self.violation == 0)

    @property
    def status(self) -> np.ndarray:
        """For each trial "ok", or why its best point is no answer.

        That is "infeasible", "never finite", "unbounded", "flat", "loose equality" or "imprecise".
        """
        finite = np.isfinite(self.f).reshape(self.trials, -1).any(axis=1)
        finite |= (self.violation > 0) & (self.violation < np.inf)  # no call was worth making
        judged: Any = "ok"
        # A result whose arrays were replaced by those of other trials keeps no verdict.
        if self.verdict is not None and len(self.verdict.status) == self.trials:
            judged = self.verdict.status
        return np.where(self.feasible, judged, np.where(finite, "infeasible", "never finite"))

    @property
    def best(self) -> Solution:
        """The best point of all trials. Check `feasible` before you use it."""
        if self.objectives > 1:
            raise InputError("with several objectives no point is best; use result.fronts")
        trial = int(np.lexsort((-self.f if self.maximize[0] else self.f, self.violation))[0])
        x = jax.tree.map(lambda leaf: leaf[trial], self.x)
        f = float(self.f[trial])
        violation = float(self.violation[trial])
        best = Solution(x, f, violation, bool(self.feasible[trial]), trial)
        best.aux = jax.tree.map(lambda leaf: leaf[trial], self.aux)
        return best

    @functools.cached_property
    def fronts(self) -> list[Front]:
        """Each trial's non-dominated set."""
        if self.member_violation is None:
            raise InputError("fronts need several objectives; use result.x and result.f")
        return [self._front(i, violation) for i, violation in enumerate(self.member_violation)]

    @functools.cached_property
    def optima(self) -> list[Optima]:
        """Each trial's distinct local optima, with their `x` and `f`, best first."""
        if self.distinct is None:
            raise InputError("this run kept one point of each trial; run with optima=k for up to k")
        found = np.isfinite(self.distinct[1])
        return [
            Optima(*jax.tree.map(operator.itemgetter((trial, rows)), self.distinct))
            for trial, rows in enumerate(found)
        ]

    def _front(self, trial: int, violation: np.ndarray) -> Front:
        x = jax.tree.map(lambda leaf: leaf[trial], self.x)
        f = self.f[trial]
        log = self.log
        if log is not None and log.answers:
            rows = log.rows[(log.rows["trial"] == trial) & (log.rows["missing"] == 0)]
            rows = rows[leading(*log.scored(rows), self.maximize)]
            logged = (log.codebook.points(rows["codes"]), *log.scored(rows))
            both = jax.tree.map(lambda *a: np.concatenate(a), logged, (x, f, violation))
            x, f, violation = logged if log.whole and len(rows) else both
        # To drop the points that lose by their measured values would flatter the others.
        error = self.standard_error
        is_measured = error is not None and np.isfinite(error[trial]).any()
        return front_of(x, f, violation, self.maximize, is_measured)

    def evaluated(self) -> Any:
        """A DataFrame of every point: its trial, variables, values, status and seconds.

        The status is "ok", "known", or "failed: " and the cause. The table is a valid `known`.
        """
        if self.log is None:
            raise InputError('this run did not keep its points; run with record=["evaluated"]')
        return self.log.to_pandas()

    def members(self) -> Any:
        """A portfolio's table: what each member spent in each trial, and which found the best."""
        import pandas as pd

        if "member_evaluations" not in self.history:
            raise InputError(f"{self.algorithm} is no portfolio, so it has no members")
        return pd.DataFrame(tables.member_columns(self))

    def to_pandas(self, *, points: bool = False) -> Any:
        """A row for each trial. `points` adds the variables, with a row for each front point.

        Args:
            points: Whether to add the variables.

        Returns:
            A DataFrame.
        """
        import pandas as pd

        frame = pd.DataFrame(tables.trial_columns(self))
        return (
            frame.merge(pd.DataFrame(tables.point_columns(self)), on="trial") if points else frame
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to one file, atomically. `jm.load` reads it.

        Args:
            path: The file to write.
        """
        archives.write(path, *self.stored())

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The result as JSON values and trees of arrays."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        trees = {name: fields.pop(name) for name in _ARRAYS} | {"history": self.history.recorded()}
        return fields, trees | {"log": self.log and self.log.stored()}

    def __repr__(self) -> str:
        return tables.as_text(self)

    def _repr_html_(self) -> str:
        return tables.as_html(self)


def restored(path: Any, values: dict[str, Any], trees: dict[str, Any]) -> Result:
    """The result that a file's contents hold."""
    if "campaign" in values:
        raise InputError(f"{os.fspath(path)} is a campaign's; open it with jm.Campaign")
    try:
        log = trees["log"] and Log.restored(trees["log"])
        verdict = trees["verdict"] and Verdict(**trees["verdict"])
        trees = trees | {"log": log, "verdict": verdict}
        fields = {f.name: (values | trees)[f.name] for f in dataclasses.fields(Result)}
        fields |= {"history": History(trees["history"]), "maximize": tuple(values["maximize"])}
    except (KeyError, TypeError) as error:
        raise InputError(f"{os.fspath(path)} is not a whole jaxmeta result: no {error}") from None
    return Result(**fields)


def with_log(result: Result, log: Log, unseen: np.ndarray) -> Result:
    """The result with a log, whose rows under `unseen` it has yet to count and to compare."""
    result = dataclasses.replace(result, log=log)
    unseen = unseen & (log.rows["trial"] < result.trials)
    if not unseen.any():
        return result
    names = ("x", "f", "violation", "evaluations", "nonfinite", "first_feasible", "aux")
    own = jax.tree.map(np.array, {name: getattr(result, name) for name in names})
    paid = log.rows[unseen & log.paid]
    np.add.at(own["evaluations"], paid["trial"], 1)
    np.add.at(own["nonfinite"], paid["trial"], ~np.isfinite(log.scored(paid)[0]).all(axis=1))
    sign = -1 if result.maximize[0] else 1
    for trial in np.unique(log.rows["trial"][unseen]) if log.answers else ():
        rows = log.rows[unseen & (log.rows["trial"] == trial)]
        if not len(rows := rows[leading(*log.scored(rows), result.maximize)[:1]]):
            continue
        f, violation = (column.item(0) for column in log.scored(rows))
        so_far = own["violation"][trial], sign * own["f"][trial]
        if result.objectives == 1 and (violation, sign * f) <= so_far:
            point = jax.tree.leaves(log.codebook.points(rows["codes"]))
            for leaf, value in zip(jax.tree.leaves(own["x"]), point, strict=True):
                leaf[trial : trial + 1] = value
            for leaf in jax.tree.leaves(own["aux"] if f != own["f"][trial] else None):
                leaf[trial] = np.nan if leaf.dtype.kind == "f" else 0  # the log keeps none
            own["f"][trial] = f
        own["violation"][trial] = min(violation, so_far[0])
        if violation == 0 and own["first_feasible"][trial] < 0:
            own["first_feasible"][trial] = result.generations[trial]
    return dataclasses.replace(result, **own)

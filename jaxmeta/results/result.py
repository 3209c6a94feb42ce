"""What a run returns."""

import dataclasses
import functools
import os
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.errors import InputError
from . import storage, tables
from .history import History, evaluations_at

_ARRAYS = (
    *("x", "f", "violation", "evaluations", "generations", "gradients", "nonfinite"),
    *(
        "first_feasible",
        "stop",
        "member_violation",
        "front",
        "history",
        "feasible_after",
        "standard_error",
    ),
)


class Solution(NamedTuple):
    """One trial's best point."""

    x: Any
    f: float
    violation: float
    feasible: bool
    trial: int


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


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The trials of a run: NumPy arrays with trials on the first axis, in the user's sign."""

    x: Any
    """The best points, in the space's structure. For several objectives, the last population."""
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
    """"budget", "target", "stagnation", "time", "callback", "interrupted" or "running"."""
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
        """For each trial, "ok", "infeasible" or "never finite"."""
        finite = np.isfinite(self.f).reshape(self.trials, -1).any(axis=1)
        return np.where(self.feasible, "ok", np.where(finite, "infeasible", "never finite"))

    @property
    def best(self) -> Solution:
        """The best point of all trials. Check `feasible` before you use it."""
        if self.objectives > 1:
            raise InputError("with several objectives no point is best; use result.fronts")
        trial = int(np.lexsort((-self.f if self.maximize[0] else self.f, self.violation))[0])
        x = jax.tree.map(lambda leaf: leaf[trial], self.x)
        f, violation = float(self.f[trial]), float(self.violation[trial])
        return Solution(x, f, violation, bool(self.feasible[trial]), trial)

    @functools.cached_property
    def fronts(self) -> list[Front]:
        """Each trial's non-dominated set."""
        if self.member_violation is None:
            raise InputError("fronts need several objectives; use result.x and result.f")
        return [self._front(i, violation) for i, violation in enumerate(self.member_violation)]

    def _front(self, trial: int, violation: np.ndarray) -> Front:
        import moocore

        f = self.f[trial]
        kept = np.flatnonzero(np.isfinite(f).all(axis=1))
        if kept.size:
            kept = kept[violation[kept] == violation[kept].min()]
            kept = kept[moocore.is_nondominated(f[kept], maximise=list(self.maximize))]
            kept = kept[np.argsort(f[kept, 0], kind="stable")]
        x = jax.tree.map(lambda leaf: leaf[trial, kept], self.x)
        feasible = bool(kept.size and violation[kept[0]] == 0)
        return Front(x, f[kept], violation[kept], feasible, self.maximize)

    def members(self) -> Any:
        """A portfolio's table: what each member spent in each trial, and which found the best."""
        import pandas as pd

        if "member_evaluations" not in self.history:
            raise InputError(f"{self.algorithm} is no portfolio, so it has no members")
        return pd.DataFrame(tables.member_columns(self))

    def to_pandas(self, *, points: bool = False) -> Any:
        """A row for each trial. `points` adds the variables, with a row for each front point."""
        import pandas as pd

        frame = pd.DataFrame(tables.trial_columns(self))
        return (
            frame.merge(pd.DataFrame(tables.point_columns(self)), on="trial") if points else frame
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to one file, atomically. `jm.load` reads it."""
        storage.write(path, *self.stored())

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The result as JSON values and trees of arrays."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        trees = {name: fields.pop(name) for name in _ARRAYS} | {"history": dict(self.history)}
        return fields, trees

    def __repr__(self) -> str:
        return tables.as_text(self)

    def _repr_html_(self) -> str:
        return tables.as_html(self)


def restored(path: Any, values: dict[str, Any], trees: dict[str, Any]) -> Result:
    """The result that a file's contents hold."""
    try:
        if "feasible_after" not in trees:  # format 1
            spent = evaluations_at(trees["first_feasible"], trees["history"])
            trees = trees | {"feasible_after": spent if values["constraints"] else None}
        trees = {"standard_error": None} | trees
        fields = {f.name: (values | trees)[f.name] for f in dataclasses.fields(Result)}
        fields |= {"history": History(trees["history"]), "maximize": tuple(values["maximize"])}
    except (KeyError, TypeError) as error:
        raise InputError(f"{os.fspath(path)} is not a whole jaxmeta result: no {error}") from None
    return Result(**fields)


def load(path: str | os.PathLike[str]) -> Result:
    """Read a saved result, or what a checkpoint has found so far. No code in the file is run."""
    return restored(path, *storage.read(path))

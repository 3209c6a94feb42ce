"""What `run_each` returns."""

import collections
import dataclasses
import functools
import operator
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..base.errors import InputError
from ..problem.spaces.codes import variable_columns
from . import tables
from .history import History
from .result import BY_TRIAL, Result


class Each(Sequence[Result]):
    """The best trial of every instance, as arrays with instances on the first axis.

    Item i is the `Result` of instance i. Where a run was stopped before an instance had begun, that
    has NaN for its real values, and no evaluations.
    """

    def __init__(self, trials: Result) -> None:
        self._all = trials
        identity = trials.provenance["identity"]
        self._count = identity["instances"]
        self._each = identity["trials"]

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"there are {len(self)} instances, so none is number {index}")
        first = index % len(self) * self._each
        every = self._all
        if first >= every.trials:
            raise InputError(f"the run was stopped before instance {index} had begun")
        own = {name: getattr(every, name) for name in BY_TRIAL}
        own = jax.tree.map(lambda a: a[first : first + self._each], (own, every.history.recorded()))
        identity = {k: v for k, v in every.provenance["identity"].items() if k != "instances"}
        provenance = every.provenance | {"identity": identity}
        seconds = every.seconds / len(self)
        return dataclasses.replace(
            every, **own[0], history=History(own[1]), provenance=provenance, seconds=seconds
        )

    @property
    def x(self) -> Any:
        """The best points, in the space's structure."""
        return self._of_best(self._single.x)

    @property
    def f(self) -> np.ndarray:
        """Their objective values."""
        return self._of_best(self._single.f)

    @property
    def aux(self) -> Any:
        """With `has_aux`, the objective's second output there."""
        return self._of_best(self._single.aux)

    @property
    def violation(self) -> np.ndarray:
        """Their total violations."""
        return self._of_best(self._all.violation)

    @property
    def feasible(self) -> np.ndarray:
        """Whether each is feasible, with a finite objective."""
        return self._of_best(self._all.feasible)

    @property
    def stop(self) -> np.ndarray:
        """Why each best trial ended, as in a `Result`; or "not begun"."""
        return self._of_best(self._all.stop)

    @property
    def status(self) -> np.ndarray:
        """Each best trial's status, as in a `Result`; or "not begun"."""
        return self._of_best(self._all.status)

    @property
    def evaluations(self) -> np.ndarray:
        """Of all of an instance's trials together."""
        return np.bincount(self._owners, self._all.evaluations, len(self)).astype(np.int64)

    @property
    def seconds(self) -> float:
        """Wall time for all instances together, without compiling."""
        return self._all.seconds

    def to_pandas(self, *, points: bool = True) -> Any:
        """A DataFrame of each instance's best trial; with `points`, its variables too."""
        import pandas as pd

        columns = tables.trial_columns(self._all)
        columns["trial"] %= self._each
        if points and self._all.objectives == 1:
            columns |= variable_columns(self._all.x)
        columns = {name: self._of_best(np.asarray(own)) for name, own in columns.items()}
        totals = {"evaluations": self.evaluations}
        return pd.DataFrame({"instance": np.arange(len(self))} | columns | totals)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all trials of all instances to one file, atomically. `jm.load` reads it."""
        self._all.save(path)

    def __repr__(self) -> str:
        reasons = collections.Counter(self.stop.tolist()).most_common()
        rows = dict(tables.recipe_rows(self._all))
        rows["feasible"] = f"{self.feasible.sum():,} of {len(self):,}"
        rows |= dict(tables.doubt_rows(self.status))
        if (verdict := self._all.verdict) is not None:
            on_a_bound = self._of_best(verdict.bound.any(axis=1)) & self.feasible
            if on_a_bound.any():
                rows["on a bound"] = f"a variable of {on_a_bound.sum():,} instances"
        rows |= {
            "evaluations": f"{np.median(self.evaluations):,.0f} an instance, in the median",
            "stopped by": ", ".join(f"{why} ({count:,})" for why, count in reasons),
            "time": f"{self.seconds:.3g} s",
        }
        title = f"{self._all.algorithm} on {self._all.problem}: {len(self):,} instances"
        return "\n".join([tables.printable(title), *(f"  {k:<12} {v}" for k, v in rows.items())])

    @property
    def _single(self) -> Result:
        if self._all.objectives > 1:
            raise InputError("with several objectives no point is best; use each[i].fronts")
        return self._all

    @property
    def _owners(self) -> np.ndarray:
        return np.arange(self._all.trials) // self._each

    @functools.cached_property
    def _best_trials(self) -> np.ndarray:
        every = self._all
        value = [-every.f if every.maximize[0] else every.f] if every.objectives == 1 else []
        return np.lexsort((*value, every.violation, self._owners))[:: self._each]

    def _of_best(self, tree: Any) -> Any:
        def column(array: np.ndarray) -> np.ndarray:
            best = array[self._best_trials]
            shape = (len(self) - len(best), *best.shape[1:])
            kind = best.dtype.kind
            if kind == "U":
                return np.append(best, np.full(shape, "not begun"))
            return np.concatenate([best, np.full(shape, np.nan if kind == "f" else 0, best.dtype)])

        return jax.tree.map(column, tree)

"""The series that were recorded during a run."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

EXTRAS = ("diversity", "population", "front", "hypervolume", "igd_plus")
"""The series that are recorded on request. The last two are computed from `front`."""


class History(Mapping[str, Any]):
    """Series of shape (trials, records, ...), as items or attributes.

    Always `generation`, `evaluations`, and the best `f` and `violation` so far; with constraints,
    `feasible_share`; what `record=` asked for; and the algorithm's own, such as `phase`. A trial
    that ended early repeats its last record.
    """

    def __init__(
        self, series: Mapping[str, Any], derived: Mapping[str, Callable[[], Any]] = {}
    ) -> None:
        self._series = dict(series) | dict(derived)
        self._derived = tuple(derived)

    def recorded(self) -> dict[str, Any]:
        """The series, less those that are computed from others when they are first read."""
        return {name: own for name, own in self._series.items() if name not in self._derived}

    def __contains__(self, name: object) -> bool:
        return name in self._series

    def __getitem__(self, name: str) -> Any:
        if name not in self._series:
            raise KeyError(self.lacks(name))
        if callable(self._series[name]):
            self._series[name] = self._series[name]()
        return self._series[name]

    def lacks(self, name: str) -> str:
        """The message for a series that was not recorded."""
        hint = f"; run with record=[{name!r}]" if name in EXTRAS else ""
        return f"the history has no {name!r}, only {', '.join(self)}{hint}"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        try:
            return self[name]
        except KeyError as error:
            raise AttributeError(*error.args) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self._series)

    def __len__(self) -> int:
        return len(self._series)

    def __repr__(self) -> str:
        trials, records = self["generation"].shape
        return f"History({trials} trials, {records} records: {', '.join(self)})"

    def to_pandas(self) -> Any:
        """A row for each trial and record, with the series that hold one number each."""
        import pandas as pd

        trials, records = self["generation"].shape
        columns = {"trial": np.repeat(np.arange(trials), records)}
        for name, series in self.items():
            if jax.tree.leaves(series)[0].ndim == 2 and name != "population":
                columns[name] = series.ravel()
        return pd.DataFrame(columns)


def evaluations_at(generations: np.ndarray, history: Mapping[str, Any]) -> np.ndarray:
    """Each trial's evaluations by its generation, as nearly as the records tell; for -1, all."""
    rows = zip(generations, history["generation"], history["evaluations"], strict=True)
    found = [np.interp(at, *series) if at >= 0 else series[1][-1] for at, *series in rows]
    return np.round(found).astype(generations.dtype)

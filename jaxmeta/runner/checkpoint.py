"""Reading and writing checkpoints: result files that also hold the trials' states."""

import dataclasses
import os
import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..base.errors import InputError
from ..core.keepers.noisy import reopened
from ..core.state import State, Stop
from ..files import archives, durable
from ..host.journal import caught_up
from ..results.result import Result, restored
from ..storage import loading, migrations
from .batch import OPEN_ENDS, Batch, joined, joined_history, reading_of
from .engines.engine import Engine
from .recording import Timetable

_OPTIONAL_COUNTERS = r"^\.(staleness|improved_after)$"
"""A run has these only under some limits, which a larger budget can change."""


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A stored run that can be resumed."""

    path: str
    result: Result
    batch_size: int
    unfinished: list[int]
    """The batches whose states it holds."""
    arrays: dict[str, Any]
    token: str | None = None
    """The random name that ties its journal to it."""
    started: bool = True
    rewound: Sequence[int] = ()
    """The batches whose earlier states it holds too, for a larger budget to go on from."""
    added: Sequence[str] = ()
    """Set by a migration: patterns of the paths that the states lack, and that start as zeros."""
    is_retimed: bool = False
    """Set by a migration: its history was recorded at other times than today's."""

    def batches(self, engine: Engine, timetable: Timetable, extended: bool) -> dict[int, Batch]:
        """Restore the batches by their index; if `extended`, for a larger budget."""
        if not self.started:
            return {}
        shapes = engine.state_shapes
        history = _shaped_like(engine.record_shapes, self.arrays["history"])
        counters = self._restored(_counters_of(shapes), "counters")
        searches = self._restored(shapes.search, "search")
        earlier = self._restored(shapes, "rewound")
        if extended:
            if earlier and (earlier.stop[earlier.generation == 0] == Stop.BUDGET).any():
                return {}  # the budget cut the first population
            counters = _reopened(counters)
            earlier = earlier and _reopened(earlier)
        members = self.arrays["members"]
        if members is not None:
            *points, f, violation = members
            members = (_shaped_like(shapes.best.x, points), f, violation)

        def placed(state: State | None) -> Any:
            return state and engine.place(jax.tree.leaves(state))

        batches = {}
        for index in range(len(counters.generation) // self.batch_size):
            final = self._rows(counters, index)
            rewound = None
            if index in self.rewound:
                rewound = self._rows(earlier, self.rewound.index(index))
            if extended and rewound:
                state = rewound
                rewound = None
                final = _counters_of(state)
            else:
                state = self._state_of(index, final, searches)

            reading = reading_of(timetable, final.generation, final.evaluations, final.done)
            records = self._rows(history, index)
            is_retimed = self.is_retimed or extended
            batches[index] = Batch(
                state=placed(state),
                reading=reading,
                ended=final.done,
                recorded=(_on_timetable(records, timetable, reading, is_retimed),),
                latest=jax.tree.map(lambda series: series[:, -1:], records),
                members=self._rows(members, index),
                final=final if final.done.all() else None,
                rewound=placed(rewound),
            )
        return batches

    def _rows(self, tree: Any, index: int) -> Any:
        """The trials of one batch."""
        first = index * self.batch_size
        return jax.tree.map(lambda array: array[first : first + self.batch_size], tree)

    def _state_of(self, index: int, counters: State, searches: Any) -> State | None:
        """A batch's whole state, or `None` if it has finished."""
        if index in self.unfinished:
            search = self._rows(searches, self.unfinished.index(index))
            return dataclasses.replace(counters, search=search)
        if not counters.done.all():
            raise InputError(
                f"checkpoint {self.path} has not kept the states of its finished trials, "
                "so it cannot take a larger budget; start another run from their best points"
            )
        return None

    def _restored(self, shapes: Any, part: str) -> Any:
        """A tree of these shapes from the arrays of `part`, by their paths, if it has any."""
        arrays = self.arrays.get(part)
        if not arrays:
            return None
        trials = len(next(iter(arrays.values())))
        may_lack = re.compile("|".join([_OPTIONAL_COUNTERS, *self.added]))

        def stored(keys: Any, shape: Any) -> np.ndarray:
            path = jax.tree_util.keystr(keys)
            array = arrays.get(path)
            if not shape.size or (array is None and may_lack.search(path)):
                return np.zeros((trials, *shape.shape[1:]), shape.dtype)
            if array is not None and self.added:
                array = migrations.fitted_array(path, array, shape)
            if array is None or (array.shape[1:], array.dtype) != (shape.shape[1:], shape.dtype):
                raise InputError(
                    f"checkpoint {self.path} does not fit the algorithm's state at {path}; "
                    "name another file"
                )
            return array

        return jax.tree.map_with_path(stored, shapes)


def _counters_of(state: State) -> State:
    return dataclasses.replace(state, search=None)


def _on_timetable(records: Any, timetable: Timetable, reading: int, is_retimed: bool) -> Any:
    """The records up to `reading`. If they were made at other times, the nearest later ones."""
    reached = timetable.until(reading)
    columns = np.arange(len(reached))
    if is_retimed:
        readings = timetable.read(records["generation"], records["evaluations"]).max(axis=0)
        columns = np.minimum(np.searchsorted(readings, reached), len(readings) - 1)
    return jax.tree.map(lambda series: series[:, columns], records)


def _reopened(counters: State) -> State:
    """Mark the trials that ran out of budget as running; a noisy one returns to its search."""
    goes_on = np.isin(counters.stop, (*OPEN_ENDS, Stop.RUNNING))
    kept = counters.kept and jax.device_get(reopened(counters.kept, goes_on))
    return dataclasses.replace(counters, stop=counters.stop * ~goes_on, kept=kept)


def _shaped_like(tree: Any, leaves: list[Any]) -> Any:
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def identity_at(path: Any) -> dict[str, Any] | None:
    """The identity of the run in a file, if the file exists."""
    durable.require_writable(path)
    if not os.path.exists(path):
        return None
    return loading.identity_in(path)


def read(path: Any) -> Checkpoint | None:
    """The checkpoint at `path`, if there is one."""
    name = os.fspath(path)
    durable.require_writable(name)
    durable.remove_drafts(name)
    if not os.path.exists(name):
        return None
    _, values, trees = loading.read(name)
    result = restored(name, values, trees)
    if "resume" not in values:
        raise InputError(f"{name} is a saved result, not a checkpoint; name another file")
    if result.log is not None:
        log = caught_up(result.log, name, values["resume"]["token"])[0]
        result = dataclasses.replace(result, log=log)
    return Checkpoint(name, result, **values["resume"], arrays=trees["resume"])


def write(
    path: Any,
    result: Result,
    batches: list[Batch],
    timetable: Timetable,
    engine: Engine,
    **marks: Any,
) -> None:
    """Store `result` with all that is needed to go on. That includes the padding trials.

    `marks` are the last fields of a `Checkpoint`.
    """

    def by_path(trees: list[Any]) -> dict[str, Any]:
        leaves = jax.tree.leaves_with_path(joined(trees)) if trees else []
        return {jax.tree_util.keystr(key): leaf for key, leaf in leaves}

    unfinished = {i: batch.state for i, batch in enumerate(batches) if batch.state is not None}
    rewound = {i: batch.rewound for i, batch in enumerate(batches) if batch.rewound}
    values, trees = result.stored()
    marks["rewound"] = list(rewound)
    values["resume"] = {"batch_size": engine.size, "unfinished": list(unfinished), **marks}
    trees["resume"] = {
        "counters": by_path([batch.counters(engine) for batch in batches]),
        "search": by_path([engine.unflatten(state).search for state in unfinished.values()]),
        "rewound": by_path([engine.unflatten(state) for state in rewound.values()]),
        "members": jax.tree.leaves(joined([batch.members for batch in batches])) or None,
        "history": jax.tree.leaves(
            joined_history(batches, timetable, len(batches) * engine.size, whole=True)
        ),
    }
    archives.write(path, values, trees)

"""Reading and writing checkpoints: result files that also hold the trials' states."""

import dataclasses
import os
import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..core.errors import InputError
from ..core.keepers.noisy import reopened
from ..core.state import State, Stop
from ..files import durable
from ..host.journal import caught_up
from ..identity import format1
from ..results import storage
from ..results.result import Result, restored
from .batch import OPEN_ENDS, Batch, joined, joined_history, reading_of
from .engines.engine import Engine
from .recording import Timetable

_ADDED = [re.compile("staleness|improved_after"), re.compile("staleness|improved_after|^.kept")]
"""The counters that format 2 may lack; and format 1, or a front of either."""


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

    def batches(self, engine: Engine, timetable: Timetable, extended: bool) -> dict[int, Batch]:
        """Restore the batches by their index; if `extended`, for a larger budget."""
        if not self.started:
            return {}
        shapes, size, arrays = engine.state_shapes, self.batch_size, self.arrays
        history = _shaped_like(engine.record_shapes, arrays["history"])
        old, members = format1.wrote(self.result.provenance["identity"]), arrays["members"]
        stored = {re.sub(r"^\.estimate", ".kept", k): a for k, a in arrays["counters"].items()}
        if old:
            stored = format1.upgraded_counters(stored, history)
        added = _ADDED[old or self.result.objectives > 1]
        counters = self._filled(dataclasses.replace(shapes, search=None), stored, added)
        counters = _reopened(counters) if extended else counters
        search, earlier = arrays["search"], arrays.get("rewound")
        search = format1.upgraded_search(search, self.result.settings) if search and old else search
        search = search and self._filled(shapes.search, search, format1.ADDED if old else None)
        earlier = earlier and self._filled(shapes, earlier, added)
        if extended and earlier and (earlier.stop[earlier.generation == 0] == Stop.BUDGET).any():
            return {}  # the budget cut the first population
        earlier = _reopened(earlier) if extended and earlier else earlier
        if members is not None:
            members = (_shaped_like(shapes.best.x, members[:-2]), *members[-2:])

        def rows(tree: Any, index: int) -> Any:
            return jax.tree.map(lambda a: a[index * size : (index + 1) * size], tree)

        def placed(state: State | None) -> Any:
            return state and engine.place(jax.tree.leaves(state))

        batches = {}
        for index in range(len(counters.generation) // size):
            final, records, state = rows(counters, index), rows(history, index), None
            rewound = rows(earlier, self.rewound.index(index)) if index in self.rewound else None
            if extended and rewound:
                state, final, rewound = rewound, dataclasses.replace(rewound, search=None), None
            elif index in self.unfinished:
                state = dataclasses.replace(
                    final, search=rows(search, self.unfinished.index(index))
                )
            elif not final.done.all():
                raise InputError(
                    f"checkpoint {self.path} has not kept the states of its finished trials, "
                    "so it cannot take a larger budget; start another run from their best points"
                )
            reading = reading_of(timetable, final.generation, final.evaluations, final.done)
            reached = timetable.until(reading)
            columns = np.arange(len(reached))
            if old or extended:  # it recorded at other times
                readings = timetable.read(records["generation"], records["evaluations"]).max(axis=0)
                columns = np.minimum(np.searchsorted(readings, reached), len(readings) - 1)
            batches[index] = Batch(
                state=placed(state),
                reading=reading,
                ended=final.done,
                recorded=(jax.tree.map(lambda a, columns=columns: a[:, columns], records),),
                latest=jax.tree.map(lambda a: a[:, -1:], records),
                members=rows(members, index),
                final=final if final.done.all() else None,
                rewound=placed(rewound),
            )
        return batches

    def _filled(self, shapes: Any, arrays: dict[str, Any], added: Any = None) -> Any:
        """A tree from arrays by path. Those that `added` matches may be missing, and are zeros."""

        def stored(keys: Any, shape: Any) -> np.ndarray:
            array = arrays.get(path := jax.tree_util.keystr(keys))
            if not shape.size or (array is None and added and added.search(path)):
                return np.zeros((len(next(iter(arrays.values()))), *shape.shape[1:]), shape.dtype)
            if array is not None and array.ndim > 1 and path.startswith(".kept"):
                array = array.take(range(shape.shape[1]), 1, mode="wrap")  # other finalists
            if array is not None and path.startswith(".best.x"):
                array = array.astype(shape.dtype)  # format 2 widened the arrays of `around`
            if array is None or (array.shape[1:], array.dtype) != (shape.shape[1:], shape.dtype):
                raise InputError(
                    f"checkpoint {self.path} does not fit the algorithm's state at {path}; "
                    "name another file"
                )
            return array

        return jax.tree.map_with_path(stored, shapes)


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
    return storage.read(path, arrays=False)[0].get("provenance", {}).get("identity")


def read(path: Any) -> Checkpoint | None:
    """The checkpoint at `path`, if there is one."""
    name = os.fspath(path)
    durable.require_writable(name)
    durable.remove_drafts(name)
    if not os.path.exists(name):
        return None
    values, trees = storage.read(name)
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
    storage.write(path, values, trees)

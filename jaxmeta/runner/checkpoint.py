"""A result file that also holds the trials' states."""

import dataclasses
import os
import re
from typing import Any

import jax
import numpy as np

from ..core.errors import InputError
from ..core.state import State, Stop
from ..results import storage
from ..results.history import evaluations_at
from ..results.journal import caught_up
from ..results.result import Result, restored
from . import format1
from .batch import Batch, joined, joined_history, reading_of
from .engines import Engine
from .recording import Timetable


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A stored run that can go on."""

    path: str
    result: Result
    batch_size: int
    unfinished: list[int]
    """The batches whose states it holds. Format 1 left out those that were done."""
    arrays: dict[str, Any]
    token: str | None = None
    """What its journal knows it by."""
    started: bool = True

    def batches(self, engine: Engine, timetable: Timetable, extended: bool) -> dict[int, Batch]:
        """The batches as they were, by their index; if `extended`, for a larger budget."""
        if not self.started:
            return {}
        shapes, size = engine.state_shapes, self.batch_size
        history = _shaped_like(engine.record_shapes, self.arrays["history"])
        old = format1.wrote(self.result.provenance["identity"])
        stored = dataclasses.replace(shapes, feasible_after=None, estimate=None) if old else shapes
        counters = dataclasses.replace(stored, search=None)
        counters = self._filled(counters, self.arrays["counters"], added=re.compile("staleness"))
        if old and shapes.feasible_after is not None:
            spent = evaluations_at(counters.first_feasible, history)
            counters = dataclasses.replace(counters, feasible_after=spent)
        if old and shapes.estimate is not None:  # all zeros is that of a search under way
            count = len(counters.stop)
            blank = jax.tree.map(
                lambda s: np.zeros((count, *s.shape[1:]), s.dtype), shapes.estimate
            )
            counters = dataclasses.replace(
                counters, estimate=dataclasses.replace(blank, lowest=blank.lowest + np.inf)
            )
        counters = _reopened(counters) if extended else counters
        search = self._search(shapes.search) if self.unfinished else None
        members = self.arrays["members"]
        if members is not None:
            members = (_shaped_like(shapes.best.x, members[:-2]), *members[-2:])

        def rows(tree: Any, index: int) -> Any:
            return jax.tree.map(lambda a: a[index * size : (index + 1) * size], tree)

        batches = {}
        for index in range(len(counters.generation) // size):
            final, records, state = rows(counters, index), rows(history, index), None
            if index in self.unfinished:
                whole = dataclasses.replace(
                    final, search=rows(search, self.unfinished.index(index))
                )
                state = engine.place(jax.tree.leaves(whole))
            elif not final.done.all():
                raise InputError(
                    f"checkpoint {self.path} is of a release that dropped a finished run's state, "
                    "so it cannot take a larger budget; start another run from x0=result.best.x"
                )
            reading = reading_of(timetable.ticks, records, final.done)
            reached = timetable.until(reading)
            columns = np.arange(len(reached))
            if old or extended:  # it recorded at other times
                readings = timetable.ticks.read(records["generation"], records["evaluations"]).max(
                    axis=0
                )
                columns = np.minimum(np.searchsorted(readings, reached), len(readings) - 1)
            batches[index] = Batch(
                state=state,
                reading=reading,
                ended=final.done,
                recorded=(jax.tree.map(lambda a, columns=columns: a[:, columns], records),),
                latest=jax.tree.map(lambda a: a[:, -1:], records),
                members=rows(members, index),
                final=final if final.done.all() else None,
            )
        return batches

    def _search(self, shapes: Any) -> Any:
        arrays = self.arrays["search"]
        if format1.wrote(self.result.provenance["identity"]):
            arrays = format1.upgraded_search(arrays, self.result.settings)
            return self._filled(shapes, arrays, added=format1.ADDED)
        return self._filled(shapes, arrays)

    def _filled(self, shapes: Any, arrays: dict[str, Any], added: Any = None) -> Any:
        def stored(path: Any, shape: Any) -> np.ndarray:
            array = arrays.get(jax.tree_util.keystr(path))
            if not shape.size or (
                array is None and added and added.search(jax.tree_util.keystr(path))
            ):
                return np.zeros((len(next(iter(arrays.values()))), *shape.shape[1:]), shape.dtype)
            if array is not None and array.ndim > 1 and "estimate" in str(path[:1]):
                array = array.take(range(shape.shape[1]), 1, mode="wrap")  # other finalists
            if array is not None and jax.tree_util.keystr(path).startswith(".best.x"):
                array = array.astype(shape.dtype)  # a release widened the arrays of `around`
            if array is None or (array.shape[1:], array.dtype) != (shape.shape[1:], shape.dtype):
                raise InputError(
                    f"checkpoint {self.path} does not fit the algorithm's state at "
                    f"{jax.tree_util.keystr(path)}; delete it, or name another file"
                )
            return array

        return jax.tree.map_with_path(stored, shapes)


def _reopened(counters: State) -> State:
    """The trials that their budget has ended go on; a noisy one goes back to its search."""
    goes_on = np.isin(counters.stop, (Stop.BUDGET, Stop.RUNNING))
    estimate = counters.estimate
    if estimate is not None:
        searching = goes_on & (estimate.reason == Stop.RUNNING)
        names = ("phase", "draws", "means", "squares", "asked")
        zeros = {name: getattr(estimate, name).copy() for name in names}
        for array in zeros.values():
            array[searching] = 0
        estimate = dataclasses.replace(estimate, **zeros)
    return dataclasses.replace(counters, stop=counters.stop * ~goes_on, estimate=estimate)


def _shaped_like(tree: Any, leaves: list[Any]) -> Any:
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def identity_at(path: Any) -> dict[str, Any] | None:
    """What identifies the run in a file, if there is one."""
    storage.require_writable(path)
    if not os.path.exists(path):
        return None
    return storage.read(path, arrays=False)[0].get("provenance", {}).get("identity")


def read(path: Any) -> Checkpoint | None:
    """The checkpoint at `path`, if there is one."""
    name = os.fspath(path)
    storage.require_writable(name)
    storage.remove_drafts(name)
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
    values, trees = result.stored()
    values["resume"] = {"batch_size": engine.size, "unfinished": list(unfinished), **marks}
    trees["resume"] = {
        "counters": by_path([batch.counters(engine) for batch in batches]),
        "search": by_path([engine.unflatten(state).search for state in unfinished.values()]),
        "members": jax.tree.leaves(joined([batch.members for batch in batches])) or None,
        "history": jax.tree.leaves(
            joined_history(batches, timetable, len(batches) * engine.size, whole=True)
        ),
    }
    storage.write(path, values, trees)

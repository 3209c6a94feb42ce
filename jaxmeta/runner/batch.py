"""One batch's progress through a run, and the arrays that all batches add up to."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..core.state import State, Stop
from .engines.engine import Advance, Engine, Leaves
from .recording import Timetable

OPEN_ENDS = (Stop.BUDGET, Stop.CONVERGED)
"""A trial that ended for one of these reasons goes on under a larger budget."""
_FINAL = ("generation", "evaluations", "f", "violation", "member_evaluations", "best_member")
"""The series that stand still once a trial is done."""


@dataclasses.dataclass(frozen=True)
class Batch:
    """A batch that has begun. It is replaced whole, so an interrupt never finds half an update."""

    state: Leaves | None
    """Dropped once every trial is done."""
    reading: int
    """The tick of the slowest trial that is running; once all are done, of the furthest."""
    ended: np.ndarray
    """Which trials are done."""
    recorded: tuple[dict[str, Any], ...]
    """The records of the timetable so far, in pieces of (trials, records, ...)."""
    latest: dict[str, Any]
    """The last record, as (trials, 1, ...)."""
    members: Any
    """The front or the distinct optima in the user's terms, if the run has either."""
    final: State | None = None
    """The states without `search`, on the host, once every trial is done."""
    rewound: Leaves | None = None
    """For a checkpoint: the states from before the chunk in which the budget ended a trial."""

    @property
    def done(self) -> bool:
        return self.final is not None

    def on_host(self) -> "Batch":
        """A copy with no array on a device, which can be sent to another process."""
        parts = {name: jax.device_get(vars(self)[name]) for name in ("state", "members", "rewound")}
        return dataclasses.replace(self, **parts)

    def counters(self, engine: Engine) -> State:
        """The states without `search`, on the host."""
        return self.final or _counters(engine, self.state or [])


def _counters(engine: Engine, state: Leaves) -> State:
    return jax.tree.map(np.asarray, dataclasses.replace(engine.unflatten(state), search=None))


def reading_of(timetable: Timetable, generation: Any, evaluations: Any, ended: np.ndarray) -> int:
    """A batch's `reading`, from its trials' counts."""
    readings = timetable.read(generation, evaluations, ended)
    return int(readings.max() if ended.all() else readings[~ended].min())


def advanced(before: Batch | None, step: Advance, timetable: Timetable, engine: Engine) -> Batch:
    """The batch after a chunk, with the chunk's records that fall on the timetable added."""
    latest = jax.tree.map(lambda a: a[:, -1:], step.records)
    done = step.done.all()
    counts = latest["generation"][:, 0], latest["evaluations"][:, 0]
    reading = reading_of(timetable, *counts, step.done)
    recorded, count = (before.recorded, len(timetable.until(before.reading))) if before else ((), 0)
    if reached := len(timetable.until(reading)) - count:
        # A costly generation can pass more times than the chunk was to reach.
        columns = np.minimum(np.arange(reached), step.records["generation"].shape[1] - 1)
        recorded += (jax.tree.map(lambda a: a[:, columns], step.records),)
    members = jax.tree.map(np.asarray, step.members) if done else step.members
    final = _counters(engine, step.state) if done else None
    return Batch(None if done else step.state, reading, step.done, recorded, latest, members, final)


def extensible(
    batch: Batch, before: Batch | None, began: Leaves, step: Advance, engine: Engine
) -> Batch:
    """`batch`, with what a larger budget goes on from. Its chunk started from the states `began`.

    A budget may cut a generation short, so the states from before that are kept. Under noise the
    last states are, since the evaluations that measured the answer cannot be taken back.
    """
    if engine.state_shapes.kept is not None:
        return dataclasses.replace(batch, state=jax.device_get(step.state))
    rewound = before.rewound if before else None
    if not rewound and batch.ended.any() and np.isin(batch.counters(engine).stop, OPEN_ENDS).any():
        rewound = jax.device_get(began)
    return dataclasses.replace(batch, rewound=rewound)


def joined(trees: list[Any], trials: int | None = None, axis: int = 0) -> Any:
    """Trees of arrays, end to end; `trials` cuts off the padding of the last batch."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis)[:trials], *trees)


def joined_history(
    batches: list[Batch], timetable: Timetable, trials: int, whole: bool = False
) -> dict[str, Any]:
    """All batches' records up to the furthest reading, followed by each trial's latest.

    The record at that reading itself is left out, unless `whole`.
    """
    columns = len(timetable.until(max(batch.reading for batch in batches) - (not whole))) + 1

    def padded(latest: np.ndarray, *pieces: np.ndarray) -> np.ndarray:
        recorded = np.concatenate(pieces, axis=1)[:, : columns - 1]
        return np.concatenate(
            [recorded, latest.repeat(columns - recorded.shape[1], axis=1)], axis=1
        )

    held = [_held(jax.tree.map(padded, b.latest, *b.recorded), b.ended) for b in batches]
    return joined(held, trials)


def without_repeats(history: dict[str, Any]) -> dict[str, Any]:
    """The history less the records in which no trial has moved on."""
    kept = np.append(True, np.diff(history["evaluations"]).any(axis=0))
    kept[1:] |= np.diff(history["generation"]).any(axis=0)
    return history if kept.all() else jax.tree.map(lambda series: series[:, kept], history)


def _held(records: dict[str, Any], ended: np.ndarray) -> dict[str, Any]:
    """Freeze the diagnostics of each finished trial at the last record from while it ran.

    Its algorithm's state goes on drifting while it waits for the rest of the batch.
    """
    generation = records["generation"]
    at_its_end = ended[:, None] & (generation == generation[:, -1:])
    running = ~at_its_end | (generation == generation.max(axis=0))
    if running.all():
        return records
    last = np.maximum.accumulate(np.where(running, np.arange(running.shape[1]), 0), axis=1)
    held = jax.tree.map(lambda series: series[np.arange(len(last))[:, None], last], records)
    return held | {name: records[name] for name in _FINAL if name in records}

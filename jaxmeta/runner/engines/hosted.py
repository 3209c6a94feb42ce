"""The engine for external functions: the host calls them between the two halves of a round."""

import dataclasses
from concurrent import futures
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...base.kernels import float_dtype
from ...core import round as rounds
from ...core.scoring import Repeats
from ...core.solver import Solver
from ...core.state import Candidates, State
from ...core.stopping import never
from ...core.trial import Trial
from ...host.logbook import caches_points
from ...host.lookup import Lookup
from ...host.pool import RECOUNT_SECONDS
from ..trials import Inputs
from .engine import Advance, Engine, Leaves, Shape
from .packing import Packing
from .raw_keys import with_raw_keys, with_typed_keys

_PENDING_ON_A_CLUSTER = 63


class Position(NamedTuple):
    """A batch between two rounds."""

    state: Any
    counts: np.ndarray
    """For each trial: its effort, or `never()` once it is done, and its evaluations."""
    asked: Any = None
    """The next round's candidates, their `_for_host` form, and their keys."""


def _for_host(solver: Solver, rows: Candidates) -> tuple[Array, Array]:
    """Each row's codes, traced values and active flag as one array; and the keys."""
    codes = jax.vmap(solver.task.layout.codes)(rows.genes)
    values = solver.evaluator.traced_values(rows.x, rows.keys)
    return jnp.concatenate([codes, values, rows.active[:, None]], axis=1), rows.keys


def _finished(solver: Solver, _: Any, rows: Candidates, reply: Array) -> State:
    """The state after `Lookup.reply`."""
    rows = dataclasses.replace(rows, active=reply[:, -3] > 0)
    repeats = Repeats(free=reply[:, -2] > 0, stop=reply[0, -1].astype(jnp.int32))
    return rounds.finish(Trial(solver), rows, solver.evaluator.split(reply[:, :-3]), repeats)[0]


class HostedEngine(Engine):
    """Asks and tells for all trials at once.

    The functions run on the caller's thread and outside JAX, so errors and Ctrl-C arrive as raised.
    """

    def __init__(self, shape: Shape, solver: Solver, inputs: Inputs) -> None:
        super().__init__(shape, solver)
        self._cut = not caches_points(solver)
        self._functions = sum(solver.evaluator.widths)
        packings: list[Packing] = []

        def ask_first(inputs: Inputs) -> Any:
            rows, *for_host = self._asked(inputs, None)
            packings.append(Packing(rows, rows.active.ndim - 1, largest=-1))
            return packings[0].packed(rows), *for_host

        def tell_first(inputs: Inputs, rows: Leaves, reply: Array) -> Any:
            states = self._each_trial(_finished, inputs, packings[0].unpacked(rows), reply)
            self._packing = Packing(states, states.generation.ndim)
            return self._packing.packed(states)

        def report(inputs: Inputs, state: Leaves) -> Any:
            states = self._packing.unpacked(state)
            return self._observe(inputs, states), *self._ending(inputs, states)

        asking = self._program(ask_first, inputs)
        rows, packed, _ = asking.output_shapes
        telling = self._program(tell_first, inputs, rows, self._blank_reply(packed.shape[1]))
        state = telling.output_shapes
        self.state_shapes = jax.eval_shape(self._packing.unpacked, state)
        self._next = self._next_programs(solver, inputs, state)
        self.programs = [asking, telling, *self._next, self._program(report, inputs, state)]
        self.record_shapes = self.programs[-1].output_shapes[0]

    def place(self, leaves: Leaves, *, by_trial: bool = True) -> Leaves:
        return jax.device_put(self._packing.packed(leaves, np) if by_trial else leaves)

    def unflatten(self, state: Leaves) -> State:
        return self._packing.unpacked([np.asarray(array) for array in state])

    def start(self, lookup: Lookup | None, inputs: Inputs) -> Leaves:
        """Without a lookup, states that have seen no point, to stand in an early result."""
        rows, packed, keys = self.programs[0](inputs)
        reply = self._blank_reply(packed.shape[1])
        if lookup is not None:
            reply = lookup.answer(np.asarray(packed), keys, np.zeros(self.size, int), first=True)
        return self.programs[1](inputs, rows, reply)

    def advance(self, lookup: Any, inputs: Inputs, state: Leaves, stops: Any, room: Any) -> Advance:
        now = Position(state, _counts(lookup.stop_rule, self.unflatten(state), np))
        inputs = jax.device_put(inputs)
        records = []
        error = None
        for stop in stops:
            try:
                while min(now.counts[:, 0].tolist()) < stop:
                    now = self._step(lookup, inputs, now)
            except BaseException as raised:  # Ctrl-C too
                error = raised
            record, members, done = self.programs[-1](inputs, now.state)
            records.append(record)
            if error is not None:
                break
        stacked = jax.tree.map(lambda *arrays: np.stack(arrays, axis=1), *records)
        return Advance(now.state, stacked, members, np.asarray(done), error)

    def _asked(self, inputs: Inputs, states: State | None, pending: Any = None) -> Any:
        def one(solver: Solver, key: Array, state: State | None, pending: Any) -> Any:
            rows = rounds.ask(Trial(solver), state, key, pending, cut=self._cut and pending is None)
            return rows, *_for_host(solver, rows)

        return self._each_trial(one, inputs, states, pending)

    def _next_programs(self, solver: Solver, inputs: Inputs, state: Any) -> Any:
        """One call tells a round and asks for the next. Told nothing but NaN, it only asks."""
        # traced once
        asking = jax.jit(self._asked, inline=True)
        batched = int(self.size > 1)
        own, states = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape[1 - batched :], a.dtype),
            (inputs.own, self.state_shapes),
        )
        rows, packed, _ = asking.eval_shape(Inputs(inputs.shared, own), states)
        packing = Packing(rows, batched)

        def tell_and_ask(inputs: Inputs, state: Leaves, rows: Leaves, reply: Array) -> Any:
            states = lax.cond(
                jnp.isnan(reply.ravel()[-1]),
                lambda: self._packing.unpacked(state),
                lambda: self._each_trial(_finished, inputs, packing.unpacked(rows), reply),
            )
            following, *for_host = asking(inputs, states)
            return *self._position(inputs, states), (packing.packed(following), *for_host)

        blank = jax.tree.map(lambda s: np.zeros((self.size, *s.shape[batched:]), s.dtype), rows)
        self._opening = (packing.packed(blank, np), self._blank_reply(packed.shape[-2]) + np.nan)
        return [self._program(tell_and_ask, inputs, state, *self._opening)]

    def _blank_reply(self, rows: int) -> np.ndarray:
        return np.zeros((self.size, rows, self._functions + 3), float_dtype())

    def _position(self, inputs: Inputs, states: State) -> tuple[Leaves, Array]:
        return self._packing.packed(states), _counts(self._tree.solver(inputs).stop_rule, states)

    def _step(self, lookup: Lookup, inputs: Inputs, now: Position) -> Position:
        rows, packed, keys = now.asked or self._next[0](inputs, now.state, *self._opening)[2]
        reply = lookup.answer(np.asarray(packed), keys, now.counts[:, 1], first=False)
        state, counts, following = self._next[0](inputs, now.state, rows, reply)
        return Position(state, np.asarray(counts), following)


def _counts(rule: Any, states: State, xp: Any = jnp) -> Any:
    return xp.stack([xp.where(states.done, never(), rule.effort(states)), states.evaluations], -1)


def pending_rows(solver: Solver) -> int:
    """Of how many calls under way a steady algorithm is told: on a cluster, the latest."""
    is_elastic = any(function.is_elastic for function in solver.evaluator.hosted.values())
    return _PENDING_ON_A_CLUSTER if is_elastic else solver.evaluator.concurrency() - 1


class SteadyEngine(HostedEngine):
    """The hosted engine for one trial whose algorithm proposes whenever a worker is free."""

    def _next_programs(self, solver: Solver, inputs: Inputs, state: Any) -> Any:
        def ask(inputs: Inputs, state: Leaves, pending: Array) -> Any:
            return self._asked(inputs, self._packing.unpacked(state), pending)[1:]

        def tell(inputs: Inputs, state: Leaves, codes: Array, reply: Array) -> Any:
            solver = self._tree.solver(inputs)
            states = with_typed_keys(self._packing.unpacked(state))
            rows = Trial(solver).candidates_at(states, inputs.own[0], codes)
            return self._position(inputs, with_raw_keys(_finished(solver, None, rows, reply)))

        point = np.full((1, 1, solver.task.layout.variables), np.nan, float_dtype())
        self._none_pending = point.repeat(pending_rows(solver), axis=1)
        return [
            self._program(ask, inputs, state, self._none_pending),
            self._program(tell, inputs, state, point, self._blank_reply(1)),
        ]

    def _step(self, lookup: Lookup, inputs: Inputs, now: Position) -> Position:
        """Give each free worker a point, and then tell the first that ends."""
        logbook = lookup.logbook
        under_way = lookup.under_way
        rule = lookup.stop_rule
        left = (rule.generations if rule.by_generations else rule.evaluations) - now.counts[0, 0]
        while len(under_way) < min(logbook.width, left):
            pending = self._none_pending.copy()
            for row, place in zip(
                range(pending.shape[1]), reversed(under_way.values()), strict=False
            ):
                pending[0, row] = logbook.read("codes", place)
            packed, keys = (np.asarray(a)[0] for a in self._next[0](inputs, now.state, pending))
            if np.any(lookup.ruled_out(packed)):
                if under_way:
                    break
                point = np.zeros_like(self._none_pending, shape=(1, 1, pending.shape[2]))
                state, counts = self._next[1](inputs, now.state, point, self._blank_reply(1))
                return Position(state, np.asarray(counts))
            place, is_new = lookup.claim_one(packed)
            if not is_new and under_way:
                break
            if not is_new or (logbook.width == 1 and not logbook.is_elastic):
                logbook.complete(place, keys)
                return self._told(lookup, inputs, now, place, not is_new)
            under_way[lookup.threads.submit(logbook.complete, place, keys)] = place
        patience = RECOUNT_SECONDS if logbook.is_elastic else None
        if not (ended := futures.wait(under_way, patience, futures.FIRST_COMPLETED).done):
            return now  # workers may have arrived
        call = next(call for call in under_way if call in ended)
        call.result()
        return self._told(lookup, inputs, now, under_way.pop(call), False)

    def _told(self, lookup: Lookup, inputs: Inputs, now: Position, place: Any, free: bool) -> Any:
        if not free:
            lookup.logbook.count(place, now.counts[0, 1])
        reply = lookup.reply(place[None], np.array([[free]]))
        reply[0, 0, -1] *= not lookup.under_way
        codes = lookup.logbook.read("codes", place)[None].astype(float_dtype())
        state, counts = self._next[1](inputs, now.state, codes, reply)
        return Position(state, np.asarray(counts))

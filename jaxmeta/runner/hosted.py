"""Advancing a batch from the host, which calls external functions and keeps every evaluation."""

import dataclasses
from concurrent import futures
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import generation
from ..core.generation import Receipt
from ..core.kernels import float_dtype
from ..core.solver import Solver
from ..core.state import State
from .bundles import Bundling
from .compiling import Program
from .engines import Advance, Engine, Inputs, Leaves
from .host import Host
from .logbook import remembers
from .recording import Recording


class Position(NamedTuple):
    """A batch's states, and on the host, by trial, their readings, evaluations and generations."""

    state: Any
    counts: np.ndarray
    asked: Any = None
    """The next round's candidates, then what `_packed` makes of them, and their keys."""


def _packed(solver: Solver, asked: Any) -> Array:
    """One array for the host, since each that crosses has a fixed cost."""
    codes = jax.vmap(solver.task.layout.codes)(asked.genes)
    values = solver.evaluator.traced_values(asked.x, asked.keys)
    return jnp.concatenate([codes, values, asked.active[:, None]], axis=1)


def _finished(solver: Solver, asked: Any, told: Array) -> State:
    asked = dataclasses.replace(asked, active=told[:, -3] > 0)
    receipt = Receipt(free=told[:, -2] > 0, used_up=told[0, -1] > 0)
    return generation.finish(solver, asked, solver.evaluator.split(told[:, :-3]), receipt)[0]


class HostedEngine(Engine):
    """Ask and tell for all trials at once, with the external functions called in between.

    They run on the caller's thread and outside JAX, so their errors and Ctrl-C arrive as they are.
    """

    def __init__(self, solver: Solver, inputs: Inputs, recording: Recording, devices: Any) -> None:
        super().__init__(solver, len(inputs.by_trial[0]), recording, devices)
        self._affords, self._functions = not remembers(solver), sum(solver.evaluator.widths)
        self._first = self._first_programs(inputs)
        state = self._first[1].output_shapes[0]
        self.state_shapes = jax.eval_shape(self._untied, state)
        self._next = self._next_programs(solver, inputs, state)

        def report(inputs: Inputs, state: Leaves) -> Any:
            states = self._untied(state)
            return self._observe(inputs, states), *self._ending(inputs, states)

        self._report = self._program(report, inputs, state)
        self.record_shapes = self._report.output_shapes[0]
        self.programs = [*self._first, *self._next, self._report]

    def _program(self, function: Any, inputs: Inputs, *by_trial: Any) -> Program:
        if self.size > 1:
            return Program(function, inputs, *by_trial, skipped=self._skipped)

        def alone(inputs: Inputs, *by_trial: Any) -> Any:  # without vmap, which is slower
            own, *rest = jax.tree.map(lambda a: a[0], (inputs.by_trial, *by_trial))
            return jax.tree.map(lambda a: a[None], function(Inputs(inputs.shared, own), *rest))

        return Program(alone, inputs, *by_trial, skipped=self._skipped)

    def place(self, leaves: Leaves, *, by_trial: bool = True) -> Leaves:
        return jax.device_put(self._bundling.tied(leaves, np) if by_trial else leaves)

    def unflatten(self, state: Leaves) -> State:
        return self._untied([np.asarray(bundle) for bundle in state])

    def _untied(self, state: Leaves) -> State:
        return self._structure.unflatten(self._bundling.untied(state))

    def _asked(self, inputs: Inputs, states: State | None) -> tuple[Any, Array, Array]:
        def one(solver: Solver, key: Array, state: State | None) -> Any:
            asked = generation.begin(solver, state, key, afford_now=self._affords)
            return asked, _packed(solver, asked), asked.keys

        return self._each_trial(one, inputs, states)

    def _told(self, inputs: Inputs, asked: Any, told: Array) -> State:
        return self._each_trial(
            lambda solver, _, *given: _finished(solver, *given), inputs, asked, told
        )

    def _first_programs(self, inputs: Inputs) -> tuple[Program, Program]:
        def tell(inputs: Inputs, asked: Leaves, told: Array) -> Any:
            states = self._told(inputs, structures[0].unflatten(asked), told)
            leaves, self._structure = jax.tree.flatten(states)
            self._bundling = Bundling(leaves, states.generation.ndim)
            return self._position(inputs, states)

        def ask(inputs: Inputs) -> Any:
            asked, *rows = self._asked(inputs, None)
            structures.append(jax.tree.structure(asked))
            return jax.tree.leaves(asked), *rows

        structures: list[Any] = []
        asking = self._program(ask, inputs)
        asked, packed, _ = asking.output_shapes
        return asking, self._program(tell, inputs, asked, self._nothing(packed.shape[1]))

    def _next_programs(self, solver: Solver, inputs: Inputs, state: Any) -> Any:
        """One call tells a round and asks for the next. Told nothing but NaN, it only asks."""
        asking = jax.jit(self._asked, inline=True)  # so that it is traced once
        lone = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape[self.size == 1 :], a.dtype),
            (inputs.by_trial, self.state_shapes),
        )
        candidates, packed, _ = asking.eval_shape(Inputs(inputs.shared, lone[0]), lone[1])
        structure: Any
        leaves, structure = jax.tree.flatten(candidates)
        bundling = Bundling(leaves, int(self.size > 1))

        def tell_and_ask(inputs: Inputs, state: Leaves, asked: Leaves, told: Array) -> Any:
            states = lax.cond(
                jnp.isnan(told.ravel()[-1]),
                lambda: self._untied(state),
                lambda: self._told(inputs, structure.unflatten(bundling.untied(asked)), told),
            )
            following, *rows = asking(inputs, states)
            return *self._position(inputs, states), (
                bundling.tied(jax.tree.leaves(following), jnp),
                *rows,
            )

        blank = [np.zeros((self.size, *s.shape[self.size > 1 :]), s.dtype) for s in leaves]
        self._opening = (bundling.tied(blank, np), self._nothing(packed.shape[-2]) + np.nan)
        return (self._program(tell_and_ask, inputs, state, *self._opening),)

    def _nothing(self, rows: int) -> np.ndarray:
        return np.zeros((self.size, rows, self._functions + 3), float_dtype())

    def _position(self, inputs: Inputs, states: State) -> tuple[Leaves, Array]:
        counts = (self._readings(inputs, states), states.evaluations, states.generation)
        return self._bundling.tied(jax.tree.leaves(states), jnp), jnp.stack(counts, axis=-1)

    def _step(self, host: Host, inputs: Inputs, now: Position) -> Position:
        asked, packed, keys = now.asked or self._next[0](inputs, now.state, *self._opening)[2]
        told = host.answer(np.asarray(packed), keys, now.counts[:, 1], first=False)
        state, counts, following = self._next[0](inputs, now.state, asked, told)
        return Position(state, np.asarray(counts), following)

    def start(self, host: Host, inputs: Inputs) -> Leaves:
        asked, packed, keys = self._first[0](inputs)
        told = host.answer(np.asarray(packed), keys, np.zeros(self.size, int), first=True)
        return self._first[1](inputs, asked, told)[0]

    def unstarted(self, inputs: Inputs) -> Leaves:
        """States that have seen no point, to stand in a result until the first population ends."""
        asked, packed, _ = self._first[0](inputs)
        return self._first[1](inputs, asked, self._nothing(packed.shape[1]))[0]

    def advance(self, host: Any, inputs: Inputs, state: Leaves, stops: Any, room: int) -> Advance:
        counters, inputs = self.unflatten(state), jax.device_put(inputs)
        ticks = self._ticks._replace(by_generations=host.budget.by_generations)
        readings = ticks.read(counters.generation, counters.evaluations)
        readings = np.where(counters.done, np.iinfo(readings.dtype).max, readings)
        now = Position(state, np.stack([readings, counters.evaluations, counters.generation], -1))
        records, error = [], None
        for stop in stops:
            try:
                while min(now.counts[:, 0].tolist()) < stop:
                    now = self._step(host, inputs, now)
            except BaseException as raised:  # Ctrl-C too
                error = raised
            record, members, done = self._report(inputs, now.state)
            records.append(record)
            if error is not None:
                break
        stacked = jax.tree.map(lambda *arrays: np.stack(arrays, axis=1), *records)
        return Advance(now.state, stacked, members, np.asarray(done), error)


class SteadyEngine(HostedEngine):
    """One trial of a steady algorithm, which proposes a point whenever a worker is free."""

    def __init__(
        self, solver: Solver, inputs: Inputs, recording: Recording, devices: Any, width: int
    ) -> None:
        self._others = np.full((1, width - 1, solver.task.layout.variables), np.nan, float_dtype())
        super().__init__(solver, inputs, recording, devices)

    def _next_programs(self, solver: Solver, inputs: Inputs, state: Any) -> Any:
        def ask(inputs: Inputs, state: Leaves, others: Array) -> Any:
            def one(solver: Solver, key: Array, state: State, others: Array) -> Any:
                asked = generation.begin(solver, state, key, afford_now=False, pending=others)
                return _packed(solver, asked), asked.keys

            return self._each_trial(one, inputs, self._untied(state), others)

        def tell(inputs: Inputs, state: Leaves, codes: Array, told: Array) -> Any:
            def one(solver: Solver, key: Array, state: State, codes: Array, told: Array) -> State:
                return _finished(solver, generation.given(solver, state, key, codes), told)

            states = self._each_trial(one, inputs, self._untied(state), codes, told)
            return self._position(inputs, states)

        point = np.zeros((1, 1, self._others.shape[2]), float_dtype())
        return (
            self._program(ask, inputs, state, self._others),
            self._program(tell, inputs, state, point, self._nothing(1)),
        )

    def _step(self, host: Host, inputs: Inputs, now: Position) -> Position:
        """Give each free worker a point, and then tell the first that ends."""
        logbook, under_way, budget = host.logbook, host.under_way, host.budget
        _, spent, made = now.counts[0]
        left = budget.generations - made if budget.by_generations else budget.evaluations - spent
        while len(under_way) < min(self._others.shape[1] + 1, left):
            place, is_new, keys = self._proposed(host, inputs, now.state)
            if not is_new and under_way:
                break
            if not is_new or logbook.width == 1:
                logbook.complete(place, keys)
                return self._absorbed(host, inputs, now, place, not is_new)
            under_way[host.threads.submit(logbook.complete, place, keys)] = place
        ended = futures.wait(under_way, return_when=futures.FIRST_COMPLETED).done
        call = next(call for call in under_way if call in ended)
        call.result()
        return self._absorbed(host, inputs, now, under_way.pop(call), False)

    def _proposed(self, host: Host, inputs: Inputs, state: Leaves) -> tuple[np.ndarray, bool, Any]:
        logbook, others, trial = host.logbook, self._others.copy(), host.trials[0]
        for row, place in enumerate(host.under_way.values()):
            others[0, row] = logbook.read("codes", place)
        packed, keys = (np.asarray(array)[0] for array in self._next[0](inputs, state, others))
        codes, traced, _ = host.unpacked(packed)
        if (stray := logbook.stray(trial, codes)) is not None:
            codes = stray
        claim = logbook.claim(trial, codes, traced, None, 1)
        return np.array(claim.places), bool(claim.paid), keys

    def _absorbed(
        self, host: Host, inputs: Inputs, now: Position, place: Any, free: bool
    ) -> Position:
        if not free:
            host.logbook.count(place, now.counts[0, 1])
        told = host.told(place[None], np.array([[free]]), self._functions)
        told[0, 0, -1] *= not host.under_way
        codes = host.logbook.read("codes", place)[None].astype(float_dtype())
        state, counts = self._next[1](inputs, now.state, codes, told)
        return Position(state, np.asarray(counts))

"""The engine for functions that JAX can trace: whole chunks of generations in one call."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...base.kernels import PLAIN, backend, int_dtype, select, take, zeros_like_result
from ...core import round as rounds
from ...core.gradients import LINEARISED
from ...core.hints import Staged
from ...core.solver import Solver
from ...core.state import Candidates, State
from ...core.stopping import never
from ...core.trial import Trial
from ...problem.work import looped_operations
from ...tracing.advice import RUNTIME_ERRORS, thrown_advice, was_thrown
from ..trials import Inputs
from .compiling import SPLIT_KERNELS, as_one_kernel
from .engine import Advance, Engine, Leaves, Shape, require_same_shapes
from .lanes import in_blocks, in_lanes
from .narrowing import while_narrowing
from .packing import Packing
from .throwing import last_sound_state, throwing_point, throws

BLOCK = 128
"""Rounds that a GPU makes between two tests of its loop, at each of which it waits for the host."""


def _next_state(solver: Solver, key: Array, state: State | None = None) -> State:
    stepped = rounds.advance(Trial(solver), state, key)[0]
    require_same_shapes(solver.algorithm, state or stepped, stepped)
    return stepped


def _staged(solver: Solver) -> Staged:
    staged = solver.algorithm.hints(solver.task).staged
    assert staged is not None
    return staged


def _next_stage(solver: Solver, _: Array, state: State) -> Array:
    return _staged(solver).next_stage(state.search, Trial(solver).task_after(state))


class CompiledEngine(Engine):
    """On one device, or sharded over several. With `one_core`, every core has a batch.

    It serves one `stage` of a staged algorithm; a later one gets its states from the `first`.
    """

    def __init__(
        self,
        shape: Shape,
        solver: Solver,
        inputs: Inputs,
        one_core: bool,
        narrower: Any = (),
        parts: int = 1,
        stage: int = 0,
        first: Any = None,
    ) -> None:
        super().__init__(shape, solver)
        self._one_core = one_core
        self._narrower = narrower
        staged = solver.algorithm.hints(solver.task).staged
        self._stage = None if staged is None else stage
        inputs = Inputs(self.place(inputs.shared, by_trial=False), self.place(inputs.own))
        start = first.programs[0] if first else self._program(self._traced_start, inputs)
        self._structure = (first or self)._structure
        self.state_shapes = self.unflatten(start.output_shapes)
        state = start.output_shapes
        # JAX cannot tell the place of a leaf that a stage leaves alone.
        if self._mesh and self.size > 1:
            state = [s.update(sharding=inputs.own[0].sharding) if s.size else s for s in state]
        stepping = self._stepping_programs(solver, inputs, state, parts)
        self.programs = stepping if first else [start, *stepping]
        self.second = {}
        if staged is not None and not first and (second := staged.second_stage):
            options = (one_core, narrower, parts, second, self)  # while the first is being compiled
            self.second[second] = type(self)(shape, solver, inputs, *options)

    def _stepping_programs(self, solver: Solver, inputs: Inputs, state: Any, parts: int) -> Any:
        algorithm = solver.algorithm
        task = self._in_stage(solver).task
        single_point = 1 in (algorithm.generation_size(task), algorithm.fewest_rows(task))
        self._tiny = single_point and backend() == "cpu" and self._skipped and not self._mesh
        inputs = self._with_stops(inputs, [], 0)
        skip = (SPLIT_KERNELS,) * self._one_core
        advance = self._program(self._traced_advance, inputs, state, skip=skip)
        self.record_shapes = jax.tree.map(
            lambda s: jax.ShapeDtypeStruct((s.shape[0], *s.shape[2:]), s.dtype),
            advance.output_shapes[1],
        )
        return [advance]

    def start(self, lookup: Any, inputs: Inputs) -> Leaves:
        with self._naming_the_point(inputs, None, 0):
            return self.programs[0](inputs)

    def advance(self, lookup: Any, inputs: Inputs, state: Leaves, stops: Any, room: Any) -> Advance:
        with self._naming_the_point(inputs, state, stops[-1]):
            return self._advance(inputs, state, stops, room)

    def _advance(self, inputs: Inputs, state: Leaves, stops: Any, room: Any) -> Advance:
        inputs = self._with_stops(inputs, stops, room)
        moved, records, (members, done), stages = self.programs[-1](inputs, state)
        state = [moved.get(place, leaf) for place, leaf in enumerate(state)]
        records = jax.tree.map(lambda a: np.asarray(a)[:, : len(stops)].copy(), records)
        return Advance(state, records, members, np.asarray(done), stages=stages)

    @contextlib.contextmanager
    def _naming_the_point(self, inputs: Inputs, state: Leaves | None, stop: Any) -> Iterator[None]:
        """If a solve throws on the way from `state` to `stop`, say where, and what to do."""
        try:
            yield
        except RUNTIME_ERRORS as error:
            if not was_thrown(error):
                raise
            point = self._throwing_point(jax.device_get(inputs), state, stop)
            raise type(error)(thrown_advice(error, point)) from error

    def _throwing_point(self, inputs: Inputs, leaves: Leaves | None, stop: Any) -> Any:
        def ask(solver: Solver, key: Array, state: State | None) -> Candidates:
            rows = rounds.ask(Trial(self._in_stage(solver)), state, key)
            return dataclasses.replace(rows, before=None)

        state = None
        # Calls are asynchronous, so an error of the first population may surface only now.
        if leaves is not None and not throws(jax.device_get, leaves):
            step = jax.jit(functools.partial(self._step, inputs, stop))
            goes_on = jax.jit(lambda now: self._efforts(inputs, now).min() < stop)
            state = last_sound_state(step, goes_on, self.unflatten(jax.device_get(leaves)))
        asked = jax.device_get(jax.jit(functools.partial(self._each_trial, ask))(inputs, state))
        for trial in range(self.size):
            own, rows = jax.tree.map(lambda a, trial=trial: a[trial], (inputs.own, asked))
            evaluator = self._tree.solver(Inputs(inputs.shared, own)).evaluator
            point = throwing_point(evaluator, rows.x, rows.keys)
            if point is not None:
                return point
        return None

    def _with_stops(self, inputs: Inputs, stops: Any, room: Any) -> Inputs:
        """One more shared array: the stops, whether blocks are wanted, and the number of stops."""
        padded = np.zeros(self.recording.capacity + 2, int_dtype())
        padded[: len(stops)] = stops
        padded[-2] = room >= BLOCK
        padded[-1] = len(stops)
        return Inputs([*inputs.shared, padded], inputs.own)

    def _traced_start(self, inputs: Inputs) -> Leaves:
        def first(own: Leaves) -> State:
            return self._each_trial(
                lambda solver, key: _next_state(self._in_stage(solver), key),
                Inputs(inputs.shared, own),
            )

        lanes = self._lanes(inputs)
        states = first(inputs.own) if lanes is None else in_blocks(first, inputs.own, lanes)
        leaves, self._structure = jax.tree.flatten(states)
        return leaves

    def _traced_advance(self, inputs: Inputs, leaves: Leaves) -> Any:
        (*shared, stops) = inputs.shared
        state = self.unflatten(leaves)
        inputs = Inputs(shared, inputs.own)
        observe = functools.partial(jax.jit(self._observe, inline=True), inputs)  # traced once
        waits_cheaply = backend() in ("cpu", PLAIN) or self._lanes(inputs)
        loop = self._stop_by_stop if waits_cheaply else self._in_blocks
        state, records = loop(inputs, stops, observe, state)
        leaves = jax.tree.leaves(state)
        # Each array that a program returns has a fixed cost.
        moved = {place: leaves[place] for place in self._moving_places(inputs)}
        return moved, records, self._ending(inputs, state), self._next_stages(inputs, state)

    def _moving_places(self, inputs: Inputs) -> list[int]:
        """Of the state's leaves that this program changes."""
        places = self.unflatten([*range(self._structure.num_leaves)])
        if self._stage is not None:
            search = _staged(self._tree.solver(inputs)).moving_part(places.search, self._stage)
            places = dataclasses.replace(places, search=search)
        return jax.tree.leaves(places)

    def _lanes(self, inputs: Inputs) -> int | None:
        is_batch = self.lanes and inputs.own[0].ndim > 1
        return self.lanes[self._stage or 0] if is_batch else None

    def _next_stages(self, inputs: Inputs, state: State) -> Array | None:
        return None if self._stage is None else self._each_trial(_next_stage, inputs, state)

    def _in_stage(self, solver: Solver) -> Solver:
        if self.lanes and solver.gradient_method == "forward":
            has_loops = looped_operations(solver.evaluator)  # whose every step would be stored
            solver = solver if has_loops else solver.holding(gradient_method=LINEARISED)
        return solver.holding(task=dataclasses.replace(solver.task, stage=self._stage))

    def _efforts(self, inputs: Inputs, state: State) -> Array:
        """`never()` for the trials that this program does not move."""
        waits = state.done
        if self._stage is not None:
            waits |= self._next_stages(inputs, state) != self._stage
        return jnp.where(waits, never(), self._tree.solver(inputs).stop_rule.effort(state))

    def _step(self, inputs: Inputs, stop: Array, state: State) -> State:
        """Trials enter a stage at different times, so there each waits at the stop by itself."""

        def next_state(solver: Solver, key: Array, state: State, moves: Any) -> State:
            stepped = _next_state(self._in_stage(solver), key, state)
            return stepped if moves is None else select(moves, stepped, state)

        may_wait = self._stage is not None and (state.generation.ndim or backend() != "cpu")
        moves = self._efforts(inputs, state) < stop if may_wait else None
        return self._each_trial(next_state, inputs, state, moves)

    def _stop_by_stop(self, inputs: Inputs, stops: Array, observe: Any, state: State) -> Any:
        def steps_until(stop: Array, inputs: Inputs, state: State, idle: Any = None) -> State:
            def is_short(state: State) -> Array:
                efforts = self._efforts(inputs, state)
                return efforts.min() < stop if idle is None else jnp.sum(efforts >= stop) < idle

            step = functools.partial(self._step, inputs, stop)
            algorithm = self._tree.solver(inputs).algorithm
            return while_narrowing(algorithm, self._narrower, is_short, step, state)

        def to_next_stop(index: Array, carry: tuple[State, Any]) -> tuple[State, Any]:
            def steps(own: Leaves, *more: Any) -> State:
                given: Any = (stop, Inputs(inputs.shared, own), *more)
                return as_one_kernel(steps_until, *given) if self._tiny else steps_until(*given)

            def are_short(own: Leaves, state: State) -> Array:
                return self._efforts(Inputs(inputs.shared, own), state) < stop

            stop = lax.dynamic_index_in_dim(stops, index, keepdims=False)
            lanes = self._lanes(inputs)
            if lanes is None:
                state = steps(inputs.own, carry[0])
            else:
                moving = self._moving_places(inputs)
                state = in_lanes(steps, are_short, inputs.own, carry[0], moving, lanes)
            return state, _written(carry[1], observe(state), index, axis)

        axis = state.generation.ndim
        buffers = _repeated(zeros_like_result(lambda: observe(state)), len(stops) - 1, axis)
        return lax.fori_loop(0, stops[-1], to_next_stop, (state, buffers))

    def _in_blocks(self, inputs: Inputs, stops: Array, observe: Any, state: State) -> Any:
        """Every round writes a record over the last, until its stop is reached. Rounds past the
        last stop change nothing, so they can be made in blocks of a fixed count.
        """
        axis = state.generation.ndim
        count = stops[-1]
        first = observe(state)
        goals = jnp.where(jnp.arange(len(stops) - 1) < count, stops[:-1], never())
        packing = Packing(first, axis)

        def reached(state: State) -> Array:
            return jnp.sum(goals <= self._efforts(inputs, state).min(), dtype=count.dtype)

        @jax.jit
        def one_round(carry: Any) -> Any:
            state, buffers, index = carry
            slot = jnp.minimum(index, count)
            state = select(index < count, self._step(inputs, take(goals, slot), state), state)
            return (
                state,
                _written(buffers, packing.packed(observe(state)), slot, axis),
                reached(state),
            )

        carry = lax.while_loop(
            lambda carry: (carry[2] < count) & (stops[-2] > 0),
            lambda carry: lax.fori_loop(0, BLOCK, lambda _, now: one_round(now), carry),
            (state, _repeated(packing.packed(first), len(goals), axis), reached(state)),
        )
        state, buffers, _ = lax.while_loop(lambda now: now[2] < count, one_round, carry)
        # A round that passed several stops wrote at the first, and the others hold `first` still.
        records = packing.unpacked(buffers)
        moved = [records[name] != first[name][..., None] for name in ("generation", "evaluations")]
        written = jnp.stack(moved).reshape(-1, len(goals)).any(axis=0)
        sources = lax.cummax(jnp.where(written, jnp.arange(len(goals)), 0))
        return state, jax.tree.map(lambda a: a.take(sources, axis), records)


def _repeated(record: Any, count: int, axis: int) -> Any:
    return jax.tree.map(lambda a: jnp.expand_dims(a, axis).repeat(count, axis), record)


def _written(buffers: Any, record: Any, index: Array, axis: int) -> Any:
    put = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=axis)
    return jax.tree.map(put, buffers, record)

"""The engine for functions that JAX can trace: whole chunks of generations in one call."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core import round as rounds
from ...core.errors import InputError
from ...core.kernels import PLAIN, backend, int_dtype, select, zeros_like_result
from ...core.solver import Solver
from ...core.state import State
from ...core.stopping import never
from ...core.trial import Trial
from ..trials import Inputs
from .compiling import SPLIT_KERNELS, as_one_kernel
from .engine import Advance, Engine, Leaves, Shape
from .narrowing import while_narrowing
from .packing import Packing

BLOCK = 128
"""Rounds that a GPU makes between two tests of its loop, at each of which it waits for the host."""


def _next_state(solver: Solver, key: Array, state: State | None = None) -> State:
    stepped = rounds.advance(Trial(solver), state, key)[0]
    old, new = (
        {
            jax.tree_util.keystr(path): f"{a.dtype}{list(a.shape)}"
            for path, a in jax.tree.leaves_with_path(own.search)
        }
        for own in (state or stepped, stepped)
    )
    if changed := sorted(path for path in old | new if old.get(path) != new.get(path)):
        raise InputError(
            f"{solver.algorithm.label()} must keep its state's shapes and types, but state"
            f"{changed[0]} is {old.get(changed[0])} after init and {new.get(changed[0])} after tell"
        )
    return stepped


class CompiledEngine(Engine):
    """On one device, or sharded over several. With `one_core`, every core has a batch."""

    def __init__(
        self, shape: Shape, solver: Solver, inputs: Inputs, one_core: bool, narrower: Any = ()
    ) -> None:
        super().__init__(shape, solver)
        algorithm, task, self._narrower = solver.algorithm, solver.task, narrower
        single_point = 1 in (algorithm.generation_size(task), algorithm.fewest_rows(task))
        self._tiny = single_point and backend() == "cpu" and self._skipped and not self._mesh
        inputs = Inputs(self.place(inputs.shared, by_trial=False), self.place(inputs.own))
        start = self._program(self._traced_start, inputs)
        advance = self._program(
            self._traced_advance,
            self._with_stops(inputs, [], 0),
            start.output_shapes,
            skip=(SPLIT_KERNELS,) * one_core,
        )
        self.programs, self.state_shapes = [start, advance], self.unflatten(start.output_shapes)
        self.record_shapes = jax.tree.map(
            lambda s: jax.ShapeDtypeStruct((s.shape[0], *s.shape[2:]), s.dtype),
            advance.output_shapes[1],
        )

    def start(self, lookup: Any, inputs: Inputs) -> Leaves:
        return self.programs[0](inputs)

    def advance(self, lookup: Any, inputs: Inputs, state: Leaves, stops: Any, room: Any) -> Advance:
        state, records, ending = self.programs[1](self._with_stops(inputs, stops, room), state)
        records = jax.tree.map(lambda a: np.asarray(a)[:, : len(stops)].copy(), records)
        return Advance(state, records, ending[0], np.asarray(ending[1]))

    def _with_stops(self, inputs: Inputs, stops: Any, room: Any) -> Inputs:
        """One more shared array: the stops, whether blocks are wanted, and the number of stops."""
        padded = np.zeros(self.recording.capacity + 2, int_dtype())
        padded[: len(stops)], padded[-2:] = stops, (room >= BLOCK, len(stops))
        return Inputs([*inputs.shared, padded], inputs.own)

    def _traced_start(self, inputs: Inputs) -> Leaves:
        leaves, self._structure = jax.tree.flatten(self._each_trial(_next_state, inputs))
        return leaves

    def _traced_advance(self, inputs: Inputs, leaves: Leaves) -> Any:
        (*shared, stops), state = inputs.shared, self.unflatten(leaves)
        inputs = Inputs(shared, inputs.own)
        observe = functools.partial(jax.jit(self._observe, inline=True), inputs)  # traced once
        loop = self._stop_by_stop if backend() in ("cpu", PLAIN) else self._in_blocks
        state, records = loop(inputs, stops, observe, state)
        return jax.tree.leaves(state), records, self._ending(inputs, state)

    def _least_effort(self, inputs: Inputs, state: State) -> Array:
        """Of the trials that are running."""
        return jnp.where(
            state.done, never(), self._tree.solver(inputs).stop_rule.effort(state)
        ).min()

    def _stop_by_stop(self, inputs: Inputs, stops: Array, observe: Any, state: State) -> Any:
        def steps_until(stop: Array, inputs: Inputs, state: State) -> State:
            def is_short(state: State) -> Array:
                return self._least_effort(inputs, state) < stop

            step = functools.partial(self._each_trial, _next_state, inputs)
            algorithm = self._tree.solver(inputs).algorithm
            return while_narrowing(algorithm, self._narrower, is_short, step, state)

        def to_next_stop(index: Array, carry: tuple[State, Any]) -> tuple[State, Any]:
            given = (lax.dynamic_index_in_dim(stops, index, keepdims=False), inputs, carry[0])
            state = as_one_kernel(steps_until, *given) if self._tiny else steps_until(*given)
            return state, _written(carry[1], observe(state), index, axis)

        axis = state.generation.ndim
        buffers = _repeated(zeros_like_result(lambda: observe(state)), len(stops) - 1, axis)
        return lax.fori_loop(0, stops[-1], to_next_stop, (state, buffers))

    def _in_blocks(self, inputs: Inputs, stops: Array, observe: Any, state: State) -> Any:
        """Every round writes a record over the last, until its stop is reached. Rounds past the
        last stop change nothing, so they can be made in blocks of a fixed count.
        """
        axis, count, first = state.generation.ndim, stops[-1], observe(state)
        goals = jnp.where(jnp.arange(len(stops) - 1) < count, stops[:-1], never())
        packing = Packing(first, axis)

        def reached(state: State) -> Array:
            return jnp.sum(goals <= self._least_effort(inputs, state), dtype=count.dtype)

        @jax.jit
        def one_round(carry: Any) -> Any:
            state, buffers, index = carry
            state = select(index < count, self._each_trial(_next_state, inputs, state), state)
            slot = jnp.minimum(index, count)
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

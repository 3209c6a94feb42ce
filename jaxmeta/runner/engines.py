"""Advancing one batch of trials, by default in a compiled loop."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..core import generation
from ..core.errors import InputError
from ..core.kernels import PLAIN, backend, int_dtype, select
from ..core.solver import Solver
from ..core.state import State
from .compiling import SPLIT_KERNELS, TREE_SUMS, Program, as_one_kernel
from .narrowing import while_narrowing
from .recording import Recording, Ticks, observe

Leaves = list[Any]
BLOCK = 128
"""Rounds that a GPU makes between two tests of its loop, at each of which it waits for the host."""


class Inputs(NamedTuple):
    """A batch's arguments as flat lists, which cross into compiled code the fastest."""

    shared: Leaves
    """The problem's data, the budget and x0."""
    by_trial: Leaves
    """For each trial: its key, then each numeric setting."""


class Advance(NamedTuple):
    """A batch after a chunk of generations."""

    state: Leaves
    records: dict[str, Any]
    """On the host, (trials, stops, ...)."""
    members: Any
    """The population in the user's terms, if there are several objectives."""
    done: np.ndarray
    """For each trial."""
    error: BaseException | None = None
    """What cut the chunk short, to be raised once its whole generations are kept."""


def shared_leaves(solver: Solver) -> tuple[Leaves, Any]:
    """The leaves that all trials share, and their structure."""
    traced = solver.evaluator.without_host_functions()
    return jax.tree.flatten(solver.holding(evaluator=traced, algorithm=None))


class Engine(abc.ABC):
    """The compiled programs for one shape of solver and batch. It holds no run's values."""

    state_shapes: State
    record_shapes: dict[str, Any]
    programs: list[Program]
    _structure: Any

    def __init__(self, solver: Solver, size: int, recording: Recording, devices: tuple[Any, ...]):
        self.size, self.recording, self.devices = size, recording, devices
        self._ticks = Ticks.of(solver)
        long_sums = any(trace.has_long_sums for trace in solver.evaluator.traces.values())
        self._skipped = () if long_sums else (TREE_SUMS,)
        self._solver_structure = shared_leaves(solver)[1]
        self._algorithm_structure: Any = jax.tree.structure(solver.algorithm)

    def __getstate__(self) -> dict[str, Any]:
        """What it needs to run, without what only served to trace."""
        return vars(self) | dict.fromkeys(("devices", "_solver_structure", "_algorithm_structure"))

    @abc.abstractmethod
    def start(self, host: Any, inputs: Inputs) -> Leaves:
        """The states after the first population."""

    @abc.abstractmethod
    def advance(self, host: Any, inputs: Inputs, state: Leaves, stops: Any, room: int) -> Advance:
        """Step until the clock reads each of `stops` in turn, and take a record there.

        `room` is how many ticks there would be time for.
        """

    def place(self, leaves: Leaves, *, by_trial: bool = True) -> Leaves:
        """Host arrays, put where the programs expect them."""
        return jax.device_put(leaves)

    def unflatten(self, state: Leaves) -> State:
        """The states that a flat list holds."""
        return self._structure.unflatten(state)

    def _each_trial(self, function: Callable[..., Any], inputs: Inputs, *batched: Any) -> Any:
        """`function(solver, key, *one_trial)` for every trial of the batch."""

        def one(own: Leaves, *arguments: Any) -> Any:
            algorithm = self._algorithm_structure.unflatten(own[1:])
            solver = self._solver_structure.unflatten(inputs.shared).holding(algorithm=algorithm)
            return function(solver, own[0], *arguments)

        if inputs.by_trial[0].ndim == 1:
            return one(inputs.by_trial, *batched)
        return jax.vmap(one)(inputs.by_trial, *batched)

    def _readings(self, inputs: Inputs, state: State) -> Array:
        """Each trial's clock, or the largest integer if it is done."""
        by_generations = self._solver_structure.unflatten(inputs.shared).budget.by_generations
        ticks = self._ticks._replace(by_generations=by_generations)
        reading = ticks.read(state.generation, state.evaluations)
        return jnp.where(state.done, np.iinfo(reading.dtype).max, reading)

    def _observe(self, inputs: Inputs, state: State) -> dict[str, Any]:
        extras = self.recording.extras
        return self._each_trial(lambda solver, _, s: observe(solver, s, extras), inputs, state)

    def _ending(self, inputs: Inputs, state: State) -> Any:
        def members(solver: Solver, _: Array, state: State) -> Any:
            return solver.answers(state) if solver.task.objectives > 1 else None

        return self._each_trial(members, inputs, state), state.done


def _checked_step(solver: Solver, key: Array, state: State) -> State:
    stepped = generation.advance(solver, state, key)[0]
    _require_same_shapes(solver, state, stepped)
    return stepped


def _require_same_shapes(solver: Solver, before: State, after: State) -> None:
    old, new = (
        {
            jax.tree_util.keystr(p): f"{a.dtype}{list(a.shape)}"
            for p, a in jax.tree.leaves_with_path(s)
        }
        for s in (before.search, after.search)
    )
    if changed := sorted(path for path in old | new if old.get(path) != new.get(path)):
        raise InputError(
            f"{solver.algorithm.label()} must keep its state's shapes and types, but state"
            f"{changed[0]} is {old.get(changed[0])} after init and {new.get(changed[0])} after tell"
        )


class CompiledEngine(Engine):
    """Whole chunks of generations in one call, on one device or sharded over several."""

    def __init__(
        self,
        solver: Solver,
        inputs: Inputs,
        recording: Recording,
        devices: Any,
        one_core: bool,
        narrower: tuple[int, ...] = (),
    ) -> None:
        super().__init__(solver, len(inputs.by_trial[0]), recording, devices)
        algorithm, task = solver.algorithm, solver.task
        single_point = 1 in (algorithm.generation_size(task), algorithm.fewest_rows(task))
        self._tiny = single_point and backend() == "cpu" and len(devices) == 1
        self._tiny &= TREE_SUMS in self._skipped
        self._narrower = narrower
        self._ticks_in_a_block = BLOCK * algorithm.generation_size(task) // self._ticks.each
        self._mesh = Mesh(np.array(devices), ("trials",)) if len(devices) > 1 else None
        inputs = Inputs(self.place(inputs.shared, by_trial=False), self.place(inputs.by_trial))
        self._start = Program(self._spread(self._traced_start), *inputs, skipped=self._skipped)
        stops = np.zeros(recording.capacity + 2, int_dtype())
        self._advance = Program(
            self._spread(self._traced_advance),
            [*inputs.shared, stops],
            (inputs.by_trial, self._start.output_shapes),
            skipped=self._skipped + (SPLIT_KERNELS,) * one_core,
        )
        self.state_shapes = self._structure.unflatten(self._start.output_shapes)
        self.record_shapes = jax.tree.map(
            lambda s: jax.ShapeDtypeStruct((s.shape[0], *s.shape[2:]), s.dtype),
            self._advance.output_shapes[1],
        )
        self.programs = [self._start, self._advance]

    def place(self, leaves: Leaves, *, by_trial: bool = True) -> Leaves:
        if self._mesh is None:
            return jax.device_put(leaves)
        spec = PartitionSpec("trials") if by_trial else PartitionSpec()
        return jax.device_put(leaves, NamedSharding(self._mesh, spec))

    def start(self, host: Any, inputs: Inputs) -> Leaves:
        return self._start(inputs.shared, inputs.by_trial)

    def advance(self, host: Any, inputs: Inputs, state: Leaves, stops: Any, room: int) -> Advance:
        padded = np.zeros(self.recording.capacity + 2, int_dtype())
        padded[: len(stops)], padded[-2:] = stops, (room >= self._ticks_in_a_block, len(stops))
        state, records, (members, done) = self._advance(
            [*inputs.shared, padded], (inputs.by_trial, state)
        )
        records = jax.tree.map(lambda a: np.asarray(a)[:, : len(stops)].copy(), records)
        return Advance(state, records, members, np.asarray(done))

    def _spread(self, function: Callable[[Leaves, Any], Any]) -> Callable[[Leaves, Any], Any]:
        """`function(shared, by_trial)` on each device's share of the batch."""

        def on_device(shared: Leaves, by_trial: Any) -> Any:
            if self.size > len(self.devices):
                return function(shared, by_trial)
            # A lone trial runs without vmap, whose gathers and scatters are slower.
            result = function(shared, jax.tree.map(lambda a: a[0], by_trial))
            return jax.tree.map(lambda a: a[None], result)

        if self._mesh is None:
            return on_device
        # Each device loops on its own: trials share nothing, so nothing is communicated.
        trials = PartitionSpec("trials")
        specs: dict[str, Any] = {"in_specs": (PartitionSpec(), trials), "out_specs": trials}
        return jax.shard_map(on_device, mesh=self._mesh, check_vma=False, **specs)

    def _traced_start(self, shared: Leaves, by_trial: Leaves) -> Leaves:
        state = self._each_trial(
            lambda solver, key: generation.advance(solver, None, key)[0], Inputs(shared, by_trial)
        )
        leaves, self._structure = jax.tree.flatten(state)
        return leaves

    def _traced_advance(self, shared: Leaves, by_trial: tuple[Leaves, Leaves]) -> Any:
        """The last of `shared` holds the stops, then whether blocks are wanted, then how many."""
        *shared, stops = shared
        inputs, state = Inputs(shared, by_trial[0]), self._structure.unflatten(by_trial[1])
        axis, observe_batch = state.generation.ndim, jax.jit(self._observe, inline=True)

        def recorded(buffers: Any, index: Array, state: State) -> Any:
            put = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=axis)
            return jax.tree.map(put, buffers, observe_batch(inputs, state))

        buffers = jax.tree.map(
            lambda s: jnp.zeros((*s.shape[:axis], len(stops) - 1, *s.shape[axis:]), s.dtype),
            observe_batch.eval_shape(inputs, state),
        )
        loop = self._stop_by_stop if backend() in ("cpu", PLAIN) else self._in_blocks
        state, records = loop(inputs, stops, recorded, state, buffers)
        return jax.tree.leaves(state), records, self._ending(inputs, state)

    def _is_short_of(self, stop: Array, inputs: Inputs) -> Callable[[State], Array]:
        """Whether any trial has yet to reach `stop`, or each of several stops."""
        # The tick as a count, so that a loop's own test is a single comparison.
        by_generations = self._solver_structure.unflatten(inputs.shared).budget.by_generations
        spent = (stop > 0) * (self._ticks.first + stop * self._ticks.each)
        count = jnp.where(by_generations, stop, spent)

        def is_short(state: State) -> Array:
            made = jnp.where(by_generations, state.generation, state.evaluations)
            if not count.ndim:
                return jnp.any(~state.done & (made < count))
            return jnp.any(~state.done & (made < count[:, None]), axis=1)

        return is_short

    def _stop_by_stop(self, inputs: Inputs, stops: Array, recorded: Any, *carry: Any) -> Any:
        def steps_until(stop: Array, inputs: Inputs, state: State) -> State:
            step = functools.partial(self._each_trial, _checked_step, inputs)
            algorithm = self._algorithm_structure.unflatten(inputs.by_trial[1:])
            is_short = self._is_short_of(stop, inputs)
            return while_narrowing(algorithm, self._narrower, is_short, step, state)

        def to_next_stop(index: Array, carry: tuple[State, Any]) -> tuple[State, Any]:
            given = (stops[index], inputs, carry[0])
            state = as_one_kernel(steps_until, *given) if self._tiny else steps_until(*given)
            return state, recorded(carry[1], index, state)

        return lax.fori_loop(0, stops[-1], to_next_stop, carry)

    def _in_blocks(
        self, inputs: Inputs, stops: Array, recorded: Any, state: State, buffers: Any
    ) -> Any:
        """Every round writes a record over the last, until its stop is reached. Rounds past the
        last stop change nothing, so they can be made in blocks of a fixed count.
        """
        places, count = jnp.arange(len(stops) - 1), stops[-1]
        is_short = self._is_short_of(stops[:-1], inputs)

        @jax.jit
        def one_round(carry: Any) -> Any:
            state, buffers, index, sources = carry
            stepped = self._each_trial(_checked_step, inputs, state)
            state = select((index < count) & is_short(state)[index], stepped, state)
            reached = jnp.sum(~is_short(state) & (places < count), dtype=index.dtype)
            sources = jnp.where(places >= index, index, sources)
            return state, recorded(buffers, index, state), reached, sources

        carry = lax.while_loop(
            lambda carry: (carry[2] < count) & (stops[-2] > 0),
            lambda carry: lax.fori_loop(0, BLOCK, lambda _, now: one_round(now), carry),
            (state, buffers, jnp.zeros_like(count), jnp.zeros_like(stops[:-1])),
        )
        state, buffers, _, sources = lax.while_loop(lambda now: now[2] < count, one_round, carry)
        return state, jax.tree.map(lambda a: a.take(sources, state.generation.ndim), buffers)

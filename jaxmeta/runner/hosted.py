"""Advancing a batch from the host, which calls external functions and keeps every evaluation."""

import dataclasses
import math
from concurrent import futures
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import generation
from ..core.generation import Receipt
from ..core.kernels import float_dtype
from ..core.precision import RoundingWatch
from ..core.solver import Solver
from ..core.state import State
from .compiling import Program
from .engines import Advance, Engine, Inputs, Leaves
from .logbook import Logbook, remembers
from .recording import Recording


class Host:
    """One batch's view of the run's logbook. Its trials past the first `real` are copies."""

    def __init__(self, logbook: Logbook, solver: Solver, first: int, real: int) -> None:
        self.logbook, self.trials, self.budget = logbook, range(first, first + real), solver.budget
        self.under_way: dict[futures.Future[None], np.ndarray] = {}
        """For a steady algorithm: each call, and its place in the log."""
        self.threads = futures.ThreadPoolExecutor(logbook.width)
        self._affords = remembers(solver) and not solver.budget.by_generations
        self._variables, self._watch = solver.task.layout.variables, RoundingWatch()

    def unpacked(self, asked: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The codes, the traced values and the active flags that `_packed` holds."""
        return asked[..., : self._variables], asked[..., self._variables : -1], asked[..., -1] > 0

    def answer(self, asked: np.ndarray, keys: np.ndarray, spent: Any, first: bool) -> np.ndarray:
        """For each trial and row: its values, and whether it is active, free, and the last."""
        codes, traced, active = self.unpacked(asked)
        places, free = np.full(active.shape, -1), np.ones(active.shape, bool)
        for i, trial in enumerate(self.trials):
            seeds = self.logbook.seeds(trial, codes[i]) if first else {}
            active[i, list(seeds)] = False
            room = self.budget.evaluations - spent[i] if self._affords else math.inf
            claim = self.logbook.claim(trial, codes[i], traced[i], active[i], spent[i], room)
            places[i], free[i, claim.paid] = claim.places, False
            places[i, list(seeds)] = list(seeds.values())
        self.logbook.complete(places[~free], keys[~free])
        told = self.told(places, free, traced.shape[-1])
        self.logbook.trim()
        return told

    def told(self, places: np.ndarray, free: np.ndarray, functions: int) -> np.ndarray:
        """What `answer` returns, for these rows of the log."""
        told, found = np.zeros((*places.shape, functions + 3), float_dtype()), places >= 0
        values = self.logbook.rows(places[found])["values"]
        told[found, :-3] = self._watch.narrowed(values, told.dtype)
        told[..., -3], told[..., -2] = found, free
        told[: len(self.trials), 0, -1] = [self.logbook.is_used_up(t) for t in self.trials]
        told[len(self.trials) :] = told[len(self.trials) - 1]
        return told


class Position(NamedTuple):
    """A batch's states, and on the host, by trial, their readings, evaluations and generations."""

    state: Any
    counts: np.ndarray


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
        self._first = self._generation_programs(inputs, None)
        state = self._first[1].output_shapes[0]
        self.state_shapes = self._structure.unflatten(state)
        self._next = self._next_programs(solver, inputs, state)

        def report(inputs: Inputs, state: Leaves) -> Any:
            states = self.unflatten(state)
            return self._observe(inputs, states), *self._ending(inputs, states)

        self._report = self._program(report, inputs, state)
        self.record_shapes = self._report.output_shapes[0]
        self.programs = [*self._first, *self._next, self._report]

    def _program(self, function: Any, inputs: Inputs, *by_trial: Any) -> Program:
        if self.size > 1:
            return Program(function, inputs, *by_trial)

        def alone(inputs: Inputs, *by_trial: Any) -> Any:  # without vmap, which is slower
            own, *rest = jax.tree.map(lambda a: a[0], (inputs.by_trial, *by_trial))
            return jax.tree.map(lambda a: a[None], function(Inputs(inputs.shared, own), *rest))

        return Program(alone, inputs, *by_trial)

    def _next_programs(self, solver: Solver, inputs: Inputs, state: Any) -> Any:
        return self._generation_programs(inputs, state)

    def _generation_programs(self, inputs: Inputs, state: Any) -> tuple[Program, Program]:
        structures: list[Any] = []

        def ask(inputs: Inputs, state: Leaves | None) -> Any:
            def one(solver: Solver, key: Array, state: State | None) -> Any:
                asked = generation.begin(solver, state, key, afford_now=self._affords)
                return asked, _packed(solver, asked)

            states = None if state is None else self.unflatten(state)
            asked, packed = self._each_trial(one, inputs, states)
            leaves, structure = jax.tree.flatten(asked)
            structures.append(structure)
            return leaves, packed, asked.keys

        def tell(inputs: Inputs, asked: Leaves, told: Array) -> Any:
            states = self._each_trial(
                lambda solver, _, *given: _finished(solver, *given),
                *(inputs, structures[0].unflatten(asked), told),
            )
            return self._position(inputs, states)

        asking = self._program(ask, inputs, state)
        asked, packed, _ = asking.output_shapes
        return asking, self._program(tell, inputs, asked, self._nothing(packed.shape[1]))

    def _nothing(self, rows: int) -> np.ndarray:
        return np.zeros((self.size, rows, self._functions + 3), float_dtype())

    def _position(self, inputs: Inputs, states: State) -> tuple[Leaves, Array]:
        leaves, self._structure = jax.tree.flatten(states)
        counts = (self._readings(inputs, states), states.evaluations, states.generation)
        return leaves, jnp.stack(counts, axis=-1)

    def _generation(self, programs: Any, host: Host, inputs: Inputs, now: Position) -> Position:
        asked, packed, keys = programs[0](inputs, now.state)
        spent, first = now.counts[:, 1], now.state is None
        told = host.answer(np.asarray(packed), np.asarray(keys), spent, first)
        state, counts = programs[1](inputs, asked, told)
        return Position(state, np.asarray(counts))

    def _step(self, host: Host, inputs: Inputs, now: Position) -> Position:
        return self._generation(self._next, host, inputs, now)

    def start(self, host: Host, inputs: Inputs) -> Leaves:
        nowhere = Position(None, np.zeros((self.size, 3), int))
        return self._generation(self._first, host, inputs, nowhere).state

    def unstarted(self, inputs: Inputs) -> Leaves:
        """States that have seen no point, to stand in a result until the first population ends."""
        asked, packed, _ = self._first[0](inputs, None)
        return self._first[1](inputs, asked, self._nothing(packed.shape[1]))[0]

    def advance(self, host: Any, inputs: Inputs, state: Leaves, stops: Any, room: int) -> Advance:
        counters = jax.device_get(dataclasses.replace(self.unflatten(state), search=None))
        ticks = self._ticks._replace(by_generations=host.budget.by_generations)
        readings = ticks.read(counters.generation, counters.evaluations)
        readings = np.where(counters.done, np.iinfo(readings.dtype).max, readings)
        now = Position(state, np.stack([readings, counters.evaluations, counters.generation], -1))
        records, error = [], None
        for stop in stops:
            try:
                while now.counts[:, 0].min() < stop:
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

            return self._each_trial(one, inputs, self.unflatten(state), others)

        def tell(inputs: Inputs, state: Leaves, codes: Array, told: Array) -> Any:
            def one(solver: Solver, key: Array, state: State, codes: Array, told: Array) -> State:
                return _finished(solver, generation.given(solver, state, key, codes), told)

            states = self._each_trial(one, inputs, self.unflatten(state), codes, told)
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
                return self._told(host, inputs, now, place, not is_new)
            under_way[host.threads.submit(logbook.complete, place, keys)] = place
        ended = futures.wait(under_way, return_when=futures.FIRST_COMPLETED).done
        call = next(call for call in under_way if call in ended)
        call.result()
        return self._told(host, inputs, now, under_way.pop(call), False)

    def _proposed(self, host: Host, inputs: Inputs, state: Leaves) -> tuple[np.ndarray, bool, Any]:
        logbook, others, trial = host.logbook, self._others.copy(), host.trials[0]
        for row, place in enumerate(host.under_way.values()):
            others[0, row] = logbook.rows(place)["codes"]
        packed, keys = (np.asarray(array)[0] for array in self._next[0](inputs, state, others))
        codes, traced, _ = host.unpacked(packed)
        if (stray := logbook.stray(trial, codes)) is not None:
            codes = stray["codes"]
        claim = logbook.claim(trial, codes, traced, [True], None, 1)
        return np.array(claim.places), bool(claim.paid), keys

    def _told(self, host: Host, inputs: Inputs, now: Position, place: Any, free: bool) -> Position:
        if not free:
            host.logbook.count(place, now.counts[0, 1])
        told = host.told(place[None], np.array([[free]]), self._functions)
        told[0, 0, -1] *= not host.under_way
        codes = host.logbook.rows(place)["codes"][None].astype(float_dtype())
        state, counts = self._next[1](inputs, now.state, codes, told)
        return Position(state, np.asarray(counts))

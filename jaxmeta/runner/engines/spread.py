"""The engine for one trial of a costly function: each core evaluates a part of the population.

XLA spreads a large kernel over the cores by itself, but it never runs two loops at once.
"""

import functools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core import round as rounds
from ...core.solver import Solver
from ...core.state import Candidates, State
from ...core.trial import Trial
from ...files import machine
from ...problem.values import NOTHING_KNOWN
from ...problem.work import looped_operations
from ..trials import Inputs
from .compiled import CompiledEngine
from .compiling import SPLIT_KERNELS, Program, in_this_context
from .engine import Advance, Leaves

_WORTH_A_CALL = 3 * 10**7
"""The numbers that one part must compute in loops: a few milliseconds."""
_FREE_NUMBERS = 256
"""An operation on fewer takes the time of its launch, so half of them would take as long."""


def parts_for(solver: Solver, idle_cores: int) -> int:
    """Into how many parts to cut a population; 1 where the calls would cost more than they save."""
    algorithm = solver.algorithm
    task = solver.task
    rows = max(algorithm.population_size(task), algorithm.generation_size(task))
    may_cut = idle_cores > 1 and solver.evaluator.with_aux is None  # the parts return no aux
    operations = looped_operations(solver.evaluator) if may_cut else []
    for parts in range(min(idle_cores, rows), 1, -1):
        work = (times * max(size * rows // parts - _FREE_NUMBERS, 0) for times, size in operations)
        if sum(work) >= _WORTH_A_CALL:
            return parts
    return 1


class SpreadEngine(CompiledEngine):
    """Makes each round from the host, in three calls, of which the second is made for each part."""

    _threads = ThreadPoolExecutor(machine.cores(), thread_name_prefix="jaxmeta-evaluate")

    def _stepping_programs(self, solver: Solver, inputs: Inputs, state: Any, parts: Any) -> Any:
        shapes: list[Any] = []

        def ask(inputs: Inputs, state: Leaves) -> Any:
            rows = self._each_trial(self._asked, inputs, self.unflatten(state))
            leaves, structure = jax.tree.flatten(rows)
            shapes.append(structure)
            return leaves, (rows.x, rows.active, rows.keys)

        def evaluate(inputs: Inputs, points: Any, start: Array) -> Array:
            part = functools.partial(
                lax.dynamic_slice_in_dim, start_index=start, slice_size=self._block
            )
            x, active, keys = jax.tree.map(part, points)
            evaluator = self._tree.solver(inputs).evaluator
            return jnp.concatenate(evaluator.evaluate(x, active, keys, NOTHING_KNOWN), axis=1)

        def tell(inputs: Inputs, rows: Leaves, values: Array) -> Any:
            state = self._each_trial(self._told, inputs, shapes[0].unflatten(rows), values)
            return jax.tree.leaves(state), self._efforts(inputs, state)

        def report(inputs: Inputs, leaves: Leaves) -> Any:
            state = self.unflatten(leaves)
            ending = self._ending(inputs, state), self._next_stages(inputs, state)
            return self._efforts(inputs, state), self._observe(inputs, state), *ending

        asking = self._program(ask, inputs, state)
        task = self._in_stage(solver).task
        rows, points = asking.output_shapes
        size = points[1].shape[1]
        self._block = min(solver.algorithm.fewest_rows(task) or size, math.ceil(size / parts))
        self._blank = np.zeros((1, size, sum(solver.evaluator.widths)), task.dtype)
        reporting = self._program(report, inputs, state)
        self.record_shapes = reporting.output_shapes[1]
        return [
            asking,
            self._program(evaluate, inputs, points, np.zeros(1, np.int32), skip=(SPLIT_KERNELS,)),
            self._program(tell, inputs, rows, self._blank),
            reporting,
        ]

    def _asked(self, solver: Solver, key: Array, state: State) -> Candidates:
        trial = Trial(self._in_stage(solver))
        return rounds.ask(trial, state, key, keyed=trial.evaluator.draws_keys)

    def _told(self, solver: Solver, _: Array, rows: Candidates, values: Array) -> State:
        return rounds.finish(Trial(self._in_stage(solver)), rows, solver.evaluator.split(values))[0]

    def _advance(self, inputs: Inputs, state: Leaves, stops: Any, room: Any) -> Advance:
        ask, evaluate, tell, report = self.programs[-4:]
        inputs = jax.device_put(inputs)
        records = []
        effort, record, ending, stages = report(inputs, state)
        for stop in stops:
            if is_short := np.asarray(effort)[0] < stop:
                while is_short:
                    rows, points = ask(inputs, state)
                    state, effort = tell(inputs, rows, self._values(evaluate, inputs, points))
                    is_short = np.asarray(effort)[0] < stop
                effort, record, ending, stages = report(inputs, state)
            records.append(record)
        stacked = jax.tree.map(lambda *arrays: np.stack(arrays, axis=1), *records)
        return Advance(state, stacked, ending[0], np.asarray(ending[1]), stages=stages)

    def _values(self, evaluate: Program, inputs: Inputs, points: Any) -> np.ndarray:
        """Of the parts that hold an active row. The last may overlap the one before it."""
        active = np.asarray(points[1])[0]
        values = self._blank.copy()
        block = self._block
        starts = np.minimum(np.unique(active.nonzero()[0] // block) * block, len(active) - block)

        def part(start: int) -> np.ndarray:
            return np.asarray(evaluate(inputs, points, np.array([start], np.int32)))

        each: Any = map if evaluate.runs_alone else self._threads.map
        for start, found in zip(starts, each(in_this_context(part), starts), strict=True):
            values[:, start : start + block] = found
        return values

"""A search's programs, which ask for a table of points and are told its values."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....base.kernels import backend, int_dtype, select
from ....core import gradients
from ....core import round as rounds
from ....core.solver import Solver
from ....core.state import Candidates, State
from ....core.stopping import never
from ....core.trial import Trial
from ...recording import observe
from ...trials import Inputs
from ..compiling import SPLIT_KERNELS, Program
from ..engine import Advance, Engine, Leaves, Shape, require_same_shapes
from ..packing import Packing
from . import exchange
from .exchange import Asking, Reply, Request
from .loop import Caller, Chunk


class Answers(NamedTuple):
    """What a search's program must know of the functions, besides the problem's sizes."""

    draws_keys: bool
    by_differences: bool
    is_fit: bool
    aux: Any
    """The structure of the objective's second output, and the shapes and types of its leaves."""

    @classmethod
    def of(cls, solver: Solver) -> "Answers":
        evaluator = solver.evaluator
        leaves, structure = jax.tree.flatten(evaluator.with_aux and evaluator.with_aux.outputs[1])
        aux = (structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
        return cls(evaluator.draws_keys, solver.task.by_differences, evaluator.is_fit, aux)


class Pending(NamedTuple):
    """The candidates of a round whose values are being computed, less the state."""

    genes: Array
    active: Array
    keys: Array
    gradients: Array
    raw_key: Array
    moves: Array
    """Whether the trial takes part in the round."""


class ApartEngine(Engine):
    """It serves one `stage` of a staged algorithm; a later one gets its states from the `first`."""

    def __init__(
        self,
        shape: Shape,
        solver: Solver,
        inputs: Inputs,
        answers: Answers,
        one_core: bool,
        stage: int = 0,
        first: "ApartEngine | None" = None,
    ) -> None:
        super().__init__(shape, solver)
        staged = solver.algorithm.hints(solver.task).staged
        self._stage = None if staged is None else stage
        self._answers = answers
        self._skipped += (SPLIT_KERNELS,) * one_core
        self.programs = []
        self.askings: list[Asking] = []
        """That of the first population, unless this is a later stage; then that of a round."""
        if first is None:
            self._compile_start(solver, inputs)
        else:
            self._packing: Packing = first._packing
            self.state_shapes = first.state_shapes
        self._compile_round(solver, inputs)
        self.second: dict[int, ApartEngine] = {}
        if staged is not None and first is None and (second := staged.second_stage):
            self.second[second] = ApartEngine(
                shape, solver, inputs, answers, one_core, second, self
            )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_answers": None}

    def place(self, leaves: Leaves, *, by_trial: bool = True) -> Leaves:
        return jax.device_put(self._packing.packed(leaves, np) if by_trial else leaves)

    def unflatten(self, state: Leaves) -> State:
        return self._packing.unpacked([np.asarray(array) for array in state])

    def start(self, caller: Caller, inputs: Inputs) -> Leaves:
        ask, tell = self.programs[:2]
        pending, request = ask(inputs)
        return tell(inputs, pending, caller.first_reply(request))

    def advance(self, caller: Caller, inputs: Inputs, state: Leaves, stops: Any, _: Any) -> Advance:
        inputs = jax.device_put(inputs)
        chunk = Chunk(self._round, self._moving, self._records, stops, lag=_lag())
        state = chunk.run(inputs, state, self._opening, caller.functions(self._stage or 0))
        members = None if self._members is None else self._members(inputs, state)
        return Advance(state, chunk.records(), members, chunk.done, stages=chunk.stages)

    # Compiling

    def _compile_start(self, solver: Solver, inputs: Inputs) -> None:
        def ask(inputs: Inputs) -> tuple[Pending, Request]:
            _, pending, steps = self._of_trials(
                self._asked, inputs, None, jnp.ones(self.size, bool)
            )
            return pending, self._request(pending, steps)

        def tell(inputs: Inputs, pending: Pending, reply: Reply) -> Leaves:
            states = self._of_trials(self._told, inputs, None, pending, self._own(reply, pending))
            self.state_shapes = jax.eval_shape(lambda: states)
            self._packing = Packing(states, 1, labels=_stages_that_move(solver, states))
            return self._packing.packed(states)

        asking = Program(ask, inputs, skipped=self._skipped)
        pending, request = asking.output_shapes
        reply = self._expect(solver, pending, request)
        self.programs += [asking, Program(tell, inputs, pending, reply, skipped=self._skipped)]

    def _compile_round(self, solver: Solver, inputs: Inputs) -> None:
        """One call tells a round and asks for the next. If no trial `moves`, it only asks."""
        state = jax.eval_shape(self._packing.packed, self.state_shapes)
        self._moving = self._packing.places_of(lambda stages: (self._stage or 0) in stages)

        @functools.partial(jax.jit, inline=True)  # so that it is traced once
        def ask(inputs: Inputs, states: State, moves: Array) -> tuple[State, Pending, Request]:
            states, pending, steps = self._of_trials(self._asked, inputs, states, moves)
            return states, pending, self._request(pending, steps)

        moves = jax.ShapeDtypeStruct((self.size,), bool)
        _, pending, request = ask.eval_shape(inputs, self.state_shapes, moves)
        reply = self._expect(solver, pending, request)
        carrying = Packing(pending, 1)

        def one_round(
            inputs: Inputs, goal: Array, state: Leaves, carried: Leaves, reply: Reply
        ) -> Any:
            pending = carrying.unpacked(carried)
            before = self._packing.unpacked(state)
            states = self._of_trials(self._told, inputs, before, pending, self._own(reply, pending))
            record, status = self._of_trials(self._report, inputs, states)
            self.record_shapes = jax.eval_shape(lambda: record)
            self._records = Packing(record, 1)
            states, pending, request = ask(inputs, states, status[:, 0] < goal)
            packed = self._packing.packed(states)
            moved = [packed[place] for place in self._moving]
            return moved, carrying.packed(pending), request, status, self._records.packed(record)

        shapes = (jax.eval_shape(carrying.packed, pending), reply)
        self._opening = jax.tree.map(lambda own: np.zeros(own.shape, own.dtype), shapes)
        goal = np.zeros((), int_dtype())
        self._round = Program(one_round, inputs, goal, state, *shapes, skipped=self._skipped)
        self.programs.append(self._round)

        self._members = None
        if solver.task.objectives > 1 or solver.algorithm.hints(solver.task).keeps_optima:

            def members(inputs: Inputs, state: Leaves) -> Any:
                return self._ending(inputs, self._packing.unpacked(state))[0]

            self._members = self._program(members, inputs, state)
            self.programs.append(self._members)

    def _expect(self, solver: Solver, pending: Pending, request: Request) -> Reply:
        """Note what a program asks for, and return the shapes of the reply."""
        task = solver.task
        capacity = len(request.genes)
        asking = Asking(request, pending.active.size, pending.gradients.size)
        self.askings.append(asking)

        def floats(*shape: int) -> Any:
            return jax.ShapeDtypeStruct(shape, task.dtype)

        functions = task.objectives + task.constraints
        structure, leaves = self._answers.aux
        aux = [jax.ShapeDtypeStruct((capacity, *shape), dtype) for shape, dtype in leaves]
        jacobians = None
        if rows := asking.gradient_rows:
            normal = gradients.NormalEquations(
                floats(rows, task.size, task.size), floats(rows, task.size)
            )
            matrix = floats(rows, functions, task.size)
            jacobians = gradients.Jacobians(matrix, normal if self._answers.is_fit else None)
        return Reply(floats(capacity, functions), jax.tree.unflatten(structure, aux), jacobians)

    # Inside the programs

    def _of_trials(self, function: Any, inputs: Inputs, *batched: Any) -> Any:
        """`function(solver, key, *one_trial)` for every trial. A lone one runs without `vmap`."""
        if self.size > 1:
            return self._each_trial(function, inputs, *batched)
        own, *rest = jax.tree.map(lambda array: array.squeeze(0), (inputs.own, *batched))
        found = self._each_trial(function, Inputs(inputs.shared, own), *rest)
        return jax.tree.map(lambda array: array[None], found)

    def _trial(self, solver: Solver) -> Trial:
        task = dataclasses.replace(solver.task, stage=self._stage)
        return Trial(solver.holding(task=task))

    def _asked(self, solver: Solver, key: Array, state: State | None, moves: Array) -> Any:
        """The state after `ask`, the candidates, and the steps of their finite differences."""
        trial = self._trial(solver)
        rows = rounds.ask(trial, state, key, keyed=self._answers.draws_keys)
        steps = None
        if self._answers.by_differences and len(rows.gradients):
            steps = gradients.difference_steps(rows, trial.algorithm, trial.task_after(state))
        wanted = rows.gradients & moves
        pending = Pending(rows.genes, rows.active & moves, rows.keys, wanted, rows.raw_key, moves)
        return (
            state and select(moves, rows.before, state),
            jax.tree.map(jnp.asarray, pending),
            steps,
        )

    def _told(
        self, solver: Solver, _: Array, before: State | None, pending: Pending, reply: Reply
    ) -> State:
        trial = self._trial(solver)
        trial.derivatives = gradients.Given(reply.jacobians)
        genes, active, keys, wanted, raw_key, moves = pending
        rows = Candidates(None, active, keys, genes, wanted, raw_key, before)
        values = solver.evaluator.split(reply.values)
        state = rounds.finish(trial, rows, values, aux=reply.aux)[0]
        if before is None:
            return state
        require_same_shapes(solver.algorithm, before, state)
        return select(moves, state, before)

    def _report(self, solver: Solver, _: Array, state: State) -> tuple[dict[str, Any], Array]:
        """A record, and the status: its effort or `never()`, whether it is done, and its stage."""
        staged = solver.algorithm.hints(solver.task).staged
        stage: Any = 0
        waits = state.done
        if staged is not None:
            stage = staged.next_stage(state.search, Trial(solver).task_after(state))
            waits |= stage != self._stage
        effort = jnp.where(waits, never(), solver.stop_rule.effort(state))
        status = jnp.stack([effort, state.done, stage], dtype=int_dtype())
        return observe(solver, state, self.recording.extras), status

    def _request(self, pending: Pending, steps: Array | None) -> Request:
        capacity = exchange.capacity_for(pending.active.size, pending.genes.shape[-1])
        counts = [exchange.leading_count(mask) for mask in (pending.active, pending.gradients)]
        return Request(
            genes=exchange.as_table(pending.genes, capacity),
            keys=exchange.as_table(pending.keys, capacity) if self._answers.draws_keys else None,
            counts=jnp.stack(counts),
            steps=None if steps is None else exchange.as_table(steps),
        )

    def _own(self, reply: Reply, pending: Pending) -> Reply:
        """The reply's tables, with trials on the first axis."""
        values, aux = exchange.by_trial(reply[:2], *pending.active.shape)
        return Reply(values, aux, exchange.by_trial(reply.jacobians, *pending.gradients.shape))


def _stages_that_move(solver: Solver, states: State) -> list[tuple[int, ...]]:
    """For each leaf of the states, the stages that change it. Their programs return no other."""
    leaves, structure = jax.tree.flatten(states)
    staged = solver.algorithm.hints(solver.task).staged
    if staged is None:
        return [(0,)] * len(leaves)
    places = jax.tree.unflatten(structure, range(len(leaves)))
    moved = [
        jax.tree.leaves(dataclasses.replace(places, search=staged.moving_part(places.search, i)))
        for i in range(len(staged.stages))
    ]
    return [
        tuple(stage for stage, own in enumerate(moved) if place in own)
        for place in range(len(leaves))
    ]


def _lag() -> int:
    """How many rounds the host runs ahead of the last one whose status it has read."""
    return 1 if backend() == "cpu" else 16

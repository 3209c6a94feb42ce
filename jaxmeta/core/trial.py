"""The parts that a round is made with, chosen once from the problem and the algorithm."""

from dataclasses import replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ..base.errors import InputError
from ..base.kernels import int_dtype, materialize, once_on_a_cpu, select, strongly_typed
from ..base.programs import holds_users_code
from ..base.random import Random, raw_key
from ..problem.evaluator import Evaluator
from . import gradients
from .algorithm import Algorithm
from .keepers.best import Keeper
from .keepers.noisy import NoisyEstimate
from .keepers.noisy_front import NoisyFront
from .state import Candidates, State
from .stopping import StopRule
from .task import Task


class TracedSolver(Protocol):
    """What a round reads of a `Solver`."""

    task: Task
    evaluator: Evaluator
    algorithm: Algorithm
    stop_rule: StopRule
    gradient_method: str | None
    x0: Any
    region: Any

    def task_at(self, generation: Any, evaluations: Any) -> Task: ...


class Trial:
    """A solver's parts while a program is traced. It is made anew inside each program."""

    def __init__(self, solver: TracedSolver) -> None:
        self._solver = solver
        self.task = solver.task
        self.evaluator = solver.evaluator
        self.stop_rule = solver.stop_rule
        # Weakly typed settings would give a state whose types change after one step.
        self.algorithm = jax.tree.map(strongly_typed, solver.algorithm)
        self.derivatives = gradients.derivatives_by(solver.gradient_method, self.evaluator)
        self.keeper = Keeper()
        if self.task.noisy:
            each = self.algorithm.generation_size(self.task)
            kind = NoisyEstimate if self.task.objectives == 1 else NoisyFront
            self.keeper = kind(
                self.algorithm, self.stop_rule, each, self.admit, self.task.shares_keys
            )

    def task_after(self, state: State | None) -> Task:
        """The task as the algorithm sees it in the round that follows `state`."""
        if state is None:
            return self._solver.task_at(*jnp.zeros(2, int_dtype()))
        task = self._solver.task_at(state.generation + 1, state.evaluations)
        screen = self._excess if self.evaluator.screens else None
        return replace(task, staleness=state.staleness, screen=screen)

    def _excess(self, genes: Array) -> Array:
        """Each row's total violation of the traced inequalities."""
        x = jax.vmap(self.task.layout.decode)(genes)
        keys = jnp.zeros((len(genes), 2), jnp.uint32)
        return jnp.nan_to_num(
            jnp.maximum(self.evaluator.inequalities(x, keys), 0).sum(axis=1), nan=1
        )

    def moment(
        self, state: State | None, key: Array, pending: Array | None = None
    ) -> tuple[Task, Random]:
        """The task and the draws of the round that follows `state`.

        `pending` holds the codes of the points that are being evaluated, and rows of NaN.
        """
        task = self.task_after(state)
        raw = Random.unmixed(raw_key(key)).folded(task.generation)
        if state is not None and (turn := self.algorithm.turn(state.search)) is not None:
            raw = Random.unmixed(raw).folded(turn)
        if pending is not None and len(pending):
            waiting = ~jnp.isnan(pending[:, 0])
            genes = jax.vmap(task.layout.from_codes)(pending)
            task = replace(task, pending=(select(waiting, genes, genes.dtype.type(0)), waiting))
            raw = Random.unmixed(raw).folded(waiting.sum())
        return task, Random.unmixed(once_on_a_cpu(raw))

    def first_population(self, task: Task, random: Random) -> Array:
        """The algorithm's sample, with the user's start in its leading rows."""
        if task.given:
            blank = jnp.zeros((task.given, task.size), task.layout.dtype)
            task = replace(task, start=self._with_start(blank)[0])
        return self._with_start(self.algorithm.sample(task, random))

    def _with_start(self, genes: Array) -> Array:
        """The rows with `x0` in front, or else with the starts that the spaces state ."""
        if (x0 := self._solver.x0) is not None:
            starts = jax.vmap(self.task.layout.encode)(x0)
            return jnp.concatenate([starts, genes[len(starts) :]])
        if (region := self._solver.region) is None:
            return genes
        return genes.at[0].set(jnp.where(jnp.isnan(region[2]), genes[0], region[2]))

    def admit(self, genes: Array, task: Task, random: Random, clipped: bool = False) -> Array:
        """The proposed genes, clipped to the box and repaired. `clipped` says they are inside."""
        layout = task.layout
        repairs = "repair" in self.evaluator.traces
        if jnp.ndim(genes) != 2 or genes.shape[1] != layout.size:
            raise InputError(
                f"{type(self.algorithm).__name__} must propose an array of shape "
                f"(candidates, {layout.size}), got {jnp.shape(genes)}"
            )
        # Checking an ordering costs two sorts, and the box a tenth of DE's time. So a built-in
        # algorithm is trusted to propose valid points.
        trusted = not (repairs or holds_users_code(self._solver.algorithm))

        def inside(genes: Array) -> Array:
            genes = genes.astype(layout.dtype)
            genes = genes if layout.bit_string or (clipped and trusted) else task.clip(genes)
            return materialize(genes if trusted else layout.project(genes))

        if not repairs:
            return inside(genes)
        points = jax.vmap(layout.decode)(inside(genes))
        keys = random.bits((len(genes), 2))
        return inside(jax.vmap(layout.encode)(self.evaluator.repaired(points, keys)))

    def candidates_at(self, state: State | None, key: Array, codes: Array) -> Candidates:
        """The points with these `codes` as a round's candidates, for a `steady` algorithm."""
        layout = self.task.layout
        random = self.moment(state, key)[1]
        genes = jax.vmap(layout.from_codes)(codes)
        active = jnp.ones(len(codes), bool)
        x = jax.vmap(layout.decode)(genes)
        keys = random.bits((len(codes), 2))
        return Candidates(x, active, keys, genes, active[:0], random.raw_key, state)

"""The parts that a round is made with, chosen once from the problem and the algorithm."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..identity.programs import holds_users_code
from . import gradients
from .errors import InputError
from .keepers.best import Keeper
from .keepers.noisy import NoisyEstimate
from .keepers.noisy_front import NoisyFront
from .kernels import int_dtype, materialize, once_on_a_cpu, select, strongly_typed
from .random import Random, raw_key
from .state import Candidates, State
from .task import Task


class Trial:
    """A solver while it is traced. It is made anew inside each program."""

    def __init__(self, solver: Any) -> None:
        self._solver, self.task = solver, solver.task
        self.evaluator, self.stop_rule = solver.evaluator, solver.stop_rule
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
        x, keys = jax.vmap(self.task.layout.decode)(genes), jnp.zeros((len(genes), 2), jnp.uint32)
        return jnp.nan_to_num(
            jnp.maximum(self.evaluator.inequalities(x, keys), 0).sum(axis=1), nan=1
        )

    def moment(self, state: State | None, key: Array, pending: Any = None) -> tuple[Task, Random]:
        """The task and the draws of the round that follows `state`.

        `pending` holds the codes of the points that are being evaluated, and rows of NaN.
        """
        task = self.task_after(state)
        raw = Random.unmixed(raw_key(key)).folded(task.generation)
        if state is not None and (turn := self.algorithm.turn(state.search)) is not None:
            raw = Random.unmixed(raw).folded(turn)
        if pending is not None and len(pending):
            waiting, genes = ~jnp.isnan(pending[:, 0]), jax.vmap(task.layout.from_codes)(pending)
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
        if (x0 := self._solver.x0) is not None:
            starts = jax.vmap(self.task.layout.encode)(x0)
            return jnp.concatenate([starts, genes[len(starts) :]])
        if (region := self._solver.region) is None:
            return genes
        return genes.at[0].set(jnp.where(jnp.isnan(region[2]), genes[0], region[2]))

    def admit(self, genes: Array, task: Task, random: Random, clipped: bool = False) -> Array:
        """The proposed genes, inside the box and repaired. Built-in algorithms are believed."""
        layout, repairs = task.layout, "repair" in self.evaluator.traces
        if jnp.ndim(genes) != 2 or genes.shape[1] != layout.size:
            raise InputError(
                f"{type(self.algorithm).__name__} must propose an array of shape "
                f"(candidates, {layout.size}), got {jnp.shape(genes)}"
            )
        # To make sure of an ordering costs two sorts, and of the box a tenth of DE's time.
        trusted = not (repairs or holds_users_code(self._solver.algorithm))

        def inside(genes: Array) -> Array:
            genes = genes.astype(layout.dtype)
            genes = genes if layout.bit_string or (clipped and trusted) else task.clip(genes)
            return materialize(genes if trusted else layout.project(genes))

        if not repairs:
            return inside(genes)
        points, keys = jax.vmap(layout.decode)(inside(genes)), random.bits((len(genes), 2))
        return inside(jax.vmap(layout.encode)(self.evaluator.repaired(points, keys)))

    def candidates_at(self, state: State | None, key: Array, codes: Array) -> Candidates:
        """Any points as a round's candidates, for an algorithm that can be told any."""
        layout, random = self.task.layout, self.moment(state, key)[1]
        genes, active = jax.vmap(layout.from_codes)(codes), jnp.ones(len(codes), bool)
        x, keys = jax.vmap(layout.decode)(genes), random.bits((len(codes), 2))
        return Candidates(x, active, keys, genes, active[:0], random.raw_key, state)

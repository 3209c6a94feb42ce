"""Algorithms that hand over to each other as soon as they are done."""

import dataclasses
import re
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.algorithm import Algorithm
from ...core.kernels import once_on_a_cpu, select, take
from ...core.random import Random
from ...core.settings import converted, parts
from ...core.staged import Staged, Verdict
from ...core.state import Population, state_class
from ...core.task import Task
from .alternation import Alternation, AlternationState


@state_class
class Baton:
    leg: Array
    began: Array
    """The evaluations before this leg."""
    following: Array
    """The next round's leg, by what the running member has said."""
    informed: Array
    """Whether that member has been handed the best point."""
    last_leg: Array
    """Once an independent search has found nothing better, the leg to end with."""


def _listed(name: str, values: Any) -> tuple[Any, ...]:
    return tuple(values)


@dataclass(frozen=True)
class Relay(Alternation, Staged):
    """A default: searches, each followed by a descent from the best point.

    A member with a method `verdict` can end its leg early. Once one has confirmed the best point,
    the trial has converged after the polish that follows; if the point is only likely, after one
    more leg than that. A trial that must spend its budget on a unimodal problem skips to the last.

    Args:
        algorithms: The members.
        route: The member that runs each leg. It begins with the first.
        shares: For each leg that ends, the most that it may take of the budget that is left.
        polishing: The legs that end with their first descent.
        fresh: The members that do not start from the best point so far.
    """

    algorithms: tuple[Algorithm, ...] = parts(Algorithm, dataclasses.MISSING)
    route: tuple[int, ...] = converted(dataclasses.MISSING, _listed)
    shares: tuple[float, ...] = converted(dataclasses.MISSING, _listed, traced=True)
    polishing: tuple[int, ...] = converted((), _listed)
    fresh: tuple[int, ...] = converted((), _listed)

    @property
    def stages(self) -> tuple[Algorithm, ...]:
        return self.algorithms

    @property
    def final(self) -> int:
        """The leg that never ends. One after it is reached only by skipping."""
        return len(self.shares)

    @property
    def second_stage(self) -> int | None:
        return None if getattr(self.inner, "often_suffices", False) else self.route[1]

    def judges(self, task: Task) -> bool:
        """Searches of discrete variables follow a schedule to its end."""
        return hasattr(self.stages[self.route[self.final]], "verdict") or not task.continuous.all()

    def moving_part(self, state: AlternationState, stage: int) -> AlternationState:
        states = tuple(own if i == stage else None for i, own in enumerate(state.states))
        return dataclasses.replace(state, states=states, rows=())

    def keeps_to_the_box(self, task: Task) -> bool:
        return task.stage == 0 and self.inner.keeps_to_the_box(task)

    def patience_unit(self, task: Task) -> int:
        return max(member.generation_size(task) for member in self.algorithms)

    def proposed_rows(self, stage: Algorithm, state: Any, task: Task, random: Random) -> int:
        if stage.gradient_rows(task) or isinstance(stage, Alternation):
            return super().proposed_rows(stage, state, task, random)
        return stage.generation_size(task)  # which spares tracing a member that may never run

    def label(self) -> str:
        labels = (re.split(r" \+ | then ", member.label()) for member in self.algorithms)
        return " + ".join(dict.fromkeys(name for names in labels for name in names))

    def carries(self, stage: int) -> int:
        return int(stage not in self.fresh)

    def samples_anew(self, stage: int) -> bool:
        return stage > 0 and not getattr(self.stages[stage], "begins_by_adopting", False)

    def source(self, random: Random, purpose: str, stage: int) -> Random:
        return random.named(f"{purpose} {stage}")

    def horizon(self, stage: int, idle: Any, task: Task) -> tuple[Array, Array, Any]:
        budget = jnp.maximum(task.budget - idle[1], 1)
        return self.planned(stage, budget, task), budget, False

    def first_rule(self, task: Task) -> Baton:
        first, never = jnp.int32(0), jnp.int32(len(self.route))
        return Baton(first, task.evaluations, first, jnp.bool_(True), never)

    def _next_leg(self, state: AlternationState, task: Task) -> Array:
        leg, began = state.rule.leg, state.rule.began
        is_over = task.evaluations - began >= jnp.array(self.shares)[leg] * (task.budget - began)
        return jnp.where(leg >= self.final, leg, jnp.maximum(leg + is_over, state.rule.following))

    def next_stage(self, state: AlternationState, task: Task) -> Array:
        return take(jnp.array(self.route, jnp.int32), self._next_leg(state, task))

    def has_converged(self, state: AlternationState, task: Task) -> Array:
        return self._next_leg(state, task) > state.rule.last_leg

    def scheduled(self, state: AlternationState, task: Task, random: Random) -> AlternationState:
        if task.stage == 0 and 0 not in self.route[1:]:  # nothing comes before it
            return state
        leg, baton = once_on_a_cpu(self._next_leg(state, task)), state.rule
        informed = baton.informed & (leg == baton.leg)
        state = self.handed_to(take(jnp.array(self.route), leg), state, task)
        states, every = list(state.states), range(len(self.stages))
        ready = state.begun | np.array([not self.samples_anew(i) for i in every])
        for i, member, running in self.serving(state, task):
            own, draws = self.task_of(i, state.idle[i], task), self.source(random, "adopt", i)
            told = member.hear_of(states[i], state.best, own, draws)
            states[i] = select(once_on_a_cpu(running & ready[i] & ~informed), told, states[i])
        began = jnp.where(leg == baton.leg, baton.began, task.evaluations)
        baton = dataclasses.replace(
            baton, leg=leg, began=began, informed=take(ready, state.running)
        )
        return dataclasses.replace(state, states=tuple(states), rule=baton)

    def tell(
        self, state: AlternationState, offspring: Population, task: Task, random: Random
    ) -> AlternationState:
        state = super().tell(state, offspring, task, random)
        verdict, baton = jnp.int32(Verdict.OPEN), state.rule
        for i, member, running in self.serving(state, task):
            if hasattr(member, "verdict"):
                own = member.verdict(state.states[i], self.task_of(i, state.idle[i], task))
                verdict = jnp.where(running, own, verdict)
        verdict = once_on_a_cpu(verdict)
        polishes = jnp.array([leg in self.polishing for leg in range(len(self.route) + 1)])
        further = jnp.where(verdict == Verdict.LIKELY, 2, take(polishes, baton.leg + 1))
        last_leg = jnp.where(verdict >= Verdict.LIKELY, baton.leg + further, baton.last_leg)
        last_leg = jnp.where(verdict == Verdict.OVERTURNED, len(self.route), last_leg)
        polished = take(polishes, baton.leg) & (verdict > Verdict.OPEN)
        following = baton.leg + (polished | (verdict >= Verdict.GIVES_UP))
        following = jnp.where(verdict == Verdict.UNIMODAL, len(self.route) - 1, following)
        baton = dataclasses.replace(baton, following=following, last_leg=last_leg)
        return dataclasses.replace(state, rule=baton)

    def diagnostics(self, state: AlternationState, task: Task) -> dict[str, Array]:
        return {"member_evaluations": self.spent(state, task), "best_member": state.finder}

"""Algorithms that hand over to each other as soon as they are done."""

import dataclasses
import re
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.kernels import once_on_a_cpu, select, take
from ...base.random import Random
from ...base.settings import converted, parts
from ...core.algorithm import Algorithm
from ...core.hints import Hints
from ...core.state import Population, state_class
from ...core.task import Task
from ..member import Assessment, Member
from .alternation import Alternation, AlternationState, Horizon


@state_class
class RelayProgress:
    phase: Array
    """The index, in the route, of the phase that is running."""
    began: Array
    """The evaluations that had been spent when it began."""
    following: Array
    """The phase of the next round, by the running member's assessment."""
    informed: Array
    """Whether the running member has been handed the best point."""
    last_phase: Array
    """The phase after which the trial has converged; past the route until the answer is likely."""


def _as_tuple(name: str, values: Any) -> tuple[Any, ...]:
    return tuple(values)


@dataclass(frozen=True)
class Relay(Alternation):
    """Runs phases in a fixed order: searches, each followed by a descent from the best point.

    A `Member` can end its phase early. Once one has confirmed the best point, the trial has
    converged after the polish that follows; if the point is only likely, after one more phase. A
    trial that must spend its budget on a unimodal problem skips to the last phase.

    Args:
        algorithms: The members.
        route: For each phase, the index of its member. The first phase is the first member's.
        shares: For each phase with a limit, the most that it may take of the budget that is left.
        polishing: The phases that end with their first descent.
        fresh: The members that do not start from the best point so far.
    """

    algorithms: tuple[Algorithm, ...] = parts(Algorithm, dataclasses.MISSING)
    route: tuple[int, ...] = converted(dataclasses.MISSING, _as_tuple)
    shares: tuple[float, ...] = converted(dataclasses.MISSING, _as_tuple, traced=True)
    polishing: tuple[int, ...] = converted((), _as_tuple)
    fresh: tuple[int, ...] = converted((), _as_tuple)

    @property
    def stages(self) -> tuple[Algorithm, ...]:
        return self.algorithms

    def with_inner(self, inner: Algorithm) -> Self:
        return dataclasses.replace(self, algorithms=(inner, *self.algorithms[1:]))

    def label(self) -> str:
        labels = (re.split(r" \+ | then ", member.label()) for member in self.algorithms)
        return " + ".join(dict.fromkeys(name for names in labels for name in names))

    def diagnostics(self, state: AlternationState, task: Task) -> dict[str, Array]:
        return {"member_evaluations": self.spent(state, task), "best_member": state.finder}

    # Which phase runs

    @property
    def _unlimited_phase(self) -> int:
        """Index of the first phase with no limit on its share. Later ones are skipped to."""
        return len(self.shares)

    def first_rule(self, task: Task) -> RelayProgress:
        return RelayProgress(
            phase=jnp.int32(0),
            began=task.evaluations,
            following=jnp.int32(0),
            informed=jnp.bool_(True),
            last_phase=jnp.int32(len(self.route)),
        )

    def _next_phase(self, state: AlternationState, task: Task) -> Array:
        progress: RelayProgress = state.rule
        allowed = jnp.array(self.shares)[progress.phase] * (task.budget - progress.began)
        is_spent = task.evaluations - progress.began >= allowed
        following = jnp.maximum(progress.phase + is_spent, progress.following)
        return jnp.where(progress.phase >= self._unlimited_phase, progress.phase, following)

    def scheduled(self, state: AlternationState, task: Task, random: Random) -> AlternationState:
        if task.stage == 0 and 0 not in self.route[1:]:  # this program serves only the first phase
            return state
        progress: RelayProgress = state.rule
        phase = once_on_a_cpu(self._next_phase(state, task))
        goes_on = phase == progress.phase
        state = self.handed_to(take(jnp.array(self.route), phase), state, task)

        # A member hears of the best point once in each of its phases, as soon as it has a state.
        is_informed = progress.informed & goes_on
        adopts = np.array([not self.samples_anew(i) for i in range(len(self.stages))])
        can_hear = state.begun | adopts
        states = list(state.states)
        for i, member, is_running in self.serving(state, task):
            own_task = self.task_of(i, state.idle[i], task)
            told = member.hear_of(states[i], state.best, own_task, self.source(random, "adopt", i))
            hears = once_on_a_cpu(is_running & can_hear[i] & ~is_informed)
            states[i] = select(hears, told, states[i])

        progress = dataclasses.replace(
            progress,
            phase=phase,
            began=jnp.where(goes_on, progress.began, task.evaluations),
            informed=take(can_hear, state.running),
        )
        return dataclasses.replace(state, states=tuple(states), rule=progress)

    def tell(
        self, state: AlternationState, offspring: Population, task: Task, random: Random
    ) -> AlternationState:
        state = super().tell(state, offspring, task, random)
        progress = self._after_assessment(state.rule, self._assessment(state, task))
        return dataclasses.replace(state, rule=progress)

    def _assessment(self, state: AlternationState, task: Task) -> Array:
        """That of the running member."""
        assessment = jnp.int32(Assessment.OPEN)
        for i, member, is_running in self.serving(state, task):
            if isinstance(member, Member):
                own = member.assessment(state.states[i], self.task_of(i, state.idle[i], task))
                assessment = jnp.where(is_running, own, assessment)
        return once_on_a_cpu(assessment)

    def _after_assessment(self, progress: RelayProgress, assessment: Array) -> RelayProgress:
        phase = progress.phase
        phases = len(self.route)
        polishes = jnp.array([index in self.polishing for index in range(phases + 1)])

        further = jnp.where(assessment == Assessment.LIKELY, 2, take(polishes, phase + 1))
        last = jnp.where(assessment >= Assessment.LIKELY, phase + further, progress.last_phase)
        last = jnp.where(assessment == Assessment.OVERTURNED, phases, last)

        has_polished = take(polishes, phase) & (assessment > Assessment.OPEN)
        following = phase + (has_polished | (assessment >= Assessment.GIVES_UP))
        following = jnp.where(assessment == Assessment.UNIMODAL, phases - 1, following)
        return dataclasses.replace(progress, following=following, last_phase=last)

    def has_converged(self, state: AlternationState, task: Task) -> Array:
        """Whether a trial that need not spend its budget may end before the next round."""
        return self._next_phase(state, task) > state.rule.last_phase

    def always_concludes(self, task: Task) -> bool:
        """Whether the unlimited phase can confirm the answer too, or must follow its schedule."""
        last_member = self.stages[self.route[self._unlimited_phase]]
        return isinstance(last_member, Member) or not task.continuous.all()

    # What each member is given

    def carries(self, stage: int) -> int:
        return int(stage not in self.fresh)

    def samples_anew(self, stage: int) -> bool:
        member = self.stages[stage]
        return stage > 0 and not (isinstance(member, Member) and member.begins_by_adopting)

    def source(self, random: Random, purpose: str, stage: int) -> Random:
        """A stream of its own, so that its draws are the same in a program that holds it alone."""
        return random.named(f"{purpose} {stage}")

    def horizon(self, stage: int, idle: Any, task: Task) -> Horizon:
        budget = jnp.maximum(task.budget - idle[1], 1)
        return Horizon(self.planned(stage, budget, task), budget, by_generations=False)

    def patience_unit(self, task: Task) -> int:
        return max(member.generation_size(task) for member in self.algorithms)

    # A program for each member; see `Staged`

    def hints(self, task: Task) -> Hints:
        return Hints(trials_diverge=True, staged=self)

    @property
    def second_stage(self) -> int | None:
        first = self.inner
        return None if isinstance(first, Member) and first.often_suffices else self.route[1]

    def next_stage(self, state: AlternationState, task: Task) -> Array:
        return take(jnp.array(self.route, jnp.int32), self._next_phase(state, task))

    def moving_part(self, state: AlternationState, stage: int) -> AlternationState:
        states = tuple(own if i == stage else None for i, own in enumerate(state.states))
        return dataclasses.replace(state, states=states, rows=())

    def keeps_to_the_box(self, task: Task) -> bool:
        return task.stage == 0 and self.inner.keeps_to_the_box(task)

    def proposed_rows(self, stage: Algorithm, state: Any, task: Task, random: Random) -> int:
        if stage.gradient_rows(task) or isinstance(stage, Alternation):
            return super().proposed_rows(stage, state, task, random)
        return stage.generation_size(task)  # which spares tracing a member that may never run

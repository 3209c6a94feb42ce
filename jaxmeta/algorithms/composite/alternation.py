"""Algorithms that take turns within one budget, each on a clock of its own."""

# ruff: noqa: B023 (each function that a loop defines is traced before the loop goes on)

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.algorithm import Algorithm
from ...core.errors import InputError
from ...core.kernels import indices, select, update_if, zeros_like_result
from ...core.random import Random
from ...core.scoring import leading
from ...core.state import Population, Proposal, as_arrays, state_class
from ...core.task import Clock, Task
from ...operators.constraints import FeasibilityRules
from .wrapper import Wrapper

_STALE_ROUNDS = 100


@state_class
class AlternationState:
    states: tuple[Any, ...]
    """Of each stage. Until one has `begun`, its state holds zeros."""
    running: Array
    begun: Array
    best: Population
    """The best point of all stages, as a population of one."""
    finder: Array
    idle: Array
    """(stages, 2): the generations and evaluations that passed while each stage waited."""
    paused: Array
    """(stages, 2): the run's generation and evaluations when each last gave way."""
    rows: tuple[Array, ...]
    """Empty arrays whose lengths are those of the stages' proposals."""
    rule: Any = None
    """What a subclass keeps in order to give out the budget."""


class Alternation(Wrapper):
    """Runs one of its `stages` at a time. A subclass says which, and what each may plan for."""

    bit_strings = True
    orderings = True
    handles_constraints = True
    steady = False  # its `ask` keeps the books
    trials_diverge: Any = True

    @property
    @abc.abstractmethod
    def stages(self) -> tuple[Algorithm, ...]:
        """The algorithms. The first makes the first population."""

    @property
    def inner(self) -> Algorithm:
        return self.stages[0]

    @abc.abstractmethod
    def horizon(self, stage: int, idle: Any, task: Task) -> tuple[Array, Array, Any]:
        """The last three fields of a stage's `Clock`, once it has waited for `idle`."""

    @abc.abstractmethod
    def scheduled(self, state: AlternationState, task: Task, random: Random) -> AlternationState:
        """The state before a generation, after any `handed_to`."""

    def planned(self, stage: int, budget: Array, task: Task) -> Array:
        """The generations that a stage would plan for, if it had this budget alone."""
        own = self.stages[stage]
        return jnp.maximum(-((own.population_size(task) - budget) // own.generation_size(task)), 0)

    def carries(self, stage: int) -> int:
        """1 if the best point so far goes into this stage's first population, as `x0` would."""
        return 1

    def listens(self, stage: int) -> bool:
        """Whether a stage hears of the points that other members of a portfolio find."""
        return True

    def samples_anew(self, stage: int) -> bool:
        """Whether a stage begins with a first population of its own."""
        return stage > 0

    def first_rule(self, task: Task) -> Any:
        """The `rule` of a new state."""
        return None

    def source(self, random: Random, purpose: str, stage: int) -> Random:
        """What a stage draws from."""
        return random

    def serving(self, state: AlternationState, task: Task) -> list[tuple[int, Algorithm, Any]]:
        """The stages that this program holds: each with its number, and whether it is running."""
        if task.stage is not None:
            return [(task.stage, self.stages[task.stage], True)]
        return [(i, stage, state.running == i) for i, stage in enumerate(self.stages)]

    def is_stale(self, task: Task) -> Any:
        """Whether the running stage only repeats known points, and so would never spend its share.

        An alternation waits longer than those inside it, which get to hand over first.
        """
        return task.staleness is not None and task.staleness >= _STALE_ROUNDS * _depth(self)

    def check(self, task: Task) -> None:
        super().check(task)
        for stage in self.stages[1:]:
            stage.check(task)

    def default_evaluations(self, task: Task) -> int:
        return max(stage.default_evaluations(task) for stage in self.stages)

    def patience_unit(self, task: Task) -> int:
        return max(stage.patience_unit(task) for stage in self.stages)

    def keeps_to_the_box(self, task: Task) -> bool:
        return False

    def live_rows(self, state: AlternationState) -> None:
        """A later stage may have more members."""

    def answers(self, state: AlternationState) -> Population:
        return self.members(state)

    def can_adopt(self, task: Task) -> bool:
        return all(stage.can_adopt(task) for stage in self.stages)

    def adopt(self, state: AlternationState, point: Population, task: Task, random: Random) -> Any:
        hooks = {i: stage.adopt for i, stage in enumerate(self.stages)}
        return self._passed_on(hooks, state, point, task, random)

    def hear_of(
        self, state: AlternationState, point: Population, task: Task, random: Random
    ) -> AlternationState:
        hooks = {i: stage.hear_of for i, stage in enumerate(self.stages) if self.listens(i)}
        return self._passed_on(hooks, state, point, task, random)

    def _passed_on(
        self,
        hooks: Mapping[int, Callable[[Any, Population, Task, Random], Any]],
        state: AlternationState,
        point: Population,
        task: Task,
        random: Random,
    ) -> AlternationState:
        """The running stage gets the point at once, and the others as the best so far."""
        states = list(state.states)
        for i, hook in hooks.items():
            states[i] = update_if(
                (state.running == i) & state.begun[i],
                lambda own: hook(own, point, self.task_of(i, state.idle[i], task), random),
                states[i],
            )
        better = FeasibilityRules().wins(point, state.best, task, on_tie=False)
        best = state.best.replace_where(better, point)
        return dataclasses.replace(state, states=tuple(states), best=best)

    def generation_size(self, task: Task) -> int:
        return min(stage.generation_size(task) for stage in self.stages)

    def fewest_rows(self, task: Task) -> int | None:
        if task.stage is not None:
            return self.stages[task.stage].fewest_rows(dataclasses.replace(task, stage=None))
        return min(
            s.fewest_rows(task) or s.generation_size(task) + s.gradient_rows(task)
            for s in self.stages
        )

    def gradient_rows(self, task: Task) -> int:
        held = self.stages if task.stage is None else (self.stages[task.stage],)
        return max(stage.gradient_rows(dataclasses.replace(task, stage=None)) for stage in held)

    def turn(self, state: AlternationState) -> Array | None:
        # A stage that is not running rests between generations, at turn 0.
        turns = [stage.turn(own) for stage, own in zip(self.stages, state.states, strict=True)]
        known = [turn for turn in turns if turn is not None]
        return jnp.stack(known).max() if known else None

    def difference_step(self, state: AlternationState, task: Task) -> Array:
        steps = [
            s.difference_step(own, task) for s, own in zip(self.stages, state.states, strict=True)
        ]
        return jnp.stack(jnp.broadcast_arrays(*steps))[state.running]

    def task_of(self, stage: int, idle: Any, task: Task) -> Task:
        """The task as a stage sees it."""
        generation, evaluations = task.generation - idle[0], task.evaluations - idle[1]
        clock = Clock(generation, evaluations, *self.horizon(stage, idle, task))
        given = self.carries(stage) if stage else task.given
        return dataclasses.replace(task, clock=clock, given=given, stage=None)

    def handed_to(self, stage: Array, state: AlternationState, task: Task) -> AlternationState:
        """The state with `stage` running from this generation on."""
        now, each = jnp.stack([task.generation, task.evaluations]), indices(len(self.stages))
        paused = select(each == state.running, now[None], state.paused)
        idle = select(each == stage, state.idle + now - paused, state.idle)
        return dataclasses.replace(state, running=stage.astype(jnp.int32), idle=idle, paused=paused)

    def spent(self, state: AlternationState, task: Task) -> Array:
        """The evaluations of each stage."""
        is_running = indices(len(self.stages)) == state.running
        return jnp.where(is_running, task.evaluations, state.paused[:, 1]) - state.idle[:, 1]

    def proposed_rows(self, stage: Algorithm, state: Any, task: Task, random: Random) -> int:
        """How many rows a stage's `ask` returns."""
        return len(jax.tree.leaves(jax.eval_shape(lambda: stage.ask(state, task, random)[0]))[0])

    def sample(self, task: Task, random: Random) -> Array:
        return self.stages[0].sample(self.task_of(0, (0, 0), task), random)

    def init(self, population: Population, task: Task, random: Random) -> AlternationState:
        def started(number: int, stage: Algorithm) -> Any:
            own = self.task_of(number, (0, 0), task)
            if not number:
                return stage.init(population, own, random)
            rows = jnp.zeros(stage.population_size(own), jnp.int32)
            own = dataclasses.replace(own, values=task.values[rows], active=task.active[rows])
            return zeros_like_result(lambda: as_arrays(stage.init(population[rows], own, random)))

        def rows(number: int, stage: Algorithm) -> Array:
            own = self.task_of(number, (0, 0), task)
            return jnp.zeros((self.proposed_rows(stage, states[number], own, random), 0))

        states = tuple(started(*pair) for pair in enumerate(self.stages))
        times = jnp.zeros((len(states), 2), int)
        return AlternationState(
            states=states,
            running=jnp.int32(0),
            begun=indices(len(states)) == 0,
            best=population[FeasibilityRules().best(population, task)[None]],
            finder=jnp.int32(0),
            idle=times,
            paused=times,
            rows=tuple(rows(*pair) for pair in enumerate(self.stages)),
            rule=self.first_rule(task),
        )

    def ask(self, state: AlternationState, task: Task, random: Random) -> tuple[Proposal, Any]:
        scheduled = self.scheduled(state, task, random)
        turn = self.turn(state)
        state = scheduled if turn is None else select(turn == 0, scheduled, state)
        serving = self.serving(state, task)
        tasks = {i: self.task_of(i, state.idle[i], task) for i, _, _ in serving}
        sizes = [
            max(len(state.rows[i]), s.population_size(tasks[i]) * (i > 0)) for i, s, _ in serving
        ]
        shape = max(*sizes, 1), self.gradient_rows(task)
        proposal, states = _padded(state.best.x[:0], *shape), list(state.states)
        for i, stage, running in serving:
            own, draws = tasks[i], self.source(random, "ask", i)

            def go_on(carried: Any) -> Any:
                asked, after = stage.ask(carried[1], own, draws)
                return asked if task.stage == 0 else _padded(asked, *shape), after

            def begin(carried: Any) -> Any:
                x = stage.sample(dataclasses.replace(own, start=state.best.x[0]), draws)
                x = jnp.concatenate([state.best.x[: own.given], x[own.given :]])
                return _padded(x, *shape), carried[1]

            begun = state.begun[i] if self.samples_anew(i) else None
            proposal, states[i] = _stepped(running, begun, go_on, begin, (proposal, states[i]))
        return proposal, dataclasses.replace(state, states=tuple(states))

    def tell(
        self, state: AlternationState, offspring: Population, task: Task, random: Random
    ) -> AlternationState:
        states = list(state.states)
        for i, stage, running in self.serving(state, task):
            own, draws = self.task_of(i, state.idle[i], task), self.source(random, "tell", i)

            def go_on(before: Any) -> Any:
                return as_arrays(
                    stage.tell(before, *leading(len(state.rows[i]), offspring, own), draws)
                )

            def begin(_: Any) -> Any:
                return as_arrays(
                    stage.init(*leading(stage.population_size(own), offspring, own), draws)
                )

            begun = state.begun[i] if self.samples_anew(i) else None
            states[i] = _stepped(running, begun, go_on, begin, states[i])
        rules = FeasibilityRules()
        leader = offspring[rules.best(offspring, task)[None]]
        better = rules.wins(leader, state.best, task, on_tie=False)
        return dataclasses.replace(
            state,
            states=tuple(states),
            begun=state.begun | (indices(len(states)) == state.running),
            best=state.best.replace_where(better, leader),
            finder=jnp.where(better[0], state.running, state.finder),
        )

    def finalists(self, state: AlternationState, task: Task) -> Array:
        """Those of every stage that has begun, with the running stage's first."""
        each = [
            stage.finalists(state.states[i], self.task_of(i, state.idle[i], task))
            for i, stage in enumerate(self.stages)
        ]
        starts = jnp.array([0, *map(len, each)]).cumsum()
        begun = [jnp.where(state.begun[i], own, each[0][0]) for i, own in enumerate(each)]
        return jnp.roll(jnp.concatenate(begun), -starts[state.running], axis=0)

    def members(self, state: AlternationState) -> Population:
        """The running stage's members, and void rows if another stage has more."""
        each = [stage.members(own) for stage, own in zip(self.stages, state.states, strict=True)]
        rows = indices(max(map(len, each)))
        padded = [own[rows % len(own)].voided(rows >= len(own)) for own in each]
        for i, own in enumerate(padded[1:], start=1):
            padded[0] = select((state.running == i) & state.begun[i], own, padded[0])
        return padded[0]


def _stepped(running: Any, begun: Any, go_on: Any, begin: Any, value: Any) -> Any:
    """`value` after a running stage's step. `begun` is `None` if it needs no first population."""
    if begun is None:
        return go_on(value) if running is True else update_if(running, go_on, value)
    if running is True:
        return lax.cond(begun, go_on, begin, value)
    return update_if(running & ~begun, begin, update_if(running & begun, go_on, value))


def _depth(algorithm: Algorithm) -> int:
    return 1 + max(map(_depth, algorithm.stages)) if isinstance(algorithm, Alternation) else 0


def _padded(asked: Array | Proposal, rows: int, gradient_rows: int) -> Proposal:
    x, active, gradients = asked if isinstance(asked, Proposal) else Proposal(asked)
    if x.ndim != 2:
        raise InputError(f"an algorithm must propose one candidate a row, got shape {x.shape}")
    active = jnp.ones(len(x), bool) if active is None else active
    gradients = jnp.zeros(0, bool) if gradients is None else gradients
    return Proposal(
        jnp.pad(x, ((0, rows - len(x)), (0, 0))),
        jnp.pad(active, (0, rows - len(x))),
        jnp.pad(gradients, (0, gradient_rows - len(gradients))),
    )

"""Algorithms that take turns within one budget, each on a clock of its own."""

# ruff: noqa: B023 (each function that a loop defines is traced before the loop goes on)

import abc
import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...base.errors import InputError
from ...base.kernels import indices, select, update_if, zeros_like_result
from ...base.random import Random
from ...core.algorithm import Algorithm
from ...core.hints import Hints
from ...core.scoring import leading
from ...core.state import Population, Proposal, as_arrays, state_class
from ...core.task import Clock, Task
from ...operators.constraints import FeasibilityRules
from .wrapper import Wrapper

T = TypeVar("T")

_STALE_ROUNDS = 100
"""A stage that has found no new point in about this many rounds gives way."""


class Horizon(NamedTuple):
    """What a stage's schedules plan for: the last three fields of its `Clock`."""

    generations: Array
    budget: Array
    by_generations: Array | bool


@state_class
class AlternationState:
    states: tuple[Any, ...]
    """Of each stage. Until one has `begun`, its state holds zeros."""
    running: Array
    """The index of the stage that makes the generations."""
    begun: Array
    """Mask of the stages that have had their first population."""
    best: Population
    """The best point of all stages, as a population of one."""
    finder: Array
    """The index of the stage that found it."""
    idle: Array
    """(stages, 2): the generations and evaluations that passed while each stage waited."""
    paused: Array
    """(stages, 2): the run's generation and evaluations when each stage last gave way."""
    rows: tuple[Array, ...]
    """Empty arrays, which record the number of rows that each stage proposes in their shapes."""
    rule: Any = None
    """What a subclass keeps in order to share out the budget."""


class Alternation(Wrapper):
    """Runs one of its `stages` at a time. A subclass says which, and what each may plan for."""

    bit_strings = True
    orderings = True
    handles_constraints = True
    steady = False  # its `ask` changes the state

    @property
    @abc.abstractmethod
    def stages(self) -> tuple[Algorithm, ...]:
        """The algorithms. The first makes the first population."""

    @property
    def inner(self) -> Algorithm:
        return self.stages[0]

    @abc.abstractmethod
    def horizon(self, stage: int, idle: Any, task: Task) -> Horizon:
        """What a stage plans for, once it has waited for `idle` generations and evaluations."""

    @abc.abstractmethod
    def scheduled(self, state: AlternationState, task: Task, random: Random) -> AlternationState:
        """The state with the next generation's stage running; see `handed_to`."""

    def planned(self, stage: int, budget: Array, task: Task) -> Array:
        """The generations that a stage would plan for, if it had this budget alone."""
        own = self.stages[stage]
        after_first = budget - own.population_size(task)
        return jnp.maximum(-(-after_first // own.generation_size(task)), 0)  # rounded up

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
        """The stream of random numbers that a stage draws from."""
        return random

    def serving(self, state: AlternationState, task: Task) -> list[tuple[int, Algorithm, Any]]:
        """The stages that this program holds: each with its index, and whether it is running."""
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

    def hints(self, task: Task) -> Hints:
        return Hints(trials_diverge=True)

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
            stage.fewest_rows(task) or stage.generation_size(task) + stage.gradient_rows(task)
            for stage in self.stages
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
        pairs = zip(self.stages, state.states, strict=True)
        steps = [stage.difference_step(own, task) for stage, own in pairs]
        return jnp.stack(jnp.broadcast_arrays(*steps))[state.running]

    def task_of(self, stage: int, idle: Any, task: Task) -> Task:
        """The task as a stage sees it, with a clock that stood still while the stage waited."""
        generation = task.generation - idle[0]
        evaluations = task.evaluations - idle[1]
        clock = Clock(generation, evaluations, *self.horizon(stage, idle, task))
        given = self.carries(stage) if stage else task.given
        return dataclasses.replace(task, clock=clock, given=given, stage=None)

    def handed_to(self, stage: Array, state: AlternationState, task: Task) -> AlternationState:
        """The state with `stage` running from this generation on."""
        now = jnp.stack([task.generation, task.evaluations])
        each = indices(len(self.stages))
        paused = select(each == state.running, now[None], state.paused)
        idle = select(each == stage, state.idle + now - paused, state.idle)
        return dataclasses.replace(state, running=stage.astype(jnp.int32), idle=idle, paused=paused)

    def spent(self, state: AlternationState, task: Task) -> Array:
        """The evaluations of each stage."""
        is_running = indices(len(self.stages)) == state.running
        return jnp.where(is_running, task.evaluations, state.paused[:, 1]) - state.idle[:, 1]

    def proposed_rows(self, stage: Algorithm, state: Any, task: Task, random: Random) -> int:
        """How many rows a stage's `ask` returns."""
        asked = jax.eval_shape(lambda: stage.ask(state, task, random)[0])
        return len(jax.tree.leaves(asked)[0])

    def sample(self, task: Task, random: Random) -> Array:
        return self.stages[0].sample(self.task_of(0, (0, 0), task), random)

    def init(self, population: Population, task: Task, random: Random) -> AlternationState:
        tasks = [self.task_of(i, (0, 0), task) for i in range(len(self.stages))]
        states = [self.stages[0].init(population, tasks[0], random)]
        for stage, own_task in zip(self.stages[1:], tasks[1:], strict=True):
            states.append(_blank_state(stage, population, own_task, random))
        proposed = map(self.proposed_rows, self.stages, states, tasks, itertools.repeat(random))
        rows = tuple(jnp.zeros((count, 0)) for count in proposed)
        no_time = jnp.zeros((len(states), 2), int)
        return AlternationState(
            states=tuple(states),
            running=jnp.int32(0),
            begun=indices(len(states)) == 0,
            best=population[FeasibilityRules().best(population, task)[None]],
            finder=jnp.int32(0),
            idle=no_time,
            paused=no_time,
            rows=rows,
            rule=self.first_rule(task),
        )

    def ask(self, state: AlternationState, task: Task, random: Random) -> tuple[Proposal, Any]:
        """The running stage's proposal, padded to the rows of the largest in this program."""
        scheduled = self.scheduled(state, task, random)
        turn = self.turn(state)
        # A stage whose members move in turn keeps running until its generation is complete.
        state = scheduled if turn is None else select(turn == 0, scheduled, state)

        serving = self.serving(state, task)
        tasks = {i: self.task_of(i, state.idle[i], task) for i, _, _ in serving}
        sizes = [len(state.rows[i]) for i, _, _ in serving]
        sizes += [stage.population_size(tasks[i]) for i, stage, _ in serving if i > 0]
        shape = (max(*sizes, 1), self.gradient_rows(task))

        proposal = _padded(state.best.x[:0], *shape)
        states = list(state.states)
        for i, stage, is_running in serving:
            own_task = tasks[i]
            draws = self.source(random, "ask", i)

            def next_generation(carried: tuple[Proposal, Any]) -> tuple[Any, Any]:
                asked, own = stage.ask(carried[1], own_task, draws)
                is_alone = task.stage == 0  # which never samples, so no other shape is needed
                return asked if is_alone else _padded(asked, *shape), own

            def first_population(carried: tuple[Proposal, Any]) -> tuple[Proposal, Any]:
                x = stage.sample(dataclasses.replace(own_task, start=state.best.x[0]), draws)
                x = jnp.concatenate([state.best.x[: own_task.given], x[own_task.given :]])
                return _padded(x, *shape), carried[1]

            begun = state.begun[i] if self.samples_anew(i) else None
            carried = (proposal, states[i])
            proposal, states[i] = _step(
                is_running, begun, next_generation, first_population, carried
            )
        return proposal, dataclasses.replace(state, states=tuple(states))

    def tell(
        self, state: AlternationState, offspring: Population, task: Task, random: Random
    ) -> AlternationState:
        """The running stage sees the rows that it proposed, and the best of them is noted."""
        states = list(state.states)
        for i, stage, is_running in self.serving(state, task):
            own_task = self.task_of(i, state.idle[i], task)
            draws = self.source(random, "tell", i)

            def told(own: Any) -> Any:
                points, shown = leading(len(state.rows[i]), offspring, own_task)
                return as_arrays(stage.tell(own, points, shown, draws))

            def initialised(_: Any) -> Any:
                points, shown = leading(stage.population_size(own_task), offspring, own_task)
                return as_arrays(stage.init(points, shown, draws))

            begun = state.begun[i] if self.samples_anew(i) else None
            states[i] = _step(is_running, begun, told, initialised, states[i])

        rules = FeasibilityRules()
        leader = offspring[rules.best(offspring, task)[None]]
        is_better = rules.wins(leader, state.best, task, on_tie=False)
        return dataclasses.replace(
            state,
            states=tuple(states),
            begun=state.begun | (indices(len(states)) == state.running),
            best=state.best.replace_where(is_better, leader),
            finder=jnp.where(is_better[0], state.running, state.finder),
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


def _blank_state(stage: Algorithm, like: Population, task: Task, random: Random) -> Any:
    """Zeros in the shapes of the stage's state, which holds its place until it begins."""
    rows = jnp.zeros(stage.population_size(task), jnp.int32)
    task = dataclasses.replace(task, values=task.values[rows], active=task.active[rows])
    return zeros_like_result(lambda: as_arrays(stage.init(like[rows], task, random)))


def _step(
    is_running: Any, begun: Array | None, go_on: Callable[[T], T], begin: Callable[[T], T], value: T
) -> T:
    """`go_on(value)` or `begin(value)`, if the stage is running.

    `is_running` is `True` in a program for one stage, and `begun` is `None` for a stage that needs
    no first population. Neither then costs a branch.
    """
    if begun is None:
        return go_on(value) if is_running is True else update_if(is_running, go_on, value)
    if is_running is True:
        return lax.cond(begun, go_on, begin, value)
    value = update_if(is_running & begun, go_on, value)
    return update_if(is_running & ~begun, begin, value)


def _depth(algorithm: Algorithm) -> int:
    """How deeply alternations are nested in it."""
    algorithm = algorithm.described_as()
    return 1 + max(map(_depth, algorithm.stages)) if isinstance(algorithm, Alternation) else 0


def _padded(asked: Array | Proposal, rows: int, gradient_rows: int) -> Proposal:
    """The proposal with inactive rows added, up to these numbers of rows."""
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

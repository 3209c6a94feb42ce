"""One algorithm after another, within one budget."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..core.algorithm import Algorithm, Task
from ..core.errors import InputError
from ..core.kernels import select, when, zeros_like_result
from ..core.random import Random
from ..core.settings import count, part, setting
from ..core.state import Population, Proposal, state_class
from ..operators.constraints import FeasibilityRules

FIRST, HANDOVER, SECOND = 0, 1, 2


@state_class
class ChainState:
    first: Any
    second: Any
    stage: Array
    best: Population
    """The best point of the first stage, as a population of one."""
    began: Array
    """The generation of the handover, and the evaluations spent before it."""


@dataclass(frozen=True)
class Chain(Algorithm):
    """`first` for a share of the budget, then `second`. Each plans for its own share.

    Args:
        carry: 1 puts the best point so far into the second's first population, as `x0` would;
            0 lets it start afresh.
    """

    bit_strings = True
    trials_diverge = True
    handles_constraints = True

    first: Algorithm = part(dataclasses.MISSING, Algorithm)
    second: Algorithm = part(dataclasses.MISSING, Algorithm)
    share: float = setting(0.5, 0, 1, tune=(0.05, 0.95))
    carry: int = count(1, 0, 1)

    def label(self) -> str:
        return f"{self.first.label()} then {self.second.label()}"

    def check(self, task: Task) -> None:
        super().check(task)
        self.first.check(task)
        self.second.check(task)

    def population_size(self, task: Task) -> int:
        return self.first.population_size(task)

    def generation_size(self, task: Task) -> int:
        return min(stage.generation_size(task) for stage in (self.first, self.second))

    def block_size(self, task: Task) -> int:
        stages = (self.first, self.second)
        return min(
            s.block_size(task) or s.generation_size(task) + s.gradient_rows(task) for s in stages
        )

    def turn(self, state: ChainState) -> Array | None:
        turns = (self.first.turn(state.first), self.second.turn(state.second))
        # A stage that is not running rests between generations, at turn 0.
        known = [turn for turn in turns if turn is not None]
        return jnp.stack(known).max() if known else None

    def gradient_rows(self, task: Task) -> int:
        return max(stage.gradient_rows(task) for stage in (self.first, self.second))

    def sample(self, task: Task, random: Random) -> Array:
        return self.first.sample(self._first_task(task), random)

    def _first_task(self, task: Task) -> Task:
        return _share_of(task, self.first, (0, 0), self.share)

    def _second_task(self, began: Array, task: Task) -> Task:
        return dataclasses.replace(_share_of(task, self.second, began, 1), given=self.carry)

    def init(self, population: Population, task: Task, random: Random) -> ChainState:
        began = jnp.zeros(2, int)
        rows = jnp.zeros(self.second.population_size(task), jnp.int32)
        second_task = self._second_task(began, task)
        return ChainState(
            first=self.first.init(population, self._first_task(task), random),
            second=zeros_like_result(
                lambda: self.second.init(population[rows], second_task, random)
            ),
            stage=jnp.int32(FIRST),
            best=population[FeasibilityRules().best(population, task)[None]],
            began=began,
        )

    def _asks(self, state: ChainState, task: Task, random: Random) -> list[Any]:
        """For each stage, a function from its state to its proposal and next state."""
        second_task = self._second_task(state.began, task)

        def handover(second: Any) -> tuple[Array, Any]:
            x = self.second.sample(second_task, random)
            return jnp.concatenate([state.best.x[: self.carry], x[self.carry :]]), second

        return [
            lambda first: self.first.ask(first, self._first_task(task), random),
            handover,
            lambda second: self.second.ask(second, second_task, random),
        ]

    def _row_counts(self, state: ChainState, task: Task, random: Random) -> list[int]:
        stages = zip(
            self._asks(state, task, random), (state.first, *[state.second] * 2), strict=True
        )
        return [len(jax.tree.leaves(jax.eval_shape(ask, own)[0])[0]) for ask, own in stages]

    def ask(self, state: ChainState, task: Task, random: Random) -> tuple[Proposal, ChainState]:
        rows, gradient_rows = max(self._row_counts(state, task, random)), self.gradient_rows(task)
        proposal = _padded(jnp.zeros((0, task.size), state.best.x.dtype), rows, gradient_rows)
        states = [state.first, state.second]
        for stage, ask in enumerate(self._asks(state, task, random)):

            def propose(carried: tuple[Proposal, Any], ask: Any = ask) -> tuple[Proposal, Any]:
                asked, own = ask(carried[1])
                return _padded(asked, rows, gradient_rows), own

            owner = min(stage, 1)
            proposal, states[owner] = when(state.stage == stage, propose, (proposal, states[owner]))
        return proposal, dataclasses.replace(state, first=states[0], second=states[1])

    def tell(
        self, state: ChainState, offspring: Population, task: Task, random: Random
    ) -> ChainState:
        first_rows, handover_rows, second_rows = self._row_counts(state, task, random)
        first_task, second_task = self._first_task(task), self._second_task(state.began, task)

        def tell_first(carried: tuple[Any, Population]) -> tuple[Any, Population]:
            told, rules = offspring[:first_rows], FeasibilityRules()
            leader = told[rules.best(told, task)[None]]
            best = carried[1].replace_where(rules.wins(leader, carried[1], task), leader)
            return self.first.tell(carried[0], told, first_task, random), best

        first, best = when(state.stage == FIRST, tell_first, (state.first, state.best))
        second = when(
            state.stage == HANDOVER,
            lambda _: self.second.init(offspring[:handover_rows], second_task, random),
            state.second,
        )
        second = when(
            state.stage == SECOND,
            lambda second: self.second.tell(second, offspring[:second_rows], second_task, random),
            second,
        )
        hands_over = (state.stage == FIRST) & (task.progress >= self.share)
        if (turn := self.first.turn(first)) is not None:
            hands_over &= turn == 0
        began = select(hands_over, jnp.stack([task.generation + 1, task.evaluations]), state.began)
        stage = state.stage + (hands_over | (state.stage == HANDOVER))
        return ChainState(first, second, stage, best, began)

    def members(self, state: ChainState) -> Population:
        """The running stage's members, and void rows if the other stage has more."""
        both = (self.first.members(state.first), self.second.members(state.second))
        rows = jnp.arange(max(map(len, both)))
        first, second = (own[rows % len(own)].voided(rows >= len(own)) for own in both)
        return select(state.stage == SECOND, second, first)

    def diagnostics(self, state: ChainState, task: Task) -> dict[str, Array]:
        return {"phase": jnp.where(state.stage == FIRST, 1, 2).astype(jnp.int32)}


def _share_of(task: Task, algorithm: Algorithm, began: Any, until: Any) -> Task:
    """The task of a stage that began at (generation, evaluations) and ends at a share `until`."""
    generation, evaluations = began

    def end(total: Any) -> Array:
        return jnp.maximum(jnp.asarray(until * total).astype(int), 1)

    budget = jnp.maximum(end(task.budget) - evaluations, 1)
    planned = budget // algorithm.generation_size(task)
    return dataclasses.replace(
        task,
        generation=task.generation - generation,
        evaluations=task.evaluations - evaluations,
        generations=jnp.where(task.by_generations, end(task.generations) - generation, planned),
        budget=budget,
    )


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

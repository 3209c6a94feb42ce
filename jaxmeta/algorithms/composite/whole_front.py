"""The default for a front of discrete variables, which is returned whole."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...base.kernels import indices
from ...base.random import Random
from ...base.settings import count, part
from ...core.algorithm import Algorithm
from ...core.hints import Hints
from ...core.state import Population, Proposal, state_class
from ...core.task import Task
from ...operators.large_archive import LargeArchive
from ...operators.moves import MOVES, neighbours, random_blocks
from .wrapper import Wrapper


@state_class
class WholeFrontState:
    search: Any
    front: Population
    tries: Array
    """How many neighbours of each of its points have been evaluated."""


@dataclass(frozen=True)
class WholeFront(Wrapper):
    """`algorithm`, and every non-dominated point of the run, up to `size`.

    A population is too small to visit all of a large front, so each generation also holds
    neighbours of the front's least explored points.

    Args:
        algorithm: An algorithm for several objectives, which asks for no gradients.
        size: The most points that are sure of a place.
        explorers: The most neighbours in a generation; there is one for every four of its points.
    """

    one_objective = False
    several_objectives = True
    bit_strings = True
    orderings = True
    handles_constraints = True

    algorithm: Algorithm = part(dataclasses.MISSING, Algorithm)
    size: int = count(5000)
    explorers: int = count(100)

    @property
    def inner(self) -> Algorithm:
        return self.algorithm

    def label(self) -> str:
        return self.algorithm.label()

    def hints(self, task: Task) -> Hints:
        return Hints(has_spare_rows=True)

    def fewest_rows(self, task: Task) -> int:
        return self.algorithm.generation_size(task)

    def keeps_to_the_box(self, task: Task) -> bool:
        return False

    def _archive(self, task: Task) -> LargeArchive:
        return LargeArchive(self.size + self.population_size(task) + self.explorers)

    def init(self, population: Population, task: Task, random: Random) -> WholeFrontState:
        front = self._archive(task).start(population, task, None)
        search = self.algorithm.init(population, task, random)
        return WholeFrontState(search, front, jnp.zeros(len(front), jnp.int32))

    def ask(
        self, state: WholeFrontState, task: Task, random: Random
    ) -> tuple[Proposal, WholeFrontState]:
        children, state = super().ask(state, task, random)
        assert not isinstance(children, Proposal)
        parents = random.roulette(state.front.valid / (1.0 + state.tries) ** 3, self.explorers)
        blocks = random_blocks(task, self.explorers, random)
        moves = random.integers(MOVES + 2, self.explorers) % MOVES  # the shortest twice as often
        explorers = neighbours(state.front.x[parents], blocks, moves, task, random)
        active = (
            indices(len(children) + self.explorers) - len(children) < state.front.valid.sum() / 4
        )
        tries = state.tries.at[parents].add(active[len(children) :])
        proposal = Proposal(jnp.concatenate([children, explorers]), active)
        return proposal, dataclasses.replace(state, tries=tries)

    def tell(
        self, state: WholeFrontState, offspring: Population, task: Task, random: Random
    ) -> WholeFrontState:
        own = slice(-self.explorers)
        shown = dataclasses.replace(task, values=task.values[own], active=task.active[own])
        search = self.algorithm.tell(state.search, offspring[own], shown, random)
        return self._remembered(state, search, offspring, task)

    def adopt(
        self, state: WholeFrontState, point: Population, task: Task, random: Random
    ) -> WholeFrontState:
        search = self.algorithm.adopt(state.search, point, task, random)
        return self._remembered(state, search, point, task)

    def _remembered(
        self, state: WholeFrontState, search: Any, points: Population, task: Task
    ) -> WholeFrontState:
        front = self._archive(task).remember(state.front, points, task)
        stays = (front.f == state.front.f).all(axis=1)
        return WholeFrontState(search, front, state.tries * stays)

    def answers(self, state: WholeFrontState) -> Population:
        return state.front

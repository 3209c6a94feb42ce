"""A genetic algorithm, made of a selection, a crossover, a mutation and a survival."""

import abc
import dataclasses
from dataclasses import dataclass
from typing import Any

from jax import Array

from ...base.errors import InputError
from ...base.kernels import take
from ...base.random import Random
from ...base.settings import count, part, parts
from ...core.algorithm import Algorithm
from ...core.state import Population, state_class
from ...core.task import Task
from ...operators.constraints import ConstraintHandler, FeasibilityRules
from ...operators.roles import Selection, Survival, as_part
from ...operators.rounding import Discretize, discretization, discretized
from ...operators.selection import TournamentSelection
from ...operators.survival import ElitistSurvival
from ...operators.variation import Variation


@state_class
class GAState:
    population: Population
    """Sorted best first, so that a tournament is won by the lowest index."""
    digits: Array | None
    survival: Any = None
    order: Any = None
    repairs: Any = None
    """For a front with constraints: its ε order, and its children under repair."""


@dataclass(frozen=True)
class Genetic(Variation, Algorithm):
    """The generation of a genetic algorithm. What it can solve follows from its survival."""

    bit_strings = True
    orderings = True
    handles_constraints = True

    population: int = count(100, minimum=2)
    discretize: Discretize | None = discretization()
    tournament: int = count(2)
    _: dataclasses.KW_ONLY
    selection: Any = parts(Selection, functions=True)
    survival: Any = parts(Survival, functions=True)

    @abc.abstractmethod
    def usual_survival(self) -> Survival:
        """The survival where none is given."""

    def survivor(self) -> Survival:
        """The survival in use."""
        return as_part(self.survival or self.usual_survival(), Survival)

    one_objective = property(lambda self: self.survivor().one_objective)  # type: ignore[assignment]
    several_objectives = property(lambda self: self.survivor().several_objectives)  # type: ignore[assignment]

    def check(self, task: Task) -> None:
        if isinstance(self.selection, tuple) or isinstance(self.survival, tuple):
            raise InputError(f"{self.label()} takes one selection and one survival, not a list")
        super().check(task)
        self.check_operators(task)
        if self.discretize:
            self.discretize.check(task)

    def sample(self, task: Task, random: Random) -> Array:
        return discretized(self.discretize, super().sample(task, random), task)[0]

    def init(self, population: Population, task: Task, random: Random) -> GAState:
        digits = discretized(self.discretize, population.x, task)[1]
        state = GAState(population, digits, self.survivor().start(population, task))
        return self._with_survivors(state, population, task, random)

    def parents(self, members: Population, task: Task, random: Random) -> tuple[Array, Array]:
        """The indices of each pair. A generation is their first children, and then their second."""
        selection = as_part(self.selection or TournamentSelection(self.tournament), Selection)
        return selection.pairs(members, (self.population + 1) // 2, task, random)

    def as_judged(self, state: GAState, pool: Population, task: Task) -> Population:
        """The pool as the survival is to see it."""
        return pool

    def ask(self, state: GAState, task: Task, random: Random) -> tuple[Array, GAState]:
        x = state.population.x
        size = self.population
        first, second = self.parents(state.population, task, random)
        children = self.breed(take(x, first), take(x, second), task, random)[:size]
        children, digits = discretized(self.discretize, children, task)
        return children, dataclasses.replace(state, digits=digits)

    def tell(self, state: GAState, offspring: Population, task: Task, random: Random) -> GAState:
        return self._with_survivors(state, offspring.join(state.population), task, random)

    def adopt(self, state: GAState, point: Population, task: Task, random: Random) -> GAState:
        return self._with_survivors(state, point.join(state.population), task, random)

    def after_refresh(
        self, state: GAState, points: Population, task: Task, random: Random
    ) -> GAState:
        """The order, the survival's state, ε and the repairs' gradients all follow from values."""
        members = super().after_refresh(state, points, task, random).population
        return self.init(members, task, random)

    def _with_survivors(
        self, state: GAState, pool: Population, task: Task, random: Random
    ) -> GAState:
        judged = self.as_judged(state, pool, task)
        survivors, kept = self.survivor()(judged, self.population, state.survival, task, random)
        return dataclasses.replace(state, population=pool[survivors], survival=kept)

    def diagnostics(self, state: GAState, task: Task) -> dict[str, Array]:
        return {} if state.digits is None else {"digits": state.digits}


@dataclass(frozen=True)
class GA(Genetic):
    """Tournament winners breed, and the best of parents and children survive.

    Args:
        population: The number of members.
        discretize: "sd", "epdf", a number of digits, or a `Discretize`.
        tournament: Members in a tournament; 1 pairs parents at random.
        constraints: The constraint handler, or its name, such as `MCR`.
        selection, crossover, mutation, survival: Parts from `jm.operators`, or functions of your
            own, in place of the usual ones.
        crossover_rate, mutation_rate, crossover_index, mutation_index, swap: The settings of the
            usual operators, which `jm.operators.Variation` explains.
        avoid_copies, bounds: The settings of the usual operators, which `jm.operators.Variation`
            explains.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.GA(population=20), evaluations=3000)
        >>> result.best.f < 1
        True
    """

    constraints: ConstraintHandler = part(FeasibilityRules(), ConstraintHandler)

    def usual_survival(self) -> Survival:
        return ElitistSurvival(self.constraints)

"""Differential evolution."""

import abc
import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from ...base.errors import InputError, real_number
from ...base.kernels import is_traced, take
from ...base.random import Random
from ...base.settings import TuningRange, converted, count, option, part, setting
from ...core.state import Population, state_class
from ...core.task import Task
from ...operators.bounds import bound_handling, into_box
from ...operators.constraints import ConstraintHandler, FeasibilityRules
from ...operators.crossover import DE_CROSSOVERS
from ...operators.turns import TakesTurns, first_turn, update_order

STRATEGIES = [
    f"{base}/{differences}/{kind}"
    for base in ("rand", "best", "current-to-best")
    for differences in (1, 2)
    for kind in ("bin", "exp")
]


@state_class
class DEState:
    population: Population
    handler: ConstraintHandler
    turn: Array | None = None


class DifferentialEvolution(TakesTurns):
    """The generation that DE and its variants share. They differ in how donors are made."""

    handles_constraints = True
    crossover_rate: float
    force_crossover: bool
    survival: str
    constraints: ConstraintHandler
    bounds: str
    update = "together"

    @abc.abstractmethod
    def donors(self, state: DEState, task: Task, random: Random) -> Array:
        """A mutant vector for each member that moves."""

    def crossover_kind(self) -> str:
        return "bin"

    def keeps_to_the_box(self, task: Task) -> bool:
        return self.bounds == "midpoint"

    def init(self, population: Population, task: Task, random: Random) -> DEState:
        return DEState(population, self.constraints.start(population), first_turn(self.update))

    def ask(self, state: DEState, task: Task, random: Random) -> tuple[Array, DEState]:
        x = self.movers(state).of(state.population.x)
        cross = DE_CROSSOVERS[self.crossover_kind()]
        donors = self.donors(state, task, random)
        children = cross(x, donors, self.crossover_rate, random, self.force_crossover)
        return into_box(self.bounds, children, x, task, random), state

    def tell(self, state: DEState, offspring: Population, task: Task, random: Random) -> DEState:
        parents = state.population
        handler = state.handler
        movers = self.movers(state)
        if self.survival == "pooled":
            survivors = handler.survivors(parents, offspring, task)
        else:
            survivors = movers.renewed(parents, offspring, handler, task)
        return dataclasses.replace(state, population=survivors, turn=movers.next_turn)

    def after_refresh(
        self, state: DEState, points: Population, task: Task, random: Random
    ) -> DEState:
        state = super().after_refresh(state, points, task, random)
        return dataclasses.replace(state, handler=self.constraints.start(state.population))


def _scale(name: str, value: Any) -> Any:
    if not isinstance(value, list | tuple) and np.shape(value) != (2,):
        return real_number(name, value, 0)
    if len(value) != 2:
        raise InputError(f"{name} must be a number, or a range such as (0.5, 1), got {value!r}")
    return tuple(end if is_traced(end) else real_number(name, end, 0) for end in value)


@dataclass(frozen=True)
class DE(DifferentialEvolution):
    """Each member is crossed with a donor, `base + scale * (x[a] - x[b])`, and may be replaced.

    Args:
        population: The number of members.
        strategy: base/differences/crossover: "rand", "best" or "current-to-best"; 1 or 2; "bin" or
            "exp".
        scale: F, the weight of a difference; or a range, from which each generation draws it.
        crossover_rate: CR, the chance that a variable comes from the donor.
        force_crossover: Whether one variable always does.
        survival: "one-to-one", a child against its parent, or "pooled", the best of all.
        constraints: The constraint handler, or its name, such as `MCR`.
        bounds: "midpoint", "clip", "reflect", "resample" or "wrap".
        update: Members are renewed "together", or "in-turn", so that a child that wins can be a
            parent at once.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.DE(population=20), evaluations=3000)
        >>> result.best.f < 0.01
        True

    References:
        Storn and Price, "Differential Evolution: A Simple and Efficient Heuristic for Global
        Optimization over Continuous Spaces".
    """

    outlives_its_data = True
    population: int = count(50)
    strategy: str = option(*STRATEGIES)
    scale: Any = converted(0.6, _scale, traced=True, integer=False, tuning=TuningRange(0, 1))
    crossover_rate: float = setting(0.9, 0, 1, tune=(0, 1))
    force_crossover: bool = True
    survival: str = option("one-to-one", "pooled")
    constraints: ConstraintHandler = part(FeasibilityRules(), ConstraintHandler)
    bounds: str = bound_handling("midpoint")
    update: str = update_order()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.population <= self._others():
            raise InputError(
                f"DE's population must be at least {self._others() + 1} for {self.strategy}, "
                f"got {self.population}"
            )

    def _others(self) -> int:
        base, differences, _ = self.strategy.split("/")
        return 2 * int(differences) + (base == "rand")

    def crossover_kind(self) -> str:
        return self.strategy.rpartition("/")[2]

    def donors(self, state: DEState, task: Task, random: Random) -> Array:
        x = state.population.x
        movers = self.movers(state)
        others = [take(x, i) for i in random.others(len(x), [movers.places], self._others())]
        scale = self.scale
        if isinstance(scale, tuple):  # dithering
            scale = scale[0] + (scale[1] - scale[0]) * random.uniform()
        if self.strategy.startswith("rand"):
            base = others.pop(0)
        else:
            own = movers.of(x)
            best = take(x, state.handler.best(state.population, task))
            base = best if self.strategy.startswith("best") else own + scale * (best - own)
        for end, start in zip(others[::2], others[1::2], strict=True):
            base = base + scale * (end - start)
        return base

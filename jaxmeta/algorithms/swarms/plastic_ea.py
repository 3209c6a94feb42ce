"""Members that fly as particles while their life lasts, and breed as in DE when it runs out."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ...base.errors import known_name
from ...base.kernels import select, take
from ...base.random import Random
from ...base.settings import count, option, part, setting
from ...core.state import Population, state_class
from ...core.task import Task
from ...operators import swarm
from ...operators.bounds import bound_handling, into_box
from ...operators.constraints import ConstraintHandler, FeasibilityRules
from ...operators.crossover import DE_CROSSOVERS
from ...operators.turns import TakesTurns, first_turn, update_order

_TABLE_1 = {
    "sphere": (1.474, 0.974, 0.344, 0.017, 0.913, 0.182, 0.468, 4045),
    "schwefel": (0.463, 0.802, 0.189, 0.304, 0.834, 0.880, 0.412, 3079),
}


@state_class
class PlasticState:
    population: Population
    """The personal bests."""
    x: Array
    velocity: Array
    life: Array
    handler: ConstraintHandler
    turn: Array | None = None
    latest: Population | None = None
    """In turn, the values of each member's last point, among which a mover is ranked."""


@dataclass(frozen=True)
class PlasticEA(TakesTurns):
    """Ring PSO and DE in one population; the worse a member ranks, the more often it breeds.

    The defaults are those of `PSO` and `DE`, with breeding throughout. `preset` gives the paper's.

    Args:
        population: The number of members.
        w_lbest, w_pbest, w_inrt: The pulls to the ring's best and the personal best, and inertia.
        w_mu, w_cr: DE's scale and crossover rate.
        w_rlt: From 0 to 1, how much the choice of DE's base favours good members.
        k, t0: Ageing, and so breeding, fades around generation `t0`, with slope `k`.
        crossover: "exp" or "bin".
        constraints: The constraint handler, or its name, such as `MCR`.
        bounds: As in `DE`.
        update: Members move "together", or "in-turn", each seeing the personal bests that those
            before it have just renewed.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.PlasticEA(population=20), evaluations=3000)
        >>> result.best.f < 0.01
        True

    References:
        Hata and Nagao, "An Evolutionary Computation Having Plasticity on Search Characteristics,
        and Parameter Acquisition" (in Japanese).
    """

    handles_constraints = True

    population: int = count(30, minimum=4)
    w_lbest: float = setting(1.49618, 0, tune=(0, 2))
    w_pbest: float = setting(1.49618, 0, tune=(0, 2))
    w_inrt: float = setting(0.7298, tune=(0, 1))
    w_mu: float = setting(0.6, 0, tune=(0, 1))
    w_rlt: float = setting(0.5, 0, 1, tune=(0, 1))
    w_cr: float = setting(0.9, 0, 1, tune=(0, 1))
    k: float = setting(0.5, tune=(0, 1))
    t0: float = setting(1e9, tune=(0, 5000))
    crossover: str = option("exp", "bin")
    constraints: ConstraintHandler = part(FeasibilityRules(), ConstraintHandler)
    bounds: str = bound_handling("midpoint")
    update: str = update_order()

    @classmethod
    def preset(cls, name: str, **changes: Any) -> Self:
        """The settings that the paper tuned on "sphere" or "schwefel", for 5,000 generations."""
        return cls(30, *_TABLE_1[known_name("preset", name, _TABLE_1)]).replace(**changes)

    def init(self, population: Population, task: Task, random: Random) -> PlasticState:
        x = population.x
        handler = self.constraints.start(population)
        turn = first_turn(self.update)
        life = jnp.ones_like(population.f)
        latest = None if turn is None else _values(population)
        return PlasticState(population, x, jnp.zeros_like(x), life, handler, turn, latest)

    def ask(self, state: PlasticState, task: Task, random: Random) -> tuple[Array, PlasticState]:
        bests = state.population
        movers = self.movers(state)
        x, velocity, life, own_best = movers.of((state.x, state.velocity, state.life, bests.x))

        leader = movers.of(swarm.ring_leaders(state.handler.keys(bests, task)))
        pulls = [(self.w_pbest, own_best), (self.w_lbest, take(bests.x, leader))]
        moved = x + swarm.pulled(x, velocity, self.w_inrt, pulls, random)

        cost = state.handler.ranks(bests, task) + 1.0 if task.constraints else bests.f
        base = random.roulette(roulette_weights(cost, self.w_rlt), len(x))
        end, start = random.others(self.population, [base], 2)
        donor = take(bests.x, base) + self.w_mu * (take(bests.x, end) - take(bests.x, start))
        bred = DE_CROSSOVERS[self.crossover](own_best, donor, self.w_cr, random)

        child, parent = select(life < 0, (bred, own_best), (moved, x))
        return into_box(self.bounds, child, parent, task, random), state

    def tell(
        self, state: PlasticState, offspring: Population, task: Task, random: Random
    ) -> PlasticState:
        handler = state.handler
        movers = self.movers(state)
        x, velocity, life = movers.of((state.x, state.velocity, state.life))
        latest: Any = movers.put(state.latest, _values(offspring))
        rank = movers.of(handler.ranks(latest, task)).astype(float) / (self.population - 1)
        ageing = rank * jax.nn.sigmoid(-self.k * (task.generation - self.t0))  # eq. 2
        bred = life < 0  # breeding renews only the personal best
        return dataclasses.replace(
            state,
            population=movers.renewed(state.population, offspring, handler, task),
            x=movers.put(state.x, select(bred, x, offspring.x)),
            velocity=movers.put(state.velocity, select(bred, velocity, offspring.x - x)),
            life=movers.put(state.life, jnp.where(bred, 1, life - ageing)),
            turn=movers.next_turn,
            latest=None if state.latest is None else latest,
        )

    def diagnostics(self, state: PlasticState, task: Task) -> dict[str, Array]:
        return {"breeding_share": jnp.mean(state.life < 0, dtype=float)}


def _values(population: Population) -> Population:
    return dataclasses.replace(population, x=population.x[:, :0])


def roulette_weights(f: Array, bias: Any) -> Array:
    """In proportion to `bias / f + 1 - bias` (eq. 1).

    If some value is not positive, all are first raised so that the best lies as far above zero
    as the mean lies above the best.
    """
    finite = jnp.isfinite(f)
    gap = jnp.where(finite, f - f.min(), 0)
    margin = gap.sum() / jnp.maximum(finite.sum(), 1)
    raised = jnp.where(finite, gap + jnp.where(margin > 0, margin, 1), jnp.inf)
    cost = jnp.where(f.min() > 0, f, raised)
    # Multiplying through by the least cost keeps 1 / f from overflowing.
    weights = bias * cost.min() / cost + (1 - bias) * jnp.minimum(cost.min(), 1e30)
    return jnp.where(finite.any(), weights, 1)

"""Annealing of discrete variables that finds its own temperature, moves and penalty."""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ...base.kernels import indices, select
from ...base.random import Random
from ...base.settings import count, setting
from ...core.algorithm import Algorithm
from ...core.state import Population, state_class
from ...core.task import Task
from ...operators.constraints import FeasibilityRules
from ...operators.moves import MOVES, accepts, neighbourhood_size, neighbours, random_blocks

_QUENCH = 0.06
"""The last share of the budget, in which the best point only descends."""
_SWEEPS_TO_WARM = 50
"""With fewer evaluations than this for each neighbour, the search starts colder."""
_SWEEPS_IN_A_CYCLE = 3000
_LEAST_SHARE = 0.03
_FORGETTING = 0.01


@state_class
class AdaptiveSAState:
    population: Population
    """The current point, as a population of one."""
    best: Population
    temperature: Array
    penalty: Array
    """The logarithms of the weight of a violation, and of its first value."""
    credit: Array
    """(blocks, moves): how often each move has lately been accepted and changed the value."""
    tries: Array
    steps: Array
    """For each real gene, as a share of its range."""
    choice: Array
    """The block, the move and the real gene of the last proposal."""


@dataclass(frozen=True)
class AdaptiveSA(Algorithm):
    """Simulated annealing for orderings, bits, choices and integers, with reals beside them.

    It learns which of each kind's moves pays, and needs no scale of the objective. A generation is
    one evaluation, so give the budget in evaluations.

    Args:
        warmth: At the start, about this many rises are accepted for each discrete variable, in as
            many steps as a point has neighbours.
        final_acceptance: At the end, this many in all.
        samples: Uniform points in the first sample. The search starts from the best.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.AdaptiveSA(), evaluations=3000)
        >>> result.best.f < 1
        True

    References:
        The temperature follows a planned rate of acceptance, as in Lam and Delosme, "An Efficient
        Simulated Annealing Schedule". Moves are drawn by probability matching.
    """

    bit_strings = True
    orderings = True
    handles_constraints = True

    warmth: float = setting(1.0, 1e-9, tune=(0.03, 10), log=True)
    final_acceptance: float = setting(0.7, 1e-9, tune=(0.03, 10), log=True)
    samples: int = count(8, minimum=2)

    def population_size(self, task: Task) -> int:
        return max(self.samples, task.given)

    def generation_size(self, task: Task) -> int:
        return 1

    def init(self, population: Population, task: Task, random: Random) -> AdaptiveSAState:
        start = population[FeasibilityRules().best(population, task)[None]]
        spread = _spread(population.f)
        return AdaptiveSAState(
            population=start,
            best=start,
            temperature=spread / task.size**0.5 / (10 if task.given else 1),
            penalty=jnp.full(2, jnp.log(spread / _spread(population.violation))),
            credit=jnp.ones((len(task.blocks), MOVES)),
            tries=jnp.ones((len(task.blocks), MOVES)),
            steps=jnp.full(task.continuous.sum(), 0.2, float),
            choice=jnp.zeros(3, jnp.int32),
        )

    def ask(
        self, state: AdaptiveSAState, task: Task, random: Random
    ) -> tuple[Array, AdaptiveSAState]:
        block = random_blocks(task, 1, random)
        move = random.roulette(self.move_shares(state)[block[0]], 1)
        x = neighbours(state.population.x, block, move, task, random)
        gene = random.integers(max(len(state.steps), 1), 1)
        for number, real in ((n, b) for n, b in enumerate(task.blocks) if b.kind == "real"):
            step = state.steps * real.of(task.width) * random.normal((1, 1))
            moves = (block == number) & (indices(real.size) == gene)
            x = task.layout.joined(
                [b.of(x) + step * moves if b is real else b.of(x) for b in task.blocks]
            )
        return x, dataclasses.replace(state, choice=jnp.concatenate([block, move, gene]))

    def move_shares(self, state: AdaptiveSAState) -> Array:
        """(blocks, moves): the chance of each move, once its block is drawn."""
        pay = (state.credit / state.tries) ** 2
        return _LEAST_SHARE + (1 - MOVES * _LEAST_SHARE) * pay / pay.sum(axis=1, keepdims=True)

    def tell(
        self, state: AdaptiveSAState, offspring: Population, task: Task, random: Random
    ) -> AdaptiveSAState:
        block, move, gene = state.choice
        weight = jnp.exp(state.penalty[0])
        old, new = (p.f + weight * p.violation for p in (state.population, offspring))
        quenching = task.progress > 1 - _QUENCH
        accepted = accepts(new, old, state.temperature * ~quenching, random)[0]
        rounding = 16 * jnp.finfo(task.dtype).eps * jnp.abs(old)
        rise = jnp.where(jnp.abs(new - old) > rounding, jnp.nan_to_num(new - old, posinf=0), 0)[0]
        is_real = jnp.array([b.kind == "real" for b in task.blocks])[block]

        # Each rise that is taken cools a little, and each one that was planned warms as much.
        gain = jnp.clip(10 / jnp.sqrt(task.generations + 1.0), 0.02, 0.3)
        # The objective alone steers: a penalty and a temperature that follow each other run away.
        cost = (
            jnp.nan_to_num(offspring.f - state.population.f, posinf=0)[0]
            if task.constraints
            else rise
        )
        surplus = jnp.exp(-cost / state.temperature) - self.acceptance(task)
        steers = (cost > rounding[0]) & (~is_real | task.continuous.all())
        temperature = state.temperature * jnp.exp(-gain * jnp.where(steers, surplus, 0))

        used = (indices(len(task.blocks)) == block)[:, None] & (indices(MOVES) == move)
        paid = accepted & (rise != 0) & _tells_moves_apart(state.population, offspring, task)
        kept = 1 - _FORGETTING * paid
        tuned = is_real & (indices(len(state.steps)) == gene)
        steps = jnp.minimum(
            state.steps * jnp.where(tuned, jnp.where(accepted, 1.5, 0.8), 1),
            1e3 if task.roams else 0.5,
        )

        improved = FeasibilityRules().wins(offspring, state.best, task)
        best = state.best.replace_where(improved, offspring)
        current = select(quenching, best, select(accepted, offspring, state.population))
        # The weight settles where half of the time is spent outside the constraints.
        push = jnp.where(current.violation[0] > 0, 1, -1) * min(0.05, 1 / neighbourhood_size(task))
        level = state.penalty[1] + jnp.clip(state.penalty[0] + push - state.penalty[1], -7, 25)
        return AdaptiveSAState(
            population=current,
            best=best,
            temperature=jnp.maximum(temperature, jnp.finfo(task.dtype).tiny),
            penalty=state.penalty.at[0].set(level) if task.constraints else state.penalty,
            credit=jnp.maximum(kept * state.credit + used * paid, 0.1),
            tries=kept * state.tries + used,
            steps=jnp.maximum(steps, jnp.finfo(task.dtype).eps),
            choice=state.choice,
        )

    def acceptance(self, task: Task) -> Array:
        """The planned share of rises to accept. A long run anneals several times."""
        near = neighbourhood_size(task)
        sweeps = task.generations / near
        discrete = int((~task.continuous).sum()) or 1
        last = self.final_acceptance / max(near, 50)
        first = (
            self.warmth
            * discrete
            / max(near, 8 * discrete)
            * jnp.minimum(sweeps / _SWEEPS_TO_WARM, 1)
        )
        phase = task.progress / (1 - _QUENCH) * jnp.ceil(sweeps / _SWEEPS_IN_A_CYCLE) % 1
        return jnp.minimum(first * (jnp.minimum(last / first, 1)) ** phase, 0.5)

    def adopt(
        self, state: AdaptiveSAState, point: Population, task: Task, random: Random
    ) -> AdaptiveSAState:
        return dataclasses.replace(state, population=point, best=point)

    def diagnostics(self, state: AdaptiveSAState, task: Task) -> dict[str, Array]:
        return {"temperature": state.temperature, "move_shares": self.move_shares(state)}


def _tells_moves_apart(before: Population, after: Population, task: Task) -> Array:
    """Within three places of an ordering, reversal, insertion and swap are much the same move."""
    telling = jnp.bool_(True)
    for block in (block for block in task.blocks if block.kind == "ordering" and block.size > 6):
        changed = block.of(before.x[0] != after.x[0])
        place = indices(block.size)
        span = place.max(where=changed, initial=-1) - place.min(where=changed, initial=block.size)
        telling &= (span > 2) | (span < 0)
    return telling


def _spread(values: Array) -> Array:
    """The mean distance of the finite values from the least, or 1 if there is none."""
    gaps = values - values.min()
    mean = jnp.mean(gaps, where=jnp.isfinite(gaps))
    return jnp.where(mean > 0, mean, 1)

"""CMA-ES with restarts.

Auger and Hansen, "A Restart CMA Evolution Strategy with Increasing Population Size", and Hansen,
"Benchmarking a BI-Population CMA-ES on the BBOB-2009 Function Testbed".
"""

import dataclasses
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.algorithm import Algorithm
from ...core.errors import flag
from ...core.kernels import any_trial, indices, take, update_if
from ...core.random import Random
from ...core.settings import converted, count, option, part, setting
from ...core.state import Population, state_class
from ...core.task import Task
from ...operators.constraints import ConstraintHandler, FeasibilityRules
from ...operators.folding import fold, unfold
from . import cma_update
from .cma_update import Normal, Rates

_LARGEST_FULL_COVARIANCE = 100
_HOPELESS = 1e-4
"""A run ends once its values vary by less than this share of its gap to an earlier run's best."""


@state_class
class Run:
    """The search from one start."""

    normal: Normal
    rates: Rates
    multiple: Array
    """The population, in multiples of the first run's."""
    lowest: Array
    """(2, 2): the violation and objective of the best best and of the best median so far."""
    stalled: Array
    recent_range: Array
    """A decaying maximum of each generation's range of values."""


@state_class
class CMAESState:
    population: Population
    """The last slice evaluated."""
    samples: Population
    """This generation so far, with each point's standard normal draw as its `x`."""
    drawn: Array
    filled: Array
    run: Run
    restarts: Array
    large_multiple: Array
    small_credit: Array
    """Slices spent on large populations, less those spent on small ones."""
    in_small_run: Array
    record: Array
    """The best feasible value of the finished runs."""
    handler: ConstraintHandler


@dataclass(frozen=True)
class CMAES(Algorithm):
    """Samples from a normal distribution whose size and shape it learns, and restarts when stuck.

    A step always evaluates `population` points; a grown population spans several steps.

    Args:
        population: In the first run; by default 4 + 3 ln n.
        sigma: The first standard deviation, as a share of each variable's range.
        restarts: "ipop" doubles the population at each restart. "bipop" spends half as much
            again on small, local runs. "none" never restarts.
        doublings: The most times that the population doubles.
        diagonal: Learn only variances, in linear time; by default past 100 variables.
    """

    handles_constraints = True

    population: int | None = count(None, minimum=4)
    sigma: float = setting(0.2, 1e-30, 1, tune=(0.01, 0.5), log=True)
    restarts: str = option("ipop", "bipop", "none")
    doublings: int = count(6, 0, 12)
    diagonal: bool | None = converted(None, flag)
    constraints: ConstraintHandler = part(FeasibilityRules(), ConstraintHandler)

    def population_size(self, task: Task) -> int:
        return self.population or 4 + int(3 * math.log(task.size))

    def _is_diagonal(self, task: Task) -> bool:
        return task.size > _LARGEST_FULL_COVARIANCE if self.diagonal is None else self.diagonal

    def _largest_multiple(self) -> int:
        return 1 if self.restarts == "none" else 2**self.doublings

    def _new_run(self, mean: Array, sigma: Array, multiple: Array, task: Task) -> Run:
        size, diagonal = self.population_size(task), self._is_diagonal(task)
        return Run(
            normal=cma_update.isotropic(unfold(mean, task), sigma, diagonal),
            rates=cma_update.rates_for(
                size * multiple, size * self._largest_multiple(), task.size, diagonal
            ),
            multiple=multiple,
            lowest=jnp.full((2, 2), jnp.inf, float),
            stalled=jnp.int32(0),
            recent_range=jnp.zeros(()),
        )

    def init(self, population: Population, task: Task, random: Random) -> CMAESState:
        handler, zero, one = self.constraints.start(population), jnp.int32(0), jnp.int32(1)
        start = population.x[handler.best(population[: task.given or None], task)]
        return CMAESState(
            population=population,
            samples=population[jnp.zeros(len(population) * self._largest_multiple(), jnp.int32)],
            drawn=jnp.zeros_like(population.x),
            filled=zero,
            run=self._new_run(start, jnp.asarray(self.sigma), one, task),
            restarts=zero,
            large_multiple=one,
            small_credit=jnp.zeros(()),
            in_small_run=jnp.bool_(False),
            record=jnp.full((), jnp.inf, float),
            handler=handler,
        )

    def ask(self, state: CMAESState, task: Task, random: Random) -> tuple[Array, CMAESState]:
        normal, z = state.run.normal, random.normal(state.drawn.shape)
        y = normal.mean + normal.sigma * task.width * normal.shaped(z)
        return fold(y, task), dataclasses.replace(state, drawn=z)

    def tell(
        self, state: CMAESState, offspring: Population, task: Task, random: Random
    ) -> CMAESState:
        at = state.filled * len(offspring)
        samples = jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, at, 0),
            state.samples,
            dataclasses.replace(offspring, x=state.drawn),
        )
        complete = state.filled + 1 == state.run.multiple
        run, stuck = update_if(
            complete,
            lambda _: self._next_generation(state, samples, task),
            (state.run, jnp.bool_(False)),
        )
        state = dataclasses.replace(
            state,
            population=offspring,
            samples=offspring,  # the restart need not carry the whole buffer
            filled=jnp.where(complete, 0, state.filled + 1),
            run=run,
            small_credit=state.small_credit + jnp.where(state.in_small_run, -2, 1),
        )
        if self.restarts != "none":
            state = update_if(stuck, lambda state: self._restarted(state, task, random), state)
        return dataclasses.replace(state, samples=samples)

    def _next_generation(
        self, state: CMAESState, samples: Population, task: Task
    ) -> tuple[Run, Array]:
        run, size = state.run, self.population_size(task)
        population = size * run.multiple

        def summarise(rows: int) -> tuple[Array, Array, Array]:
            members = samples[:rows].voided(indices(rows) >= population)
            ranked = members[state.handler.order(members, task)]
            landmarks = jnp.stack([0 * population, population // 2, population - 1])
            values = take(jnp.stack([ranked.violation, ranked.f], axis=1), landmarks)
            weights = run.rates.weights[:rows]
            return *cma_update.moments(ranked.x, weights, self._is_diagonal(task)), values

        # Most generations are small, and need not rank the whole buffer.
        few = min(4, self._largest_multiple())
        z_mean, z_second, values = lax.cond(
            any_trial(run.multiple > few),
            lambda: summarise(len(samples)),
            lambda: summarise(few * size),
        )
        normal = cma_update.updated(run.normal, run.rates, z_mean, z_second, task.width, task.roams)
        sound = jnp.isfinite(normal.root).all() & jnp.isfinite(normal.sigma)
        normal = jax.tree.map(lambda new, old: jnp.where(sound, new, old), normal, run.normal)
        run = self._tracked(dataclasses.replace(run, normal=normal), values, task)
        return run, ~sound | self._is_stuck(run, values, state.record, task)

    def _tracked(self, run: Run, values: Array, task: Task) -> Run:
        """The run with its progress noted. `values` is of the best, median and worst sample."""
        (violation, f), (least_violation, least_f) = values[:2].T, run.lowest.T
        lower = (violation < least_violation) | (violation == least_violation) & (f < least_f)
        extent = jnp.abs(values[2] - values[0]).sum()
        return dataclasses.replace(
            run,
            lowest=jnp.where(lower[:, None], values[:2], run.lowest),
            stalled=jnp.where(lower.any(), 0, run.stalled + 1),
            recent_range=jnp.maximum(jnp.nan_to_num(extent), 0.5 * run.recent_range),
        )

    def _is_stuck(self, run: Run, values: Array, record: Array, task: Task) -> Array:
        """Tests that hold at any scale and offset of the objective."""
        precision, normal = jnp.finfo(values.dtype).eps, run.normal
        value = values[0, 1]
        flat = (run.recent_range <= 16 * precision * jnp.abs(value)) & (normal.age > 5)
        hopeless = run.recent_range < _HOPELESS * (value - record)
        resolution = precision * jnp.maximum(jnp.abs(normal.mean), 1e-4 * task.width)
        frozen = (normal.sigma * task.width <= 4 * resolution).all()
        patience = 120 + 30 * task.size / (self.population_size(task) * run.multiple)
        return flat | hopeless & (normal.age > 5) | frozen | (run.stalled > patience)

    def _restarted(self, state: CMAESState, task: Task, random: Random) -> CMAESState:
        small = (state.small_credit > 0) & (state.restarts > 0) & (self.restarts == "bipop")
        doubled = jnp.minimum(2 * state.large_multiple, self._largest_multiple())
        fewer = jnp.maximum(state.large_multiple / 2, 1) ** random.coarse_uniform() ** 2
        multiple = jnp.where(small, fewer.astype(jnp.int32), doubled)
        sigma = self.sigma * jnp.where(small, 0.01 ** random.coarse_uniform(), 1)
        violation, value = state.run.lowest[0]
        return dataclasses.replace(
            state,
            run=self._new_run(task.uniform(random, 1)[0], sigma, multiple, task),
            restarts=state.restarts + 1,
            large_multiple=jnp.where(small, state.large_multiple, doubled),
            in_small_run=small,
            record=jnp.where(violation == 0, jnp.minimum(state.record, value), state.record),
        )

    def diagnostics(self, state: CMAESState, task: Task) -> dict[str, Array]:
        return {
            "sigma": state.run.normal.sigma,
            "restarts": state.restarts,
            "population_size": state.run.multiple * self.population_size(task),
        }

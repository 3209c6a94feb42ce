"""CMA-ES with restarts."""

import dataclasses
import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...base.errors import flag
from ...base.kernels import any_trial, indices, select, take, update_if
from ...base.random import Random
from ...base.settings import converted, count, option, part, setting
from ...core.hints import Hints
from ...core.state import Population, state_class
from ...core.task import Task
from ...operators import ranking
from ...operators.constraints import ConstraintHandler, FeasibilityRules
from ...operators.folding import fold, unfold
from ..adoption import in_place_of_worst, leads, step_after_jump
from ..hopeless import FOR_A_STRATEGY, hopeless_gain
from ..member import Assessment, Member, last_that_holds
from . import cma_model, cma_update
from .cma_model import Model
from .cma_update import Normal, Rates
from .probing import probed, probing_steps, usual_samples

_LARGEST_FULL_COVARIANCE = 100
_BRIEF = 1500
"""Evaluations for each variable."""
_GENERATIONS_TO_JUDGE = 6
_CLOSING = 1e-6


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
    model: Model | None = None
    trend: Array | None = None
    """With noise: the median value at the last check, and the generations since."""


@dataclass(frozen=True)
class CMAES(Member):
    """Samples from a normal distribution whose size and shape it learns, and restarts when stuck.

    A step always evaluates `population` points; a grown population spans several steps. On a
    noisy problem it never restarts: the population doubles whenever noise hides the progress.

    Args:
        population: In the first run; by default 4 + 3 ln n.
        sigma: The first standard deviation, as a share of each variable's range.
        restarts: "ipop" doubles the population at each restart. "bipop" spends half as much again
            on small, local runs. "none" never restarts.
        doublings: The most times that the population doubles.
        diagonal: Learn only variances, in linear time; by default past 100 variables.
        constraints: The constraint handler, or its name, such as `MCR`.
        model: While the population is at its first size, fit a quadratic to the latest points, and
            make extra generations on it as far as it ranks new points well. It saves evaluations
            and costs time. It is not used with constraints or noise.
        probe: With a start, find the first deviation by steps of many lengths around it, of which
            `sigma` is the longest.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.CMAES(sigma=0.3), evaluations=3000)
        >>> result.best.f < 0.01
        True

    References:
        Auger and Hansen, "A Restart CMA Evolution Strategy with Increasing Population Size", and
        Hansen, "Benchmarking a BI-Population CMA-ES on the BBOB-2009 Function Testbed".
    """

    outlives_its_data = True
    handles_constraints = True

    population: int | None = count(None, minimum=4)
    sigma: float = setting(0.2, 1e-30, 1, tune=(0.01, 0.5), log=True)
    restarts: str = option("ipop", "bipop", "none")
    doublings: int = count(6, 0, 12)
    diagonal: bool | None = converted(None, flag)
    constraints: ConstraintHandler = part(FeasibilityRules(), ConstraintHandler)
    model: bool = False
    probe: bool = False

    def population_size(self, task: Task) -> int:
        return self.population or usual_samples(task)

    def hints(self, task: Task) -> Hints:
        """Trials do equal work until their populations have doubled a few times."""
        grows = self.restarts != "none" and self.doublings > 2 and task.budget > _BRIEF * task.size
        return Hints(trials_diverge=bool(self.model or task.noisy or grows))

    def _is_diagonal(self, task: Task) -> bool:
        return task.size > _LARGEST_FULL_COVARIANCE if self.diagonal is None else self.diagonal

    def _largest_multiple(self) -> int:
        return 1 if self.restarts == "none" else 2**self.doublings

    def _new_run(self, mean: Array, sigma: Array, multiple: Array, task: Task) -> Run:
        size = self.population_size(task)
        diagonal = self._is_diagonal(task)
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

    def sample(self, task: Task, random: Random) -> Array:
        if not (self.probe and task.given):
            return super().sample(task, random)
        return task.start + self.sigma * probing_steps(self.population_size(task), task, random)

    def init(self, population: Population, task: Task, random: Random) -> CMAESState:
        handler = self.constraints.start(population)
        zero = jnp.int32(0)
        one = jnp.int32(1)
        start = population.x[handler.best(population[: task.given or None], task)]
        sigma = jnp.asarray(self.sigma)
        if self.probe and task.given:
            start, sigma = probed(population, handler, task)
        modelled = self.model and not (task.constraints or task.noisy)
        return CMAESState(
            population=population,
            samples=population[jnp.zeros(len(population) * self._largest_multiple(), jnp.int32)],
            drawn=jnp.zeros_like(population.x),
            filled=zero,
            run=self._new_run(start, sigma, one, task),
            restarts=zero,
            large_multiple=one,
            small_credit=jnp.zeros(()),
            in_small_run=jnp.bool_(False),
            record=jnp.full((), jnp.inf, float),
            handler=handler,
            model=cma_model.blank(task.size) if modelled else None,
            trend=jnp.array([jnp.inf, 0], float) if task.noisy else None,
        )

    def ask(self, state: CMAESState, task: Task, random: Random) -> tuple[Array, CMAESState]:
        normal = state.run.normal
        z = random.normal(state.drawn.shape)
        return fold(_unfolded(normal, z, task), task), dataclasses.replace(state, drawn=z)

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
        model = state.model
        if model is not None:
            points = offspring.x / task.unit
            run, model = update_if(
                (run.multiple == 1) & ~stuck,
                lambda pair: self._helped(
                    pair[0], cma_model.shown(pair[1], points, offspring.f), task, random
                ),
                (run, model),
            )
        state = dataclasses.replace(
            state,
            model=model,
            population=offspring,
            samples=offspring,  # the restart need not carry the whole buffer
            filled=jnp.where(complete, 0, state.filled + 1),
            run=run,
            small_credit=state.small_credit + jnp.where(state.in_small_run, -2, 1),
        )
        if task.noisy:
            state = update_if(
                complete, lambda state: self._averaging_more(state, samples, task), state
            )
        elif self.restarts != "none":
            state = update_if(stuck, lambda state: self._restarted(state, task, random), state)
        return dataclasses.replace(state, samples=samples)

    def _helped(self, run: Run, model: Model, task: Task, random: Random) -> tuple[Run, Model]:
        """The run after some generations on the model alone."""
        size = self.population_size(task)
        model = cma_model.fitted(model, run.normal, fold(run.normal.mean, task) / task.unit)

        def generation(number: Array, normal: Normal) -> Normal:
            z = random.fold(number).normal((size, task.size))
            z = z[
                ranking.order(
                    jnp.nan_to_num(model(fold(_unfolded(normal, z, task), task) / task.unit))
                )
            ]
            moments = cma_update.moments(z, run.rates.weights[:size], self._is_diagonal(task))
            new = cma_update.updated(normal, run.rates, *moments, task.width, task.roams)
            return select(jnp.isfinite(new.root).all() & jnp.isfinite(new.sigma), new, normal)

        normal = lax.fori_loop(0, model.generations, generation, run.normal)
        return dataclasses.replace(run, normal=normal), model

    def _averaging_more(self, state: CMAESState, samples: Population, task: Task) -> CMAESState:
        """Twice the population, once several generations have gained less than their scatter."""
        assert state.trend is not None
        run = state.run
        before, age = state.trend
        size = self.population_size(task) * run.multiple
        counted = (indices(len(samples)) < size) & samples.valid
        level = jnp.mean(samples.f, where=counted)
        scatter = jnp.std(samples.f, where=counted)
        due = age + 1 >= _GENERATIONS_TO_JUDGE + task.size / run.multiple
        grows = (
            due
            & ~(jnp.abs(before - level) > 3 * scatter / size**0.5)
            & (run.multiple < self._largest_multiple())
        )
        wider = dataclasses.replace(run.normal, sigma=2 * run.normal.sigma)
        larger = self._new_run(run.normal.mean, wider.sigma, 2 * run.multiple, task)
        run = select(grows, dataclasses.replace(larger, normal=wider), run)
        trend = jnp.where(due, jnp.stack([level, 0]), jnp.stack([before, age + 1]))
        return dataclasses.replace(state, run=run, trend=trend)

    def finalists(self, state: CMAESState, task: Task) -> Array:
        mean = fold(state.run.normal.mean, task)[None]
        if task.constraints or not task.continuous.all():  # the mean may lie on the wrong side
            return jnp.concatenate([mean, super().finalists(state, task)])
        return mean

    def _next_generation(
        self, state: CMAESState, samples: Population, task: Task
    ) -> tuple[Run, Array]:
        run = state.run
        size = self.population_size(task)
        population = size * run.multiple

        def summarise(rows: int) -> tuple[Array, Array, Array]:
            members = samples[:rows].voided(indices(rows) >= population)
            ranked = members[state.handler.order(members, task)]
            landmarks = jnp.stack([0 * population, population // 2, population - 1])
            values = take(jnp.stack([ranked.violation, ranked.f], axis=1), landmarks)
            weights = run.rates.weights[:rows]
            return *cma_update.moments(ranked.x, weights, self._is_diagonal(task)), values

        # Most generations are small, and need not rank the whole buffer.
        most = self._largest_multiple()
        tiers = sorted({1, min(4, most), most})
        tier = sum(any_trial(run.multiple > few).astype(int) for few in tiers[:-1])
        summaries = [functools.partial(summarise, multiple * size) for multiple in tiers]
        z_mean, z_second, values = lax.switch(tier, summaries)
        normal = cma_update.updated(run.normal, run.rates, z_mean, z_second, task.width, task.roams)
        sound = jnp.isfinite(normal.root).all() & jnp.isfinite(normal.sigma)
        normal = jax.tree.map(lambda new, old: jnp.where(sound, new, old), normal, run.normal)
        run = self._tracked(dataclasses.replace(run, normal=normal), values, task)
        return run, ~sound | self._is_stuck(run, values, state.record, task)

    def _tracked(self, run: Run, values: Array, task: Task) -> Run:
        """The run with its progress noted. `values` is of the best, median and worst sample."""
        violation, f = values[:2].T
        least_violation, least_f = run.lowest.T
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
        precision = jnp.finfo(values.dtype).eps
        normal = run.normal
        value = values[0, 1]
        flat = (run.recent_range <= 16 * precision * jnp.abs(value)) & (normal.age > 5)
        hopeless = run.recent_range < hopeless_gain(value, record, FOR_A_STRATEGY)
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
            model=state.model and cma_model.blank(task.size),
            record=jnp.where(violation == 0, jnp.minimum(state.record, value), state.record),
        )

    def adopt(self, state: CMAESState, point: Population, task: Task, random: Random) -> CMAESState:
        """The mean moves to a point that beats the latest samples. The covariance is kept."""
        normal = state.run.normal
        jump = (point.x[0] - fold(normal.mean, task)) / task.unit
        normal = dataclasses.replace(
            normal,
            mean=unfold(point.x[0], task),
            sigma=step_after_jump(normal.sigma, jnp.sqrt(jnp.mean(jump**2))),
            sigma_path=jnp.zeros_like(normal.sigma_path),
            covariance_path=jnp.zeros_like(normal.covariance_path),
        )
        moved = dataclasses.replace(
            state,
            population=in_place_of_worst(state.population, point, state.handler, task),
            filled=jnp.zeros_like(state.filled),  # those samples were drawn around the old mean
            run=dataclasses.replace(state.run, normal=normal, stalled=jnp.int32(0)),
        )
        return select(leads(point, state.population, state.handler, task), moved, state)

    def hear_of(
        self, state: CMAESState, point: Population, task: Task, random: Random
    ) -> CMAESState:
        """The run stays its own, which keeps a portfolio diverse. It only gives up sooner."""
        value = jnp.where(point.violation[0] == 0, point.f[0], jnp.inf)
        return dataclasses.replace(state, record=jnp.minimum(state.record, value))

    def points_to_refresh(self, state: CMAESState) -> Population:
        """The buffer `samples` holds normal draws, which are no points of the space."""
        return state.population

    def after_refresh(
        self, state: CMAESState, points: Population, task: Task, random: Random
    ) -> CMAESState:
        """The distribution and the schedule of restarts are kept, and all else is as in `init`."""
        normal = state.run.normal
        # A half-made generation is lost. A population that is too large to complete one between
        # two refreshes would never move, so it is halved.
        halved = jnp.maximum(state.run.multiple // 2, 1)
        multiple = jnp.where(state.filled > 0, halved, state.run.multiple)
        run = self._new_run(normal.mean, normal.sigma, multiple, task)
        return dataclasses.replace(
            self.init(points, dataclasses.replace(task, given=0), random),
            run=dataclasses.replace(run, normal=normal),
            restarts=state.restarts,
            large_multiple=state.large_multiple,
            small_credit=state.small_credit,
            in_small_run=state.in_small_run,
        )

    def assessment(self, state: CMAESState, task: Task) -> Array:
        """A run confirms the best value of other searches by closing in on it."""
        violation, value = state.run.lowest[0]
        extent = state.run.recent_range
        level = max(_CLOSING**2, 16 * float(jnp.finfo(task.dtype).eps)) * jnp.abs(value)
        closing = (state.run.normal.sigma < _CLOSING) | (extent < level)
        extent = extent + level
        matches = (violation == 0) & (jnp.abs(value - state.record) <= 3 * extent)
        return last_that_holds({Assessment.CONFIRMED: closing & matches})

    def diagnostics(self, state: CMAESState, task: Task) -> dict[str, Array]:
        return {
            "sigma": state.run.normal.sigma,
            "restarts": state.restarts,
            "population_size": state.run.multiple * self.population_size(task),
        }


def _unfolded(normal: Normal, z: Array, task: Task) -> Array:
    return normal.mean + normal.sigma * task.width * normal.shaped(z)

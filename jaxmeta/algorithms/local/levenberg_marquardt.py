"""Damped Gauss-Newton descents on a fit's residuals, from several starts side by side."""

import dataclasses
import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.kernels import indices, once_on_a_cpu, product, select
from ...base.random import Random
from ...base.settings import count, setting
from ...core.hints import Hints
from ...core.state import Population, Proposal, state_class
from ...core.task import Task
from ...operators import ranking
from ...operators.whitening import solve_definite
from ..hopeless import hopeless_gain
from ..member import Assessment, Member, last_that_holds
from . import linear_model as linear
from .line_search import free_genes
from .restarts import next_start
from .tally import Tally

_SLIGHT = 1e-14
"""A descent ends once its model promises less than this share of the value."""
_FEWEST_MATCHES = 3
_MOST_MATCHES = 7
"""How many descents must end at the best value, if none ends elsewhere and if many do."""


@state_class
class FitPath:
    """One descent, with its linear model of the residuals in units of the region."""

    population: Population
    curvature: Array
    """JᵀJ"""
    slope: Array
    """Jᵀr"""
    scales: Array
    """The largest diagonal of JᵀJ so far, by which each variable is damped."""
    damping: Array
    refusals: Array
    """The consecutive steps that have gained nothing."""
    slight_steps: Array
    """The consecutive steps that were too slight to catch up with the best descent."""
    trial: Array
    """The genes to evaluate next."""
    promise: Array
    """The gain that the model predicts for `trial`; infinite for a start."""
    is_detour: Array
    """Whether `trial` is a step from a point that lost."""


@state_class
class LevenbergMarquardtState:
    descents: FitPath
    spares: Population
    """For each descent, its next start: the best point drawn since its last one."""
    tally: Tally
    is_exact: Array
    """Whether a descent has left no residual but rounding."""


@dataclass(frozen=True)
class LevenbergMarquardt(Member):
    """For a problem from `least_squares`: steps to the minimum of the linearised residuals.

    A generation is one step of every descent, each with its Jacobian, which is charged as one
    evaluation for each variable. Variables that press against a bound are held there. A descent
    that has ended starts again.

    Args:
        starts: The descents that run side by side.
        population: The first points, of which `x0` and then the best become the starts.
        damping: Of a first step, relative to the curvature along each variable.

    Example:
        >>> valley = jm.least_squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [(-5, 5)] * 2)
        >>> jm.run(valley, jm.LevenbergMarquardt(), evaluations=500).best.f < 1e-10
        True

    References:
        Moré, "The Levenberg-Marquardt Algorithm: Implementation and Theory".
    """

    often_suffices = True
    needs_residuals = True

    starts: int = count(4)
    population: int = count(64)
    damping: float = setting(0.01, 1e-30, tune=(1e-5, 10), log=True)

    def hints(self, task: Task) -> Hints:
        """Its trials differ only in when they end."""
        return Hints(trials_diverge=True, steps_in_lanes=True)

    def population_size(self, task: Task) -> int:
        return max(self.population, self.starts, task.given)

    def generation_size(self, task: Task) -> int:
        return self.starts * (2 + task.gradient_cost)

    def gradient_rows(self, task: Task) -> int:
        return self.starts

    def members(self, state: LevenbergMarquardtState) -> Population:
        return state.descents.population

    def init(self, population: Population, task: Task, random: Random) -> LevenbergMarquardtState:
        order = ranking.order((indices(len(population)) >= task.given) * 1.0, population.f)
        starts, spares = (
            population[order[(indices(self.starts) + first) % len(order)]]
            for first in (0, self.starts)
        )
        descents = jax.vmap(self._descent_from)(starts)
        return LevenbergMarquardtState(descents, spares, Tally.blank(starts), jnp.bool_(False))

    def adopt(
        self, state: LevenbergMarquardtState, point: Population, task: Task, random: Random
    ) -> LevenbergMarquardtState:
        first = jax.vmap(self._descent_from)(point[jnp.zeros(self.starts, jnp.int32)])
        descents = select(indices(self.starts) == 0, first, state.descents)
        return dataclasses.replace(state, descents=descents, tally=Tally.blank(point))

    def _descent_from(self, start: Population) -> FitPath:
        zeros = jnp.zeros_like(start.x)
        return FitPath(
            population=start,
            curvature=jnp.outer(zeros, zeros),
            slope=zeros,
            scales=zeros,
            damping=jnp.asarray(self.damping),
            refusals=jnp.int32(0),
            slight_steps=jnp.int32(0),
            trial=start.x,
            promise=jnp.full((), jnp.inf, float),
            is_detour=jnp.bool_(False),
        )

    def ask(
        self, state: LevenbergMarquardtState, task: Task, random: Random
    ) -> tuple[Proposal, LevenbergMarquardtState]:
        """The descents' steps, and once any has ended, points to start from."""
        if task.roams or not task.continuous.all():
            best = select(state.tally.record.valid, state.tally.record, state.spares[:1]).x[0]
            scouts = jax.vmap(lambda i: next_start(best, task, random.fold(i))[0])(
                indices(self.starts)
            )
        else:
            scouts = task.uniform(random, self.starts)
        active = (indices(2 * self.starts) < self.starts) | (state.tally.finished > 0)
        x = jnp.concatenate([state.descents.trial, scouts])
        return Proposal(x, active, jnp.ones(self.starts, bool)), state

    def tell(
        self, state: LevenbergMarquardtState, offspring: Population, task: Task, random: Random
    ) -> LevenbergMarquardtState:
        assert task.slopes is not None and task.slopes.normal is not None
        tried = offspring[: self.starts]
        scouts = offspring[self.starts :]
        tally = state.tally
        best = jnp.minimum(tally.record.f[0], state.descents.population.f.min())
        normal = task.slopes.normal
        each = state.descents, tried, normal.curvature[: self.starts], normal.slope[: self.starts]
        stepped = jax.vmap(functools.partial(_stepped, best=best, task=task))
        descents, ended = once_on_a_cpu(stepped(*each))

        # An end is known to within the change that rounding its variables would make.
        ends = descents.population
        precision = np.finfo(task.dtype).eps
        sensitivities = jnp.diagonal(descents.curvature, axis1=1, axis2=2)
        rounding = 100 * precision**2 * jnp.sum(sensitivities * (ends.x / task.unit) ** 2, axis=1)
        margin = precision**0.5 * ends.f + rounding + jnp.sqrt(rounding * ends.f)
        # Where a part of the model has faded away, all descents find one value, and a wrong one.
        is_whole = ((sensitivities > 1e-6 * descents.scales) | (linear.movable(task) == 0)).all(1)
        spares = state.spares.replace_where(scouts.f <= state.spares.f, scouts)
        is_exact = ended & ends.valid & (ends.f <= jnp.minimum(rounding, precision * spares.f))
        return LevenbergMarquardtState(
            descents=select(ended, jax.vmap(self._descent_from)(spares), descents),
            spares=spares.voided(ended),
            tally=tally.after(ends, ended, margin, is_whole, task),
            is_exact=state.is_exact | is_exact.any(),
        )

    def assessment(self, state: LevenbergMarquardtState, task: Task) -> Array:
        """Each descent that ends elsewhere calls for one more that ends at the best value."""
        tally = state.tally
        needed = jnp.minimum(_FEWEST_MATCHES + tally.finished - tally.matches, _MOST_MATCHES)
        leads = ~(state.descents.population.f < 0.999 * tally.record.f).any()
        return last_that_holds(
            {
                Assessment.DESCENDED: (tally.finished > 0) & leads,
                Assessment.UNIMODAL: (tally.matches >= needed) & leads | state.is_exact,
            }
        )

    def diagnostics(self, state: LevenbergMarquardtState, task: Task) -> dict[str, Array]:
        return {"restarts": state.tally.finished}


def _stepped(
    old: FitPath, tried: Population, curvature: Array, slope: Array, best: Array, task: Task
) -> tuple[FitPath, Array]:
    """The descent with its next trial, and whether it has ended.

    A step that loses may only have left the floor of a curved valley. So the next one undoes
    what the model did not foresee, and only if that loses too are both taken back.
    """
    gain = old.population.f - tried.f
    is_start = jnp.isinf(old.promise)
    gains = is_start | (gain > 0)

    # If the step is taken: the damping falls, the more the better the model has predicted it.
    easing = jnp.where(gain > 0.9 * old.promise, 0.1, 1 / 3)
    easing = jnp.where(is_start | ~gains, 1, jnp.where(old.is_detour, 0.5, easing))
    is_slight = ~is_start & (jnp.maximum(gain, old.promise) < hopeless_gain(tried.f, best))
    there = dataclasses.replace(
        old,
        population=tried,
        curvature=curvature,
        slope=slope,
        scales=jnp.maximum(old.scales, jnp.diagonal(curvature)),
        damping=jnp.maximum(old.damping * easing, np.finfo(task.dtype).eps ** 2),
        refusals=jnp.int32(0),
        slight_steps=jnp.where(is_slight, old.slight_steps + 1, 0),
    )

    # If it is taken back: the damping grows ever faster, as in Nielsen, "Damping Parameter in
    # Marquardt's Method".
    damping = old.damping * 2.0 ** (old.refusals + 1)
    back = dataclasses.replace(old, damping=damping, refusals=old.refusals + 1)

    # The detour aims at the part of the new gradient that the old model did not predict.
    is_detour = ~gains & ~old.is_detour & tried.valid
    foretold = old.slope + product(old.curvature, (tried.x - old.population.x) / task.unit)
    aside = dataclasses.replace(there, slope=there.slope - foretold)
    trial, promise, ended = _planned(select(gains, there, select(is_detour, aside, back)), task)
    new = select(gains, there, select(is_detour, old, back))
    promise = jnp.where(is_detour, old.promise, promise)
    new = dataclasses.replace(new, trial=trial, promise=promise, is_detour=is_detour)
    return new, ended & ~is_detour


def _planned(descent: FitPath, task: Task) -> tuple[Array, Array, Array]:
    """The damped model's minimum in the box, what that gains, and whether it is worth no step."""
    x = descent.population.x
    slope = descent.slope
    precision = np.finfo(task.dtype).eps
    held = ~free_genes(x, slope, task)
    # (JᵀJ + λD) move = −Jᵀr, scaled to a unit diagonal of D.
    inverse_scales = jnp.where(held | (descent.scales == 0), 0, jax.lax.rsqrt(descent.scales))
    system = descent.curvature * inverse_scales * inverse_scales[:, None]
    system += (descent.damping + precision * jnp.diagonal(system) + held) * jnp.eye(len(x))
    move = solve_definite(system, -slope * inverse_scales) * inverse_scales
    trial = task.clip(x + jnp.nan_to_num(move) * task.unit)
    move = (trial - x) / task.unit
    promise = -product(move, 2 * slope + product(descent.curvature, move))

    slight = max(_SLIGHT, precision) if task.tol is None else task.tol / 10
    is_flat = jnp.abs(promise) <= slight * descent.population.f
    is_flat &= (descent.damping < 1e-3) | (descent.refusals > 0)
    stands = (jnp.abs(trial - x) <= 4 * precision * jnp.abs(x)).all()
    is_lost = ~jnp.isfinite(promise + descent.population.f)
    return trial, promise, is_flat | stands | is_lost | (descent.slight_steps >= 2)

"""A trust-region search on quadratic models that interpolate well-spaced points."""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.kernels import indices, product, select, trial_by_trial, update_if
from ...base.random import Random
from ...base.settings import setting
from ...core.algorithm import Algorithm
from ...core.scoring import first_minimum
from ...core.state import Population, state_class
from ...core.task import Task
from ...operators.constraints import FeasibilityRules
from ..hopeless import hopeless_gain
from . import linear_model as linear
from .restarts import next_start


@state_class
class QuadraticState:
    population: Population
    """The points that the models interpolate. Rows from `filled` on are void."""
    values: Array
    """(points, functions)"""
    filled: Array
    hessians: Array
    """(functions, genes, genes), in units of the region."""
    multipliers: Array
    penalty: Array
    radius: Array
    resolution: Array
    """The least radius. It shrinks only when well-spaced points still give no gain."""
    trial: Array
    place: Array
    """The row that `trial` will take."""
    promised: Array
    """The fall in merit that the models expect of `trial`; 0 if it only improves the spacing."""
    best: Population


@dataclass(frozen=True)
class QuadraticSearch(Algorithm):
    """A local search that needs neither derivatives nor smooth digits, with restarts.

    Its points lie about as far apart as its steps are long, so rounding and ripples do not mislead
    it. A generation is one evaluation. For up to about 40 variables, of which the reals descend.

    Args:
        radius: The first spacing of the points, as a share of each variable's range.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.QuadraticSearch(), evaluations=100)
        >>> result.best.f < 0.01
        True

    References:
        Each model changes the last one's Hessian as little as it can, as in Powell, "The NEWUOA
        Software for Unconstrained Optimization without Derivatives". Constraints are modelled
        alike, as in Ragonneau, "Model-Based Derivative-Free Optimization Methods and Software".
    """

    handles_constraints = True

    radius: float = setting(0.15, 1e-9, 0.3, tune=(0.01, 0.3), log=True)

    def population_size(self, task: Task) -> int:
        return max(task.given, 1)

    def generation_size(self, task: Task) -> int:
        return 1

    def sample(self, task: Task, random: Random) -> Array:
        return linear.centred(super().sample(task, random), task)

    def init(self, population: Population, task: Task, random: Random) -> QuadraticState:
        n = task.size
        functions = 1 + task.constraints
        reals = len(_reals(task))
        rows = min((reals + 1) * (reals + 2) // 2, 4 * reals + 1)
        chosen = FeasibilityRules().best(population, task)
        start = population[chosen[None]]
        zero = jnp.zeros(())
        radius = jnp.asarray(self.radius)
        state = QuadraticState(
            population=start[jnp.zeros(rows, jnp.int32)],
            values=jnp.zeros((rows, functions)),
            filled=jnp.int32(0),
            hessians=jnp.zeros((functions, n, n)),
            multipliers=jnp.zeros(task.inequalities + 2 * task.equalities),
            penalty=zero,
            radius=radius,
            resolution=radius,
            trial=start.x[0],
            place=jnp.int32(0),
            promised=zero,
            best=start,
        )
        state = _with_point(_started(state, start.x[0], radius), start, task.values[chosen])
        return dataclasses.replace(state, trial=_design_point(state, task), place=state.filled)

    def ask(
        self, state: QuadraticState, task: Task, random: Random
    ) -> tuple[Array, QuadraticState]:
        return state.trial[None], state

    def tell(
        self, state: QuadraticState, offspring: Population, task: Task, random: Random
    ) -> QuadraticState:
        # The trust region follows the ratio of the true gain to the predicted one.
        new = offspring[:1]
        merit_before = _merits(state).min()
        length = jnp.abs((new.x[0] - state.population.x[_centre(state)]) / task.unit).max()
        ratio = (merit_before - new.f[0] - state.penalty * new.violation[0]) / state.promised
        was_a_step = state.promised > 0
        failed = was_a_step & ~(ratio > 0.1)
        grown = jnp.maximum(state.radius / 2, jnp.where(ratio > 0.7, 2 * length, length))
        radius = jnp.where(was_a_step, jnp.where(failed, length / 2, grown), state.radius)
        at_resolution = state.radius <= 1.5 * state.resolution
        state = _with_point(state, new, task.values[0])
        state = dataclasses.replace(
            state,
            radius=jnp.clip(radius, state.resolution, 1e9 if task.roams else 0.5),
            best=state.best.replace_where(FeasibilityRules().wins(new, state.best, task), new),
        )

        # The first points lie along the axes. After them, the models choose.
        designing = state.filled <= 2 * len(_reals(task))
        state = select(
            designing,
            dataclasses.replace(state, trial=_design_point(state, task), place=state.filled),
            state,
        )
        state = update_if(
            ~designing, lambda s: _planned(s, failed, at_resolution, task, random), state
        )

        # A search ends once its points can tell no more, or cannot catch up with the best.
        merits = _merits(state)
        centre = state.population[_centre(state)[None]]
        spread = jnp.where(state.population.valid, merits, -jnp.inf).max() - merits.min()
        hopeless = (state.best.violation == 0) & (spread < hopeless_gain(centre.f, state.best.f))
        precise = state.resolution < 10 * linear.margin(task)
        over = ~designing & (hopeless[0] | precise | ~(spread > 0)) | ~state.population.valid.any()
        fresh = _started(
            state, next_start(state.best.x[0], task, random)[0], jnp.asarray(self.radius)
        )
        return select(over, fresh, state)

    def adopt(
        self, state: QuadraticState, point: Population, task: Task, random: Random
    ) -> QuadraticState:
        apart = jnp.abs((point.x[0] - state.best.x[0]) / task.unit).max()
        radius = jnp.clip(apart, 1e3 * linear.margin(task), self.radius / 3)
        return _started(dataclasses.replace(state, best=point), point.x[0], radius)

    def diagnostics(self, state: QuadraticState, task: Task) -> dict[str, Array]:
        return {"radius": state.radius}


def _reals(task: Task) -> np.ndarray:
    """The indices of the real genes that are not fixed; the first gene if there are none."""
    found = np.flatnonzero(task.continuous & np.less(*task.known_limits))
    return found if found.size else np.zeros(1, int)


def _merits(state: QuadraticState) -> Array:
    """Each point's objective plus the penalty on its violation."""
    members = state.population
    return jnp.where(
        members.valid, members.f + state.penalty * jnp.nan_to_num(members.violation), jnp.inf
    )


def _centre(state: QuadraticState) -> Array:
    """The row of the best point, around which the models are built."""
    return first_minimum(None, _merits(state))


def _started(state: QuadraticState, x: Array, radius: Array) -> QuadraticState:
    """The state with no points and no models, about to evaluate `x`."""
    return dataclasses.replace(
        state,
        population=state.population.voided(jnp.ones(len(state.population), bool)),
        filled=jnp.zeros_like(state.filled),
        hessians=jnp.zeros_like(state.hessians),
        multipliers=jnp.zeros_like(state.multipliers),
        penalty=jnp.zeros_like(state.penalty),
        radius=radius,
        resolution=radius,
        trial=x,
        place=jnp.zeros_like(state.place),
        promised=jnp.zeros_like(state.promised),
    )


def _with_point(state: QuadraticState, point: Population, values: Array) -> QuadraticState:
    """The state with `point` in the row `place`. A failed point leaves a full row as it is."""
    sound = point.valid[0] & jnp.isfinite(values).all()
    here = (indices(len(state.values)) == state.place) & (sound | (state.place == state.filled))
    return dataclasses.replace(
        state,
        population=state.population.replace_where(here, point.voided(~sound[None])),
        values=select(here, jnp.where(sound, values, 0)[None], state.values),
        filled=jnp.maximum(state.filled, state.place + 1),
    )


def _design_point(state: QuadraticState, task: Task) -> Array:
    """A step to each side of the start along each real gene; at a bound, two inward."""
    x = state.population.x[0]
    number, side = jnp.divmod(state.filled - 1, 2)
    step = state.radius * linear.movable(task)
    first = jnp.where(x + step <= task.ceiling, step, -step)
    second = jnp.where((x - first >= task.floor) & (x - first <= task.ceiling), -first, 2 * first)
    along = indices(task.size) == jnp.asarray(_reals(task))[number]
    return x + along * jnp.where(side == 0, first, second)


def _planned(
    state: QuadraticState, failed: Array, at_resolution: Array, task: Task, random: Random
) -> QuadraticState:
    """The next trial: the models' minimum, or after a failure a point that improves the spacing."""
    members = state.population
    centre = _centre(state)
    reals = _reals(task)
    rows = len(members)
    valid = members.valid
    offsets = jnp.where(valid[:, None], (members.x - members.x[centre]) / task.unit, 0)[:, reals]
    distances = jnp.sqrt(jnp.sum(offsets**2, axis=1))
    scale = jnp.maximum(distances.max(), state.resolution)
    spots = offsets / scale
    inverse = trial_by_trial(jnp.linalg.inv)(_interpolation_matrix(spots, valid))

    # Fit the least change to the Hessians that interpolates every point.
    old = state.hessians[:, reals[:, None], reals]
    curved = jnp.sum(product(offsets, old) * offsets, axis=2).T / 2
    residuals = jnp.where(valid[:, None], state.values - state.values[centre] - curved, 0)
    weights = jnp.nan_to_num(product(inverse[:, :rows], residuals), posinf=0, neginf=0)
    change = product(spots.T * weights[:rows].T[:, None], spots) / scale**2
    hessians = state.hessians.at[:, reals[:, None], reals].add(change)
    slopes = jnp.zeros(state.hessians.shape[:2]).at[:, reals].set(weights[rows + 1 :].T / scale)
    point = linear.modelled(members[centre[None]], state.values[centre], slopes, task)

    # Step to the minimum of the Lagrangian's model, made convex.
    lagrangian = hessians[0] + jnp.tensordot(state.multipliers, linear.one_sided(hessians, task), 1)
    curvatures, axes = trial_by_trial(lambda matrix: jnp.linalg.eigh(matrix))(lagrangian)
    convex = product(axes * jnp.maximum(curvatures, -0.01 * curvatures), axes.T)
    move, multipliers = linear.constrained_move(point, convex, state.radius, task)
    x = task.clip(linear.moved(point.population.x[0], move, task))

    # The penalty must be large enough that this step lowers the merit.
    excess = jnp.maximum(point.values, 0).sum()
    relief = excess - jnp.maximum(point.values + product(point.slopes, move), 0).sum()
    rise = product(point.gradient + product(convex, move) / 2, move)
    needed = jnp.where(relief > 0, 2 * (jnp.abs(rise) + 1e-30) / relief, 0)
    needed = jnp.maximum(needed * (rise >= 0), 2 * multipliers.max(initial=0))
    penalty = jnp.maximum(state.penalty * 0.9, needed)
    promised = penalty * relief - rise

    # If steps fail although the points are well spaced, the search goes on at a finer scale.
    short = ~(promised > 0) | (jnp.abs(move).max() < state.resolution / 4) & (excess == 0)
    stuck = failed | short
    badly_spaced = distances.max() > 4 * state.radius * len(reals) ** 0.5
    refines = stuck & ~badly_spaced & (at_resolution | short)
    resolution = jnp.where(refines, state.resolution / 5, state.resolution)
    radius = jnp.where(short, jnp.maximum(state.radius / 2, resolution), state.radius)

    def lagrange_values(tries: Array) -> Array:
        basis = [product(tries, spots.T) ** 2 / 2, jnp.ones((len(tries), 1)), tries]
        return jnp.abs(jnp.nan_to_num(product(jnp.concatenate(basis, axis=1), inverse[:, :rows])))

    # Of some random directions, the one that the farthest point alone could tell about.
    directions = random.normal((2 * len(reals), task.size))
    directions *= radius / jnp.abs(directions).max(axis=1, keepdims=True)
    options = task.clip(point.population.x + directions * linear.movable(task))
    options = jnp.concatenate([x[None], options])
    influence = lagrange_values(((options - point.population.x) / task.unit)[:, reals] / scale)
    farthest = distances.argmax()
    spaces = stuck & badly_spaced | short & ~(promised > 0)
    chosen = jnp.where(spaces, 1 + influence[1:, farthest].argmax(), 0)

    # The new point replaces the one that it says most about, with a preference for far ones.
    claims = influence[0] * jnp.maximum(distances / radius, 1) ** 2
    claims = jnp.where(indices(rows) == centre, -1, jnp.where(valid, claims, jnp.inf))
    return dataclasses.replace(
        state,
        hessians=select(jnp.isfinite(hessians).all(), hessians, jnp.zeros_like(hessians)),
        multipliers=jnp.nan_to_num(multipliers),
        penalty=jnp.nan_to_num(penalty),
        radius=radius,
        resolution=resolution,
        trial=options[chosen],
        place=jnp.where(spaces & badly_spaced, farthest, claims.argmax()).astype(jnp.int32),
        promised=jnp.where(spaces, 0, promised),
    )


def _interpolation_matrix(spots: Array, valid: Array) -> Array:
    """The linear system for the least change to a Hessian. A void row adds no condition."""
    rows, size = spots.shape
    ridge = 100 * jnp.finfo(spots.dtype).eps
    gram = product(spots, spots.T) ** 2 / 2
    gram += jnp.diag(jnp.where(valid, ridge * jnp.diagonal(gram), 1))
    affine = jnp.concatenate([jnp.ones((rows, 1)), spots], axis=1) * valid[:, None]
    return jnp.block([[gram, affine], [affine.T, -(ridge**2) * jnp.eye(size + 1)]])

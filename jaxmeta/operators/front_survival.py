"""Survivals for many objectives: by reference directions, by decomposition, and by hypervolume."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.kernels import first_largest, indices, materialize, product, take
from ..base.random import Random
from ..base.settings import count, option, setting
from ..core.state import Population, state_class
from ..core.task import Task
from . import contributions, pareto, ranking
from .directions import neighbourhoods, reference_directions
from .roles import Survival

_SLOWEST_SHRINKING = 0.997


class FrontSurvival(Survival):
    """A survival for several objectives."""

    one_objective = False
    several_objectives = True


def _eligible(pool: Population) -> Array:
    """The members that may set the objectives' scales: the feasible, or failing those the valid."""
    feasible = pool.feasible
    return jnp.where(feasible.any(), feasible, pool.valid)


def _least(f: Array, mask: Array) -> Array:
    return jnp.where(mask[:, None], f, jnp.inf).min(axis=0)


def _greatest(f: Array, mask: Array) -> Array:
    return -_least(-f, mask)


def _extent(f: Array, low: Array, high: Array) -> Array:
    """`high - low`, or where that is nothing, the whole range of `f`, or 1."""
    whole = _greatest(f, jnp.isfinite(f[:, 0])) - low
    extent = jnp.where(high - low > 1e-6 * whole, high - low, whole)
    return jnp.where((extent > 0) & (extent < jnp.inf), extent, 1)


def _scaled(pool: Population, low: Array, extent: Array) -> Array:
    return materialize(jnp.where(pool.valid[:, None], (pool.f - low) / extent, 1e3))


def _last_front(fronts: Array, count: int) -> Array:
    """The number of the front that fills the last of `count` places."""
    return jnp.where(ranking.ranks(fronts) < count, fronts, 0).max()


@state_class
class Anchors:
    ideal: Array
    extremes: Array
    """For each axis, the objectives of the point that has lain nearest to it."""
    extent: Array


@dataclass(frozen=True)
class NichingSurvival(FrontSurvival):
    """NSGA-III's: whole fronts survive, and the last places go to the least used directions.

    The objectives are scaled by the plane through the extreme points. There is a direction for
    each member.

    Example:
        >>> algorithm = jm.NSGA2(survival=jm.operators.NichingSurvival())
    """

    def start(self, population: Population, task: Task) -> Anchors:
        unknown = jnp.full(task.objectives, jnp.inf, task.dtype)
        return Anchors(unknown, jnp.tile(unknown, (task.objectives, 1)), jnp.ones_like(unknown))

    def __call__(
        self, pool: Population, count: int, state: Any, task: Task, random: Random
    ) -> tuple[Array, Any]:
        fronts = pareto.constrained_fronts(pool, count)
        last = _last_front(fronts, count)
        anchors = _anchored(state, pool, fronts)
        weights = reference_directions(task.objectives, count)
        units = (weights / np.linalg.norm(weights, axis=1, keepdims=True)).astype(task.dtype)
        f = _scaled(pool, anchors.ideal, anchors.extent)
        niche = first_largest(product(f, units.T))
        along = take(jnp.asarray(units), niche)
        gap = jnp.sum((f - jnp.sum(f * along, axis=1, keepdims=True) * along) ** 2, axis=1)
        # The k-th point that a direction gets is taken in round k. Its first is the nearest.
        is_nearest = _turns(niche, fronts, gap) == 0
        lots = random.coarse_uniform(len(pool)).astype(jnp.float32)
        turn = _turns(niche, fronts, jnp.where(is_nearest, -1, lots))
        standing = jnp.where(fronts == last, turn, 0) + jnp.minimum(fronts, 2 * len(pool)) * len(
            pool
        )
        return ranking.order(standing, random.bits(len(pool)).astype(jnp.int32))[:count], anchors


def _turns(niche: Array, fronts: Array, key: Array) -> Array:
    """How many points of its niche come before each, by front and then by `key`."""
    if not ranking.counts_comparisons(len(niche)):
        return ranking.positions(niche, fronts, key) - ranking.ranks(niche)
    fronts, key = materialize((fronts, key))
    # Copies of a point must not share a turn, or they would take every place.
    earlier = indices(len(key)) < indices(len(key))[:, None]
    before = ranking.precedes((fronts, key), (fronts[:, None], key[:, None]), earlier)
    return materialize((before & (niche == niche[:, None])).sum(axis=1, dtype=jnp.int32))


def _anchored(before: Anchors, pool: Population, fronts: Array) -> Anchors:
    """Blank, Deb and Roy, "Investigating the Normalization Procedure of NSGA-III"."""
    feasible = pool.feasible
    ideal = jnp.minimum(before.ideal, _least(pool.f, feasible))
    first = feasible & (fronts == 0)
    f = jnp.vstack([before.extremes, jnp.where(first[:, None], pool.f, jnp.inf)])
    shares = jnp.nan_to_num((f - ideal) / before.extent, nan=jnp.inf)
    # Of the points that lie on an axis, as good as, the one nearest to the ideal is its extreme.
    axes = np.where(np.eye(len(ideal), dtype=bool), 1, 1e6).astype(f.dtype)
    distance = (jnp.where(shares < 1e-3, 0, shares)[:, None] * axes).max(axis=-1)
    extremes = take(f, distance.argmin(axis=0))
    spread = _extent(pool.f, ideal, _greatest(pool.f, first))
    intercepts = spread / _plane_through((extremes - ideal) / spread)
    sound = ((intercepts > 1e-3 * spread) & (intercepts < 1e3 * spread)).all()
    return Anchors(ideal, extremes, jnp.where(sound, intercepts, spread))


def _plane_through(points: Array) -> Array:
    """The normal n with `points` n = 1. Each is largest on its own axis, so no row is swapped."""
    table = jnp.hstack([points, jnp.ones_like(points[:, :1])])
    place = indices(len(points))[:, None]
    for i in range(len(points)):
        row = table[i] / table[i, i]
        table = materialize(jnp.where(place == i, row, table - table[:, i : i + 1] * row))
    return table[:, -1]


@dataclass(frozen=True)
class DecompositionSurvival(FrontSurvival):
    """MOEA/D's: member i holds direction i, and gives way to a neighbour's better child.

    Args:
        neighbours: The nearest directions whose children compete for a place.
        scalarization: "tchebycheff" suits any shape of front. "pbi" adds to the distance along a
            direction `penalty` times the distance from it, which keeps many objectives spread.
            "auto" is the first for up to three objectives, and else the second.
        penalty: The weight, in "pbi", of the distance from a direction.
        replacements: The most places that one child takes: those that it suits best.

    Example:
        >>> algorithm = jm.MOEAD(survival=jm.operators.DecompositionSurvival())
    """

    neighbours: int = count(20, minimum=2)
    scalarization: str = option("auto", "tchebycheff", "pbi")
    penalty: float = setting(5.0, 0, tune=(0.1, 20), log=True)
    replacements: int = setting(2, 1, tune=(1, 20), integer=True)

    def start(self, population: Population, task: Task) -> Any:
        """The ideal point, and the objectives' units."""
        low = _least(population.f, population.valid)
        high = _greatest(population.f, population.valid)
        return jnp.full(task.objectives, jnp.inf, task.dtype), _extent(population.f, low, high)

    def __call__(
        self, pool: Population, count: int, state: Any, task: Task, random: Random
    ) -> tuple[Array, Any]:
        ideal, units = state
        ideal = jnp.minimum(ideal, _least(pool.f, pool.feasible))
        if len(pool) == count:
            return indices(count), (ideal, units)
        newcomers = len(pool) - count
        eligible = _eligible(pool)
        low = jnp.minimum(ideal, _least(pool.f, eligible))
        held = eligible & ((indices(len(pool)) >= newcomers) | ~eligible[newcomers:].any())
        # An objective whose range had shrunk alone would weigh ever more, and shrink to nothing.
        # So it may shrink quickly only as far as all do.
        extent = jnp.maximum(_greatest(pool.f, held) - low, 0)
        common = jnp.minimum((extent / units).max(), 1)
        units = jnp.maximum(extent, _SLOWEST_SHRINKING * units * jnp.where(common > 0, common, 1))
        units = jnp.maximum(units, 1e-30)
        f = _scaled(pool, low, units)
        rivals = np.column_stack(
            [
                _rivals(task.objectives, count, self.neighbours, newcomers),
                newcomers + np.arange(count),
            ]
        )
        weights = reference_directions(task.objectives, count).astype(task.dtype)
        values = self._scalarized([take(column, rivals) for column in f.T], weights)
        values = jnp.where(take(pool.valid, rivals), values, jnp.inf)
        if task.constraints:
            violation = take(pool.violation, rivals)
            values = jnp.where(violation == violation.min(axis=1, keepdims=True), values, jnp.inf)
        best = materialize(materialize(values).argmin(axis=1))
        winner = jnp.asarray(rivals, jnp.int32)[indices(count), best]
        value = values[indices(count), best]
        takes = _turns(winner, jnp.zeros_like(winner), value) < self.replacements
        takes |= ~pool.valid[newcomers:]
        return jnp.where(takes, winner, newcomers + indices(count)), (ideal, units)

    def _scalarized(self, f: list[Array], weights: np.ndarray) -> Array:
        """`f` has a matrix for each objective, with a row for each direction."""
        usual = "tchebycheff" if len(f) <= 3 else "pbi"
        if (usual if self.scalarization == "auto" else self.scalarization) == "tchebycheff":
            slopes = 1 / np.maximum(weights, 1e-3)
            ratios = [own * slope[:, None] for own, slope in zip(f, slopes.T, strict=True)]
            return jnp.stack(ratios).max(axis=0) + 1e-2 * sum(f)
        units = (weights / np.linalg.norm(weights, axis=1, keepdims=True)).T[:, :, None]
        along = sum(own * unit for own, unit in zip(f, units, strict=True))
        away = sum((own - along * unit) ** 2 for own, unit in zip(f, units, strict=True))
        return along + self.penalty * jnp.sqrt(away)


def _rivals(objectives: int, count: int, neighbours: int, newcomers: int) -> np.ndarray:
    """For each direction: its neighbours' children, and the newcomers that are no one's child."""
    own = neighbourhoods(objectives, count, neighbours)[:, : neighbours * (newcomers >= count)]
    return np.hstack([own, np.tile(np.arange(count * bool(own.size), newcomers), (count, 1))])


@dataclass(frozen=True)
class HypervolumeSurvival(FrontSurvival):
    """SMS-EMOA's: whole fronts survive, and the last loses its least contributing points in turn.

    Args:
        margin: How far the reference point lies beyond that front, as a share of its extent. More
            draws points to the front's rim.
        samples: Past three objectives, the directions along which contributions are estimated.

    Example:
        >>> algorithm = jm.NSGA2(survival=jm.operators.HypervolumeSurvival())
    """

    margin: float = setting(0.5, 1e-3, tune=(0.05, 10), log=True)
    samples: int = count(2048, minimum=16)

    def __call__(
        self, pool: Population, count: int, state: Any, task: Task, random: Random
    ) -> tuple[Array, Any]:
        size = len(pool)
        copies = pareto.repeats(pool)
        fronts = pareto.constrained_fronts(pool.voided(copies), count)
        fronts = jnp.where(copies | ~pool.valid, 3 * size + ~pool.valid, fronts)
        if size <= count:
            return ranking.order(fronts), state
        last = _last_front(fronts, count)
        contested = (fronts == last) & (last < size) & pool.valid
        stays, worth = thin(
            pool, contested, count - (fronts < last).sum(), self.margin, self.samples
        )
        return ranking.order(fronts + (contested & ~stays), -worth * stays)[:count], state


def thin(pool: Population, front: Array, count: Any, margin: Any, samples: int) -> Any:
    """Which `count` of a front's points cover the most, and about what each adds."""
    low = _least(pool.f, front)
    extent = _extent(pool.f, low, _greatest(pool.f, front)) * (1 + margin)
    points = jnp.where(front[:, None], _scaled(pool, low, extent), 1)
    return contributions.thinned(points, front, count, samples)

"""Small, independent searches by adaptive DE, which go on until enough of them agree."""

import dataclasses
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.kernels import as_column, indices, rows_at, select, take
from ...base.random import Random
from ...base.settings import count, setting
from ...core.state import Population, state_class
from ...core.task import Task
from ...operators.bounds import into_box
from ...operators.constraints import FeasibilityRules
from ...operators.crossover import binomial
from ...operators.draws import positive_cauchy
from ..hopeless import FOR_A_SMALL_POPULATION, hopeless_gain
from ..member import Assessment, Member, last_that_holds

SEARCHES = 3
_RULES = FeasibilityRules()
_FIRST_MEANS = ((0.65,), (0.9,))
_SPREAD = 0.1
_LEARNING = 0.15
_FINE = 1e-7
_COARSE = 1e-4
"""A search ends once its median is this near its best, as a share of all that it has gained: the
first for the leading search, and the second for the others."""
_MOST_OPTIMA = 8


@state_class
class Optima:
    """The distinct values that searches have ended at, in slots that are free while infinite."""

    values: Array
    margins: Array
    times: Array

    def with_another(self, value: Array, margin: Array) -> "Optima":
        """After a search has ended within `margin` of its optimum."""
        fits = (jnp.abs(self.values - value) <= 10 * (self.margins + margin)) | (self.times == 0)
        slots = indices(len(fits))
        here = slots == jnp.where(fits, slots, len(fits)).min()
        values, margins = select(
            here & (value < self.values), (value, margin), (self.values, self.margins)
        )
        return Optima(values, margins, self.times + here)


@state_class
class MultistartState:
    population: Population
    """The searches' members, one search after another."""
    order: Array
    """(searches, members): each search's members, best first."""
    means: Array
    """(2, searches): the running means of the successful scales and crossover rates."""
    drawn: Array
    """(2, rows): the scale and the crossover rate of each child."""
    first_best: Array
    """A search's best value when its members' values first differed; until then NaN."""
    ended: Array
    """Mask of the search that has just ended, and begins again in the next generation."""
    has_finished: Array
    """Mask of the searches that have ended at least once."""
    optima: Optima


@dataclass(frozen=True)
class MultistartDE(Member):
    """Three runs of DE/current-to-pbest/1/bin side by side. One that has converged starts again.

    Args:
        size: The members of each search.
        patience: It gives up unless a search ends within this share of the budget, and others
            follow at that pace.
        best_share: pbest is one of this share of a search's best members.
        decisive: Whether searches that all agree confirm the answer, or only make it likely.

    References:
        The scale and crossover rate are learned as in Zhang and Sanderson, "JADE: Adaptive
        Differential Evolution with Optional External Archive".
    """

    handles_constraints = True

    size: int = count(30, minimum=4)
    patience: float = setting(0.25, 1e-6, 1)
    best_share: float = setting(0.3, 0, 1, tune=(0.05, 0.5))
    decisive: bool = True

    def population_size(self, task: Task) -> int:
        return SEARCHES * self.size

    def keeps_to_the_box(self, task: Task) -> bool:
        return True

    def init(self, population: Population, task: Task, random: Random) -> MultistartState:
        none = jnp.zeros(SEARCHES, bool)
        slots = jnp.zeros(_MOST_OPTIMA)
        return MultistartState(
            population=population,
            order=jnp.tile(indices(self.size), (SEARCHES, 1)),  # so any member is the first pbest
            means=jnp.tile(jnp.array(_FIRST_MEANS), SEARCHES),
            drawn=jnp.zeros((2, len(population))),
            first_best=jnp.full(SEARCHES, jnp.nan, float),
            ended=none,
            has_finished=none,
            optima=Optima(slots + jnp.inf, slots, slots.astype(jnp.int32)),
        )

    def ask(
        self, state: MultistartState, task: Task, random: Random
    ) -> tuple[Array, MultistartState]:
        x = state.population.x
        rows = len(state.population)
        search, own = np.divmod(np.arange(rows, dtype=np.int32), self.size)
        scale = jnp.minimum(
            positive_cauchy(state.means[0], jnp.asarray(search), _SPREAD, random), 1
        )
        rate = state.means[1].repeat(self.size) + 2 * _SPREAD * random.symmetric(rows)
        drawn = jnp.stack([scale, jnp.clip(rate, 0, 1)])

        first = search * self.size
        leaders = jnp.maximum(jnp.round(self.best_share * self.size), 2)
        pbest = first + take(state.order.ravel(), first + random.integers(leaders, rows))
        end, start = (take(x, first + i) for i in random.others(self.size, [jnp.asarray(own)], 2))
        donor = x + as_column(drawn[0]) * (rows_at(x, pbest) - x + end - start)
        children = binomial(x, donor, as_column(drawn[1]), random)
        children = into_box("midpoint", children, x, task, random)
        anew = task.clip(task.lower + task.width * random.coarse_uniform(x.shape))
        children = select(state.ended.repeat(self.size), anew, children)
        return children, dataclasses.replace(state, drawn=drawn)

    def tell(
        self, state: MultistartState, offspring: Population, task: Task, random: Random
    ) -> MultistartState:
        wins = _RULES.wins(offspring, state.population, task)
        members = state.population.replace_where(wins | state.ended.repeat(self.size), offspring)
        searches = jax.tree.map(lambda a: a.reshape(SEARCHES, self.size, *a.shape[1:]), members)
        successes = (state.drawn * (wins & offspring.valid)).reshape(2, SEARCHES, self.size)
        total = successes.sum(axis=2)
        lehmer = jnp.where(total > 0, (successes**2).sum(axis=2) / total, state.means)
        means = state.means + _LEARNING * (lehmer - state.means)
        state = dataclasses.replace(
            state,
            population=members,
            order=jax.vmap(lambda own: _RULES.order(own, task))(searches),
            means=jnp.where(state.ended, jnp.array(_FIRST_MEANS), means),
        )
        return self._judged(state, task)

    def _ranked(self, state: MultistartState, rank: int) -> tuple[Array, Array]:
        """Each search's member of this rank: its genes, and its value if it is feasible."""
        member = state.population[state.order[:, rank] + self.size * indices(SEARCHES)]
        return member.x, jnp.where(member.violation == 0, member.f, jnp.inf)

    def _judged(self, state: MultistartState, task: Task) -> MultistartState:
        """The state with a search ended, if its better half has gathered."""
        x, best = self._ranked(state, 0)
        median_x, median = self._ranked(state, self.size // 2)
        gap = median - best
        record = jnp.minimum(best.min(), state.optima.values.min())
        # On a plateau, or while most members are infeasible, a search has not yet begun.
        begun = jnp.isfinite(state.first_best) & ~state.ended
        first_best = jnp.where(begun, state.first_best, jnp.where(gap > 0, best + 0 * gap, jnp.nan))
        fine = _FINE if task.tol is None else task.tol / 10
        share = jnp.where(best > record, jnp.maximum(_COARSE, fine), fine)
        small = share * (first_best - best)
        # Against a first value that is huge any gap is small, so one more sign is needed.
        is_level = gap <= jnp.maximum(share**0.75 * jnp.abs(best), _FINE * small)
        size = jnp.clip(jnp.abs(x), task.unit / 30, task.unit)
        is_tight = (jnp.abs(median_x - x) <= share[:, None] ** 0.5 * size).all(axis=1)
        rounding = 4 * np.finfo(task.dtype).eps * jnp.abs(best)
        margin = jnp.maximum(rounding, hopeless_gain(best, record, FOR_A_SMALL_POPULATION))
        ready = begun & ((gap <= small) & (is_level | is_tight) | (gap <= margin))
        margin = jnp.maximum(gap, rounding)
        ended = indices(SEARCHES) == jnp.where(ready, indices(SEARCHES), SEARCHES).min()
        optima = state.optima.with_another(*(jnp.where(ended, a, 0).sum() for a in (best, margin)))
        return dataclasses.replace(
            state,
            first_best=first_best,
            ended=ended,
            has_finished=state.has_finished | ended,
            optima=select(ended.any(), optima, state.optima),
        )

    def hear_of(
        self, state: MultistartState, point: Population, task: Task, random: Random
    ) -> MultistartState:
        """Where a descent has ended counts as one more search. The members stay their own."""
        value = point.f[0]
        optima = state.optima.with_another(value, _COARSE * jnp.abs(value))
        return dataclasses.replace(state, optima=select(point.feasible[0], optima, state.optima))

    def assessment(self, state: MultistartState, task: Task) -> Array:
        """The best value must be found thrice, or there must be three searches for each value."""
        values = state.optima.values
        times = state.optima.times
        enough = (times.sum() >= 3 * (times > 0).sum()) | (times >= 3)
        is_best = values == jnp.minimum(values.min(), self._ranked(state, 0)[1].min())
        likely = (enough & is_best).any() & state.has_finished.all()
        too_slow = times.sum() < SEARCHES * (task.evaluations / (self.patience * task.budget) - 1)
        return last_that_holds(
            {
                Assessment.GIVES_UP: too_slow | (times[-1] > 0),
                Assessment.LIKELY: likely,
                Assessment.CONFIRMED: likely & (times[1] == 0) & self.decisive,
            }
        )

"""The search behind `optima=k`: many descents side by side, whose distinct ends are kept."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...base.errors import InputError
from ...base.kernels import indices, select
from ...base.random import Random
from ...base.settings import count, part
from ...core.algorithm import Algorithm
from ...core.hints import Hints
from ...core.scoring import first_minimum
from ...core.state import Population, Proposal, state_class
from ...core.task import Task
from ...operators import ranking
from ...operators.constraints import FeasibilityRules
from ...operators.optima_archive import TEST_SHARES, Optima, OptimaArchive, listed
from ..composite.alternation import AlternationState
from ..composite.chain import Chain
from .descent import Descent

_RULES = FeasibilityRules()
_MOST_SCOUTS = 32
_SPARE_OPTIMA = 8
"""The archive keeps this many more optima than were asked for, to start new descents near."""


@state_class
class ValleyState:
    descents: Any
    """The states of the local search, stacked."""
    waited: Array
    """For each descent that has ended, the rounds since; -1 for the others."""
    optima: Optima
    best: Population
    twin: Array
    """The slot of the optimum at `best`, or -1 while no descent has ended there."""


@dataclass(frozen=True)
class ValleySearch(Algorithm):
    """Each round tests the end of one descent against the known optima, and starts another.

    A start is the best of a few points: from anywhere, or from about as far from a known optimum
    as its neighbour lies, since small valleys come in groups.

    Args:
        descent: The local search: `SQP` or `LBFGS`.
        optima: How many to answer with.
        width: The descents that run side by side.
    """

    handles_constraints = True

    descent: Descent[Any] = part(dataclasses.MISSING, Descent)
    optima: int = count(1, maximum=100_000)
    width: int = count(8)

    @property
    def _archive(self) -> OptimaArchive:
        return OptimaArchive(self.optima + _SPARE_OPTIMA)

    def hints(self, task: Task) -> Hints:
        return Hints(trials_diverge=True, keeps_optima=True)

    def check(self, task: Task) -> None:
        for is_refused, kind in (
            (task.objectives > 1, "has several objectives; result.fronts holds its good designs"),
            (not task.continuous.all(), "has variables that are not Real"),
            (task.noisy, "is noisy, so no hill between two points can be trusted"),
        ):
            if is_refused:
                raise InputError(f"optima needs one exact objective of reals; this problem {kind}")

    def population_size(self, task: Task) -> int:
        return max(2 * self.width, task.given)

    def generation_size(self, task: Task) -> int:
        return self.width * self.descent.generation_size(task)

    def gradient_rows(self, task: Task) -> int:
        return self.width

    def difference_step(self, state: ValleyState, task: Task) -> Array:
        steps = jax.vmap(lambda own: jnp.asarray(self.descent.difference_step(own, task)))
        return steps(state.descents)[:, None]

    def members(self, state: ValleyState) -> Population:
        return jax.vmap(lambda own: self.descent.members(own)[0])(state.descents)

    def answers(self, state: ValleyState) -> Population:
        return listed(state.optima.found, state.best, state.twin, self.optima)

    def init(self, population: Population, task: Task, random: Random) -> ValleyState:
        optima = self._archive.start(population, task, None)
        is_drawn = indices(len(population))
        starts = ranking.order((is_drawn >= task.given) * 1.0, population.violation, population.f)
        descents = jax.vmap(
            lambda row: self.descent.one_descent(population[row[None]], optima.bar, task, random)
        )(starts[: self.width])
        best = population[_RULES.best(population, task)[None]]
        return ValleyState(
            descents, jnp.full(self.width, -1, jnp.int32), optima, best, jnp.int32(-1)
        )

    def _next_end(self, state: ValleyState) -> tuple[Array, Population]:
        """The descent that has waited longest, and where it ended; void if none has."""
        place = first_minimum(None, -state.waited)
        own = jax.tree.map(lambda leaf: leaf[place], state.descents)
        return place, self.descent.outcome(own)[1].voided(state.waited[place, None] < 0)

    def ask(self, state: ValleyState, task: Task, random: Random) -> tuple[Proposal, ValleyState]:
        """The descents' points, those that want gradients first; then test points, and scouts."""
        asked = jax.vmap(lambda own: self.descent.ask(own, task, random)[0])(state.descents)
        running = state.waited < 0
        end = self._next_end(state)[1]
        active = jnp.ones(asked.x.shape[:2], bool) if asked.active is None else asked.active
        tests = self._archive.is_worth_testing(state.optima, end) & state.optima.found.valid.any()
        scouts = indices(_MOST_SCOUTS) < _MOST_SCOUTS ** random.coarse_uniform() - 0.5
        x = (
            asked.x.swapaxes(0, 1).reshape(-1, task.size),
            self._archive.test_points(state.optima, end, task),
            _scouts(state.optima, task, random),
        )
        masks = (
            (active.T & running).ravel(),
            tests.repeat(len(TEST_SHARES)),
            scouts & ~running.all(),
        )
        assert asked.gradients is not None
        gradients = asked.gradients[:, 0] & running
        return Proposal(jnp.concatenate(x), jnp.concatenate(masks), gradients), state

    def tell(
        self, state: ValleyState, offspring: Population, task: Task, random: Random
    ) -> ValleyState:
        own_rows = len(offspring) - len(TEST_SHARES) - _MOST_SCOUTS

        def stepped(own: Any, number: Array) -> Any:
            rows = number + self.width * indices(own_rows // self.width)
            alone = dataclasses.replace(
                task,
                values=task.values[rows],
                slopes=jax.tree.map(lambda leaf: leaf[number, None], task.slopes),
                linearised=lambda _: task.linearised(number),
            )
            return self.descent.tell(own, offspring[rows], alone, random.fold(number))

        # Step the descents that are running.
        running = state.waited < 0
        numbers = indices(self.width)
        descents = select(running, jax.vmap(stepped)(state.descents, numbers), state.descents)
        waited = state.waited + jax.vmap(self.descent.outcome)(descents)[0]

        # Enter the end that was tested, and start a new descent in its place.
        place, end = self._next_end(state)
        tests = offspring[own_rows:-_MOST_SCOUTS]
        scouts = offspring[-_MOST_SCOUTS:]
        untested = state.optima.found.valid.any() & ~task.active[own_rows + len(tests) - 1]
        optima = self._archive.remember(state.optima, end.voided(untested[None]).join(tests), task)
        start = scouts[_RULES.best(scouts, task)[None]]
        fresh = self.descent.one_descent(start, optima.bar, task, random)
        restarts = (numbers == place) & ~running

        leader = offspring[_RULES.best(offspring, task)[None]]
        best = state.best.replace_where(_RULES.wins(leader, state.best, task, on_tie=False), leader)
        slot, is_near = optima.nearest(best.x[0], task)
        return ValleyState(
            descents=select(restarts, jax.tree.map(lambda leaf: leaf[None], fresh), descents),
            waited=jnp.where(restarts, -1, waited),
            optima=optima,
            best=best,
            twin=jnp.where(is_near, slot, -1),
        )

    def diagnostics(self, state: ValleyState, task: Task) -> dict[str, Array]:
        return {"optima": jnp.minimum(state.optima.found.valid.sum(), self.optima)}


def _scouts(optima: Optima, task: Task, random: Random) -> Array:
    """Candidates for a start: uniform ones, or at about a neighbour's distance from an optimum."""
    known = optima.found.valid
    centre = optima.found.x[random.roulette(known + 1e-9)]
    distances = optima.distances(centre, task)
    gap = jnp.min(distances, where=distances > 0, initial=jnp.inf)
    gap = jnp.where(jnp.isfinite(gap), gap, 100.0 ** random.symmetric() if task.roams else 0.5)
    lines = random.normal((_MOST_SCOUTS, task.size))
    reach = gap * 3.0 ** (random.coarse_uniform() * (3 if task.roams else 1) - 0.4)
    near = centre + task.width * reach * lines / jnp.linalg.norm(lines, axis=1, keepdims=True)
    return select(known.any() & random.bernoulli(0.5), near, task.uniform(random, _MOST_SCOUTS))


@dataclass(frozen=True)
class ValleysAfter(Chain):
    """Any algorithm, and then a `ValleySearch` that begins at its best point."""

    second: ValleySearch = part(dataclasses.MISSING, ValleySearch)

    def hints(self, task: Task) -> Hints:
        return Hints(trials_diverge=True, keeps_optima=True)

    def answers(self, state: AlternationState) -> Population:
        own = state.states[1]
        found = own.optima.found.voided(jnp.broadcast_to(~state.begun[1], len(own.optima.found)))
        return listed(found, state.best, own.twin, self.second.optima)

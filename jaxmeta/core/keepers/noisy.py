"""The answer to a noisy problem: not the luckiest draw, but a point that is evaluated afresh.

The search ends a little early. Its finalists then race, in turn, and the last evaluations measure
the winner alone, so that having been chosen does not flatter its value.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.kernels import indices, product, select, update_if
from ...base.random import Random
from ..algorithm import Algorithm
from ..scoring import first_minimum
from ..state import Best, Population, Proposal, State, Stop, state_class
from ..stopping import StopRule, never
from ..task import Task
from .best import Keeper, Kept

SEARCH = 0
RACE = 1
MEASURE = 2
_RUNNING = Stop.RUNNING.value
_BUDGET = Stop.BUDGET.value
_ANY_KEY: Any = np.zeros(2, np.uint32)


@state_class
class Estimate:
    """What is known of the finalists."""

    phase: Array
    """`SEARCH`, `RACE` or `MEASURE`."""
    finalists: Array
    """(finalists, genes); while the winners are measured, they come first."""
    draws: Array
    """How often each finalist has been evaluated."""
    means: Array
    """(finalists, functions)"""
    squares: Array
    """Each objective's summed squared deviations from its mean."""
    asked: Array
    """The evaluations since the search ended."""
    lowest: Array
    """The least mean value of a generation of the search."""
    deadline: Array
    reason: Array
    """Once a target or patience has ended the search: the trial's last evaluation, and why."""
    winners: Array | None = None
    """For a front, how many finalists are measured."""

    @property
    def standard_error(self) -> Any:
        """The standard error of each winner's mean value; NaN until there are two draws."""
        draws = self.draws * (self.phase == MEASURE)[..., None]
        draws = draws if self.winners is None else draws[..., None]
        variance = self.squares / (draws * (draws - 1) + (draws <= 1))
        error = variance**0.5 * jnp.where(draws > 1, 1, jnp.nan)
        return error[..., 0] if self.winners is None else error

    def cleared(self, which: Any, *more: str) -> "Estimate":
        """A copy with the draws, and the fields in `more`, reset in the trials under `which`."""
        own = {name: getattr(self, name) for name in ("draws", "means", "squares", *more)}
        return replace(self, **{k: select(which, jnp.zeros_like(a), a) for k, a in own.items()})

    def entrants(self, rows: int) -> Array:
        """For each row of a generation after the search, the finalist that it evaluates."""
        winners = 1 if self.winners is None else jnp.maximum(self.winners, 1)
        rivals = jnp.where(self.phase == RACE, len(self.finalists), winners)
        return (self.asked + indices(rows)) % rivals

    def excess(self, task: Task) -> Array:
        """How far each finalist is from meeting each constraint, by its means."""
        limits, ties = jnp.split(self.means[:, task.objectives :], [task.inequalities], axis=1)
        return jnp.maximum(jnp.concatenate([limits, jnp.abs(ties) - task.eq_tol], axis=1), 0)

    def standings(self, task: Task) -> Any:
        """Each finalist's violation and objective, by its means; infinite before its first draw."""
        violation = self.excess(task).sum(axis=1)
        return select(self.draws > 0, (violation, self.means[:, 0]), (jnp.inf, jnp.inf))


@dataclasses.dataclass(frozen=True)
class NoisyEstimate(Keeper):
    """Answers with the winner's mean value, and until then with the algorithm's first finalist."""

    algorithm: Algorithm
    rule: StopRule
    each: int
    """The evaluations of a generation."""
    admit: Callable[[Array, Task, Random], Array]
    shares_keys: bool

    measuring_share = 0.02
    racing_share = 0.05
    most_measuring = 2000

    def finalists(self, search: Any, task: Task) -> Array:
        """The genes of the points that race."""
        return self.algorithm.finalists(search, task)

    def after_race(self, estimate: Estimate, task: Task) -> Estimate:
        """The estimate with the winners as its finalists."""
        winner = estimate.finalists[first_minimum(*estimate.standings(task))]
        return replace(estimate, finalists=jnp.broadcast_to(winner, estimate.finalists.shape))

    def start(self, population: Population, task: Task, search: Any) -> Estimate:
        finalists = self.finalists(search, task)
        functions = task.objectives + task.constraints
        count = len(finalists)
        zero = jnp.zeros((), int)
        return Estimate(
            phase=jnp.int32(SEARCH),
            finalists=finalists,
            draws=jnp.zeros(count),
            means=jnp.zeros((count, functions)),
            squares=jnp.zeros(count),
            asked=zero,
            lowest=jnp.full((), jnp.inf, float),
            deadline=zero,
            reason=jnp.int32(_RUNNING),
        )

    def steer(
        self, state: Any, proposal: Proposal, allowance: Array, task: Task, random: Random
    ) -> tuple[Any, Proposal, Array]:
        """Once the search is over, the finalists take the place of the proposal."""
        by_generations = self.rule.by_generations
        rows = len(proposal.x)
        if state is None:
            return state, proposal, allowance - self._reserves(2, 1)[1] * ~by_generations
        estimate, allowance = self._in_due_phase(state, task, random)
        over = estimate.phase > SEARCH
        x, active, gradients = proposal
        if active is not None:
            whole = indices(rows) < jnp.where(by_generations, self.each, rows)
            active = jnp.where(over, whole, active)
        x = jnp.where(over, estimate.finalists[estimate.entrants(rows)], x)
        proposal = Proposal(x, active, None if gradients is None else gradients & ~over)
        return replace(state, kept=estimate), proposal, jnp.where(state.done, 0, allowance)

    def keys(self, own: Array, state: State | None, key: Array, task: Task) -> Array:
        """Common random numbers: one key for a generation, and one for each lap of the race."""
        if not self.shares_keys:
            return own
        estimate = None if state is None else state.kept
        events = jnp.broadcast_to(task.generation, len(own))
        if estimate is not None:
            laps = (estimate.asked + indices(len(own))) // len(estimate.finalists)
            events = jnp.where(estimate.phase == RACE, -1 - laps, events)
        shared = jax.vmap(Random(key, "common").folded)(events)
        return shared if estimate is None else jnp.where(estimate.phase == MEASURE, own, shared)

    def for_search(self, memory: Any, batch: Population, task: Task) -> tuple[Population, Task]:
        over = jnp.broadcast_to(memory.phase > SEARCH, len(batch))
        return batch.voided(over), replace(task, active=task.active & ~over)

    def remember(self, memory: Estimate, offspring: Population, task: Task) -> Estimate:
        """Merge the batch into each finalist's mean and variance, by Chan's pairwise update."""
        counts = offspring.valid & jnp.isfinite(task.values).all(axis=1) & (memory.phase > SEARCH)
        whose = (memory.entrants(len(offspring)) == indices(len(memory.draws))[:, None]) & counts
        values = jnp.where(counts[:, None], task.values, 0)
        new = whose.sum(axis=1)
        means = product(whose.astype(float), values) / jnp.maximum(new, 1)[:, None]
        shift = means - memory.means
        share = new / jnp.maximum(memory.draws + new, 1)
        within = jnp.where(whose[..., None], (values - means[:, None]) ** 2, 0).sum(axis=1)
        between = jnp.where(new[:, None] > 0, shift**2, 0) * (memory.draws * share)[:, None]
        squares = (within + between)[:, : task.objectives].reshape(memory.squares.shape)
        return replace(
            memory,
            draws=memory.draws + new,
            means=memory.means + share[:, None] * shift,
            squares=memory.squares + squares,
            asked=memory.asked + task.active.sum(dtype=int) * (memory.phase > SEARCH),
        )

    def answer(
        self, before: Best | None, memory: Any, search: Any, batch: Population, task: Task
    ) -> Kept:
        """During the search, the value is the mean of the latest generation."""
        if task.constraints:  # only a point that was evaluated is known to meet them
            members = self.algorithm.members(search)
            leader = members[first_minimum(members.violation, members.f)]
            genes = leader.x
            violation = leader.violation
        else:
            first = self.algorithm.finalists(search, task)[:1]
            random = Random.unmixed(_ANY_KEY)
            genes = self.admit(first, task, random)[0]
            violation = jnp.zeros(())
        level = jnp.mean(batch.f, where=batch.valid)
        searching = (memory.phase == SEARCH) & batch.valid.any()
        guess = Best(task.layout.decode(genes), level * task.sign[0], violation)
        violation, f = (column[0] for column in memory.standings(task))
        measured = Best(task.layout.decode(memory.finalists[0]), f * task.sign[0], violation)
        before = before or super().answer(None, None, search, batch, task).best
        # Only a measurement is sure to have been made at the answer.
        guess = guess.with_aux(jax.tree.map(_blank, before.aux))
        drawn = jax.tree.map(lambda rows: rows[0], task.aux)
        measured = measured.with_aux(
            None if drawn is None else select(batch.valid[0], drawn, before.aux)
        )
        best = select(searching, guess, before)
        best = select((memory.phase == MEASURE) & (memory.draws[0] > 0), measured, best)
        improved = searching & (level < memory.lowest)
        return Kept(best, replace(memory, lowest=select(improved, level, memory.lowest)), improved)

    def judge(self, state: State) -> State:
        """A target or patience ends the search, but the race and the measurement still follow."""
        estimate = state.kept
        spent = state.evaluations
        over = self.rule.is_spent(state)
        early = state.done & ~over & (estimate.reason == _RUNNING) & (estimate.phase == SEARCH)
        reserve = self._reserves(len(estimate.finalists), self.each)[1]
        reason = jnp.where(early, state.stop, estimate.reason)
        deadline = jnp.where(early, spent + reserve, estimate.deadline)
        due = (reason != _RUNNING) & (over | (spent >= deadline))
        stop = jnp.where(due, reason, jnp.where(over, _BUDGET, _RUNNING)).astype(jnp.int32)
        return replace(state, kept=replace(estimate, reason=reason, deadline=deadline), stop=stop)

    def _reserves(self, finalists: int, each: int) -> tuple[Array, Array]:
        """The evaluations for the measurement, and for that and the race together."""
        total = self.rule.evaluations
        # A budget in generations can set only whole ones aside.
        unit = jnp.where(self.rule.by_generations, each, 1)
        measuring, racing = (
            jnp.ceil(jnp.minimum(wanted, total // 8) / unit).astype(int) * unit
            for wanted in (
                jnp.clip(self.measuring_share * total, 8, self.most_measuring),
                jnp.maximum(self.racing_share * total, 2 * finalists) * (finalists > 1),
            )
        )
        if self.shares_keys:  # all finalists must meet the same keys
            racing -= racing % jnp.lcm(unit, finalists)
        return measuring, measuring + racing

    def _in_due_phase(self, state: State, task: Task, random: Random) -> tuple[Estimate, Array]:
        """The estimate in the phase that is now due, and the evaluations that this has left."""
        estimate = state.kept
        rule = self.rule
        count = len(state.kept.finalists)
        planned = (rule.generations - state.generation) * self.each
        left = jnp.where(rule.by_generations, planned, rule.evaluations - state.evaluations)
        stopping = estimate.reason != _RUNNING
        left = jnp.where(stopping, jnp.minimum(left, estimate.deadline - state.evaluations), left)
        measuring, both = self._reserves(count, self.each)
        phase = jnp.maximum(estimate.phase, (left <= both).astype(jnp.int32) + (left <= measuring))

        def finalists(_: Array) -> Array:
            genes = self.finalists(state.search, task)
            return self.admit(genes, task, random.named("finalists"))

        ends_search = (estimate.phase == SEARCH) & (phase > SEARCH)
        estimate = replace(
            estimate, finalists=update_if(ends_search, finalists, estimate.finalists)
        )
        ends_race = (estimate.phase < MEASURE) & (phase == MEASURE)
        estimate = update_if(ends_race, lambda own: self.after_race(own, task), estimate)
        spare = left - jnp.select([phase == SEARCH, phase == RACE], [both, measuring], 0)
        allowance = jnp.where(rule.by_generations & ~stopping, never(), spare)
        return replace(estimate.cleared(ends_race), phase=phase), allowance


def _blank(array: Array) -> Array:
    return jnp.full_like(array, jnp.nan if jnp.issubdtype(array.dtype, jnp.floating) else 0)


def reopened(estimate: Estimate, goes_on: Any) -> Estimate:
    """For a larger budget: the trials under `goes_on` go back to their search."""
    return estimate.cleared(goes_on & (estimate.reason == _RUNNING), "phase", "asked")

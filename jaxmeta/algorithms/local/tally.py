"""The count of descents that end at the best value, which shows whether they agree."""

import jax.numpy as jnp
from jax import Array

from ...base.kernels import select
from ...core.scoring import first_minimum
from ...core.state import Population, state_class
from ...core.task import Task
from ...operators.constraints import FeasibilityRules

_CLEARLY_BETTER = 1e3
"""A new optimum beats the record by this many margins."""
_ELSEWHERE = 1e-3
"""It also lies this share of the region away from it."""


@state_class
class Tally:
    record: Population
    """Where the best descent ended, as a population of one. Void until one has ended."""
    finished: Array
    """The number of descents that have ended."""
    matches: Array
    """How many of them ended at the record's value."""
    overturned: Array
    """Whether a later descent has found a better optimum than the first."""

    @classmethod
    def blank(cls, like: Population) -> "Tally":
        """The tally before any descent has ended."""
        void = like[:1].voided(jnp.ones(1, bool))
        return cls(void, jnp.int32(0), jnp.int32(0), jnp.bool_(False))

    @property
    def best_value(self) -> Array:
        """The record's value, or infinity while no descent has ended at a feasible point."""
        return jnp.where(self.record.feasible, self.record.f, jnp.inf)[0]

    def after(
        self, ends: Population, ended: Array, margin: Array, gained: Array, task: Task
    ) -> "Tally":
        """Count the descents under the mask `ended`, each within `margin` of its optimum's value.

        A descent that has `gained` nothing may stand on a plateau, and so matches nothing.
        """
        ends = ends.voided(~ended)
        row = first_minimum(ends.violation if task.constraints else None, ends.f)[None]
        leader = ends[row]
        values = jnp.where(ends.feasible, ends.f, jnp.inf)

        has_record = self.record.feasible[0]
        is_better = (values[row] - self.record.f < -_CLEARLY_BETTER * margin[row])[0]
        is_elsewhere = (jnp.abs(leader.x - self.record.x) > _ELSEWHERE * task.unit).any()
        overturns = has_record & is_better & is_elsewhere
        counts_anew = overturns | ~has_record

        reference = jnp.where(counts_anew, leader.f, self.record.f)
        matches = jnp.sum((jnp.abs(values - reference) <= margin) & gained, dtype=jnp.int32)
        # A tie replaces the record, so that starts near it can cross a plateau.
        is_record = ended.any() & FeasibilityRules().wins(leader, self.record, task)
        return Tally(
            record=select(is_record, leader, self.record),
            finished=self.finished + ended.sum(dtype=jnp.int32),
            matches=jnp.where(counts_anew, jnp.maximum(matches, 1), self.matches + matches),
            overturned=self.overturned | overturns,
        )

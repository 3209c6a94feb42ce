"""BFGS within bounds: a descent from the best point, and then descents from random starts."""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.kernels import product
from ...base.random import Random
from ...base.settings import setting
from ...core.state import Population, Proposal, state_class
from ...core.task import Task
from ..hopeless import hopeless_gain
from ..member import Assessment, last_that_holds
from . import linear_model as linear
from .curvature import InverseHessian
from .descent import DescentState, End
from .line_search import Line, LineOutcome, LineSearchDescent, counting_slight_steps, free_genes
from .tally import Tally

_POLISHING_STEP = 1e-3
_EXPLORING_STEP = 0.03
"""The first step as a share of the region: from the best point, and from a random start."""
_FEWEST_MATCHES = 5
_REACHES = 5
"""Without bounds, successive starts reach 1, 3, 9, 27 and 81 widths of the region."""
_SLIGHT = 1e-12
_SLIGHT_STEPS = 3
"""A descent ends after this many consecutive steps that gain less than this share of the value."""


@state_class
class BFGSModel:
    gradient: Array
    """At the point before the line's last step, in units of the region."""
    inverse: InverseHessian
    scouts: Array
    """The rounds of uniform points that are still to come. The best of them is the start."""


BFGSLine = Line[BFGSModel]


@dataclass(frozen=True)
class BFGS(LineSearchDescent[BFGSModel]):
    """Quasi-Newton steps with a dense inverse Hessian, for cheap functions of few variables.

    Args:
        patience: The share of the budget after which it gives up on descents that disagree.

    References:
        Nocedal and Wright, "Numerical Optimization", chapter 6.
    """

    step_lengths = (1, 0.55, 1.8, 0.25, 4, 0.06, 16, 0.01)
    shrinkage = 2e-4
    has_costly_steps = False
    begins_by_adopting = True

    patience: float = setting(0.13, 0, 1)

    def first_model(self, start: Population, task: Task) -> BFGSModel:
        inverse = InverseHessian.guessed(task.size, jnp.zeros(()))
        return BFGSModel(jnp.zeros(task.size), inverse, scouts=jnp.int32(0))

    def direction(
        self, line: BFGSLine, tally: Tally, task: Task, random: Random
    ) -> tuple[Array, BFGSModel]:
        """Update the inverse Hessian and the search direction, which is zero at active bounds."""
        assert task.slopes is not None
        gradient = task.slopes.jacobian[0, 0] * linear.movable(task)
        change = (gradient - line.model.gradient) * (line.step != 0)
        inverse = line.model.inverse.updated(line.step, change)

        free = free_genes(line.population.x[0], gradient, task)
        downhill = -gradient * free
        first_step = jnp.where(tally.finished > 0, _EXPLORING_STEP, _POLISHING_STEP)
        steepest = first_step * downhill / jnp.abs(downhill).max()
        newton = product(inverse.matrix, downhill) * free
        move = jnp.where(inverse.flatness > 0, newton, steepest)
        excess = jnp.maximum(jnp.abs(move).max() / linear.longest_move(task), 1)
        return jnp.nan_to_num(move / excess), BFGSModel(gradient, inverse, line.model.scouts)

    def trial_points(self, path: BFGSLine, tally: Tally, task: Task, random: Random) -> Proposal:
        proposal = super().trial_points(path, tally, task, random)
        reach: Array | int = 1
        if task.roams:
            reach = jnp.where(task.layout.roams, 3.0, 1) ** (tally.finished % _REACHES)
        scouts = task.lower + task.width * (1 + reach * random.symmetric(proposal.x.shape)) / 2
        return proposal._replace(x=jnp.where(path.model.scouts > 0, scouts, proposal.x))

    def reviewed(
        self, old: BFGSLine, new: BFGSLine, outcome: LineOutcome, tally: Tally, task: Task
    ) -> tuple[BFGSLine, Array]:
        precision = np.finfo(task.dtype).eps
        is_scouting = old.model.scouts > 0
        value = new.population.f[0]
        gain = old.population.f[0] - value
        rounding = max(_SLIGHT, 4 * precision) * jnp.abs(value)
        has_gained = gain > jnp.maximum(rounding, hopeless_gain(value, tally.best_value))
        new = counting_slight_steps(new, ~(has_gained | is_scouting))

        # The path also ends once its steps are too short to change the point.
        longest_next = max(self.step_lengths) * new.move
        reach = jnp.where(outcome.is_taken, new.step, longest_next) * task.unit
        size = jnp.maximum(jnp.abs(old.population.x[0]), 1e-4 * jnp.minimum(task.unit, 1))
        stands = (jnp.abs(reach) <= precision * size).all() & ~is_scouting

        new = dataclasses.replace(
            new,
            step=new.step * ~is_scouting,
            needs_gradient=jnp.where(is_scouting, old.model.scouts == 1, outcome.is_taken),
            model=dataclasses.replace(old.model, scouts=old.model.scouts - is_scouting),
        )
        return new, stands | (new.slight_steps >= _SLIGHT_STEPS)

    def end_of(self, path: BFGSLine, task: Task) -> End:
        precision = np.finfo(task.dtype).eps
        gain = path.first_value - path.population.f
        margin = max(10 * _SLIGHT, 16 * precision) * jnp.abs(path.population.f)
        margin += min(1e-9, precision**0.9) * gain
        return End(path.population, margin, gain > 0)

    def next_path(self, ended: BFGSLine, tally: Tally, task: Task, random: Random) -> BFGSLine:
        """Scout for a start, with a round of uniform points for each variable."""
        line = self.first_path(ended.population.voided(jnp.ones(1, bool)), task, random)
        model = dataclasses.replace(line.model, scouts=jnp.int32(task.size))
        return dataclasses.replace(line, needs_gradient=jnp.bool_(False), model=model)

    def assessment(self, state: DescentState[BFGSLine], task: Task) -> Array:
        """The problem seems to have one optimum if two in three descents end at it."""
        tally = state.tally
        has_enough = tally.matches >= (2 * _REACHES if task.roams else _FEWEST_MATCHES)
        most_agree = 3 * tally.matches >= 2 * tally.finished
        most_differ = tally.finished - tally.matches > jnp.maximum(tally.matches, 2)
        is_late = task.evaluations > self.patience * task.budget
        return last_that_holds(
            {
                Assessment.DESCENDED: tally.finished > 0,
                Assessment.OVERTURNED: tally.overturned,
                Assessment.GIVES_UP: most_differ & is_late,
                Assessment.UNIMODAL: has_enough & most_agree,
            }
        )

"""Limited-memory BFGS within bounds, on an augmented Lagrangian."""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.kernels import indices, select
from ...base.random import Random
from ...base.settings import count, setting
from ...core.gradients import Linearisation
from ...core.hints import Hints
from ...core.scoring import first_minimum
from ...core.state import Population, state_class
from ...core.task import Task
from ..hopeless import hopeless_gain
from ..member import Assessment, last_that_holds
from . import linear_model as linear
from .curvature import LimitedHessian
from .descent import DescentState, End
from .lagrangian import model_minimum
from .line_search import Line, LineOutcome, LineSearchDescent, counting_slight_steps
from .penalties import Penalties
from .restarts import next_start
from .tally import Tally

_MODEL_STEPS = 50
_CONSTRAINED_MODEL_STEPS = 1000
"""The most conjugate gradient steps for one move."""
_SLIGHT = 1e-10
_SLIGHT_STEPS = 5
"""A descent ends after this many consecutive steps that gain less than this share of the value."""
_INFEASIBLE_SLIGHT_STEPS = 30
"""An infeasible point that would set a record gets longer to reach its constraints."""
_FEWEST_MATCHES = 3
_AGREEING_ON_CONSTRAINTS = 1e-4
"""As a share of the value, since descents end at different depths of the constraints' tolerance."""
_PATIENCE = 0.25
_CONSTRAINED_PATIENCE = 0.5
"""The share of the budget after which it gives up on descents that set no record."""


@state_class
class LBFGSModel:
    values: Array
    """The objective and the constraints at the current point."""
    last_feasible: Population
    """It stands for the descent's end, which rounding may have left just outside."""
    gradient: Array
    """The Lagrangian's, before the line's last step, in units of the region."""
    hessian: LimitedHessian
    penalties: Penalties
    is_exact: Array
    """Whether the move goes all the way to the model's minimum."""
    caution: Array
    """Added to the model's curvature, while whole steps end where a function has no value."""


LBFGSLine = Line[LBFGSModel]


@dataclass(frozen=True)
class LBFGS(LineSearchDescent[LBFGSModel]):
    """Descends on gradients with no matrix, and starts again when done.

    For smooth problems of up to many thousands of variables and constraints. A step takes one
    gradient, charged as one evaluation for each variable, and then tries eight lengths at once.
    Constraints enter through an augmented Lagrangian, whose model uses their Jacobian only in
    products. Only `Real` variables descend, and each new start moves the others a little.

    Args:
        memory: The latest steps, from which it learns the curvature.
        radius: About the length of a first step, as a share of each variable's range.

    Example:
        >>> result = jm.run(jm.suites.two_balls(3), jm.LBFGS(), evaluations=1000)
        >>> result.best.f < 2.11
        True

    References:
        Byrd, Lu, Nocedal and Zhu, "A Limited Memory Algorithm for Bound Constrained Optimization";
        Conn, Gould and Toint, "A Globally Convergent Augmented Lagrangian Algorithm for
        Optimization with General Constraints and Simple Bounds".
    """

    step_lengths = (1, 0.55, 1.8, 0.25, 4, 0.1, 0.03, 0.005)
    shrinkage = 1e-3
    handles_constraints = True
    begins_by_adopting = True
    often_suffices = True

    memory: int = count(10, maximum=200)
    radius: float = setting(0.05, 1e-9, 1, tune=(0.01, 1), log=True)

    def hints(self, task: Task) -> Hints:
        return Hints(trials_diverge=True)

    def generation_size(self, task: Task) -> int:
        """The mean of a line search and a gradient, which take turns."""
        return (len(self.step_lengths) + 1 + task.gradient_cost) // 2

    def sample(self, task: Task, random: Random) -> Array:
        return linear.centred(super().sample(task, random), task)

    def first_model(self, start: Population, task: Task) -> LBFGSModel:
        return LBFGSModel(
            values=jnp.zeros(1 + task.constraints),
            last_feasible=start.voided(jnp.ones(1, bool)),
            gradient=jnp.zeros(task.size),
            hessian=LimitedHessian.guessed(self.memory, task.size, jnp.ones(())),
            penalties=Penalties.first(task),
            is_exact=jnp.bool_(False),
            caution=jnp.zeros(()),
        )

    def direction(
        self, line: LBFGSLine, tally: Tally, task: Task, random: Random
    ) -> tuple[Array, LBFGSModel]:
        """The move to the minimum, within the box, of the augmented Lagrangian's model."""
        assert task.slopes is not None
        model = line.model
        values = task.slopes.values[0]
        slopes = _in_units(task.linearised(0), task)
        is_first = line.iterations == 0

        # The BFGS update, on the Lagrangian's gradient. The first scale makes a step of `radius`.
        change = slopes.gradient + slopes.transposed(model.penalties.estimates) - model.gradient
        steepest = jnp.abs(slopes.gradient).max()
        first_scale = jnp.where(steepest > 0, steepest, 1) / self.radius
        # A flatter model would be harder still to solve than one that was left unfinished.
        flattest = jnp.where(model.is_exact | (task.constraints == 0), 0.2, 1)
        hessian = model.hessian.updated(line.step, change, flattest)
        scale = jnp.where(is_first, first_scale, hessian.scale)
        hessian = dataclasses.replace(hessian, scale=scale)

        penalties = model.penalties
        if task.constraints:
            penalties = penalties.rescaled(slopes, is_first, first_scale, task, random)
        move, predicted, is_exact = model_minimum(
            penalties.lagrangian(task),
            values[1:],
            slopes,
            dataclasses.replace(hessian, scale=hessian.scale + model.caution),
            _room_to_move(line.population.x[0], task),
            _CONSTRAINED_MODEL_STEPS if task.constraints else _MODEL_STEPS,
        )
        penalties = penalties.aiming(values[1:], predicted, move, task)
        return move, dataclasses.replace(
            model,
            values=values,
            gradient=slopes.gradient + slopes.transposed(penalties.estimates),
            hessian=hessian,
            penalties=penalties,
            is_exact=is_exact,
        )

    def is_unusable(self, task: Task) -> Array:
        return ~jnp.isfinite(task.values[0]).all()

    def chosen(self, line: LBFGSLine, offspring: Population, task: Task) -> LineOutcome:
        """The trial point that lowers the augmented Lagrangian most."""
        merit = line.model.penalties.lagrangian(task)
        gains = merit.merit(line.model.values) - merit.merit(task.values)
        gains = jnp.where(offspring.valid & jnp.isfinite(gains), gains, -jnp.inf)
        # Near the end, what the full step gains in feasibility is lost in the objective's rounding.
        scores = gains + _rounding(line, task) * (indices(len(gains)) == 0)
        row = first_minimum(None, -scores)
        return LineOutcome(row, scores[row] >= 0, gains)

    def reviewed(
        self, old: LBFGSLine, new: LBFGSLine, outcome: LineOutcome, tally: Tally, task: Task
    ) -> tuple[LBFGSLine, Array]:
        point = new.population
        value = point.f[0]
        share = _SLIGHT if task.tol is None else task.tol / 10
        slight = jnp.maximum(share * jnp.abs(value), _rounding(old, task))
        slight = jnp.maximum(slight, hopeless_gain(value, tally.best_value))
        is_slight = outcome.gains[outcome.row] <= slight
        is_slight &= jnp.abs(value - old.model.values[0]) <= slight
        if task.constraints:  # their rounding keeps the point and the multipliers in motion
            size = jnp.linalg.norm(jnp.minimum(jnp.abs(point.x[0]) / task.unit, 1))
            is_slight |= jnp.linalg.norm(new.step) <= 0.3 * np.finfo(task.dtype).eps ** 0.5 * size
        new = counting_slight_steps(new, is_slight)
        new = dataclasses.replace(new, model=self._adapted(old, point, outcome, task))

        is_settled = point.feasible[0] | (value > tally.best_value)
        patience = jnp.where(is_settled, _SLIGHT_STEPS, _INFEASIBLE_SLIGHT_STEPS)
        return new, new.slight_steps >= patience

    def _adapted(
        self, old: LBFGSLine, point: Population, outcome: LineOutcome, task: Task
    ) -> LBFGSModel:
        """Adapt the penalties to how much of the model's step was taken."""
        model = old.model
        length = jnp.array(self.step_lengths)[outcome.row]
        is_feasible = point.feasible[0]
        trusts = (length > 0.5) & (model.is_exact | (old.iterations % 3 == 0))
        adapted = model.penalties.adapted(trusts, model.is_exact, length < 0.2, is_feasible, task)
        penalties = select(outcome.is_taken, adapted, model.penalties)

        # Where the full step has no value, the whole model is stiffened.
        is_barred = jnp.isinf(outcome.gains[0])
        stiffer = 3 * (model.caution + model.hessian.scale)
        return dataclasses.replace(
            model,
            last_feasible=select(is_feasible, point, model.last_feasible),
            penalties=select(is_barred, model.penalties.stiffer(), penalties),
            caution=jnp.where(is_barred, stiffer, model.caution / 2),
        )

    def end_of(self, path: LBFGSLine, task: Task) -> End:
        precision = np.finfo(task.dtype).eps
        end = path.population
        gain = jnp.abs(path.first_value - end.f)
        share = max(precision**0.4, _AGREEING_ON_CONSTRAINTS * (task.constraints > 0))
        margin = jnp.minimum(share * jnp.abs(end.f), 1e-3 * gain)
        margin += precision**0.9 * (gain + 4 * jnp.abs(end.f))
        inside = path.model.last_feasible
        end = end.replace_where(jnp.abs(inside.f - end.f) <= margin, inside)
        return End(end, margin, gain > 0)

    def next_path(self, ended: LBFGSLine, tally: Tally, task: Task, random: Random) -> LBFGSLine:
        end = self.end_of(ended, task).point
        best = select(tally.record.feasible, tally.record, end).x[0]
        # While all descents agree, only far starts can show that there is one optimum.
        nearby = 0.7 * (tally.matches < tally.finished)
        start = next_start(best, task, random, nearby)[0]
        return self.first_path(dataclasses.replace(end, x=start[None]), task, random)

    def assessment(self, state: DescentState[LBFGSLine], task: Task) -> Array:
        """The problem seems to have one optimum if the first few descents all end at it."""
        tally = state.tally
        patience = (_CONSTRAINED_PATIENCE if task.constraints else _PATIENCE) * task.budget
        is_idle = (task.evaluations - state.record_after > patience) | ~tally.record.feasible[0]
        all_agree = tally.finished == tally.matches
        return last_that_holds(
            {
                Assessment.DESCENDED: tally.finished > 0,
                Assessment.GIVES_UP: is_idle & (tally.finished > tally.matches + 1),
                Assessment.UNIMODAL: all_agree & (tally.matches >= _FEWEST_MATCHES),
            }
        )


def _rounding(line: LBFGSLine, task: Task) -> Array:
    """A few rounding errors of the current value."""
    return 8 * np.finfo(task.dtype).eps * jnp.abs(line.model.values[0])


def _room_to_move(x: Array, task: Task) -> tuple[Array, Array]:
    """The least and the greatest move of each gene, in units of the region."""
    longest = jnp.where(task.continuous, linear.longest_move(task), 0)
    least = jnp.maximum((task.floor - x) / task.unit, -longest)
    greatest = jnp.minimum((task.ceiling - x) / task.unit, longest)
    return least, greatest


def _in_units(slopes: Linearisation, task: Task) -> Linearisation:
    """The derivatives by moves in units of the region."""
    unit = linear.movable(task)
    return Linearisation(
        slopes.gradient * unit,
        lambda move: slopes.times(move * unit),
        lambda weights: slopes.transposed(weights) * unit,
    )

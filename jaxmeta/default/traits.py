"""All that the choice of a recipe may depend on, read once from the problem and the budget."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax

from ..base.errors import whole_number
from ..core.algorithm import default_evaluations
from ..core.gradients import DIFFERENCES, choose_method
from ..core.inspection import Inspected
from ..core.task import Task
from ..files.points import stack_of
from ..problem.work import looped_operations

USUAL_GENERATION = 50
"""The evaluations in a generation, to size a budget that is given in generations."""
AMPLE_PER_VARIABLE = 1000
"""With more evaluations than this for each variable, time is dearer than evaluations."""
LARGEST_DENSE = 100
MOST_DENSE_CONSTRAINTS = 200
"""The most variables and constraints for the members that keep a matrix."""
LARGEST_POPULATION_SEARCH = 500
"""Among more variables, only a search that estimates a gradient makes headway."""
LARGEST_BY_DIFFERENCES = 2000
"""The most variables for finite differences, whose probes are a square matrix."""
LARGEST_FIT = 500
LARGEST_JACOBIAN = 5 * 10**7
"""The most variables, and entries of all Jacobians together, for Levenberg-Marquardt."""
FEW_EVALUATIONS = 500
LARGEST_MODEL = 30
MOST_MODELLED_OUTPUTS = 16
"""Up to these evaluations, variables and outputs, a Gaussian process repays its time."""
FEW_WORKERS = 2
"""More workers than this would idle beside a search of single points."""
FEWEST_GRADIENTS = 30
FEWEST_CONSTRAINED_GRADIENTS = 5
"""L-BFGS needs the budget for this many. Under constraints, populations do even worse than it."""
_CALLS_FOR_A_WORKER = 4
"""In a generation, so that waiting for its last call wastes little."""
_FEWEST_BUSY_GENERATIONS = 10


@dataclass(frozen=True)
class Traits:
    task: Task
    """The variables, objectives and constraints, and the number of points in `x0`."""
    budget: int
    """About how many evaluations the run will make."""
    is_budget_stated: bool
    """Whether `evaluations` was given, so that a schedule will be followed to its end."""
    by_generations: bool
    is_external: bool
    workers: int
    is_screened: bool
    """Whether an external function is called only where traced inequalities hold."""
    has_loops: bool
    """Whether a traced function loops, which makes its gradient ten times as dear as its charge."""
    has_gradients: bool
    """Whether autodiff or finite differences can serve a problem of this size."""
    distinct_points: float
    """How many evaluations it takes to know the whole space; infinite for reals and under noise."""

    @classmethod
    def of(cls, problem: Inspected, generations: Any, evaluations: Any, x0: Any) -> "Traits":
        """Read the traits from the arguments of `run`."""
        task = problem.task
        evaluator = problem.evaluator
        if x0 is not None:
            starts = stack_of("x0", x0, task.layout)
            task = replace(task, given=len(jax.tree.leaves(starts)[0]))
        if generations is not None:
            budget = USUAL_GENERATION * whole_number("generations", generations)
        elif evaluations is not None:
            budget = whole_number("evaluations", evaluations)
        else:
            budget = default_evaluations(task)
        is_small = task.size <= LARGEST_BY_DIFFERENCES
        can_descend = task.objectives == 1 and task.has("real") and not task.noisy
        return cls(
            task=task,
            budget=budget,
            is_budget_stated=evaluations is not None,
            by_generations=generations is not None,
            is_external=bool(evaluator.hosted),
            workers=evaluator.concurrency(),
            is_screened=evaluator.screens,
            has_loops=bool(looped_operations(evaluator)),
            has_gradients=is_small
            or (can_descend and choose_method(evaluator, task) != DIFFERENCES),
            distinct_points=math.inf if task.noisy else task.layout.count(),
        )

    @property
    def size(self) -> int:
        return self.task.size

    @property
    def is_started(self) -> bool:
        return self.task.given > 0

    @property
    def is_constrained(self) -> bool:
        return self.task.constraints > 0

    @property
    def is_front(self) -> bool:
        return self.task.objectives > 1

    @property
    def has_reals(self) -> bool:
        return self.task.has("real")

    @property
    def is_all_real(self) -> bool:
        return bool(self.task.continuous.all())

    @property
    def has_ordering(self) -> bool:
        return self.task.has("ordering")

    @property
    def is_mostly_unordered(self) -> bool:
        """Whether most genes are bits or unordered choices, which have moves of their own."""
        unordered = sum(b.size for b in self.task.blocks if b.kind in ("bit", "unordered"))
        return 2 * unordered > self.size

    @property
    def is_ample(self) -> bool:
        return not self.by_generations and self.budget > AMPLE_PER_VARIABLE * self.size

    @property
    def has_many_workers(self) -> bool:
        return self.workers > FEW_WORKERS

    @property
    def busy_population(self) -> int:
        """The least population that keeps many workers busy; 0 if there are few."""
        if not self.has_many_workers:
            return 0
        return min(_CALLS_FOR_A_WORKER * self.workers, self.budget // _FEWEST_BUSY_GENERATIONS)

    @property
    def suits_matrices(self) -> bool:
        return self.size <= LARGEST_DENSE and self.task.constraints <= MOST_DENSE_CONSTRAINTS

    @property
    def suits_gauss_newton(self) -> bool:
        entries = self.size * self.task.residuals
        is_small = self.size <= LARGEST_FIT and 0 < entries <= LARGEST_JACOBIAN
        return is_small and self.is_all_real and not (self.is_constrained or self.task.noisy)

    @property
    def suits_a_model(self) -> bool:
        task = self.task
        is_costly = self.is_external and not self.by_generations
        is_brief = min(self.budget, self.distinct_points) <= FEW_EVALUATIONS
        is_small = task.layout.searched_variables <= LARGEST_MODEL
        is_small &= task.objectives + task.constraints <= MOST_MODELLED_OUTPUTS
        is_excluded = self.has_ordering or (task.noisy and not self.is_front)
        return is_costly and is_brief and is_small and not is_excluded

    @property
    def can_descend(self) -> bool:
        """Whether gradients mean anything. A descent needs values on both sides of a constraint."""
        return self.has_reals and not (self.task.noisy or self.has_ordering or self.is_screened)

    @property
    def suits_limited_memory(self) -> bool:
        """Whether it is too large for matrices, and has the budget for enough gradients."""
        if self.suits_matrices or not (self.can_descend and self.has_gradients):
            return False
        # A generation may hold a whole gradient.
        gradients = self.budget if self.by_generations else self.budget / self.size
        if self.is_constrained:
            return gradients >= FEWEST_CONSTRAINED_GRADIENTS
        return self.is_all_real and gradients >= FEWEST_GRADIENTS

    @property
    def needs_a_population(self) -> bool:
        """Whether searches of single points would waste workers or generations, or be misled."""
        is_screened = self.is_screened and self.has_reals
        return bool(self.busy_population or self.task.noisy or self.by_generations or is_screened)

    @property
    def suits_quick_searches(self) -> bool:
        """Whether evaluations are cheap and many. Small populations cannot hold to an equality."""
        is_cheap = self.is_ample and not self.is_external
        is_excluded = self.task.equalities or self.is_mostly_unordered
        return is_cheap and self.suits_matrices and not is_excluded

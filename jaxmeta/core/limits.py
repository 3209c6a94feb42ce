"""The limits that a user sets for a trial, and the one place that makes a stop rule of them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..base.errors import InputError, real_number, whole_number
from ..base.kernels import float_dtype, int_dtype
from .algorithm import Algorithm, default_evaluations
from .hints import Convergence
from .settling import Settling
from .state import State
from .stopping import StopRule, never
from .task import Task

LIMITS = ("generations", "evaluations", "target", "patience", "x0", "horizon", "tol", "until")
"""The keyword arguments that `Solver` and `run` share."""

_GENERATIONS_IN_A_WINDOW = 30
_WINDOW_PER_VARIABLE = 50
"""Between two looks at the answer lie this many generations, and evaluations for each variable."""
_IDLE_SHARE = 0.2
"""Under `tol`, an answer that stands for this share of the horizon has settled in any case."""
_POINT_TOL = 1e-6
_FRONT_TOL = 1e-4
"""The `tol` of an algorithm that stops by itself, with one objective and with several."""
_USUAL_GENERATION = 100
_USUAL_GENERATIONS = 100
"""The default's `patience` counts generations of a usual population, whatever its members are."""


@dataclasses.dataclass(frozen=True)
class Limits:
    """The arguments of `Solver` as the user gave them; see there."""

    generations: int | None = None
    evaluations: int | None = None
    target: float | None = None
    patience: int | None = None
    x0: Any = None
    horizon: int | None = None
    tol: float | None = None
    until: Callable[[State], Any] | None = None
    spends_budget: bool | None = None
    """Whether even a converged trial goes on. By default it does if a budget is given."""

    @property
    def has_budget(self) -> bool:
        return self.generations is not None or self.evaluations is not None

    def allow_converging(self, algorithm: Algorithm, task: Task) -> bool:
        """Whether the algorithm may end a trial once it has converged, with no `tol` given."""
        spends_budget = self.has_budget if self.spends_budget is None else self.spends_budget
        has_goal = self.target is not None or self.until is not None
        # The best point may settle long before the other optima are found.
        return not (spends_budget or has_goal or algorithm.hints(task).keeps_optima)


def stop_rule_for(limits: Limits, algorithm: Algorithm, task: Task) -> StopRule:
    """The rule with every clause but `until`, which is traced on the state that this rule gives."""
    rule = _basic_rule(limits, algorithm, task)
    convergence = algorithm.hints(task).convergence
    if convergence is not None:
        rule = _with_convergence(rule, convergence, limits, algorithm, task)
    elif limits.tol is not None:
        idle = _IDLE_SHARE * rule.horizon[1]
        settling = _settling(algorithm, task, limits.tol, idle, eager=True)
        rule = dataclasses.replace(rule, settling=settling)

    unit = algorithm.patience_unit(task)
    if convergence is not None and not (algorithm.steady or rule.by_generations):
        unit = max(unit, min(int(rule.evaluations) // _USUAL_GENERATIONS, _USUAL_GENERATION))
    if limits.patience is not None and unit > 1:
        rule = dataclasses.replace(rule, patience_unit=int_dtype().type(unit))
    return rule


def _basic_rule(limits: Limits, algorithm: Algorithm, task: Task) -> StopRule:
    """The clauses for the budget, the target and the patience."""
    if limits.generations is not None and limits.evaluations is not None:
        raise InputError(
            "give generations or evaluations, not both; "
            f"got {limits.generations} and {limits.evaluations}"
        )
    if task.objectives > 1 and (limits.target is not None or limits.patience is not None):
        raise InputError(
            f"target and patience need one objective, and the problem has {task.objectives}; "
            "stop by generations, evaluations, seconds, tol or until"
        )
    whole = int_dtype().type
    by_generations = limits.generations is not None
    first = algorithm.population_size(task)
    each = algorithm.generation_size(task)

    def in_both_units(name: str, given: Any) -> tuple[Any, Any]:
        amount = whole_number(name, given)
        generations = amount if by_generations else max(-((first - amount) // each), 0)
        evaluations = first + amount * each if by_generations else amount
        if evaluations > never() // 2:
            raise InputError(
                f"a budget of {evaluations:,} evaluations is more than {int_dtype()} can count; "
                f"stay within {never() // 2:,}, or turn on jax_enable_x64"
            )
        return whole(generations), whole(evaluations)

    if by_generations:
        budget = in_both_units("generations", limits.generations)
    elif limits.evaluations is not None:
        budget = in_both_units("evaluations", limits.evaluations)
    else:
        budget = in_both_units("evaluations", algorithm.default_evaluations(task))
    generations, evaluations = budget
    patience = never() if limits.patience is None else whole_number("patience", limits.patience)
    return StopRule(
        by_generations=np.bool_(by_generations),
        generations=generations,
        evaluations=evaluations,
        limits=(generations, whole(never())) if by_generations else (evaluations, evaluations),
        horizon=budget if limits.horizon is None else in_both_units("horizon", limits.horizon),
        target=_to_minimise(limits.target, task),
        patience=whole(patience),
    )


def _to_minimise(target: Any, task: Task) -> Any:
    if target is None:
        return float_dtype().type(-np.inf)
    if not isinstance(target, jax.core.Tracer):
        target = float_dtype().type(real_number("target", target))
    return target * task.sign[0]


def _with_convergence(
    rule: StopRule, convergence: Convergence, limits: Limits, algorithm: Algorithm, task: Task
) -> StopRule:
    """Add the clauses of an algorithm that stops by itself."""
    may_converge = limits.allow_converging(algorithm, task)
    has_tol = limits.tol is not None
    if convergence.test is not None:
        rule = dataclasses.replace(rule, converges=np.bool_(may_converge or has_tol))

    # Under noise the best value never settles.
    needs_settling = may_converge and not (convergence.is_test_enough or task.noisy)
    if not (has_tol or needs_settling):
        return rule
    is_front = task.objectives > 1
    tol = limits.tol if has_tol else _FRONT_TOL if is_front else _POINT_TOL
    idle = convergence.idle_share * min(rule.horizon[1], default_evaluations(task))
    # One member that has gathered at a point must not end the run before the others have tried.
    settling = _settling(algorithm, task, tol, idle, eager=has_tol and is_front)
    return dataclasses.replace(rule, settling=settling)


def _settling(algorithm: Algorithm, task: Task, tol: Any, idle: float, eager: bool) -> Settling:
    if not isinstance(tol, jax.core.Tracer):
        tol = real_number("tol", tol)
        if not 0 < tol < 1:
            raise InputError(f"tol is relative, and must lie between 0 and 1, got {tol!r}")
        tol = float_dtype().type(tol)
    window = max(
        _GENERATIONS_IN_A_WINDOW * algorithm.generation_size(task),
        _WINDOW_PER_VARIABLE * min(task.size, 100),
    )
    whole = int_dtype().type
    return Settling(tol, whole(window), whole(idle), np.bool_(eager))

"""The algorithm that runs when none is named."""

import dataclasses
import math
from typing import Any

import jax

from .. import algorithms as jm
from .. import operators
from ..core.algorithm import Algorithm
from ..core.errors import whole_number
from ..core.gradients import DIFFERENCES, choose_method
from ..core.inspection import Inspected, inspected
from ..core.problem import Problem
from ..core.stopping import default_evaluations
from ..core.task import Task
from ..files.points import stack_of
from ..operators.constraints import EpsilonConstraint, FeasibilityRules
from . import routes
from .local.axis_search import AxisSearch
from .strategies.probing import usual_samples

_USUAL_GENERATION = 50
"""Evaluations, to size a budget that is given in generations."""
_LARGEST_DENSE = 100
"""The most variables for the members that keep a matrix."""
_AMPLE = 1000
"""Evaluations for each variable."""
_LARGEST_MODEL = 20
_LARGEST_BY_DIFFERENCES = 2000
"""A gradient's probes are a square matrix."""
_LARGEST_JACOBIAN = 5 * 10**7
_LARGEST_FIT = 500
_LARGEST_WHOLE_FRONT, _GENES_OF_A_WHOLE_FRONT = 5000, 2**23
_LARGEST_POPULATION_SEARCH = 500
_FEW_EVALUATIONS = 500
_FEW_WORKERS = 2
_CALLS_FOR_A_WORKER = 4
"""In a generation, so that waiting for its last call wastes little."""
_FIRST_PARTS = {
    "Archived": "algorithm",
    "WholeFront": "algorithm",
    "Chain": "first",
    "Portfolio": "algorithms.0",
}


def default_algorithm(
    problem: Problem | Inspected,
    *,
    generations: int | None = None,
    evaluations: int | None = None,
    x0: Any = None,
) -> Algorithm:
    """What `run` uses for this problem, budget and start. A later release may choose better.

    Args:
        problem: What to optimise.
        generations, evaluations, x0: As in `run`.

    Returns:
        The algorithm, with its settings.

    Example:
        >>> jm.default_algorithm(jm.suites.sphere(10)).label()
        'MultistartDE + BFGS + AxisSearch + CMAES + DE'
    """
    problem = inspected(problem, drops_fixed=True)
    algorithm = _chosen(problem, generations, evaluations, x0 is not None)
    return algorithm if x0 is None else _with_room(algorithm, with_start(problem.task, x0))


def with_start(task: Task, x0: Any) -> Task:
    """The task that knows how many points `x0` holds."""
    given = 0 if x0 is None else len(jax.tree.leaves(stack_of("x0", x0, task.layout))[0])
    return dataclasses.replace(task, given=given)


def budget_of(task: Task, generations: Any = None, evaluations: Any = None) -> int:
    """About how many evaluations a run will make."""
    if generations is not None:
        return _USUAL_GENERATION * whole_number("generations", generations)
    if evaluations is not None:
        return whole_number("evaluations", evaluations)
    return default_evaluations(task)


def _with_room(algorithm: Algorithm, task: Task) -> Algorithm:
    """The algorithm, with a first population that holds all of `x0`."""
    if algorithm.population_size(task) >= task.given:
        return algorithm
    path, inner = "", algorithm
    while name := _FIRST_PARTS.get(type(inner).__name__):
        path, inner = f"{path}{name}.", inner.inner  # type: ignore[attr-defined]
    return algorithm.replace(**{f"{path}population": task.given})


def _chosen(traced: Inspected, generations: Any, evaluations: Any, started: bool) -> Algorithm:
    problem, evaluator, task = traced
    budget = budget_of(task, generations, evaluations)
    costly, workers = bool(evaluator.hosted), evaluator.concurrency()
    is_ample = generations is None and budget > _AMPLE * task.size
    if _suits_gauss_newton(task):
        fit = _levenberg_marquardt(task, budget, workers)
        thorough = _large_strategy(task, budget, started)
        return routes.for_a_fit(traced, budget, fit, thorough) if is_ample else fit
    if costly and generations is None and _suits_a_model(problem, task, budget):
        is_plain = task.continuous.all() and task.objectives == 1 and not evaluator.screens
        if not is_plain or workers > _FEW_WORKERS:
            return jm.ModelSearch(max(10, min(workers, budget // 4)))
        if not task.constraints:
            return routes.descent_and_model()
    busy = min(_CALLS_FOR_A_WORKER * workers, budget // 10) if workers > _FEW_WORKERS else 0
    if task.objectives > 1:
        return _for_a_front(task, budget, busy, costly)
    if evaluator.screens and task.has("real") and not (task.noisy or task.has("ordering")):
        # A descent needs values on both sides of a constraint.
        return jm.LSHADE(max(_population(min(18 * task.size, 1000), budget), busy))
    large = generations is None and _suits_limited_memory(traced, budget)
    if busy:
        population = _for_many_workers(task, budget, started, max(busy, 4))
        return routes.without_matrices(task, population) if large else population
    if task.has("ordering"):
        return jm.AdaptiveSA()
    if task.noisy:
        return _under_noise(task, budget, started)
    if generations is not None:
        return _in_generations(traced, budget, started)
    stated = evaluations is not None
    quick = not costly and is_ample and _suits_small_populations(task)
    if not task.continuous.all():
        thorough = _with_discrete_variables(task, budget)
    elif task.constraints:
        thorough = _under_constraints(task, budget, started, costly)
    elif quick:
        thorough = _large_strategy(task, budget, started)
    else:
        thorough = _on_free_reals(task, budget, started, costly, stated)
    if large:
        return routes.without_matrices(task, thorough)
    return routes.quick(traced, budget, started, stated, thorough) if quick else thorough


def _suits_gauss_newton(task: Task) -> bool:
    small = task.size <= _LARGEST_FIT and 0 < task.size * task.residuals <= _LARGEST_JACOBIAN
    return small and bool(task.continuous.all()) and not (task.constraints or task.noisy)


def _levenberg_marquardt(task: Task, budget: int, workers: int) -> Algorithm:
    """As many descents as can each make a hundred steps, or as keep the workers busy."""
    step = task.size + 2
    wanted = min(4, _LARGEST_JACOBIAN // (task.size * task.residuals), budget // (100 * step))
    starts = max(wanted, min(workers // step, budget // (20 * step)), 1)
    return jm.LevenbergMarquardt(starts, max(min(64, budget // 20), 2))


def _suits_limited_memory(traced: Inspected, budget: int) -> bool:
    """Too large for matrices, and with the budget for enough gradients."""
    task = traced.task
    reals = task.continuous.all() or (task.has("real") and task.constraints > 0)
    if suits_matrices(task) or task.noisy or task.has("ordering") or not reals:
        return False
    if budget < (5 if task.constraints else 30) * task.size:
        return False
    small = task.size <= _LARGEST_BY_DIFFERENCES
    return small or choose_method(traced.evaluator, task) != DIFFERENCES


def _suits_small_populations(task: Task) -> bool:
    """They cannot hold to an equality, and bits and choices have moves of their own."""
    can_descend = task.has("real") or not task.constraints
    return (
        suits_matrices(task) and can_descend and not (task.equalities or _is_mostly_unordered(task))
    )


def _population(wanted: int, budget: int) -> int:
    """As many as leave room for about a hundred generations."""
    return max(12, min(wanted, budget // 100))


def _lshade(task: Task, budget: int) -> Algorithm:
    return jm.LSHADE(_population(min(18 * task.size, 1000), budget))


def _epsilon_de(task: Task, budget: int) -> Algorithm:
    if not suits_matrices(task):
        return _lshade(task, budget)
    return jm.EpsilonDE(_population(max(60, 3 * task.size), budget))


def suits_matrices(task: Task) -> bool:
    return task.size <= _LARGEST_DENSE and task.constraints <= 2 * _LARGEST_DENSE


def _is_mostly_unordered(task: Task) -> bool:
    return 2 * sum(b.size for b in task.blocks if b.kind in ("bit", "unordered")) > task.size


def _suits_a_model(problem: Problem, task: Task, budget: int) -> bool:
    small = task.layout.searched_variables <= 30 and task.objectives + task.constraints <= 16
    points = math.inf if problem.is_noisy else task.layout.count()
    few = min(budget, points) <= _FEW_EVALUATIONS
    return few and small and not ((task.noisy and task.objectives == 1) or task.has("ordering"))


def _for_a_front(task: Task, budget: int, busy: int, costly: bool) -> Algorithm:
    """Hypervolume assumes no shape of front. An external problem's log is its archive."""
    repairs = 0
    if task.constraints and (task.size <= _LARGEST_BY_DIFFERENCES or not costly):
        repairs = min(max(8 * _LARGEST_DENSE // task.size, 1), 8 if task.equalities else 1)
    search = jm.SMSEMOA(
        max(40, _population(100, budget), busy),
        selection=operators.NearbySelection(),
        crossover=operators.DifferentialCrossover(share=0.15)
        if task.has("real", "integer")
        else None,
        survival=operators.HypervolumeSurvival(0.5 if task.objectives <= 3 else 0.25),
        constraints=EpsilonConstraint(until=0.3) if task.equalities else FeasibilityRules(),
        mutation_index=10,
        repairs=repairs,
    )
    if costly or task.noisy or task.has("real"):
        return search if costly else jm.Archived(search)
    from .composite.whole_front import WholeFront

    size = min(_LARGEST_WHOLE_FRONT, task.layout.count(), _GENES_OF_A_WHOLE_FRONT // task.size)
    return WholeFront(jm.Archived(search), max(int(size), 100), search.population_size(task))


def _for_many_workers(task: Task, budget: int, started: bool, busy: int) -> Algorithm:
    """One population, whose generations have at least `busy` calls."""
    if task.has("ordering") or _is_mostly_unordered(task):
        return jm.GA(max(_population(100, budget), busy))
    if task.constraints and suits_matrices(task) and not task.noisy:
        return jm.EpsilonDE(max(_population(max(60, 3 * task.size), budget), busy))
    if not (task.continuous.all() or task.noisy):
        return jm.DE(max(_population(100, budget), busy), "current-to-best/1/bin")
    modelled = task.size <= _LARGEST_MODEL and not (task.noisy or task.constraints)
    return jm.CMAES(max(usual_samples(task), busy), doublings=4, model=modelled, probe=started)


def _on_free_reals(task: Task, budget: int, started: bool, costly: bool, stated: bool) -> Algorithm:
    n = task.size
    # Each generation is a call into compiled code, which a long run should make for many points.
    is_long = costly and (budget > _AMPLE * n or n > _LARGEST_DENSE)
    axes = AxisSearch() if is_long and n <= _LARGEST_BY_DIFFERENCES else jm.CoordinateSearch()
    if n > _LARGEST_POPULATION_SEARCH:
        return jm.OpenES() if started or task.roams else jm.Portfolio((jm.OpenES(), axes))
    if n > _LARGEST_DENSE:
        return jm.Portfolio((jm.CMAES(probe=started, doublings=4), axes, jm.OpenES()))
    modelled = n <= _LARGEST_MODEL and (costly or budget <= _AMPLE * n)
    strategy, head_starts = _large_strategy(task, budget, started), (100 * n, 0, 0)
    # A DE would leave a start behind, and a run that stops itself ends before its schedule does.
    if is_long and stated and not (started or task.roams):
        rugged = routes.for_rugged_reals(task, 0.76 * (budget - 100 * n), strategy)
        # Polishing the best point is no progress worth the evaluations that the DE has planned on.
        return jm.Portfolio((jm.SQP(), axes, rugged), (0.11, 0.13, 0.76), head_starts, discount=0)
    members = (jm.SQP(), axes, strategy.replace(model=modelled))
    return jm.Portfolio(members, (0.25, 0.12, 0.63), head_starts)


def _large_strategy(task: Task, budget: int, started: bool) -> Algorithm:
    """One large run sees through more local minima than several small ones at the same cost."""
    usual = usual_samples(task)
    samples = min(max(usual, budget // (40 * task.size)), 12 * usual)
    return jm.CMAES(samples, doublings=2, probe=started)


def _under_constraints(task: Task, budget: int, started: bool, costly: bool) -> Algorithm:
    if not suits_matrices(task):
        return jm.Portfolio((jm.CMAES(probe=started, doublings=4), _epsilon_de(task, budget)))
    head_start = min(100 * (task.size + 1), budget // 2)
    members = (jm.SQP(), _epsilon_de(task, budget))
    if costly and task.size <= _LARGEST_MODEL:  # a simulator's last digits may be rounded or rough
        head_starts = (min(30 * task.size, budget // 2), head_start, 0)
        return jm.Portfolio((jm.QuadraticSearch(), *members), (0.05, 0.2, 0.75), head_starts)
    return jm.Portfolio(members, (0.2, 0.8), (head_start, 0))


def _with_discrete_variables(task: Task, budget: int) -> Algorithm:
    if not task.has("real"):
        if _is_mostly_unordered(task):
            return jm.Portfolio((jm.AdaptiveSA(), jm.GA(_population(100, budget))), (0.7, 0.3))
        return jm.Portfolio((jm.AdaptiveSA(), _lshade(task, budget)))
    if task.constraints and suits_matrices(task):
        return jm.Portfolio((jm.SQP(), _epsilon_de(task, budget)), (0.6, 0.4))
    if _is_mostly_unordered(task):
        return jm.AdaptiveSA()
    if budget < _AMPLE * task.size:
        return _lshade(task, budget)
    # A second, independent search makes a local optimum much less likely to be the answer.
    return jm.Chain(_lshade(task, budget), jm.DE(), share=0.6, carry=0)


def _under_noise(task: Task, budget: int, started: bool) -> Algorithm:
    if _is_mostly_unordered(task):
        return jm.GA(_population(100, budget))
    if task.size > _LARGEST_POPULATION_SEARCH and not task.constraints:
        return jm.OpenES()
    return jm.CMAES(doublings=6, probe=started)


def _in_generations(traced: Inspected, budget: int, started: bool) -> Algorithm:
    """A local search would spend a whole generation on one point, so populations do the work."""
    task = traced.task
    if _is_mostly_unordered(task):
        return jm.GA(_population(100, budget))
    if task.constraints and task.continuous.all() and suits_matrices(task):
        return jm.Chain(jm.SQP(), _epsilon_de(task, budget), 0.5, carry=0)
    if task.constraints and _suits_limited_memory(traced, budget * task.size):
        return jm.Chain(jm.LBFGS(), _lshade(task, budget), 0.8)
    if task.constraints or not task.continuous.all():
        return _lshade(task, budget)
    if task.size > _LARGEST_POPULATION_SEARCH:
        return jm.OpenES(_USUAL_GENERATION)
    return jm.CMAES(max(usual_samples(task), _USUAL_GENERATION), doublings=4, probe=started)

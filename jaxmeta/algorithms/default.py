"""The algorithm that runs when none is named."""

import dataclasses
import math
from typing import Any

import jax

from .. import algorithms as jm
from .. import operators
from ..core.algorithm import Algorithm
from ..core.errors import whole_number
from ..core.inspection import Inspected, inspected
from ..core.problem import Problem
from ..core.stopping import default_evaluations
from ..core.task import Task
from ..files.points import stack_of
from ..operators.constraints import EpsilonConstraint, FeasibilityRules
from .local.axis_search import AxisSearch
from .quick_default import relay
from .strategies.probing import usual_samples

_USUAL_GENERATION = 50
"""Evaluations, to size a budget that is given in generations."""
_LARGEST_DENSE = 100
"""The most variables for the members that keep a matrix."""
_AMPLE = 1000
"""Evaluations for each variable."""
_LARGEST_MODEL = 20
_LARGEST_POPULATION_SEARCH = 500
_FEW_EVALUATIONS = 500
_FEW_WORKERS = 2
_CALLS_FOR_A_WORKER = 4
"""In a generation, so that waiting for its last call wastes little."""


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
    problem = inspected(problem)
    algorithm = _chosen(problem, generations, evaluations, x0 is not None)
    if x0 is None:
        return algorithm
    points = len(jax.tree.leaves(stack_of("x0", x0, problem.task.layout))[0])
    return _with_room(algorithm, dataclasses.replace(problem.task, given=points))


def _with_room(algorithm: Algorithm, task: Task) -> Algorithm:
    """The algorithm, with a first population that holds all of `x0`."""
    if algorithm.population_size(task) >= task.given:
        return algorithm
    inner = {"Archived": "algorithm.", "Chain": "first.", "Portfolio": "algorithms.0."}
    return algorithm.replace(**{inner.get(type(algorithm).__name__, "") + "population": task.given})


def _chosen(traced: Inspected, generations: Any, evaluations: Any, started: bool) -> Algorithm:
    problem, evaluator, task = traced
    if generations is not None:
        budget = _USUAL_GENERATION * whole_number("generations", generations)
    elif evaluations is not None:
        budget = whole_number("evaluations", evaluations)
    else:
        budget = default_evaluations(task)

    costly, workers = bool(evaluator.hosted), evaluator.concurrency()
    if costly and generations is None and _suits_a_model(problem, task, budget, workers):
        return jm.ModelSearch(max(10, min(workers, budget // 4)))
    busy = min(_CALLS_FOR_A_WORKER * workers, budget // 10) if workers > _FEW_WORKERS else 0
    if task.objectives > 1:
        return _for_a_front(task, budget, busy, costly)
    if busy:
        return _for_many_workers(task, budget, started, max(busy, 4))
    if task.has("ordering"):
        return jm.AdaptiveSA()
    if task.noisy:
        return _under_noise(task, budget, started)
    if generations is not None:
        return _in_generations(task, budget, started)
    quick = not costly and budget > _AMPLE * task.size and _suits_small_populations(task)
    if not task.continuous.all():
        thorough = _with_discrete_variables(task, budget)
    elif task.constraints:
        thorough = _under_constraints(task, budget, started, costly)
    elif quick:
        thorough = _large_strategy(task, budget, started)
    else:
        thorough = _on_free_reals(task, budget, started, costly)
    return relay(traced, budget, started, thorough) if quick else thorough


def _suits_small_populations(task: Task) -> bool:
    """They cannot hold to an equality, and bits and choices have moves of their own."""
    can_descend = task.has("real") or not task.constraints
    return (
        _suits_matrices(task)
        and can_descend
        and not (task.equalities or _is_mostly_unordered(task))
    )


def _population(wanted: int, budget: int) -> int:
    """As many as leave room for about a hundred generations."""
    return max(12, min(wanted, budget // 100))


def _lshade(task: Task, budget: int) -> Algorithm:
    return jm.LSHADE(_population(min(18 * task.size, 1000), budget))


def _epsilon_de(task: Task, budget: int) -> Algorithm:
    if not _suits_matrices(task):
        return _lshade(task, budget)
    return jm.EpsilonDE(_population(max(60, 3 * task.size), budget))


def _suits_matrices(task: Task) -> bool:
    return task.size <= _LARGEST_DENSE and task.constraints <= 2 * _LARGEST_DENSE


def _is_mostly_unordered(task: Task) -> bool:
    return 2 * sum(b.size for b in task.blocks if b.kind in ("bit", "unordered")) > task.size


def _suits_a_model(problem: Problem, task: Task, budget: int, workers: int) -> bool:
    """With one objective of reals alone, a descent is more exact, but it uses few workers."""
    small = task.layout.variables <= 30 and task.objectives + task.constraints <= 16
    descends = task.continuous.all() and task.objectives == 1 and workers <= _FEW_WORKERS
    points = math.inf if problem.is_noisy else task.layout.count()
    few = min(budget, points) <= _FEW_EVALUATIONS
    return few and small and not (descends or task.noisy or task.has("ordering"))


def _for_a_front(task: Task, budget: int, busy: int, costly: bool) -> Algorithm:
    """Hypervolume assumes no shape of front. An external problem's log is its archive."""
    repairs = 0
    if task.constraints and _suits_matrices(task):
        repairs = 8 if task.equalities else 1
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
    return search if costly else jm.Archived(search)


def _for_many_workers(task: Task, budget: int, started: bool, busy: int) -> Algorithm:
    """One population, whose generations have at least `busy` calls."""
    if task.has("ordering") or _is_mostly_unordered(task):
        return jm.GA(max(_population(100, budget), busy))
    if task.constraints and _suits_matrices(task) and not task.noisy:
        return jm.EpsilonDE(max(_population(max(60, 3 * task.size), budget), busy))
    if not (task.continuous.all() or task.noisy):
        return jm.DE(max(_population(100, budget), busy), "current-to-best/1/bin")
    modelled = task.size <= _LARGEST_MODEL and not (task.noisy or task.constraints)
    return jm.CMAES(max(usual_samples(task), busy), doublings=4, model=modelled, probe=started)


def _on_free_reals(task: Task, budget: int, started: bool, costly: bool) -> Algorithm:
    n = task.size
    if n > _LARGEST_POPULATION_SEARCH:
        return (
            jm.OpenES()
            if started or task.roams
            else jm.Portfolio((jm.OpenES(), jm.CoordinateSearch()))
        )
    if n > _LARGEST_DENSE:
        return jm.Portfolio(
            (
                jm.CMAES(probe=started, doublings=4),
                jm.CoordinateSearch(),
                jm.OpenES(),
            )
        )
    modelled = n <= _LARGEST_MODEL and (costly or budget <= _AMPLE * n)
    strategy = _large_strategy(task, budget, started).replace(model=modelled)
    # Each generation is a call into compiled code, which a long run should make for many points.
    axes = AxisSearch() if budget > _AMPLE * n else jm.CoordinateSearch()
    return jm.Portfolio((jm.SQP(), axes, strategy), (0.25, 0.12, 0.63), (100 * n, 0, 0))


def _large_strategy(task: Task, budget: int, started: bool) -> Algorithm:
    """One large run sees through more local minima than several small ones at the same cost."""
    usual = usual_samples(task)
    samples = min(max(usual, budget // (40 * task.size)), 12 * usual)
    return jm.CMAES(samples, doublings=2, probe=started)


def _under_constraints(task: Task, budget: int, started: bool, costly: bool) -> Algorithm:
    if not _suits_matrices(task):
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
    if task.constraints and _suits_matrices(task):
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


def _in_generations(task: Task, budget: int, started: bool) -> Algorithm:
    """A local search would spend a whole generation on one point, so populations do the work."""
    if _is_mostly_unordered(task):
        return jm.GA(_population(100, budget))
    if task.constraints and task.continuous.all() and _suits_matrices(task):
        return jm.Chain(jm.SQP(), _epsilon_de(task, budget), 0.5, carry=0)
    if task.constraints or not task.continuous.all():
        return _lshade(task, budget)
    if task.size > _LARGEST_POPULATION_SEARCH:
        return jm.OpenES(_USUAL_GENERATION)
    return jm.CMAES(max(usual_samples(task), _USUAL_GENERATION), doublings=4, probe=started)

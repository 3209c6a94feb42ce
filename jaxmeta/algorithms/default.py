"""The algorithm that runs when none is named."""

import math

from ..core.algorithm import Algorithm
from ..core.budget import default_evaluations
from ..core.errors import whole_number
from ..core.inspection import Inspected, inspected
from ..core.problem import Problem
from ..core.task import Task
from .annealing.adaptive_sa import AdaptiveSA
from .composite.chain import Chain
from .differential.de import DE
from .differential.epsilon_de import EpsilonDE
from .differential.lshade import LSHADE
from .genetic.ga import GA
from .genetic.nsga2 import NSGA2
from .local.sqp import SQP
from .strategies.cmaes import CMAES

_USUAL_GENERATION = 50
"""Evaluations, to size a budget that is given in generations."""
_LARGEST_DENSE = 100
_ROOM_FOR_TWO_STAGES = 1000
"""Evaluations for each variable."""


def default_algorithm(
    problem: Problem | Inspected, *, generations: int | None = None, evaluations: int | None = None
) -> Algorithm:
    """What `run` uses for this problem and budget. A later release may choose a stronger one."""
    problem, _, task = inspected(problem)
    if generations is not None:
        budget = _USUAL_GENERATION * whole_number("generations", generations)
    elif evaluations is not None:
        budget = whole_number("evaluations", evaluations)
    else:
        budget = default_evaluations(task)

    def members(wanted: int) -> int:
        """As many as leave room for about a hundred generations."""
        return max(12, min(wanted, budget // 100))

    if task.objectives > 1:
        return NSGA2(max(40, members(100)))
    if task.has("ordering"):
        return AdaptiveSA()
    if 2 * sum(b.size for b in task.blocks if b.kind in ("bit", "unordered")) > task.size:
        return AdaptiveSA() if task.has("real") else GA(members(100))
    if task.constraints and _suits_gradients(problem, task):
        # Local searches settle most smooth problems at once; the population covers the others.
        one_search = 100 * (task.size + 1)
        share = 0.5 if generations else min(max(0.1, one_search / budget), 0.7)
        return Chain(SQP(), EpsilonDE(members(max(60, 3 * task.size))), share, carry=0)
    has_room = budget >= _ROOM_FOR_TWO_STAGES * task.size
    if task.roams and not task.constraints and task.continuous.all():
        return CMAES(doublings=4)  # its steps grow, where a population stays near its first points
    if task.constraints or not task.continuous.all():
        adaptive = LSHADE(members(min(18 * task.size, 1000)))
        # A second, independent search makes a local optimum much less likely to be the answer.
        return Chain(adaptive, DE(), share=0.6, carry=0) if has_room else adaptive
    usual = 4 + int(3 * math.log(task.size))
    if not has_room:
        return CMAES(max(usual, _USUAL_GENERATION) if generations else usual, doublings=4)
    # L-SHADE exploits separable structure, which CMA-ES cannot see; CMA-ES learns any rotation.
    separable = LSHADE(max(20, min(6 * task.size, 600)))
    return Chain(separable, CMAES(2 * usual, doublings=4), share=0.35, carry=0)


def _suits_gradients(problem: Problem, task: Task) -> bool:
    small = task.size <= _LARGEST_DENSE and task.constraints <= 2 * _LARGEST_DENSE
    return small and not problem.is_noisy and bool(task.continuous.all())

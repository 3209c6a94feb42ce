"""The default where time is dear and evaluations are not: populations, and then a polish."""

from typing import NamedTuple

from .. import algorithms as jm
from ..core.algorithm import Algorithm
from ..core.inspection import Inspected
from ..core.work import looped_operations
from .composite.relay import Relay
from .differential.multistart import MultistartDE
from .local.axis_search import AxisSearch
from .local.bfgs import BFGS

_AMPLE_FOR_SEARCHES = 8000
"""Evaluations for each variable."""
_LARGEST_FOR_SEARCHES = 12
_LARGEST_DECIDED = 8
"""With more variables, three searches often agree on a wide basin that is not the deepest."""


class _Leg(NamedTuple):
    member: Algorithm
    share: float | None = None
    """The most that it may take of the budget that is left; `None` for no end."""
    polishes: bool = False


def relay(problem: Inspected, budget: int, started: bool, thorough: Algorithm) -> Relay:
    """`thorough` takes most of the budget, if the quick searches cannot settle the answer."""
    task, n = problem.task, problem.task.size
    # A gradient through a loop takes ten times as long as the evaluations that it is charged.
    dear_descents = bool(looped_operations(problem.evaluator))
    can_finish = budget >= _AMPLE_FOR_SEARCHES * n and n <= _LARGEST_FOR_SEARCHES
    searches = MultistartDE(
        min(max(5 * n, 15), 50),
        0.35 if can_finish else 0.01,
        decisive=not task.roams and (dear_descents or n <= _LARGEST_DECIDED),
    )
    axes, spare = AxisSearch(), None
    descent: Algorithm
    if not task.has("real"):
        polish = _Leg(axes, 0.02, True)
        legs = [polish] * started + [_Leg(searches, 0.5), polish, _Leg(axes, 0.05), _Leg(thorough)]
    elif task.constraints:
        descent = jm.SQP()
        legs = [_Leg(descent, max(100 * (n + 1) / budget, 0.02)), _Leg(searches, 0.4)]
        legs += [_Leg(descent, 0.1, True), _Leg(descent, 0.05), _Leg(thorough)]
    else:
        descent, spare = BFGS(0.03 if dear_descents else 0.13), jm.DE()
        polish = _Leg(descent, 0.25, True)
        legs = [polish] * (started or task.roams) + [_Leg(searches, 0.6), polish]
        legs += [_Leg(descent, 0.35), _Leg(axes, 0.18), polish._replace(share=0.05)]
        legs += [_Leg(thorough, 0.97), polish._replace(share=1), _Leg(thorough), _Leg(spare)]
    members = list({id(leg.member): leg.member for leg in legs}.values())
    numbers = {id(member): number for number, member in enumerate(members)}
    return Relay(
        tuple(members),
        route=tuple(numbers[id(leg.member)] for leg in legs),
        shares=tuple(float(leg.share) for leg in legs if leg.share is not None),
        polishing=tuple(number for number, leg in enumerate(legs) if leg.polishes),
        fresh=tuple(numbers[id(member)] for member in (searches, spare) if member is not None),
    )

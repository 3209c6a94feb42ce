"""The recipes whose members hand over as soon as they are done.

Each phase has the largest share that it may take of the budget that is left. Cheap searches come
first, and leave enough for the thorough one in case they cannot settle the answer.
"""

from typing import NamedTuple

from .. import algorithms as jm
from ..algorithms.composite.relay import Relay
from ..algorithms.composite.surveyed import Surveyed
from ..algorithms.local.axis_search import AxisSearch
from ..algorithms.local.bfgs import BFGS
from ..core.algorithm import Algorithm
from . import members
from .traits import Traits

_PATIENCE = 0.13
_PATIENCE_WITH_LOOPS = 0.03
"""The share of the budget for BFGS descents that disagree. A gradient through a loop is slow."""
_CMAES_SHARE = 0.6
_CMAES_SHARE_BEFORE_LSRTDE = 0.25
"""Where the budget lets L-SRTDE converge, CMA-ES leaves most of it."""
_LEFT_BY_QUICK_SEARCHES = 0.7
"""About the share of the budget that is left when the thorough searches begin."""


class Phase(NamedTuple):
    member: Algorithm
    share: float | None = None
    """The most that it may take of the budget that is left; `None` for no limit."""
    polishes: bool = False
    """It ends with its first descent from the best point."""


def long_fit(traits: Traits) -> Relay:
    descents = members.levenberg_marquardt(traits)
    searches = members.small_searches(traits)
    strategy = members.large_cmaes(traits)
    filler = jm.DE()
    phases = [
        Phase(descents, 0.4),
        Phase(searches, 0.6),
        Phase(descents, 0.25, polishes=True),
        Phase(strategy, 0.9),
        Phase(descents, 1, polishes=True),
        Phase(strategy),
        Phase(filler),
    ]
    return _relay(phases, independent=[searches, filler])


def descent_and_model(traits: Traits) -> Relay:
    """A model takes the evaluations that a descent leaves, or cannot use."""
    descent = Surveyed(jm.SQP())
    phases = [Phase(descent, 1, polishes=True), Phase(jm.ModelSearch(), 0.85), Phase(descent)]
    return _relay(phases)


def large(traits: Traits, thorough: Algorithm) -> Relay:
    descent = jm.LBFGS()
    phases = [
        Phase(descent, 0.85 if traits.is_constrained else 0.6),
        Phase(thorough, 0.9),
        Phase(descent, 1, polishes=True),
        Phase(thorough),
    ]
    return _relay(phases)


def quick_under_constraints(traits: Traits, thorough: Algorithm) -> Relay:
    descent = jm.SQP()
    searches = members.small_searches(traits)
    one_descent = members.STEPS_IN_A_DESCENT * (traits.size + 1) / traits.budget
    phases = [
        Phase(descent, max(one_descent, 0.02)),
        Phase(searches, 0.4),
        Phase(descent, 0.1, polishes=True),
        Phase(descent, 0.05),
        Phase(thorough),
    ]
    return _relay(phases, independent=[searches])


def quick_on_integers(traits: Traits, thorough: Algorithm) -> Relay:
    searches = members.small_searches(traits)
    axes = AxisSearch()
    polish = Phase(axes, 0.02, polishes=True)
    phases = [Phase(searches, 0.5), polish, Phase(axes, 0.05), Phase(thorough)]
    return _relay([polish, *phases] if traits.is_started else phases, independent=[searches])


def quick(traits: Traits, thorough: Algorithm) -> Relay:
    searches = members.small_searches(traits)
    descent = BFGS(_PATIENCE_WITH_LOOPS if traits.has_loops else _PATIENCE)
    filler = jm.DE()  # the least time for each evaluation, once the answer is known
    independent = [searches, filler]

    phases = []
    if traits.is_started or traits.task.roams:
        phases.append(Phase(descent, 0.25, polishes=True))
    phases += [
        Phase(searches, 0.6),
        Phase(descent, 0.25, polishes=True),
        Phase(descent, 0.35),
        Phase(AxisSearch(), 0.18),
        Phase(descent, 0.05, polishes=True),
    ]
    last_search = thorough
    if traits.is_budget_stated and traits.is_all_real:  # a DE's schedule needs a stated budget
        suits_lsrtde = traits.budget >= 2 * members.AMPLE_FOR_LSRTDE * traits.size
        share = _CMAES_SHARE_BEFORE_LSRTDE if suits_lsrtde else _CMAES_SHARE
        phases.append(Phase(thorough, share))
        evaluations = _LEFT_BY_QUICK_SEARCHES * (1 - share) * traits.budget
        last_search = members.de_then_cmaes(traits, evaluations)
        independent.append(last_search)
    phases += [
        Phase(last_search, 0.97),
        Phase(descent, 1, polishes=True),
        Phase(thorough),
        Phase(filler),
    ]
    return _relay(phases, independent)


def _relay(phases: list[Phase], independent: list[Algorithm] | None = None) -> Relay:
    """`independent` are the members that do not start from the best point so far."""
    # Equal settings do not make two members one, so they are told apart by identity.
    algorithms = {id(phase.member): phase.member for phase in phases}
    numbers = {identity: number for number, identity in enumerate(algorithms)}
    return Relay(
        tuple(algorithms.values()),
        route=tuple(numbers[id(phase.member)] for phase in phases),
        shares=tuple(float(phase.share) for phase in phases if phase.share is not None),
        polishing=tuple(number for number, phase in enumerate(phases) if phase.polishes),
        fresh=tuple(numbers[id(member)] for member in independent or ()),
    )

"""The recipes whose members take turns within one budget, or follow each other at fixed shares."""

from .. import algorithms as jm
from ..algorithms.composite.whole_front import WholeFront
from ..core.algorithm import Algorithm
from . import members
from .members import LARGEST_QUADRATIC, STEPS_IN_A_DESCENT
from .traits import LARGEST_POPULATION_SEARCH, Traits

_FIRST_MODEL_POINTS = 10
_LARGEST_WHOLE_FRONT = 5000
_GENES_OF_A_WHOLE_FRONT = 2**23
_SMALLEST_WHOLE_FRONT = 100

# The members' shares of the budget while none makes progress, in the order of the members.
_SHARES_ON_REALS = (0.25, 0.12, 0.63)
_SHARES_ON_A_LONG_SIMULATION = (0.11, 0.13, 0.76)
_SHARES_UNDER_CONSTRAINTS = (0.2, 0.8)
_SHARES_ON_A_CONSTRAINED_SIMULATION = (0.05, 0.2, 0.75)
_SHARES_ON_MIXED_CONSTRAINTS = (0.6, 0.4)
"""Each start of `SQP` tries other discrete values, so there it does most of the search."""
_SHARES_ON_BITS = (0.7, 0.3)

_QUADRATIC_HEAD_START = 30
"""The evaluations for each variable in which `QuadraticSearch` settles."""
_DENSE_DESCENT_SHARE = 0.5
_LIMITED_DESCENT_SHARE = 0.8
"""The share of a budget in generations for a descent. Among many variables, a DE adds little."""
_FIRST_OF_TWO_SEARCHES = 0.6


def model(traits: Traits) -> Algorithm:
    """Its first points keep the workers busy, but leave most of the budget to the model."""
    return jm.ModelSearch(max(_FIRST_MODEL_POINTS, min(traits.workers, traits.budget // 4)))


def front(traits: Traits) -> Algorithm:
    """An external problem's log is its archive."""
    search = members.sms_emoa(traits)
    return search if traits.is_external else jm.Archived(search)


def discrete_front(traits: Traits) -> Algorithm:
    search = members.sms_emoa(traits)
    in_memory = _GENES_OF_A_WHOLE_FRONT // traits.size
    size = int(min(_LARGEST_WHOLE_FRONT, traits.distinct_points, in_memory))
    explorers = search.population_size(traits.task)
    return WholeFront(jm.Archived(search), max(size, _SMALLEST_WHOLE_FRONT), explorers)


def descent_then_population(traits: Traits) -> Algorithm:
    if traits.suits_matrices:
        return jm.Chain(jm.SQP(), members.epsilon_de(traits), _DENSE_DESCENT_SHARE, carry=0)
    return jm.Chain(jm.LBFGS(), members.lshade(traits), _LIMITED_DESCENT_SHARE)


def discrete(traits: Traits) -> Algorithm:
    if traits.is_mostly_unordered:
        return jm.Portfolio((jm.AdaptiveSA(), members.genetic(traits)), _SHARES_ON_BITS)
    return jm.Portfolio((jm.AdaptiveSA(), members.lshade(traits)))


def constrained(traits: Traits) -> Algorithm:
    pair = (jm.SQP(), members.epsilon_de(traits))
    if not traits.is_all_real:
        return jm.Portfolio(pair, _SHARES_ON_MIXED_CONSTRAINTS)
    half = traits.budget // 2
    descent = min(STEPS_IN_A_DESCENT * (traits.size + 1), half)
    if not (traits.is_external and traits.size <= LARGEST_QUADRATIC):
        return jm.Portfolio(pair, _SHARES_UNDER_CONSTRAINTS, head_starts=(descent, 0))
    # A simulator's last digits may be rounded or rough, which misleads finite differences.
    head_starts = (min(_QUADRATIC_HEAD_START * traits.size, half), descent, 0)
    team = (jm.QuadraticSearch(), *pair)
    return jm.Portfolio(team, _SHARES_ON_A_CONSTRAINED_SIMULATION, head_starts)


def differential_evolution(traits: Traits) -> Algorithm:
    """A second, independent search makes a local optimum much less likely to be the answer."""
    if not traits.is_ample:
        return members.lshade(traits)
    return jm.Chain(members.lshade(traits), jm.DE(), _FIRST_OF_TWO_SEARCHES, carry=0)


def many_reals(traits: Traits) -> Algorithm:
    axes = members.axis_search(traits)
    if traits.size <= LARGEST_POPULATION_SEARCH:
        return jm.Portfolio((members.restarted_cmaes(traits), axes, jm.OpenES()))
    # A start marks the weights of a network, and those are far from separable.
    if traits.is_started or traits.task.roams:
        return jm.OpenES()
    return jm.Portfolio((jm.OpenES(), axes))


def long_simulation(traits: Traits) -> Algorithm:
    descent = STEPS_IN_A_DESCENT * traits.size
    rest = _SHARES_ON_A_LONG_SIMULATION[-1] * (traits.budget - descent)
    team = (jm.SQP(), members.axis_search(traits), members.de_then_cmaes(traits, rest))
    # With no discount, polishing the best point takes none of what the DE has planned on.
    return jm.Portfolio(team, _SHARES_ON_A_LONG_SIMULATION, (descent, 0, 0), discount=0)


def reals(traits: Traits) -> Algorithm:
    strategy = members.large_cmaes(traits).replace(model=traits.size <= LARGEST_QUADRATIC)
    team = (jm.SQP(), members.axis_search(traits), strategy)
    return jm.Portfolio(team, _SHARES_ON_REALS, (STEPS_IN_A_DESCENT * traits.size, 0, 0))

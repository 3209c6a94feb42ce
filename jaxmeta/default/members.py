"""The members that recipes are made of, each sized for a problem's traits."""

from typing import TypeVar

from .. import algorithms as jm
from .. import operators
from ..algorithms.differential.multistart import MultistartDE
from ..algorithms.local.axis_search import AxisSearch
from ..algorithms.strategies.probing import usual_samples
from ..core.algorithm import Algorithm
from ..operators.constraints import EpsilonConstraint, FeasibilityRules
from .traits import (
    LARGEST_BY_DIFFERENCES,
    LARGEST_DENSE,
    LARGEST_JACOBIAN,
    LARGEST_POPULATION_SEARCH,
    USUAL_GENERATION,
    Traits,
)

Number = TypeVar("Number", int, float)

LARGEST_QUADRATIC = 20
"""The most variables for a quadratic model, whose coefficients grow with their square."""
STEPS_IN_A_DESCENT = 100
"""About how many gradients a descent takes to converge."""

_GENERATIONS = 100
_FEWEST_MEMBERS = 12
"""A population leaves room for this many generations, but has at least so many members."""
_USUAL_POPULATION = 100
_LSHADE_PER_VARIABLE = 18
_LARGEST_LSHADE = 1000
"""Tanabe and Fukunaga's size, up to one that can still converge."""
_EPSILON_DE_PER_VARIABLE = 3
_SMALLEST_EPSILON_DE = 60
_DOUBLINGS = 4
_DOUBLINGS_UNDER_NOISE = 6
"""How often a restarted CMA-ES doubles its population. A large one averages noise away."""

_LARGE_RUN_GENERATIONS = 40
_LARGE_RUN_MULTIPLE = 12
"""A large CMA-ES leaves this many generations for each variable, up to 12 usual populations."""

_FIT_STARTS = 4
_FIT_SAMPLE = 64
_SHORTEST_DESCENT = 20
"""The steps that each start must still get, when there are more starts for the workers' sake."""

_SMALL_SEARCH_PER_VARIABLE = 5
_SMALL_SEARCH_SIZES = (15, 50)
_LARGEST_FINISHED = 12
_AMPLE_FOR_SMALL_SEARCHES = 8000
"""Up to this many variables, and with this many evaluations for each, small searches converge."""
_PATIENT = 0.35
_IMPATIENT = 0.01
"""The share of the budget in which a small search must end, if it can converge and if not."""
_LARGEST_DECIDED = 8
"""With more variables, three searches often agree on a wide basin that is not the deepest."""

AMPLE_FOR_LSRTDE = 8000
"""The evaluations for each variable from which L-SRTDE beats a small L-SHADE."""
_LSRTDE_SHARE = 0.75
_SMALL_DE_EVALUATIONS = 12_000
"""About 400 generations of a shrinking population."""
_SMALL_DE_SHARES = (0.15, 0.6)
_SMALL_DE_SIZES = (20, 110)
_FINISHING_SIGMA = 0.04
_SMALLEST_FINISH = 32
"""The CMA-ES that follows a DE takes short steps, so that it stays in the DE's valley."""

_SMALLEST_FRONT = 40
_REPAIRS_ON_EQUALITIES = 8
"""The children of a generation that get a Newton step. For inequalities, one is enough."""


def population(wanted: int, traits: Traits) -> int:
    """As many members as wanted, if the budget allows, and enough to keep the workers busy."""
    affordable = min(wanted, traits.budget // _GENERATIONS)
    return max(_FEWEST_MEMBERS, affordable, traits.busy_population)


def genetic(traits: Traits) -> Algorithm:
    return jm.GA(population(_USUAL_POPULATION, traits))


def lshade(traits: Traits) -> Algorithm:
    return jm.LSHADE(population(min(_LSHADE_PER_VARIABLE * traits.size, _LARGEST_LSHADE), traits))


def epsilon_de(traits: Traits) -> Algorithm:
    wanted = max(_SMALLEST_EPSILON_DE, _EPSILON_DE_PER_VARIABLE * traits.size)
    return jm.EpsilonDE(population(wanted, traits))


def restarted_cmaes(traits: Traits) -> Algorithm:
    return jm.CMAES(doublings=_DOUBLINGS, probe=traits.is_started)


def large_cmaes(traits: Traits) -> Algorithm:
    """One large run sees through more local minima than several small ones at the same cost."""
    usual = usual_samples(traits.task)
    affordable = traits.budget // (_LARGE_RUN_GENERATIONS * traits.size)
    samples = _clamped(affordable, usual, _LARGE_RUN_MULTIPLE * usual)
    return jm.CMAES(samples, doublings=2, probe=traits.is_started)


def one_population(traits: Traits) -> Algorithm:
    """The population search that suits the kind of variables."""
    is_plain = traits.is_all_real and not traits.is_constrained
    if traits.has_ordering or traits.is_mostly_unordered:
        return genetic(traits)
    if is_plain or traits.task.noisy:
        return _evolution_strategy(traits)
    # L-SHADE's population shrinks, and would leave many workers idle.
    if traits.is_screened or not traits.busy_population:
        return lshade(traits)
    if traits.is_constrained and traits.suits_matrices:
        return epsilon_de(traits)
    if traits.is_all_real:
        return _evolution_strategy(traits)
    return jm.DE(population(_USUAL_POPULATION, traits), "current-to-best/1/bin")


def _evolution_strategy(traits: Traits) -> Algorithm:
    usual = usual_samples(traits.task)
    is_noisy = traits.task.noisy
    if traits.busy_population:
        has_model = traits.size <= LARGEST_QUADRATIC and not (is_noisy or traits.is_constrained)
        samples = max(usual, traits.busy_population)
        return restarted_cmaes(traits).replace(population=samples, model=has_model)
    if traits.size > LARGEST_POPULATION_SEARCH and not traits.is_constrained:
        return jm.OpenES() if is_noisy else jm.OpenES(USUAL_GENERATION)
    if is_noisy:
        return restarted_cmaes(traits).replace(doublings=_DOUBLINGS_UNDER_NOISE)
    return restarted_cmaes(traits).replace(population=max(usual, USUAL_GENERATION))


def axis_search(traits: Traits) -> Algorithm:
    """Each generation is a call into compiled code, so a long run makes it for many points."""
    is_long = traits.is_external and (traits.is_ample or traits.size > LARGEST_DENSE)
    if is_long and traits.size <= LARGEST_BY_DIFFERENCES:
        return AxisSearch()
    return jm.CoordinateSearch()


def levenberg_marquardt(traits: Traits) -> Algorithm:
    """As many descents as can each converge, or as keep the workers busy."""
    step = traits.size + 2  # a trial point, its Jacobian, and a point to start again from
    in_memory = LARGEST_JACOBIAN // (traits.size * traits.task.residuals)
    converging = min(_FIT_STARTS, in_memory, traits.budget // (STEPS_IN_A_DESCENT * step))
    for_workers = min(traits.workers // step, traits.budget // (_SHORTEST_DESCENT * step))
    sample = _clamped(traits.budget // 20, 2, _FIT_SAMPLE)
    return jm.LevenbergMarquardt(max(converging, for_workers, 1), sample)


def small_searches(traits: Traits) -> Algorithm:
    """Three independent DEs. Where descents are dear, their agreement has to do."""
    size = traits.size
    can_finish = size <= _LARGEST_FINISHED and traits.budget >= _AMPLE_FOR_SMALL_SEARCHES * size
    return MultistartDE(
        _clamped(_SMALL_SEARCH_PER_VARIABLE * size, *_SMALL_SEARCH_SIZES),
        patience=_PATIENT if can_finish else _IMPATIENT,
        decisive=not traits.task.roams and (size <= _LARGEST_DECIDED or traits.has_loops),
    )


def de_then_cmaes(traits: Traits, evaluations: float) -> Algorithm:
    """For many local optima: a DE to find the best valley, and a CMA-ES to descend in it."""
    samples = max(large_cmaes(traits).population_size(traits.task), _SMALLEST_FINISH)
    finish = jm.CMAES(samples, sigma=_FINISHING_SIGMA, doublings=2)
    if evaluations >= AMPLE_FOR_LSRTDE * traits.size:
        return jm.Chain(jm.LSRTDE(), finish, _LSRTDE_SHARE)
    share = _clamped(_SMALL_DE_EVALUATIONS / evaluations, *_SMALL_DE_SHARES)
    size = _clamped(round(share * evaluations / _SMALL_DE_SIZES[1]), *_SMALL_DE_SIZES)
    return jm.Chain(jm.LSHADE(size), finish, share)


def sms_emoa(traits: Traits) -> Algorithm:
    """Selection by hypervolume assumes no shape of the front."""
    task = traits.task
    repairs = 0
    if traits.is_constrained and (traits.size <= LARGEST_BY_DIFFERENCES or not traits.is_external):
        most = _REPAIRS_ON_EQUALITIES if task.equalities else 1
        repairs = _clamped(_REPAIRS_ON_EQUALITIES * LARGEST_DENSE // traits.size, 1, most)
    has_numbers = task.has("real", "integer")
    return jm.SMSEMOA(
        max(_SMALLEST_FRONT, population(_USUAL_POPULATION, traits)),
        selection=operators.NearbySelection(),
        # A few differential children follow fronts whose variables interact.
        crossover=operators.DifferentialCrossover(share=0.15) if has_numbers else None,
        # Among many objectives, a far reference point draws too many points to the rim.
        survival=operators.HypervolumeSurvival(0.5 if task.objectives <= 3 else 0.25),
        constraints=EpsilonConstraint(until=0.3) if task.equalities else FeasibilityRules(),
        mutation_index=10,
        repairs=repairs,
    )


def _clamped(value: Number, least: Number, most: Number) -> Number:
    return min(max(value, least), most)

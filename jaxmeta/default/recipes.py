"""The table of recipes. The first whose condition holds is run, and the manual lists them all."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .. import algorithms as jm
from ..core.algorithm import Algorithm
from . import members, relays, teams
from .traits import (
    AMPLE_PER_VARIABLE,
    FEW_EVALUATIONS,
    FEW_WORKERS,
    FEWEST_CONSTRAINED_GRADIENTS,
    FEWEST_GRADIENTS,
    LARGEST_DENSE,
    LARGEST_FIT,
    LARGEST_MODEL,
    LARGEST_POPULATION_SEARCH,
    MOST_DENSE_CONSTRAINTS,
    MOST_MODELLED_OUTPUTS,
    Traits,
)

_AMPLE = f"over {AMPLE_PER_VARIABLE:,} evaluations for each variable"


class Recipe(NamedTuple):
    name: str
    reason: str
    """What the problem is like, in a few words for a printed result."""
    members: str
    applies: Callable[[Traits], bool]
    build: Callable[[Traits], Algorithm]
    details: str = ""
    """The rest of the condition, for the manual."""


def _is_plain(traits: Traits) -> bool:
    """One objective of reals, on so few workers that a search of single points wastes none."""
    is_excluded = traits.is_front or traits.is_screened or traits.has_many_workers
    return traits.is_all_real and not is_excluded


def _is_a_discrete_front(traits: Traits) -> bool:
    return traits.is_front and not (traits.has_reals or traits.is_external or traits.task.noisy)


def _has_generations_for_a_descent(traits: Traits) -> bool:
    is_wanted = traits.by_generations and traits.is_constrained and traits.can_descend
    is_possible = traits.is_all_real if traits.suits_matrices else traits.suits_limited_memory
    return is_wanted and is_possible and not (traits.busy_population or traits.is_mostly_unordered)


def _is_mostly_discrete(traits: Traits) -> bool:
    """Under constraints, a few reals are worth the descents of `SQP`."""
    suits_sqp = traits.is_constrained and traits.suits_matrices
    return not traits.has_reals or (traits.is_mostly_unordered and not suits_sqp)


def _is_a_long_simulation(traits: Traits) -> bool:
    """A DE would leave a start behind, and a run that stops itself ends before its schedule."""
    has_a_start = traits.is_started or traits.task.roams
    return traits.is_external and traits.is_ample and traits.is_budget_stated and not has_a_start


def _after_large(traits: Traits) -> Algorithm:
    if traits.is_all_real and traits.is_constrained and not traits.needs_a_population:
        return members.restarted_cmaes(traits)  # with a budget this large, it beats a DE
    return first_that_applies((*_POPULATIONS, *_THOROUGH), traits).build(traits)


def _after_quick(traits: Traits) -> Algorithm:
    if traits.is_all_real and not traits.is_constrained:
        return members.large_cmaes(traits)
    return first_that_applies(_THOROUGH, traits).build(traits)


_SPECIAL = (
    Recipe(
        "long fit",
        f"a least-squares fit with {_AMPLE}",
        "`LevenbergMarquardt`; if its descents disagree, `MultistartDE` and `CMAES`",
        lambda traits: traits.suits_gauss_newton and traits.is_ample,
        relays.long_fit,
        f"up to {LARGEST_FIT} reals, with no constraints or noise",
    ),
    Recipe(
        "fit",
        "a least-squares fit with a small budget",
        "`LevenbergMarquardt`",
        lambda traits: traits.suits_gauss_newton,
        members.levenberg_marquardt,
        "otherwise as above",
    ),
    Recipe(
        "model",
        "few calls of an external function, which a descent cannot use",
        "`ModelSearch`",
        lambda traits: traits.suits_a_model and not _is_plain(traits),
        teams.model,
        f"up to {FEW_EVALUATIONS} calls, {LARGEST_MODEL} variables and {MOST_MODELLED_OUTPUTS} "
        "outputs; with discrete variables, several objectives, `feasible_only` or over "
        f"{FEW_WORKERS} workers; with no ordering, and with noise only on a front",
    ),
    Recipe(
        "descent and model",
        "few calls of an external function of reals",
        "`SQP`; `ModelSearch` once its descent has ended, or at once if the function is rugged",
        lambda traits: traits.suits_a_model and not traits.is_constrained,
        relays.descent_and_model,
        "as few as above, with no constraints",
    ),
    Recipe(
        "discrete front",
        "several objectives of discrete variables",
        "`SMSEMOA`, with an archive of the whole front",
        _is_a_discrete_front,
        teams.discrete_front,
        "a `jax.numpy` function without noise",
    ),
    Recipe(
        "front",
        "several objectives",
        "`SMSEMOA`, with an archive, and with repairs under constraints",
        lambda traits: traits.is_front,
        teams.front,
    ),
    Recipe(
        "descent then population",
        "constrained reals, with a budget in generations",
        "`SQP` and then `EpsilonDE`; for a large problem, `LBFGS` and then `LSHADE`",
        _has_generations_for_a_descent,
        teams.descent_then_population,
    ),
    Recipe(
        "large",
        f"over {LARGEST_DENSE} reals or {MOST_DENSE_CONSTRAINTS} constraints",
        "`LBFGS`; if its descents disagree, `CMAES` under constraints, or a later recipe",
        lambda traits: traits.suits_limited_memory and not traits.by_generations,
        lambda traits: relays.large(traits, _after_large(traits)),
        f"with no noise, and the budget for {FEWEST_GRADIENTS} gradients, or for "
        f"{FEWEST_CONSTRAINED_GRADIENTS} under constraints",
    ),
)

_POPULATIONS = (
    Recipe(
        "ordering",
        "an ordering",
        "`AdaptiveSA`",
        lambda traits: traits.has_ordering and not traits.busy_population,
        lambda traits: jm.AdaptiveSA(),
        "unless there are many workers",
    ),
    Recipe(
        "population",
        "noise, many workers, `feasible_only`, or a budget in generations",
        "one of: `GA` for orderings, bits and choices; `CMAES` for free reals and under noise, or "
        f"`OpenES` past {LARGEST_POPULATION_SEARCH} variables; else `LSHADE`, or on many workers "
        "`EpsilonDE` or `DE`",
        lambda traits: traits.needs_a_population,
        members.one_population,
    ),
)

_QUICK = (
    Recipe(
        "quick",
        f"a `jax.numpy` function with {_AMPLE}",
        "`MultistartDE`, `BFGS` and `AxisSearch`; if they disagree, `CMAES` or a later recipe",
        lambda traits: (
            traits.suits_quick_searches and traits.has_reals and not traits.is_constrained
        ),
        lambda traits: relays.quick(traits, _after_quick(traits)),
        f"up to {LARGEST_DENSE} variables, of which at most half are bits or unordered choices",
    ),
    Recipe(
        "quick with inequalities",
        f"a `jax.numpy` function with inequalities and {_AMPLE}",
        "`SQP` and `MultistartDE`; if they disagree, a later recipe",
        lambda traits: traits.suits_quick_searches and traits.has_reals,
        lambda traits: relays.quick_under_constraints(traits, _after_quick(traits)),
        "otherwise as above, with no equality",
    ),
    Recipe(
        "quick on integers",
        f"a `jax.numpy` function of integers with {_AMPLE}",
        "`MultistartDE` and `AxisSearch`; if they disagree, the next recipe",
        lambda traits: traits.suits_quick_searches and not traits.is_constrained,
        lambda traits: relays.quick_on_integers(traits, _after_quick(traits)),
        "otherwise as above, with no constraints",
    ),
)

_THOROUGH = (
    Recipe(
        "discrete",
        "discrete variables",
        "`AdaptiveSA`, with `GA` for bits and choices or `LSHADE` for integers",
        _is_mostly_discrete,
        teams.discrete,
        "with no reals, or with mostly bits and unordered choices and no use for the next recipe",
    ),
    Recipe(
        "constrained",
        f"constraints on up to {LARGEST_DENSE} variables",
        "`SQP` and `EpsilonDE`; for a small external function, `QuadraticSearch` too",
        lambda traits: traits.is_constrained and traits.suits_matrices,
        teams.constrained,
    ),
    Recipe(
        "differential evolution",
        "mixed variables, or a large constrained problem with few evaluations",
        "`LSHADE`; with the budget for it, then an independent `DE`",
        lambda traits: traits.is_constrained or not traits.is_all_real,
        teams.differential_evolution,
    ),
    Recipe(
        "many reals",
        f"over {LARGEST_DENSE} reals, and few evaluations",
        f"`OpenES` and a search along the axes; up to {LARGEST_POPULATION_SEARCH}, `CMAES` too",
        lambda traits: traits.size > LARGEST_DENSE,
        teams.many_reals,
    ),
    Recipe(
        "long simulation",
        f"an external function of reals with {_AMPLE}",
        "`SQP`, `AxisSearch`, and `LSHADE` or `LSRTDE` followed by `CMAES`",
        _is_a_long_simulation,
        teams.long_simulation,
        "with a stated budget, bounds and no `x0`",
    ),
    Recipe(
        "reals",
        "reals, where evaluations are dear",
        "`SQP`, a search along the axes, and `CMAES`",
        lambda traits: True,
        teams.reals,
    ),
)

RECIPES = (*_SPECIAL, *_POPULATIONS, *_QUICK, *_THOROUGH)


def first_that_applies(recipes: Sequence[Recipe], traits: Traits) -> Recipe:
    return next(recipe for recipe in recipes if recipe.applies(traits))


def as_markdown() -> str:
    """The manual's table."""
    lines = ["| recipe | for | members |", "| --- | --- | --- |"]
    for recipe in RECIPES:
        condition = f"{recipe.reason}: {recipe.details}" if recipe.details else recipe.reason
        lines.append(f"| {recipe.name} | {condition} | {recipe.members} |")
    return "\n".join(lines)

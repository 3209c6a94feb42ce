"""NSGA-III."""

from dataclasses import KW_ONLY, dataclass

from ...base.settings import setting
from ...operators import NichingSurvival, Survival, count
from .fronts import FrontGenetic


@dataclass(frozen=True)
class NSGA3(FrontGenetic):
    """Members are ordered by non-dominated front, and spread over as many reference directions.

    It suits fronts that meet every direction, and covers an inverted or broken one unevenly.
    Its other arguments are those of `NSGA2`.

    Args:
        population: Members, children in a generation, and directions. Any number will do.
        discretize, selection, crossover, mutation, survival, constraints, repairs: As in `NSGA2`.
        crossover_rate, mutation_rate, crossover_index, mutation_index, swap: As in `NSGA2`.
        avoid_copies, bounds: As in `NSGA2`.
        tournament: Members in a tournament; 1 pairs parents at random.

    Example:
        >>> result = jm.run(jm.suites.zdt1(3), jm.NSGA3(20), evaluations=3000)
        >>> print(jm.indicators.igd(result) < 0.1)
        [ True]

    References:
        Deb and Jain, "An Evolutionary Many-Objective Optimization Algorithm Using
        Reference-Point-Based Nondominated Sorting Approach, Part I".
    """

    tournament: int = count(1)
    _: KW_ONLY
    crossover_index: float = setting(30.0, 0, tune=(1, 50), log=True)

    def usual_survival(self) -> Survival:
        return NichingSurvival()

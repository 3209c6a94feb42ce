"""NSGA-III.

Deb and Jain, "An Evolutionary Many-Objective Optimization Algorithm Using Reference-Point-Based
Nondominated Sorting Approach, Part I".
"""

from dataclasses import KW_ONLY, dataclass

from ...core.settings import setting
from ...operators import NichingSurvival, Survival, count
from .fronts import FrontGenetic


@dataclass(frozen=True)
class NSGA3(FrontGenetic):
    """Members are ordered by non-dominated front, and spread over as many reference directions.

    It suits fronts that meet every direction, and covers an inverted or broken one unevenly.
    Its other arguments are those of `NSGA2`.

    Args:
        population: Members, children in a generation, and directions. Any number will do.
        tournament: Members in a tournament; 1 pairs parents at random.
    """

    tournament: int = count(1)
    _: KW_ONLY
    crossover_index: float = setting(30.0, 0, tune=(1, 50), log=True)

    def usual_survival(self) -> Survival:
        return NichingSurvival()
